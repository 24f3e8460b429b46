"""Sparse rows that are bilinear in two vectors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxcert.model.arrays import Bools, Floats, Ints, Sparse, concatenated, gather, sparse, sum_by, with_one


@dataclass(frozen=True, eq=False)
class Tensor:
    """Row ``i`` is the sum of ``value * u[column] * z[coordinate]``, where ``u[0] = z[0] = 1``."""

    row: Ints
    column: Ints
    coordinate: Ints
    value: Floats
    shape: tuple[int, int, int]

    @staticmethod
    def of(row: Any, column: Any, coordinate: Any, value: Any, shape: tuple[int, int, int]) -> "Tensor":
        """Build a tensor in sorted order, adding repeats and dropping zeros."""
        *indices, values = np.broadcast_arrays(row, column, coordinate, np.asarray(value, float))
        flat = np.ravel_multi_index([index.astype(np.intp) for index in indices], shape)
        keys, position = np.unique(flat, return_inverse=True)
        sums = sum_by(position, values, len(keys))
        i, j, k = np.unravel_index(keys[sums != 0], shape)
        return Tensor(i, j, k, sums[sums != 0], shape)

    @staticmethod
    def listed(parts: list[tuple[Any, ...]], shape: tuple[int, int, int]) -> "Tensor":
        """The entries of several parts, each ``(row, column, coordinate, value)``, in that order and not summed."""
        row, column, coordinate, value = concatenated(parts)
        return Tensor(row, column, coordinate, value, shape)

    @staticmethod
    def joined(parts: list[tuple[Any, ...]], shape: tuple[int, int, int]) -> "Tensor":
        """The sum of such parts."""
        return Tensor.of(*Tensor.listed(parts, shape).entries, shape)

    @property
    def entries(self) -> tuple[Ints, Ints, Ints, Floats]:
        return self.row, self.column, self.coordinate, self.value

    @property
    def is_bilinear(self) -> Bools:
        """Mark the entries that multiply a variable by a coordinate."""
        return (self.column > 0) & (self.coordinate > 0)

    def where(self, keep: Bools) -> "Tensor":
        return Tensor(self.row[keep], self.column[keep], self.coordinate[keep], self.value[keep], self.shape)

    def with_objective_negated(self) -> "Tensor":
        return replace(self, value=np.where(self.row == 0, -self.value, self.value))

    def at(self, z: Floats) -> Sparse:
        """The rows as linear functions of ``u``, for this ``z``."""
        return sparse(self.row, self.column, self.value * with_one(z)[self.coordinate], self.shape[:2])

    def given(self, u: Floats) -> Sparse:
        """The rows as linear functions of ``z``, for this ``u``."""
        shape = (self.shape[0], self.shape[2])
        return sparse(self.row, self.coordinate, self.value * with_one(u)[self.column], shape)

    def substitute(self, image: Sparse) -> "Tensor":
        """Change coordinates by ``(1, z) = image @ (1, new z)``."""
        owner, entry = gather(image, self.coordinate)
        values = self.value[owner] * image.data[entry]
        shape = (*self.shape[:2], image.shape[1])
        return Tensor.of(self.row[owner], self.column[owner], image.indices[entry], values, shape)

    def varying_rows(self) -> Bools:
        """Mark the rows that depend on ``z``."""
        return np.bincount(self.row[self.coordinate > 0], minlength=self.shape[0]) > 0

"""Uncertainty sets as polytopes in their own coordinates, with a map to the Parameters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from cvxcert.core.arrays import Bools, Floats, Ints, Sparse, sparse, stack, with_one

MEMBERSHIP_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Polytope:
    """The points ``image @ (1, z)`` with ``z`` in its finite bounds and ``rows @ (1, z) >= 0`` or ``== 0``."""

    lower: Floats
    upper: Floats
    binary: Bools
    rows: Sparse
    equality: Bools
    image: Sparse
    names: tuple[str, ...]
    row_names: tuple[str, ...]
    cause: Bools  # coordinates that stand for a named group of failures
    is_point_list: bool = False  # the coordinates are the weights of a list of points
    rounded: frozenset[tuple[str, int]] = frozenset()  # each "lower", "upper" or "row" that is not as written

    @property
    def size(self) -> int:
        return len(self.lower)

    @cached_property
    def visible(self) -> Bools:
        """Mark the coordinates that move a Parameter; the others are helpers."""
        return (np.bincount(self.image.indices, minlength=self.size + 1) > 0)[1:]

    @property
    def free(self) -> Bools:
        return self.lower < self.upper

    @property
    def is_discrete(self) -> bool:
        return not (self.visible & self.free & ~self.binary).any()

    def scenario(self, z: Floats) -> Floats:
        """The Parameters' entries at ``z``, or at each row of ``z``."""
        return np.asarray((self.image @ with_one(z).T).T)

    def causes(self, z: Floats) -> tuple[str, ...]:
        return tuple(self.names[k] for k in np.flatnonzero(self.cause & (z > 0.5)))

    @cached_property
    def row_slack(self) -> Floats:
        """How far a row may miss: solvers slip on continuous coordinates, and 0.1 + 0.2 is not 0.3."""
        slips = np.where(np.append(False, ~self.binary), MEMBERSHIP_TOLERANCE, 1e-13)
        return np.asarray(abs(self.rows) @ (slips * self.magnitudes()))

    @cached_property
    def sides(self) -> tuple[Ints, Ints, Floats, Floats, Floats]:
        """All rows as ``>= 0``: each entry's row, coordinate and slope, then each row's constant and slack."""
        sides = stack([self.rows, -self.rows[self.equality]])
        entries, slack = sides[:, 1:].tocoo(), np.append(self.row_slack, self.row_slack[self.equality])
        return entries.row, entries.col, entries.data, sides[:, [0]].toarray().ravel(), slack

    def magnitudes(self) -> Floats:
        return with_one(np.maximum(abs(self.lower), abs(self.upper)))

    def entry_magnitudes(self) -> Floats:
        """The size of each Parameter entry, the constant first."""
        if self.is_point_list:  # the weights cannot all be 1
            return with_one(abs(self.image).max(axis=1).toarray())
        return with_one(abs(self.image) @ self.magnitudes())

    def contains(self, z: Floats) -> bool:
        values = self.rows @ with_one(z)
        missed = np.where(self.equality, abs(values), -values) > self.row_slack
        return not (missed.any() or (z < self.lower).any() or (z > self.upper).any())

    def range_of(self, functions: Sparse) -> tuple[Floats, Floats]:
        """The least and the greatest value of affine functions over the bounds alone."""
        rising, falling = functions.maximum(0), functions.minimum(0)
        lower, upper = with_one(self.lower), with_one(self.upper)
        return rising @ lower + falling @ upper, rising @ upper + falling @ lower

    def with_row(self, row: Floats, name: str) -> "Polytope":
        return replace(
            self,
            rows=stack([self.rows, sp.csr_array(row[None, :])]),
            equality=np.append(self.equality, False),
            row_names=(*self.row_names, name),
        )

    def without(self, dropped: Bools, values: Floats) -> "Polytope":
        """Fold the coordinates ``dropped`` into the constants, at ``values``, which is 0 for the others."""
        kept, size = np.flatnonzero(~dropped), self.size
        change = sparse(
            np.r_[np.arange(size + 1), kept + 1],
            np.r_[np.zeros(size + 1), 1 + np.arange(len(kept))],
            np.r_[1.0, values, np.ones(len(kept))],
            (size + 1, len(kept) + 1),
        )
        constants = sp.csr_array(self._constants_at(values, change)[:, None])
        return replace(
            self,
            lower=self.lower[kept],
            upper=self.upper[kept],
            binary=self.binary[kept],
            cause=self.cause[kept],
            rows=sp.csr_array(sp.hstack([constants, self.rows[:, kept + 1]], format="csr")).sorted_indices(),
            image=(self.image @ change).sorted_indices(),
            names=tuple(self.names[k] for k in kept),
            rounded=frozenset(),
        )

    def _constants_at(self, values: Floats, change: Sparse) -> Floats:
        """Each row's constant once ``values`` are put in.

        The sum in floats, with 0 for one that nearly cancels, is kept if it only widens the set, or is off
        by no more than the rounding of its fractional terms: 0.1 + 0.2 - 0.3 is 0, and 1e15 + 1 - 1e15 is 1.
        """
        point, rows = with_one(values), self.rows
        sums = rows @ point
        sums[abs(sums) <= 1e-12 * (abs(rows) @ abs(point))] = 0
        has_variables = abs(rows) @ change[:, 1:].sum(axis=1) > 0
        for r in np.flatnonzero(abs(rows[:, 1:]) @ abs(values) > 0).tolist():
            span = slice(rows.indptr[r], rows.indptr[r + 1])
            pairs = zip(rows.data[span].tolist(), point[rows.indices[span]].tolist(), strict=True)
            terms = [Fraction(a) * Fraction(b) for a, b in pairs if b]
            exact, rounding = sum(terms), 2**-51 * sum(abs(term) for term in terms if term.denominator > 1)
            loss = exact - Fraction(sums[r])
            if (abs(loss) if self.equality[r] else loss) > rounding and (sums[r] or has_variables[r]):
                is_short = float(exact) < exact and not self.equality[r]
                sums[r] = math.nextafter(exact, math.inf) if is_short else float(exact)
        return np.asarray(sums)

    def no_good_cut(self, z: Floats, chosen: Bools) -> Floats:
        """The row that cuts off just the points that agree with ``z`` on the binaries ``chosen``."""
        return np.append(z[chosen].sum() - 1, chosen * (1 - 2 * z))

    def change_of_coordinates(self) -> Sparse:
        """The matrix that takes ``(1, z)`` to ``(1, Parameters' entries)``."""
        return stack([sparse([0], [0], [1.0], (1, self.size + 1)), self.image])


def plain_polytope(
    lower: Floats,
    upper: Floats,
    names: Sequence[str],
    *,
    image: Sparse = None,
    rows: Sparse = None,
    row_names: Sequence[str] = (),
) -> Polytope:
    """A continuous polytope with inequality rows. By default its coordinates are the Parameter's entries."""
    size = len(lower)
    image = sp.eye_array(size, size + 1, k=1, format="csr") if image is None else sp.csr_array(image)
    rows = sp.csr_array((0, size + 1)) if rows is None else rows
    no = np.zeros(size, bool)
    return Polytope(
        lower, upper, no, rows, np.zeros(rows.shape[0], bool), image, tuple(names), tuple(row_names), no
    )


def point_list(points: Floats, name: str, *, binary: bool) -> Polytope:
    """The rows of ``points``, or their convex hull, with a weight for each."""
    count = len(points)
    return Polytope(
        lower=np.zeros(count),
        upper=np.ones(count),
        binary=np.full(count, binary),
        rows=sp.csr_array(np.append(-1.0, np.ones(count))[None, :]),
        equality=np.array([True]),
        image=sp.csr_array(np.hstack([np.zeros((points.shape[1], 1)), points.T])),
        names=tuple(f"{name}.weight[{k}]" for k in range(count)),
        row_names=(f"{name}.weights",),
        cause=np.zeros(count, bool),
        is_point_list=True,
    )


@dataclass(frozen=True, eq=False)
class Region:
    """A product of polytopes. Their coordinates, rows and Parameter entries follow one another."""

    blocks: tuple[Polytope, ...]

    @cached_property
    def starts(self) -> Ints:
        return np.cumsum([0, *(block.size for block in self.blocks)])

    @cached_property
    def joint(self) -> Polytope:
        blocks = self.blocks
        if len(blocks) == 1:
            return blocks[0]
        return Polytope(
            lower=np.concatenate([block.lower for block in blocks]),
            upper=np.concatenate([block.upper for block in blocks]),
            binary=np.concatenate([block.binary for block in blocks]),
            rows=self._side_by_side([block.rows for block in blocks]),
            equality=np.concatenate([block.equality for block in blocks]),
            image=self._side_by_side([block.image for block in blocks]),
            names=sum((block.names for block in blocks), ()),
            row_names=sum((block.row_names for block in blocks), ()),
            cause=np.concatenate([block.cause for block in blocks]),
        )

    def _side_by_side(self, matrices: list[Sparse]) -> Sparse:
        shifted = []
        for start, matrix in zip(self.starts, matrices, strict=False):
            columns = np.where(matrix.indices > 0, matrix.indices + start, 0)
            shape = (matrix.shape[0], self.starts[-1] + 1)
            shifted.append(sp.csr_array((matrix.data, columns, matrix.indptr), shape=shape))
        return stack(shifted)

    def by_block(self, z: Floats) -> list[Floats]:
        return np.split(z, self.starts[1:-1])

    def entries_by_block(self, marks: NDArray[Any]) -> list[NDArray[Any]]:
        """Cut a vector over all Parameter entries into each block's part."""
        return np.split(marks, np.cumsum([block.image.shape[0] for block in self.blocks])[:-1])

    def within(self, lower: Floats, upper: Floats) -> "Region":
        parts = zip(self.blocks, self.by_block(lower), self.by_block(upper), strict=True)
        return Region(tuple(replace(block, lower=low, upper=high) for block, low, high in parts))

    def with_block(self, index: int, block: Polytope) -> "Region":
        return Region((*self.blocks[:index], block, *self.blocks[index + 1 :]))

"""An inner problem as it was written, which may have integer variables and second-order cones."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from cvxcert.model.arrays import Bools, Floats, Ints, sum_by
from cvxcert.model.lp import ParametricLP, ParametricRows
from cvxcert.model.tensor import Tensor


@dataclass(frozen=True, eq=False)
class InnerProblem(ParametricRows):
    """The columns ``integer`` are whole, and the rows of ``cones`` are neither ``>= 0`` nor ``== 0``.

    For each ``(start, end)`` the first row, the cone's head, is at least the 2-norm of the others, its axes.
    This is no ``ParametricLP``, so that no method for LPs can take it and bound a relaxation.
    """

    integer: Bools
    cones: Ints

    @property
    def integer_recourse(self) -> Bools:
        return np.asarray(self.integer & ~self.first_stage)

    @property
    def is_lp(self) -> bool:
        """Whether it is an LP once the first stage is chosen."""
        return not (len(self.cones) or self.integer_recourse.any())

    @cached_property
    def cone_of(self) -> Ints:
        """The cone of each row, or -1."""
        rows = np.arange(len(self.equality))
        last = np.searchsorted(self.cones[:, 0], rows, "right") - 1
        return np.where(rows < np.append(self.cones[:, 1], 0)[last], last, -1)

    def depths(self, by_row: Floats) -> Floats:
        """Each cone's head less the norm of its axes, which is negative outside the cone."""
        heads, axes = self.cones[:, 0], self.cone_of >= 0
        axes[heads] = False
        return np.asarray(by_row[heads] - np.sqrt(sum_by(self.cone_of[axes], by_row[axes] ** 2, len(heads))))

    def only_in_constants(self) -> Bools:
        """With integer recourse the optimum is convex in no coordinate, and vertices are not enough."""
        return np.asarray(super().only_in_constants() & ~self.integer_recourse.any())

    def with_values(self, columns: Ints, values: Floats) -> Self:
        is_free = ~np.isin(np.arange(len(self.integer)), columns)
        return replace(super().with_values(columns, values), integer=self.integer & is_free)

    def extended(self, parts: list[tuple[Any, ...]], rows: int, columns: int = 0, entries: int = 0) -> Self:
        """With more inequalities, free columns and coordinates, and with the tensor's entries ``parts`` added."""
        height, width, depth = self.tensor.shape
        shape = (height + rows, width + columns, depth + entries)
        flags: dict[str, Any] = {n: np.pad(getattr(self, n), (0, columns)) for n in _COLUMN_FLAGS}
        return replace(
            self,
            tensor=Tensor.joined([self.tensor.entries, *parts], shape),
            equality=np.pad(self.equality, (0, rows)),
            row_names=self.row_names + ("added",) * rows,
            column_names=self.column_names + ("added",) * columns,
            **flags,
        )

    def relaxation(self) -> ParametricLP:
        """Without integrality, and with the cones' rows emptied. Unless ``is_lp``, its worst case is no bound."""
        lp = ParametricLP(**{field.name: getattr(self, field.name) for field in fields(ParametricLP)})
        return replace(lp, tensor=lp.tensor.where(self.cone_of[lp.tensor.row] < 0)) if len(self.cones) else lp

    def for_certificate(self) -> ParametricLP:
        """All its rows, for a statement that lists the integers and the cones beside them."""
        return replace(self.relaxation(), tensor=self.tensor)


_COLUMN_FLAGS = ("nonneg", "first_stage", "integer")

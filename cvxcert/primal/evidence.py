"""The evidence for a bound that rests on feasible points."""

from dataclasses import dataclass

from cvxcert.model.arrays import Floats, Ints


@dataclass(frozen=True)
class Enumerated:
    """Every scenario of the part, or every vertex, has a solution within the bound."""


@dataclass(frozen=True, eq=False, slots=True)
class SparsePoint:
    """The nonzero variables of one solution of the LP. Columns are counted from 1, as in its tensor."""

    columns: Ints
    values: Floats

    @property
    def nbytes(self) -> int:
        return self.columns.nbytes + self.values.nbytes


@dataclass(frozen=True, eq=False, slots=True)
class CoveringPoints:
    """In each scenario of the part, one of these solutions is feasible and costs at most the bound."""

    solutions: tuple[SparsePoint, ...]

    @property
    def nbytes(self) -> int:
        return sum(solution.nbytes for solution in self.solutions)

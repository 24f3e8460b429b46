"""The kinds of evidence that a bound on an LP can carry, from which the prover builds a certificate."""

from dataclasses import dataclass

from cvxcert.core.arrays import Floats, Ints, Sparse
from cvxcert.engine.bound import Empty, TreeEvidence
from cvxcert.relax.rlt import ProductTable
from cvxcert.rules import Step


@dataclass(frozen=True, eq=False)
class RltEvidence:
    """The products with a nonzero weight in the bound of an RLT.

    A left row below ``len(columns)`` is the dual row of that column, and the others are the dual variables
    of ``rows``. Both lists hold the numbers that the rules use, and start with 0, the constant.
    """

    steps: tuple[Step, ...]
    rows: tuple[int, ...]
    columns: tuple[int, ...]
    products: ProductTable
    weights: Floats


@dataclass(frozen=True, eq=False)
class PolicyEvidence(RltEvidence):
    """The columns are ``intercept + slopes @ entries``, and ``products`` holds only those with dual variables."""

    intercept: Floats
    slopes: Sparse


@dataclass(frozen=True)
class Enumerated:
    """Every scenario of the part, or every vertex, has a solution within the bound."""


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The nonzero multipliers of a linear relaxation's rows. A ray shows that it has no solution at all."""

    rows: Ints
    weights: Floats
    is_ray: bool = False

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + self.weights.nbytes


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


@dataclass(frozen=True, eq=False)
class Corners:
    """The step that justifies a set's vertex form, and the numbers that its coordinates and rows then have."""

    step: Step
    coordinates: Ints
    rows: Ints
    signs: Floats  # of each row


Evidence = RltEvidence | Enumerated | Multipliers | CoveringPoints | Empty | TreeEvidence

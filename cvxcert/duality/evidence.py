"""The evidence for a bound that rests on duality, from which the prover builds a certificate."""

from dataclasses import dataclass

from cvxcert.checker.rules import Step
from cvxcert.duality.rlt.products import ProductTable
from cvxcert.engine.bound import Empty, TreeEvidence
from cvxcert.model.arrays import Floats, Ints, Sparse
from cvxcert.primal.evidence import CoveringPoints, Enumerated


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


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The nonzero multipliers of a linear relaxation's rows. A ray shows that it has no solution at all."""

    rows: Ints
    weights: Floats
    is_ray: bool = False

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + self.weights.nbytes


@dataclass(frozen=True, eq=False)
class Corners:
    """The step that justifies a set's vertex form, and the numbers that its coordinates and rows then have."""

    step: Step
    coordinates: Ints
    rows: Ints
    signs: Floats  # of each row


Evidence = RltEvidence | Enumerated | Multipliers | CoveringPoints | Empty | TreeEvidence

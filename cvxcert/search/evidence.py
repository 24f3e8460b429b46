"""A bound, with the part of the set that it holds on, what it rests on, and its evidence."""

import math
from dataclasses import dataclass
from typing import Any

from cvxcert.core.arrays import Floats, Ints, Sparse
from cvxcert.relax.rlt import ProductTable
from cvxcert.results import Basis
from cvxcert.rules import Step
from cvxcert.scenarios.parts import WHOLE, Part, Split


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
class Recourse:
    """The nonzero variables of one solution of the LP. Columns are counted from 1, as in its tensor."""

    columns: Ints
    values: Floats

    @property
    def nbytes(self) -> int:
        return self.columns.nbytes + self.values.nbytes


@dataclass(frozen=True, eq=False, slots=True)
class Recourses:
    """In each scenario of the part, one of these solutions is feasible and costs at most the bound."""

    solutions: tuple[Recourse, ...]

    @property
    def nbytes(self) -> int:
        return sum(solution.nbytes for solution in self.solutions)


@dataclass(frozen=True)
class Empty:
    """The part holds no scenario."""


@dataclass(frozen=True, eq=False)
class Corners:
    """The step that justifies a set's vertex form, and the numbers that its coordinates and rows then have."""

    step: Step
    coordinates: Ints
    rows: Ints
    signs: Floats  # of each row


@dataclass(frozen=True, eq=False)
class TreeEvidence:
    """A tree in preorder: each split is followed by its lower half and then its upper half.

    ``context`` is what the leaves' evidence refers to, such as the relaxation that their multipliers are of.
    """

    nodes: tuple["Split | Evidence | None", ...]
    context: Any = None
    corners: "Corners | None" = None  # if the tree is over the vertices of a continuous set


Evidence = RltEvidence | Enumerated | Multipliers | Recourses | Empty | TreeEvidence


@dataclass(frozen=True, eq=False, slots=True)
class Bound:
    """No scenario of ``part`` has a value above ``value``.

    ``basis`` is ``"proof"`` only if ``evidence`` can be made into a certificate. ``split`` is how the method
    that found the bound would divide the part to improve it.
    """

    value: float
    method: str
    basis: Basis = "numerical"
    evidence: Evidence | None = None
    part: Part = WHOLE
    split: Split | None = None


NO_BOUND = Bound(math.inf, "")


def empty(part: Part) -> Bound:
    return Bound(-math.inf, "empty", "proof", Empty(), part)

"""What a certificate holds: a statement, and its proof. docs/certificates.md describes each field."""

from dataclasses import dataclass
from typing import NamedTuple

from cvxcert.core.lp import ParametricLP
from cvxcert.core.region import Region
from cvxcert.rational.affine import Affine
from cvxcert.rules import Step

FORMAT, VERSION = "cvxcert certificate", 1
SENSES = {"minimize": 1, "maximize": -1}


@dataclass(frozen=True, eq=False)
class Statement:
    """``lp``, which minimises ``sign`` times the user's objective, is at most ``bound`` all over ``region``."""

    lp: ParametricLP
    region: Region
    sign: int
    bound: float
    parameters: tuple[tuple[str, tuple[int, ...]], ...]  # names and shapes
    scenario: list[float] | None  # for the reader: no proof rests on it
    fixed: dict[int, float]  # by column, already put into ``lp``
    design: dict[int, float]  # the values of the first-stage columns of ``lp``


class WeightedProduct(NamedTuple):
    """``weight`` times a factor of the set, added to a column's value or to a row's surplus."""

    target: str  # "column" or "row"
    number: int
    weight: float
    factor: str  # "one", "lower", "upper", "row", "negated_row" or "equality"
    source: tuple[int, ...]  # a coordinate; or a row of the set, and then the coordinates kept of it


@dataclass(frozen=True, eq=False)
class RltProof:
    steps: list[Step]
    products: list[WeightedProduct]


@dataclass(frozen=True, eq=False)
class ListedProof:
    steps: list[Step]
    vertices: list[list[Affine]]  # for each block, by their nonzero coordinates
    solutions: list[dict[int, float]]  # by column
    served_by: list[int]  # a solution for each combination of vertices, the last block's changing fastest


Proof = RltProof | ListedProof

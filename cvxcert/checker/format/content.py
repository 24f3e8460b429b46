"""What a certificate holds: a statement, and its proof. docs/certificate-format.md describes each field."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

from cvxcert.checker.rational.affine import Affine
from cvxcert.checker.rational.numbers import Number
from cvxcert.checker.rules import Step
from cvxcert.model.lp import ParametricLP
from cvxcert.model.region import Region

FORMAT, VERSION = "cvxcert certificate", 4
SENSES = {"minimize": 1, "maximize": -1}

Value = float | Fraction  # of a variable or a weight; a Fraction only where no double will do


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
    design: dict[int, Value]  # the values of the first-stage columns of ``lp``
    given: Region | None = None  # the user's own set, of which ``region`` may have wider bounds
    # With either of these, ``lp`` is no LP, and the only proof is an exact solution for each scenario.
    integer: tuple[int, ...] = ()  # the columns of the recourse that must be whole
    cones: tuple[tuple[int, int], ...] = ()  # the first row of each, and the row after its last


class WeightedProduct(NamedTuple):
    """``weight`` times a factor of the set, added to a column's value or to a row's surplus."""

    target: str  # "column" or "row"
    number: int
    weight: Value
    factor: str  # "one", "lower", "upper", "row", "negated_row", "equality", "radius" or "axis"
    source: tuple[int, ...]  # a coordinate; a row of the set and its kept coordinates; or a ball and its axis


@dataclass(frozen=True, eq=False)
class RltProof:
    method = "rlt"
    steps: list[Step]
    products: list[WeightedProduct]


@dataclass(frozen=True, eq=False)
class PolicyProof(RltProof):
    """The recourse is this very function of the Parameters. It has no steps, and its products only go to rows."""

    method = "policy"
    intercept: Mapping[int, Value]  # by column
    slopes: Mapping[tuple[int, int], Value]  # by column and Parameter entry, counted from 1


@dataclass(frozen=True, eq=False)
class ListedProof:
    method = "enumerate"
    steps: list[Step]
    vertices: list[list[Affine]]  # for each block, by their nonzero coordinates
    solutions: list[Mapping[int, Value]]  # by column
    served_by: list[int]  # a solution for each combination of vertices, the last block's changing fastest


class Branch(NamedTuple):
    """A node with two halves. The lower half follows it in the list, and then the upper half."""

    kind: str  # "binary" or "interval" for a coordinate, "whole" or "dual" for a row's dual variable
    variable: int
    at: Number = 0


@dataclass(frozen=True, eq=False, slots=True)
class Leaf:
    kind: str  # "solution", "cut", "proof" or "empty"
    solution: Mapping[int, Value] = field(default_factory=dict)  # by column
    weights: Mapping[tuple[int, int], Value] = field(default_factory=dict)  # by row of the LP and of the set
    shares: Mapping[tuple[int, int], Value] = field(default_factory=dict)  # by row and coordinate
    proof: "Proof | None" = None


@dataclass(frozen=True, eq=False)
class TreeProof:
    method = "tree"
    steps: list[Step]
    nodes: list[Branch | Leaf]  # in preorder
    whole: dict[int, Number] = field(default_factory=dict)  # by row, the signed unit of its dual variable
    connected: list[int] = field(default_factory=list)  # a network's nodes, if only connected cuts count


@dataclass(frozen=True, eq=False)
class ConstantProof:
    """The steps leave an LP that is feasible, and whose objective has no recourse."""

    method = "constant"
    steps: list[Step]


Proof = RltProof | ListedProof | TreeProof | ConstantProof


def proofs_within(proof: Proof) -> Iterator[Proof]:
    """The proof, and all those that it has within it."""
    yield proof
    leaves = [node for node in proof.nodes if isinstance(node, Leaf)] if isinstance(proof, TreeProof) else []
    for inner in (*(step.proof for step in proof.steps), *(leaf.proof for leaf in leaves)):
        yield from proofs_within(inner) if inner is not None else ()

"""A JSON document as a statement and a proof. This checks their form, and the checker their truth."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from cvxcert.checker import limits
from cvxcert.checker.format import content, fields, packing
from cvxcert.checker.format.content import FORMAT, SENSES, VERSION, Proof, Statement, Value
from cvxcert.checker.format.fields import Malformed, double, field, index_in, list_of, rational, sparse_of
from cvxcert.checker.limits import Refused
from cvxcert.checker.rational.affine import matrix_of
from cvxcert.checker.rational.numbers import to_rational
from cvxcert.checker.rules import RULES, Step
from cvxcert.model.lp import ParametricLP
from cvxcert.model.region import Ball, Polytope, Region
from cvxcert.model.tensor import Tensor

_index, _positive = index_in(0), index_in(1)
_target = fields.one_of("column", "row")
# How many numbers follow each factor of a product. A side of a row has one or more.
_SOURCES = {"one": 0, "lower": 1, "upper": 1, "equality": 1, "row": None, "negated_row": None}
_SOURCES |= {"radius": 1, "axis": 2}  # of a ball
_factor = fields.one_of(*_SOURCES)
_SPLITS = ("binary", "interval", "whole", "dual")
_kind = fields.one_of(*_SPLITS, "solution", "cut", "proof", "empty")
_NEW_IN = {  # the methods and the steps that each version of the format has added
    2: ("tree", "constant", "policy", "design", "level", "corners"),
    3: ("substitute", "lift", "absorb", "shift"),
    4: ("merge", "implied"),
}


def read(document: Any) -> tuple[Statement, Proof]:
    if type(document) is not dict or document.get("format") != FORMAT:
        raise Refused(f'the file is no certificate: it lacks "format": "{FORMAT}"')
    if (version := field(document, "version", _positive)) > VERSION:
        newer = f"the file has the newer format version {version}"
        raise Refused(f"{newer}, and this release reads up to {VERSION}")
    statement = _statement(document, version)
    if version == 1 and statement.region.joint.balls:
        raise Refused("the file has a set with a ball, which format 1 lacks")
    return statement, field(document, "proof", ProofReader(version).proof)


def _statement(document: Any, version: int) -> Statement:
    sign = SENSES[field(document, "sense", fields.one_of(*SENSES))]
    blocks = field(document, "set", list_of(_block, at_most=limits.MAX_BLOCKS))
    entries = sum(block.image.shape[0] for block in blocks)
    parameters = field(document, "parameters", list_of(_parameter))
    scenario = field(document, "scenario", lambda value: None if value is None else list_of(double)(value))
    if not blocks or sum(math.prod(shape) for _, shape in parameters) != entries:
        raise Malformed("has a set that does not fit the shapes of its parameters")
    if scenario is not None and len(scenario) != entries:
        raise Malformed("has a scenario that does not fit the shapes of its parameters")

    lp = field(document, "lp", partial(_lp, entries))
    column = index_in(1, len(lp.column_names))
    fixed = field(document, "fixed", sparse_of(column, double))
    design = field(document, "design", sparse_of(column, ProofReader(version).value))
    if fixed.keys() & design.keys():
        raise Malformed("has a column that is both fixed and in the design")
    lp.first_stage[list(design)] = True
    bound = sign * field(document, "bound", double)
    statement = Statement(lp, Region(tuple(blocks)), sign, bound, tuple(parameters), scenario, fixed, design)
    return field(document, "lp", partial(_with_integers_and_cones, statement)) if version >= 4 else statement


def _with_integers_and_cones(statement: Statement, record: Any) -> Statement:
    height, width, _ = statement.lp.tensor.shape
    integer = field(record, "integer", list_of(index_in(1, width))) if "integer" in record else []
    cones = field(record, "cones", list_of(list_of(index_in(1, height + 1)))) if "cones" in record else []
    ends = [end for cone in cones for end in cone]
    if any(len(cone) != 2 or cone[0] == cone[1] for cone in cones) or ends != sorted(ends):
        raise Malformed("has cones that are not ascending ranges of rows")
    if any(statement.lp.equality[start:end].any() for start, end in cones):
        raise Malformed("has a row that is both an equality and in a cone")
    if (statement.design.keys() | statement.fixed.keys()) & set(integer):
        raise Malformed("has a column that is both decided and an integer of the recourse")
    return replace(statement, integer=tuple(integer), cones=tuple((start, end) for start, end in cones))


def _parameter(record: Any) -> tuple[str, tuple[int, ...]]:
    return field(record, "name", fields.text), tuple(field(record, "shape", list_of(_index, at_most=64)))


def _each(record: Any, items: str, key: str, read_value: fields.Reader[Any]) -> list[Any]:
    """One field of every object in the list ``record[items]``."""
    return field(record, items, list_of(lambda item: field(item, key, read_value)))


def _lp(entries: int, record: Any) -> ParametricLP:
    nonneg = _each(record, "columns", "nonneg", fields.flag)
    equality = _each(record, "rows", "equality", fields.flag)
    if not nonneg or not equality or nonneg[0] or equality[0]:
        raise Malformed("must start with the constant column and the objective row, both marked false")
    column, entry = index_in(0, len(nonneg)), index_in(0, entries + 1)
    read_terms = fields.triples_of(column, entry, double, "a column, an entry and a value")
    rows = _each(record, "rows", "terms", read_terms)
    terms = np.array([(i, *key, value) for i, row in enumerate(rows) for key, value in row.items()])
    i, j, k, values = terms.reshape((-1, 4)).T
    return ParametricLP(
        tensor=Tensor.of(i, j, k, values, (len(rows), len(nonneg), entries + 1)),
        equality=np.array(equality),
        nonneg=np.array(nonneg),
        first_stage=np.zeros(len(nonneg), bool),
        row_names=tuple(_each(record, "rows", "name", fields.text)),
        column_names=tuple(_each(record, "columns", "name", fields.text)),
    )


def _block(record: Any) -> Polytope:
    lower, upper = (np.array(_each(record, "coordinates", key, double)) for key in ("lower", "upper"))
    binary, size = np.array(_each(record, "coordinates", "binary", fields.flag), bool), len(lower)
    if (lower > upper).any():
        raise Malformed("has a lower bound above its upper bound")
    if not np.isin([lower[binary], upper[binary]], (0, 1)).all():
        raise Malformed("has a binary coordinate with a bound other than 0 or 1")
    function = sparse_of(index_in(0, size + 1), double)
    read_balls = list_of(partial(_ball, size), at_most=limits.MAX_BLOCKS)
    return Polytope(
        lower=lower,
        upper=upper,
        binary=binary,
        rows=matrix_of(_each(record, "rows", "terms", function), size + 1),
        equality=np.array(_each(record, "rows", "equality", fields.flag), bool),
        image=matrix_of(field(record, "image", list_of(function)), size + 1),
        names=tuple(_each(record, "coordinates", "name", fields.text)),
        row_names=tuple(_each(record, "rows", "name", fields.text)),
        cause=np.zeros(size, bool),
        balls=tuple(field(record, "balls", read_balls) if "balls" in record else ()),
    )


def _ball(size: int, record: Any) -> Ball:
    axes = matrix_of(field(record, "axes", list_of(sparse_of(index_in(0, size + 1), double))), size + 1)
    if (radius := field(record, "radius", double)) < 0:
        raise Malformed("has a ball with a negative radius")
    return Ball(axes, radius, field(record, "name", fields.text))


@dataclass(frozen=True)
class ProofReader:
    version: int
    depth: int = 1

    def proof(self, record: Any) -> Proof:
        if self.depth > (limits.MAX_DEPTH if self.version > 1 else limits.MAX_NESTING):
            raise Malformed(f"is over the limit of {limits.MAX_DEPTH} proofs within one another")
        within, outermost = ["rlt", "tree", "constant"], ["rlt", "enumerate", "tree", "constant", "policy"]
        method = field(record, "method", self._one_of(outermost if self.depth == 1 else within))
        rules = [*RULES, "feasible", "design", "shift"]
        if method != "enumerate":  # which lists the set as the statement has it
            rules += ["level", "corners"]
        steps = field(record, "steps", list_of(partial(self._step, rules), at_most=limits.MAX_STEPS))
        read_products = list_of(self._product)
        if method == "rlt":
            return content.RltProof(steps, field(record, "products", read_products))
        if method == "policy":
            intercept = field(record, "intercept", self._pairs)
            slopes = field(record, "slopes", self._by_two_indices)
            return content.PolicyProof(steps, field(record, "products", read_products), intercept, slopes)
        if method == "constant":
            return content.ConstantProof(steps)
        if method == "tree":
            nodes = field(record, "nodes", list_of(self._node, at_most=limits.MAX_NODES))
            whole = field(record, "whole", sparse_of(_positive, rational))
            return content.TreeProof(steps, nodes, whole, field(record, "connected", list_of(_positive)))
        solutions = field(record, "solutions", list_of(self._solution))
        served = list_of(index_in(0, len(solutions)), at_most=limits.MAX_SCENARIOS)
        vertices = field(record, "vertices", list_of(list_of(sparse_of(_positive, rational))))
        return content.ListedProof(steps, vertices, solutions, field(record, "served_by", served))

    def _one_of(self, names: Iterable[str]) -> fields.Reader[str]:
        later = {name for version, added in _NEW_IN.items() if version > self.version for name in added}
        return fields.one_of(*(name for name in names if name not in later))

    def value(self, value: Any) -> Value:
        """From format 3 on, text stands for a ratio."""
        return Fraction(rational(value)) if type(value) is str and self.version >= 3 else double(value)

    def _inner(self, record: Any) -> Proof:
        return field(record, "proof", replace(self, depth=self.depth + 1).proof)

    def _step(self, rules: Iterable[str], record: Any) -> Step:
        rule = field(record, "rule", self._one_of(rules))
        witness = field(record, "witness", list_of(list_of(rational)))
        return Step(rule, witness, self._inner(record) if rule == "feasible" else None)

    def _solution(self, record: Any) -> Mapping[int, Value]:
        return packing.unpacked(record) if type(record) is dict and self.version > 1 else self._pairs(record)

    def _node(self, record: Any) -> content.Branch | content.Leaf:
        kind = field(record, "kind", _kind)
        if kind in _SPLITS:
            at = 0.0 if kind == "binary" else field(record, "at", double)
            return content.Branch(kind, field(record, "on", _positive), to_rational(at))
        if kind in ("proof", "empty"):
            return content.Leaf(kind, proof=self._inner(record) if kind == "proof" else None)
        solution = field(record, "solution", self._solution)
        weights, shares = (field(record, key, self._by_two_indices) for key in ("weights", "shares"))
        return content.Leaf(kind, solution, weights, shares)

    def _pairs(self, pairs: Any) -> dict[int, Value]:
        return sparse_of(_positive, self.value)(pairs)

    def _by_two_indices(self, items: Any) -> dict[tuple[int, int], Value]:
        return fields.triples_of(_index, _index, self.value)(items)

    def _product(self, item: Any) -> content.WeightedProduct:
        if type(item) is not list or len(item) < 4:
            raise fields.expected("a target, its number, a weight and a factor", item)
        factor, source = _factor(item[3]), tuple(map(_index, item[4:]))
        if (count := _SOURCES[factor]) != len(source) and not (count is None and source):
            raise Malformed(f'has the wrong count of numbers after the factor "{factor}"')
        return content.WeightedProduct(_target(item[0]), _index(item[1]), self.value(item[2]), factor, source)

"""The ``proof`` of a JSON document, as far as its version allows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from cvxcert.checker.format import fields, packing
from cvxcert.checker.format.content import (
    Branch,
    ConstantProof,
    Leaf,
    ListedProof,
    PolicyProof,
    Proof,
    RltProof,
    TreeProof,
    Value,
    WeightedProduct,
)
from cvxcert.checker.format.fields import Malformed, double, field, index_in, list_of, rational, sparse_of
from cvxcert.checker.limits import MAX_DEPTH, MAX_NESTING, MAX_NODES, MAX_SCENARIOS, MAX_STEPS
from cvxcert.checker.rational.affine import to_rational
from cvxcert.checker.rules import RULES, Step

_index, _positive = index_in(0), index_in(1)
_target = fields.one_of("column", "row")
_SOURCES = {
    "one": 0,
    "lower": 1,
    "upper": 1,
    "equality": 1,
    "row": None,
    "negated_row": None,
    "radius": 1,
    "axis": 2,
}
_factor = fields.one_of(*_SOURCES)
_SPLITS = ("binary", "interval", "whole", "dual")
_kind = fields.one_of(*_SPLITS, "solution", "cut", "proof", "empty")


@dataclass(frozen=True)
class ProofReader:
    version: int
    depth: int = 1

    def proof(self, record: Any) -> Proof:
        if self.depth > (MAX_DEPTH if self.version > 1 else MAX_NESTING):
            raise Malformed(f"is over the limit of {MAX_DEPTH} proofs within one another")
        methods = ["rlt", *["enumerate"] * (self.depth == 1), *["tree", "constant"] * (self.version > 1)]
        methods += ["policy"] * (self.version > 1 and self.depth == 1)
        method = field(record, "method", fields.one_of(*methods))
        rules = [*RULES, "feasible", *["design"] * (self.version > 1), "shift"]
        if self.version < 3:
            rules = [rule for rule in rules if rule not in ("substitute", "lift", "absorb", "shift")]
        if self.version > 1 and method != "enumerate":  # which lists the set as the statement has it
            rules += ["level", "corners"]
        steps = field(record, "steps", list_of(lambda step: self._step(step, rules), at_most=MAX_STEPS))
        if method == "rlt":
            return RltProof(steps, field(record, "products", list_of(self._product)))
        if method == "policy":
            intercept = field(record, "intercept", self._pairs)
            slopes = field(record, "slopes", self._by_two_indices)
            return PolicyProof(steps, field(record, "products", list_of(self._product)), intercept, slopes)
        if method == "constant":
            return ConstantProof(steps)
        if method == "tree":
            return TreeProof(
                steps,
                field(record, "nodes", list_of(self._node, at_most=MAX_NODES)),
                field(record, "whole", sparse_of(_positive, rational)),
                field(record, "connected", list_of(_positive)),
            )
        solutions = field(record, "solutions", list_of(self._solution))
        return ListedProof(
            steps=steps,
            vertices=field(record, "vertices", list_of(list_of(sparse_of(_positive, rational)))),
            solutions=solutions,
            served_by=field(record, "served_by", list_of(index_in(0, len(solutions)), at_most=MAX_SCENARIOS)),
        )

    def _inner(self, record: Any) -> Proof:
        return field(record, "proof", replace(self, depth=self.depth + 1).proof)

    def _step(self, record: Any, rules: Iterable[str]) -> Step:
        rule = field(record, "rule", fields.one_of(*rules))
        witness = field(record, "witness", list_of(list_of(rational)))
        return Step(rule, witness, self._inner(record) if rule == "feasible" else None)

    def _solution(self, record: Any) -> Mapping[int, Value]:
        return packing.unpacked(record) if type(record) is dict and self.version > 1 else self._pairs(record)

    def _node(self, record: Any) -> Branch | Leaf:
        kind = field(record, "kind", _kind)
        if kind in _SPLITS:
            at = 0.0 if kind == "binary" else field(record, "at", double)
            return Branch(kind, field(record, "on", _positive), to_rational(at))
        if kind in ("proof", "empty"):
            return Leaf(kind, proof=self._inner(record) if kind == "proof" else None)
        return Leaf(
            kind,
            field(record, "solution", self._solution),
            field(record, "weights", self._by_two_indices),
            field(record, "shares", self._by_two_indices),
        )

    def _pairs(self, pairs: Any) -> dict[int, Value]:
        return sparse_of(_positive, fields.value_reader(self.version))(pairs)

    def _by_two_indices(self, items: Any) -> dict[tuple[int, int], Value]:
        return fields.triples_of(_index, _index, fields.value_reader(self.version))(items)

    def _product(self, item: Any) -> WeightedProduct:
        if type(item) is not list or len(item) < 4:
            raise fields.expected("a target, its number, a weight and a factor", item)
        factor, source = _factor(item[3]), tuple(map(_index, item[4:]))
        if (count := _SOURCES[factor]) != len(source) and not (count is None and source):
            raise Malformed(f'has the wrong count of numbers after the factor "{factor}"')
        read_weight = fields.value_reader(self.version)
        return WeightedProduct(_target(item[0]), _index(item[1]), read_weight(item[2]), factor, source)

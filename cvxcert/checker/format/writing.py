"""A statement and its proof as a JSON document."""

from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np

from cvxcert.checker.format import content
from cvxcert.checker.format.content import Branch, Leaf, ListedProof, Proof, Statement, TreeProof, Value
from cvxcert.checker.format.packing import Packed
from cvxcert.checker.rational.numbers import Number
from cvxcert.checker.rules import Step
from cvxcert.model.arrays import Sparse
from cvxcert.model.lp import ParametricLP
from cvxcert.model.region import Polytope

Document = dict[str, Any]
SolutionWriter = Callable[[Mapping[int, Value]], Any]

_MAX_PLAIN_VALUES = 50_000  # the solutions of a larger proof are packed


def document_of(statement: Statement, proof: Proof) -> Document:
    is_large = sum(map(_count_values, content.proofs_within(proof))) > _MAX_PLAIN_VALUES
    parameters = [{"name": name, "shape": list(map(int, shape))} for name, shape in statement.parameters]
    beyond = {"integer": list(statement.integer), "cones": list(map(list, statement.cones))}
    return {
        "format": content.FORMAT,
        "version": content.VERSION,
        "sense": "minimize" if statement.sign > 0 else "maximize",
        "bound": statement.sign * statement.bound + 0.0,
        "parameters": parameters,
        "scenario": statement.scenario,
        "fixed": _pairs(statement.fixed),
        "design": _pairs(statement.design),
        "lp": _lp(statement.lp) | {key: value for key, value in beyond.items() if value},
        "set": [_block(block) for block in statement.region.blocks],
        "proof": _proof(proof, _packed if is_large else _pairs),
    }


def _value(value: Value) -> float | str:
    return _exact_text(value) if isinstance(value, Fraction) else float(value)


def _pairs(values: Mapping[int, Value]) -> list[list[float | str]]:
    return [[int(index), _value(value)] for index, value in values.items()]


def _triples(values: Mapping[tuple[int, int], Value]) -> list[list[float | str]]:
    return [[int(a), int(b), _value(value)] for (a, b), value in values.items()]


def _packed(solution: Mapping[int, Value]) -> Any:
    """Only doubles can be packed."""
    if not isinstance(solution, Packed):
        if any(isinstance(value, Fraction) for value in solution.values()):
            return _pairs(solution)
        solution = Packed.of(np.array(list(solution), np.intp), np.array(list(solution.values())))
    return solution.as_record()


def _exact_text(number: Number) -> str:
    return f"{number.numerator}/{number.denominator}"


def _exact(number: Number) -> int | str:
    """Other languages lose the digits of a long JSON number, so that is written as text too."""
    return int(number) if number.denominator == 1 and abs(number.numerator) < 2**53 else _exact_text(number)


def _exact_pairs(numbers: Mapping[int, Number]) -> list[list[int | str]]:
    return [[index, _exact(number)] for index, number in numbers.items()]


def _lp(lp: ParametricLP) -> Document:
    t = lp.tensor
    terms: list[list[list[float]]] = [[] for _ in lp.row_names]
    entries = zip(t.row.tolist(), t.column.tolist(), t.coordinate.tolist(), t.value.tolist(), strict=True)
    for i, *term in entries:
        terms[i].append(term)
    return {
        "columns": _objects(name=lp.column_names, nonneg=lp.nonneg.tolist()),
        "rows": _objects(name=lp.row_names, equality=lp.equality.tolist(), terms=terms),
    }


def _objects(**fields: Iterable[Any]) -> list[Document]:
    """An object for each place in these lists, which are equally long."""
    return [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]


def _functions(matrix: Sparse) -> list[list[list[float]]]:
    keys, values = matrix.indices.tolist(), matrix.data.astype(float).tolist()
    spans = pairwise(matrix.indptr.tolist())
    return [[[keys[e], values[e]] for e in range(*span) if values[e]] for span in spans]


def _block(block: Polytope) -> Document:
    lower, upper, binary = block.lower.tolist(), block.upper.tolist(), block.binary.tolist()
    balls = [{"name": b.name, "radius": b.radius, "axes": _functions(b.axes)} for b in block.balls]
    rows = _objects(name=block.row_names, equality=block.equality.tolist(), terms=_functions(block.rows))
    return {
        "coordinates": _objects(name=block.names, lower=lower, upper=upper, binary=binary),
        "rows": rows,
        "image": _functions(block.image),
    } | ({"balls": balls} if balls else {})


def _count_values(proof: Proof) -> int:
    if isinstance(proof, TreeProof):
        return sum(len(node.solution) for node in proof.nodes if isinstance(node, Leaf))
    return sum(map(len, proof.solutions)) if isinstance(proof, ListedProof) else 0


def _step(step: Step, write: SolutionWriter) -> Document:
    written = {"rule": step.rule, "witness": [list(map(_exact, item)) for item in step.witness]}
    return written if step.proof is None else {**written, "proof": _proof(step.proof, write)}


def _node(node: Branch | Leaf, write: SolutionWriter) -> Document:
    if isinstance(node, Branch):
        written: Document = {"kind": node.kind, "on": int(node.variable)}
        return written if node.kind == "binary" else {**written, "at": float(node.at)}
    if node.proof is not None:
        return {"kind": node.kind, "proof": _proof(node.proof, write)}
    if node.kind == "empty":
        return {"kind": node.kind}
    weights, shares = _triples(node.weights), _triples(node.shares)
    return {"kind": node.kind, "solution": write(node.solution), "weights": weights, "shares": shares}


def _proof(proof: Proof, write: SolutionWriter) -> Document:
    written: Document = {"method": proof.method, "steps": [_step(step, write) for step in proof.steps]}
    if isinstance(proof, content.RltProof):
        products = proof.products
        written["products"] = [[p.target, p.number, _value(p.weight), p.factor, *p.source] for p in products]
    if isinstance(proof, content.PolicyProof):
        written |= {"intercept": _pairs(proof.intercept), "slopes": _triples(proof.slopes)}
    if isinstance(proof, TreeProof):
        written["whole"] = _exact_pairs(proof.whole)
        written["connected"] = list(proof.connected)
        written["nodes"] = [_node(node, write) for node in proof.nodes]
    if isinstance(proof, ListedProof):
        written["vertices"] = [[_exact_pairs(vertex) for vertex in block] for block in proof.vertices]
        written |= {"solutions": list(map(write, proof.solutions)), "served_by": proof.served_by}
    return written

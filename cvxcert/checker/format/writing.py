"""A statement and its proof as a JSON document."""

from collections.abc import Callable, Mapping
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np

from cvxcert.checker.format.content import (
    FORMAT,
    VERSION,
    Branch,
    ConstantProof,
    Leaf,
    ListedProof,
    PolicyProof,
    Proof,
    RltProof,
    Statement,
    TreeProof,
    Value,
    proofs_within,
)
from cvxcert.checker.format.packing import Packed
from cvxcert.checker.rational.affine import Number
from cvxcert.checker.rules import Step
from cvxcert.model.arrays import Sparse
from cvxcert.model.lp import ParametricLP
from cvxcert.model.region import Polytope

Document = dict[str, Any]
SolutionWriter = Callable[[Mapping[int, Value]], Any]

_MAX_PLAIN_VALUES = 50_000  # the solutions of a larger proof are packed


def document_of(statement: Statement, proof: Proof) -> Document:
    is_large = sum(map(_count_values, proofs_within(proof))) > _MAX_PLAIN_VALUES
    return {
        "format": FORMAT,
        "version": VERSION,
        "sense": "minimize" if statement.sign > 0 else "maximize",
        "bound": statement.sign * statement.bound + 0.0,
        "parameters": [
            {"name": name, "shape": list(map(int, shape))} for name, shape in statement.parameters
        ],
        "scenario": statement.scenario,
        "fixed": _pairs(statement.fixed),
        "design": _pairs(statement.design),
        "lp": _lp(statement.lp),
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


def _lp(lp: ParametricLP) -> Document:
    t = lp.tensor
    terms: list[list[list[float]]] = [[] for _ in lp.row_names]
    entries = zip(t.row.tolist(), t.column.tolist(), t.coordinate.tolist(), t.value.tolist(), strict=True)
    for i, *term in entries:
        terms[i].append(term)
    columns = zip(lp.column_names, lp.nonneg.tolist(), strict=True)
    return {
        "columns": [{"name": name, "nonneg": nonneg} for name, nonneg in columns],
        "rows": _rows(lp.row_names, lp.equality.tolist(), terms),
    }


def _rows(names: tuple[str, ...], equality: list[bool], terms: list[Any]) -> list[Document]:
    rows = zip(names, equality, terms, strict=True)
    return [{"name": name, "equality": is_equality, "terms": row} for name, is_equality, row in rows]


def _functions(matrix: Sparse) -> list[list[list[float]]]:
    keys, values = matrix.indices.tolist(), matrix.data.astype(float).tolist()
    return [
        [[keys[e], values[e]] for e in range(*span) if values[e]] for span in pairwise(matrix.indptr.tolist())
    ]


def _block(block: Polytope) -> Document:
    lower, upper = block.lower.tolist(), block.upper.tolist()
    coordinates = zip(block.names, lower, upper, block.binary.tolist(), strict=True)
    balls = [{"name": b.name, "radius": b.radius, "axes": _functions(b.axes)} for b in block.balls]
    return {
        "coordinates": [
            {"name": name, "lower": lower, "upper": upper, "binary": binary}
            for name, lower, upper, binary in coordinates
        ],
        "rows": _rows(block.row_names, block.equality.tolist(), _functions(block.rows)),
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
    steps = [_step(step, write) for step in proof.steps]
    if isinstance(proof, RltProof):
        written = {
            "method": "rlt",
            "steps": steps,
            "products": [[p.target, p.number, _value(p.weight), p.factor, *p.source] for p in proof.products],
        }
        if isinstance(proof, PolicyProof):
            slopes = _triples(proof.slopes)
            return {**written, "method": "policy", "intercept": _pairs(proof.intercept), "slopes": slopes}
        return written
    if isinstance(proof, ConstantProof):
        return {"method": "constant", "steps": steps}
    if isinstance(proof, TreeProof):
        return {
            "method": "tree",
            "steps": steps,
            "whole": [[i, _exact(unit)] for i, unit in proof.whole.items()],
            "connected": list(proof.connected),
            "nodes": [_node(node, write) for node in proof.nodes],
        }
    return {
        "method": "enumerate",
        "steps": steps,
        "vertices": [
            [[[k, _exact(z)] for k, z in vertex.items()] for vertex in block] for block in proof.vertices
        ],
        "solutions": list(map(write, proof.solutions)),
        "served_by": proof.served_by,
    }

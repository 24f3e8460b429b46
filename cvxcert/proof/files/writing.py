"""A statement and its proof as a JSON document."""

from itertools import pairwise
from typing import Any

from cvxcert.core.arrays import Sparse
from cvxcert.core.lp import ParametricLP
from cvxcert.core.region import Polytope
from cvxcert.proof.content import FORMAT, VERSION, Proof, RltProof, Statement
from cvxcert.rational.affine import Number
from cvxcert.rules import Step

Document = dict[str, Any]


def document_of(statement: Statement, proof: Proof) -> Document:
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
        "proof": _proof(proof),
    }


def _pairs(values: dict[int, float]) -> list[list[float]]:
    return [[int(index), float(value)] for index, value in values.items()]


def _exact(number: Number) -> int | str:
    """Other languages lose the digits of a long JSON number, so that is written as text too."""
    numerator, denominator = int(number.numerator), int(number.denominator)
    return numerator if denominator == 1 and abs(numerator) < 2**53 else f"{numerator}/{denominator}"


def _lp(lp: ParametricLP) -> Document:
    t = lp.tensor
    terms: list[list[list[float]]] = [[] for _ in lp.row_names]
    for i, *term in zip(
        t.row.tolist(), t.column.tolist(), t.coordinate.tolist(), t.value.tolist(), strict=True
    ):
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
    coordinates = zip(
        block.names, block.lower.tolist(), block.upper.tolist(), block.binary.tolist(), strict=True
    )
    return {
        "coordinates": [
            {"name": name, "lower": lower, "upper": upper, "binary": binary}
            for name, lower, upper, binary in coordinates
        ],
        "rows": _rows(block.row_names, block.equality.tolist(), _functions(block.rows)),
        "image": _functions(block.image),
    }


def _step(step: Step) -> Document:
    written = {"rule": step.rule, "witness": [list(map(_exact, item)) for item in step.witness]}
    return written if step.proof is None else {**written, "proof": _proof(step.proof)}


def _proof(proof: Proof) -> Document:
    steps = list(map(_step, proof.steps))
    if isinstance(proof, RltProof):
        return {"method": "rlt", "steps": steps, "products": [[*p[:-1], *p.source] for p in proof.products]}
    return {
        "method": "enumerate",
        "steps": steps,
        "vertices": [
            [[[k, _exact(z)] for k, z in vertex.items()] for vertex in block] for block in proof.vertices
        ],
        "solutions": list(map(_pairs, proof.solutions)),
        "served_by": proof.served_by,
    }

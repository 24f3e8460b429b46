"""A JSON document as a statement and a proof. This checks their form, and the checker their truth."""

import math
from functools import partial
from typing import Any

import numpy as np

from cvxcert.checker.format import fields
from cvxcert.checker.format.content import FORMAT, SENSES, VERSION, Proof, Statement
from cvxcert.checker.format.fields import (
    Malformed,
    Reader,
    double,
    field,
    flag,
    index_in,
    list_of,
    sparse_of,
    text,
)
from cvxcert.checker.format.proofs import ProofReader
from cvxcert.checker.limits import MAX_BLOCKS, Refused
from cvxcert.checker.rational.affine import matrix_of
from cvxcert.model.lp import ParametricLP
from cvxcert.model.region import Ball, Polytope, Region
from cvxcert.model.tensor import Tensor

_index, _positive = index_in(0), index_in(1)


def read(document: Any) -> tuple[Statement, Proof]:
    if type(document) is not dict or document.get("format") != FORMAT:
        raise Refused(f'the file is no certificate: it lacks "format": "{FORMAT}"')
    if (version := field(document, "version", _positive)) > VERSION:
        raise Refused(
            f"the file has the newer format version {version}, and this release reads up to {VERSION}"
        )
    statement = _statement(document, version)
    if version == 1 and statement.region.joint.balls:
        raise Refused("the file has a set with a ball, which format 1 lacks")
    return statement, field(document, "proof", ProofReader(version).proof)


def _statement(document: Any, version: int) -> Statement:
    sign = SENSES[field(document, "sense", fields.one_of(*SENSES))]
    blocks = field(document, "set", list_of(_block, at_most=MAX_BLOCKS))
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
    design = field(document, "design", sparse_of(column, fields.value_reader(version)))
    if fixed.keys() & design.keys():
        raise Malformed("has a column that is both fixed and in the design")
    lp.first_stage[list(design)] = True
    bound = sign * field(document, "bound", double)
    return Statement(lp, Region(tuple(blocks)), sign, bound, tuple(parameters), scenario, fixed, design)


def _parameter(record: Any) -> tuple[str, tuple[int, ...]]:
    return field(record, "name", text), tuple(field(record, "shape", list_of(_index, at_most=64)))


def _each(record: Any, items: str, key: str, read_value: Reader[Any]) -> list[Any]:
    """One field of every object in the list ``record[items]``."""
    return field(record, items, list_of(lambda item: field(item, key, read_value)))


def _lp(entries: int, record: Any) -> ParametricLP:
    nonneg, equality = _each(record, "columns", "nonneg", flag), _each(record, "rows", "equality", flag)
    if not nonneg or not equality or nonneg[0] or equality[0]:
        raise Malformed("must start with the constant column and the objective row, both marked false")
    column, entry = index_in(0, len(nonneg)), index_in(0, entries + 1)
    rows = _each(
        record, "rows", "terms", fields.triples_of(column, entry, double, "a column, an entry and a value")
    )
    terms = np.array([(i, *key, value) for i, row in enumerate(rows) for key, value in row.items()])
    i, j, k, values = terms.reshape((-1, 4)).T
    return ParametricLP(
        tensor=Tensor.of(i, j, k, values, (len(rows), len(nonneg), entries + 1)),
        equality=np.array(equality),
        nonneg=np.array(nonneg),
        first_stage=np.zeros(len(nonneg), bool),
        row_names=tuple(_each(record, "rows", "name", text)),
        column_names=tuple(_each(record, "columns", "name", text)),
    )


def _block(record: Any) -> Polytope:
    lower, upper = (np.array(_each(record, "coordinates", key, double)) for key in ("lower", "upper"))
    binary, size = np.array(_each(record, "coordinates", "binary", flag), bool), len(lower)
    if (lower > upper).any():
        raise Malformed("has a lower bound above its upper bound")
    if not np.isin([lower[binary], upper[binary]], (0, 1)).all():
        raise Malformed("has a binary coordinate with a bound other than 0 or 1")
    function = sparse_of(index_in(0, size + 1), double)
    read_balls = list_of(partial(_ball, size), at_most=MAX_BLOCKS)
    return Polytope(
        lower=lower,
        upper=upper,
        binary=binary,
        rows=matrix_of(_each(record, "rows", "terms", function), size + 1),
        equality=np.array(_each(record, "rows", "equality", flag), bool),
        image=matrix_of(field(record, "image", list_of(function)), size + 1),
        names=tuple(_each(record, "coordinates", "name", text)),
        row_names=tuple(_each(record, "rows", "name", text)),
        cause=np.zeros(size, bool),
        balls=tuple(field(record, "balls", read_balls) if "balls" in record else ()),
    )


def _ball(size: int, record: Any) -> Ball:
    axes = matrix_of(field(record, "axes", list_of(sparse_of(index_in(0, size + 1), double))), size + 1)
    if (radius := field(record, "radius", double)) < 0:
        raise Malformed("has a ball with a negative radius")
    return Ball(axes, radius, field(record, "name", text))

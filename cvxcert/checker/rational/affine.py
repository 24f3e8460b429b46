"""Affine functions of the scenario in exact numbers, and the error of a condition that is not proved."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cvxcert.checker.rational.clock import tick
from cvxcert.checker.rational.numbers import Number, sum_by_denominator, times, to_rational
from cvxcert.model.arrays import Sparse, sparse

Affine = dict[int, Number]  # by coordinate, 0 for the constant; never changed in place, and without zeros

Witness = Sequence[Sequence[Any]]  # tuples of indices and Numbers


class Unproved(Exception):
    """A condition of a rule, or of a proof, does not hold."""


def require(condition: object, reason: str) -> None:
    if not condition:
        raise Unproved(reason)


def whole_combination(terms: Iterable[tuple[Affine, int]]) -> Affine:
    """The sum of ``weight * f``. Unlike ``scaled`` and ``sum_affine``, it reduces no fraction on the way."""
    sums: dict[int, dict[int, int]] = defaultdict(lambda: defaultdict(int))
    for f, weight in terms:
        for k, a in f.items():
            sums[k][a.denominator] += a.numerator * weight
    return {k: value for k, numerators in sums.items() if (value := sum_by_denominator(numerators))}


def scaled(f: Affine, weight: Number) -> Affine:
    if type(weight) is int:
        if weight == 1:
            return f.copy()
        if weight == -1:
            return {k: -value for k, value in f.items()}
    return {k: times(value, weight) for k, value in f.items()} if weight else {}


def sum_affine(functions: Iterable[Affine]) -> Affine:
    result: Affine = {}
    for f in functions:
        tick(len(f))
        for k, value in f.items():
            result[k] = result[k] + value if k in result else value
    return {k: value for k, value in result.items() if value}


def is_constant(f: Affine) -> bool:
    return not f or (len(f) == 1 and 0 in f)


def constant(f: Affine) -> Number:
    require(is_constant(f), "a coefficient depends on the scenario")
    return f.get(0, 0)


def affine_rows(matrix: Sparse) -> list[Affine]:
    keys, values, ends = matrix.indices.tolist(), matrix.data.tolist(), matrix.indptr.tolist()
    spans = map(range, ends, ends[1:])
    return [{keys[e]: to_rational(values[e]) for e in span if values[e]} for span in spans]


def matrix_of(functions: Sequence[Mapping[int, Any]], width: int) -> Sparse:
    terms = np.array([(r, k, float(value)) for r, f in enumerate(functions) for k, value in f.items()])
    row, column, values = terms.reshape((-1, 3)).T
    return sparse(row, column, values, (len(functions), width))

"""Exact rational numbers, and affine functions of the scenario made of them."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any

from cvxcert.core.arrays import Sparse

Number = int | Fraction

Affine = dict[int, Number]  # by coordinate, 0 for the constant; never changed in place, and without zeros

Witness = Sequence[Sequence[Any]]  # tuples of indices and Numbers


class Unproved(Exception):
    """A condition of a rule, or of a proof, does not hold."""


def require(condition: object, reason: str) -> None:
    if not condition:
        raise Unproved(reason)


def to_rational(value: float) -> Number:
    """The float's own value. Whole numbers stay ints, which are many times faster."""
    return int(value) if value.is_integer() else Fraction(value)


def times(a: Number, b: Number) -> Number:
    """The product. Most factors are 1 or -1, and a Fraction is slow even to compare."""
    unit, other = (a, b) if type(a) is int else (b, a)
    if type(unit) is int and magnitude(unit) == 1:
        return other if unit > 0 else -other
    return a * b


def divide(a: Number, b: Number) -> Number:
    if b == 1 or b == -1:
        return times(a, b)
    quotient = Fraction(a) / b
    return quotient.numerator if quotient.denominator == 1 else quotient


def scaled(f: Affine, weight: Number) -> Affine:
    return {k: times(value, weight) for k, value in f.items()} if weight else {}


def sum_affine(functions: Iterable[Affine]) -> Affine:
    result: Affine = {}
    for f in functions:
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


def magnitude(a: Number) -> Number:
    return -a if a < 0 else a

"""Exact rational numbers, and affine functions of the scenario made of them."""

import math
import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from cvxcert.checker.rational.clock import tick
from cvxcert.model.arrays import Sparse, sparse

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
    return int(value) if value.is_integer() else Fraction(*value.as_integer_ratio())


def times(a: Number, b: Number) -> Number:
    """The product. Most factors are 1 or -1, and a Fraction is slow even to compare."""
    if type(b) is int:
        if b == 1:
            return a
        if b == -1:
            return -a
    if type(a) is int:
        if a == 1:
            return b
        if a == -1:
            return -b
    return a * b


def divide(a: Number, b: Number) -> Number:
    if b == 1 or b == -1:
        return times(a, b)
    quotient = Fraction(a.numerator * b.denominator, a.denominator * b.numerator)
    tick(1 + bits(quotient) // 64)
    return quotient.numerator if quotient.denominator == 1 else quotient


def bits(a: Number) -> int:
    return a.numerator.bit_length() + a.denominator.bit_length()


def total(values: Sequence[Number]) -> Number:
    """The sum. Numbers that came from floats have few denominators, so most additions are of ints."""
    if len(values) < 3:
        return 0 if not values else values[0] if len(values) == 1 else values[0] + values[1]
    numerators: dict[int, int] = {}
    for value in values:
        denominator = value.denominator
        numerators[denominator] = numerators.get(denominator, 0) + value.numerator
    return _over_common_denominator(numerators)


def whole_combination(terms: Iterable[tuple[Affine, int]]) -> Affine:
    """The sum of ``weight * f``. Unlike ``scaled`` and ``sum_affine``, it reduces no fraction on the way."""
    sums: dict[int, dict[int, int]] = defaultdict(lambda: defaultdict(int))
    for f, weight in terms:
        for k, a in f.items():
            sums[k][a.denominator] += a.numerator * weight
    return {k: value for k, numerators in sums.items() if (value := _over_common_denominator(numerators))}


def _over_common_denominator(numerators: dict[int, int]) -> Number:
    common = math.lcm(*numerators)
    return divide(sum(part * (common // denominator) for denominator, part in numerators.items()), common)


def round_up(a: Number, digits: int) -> Number:
    """The next number that has about ``digits`` binary digits, and a power of two as its denominator."""
    unit = Fraction(2) ** (a.numerator.bit_length() - a.denominator.bit_length() - digits)
    return divide(math.ceil(a / unit) * unit.numerator, unit.denominator)


def sort_key(a: Number) -> tuple[float, Number]:
    """Sorts as the number does, but compares Fractions only where their floats tie."""
    try:
        return a.numerator / a.denominator, a
    except OverflowError:
        return math.inf if a > 0 else -math.inf, a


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


def magnitude(a: Number) -> Number:
    return -a if a.numerator < 0 else a


def rounded_up(number: Number) -> float:
    if not -sys.float_info.max <= number <= sys.float_info.max:
        return math.inf if number > 0 else -sys.float_info.max
    nearest = float(number)
    return nearest if Fraction(nearest) >= number else math.nextafter(nearest, math.inf)


def rounded_down(number: Number) -> float:
    return -rounded_up(-number) + 0.0


def matrix_of(functions: Sequence[Mapping[int, Any]], width: int) -> Sparse:
    terms = np.array([(r, k, float(value)) for r, f in enumerate(functions) for k, value in f.items()])
    row, column, values = terms.reshape((-1, 3)).T
    return sparse(row, column, values, (len(functions), width))

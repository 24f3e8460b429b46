"""Exact rational numbers: their arithmetic, and the way from floats and back."""

import math
import sys
from collections.abc import Sequence
from fractions import Fraction

from cvxcert.checker.rational.clock import tick

Number = int | Fraction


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
    return sum_by_denominator(numerators)


def sum_by_denominator(numerators: dict[int, int]) -> Number:
    """The sum of ``numerators[d] / d``."""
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


def magnitude(a: Number) -> Number:
    return -a if a.numerator < 0 else a


def rounded_up(number: Number) -> float:
    if not -sys.float_info.max <= number <= sys.float_info.max:
        return math.inf if number > 0 else -sys.float_info.max
    nearest = float(number)
    return nearest if Fraction(nearest) >= number else math.nextafter(nearest, math.inf)


def rounded_down(number: Number) -> float:
    return -rounded_up(-number) + 0.0

"""From exact numbers to doubles, in a known direction."""

import math
import sys
from fractions import Fraction

from cvxcert.checker.rational.affine import Number


def rounded_up(number: Number) -> float:
    if not -sys.float_info.max <= number <= sys.float_info.max:
        return math.inf if number > 0 else -sys.float_info.max
    nearest = float(number)
    return nearest if Fraction(nearest) >= number else math.nextafter(nearest, math.inf)


def rounded_down(number: Number) -> float:
    return -rounded_up(-number) + 0.0

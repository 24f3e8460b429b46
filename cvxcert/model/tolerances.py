"""The tolerances of the search, each with its reason. Those of the certificate format are frozen in the checker."""

import math

import numpy as np

EPSILON = float(np.finfo(float).eps)
ROUNDING = 16 * EPSILON  # a sum this small beside its terms is zero, for all that floats can tell
NOISE = 1e-13  # the same for numbers that come from a longer computation, such as a factorisation
RESOLUTION = 1e-11  # two optimal values this close, relatively, differ by less than an LP solve can tell
ACCURACY = 1e-9  # of the value of one scenario, relative; and what we ask of an LP solver
SOLVER_TOLERANCE = 1e-7  # by how much a solver's answer to well-scaled data may miss, unless it is refined
TOLERANCE = 1e-6  # the gap that counts as closed by default; and a solver's miss that is surely no rounding
TINY = 1e-300  # keeps a divisor from 0

# The largest ratio of two coefficients at which a MILP solver's tolerances still mean what they say.
MILP_SPREAD = 1e6
# The same for the terms of its objective, over the value that they cancel to.
MILP_CANCELLATION = 1e4


def margin(value: float, tolerance: float, unit: float = 1.0) -> float:
    """The difference from a value of the objective that does not count.

    It is ``tolerance * abs(value)``, except near 0, where that would ask for more digits than there are: all values
    within ``tolerance * unit`` of 0 count as 0, and no margin is under a thousandth of that.
    """
    if not math.isfinite(value):
        return 0.0
    return max(tolerance * abs(value), tolerance * unit - abs(value), tolerance * unit / 1000)


def gap_between(bound: float, value: float, tolerance: float, unit: float) -> float:
    """The relative difference, which is at most ``tolerance`` just if it is within the margin of ``value``."""
    if math.isinf(bound) or math.isinf(value):
        return 0.0 if bound == value else math.inf
    tolerance = max(tolerance, EPSILON)
    return tolerance * (abs(bound - value) / margin(value, tolerance, unit))

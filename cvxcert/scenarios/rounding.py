"""How far a point that no solver has seen may miss its rows, and still count as feasible.

Residuals are those of the scaled LP, in which the LP solver's own tolerance is 1e-8.
"""

import math

import numpy as np

from cvxcert.core.arrays import Floats
from cvxcert.core.tolerances import margin
from cvxcert.solvers.inner.lp import InnerLP

EPSILON = float(np.finfo(float).eps)
MAX_RESIDUAL = 1e-10


def allowed_residual(gross: Floats) -> Floats:
    """The residual that is rounding alone, in a row whose terms add up to ``gross`` in magnitude."""
    return np.asarray(np.clip(1e-13 * gross, MAX_RESIDUAL / 10, MAX_RESIDUAL))


def summation_error(sums: Floats, gross: Floats, terms: Floats) -> Floats:
    """The most that rounding adds to ``sums`` of so many nonzero ``terms``, whose magnitudes add up to ``gross``."""
    return np.asarray(EPSILON * ((terms > 1) * abs(sums) + np.maximum(terms - 2, 0) * gross))


def allowed_total(inner: InnerLP, cutoff: float, tolerance: float) -> float:
    """The sum of residuals that, charged at the dearest cost, comes to a tenth of the tolerance.

    A large penalty makes even a tiny residual matter. That cost estimates the dual variables, and proves nothing.
    """
    t, units = inner.lp.tensor, inner.units
    costs = t.where((t.row == 0) & (t.column > 0))
    sizes = abs(costs.value) * units.column[costs.column] * inner.magnitudes[costs.coordinate]
    if not sizes.any() or not math.isfinite(cutoff):
        return math.inf
    return 0.1 * margin(cutoff, max(tolerance, 1e-9)) / float(sizes.max())


def has_trace_flows(inner: InnerLP) -> bool:
    """Whether the matrix can shrink a constant to the size of a residual, which only a solve then tells from 0."""
    t, units = inner.lp.tensor, inner.units
    sizes = abs(t.value) * inner.magnitudes[t.coordinate] * units.column[t.column] / units.row[t.row]
    in_rows = (t.row > 0) & (sizes > 0)
    constants, entries = sizes[in_rows & (t.column == 0)], sizes[in_rows & (t.column > 0)]
    shrink = entries.min(initial=1.0) / entries.max(initial=1.0)
    return bool(shrink < 1e-2 and shrink * constants.min(initial=1.0) < 100 * MAX_RESIDUAL)

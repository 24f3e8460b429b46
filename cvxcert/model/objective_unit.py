"""The size of an objective below which tolerances are absolute instead of relative."""

import math

import numpy as np

from cvxcert.model.arrays import Floats, max_by
from cvxcert.model.scaling import Scaling
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import NOISE, TINY, TOLERANCE

_DEPTH = 3  # of the chains of helper rows that are followed


def objective_unit(tensor: Tensor, magnitudes: Floats, scaling: Scaling) -> float:
    """A size that scales with the objective, and that no term which matters is far below.

    A term of the objective has the size ``abs(c[j]) * s[j]``, where ``s[j]`` is the typical size of variable ``j``.
    A row with that variable passes its price on, so that its other terms have the sizes
    ``abs(c[j] / a[i, j] * a[i, k]) * s[k]``. That finds the 1e-9 in ``min t; t >= 1e-9 * y``, and the small costs
    beside a large penalty.

    The unit is the least of those sizes and of the costs themselves, since one piece short in 1e10 is still a
    shortage. Rows lower it a millionfold at most, as their small numbers may be noise. Above 1 it keeps a factor of
    up to 1,000 below that least size: too small a unit costs time near 0, and too large a one would hide a violation.
    """
    t, (height, width, _) = tensor, tensor.shape
    sizes = abs(t.value) * magnitudes[t.coordinate]
    terms = sizes * scaling.column[t.column]
    used = terms > NOISE * max_by(t.row, terms, height)[t.row] * ((t.row > 0) & (t.column > 0))
    is_cost = used & (t.row == 0) & (t.column > 0)
    own = is_cost if is_cost.any() else used & (t.row == 0)
    # A penalty in a helper row does not make noise of the costs beside it: they are measured against the helper.
    helpers = max_by(t.row, sizes * np.isin(t.column, t.column[is_cost]), height)[t.row]
    used |= (sizes > NOISE * helpers) & (helpers > 0) & (t.column > 0)
    if not own.any():
        return math.sqrt(TINY)  # the objective is exactly 0
    least = float(min(terms[own].min(), sizes[own].min()))

    row_price = np.append(1.0, np.full(height - 1, np.inf))
    for _ in range(_DEPTH):
        reached = used & np.isfinite(row_price)[t.row] & (t.column > 0)
        price = -max_by(t.column[reached], -(row_price[t.row[reached]] * sizes[reached]), width, -np.inf)
        passed = -max_by(t.row[used], -price[t.column[used]] / sizes[used], height, -np.inf)
        row_price = np.where(np.isfinite(row_price), row_price, passed)
    through_rows = used & (t.row > 0)
    in_rows = float((row_price[t.row[through_rows]] * terms[through_rows]).min(initial=least))
    least = max(in_rows, TOLERANCE * least)
    return max(min(1.0, least), least / 1000)

"""One number for how much a proof loosens the rows.

To loosen ``y >= 1e-8 * x`` by 1e-8 is to drop it. So a loosening also counts relative to its row's size,
and by its likely effect on the bound. Those sizes are estimates in floats, but they only ever raise the
residual, and a strict proof never needs them.
"""

import math
import sys
from fractions import Fraction

import numpy as np

from cvxcert.core.arrays import max_by
from cvxcert.core.scaling import scaling_of
from cvxcert.proof.content import Statement
from cvxcert.proof.row_violations import Proved
from cvxcert.rational.affine import Number

_NOISE = 1e-3  # of a row's unit: a constant that is far smaller, such as 0.1 + 0.2 - 0.3, sets no size


def rounded_up(number: Number) -> float:
    if not -sys.float_info.max <= number <= sys.float_info.max:
        return math.inf if number > 0 else -sys.float_info.max
    nearest = float(number)
    return nearest if Fraction(nearest) >= number else math.nextafter(nearest, math.inf)


def residual_of(statement: Statement, proved: Proved) -> float:
    if not proved.loosening:
        return 0.0
    polytope = statement.region.joint
    with np.errstate(all="ignore"):
        t, magnitudes = (
            statement.lp.tensor.substitute(polytope.change_of_coordinates()),
            polytope.magnitudes(),
        )
        units, constant = scaling_of(t, magnitudes), t.column == 0
        own = max_by(t.row[constant], (abs(t.value) * magnitudes[t.coordinate])[constant], t.shape[0])
        sizes = np.where(own > 0, np.clip(own, _NOISE * units.row, units.row), units.row)
        # A row that a rule added is a part of one of the others.
        sizes[0], units.row[0], objective = sizes[1:].min(), units.row[1:].min(), units.objective
        rows = [i if i < len(sizes) else 0 for i in proved.loosening]
        amounts = np.array([rounded_up(amount) for amount in proved.loosening.values()])
        effect = (amounts * objective / units.row[rows]).sum() / max(1.0, abs(rounded_up(proved.bound)))
        residual = np.max([*(amounts / np.minimum(1.0, sizes[rows])), effect])
    return math.inf if np.isnan(residual) else float(residual)

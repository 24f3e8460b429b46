"""One number for how much a proof loosens the rows.

To loosen ``z <= 0`` by 1e-8 is to drop it, if another row says ``y <= 1e8 * z``. So a loosening counts by
the most that it could be magnified on its way to the objective, or to another row. That is an estimate in
floats, but it only ever raises the residual, and a strict proof never needs it.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg

from cvxcert.checker.format.content import Statement
from cvxcert.checker.rational.numbers import rounded_up
from cvxcert.checker.row_violations import Proved
from cvxcert.model.arrays import Floats, Ints, max_by, sparse, sum_by, with_one
from cvxcert.model.region import Polytope
from cvxcert.model.scaling import scaling_of
from cvxcert.model.tensor import Tensor

_NOISE = 1e-3  # of a row's unit: a constant that is far smaller, such as 0.1 + 0.2 - 0.3, sets no size
_ALLOWANCE = 100  # for a worst-case effect over a typical one: a solver's rounding alone comes near 1e-6
_PASSES = 3
_SPREAD = 1e6  # the most that a path through a small coefficient adds to what the scaling says
_LEADING = 0.1  # a coefficient is small if it is below this share of the largest in its row and in its column


def residual_of(statement: Statement, proved: Proved) -> float:
    """The largest of: a loosening, its effect on any row, and the effect of all on the bound, both relative."""
    polytope = statement.region.joint
    with np.errstate(all="ignore"):
        t = statement.lp.tensor.substitute(polytope.change_of_coordinates())
        gains, magnitudes = _Gains.of(t, polytope), polytope.magnitudes()
        terms, is_cost, is_constant = abs(t.value) * magnitudes[t.coordinate], t.row == 0, t.column == 0
        units = scaling_of(t, magnitudes, every_entry=True).row
        constants = max_by(t.row[is_constant], terms[is_constant], t.shape[0])
        sizes = np.where(constants > 0, np.clip(constants, _NOISE * units, units), units)
        costs = sum_by(t.column[is_cost], terms[is_cost], t.shape[1])

        # By row, the effect of a loosening of 1 on any row, and on the objective.
        on_rows = np.maximum(1 / sizes, gains.of_rows(1 / sizes, 0 * costs) / _ALLOWANCE)
        on_bound = np.maximum(units[0] / units, gains.of_rows(0 * sizes, costs) / _ALLOWANCE)
        # A row that a rule added is a part of one of the others, and counts as the worst of them.
        on_rows[0], on_bound[0] = (a[1:].max() if len(a) > 1 else 1.0 for a in (on_rows, on_bound))
        rows = [i if i < t.shape[0] else 0 for i in proved.loosening]
        amounts = np.array([rounded_up(amount) for amount in proved.loosening.values()])
        effect = amounts @ on_bound[rows] / max(1.0, abs(rounded_up(proved.bound)))
        residual = np.max([*amounts, *(amounts * on_rows[rows]), effect])
    return math.inf if np.isnan(residual) else float(residual)


@dataclass(frozen=True, eq=False)
class _Gains:
    """The constraints' coefficients, as paths from row to row.

    Loosening row ``i`` by 1 lets column ``j`` move by ``1 / least[i, j]``, and that moves row ``k`` by
    ``greatest[k, j]`` times as much.
    """

    row: Ints
    column: Ints
    least: Floats  # in size, over the set, but not 0
    greatest: Floats
    unit: Floats  # of each row and then each column, which brings the coefficients nearest to 1
    part: Ints  # the connected component of each

    @staticmethod
    def of(t: Tensor, polytope: Polytope) -> "_Gains":
        (height, width, _), t = t.shape, t.where((t.row > 0) & (t.column > 0))
        keys, place = np.unique(t.row * width + t.column, return_inverse=True)
        # A coefficient is tried with all coordinates at their lower bounds, and with one at its upper.
        lower, upper = with_one(polytope.lower)[t.coordinate], with_one(polytope.upper)[t.coordinate]
        start = sum_by(place, t.value * lower, len(keys))
        tried = abs(np.r_[start, start[place] + t.value * (upper - lower)])
        least = 1 / max_by(np.r_[np.arange(len(keys)), place], np.where(tried > 0, 1 / tried, 0), len(keys))
        greatest = sum_by(place, abs(t.value) * np.maximum(abs(lower), abs(upper)), len(keys))
        used = greatest > 0
        least, greatest = np.minimum(least, greatest)[used], greatest[used]
        row, column = np.divmod(keys[used], width)

        # Curtis and Reid's scaling, without costs and constants. It is exact for a chain of any length.
        count, nodes = np.arange(len(row)), height + width
        signs = np.repeat([1.0, -1.0], len(row))
        fit = sparse(np.r_[count, count], np.r_[row, height + column], signs, (len(row), nodes))
        normal = fit.T @ fit + 1e-12 * sp.eye_array(nodes)
        jacobi = sp.diags_array(1 / normal.diagonal())
        logs, _ = cg(normal, fit.T @ np.log2(greatest), rtol=1e-8, maxiter=2000, M=jacobi)
        return _Gains(row, column, least, greatest, np.exp2(logs), connected_components(normal)[1])

    def of_rows(self, row_weights: Floats, column_weights: Floats) -> Floats:
        """The most that loosening each row by 1 may move a weighted row or column."""
        height, weights = len(row_weights), np.r_[0, row_weights[1:], column_weights]
        by_scaling = (max_by(self.part, weights * self.unit, len(self.unit))[self.part] / self.unit)[:height]
        # The scaling is an average, which hides a large ratio on a cycle. So follow the worst paths too.
        largest = (max_by(line, self.greatest, len(self.unit))[line] for line in (self.row, self.column))
        is_leading = self.greatest >= _LEADING * np.minimum(*largest)
        gains = by_scaling
        for allowed, limit in ((is_leading, np.inf), (True, _SPREAD * by_scaling)):
            along = by_scaling
            for _ in range(_PASSES):
                moved = max_by(self.column, self.greatest * along[self.row], len(column_weights))
                moves = np.maximum(moved, column_weights)[self.column] / self.least
                along = np.maximum(along, max_by(self.row, np.where(allowed, moves, 0), height))
            gains = np.maximum(gains, np.minimum(along, limit))
        return gains

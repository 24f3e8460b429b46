"""Points under the cutoff for a large LP whose objective is one variable, as in ``min t; load(y) <= t * capacity``.

All but a few of its multipliers are 0, so simplex wanders among equally good vertices. A scan needs no optimum,
though. With ``t`` fixed just under the cutoff, this LP minimises the sum of ``load(y) / capacity`` instead, which
takes a fraction of the time. Its points are only suggestions, and the caller checks them.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxcert.model.arrays import Floats, sum_by, with_one
from cvxcert.model.lp import ParametricLP
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import TOLERANCE
from cvxcert.recourse.lp.warm import InnerLP


def has_one_cost(lp: ParametricLP) -> bool:
    t = lp.tensor
    return np.count_nonzero((t.row == 0) & (t.column > 0)) == 1 and not t.varying_rows()[0]


class LevelLP:
    """For an LP that ``has_one_cost``. ``origin`` is the scenario that the others are near."""

    def __init__(self, inner: InnerLP, origin: Floats, cutoff: float) -> None:
        t, self.cutoff = inner.lp.tensor, cutoff
        costs = t.at(origin)[[0]].toarray()[0]
        self._column = 1 + int(np.flatnonzero(costs[1:])[0])
        level = cutoff - 100 * TOLERANCE * max(abs(cutoff), inner.unit)  # so that residuals of noise pass
        self._value = (level - costs[0]) / costs[self._column]

        is_fixed, at_origin = t.column == self._column, t.value * with_one(origin)[t.coordinate]
        capacity = sum_by(t.row, at_origin * is_fixed * np.sign(costs[self._column]), t.shape[0])[t.row]
        is_load = (t.row > 0) & (t.column > 0) & ~is_fixed & (capacity > 0)
        rows, loads = t.where(t.row > 0), t.where(is_load)
        moves = is_fixed[t.row > 0]
        put_in = rows.row, rows.column * ~moves, rows.coordinate, rows.value * np.where(moves, self._value, 1)
        objective = 0, loads.column, 0, -at_origin[is_load] / capacity[is_load]
        tensor = Tensor.joined([put_in, objective], t.shape)
        self._lp = InnerLP(replace(inner.lp, tensor=tensor), inner.magnitudes, inner.settings)
        self._lp.estimate(origin)  # whose basis later solves may start from

    def points(self, scenario: Floats) -> Iterator[Floats]:
        for y in self._lp.estimated_points(scenario):
            y[self._column - 1] = self._value
            yield y

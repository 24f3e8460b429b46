"""How far a scenario is from having a recourse: the phase-one LP, whose dual solutions are Farkas rays."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxcert.engine.settings import Settings
from cvxcert.model.arrays import Floats, Ints, max_by, power_of_two, sum_by, with_one
from cvxcert.model.lp import ParametricLP
from cvxcert.model.scaling import Scaling
from cvxcert.model.tensor import Tensor
from cvxcert.recourse.lp.warm import InnerLP


class PhaseOne:
    """One warm LP for all designs and scenarios: what the design adds to a row is a coordinate of its own."""

    def __init__(
        self, recourse: ParametricLP, magnitudes: Floats, units: Scaling, settings: Settings
    ) -> None:
        self._elastic, self._magnitudes = _phase_one(recourse), magnitudes
        self._units, self._settings = units, settings

    @cached_property
    def _linking(self) -> tuple[Tensor, Ints]:
        """The terms that hold the design, and their rows."""
        t = self._elastic.tensor
        linking = t.where(self._elastic.first_stage[t.column])
        return linking, np.unique(linking.row)

    @cached_property
    def _inner(self) -> InnerLP:
        t, rows = self._elastic.tensor, self._linking[1]
        rest, own = t.where(~self._elastic.first_stage[t.column]), t.shape[2] + np.arange(len(rows))
        tensor = Tensor.joined([rest.entries, (rows, 0, own, 1.0)], (*t.shape[:2], t.shape[2] + len(own)))
        magnitudes = np.r_[self._magnitudes, self._units.row[rows]]
        return InnerLP(replace(self._elastic, tensor=tensor), magnitudes, self._settings)

    def at(self, design: Floats, scenario: Floats) -> float:
        """It is ``inf`` where a variable's own limits cross, or the solver fails."""
        (t, rows), self._design = self._linking, np.zeros(len(self._elastic.nonneg) - 1)
        self._design[self._elastic.first_stage[1:]] = design
        terms = t.value * with_one(self._design)[t.column] * with_one(scenario)[t.coordinate]
        self._last = self._inner.solve(np.r_[scenario, sum_by(t.row, terms, t.shape[0])[rows]])
        return self._last.upper if self._last.has_point else math.inf

    def ray(self) -> Floats:
        """The dual solution of the last solve, with a 0 for the objective's row."""
        return np.append(0.0, self._last.multipliers)

    def gradient(self) -> Floats:
        """The slope of the last violation along each entry of the scenario."""
        variables = np.where(self._elastic.first_stage[1:], self._design, self._last.point)
        return self._elastic.gradient(variables, self._last.multipliers)


def _phase_one(lp: ParametricLP) -> ParametricLP:
    """Minimise the total by which the rows miss. A variable's own limits stay hard, unless they ask for more of it.

    Each row is weighed by its largest coefficient, so in a network a ray is a sum of cuts.
    """
    t, height = lp.tensor.where(lp.tensor.row > 0), lp.tensor.shape[0]
    is_recourse = (t.column > 0) & ~lp.first_stage[t.column]
    variables, demands = t.where(is_recourse), t.where(~is_recourse & (t.value < 0))
    is_limit = (np.bincount(variables.row, minlength=height) == 1) & ~lp.equality
    is_floor = sum_by(variables.row, variables.value, height) > 0
    is_soft = ~is_limit | (is_floor & np.isin(np.arange(height), demands.row))
    weights = power_of_two(max_by(variables.row, abs(variables.value), height))
    return lp.elastic(np.unique(t.row[is_soft[t.row]]), weights)

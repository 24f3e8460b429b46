"""The recourse problem, and its phase-one LP, as one warm LP for all designs and scenarios."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Floats, Ints, max_by, power_of_two, sum_by, with_one
from cvxcert.model.lp import ParametricLP
from cvxcert.model.scaling import Scaling
from cvxcert.model.tensor import Tensor
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.recourse.protocol import Optimum


class Subproblem:
    """What the design adds to a row is a coordinate of its own, so a new design moves only constants.

    The slopes are those of the Lagrangian at the last solve, which must have had a point.
    """

    def __init__(self, lp: ParametricLP, magnitudes: Floats, units: Scaling, settings: Settings) -> None:
        self._lp, self._magnitudes, self._units, self._settings = lp, magnitudes, units, settings

    @cached_property
    def _linking(self) -> tuple[Tensor, Ints]:
        """The terms that hold the design, and their rows."""
        t = self._lp.tensor
        linking = t.where(self._lp.first_stage[t.column])
        return linking, np.unique(linking.row)

    @cached_property
    def _inner(self) -> InnerLP:
        t, rows = self._lp.tensor, self._linking[1]
        rest, own = t.where(~self._lp.first_stage[t.column]), t.shape[2] + np.arange(len(rows))
        tensor = Tensor.joined([rest.entries, (rows, 0, own, 1.0)], (*t.shape[:2], t.shape[2] + len(own)))
        magnitudes = np.r_[self._magnitudes, self._units.row[rows]]
        return InnerLP(replace(self._lp, tensor=tensor), magnitudes, self._settings)

    def solve(self, design: Floats, scenario: Floats) -> Optimum:
        (t, rows), self._columns = self._linking, np.zeros(len(self._lp.nonneg))
        self._columns[self._lp.first_stage], self._scenario = design, with_one(scenario)
        charge(1e-4 + 2e-7 * len(rows))
        terms = t.value * self._columns[t.column] * self._scenario[t.coordinate]
        self.last = self._inner.solve(np.r_[scenario, sum_by(t.row, terms, t.shape[0])[rows]])
        return self.last

    def scenario_slopes(self) -> Floats:
        variables = np.where(self._lp.first_stage[1:], self._columns[1:], self.last.point)
        return self._lp.gradient(variables, self.last.multipliers)

    def design_slopes(self) -> Floats:
        """A subgradient: the optimum is convex in the design, whatever the scenario multiplies."""
        t = self._linking[0]
        terms = t.value * with_one(-self.last.multipliers)[t.row] * self._scenario[t.coordinate]
        return sum_by(t.column, terms, t.shape[1])[self._lp.first_stage]


def phase_one(lp: ParametricLP) -> ParametricLP:
    """Minimise the total by which the rows miss. Where that is positive, the dual solution is a Farkas ray.

    A variable's own limits stay hard, unless they ask for more of it. Each row is weighed by its largest coefficient,
    so in a network a ray is a sum of cuts.
    """
    t, height = lp.tensor.where(lp.tensor.row > 0), lp.tensor.shape[0]
    is_recourse = (t.column > 0) & ~lp.first_stage[t.column]
    variables, demands = t.where(is_recourse), t.where(~is_recourse & (t.value < 0))
    is_limit = (np.bincount(variables.row, minlength=height) == 1) & ~lp.equality
    is_floor = sum_by(variables.row, variables.value, height) > 0
    is_soft = ~is_limit | (is_floor & np.isin(np.arange(height), demands.row))
    weights = power_of_two(max_by(variables.row, abs(variables.value), height))
    return lp.elastic(np.unique(t.row[is_soft[t.row]]), weights)

"""Solutions in doubles that hold exactly, found by tightening the inequalities whose multipliers have no bound."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxcert.checker.rational.affine import require
from cvxcert.engine.settings import Settings
from cvxcert.model.arrays import Bools, Floats, sparse, sum_by, with_one
from cvxcert.model.lp import ParametricLP
from cvxcert.model.region import Polytope
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import ACCURACY, NOISE, TOLERANCE
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.recourse.protocol import Optimum

_SLACK = 4 * ACCURACY  # of each term of a row: far above rounding, and above the solver's tolerance


class RecourseSolver:
    """Solves ``lp`` over the coordinates of ``polytope``. The checker cannot charge the rows ``needs_slack``."""

    def __init__(
        self, lp: ParametricLP, polytope: Polytope, bound: float, needs_slack: Bools, settings: Settings
    ) -> None:
        self._lp, self._polytope, self._bound = lp, polytope, bound
        self._needs_slack = needs_slack & (np.arange(len(needs_slack)) > 0)
        self._settings = settings
        # A level test must come to 0.
        self._limit = bound + settings.margin(bound, TOLERANCE / 2) if bound else 0.0
        self._failures = self._successes = 0
        self.skips_optimality = False  # any solution under the bound is sought first, for fewer pivots

    def has_slack(self, z: Floats) -> bool:
        """Whether a solution within the bound leaves slack in each row that needs it."""
        return not self._needs_slack.any() or self._with_slack(z) is not None

    def _with_slack(self, z: Floats) -> Floats | None:
        if self._lp.equality[self._needs_slack].any():
            return None
        optimum = self._tightened.solve(z)
        return self._point(optimum) if optimum.has_point and optimum.upper <= self._limit else None

    def solve(self, z: Floats) -> Floats:
        # Where there is hardly ever slack, a second solve for each scenario would be wasted.
        if self._needs_slack.any() and self._failures < 3 + self._successes:
            if (y := self._with_slack(z)) is not None:
                self._successes += 1
                return y
            self._failures += 1
        found: list[tuple[float, Floats]] = []
        for solver in self._solvers():
            if (optimum := solver.solve(z)).has_point:
                found.append((self._violation(y := self._point(optimum), z), y))
                if found[-1][0] <= ACCURACY:
                    break
        require(found, "a scenario is feasible only within the solver's tolerance")
        return min(found, key=lambda item: item[0])[1]

    def _solvers(self) -> Iterator[InnerLP]:
        if self.skips_optimality:
            yield self._under_the_bound
        yield self._plain
        del self._plain  # its basis may be what went wrong
        yield self._plain
        yield self._under_the_bound

    def _violation(self, y: Floats, z: Floats) -> float:
        """The largest violation of a row that needs slack, over the size of its terms."""
        t, height = self._lp.tensor, len(self._needs_slack)
        terms = t.value * with_one(y)[t.column] * with_one(z)[t.coordinate]
        values, sizes = sum_by(t.row, terms, height), sum_by(t.row, abs(terms), height)
        violations = np.where(self._lp.equality, abs(values), -values)
        violations /= np.maximum(sizes, self._plain.units.row)
        return float(violations[self._needs_slack].max(initial=0.0))

    def _point(self, optimum: Optimum) -> Floats:
        return np.where(self._lp.nonneg[1:], np.maximum(optimum.point, 0), optimum.point)

    def _solver_of(self, lp: ParametricLP) -> InnerLP:
        return InnerLP(lp, self._polytope.magnitudes(), self._settings, keeps_work_limit=True)

    @cached_property
    def _plain(self) -> InnerLP:
        return self._solver_of(self._lp)

    @cached_property
    def _tightened(self) -> InnerLP:
        return self._solver_of(tightened(self._lp, self._polytope, self._needs_slack))

    @cached_property
    def _under_the_bound(self) -> InnerLP:
        """The LP of the solutions that are good enough. An unbounded scenario has no better one."""
        lp, t, height = self._lp, self._lp.tensor.with_objective_negated(), len(self._needs_slack)
        cap = self._bound - self._settings.margin(self._bound, 1e-3)
        parts = [(np.where(t.row == 0, height, t.row), *t.entries[1:]), ([height], 0, 0, cap)]
        tensor, equality = Tensor.joined(parts, (height + 1, *t.shape[1:])), np.append(lp.equality, False)
        capped = replace(lp, tensor=tensor, equality=equality, row_names=(*lp.row_names, "bound"))
        return self._solver_of(capped)


def tightened(lp: ParametricLP, polytope: Polytope, rows: Bools) -> ParametricLP:
    """Lower each term of these rows by a share of its size, so that a row whose terms are all 0 asks for nothing."""
    t = lp.tensor
    keys, place = np.unique(t.row * t.shape[1] + t.column, return_inverse=True)
    least, greatest = polytope.range_of(sparse(place, t.coordinate, t.value, (len(keys), t.shape[2])))
    noise = 10 * NOISE * (greatest - least)
    sign = np.where(least >= -noise, 1.0, np.where(greatest <= noise, -1.0, 0.0))[place]
    has_sign = (t.column == 0) | lp.nonneg[t.column]
    return replace(lp, tensor=replace(t, value=t.value * (1 - _SLACK * sign * (rows[t.row] & has_sign))))

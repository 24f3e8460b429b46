"""Find the scenarios for which the solution of an earlier one is still feasible, and under the cutoff."""

from collections.abc import Iterator

import numpy as np

from cvxcert.engine.scheduler import TURN
from cvxcert.engine.work import work_done
from cvxcert.model.arrays import Floats, Sparse
from cvxcert.primal.scanning.at_level import LevelLP, has_one_cost
from cvxcert.primal.serving import Allowance, RowCheck, RowValues
from cvxcert.recourse.lp.runs import LARGE
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.recourse.protocol import Optimum

_MAX_KEPT = 24  # solutions that are carried from batch to batch
_LARGE = LARGE // 10  # entries of an LP, beside whose solve the check of a solution costs little


class SolutionPool:
    """Tries solutions on a batch of scenarios, for as long as that saves work.

    A try clears the marks in ``is_open`` of the scenarios that it closes, and gives a bound for each of them.
    """

    def __init__(self, inner: InnerLP, origin: Floats) -> None:
        self._check = RowCheck(inner.scaled, inner.lp.equality, np.ones(len(origin), bool))
        self._inner, self._origin = inner, self._check.entries_at(origin)
        self._kept: list[tuple[float, RowValues]] = []  # with the work that each has saved of late
        self._credit, self._solve_work, self._solves = 0.002, 0.0, 0
        self._origin_entries, self._plain_work, self._plain_solves = origin, 0.0, 0
        self._level: LevelLP | None = None
        self._level_credit = 8.0  # in plain solves
        self.is_open = np.zeros(0, bool)

    @property
    def work_of_an_estimate(self) -> float:
        return self._plain_work / max(self._plain_solves, 1)

    def start(self, moves: Sparse) -> None:
        """Begin a batch, with a row for each scenario: how far its entries lie from the origin."""
        self._changes, self.is_open = self._origin.changes(moves), np.ones(moves.shape[0], bool)

    def note_solve(self, work: float) -> None:
        """3 % of the work in LP solves may go to trying their solutions in vain."""
        self._solve_work, self._solves = self._solve_work + work, self._solves + 1
        self._credit += 0.03 * work

    def try_kept(self, cutoff: float, allowance: Allowance) -> Iterator[Floats]:
        kept, self._kept = self._kept, []
        for saved, solution in kept:
            if self.is_open.any():
                costs, lately = self._try(solution, cutoff, allowance, work_done())
                saved = saved / 2 + lately
                yield costs
            self._keep(saved, solution)

    def try_new(self, optimum: Optimum, cutoff: float, allowance: Allowance) -> Floats:
        if self._credit <= 0 or not self.is_open.any():
            return np.zeros(0)
        began, solution = work_done(), self._values_of(optimum.point)
        costs, saved = self._try(solution, cutoff, allowance, began)
        self._credit = min(self._credit + saved, 200 * self._solve_work / self._solves)
        self._keep(saved, solution)
        return costs

    def bound_by_estimate(
        self, scenario: Floats, index: int, cutoff: float, allowance: Allowance
    ) -> Optimum | None:
        """A point under the cutoff for one scenario of the batch, if the solver's first answer gives one.

        It need not be optimal, which spares the refinement of a large LP's optimum.
        """
        if len(self._inner.lp.tensor.value) < _LARGE or not np.isfinite(cutoff):
            return None

        def first_served(points: Iterator[Floats]) -> Optimum | None:
            for y in points:
                cost = self._costs(self._values_of(y), self._changes[index : index + 1], cutoff, allowance)[0]
                if cost < cutoff:
                    return Optimum(-np.inf, float(cost), y.copy)
            return None

        # The LP at the level is tried once solves prove dear, and for as long as it saves work.
        began, each, found = work_done(), self.work_of_an_estimate, None
        if each > TURN and self._level_credit > 0 and has_one_cost(self._inner.lp):
            found = first_served(self._points_at_level(scenario, cutoff))
            self._level_credit += (found is not None) - (work_done() - began) / each
        if found is None:
            began, found = work_done(), first_served(self._inner.estimated_points(scenario, cutoff))
            self._plain_work += work_done() - began
            self._plain_solves += 1
        return found

    def _points_at_level(self, scenario: Floats, cutoff: float) -> Iterator[Floats]:
        if self._level is not None:
            yield from self._level.points(scenario)
        if self._level is None or self._level.cutoff < cutoff:
            self._level = LevelLP(self._inner, self._origin_entries, cutoff)
            yield from self._level.points(scenario)

    def _values_of(self, point: Floats) -> RowValues:
        inner = self._inner
        y = point / inner.units.column[1:]
        return self._check.values(np.where(inner.lp.nonneg[1:], np.maximum(y, 0), y), self._origin)

    def _costs(self, solution: RowValues, changes: Sparse, cutoff: float, allowance: Allowance) -> Floats:
        unit = self._inner.units.objective
        return solution.costs(changes, cutoff / unit, allowance) * unit + 0.0

    def _keep(self, saved: float, solution: RowValues) -> None:
        if saved > 0:
            self._kept = sorted([*self._kept, (saved, solution)], key=lambda item: -item[0])[:_MAX_KEPT]

    def _try(
        self, solution: RowValues, cutoff: float, allowance: Allowance, began: float
    ) -> tuple[Floats, float]:
        """The bounds of the scenarios that it closes, and the work that this saves, less that since ``began``."""
        index = np.flatnonzero(self.is_open)
        changes = self._changes if self.is_open.all() else self._changes[index]
        costs = self._costs(solution, changes, cutoff, allowance)
        served = (costs <= cutoff) & (costs < np.inf)
        self.is_open[index[served]] = False
        return costs[served], served.sum() * self._solve_work / self._solves - (work_done() - began)

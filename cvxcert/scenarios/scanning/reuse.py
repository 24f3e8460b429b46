"""Find the scenarios for which the solution of an earlier one is still feasible, and under the cutoff."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxcert.core.arrays import Bools, Floats, Sparse, entry_rows, sum_by, with_one
from cvxcert.core.tensor import Tensor
from cvxcert.core.tolerances import ACCURACY, NOISE
from cvxcert.core.work import charge
from cvxcert.scenarios.flips import Flips
from cvxcert.scenarios.rounding import EPSILON, allowed_residual, allowed_total, summation_error
from cvxcert.solvers.inner.lp import InnerLP

_MAX_KEPT = 24  # solutions that are carried from batch to batch
_SLOW_SOLVE_WORK = 0.003  # beside which the check of a solution costs little
_EXPLORATION = 0.03  # of the time in LP solves, which may go to trying their solutions in vain


@dataclass(frozen=True, eq=False)
class OpenScenarios:
    """Scenarios as moves of the Parameters' entries from the origin, and which of them are not yet closed."""

    moves: Sparse
    is_open: Bools
    tolerance: float


class SolutionPool:
    """Tries solutions for as long as that saves time. A try gives the costs in the scenarios that it closes."""

    def __init__(self, inner: InnerLP, flips: Flips, work: Callable[[], float]) -> None:
        self._inner, self._flips, self._work = inner, flips, work
        self._kept: list[tuple[float, _Solution]] = []  # with the work that each has saved of late
        self._credit, self._solve_work, self._solves = 0.002, 0.0, 0

    @cached_property
    def _reader(self) -> "_SolutionReader":
        return _SolutionReader(self._inner, self._flips)

    def note_solve(self, work: float) -> None:
        self._solve_work, self._solves = self._solve_work + work, self._solves + 1
        self._credit += _EXPLORATION * work

    def try_kept(self, scenarios: OpenScenarios, cutoff: float) -> Iterator[Floats]:
        kept, self._kept = self._kept, []
        for saved, solution in kept:
            if scenarios.is_open.any():
                costs, lately = self._try(solution, scenarios, cutoff, self._work())
                saved = saved / 2 + lately
                yield costs
            self._keep(saved, solution)

    def try_last(self, scenarios: OpenScenarios, cutoff: float) -> Floats:
        """Try the solution that the solver holds."""
        if self._credit <= 0 or not scenarios.is_open.any():
            return np.zeros(0)
        began, solution = self._work(), self._reader.last_solution()
        costs, saved = self._try(solution, scenarios, cutoff, began)
        self._credit = min(self._credit + saved, 200 * self._solve_work / self._solves)
        self._keep(saved, solution)
        return costs

    def bound_by_estimate(
        self, scenario: Floats, scenarios: OpenScenarios, index: int, cutoff: float
    ) -> float | None:
        """The cost of a checked solution under the cutoff, if the solver's first answer is one.

        It need not be optimal, which spares the refinement of a large LP's optimum.
        """
        if self._solve_work <= _SLOW_SOLVE_WORK * self._solves or cutoff == -np.inf:
            return None
        if (estimate := self._inner.estimate(scenario)) is None or estimate >= cutoff:
            return None
        allowed = allowed_total(self._inner, cutoff, scenarios.tolerance)
        cost = self._reader.last_solution().costs(scenarios.moves[index : index + 1], allowed)[0]
        return float(cost) if cost < cutoff else None

    def _keep(self, saved: float, solution: "_Solution") -> None:
        if saved > 0:
            self._kept = sorted([*self._kept, (saved, solution)], key=lambda item: -item[0])[:_MAX_KEPT]

    def _try(
        self, solution: "_Solution", scenarios: OpenScenarios, cutoff: float, began: float
    ) -> tuple[Floats, float]:
        index = np.flatnonzero(scenarios.is_open)
        moves = scenarios.moves if scenarios.is_open.all() else scenarios.moves[index]
        costs = solution.costs(moves, allowed_total(self._inner, cutoff, scenarios.tolerance))
        served = (costs <= cutoff) & (costs < np.inf)
        scenarios.is_open[index[served]] = False
        return costs[served], served.sum() * self._solve_work / self._solves - (self._work() - began)


@dataclass(frozen=True, eq=False)
class _Solution:
    """One solution's cost and scaled rows ``>= 0``, at the origin and along each Parameter entry.

    The rows are complex numbers, to keep two sums apart in one product: the constants are the real part, and the
    solution's terms the imaginary part. A big M that a failure cancels would otherwise swallow a small violation.
    """

    cost: float
    cost_slopes: Floats
    cost_error: float
    rows: Sparse
    row_slopes: Sparse
    slack: Floats
    rounding: Floats

    def costs(self, moves: Sparse, allowed: float) -> Floats:
        """Its cost in each scenario, given as a move from the origin; ``inf`` where it is not feasible."""
        count, moved = moves.shape[0], moves @ self.row_slopes
        owner, row = entry_rows(moved), moved.indices
        after = self.rows[row] + moved.data
        was, now = -self.rows.real - self.rows.imag, -after.real - after.imag
        # A row that is broken at the origin counts against every scenario, until one mends it.
        was_broken = was > self.slack
        broken = was_broken.sum() + sum_by(owner, 1.0 * (now > self.slack[row]) - was_broken[row], count)
        was = np.where(was_broken, 0.0, np.maximum(was + self.rounding, 0))
        residual = was.sum() + sum_by(owner, np.maximum(now + self.rounding[row], 0) - was[row], count)
        costs = self.cost + moves @ self.cost_slopes
        costs += self.cost_error * (self.cost_error > ACCURACY * abs(costs))  # where a large penalty cancels
        charge(3e-4 + 1e-7 * (count + moved.nnz) + 2e-8 * len(was))
        return np.where((broken == 0) & (residual <= allowed), costs, np.inf)


class _SolutionReader:
    def __init__(self, inner: InnerLP, flips: Flips) -> None:
        self._inner, self._origin = inner, with_one(flips.origin_entries)
        lp, units = inner.lp, inner.units
        t, height = lp.tensor, lp.tensor.shape[0]
        self._costs, rows = t.where(t.row == 0), t.where(t.row > 0)
        rows = replace(rows, value=rows.value / units.row[rows.row])
        mirrored = rows.where(lp.equality[rows.row])
        order = np.argsort(np.r_[rows.coordinate, mirrored.coordinate], kind="stable")
        parts = zip(
            (rows.row, rows.column, rows.coordinate, rows.value),
            (mirrored.row + height, mirrored.column, mirrored.coordinate, -mirrored.value),
            strict=True,
        )
        row, column, coordinate, value = (np.concatenate(part)[order] for part in parts)
        self._rows = Tensor(row, column, coordinate, value, (2 * height, *t.shape[1:]))
        # A constant that is summed with a big M loses digits, which matter once a failure cancels the M.
        constants = self._rows.where(column == 0)
        terms = constants.value * self._origin[constants.coordinate]
        sums, gross, count = (sum_by(constants.row, x, 2 * height) for x in (terms, abs(terms), terms != 0))
        error = summation_error(sums, gross, count) * constants.varying_rows()
        self._constants = sums - 2 * error
        self._first_slope = int(np.searchsorted(coordinate, 1))
        self._pointers = np.searchsorted(coordinate, np.arange(1, t.shape[2] + 1)) - self._first_slope

    def last_solution(self) -> _Solution:
        inner, t, costs, origin = self._inner, self._rows, self._costs, self._origin
        y = with_one(inner.solution())
        y = np.where(inner.lp.nonneg, np.maximum(y, 0), y)
        height, terms, is_constant = t.shape[0], t.value * y[t.column], t.column == 0
        at_origin = terms * origin[t.coordinate]
        gross = sum_by(t.row, abs(terms) * inner.magnitudes[t.coordinate] * ~is_constant, height)
        slopes = np.where(is_constant, terms, 1j * terms)[self._first_slope :]
        cost = sum_by(costs.coordinate, costs.value * y[costs.column], t.shape[2])
        moving = abs(cost[1:]) @ inner.magnitudes[1:]
        charge(1.6e-4 + 4e-8 * len(terms))
        return _Solution(
            float(cost @ origin),
            cost[1:],
            4 * EPSILON * float(moving),
            self._constants + 1j * sum_by(t.row, at_origin * ~is_constant, height),
            sp.csr_array((slopes, t.row[self._first_slope :], self._pointers), (t.shape[2] - 1, height)),
            # No absolute allowance: a row's only term can be a trace that the objective depends on.
            np.minimum(allowed_residual(gross), NOISE * gross) - EPSILON * gross,
            EPSILON * gross,
        )

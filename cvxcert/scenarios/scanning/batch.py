"""Close a batch of scenarios by the cheapest means: repair, an earlier solution, or an LP solve."""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass

import numpy as np

from cvxcert.core.arrays import Floats, Ints
from cvxcert.core.work import charge
from cvxcert.errors import SolverError
from cvxcert.scenarios.flips import Flips, stacked
from cvxcert.scenarios.repair.meter import Meter
from cvxcert.scenarios.repair.repairer import Repairer
from cvxcert.scenarios.rounding import has_trace_flows
from cvxcert.scenarios.scanning.reuse import OpenScenarios, SolutionPool
from cvxcert.solvers.inner.lp import Batch, InnerLP
from cvxcert.solvers.settings import Settings

_REPORT_WORK = 0.1
_MAX_POSTPONED = 100
_MAX_ENTRIES = 400_000  # of the dense scenarios that are prepared for the solver at once


@dataclass(frozen=True, eq=False)
class Outcome:
    """``count`` scenarios are closed, none above ``bound``, and ``repaired`` of them by repair.

    ``flipped`` and ``values`` list those that were solved and reach the cutoff. ``postponed`` ones are not closed.
    """

    count: int
    bound: float
    repaired: int
    flipped: Ints
    values: Floats
    postponed: Ints
    is_learning: bool

    @staticmethod
    def joined(parts: list["Outcome"]) -> "Outcome":
        return Outcome(
            sum(part.count for part in parts),
            max((part.bound for part in parts), default=-math.inf),
            sum(part.repaired for part in parts),
            stacked([part.flipped for part in parts]),
            np.concatenate([np.zeros(0), *(part.values for part in parts)]),
            stacked([part.postponed for part in parts]),
            any(part.is_learning for part in parts),
        )


class Evaluator:
    """Keeps the centre, the solutions and the measured costs from one batch to the next.

    With ``only_worst`` each solved value raises the cutoff. ``repair`` forces or forbids that method.
    A scenario on which the solver fails raises, or with ``may_postpone`` is handed back.
    """

    def __init__(
        self, inner: InnerLP, flips: Flips, *, only_worst: bool, repair: bool | None, may_postpone: bool
    ) -> None:
        self._inner, self._flips, self._only_worst = inner, flips, only_worst
        self.meter, self._cutoff = Meter(), -math.inf
        may_repair = repair is not False and not has_trace_flows(inner)
        self._repairer = Repairer(inner, flips, self.meter, forced=bool(repair)) if may_repair else None
        self._pool = SolutionPool(inner, flips, self.meter.work)
        self._missed_work, self._missed, self._seen = 0.0, 0, 0  # of the scenarios that were not repaired
        self._count, self._bound = 0, -math.inf
        self._may_postpone, self._failures, self._postponed = may_postpone, 0, list[int]()
        self._found: list[tuple[int, float]] = []

    def run(
        self, flipped: Ints, cutoff: Callable[[], float], ahead: float, settings: Settings
    ) -> Iterator[Outcome]:
        """Yield what is closed, ten times a second. About ``ahead`` more scenarios will follow this batch."""
        self._cutoff, reported = max(self._cutoff, cutoff()), self.meter.work()
        most_found = max(1, 10 * _MAX_ENTRIES // max(1, self._flips.polytope.size))
        for _ in self._close(flipped, ahead, settings):
            if settings.expired():
                break
            if self.meter.work() - reported > _REPORT_WORK or len(self._found) >= most_found:
                with self.meter.paused():
                    yield self._report(flipped)
                self._cutoff, reported = max(self._cutoff, cutoff()), self.meter.work()
        with self.meter.paused():
            yield self._report(flipped)

    def _report(self, flipped: Ints) -> Outcome:
        repaired, self.meter.repaired = self.meter.repaired, 0
        self._note(repaired, self._cutoff)
        outcome = Outcome(
            self._count,
            self._bound,
            repaired,
            flipped[[place for place, _ in self._found]],
            np.array([value for _, value in self._found], float),
            flipped[self._postponed],
            self._repairer is not None and self._repairer.is_learning(self._cutoff),
        )
        self._count, self._bound, self._found, self._postponed = 0, -math.inf, [], []
        return outcome

    def _note(self, count: int, bound: float) -> None:
        if count:
            self._count, self._bound = self._count + count, max(self._bound, bound)

    def _close(self, flipped: Ints, ahead: float, settings: Settings) -> Iterator[None]:
        """Do the work, and yield wherever it may be paused."""
        places, repairer = np.arange(len(flipped)), self._repairer
        self._seen += len(flipped)
        while len(places):
            if self._only_worst and self._cutoff == math.inf:
                self._note(len(places), math.inf)
                return
            if repairer is not None:
                if self._wants_centre(len(places), ahead):
                    yield from repairer.centre(self._cutoff, settings)
                each = self._missed_work / self._missed if self._missed else 1e-3
                some = flipped if len(places) == len(flipped) else flipped[places]
                places = places[~(yield from repairer.repair(some, self._cutoff, each, ahead, settings))]
            if len(places):
                places = yield from self._reuse_or_solve(flipped, places, ahead, settings)

    def _wants_centre(self, left: int, ahead: float) -> bool:
        work = self._missed_work * (left / max(self._missed, 1) + ahead / self._seen)
        return self._repairer is not None and self._repairer.wants_centre(self._cutoff, work)

    def _reuse_or_solve(
        self, flipped: Ints, places: Ints, ahead: float, settings: Settings
    ) -> Generator[None, None, Ints]:
        """Close scenarios until none is left, or a new centre is due. Return the rest."""
        began, pool = self.meter.work(), self._pool
        left = OpenScenarios(
            self._flips.moves(flipped[places]), np.ones(len(places), bool), settings.tolerance
        )
        for costs in pool.try_kept(left, self._cutoff):
            self._note_closed(costs, began)
            yield
            began = self.meter.work()
        step = max(1, min(64, _MAX_ENTRIES // max(self._inner.lp.tensor.shape)))
        while len(some := np.flatnonzero(left.is_open)[:step]):
            batch = self._inner.batch(self._flips.origin_entries + left.moves[some].toarray())
            charge(4e-4 + 2.5e-8 * batch.numbers.size)
            for position, index in enumerate(some.tolist()):
                if not left.is_open[index]:
                    continue
                left.is_open[index], solving = False, self.meter.work()
                bound = pool.bound_by_estimate(batch.scenarios[position], left, index, self._cutoff)
                value, has_solution = self._solve(batch, position) if bound is None else (bound, True)
                if value is None:
                    self._postponed.append(int(places[index]))
                    yield
                    began = self.meter.work()
                    continue
                charge(5e-5 + 1e-9 * len(left.is_open))
                pool.note_solve(self.meter.work() - solving)
                self._note_solved(int(places[index]), value)
                may_serve = has_solution and value <= self._cutoff
                served = pool.try_last(left, self._cutoff) if may_serve else np.zeros(0)
                self._note_closed(np.append(served, value), began)
                yield
                began, count = self.meter.work(), int(np.count_nonzero(left.is_open))
                if (self._only_worst and value == math.inf) or self._wants_centre(count, ahead):
                    return places[left.is_open]
        return places[:0]

    def _solve(self, batch: Batch, position: int) -> tuple[float | None, bool]:
        """The value, unless it is postponed, and whether the solver now holds a solution with it."""
        try:
            value = batch.value(position)
        except SolverError:
            if self._may_postpone and self._failures < _MAX_POSTPONED:
                self._failures += 1
                return None, False
            # The basis that earlier scenarios left may be to blame.
            return InnerLP(self._inner.lp, self._inner.magnitudes).value(batch.scenarios[position]), False
        return value, math.isfinite(value)

    def _note_solved(self, place: int, value: float) -> None:
        if self._only_worst and value > self._cutoff:
            self._cutoff, self._found = value, []
        if value >= self._cutoff:
            self._found.append((place, value))

    def _note_closed(self, bounds: Floats, began: float) -> None:
        """Count scenarios that were closed without repair, and the time since ``began``."""
        work = self.meter.work() - began
        self._note(len(bounds), float(bounds.max(initial=-math.inf)))
        self._missed, self._missed_work = self._missed + len(bounds), self._missed_work + work
        if self._repairer is not None:
            self._repairer.note_missed(work)

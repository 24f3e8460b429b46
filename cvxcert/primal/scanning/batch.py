"""Bound a batch of scenarios by the cheapest means: repair, an earlier solution, or an LP solve."""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass

import numpy as np

from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Floats, Ints
from cvxcert.primal.repair.meter import ScanMeter
from cvxcert.primal.repair.repairer import Repairer
from cvxcert.primal.scanning.reuse import SolutionPool
from cvxcert.primal.serving import KnownDuals
from cvxcert.recourse.lp.warm import Batch, InnerLP
from cvxcert.recourse.protocol import Optimum, Recourse
from cvxcert.uncertainty.flips import Flips, stacked

_MAX_ENTRIES = 400_000  # of the dense scenarios that are prepared for the solver at once


@dataclass(frozen=True, eq=False)
class BatchResult:
    """``count`` scenarios, ``repaired`` of them served by repair. None that was served or solved is above ``bound``.

    The index array ``flipped`` and ``values`` list those that were solved and reach the cutoff. In a scan for the
    worst case alone, that is the cutoff as the scan itself raised it. The points that are ``unsolved``, with
    two values on either side of the cutoff or above it, are part of ``count``, and ``unsolved_bound`` covers them.
    While the scan ``is_learning``, it is far slower than it may become.
    """

    count: int
    bound: float
    repaired: int
    flipped: Ints
    values: Floats
    unsolved: list[Floats]
    unsolved_bound: float
    is_learning: bool

    @staticmethod
    def joined(parts: list["BatchResult"]) -> "BatchResult":
        return BatchResult(
            sum(part.count for part in parts),
            max((part.bound for part in parts), default=-math.inf),
            sum(part.repaired for part in parts),
            stacked([part.flipped for part in parts]),
            np.concatenate([np.zeros(0), *(part.values for part in parts)]),
            [scenario for part in parts for scenario in part.unsolved],
            max((part.unsolved_bound for part in parts), default=-math.inf),
            any(part.is_learning for part in parts),
        )


class Scanner:
    """The account of a scan, for any kind of recourse. With ``only_worst`` each solved value raises the cutoff."""

    def __init__(
        self, recourse: Recourse, flips: Flips, only_worst: bool, meter: ScanMeter | None = None
    ) -> None:
        self._recourse, self._flips, self._only_worst = recourse, flips, only_worst
        self.meter, self._cutoff = meter or ScanMeter(), -math.inf
        self._count, self._bound = 0, -math.inf
        self._found: list[tuple[int, float]] = []
        self._unsolved: list[tuple[int, float]] = []

    def run(
        self, flipped: Ints, cutoff: Callable[[], float], ahead: float, settings: Settings
    ) -> Iterator[BatchResult]:
        """Yield what is done, after each tenth of a unit of work. About ``ahead`` more scenarios will follow."""
        self._cutoff, reported = max(self._cutoff, cutoff()), self.meter.work()
        most_found = max(1, 10 * _MAX_ENTRIES // max(1, self._flips.polytope.size))
        for _ in self._close(flipped, ahead, settings):
            if settings.expired():
                break
            if self.meter.work() - reported > 0.1 or len(self._found) >= most_found:
                with self.meter.paused():
                    yield self._report(flipped)
                self._cutoff, reported = max(self._cutoff, cutoff()), self.meter.work()
        with self.meter.paused():
            yield self._report(flipped)

    def _report(self, flipped: Ints) -> BatchResult:
        repaired, self.meter.repaired = self.meter.repaired, 0
        self._note(repaired, self._cutoff)
        result = BatchResult(
            self._count + len(self._unsolved),
            self._bound,
            repaired,
            flipped[[place for place, _ in self._found]],
            np.array([value for _, value in self._found], float),
            [self._flips.points(flipped[[place]])[0] for place, _ in self._unsolved],
            max((upper for _, upper in self._unsolved), default=-math.inf),
            self._is_learning(),
        )
        self._count, self._bound, self._found, self._unsolved = 0, -math.inf, [], []
        return result

    def _note(self, count: int, bound: float) -> None:
        if count:
            self._count, self._bound = self._count + count, max(self._bound, bound)

    def _close(self, flipped: Ints, ahead: float, settings: Settings) -> Iterator[None]:
        """Do the work, and yield wherever it may be paused."""
        raise NotImplementedError

    def _take(self, optimum: Optimum, place: int) -> bool:
        """Take note of one solve, and say whether it settles its scenario."""
        if optimum.lower < optimum.upper > self._cutoff:
            self._unsolved.append((place, optimum.upper))
            return False
        if self._only_worst and optimum.lower > self._cutoff:
            self._cutoff, self._found = optimum.lower, []
        if optimum.lower >= self._cutoff:
            self._found.append((place, optimum.lower))
        return True

    def _is_learning(self) -> bool:
        raise NotImplementedError


class LpScanner(Scanner):
    """Also repairs and reuses solutions. It keeps them, and the counted costs, from one batch to the next."""

    def __init__(
        self, inner: InnerLP, flips: Flips, only_worst: bool, meter: ScanMeter | None = None
    ) -> None:
        super().__init__(inner, flips, only_worst, meter)
        self._inner, self._duals, self._optima = inner, KnownDuals(inner), 0
        # The first aims a little under the cutoff. The second is for scenarios that tie with it, if there are many.
        self._repairers = [Repairer(inner, flips, self.meter, self._duals, aims) for aims in (True, False)]
        self._pool = SolutionPool(inner, flips.origin_entries)
        self._missed_work, self._missed, self._seen = 0.0, 0, 0  # of the scenarios that were not repaired

    def serves(
        self, flipped: Ints, cutoff: float, ahead: float, settings: Settings
    ) -> Generator[None, None, Bools]:
        """Mark the scenarios that are within the cutoff, for the scan whose meter this has. That one counts them."""
        self._cutoff, self._found, self._unsolved = cutoff, [], []
        repaired = self.meter.repaired
        for _ in self._close(flipped, ahead, settings):
            self.meter.repaired = repaired
            yield
            repaired = self.meter.repaired
        self.meter.repaired = repaired
        above = [place for place, value in (*self._found, *self._unsolved) if value > cutoff]
        return ~np.isin(np.arange(len(flipped)), above)

    def _is_learning(self) -> bool:
        return self._repairers[0].is_learning(self._cutoff)

    def _close(self, flipped: Ints, ahead: float, settings: Settings) -> Iterator[None]:
        places = np.arange(len(flipped))
        self._seen += len(flipped)
        while len(places):
            if self._only_worst and self._cutoff == math.inf:
                self._note(len(places), math.inf)
                return
            each = self._missed_work / self._missed if self._missed else 1e-3
            for repairer in self._repairers:
                if repairer.wants_centre(self._cutoff, self._work_ahead(len(places), ahead)):
                    yield from repairer.centre(self._cutoff, settings)
                some = flipped if len(places) == len(flipped) else flipped[places]
                places = places[~(yield from repairer.repair(some, self._cutoff, each, ahead, settings))]
            if len(places):
                places = yield from self._reuse_or_solve(flipped, places, ahead, settings)

    def _work_ahead(self, left: int, ahead: float) -> float:
        """What the scenarios that are left would cost without a new centre, less the many solves that one is worth."""
        left_work = self._missed_work * (left / max(self._missed, 1) + ahead / self._seen)
        return left_work - 20 * self._pool.work_of_an_estimate

    def _reuse_or_solve(
        self, flipped: Ints, places: Ints, ahead: float, settings: Settings
    ) -> Generator[None, None, Ints]:
        """Go on until no scenario is left, or a new centre is due. Return the rest."""
        began, pool, moves = self.meter.work(), self._pool, self._flips.moves(flipped[places])
        pool.start(moves)
        for costs in pool.try_kept(self._cutoff, self._duals.allowance(self._cutoff, settings)):
            self._note_missed(costs, began)
            yield
            began = self.meter.work()
        step = max(1, min(64, _MAX_ENTRIES // max(self._inner.lp.tensor.shape)))
        while len(some := np.flatnonzero(pool.is_open)[:step]):
            batch = self._inner.batch(self._flips.origin_entries + moves[some].toarray())
            charge(4e-4 + 2.5e-8 * batch.numbers.size)
            for position, index in enumerate(some.tolist()):
                if not pool.is_open[index]:
                    continue
                pool.is_open[index], place = False, int(places[index])
                self._note_missed(self._solve(batch, position, index, place, settings), began)
                yield
                began, work = self.meter.work(), self._work_ahead(int(np.count_nonzero(pool.is_open)), ahead)
                is_due = any(repairer.wants_centre(self._cutoff, work) for repairer in self._repairers)
                if is_due or (self._only_worst and self._cutoff == math.inf):
                    return places[pool.is_open]
        return places[:0]

    def _solve(self, batch: Batch, position: int, index: int, place: int, settings: Settings) -> Floats:
        """Bounds for one scenario, and for the open ones that its solution serves too."""
        pool, duals, began = self._pool, self._duals, self.meter.work()
        charge(5e-5 + 1e-9 * len(pool.is_open))
        allowance, found = duals.allowance(self._cutoff, settings), None
        if self._optima:
            found = pool.bound_by_estimate(batch.scenarios[position], index, self._cutoff, allowance)
        if found is None:
            found = batch.solve(position)
            self._optima += found.has_point
            is_worst = self._only_worst and found.upper > self._cutoff
            if found.has_point and (self._optima.bit_count() == 1 or is_worst):
                duals.note(found)
        pool.note_solve(self.meter.work() - began)
        if not self._take(found, place):
            return np.zeros(0)
        if not found.has_point or found.upper > self._cutoff:
            return np.array([found.upper])
        served = pool.try_new(found, self._cutoff, duals.allowance(self._cutoff, settings))
        return np.append(served, found.upper)

    def _note_missed(self, bounds: Floats, began: float) -> None:
        """Count scenarios that were bounded without repair, and the work since ``began``."""
        work = self.meter.work() - began
        self._note(len(bounds), float(bounds.max(initial=-math.inf)))
        self._missed, self._missed_work = self._missed + len(bounds), self._missed_work + work
        first, second = self._repairers
        is_tie = ((self._cutoff - first.margin < bounds) & (bounds <= self._cutoff)).any()
        (second if is_tie else first).note_missed(work)

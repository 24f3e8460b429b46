"""Scan an inner problem with integers or cones. It is solved only where no repair and no restriction serves."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from cvxcert.engine.settings import Settings
from cvxcert.model.arrays import Bools, Ints, Sparse, assembled
from cvxcert.model.inner import InnerProblem
from cvxcert.primal.repair.cones import ConeRepairer
from cvxcert.primal.scanning.batch import LpScanner, Scanner
from cvxcert.recourse.conic import InnerConic
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.recourse.protocol import Recourse
from cvxcert.recourse.restriction import Solved, restriction_of
from cvxcert.uncertainty.flips import Flips

_MAX_KEPT = 32


@dataclass(eq=False)
class _Kept:
    """The scan of one restriction, with its own repair and reuse, and the work that it has saved.

    Its inequalities without a variable are the ``conditions``, over the flips. They may rule out the origin, where
    repair starts, so the scanner's LP is without them.
    """

    scanner: LpScanner
    conditions: Sparse
    credit: float
    share: float = 1.0  # of the scenarios that it served lately

    def admits(self, flipped: Ints) -> Bools:
        each, place = np.nonzero(flipped >= 0)
        parts = [(np.arange(len(flipped)), 0, 1.0), (each, flipped[each, place] + 1, 1.0)]
        values = (assembled(parts, (len(flipped), self.conditions.shape[1])) @ self.conditions.T).tocoo()
        return ~np.isin(np.arange(len(flipped)), values.row[values.data < 0])


class RestrictedScanner(Scanner):
    """A restriction is kept for as long as it saves work. A twentieth of the work in solves may go to new ones."""

    def __init__(self, recourse: Recourse, flips: Flips, only_worst: bool) -> None:
        super().__init__(recourse, flips, only_worst)
        self._repairer: ConeRepairer | None = None
        if isinstance(recourse, InnerConic):
            self._repairer = ConeRepairer(recourse, flips, self.meter)
        self._kept: list[_Kept] = []
        self._solve_work, self._solves, self._credit = 0.0, 0, 0.0 if self._repairer else 0.2

    def _is_learning(self) -> bool:
        return self._solves < 20

    def _close(self, flipped: Ints, ahead: float, settings: Settings) -> Iterator[None]:
        is_open = np.ones(len(flipped), bool)
        if self._repairer is not None:
            yield from self._repair(self._repairer, flipped, is_open)
        self._kept = sorted((k for k in self._kept if k.credit > 0), key=lambda k: -k.share)[:_MAX_KEPT]
        for kept in self._kept:
            yield from self._try(kept, flipped, is_open, ahead, settings)
        for place in range(len(flipped)):
            if self._only_worst and self._cutoff == math.inf:
                self._note(int(is_open.sum()), math.inf)
                return
            if not is_open[place]:
                continue
            solved = self._solve(place, flipped)
            is_open[place] = False
            yield
            left = np.count_nonzero(is_open) + ahead
            if self._repairer is not None and self._repairer.wants_centre(self._cutoff, left * self._each):
                yield from self._repairer.centre(self._cutoff, settings)
                yield from self._repair(self._repairer, flipped, is_open)
            elif solved is not None and self._credit > 0 and left > 10:
                yield from self._try(self._restrict(solved), flipped, is_open, ahead, settings)

    @property
    def _each(self) -> float:
        return self._solve_work / max(self._solves, 1)

    def _solve(self, place: int, flipped: Ints) -> Solved | None:
        """Returns the solution, if it is within the cutoff."""
        scenario = self._flips.polytope.scenario(self._flips.points(flipped[[place]])[0])
        began, optimum = self.meter.work(), self._recourse.solve(scenario)
        self._note(int(self._take(optimum, place)), optimum.upper)
        work = self.meter.work() - began
        self._solve_work, self._solves = self._solve_work + work, self._solves + 1
        self._credit += work / 20
        if self._repairer is not None:
            self._repairer.note_solve(optimum, work)
        return (scenario, optimum.point) if optimum.has_point and optimum.upper <= self._cutoff else None

    def _repair(self, repairer: ConeRepairer, flipped: Ints, is_open: Bools) -> Iterator[None]:
        places = np.flatnonzero(is_open)
        is_open[places] = ~(yield from repairer.repair(flipped[places], self._each))

    def _restrict(self, solved: Solved) -> _Kept:
        began, recourse = self.meter.work(), self._recourse
        assert isinstance(recourse.rows, InnerProblem)
        lp = restriction_of(recourse.rows, [solved])
        t = lp.tensor
        is_condition = t.varying_rows() & ~lp.equality
        is_condition[np.append(0, t.row[t.column > 0])] = False
        conditions = t.given(np.zeros(t.shape[1] - 1))[is_condition] @ self._flips.to_entries
        lp = replace(lp, tensor=t.where(~is_condition[t.row]))
        scanner = LpScanner(
            InnerLP(lp, recourse.magnitudes, recourse.settings), self._flips, False, self.meter
        )
        self._kept.append(_Kept(scanner, conditions, 2 * self._each))
        self._credit -= self.meter.work() - began
        return self._kept[-1]

    def _try(
        self, kept: _Kept, flipped: Ints, is_open: Bools, ahead: float, settings: Settings
    ) -> Generator[None, None, None]:
        """Give it ever larger groups of the open scenarios, while it has credit."""
        waiting = np.flatnonzero(is_open)
        waiting = waiting[kept.admits(flipped[waiting])]
        while len(waiting) and kept.credit > 0:
            size, began = int(min(2 + 8 * kept.credit / self._each, len(waiting))), self.meter.work()
            some, waiting = waiting[:size], waiting[size:]
            more = ahead * len(some) / len(flipped) + len(waiting)
            served = yield from kept.scanner.serves(flipped[some], self._cutoff, more, settings)
            is_open[some[served]] = False
            self._note(int(served.sum()), self._cutoff)
            saved = served.sum() * self._each - (self.meter.work() - began)
            kept.credit, kept.share = kept.credit + saved, (kept.share + served.mean()) / 2
            self._credit += saved
            yield

"""For each component ``i``, two worst cases: ``max Q(z)`` over the scenarios with ``z[i] = 1``, and with ``z[i] = 0``.

Each solved scenario raises one of the two for every component. Two tasks take turns at the bounds. A scan of the
whole set, at the lowest value that is still open, settles all at once. A search settles just that lowest one, and
leaves out the scenarios that earlier searches have bounded below it.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxcert.engine.progress import say
from cvxcert.engine.scheduler import Forecast, Steps, Task, finish, metered, take_turns
from cvxcert.engine.work import charge, work_done
from cvxcert.errors import SolverError, TimeLimitError
from cvxcert.model.arrays import Bools, Floats, Ints
from cvxcert.model.branching import propagate
from cvxcert.model.region import Region, plain_polytope
from cvxcert.model.tolerances import TOLERANCE
from cvxcert.primal.scanning.scan import Scanned, scan, scan_listed
from cvxcert.search.context import SearchContext
from cvxcert.search.reformulations import Reformulations
from cvxcert.uncertainty.counting import count_at_most
from cvxcert.uncertainty.flips import Flips, stacked
from cvxcert.uncertainty.oracle import LinearOracle

_FIRST_SEARCH = 5.0  # its work, after which the others get their first values
_LEARNT_PACE = 1e-5  # work for a scenario, once a scan has learnt to skip solves


class ComponentBounds:
    """``lower[v, i] <= max Q(z) <= upper[v, i]`` over ``z[coordinates[i]] == v``.

    The coordinate -1 is always 0, and -2 always 1. ``strategy`` runs one search. ``is_seen`` marks where a
    scenario is known.
    """

    def __init__(
        self, context: SearchContext, coordinates: Ints, strategy: Callable[[SearchContext], None]
    ) -> None:
        self._context, self._coordinates, self._strategy = context, coordinates, strategy
        self._search, self._polytope = context.search, context.search.region.joint
        shape = (2, len(coordinates))
        self.lower, self.upper = np.full(shape, -math.inf), np.full(shape, math.inf)
        self.upper[1, coordinates == -1] = self.upper[0, coordinates == -2] = -math.inf
        self.is_seen = np.zeros(shape, bool)
        self._points: dict[tuple[int, int], Floats] = {}  # that have the lower values
        self.values: dict[tuple[int, ...], tuple[float, float]] = {}  # two, by the entries that are 1
        self._members: dict[tuple[int, ...], float] = {}  # upper values in the set, by the failed components
        self._oracle, self._total = LinearOracle(context.search.region), count_at_most(context.search.region)

    @property
    def bound(self) -> float:
        """On the whole set."""
        return float(self.upper.max(axis=0).min())

    @property
    def is_open(self) -> Bools:
        return np.asarray(self.upper > self._limits)

    @cached_property
    def _limits(self) -> Floats:
        """The highest bounds that need no more work."""
        distinct, places = np.unique(self.lower, return_inverse=True)
        margins = [max(self._context.settings.margin(v), self._search.rounding(v)) for v in distinct.tolist()]
        return np.asarray((distinct + margins)[places].reshape(self.lower.shape))

    def run(self, singles: Iterable[Ints], starts: Iterable[Floats], *, may_scan: bool) -> None:
        """``singles`` are the entries that are 1 in other scenarios whose ``values`` are wanted."""
        settings, nothing = self._context.settings, np.zeros(len(self._coordinates), bool)
        with suppress(TimeLimitError):
            self._solve(singles)
            self._try([*starts, self._nearest(nothing)])
            self._add_each_to(nothing)
            self._add_each_to(np.arange(len(nothing)) == self.lower[1].argmax())
            tasks = [Task("searches", self._searches(), 0.1, forecast=0.0)]
            tasks += [Task("enumerate", self._scan(), 0.1, forecast=0.0)] * may_scan
            finish(take_turns(tasks, lambda: settings.expired() or not self.is_open.any()))
        self.upper = np.maximum(self.upper, self.lower)

    def _failed(self, z: Floats) -> Bools:
        return np.append(z, [1, 0])[self._coordinates] > 0.5

    def _note(self, z: Floats, value: float) -> None:
        at = self._failed(z).astype(np.intp), np.arange(len(self._coordinates))
        is_better = (value > self.lower[at]) | ~self.is_seen[at]
        charge(2e-5)
        for v, i in zip(at[0][is_better], at[1][is_better], strict=True):
            self.lower[v, i], self.is_seen[v, i], self._points[v, i] = value, True, z
            vars(self).pop("_limits", None)
        if value > (bound := self.upper[at].min()) + self._context.settings.margin(bound, TOLERANCE):
            raise SolverError("A scenario contradicts a bound of the ranking. Rescale the data.")

    def _cap(self, where: tuple[int | slice, int | slice], bound: Floats | float, step: str) -> None:
        self.upper[where] = np.minimum(self.upper[where], bound)
        self.upper = np.minimum(self.upper, self.bound)
        settings, sign = self._context.settings, self._search.sign
        figures = {"bound": sign * self.bound, "attained": sign * self.lower.max()}
        say(settings, f"{step}, {self.is_open.any(axis=0).sum():,} open", figures, settings.seconds())

    def _solve(self, scenarios: Iterable[Ints]) -> None:
        """Find the ``values`` of 0/1 scenarios, which are given by the entries that are 1."""
        new = [key for key in dict.fromkeys(tuple(s.tolist()) for s in scenarios) if key not in self.values]
        size, recourse = self._polytope.image.shape[0], self._search.recourse
        cube = replace(plain_polytope(np.zeros(size), np.ones(size), [""] * size), binary=np.ones(size, bool))
        arrays = [stacked([np.array([key], np.intp) for key in new])]
        flips = Flips(cube, np.zeros(size))
        executor, settings = self._context.options.executor, self._context.settings
        for batch in scan_listed(recourse, flips, arrays, -math.inf, executor=executor, settings=settings):
            for entries, lower, upper in self._solved(batch):
                self.values[tuple(np.flatnonzero(entries).tolist())] = lower, upper

    def _solved(self, batch: Scanned) -> list[tuple[Floats, float, float]]:
        again = [(z, self._search.recourse.solve(batch.flips.polytope.scenario(z))) for z in batch.unsolved]
        values = batch.values.tolist()
        return [*zip(batch.points, values, values, strict=True), *((z, o.lower, o.upper) for z, o in again)]

    def _try(self, points: Iterable[Floats | None]) -> None:
        """Solve points of the set. Once that has been done for all, nothing is open."""
        found = [(z, np.flatnonzero(self._polytope.scenario(z))) for z in points if z is not None]
        self._solve(ones for _, ones in found)
        for z, ones in found:
            if (key := tuple(ones.tolist())) in self.values:
                self._note(z, self.values[key][0])
                self._members[tuple(np.flatnonzero(self._failed(z)).tolist())] = self.values[key][1]
        if len(self._members) >= self._total:
            self._cap_all(-math.inf, self._members)

    def _cap_all(self, cutoff: float, others: dict[tuple[int, ...], float]) -> None:
        """No scenario is above ``cutoff``, but for the ``others``, which have these upper values."""
        bounds, every = np.maximum(self.lower, cutoff), np.arange(len(self._coordinates))
        for failed, upper in others.items():
            np.maximum.at(bounds, (np.isin(every, failed).astype(np.intp), every), upper)
        self._cap(np.s_[:, :], bounds, "enumerate")

    def _nearest(self, failed: Bools, i: int = 0, weight: float = 0.0) -> Floats | None:
        """A point of the set with about these failures. A ``weight`` of 1 forces ``i`` to fail, and -1 spares it."""
        gains, direction = np.where(failed, 1.0, -0.5), np.zeros(self._polytope.size + 2)
        gains[i] += 2 * len(gains) * weight
        direction[self._coordinates] = gains
        self._context.settings.raise_if_expired()
        return self._oracle(direction[:-2], self._context.settings)

    def _add_each_to(self, failed: Bools, below: float = math.inf) -> None:
        wanted = np.flatnonzero(self.is_open[1] & (self._limits[1] < below))
        self._try(self._nearest(failed, i, 1.0) for i in wanted.tolist())

    def _scan(self) -> Steps:
        search, settings, pace = self._search, self._context.settings, Forecast(self._total)
        unsolved: dict[tuple[int, ...], float] = {}
        highest = -math.inf

        def cutoff() -> float:
            nonlocal highest
            if self.is_open.any():  # half of the tolerance is room for rounding
                highest = max(highest, float(((self.lower + self._limits) / 2)[self.is_open].min()))
            return highest

        executor = self._context.options.executor
        batches = scan(
            search.recourse, search.region, cutoff, only_worst=False, executor=executor, settings=settings
        )
        for batch, work in metered(batches):
            for z, lower, upper in self._solved(batch):
                self._note(z, lower)
                if lower < upper:
                    unsolved[tuple(np.flatnonzero(self._failed(z)).tolist())] = upper
            pace.note(work, pace.left - batch.count)
            once_learnt = pace.work + _LEARNT_PACE * pace.left if batch.is_learning else math.inf
            yield min(pace.needed(), once_learnt)
        if not settings.expired():
            self._cap_all(highest, unsolved)

    def _searches(self) -> Steps:
        """The whole set, and then the lowest value that is open. One that is slow to settle waits for the others."""
        settings, every = self._context.settings, np.arange(len(self._coordinates))
        budget = _FIRST_SEARCH + 3 * settings.work()
        self._cap(np.s_[:, :], self._bound_on(self._search.region, self._worst(), budget), "worst case")
        worst = self._failed_at(self._worst())
        self._try(self._nearest(worst, i, -1.0) for i in every[worst].tolist())
        for i in every[worst] if worst.sum() > 2 else ():
            self._add_each_to(worst & (every != i))
        yield settings.work() * self.is_open.sum() / 4
        budgets, spent, count = np.full(self.lower.shape, budget), 0.0, 0
        while (is_left := self.is_open & (budgets < math.inf)).any():
            is_left &= budgets == budgets[is_left].min()
            v, i = np.argwhere(is_left)[self.lower[is_left].argmin()].tolist()
            before, began = self._limits[v, i], work_done()
            self._settle(v, i, budgets[v, i])
            budgets[v, i] *= 4 if work_done() - began >= budgets[v, i] else math.inf
            if v and self.lower[v, i] > before:
                self._add_each_to(self._failed_at((v, i)) & (every != i), self.lower[v, i])
            spent, count = spent + work_done() - began, count + 1
            yield spent / count * self.is_open.sum()

    def _worst(self) -> tuple[int, int]:
        return max(self._points, key=lambda at: self.lower[at], default=(0, 0))

    def _failed_at(self, at: tuple[int, int]) -> Bools:
        return self._failed(self._points.get(at, self._polytope.lower))

    def _settle(self, v: int, i: int, work: float) -> None:
        """A scenario needs no search if it lies in another question whose bound is already low enough."""
        is_known = self.upper <= self._limits[v, i]
        is_known[1 - v, i] = True
        lower, upper = np.append(self._polytope.lower, [1, 0]), np.append(self._polytope.upper, [1, 0])
        lower[self._coordinates[is_known[0]]], upper[self._coordinates[is_known[1]]] = 1, 0
        is_known[1 - v, i] = False
        bound = self.upper[is_known].max(initial=-math.inf)
        if (lower <= upper).all() and (box := propagate(self._polytope, lower[:-2], upper[:-2])):
            bound = max(bound, self._bound_on(self._search.region.within(*box), (v, i), work))
        self._cap((v, i), bound, "search")

    def _bound_on(self, part: Region, at: tuple[int, int], work: float) -> float:
        """Search a part for a scenario above ``lower[at]``."""
        context, box, z = self._context, part.joint, self._points.get(at)
        if LinearOracle(part)(np.zeros(box.size), context.settings.builtin()) is None:
            return -math.inf
        sub = self._search.subproblem(part, None)
        sub.floor, sub.settings = self.lower[at], sub.settings.with_budget(work)
        with suppress(TimeLimitError):
            if z is not None and box.contains(z):
                sub.evaluate(box, z)
            forms = Reformulations(context.forms.rows, part, sub.settings, context.forms.is_assumed)
            self._strategy(SearchContext(sub, forms, context.options))
        if sub.incumbent is not None:
            self._note(sub.incumbent.point, sub.attained)
        return sub.upper

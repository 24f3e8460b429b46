"""The largest ``s`` with ``max Q(z) <= threshold`` over ``z`` in ``U(s)``, for sets that grow with their size ``s``.

Only a search raises the lower end, and only the solve of a scenario lowers the upper one. After each violation,
single solves move it into ever smaller sets. One search just below the last of those then often ends the job.
While that is slow, a second task proves smaller sizes, so that a limit still leaves an interval.
"""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from cvxcert.engine.progress import say
from cvxcert.engine.scheduler import Steps, Task, finish, take_turns
from cvxcert.engine.settings import Settings
from cvxcert.errors import SetError, TimeLimitError
from cvxcert.model.arrays import Floats
from cvxcert.model.region import Region
from cvxcert.model.tolerances import ACCURACY, margin
from cvxcert.primal.heuristics.local_search import LocalSearch
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.recourse.state import BoundState, Incumbent
from cvxcert.uncertainty.geometry import preimage
from cvxcert.uncertainty.oracle import LinearOracle

_COMPARED = 30  # whole sizes, at most, whose sets are checked to be nested
_HEAD_START = 0.2  # work of the task from above, before the other begins


@dataclass(eq=False)
class SizeBounds:
    """The set of the size ``lower`` holds, and that of the size ``upper`` has the scenario ``violation``.

    ``search_at`` gives the state of a new search with the threshold, and its turns.
    """

    region_at: Callable[[float], Region]
    search_at: Callable[[float], tuple[BoundState, Generator[object, None, None]]]
    largest: float
    whole: bool
    settings: Settings
    lower: float = -math.inf
    upper: float = math.inf
    violation: Incumbent = field(init=False)  # once ``upper`` is finite
    undecided: set[float] = field(default_factory=set)  # sizes whose search ended without a verdict

    _centre: Incumbent = field(init=False)  # a scenario of the size 0
    _tangent: tuple[float, Floats] | None = None  # constant + slope @ scenario > 0 suggests a violation

    @property
    def tolerance(self) -> float:
        return max(self.settings.tolerance, 10 * ACCURACY)

    @property
    def goal(self) -> float:
        """The size that must hold to end the job."""
        return self.largest if self.upper == math.inf else self.upper - self._step(self.upper)

    def run(self) -> None:
        self._check_nested([0, self.largest])
        above = Task("from above", self._from_above(), 1.0, lambda: self.goal not in self.undecided)
        below = Task("from below", self._from_below(), 0.4, setup=0.4 * _HEAD_START)
        with suppress(TimeLimitError):
            finish(self._search(0))
            if self.lower == 0:
                finish(take_turns([above, below], lambda: self.lower >= self.goal or self.settings.expired()))
        if self.lower > 0:
            steps = np.linspace(0, self.lower, int(min(self.lower, _COMPARED)) + 1 if self.whole else 4)
            sizes = steps.round().astype(int) if self.whole else steps
            self._check_nested([*sizes.tolist(), min(self.upper if self.whole else math.inf, self.largest)])

    def _step(self, size: float) -> float:
        return 1 if self.whole else 0.9 * margin(size, self.tolerance, min(self.largest, 1.0))

    def _between(self, low: float, high: float) -> float | None:
        if high - low <= self._step(high):
            return None
        return (low + high) // 2 if self.whole else (low + high) / 2

    def _from_above(self) -> Steps:
        while True:
            yield from self._search(self.goal)
            yield None

    def _from_below(self) -> Steps:
        """Bisection, in which a search that takes longer than all before it gives way to a smaller size."""
        slow = math.inf
        while True:
            high = min(self.goal, slow, *(size for size in self.undecided if size > self.lower))
            if (size := self._between(self.lower, high)) is None:
                return
            size = min(size, self.lower + 1 + self.lower // 4) if self.whole else size
            has_room = self._between(self.lower, size) is not None
            yield from self._search(size, 2 * self.settings.work() if has_room else math.inf)
            slow = size if has_room and self.lower < size else math.inf
            yield None

    def _search(self, size: float, until: float = math.inf) -> Steps:
        """Decide one size, unless the other task or the study's work ``until`` comes first."""
        search, steps = self.search_at(size)
        with closing(steps):
            for _ in steps:
                if search.is_settled():
                    break
                yield None
                if not self.lower < size < self.upper or self.settings.work() > until:
                    return
        if not size and search.incumbent is not None:
            self._centre = search.incumbent
        if search.attained > (search.violation_limit if self.upper == math.inf else self._level(search)):
            self._note(size, search)
            yield from self._shrink(search) if size else ()
        elif search.incumbent is not None and search.upper <= search.violation_limit:
            self.lower = size
            self._say("a set holds")
        else:
            self.undecided.add(size)

    def _level(self, search: BoundState) -> float:
        """Once there is a violation, any excess beyond rounding counts, or the tolerance would shift the size."""
        assert search.threshold is not None
        level = max(search.threshold, self._centre.value)
        level += search.settings.margin(level, ACCURACY)
        return search.violation_limit if self.whole else min(level, search.violation_limit)

    def _note(self, size: float, search: BoundState) -> None:
        assert search.incumbent is not None
        self.upper, self.violation = size, search.incumbent

    def _say(self, step: str) -> None:
        say(self.settings, step, {"lower": self.lower, "upper": self.upper}, self.settings.seconds())

    def _shrink(self, search: BoundState) -> Steps:
        """Lower ``upper`` by single solves: with Newton's method where the tangent serves, and else by bisection."""
        if not self.whole:  # where sizes count failures, a worse violation only has more of them to drop
            deeper = search.subproblem(search.region, None)
            deeper.adopt(search.incumbent)
            LocalSearch(deeper, deeper.region).multistart(search.settings.with_budget(search.work() / 2))
            self._note(self.upper, deeper)
        self._tangent, size, found = None, self.upper, self.violation
        polytope = self.region_at(size).joint
        for k in np.flatnonzero(polytope.binary & (found.point > polytope.lower)).tolist():
            fewer = np.where(np.arange(polytope.size) == k, 0.0, self.violation.point)
            if polytope.contains(fewer) and not self.settings.expired():
                self._try(search, size, fewer)
        self._linearise(search)
        while self.lower < self.goal:
            if not self._follow_tangent(search):
                if not self._probe(search, self.goal):
                    break
                low = self.upper if self._follow_tangent(search) else self.lower
                while (middle := self._between(low, self.upper)) is not None:
                    low = low if self._probe(search, middle) else middle
            yield None
        self._say("a violation")

    def _try(self, search: BoundState, size: float, z: Floats | None) -> bool:
        trial = search.subproblem(self.region_at(size), None)
        if z is not None:
            trial.evaluate(trial.region.joint, z)
        if is_violation := trial.attained > self._level(search):
            self._note(size, trial)
        return is_violation

    def _probe(self, search: BoundState, size: float) -> bool:
        """Whether a guess from the last violation is one in the set of this size."""
        self.settings.raise_if_expired()
        if is_found := any(self._try(search, size, z) for z in self._guesses(search, size)):
            self._linearise(search)
        return is_found

    def _guesses(self, search: BoundState, size: float) -> Iterator[Floats | None]:
        """The furthest point along the tangent, the violation itself, and that moved towards the centre."""
        polytope, centre, found = self.region_at(size).joint, self._centre.scenario, self.violation
        if self._tangent is not None:
            yield self._furthest(size, self._tangent[1])
            if search.lp.only_in_constants().all() and not polytope.binary.any():
                return  # Q is convex, so the tangent is below it
        yield preimage(polytope, found.scenario, found.point)
        if not polytope.is_discrete:
            moved = centre + (found.scenario - centre) * size / self.upper
            stays = abs(polytope.image[:, 1:]) @ polytope.binary > 0
            yield preimage(polytope, np.where(stays, found.scenario, moved))

    def _linearise(self, search: BoundState) -> None:
        """For an LP, take the tangent of the optimum at the violation, or that of the phase-one LP's."""
        if not search.is_lp:
            return
        lp, inner, found = search.lp, search.inner, self.violation
        excess, y, duals = found.value - self._level(search), found.solution, found.multipliers
        if found.value == math.inf:
            lp = lp.elastic(np.arange(1, len(lp.equality)), inner.units.row)
            optimum = InnerLP(lp, inner.magnitudes, search.settings).solve(found.scenario)
            if optimum.has_point and optimum.lower > 0:
                excess, y, duals = optimum.lower, optimum.point, optimum.multipliers
        if y is not None and duals is not None:
            slope = lp.gradient(y, duals)
            self._tangent = excess - float(slope @ found.scenario), slope

    def _follow_tangent(self, search: BoundState) -> bool:
        """Probe just above the size at which the sets reach the tangent's violations."""
        if self._tangent is None or self.whole:
            return False
        constant, slope = self._tangent

        @cache
        def reach(size: float) -> float:
            z = self._furthest(size, slope)
            return math.nan if z is None else constant + float(slope @ self.region_at(size).joint.scenario(z))

        root = self.lower
        if reach(self.lower) < 0 < reach(self.upper):
            with suppress(ValueError):  # the oracle ran out of time
                root = brentq(reach, self.lower, self.upper, xtol=self._step(0) / 10_000, disp=False)
        size = root + self._step(root) / 2
        return size < self.goal and self._probe(search, size)

    def _furthest(self, size: float, slope: Floats) -> Floats | None:
        region = self.region_at(size)
        return LinearOracle(region)(slope @ region.joint.image[:, 1:], self.settings)

    def _check_nested(self, sizes: list[float]) -> None:
        """Look for a scenario, among a few extreme ones of each set, that the next set lacks."""
        for size, next_size in pairwise(sorted(set(sizes))):
            small, large = self.region_at(size).joint, self.region_at(next_size).joint
            mixed = np.random.default_rng(0).normal(size=small.image.shape[0])
            for slope in (mixed, -mixed, abs(mixed), -abs(mixed)):
                if (z := self._furthest(size, slope)) is None:
                    continue
                # A conic solver may miss a point on the edge of a ball, so that needs a second sign.
                scenario, other = small.scenario(z), self._furthest(next_size, slope) if large.balls else None
                if other is not None and slope @ large.scenario(other) >= slope @ scenario:
                    continue
                if preimage(large, scenario, z) is None:
                    raise SetError(
                        f"The sets are not nested: that of the size {size:g} has a scenario that the size "
                        f"{next_size:g} lacks. A margin needs sets that grow, such as at_most=size and not "
                        "exactly=size. sweep takes any sets."
                    )

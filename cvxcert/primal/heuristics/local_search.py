"""The search for bad scenarios in one set: short steps for other methods to call, and one that never ends."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice, takewhile

import numpy as np

from cvxcert.engine.scheduler import TURN, Task, take_turns
from cvxcert.engine.settings import Settings
from cvxcert.errors import UnsolvedError
from cvxcert.model.arrays import Floats
from cvxcert.model.region import Region
from cvxcert.model.tolerances import TINY, TOLERANCE
from cvxcert.primal.heuristics.ascent import Ascent
from cvxcert.primal.heuristics.failure_search import FailureSearch
from cvxcert.primal.heuristics.failures import Failures
from cvxcert.primal.heuristics.scenario_cache import ScenarioCache, Solves, T, exceeds
from cvxcert.recourse.state import BoundState
from cvxcert.uncertainty.geometry import round_to_feasible
from cvxcert.uncertainty.oracle import LinearOracle

_LAST_LOOK = 600  # solves
_STALE = 40  # points in a row that had been solved before: the set is small, and has been searched


class LocalSearch:
    def __init__(self, search: BoundState, region: Region) -> None:
        self.search, self.region, self.polytope = search, region, region.joint
        rows = search.recourse.rows
        self._lp = replace(rows, tensor=rows.tensor.substitute(self.polytope.change_of_coordinates()))
        self._cache = ScenarioCache(search, self.polytope)
        self.linear_oracle = LinearOracle(region)  # the point of the set that goes furthest in a direction
        self.ascent = Ascent(self._cache, self.linear_oracle, self._lp)

    @cached_property
    def exchanges(self) -> FailureSearch | None:
        """``None`` for a set without binaries."""
        if not (self.polytope.binary & self.polytope.free).any():
            return None
        return FailureSearch(self._cache, Failures(self.region, self._lp, self.search.recourse.units.row))

    def begin(self) -> bool:
        """Solve a first scenario, however little time there is, and climb from it. False if the set is empty."""
        settings = self.search.settings
        z = self.linear_oracle(np.zeros(self.polytope.size), settings.builtin())
        if z is None:
            return False
        self.alternating_ascent(z, settings)
        for _ in range(20):  # the solver may fail on the first
            if self.search.incumbent is not None:
                return True
            other = self.linear_oracle(self._cache.random.normal(size=len(z)), settings.builtin())
            self.alternating_ascent(z if other is None else other, settings)
        raise UnsolvedError(f"No scenario could be solved. {self._cache.last.reason}")

    def round(self, point: Floats, scores: list[Floats], settings: Settings) -> None:
        """Climb from the scenario nearest a relaxed point, and from the best for each of ``scores``."""
        polytope = self.polytope
        clipped = polytope.pulled_into_balls(np.clip(point, polytope.lower, polytope.upper))
        for direction in [np.where(polytope.binary, clipped - 0.5, clipped), *scores]:
            z = None if self.search.is_over(settings) else self.linear_oracle(direction, settings)
            if z is not None:
                self.alternating_ascent(z, settings)
                # With the scenario in the costs or the matrix, the worst case can be inside the set.
                inside = np.where(polytope.binary, z, clipped)
                if polytope.contains(inside):
                    self.alternating_ascent(inside, settings)

    def try_near(self, point: Floats, settings: Settings) -> None:
        """Solve the scenario at a relaxed point, if there is one, and ascend inside the set if it is the worst yet."""
        polytope, attained = self.polytope, self.search.attained
        is_whole = (abs(point - np.round(point))[polytope.binary] < TOLERANCE).all()
        z = round_to_feasible(polytope, point) if is_whole else None
        if z is not None and exceeds(self._cache.value(z), attained):
            self._run(self.ascent.inside(z), settings)

    def sample(self, weights: Floats, count: int, settings: Settings) -> None:
        """Climb and swap from scenarios whose failures are drawn in proportion to ``weights``."""
        logs = np.log(np.nan_to_num(weights) + TINY)
        for _ in range(count):
            if self.search.is_over(settings):
                return
            noisy = logs + self._cache.random.gumbel(size=len(logs))
            if (z := self.linear_oracle(noisy - noisy.min(initial=0), settings)) is not None:
                self.one_exchange(settings, self.alternating_ascent(z, settings))

    def alternating_ascent(self, start: Floats, settings: Settings) -> Floats:
        """Solve the inner LP, move to the scenario that maximises its Lagrangian, and repeat."""
        found = self._run(self.ascent.alternate(start, settings), settings)
        return start if found is None else found

    def one_exchange(self, settings: Settings, start: Floats | None = None) -> None:
        """Improve a scenario, by default the best, by moving one failure at a time until no move helps."""
        z = self._cache.best() if start is None else start
        if z is not None and not self.search.is_over(settings) and self.exchanges is not None:
            self._run(self.exchanges.one_exchange(z), settings)

    def multistart(self, settings: Settings) -> None:
        """A last look, by every heuristic, that ends soon even without a time limit."""
        self._cache.repeats = 0
        if not self.search.is_over(settings):
            fresh = takewhile(lambda _: self._cache.repeats < _STALE, self.steps)
            self._run((None for _ in islice(fresh, _LAST_LOOK)), settings)

    @cached_property
    def steps(self) -> Iterator[object]:
        """The heuristics take turns for ever. It yields after each solve, and resumes where it was left."""
        search, ascent, exchanges = self.search, self.ascent, self.exchanges
        heuristics: list[tuple[str, Solves[None], float]] = []
        if exchanges is not None:
            heuristics += [
                ("singles", exchanges.singles(), 2),
                ("greedy restarts", exchanges.restarts(), 2),
                ("exchanges of several", exchanges.exchanges_of_several(), 2),
                ("cuts", exchanges.cuts(), 2),
            ]
        if ascent.has_binary_costs:
            heuristics.append(("rounded relaxation", ascent.from_relaxation(), 4))
        if ascent.has_interior:
            heuristics.append(("interior restarts", ascent.interior_restarts(), 6))
        heuristics.append(("ascent restarts", ascent.restarts(), 1))
        tasks = [Task(name, steps, weight, setup=TURN / 4) for name, steps, weight in heuristics]
        return take_turns(tasks, lambda: False, lambda: (search.attained, math.inf))

    def _run(self, work: Solves[T], settings: Settings) -> T | None:
        """Take at least one step of ``work``. ``None`` if the search was over before its end."""
        try:
            next(work)
            while not self.search.is_over(settings):
                next(work)
        except StopIteration as end:
            result: T = end.value
            return result
        return None

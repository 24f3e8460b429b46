"""Separation: ``max over z of Q(x, z)`` for one design ``x``, as a search that can be paused and resumed."""

import math
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from cvxcert.engine.scheduler import Task
from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge, work_done
from cvxcert.model.arrays import Floats
from cvxcert.questions.design.problem import TwoStage
from cvxcert.recourse.state import BoundState
from cvxcert.search.context import MethodOptions, SearchContext
from cvxcert.search.strategy import run_routes
from cvxcert.search.table import ROUTES
from cvxcert.uncertainty.oracle import LinearOracle

_MAX_CLIMBS = 8
# A good design is nearly tight in many scenarios. That spoils the shortcuts of a scan, and a MILP solver's cuts pay.
# The RLT by periods is then often the only bound that comes near, and is worth nothing until it ends.
_WEIGHTS = {"milp": 3.0, "period rlt": 30.0}
_SHORT_LIST = 2_000  # scenarios, over which no other route is likely to beat a scan


def _weights(problem: TwoStage) -> dict[str, float]:
    if problem.is_static:
        return _WEIGHTS | {"fixed recourse": 1e3}  # that bound is the robust counterpart
    return _WEIGHTS | ({"enumerate": 10.0} if problem.scenario_count <= _SHORT_LIST else {})


@dataclass(frozen=True, eq=False)
class Found:
    """A scenario of the set, and a design's cost there."""

    value: float
    scenario: Floats
    causes: tuple[str, ...] = ()
    violation: float = 0.0  # by how much it is infeasible, if that was measured


class Separation:
    def __init__(self, problem: TwoStage, design: Floats, options: MethodOptions, needs_proof: bool) -> None:
        charge(3e-3 + 2e-6 * len(problem.lp.tensor.value))
        self.problem, self.design, self._options = problem, design, options
        self.proof_work, self.is_finished = 0.0, False
        region, self._vertices = problem.regions_for(design)
        finer = replace(problem.settings, tolerance=problem.settings.tolerance / 4, verbose=False)
        self.search = BoundState(
            problem.recourse_for(design, region.joint.entry_magnitudes(), finer), region, finer
        )
        self.search.needs_proof = needs_proof
        self._oracle = LinearOracle(self._vertices) if problem.protection else problem.oracle
        self._values: dict[bytes, float] = {}
        self._course: list[tuple[float, float]] = []  # the work and the bound after each exact turn
        self._steps: Generator[Task, None, None] | None = None

    @cached_property
    def context(self) -> SearchContext:
        context = SearchContext.of(self.search, self._options)
        context.forms.vertices = self._vertices
        return context

    @property
    def attained(self) -> float:
        """The design's worst cost so far."""
        return max(self.search.attained, self.search.floor)

    def worst(self) -> list[Found]:
        """The incumbent. If it is infeasible, a scenario that is more so comes first."""
        if (incumbent := self.search.incumbent) is None:
            return []
        further = (
            self.climb([incumbent.scenario], self.search.settings) if incumbent.value == math.inf else []
        )
        return [*further, Found(incumbent.value, incumbent.scenario, incumbent.causes)]

    def cost_at(self, scenario: Floats) -> float:
        """The design's cost at a scenario of the unprotected set; ``-inf`` if the design rules it out."""
        if self.design[self.problem.protectors(scenario)].any():
            return -math.inf
        if (key := scenario.tobytes()) not in self._values:
            self._values[key] = self.search.recourse.solve(scenario).lower
            self.search.floor = max(self.search.floor, self._values[key])
        return self._values[key]

    def climb(self, starts: Iterable[Floats], settings: Settings) -> list[Found]:
        """Alternating ascent from each start, on the cost or else on the violation. Returns the scenarios reached."""
        search, polytope, reached = self.search, self._vertices.joint, []
        for start in starts:
            if settings.expired():
                break
            optimum, top, scenario = search.recourse.solve(start), None, start
            causes: tuple[str, ...] = ()
            for _ in range(_MAX_CLIMBS):
                if optimum.lower < (value := optimum.upper):
                    break
                violation = self.problem.violation(self.design, scenario) if value == math.inf else 0.0
                if scenario is not start and (top is None or (value, violation) > (top.value, top.violation)):
                    top = Found(value, scenario, causes, violation)
                if value == -math.inf or violation == math.inf:
                    break
                if value == math.inf:
                    slope = self.problem.phase_one.scenario_slopes()
                else:
                    slope = search.recourse.rows.gradient(optimum.point, optimum.multipliers)
                z = self._oracle((slope @ polytope.image)[1:], settings)
                if z is None or (scenario := polytope.scenario(z) + 0.0).tobytes() in self._values:
                    break
                optimum = search.evaluate(polytope, z)
                self._values[scenario.tobytes()] = optimum.lower
                causes = polytope.causes(z)
            reached += [] if top is None else [top]
        return reached

    def look(self, settings: Settings) -> None:
        """Run the local search, which proves nothing."""
        if self.search.incumbent is None or not settings.expired():
            self.context.on_vertices.begin()
        self.context.on_vertices.multistart(settings)

    def prove(self) -> Iterator[None]:
        """Go on with the exact search, yielding after each turn."""
        if self._steps is None:
            self.context.local.begin()
            self._steps = run_routes(self.context, ROUTES, _weights(self.problem))
        while not self.is_finished:
            began = work_done()
            self.is_finished = next(self._steps, True) is True
            self.proof_work += work_done() - began
            self._course.append((self.proof_work, self.search.upper))
            yield

    def expected_bound(self, work: float) -> float:
        """The bound after so much more of the exact search, if its gap shrinks by as much in each doubling of work."""
        upper, done = self.search.upper, self.proof_work
        earlier = next(
            (bound for when, bound in self._course if when >= done / 2 and bound < math.inf), upper
        )
        if self.is_finished or not self.attained < upper < earlier:
            return upper
        shrinkage = (upper - self.attained) / (earlier - self.attained)
        return self.attained + (upper - self.attained) * math.pow(shrinkage, math.log2(1 + work / done))

    def close(self) -> None:
        """End any solve that is paused."""
        if self._steps is not None:
            self._steps.close()
        self.is_finished = self._steps is not None

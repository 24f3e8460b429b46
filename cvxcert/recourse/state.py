"""The interval found so far: the worst scenario solved, and the best bounds."""

import math
from dataclasses import dataclass, field, replace

from cvxcert.engine.bound import NO_BOUND, Bound
from cvxcert.engine.progress import say
from cvxcert.engine.settings import Settings
from cvxcert.engine.work import work_done
from cvxcert.errors import SolverError, UsageError
from cvxcert.model.arrays import Floats
from cvxcert.model.lp import ParametricLP
from cvxcert.model.region import Polytope, Region
from cvxcert.model.tolerances import ACCURACY, RESOLUTION, margin
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.recourse.protocol import Optimum, Recourse, Traits


def rounding_of(recourse: Recourse, value: float) -> float:
    """The difference from ``value`` that a solve cannot tell."""
    return margin(value, RESOLUTION, recourse.unit)


@dataclass(frozen=True, eq=False)
class Incumbent:
    """The worst scenario solved so far. ``point`` is its coordinates, in the set that it was found in."""

    value: float
    scenario: Floats
    point: Floats
    causes: tuple[str, ...] = ()
    solution: Floats | None = None
    multipliers: Floats | None = None


@dataclass(eq=False)
class BoundState:
    """Only a solve, here or adopted, raises the incumbent. Only ``update_bound`` lowers the bound. They never cross."""

    recourse: Recourse  # over the Parameters' entries
    region: Region
    settings: Settings
    threshold: float | None = None
    sign: float = 1.0  # only for what is shown to the user
    needs_proof: bool = False  # a bound without a certificate is ignored
    floor: float = -math.inf  # the value of a scenario outside this set, which only a worse one replaces

    incumbent: Incumbent | None = None
    bound: Bound = NO_BOUND
    provable: Bound = NO_BOUND  # the best bound that has a certificate
    unsolved: dict[bytes, tuple[Floats, Optimum]] = field(default_factory=dict)  # scenarios with two values
    work_to_enumerate: float = math.inf  # the scenarios that a scan has left, at its last pace
    work_began: float = field(default_factory=work_done)
    history: list[tuple[float, float, float, str]] = field(default_factory=list)

    @staticmethod
    def of(
        lp: ParametricLP, region: Region, settings: Settings, threshold: float | None = None
    ) -> "BoundState":
        return BoundState(InnerLP(lp, region.joint.entry_magnitudes(), settings), region, settings, threshold)

    def subproblem(self, region: Region, threshold: float | None) -> "BoundState":
        """A quiet search over another set, with the same solver state."""
        quiet = replace(self.settings, verbose=False)
        sub = BoundState(self.recourse, region, quiet, threshold)
        return replace(sub, needs_proof=self.needs_proof, unsolved=self.unsolved)

    @property
    def is_lp(self) -> bool:
        return Traits.DUALS in self.recourse.traits

    @property
    def inner(self) -> InnerLP:
        """For the routes that need an LP. No other kind of recourse has one to give."""
        assert isinstance(self.recourse, InnerLP)
        return self.recourse

    @property
    def lp(self) -> ParametricLP:
        return self.inner.lp

    @property
    def attained(self) -> float:
        return -math.inf if self.incumbent is None else self.incumbent.value

    @property
    def upper(self) -> float:
        """The value of the best bound, which is never below the incumbent's."""
        return max(self.bound.value, self.attained)

    @property
    def violation_limit(self) -> float:
        """A scenario above this violates the threshold."""
        return math.inf if self.threshold is None else self.settings.violation_limit(self.threshold)

    @property
    def cutoff(self) -> float:
        """Scenarios up to this value change nothing."""
        return max(self.attained, self.floor, -math.inf if self.threshold is None else self.threshold)

    @property
    def prune_limit(self) -> float:
        """The highest bound that needs no more work: the cutoff and the tolerance on it."""
        worst = max(self.attained, self.floor)
        exact = worst + max(self.settings.margin(worst), self.rounding(worst))
        return exact if self.threshold is None else max(exact, self.violation_limit)

    def rounding(self, value: float) -> float:
        return rounding_of(self.recourse, value)

    def can_prune(self, bound: float) -> bool:
        return bound <= self.prune_limit or self.attained > self.violation_limit

    def is_settled(self) -> bool:
        return self.incumbent is not None and self.can_prune(self.bound.value)

    def is_over(self, settings: Settings) -> bool:
        return self.is_settled() or settings.expired()

    def evaluate(self, polytope: Polytope, z: Floats) -> Optimum:
        """Solve the inner problem at a point of the set, and keep it if it is the worst so far."""
        scenario = polytope.scenario(z) + 0.0
        optimum = self.recourse.solve(scenario)
        if optimum.lower < optimum.upper:
            self.unsolved[scenario.tobytes()] = scenario, optimum
        # Routes take a finite incumbent for a feasible scenario. And one that knows only the bounds and rows may
        # bring a point from outside a ball, which is no scenario.
        is_scenario = (optimum.upper < math.inf or optimum.lower == math.inf) and polytope.is_in_balls(z)
        if is_scenario and (optimum.lower > self.attained or self.incumbent is None):
            solution = optimum.point if optimum.has_point else None
            duals = optimum.multipliers if optimum.read_multipliers else None
            self.adopt(Incumbent(optimum.lower, scenario, z.copy(), polytope.causes(z), solution, duals))
        return optimum

    def unsolved_above(self, limit: float) -> list[tuple[Floats, Optimum]]:
        return [(scenario, optimum) for scenario, optimum in self.unsolved.values() if optimum.upper > limit]

    def adopt(self, incumbent: Incumbent | None) -> None:
        """Take over the incumbent of a search over a part of the set, if it is worse than ours."""
        if incumbent is not None and (self.incumbent is None or incumbent.value > self.attained):
            self.incumbent = incumbent
            self._check()

    def update_bound(self, bound: Bound, step: str = "") -> None:
        """Take note of a bound on the whole set."""
        if self.attained < bound.value <= self.attained + self.rounding(self.attained):
            bound = replace(bound, value=self.attained)
        if bound.basis == "proof" and bound.value < self.provable.value:
            self.provable = bound
        if bound.value < self.bound.value and (bound.basis == "proof" or not self.needs_proof):
            self.bound = bound
            self._check()
        self.report(step or bound.method)

    def reported_bound(self) -> Bound:
        """The best bound, or the best provable one where that answers the question just as well."""
        closest = max(self.upper, self.attained + self.settings.margin(self.attained))
        if self.upper <= self.violation_limit:  # the verdict on the threshold must survive
            closest = min(closest, self.violation_limit)
        return self.provable if self.provable.value <= closest else self.bound

    def work(self) -> float:
        return work_done() - self.work_began

    def report(self, step: str) -> None:
        seconds = self.settings.seconds()
        bound, attained = self.sign * self.upper + 0.0, self.sign * self.attained + 0.0
        self.history.append((seconds, bound, attained, step))
        say(self.settings, step, {"bound": bound, "attained": attained}, seconds)

    def is_beaten(self, bound: float) -> bool:
        """Whether the incumbent shows this bound to be false."""
        return self.attained > bound + self.settings.margin(bound, max(self.settings.tolerance, ACCURACY))

    def _check(self) -> None:
        if not self.is_beaten(self.bound.value):
            return
        clash = (
            f"bound {self.sign * self.bound.value:.10g} is contradicted by a scenario of the value "
            f"{self.sign * self.attained:.10g}, so neither is returned."
        )
        if self.bound.basis == "assumed":
            raise UsageError(
                f"The assumption in assume= is false: its {clash} It cuts off every optimal dual there."
            )
        raise SolverError(
            f"The {self.bound.method} {clash} The data is probably badly scaled: change its units, or use "
            "method='enumerate'."
        )

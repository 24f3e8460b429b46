"""The interval around the best design's cost: the best design that is proved to hold, and a bound on all."""

import math
from dataclasses import dataclass, field

from cvxcert.engine.bound import Bound
from cvxcert.engine.progress import say
from cvxcert.engine.settings import Settings
from cvxcert.errors import ModelError, SolverError
from cvxcert.model.arrays import Floats
from cvxcert.model.tolerances import ACCURACY, NOISE, RESOLUTION, TOLERANCE
from cvxcert.questions.design.pool import ScenarioPool
from cvxcert.questions.design.problem import TwoStage
from cvxcert.questions.design.separation import Separation
from cvxcert.recourse.state import BoundState
from cvxcert.search.context import MethodOptions

UNBOUNDED = "The design problem is unbounded: its worst case improves without limit. Bound the first stage."


@dataclass(frozen=True, eq=False)
class Guarantee:
    """``design`` costs at most ``cost``. ``bound`` is of ``search``, or without one, of the LP with its first stage."""

    cost: float
    design: Floats
    bound: Bound
    search: BoundState | None = None
    seen: Separation | None = None  # what is known of the design's scenarios
    attained: float = -math.inf  # where there is no such record

    @property
    def worst_found(self) -> float:
        return min(self.attained if self.seen is None else self.seen.attained, self.cost)


@dataclass(eq=False)
class DesignState:
    problem: TwoStage
    options: MethodOptions
    needs_proof: bool = False
    sign: float = 1.0  # only for what is shown to the user

    best: Guarantee | None = None
    lower: float = -math.inf
    leader: Separation | None = None  # the design with the least cost over the scenarios found, proved or not
    early: Separation | None = None  # a good design that is being proved ahead of the best
    pool: ScenarioPool = field(default_factory=ScenarioPool)
    _reported: float = 0.0

    @property
    def settings(self) -> Settings:
        return self.problem.settings

    @property
    def cost(self) -> float:
        return math.inf if self.best is None else self.best.cost

    @property
    def is_settled(self) -> bool:
        tolerance = max(self.settings.tolerance, RESOLUTION)
        return self.cost <= self.lower + self.settings.margin(self.cost, tolerance)

    @property
    def is_over(self) -> bool:
        return self.is_settled or self.settings.expired()

    @property
    def leading_cost(self) -> float:
        """The least cost of a design, if the leader's worst scenario so far is its worst."""
        return min(self.cost, math.inf if self.leader is None else self.leader.attained)

    @property
    def unproved(self) -> Separation | None:
        """While no design is proved to hold, the leader, unless it is known to fail."""
        may_hold = self.lower < math.inf and self.leading_cost < math.inf
        return self.leader if self.best is None and may_hold else None

    def slack(self, value: float) -> float:
        """By how much a scenario must beat a master's estimate to count."""
        return self.settings.margin(value, max(self.settings.tolerance / 4, 10 * NOISE))

    def offer(self, guarantee: Guarantee) -> None:
        if guarantee.cost == -math.inf:
            raise ModelError(UNBOUNDED)
        is_update = (
            self.best is not None and guarantee.search is not None and guarantee.search is self.best.search
        )
        if guarantee.cost < self.cost or (is_update and guarantee.cost < math.inf):
            self.best = guarantee
            self.raise_lower(self.lower)

    def take_bound_of(self, candidate: Separation) -> None:
        bound, attained = candidate.search.reported_bound(), candidate.attained
        if attained > bound.value + self.settings.margin(attained, max(self.settings.tolerance, ACCURACY)):
            raise _contradiction()
        if candidate.search.incumbent is not None:
            cost = max(bound.value, attained)
            self.offer(Guarantee(cost, candidate.design, bound, candidate.search, candidate))

    def raise_lower(self, bound: float) -> None:
        if bound > self.cost + self.settings.margin(self.cost, max(10 * self.settings.tolerance, TOLERANCE)):
            raise _contradiction()
        self.lower = min(max(self.lower, bound), self.cost)

    def may_win(self, candidate: Separation) -> bool:
        is_best = self.best is not None and self.best.search is candidate.search
        return not candidate.is_finished and candidate.attained < self.cost - (0 if is_best else self._margin)

    def to_prove(self) -> Separation | None:
        """The leader, unless it gains little on the early one beside what that one's proof has yet to gain."""
        leader, early = (t if t and self.may_win(t) else None for t in (self.leader, self.early))
        if leader is None or early is None:
            return leader or early
        is_close = 4 * (early.attained - leader.attained) < early.search.upper - early.attained
        return early if is_close and early.proof_work < 0.7 * self.settings.work() else leader

    @property
    def _margin(self) -> float:
        return self.settings.margin(self.cost, self.settings.tolerance / 4)

    def report(self, step: str, *, is_routine: bool = False) -> None:
        """A routine step is shown at most once a second."""
        seconds = self.settings.seconds()
        if not is_routine or seconds > self._reported + 1:
            self._reported = seconds
            figures = {
                "guaranteed": self.sign * self.cost + 0.0,
                "best possible": self.sign * self.lower + 0.0,
            }
            say(self.settings, step, figures, seconds)


def _contradiction() -> SolverError:
    return SolverError("A design's guarantee is contradicted by its scenarios. Rescale the data.")

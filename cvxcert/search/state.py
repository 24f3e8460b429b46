"""The interval found so far: the worst scenario solved, and the best bound proved."""

import math
import time
from dataclasses import dataclass, field, replace

from cvxcert.core.arrays import Floats
from cvxcert.core.lp import ParametricLP
from cvxcert.core.region import Polytope, Region
from cvxcert.core.tolerances import margin
from cvxcert.errors import SolverError
from cvxcert.presolve.presolved import Evidence
from cvxcert.solvers.inner_lp import InnerLP
from cvxcert.solvers.progress import say
from cvxcert.solvers.settings import Settings


@dataclass(eq=False)
class Search:
    lp: ParametricLP  # over the Parameters' entries
    region: Region
    warm: InnerLP
    settings: Settings
    threshold: float | None = None
    sign: float = 1.0  # only for what is shown to the user

    attained: float = -math.inf
    scenario: Floats | None = None
    point: Floats | None = None  # its coordinates, in the set that it was found in
    causes: tuple[str, ...] = ()
    solution: Floats | None = None
    bound: float = math.inf
    method: str = ""
    evidence: Evidence = None
    began: float = field(default_factory=time.monotonic)
    history: list[tuple[float, float, float, str]] = field(default_factory=list)

    @staticmethod
    def of(lp: ParametricLP, region: Region, settings: Settings, threshold: float | None = None) -> "Search":
        return Search(lp, region, InnerLP(lp, region.joint.entry_magnitudes()), settings, threshold)

    def beside(self, region: Region, threshold: float | None) -> "Search":
        """A quiet search over another set, with the same solver state."""
        return Search(self.lp, region, self.warm, replace(self.settings, verbose=False), threshold)

    @property
    def cut(self) -> float:
        """A scenario above this violates the threshold."""
        return (
            math.inf
            if self.threshold is None
            else self.threshold + margin(self.threshold, self.settings.tolerance)
        )

    @property
    def level(self) -> float:
        """Scenarios up to this value change nothing."""
        return self.attained if self.threshold is None else max(self.attained, self.threshold)

    def suffices(self, bound: float) -> bool:
        """Whether a part of the set with this bound needs no more work."""
        if self.attained > self.cut or (self.threshold is not None and bound <= self.cut):
            return True
        return bound <= self.attained + margin(self.attained, self.settings.tolerance)

    def is_settled(self) -> bool:
        return self.scenario is not None and self.suffices(self.bound)

    def is_over(self, settings: Settings) -> bool:
        return self.is_settled() or settings.expired()

    def visit(self, polytope: Polytope, z: Floats) -> float:
        """Solve the inner LP at a point of the set, and keep it if it is the worst so far."""
        scenario = polytope.scenario(z)
        value = self.warm.value(scenario)
        if value > self.attained or self.scenario is None:
            self.attained, self.scenario, self.causes = value, scenario + 0.0, polytope.causes(z)
            self.point = z.copy()
            self.solution = self.warm.solution() if math.isfinite(value) else None
            self._check()
        return value

    def prove(self, bound: float, method: str, evidence: Evidence = None, step: str = "") -> None:
        """Take note of a bound on the whole set."""
        if bound < self.bound:
            self.bound, self.method, self.evidence = bound, method, evidence
            self._check()
        self.report(step or method)

    def seconds(self) -> float:
        return time.monotonic() - self.began

    def report(self, step: str) -> None:
        seconds = self.seconds()
        bound, attained = self.sign * max(self.bound, self.attained) + 0.0, self.sign * self.attained + 0.0
        self.history.append((seconds, bound, attained, step))
        say(self.settings, step, {"bound": bound, "attained": attained}, seconds)

    def _check(self) -> None:
        if self.attained > self.bound + margin(self.bound, max(self.settings.tolerance, 1e-9)):
            raise SolverError(
                f"The {self.method} bound {self.sign * self.bound:.10g} is contradicted by a scenario of the "
                f"value {self.sign * self.attained:.10g}, so neither is returned. The data is probably badly "
                "scaled: change its units, or use method='enumerate'."
            )

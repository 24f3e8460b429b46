"""One timed solve, and how it compares with the right answer."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import cvxcert as cc
from benchmarks.baselines import Interval, minimum_cut
from cvxcert import supplychain as sc

_DIGITS = 1e-5  # of the reference values


@dataclass(frozen=True)
class Measurement:
    attained: float = math.nan  # for a design, the best possible cost
    bound: float = math.nan  # for a design, the cost that is guaranteed
    seconds: float = math.nan
    cap: float = math.inf
    capped: bool = False
    count: int = 0  # of violations, or of rows
    afterwards: float = math.nan  # for a design, its worst case when certified on its own
    megabytes: float = math.nan
    history: tuple[tuple[float, float], ...] = ()  # (seconds, bound)
    note: str = ""
    error: str = ""
    commit: str = ""
    code: str = ""  # a digest of all that it was measured with
    design: list[Any] = field(default_factory=list)  # the values of the first stage

    @property
    def gap(self) -> float:
        if self.bound == self.attained:
            return 0.0
        if math.isinf(self.bound) or math.isinf(self.attained):
            return math.inf
        return abs(self.bound - self.attained) / max(1.0, abs(self.attained))

    def is_exactly(self, truth: float) -> bool:
        return close(self.attained, truth) and close(self.bound, truth)

    def encloses(self, truth: float) -> bool:
        """For a problem that minimises."""
        return at_most(self.attained, truth) and at_most(truth, self.bound)

    def agrees_with(self, truth: float) -> bool:
        """An exact method must meet the truth, or enclose it if it was capped."""
        return self.encloses(truth) if self.capped else self.is_exactly(truth)

    def seconds_to_reach(self, bound: float) -> float:
        return min((seconds for seconds, proved in self.history if at_most(proved, bound)), default=math.inf)


Answer = cc.Result | cc.Design | Interval | Measurement


def close(value: float, truth: float, tolerance: float = _DIGITS) -> bool:
    return math.isclose(value, truth, rel_tol=tolerance, abs_tol=tolerance)


def at_most(value: float, limit: float) -> bool:
    return value <= limit or close(value, limit)


def timed(solve: Callable[[], Answer], cap: float = math.inf) -> Measurement:
    """Time `solve`, which is to stop by itself after `cap` seconds. A refusal becomes an `error`."""
    warm_up()
    began = time.perf_counter()
    try:
        answer = solve()
    except cc.CvxcertError as error:
        return Measurement(cap=cap, error=str(error))
    seconds = time.perf_counter() - began
    found = _as_measurement(answer, seconds)
    if not math.isnan(found.seconds):  # it kept its own clock
        return replace(found, cap=cap)
    capped = was_capped(seconds, cap) and not close(found.attained, found.bound)
    return replace(found, seconds=seconds, cap=cap, capped=capped)


def was_capped(seconds: float, cap: float) -> bool:
    return seconds >= 0.9 * cap  # a search may leave out a last step that would not fit


@cache
def warm_up() -> None:
    """Load all that is imported on first use, so that nobody's time includes it."""
    network = sc.Network.example()
    model = sc.lost_demand(network)
    cc.certify(model.problem, model.link_failures(at_most=1), method="rlt")
    model.problem.solve("HIGHS")
    minimum_cut(sc.Network.random(seed=0), "lost_demand", (1, 1, 1))


def _as_measurement(answer: Answer, seconds: float) -> Measurement:
    match answer:
        case cc.Result():
            before = seconds - answer.seconds  # building the model counts too
            history = tuple((before + step.seconds, step.bound) for step in answer.history)
            return Measurement(answer.attained, answer.bound, history=history, note=answer.method)
        case cc.Design():
            return Measurement(answer.best_possible, answer.cost, note=answer.status)
        case Interval():
            return Measurement(answer.attained, answer.bound)
    return answer

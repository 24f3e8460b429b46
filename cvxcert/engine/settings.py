"""What every solve is told: which solver, how long, and how exactly."""

import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from cvxcert.engine.work import work_done
from cvxcert.errors import TimeLimitError
from cvxcert.model.arrays import Floats
from cvxcert.model.tolerances import TOLERANCE, margin

MAX_SIZE = 20_000_000  # nonzeros of an RLT


@dataclass(frozen=True)
class Settings:
    solver: str = "HIGHS"
    options: Mapping[str, Any] = field(default_factory=dict)
    tolerance: float = TOLERANCE
    deadline: float = math.inf
    verbose: bool = False
    max_size: float = MAX_SIZE
    interrupted: threading.Event = field(default_factory=threading.Event)
    unit: float = 1.0  # of the objective: tolerances are relative above it, and absolute below
    work_end: float = math.inf  # the value of ``work_done()`` at which the budget is spent
    began: float = field(default_factory=lambda: time.monotonic())
    work_began: float = field(default_factory=work_done)

    def seconds(self) -> float:
        """The wall time since the call began. It is only ever shown."""
        return time.monotonic() - self.began

    def work(self) -> float:
        """The counted work since the call began."""
        return work_done() - self.work_began

    def on_highs(self) -> "Settings":
        """The same limits, for a side problem that goes to HiGHS whatever the user's solver."""
        return replace(self, solver="HIGHS", options={})

    def margin(self, value: float, tolerance: float | None = None) -> float:
        """The difference from a value of the objective that does not count, by default at the user's tolerance."""
        return margin(value, self.tolerance if tolerance is None else tolerance, self.unit)

    def violation_limit(self, threshold: float, tolerance: float | None = None) -> float:
        """A value above this violates the threshold. It never overflows, which would let an infeasible one pass."""
        return max(threshold, min(threshold + self.margin(threshold, tolerance), sys.float_info.max))

    def with_budget(self, work: float) -> "Settings":
        """Settings for a step that may do this much more work."""
        return replace(self, work_end=min(self.work_end, work_done() + work))

    def remaining(self) -> float:
        return 0.0 if self.interrupted.is_set() else max(0.0, self.deadline - time.monotonic())

    @property
    def is_unlimited(self) -> bool:
        return self.deadline == self.work_end == math.inf

    def expired(self) -> bool:
        return self.remaining() <= 0 or work_done() >= self.work_end

    @property
    def limit_name(self) -> str:
        """The limit that an expired run has met."""
        return "work limit" if work_done() >= self.work_end else "time limit"

    def raise_if_expired(self) -> None:
        if self.expired():
            raise TimeLimitError(f"The {self.limit_name} came before the list of scenarios was complete.")

    def for_outside_solver(self) -> "Settings":
        """A solver that cannot be paused must leave some of the time to the other routes."""
        return replace(self, deadline=min(self.deadline, time.monotonic() + 0.7 * self.remaining()))

    def builtin(self) -> "Settings":
        """Settings for small side problems, which always go to HiGHS and always finish."""
        return Settings(tolerance=self.tolerance, unit=self.unit)


@contextmanager
def stop_on_interrupt(settings: Settings) -> Iterator[None]:
    """Make Ctrl-C act as the time limit, so that the work so far is kept. A second one raises."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def expire(*_: object) -> None:
        if settings.interrupted.is_set():
            raise KeyboardInterrupt
        settings.interrupted.set()

    signal.signal(signal.SIGINT, expire)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def pass_on_interrupt(settings: Settings) -> None:
    """A solver caught Ctrl-C itself: hand it to Python's handler, as if the solver had not."""
    if not settings.interrupted.is_set() and callable(signal.getsignal(signal.SIGINT)):
        signal.raise_signal(signal.SIGINT)
    settings.interrupted.set()


@dataclass(frozen=True, eq=False)
class Solution:
    """What a solver said. For an LP that is ``checked``, only ``multipliers`` prove a bound."""

    status: Literal["optimal", "infeasible", "unbounded", "stopped"]
    values: Floats | None = None
    multipliers: Floats | None = None  # of the rows of an LP; >= 0 for an inequality
    objective: float = math.inf
    bound: float = -math.inf  # no solution of a MILP is lower


@dataclass(frozen=True, eq=False)
class SolveOptions:
    """What the caller knows about one solve. A solver may ignore any of it."""

    checked: bool = False  # an LP whose multipliers the caller checks, so any solver may take it
    interior: bool = False  # a large LP, for which interior point beats simplex
    dualize: bool = False  # and whose dual has the smaller normal equations
    lean: bool = False  # a MILP with quick nodes and a good cutoff, on which heuristics and cuts are wasted
    presolve: bool = False  # a MILP whose solution is checked afterwards; it gets no bound
    absolute_gap: float = 0.0
    relative_gap: float = 0.0
    cutoff: float = math.inf  # only solutions below this matter
    start: Floats | None = None  # a solution of a MILP, to improve on
    on_solution: Callable[[Floats], object] | None = None  # gets each better one as it is found
    enough: float = -math.inf  # any solution below this will do

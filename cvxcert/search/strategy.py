"""Share the time among the methods that apply, by the progress that each makes.

A method is a generator. It works for a moment and yields, with the seconds that it expects to need if it
knows. One that does not know is expected to need a multiple of the time since it last narrowed the interval.
The next turn goes to the method with the least product of time had and time needed. So a method that is about
to end gets nearly all the time, and none is ever starved.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass

from cvxcert.search.context import Context
from cvxcert.solvers.settings import Settings

Steps = Generator[float | None, None, None]

TURN_SECONDS = 0.02
_AT_ONCE_SECONDS = 0.15  # a method that ends this soon is not worth interrupting
_SOON_SECONDS = 15.0
_RIVAL = 3  # the patience of a method that often closes well before a scan would
_FULL_PROGRESS = 0.05  # the share of the gap that a turn must close to count in full
_SETUP_SECONDS, _SETUP_SECONDS_PER_ENTRY = (
    0.01,
    2e-5,
)  # of presolve, which every method but a scan begins with


@dataclass(frozen=True)
class Method:
    """One way to narrow the interval.

    ``applies`` is asked before each turn, since a new incumbent or a proof of feasibility can change the answer.
    ``patience`` is the multiple of its time without progress that the method is expected to need: small for one
    that nearly always ends soon. A method that does not ``close`` only looks for scenarios.
    """

    name: str
    applies: Callable[[Context], bool]
    run: Callable[[Context], Steps]
    patience: float
    closes: bool = True
    proves: bool = False  # its bounds can have a certificate
    presolves: bool = True


@dataclass(eq=False)
class _Runner:
    method: Method
    setup: float
    steps: Steps | None = None
    spent: float = 0.0
    idle: float = 0.0  # seconds of its own without progress
    needed: float | None = None

    def priority(self, remaining: float, is_presolved: bool, has_rival: bool) -> float:
        had = self.spent + self.setup
        if self.needed is None:
            patience = self.method.patience
            if self.method.presolves and not is_presolved:  # that is due however soon the method would end
                patience = max(patience, 1.0)
            return had * patience * (self.idle + 0.03 * self.spent + self.setup)
        if self.needed <= _AT_ONCE_SECONDS and self.spent <= 4 * _AT_ONCE_SECONDS:
            return 0.0
        if self.spent > 0.05 * remaining and 0.6 * remaining < self.needed <= remaining:
            return 0.0  # it can only just end in time
        is_soon = self.spent > _AT_ONCE_SECONDS and self.needed <= min(0.25 * remaining, _SOON_SECONDS)
        if is_soon and not has_rival:
            return had * self.needed / 30  # the others seldom close, and could save little
        if has_rival and self.method.patience == 0:  # a scan's early forecasts are hopeful
            had *= 10
        return had * self.needed * (1 if self.needed <= 1.5 * remaining else 30)


def take_turns(context: Context, methods: Sequence[Method]) -> Steps:
    """Run ``methods`` until the search is over, or none that could close it is left. It yields after each turn."""
    search, settings = context.search, context.settings
    entries = len(search.lp.tensor.value) + search.region.joint.image.nnz
    runners = [
        _Runner(method, _SETUP_SECONDS + _SETUP_SECONDS_PER_ENTRY * entries * method.presolves)
        for method in methods
        if context.options.allows(method.name)
        and (method.proves or not method.closes or not search.needs_proof)
    ]
    is_presolved = False
    try:
        while not search.is_over(settings):
            remaining = settings.remaining()
            has_rival = any(r.steps and r.method.closes and 0 < r.method.patience <= _RIVAL for r in runners)
            ranked = sorted(runners, key=lambda runner: runner.priority(remaining, is_presolved, has_rival))
            timely = (runner for runner in ranked if not settings.expired())  # asking can mean presolving
            runner = next((runner for runner in timely if runner.method.applies(context)), None)
            if runner is None or (not runner.method.closes and not _may_close(context, ranked)):
                return
            is_presolved |= runner.method.presolves
            if not _take_turn(context, runner):
                runners.remove(runner)
            yield None
    finally:
        for runner in runners:
            if runner.steps is not None:
                runner.steps.close()


def _may_close(context: Context, runners: list[_Runner]) -> bool:
    closing = sorted(
        (runner for runner in runners if runner.method.closes), key=lambda runner: not runner.steps
    )
    return any(runner.method.applies(context) for runner in closing)


def _take_turn(context: Context, runner: _Runner) -> bool:
    """Let a method work until it next yields. False if it has ended."""
    search, began = context.search, time.monotonic()
    attained, upper = search.attained, search.upper
    if runner.steps is None:
        search.report(f"{runner.method.name} begins")
        runner.steps = runner.method.run(context)
    try:
        runner.needed = next(runner.steps)
    except StopIteration:
        return False
    seconds = time.monotonic() - began
    runner.spent += seconds
    progress = 1.0 * (search.attained > attained or search.upper < upper)
    if progress and math.isfinite(gap := upper - attained):
        progress = min(1.0, (1 - (search.upper - search.attained) / gap) / _FULL_PROGRESS)
    runner.idle = (1 - progress) * (runner.idle + seconds)
    return True


def in_turns(work: Iterable[object], settings: Settings) -> Iterator[None]:
    """Go through many small pieces of work, and yield when a turn is over, and at the end or the time limit."""
    start = began = time.monotonic()
    for _ in work:
        if settings.expired():
            break
        # Turns grow, so that reporting and choosing stay a small share of a long run.
        if (now := time.monotonic()) - began > max(TURN_SECONDS, min(0.02 * (now - start), 0.5)):
            yield
            began = time.monotonic()
    yield


def finish(steps: Iterator[object]) -> None:
    deque(steps, maxlen=0)

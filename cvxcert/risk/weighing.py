"""Splitting boxes and scanning scenarios take turns. Each keeps its own interval, and the answer lies in both."""

import math
import time
from bisect import bisect_right
from collections.abc import Generator
from concurrent.futures import Executor
from dataclasses import dataclass, field

from cvxcert.distributions.states import States
from cvxcert.errors import SolverError
from cvxcert.risk.scanning import by_scanning
from cvxcert.risk.splitting import BoxCloser, by_splitting
from cvxcert.risk.tally import SMALLEST, Tally, rounding_error, units
from cvxcert.search.context import MethodOptions
from cvxcert.search.strategy import TURN_SECONDS
from cvxcert.solvers.inner.lp import InnerLP
from cvxcert.solvers.settings import Settings

_LEAD = 5  # times as much time goes to the method that is expected to gain the next digit first


@dataclass(eq=False)
class _Runner:
    name: str
    steps: Generator[None, None, None]
    tally: Tally
    seconds: list[float] = field(default_factory=lambda: [0.0])
    widths: list[float] = field(default_factory=lambda: [1.0])

    def needed(self, goal: float) -> float:
        """Seconds until its width is ``goal``, at the rate at which that has shrunk in the later half of its time."""
        earlier = max(bisect_right(self.seconds, self.seconds[-1] / 2) - 1, 0)
        width = max(self.widths[-1], goal)
        shrunk = math.log(max(self.widths[earlier], width) / width)
        return (self.seconds[-1] - self.seconds[earlier]) * math.log(width / goal) / max(shrunk, 1e-9)


class Weighing:
    """``interval()`` holds the probability that the optimum exceeds ``threshold``, at any moment.

    ``obstacle`` says why a method ended short of the whole distribution, if one did.
    """

    def __init__(
        self, inner: InnerLP, states: States, threshold: float, executor: Executor | None, settings: Settings
    ) -> None:
        self._inner, self._states, self._executor, self._settings = inner, states, executor, settings
        self._threshold, self.limit = threshold, threshold + settings.margin(threshold)
        self.tallies = {name: Tally(open=units(1.0)) for name in ("support", "enumerate")}
        self.obstacle, self._error = "", rounding_error(states)

    def interval(self) -> tuple[float, float]:
        lowers, uppers = zip(*(tally.interval(self._error) for tally in self.tallies.values()), strict=True)
        if max(lowers) > min(uppers):
            raise SolverError(
                "Two methods disagree on the probability, so neither is returned. Some scenario's value is "
                "within rounding of the threshold's tolerance, or the data is badly scaled."
            )
        return max(lowers), min(uppers)

    def turns(self) -> Generator[None, None, None]:
        """Yield after each turn, until nothing is open, no method can go on, or time is up."""
        states, allows = self._states, MethodOptions().allows
        applies = {
            "support": (states.is_compact or states.mode_probability <= SMALLEST)
            and states.keeps_digits(self._inner.lp.tensor),
            "enumerate": states.mode_probability > SMALLEST,
        }
        steps = {"support": self._splitting(), "enumerate": self._scanning()}
        runners = [_Runner(n, steps[n], self.tallies[n]) for n in steps if allows(n) and applies[n]]
        try:
            while (
                runners
                and all(tally.open for tally in self.tallies.values())
                and not self._settings.expired()
            ):
                goal = max(min(runner.widths[-1] for runner in runners) / 10, SMALLEST)
                leader = min(runners, key=lambda runner: runner.needed(goal))
                runner = min(
                    runners, key=lambda runner: runner.seconds[-1] / (_LEAD if runner is leader else 1)
                )
                if not self._take_turn(runner):
                    runners.remove(runner)
                yield
        finally:
            for each in steps.values():
                each.close()

    def _take_turn(self, runner: _Runner) -> bool:
        began = time.monotonic()
        try:
            for _ in runner.steps:
                if (seconds := time.monotonic() - began) > TURN_SECONDS or self._settings.expired():
                    runner.seconds.append(runner.seconds[-1] + seconds)
                    runner.widths.append(runner.tally.width)
                    return True
        except SolverError:
            self.obstacle = self.obstacle or "solver"
        return False

    def _splitting(self) -> Generator[None, None, None]:
        closer = BoxCloser(self._inner, self._states, self._threshold, self.limit, self._settings)
        tree, shown = closer.tree(), self.tallies["support"]
        for _ in by_splitting(closer, tree, self._executor):
            # Copied between steps, since the time limit can cut a step short and leave a box counted twice.
            shown.safe, shown.violated, shown.open = (
                closer.tally.safe,
                closer.tally.violated,
                closer.tally.open,
            )
            shown.boxes = closer.tally.boxes
            yield
        if closer.tally.open and not self._settings.expired():
            self.obstacle = "memory" if tree.open_count else "solver"

    def _scanning(self) -> Generator[None, None, None]:
        tally = self.tallies["enumerate"]
        yield from by_scanning(self._inner, self._states, self.limit, tally, self._executor, self._settings)

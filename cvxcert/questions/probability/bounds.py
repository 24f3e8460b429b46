"""Splitting boxes and scanning scenarios take turns. Each keeps its own interval, and the answer lies in both."""

import math
from collections.abc import Generator
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace

from cvxcert.engine.scheduler import Forecast, Steps, Task, in_turns, metered, take_turns
from cvxcert.engine.settings import Settings
from cvxcert.errors import SolverError
from cvxcert.questions.probability.mass import SMALLEST, MassAccount, rounding_error, units
from cvxcert.questions.probability.scanning import by_scanning
from cvxcert.questions.probability.splitting import BoxBounder, by_splitting
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.recourse.protocol import Recourse
from cvxcert.search.context import MethodOptions
from cvxcert.uncertainty.distributions.states import States


class ProbabilityBounds:
    """``interval()`` holds the probability that the optimum exceeds ``threshold``, at any moment.

    ``obstacle`` says why a method ended short of the whole distribution, if one did.
    """

    def __init__(
        self, inner: Recourse, states: States, threshold: float, executor: Executor | None, settings: Settings
    ) -> None:
        self._inner, self._states, self._executor, self._settings = inner, states, executor, settings
        self._threshold, self.limit = threshold, threshold + settings.margin(threshold)
        self.tallies = {name: MassAccount(open=units(1.0)) for name in ("support", "enumerate")}
        self.obstacle, self._error = "", rounding_error(states)

    def interval(self) -> tuple[float, float]:
        lowers, uppers = zip(*(tally.interval(self._error) for tally in self.tallies.values()), strict=True)
        if max(lowers) > min(uppers):
            raise SolverError(
                "Two methods disagree on the probability, so neither is returned. Some scenario's value is "
                "within rounding of the threshold's tolerance, or the data is badly scaled."
            )
        return max(lowers), min(uppers)

    def turns(self) -> Generator[Task, None, None]:
        """Yield after each turn, until nothing is open, no method can go on, or time is up."""
        states, allows = self._states, MethodOptions().allows
        applies = {
            "support": (states.is_compact or states.mode_probability <= SMALLEST)
            and isinstance(self._inner, InnerLP)
            and states.keeps_digits(self._inner.lp.tensor),
            "enumerate": states.mode_probability > SMALLEST,
        }
        steps = {"support": self._splitting(), "enumerate": self._scanning()}
        tasks = [Task(n, self._forecast(n, steps[n]), 0.1) for n in steps if allows(n) and applies[n]]

        def is_over() -> bool:
            return self._settings.expired() or not all(tally.open for tally in self.tallies.values())

        return take_turns(tasks, is_over)

    def _forecast(self, name: str, steps: Generator[None, None, None]) -> Steps:
        """Yield the work in which this method would narrow the best interval tenfold, at its present rate."""
        pace = Forecast(0.0)  # of the logarithm of its width
        with closing(steps):
            try:
                for _, work in metered(in_turns(steps, self._settings.expired)):
                    pace.note(work, math.log(max(self.tallies[name].width, SMALLEST)))
                    narrowest = min(other.width for other in self.tallies.values())
                    yield pace.needed(math.log(max(narrowest, SMALLEST) / 10))
            except SolverError:
                self.obstacle = self.obstacle or "solver"

    def _splitting(self) -> Generator[None, None, None]:
        assert isinstance(self._inner, InnerLP)
        bounder = BoxBounder(self._inner, self._states, self._threshold, self.limit, self._settings)
        tree = bounder.tree()
        for _ in by_splitting(bounder, tree, self._executor):
            # Copied between steps, since the time limit can cut a step short and leave a box counted twice.
            self.tallies["support"] = replace(bounder.tally)
            yield
        if bounder.tally.open and not self._settings.expired():
            self.obstacle = "memory" if tree.open_count else "solver"

    def _scanning(self) -> Generator[None, None, None]:
        tally = self.tallies["enumerate"]
        yield from by_scanning(self._inner, self._states, self.limit, tally, self._executor, self._settings)
        if tally.open and not self._settings.expired():
            self.obstacle = self.obstacle or "solver"

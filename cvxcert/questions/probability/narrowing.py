"""Methods that bound a mean take turns. Each keeps its own interval, and the answer lies in all of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from contextlib import closing

from cvxcert.engine.progress import progress_bar
from cvxcert.engine.scheduler import TURN, Forecast, Steps, Task, in_turns, metered, take_turns
from cvxcert.engine.settings import Settings
from cvxcert.errors import SolverError
from cvxcert.model.tolerances import EPSILON, TINY
from cvxcert.questions.probability.estimate import Estimate, Remainder
from cvxcert.search.context import MethodOptions


class MeanMethod(ABC):
    done = 0.0  # the share of its work that is done, if it can tell; 1 once nothing is open
    obstacle = "solver"  # why it ends, if it ends before that

    @abstractmethod
    def steps(self) -> Generator[None, None, None]:
        """Yield wherever ``interval`` and ``remainder`` may be read."""

    @abstractmethod
    def interval(self) -> tuple[float, float]: ...

    def remainder(self) -> Remainder | None:
        """What it leaves open, if that can be sampled."""
        return None


class Narrowing:
    """``interval()`` holds at any moment. It begins as ``whole``, and its ends may cross by ``slack(upper)``.

    ``obstacle`` says why a method ended short of the whole distribution, if one did. ``helpers`` take turns too.
    """

    def __init__(
        self,
        methods: dict[str, MeanMethod],
        estimate: Estimate,
        whole: tuple[float, float],
        settings: Settings,
        slack: Callable[[float], float] = lambda _: 0.0,
    ) -> None:
        self.methods = {name: method for name, method in methods.items() if MethodOptions().allows(name)}
        self.estimate, self._settings, self._slack, self.obstacle = estimate, settings, slack, ""
        (self._lower, self._upper), self.helpers = whole, list[Task]()
        self._widths = dict.fromkeys(self.methods, whole[1] - whole[0])

    @property
    def is_done(self) -> bool:
        return any(method.done == 1 for method in self.methods.values())

    def interval(self) -> tuple[float, float]:
        if self._lower > self._upper + self._slack(self._upper):
            raise SolverError(
                "Two methods contradict each other, so neither is returned. The data is badly scaled, or some "
                "scenario's value is within rounding of a threshold's tolerance."
            )
        return min(self._lower, self._upper), max(self._lower, self._upper)

    def turns(self) -> Generator[Task, None, None]:
        """Yield after each turn, until nothing is open, no method can go on, or time is up."""
        settings = self._settings
        tasks = [*self.helpers, *(Task(name, self._forecast(name), 0.1) for name in self.methods)]
        rivals = list(tasks)

        def is_due() -> bool:
            """Sampling gets a quarter of the work, unless a method is about to end."""
            is_ending = any(task.forecast < task.work for task in rivals)
            return sampling.work + TURN / 2 < sum(task.work for task in rivals) / (20 if is_ending else 3)

        samples = (0.0 for _ in in_turns(self.estimate.steps(self._narrowest, settings), settings.expired))
        sampling = Task("estimate", samples, 1.0, is_due, forecast=0.0, can_finish=False)
        tasks += [sampling] * MethodOptions().allows("estimate")
        return take_turns(tasks, lambda: settings.expired() or self.is_done)

    def run(self, tolerance: float, is_enough: Callable[[float, float], bool], sign: float = 1.0) -> None:
        """The bar shows the digits of agreement so far, as a share of those that ``tolerance`` asks for."""
        shown, wanted = 0, -math.log(min(max(tolerance, EPSILON), 0.5))
        with progress_bar(100, self._settings, unit="%") as bar, closing(self.turns()) as turns:
            for _ in turns:
                lower, upper = self.interval()
                if self._settings.verbose:
                    gap = min(1.0, (upper - lower) / max(-lower, upper, TINY))
                    done = min(int(-100 * math.log(max(gap, TINY)) / wanted), 99)
                    done = 100 if is_enough(lower, upper) else max(done, shown)
                    ends = sorted([sign * lower, sign * upper])
                    bar.set_postfix_str(f"{ends[0]:.6g} to {ends[1]:.6g}", refresh=False)
                    bar.update(done - shown)
                    shown = done
                if is_enough(lower, upper):
                    return

    def _narrowest(self) -> tuple[Remainder, float]:
        ranked = sorted(self._widths, key=self._widths.__getitem__)
        return next((left, self._widths[n]) for n in ranked if (left := self.methods[n].remainder()))

    def _forecast(self, name: str) -> Steps:
        """Yield the work in which a method would end, or narrow the best interval tenfold, at its present rate."""
        method, pace = self.methods[name], Forecast(-math.inf)  # of the logarithm of its width
        with closing(method.steps()) as steps:
            try:
                for _, work in metered(in_turns(steps, self._settings.expired)):
                    lower, upper = method.interval()
                    self._lower, self._upper = max(self._lower, lower), min(self._upper, upper)
                    self._widths[name] = upper - lower if lower < upper else 0.0
                    pace.note(work, _log(self._widths[name]))
                    to_end = pace.work * (1 / method.done - 1) if method.done else math.inf
                    yield min(pace.needed(_log(min(self._widths.values())) - math.log(10)), to_end)
            except SolverError:
                self.obstacle = self.obstacle or "solver"
        if method.done < 1 and not self._settings.expired():
            self.obstacle = self.obstacle or method.obstacle


def _log(width: float) -> float:
    return math.log(min(max(width, TINY), 1 / TINY))

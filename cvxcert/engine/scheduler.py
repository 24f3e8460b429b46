"""The one scheduler: it shares work among tasks that may each answer a question, such as the routes of a search.

A task is a generator. It works for a moment and yields the work that it expects to need in all from here on, or
``None`` if it cannot tell. The next turn goes to the task with the least

    (work done) * (work needed),    where work needed = min(forecast, work since its last progress / weight**2).

So tasks without a forecast share the work in proportion to their weights, one that narrows the interval or is about
to end gets more, and none starves. No limit enters the choice, so a longer run extends a shorter one.
"""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

from cvxcert.engine.work import charge, work_done

T = TypeVar("T")
Steps = Generator[float | None, None, None]

TURN = 0.02  # the work between two yields, where a task can choose
_HYSTERESIS = 1.2  # a task goes on until its priority has grown so much, which keeps its warm starts
_FULL_PROGRESS = 0.05  # the share of the interval that a turn must close to count in full

_left_out: ContextVar[frozenset[str]] = ContextVar("left out", default=frozenset())


@dataclass(eq=False)
class Task:
    """``setup`` is about the work before its first result. A task that cannot ``finish`` only helps the others.

    ``applies`` is asked before each turn, since what other tasks find can change the answer.
    """

    name: str
    steps: Steps
    weight: float
    applies: Callable[[], bool] = lambda: True
    setup: float = TURN
    forecast: float = math.inf
    can_finish: bool = True
    work: float = 0.0
    idle: float = 0.0  # its work since it last narrowed the interval

    def priority(self) -> float:
        guess = (self.setup + self.idle + self.work / 32) / self.weight**2
        return (self.setup + self.work) * min(self.forecast, guess)


def take_turns(
    tasks: list[Task],
    is_over: Callable[[], bool],
    interval: Callable[[], tuple[float, float]] = lambda: (0, 1),
) -> Generator[Task, None, None]:
    """Yield each task after its turn, until ``is_over()`` or none is left that can finish. A task may add others."""
    task, limit = None, 0.0
    try:
        while not is_over():
            if task is None or task not in tasks or task.priority() > limit or not task.applies():
                if (task := _choose(tasks, is_over)) is None:
                    return
                limit = _HYSTERESIS * task.priority()
            before, began = interval(), work_done()
            try:
                forecast = next(task.steps)
                task.forecast = math.inf if forecast is None else forecast
            except StopIteration:
                tasks.remove(task)
            charge(2e-5)
            task.work += (work := work_done() - began)
            task.idle = (1 - _progress(before, interval())) * (task.idle + work)
            yield task
    finally:
        for task in tasks:
            task.steps.close()


def _choose(tasks: list[Task], is_over: Callable[[], bool]) -> Task | None:
    ranked = sorted((task for task in tasks if not is_left_out(task.name)), key=Task.priority)
    able = (task for task in ranked if not is_over() and task.applies())  # lazily, since asking can be dear
    first = next(able, None)
    if first is None or first.can_finish:
        return first
    started_first = sorted((task for task in ranked if task.can_finish), key=lambda task: not task.work)
    return first if any(task.applies() for task in started_first) else None


def _progress(before: tuple[float, float], after: tuple[float, float]) -> float:
    """From 0, if the interval is as it was, to 1."""
    if after[0] <= before[0] and after[1] >= before[1]:
        return 0.0
    width = before[1] - before[0]
    closed = 1 - (after[1] - after[0]) / width if 0 < width < math.inf else 1.0
    return min(1.0, max(0.0, closed) / _FULL_PROGRESS)


def in_turns(pieces: Iterable[object], is_over: Callable[[], bool]) -> Iterator[None]:
    """Go through many small pieces of work, and yield when a turn is over, and once more at the end."""
    start = began = work_done()
    for _ in pieces:
        if is_over():
            break
        # Turns grow, so that reporting and choosing stay a small share of a long run.
        if (now := work_done()) - began > max(TURN, min((now - start) / 50, 0.5)):
            yield
            began = work_done()
    yield


def finish(steps: Iterator[object]) -> None:
    deque(steps, maxlen=0)


@contextmanager
def leaving_out(*names: str) -> Iterator[None]:
    """Give no turn to the tasks of these names, to measure what they are worth."""
    token = _left_out.set(frozenset(names))
    try:
        yield
    finally:
        _left_out.reset(token)


def is_left_out(name: str) -> bool:
    return name in _left_out.get()


@dataclass(eq=False)
class Forecast:
    """Extrapolates the rate at which a task has lowered ``left``, in any unit, in the later half of its ``work``."""

    left: float
    work: float = 0.0
    _marks: deque[tuple[float, float]] = field(default_factory=deque)

    def note(self, work: float, left: float) -> None:
        self._marks.append((self.work, self.left))
        self.work, self.left = self.work + work, left
        while len(self._marks) > 1 and self._marks[1][0] <= self.work / 2:
            self._marks.popleft()

    def needed(self, goal: float = 0.0) -> float:
        """The work until ``left`` has come down to ``goal``."""
        if self.left <= goal:
            return 0.0
        work, left = self._marks[0] if self._marks else (self.work, self.left)
        if left <= self.left:
            return math.inf
        return (self.work - work) * min((self.left - goal) / (left - self.left), 1e200)


def metered(steps: Iterable[T]) -> Iterator[tuple[T, float]]:
    """Each item, with the work that it took to make. What others do between two items does not count."""
    began = work_done()
    for item in steps:
        yield item, work_done() - began
        began = work_done()

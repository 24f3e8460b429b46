"""Go through every scenario of a discrete set, and report those above a cutoff."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from cvxcert.core.arrays import Floats, Ints
from cvxcert.core.lp import ParametricLP
from cvxcert.core.region import Region
from cvxcert.scenarios.flips import Flips, stacked
from cvxcert.scenarios.parallel import run_tasks
from cvxcert.scenarios.scanning.batch import Evaluator, Outcome
from cvxcert.scenarios.scanning.listing import Listing, Piece
from cvxcert.scenarios.scanning.look_ahead import LookAhead
from cvxcert.solvers.inner.lp import InnerLP
from cvxcert.solvers.settings import Settings

_FIRST_SIZE, _MAX_SIZE = 64, 65_536  # scenarios in a piece
_PIECE_WORK = 0.3


@dataclass(frozen=True, eq=False)
class Scanned:
    """One batch of ``count`` scenarios, none of them above ``bound``; ``repaired`` were closed by repair.

    ``points`` holds, a row each, at least those whose value exceeds the cutoff, and ``values`` their values.
    In a scan for the worst case alone, that is the cutoff as the scan itself raised it.
    ``flipped`` holds the same scenarios as an index array, which ``flips`` reads.
    While the scan ``is_learning``, it is far slower than it may become.
    """

    count: int
    bound: float
    values: Floats
    repaired: int
    flipped: Ints
    flips: Flips
    is_learning: bool

    @cached_property
    def points(self) -> Floats:
        return self.flips.points(self.flipped)


def scan(
    inner: InnerLP,
    region: Region,
    cutoff: Callable[[], float],
    *,
    only_worst: bool,
    executor: Executor | None,
    settings: Settings,
    repair: bool | None = None,
) -> Iterator[Scanned]:
    """Yield batches of a fraction of a second each. They cover the set unless ``settings`` has expired.

    ``cutoff()`` never falls. The caller may pause between batches, and use ``inner`` meanwhile.
    ``repair`` forces or forbids the repair of a central solution, which is otherwise used where it pays.
    """
    listing = Listing(region, settings)
    flips, ahead = listing.flips, LookAhead(listing)
    worker = _Worker(inner, flips, {"only_worst": only_worst, "repair": repair, "may_postpone": True})
    take = ahead.take if only_worst else listing.take
    postponed, worst = [], -np.inf
    for number, outcome, _ in _outcomes(worker, take, listing.estimate, cutoff, executor, settings):
        postponed += [outcome.postponed] if len(outcome.postponed) else []
        worst = outcome.values.max(initial=worst) if only_worst else worst
        yield _scanned(ahead.noted(number, outcome) if only_worst else outcome, flips)
    if postponed and not settings.expired():
        # The solver failed on these. Under the final cutoff they may need no solve.
        last = Evaluator(inner, flips, only_worst=only_worst, repair=repair is not False, may_postpone=False)
        for outcome in last.run(stacked(postponed), lambda: max(cutoff(), worst), 0, settings):
            yield _scanned(outcome, flips)


def scan_listed(
    inner: InnerLP,
    flips: Flips,
    arrays: Iterable[Ints],
    cutoff: float,
    *,
    executor: Executor | None,
    settings: Settings,
    repair: bool | None = None,
) -> Iterator[Scanned]:
    """Like ``scan``, for the scenarios of index arrays that ``flips`` reads. ``arrays`` may be lazy and endless.

    Batches keep the order of the rows: each covers the next ``count`` of them, which may be none.
    """
    source, waiting = iter(arrays), np.zeros((0, 0), np.intp)

    def take(size: int) -> Piece | None:
        nonlocal waiting
        while not len(waiting):
            if (following := next(source, None)) is None:
                return None
            waiting = np.asarray(following, np.intp)
        piece, waiting = Piece.of(waiting[:size]), waiting[size:]
        return piece

    parts: dict[int, list[Outcome]] = {}
    whole, due = set[int](), 0
    worker = _Worker(inner, flips, {"only_worst": False, "repair": repair, "may_postpone": False})
    for number, outcome, is_last in _outcomes(worker, take, None, lambda: cutoff, executor, settings):
        parts.setdefault(number, []).append(outcome)
        if is_last:
            whole.add(number)
        if due not in whole:
            yield _scanned(Outcome.joined([]), flips)
        while due in whole:
            whole.remove(due)
            yield _scanned(Outcome.joined(parts.pop(due)), flips)
            due += 1


def _scanned(outcome: Outcome, flips: Flips) -> Scanned:
    return Scanned(
        outcome.count,
        outcome.bound,
        outcome.values,
        outcome.repaired,
        outcome.flipped,
        flips,
        outcome.is_learning,
    )


@dataclass(frozen=True, eq=False)
class _Task:
    piece: Piece
    cutoff: float
    ahead: float  # about how many scenarios follow


class _Worker:
    def __init__(self, inner: InnerLP, flips: Flips, options: dict[str, Any]) -> None:
        self.evaluator = Evaluator(inner, flips, **options)
        plain = replace(flips)  # without what it has cached
        self.factory = partial(_worker_of, inner.lp, inner.magnitudes, plain, options)

    def run(self, task: _Task, settings: Settings) -> Outcome:
        steps = self.evaluator.run(task.piece.flipped(), lambda: task.cutoff, task.ahead, settings)
        return Outcome.joined(list(steps))


def _worker_of(lp: ParametricLP, magnitudes: Floats, flips: Flips, options: dict[str, Any]) -> _Worker:
    return _Worker(InnerLP(lp, magnitudes), flips, options)


def _outcomes(
    worker: _Worker,
    take: Callable[[int], Piece | None],
    total: int | None,
    cutoff: Callable[[], float],
    executor: Executor | None,
    settings: Settings,
) -> Iterator[tuple[int, Outcome, bool]]:
    """Yield a piece's number, what is closed of it, and whether that completes it."""
    taken, pieces = 0, 0
    largest = _MAX_SIZE if total is None else min(max(total // 16, _MAX_SIZE // 8), _MAX_SIZE)

    def next_task(size: int) -> tuple[tuple[int, int], _Task] | None:
        nonlocal taken, pieces
        if (piece := take(size)) is None:
            return None
        taken, pieces = taken + len(piece), pieces + 1
        ahead = 4 * taken if total is None else min(max(total - taken, 0), 10**18)
        return (pieces - 1, len(piece)), _Task(piece, cutoff(), ahead)

    if executor is not None:
        for (number, length), outcome in run_tasks(
            worker.factory, worker, next_task, executor, settings, first_size=_FIRST_SIZE, max_size=largest
        ):
            yield number, outcome, outcome.count == length
        return
    size, evaluator = _FIRST_SIZE, worker.evaluator
    while not settings.expired() and (item := next_task(size)):
        (number, left), task = item
        began = evaluator.meter.work()
        for outcome in evaluator.run(task.piece.flipped(), cutoff, task.ahead, settings):
            left -= outcome.count
            yield number, outcome, left == 0
        pace = len(task.piece) / max(evaluator.meter.work() - began, 1e-6)
        size = int(min(max(pace * _PIECE_WORK, size / 2, _FIRST_SIZE), 4 * size, largest))

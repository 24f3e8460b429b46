"""Go through every scenario of a discrete set, and report those above a cutoff."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from cvxcert.engine.parallel import run_tasks
from cvxcert.engine.settings import Settings
from cvxcert.model.arrays import Floats, Ints
from cvxcert.model.region import Region
from cvxcert.primal.scanning.batch import BatchResult, LpScanner, Scanner
from cvxcert.primal.scanning.restricted import RestrictedScanner
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.recourse.protocol import Recourse
from cvxcert.uncertainty.flips import Flips, stacked
from cvxcert.uncertainty.listing import Listing, Piece

_FIRST_SIZE, _MAX_SIZE = 64, 65_536  # scenarios in a piece


@dataclass(frozen=True, eq=False)
class Scanned(BatchResult):
    """A batch, with the ``flips`` that read its index array. Its ``bound`` covers the unsolved scenarios too."""

    flips: Flips

    @cached_property
    def points(self) -> Floats:
        return self.flips.points(self.flipped)


def scan(
    inner: Recourse,
    region: Region,
    cutoff: Callable[[], float],
    *,
    only_worst: bool,
    executor: Executor | None,
    settings: Settings,
) -> Iterator[Scanned]:
    """Yield batches of a fraction of a unit of work each. They cover the set unless ``settings`` has expired.

    ``cutoff()`` never falls. The caller may pause between batches, and use ``inner`` meanwhile. Scenarios on which
    the solver fails come last, as ``unsolved``.
    """
    listing = Listing(region, settings)
    flips, worker = listing.flips, _ScanWorker(inner, listing.flips, only_worst)
    postponed, worst = list[Ints](), -np.inf
    for _, result, _ in _results(worker, listing.take, listing.estimate, cutoff, executor, settings):
        postponed += [np.flatnonzero(point != flips.origin)[None] for point in result.unsolved]
        worst = result.values.max(initial=worst) if only_worst else worst
        count = result.count - len(result.unsolved)
        yield _scanned(replace(result, count=count, unsolved=[], unsolved_bound=-np.inf), flips)
    if postponed and not settings.expired():  # under the final cutoff they may need no solve
        for result in worker.scanner.run(stacked(postponed), lambda: max(cutoff(), worst), 0, settings):
            yield _scanned(result, flips)


def scan_listed(
    inner: Recourse,
    flips: Flips,
    arrays: Iterable[Ints],
    cutoff: float,
    *,
    executor: Executor | None,
    settings: Settings,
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

    parts: dict[int, list[BatchResult]] = {}
    whole, due = set[int](), 0
    worker = _ScanWorker(inner, flips, only_worst=False)
    for number, result, is_last in _results(worker, take, None, lambda: cutoff, executor, settings):
        parts.setdefault(number, []).append(result)
        if is_last:
            whole.add(number)
        if due not in whole:
            yield _scanned(BatchResult.joined([]), flips)
        while due in whole:
            whole.remove(due)
            yield _scanned(BatchResult.joined(parts.pop(due)), flips)
            due += 1


def _scanned(result: BatchResult, flips: Flips) -> Scanned:
    return Scanned(**vars(replace(result, bound=max(result.bound, result.unsolved_bound))), flips=flips)


@dataclass(frozen=True, eq=False)
class _ScanJob:
    piece: Piece
    cutoff: float
    ahead: float  # about how many scenarios follow


class _ScanWorker:
    def __init__(self, inner: Recourse, flips: Flips, only_worst: bool) -> None:
        kind: Any = LpScanner if isinstance(inner, InnerLP) else RestrictedScanner
        self.scanner: Scanner = kind(inner, flips, only_worst)
        plain = replace(flips)  # without what it has cached
        self.factory = partial(_worker_of, inner.factory(), plain, only_worst)

    def run(self, task: _ScanJob, settings: Settings) -> BatchResult:
        steps = self.scanner.run(task.piece.flipped(), lambda: task.cutoff, task.ahead, settings)
        return BatchResult.joined(list(steps))


def _worker_of(make: Callable[[], Recourse], flips: Flips, only_worst: bool) -> _ScanWorker:
    return _ScanWorker(make(), flips, only_worst)


def _results(
    worker: _ScanWorker,
    take: Callable[[int], Piece | None],
    total: int | None,
    cutoff: Callable[[], float],
    executor: Executor | None,
    settings: Settings,
) -> Iterator[tuple[int, BatchResult, bool]]:
    """Yield a piece's number, what is closed of it, and whether that completes it."""
    taken, pieces = 0, 0
    largest = _MAX_SIZE if total is None else min(max(total // 16, _MAX_SIZE // 8), _MAX_SIZE)

    def next_task(size: int) -> tuple[tuple[int, int], _ScanJob] | None:
        nonlocal taken, pieces
        if (piece := take(size)) is None:
            return None
        taken, pieces = taken + len(piece), pieces + 1
        ahead = 4 * taken if total is None else min(max(total - taken, 0), 10**18)
        return (pieces - 1, len(piece)), _ScanJob(piece, cutoff(), ahead)

    if executor is not None:
        for (number, length), result in run_tasks(
            worker.factory, worker, next_task, executor, settings, first_size=_FIRST_SIZE, max_size=largest
        ):
            yield number, result, result.count == length
        return
    size, scanner = _FIRST_SIZE, worker.scanner
    while not settings.expired() and (item := next_task(size)):
        (number, left), task = item
        began = scanner.meter.work()
        for result in scanner.run(task.piece.flipped(), cutoff, task.ahead, settings):
            left -= result.count
            yield number, result, left == 0
        pace = len(task.piece) / max(scanner.meter.work() - began, 1e-4)
        size = int(min(max(0.3 * pace, size / 2, _FIRST_SIZE), 4 * size, largest))

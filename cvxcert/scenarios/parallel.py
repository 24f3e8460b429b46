"""Send chunks to any ``concurrent.futures.Executor``, and the model only to workers that lack it."""

import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from dataclasses import replace
from typing import TypeVar

import scipy.sparse as sp

from cvxcert.core.arrays import Floats
from cvxcert.core.lp import ParametricLP
from cvxcert.errors import SolverError
from cvxcert.scenarios.batch import BatchEvaluator, Chunk, Outcome
from cvxcert.solvers.inner_lp import InnerLP
from cvxcert.solvers.settings import Settings

Tag = TypeVar("Tag")
Payload = tuple[ParametricLP, Floats]

_CHUNK_SECONDS = 0.1
_MAX_ENTRIES = 400_000  # numbers in one chunk
_MAX_MODELS = 4
_held = threading.local()  # a HiGHS model serves one thread


def _work(token: str, payload: Payload | None, chunk: Chunk) -> tuple[Outcome, float, str] | None:
    """Run on a worker. ``None`` asks for the model."""
    screens: dict[str, BatchEvaluator] = vars(_held).setdefault("screens", {})
    if token not in screens:
        if payload is None:
            return None
        while len(screens) >= _MAX_MODELS:
            del screens[next(iter(screens))]
        screens[token] = BatchEvaluator(InnerLP(*payload))
    began = time.monotonic()
    outcome = screens[token].run(replace(chunk, scenarios=chunk.scenarios.toarray()), Settings())  # type: ignore[attr-defined]
    return outcome, time.monotonic() - began, vars(_held).setdefault("name", uuid.uuid4().hex)


def run_chunks(
    warm: InnerLP,
    take: Callable[[int], tuple[Tag, Chunk] | None],
    executor: Executor | None,
    settings: Settings,
) -> Iterator[tuple[Tag, Outcome]]:
    """Solve what ``take(size)`` hands out until it has no more, or time is up. Chunks come back in any order."""
    size, largest = 16, min(2048, max(16, _MAX_ENTRIES // max(warm.lp.tensor.shape)))

    def resized(done: int, seconds: float) -> int:
        return int(min(max(done * _CHUNK_SECONDS / max(seconds, 1e-6), 4), 4 * size, largest))

    if executor is None:
        screen = BatchEvaluator(warm)
        while not settings.expired() and (item := take(size)):
            began = time.monotonic()
            outcome = screen.run(item[1], settings)
            size = resized(len(outcome.values), time.monotonic() - began)
            yield item[0], outcome
        return

    token, workers = uuid.uuid4().hex, set[str]()
    pending: dict[Future[tuple[Outcome, float, str] | None], tuple[Tag, Chunk]] = {}
    try:
        while not settings.expired():
            # Twice the workers seen so far keeps all busy and finds new ones, with few chunks in memory.
            while len(pending) < 2 * len(workers) + 3 and (item := take(size)):
                chunk = replace(item[1], scenarios=sp.csr_array(item[1].scenarios))
                pending[executor.submit(_work, token, None, chunk)] = item[0], chunk
            if not pending:
                return
            for future in wait(pending, min(settings.remaining(), 0.2), FIRST_COMPLETED).done:
                tag, chunk = pending.pop(future)
                if (answer := future.result()) is None:
                    pending[executor.submit(_work, token, (warm.lp, warm.magnitudes), chunk)] = tag, chunk
                    continue
                size = resized(len(answer[0].values), answer[1])
                workers.add(answer[2])
                yield tag, answer[0]
    except BrokenExecutor as error:
        raise SolverError(f"The executor lost its workers: {error}") from error
    finally:
        for future in pending:
            future.cancel()

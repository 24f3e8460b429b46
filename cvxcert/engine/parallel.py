"""Run tasks, such as batches of scenarios or subtrees, on any ``concurrent.futures.Executor``.

The model goes only to workers that lack it. A task that the executor loses, cancels or never starts is done
in this process, so a failing cluster costs time and never a part of the answer.
"""

import math
import multiprocessing
import os
import pickle
import signal
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, ProcessPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge, work_done
from cvxcert.model.tolerances import TINY

Tag = TypeVar("Tag")
Task = TypeVar("Task")
Result = TypeVar("Result")
Task_contra = TypeVar("Task_contra", contravariant=True)
Result_co = TypeVar("Result_co", covariant=True)

_TASK_WORK = 0.15  # long beside the cost of sending a task, and short enough to share out evenly
_STALL_SECONDS = 2.0  # seconds without an answer, after which this process joins in
_MAX_FAILURES = 8  # in a row, after which the executor is given up
_MAX_MODELS = 4  # that one thread keeps
_GRACE = 5.0  # seconds after a task in which a worker process still takes Ctrl-C to be meant for us
_held = threading.local()  # a HiGHS model serves one thread
_stops: dict[tuple[int, str], threading.Event] = {}  # by process and run, to stop tasks on our own threads


class Worker(Protocol[Task_contra, Result_co]):
    """Holds a model, and does one task after another. It returns early once ``settings`` has expired."""

    def run(self, task: Task_contra, settings: Settings, /) -> Result_co: ...


def run_tasks(
    make_worker: Callable[[], Worker[Task, Result]],
    local_worker: Worker[Task, Result],
    take: Callable[[int], tuple[Tag, Task] | None],
    executor: Executor | None,
    settings: Settings,
    *,
    first_size: int = 16,
    max_size: int = 2048,
) -> Iterator[tuple[Tag, Result]]:
    """Yield the tag and the result of each task, in any order. The caller may pause between results.

    Unless ``settings`` has expired, every task that was taken is yielded exactly once, and ran to its end.

    Parameters
    ----------
    make_worker
        Builds a worker, once in each thread of the executor. It must be picklable, like tasks and results.
    local_worker
        Does the tasks when there is no executor, and those that the executor fails to do.
    take
        ``take(size)`` gives a tag, which stays here, and a task of about ``size`` items; or ``None``
        if it has none now. It is asked again after each result, and the run ends when it has none and no
        task is out.
    executor
        Where the tasks go, or ``None`` for this process.
    settings
        Workers get a copy, with the time that remains.
    first_size, max_size
        ``size`` starts at the first, and is tuned up to the second so that a task is a fraction of a unit of work.
    """
    pool = _Outstanding[Tag, Task](executor, make_worker, settings)
    size = min(first_size, max_size)

    def next_job() -> _Job[Tag, Task] | None:
        item = take(size)
        return None if item is None else _Job(*item, size)

    try:
        while not settings.expired():
            while pool.has_room() and not settings.expired() and (job := next_job()):
                pool.submit(job)
            job, answer = pool.collect()
            if job is None:
                if pool.pending and not pool.is_stalled():
                    continue
                if settings.expired() or (job := next_job() or pool.take_back()) is None:
                    return
            if answer is None:
                if settings.expired():
                    return
                answer = _timed(local_worker, job.task, settings)
            pool.slowest = max(pool.slowest, answer.seconds)
            size = int(min(max(job.size * _TASK_WORK / max(answer.work, TINY), 1), 4 * size, max_size))
            yield job.tag, answer.result
    finally:
        pool.close()


@dataclass(frozen=True, eq=False)
class _Job(Generic[Tag, Task]):
    tag: Tag
    task: Task
    size: int


@dataclass(frozen=True, eq=False)
class _Answer:
    result: Any
    seconds: float
    work: float
    cut_short: bool
    thread: str


class _Outstanding(Generic[Tag, Task]):
    """The tasks that are out on an executor."""

    def __init__(self, executor: Executor | None, make_worker: Any, settings: Settings) -> None:
        self.pending: dict[Future[_Answer | None], _Job[Tag, Task]] = {}
        self.slowest = 0.0
        self._executor, self._settings = executor, settings
        self._is_usable = executor is not None
        self._factory = b"" if executor is None else pickle.dumps(make_worker)
        self._token, self._threads = uuid.uuid4().hex, set[str]()
        self._waited, self._failures, self._has_warned = 0.0, 0, False
        _stops[os.getpid(), self._token] = threading.Event()

    def has_room(self) -> bool:
        # Twice the threads seen so far keeps all busy and finds new ones, with few tasks in memory.
        return self._is_usable and len(self.pending) < 2 * len(self._threads) + 3

    def is_stalled(self) -> bool:
        return not self._is_usable or self._waited >= max(_STALL_SECONDS, 4 * self.slowest)

    def submit(self, job: _Job[Tag, Task], *, with_model: bool = False) -> None:
        assert self._executor is not None
        s = self._settings
        # Workers use no other solver than HiGHS.
        options = {"tolerance": s.tolerance, "unit": s.unit, "max_size": s.max_size}
        # As bytes, since Dask looks inside arguments, and takes a tuple that starts with a function for a call.
        message = pickle.dumps((job.task, options, s.remaining(), uuid.uuid4().hex))
        try:
            future = self._executor.submit(_work, self._token, self._factory if with_model else None, message)
        except Exception as error:  # broken or shut down; each kind of executor has errors of its own
            self._is_usable, future = False, Future()
            future.set_exception(error)
        self.pending[future] = job

    def collect(self) -> tuple[_Job[Tag, Task] | None, _Answer | None]:
        """Wait briefly for a job that has ended. It has no answer if it must be done again."""
        if self.pending and not self.is_stalled() and not any(future.done() for future in self.pending):
            began = time.monotonic()
            wait(self.pending, min(self._settings.remaining(), 0.1), FIRST_COMPLETED)
            self._waited += time.monotonic() - began
        for future in [future for future in self.pending if future.done()]:
            job = self.pending.pop(future)
            # An error of the task itself comes again when it is redone here, with a better traceback.
            error = CancelledError() if future.cancelled() else future.exception()
            if error is not None:
                self._note_failure(error)
                return job, None
            self._waited, self._failures = 0.0, 0
            if (answer := future.result()) is None:
                if not self._is_usable:
                    return job, None
                self.submit(job, with_model=True)
                continue
            self._threads.add(answer.thread)
            charge(answer.work / len(self._threads))
            return job, None if answer.cut_short and not self._settings.expired() else answer
        return None, None

    def take_back(self) -> _Job[Tag, Task] | None:
        """Withdraw the job that has been out the longest."""
        if (future := next(iter(self.pending), None)) is None:
            return None
        # Before Python 3.12, a process pool hangs if it loses a worker while it holds a cancelled task.
        if not isinstance(self._executor, ProcessPoolExecutor):
            future.cancel()
        return self.pending.pop(future)

    def close(self) -> None:
        _stops.pop((os.getpid(), self._token), threading.Event()).set()
        while self.take_back():
            pass

    def _note_failure(self, error: BaseException) -> None:
        self._failures += 1
        if self._failures >= _MAX_FAILURES:
            self._is_usable = False
        if not self._is_usable and not self._has_warned and not self._settings.expired():
            self._has_warned = True
            message = f"The executor failed ({error!r}), so the work goes on in this process."
            warnings.warn(message, RuntimeWarning, stacklevel=2)


def _timed(worker: Worker[Task, Any], task: Task, settings: Settings) -> _Answer:
    began, work_began = time.monotonic(), work_done()
    result = worker.run(task, settings)
    thread = vars(_held).setdefault(f"name in {os.getpid()}", uuid.uuid4().hex)
    return _Answer(result, time.monotonic() - began, work_done() - work_began, settings.expired(), thread)


def _work(token: str, factory: bytes | None, message: bytes) -> _Answer | None:
    """Run on the executor. ``None`` asks for the factory."""
    with _Interrupt.guard() as interrupted:
        task, options, seconds, _ = pickle.loads(message)
        stop = _stops.get((os.getpid(), token), interrupted)
        settings = Settings(**options, deadline=time.monotonic() + seconds, interrupted=stop)
        workers: dict[str, Worker[Any, Any]] = vars(_held).setdefault("workers", {})
        if token not in workers:
            if factory is None:
                return None
            while len(workers) >= _MAX_MODELS:
                del workers[next(iter(workers))]
            workers[token] = pickle.loads(factory)()
        workers[token] = workers.pop(token)  # the least recently used goes first
        return _timed(workers[token], task, settings)


class _Interrupt:
    """Ctrl-C in a worker process, which a terminal sends to the whole process group.

    During one of our tasks it ends that task early. Just after one it is ignored, since a worker that dies
    between tasks breaks its pool. At any other time it does what it did before.
    """

    def __init__(self, previous: Any = None) -> None:
        self._previous, self._event, self._until = previous, threading.Event(), 0.0

    @classmethod
    def guard(cls) -> "_Interrupt":
        is_worker = multiprocessing.parent_process() and threading.current_thread() is threading.main_thread()
        handler = signal.getsignal(signal.SIGINT)
        if not is_worker or not callable(handler):
            return cls()
        if not isinstance(handler, cls):
            signal.signal(signal.SIGINT, handler := cls(handler))
        return handler

    def __call__(self, number: int, frame: Any) -> None:
        if time.monotonic() > self._until:
            self._previous(number, frame)
        self._event.set()

    def __enter__(self) -> threading.Event:
        self._event, self._until = threading.Event(), math.inf
        return self._event

    def __exit__(self, *_: object) -> None:
        self._until = time.monotonic() + _GRACE

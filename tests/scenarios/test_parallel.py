"""Every task comes back once and whole, whatever becomes of the executor."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from itertools import count

import pytest

from cvxcert.engine import parallel
from cvxcert.engine.settings import Settings


class Halver:
    """Splits a range in two, as a branch and bound splits a node."""

    def run(self, span, settings):
        middle = len(span) // 2
        return None if settings.expired() else [span[:middle], span[middle:]] if middle else []


def leaves(executor, size=40):
    waiting, found = [range(size)], []

    def take(_):
        return (span := waiting.pop(), span) if waiting else None

    for span, halves in parallel.run_tasks(Halver, Halver(), take, executor, Settings()):
        waiting += halves
        found += [] if halves else span
    return sorted(found)


class Faulty(Executor):
    """Runs tasks at once, except that ``fault(future)`` gets every ``period``-th."""

    def __init__(self, fault, period):
        self.fault, self.period, self.submitted = fault, period, count(1)

    def submit(self, function, *arguments):
        future = Future()
        if next(self.submitted) % self.period:
            future.set_result(function(*arguments))
        else:
            self.fault(future)
        return future


def refuse(_):
    raise BrokenExecutor


FAULTS = {
    "cancelled": Future.cancel,
    "killed": lambda future: future.set_exception(OSError("the worker died")),
    "interrupted": lambda future: future.set_exception(KeyboardInterrupt()),
    "never started": lambda future: None,
    "broken": refuse,
}


def test_a_source_may_have_more_once_a_result_is_back():
    assert leaves(None) == list(range(40))
    with ThreadPoolExecutor(2) as executor:
        assert leaves(executor) == list(range(40))


@pytest.mark.filterwarnings("ignore:The executor failed")
@pytest.mark.parametrize("period", [1, 2, 7])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_lost_task_is_done_again(fault, period, monkeypatch):
    monkeypatch.setattr(parallel, "_STALL_SECONDS", 0.01)
    assert leaves(Faulty(FAULTS[fault], period)) == list(range(40))


def test_an_executor_that_always_fails_is_reported():
    with pytest.warns(RuntimeWarning, match="the worker died"):
        leaves(Faulty(FAULTS["killed"], 1))


def test_a_task_that_a_worker_cut_short_is_done_again(monkeypatch):
    monkeypatch.setattr(parallel, "Settings", lambda **_: Settings(deadline=0))  # on the workers alone
    with ThreadPoolExecutor(1) as executor:
        assert leaves(executor) == list(range(40))


class Waiter:
    started = threading.Event()

    def run(self, _, settings):
        self.started.set()
        while not settings.expired():
            time.sleep(0.001)


@pytest.mark.parametrize("seconds", [0.2, 1e9])
def test_threads_stop_at_the_time_limit_and_on_ctrl_c(seconds):
    settings = Settings(deadline=time.monotonic() + seconds)
    Waiter.started.clear()
    with ThreadPoolExecutor(2) as executor:
        if seconds > 1:
            executor.submit(lambda: Waiter.started.wait() and settings.interrupted.set())
        list(parallel.run_tasks(Waiter, Waiter(), lambda _: (0, 0), executor, settings))
    assert settings.expired()


CTRL_C = """
import multiprocessing, os, signal, sys
from concurrent.futures import ProcessPoolExecutor
import cvxpy as cp, numpy as np, cvxcert as cc

class Pool(ProcessPoolExecutor):
    left = int(sys.argv[1])

    def submit(self, *arguments):
        future = super().submit(*arguments)
        self.left -= 1
        if self.left == 0:
            os.killpg(os.getpid(), signal.SIGINT)  # this script leads a process group of its own
        return future

signal.signal(signal.SIGINT, signal.default_int_handler)
hit, y = cp.Parameter(29), cp.Variable(29)
problem = cp.Problem(cp.Minimize(cp.sum(y)), [y >= cp.multiply(np.arange(29), hit)])
with Pool(2, multiprocessing.get_context("fork")) as pool:
    ProcessPoolExecutor.submit(pool, int).result()  # the workers start with Python's own handler
    result = cc.certify(problem, cc.Binary(hit, exactly=14), method="enumerate", executor=pool)
print(pool.left <= 0, 0 < result.attained <= sum(range(15, 29)) <= result.bound)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and process groups")
@pytest.mark.parametrize("tasks", [1, 25])
def test_one_ctrl_c_with_a_process_pool_gives_the_interval_so_far(tasks):
    command = [sys.executable, "-c", CTRL_C, str(tasks)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True) as child:
        try:
            assert (child.communicate(timeout=120)[0].split(), child.returncode) == (["True", "True"], 0)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)

"""Whether large models keep the time limit, and how their set-up grows: `python -m benchmarks.overruns`.

The set-up is reading the problem and its set, and loading the inner LP into HiGHS. Its time is the processor's, and
its memory is the peak of what Python and NumPy allocate. Their growth is a ratio to a model of a tenth the size.
"""

import argparse
import gc
import math
import multiprocessing
import sys
import time
import tracemalloc
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

import cvxcert as cc
from benchmarks.harness import machine
from benchmarks.harness.isolation import isolated
from benchmarks.harness.markdown import brief, interval, print_table, seconds
from benchmarks.harness.measurement import Measurement
from benchmarks.models import large
from cvxcert.api.instance import read_instance
from cvxcert.solvers.inner.lp import InnerLP

TIME_LIMIT = 5.0
MAX_GROWTH = 15.0  # of the set-up's time and memory, at ten times the size
_CAP = 60.0  # seconds after which a run counts as one that never returns
_REPEATS = 3


@dataclass(frozen=True)
class Case:
    build: Callable[[int], large.Question]
    size: int
    max_seconds: float = 1.3 * TIME_LIMIT
    max_megabytes: float = math.inf


CASES = {
    "survival": Case(large.survival, 10),
    "budget": Case(large.budget, 5_000),
    "hull": Case(large.hull, 10_000),
    "loops": Case(large.loops, 20_000, max_seconds=20),
    "matrix": Case(large.matrix, 25_000, max_megabytes=600),
}


def limited_run(case: Case) -> Measurement:
    """The time is that of the call alone, since building the model is CVXPY's work."""
    question = case.build(case.size)
    began = time.perf_counter()
    result = cc.certify(*question, time_limit=TIME_LIMIT)
    return Measurement(result.attained, result.bound, time.perf_counter() - began)


def _load(question: large.Question) -> None:
    instance = read_instance(*question)
    InnerLP(instance.lp, instance.region.joint.entry_magnitudes())


def set_up(build: Callable[[int], large.Question], size: int) -> tuple[float, int]:
    """The least seconds of several set-ups, and the peak bytes of one more: tracing memory takes time."""
    question, times = build(size), []
    for _ in range(_REPEATS):
        gc.collect()
        began = time.process_time()
        _load(question)
        times.append(time.process_time() - began)
    tracemalloc.start()
    try:
        _load(question)
        return min(times), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _set_up_apart(case: Case, size: int) -> tuple[float, int]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(set_up, case.build, size).result()


def misses(case: Case, run: Measurement, time_growth: float, memory_growth: float) -> list[str]:
    """Name the targets that were missed. A figure that could not be measured is NaN, and misses."""
    checks = {
        "time": run.seconds <= case.max_seconds,
        "memory": run.megabytes <= case.max_megabytes,
        "growth of time": time_growth <= MAX_GROWTH,
        "growth of memory": memory_growth <= MAX_GROWTH,
    }
    return [name for name, is_met in checks.items() if not is_met]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.overruns", description=__doc__)
    parser.add_argument("models", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    names = parser.parse_args(arguments).models or list(CASES)
    if unknown := [name for name in names if name not in CASES]:
        parser.error(f"no such model: {', '.join(unknown)}")

    rows, is_met = [], True
    for name in names:
        case = CASES[name]
        run = isolated(partial(limited_run, case), _CAP)
        print(f"{name} {case.size}: {seconds(run)}", file=sys.stderr)
        small_seconds, small_bytes = _set_up_apart(case, case.size // 10)
        set_up_seconds, peak_bytes = _set_up_apart(case, case.size)
        time_growth, memory_growth = set_up_seconds / small_seconds, peak_bytes / small_bytes
        missed = misses(case, run, time_growth, memory_growth)
        is_met &= not missed
        figures = map(
            brief, (run.seconds / TIME_LIMIT, run.megabytes, set_up_seconds, time_growth, memory_growth)
        )
        rows.append(
            [
                f"{name} {case.size:,}",
                run.error or interval(run),
                seconds(run),
                *figures,
                ", ".join(missed) or "none",
            ]
        )

    print(f"## Large models with time_limit={TIME_LIMIT:g}\n")
    growth = ["set-up seconds", "growth of time", "growth of memory"]
    print_table(
        ["model", "interval", "seconds", "seconds / limit", "peak MB", *growth, "targets missed"], rows
    )
    print(machine.describe())
    return int(not is_met)


if __name__ == "__main__":
    sys.exit(main())

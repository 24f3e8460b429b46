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
from typing import Any

import numpy as np

import cvxcert as cc
from benchmarks.harness import machine
from benchmarks.harness.isolation import isolated
from benchmarks.harness.markdown import brief, interval, print_table, seconds
from benchmarks.harness.measurement import Measurement
from benchmarks.models import large
from cvxcert.api.instance import read_instance
from cvxcert.recourse.lp.warm import InnerLP

MAX_GROWTH = 15.0  # of the set-up's time and memory, at ten times the size
_CAP = 60.0  # seconds after which a run counts as one that never returns
_REPEATS = 3


def _certify(question: Any, limit: float) -> tuple[float, float]:
    result = cc.certify(*question, time_limit=limit)
    return result.attained, result.bound


def _evaluate(question: Any, limit: float) -> tuple[float, float]:
    problem, failures = question
    value = cc.evaluate(problem, [{failures.p: np.zeros(failures.p.shape)}], time_limit=limit)[0]
    return value, value


def _plan(function: Callable[..., cc.Design | cc.Policy], question: Any, limit: float) -> tuple[float, float]:
    result = function(*question, time_limit=limit)
    return result.best_possible, result.cost


@dataclass(frozen=True)
class Case:
    build: Callable[[int], Any]
    size: int
    ask: Callable[[Any, float], tuple[float, float]] = _certify
    limit: float = 5.0
    max_overrun: float = 1.3
    max_megabytes: float = math.inf


CASES = {
    "survival": Case(large.survival, 10),
    "budget": Case(large.budget, 5_000),
    "hull": Case(large.hull, 10_000),
    "loops": Case(large.loops, 20_000, max_overrun=4),
    "matrix": Case(large.matrix, 25_000, max_megabytes=600),
    "backbone": Case(large.backbone, 10_000, limit=15),
    "grid": Case(large.grid, 2_600, _evaluate, limit=15),
    "production": Case(large.production, 365, partial(_plan, cc.policy), limit=15, max_megabytes=1_000),
    "location": Case(large.location, 1_000, partial(_plan, cc.design), limit=15),
    "groups": Case(large.groups, 2_970, partial(_plan, cc.policy), limit=15, max_megabytes=1_000),
}


def limited_run(case: Case) -> Measurement:
    """The time is that of the call alone, since building the model is CVXPY's work. A refusal ends it too."""
    question = case.build(case.size)
    began = time.perf_counter()
    try:
        ends = case.ask(question, case.limit)
    except (cc.SizeError, cc.TimeLimitError) as error:
        return Measurement(seconds=time.perf_counter() - began, note=type(error).__name__)
    return Measurement(*ends, time.perf_counter() - began)


def _load(question: Any) -> None:
    instance = read_instance(*question[:2], first_stage=question[2] if question[2:] else ())
    InnerLP(instance.lp, instance.region.joint.entry_magnitudes())


def set_up(build: Callable[[int], Any], size: int) -> tuple[float, int]:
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
        "time": run.seconds <= case.max_overrun * case.limit,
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
            brief, (run.seconds / case.limit, run.megabytes, set_up_seconds, time_growth, memory_growth)
        )
        rows.append(
            [
                f"{name} {case.size:,}",
                run.error or run.note or interval(run),
                f"{case.limit:g}",
                seconds(run),
                *figures,
                ", ".join(missed) or "none",
            ]
        )

    print("## Large models under a time limit\n")
    growth = ["set-up seconds", "growth of time", "growth of memory"]
    print_table(
        ["model", "interval", "limit", "seconds", "seconds / limit", "peak MB", *growth, "targets missed"],
        rows,
    )
    print(machine.describe())
    return int(not is_met)


if __name__ == "__main__":
    sys.exit(main())

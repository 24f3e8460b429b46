"""Enumeration with more workers, and with more scenarios."""

import logging
import math
import multiprocessing
import os
import time
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from itertools import count

import cvxcert as cc
from benchmarks.field_cases import ALL_CASES
from benchmarks.harness.markdown import brief, print_table, ratio, seconds
from benchmarks.harness.measurement import Measurement, timed, warm_up
from benchmarks.harness.run import Run
from benchmarks.models import power
from benchmarks.sections.real_input import certify_grid


def workers(run: Run) -> None:
    """Two workers against one.

    Each pool is started, and has loaded cvxcert, before the clock starts. This needs two idle cores.
    Without the grid of 240 buses in the outside data, it takes a case that is too short to gain much.
    """
    has_data = run.data is not None and (run.data / ALL_CASES["published240_k3"].file).exists()
    case = "grid118_k2" if run.quick else "published240_k3" if has_data else "grid118_k3"
    field = ALL_CASES[case]
    question = field.model(field.data(0, run.data))

    def enumerate_on(pool: str, size: int) -> Measurement:
        with _POOLS[pool](size) as executor:
            _wait_for(executor, size)
            return timed(partial(cc.certify, *question, method="enumerate", executor=executor))

    if find_spec("distributed") is None:
        print("Dask is skipped: it is not installed.\n")
    found = {
        pool: [run.measure(f"{pool} of {size}", case, partial(enumerate_on, pool, size)) for size in (1, 2)]
        for pool in _POOLS
        if pool != "Dask" or find_spec("distributed")
    }
    print_table(
        ["case", "pool", "one worker s", "two workers s", "one / two"],
        [[case, pool, seconds(one), seconds(two), ratio(one, two)] for pool, (one, two) in found.items()],
    )
    for pool, (one, two) in found.items():
        print(f"- **{pool}: two workers are {ratio(one, two)} times as fast as one.**")
    least, most = field.known

    def is_right(measured: Measurement) -> bool:
        if least == most:
            return measured.is_exactly(least)
        return measured.is_exactly(measured.attained) and least <= measured.bound < least + 0.02

    run.check(
        "the load shed is the known one, or a published one to its two decimals",
        ((pool, is_right(measured)) for pool, both in found.items() for measured in both),
    )


def memory(run: Run) -> None:
    """Peak memory against the number of scenarios enumerated.

    Each row is a process of its own, on case24.
    """
    grid = power.read_grid("case24")
    found = {
        outages: run.measure(
            "enumerate alone",
            f"case24, {outages} outages",
            partial(certify_grid, grid, outages, method="enumerate"),
            alone=True,
        )
        for outages in ((2, 3) if run.quick else (2, 3, 4))
    }
    sizes = {outages: math.comb(len(grid.lines), outages) for outages in found}
    print_table(
        ["outages", "scenarios", "MW", "s", "peak MB"],
        [[k, f"{sizes[k]:,}", m.bound, seconds(m), brief(m.megabytes)] for k, m in found.items()],
    )
    few, many = min(found), max(found)
    growth = found[many].megabytes / found[few].megabytes
    print(f"- **{sizes[many] / sizes[few]:.0f} times the scenarios take {growth:.2f} times the memory.**")
    run.check(
        "the load shed is the known one",
        ((f"{k} outages", found[k].is_exactly(power.KNOWN_SHED["case24", k])) for k in (2, 3)),
    )


def _process_pool(size: int) -> Executor:
    return ProcessPoolExecutor(size, multiprocessing.get_context("spawn"))


@contextmanager
def _dask_pool(size: int) -> Iterator[Executor]:
    from distributed import Client, LocalCluster

    quiet = {"dashboard_address": None, "silence_logs": logging.ERROR}
    with (
        LocalCluster(n_workers=size, threads_per_worker=1, host="127.0.0.1", **quiet) as cluster,
        Client(cluster) as client,
    ):
        yield client.get_executor()


_POOLS = {"ProcessPoolExecutor": _process_pool, "Dask": _dask_pool}


def _wait_for(executor: Executor, size: int) -> None:
    ready, tickets = set[int](), count()
    while len(ready) < size:
        ready.update(executor.map(_get_ready, [next(tickets) for _ in range(2 * size)]))


def _get_ready(_ticket: int) -> int:
    """The ticket keeps Dask from taking two calls for one."""
    warm_up()
    time.sleep(0.1)  # leaves the next call to another worker
    return os.getpid()

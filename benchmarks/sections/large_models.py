"""Genome-scale metabolic models, and the supply chain of 2,500 links."""

import math
import time
from collections import Counter
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import cvxcert as cc
from benchmarks.cases import load_network
from benchmarks.harness.markdown import brief, interval, print_table, seconds
from benchmarks.harness.measurement import Measurement, at_most, was_capped
from benchmarks.harness.run import Run
from cvxcert import supplychain as sc
from examples import metabolic_knockouts

_LONG = 5  # times the time limit, for triples and for plans
# Fast-SL's counts of minimal lethal sets, by size from 1 (Pratapa et al. 2015, through RamanLab/FastSL).
_PUBLISHED = {"iNJ661": (309, 75, 140), "iAF1260": (278, 96, 247)}


def lethal_sets(run: Run) -> None:
    """Minimal lethal sets of reactions, against the counts that Fast-SL publishes.

    Triples get five times the time limit.
    """
    rows, right = [], []
    for name, size in [("iNJ661", 2), ("iAF1260", 2), ("iNJ661", 3)]:
        if (file := run.outside(Path("metabolic", metabolic_knockouts.FILES[name][0]))) is None:
            continue
        cell, cap = (
            metabolic_knockouts.read_cell(name, file.parent),
            run.time_limit * (_LONG if size > 2 else 1),
        )
        case, published = f"{name}, up to {size}", _PUBLISHED[name][:size]
        found = run.measure("lethal sets", case, partial(_count_lethal, cell, size, cap), cap, alone=True)
        rows.append([case, found.note, _listed(published), seconds(found), brief(found.megabytes)])
        is_part = found.capped and found.count <= sum(published)
        right.append((case, is_part or found.note == _listed(published)))
    print_table(["model", "found, by size", "published", "s", "MB"], rows)
    run.check("a whole list has the published counts, and a part of one has no more", right)


def _listed(counts: Any) -> str:
    return ", ".join(map(str, counts))


def _count_lethal(cell: metabolic_knockouts.Cell, size: int, cap: float) -> Measurement:
    began, counts, capped = time.perf_counter(), Counter(), True
    with suppress(cc.TimeLimitError):
        for lethal in metabolic_knockouts.lethal_sets(cell, size, time_limit=cap):
            counts[len(lethal)] += 1
        capped = False
    note = _listed(counts[k] for k in range(1, size + 1))
    return Measurement(seconds=time.perf_counter() - began, capped=capped, count=counts.total(), note=note)


def large_network(run: Run) -> None:
    """Worst cases of the network of 2,500 links, as it is and with capacity to spare."""
    rows, right = [], []
    for case, metric, factor, failures, known in [
        ("utilization, (1,1,1)", sc.utilization, 1, {"exactly": (1, 1, 1)}, 1.750855),
        ("lost demand, 5 times the capacity, 2 failures", sc.lost_demand, 5, {"at_most": 2}, 0.0),
    ]:
        solve = partial(_certify, _large(factor), metric, failures, time_limit=run.time_limit)
        found = run.measure("auto", f"large, {case}", solve, run.time_limit, alone=True)
        rows.append([case, interval(found), known, found.note, seconds(found), brief(found.megabytes)])
        right.append((case, found.encloses(known)))
    print_table(["case", "cvxcert", "known", "how", "s", "MB"], rows)
    run.check("the interval holds the known value", right)


def large_plans(run: Run) -> None:
    """`augment` on the network of 2,500 links.

    A plan gets five times the time limit. Its network is then certified on its own, off the clock.
    """
    rows, right, cap = [], [], _LONG * run.time_limit
    for case, failures in [("1 failure", {"at_most": 1}), ("(1,1,1)", {"exactly": (1, 1, 1)})]:
        solve = partial(_augment, _large(1), failures, cap, run.time_limit)
        found = run.measure("augment", f"large, {case}, {cap:g} s", solve, cap + run.time_limit, alone=True)
        rows.append(
            [case, interval(found), seconds(found), brief(found.megabytes), found.afterwards, found.note]
        )
        right.append((case, not found.error and found.note != "REFUTED"))
    print_table(["failures", "cost", "s", "MB", "utilization proved", "target"], rows)
    run.check("no scenario overloads a planned network", right)


def _large(factor: float) -> sc.Network:
    network = load_network("large")
    return sc.Network.from_frames(
        network.links.assign(capacity=factor * network.links["capacity"]), network.demand
    )


def _certify(network: sc.Network, metric: Any, failures: dict[str, Any], **options: Any) -> cc.Result:
    model = metric(network)
    return cc.certify(model.problem, model.link_failures(**failures), **options)


def _augment(network: sc.Network, failures: dict[str, Any], cap: float, check_cap: float) -> Measurement:
    began = time.perf_counter()
    plan = sc.augment(network, lambda model: model.link_failures(**failures), time_limit=cap)
    spent, proved, note = time.perf_counter() - began, math.nan, "no plan"
    if plan.network is not None:
        check = _certify(plan.network, sc.utilization, failures, threshold=1, time_limit=check_cap)
        proved = check.bound
        note = "proved" if at_most(proved, 1) else "not refuted" if at_most(check.attained, 1) else "REFUTED"
    capped = was_capped(spent, cap) and plan.status != "optimal"
    return Measurement(plan.best_possible, plan.cost, spent, capped=capped, afterwards=proved, note=note)

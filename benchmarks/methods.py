"""The ways to solve a supply-chain case, each timed from the network to the answer.

A measurement is saved under its method and its case, so a benchmark finds what another has solved.
"""

import math
import time
from functools import partial
from typing import Any

import cvxcert as cc
from benchmarks.baselines import minimum_cut
from benchmarks.cases import Case
from benchmarks.harness.measurement import Measurement, was_capped
from benchmarks.harness.run import Run
from benchmarks.models.augmentation import with_slack
from cvxcert import supplychain as sc

AS_IN_THE_PAPER = {"method": "rlt", "products": "full", "tighten": False}


def certify(case: Case, *, slack: bool = False, **options: Any) -> cc.Result:
    model, uncertainty = case.question(slack=slack)
    return cc.certify(model.problem, uncertainty, **options)


def certified(run: Run, name: str, case: Case, cap: float, **options: Any) -> Measurement:
    case.load()
    return run.measure(name, case.name, partial(certify, case, time_limit=cap, **options), cap)


def exact(run: Run, case: Case) -> Measurement:
    """It gets the same cap as the baselines that it is compared with."""
    return certified(run, "exact", case, run.cap, method="exact")


def grown_rlt(run: Run, case: Case) -> Measurement:
    return certified(run, "grown RLT", case, run.time_limit, method="rlt")


def paper_rlt(run: Run, case: Case) -> Measurement:
    return certified(run, "paper RLT", case, run.cap, slack=True, **AS_IN_THE_PAPER)


def hand_written_milp(run: Run, case: Case) -> Measurement:
    solve = partial(minimum_cut, case.load(), case.metric, case.exactly, run.cap)
    return run.measure("hand-written MILP", case.name, solve, run.cap)


def augmented(run: Run, case: Case, method: str) -> Measurement:
    """The cheapest augmentation. Its network is certified afterwards, off the clock, for `afterwards`."""
    network, cap = case.load(), run.cap if method == "exact" else run.time_limit
    failures = partial(sc.Model.link_failures, exactly=case.exactly)

    def augment() -> Measurement:
        began = time.perf_counter()
        plan = sc.augment(network, failures, method=method, time_limit=cap)
        seconds, afterwards = time.perf_counter() - began, math.nan
        if plan.network is not None:
            model, uncertainty = case.question(network=plan.network)
            afterwards = cc.certify(model.problem, uncertainty, method="exact").bound
        capped = was_capped(seconds, cap) and plan.status != "optimal"
        return Measurement(plan.best_possible, plan.cost, seconds, capped=capped, afterwards=afterwards)

    return run.measure(f"augment by {method}", case.label, augment, cap)


def paper_lp(run: Run, case: Case) -> Measurement:
    """The paper's augmentation: one LP, the dual of the full RLT of its slack form."""
    network = case.load()

    def design() -> cc.Design:
        problem, uncertainty, extra = with_slack(network, case.exactly)
        return cc.design(problem, uncertainty, [extra], time_limit=run.cap, **AS_IN_THE_PAPER)

    return run.measure("paper LP", case.label, design, run.cap)

"""The clock steers nothing: a call gives the same answer by the same steps, however fast the machine seems."""

import time

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert import supplychain as sc
from cvxcert.api.instance import read_instance
from cvxcert.engine.settings import Settings
from cvxcert.errors import TimeLimitError
from cvxcert.prover.recourse import RecourseSolver
from examples import facility_location, power_outages, uncertain_yields
from examples.grids import read_grid

MARKET = facility_location.random_market(10, seed=0)
GRID = power_outages.model(read_grid("pglib_opf_case24_ieee_rts"), outages=2)
NETWORK = sc.lost_demand(sc.Network.random("T3", seed=1))
FAILURES = NETWORK.link_failures(at_most=2)
TRANSPORT = facility_location.transportation(MARKET, MARKET.even_sizes)
YIELDS = uncertain_yields.model(uncertain_yields.random_plants(4, seed=0), budget=2)
LOCATION = facility_location.model(MARKET)


def worst_case(question, **options):
    result = cc.certify(*question, **options)
    steps = [(step.step, step.bound, step.attained) for step in result.history]
    return result.lower, result.upper, str(result.scenario), result.basis, result.work, steps


def designed():
    plan = cc.design(*LOCATION)
    return plan.lower, plan.upper, str(plan.values), str(plan.scenarios), plan.basis, plan.work


def likely():
    risk = cc.probability(NETWORK.problem, cc.Independent(NETWORK.failed, 0.02), 0, work_limit=0.3)
    return risk.lower, risk.upper, str(risk.likeliest), risk.work


def ruled():
    rule = cc.policy(*LOCATION)
    return rule.lower, rule.upper, str(rule.intercept), rule.work


QUESTIONS = {
    "transport": lambda: worst_case(TRANSPORT, method="exact"),
    "grid": lambda: worst_case(GRID, time_limit=3000),
    "yields": lambda: worst_case(YIELDS, work_limit=0.3),
    "violations": lambda: str(list(cc.violations(NETWORK.problem, FAILURES, 0))),
    "design": designed,
    "probability": likely,
    "policy": ruled,
}


@pytest.mark.slow
@pytest.mark.parametrize("question", QUESTIONS)
def test_the_pace_of_the_clocks_changes_nothing(monkeypatch, question):
    answers, real = (
        [],
        {name: getattr(time, name) for name in ("monotonic", "perf_counter", "process_time", "time")},
    )
    for pace in (3, 1 / 5):
        for name, clock in real.items():
            monkeypatch.setattr(time, name, lambda c=clock, start=clock(), p=pace: start + p * (c() - start))  # noqa: B008
        answers.append(QUESTIONS[question]())
    assert answers[0] == answers[1]


def test_a_longer_run_extends_a_shorter_one():
    short, long = (cc.certify(*YIELDS, tolerance=1e-9, work_limit=limit) for limit in (0.15, 0.4))
    steps, longer = (
        [(step.step, step.bound, step.attained) for step in each.history] for each in (short, long)
    )
    assert 0.15 <= short.work < 0.3 < long.work and len(steps) > 5 and "limit" in short.advice
    assert steps[:-2] == longer[: len(steps) - 2]  # the limit cuts the last turn short


def test_a_list_that_the_work_limit_cuts_short_is_an_error():
    with pytest.raises(cc.TimeLimitError, match="work limit"):
        list(cc.violations(*GRID, 0, work_limit=0.01))


@pytest.mark.parametrize("limit", [-1, "1"])
def test_a_work_limit_is_a_number(limit):
    with pytest.raises(cc.UsageError, match="work_limit"):
        cc.certify(*GRID, work_limit=limit)


def test_the_prover_leaves_a_large_solve_once_its_work_is_spent():
    need, ship = cp.Parameter(100), cp.Variable((100, 100), nonneg=True)
    cost = cp.sum(cp.multiply(np.random.default_rng(0).uniform(1, 2, ship.shape), ship))
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(ship, axis=0) >= need, cp.sum(ship, axis=1) <= 1])
    instance = read_instance(problem, cc.Box(need, 0, 1))
    no_rows, spent = np.zeros(len(instance.lp.equality), bool), Settings().with_budget(0)
    with pytest.raises(TimeLimitError):
        RecourseSolver(instance.lp, instance.region.joint, 200.0, no_rows, spent).solve(np.ones(100))

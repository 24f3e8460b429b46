"""``design`` on models whose best first stage is known."""

from itertools import combinations, pairwise
from math import inf

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from tests.support.oracle import assert_exact, at_most, near, solved


def test_the_location_problem_of_zeng_and_zhao():
    """Zeng and Zhao (2013), Operations Research Letters 41(5): the optimum is 33,680."""
    rise, opened = cp.Parameter(3), cp.Variable(3, boolean=True)
    size, ship = cp.Variable(3, nonneg=True), cp.Variable((3, 3), nonneg=True)
    freight = np.array([[22, 33, 24], [33, 23, 30], [20, 25, 27]])
    cost = opened @ [400, 414, 326] + size @ [18, 25, 20] + cp.sum(cp.multiply(freight, ship))
    served = cp.sum(ship, axis=0) >= np.array([206, 274, 220]) + 40 * rise
    problem = cp.Problem(cp.Minimize(cost), [size <= 800 * opened, cp.sum(ship, axis=1) <= size, served])
    rises = cc.Polyhedron(rise, [rise >= 0, rise <= 1, cp.sum(rise) <= 1.8, rise[0] + rise[1] <= 1.2])
    plan = cc.design(problem, rises, [opened, size])
    assert (plan.status, plan.cost, plan.best_possible) == ("optimal", near(33_680), near(33_680))
    assert_exact(cc.certify(problem, rises, fixed=plan.values), 33_680)
    assert_exact(cc.certify(problem, rises, fixed={opened: [1, 0, 0], size: [772, 0, 0]}), 35_238)


@pytest.mark.parametrize("method", ["exact", "rlt"])
def test_the_portfolio_of_bertsimas_and_sim(method):
    """Bertsimas and Sim (2004), The Price of Robustness, with a budget of 5: RSOME's manual gives 1.17089."""
    n, i = 150, np.arange(1, 151)
    gain, share = cp.Parameter(n), cp.Variable(n, nonneg=True)
    problem = cp.Problem(cp.Maximize(gain @ share), [cp.sum(share) == 1])
    gains = cc.Budget(gain, 1.15 + 0.05 * i / n, 0.05 / (3 * n) * np.sqrt(2 * i * n * (n + 1)), 5)
    assert cc.design(problem, gains, [share], method=method).cost == near(1.17089)
    assert_exact(cc.certify(problem, gains, method=method), 1.17089, -1)


def test_exact_lot_sizing_is_cheaper_than_an_affine_policy():
    n, places = 5, np.random.default_rng(0).uniform(0, 10, (5, 2))
    distance = np.linalg.norm(places[:, None] - places, axis=2)
    demand, stock = cp.Parameter(n), cp.Variable(n, bounds=[0, 20])

    def recourse(need):
        move = cp.Variable((n, n), nonneg=True)
        return cp.sum(cp.multiply(distance, move)), stock + cp.sum(move, axis=0) - cp.sum(
            move, axis=1
        ) >= need

    freight, served = recourse(demand)
    problem = cp.Problem(cp.Minimize(10 * cp.sum(stock) + freight), [served])
    peaks = cc.Budget(demand, 0, 20, 2, direction="up")
    freights, rows = zip(
        *(recourse(20.0 * np.isin(range(n), two)) for two in combinations(range(n), 2)), strict=True
    )
    optimum = solved(cp.Problem(cp.Minimize(10 * cp.sum(stock) + cp.maximum(*freights)), list(rows)))
    assert cc.design(problem, peaks, [stock]).cost == near(optimum)
    assert cc.design(problem, peaks, [stock], method="rlt", products="full", tighten=False).cost > optimum + 1


def links(count, failures):
    """Buy capacity so that 12 get through: each link needs 12 / (count - failures)."""
    failed, size, ship = cp.Parameter(count), cp.Variable(count, nonneg=True), cp.Variable(count, nonneg=True)
    problem = cp.Problem(
        cp.Minimize(cp.sum(size)), [ship <= cp.multiply(size, 1 - failed), cp.sum(ship) == 12]
    )
    return problem, cc.Binary(failed, at_most=failures), [size]


def test_no_design_comes_with_the_scenario_that_proves_it():
    plan = cc.design(*links(2, 2))
    assert (plan.status, plan.cost, plan.values) == ("infeasible", inf, None)
    assert [value.tolist() for scenario in plan.scenarios for value in scenario.values()] == [[1, 1]]


def test_an_rlt_that_finds_no_design_proves_nothing():
    plan = cc.design(*links(3, 2), method="rlt", tighten=False)
    assert (plan.status, plan.values) == ("not_found", None)
    assert at_most(plan.best_possible, 36)


@pytest.mark.parametrize("method", ["exact", "rlt"])
def test_a_design_at_the_work_limit_holds_and_a_longer_run_only_gains(method):
    _, _, (size,) = question = links(6, 2)
    plans = [cc.design(*question, method=method, work_limit=limit) for limit in (0, 0.02, 0.1, 5)]
    for plan in plans:
        assert at_most(plan.best_possible, 18) and at_most(18, plan.cost)
        assert plan.status in ("not_found", "unproved") or at_most(12, np.sort(plan.values[size])[:4].sum())
    assert plans[0].status == "not_found" and plans[-1].cost == near(18)
    assert all(at_most(longer.cost, shorter.cost) for shorter, longer in pairwise(plans))


def test_verbose_shows_both_bounds_each_round(capfd):
    assert cc.design(*links(3, 1), verbose=True).cost == near(18)
    lines = capfd.readouterr().err.splitlines()
    assert lines and all("guaranteed" in line and "best possible" in line for line in lines)


@pytest.mark.parametrize("method", ["exact", "rlt"])
def test_the_first_stage_does_not_see_the_scenario(method):
    """With sight the miss would be 0."""
    target, aim = cp.Parameter((2, 3)), cp.Variable((2, 3))
    upper = np.arange(6.0).reshape(2, 3)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.abs(aim - target))))
    plan = cc.design(problem, cc.Box(target, 0, upper), [aim], method=method)
    assert (plan.cost, plan.values[aim]) == (near(7.5), near(upper / 2))


def test_an_empty_first_stage_is_the_worst_case():
    problem, failures, _ = links(3, 1)
    assert cc.design(problem, failures, []).cost == near(12)

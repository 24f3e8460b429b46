"""The parts of the exact method that only large problems reach, forced on small ones with known answers."""

from itertools import product
from math import inf

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.api.instance import read_instance
from cvxcert.engine.settings import Settings
from cvxcert.model.arrays import sparse
from cvxcert.model.program import Program
from cvxcert.questions.design import cautious
from cvxcert.questions.design import master_solver as mixed
from cvxcert.questions.design.master import Master
from cvxcert.questions.design.problem import TwoStage
from cvxcert.questions.design.separation import Separation
from cvxcert.questions.design.state import DesignState
from cvxcert.search.context import MethodOptions
from examples import facility_location
from tests.support.oracle import at_most, near
from tests.support.random_cases import for_seeds
from tests.twostage.test_design import links


def stages_of(problem, uncertainty, first_stage):
    instance = read_instance(problem, uncertainty, first_stage=first_stage)
    return TwoStage(instance.lp, instance.inner.integer, instance.region, instance.protection, Settings())


@pytest.mark.parametrize("route", ["own tree", "solver", "large"])
@for_seeds(4)
def test_a_master_milp_equals_brute_force(route, seed):
    rng = np.random.default_rng(seed)
    cost, weights = rng.integers(5, 30, 10), rng.integers(1, 20, (2, 10))
    rows = np.c_[-weights.sum(axis=1) // 2 - 0.5, weights]
    choices = np.array(list(product((0, 1), repeat=10)))
    optimum = (choices @ cost)[(choices @ weights.T + rows[:, 0] >= 0).all(axis=1)].min()
    matrix, yes = sparse(*np.indices(rows.shape).reshape(2, -1), rows.ravel(), rows.shape), np.ones(10, bool)
    program = Program(np.append(0.0, cost), matrix, np.zeros(2, bool), 0.0 * yes, 1.0 * yes, yes)
    calls, solve = [], mixed.solve_in_units
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mixed, "_MAX_FIRST_NODES", 10_000 if route == "own tree" else 1)
        patch.setattr(mixed, "_MANY_ROWS", 0 if route == "large" else 100)
        patch.setattr(mixed, "solve_in_units", lambda *given: calls.append(1) or solve(*given))
        turns, bounds = mixed.MasterSolver(program, 1.0 * yes, 1.0, Settings()).solve(1e-7), []
        with pytest.raises(StopIteration) as end:
            while True:
                bounds.append(next(turns))
    found = end.value.value
    assert (found.status, found.objective, found.bound) == ("optimal", near(optimum), near(optimum))
    assert all(at_most(bound, optimum) for bound in bounds) and bool(calls) == (route != "own tree")


def test_a_loose_master_keeps_its_design_and_a_true_bound():
    market = facility_location.random_market(6)
    stages = stages_of(*facility_location.model(market))
    master = Master(stages, [market.demand])
    loose, exact = master.solved(Settings(), 0.5), master.solved(Settings(), 1e-7)
    assert loose.design is not None and loose.bound < exact.estimate <= loose.estimate


def test_the_most_cautious_design_serves_every_peak_at_once():
    need, stock, sell = cp.Parameter(3), cp.Variable(nonneg=True), cp.Variable(3)
    problem = cp.Problem(cp.Minimize(stock + cp.sum(sell)), [sell >= need, cp.sum(sell) <= stock])
    stages = stages_of(problem, cc.Budget(need, 1, [1, 2, 4], 1, direction="up"), [stock])
    state, leader = (
        DesignState(stages, MethodOptions()),
        Separation(stages, np.array([10.0]), MethodOptions(), False),
    )
    state.leader = leader
    state.pool.add(leader.climb([np.ones(3)], Settings())[0].scenario).enter()
    stocks = [candidate.design[0] for candidate in cautious.cautious_candidates(state)]
    assert stocks == near([7 + 3 * share for share in cautious._SHARES]) and state.lower == -inf


def test_an_infeasible_scenario_is_climbed_to_the_most_violated():
    stages = stages_of(*links(4, 1))
    candidate = Separation(stages, np.array([1.0, 2, 3, 4]), MethodOptions(), False)
    (found,) = candidate.climb([np.zeros(4)], Settings())
    assert (found.value, found.violation, found.scenario.tolist()) == (inf, near(6), [0, 0, 0, 1])

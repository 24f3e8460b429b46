"""The parts of the exact method that only large problems reach, forced on small ones with known answers."""

from itertools import combinations, product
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
from cvxcert.questions.design.cuts import feasibility
from cvxcert.questions.design.cuts.protection import ProtectionCuts
from cvxcert.questions.design.master import Master
from cvxcert.questions.design.problem import TwoStage
from cvxcert.questions.design.separation import Separation
from cvxcert.questions.design.state import DesignState
from cvxcert.search.context import MethodOptions, only
from examples import facility_location
from tests.support.oracle import at_most, near, solved
from tests.support.random_cases import for_seeds
from tests.twostage.test_design import links


def stages_of(problem, uncertainty, first_stage):
    instance = read_instance(problem, uncertainty, first_stage=first_stage)
    return TwoStage(instance.lp, instance.inner.integer, instance.region, instance.protection, Settings())


class Expansion:
    """Two sources, two depots and two customers. Links fail, or lose capacity, and more may be bought."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.capacity, self.need, price = rng.integers(0, 6, 8), rng.integers(1, 6, 2), rng.integers(1, 5, 8)
        self.extra, self.out = cp.Variable(8, integer=bool(seed % 3 == 0)), cp.Parameter(8)
        self.cost, self.limits = (
            cp.Minimize(price @ self.extra),
            [self.extra >= 0, self.extra <= rng.choice([4, 20])],
        )
        singles = [np.zeros(8), *np.eye(8)]
        pairs = [a + b for a, b in product(np.eye(8)[:4], np.eye(8)[4:])]
        one_each = [cp.sum(self.out[:4]) == 1, cp.sum(self.out[4:]) == 1]
        self.uncertainty, self.points = [
            (cc.Binary(self.out, at_most=1), singles),
            (cc.Binary(self.out, one_each), pairs),
            (
                cc.Budget(self.out, 0, 0.5, 2, direction="up"),
                [(a + b) / 2 for a, b in combinations(singles, 2)],
            ),
            (cc.Binary(self.out, [np.arange(2, 10) @ self.out <= 4.5]), singles[:4]),
        ][rng.integers(4)]

    def rows(self, out):
        flow = cp.Variable(8, nonneg=True)
        balances = [flow[:2] + flow[2:4] == flow[4::2] + flow[5::2], flow[4:6] + flow[6:] == self.need]
        return [flow <= cp.multiply(1 - out, self.capacity + self.extra), *balances]

    def optimum(self, points):
        return solved(cp.Problem(self.cost, [*self.limits, *(row for x in points for row in self.rows(x))]))


@pytest.mark.slow
@for_seeds(16)
def test_feasibility_cuts_give_the_one_program_over_all_scenarios(seed):
    case, made, counterpart = Expansion(seed), [], feasibility.counterpart
    with pytest.MonkeyPatch.context() as patch, only("enumerate", "local search"):
        patch.setattr(feasibility, "_LARGE", 0)
        patch.setattr(feasibility, "counterpart", lambda *given: made.append(1) or counterpart(*given))
        plan = cc.design(
            cp.Problem(case.cost, case.limits + case.rows(case.out)), case.uncertainty, [case.extra]
        )
    optimum = case.optimum(case.points)
    assert (plan.status, plan.cost) == ("infeasible" if optimum == inf else "optimal", near(optimum))
    assert made or optimum == 0
    if optimum == inf:
        assert case.optimum([scenario[case.out] for scenario in plan.scenarios]) == inf


@pytest.mark.parametrize(
    ("failing", "rows", "is_read", "short"),
    [
        (lambda hit, hard: cp.multiply(hit, 1 - hard), lambda hit: [cp.sum(hit) <= 1], True, 15),
        (lambda hit, hard: cp.multiply(hit, 1 - hard / 2), lambda hit: [cp.sum(hit) <= 1], False, 15),
        (lambda hit, hard: cp.multiply(hit, 1 - hard), lambda hit: [cp.sum(hit) == 2], False, 25),
        (
            lambda hit, hard: cp.multiply(hit, 1 - hard),
            lambda hit: [hit[1] <= hit[2], hit[0] == 0],
            False,
            15,
        ),
    ],
)
def test_protection_in_the_rows_is_read_only_where_it_is_that(failing, rows, is_read, short):
    hit, hard = cp.Parameter(3), cp.Variable(3, boolean=True)
    ship, lost = cp.Variable(3, nonneg=True), cp.Variable(nonneg=True)
    limits = [ship <= cp.multiply([10, 20, 30], 1 - failing(hit, hard)), cp.sum(ship) + lost == 55]
    question = cp.Problem(cp.Minimize(lost), [*limits, cp.sum(hard) <= 1]), cc.Binary(hit, rows(hit)), [hard]
    assert (ProtectionCuts.of(stages_of(*question)) is not None) == is_read
    plan = cc.design(*question)
    assert (plan.status, plan.cost) == ("optimal", near(short))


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

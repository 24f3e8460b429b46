"""What is forgiven as rounding must be small beside the numbers that matter, and not only beside the largest."""

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.errors import NoVerdictError
from cvxcert.primal.heuristics.local_search import LocalSearch
from tests.support.oracle import assert_exact
from tests.support.routes import as_if_large, certify_by

p, helper, y = cp.Parameter(2), cp.Variable(2), cp.Variable(2)
over_a_v = [helper >= p - 5, helper >= 5 - p, helper >= 0, helper <= 1e12]

# Each set, with the least sum of its entries.
LOOSE_LIMITS = {
    "a helper's": ([p == helper, helper >= 0, helper <= 1e12, p >= 2, p <= 3], 4),
    "on a sum of helpers": ([p[0] == cp.sum(helper), p[1] == 0, helper >= 0, helper <= 1e12, p[0] >= 2], 2),
    "around a ball": ([p >= 0, p <= 1e12, cp.norm1(p - 5) <= 3], 7),
    "around a ball with helpers": ([p >= 0, p <= 1e12, *over_a_v, cp.sum(helper) <= 3], 7),
    "over a least sum": ([p >= 0, p <= 1e13, cp.sum(p) >= 0.3], 0.3),
    "over a knapsack": ([p >= 0, p <= 1e9, p[0] + 2 * p[1] >= 0.5], 0.25),
}


@pytest.mark.parametrize("name", LOOSE_LIMITS)
def test_a_limit_that_stands_for_none_lets_no_scenario_out_of_the_set(name):
    rows, least = LOOSE_LIMITS[name]
    assert_exact(cc.certify(cp.Problem(cp.Minimize(cp.sum(y)), [y >= -p]), cc.Polyhedron(p, rows)), -least)


def test_a_wide_box_keeps_its_near_end():
    assert_exact(cc.certify(cp.Problem(cp.Minimize(cp.sum(y)), [y >= p]), cc.Box(p, -1e12, 0.2)), 0.4)


@pytest.mark.parametrize("excess", [1e-10, 4e-15])
def test_a_budget_that_is_nearly_whole_makes_no_capacity_negative(excess):
    problem = cp.Problem(cp.Maximize(cp.sum(y)), [y >= 0, y <= p])
    as_a_sum = [p >= 0, p <= 20, cp.sum(p) >= 20 - excess]
    as_losses = [p == 20 * (1 - helper), helper >= 0, helper <= 1, cp.sum(helper) <= 1 + excess / 20]
    for rows in (as_a_sum, as_losses):
        result = cc.certify(problem, cc.Polyhedron(p, rows))
        assert result.status == "exact" and result.bound == pytest.approx(20)
        assert cc.verify(result.certificate).bound == pytest.approx(20)


def test_a_tiny_objective_is_resolved_without_a_tolerance():
    failed, ship, short = cp.Parameter(4), cp.Variable(4, nonneg=True), cp.Variable(4, nonneg=True)
    rows = [ship <= cp.multiply([20, 30, 40, 50], 1 - failed), ship + short >= [1, 2, 3, 4]]
    problem, failures = cp.Problem(cp.Minimize(1e-13 * cp.sum(short)), rows), cc.Binary(failed, at_most=2)
    result = certify_by(["cut tree", "connected cuts"], problem, failures, tolerance=0)
    assert (result.attained, result.bound) == pytest.approx((7e-13, 7e-13), rel=1e-6, abs=0)


def test_a_level_test_takes_no_violation_for_the_rounding_of_huge_capacities(monkeypatch):
    """Node 1 needs 2. Without its free arc from node 0, each unit is bought for 0.3, or comes round for as much."""
    arcs = [(0, 1), (0, 2), (1, 0), (1, 3), (2, 1), (2, 3), (3, 0), (3, 2)]
    incidence = np.array([[(node == head) - (node == tail) for tail, head in arcs] for node in range(4)])
    capacity, can_fail = [1e14, 1e14, 9, 1e14, 1e14, 4, 5, 2], [1, 1, 1, 1, 1, 0, 0, 1]
    failed, flow, short = cp.Parameter(8), cp.Variable(8, nonneg=True), cp.Variable(4, nonneg=True)
    problem = cp.Problem(
        cp.Minimize(0.3 * np.array([0, 1, 0, 1, 0, 1, 2, 1]) @ flow + 0.3 * cp.sum(short)),
        [
            incidence @ flow + short >= [-2, 2, 0, 0],
            flow <= cp.multiply(capacity, 1 - cp.multiply(can_fail, failed)),
            flow[0] + flow[1] >= 1,
            short <= 3,
        ],
    )

    def without_climbing(self, start, settings):
        self.search.evaluate(self.polytope, start)
        return start

    monkeypatch.setattr(LocalSearch, "alternating_ascent", without_climbing)
    monkeypatch.setattr("cvxcert.search.routes.levels._try_single_rows", lambda context: None)
    assert_exact(certify_by(["level tree"], problem, cc.Binary(failed, at_most=1)), 0.6)


def test_an_infeasible_scenario_is_reported_even_if_its_conflict_is_not_found(monkeypatch):
    def fail(*_):
        raise NoVerdictError("HiGHS failed with the status 'Unknown'.")

    monkeypatch.setattr("cvxcert.recourse.lp.iis.solve", fail)
    result = cc.certify(cp.Problem(cp.Minimize(cp.sum(y)), [y >= 1, y <= p]), cc.Box(p, 0, 2))
    assert result.status == "infeasible" and result.conflict == ()


@pytest.mark.parametrize("size", [1e10, 1e12])
@pytest.mark.parametrize("short", [0, 1])
def test_a_level_test_sees_one_piece_of_a_large_total(size, short):
    failed, make, limits = cp.Parameter(12), cp.Variable(12, nonneg=True), size + np.arange(12)
    rows = [make <= cp.multiply(limits, 1 - failed), cp.sum(make) >= limits[:-2].sum() + short]
    problem, two = cp.Problem(cp.Minimize(0), rows), cc.Binary(failed, at_most=2)
    result = certify_by(["feasibility", "cut tree", "dual tree", "level tree"], problem, two)
    assert result.status == ("infeasible" if short else "exact")


@pytest.mark.parametrize("size", [1e10, 1e12])
def test_an_rlt_does_not_call_a_network_feasible_that_is_one_piece_short(size):
    failed, make, limits = cp.Parameter(3), cp.Variable(3, nonneg=True), size * np.array([1, 1, 1.5])
    rows = [make <= cp.multiply(limits, 1 - failed), cp.sum(make) >= 2 * size + 1]
    problem = cp.Problem(cp.Minimize(make[0] + make[2]), rows)
    with as_if_large():
        assert cc.certify(problem, cc.Binary(failed, at_most=1), method="rlt").bound == np.inf


@pytest.mark.parametrize("size", [1e12, 1e13])
def test_a_large_budget_that_is_one_short_of_whole_stays_so(size):
    demand, short = cp.Parameter(30), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(short), [short >= cp.sum(demand) - (2 * size - 5)])
    demands = cc.Polyhedron(demand, [demand >= 0, demand <= size, cp.sum(demand) <= 2 * size - 1])
    result = cc.certify(problem, demands, threshold=4)
    assert result.holds is True


def test_a_knapsack_of_whole_numbers_admits_no_scenario_that_is_one_too_heavy():
    hit, loss = cp.Parameter(3), cp.Variable(3)
    light = cc.Binary(hit, [(1e13 + np.arange(3)) @ hit <= 2e13 + 2])
    assert_exact(cc.certify(cp.Problem(cp.Minimize([1, 2, 4] @ loss), [loss >= hit]), light), 5)

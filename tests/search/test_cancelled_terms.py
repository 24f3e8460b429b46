"""A huge term that a scenario cancels must not swallow the small ones beside it."""

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.search.context import only
from tests.support.scans import inner_and_region, scanned

ROUTES = ["enumerate", "support"]
WIDE = [(1e9, 1e-7), (1e12, 0.003), (1e20, 0.3)]
p, short = cp.Parameter(4), cp.Variable(4, nonneg=True)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("big", "need"), WIDE)
def test_a_failure_stops_a_small_flow_on_a_huge_scaled_capacity(route, big, need):
    flow, load = cp.Variable(4, nonneg=True), cp.Variable()
    rows = [short + flow >= need, flow <= big * load * (1 - p), load >= 1]
    problem = cp.Problem(cp.Minimize(load + cp.sum(short) / need), rows)
    with only(route):
        assert len(list(cc.violations(problem, cc.Binary(p, at_most=2), 1.5))) == 4 + 6


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("big", "need"), WIDE)
def test_a_small_need_returns_when_a_big_m_is_switched_off(route, big, need):
    problem = cp.Problem(cp.Minimize(cp.sum(short) / need), [short >= need - big * p])
    with only(route):
        assert len(list(cc.violations(problem, cc.Binary(p, [cp.sum(p) >= 2]), 0.5))) == 4 + 6
        risk = cc.probability(problem, cc.Independent(p, 0.9), 0.5)
    assert risk.lower <= 1 - 0.9**4 <= risk.upper
    assert cc.probability(problem, cc.Independent(p, 0.9), 0.5).status == "exact"


@pytest.mark.parametrize(("big", "need"), WIDE)
def test_no_repair_overlooks_that_need(big, need):
    problem = cp.Problem(cp.Minimize(cp.sum(short) / need), [short >= need - big * p])
    batches = scanned(*inner_and_region(problem, cc.Binary(p, [cp.sum(p) >= 2])), 0.5)
    assert sum(len(batch.values) for batch in batches) == 4 + 6


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("big", "need"), [(1e9, 0.3), (1e12, 0.7), (1e20, 0.3)])
def test_a_small_state_beside_a_huge_likeliest_one_keeps_its_value(route, big, need):
    problem = cp.Problem(cp.Minimize(1000 * cp.sum(short)), [short + p >= need])
    values, shares = [0, need, big], [0.1, 0.2, 0.7]
    for odds, truth in [
        (cc.Independent(p, shares, values=values), 1 - 0.9**4),
        (cc.Weighted(p, np.outer(values, np.ones(4)), shares), 0.1),
    ]:
        with only(route):
            risk = cc.probability(problem, odds, 0)
        assert risk.lower <= truth <= risk.upper
        assert risk.status == "exact" or route == "support"


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("big", "price"), [(1e12, 1e-5), (1e15, 0.01)])
def test_small_costs_count_where_a_huge_penalty_is_switched_off(route, big, price):
    fixed = cp.Variable(2)
    cost = big * (1 - p[0]) * fixed[0] + price * (cp.sum(short) + p[1] * fixed[1])
    problem = cp.Problem(cp.Minimize(cost), [fixed == 1, short >= 1])
    with only(route):
        assert len(list(cc.violations(problem, cc.Binary(p), 4.5 * price))) == 8 + 4


@pytest.mark.parametrize("route", ROUTES)
def test_a_tiny_objective_is_listed_in_full_without_a_tolerance(route):
    hit, y = cp.Parameter(7), cp.Variable(7)
    problem = cp.Problem(cp.Minimize(1e-13 * 2.0 ** np.arange(7) @ y), [y >= hit])
    with only(route):
        assert len(list(cc.violations(problem, cc.Binary(hit), 10.5e-13, tolerance=0))) == 127 - 10
        worst = cc.worst(problem, cc.Binary(hit), 3, tolerance=0)
    assert [found.value * 1e13 for found in worst] == pytest.approx([127, 126, 125])


@pytest.mark.parametrize(
    ("uncertainty", "inside"),
    [
        (cc.Box(p, -1e9, 5), 4.3),
        (cc.Polyhedron(p, [p >= 0, p <= 1e9, cp.sum(p) <= 20]), 4.3),
        (cc.Scenarios(p, [[-1e9] * 4, [4.3] * 4]), 4.3),
    ],
)
def test_a_limit_that_stands_for_none_admits_no_start_from_outside(uncertainty, inside):
    problem = cp.Problem(cp.Minimize(cp.sum(short)), [short >= p])
    assert cc.certify(problem, uncertainty, start=[{p: np.full(4, inside)}]).attained >= 4 * inside - 1e-6
    with pytest.raises(cc.SetError, match="not a scenario"):
        cc.certify(problem, uncertainty, start=[{p: np.full(4, 6.0)}])


@pytest.mark.parametrize(("big", "need"), [(1e9, 1e-4), (1e12, 0.1), (1e14, 3), (1e18, 3)])
@pytest.mark.parametrize("spelling", ["bounds", "rows", "shared"])
def test_a_failed_huge_capacity_carries_nothing(big, need, spelling):
    flow = cp.Variable(4, nonneg=True)
    rows = {
        "bounds": [flow <= big * (1 - p), flow >= need],
        "rows": [cp.abs(flow) <= big * (1 - p), flow[0] + flow[1] == need],
        "shared": [flow + short <= big * (1 - p), flow[0] + flow[1] >= need],
    }[spelling]
    problem = cp.Problem(cp.Minimize(cp.sum(flow)), rows)
    assert cc.evaluate(problem, [{p: np.array([1, 1, 0, 0])}])[0] == np.inf
    assert cc.certify(problem, cc.Binary(p, at_most=2)).status == "infeasible"

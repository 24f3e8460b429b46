"""Augmentation, against one LP over every scenario."""

import math

import cvxpy as cp
import numpy as np
import pytest
from sc_oracle import CASES, INF, Case

import cvxcert as cc
from cvxcert import supplychain as sc


def one_failure(model):
    return model.link_failures(at_most=1)


def cheapest(case, scenarios, *, cost=1.0, limit=1e4, level=1.0, lost=0.0):
    """The extensive form, written on the oracle's own arcs."""
    extra = cp.Variable(len(case.links), nonneg=True)
    rows = [extra <= limit]
    for failed, demand in scenarios:
        arcs = case.arcs((), demand)
        flow, size = cp.Variable(len(arcs), nonneg=True), np.array([min(arc[2], 1e4) for arc in arcs])
        links, sinks = len(case.links), len(arcs) - len(demand)
        working = np.array([link not in failed for link in range(links)], dtype=float)
        nodes = {end for arc in arcs for end in arc[:2]} - {"from", "to"}
        balance = np.array([[(arc[1] == node) - (arc[0] == node) for arc in arcs] for node in nodes])
        rows += [
            flow[:links] <= level * cp.multiply(size[:links] + extra, working),
            flow[links:sinks] <= level * size[links:sinks],
            flow[sinks:] <= size[sinks:],
            cp.sum(flow[sinks:]) >= sum(demand.values()) - lost,
            balance @ flow == 0,
        ]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, extra))), rows).solve("HIGHS")


def single_failures(case, demands=None):
    return [(failed, demand) for failed in case.link_scenarios(1) for demand in demands or [case.demand]]


def worst(case, plan, metric, scenarios):
    links = list(plan.network.links[["source", "target", "capacity"]].itertuples(index=False))
    grown = Case(links, case.demand, case.supply, case.throughput)
    return max(grown.value(metric, failed, demand) for failed, demand in scenarios)


@pytest.mark.parametrize("name", ["layered", "parallel", "unlimited path"])
def test_the_plan_is_the_cheapest_and_holds(name):
    case = CASES[name]
    cost, scenarios = np.arange(len(case.links)) % 3 + 1.0, single_failures(case)
    plan = sc.augment(case.network(), one_failure, max_utilization=0.8, cost=cost)
    assert plan.status == "optimal"
    assert plan.cost == pytest.approx(cheapest(case, scenarios, cost=cost, level=0.8))
    assert plan.cost == pytest.approx(cost @ plan.extra.to_numpy())
    assert worst(case, plan, "utilization", scenarios) <= 0.8 + 1e-6


def test_the_conservative_plan_holds():
    case = CASES["layered"]
    plan = sc.augment(case.network(), one_failure, method="rlt")
    assert plan.cost >= cheapest(case, single_failures(case)) - 1e-6
    assert worst(case, plan, "utilization", single_failures(case)) <= 1 + 1e-6


def test_lost_demand_under_failures_with_demand():
    case, demands = CASES["layered"], [{"R": 12, "T": 3}, {"R": 4, "T": 11}]
    history = {"R": [12, 4], "T": [3, 11]}
    plan = sc.augment(case.network(), lambda m: one_failure(m) * m.demand_hull(history), max_lost_demand=2)
    assert plan.cost == pytest.approx(cheapest(case, single_failures(case, demands), lost=2))
    assert worst(case, plan, "lost_demand", single_failures(case, demands)) <= 2 + 1e-6


def test_an_unlimited_link_carries_what_is_added_before_it():
    links = {"from": ["A", "W", "A"], "to": ["W", "R", "R"], "capacity": [2, INF, 10]}
    plan = sc.augment(sc.Network.from_frames(links, {"R": 10}), one_failure)
    assert plan.network.links["capacity"].tolist() == [10, INF, 10]


@pytest.fixture
def star():
    links = {"from": list("ABC"), "to": "R", "capacity": 4, "price": ["1", "2", "3"], "room": ["1", "", ""]}
    return sc.Network.from_frames(links, {"R": 10})


@pytest.mark.parametrize(
    ("cost", "limit"),
    [("price", "room"), ([1, 2, 3], [1, INF, INF]), ({("B", "R"): 2, "C -> R": 3}, {0: 1})],
)
def test_costs_and_limits_in_each_form(star, cost, limit):
    case = Case([(name, "R", 4) for name in "ABC"], {"R": 10}, dict.fromkeys("ABC", INF))
    truth = cheapest(case, single_failures(case), cost=np.array([1, 2, 3]), limit=np.array([1, 99, 99]))
    assert sc.augment(star, one_failure, cost=cost, limit=limit).cost == pytest.approx(truth)


def test_no_plan_exists_when_failures_cut_a_retailer_off(star):
    plan = sc.augment(star, lambda model: model.node_failures(exactly=3))
    assert (plan.status, plan.cost, plan.network, plan.extra) == ("infeasible", math.inf, None, None)
    assert plan.scenarios[["fails", "cut_off"]].to_numpy().tolist() == [["A, B, C", "R"]]
    assert sc.augment(star, one_failure, limit=0.5).status == "infeasible"


def test_the_cost_of_each_further_failure(star):
    table = sc.cost_by_failures(star, 3)  # with k failures, each link must hold 10 / (3 - k)
    assert table["cost"].tolist() == pytest.approx([0, 3, 18, INF])
    assert table["further_cost"].tolist() == pytest.approx([0, 3, 15, INF])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": -1}, "cost of A -> R must be"),
        ({"cost": [1, 2]}, "3 links"),
        ({"cost": "prize"}, "Did you mean 'price'"),
        ({"cost": "room"}, "row 2, column 'room': the cell is empty"),
        ({"limit": math.nan}, "limit of A -> R must be"),
        ({"max_utilization": 0}, "above 0"),
        ({"max_utilization": 1, "max_lost_demand": 1}, "one target"),
    ],
)
def test_refusals(star, options, message):
    with pytest.raises(cc.CvxcertError, match=message):
        sc.augment(star, one_failure, **options)

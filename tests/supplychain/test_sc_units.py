"""The units of quantity and of money change no verdict, report, obstacle or plan."""

import numpy as np
import pytest
from sc_oracle import CASES, Case

import cvxcert as cc
from cvxcert import supplychain as sc

UNITS = [1e-9, 1e9]


def in_unit(case, unit):
    links = [(source, target, unit * size) for source, target, size in case.links]
    tables = (case.demand, case.supply, case.throughput)
    return Case(links, *({node: unit * size for node, size in table.items()} for table in tables))


def shops(unit=1.0, money=1.0, capacity_unit=None):
    """A depot with two ways in, of 9 and 20, serves shops that want 10 and 5."""
    links = {"from": ["A", "B", "W", "W"], "to": ["W", "W", "R", "T"], "can fail": [1, 1, 0, 0]}
    links["capacity"] = (capacity_unit or unit) * np.array([9, 20, 30, 30])
    links["shipping cost"] = money * np.array([2, 1, 1, 1])
    return sc.Network.from_frames(links, {"R": 10 * unit, "T": 5 * unit})


def one_failure(model):
    return model.link_failures(at_most=1)


def report_of(model, **options):
    return model.report(cc.certify(model.problem, one_failure(model), **options))


def same(amounts, expected, unit):
    return np.allclose(np.asarray(amounts) / unit, expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("name", CASES)
def test_each_violation_is_listed_and_reported(name, unit):
    case = CASES[name]
    model = sc.lost_demand(in_unit(case, unit).network())
    truth = {tuple(failed): case.value("lost_demand", failed) for failed in case.link_scenarios(1)}
    found = list(cc.violations(model.problem, one_failure(model), 0))
    listed = [tuple(np.flatnonzero(each.scenario[model.failed])) for each in found]
    assert sorted(listed) == sorted(failed for failed, lost in truth.items() if lost > 0)
    for failed, each in zip(listed[:2], found, strict=False):
        assert same(model.report(each).shortages["short"].sum(), truth[failed], unit)


@pytest.mark.parametrize("unit", UNITS)
def test_a_shortage_is_shared_and_explained(unit):
    report = report_of(sc.lost_demand(shops(unit)), threshold=5.9 * unit)
    assert "is violated" in report.verdict and "(40.0%) are lost" in report.verdict
    assert same(report.shortages["short"], [4, 2], unit) and same(report.unavoidable, [1, 0], unit)
    assert report.bottlenecks["limit"].tolist() == ["A -> W"]
    assert same(report.shipments["flow"], [9, 6, 3], unit)
    assert "short if served first" in str(report)


@pytest.mark.parametrize(("unit", "capacity_unit"), [(1e-9, 1e-9), (1e9, 1e9), (1e-9, 1), (1, 1e-9)])
def test_utilization_follows_the_ratio_of_the_units(unit, capacity_unit):
    report = report_of(sc.utilization(shops(unit, capacity_unit=capacity_unit)))
    assert report.bottlenecks["limit"].tolist() == ["A -> W"]
    assert same(report.bottlenecks["load"], [15 / 9], unit / capacity_unit)
    assert same(report.shipments["flow"], [15, 10, 5], unit)


@pytest.mark.parametrize("money", UNITS)
@pytest.mark.parametrize("unit", UNITS)
def test_the_dearer_shortage_is_avoided(unit, money):
    report = report_of(sc.total_cost(shops(unit, money), shortage_cost=money * np.array([10, 20])))
    assert same(float(report.verdict.split()[5]), 9 * 3 + 6 * 10, unit * money)
    assert report.shortages["node"].tolist() == ["R"] and same(report.shortages["short"], [6], unit)


@pytest.mark.parametrize("unit", UNITS)
def test_a_result_for_another_demand_is_refused(unit):
    model = sc.lost_demand(shops(unit))
    result = cc.certify(model.problem, one_failure(model))
    model.demand.value = 2 * model.demand.value
    with pytest.raises(cc.UsageError, match="changed"):
        model.report(result)


@pytest.mark.parametrize("unit", UNITS)
def test_a_period_is_named_only_for_its_own_demand(unit):
    model = sc.lost_demand(shops(unit))
    history = model.demand_hull({"year": ["2030", "2031"], "R": [unit, 30 * unit], "T": [unit, 5 * unit]})
    assert model.report(cc.certify(model.problem, history)).period == "2031"
    assert history.period_of(unit * np.array([15.5, 3])) is None


@pytest.mark.parametrize("money", UNITS)
@pytest.mark.parametrize("unit", UNITS)
def test_a_plan_is_the_cheapest_and_loses_nothing(unit, money):
    plan = sc.augment(shops(unit / 7), one_failure, cost=money)
    assert plan.status == "optimal" and same(plan.cost, 6 / 7, unit * money)
    assert same(plan.extra, [6 / 7, 0, 0, 0], unit)
    assert "holds: no demand is lost" in report_of(sc.lost_demand(plan.network), threshold=0).verdict


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize(("target", "most"), [("max_lost_demand", 1), ("max_total_cost", 60)])
def test_the_obstacle_is_named(unit, target, most):
    goal = {target: most * unit} | ({"shortage_cost": 10} if target == "max_total_cost" else {})
    plan = sc.augment(shops(unit), one_failure, limit=2 * unit, **goal)
    assert plan.status == "infeasible" and "what may be added to the links" in plan.verdict
    assert "A -> W" in plan.scenarios["limits"].tolist()


def test_one_piece_short_in_twenty_billion_is_a_shortage():
    network = sc.Network.from_frames({"from": ["S"], "to": ["R"], "capacity": [2e10 - 1]}, {"R": 2e10})
    model = sc.lost_demand(network)
    report = model.report(cc.certify(model.problem, model.link_failures(at_most=0)))
    assert report.verdict.startswith("At worst, 1 of") and report.shortages["short"].tolist() == [1]

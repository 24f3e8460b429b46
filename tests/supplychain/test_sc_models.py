"""The models and their sets, against brute force."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sc_oracle import CASES, Case, links_of

import cvxcert as cc
from cvxcert import supplychain as sc

INSTANCES = Path(__file__).parents[2] / "benchmarks" / "instances"
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
both_metrics = pytest.mark.parametrize("metric", ["lost_demand", "utilization"])


def assert_exact(result, truth):
    assert (result.attained, result.bound) == pytest.approx((truth, truth), abs=1e-5)


@every_case
@both_metrics
@pytest.mark.parametrize("slack", [False, True])
def test_inner_problem_is_the_flow_problem_at_any_demand(case, metric, slack):
    model, rng = getattr(sc, metric)(case.network(), slack=slack), np.random.default_rng(0)
    for scale in (1, 1, 3, 1000):
        model.failed.value = (rng.random(len(case.links)) < 0.2).astype(float)
        model.demand.value = scale * rng.random(model.demand.size) * 9
        demand = dict(zip(model.network.demand.index, model.demand.value, strict=True))
        truth = case.value(metric, np.flatnonzero(model.failed.value), demand)
        assert model.problem.solve("HIGHS") == pytest.approx(truth, abs=1e-6)


@every_case
@both_metrics
def test_link_and_node_failures_match_brute_force(case, metric):
    model = getattr(sc, metric)(case.network())
    for scenarios, failures in (
        (case.link_scenarios(1), model.link_failures(at_most=1)),
        (case.node_scenarios(1), model.node_failures(at_most=1)),
    ):
        truth = max(case.value(metric, failed) for failed in scenarios)
        assert_exact(cc.certify(model.problem, failures), truth)
        assert cc.certify(model.problem, failures, method="rlt").bound >= truth - 1e-6


def test_a_count_for_each_echelon():
    case = CASES["layered"]
    model = sc.lost_demand(case.network())
    scenarios = [(*first, last) for first in itertools.combinations(range(4), 2) for last in range(4, 8)]
    found = cc.violations(model.problem, model.link_failures(exactly=(2, 1)), -1)
    values = {tuple(np.flatnonzero(v.scenario[model.failed])): v.value for v in found}
    assert values == pytest.approx({failed: case.value("lost_demand", failed) for failed in scenarios})


def test_links_and_nodes_fail_together():
    case = CASES["parallel"]
    model = sc.lost_demand(case.network())
    pairs = itertools.product(case.link_scenarios(1), [(), case.touching("B")])
    truth = max(case.value("lost_demand", links + nodes) for links, nodes in pairs)
    assert_exact(cc.certify(model.problem, model.link_and_node_failures(at_most=(1, 1), among=["B"])), truth)


def test_a_pair_in_a_group_covers_parallel_links_and_a_label_picks_one():
    case = CASES["parallel"]
    model = sc.lost_demand(case.network())
    groups = model.group_failures({"both": [("W", "R")], "one": ["W -> R #2"], "first": [0]}, exactly=1)
    values = {v.scenario.causes: v.value for v in cc.violations(model.problem, groups, -1)}
    members = {"both": (3, 4), "one": (4,), "first": (0,)}
    assert values == pytest.approx({(name,): case.value("lost_demand", m) for name, m in members.items()})


@pytest.mark.parametrize("name", ["layered", "unlimited path"])
def test_failures_with_demand(name):
    case, history = CASES[name], pd.DataFrame({"T": [1.0, 7.0], "R": [400.0, 2.0]})
    model = sc.lost_demand(case.network())
    points = [{"R": 599.0, "T": 0.0}, {"R": 0.0, "T": 10.0}]  # twice as far from the mean, clipped at 0
    truth = max(case.value("lost_demand", failed, p) for failed in case.link_scenarios(1) for p in points)
    both = model.link_failures(at_most=1) * model.demand_hull(history, expand=1.0)
    assert_exact(cc.certify(model.problem, both), truth)


def test_a_link_that_cannot_fail_is_spared():
    links = {"from": ["A", "B"], "to": ["R", "R"], "capacity": [9, 4], "Can fail": ["no", "yes"]}
    model = sc.lost_demand(sc.Network.from_frames(links, {"R": 10}))
    assert_exact(cc.certify(model.problem, model.link_failures(at_most=1)), 1)
    with pytest.raises(cc.CvxcertError, match="only 1 link that can fail"):
        model.link_failures(exactly=2)
    with pytest.raises(cc.CvxcertError, match="A -> R, marked as unable to fail"):
        model.group_failures({"storm": [("A", "R")]}, at_most=1)


@both_metrics
def test_slack_form_gives_the_papers_bound(metric):
    rows = json.loads((INSTANCES / "reference.json").read_text())["failures"]
    row = next(r for r in rows if (r["network"], r["exactly"], r["metric"]) == ("T1", [2, 2, 1], metric))
    network = sc.Network.read(INSTANCES / "T1" / "links.csv", INSTANCES / "T1" / "demand.csv")
    model = getattr(sc, metric)(network, slack=True)
    failures = model.link_failures(exactly=(2, 2, 1))
    result = cc.certify(model.problem, failures, method="rlt", products="full", tighten=False)
    assert result.bound == pytest.approx(row["paper_rlt"], abs=1e-4)


@pytest.mark.parametrize(
    ("name", "build", "message"),
    [
        ("parallel", lambda m: m.link_failures(exactly=(1, 1)), "B -> R skips an echelon"),
        ("cycle", lambda m: m.link_failures(exactly=(1, 1)), "X -> Y lies on a cycle"),
        ("layered", lambda m: m.link_failures(exactly=(1, 1, 1)), "form 2 echelons"),
        ("layered", lambda m: m.link_failures(exactly=(5, 1)), "echelon 1 has only 4 links"),
        ("layered", lambda m: m.link_failures(at_most=9), "only 8 links"),
        ("layered", lambda m: m.link_failures(at_most=1.5), "whole number"),
        ("layered", lambda m: m.link_failures(), "one of at_most= and exactly="),
        ("layered", lambda m: m.node_failures(at_most=1, among=["PP"]), "Did you mean 'P'"),
        ("layered", lambda m: m.group_failures({"g": [("A", "R")]}, at_most=1), "no link 'A -> R'"),
        ("layered", lambda m: m.demand_hull([[1, 2]]), "4 columns"),
        ("layered", lambda m: m.demand_hull([[1, 2, 0, 0]], expand=np.nan), "expand must be"),
    ],
)
def test_refused_sets(name, build, message):
    with pytest.raises(cc.CvxcertError, match=message):
        build(sc.lost_demand(CASES[name].network()))


def test_stated_echelons_run_upstream_first():
    links = pd.DataFrame(links_of("W R 1, A R 1, A W 1"), columns=["from", "to", "capacity"])
    for labels in (["2", "2", "1"], ["delivery", "Delivery", "inbound"], ["T10", "T10", "T9"]):
        assert list(sc.Network.from_frames(links.assign(tier=labels), {"R": 1}).echelons().values()) == [
            [2],
            [0, 1],
        ]


def test_a_warehouse_that_nothing_feeds_is_no_supplier_if_its_echelon_is_known():
    links = pd.DataFrame(links_of("A W 5, W R 5, V R 5"), columns=["from", "to", "capacity"])
    nodes = pd.DataFrame({"node": list("AWVR"), "demand": [0, 0, 0, 8], "echelon": [1, 2, 2, 3]})
    assert sc.Network.from_frames(links, nodes).suppliers == ("A",)
    assert sc.Network.from_frames(links, nodes.drop(columns="echelon")).suppliers == ("A", "V")


def test_a_node_with_demand_is_no_supplier():
    case = Case(links_of("A R 5, T R 5"), {"R": 7, "T": 1}, {})
    assert sc.lost_demand(case.network()).problem.solve("HIGHS") == pytest.approx(3)


def test_a_network_whose_only_limits_are_zero():
    model = sc.utilization(Case(links_of("A R 0, B R 0, C R inf"), {"R": 7}, {}).network())
    assert_exact(cc.certify(model.problem, model.link_failures(at_most=1)), np.inf)


def test_random_networks_have_the_papers_sizes_and_no_stranded_node():
    assert [len(links) for links in sc.Network.random("T3", seed=1).echelons().values()] == [21, 12, 28]
    sparse = sc.Network.random((6, 9, 9, 9, 12), 0.01, seed=1)
    assert sorted(sparse.suppliers) == [f"S{number}" for number in range(1, 7)]
    assert np.isfinite(sc.utilization(sparse).problem.solve("HIGHS"))
    assert sparse.links.equals(sc.Network.random((6, 9, 9, 9, 12), 0.01, seed=1).links)

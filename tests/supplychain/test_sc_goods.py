"""Products, origins, two-way links, closed links and costs, against an LP written on its own."""

import math
from dataclasses import replace
from io import StringIO

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from sc_trade import random_trade

import cvxcert as cc
from cvxcert import supplychain as sc

MODELS = {"lost_demand": sc.lost_demand, "utilization": sc.utilization, "cost": sc.total_cost}
KINDS = [{}, {"origins": False}, {"products": ("rice",)}, {"products": ("rice",), "origins": False}]


def trade_of(seed):
    return random_trade(seed, **KINDS[seed % 4])


def read(links, demand, **options):
    return sc.Network.read(StringIO(links), StringIO(demand), **options)


def lost(network):
    return sc.lost_demand(network).problem.solve("HIGHS")


@pytest.mark.parametrize("metric", MODELS)
@pytest.mark.parametrize("seed", range(8))
def test_the_worst_single_failure_is_that_of_brute_force(seed, metric):
    trade = trade_of(seed)
    model = MODELS[metric](trade.network())
    values = [trade.value(metric, failed) for failed in trade.single_failures()]
    scenarios = [{model.failed: np.isin(range(len(trade.links)), f) * 1.0} for f in trade.single_failures()]
    assert cc.evaluate(model.problem, scenarios) == pytest.approx(values, abs=1e-6)
    result = cc.certify(model.problem, model.link_failures(at_most=1))
    assert (result.attained, result.bound) == pytest.approx((max(values),) * 2, abs=1e-5)
    report = model.report(result)
    if metric == "lost_demand":
        assert report.shortages["short"].sum() == pytest.approx(max(values), abs=1e-6)
    assert not report.shipments["link"].isin(report.failures["link"]).any()


@pytest.mark.parametrize("seed", range(2))
def test_the_slack_form_and_a_history_with_several_commodities(seed):
    trade = trade_of(seed)
    model = sc.lost_demand(trade.network(), slack=True)
    usual = model.network.demand
    hull = model.demand_hull(pd.DataFrame([usual, 3 * usual], index=["calm", "busy"]))
    result = cc.certify(model.problem, model.link_failures(at_most=1) * hull)
    truth = max(trade.value("lost_demand", failed, 3) for failed in trade.single_failures())
    assert result.bound == pytest.approx(truth, abs=1e-5)
    assert model.report(result).period == "busy"


@pytest.mark.parametrize("seed", range(4))
def test_tables_with_the_further_roles_survive_a_round_trip(seed, tmp_path):
    trade = trade_of(seed)
    network = trade.network()
    network.write(tmp_path / "both.xlsx")
    for copy in (
        sc.Network.read(tmp_path / "both.xlsx", repeats="sum"),
        sc.Network.from_frames(network.links, network.nodes),
    ):
        assert sc.total_cost(copy).problem.solve("HIGHS") == pytest.approx(trade.value("cost"))


@pytest.mark.parametrize("seed", [0, 1, 3, 6])
def test_a_plan_holds_and_none_of_it_is_spare(seed):
    trade = trade_of(seed)

    def worst(capacities):
        grown = replace(
            trade, links=[(*a[:2], size, *a[3:]) for a, size in zip(trade.links, capacities, strict=True)]
        )
        return max(grown.value("lost_demand", failed) for failed in grown.single_failures())

    trade = replace(trade, links=[(*link[:2], link[2] / 5, *link[3:]) for link in trade.links])
    least = worst([math.inf] * len(trade.links))
    plan = sc.augment(trade.network(), lambda model: model.link_failures(at_most=1), max_lost_demand=least)
    capacities = plan.network.links["capacity"].to_numpy()
    assert plan.status == "optimal"
    assert worst(capacities) == pytest.approx(least, abs=1e-5)
    assert worst(capacities - 0.1 * (np.arange(len(capacities)) == plan.extra.argmax())) > least + 1e-3


@pytest.mark.parametrize(
    "demand", ["node,demand,supply\nShop,40,\nA,,30\nB,,30", "node,demand\nShop,40\nA,-30\nB,-30"]
)
def test_supply_grows_with_a_cost(demand, tmp_path):
    network = read("from,to,capacity\nA,Shop,100\nB,Shop,35", demand)
    plan = sc.augment(network, lambda model: model.node_failures(at_most=1), node_cost=3)
    assert plan.cost == pytest.approx(5 + 3 * 20)
    assert plan.added["link"].tolist() == ["B -> Shop", "supply of A", "supply of B"]
    plan.network.write(tmp_path / "grown.xlsx")
    model = sc.lost_demand(sc.Network.read(tmp_path / "grown.xlsx"))
    assert cc.certify(model.problem, model.node_failures(at_most=1)).bound == pytest.approx(0, abs=1e-6)
    partly = sc.augment(network, lambda model: model.node_failures(at_most=1), node_cost={"A": 3})
    assert partly.scenarios["limits"].str.contains("supply of B").any()


def test_an_unlimited_link_carries_what_is_added_to_the_supply_and_throughput_before_it():
    network = read(
        "from,to,capacity\nA,W,inf\nW,R,inf\nB,R,9", "node,demand,supply,throughput\nR,9,,\nA,,2,\nW,,,3"
    )
    assert sc.augment(
        network, lambda model: model.link_failures(at_most=1), node_cost=1
    ).cost == pytest.approx(7 + 6)


def test_a_target_on_total_cost_and_a_column_that_is_the_cost_of_capacity():
    network = read("from,to,capacity,cost,freight\nA,R,4,7,1\nB,R,10,7,3", "node,demand\nR,10")
    plan = sc.augment(network, lambda model: model.link_failures(at_most=0), max_total_cost=16, cost="cost")
    assert plan.cost == pytest.approx(7 * 3)  # 7 units at 1 and 3 at 3
    assert "in the units of 'cost'" in plan.verdict
    only = read("from,to,capacity,cost\nA,R,4,7", "node,demand\nR,10")
    with pytest.raises(cc.UsageError, match="Nothing has a cost"):
        sc.augment(only, lambda model: model.link_failures(at_most=0), max_total_cost=16, cost="cost")


def test_a_cheap_shortage_does_not_supply_a_dear_one():
    network = read("from,to,capacity\nS,A,1\nA,B,99", "node,demand,shortage cost\nA,2,1\nB,10,50")
    assert sc.total_cost(network).problem.solve("HIGHS") == pytest.approx(2 * 1 + 9 * 50)
    assert sc.total_cost(network, shortage_cost=3).problem.solve("HIGHS") == pytest.approx(11 * 3)


def test_without_a_shortage_cost_demand_must_be_met():
    model = sc.total_cost(read("from,to,capacity,Cost (EUR)\nA,R,9,1\nB,R,6,4", "node,demand\nR,8"))
    calm, failing = (model.report(cc.certify(model.problem, model.link_failures(at_most=k))) for k in (0, 1))
    assert "the cost is 8 (in the units of 'Cost (EUR)')" in calm.verdict
    assert "cannot all be met" in failing.verdict
    assert failing.shortages["short"].tolist() == pytest.approx([2])


def test_an_undirected_graph_loses_what_its_smallest_cut_says():
    graph = nx.petersen_graph()
    nx.set_edge_attributes(graph, {edge: 3 + sum(edge) % 5 for edge in graph.edges}, "capacity")
    graph.add_nodes_from([(0, {"demand": -99}), (7, {"demand": 99})])
    model = sc.lost_demand(sc.Network.from_networkx(graph))
    least = min(nx.maximum_flow_value(nx.restricted_view(graph, [], [edge]), 0, 7) for edge in graph.edges)
    assert cc.certify(model.problem, model.link_failures(at_most=1)).bound == pytest.approx(99 - least)
    assert (
        cc.certify(model.problem, model.group_failures({"g": [(7, 5), "7 -> 2"]}, exactly=1)).bound
        > 99 - least
    )


def test_an_undirected_edge_cannot_be_one_way():
    graph = nx.Graph([("A", "B", {"two_way": False, "capacity": 1})])
    graph.nodes["B"]["demand"] = 1
    with pytest.raises(sc.InputError, match="no direction"):
        sc.Network.from_networkx(graph)


@pytest.mark.parametrize("metric", MODELS)
@pytest.mark.parametrize("seed", range(4))
def test_unlimited_two_way_links_carry_all_that_reaches_them_at_any_demand(seed, metric):
    trade = trade_of(seed)
    limited = "MN" if seed % 2 else "AB"  # the links out of these are the only limits
    links = [(s, t, 9 if s in limited else math.inf, True, True, "", 1) for s, t, *_ in trade.links]
    trade = replace(trade, links=links, supply={("A", ""): math.inf, ("B", ""): 50}, throughput={})
    model = MODELS[metric](trade.network())
    for failed, scale in (((0,), 1), ((4, 8), 1000)):
        scenario = {
            model.failed: np.isin(range(len(links)), failed) * 1.0,
            model.demand: scale * model.demand.value,
        }
        assert cc.evaluate(model.problem, [scenario])[0] == pytest.approx(trade.value(metric, failed, scale))


@pytest.mark.parametrize("header", ["origin,destination,demand", "From,To,Quantity", "source,target,demand"])
def test_a_table_of_origins_and_destinations(header):
    network = read("origin,destination,capacity,two way\nA,B,5,y\nB,C,9,y", f"{header}\nA,C,7\nC,A,6\nB,C,1")
    assert lost(network) == pytest.approx(2 + 1)
    assert network.demand["C", "A"] == 7


def test_a_supplier_with_a_row_for_one_product_supplies_no_other():
    network = read("from,to,capacity\nMill,Shop,99", "node,SKU,demand\nShop,rice,4\nShop,oil,5\nMill,rice,")
    assert lost(network) == pytest.approx(5)


def test_a_closed_link_is_no_failure_and_its_depot_no_supplier():
    links = "from,to,capacity,status\nMill,Depot,,Closed\nDepot,Shop,50,open\nMill,Shop,30,"
    model = sc.lost_demand(read(links, "node,demand\nShop,40"))
    assert model.problem.solve("HIGHS") == pytest.approx(10)
    with pytest.raises(cc.UsageError, match="only 2 links that can fail"):
        model.link_failures(exactly=3)
    report = model.report(
        cc.certify(model.problem, model.link_and_node_failures(exactly=(0, 1), among=["Mill"]))
    )
    assert report.failures["link"].tolist() == ["Mill -> Shop"]
    assert sc.augment(
        model.network, lambda m: m.link_failures(at_most=0), cost=[0, 0, 1]
    ).cost == pytest.approx(10)


@pytest.mark.parametrize(
    "history",
    [
        "week,store,SKU,qty\n1,Shop,oil,2\n1,Shop,rice,1\n2,Shop,rice,3\n2,Shop,oil,4",
        "store,SKU,Jan,Feb\nShop,oil,2,4\nShop,rice,1,3",
        "week,Shop / oil,Shop / rice\n1,2,1\n2,4,3",
    ],
)
def test_histories_by_product(history):
    model = sc.lost_demand(read("from,to,capacity\nMill,Shop,9", "node,SKU,demand\nShop,rice,4\nShop,oil,5"))
    assert model.demand_hull(StringIO(history)).points.tolist() == [[1, 2], [3, 4]]
    with pytest.raises(sc.InputError, match="several rows of demand"):
        model.demand_hull(StringIO("week,Shop\n1,5"))

"""Reports and plots."""

import pickle
from io import BytesIO, StringIO

import pandas as pd
import pytest
from sc_oracle import CASES, INF, Case, links_of
from sc_trade import random_trade

import cvxcert as cc
from cvxcert import supplychain as sc

# Without its 9, R is fed through a depot that passes only 3.
DEPOT = Case(
    links_of("A R 9, A W 20, W R 20, A T 6, B T 6"), {"R": 8, "T": 5}, {"A": INF, "B": INF}, {"W": 3}
)
HOSTILE = r"<b>$\frac{$&"


def reported(model, failures=1, **options):
    return model.report(cc.certify(model.problem, model.link_failures(at_most=failures), **options))


def test_what_fails_who_goes_short_and_why():
    model = sc.lost_demand(DEPOT.network())
    report = reported(model)
    assert report.verdict == "At worst, 5 of 13 units of demand (38.5%) are lost if any 1 link fails."
    assert report.failures["link"].tolist() == ["A -> R"]
    assert report.shortages.to_numpy().tolist() == [["R", 8, 3, 5]]
    assert report.bottlenecks[["limit", "flow", "load"]].to_numpy().tolist() == [["throughput of W", 3, 1]]
    assert all(words in str(report) for words in (report.verdict, "A -> R", "throughput of W"))
    assert not model.failed.value.any()


def test_utilization_and_thresholds():
    model = sc.utilization(DEPOT.network())
    assert reported(model).bottlenecks["load"].tolist() == pytest.approx([8 / 3])
    assert reported(model, threshold=1).verdict.startswith("The threshold of 1 is violated")
    assert reported(model, threshold=3).verdict.startswith("The threshold of 3 holds")


@pytest.mark.parametrize("metric", [sc.lost_demand, sc.utilization])
def test_a_retailer_that_nothing_reaches_is_a_finding(metric):
    report = reported(metric(Case(links_of("A R 9, T R 5"), {"R": 1, "T": 2}, {}).network()), 0)
    assert report.shortages[["node", "short"]].to_numpy().tolist() == [["T", 2]]
    assert "Nothing reaches T" in str(report)


def test_a_supplier_that_may_be_a_misspelling_is_pointed_out():
    network = Case(links_of("A W1 9, W1 R 5, Wl R 5"), {"R": 1}, {}).network()
    assert "Check Wl" in str(reported(sc.lost_demand(network), 0))


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_shortages_add_up_and_flows_balance(case):
    model = sc.lost_demand(case.network())
    for violation in cc.worst(model.problem, model.node_failures(at_most=1), 2):
        report = model.report(violation)
        flows, short = report.flows, report.shortages.set_index("node")["short"]
        assert short.sum() == pytest.approx(case.value("lost_demand", case.touching(report.causes)))
        assert not flows.loc[flows["failed"], "flow"].any()
        for node in set(case.demand) - set(case.supply):
            net = flows["flow"] @ ((flows["target"] == node) * 1 - (flows["source"] == node))
            assert net + short.get(node, 0) == pytest.approx(case.demand[node])


def test_a_result_is_only_reported_by_its_own_unchanged_model():
    model = sc.lost_demand(DEPOT.network())
    result = cc.certify(model.problem, model.link_failures(at_most=1))
    assert model.report(pickle.loads(pickle.dumps(result))).verdict == model.report(result).verdict
    with pytest.raises(cc.CvxcertError, match="another model"):
        sc.lost_demand(model.network).report(result)
    model.demand.value = 2 * model.demand.value
    with pytest.raises(cc.CvxcertError, match="changed since"):
        model.report(result)


@pytest.fixture
def hostile():
    links = {"from": ["A", "B"], "to": HOSTILE, "capacity": [8, 12]}
    return sc.lost_demand(sc.Network.from_frames(links, {HOSTILE: 10}))


def test_names_are_escaped_in_html(hostile):
    plan = sc.augment(hostile.network, lambda model: model.link_failures(at_most=1))
    for html in (reported(hostile)._repr_html_(), plan._repr_html_()):
        assert "<b>" not in html
        assert "&lt;b&gt;" in html


@pytest.fixture
def drawn():
    pyplot = pytest.importorskip("matplotlib.pyplot")

    def texts(ax):
        ax.figure.savefig(BytesIO(), format="png", dpi=20)  # raises on a name that is read as mathematics
        return [text.get_text() for text in (*ax.texts, *ax.get_yticklabels())]

    yield texts
    pyplot.close("all")


def test_names_stay_text_in_plots(hostile, drawn):
    failures = hostile.link_failures(at_most=1)
    plan = sc.augment(hostile.network, lambda model: model.link_failures(at_most=1))
    tree = cc.search_tree(hostile.problem, failures, 1)
    assert f"{HOSTILE}: short 2 of 10" in drawn(sc.plot_network(reported(hostile)))
    assert {f"A -> {HOSTILE}", "+2"} <= set(drawn(sc.plot_plan(plan)))
    assert any(HOSTILE in text for text in drawn(sc.plot_search_tree(tree, hostile)))


def test_every_node_of_a_network_with_cycles_is_drawn(drawn):
    assert set(drawn(sc.plot_network(CASES["cycle"].network()))) >= set("ABXYR")


def test_charts_show_their_numbers(hostile, drawn):
    ax = sc.plot_worst_cases(sc.worst_by_failures(sc.utilization(hostile.network), 2))
    assert ax.lines[0].get_ydata()[:2] == pytest.approx([10 / 20, 10 / 8])
    assert any("cut off" in text for text in drawn(ax))
    ax = sc.plot_progress(cc.certify(hostile.problem, hostile.link_failures(at_most=1)))
    assert [line.get_ydata()[-1] for line in ax.lines] == pytest.approx([2, 2])


def star(demands, trunk=30):
    """A trunk that can fail, with a spare of 10, feeds a hub that serves every store."""
    links = [
        ("Mill", "Hub", trunk, True),
        ("Mill", "Hub", 10, False),
        *(("Hub", name, 99, False) for name in demands),
    ]
    frame = pd.DataFrame(links, columns=["from", "to", "capacity", "can_fail"])
    return sc.lost_demand(sc.Network.from_frames(frame, demands))


def test_a_shortage_is_shared_in_proportion_and_says_who_cannot_escape_it():
    report = reported(star({"A": 4, "B": 4, "C": 12}))
    assert report.shortages["node"].tolist() == ["C", "A", "B"]
    assert report.shortages["short"].tolist() == pytest.approx([6, 2, 2])
    assert report.unavoidable.tolist() == pytest.approx([2, 0, 0])
    assert "C cannot escape it" in str(report)


def test_each_bottleneck_has_its_own_share():
    case = Case(links_of("S H 9, H A 9, H B 9, S G 2, G C 9, G D 9, S E 9"), dict.fromkeys("ABCDE", 6), {})
    short = reported(sc.lost_demand(case.network()), 0).shortages.set_index("node")["short"]
    assert short.to_dict() == pytest.approx({"A": 1.5, "B": 1.5, "C": 5, "D": 5})


@pytest.mark.parametrize("threshold", [None, 0, 5])
def test_an_all_clear_shows_no_scenario(threshold, drawn):
    report = reported(star({"A": 4, "B": 4}), threshold=threshold)
    assert (len(report.failures), len(report.bottlenecks), len(report.shortages)) == (0, 0, 0)
    assert not any(words in str(report) for words in ("What fails", "limits", "Busiest", "worst"))
    assert "if any 1 link (of the 1 that can) fails" in sc.plot_network(report).get_title().replace("\n", " ")


def test_a_threshold_that_holds_reads_as_a_guarantee():
    verdict = reported(sc.lost_demand(DEPOT.network()), threshold=5).verdict
    assert (
        verdict == "The threshold of 5 holds: no more than 5 units of demand can be lost if any 1 link fails."
    )


@pytest.mark.parametrize(
    ("build", "premise"),
    [
        (lambda m: m.link_failures(exactly=(1, 1)), "if any 2 links (1 + 1 by echelon) fail"),
        (lambda m: m.node_failures(at_most=1), "if any 1 node fails"),
        (
            lambda m: m.link_and_node_failures(at_most=(2, 1), among="P"),
            "if any 2 links and any 1 node among P fail",
        ),
        (lambda m: cc.Binary(m.failed, at_most=2), "if any 2 links fail"),
        (lambda m: cc.Box(m.demand, 0, [9, 9, 0, 0]), "if demand varies within the given set"),
        (
            lambda m: m.link_failures(at_most=1) * m.demand_hull(StringIO("month,R,T\nMay,1,1\nJune,20,9")),
            "if any 1 link fails and demand is any mix of 2 past periods; the worst period is June",
        ),
    ],
)
def test_the_verdict_states_its_premise(build, premise):
    model = sc.lost_demand(CASES["layered"].network())
    assert model.report(cc.certify(model.problem, build(model))).verdict.endswith(f" {premise}.")


def test_products_and_two_way_links_are_drawn(drawn):
    model = sc.lost_demand(random_trade(0).network())
    report = reported(model, 2)
    ax = sc.plot_network(report)
    assert {"rice", "oil"} <= {text.get_text().strip() for text in ax.get_legend().get_texts()}
    (_, product), short = next(iter(report.shortages.groupby(["node", "product"])["short"].sum().items()))
    assert any(product in text and f"short {short:.4g}" in text for text in drawn(ax))

"""Reports and plots."""

import pickle
from io import BytesIO

import pytest
from sc_oracle import CASES, INF, Case, links_of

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
    assert report.verdict == "At worst, 5 of 13 units of demand (38.5%) are lost."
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

"""A name that is typed a little differently makes another node, and never in silence."""

import pandas as pd
import pytest

import cvxcert as cc
from cvxcert import supplychain as sc


def network_with(name):
    rows = [("Mill", "Depot", 50, "no"), ("Depot", name, 40, "yes"), ("Mill", "Shop", 9, "no")]
    links = pd.DataFrame(rows, columns=["source", "target", "capacity", "two_way"])
    return sc.Network.from_frames(links, pd.DataFrame({"node": ["Shop"], "demand": [30]}))


def report_on(network):
    model = sc.lost_demand(network)
    return str(model.report(cc.certify(model.problem, model.link_failures(at_most=0))))


def test_another_letter_case_at_the_dead_end_of_a_two_way_link_is_refused():
    with pytest.raises(cc.CvxcertError, match="'SHOP' and 'Shop' differ only in letter case"):
        network_with("SHOP")


@pytest.mark.parametrize("name", ["Shop.", "\uff33hop"])
def test_a_report_names_nodes_that_look_alike(name):
    assert f"Check {name!r} beside 'Shop'" in report_on(network_with(name))


def test_a_report_is_silent_on_names_that_differ():
    assert "nearly the same name" not in report_on(network_with("Shop 2"))

"""A damaged or forged tree never passes with a bound below the worst case."""

import base64
import copy
import gzip
import json
import struct
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxcert as cc
from benchmarks.cases import find
from cvxcert.checker import limits
from tests.proof.test_proof_tampering import change_a_value, drop_an_item
from tests.support import tree_models
from tests.support.proof_models import brute_force, verdict_of
from tests.support.routes import certify_by
from tests.support.tree_models import PROVED_BY, document_of, trees_in

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=120)
SPLITS = ("binary", "interval", "whole", "dual")


@cache
def _original(source):
    """A document, and the least that its worst case can be."""
    if callable(source):
        return document_of(source), brute_force(document_of(source)) - 1e-9
    model, failures = (case := find("T1", (2, 2, 1), source)).question()
    result = certify_by(["cut tree", "network levels"], model.problem, failures)
    return result.certificate.document, case.exact - 5e-7


SOURCES = st.sampled_from(["utilization", "lost_demand", *PROVED_BY])


def leaves_of(tree):
    return [place for place, node in enumerate(tree["nodes"]) if node["kind"] not in SPLITS]


def end_of(nodes, start):
    """Where the subtree that begins at ``start`` ends."""
    waiting = 1
    while waiting and start < len(nodes):
        waiting, start = waiting + (1 if nodes[start]["kind"] in SPLITS else -1), start + 1
    return start


def lose_a_leaf(data, tree):
    del tree["nodes"][data.draw(st.sampled_from(leaves_of(tree)))]


def lose_a_half(data, tree):
    """What is left is still a tree."""
    nodes = tree["nodes"]
    if (split := data.draw(st.integers(0, len(nodes) - 1))) not in leaves_of(tree):
        middle = end_of(nodes, split + 1)
        end = end_of(nodes, middle)
        nodes[split:end] = data.draw(st.sampled_from([nodes[split + 1 : middle], nodes[middle:end]]))


def change_a_split(data, tree):
    node = data.draw(st.sampled_from(tree["nodes"]))
    if node["kind"] in SPLITS:
        node |= {
            "kind": data.draw(st.sampled_from(SPLITS)),
            "on": node["on"] + data.draw(st.integers(-2, 2)),
            "at": data.draw(st.sampled_from([0, -1, 1, 0.5])),
        }


def move_a_leaf(data, tree):
    source, target = (data.draw(st.sampled_from(leaves_of(tree))) for _ in range(2))
    tree["nodes"][target] = copy.deepcopy(tree["nodes"][source])


def claim_larger_steps(data, tree):
    factor = data.draw(st.sampled_from([2, 3, -2]))
    tree["whole"] = [[row, unit * factor] for row, unit in tree["whole"]]


def claim_a_closed_front(data, tree):
    tree["connected"] = tree["connected"] or [row for row, _ in tree["whole"]]
    node = tree["nodes"][data.draw(st.sampled_from(leaves_of(tree)))]
    node["kind"] = data.draw(st.sampled_from(["cut", "empty"]))


def claim_another_level(data, proof):
    for step in proof["steps"]:
        if step["rule"] == "level":
            level = data.draw(st.sampled_from(["9/10", "98/100", "1269/1000"]))
            step["witness"] = [[level], [step["witness"][1][0], level]]


DAMAGE = [lose_a_leaf, lose_a_half, change_a_split, move_a_leaf, claim_larger_steps, claim_a_closed_front]


def assert_not_below(document, worst):
    """Claim next to nothing, so that whatever the checker derives is shown."""
    verdict = verdict_of(document | {"bound": 1e9})
    assert verdict.bound >= worst - (0 if verdict.strict else 1e-6)


@pytest.mark.parametrize("damage", DAMAGE, ids=lambda damage: damage.__name__)
@settings(SEEDED, max_examples=40)
@given(SOURCES, st.data())
def test_a_damaged_tree(damage, source, data):
    document, worst = copy.deepcopy(_original(source))
    damage(data, data.draw(st.sampled_from(list(trees_in(document["proof"])))))
    if data.draw(st.booleans()):
        claim_another_level(data, document["proof"])
    assert_not_below(document, worst)


@SEEDED
@given(SOURCES, st.sampled_from([change_a_value, drop_an_item]), st.data())
def test_any_change_to_a_proof(source, change, data):
    document, worst = copy.deepcopy(_original(source))
    change(data, document["proof"])
    assert_not_below(document, worst)


@settings(SEEDED, max_examples=50)
@given(st.sampled_from(list(PROVED_BY)), st.data())
def test_a_tree_for_another_statement(model, data):
    document = document_of(model)
    change_a_value(data, data.draw(st.sampled_from([document["lp"], document["set"]])))
    if verdict_of(document | {"bound": 1e9}):
        assert_not_below(document, brute_force(document) - 1e-7)


def leaf(solution=(), kind="solution", weights=(), shares=()):
    pairs = [[j, float(value)] for j, value in enumerate(solution, 1) if value]
    return {"kind": kind, "solution": pairs, "weights": list(weights), "shares": list(shares)}


def split(kind, on, at=0):
    return {"kind": kind, "on": on, "at": at}


def tree(*nodes, steps=(), whole=(), connected=()):
    return {
        "method": "tree",
        "steps": list(steps),
        "nodes": list(nodes),
        "whole": list(whole),
        "connected": list(connected),
    }


def step(rule, *witness, **more):
    return {"rule": rule, "witness": list(witness), **more}


def stated(rows, coordinates=((0, 1, True),), set_rows=(), equalities=()):
    """A statement with nonneg columns. Each row maps (column, entry) to a value, and entries are the coordinates."""
    width, count = 1 + max(j for row in rows for j, _ in row), len(coordinates)
    block = {
        "coordinates": [
            {"name": "z", "lower": low, "upper": high, "binary": b} for low, high, b in coordinates
        ],
        "rows": [{"name": "r", "equality": False, "terms": terms} for terms in set_rows],
        "image": [[[k + 1, 1]] for k in range(count)],
    }
    lp = {
        "columns": [{"name": f"y{j}", "nonneg": j > 0} for j in range(width)],
        "rows": [
            {
                "name": f"row{i}",
                "equality": i in equalities,
                "terms": [[*key, value] for key, value in row.items()],
            }
            for i, row in enumerate(rows)
        ],
    }
    return {
        "format": "cvxcert certificate", "version": 2, "sense": "minimize", "bound": 1e9, "scenario": None,
        "parameters": [{"name": "z", "shape": [count]}], "fixed": [], "design": [], "lp": lp, "set": [block],
    }  # fmt: skip


def judge(statement, proof):
    return verdict_of(statement | {"proof": proof})


BUY = stated([{(1, 0): 1}, {(1, 0): 1, (0, 1): -1}])  # y >= z
# Each of three columns covers two of three rows, and each of three more covers one. The best prices are 1/2.
TRIANGLE = stated(
    [{(j, 0): 1 for j in range(1, 7)}]
    + [{(1 + i, 0): 1, (1 + (i + 1) % 3, 0): 1, (4 + i, 0): 1, (0, 0): -1} for i in range(3)]
)
# Two customers that no arc joins each go short of 6.
APART = stated([{(1, 0): 1, (2, 0): 1}, {(1, 0): 1, (0, 0): -6}, {(2, 0): 1, (0, 0): -6}])


@pytest.mark.parametrize("units", [[1, 1, 1], [1, -1, 1], [1, -1, None], [1, None, None]])
def test_the_prices_of_an_odd_cycle_are_not_whole(units):
    whole = [[i, unit] for i, unit in enumerate(units, 1) if unit]
    proof = tree(split("whole", 1), leaf([0, 0, 1]), leaf([1, 1]), whole=whole)
    assert "not proved to be whole" in judge(TRIANGLE, proof).reason


def test_a_gap_needs_whole_prices_and_a_split_without_one_does_not():
    assert "not proved to be whole" in judge(BUY, tree(split("whole", 1), leaf(), leaf())).reason
    assert (
        "not proved to be whole" in judge(BUY, tree(split("whole", 1), leaf(), leaf(), whole=[[1, 2]])).reason
    )
    assert (
        "not proved to be whole"
        in judge(BUY, tree(split("whole", 1, 0.5), leaf(), leaf(), whole=[[1, 1]])).reason
    )
    assert judge(BUY, tree(split("dual", 1, 0.5), leaf(), leaf())).bound == 1


def test_a_limit_at_a_fractional_cost_makes_the_price_fractional():
    rows = [{(1, 0): 1, (3, 0): 0.5}, {(1, 0): 1, (2, 0): 1, (0, 0): -1}, {(2, 0): -1, (3, 0): 1}]
    proof = tree(split("whole", 1), leaf(), leaf([0, 2]), whole=[[1, 1]])
    assert "no limit on one arc at a whole cost" in judge(stated(rows), proof).reason


def test_pieces_of_a_cut_add_up():
    nodes = [split("whole", 1), split("whole", 2), leaf(), leaf(kind="cut"), leaf(kind="cut")]
    assert judge(APART, tree(*nodes, whole=[[1, 1], [2, 1]], connected=[1, 2])).bound == 12
    nodes = [split("whole", 1), leaf(), leaf(kind="cut")]
    assert "no network" in judge(APART, tree(*nodes, whole=[[1, 1]], connected=[1])).reason
    assert "does not say" in judge(APART, tree(*nodes, whole=[[1, 1]])).reason


def test_a_shared_limit_joins_two_customers():
    """Either can be served alone, but together they lack 2."""
    customers = [{(i, 0): 1, (i + 2, 0): 1, (0, 0): -6} for i in (1, 2)]
    statement = stated([{(1, 0): 1, (2, 0): 1}, *customers, {(3, 0): -1, (4, 0): -1, (0, 0): 10}])
    nodes = [split("dual", 1, 1e-9), leaf([0, 0, 0, 6]), leaf([0, 0, 6, 0], "cut")]
    assert "not closed" in judge(statement, tree(*nodes, connected=[1, 2])).reason
    assert "no price is known" in judge(statement, tree(leaf(kind="cut"), connected=[1, 2])).reason


def test_a_negative_cost_spoils_the_connected_cuts():
    statement = stated([{(1, 0): 1, (2, 0): -1}, {(1, 0): 1, (2, 0): -1}])
    assert "no network" in judge(statement, tree(leaf(), connected=[1])).reason


def test_no_split_hides_an_infeasible_scenario():
    statement = stated([{(1, 0): 0}, {(1, 0): -1, (0, 1): -1}])  # y <= -z
    assert "no finite range" in judge(statement, tree(split("dual", 1, 5), leaf(), leaf())).reason
    assert "residual of" in judge(statement, tree(leaf())).reason
    assert (
        "not seen to be empty" in judge(statement, tree(split("binary", 1), leaf(), {"kind": "empty"})).reason
    )
    level = {"method": "constant", "steps": [step("level", [0])]}
    assert "not proved to be feasible" in judge(statement, level).reason


def test_a_proof_of_feasibility_lapses_when_the_lp_is_restricted():
    feasible = step("feasible", proof=tree(leaf([1])))
    assert (
        judge(
            BUY,
            {
                "method": "constant",
                "steps": [step("level", [1], [1, 1]), step("feasible", proof=tree(leaf()))],
            },
        ).bound
        == 1
    )
    for steps in ([feasible], [feasible, step("level", [0])], [step("level", [-1], [1, -1]), feasible]):
        assert not judge(BUY, {"method": "constant", "steps": steps})


def test_a_level_that_is_missed_in_an_lp_without_rows():
    steps = [step("level", [0]), step("feasible", proof=tree(leaf()))]
    assert "residual of" in judge(stated([{(0, 1): 1}]), {"method": "constant", "steps": steps}).reason


@pytest.mark.parametrize(
    ("value", "valid", "strict"), [(1, True, True), (1 + 1e-12, True, False), (1.1, False, False)]
)
def test_a_design_that_breaks_its_own_row_is_not_strict(value, valid, strict):
    statement = stated([{(1, 0): -1}, {(0, 0): 1, (1, 0): -1}]) | {"design": [[1, value]]}
    for steps in ([], [step("design")]):
        verdict = judge(statement, tree(leaf(), steps=steps))
        assert (verdict.valid, verdict.strict) == (valid, strict)


def test_a_continuous_coordinate_is_no_binary():
    statement = stated([{(1, 0): 1}, {(1, 0): 1, (0, 1): -1}], [(0, 3, False)])
    assert "no binary" in judge(statement, tree(split("binary", 1), leaf(), leaf([1]))).reason
    assert judge(statement, tree(split("interval", 1, 1), leaf([1]), leaf([1]))).bound == 3


def test_a_weight_needs_the_right_signs():
    two = [(0, 1, True)] * 2
    statement = stated([{(1, 0): 1}, {(1, 0): 1, (0, 1): -1, (0, 2): -1}], two, [[[0, 1], [1, -1], [2, -1]]])
    assert judge(statement, tree(leaf(weights=[[1, 0, 1]]))).bound == 1
    for i in (0, 1):
        assert "wrong sign" in judge(statement, tree(leaf(weights=[[i, 0, -1]]))).reason
    statement["lp"]["rows"][1]["equality"] = True
    assert "no sign" in judge(statement, tree(leaf(weights=[[1, 0, 1]]))).reason


def test_a_rounding_error_in_a_row_excludes_no_scenario():
    rows, two = [{(1, 0): 1}, {(1, 0): 1, (0, 1): -1, (0, 2): -1}], [(0, 1, True)] * 2
    statement = stated(rows, two, [[[0, 0.3], [1, -0.1], [2, -0.2]]])
    assert judge(statement, tree(split("binary", 1), leaf([1]), leaf([1]))).bound == 2
    assert judge(statement | {"bound": 1e300}, tree(leaf(weights=[[0, 0, 1e17]]))).bound >= 2


SMALL = st.sampled_from([-2, -1, -0.5, 0, 0, 0.5, 1, 2])


@settings(SEEDED, max_examples=60)
@given(st.data())
def test_any_leaf_bounds_any_lp(data):
    """Each row has columns that price it on both sides, so that whatever is claimed is valid."""
    rows = [{(j, k): data.draw(SMALL) for j in range(3) for k in range(3)} for _ in range(3)]
    rows[0] |= {(3, 0): 2, (4, 0): 3, (5, 0): 1.5}
    rows[1] |= {(3, 0): 1}
    rows[2] |= {(4, 0): 1, (5, 0): -1}
    statement = stated(rows, [(0, 1, True), (-1, 2, False)], [[[0, 2], [1, -1], [2, -1]]], equalities=[2])

    def subtree(depth):
        kind = data.draw(st.sampled_from(["binary", "interval", "dual", "leaf"])) if depth else "leaf"
        if kind != "leaf":
            on = 1 if kind == "binary" else data.draw(st.sampled_from([1, 2]))
            return [split(kind, on, data.draw(SMALL)), *subtree(depth - 1), *subtree(depth - 1)]
        weights = [[i, 0, abs(data.draw(SMALL))] for i in (0, 1)]
        shares = [[i, k, data.draw(SMALL)] for i in (0, 1, 2) for k in (0, 1)]
        return [leaf([abs(data.draw(SMALL)) for _ in range(3)], weights=weights, shares=shares)]

    verdict = judge(statement, tree(*subtree(2)))
    assert verdict.strict and verdict.bound >= brute_force(statement) - 1e-9


ROOMY = stated(
    [{(0, 1): 1, (0, 2): 1, (0, 3): 1}], [(0, 1, False)] * 3, [[[0, 1.5], [1, -1], [2, -1], [3, -1]]]
)
MOVES = [[0, k, 0, 1] for k in (1, 2, 3)]
PAIRS = [[[0, 1], [a, -1], [b, -1]] for a, b in ((1, 2), (2, 3), (1, 3))]
FALSE_CORNERS = {
    "can leave the range": (ROOMY, [[0, 1, 0, "1/2"]]),
    "does not keep to a budget": (ROOMY, [*MOVES, [1, 1, 0, 1, 2, 3]]),
    "keep to a budget": (ROOMY, [*MOVES, [1, "3/2", 1, 1, 2, 3]]),
    "member twice": (ROOMY, [*MOVES, [1, 3, 0, 1, 1]]),
    "listed twice": (ROOMY, [*MOVES, MOVES[0]]),
    "needs an equality": (ROOMY, [*MOVES[:2], [2, 3, 0]]),
    "budgets overlap": (
        stated([{(0, 1): 1, (0, 2): 1, (0, 3): 1}], [(0, 1, False)] * 3, PAIRS),
        [*MOVES, [1, 1, 0, 1, 2], [1, 1, 0, 2, 3], [1, 1, 0, 1, 3]],
    ),
    "multiplies a variable": (stated([{(1, 1): 1}], [(0, 1, False)]), MOVES[:1]),
}


@pytest.mark.parametrize("cause", FALSE_CORNERS)
def test_false_corners(cause):
    statement, witness = FALSE_CORNERS[cause]
    assert cause in judge(statement, tree(leaf(), steps=[step("corners", *witness)])).reason


def test_corners_keep_the_fraction_of_a_budget():
    steps = [step("corners", *MOVES, [1, "3/2", 0, 1, 2, 3])]
    assert judge(ROOMY, tree(leaf(weights=[[0, 1, 1], [0, 2, 0.5]]), steps=steps)).bound == 1.5


def test_each_version_and_method_has_only_its_own_steps():
    assert "must be one of" in verdict_of(document_of(tree_models.lost) | {"version": 1}).reason
    listed = {"method": "enumerate", "steps": [], "vertices": [[[]]], "solutions": [[]], "served_by": [0]}
    assert "must be one of" in judge(BUY, tree({"kind": "proof", "proof": listed})).reason
    assert "must be one of" in judge(ROOMY, listed | {"steps": [step("corners", *MOVES)]}).reason


def test_a_list_that_is_no_tree():
    assert "lacks 1 of its leaves" in judge(BUY, tree(split("binary", 1), leaf([1]))).reason
    assert "lacks 1 of its leaves" in judge(BUY, tree()).reason
    assert "complete before node 1" in judge(BUY, tree(leaf([1]), leaf([1]))).reason


def test_a_cycle():
    proof = tree({"kind": "proof"})
    proof["nodes"][0]["proof"] = proof
    assert "proofs within one another" in judge(BUY, proof).reason


def test_a_deep_chain():
    def chain(depth):
        return tree(*[split("binary", 1)] * depth, leaf(), *[{"kind": "empty"}] * (depth - 1), leaf([1]))

    assert judge(BUY, chain(2_000)).bound == 1
    assert "deeper than the limit" in judge(BUY, chain(20_000)).reason
    assert "deeper than the limit" in judge(BUY, tree(*[split("dual", 1), leaf()] * 20_000, leaf())).reason


def test_millions_of_nodes_are_refused_before_they_are_parsed(tmp_path, monkeypatch):
    start, end = json.dumps(BUY | {"proof": tree("NODES")}).encode().split(b'"NODES"')
    data = start + b'{"kind":"empty"},' * 2_000_000 + b"{}" + end
    (tmp_path / "proof").write_bytes(gzip.compress(data, 1))
    monkeypatch.setattr("json.loads", None)
    assert f"limit of {limits.MAX_NODES:,} nodes" in cc.verify(tmp_path / "proof").reason


def test_many_small_leaves_cannot_each_cost_a_large_lp(monkeypatch):
    monkeypatch.setattr("cvxcert.checker.limits.WORK_PER_ITEM", 0)
    monkeypatch.setattr("cvxcert.checker.check.OperationMeter", lambda: limits.OperationMeter(50_000))
    statement = stated([{(1, 0): 1}, *[{(1, 0): 1, (0, 0): -1}] * 200])
    assert judge(statement, tree(leaf([1]))).bound == 1
    assert "more work" in judge(statement, tree(*[split("interval", 1, 0)] * 100, *[leaf([1])] * 101)).reason


def packed(used, *values):
    doubles = struct.pack(f"<{len(values)}d", *values)
    return {"used": base64.b64encode(used).decode(), "values": base64.b64encode(doubles).decode()}


@pytest.mark.parametrize(
    ("cause", "solution"),
    [
        ("proved", packed(b"\x02", 1)),
        ("a double for each column", packed(b"\x06", 1)),
        ("not a finite number", packed(b"\x02", np.nan)),
        ("no variable", packed(b"\x01", 1)),
        ("no variable", packed(b"\x04", 1)),
        ("negative", packed(b"\x02", -1)),
        ("base64", {"used": "?", "values": ""}),
    ],
)
def test_packed_solutions(cause, solution):
    assert cause in judge(BUY, tree(leaf() | {"solution": solution})).reason

"""A changed certificate never passes with a bound below the worst case of the problem that it states."""

import math

import cvxpy as cp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxcert as cc
from cvxcert.checker.rules import RULES
from tests.support import proof_models as models
from tests.support.proof_models import brute_force, document_of, verdict_of

SMALL = [models.shortage, models.sales, models.utilization, models.routing, models.yields]
DOCUMENTS = st.sampled_from(
    [*((model, method) for model in SMALL for method in ("rlt", "enumerate")), (models.expansion, "rlt")]
).map(lambda choice: document_of(*choice))
SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=150)


def places(node):
    """Every container in a document, with each of its keys."""
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        yield node, key
        yield from places(node[key])


def change_a_value(data, node):
    container, key = data.draw(
        st.sampled_from([(c, k) for c, k in places(node) if isinstance(c[k], int | float)])
    )
    old = container[key]
    options = [0.0, -old, old / 2, old * 2, old + 1, old - 1, old - 1e-4]
    if isinstance(old, int):
        options = [not old] if isinstance(old, bool) else [old + 1, old - 1, 0, -old]
    container[key] = data.draw(st.sampled_from(options))


def drop_an_item(data, node):
    container, key = data.draw(st.sampled_from([(c, k) for c, k in places(node) if isinstance(c, list)]))
    del container[key]


def assert_sound(document):
    """Claim next to nothing, so that whatever the checker derives is shown."""
    sign = 1 if document["sense"] == "minimize" else -1
    verdict = verdict_of(document | {"bound": sign * 1e9})
    if verdict.valid:
        assert sign * verdict.bound >= brute_force(document) - 1e-7
    else:
        assert math.isinf(verdict.bound)
        assert not verdict.strict


@SEEDED
@given(DOCUMENTS, st.data())
def test_changed_proofs(document, data):
    for change in data.draw(
        st.lists(st.sampled_from([change_a_value, drop_an_item]), min_size=1, max_size=2)
    ):
        change(data, document["proof"])
        if not any(isinstance(c[k], int | float) for c, k in places(document["proof"])):
            break
    assert_sound(document)


@SEEDED
@given(DOCUMENTS, st.sampled_from(["lp", "set"]), st.data())
def test_changed_problems(document, part, data):
    change_a_value(data, [document[part], document["design"]])
    assert_sound(document)


@SEEDED
@given(DOCUMENTS, st.sampled_from(sorted(RULES)), st.data())
def test_rules_with_any_witness(document, rule, data):
    item = st.lists(st.integers(-1, 8), min_size=1, max_size=3)
    steps = document["proof"]["steps"]
    step = {"rule": rule, "witness": data.draw(st.lists(item, max_size=2))}
    steps.insert(data.draw(st.integers(0, len(steps))), step)
    assert_sound(document)


@SEEDED
@given(DOCUMENTS, st.data())
def test_any_value_in_any_place_gets_a_verdict(document, data):
    container, key = data.draw(st.sampled_from(list(places(document))))
    odd = [None, True, "", "1/0", "7/2", [], [[]], {}, -1, 10**30, 10**400, 1e308, -1e308, 5e-324, math.nan]
    container[key] = data.draw(st.sampled_from(odd))
    verdict = verdict_of(document)
    assert verdict.reason
    assert verdict.valid == math.isfinite(verdict.bound)


@settings(SEEDED, max_examples=40)
@given(DOCUMENTS, st.floats(1e-4, 100))
def test_a_better_bound_is_refused(document, gain):
    sign = 1 if document["sense"] == "minimize" else -1
    document["bound"] -= sign * gain
    verdict = verdict_of(document)
    assert (verdict.valid, verdict.bound) == (False, sign * math.inf)
    assert "claimed" in verdict.reason


def test_the_bound_is_derived_and_not_copied():
    assert verdict_of(document_of(models.shortage) | {"bound": 99.0}).bound == pytest.approx(15)


@pytest.mark.parametrize("position", range(4))
def test_a_dropped_scenario_is_missed(position):
    document = document_of(models.shortage, "enumerate")
    del document["proof"]["vertices"][0][position], document["proof"]["served_by"][position]
    assert "does not cover" in verdict_of(document).reason


def test_vertices_do_not_cover_a_continuous_cost():
    cost, share = cp.Parameter(2, name="cost"), cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(cost @ share), [cp.sum(share) == 1])
    document = cc.certify(
        problem, cc.Scenarios(cost, [[1, 5], [4, 2]]), method="enumerate"
    ).certificate.document
    for coordinate in document["set"][0]["coordinates"]:
        coordinate["binary"] = False  # the hull is worth 3, and its vertices 2
    assert "Vertices are not enough" in verdict_of(document).reason


def test_the_box_needs_its_proof_of_feasibility():
    document = document_of(models.relay)
    document["proof"]["steps"] = [step for step in document["proof"]["steps"] if step["rule"] != "feasible"]
    assert "the box rule needs every scenario to be feasible" in verdict_of(document).reason


def test_a_tiny_elastic_weight_hides_no_infeasible_scenario():
    document = document_of(models.relay)
    document["set"][0]["rows"][0]["terms"][0] = [0, 2.0]  # two failures leave 6 for a need of 8
    step = next(step for step in document["proof"]["steps"] if step["rule"] == "feasible")
    step["witness"] = [[row, f"1/{10**12}"] for row, _ in step["witness"]]
    step["proof"]["products"] = []
    verdict = verdict_of(document | {"bound": 1e9})
    assert not verdict.valid
    assert verdict.residual >= 2


def with_products(document, products, steps=()):
    return document | {"proof": {"method": "rlt", "steps": list(steps), "products": products}}


@pytest.mark.parametrize(
    ("product", "cause"),
    [
        (["row", 0, -5.0, "one"], "negative weight"),
        (["row", 1, -5.0, "lower", 1], "negative weight"),
        (["row", 4, 5.0, "one"], "is given a surplus"),
        (["row", 0, 5.0, "negated_row", 0, 1], "no equality"),
        (["row", 0, -5.0, "equality", 0], "no equality"),
        (["row", 0, 5.0, "lower", 0], "coordinate 0"),
        (["column", 0, -1.0, "one"], "no recourse variable"),
        (["column", 99, 1.0, "one"], "lacks"),
    ],
)
def test_products_that_are_not_allowed(product, cause):
    assert cause in verdict_of(with_products(document_of(models.shortage), [product])).reason


def test_a_design_cannot_adapt_or_break_its_sign():
    document = document_of(models.expansion)
    column = document["design"][0][0]
    assert (
        "no recourse variable"
        in verdict_of(with_products(document, [["column", column, 1.0, "lower", 1]])).reason
    )
    document["design"][0][1] = -1.0
    assert "is negative" in verdict_of(document).reason


def test_a_column_whose_coefficient_varies_is_not_multiplied():
    document = document_of(models.utilization)
    load = [column["name"] for column in document["lp"]["columns"]].index("load")
    assert "both depend" in verdict_of(with_products(document, [["column", load, 1.0, "lower", 1]])).reason


@pytest.mark.parametrize("kept", range(3))
def test_a_small_row_cannot_be_loosened_away(kept):
    """The first stages are paid and the rest dropped, which breaks one row by as little as 1e-8."""
    products = [["column", 1 + stage, 1e-8 * 100**stage, "lower", 1] for stage in range(kept)]
    verdict = verdict_of(with_products(document_of(models.chain), products))
    assert not verdict.valid
    assert verdict.residual > 0.1


def test_a_loosening_counts_by_the_cost_that_it_saves():
    hit, make, short = cp.Parameter(1), cp.Variable(name="make"), cp.Variable(4)
    limits = [make + short[0] >= 1, make <= 1 - 1e-7 * hit[0], short[1:] >= short[:-1]]
    document = cc.certify(
        cp.Problem(cp.Minimize(1e9 * short[3]), limits), cc.Binary(hit)
    ).certificate.document
    assert verdict_of(document).bound == pytest.approx(100)
    column = [column["name"] for column in document["lp"]["columns"]].index("make")
    assert "residual" in verdict_of(with_products(document, [["column", column, 1.0, "one"]])).reason


def test_the_residual_is_held_against_the_tolerance():
    document = document_of(models.expansion)
    document["design"][0][1] -= 1e-4
    assert verdict_of(document).residual >= 0.99e-4
    assert not verdict_of(document).valid
    lenient = cc.verify(cc.Certificate(document), tolerance=1e-2, strict=False)
    assert (lenient.valid, lenient.strict) == (True, False)


@pytest.mark.parametrize(("size", "limit"), [(1, 1e12), (1e-9, 1.0)])
def test_a_wide_range_for_a_cost_does_not_pass_a_false_claim(size, limit):
    cost, buy = cp.Parameter(2), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cost @ buy), [buy >= 1])
    costs = cc.Polyhedron(cost, [cost >= 0, cp.sum(cost) <= 5 * size])
    certificate = cc.certify(problem, costs, method="rlt").certificate
    for coordinate in certificate.document["set"][0]["coordinates"]:
        coordinate["upper"] = limit
    assert cc.verify(certificate, problem, costs).bound == pytest.approx(5 * size, rel=1e-6, abs=0)
    certificate.document["bound"] = 0.0
    assert "claimed" in cc.verify(certificate, problem, costs).reason
    assert size < 1 or "claimed" in cc.verify(certificate).reason

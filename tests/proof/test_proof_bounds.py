"""Certificates of true bounds verify, and are about their own problem and no other."""

import itertools
import json
import math
import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert import supplychain as sc
from tests.support import proof_models as models
from tests.support.hard_cases import CASES
from tests.support.proof_models import document_of, verdict_of

INSTANCES = Path(__file__).parents[2] / "benchmarks" / "instances"
REFERENCE = json.loads((INSTANCES / "reference.json").read_text())["failures"]
ANSWERED = [name for name, build in CASES.items() if math.isfinite(build(cc).get("expected", math.inf))]


def supply_chain(network, metric):
    """The first reference case of this kind: its model, its set and its exact worst case."""
    case = next(c for c in REFERENCE if (c["network"], c["metric"]) == (network, metric))
    files = INSTANCES / network / "links.csv", INSTANCES / network / "demand.csv"
    model = getattr(sc, metric)(sc.Network.read(*files))
    return model, model.link_failures(exactly=tuple(case["exactly"])), case["exact"]


@pytest.mark.parametrize("name", ANSWERED)
def test_hard_cases(name):
    case = CASES[name](cc)
    problem, uncertainty = case["problem"], case["uncertainty"]
    sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
    for method in ("rlt", "auto"):
        result = cc.certify(problem, uncertainty, method=method)
        if result.method in ("rlt", "enumerate") and math.isfinite(result.bound):
            assert result.basis == "proof"
        if result.basis == "proof":
            verdict = cc.verify(result.certificate, problem, uncertainty)
            assert verdict.valid, verdict.reason
            assert verdict.bound == pytest.approx(result.bound, rel=1e-7, abs=1e-7)
            assert sign * (verdict.bound - case["expected"]) >= -1e-9 * max(1, abs(case["expected"]))
        else:
            assert result.certificate is None


@pytest.mark.parametrize("network", [f"T{number}" for number in range(1, 8)])
def test_lost_demand_is_strict(network):
    model, failures, exact = supply_chain(network, "lost_demand")
    result = cc.certify(model.problem, failures, method="rlt", products="local")
    verdict = cc.verify(result.certificate, model.problem, failures)
    assert (verdict.valid, verdict.strict, verdict.residual) == (True, True, 0)
    assert verdict.bound == pytest.approx(result.bound, abs=1e-5)
    assert verdict.bound >= exact - 1e-6


def test_lost_demand_is_strict_without_tightening():
    model, failures, _ = supply_chain("T1", "lost_demand")
    result = cc.certify(model.problem, failures, method="rlt", tighten=False)
    verdict = cc.verify(result.certificate)
    assert verdict.strict
    assert verdict.bound == pytest.approx(result.bound, abs=1e-5)


@pytest.mark.parametrize("method", ["rlt", "enumerate"])
@pytest.mark.parametrize("metric", ["lost_demand", "utilization"])
def test_published_values_are_proved(metric, method):
    model, failures, exact = supply_chain("T1", metric)
    verdict = cc.verify(cc.certify(model.problem, failures, method=method).certificate)
    assert verdict.bound == pytest.approx(exact, abs=1e-5)
    assert verdict.strict or metric == "utilization"


def test_enumerated_failures_times_a_hull_are_strict():
    model, _, _ = supply_chain("T1", "lost_demand")
    both = model.link_failures(at_most=1) * model.demand_hull(INSTANCES / "T1" / "history1.csv")
    result = cc.certify(model.problem, both, method="enumerate")
    verdict = cc.verify(result.certificate, model.problem, both)
    assert verdict.strict
    assert verdict.bound == pytest.approx(result.attained, abs=1e-9)
    proof = result.certificate.document["proof"]
    assert len(proof["solutions"]) < len(proof["served_by"])


@pytest.mark.parametrize("iterations", [20, 200])
@pytest.mark.parametrize("metric", ["lost_demand", "utilization"])
def test_a_stopped_solver_gives_a_proved_bound_or_none(metric, iterations):
    model, failures, exact = supply_chain("T1", metric)
    options = {"max_iters": iterations}
    result = cc.certify(model.problem, failures, method="rlt", solver="SCS", solver_options=options)
    if metric == "utilization" and result.bound == math.inf:
        assert result.certificate is None
    else:
        verdict = cc.verify(result.certificate, model.problem, failures)
        assert verdict.valid, verdict.reason
        assert min(verdict.bound, result.bound) >= exact - 1e-6


def test_a_strict_bound_is_rounded_outwards():
    need, buy = cp.Parameter(), cp.Variable(nonneg=True)
    for objective, sign in ((cp.Minimize(buy), 1), (cp.Maximize(-buy), -1)):
        result = cc.certify(cp.Problem(objective, [3 * buy >= need]), cc.Box(need, 0, 1))
        verdict = cc.verify(result.certificate)
        assert verdict.strict
        assert 1 / 3 < sign * verdict.bound < 1 / 3 + 1e-15  # the double nearest to a third is below it


def test_continuous_helpers_do_not_multiply_the_scenarios():
    cost, share, helper = cp.Parameter(2), cp.Variable(2, nonneg=True), cp.Variable(2, bounds=[0, 1])
    problem = cp.Problem(cp.Minimize((1 + cp.multiply([3, 1], cost)) @ share), [share >= 1])
    uncertainty = cc.Binary(cost, [cost <= helper, cp.sum(helper) <= 1.5])
    certificate = cc.certify(problem, uncertainty, method="enumerate").certificate
    assert cc.verify(certificate, problem, uncertainty).bound == pytest.approx(5)
    assert len(certificate.document["proof"]["served_by"]) == 3


def test_an_enumeration_past_the_limit_names_the_alternative(monkeypatch):
    monkeypatch.setattr("cvxcert.prover.from_enumeration.MAX_SCENARIOS", 3)
    result = cc.certify(*models.shortage()[:2], method="enumerate")
    with pytest.raises(cc.CertificateError, match=r"limit of 3 scenarios.*method='rlt'"):
        _ = result.certificate


def test_a_design_is_proved_as_it_stands():
    case = models.expansion()
    plan = cc.design(case.problem, case.uncertainty, case.first_stage, method="rlt")
    assert cc.verify(plan.certificate, case.problem, case.uncertainty).bound == pytest.approx(6)
    assert [value for _, value in plan.certificate.document["design"]] == list(
        plan.values[case.first_stage[0]]
    )


def trucks():
    load, count, carried = cp.Parameter(), cp.Variable(integer=True, name="trucks"), cp.Variable()
    problem = cp.Problem(cp.Minimize(count), [carried == load, carried <= 2 * count])
    return problem, cc.Box(load, 0, 5), count


def test_an_integer_design_must_be_whole():
    problem, loads, count = trucks()
    document = cc.design(problem, loads, [count], method="rlt").certificate.document
    assert verdict_of(document, problem, loads).bound == pytest.approx(3)
    document["design"][0][1] = document["bound"] = 2.75
    assert "integer trucks" in verdict_of(document, problem, loads).reason


def test_fixed_values_are_put_in_again():
    problem, loads, count = trucks()
    document = cc.certify(problem, loads, fixed={count: 4}).certificate.document
    assert verdict_of(document, problem, loads).bound == 4
    document["fixed"][0][1] = 3.0
    assert not verdict_of(document, problem, loads).valid


def test_fixed_values_that_cancel_hide_no_constant():
    need, a, b, buy = cp.Parameter(), cp.Variable(), cp.Variable(), cp.Variable()
    problem, needs = cp.Problem(cp.Minimize(buy), [buy >= need + a - b + 1]), cc.Box(need, 0, 1)
    document = cc.certify(problem, needs, fixed={a: 0, b: 1}).certificate.document  # a - b + 1 is 0
    document["fixed"] = [[column, 1e20] for column, _ in document["fixed"]]  # and so it is here, in floats
    assert verdict_of(document).bound == 1
    assert "row c0 differs" in verdict_of(document, problem, needs).reason


@pytest.mark.parametrize("method", ["rlt", "enumerate"])
def test_another_question_is_told_apart(method):
    document, case = document_of(models.shortage, method), models.shortage()
    assert verdict_of(document, case.problem, case.uncertainty).valid
    (failed,) = case.uncertainty.parameters
    flipped = cp.Problem(cp.Maximize(-case.problem.objective.expr), case.problem.constraints)
    others = {
        "row c0[1] differs": models.shortage(capacity=(10, 20 - 1e-12, 30))[:2],
        "failed.at_most differs": models.shortage(at_most=2)[:2],
        "maximised": (flipped, case.uncertainty),
        "another set": (case.problem, cc.Polyhedron(failed, [failed >= 0, failed <= 1, cp.sum(failed) <= 1])),
        "another problem": models.sales()[:2],
    }
    for cause, about in others.items():
        verdict = verdict_of(document, *about)
        assert not verdict.valid
        assert cause in verdict.reason
        assert verdict.bound == (-math.inf if isinstance(about[0].objective, cp.Maximize) else math.inf)


def test_a_polyhedron_and_the_order_of_factors_are_recognised():
    need, price, buy = cp.Parameter(2, name="need"), cp.Parameter(name="price"), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(buy[0] + 2 * buy[1] + price), [buy >= need])
    near, wider = (cc.Polyhedron(need, [cp.norm1(need - 5) <= radius]) for radius in (3, 3.001))
    prices = cc.Box(price, 0, 1)
    for method in ("rlt", "enumerate"):
        certificate = cc.certify(problem, near * prices, method=method).certificate
        assert cc.verify(certificate, problem, prices * near).bound == pytest.approx(22)
        assert not cc.verify(certificate, problem, wider * prices).valid


def test_a_result_can_be_pickled_before_its_certificate_is_built():
    result = pickle.loads(pickle.dumps(cc.certify(*models.shortage()[:2])))
    assert cc.verify(pickle.loads(pickle.dumps(result.certificate))).bound == 15


@pytest.mark.parametrize("seed", range(12))
def test_random_problems(seed):
    rng = np.random.default_rng(seed)
    hit, y, short = cp.Parameter(3), cp.Variable(4, nonneg=True), cp.Variable(2, nonneg=True)
    balance = (
        rng.integers(-1, 3, (2, 4)) @ y + short == rng.uniform(0, 9, 2) + rng.uniform(0, 1, (2, 3)) @ hit
    )
    limits = y <= cp.multiply(rng.uniform(1, 4, 4), 1 - hit[rng.integers(0, 3, 4)])
    problem = cp.Problem(cp.Minimize(rng.normal(size=4) @ y + 3 * cp.sum(short)), [balance, limits])
    values = []
    for hit.value in (np.array(z) for z in itertools.product((0, 1), repeat=3) if sum(z) <= 2):
        values.append(problem.solve(solver="HIGHS"))
    for method in ("rlt", "enumerate"):
        result = cc.certify(problem, cc.Binary(hit, at_most=2), method=method)
        verdict = cc.verify(result.certificate)
        assert max(values) - 1e-8 <= verdict.bound <= result.bound + 1e-8


@pytest.mark.parametrize("seed", range(10))
def test_every_scenario_of_a_set_with_several_rows_is_listed(seed):
    rng = np.random.default_rng(seed)
    hit, y = cp.Parameter(7), cp.Variable(7)
    groups, counts, costs = rng.random((3, 7)) < 0.35, rng.choice([1, 1.5, 2], 3), rng.uniform(-1, 2, 7)
    uncertainty = cc.Binary(hit, [groups.astype(float) @ hit <= counts])
    members = [z for z in itertools.product((0, 1), repeat=7) if (groups @ np.array(z) <= counts).all()]
    result = cc.certify(cp.Problem(cp.Minimize(costs @ y), [y == hit]), uncertainty, method="enumerate")
    assert len(result.certificate.document["proof"]["served_by"]) == len(members)
    assert cc.verify(result.certificate).bound == pytest.approx((members @ costs).max())

"""Only a proof for the LP as given is valid, our own proofs are such, and ``basis`` says so truly."""

import json
from fractions import Fraction
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from benchmarks.oracles.wide_cases import wide_case, wide_design
from cvxcert.checker.check import ProofState, check
from cvxcert.checker.format.reading import read
from cvxcert.checker.limits import OperationMeter
from cvxcert.engine.settings import Settings
from cvxcert.prover.exact_proofs import made_exact
from tests.support.random_cases import for_seeds
from tests.support.routes import certify_by

FORMAT_3 = Path(__file__).parent / "format3"
# These files must verify in every release. Never write them again.
STORED = {
    "enumerate.json": 7 / 3,
    "rlt.json": 7 / 3,
    "tree.json": 7 / 3,
    "policy.json": 1 / 3,
    "design.json": 1 / 3,
}


def has_ratios(part):
    """Whether some value, and not just a witness, is a ratio."""
    if isinstance(part, dict):
        return any(
            has_ratios(value)
            for key, value in part.items()
            if key not in ("witness", "name", "vertices", "whole")
        )
    return any(map(has_ratios, part)) if isinstance(part, list) else isinstance(part, str) and "/" in part


def assert_proved(result, problem, uncertainty, worst, method=None):
    verdict = cc.verify(result.certificate, problem, uncertainty)
    assert (result.basis, verdict.valid, verdict.residual) == ("proof", True, 0), verdict.reason
    assert verdict.bound == pytest.approx(worst, rel=1e-8, abs=0)
    assert method in (None, result.certificate.document["proof"]["method"])


def thirds(cost=1.0, row=1.0, variable=1.0, helper=False):
    """No double meets the equalities. The worst case is ``cost * 7 / 3``, when the first of two sources fails."""
    failed, buy, part = cp.Parameter(2), cp.Variable(3, nonneg=True), variable * cp.Variable(2, nonneg=True)
    rows = [
        buy[:2] <= 5 * (1 - failed),
        cp.sum(buy) >= 1,
        row * (3 * part[0] + 7 * part[1]) == 2 * row,
        7 * part[1] == 3 * part[0],
    ]
    total = cost * (buy[0] + 2 * buy[1] + 9 * buy[2] + part[0])
    if helper:
        rows.append((top := cp.Variable()) >= total)
    return cp.Problem(cp.Minimize(top if helper else total), rows), cc.Binary(failed, at_most=1)


def by_route(route, problem, uncertainty):
    if route == "tree":
        return certify_by(["cut tree", "dual tree"], problem, uncertainty, proof=True)
    return cc.certify(problem, uncertainty, method=route)


@pytest.mark.parametrize(("name", "worst"), STORED.items())
def test_format_3_verifies(name, worst):
    document = json.loads((FORMAT_3 / name).read_text())
    assert has_ratios(document)
    assert cc.verify(FORMAT_3 / name).bound == pytest.approx(worst, rel=1e-8)
    assert "must be a finite number" in cc.verify(cc.Certificate(document | {"version": 2})).reason


def test_the_new_steps_of_format_3_verify():
    """A project of 12 activities whose longest path is 38; and demands of 0.1 and 0.2, with their sum as the supply."""
    assert cc.verify(FORMAT_3 / "slopes.json").bound == pytest.approx(38)
    assert not cc.verify(FORMAT_3 / "shift.json").valid
    assert cc.verify(FORMAT_3 / "shift.json", strict=False).bound == pytest.approx(0.1 * 1 + 0.2 * 3)
    for name in ("slopes.json", "shift.json"):
        document = json.loads((FORMAT_3 / name).read_text()) | {"version": 2}
        assert not cc.verify(cc.Certificate(document), strict=False).valid


@pytest.mark.parametrize("route", ["enumerate", "rlt", "tree"])
def test_equalities_are_solved_in_rationals(route):
    result = by_route(route, *(question := thirds()))
    assert_proved(result, *question, 7 / 3, route)
    assert has_ratios(result.certificate.document["proof"])


def with_noise(part, rng, is_value=False):
    """The proof with each value and weight off by up to 1e-7 of itself."""
    if isinstance(part, dict):
        values = ("solution", "solutions", "weights", "shares", "products")
        return {key: with_noise(value, rng, key in values) for key, value in part.items()}
    if isinstance(part, list):
        return [with_noise(item, rng, is_value) for item in part]
    return part * (1 + 1e-7 * rng.uniform(-1, 1)) if is_value and isinstance(part, float) else part


@pytest.mark.parametrize(
    "path", sorted(FORMAT_3.parent.glob("format[12]/*.json")), ids=lambda path: path.stem
)
def test_every_kind_of_proof_is_corrected_after_noise(path):
    document = json.loads(path.read_text())
    bound = cc.verify(path, strict=False).bound
    statement, proof = read(document | {"proof": with_noise(document["proof"], np.random.default_rng(0))})
    limit = Fraction(statement.sign * bound) + Fraction(1, 10**11)
    corrected = made_exact(ProofState.of(statement, proof, OperationMeter()), proof, limit, Settings())
    verdict = check(statement, corrected, 1e-6)
    assert verdict.valid and verdict.bound == pytest.approx(bound, abs=2e-11), verdict.reason


@pytest.mark.parametrize("big_m", [False, True])
@pytest.mark.parametrize("route", ["enumerate", "support"])
def test_ohms_law(route, big_m):
    """With the best line out, the others share the flow as 1 / 0.3 to 1 / 0.7, so the limit 4 lets 40 / 7 through."""
    out, flow, angle, shed = cp.Parameter(3), cp.Variable(3), cp.Variable(), cp.Variable(nonneg=True)
    ohm = angle / np.array([0.3, 0.7, 0.31])
    rows = [cp.sum(flow) + shed == 9, cp.abs(flow) <= cp.multiply([4, 9, 9], 1 - out)]
    rows.append(cp.abs(flow - ohm) <= 100 * out if big_m else flow == cp.multiply(1 - out, ohm))
    question = cp.Problem(cp.Minimize(shed), rows), cc.Binary(out, at_most=1)
    assert_proved(certify_by([route], *question, proof=True), *question, 9 - 40 / 7, "enumerate")


def test_a_policy_with_a_balance():
    need, make = cp.Parameter(2), cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum(make)), [0.3 * make[0] == need[0], 0.7 * make[1] == cp.sum(need)])
    slopes = np.array([1 / 0.3 + 1 / 0.7, 1 / 0.7])
    for needs, worst in (
        (cc.Box(need, 1, 3), 3 * slopes.sum()),
        (cc.Ellipsoid(need, 2, 1), 2 * slopes.sum() + np.hypot(*slopes)),
    ):
        rule = cc.policy(problem, needs, sees=[(make[0], need[0])])
        assert_proved(rule, problem, needs, worst, "policy")
        stated = {(j, e): Fraction(value) for j, e, value in rule.certificate.document["proof"]["slopes"]}
        assert stated.keys() == {(1, 1), (2, 1), (2, 2)} and stated[1, 1] == 1 / Fraction(0.3)


@pytest.mark.parametrize("method", ["exact", "rlt"])
@pytest.mark.parametrize("budget", [0.7, 1.1, 2.3])
def test_a_design_that_exhausts_its_budget(budget, method):
    """Either plant may fail, so both get the size ``budget / 0.4``."""
    down, size, short = cp.Parameter(2), cp.Variable(2, nonneg=True), cp.Variable(nonneg=True)
    problem = cp.Problem(
        cp.Minimize(short), [np.array([0.1, 0.3]) @ size <= budget, (1 - down) @ size + short >= 9]
    )
    plan = cc.design(problem, one := cc.Binary(down, at_most=1), [size], method=method, proof=True)
    assert_proved(plan, problem, one, 9 - budget / 0.4)
    values = plan.values[size].tolist()
    assert plan.status == "optimal" or method == "rlt"
    assert [value for _, value in plan.certificate.document["design"]] == values
    assert Fraction(0.1) * Fraction(values[0]) + Fraction(0.3) * Fraction(values[1]) <= Fraction(budget)


def test_a_design_in_watts():
    """Each need is written in watts, and no recourse makes up for a size that is short by a solver's tolerance."""
    rng = np.random.default_rng(3)
    need, fare = (
        np.array([585.0494252580464, 26.733112902915416, 10.355523843397803]),
        rng.uniform(2, 25, (4, 3)),
    )
    down, opened = cp.Parameter(4), cp.Variable(4, boolean=True)
    size, ship = cp.Variable(4, nonneg=True), cp.Variable((4, 3), nonneg=True)
    cost = rng.uniform(90, 220, 4) @ opened + rng.uniform(2, 8, 4) @ size + cp.sum(cp.multiply(fare, ship))
    rows = [
        cp.sum(ship, axis=0) * 1e6 >= need * 1e6,
        size <= 1e9 * opened,
        cp.sum(ship, axis=1) <= cp.multiply(size, 1 - down),
    ]
    problem, one = cp.Problem(cp.Minimize(1e-3 * cost), rows), cc.Binary(down, at_most=1)
    plan = cc.design(problem, one, [opened, size], proof=True)
    assert_proved(plan, problem, one, plan.cost)
    sizes = list(map(Fraction, plan.values[size].tolist()))
    assert plan.status == "optimal" and (sum(sizes) - max(sizes)) * 10**6 >= sum(
        map(Fraction, (need * 1e6).tolist())
    )


def test_a_residual_that_grows(weeks=40):
    """Every coefficient is 0, 1 or -1, and yet a start that is 9e-7 too low ends at 7.9 instead of 100."""
    start, pest = cp.Parameter(), cp.Variable(weeks, nonneg=True, name="pest")
    cull = cp.Variable(weeks - 2, nonneg=True, name="cull")
    problem = cp.Problem(
        cp.Minimize(pest[-1]), [pest[:2] >= start, pest[2:] >= pest[1:-1] + pest[:-2] - cull, cull <= 100]
    )
    box, path = cc.Box(start, 0, 100), [100 - 9e-7] * 2
    result = cc.certify(problem, box, method="enumerate", proof=True)
    assert_proved(result, problem, box, 100)
    while len(path) < weeks:
        path.append(max(0.0, path[-1] + path[-2] - 100))
    edited = {f"pest[{t}]": v for t, v in enumerate(path)} | {f"cull[{t}]": 100.0 for t in range(weeks - 2)}
    document = result.certificate.document | {"bound": path[-1]}
    solution = [
        [j, edited[c["name"]]] for j, c in enumerate(document["lp"]["columns"]) if edited.get(c["name"])
    ]
    document["proof"].update(steps=[], solutions=[solution] * len(document["proof"]["solutions"]))
    assert path[-1] < 8 and "residual" in cc.verify(cc.Certificate(document), problem, box).reason


@pytest.mark.parametrize("method", ["auto", "enumerate"])
def test_an_lp_that_is_feasible_only_up_to_rounding(method):
    """As doubles, 0.1 and 0.2 add up to more than 0.3."""
    price, ship, other = cp.Parameter(1), cp.Variable(2), cp.Variable()
    problem = cp.Problem(
        cp.Minimize(cp.sum(ship) + other), [other >= price, ship >= [0.1, 0.2], cp.sum(ship) <= 0.3]
    )
    result = cc.certify(problem, prices := cc.Binary(price), method=method, proof=True)
    assert (result.basis, result.bound) == ("numerical", pytest.approx(1.3))
    assert "c1[0], c1[1], c2 (of constraints[1], constraints[2])" in result.advice
    assert not cc.verify(result.certificate, problem, prices).valid
    assert cc.verify(result.certificate, problem, prices, strict=False).valid


def test_fixed_values_are_put_in_exactly():
    """Three times the double nearest to a third rounds to 1, but is less."""
    need, size, make = cp.Parameter(), cp.Variable(), cp.Variable()
    problem, needs = cp.Problem(cp.Minimize(make), [make >= need, make <= 3 * size]), cc.Box(need, 0, 1)
    assert cc.certify(problem, needs, fixed={size: 1 / 3}).basis == "numerical"
    assert_proved(cc.certify(problem, needs, fixed={size: 0.4}), problem, needs, 1)
    rounded = cc.certify(
        cp.Problem(problem.objective, [make >= need, make <= 2 * size]), needs, fixed={size: 0.5}
    ).certificate
    rounded.document["fixed"][0][1] = 1 / 3
    assert cc.verify(rounded).valid and cc.verify(rounded, problem, needs, strict=False).valid
    assert not cc.verify(rounded, problem, needs).valid


def test_a_proof_that_was_not_asked_for_is_built_only_within_a_budget(monkeypatch):
    monkeypatch.setattr("cvxcert.api.proving._UNASKED_WORK", -1e9)
    plain, asked = (cc.certify(*thirds(), proof=proof) for proof in (False, True))
    assert "exactly 2.333333" in str(plain) and plain._prover.checked is None
    assert (plain.basis, asked.basis) == ("numerical", "proof")
    assert cc.verify(plain.certificate).valid


@pytest.mark.slow
@for_seeds(30)
def test_units_change_no_verdict(seed):
    rng = np.random.default_rng(seed)
    cost, row, variable = 10.0 ** rng.integers(-12, 10), *10.0 ** rng.integers(-6, 7, 2)
    question = thirds(cost, row, variable, helper=rng.random() < 0.3)
    result = cc.certify(*question, method=rng.choice(["enumerate", "rlt"]))
    assert_proved(result, *question, cost * 7 / 3)
    for share, is_valid in ((1 - 1e-7, True), (1 - 1e-5, False), (0, False)):
        claimed = cc.Certificate(result.certificate.document | {"bound": float(share * cost * 7 / 3)})
        assert cc.verify(claimed, *question).valid == is_valid


@pytest.mark.slow
@for_seeds(20)
def test_every_proof_of_a_wide_model_verifies(seed):
    case = wide_design(seed) if seed % 5 == 0 else wide_case(seed)
    for method in ("rlt", "exact"):
        if seed % 5 == 0:
            result = cc.design(case.problem, case.uncertainty, case.first_stage, method=method, proof=True)
        else:
            result = cc.certify(case.problem, case.uncertainty, method=method, work_limit=0.5)
        if result.certificate is not None:
            verdict = cc.verify(result.certificate, case.problem, case.uncertainty)
            assert verdict.valid == (result.basis == "proof")
            assert verdict.valid or method == "rlt", verdict.reason

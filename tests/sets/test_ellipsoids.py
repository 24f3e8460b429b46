"""Ellipsoids, against closed forms, published values and sampled points."""

import copy
from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.search.context import only
from examples import lot_sizing, portfolio
from tests.support.models import linear
from tests.support.oracle import assert_brackets, assert_exact, at_most, near
from tests.support.random_lps import random_lp

p, y = cp.Parameter(3, name="p"), cp.Variable(3, name="y")
CENTER, DEVIATION = np.array([0.1, 0.2, 0.0]), np.array([1.0, 2.0, 3.0])
FACTORS = np.array([[1.0, 0.0], [2.0, 1.0], [-1.0, 3.0]])
ELLIPSOID = cc.Ellipsoid(p, CENTER, DEVIATION)
ABSOLUTE = cp.Problem(cp.Minimize(cp.sum(y)), [y >= p, y >= -p])
WEIGHTS = np.array([1, -2, 4])


def length(scenario):
    return np.linalg.norm((scenario[p] - CENTER) / DEVIATION)


@pytest.mark.parametrize(
    ("uncertainty", "greatest"),
    [
        (ELLIPSOID, WEIGHTS @ CENTER + np.linalg.norm(WEIGHTS * DEVIATION)),
        (cc.Ellipsoid(p, 1e4, [0, 1, 1], radius=3), 3e4 + 3 * 20**0.5),
        (cc.Ellipsoid(p, 1, factors=FACTORS, radius=2), 3 + 2 * np.linalg.norm(WEIGHTS @ FACTORS)),
        (cc.Ellipsoid(p, 1, factors=FACTORS[:, :1]), 3 + 7),
        (cc.Ellipsoid(p, 1, 5, radius=0), 3),
        (cc.Ellipsoid(p, 0, 1) & cc.Box(p, -1, [1, 1, 0.6]), 2.4 + 0.8 * 5**0.5),
        (cc.Ellipsoid(p, 0, 1) & cc.Box(p, [-1, -1, 0.6], [1, 1, 0.6]), 2.4 + 0.8 * 5**0.5),
        (cc.Ellipsoid(p, 0, 1) & cc.Polyhedron(p, [cp.sum(p) == 0]), 18**0.5),
        (cc.Ellipsoid(p, 0, 1) & cc.Ellipsoid(p, [0, 1, 0], 1), (0.75 * 17) ** 0.5 - 1),
        (cc.Ellipsoid(p, 0, 1, 1.1) & cc.Binary(p), 4),
        (cc.Ellipsoid(p, 0, 1) & cc.Scenarios(p, [[0, 0, 2], [1, 0, 0], [0, 0.5, 0.5], [0.9, 0, 0.9]]), 1),
    ],
)
def test_the_furthest_point(uncertainty, greatest):
    problem = linear(p, WEIGHTS)
    result = cc.certify(problem, uncertainty, method="exact")
    assert_exact(result, greatest)
    cc.certify(problem, uncertainty, method="rlt", start=[result.scenario], threshold=-1e9)


@pytest.mark.parametrize("solver", [None, "SCS"])
def test_the_portfolio_is_exact_and_proved(solver):
    problem, ellipsoid, _ = portfolio.model()
    result = cc.certify(problem, ellipsoid, solver=solver, method="rlt")
    assert (result.status, result.bound) == ("exact", near(1.1370321, 1e-7))
    assert cc.verify(result.certificate, problem, ellipsoid).valid


@pytest.mark.parametrize("method", ["exact", "rlt"])
def test_a_design_against_an_ellipsoid(method):
    problem, ellipsoid, (held,) = portfolio.model()
    plan = cc.design(problem, ellipsoid, [held], method=method)
    assert (plan.status, plan.cost) == ("optimal", near(1.1370321, 1e-6))
    shares = plan.values[held]
    assert at_most(plan.cost, ellipsoid.center @ shares - 2.5 * np.linalg.norm(ellipsoid.deviation * shares))


@pytest.mark.parametrize("method", ["exact", "rlt"])
def test_an_integer_design_against_an_ellipsoid(method):
    crates = cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(crates), [y >= p, cp.sum(y) <= crates])
    assert cc.design(problem, ELLIPSOID, [crates], method=method).cost == near(5)  # 0.3 + sqrt(14), not 6.3


def test_an_exact_design_that_touches_the_ellipsoid():
    """The stock is the greatest total demand, in halves, and one store may need 12."""
    problem, demands, (stock,) = lot_sizing.model(1 - np.eye(2))
    plan = cc.design(problem, cc.Ellipsoid(demands.parameters[0], 10, 2), [stock])
    total = 20 + 2 * 2**0.5
    assert (plan.status, plan.cost) == ("optimal", near(lot_sizing.STOCK_COST * total + 12 - total / 2))


def test_splitting_closes_what_the_rlt_leaves_open():
    truth = 0.3 + 14**0.5
    relaxed = cc.certify(ABSOLUTE, ELLIPSOID, method="rlt")
    assert_brackets(relaxed, truth)
    assert relaxed.status == "bounded"
    assert cc.rlt(ABSOLUTE, ELLIPSOID).problem.solve(solver="CLARABEL") == near(relaxed.bound)
    assert "times p.radius" in cc.rlt(ABSOLUTE, ELLIPSOID).explain()
    with only("splitting"):
        result = cc.certify(ABSOLUTE, ELLIPSOID, method="exact")
    assert_exact(result, truth)
    assert "splitting" in result.history[-1].step and length(result.scenario) <= 1 + 1e-9


def test_a_finite_set_in_an_ellipsoid_is_not_called_continuous():
    for both in (cc.Binary(p) & ELLIPSOID, ELLIPSOID & cc.Binary(p)):
        with pytest.raises(cc.UsageError, match="cut by an Ellipsoid"):
            cc.worst(ABSOLUTE, both, 2)
    with pytest.raises(cc.UsageError, match="is continuous"):
        cc.worst(ABSOLUTE, ELLIPSOID, 2)


def test_a_corner_of_the_box_is_no_scenario():
    problem = cp.Problem(cp.Minimize(0), [y >= p, cp.sum(y) <= 5])
    assert cc.certify(problem, ELLIPSOID).status == "exact"
    with pytest.raises(cc.SetError, match="not a scenario"):
        cc.certify(problem, ELLIPSOID, start=[{p: CENTER + 0.9 * DEVIATION}])
    wider = cc.certify(problem, cc.Ellipsoid(p, CENTER, DEVIATION, 1.3))
    assert wider.status == "infeasible" and length(wider.scenario) <= 1.3 + 1e-9


@pytest.mark.parametrize("other", ["binary", "scenarios", "budget"])
def test_a_product_with_an_ellipsoid(other):
    failed, ship, short = cp.Parameter(2), cp.Variable(2, nonneg=True), cp.Variable(nonneg=True)
    limits = [ship <= cp.multiply([2, 3], 1 - failed), cp.sum(ship) + short >= cp.sum(p)]
    failures = {
        "binary": cc.Binary(failed, at_most=1),
        "scenarios": cc.Scenarios(failed, np.eye(2)),
        "budget": cc.Budget(failed, 0, 1, 1, "up"),
    }[other]
    result = cc.certify(cp.Problem(cp.Minimize(short), limits), failures * ELLIPSOID, method="exact")
    assert_exact(result, 0.3 + 14**0.5 - 2)
    assert length(result.scenario) <= 1 + 1e-9


@pytest.mark.slow
def test_a_bound_is_at_least_the_value_at_any_point():
    outcomes = [bounds_on_a_random_ellipse(seed) for seed in range(15)]
    assert sum(np.isfinite(relaxed.bound) for relaxed, _ in outcomes) >= 5
    assert sum(exact.status == "exact" for _, exact in outcomes) >= 5
    assert all(exact.status in ("exact", "infeasible", "unbounded") for _, exact in outcomes)


def bounds_on_a_random_ellipse(seed):
    rng = np.random.default_rng(seed)
    x, factors = cp.Parameter(2), rng.choice([-0.3, 0.1, 0.2, 0.4], (2, 2)) + 0.05 * np.eye(2)
    lp, ellipsoid = random_lp(rng, 2), cc.Ellipsoid(x, 0.5, factors=factors)
    angles = rng.uniform(0, 2 * np.pi, 8)
    points = 0.5 + (np.c_[np.cos(angles), np.sin(angles)] * rng.choice([1, 1, 0.5], (8, 1))) @ factors.T
    problem, worst = lp.problem(x), max(map(lp.value, points))
    results = [cc.certify(problem, ellipsoid, method=method, tolerance=1e-3) for method in ("rlt", "exact")]
    for result in results:
        assert at_most(worst, result.bound)
        assert np.linalg.norm(np.linalg.solve(factors, result.scenario[x] - 0.5)) <= 1 + 1e-8
        assert result.attained == near(lp.value(result.scenario[x]))
        if result.basis == "proof":
            assert cc.verify(result.certificate, problem, ellipsoid).valid
    return results


def test_a_certificate_is_about_its_ball():
    problem = linear(p, WEIGHTS)
    certificate = cc.certify(problem, ELLIPSOID, method="rlt").certificate
    assert cc.verify(certificate, problem, ELLIPSOID).valid
    for other in (cc.Box(p, CENTER - DEVIATION, CENTER + DEVIATION), cc.Ellipsoid(p, CENTER, DEVIATION, 2)):
        assert "another set" in cc.verify(certificate, problem, other).reason

    def drop_the_radius(document):
        document["proof"]["products"] = [
            item for item in document["proof"]["products"] if item[3] != "radius"
        ]
        document["bound"] -= 1

    def tampered(change):
        document = copy.deepcopy(certificate.document)
        change(document)
        return cc.Certificate(document)

    for change, reason in (
        (lambda document: document.update(version=1), "format 1"),
        (lambda document: document["set"][0].pop("balls"), "ball 0"),
        (lambda document: document["set"][0]["balls"][0].update(radius=1.5), "claimed"),
        (lambda document: document["set"][0]["balls"][0].update(radius=-1), "negative radius"),
        (lambda document: document["set"][0]["balls"][0]["axes"].pop(), "axis 2"),
        (drop_the_radius, "claimed"),
    ):
        assert reason in cc.verify(tampered(change)).reason
    smaller = tampered(lambda document: document["set"][0]["balls"][0].update(radius=0.5))
    assert "the ball p.radius differs" in cc.verify(smaller, problem, ELLIPSOID).reason


def test_binaries_within_an_ellipsoid():
    x = cp.Parameter(4)
    center, weights = np.linspace(0, 1, 4), np.array([3, 1, -2, -4])
    inside = [z for z in np.array(list(product((0, 1), repeat=4))) if np.linalg.norm(z - center) <= 1.2]
    result = cc.certify(linear(x, weights), cc.Binary(x) & cc.Ellipsoid(x, center, 1.2), method="exact")
    assert_exact(result, max(weights @ z for z in inside))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cc.Ellipsoid(p, 0, 1, -1), "over p is empty: its radius is negative"),
        (lambda: cc.Ellipsoid(p, 0, 1, np.inf), "radius is infinite"),
        (lambda: cc.Ellipsoid(p, 0, -1), "negative deviation"),
        (lambda: cc.Ellipsoid(p, 0), "deviation or factors"),
        (lambda: cc.Ellipsoid(p, 0, 1, factors=FACTORS), "deviation or factors"),
        (lambda: cc.Ellipsoid(p, 0, factors=FACTORS.T), r"factors of the shape \(3, k\)"),
        (lambda: cc.Ellipsoid(p, 0, factors=[1, 2, 3]), r"factors of the shape \(3, k\)"),
        (lambda: cc.Ellipsoid(cp.Parameter((3, 1)), 0, factors=FACTORS), "only for a vector"),
        (lambda: cc.Ellipsoid(p, 0, 1) & cc.Box(p, 0.6, 1), "Ellipsoid & Box over p is empty"),
        (lambda: cc.Ellipsoid(p, 0, 1) & cc.Box(p, 0.6, 0.6), "is empty"),
        (lambda: cc.Ellipsoid(p, 0, 1) & cc.Ellipsoid(p, 1.2, 1), "is empty"),
        (lambda: cc.Ellipsoid(p, 0.5, 0.8) & cc.Binary(p), "is empty"),
        (lambda: cc.Polyhedron(p, [cp.norm(p) <= 1]), "^Ellipsoid"),
        (lambda: cc.Polyhedron(p, [cp.sum_squares(p) <= 1]), "^Ellipsoid"),
        (lambda: cc.Polyhedron(p, [cp.sum(p**2) <= 1]), "^Ellipsoid"),
        (lambda: cc.Polyhedron(p, [cp.exp(p) <= 1]), "^The Polyhedron"),
    ],
)
def test_a_wrong_ellipsoid_is_refused(make, message):
    with pytest.raises(cc.SetError, match=message):
        cc.certify(ABSOLUTE, make())


def test_what_needs_vertices_is_refused():
    with pytest.raises(cc.UsageError, match="no vertices"):
        cc.certify(ABSOLUTE, ELLIPSOID, method="enumerate")
    with pytest.raises(cc.UsageError, match="cannot be listed"):
        cc.violations(ABSOLUTE, ELLIPSOID, 1)


def test_a_declared_sign_is_held_against_the_ball_and_not_its_box():
    signed = cp.Parameter(2, nonneg=True)
    problem = linear(signed, [-1, 0])
    assert_exact(cc.certify(problem, cc.Ellipsoid(signed, 5, factors=[[3, 4], [1, 0]])), 0)
    with pytest.raises(cc.SetError, match="outside its declared sign"):
        cc.certify(problem, cc.Ellipsoid(signed, 4.9, factors=[[3, 4], [1, 0]]))

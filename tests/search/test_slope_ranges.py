"""Ranges for slopes from LPs, and the two rules that prove them."""

from fractions import Fraction
from itertools import combinations, product
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxcert as cc
from benchmarks.families.operations import appointments
from benchmarks.models import feeder
from benchmarks.respelling import scaled_rows
from benchmarks.wide_cases import WORST_CASES
from cvxcert.api.instance import read_instance
from cvxcert.checker.rational.affine import Unproved
from cvxcert.duality import slope_ranges
from cvxcert.duality.presolve.presolved import PresolvedLP
from cvxcert.duality.presolve.standard_form import as_written
from cvxcert.engine.settings import Settings
from cvxcert.model.program import Program
from cvxcert.search.context import only
from cvxcert.search.routes.milp import small_entries_are_harmless
from tests.support.oracle import assert_brackets, assert_exact, near, solved
from tests.support.random_cases import for_seeds
from tests.support.routes import certify_by, ran

BY_TREE = ["slope ranges", "dual tree", "cut tree"]


def project(rng, size):
    """The longest makespan under two delays, by a longest path for each pair."""
    arcs = sorted({(int(i), j) for j in range(2, size) for i in rng.integers(0, j, 2)})
    usual, delay = rng.integers(1, 10, size), rng.integers(1, 9, size)
    days, start, end = cp.Parameter(size), cp.Variable(size, nonneg=True), cp.Variable()
    rows = [start[j] >= start[i] + days[i] for i, j in arcs] + [end >= start + days]

    def makespan(late):
        lengths, starts = usual + delay * np.isin(range(size), late), np.zeros(size)
        for i, j in arcs:
            starts[j] = max(starts[j], starts[i] + lengths[i])
        return (starts + lengths).max()

    truth = max(map(makespan, combinations(range(size), 2)))
    return cp.Problem(cp.Minimize(end), rows), cc.Budget(days, usual, delay, 2, "up"), truth


def worst_of(problem, parameter, points):
    def value(point):
        parameter.value = np.array(point, float)
        return solved(problem)

    return max(map(value, points))


def rules_in(result):
    return {step["rule"] for step in result.certificate.document["proof"]["steps"]}


@for_seeds(8)
def test_a_project_closes_with_a_strict_certificate(seed):
    problem, delays, truth = project(np.random.default_rng(seed), 12)
    result = certify_by(BY_TREE, problem, delays, proof=True)
    assert_exact(result, truth)
    assert "absorb" in rules_in(result)
    assert cc.verify(result.certificate, problem, delays).valid


def test_a_project_that_is_too_large_to_enumerate():
    problem, delays, truth = project(np.random.default_rng(0), 60)
    result = certify_by(["slope ranges", "milp"], problem, delays, work_limit=5)
    assert_exact(result, truth)
    assert result.history[-1].step == "milp"
    proved = certify_by(BY_TREE, problem, delays, proof=True, work_limit=5)
    assert {"lift", "absorb"} <= rules_in(proved)
    assert cc.verify(proved.certificate, problem, delays).bound == near(truth)


def test_rows_in_any_units_need_no_exact_solve():
    problem, delays, truth = project(rng := np.random.default_rng(1), 12)
    rows = [cp.multiply(10 ** rng.uniform(-2, 2, row.shape), row.expr) <= 0 for row in problem.constraints]
    with patch.object(slope_ranges, "ExactSystem", side_effect=AssertionError):
        result = certify_by(BY_TREE, cp.Problem(problem.objective, rows), delays, proof=True)
    assert_exact(result, truth)
    assert "absorb" in rules_in(result)


@for_seeds(6)
def test_dense_equalities_get_exact_directions(seed):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(3, 3)) / 2, rng.normal(size=(3, 1))
    state, x, u, over = cp.Parameter(3), cp.Variable((4, 3)), cp.Variable((3, 1)), cp.Variable()
    rows = [x[0] == state, x[1:] == x[:-1] @ A.T + u @ B.T, cp.abs(u) <= 0.3, cp.abs(x[1:]) <= over]
    highs = rng.uniform(0.5, 2, 3).round(1)
    problem, box = cp.Problem(cp.Minimize(over), rows), cc.Box(state, -1, highs)
    result = certify_by(BY_TREE, problem, box, proof=True)
    corners = product(*((-1, high) for high in highs))
    assert_exact(result, worst_of(problem, state, corners))
    assert "absorb" in rules_in(result)
    assert cc.verify(result.certificate, problem, box).valid


@pytest.mark.slow
@for_seeds(8)
def test_capacities_get_ceilings_from_prices_that_only_an_lp_bounds(seed):
    """A shortage is made up by one of two dense recipes, so that no single column limits a price."""
    rng = np.random.default_rng(seed)
    yields, recipes = rng.integers(1, 5, (3, 5)), np.array([[3, -1, 1], [-1, 3, -1], [-1, 1, 2]]) / 3
    down, make, buy = cp.Parameter(5), cp.Variable(5, nonneg=True), cp.Variable(3, nonneg=True)
    rows = [yields @ make + recipes @ buy >= rng.integers(10, 30, 3), make <= 2 * (1 - down)]
    problem = cp.Problem(cp.Minimize(rng.integers(1, 4, 5) @ make + 20 * cp.sum(buy)), rows)
    result = certify_by(BY_TREE, problem, failures := cc.Binary(down, at_most=2), proof=True)
    assert_exact(result, worst_of(problem, down, (z for z in product((0, 1), repeat=5) if sum(z) <= 2)))
    assert {"absorb", "ceiling"} <= rules_in(result)
    assert cc.verify(result.certificate, problem, failures).valid


@pytest.mark.slow
@for_seeds(40)
def test_any_lp_is_bounded_rightly_or_not_at_all(seed):
    """Small whole data, with equalities, free variables, infeasible scenarios and coefficients that move."""
    rng = np.random.default_rng(seed)
    z, y = cp.Parameter(3), cp.Variable(5)
    A, B = rng.integers(-2, 3, (4, 5)), rng.integers(-3, 4, (4, 3)) * (rng.random((4, 3)) < 0.6)
    moving = rng.choice([0, 0, -0.5, 2]) * z[0] * y[0]
    sides = A @ y + B @ z + rng.integers(-3, 4, 4)
    rows = [sides[0] + moving >= 0, sides[1:3] >= 0, sides[3] == 0, y[:4] >= 0]
    problem = cp.Problem(cp.Minimize((rng.integers(0, 3, 4) @ A + [1, 2, 1, 3, 0]) @ y), rows)
    with only(*BY_TREE):
        result = cc.certify(problem, cc.Binary(z))
    truth = worst_of(problem, z, product((0, 1), repeat=3))
    assert_brackets(result, truth)
    if ran(result, "dual tree", "cut tree") and np.isfinite(truth):
        assert_exact(result, truth)


def test_a_dual_polyhedron_that_moves_counts_at_its_widest():
    """With the coefficient at 2, the multipliers would seem to add up to at most a half."""
    z, y, t = cp.Parameter(2), cp.Variable(nonneg=True), cp.Variable()
    rows = [(2 - z[0]) * y >= t, t >= 1 + z[1], t >= 3 * z[1]]
    result = certify_by(BY_TREE, cp.Problem(cp.Minimize(y + t), rows), cc.Binary(z))
    assert_exact(result, 6)


def test_a_continuous_coefficient_gets_no_milp():
    p, y = cp.Parameter(), cp.Variable()
    problem = cp.Problem(cp.Minimize(y), [p * y >= 1])
    with only(*BY_TREE, "milp"):
        result = cc.certify(problem, cc.Box(p, 1, 2))
    assert not ran(result, *BY_TREE, "milp")
    assert_brackets(result, 1)


@pytest.mark.parametrize(
    ("item", "fault"),
    [
        ((1, 1, 5, 1, 1, 2, 1), None),
        ((1, 1, Fraction(499, 100), 1, 1, 2, 1), "too low"),
        ((1, 1, 5, 1, 1), "breaks a row"),  # the equality
        ((1, 1, 5, 1, 1, 2, 2), "breaks a row"),
        ((1, 1, 5, 1, Fraction(1, 2), 2, Fraction(1, 2)), "breaks a row"),  # enough only while z is 0
        ((1, -1, 5, 1, -1, 2, -1), "breaks a sign"),
        ((1, 1, 5, 0, 1), "breaks a sign"),  # the constant is no variable
        ((0, 1, 5, 1, 1, 2, 1), "needs a constraint"),
    ],
)
def test_the_conditions_of_the_absorb_rule(item, fault):
    z, y = cp.Parameter(), cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize((2 + z) * y[0] + 2 * y[1]), [(2 - z) * y[0] >= 1, y[0] == y[1]])
    instance = read_instance(problem, cc.Binary(z))
    d = as_written(PresolvedLP.of(instance.lp, instance.region.joint))
    if fault is None:
        assert d.after("absorb", [item]).dual.upper[1] <= 5
    else:
        with pytest.raises(Unproved, match=fault):
            d.after("absorb", [item])


def forged(problem, uncertainty, *steps):
    """A certificate for the bound 0 with these steps and no products."""
    document = cc.certify(problem, uncertainty, proof=True).certificate.document
    proof = {"method": "rlt", "products": [], "steps": [{"rule": r, "witness": w} for r, w in steps]}
    return cc.Certificate(document | {"bound": 0.0, "proof": proof})


def test_a_lift_hides_no_residual():
    z, y = cp.Parameter(), cp.Variable()
    question = cp.Problem(cp.Minimize(y), [y >= 1e7 * z, y <= 2]), cc.Box(z, 0, 1e-7)
    verdict = cc.verify(forged(*question, ("lift", [[1, 1]])), *question, strict=False)
    assert not verdict.valid
    assert verdict.residual == cc.verify(forged(*question), *question, strict=False).residual > 0.1


def test_a_file_cannot_make_the_absorb_rule_work_without_end():
    z, y = cp.Parameter(), cp.Variable(30, nonneg=True)
    question = cp.Problem(cp.Minimize(cp.sum(y)), [cp.sum(y) >= z]), cc.Box(z, 0, 1)
    twice = forged(*question, ("absorb", [[1, 1, 1, 1, 1]] * 2))
    assert "listed twice" in cc.verify(twice).reason
    amounts = [number for j in range(1, 31) for number in (j, f"1/{10**1990 + j}")]
    long = forged(*question, ("nonneg", []), ("absorb", [[1, 1, 1, *amounts]]))
    assert "binary digits" in cc.verify(long).reason


def test_a_milp_that_is_stopped_has_handed_over_its_scenarios():
    """The first ascent ends far from the worst day, and the MILP finds worse ones long before it closes."""
    problem, minutes = appointments(40, 8.5)
    result = certify_by(["slope ranges", "milp"], problem, minutes, work_limit=0.6)
    assert result.status == "bounded"
    assert result.attained > result.history[0].attained


def test_advice_names_the_route_that_was_slow():
    result = cc.certify(*appointments(40, 8.5), work_limit=0.8)
    assert "branch and bound" in result.advice
    assert "splitting" not in result.advice


def test_slopes_that_a_network_rule_bounds_are_narrowed_by_lps():
    day, minutes = appointments(8, 2.5)
    problem = cp.Problem(day.objective, [*day.constraints, cp.Variable(nonneg=True) <= minutes.p[0]])
    result = certify_by(BY_TREE, problem, minutes, proof=True)
    assert_exact(result, WORST_CASES["appointments"].small.value)
    assert {"supply", "absorb"} <= rules_in(result)
    assert cc.verify(result.certificate, problem, minutes).valid


def test_the_tail_of_a_kernel_does_not_keep_the_milp_out():
    load, output = cp.Parameter(6), cp.Variable(6)
    kernel = np.exp(-(np.subtract.outer(range(6), range(6)) ** 2.0))
    problem = cp.Problem(cp.Minimize(cp.norm1(output)), [kernel @ output == load])
    result = certify_by(["slope ranges", "milp"], problem, cc.Box(load, -1, 2))
    assert_exact(result, max(abs(np.linalg.solve(kernel, z)).sum() for z in product((-1, 2), repeat=6)))
    assert result.history[-1].step == "milp"


@pytest.mark.parametrize(
    ("reach", "is_whole", "is_harmless"),
    [(1, False, True), (1e9, False, False), (np.inf, False, False), (1, True, False)],
)
def test_a_small_entry_matters_on_a_huge_variable_and_beside_a_binary(reach, is_whole, is_harmless):
    """Maximise ``x`` subject to ``x <= 0.5 + 1e-9 * y``."""
    rows, ends = sp.csr_array([[0.5, -1, 1e-9]]), (np.zeros(2), np.array([1.0, reach]))
    program = Program(np.array([0.0, -1, 0]), rows, np.array([False]), *ends, np.array([is_whole, False]))
    assert small_entries_are_harmless(program, np.ones(2), 1.0, 0.0, Settings()) == is_harmless


@pytest.mark.slow
def test_rows_times_any_factors_leave_a_level_test_no_noise():
    problem, storms = feeder.model(feeder.random_weights(), 1)
    result = certify_by(["level tree"], *scaled_rows(problem, storms), work_limit=2)
    assert_exact(result, worst_of(problem, storms.p, np.eye(32)))
    assert any(step.step == "level test" for step in result.history)

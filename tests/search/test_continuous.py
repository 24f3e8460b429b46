"""Worst cases inside a continuous set, against closed forms."""

from itertools import product
from math import inf, sqrt

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq

import cvxcert as cc
from cvxcert.api.instance import read_instance
from cvxcert.duality.presolve.presolved import DualProblem
from cvxcert.engine.settings import Settings
from cvxcert.search.context import only
from cvxcert.search.routes import splitting as spatial
from tests.support.oracle import DenseLP, assert_brackets, assert_exact, at_most, near, sign_of
from tests.support.random_cases import for_seeds
from tests.support.routes import certify_by, split_alone

CASES = {}


def case(function):
    CASES[function.__name__] = function


@case
def cost_on_a_simplex():
    """min(p / w) over sum(p) = 6 peaks where the three are level."""
    p, share = cp.Parameter(3), cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.multiply(p, [1, 1 / 2, 1 / 3]) @ share), [cp.sum(share) == 1])
    return problem, cc.Polyhedron(p, [p >= 0, cp.sum(p) == 6]), 1


@case
def cost_with_a_failure():
    """With the third route cut, the other two are levelled at 2."""
    cost, cut, share = cp.Parameter(3), cp.Parameter(3), cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Minimize(cost @ share), [cp.sum(share) == 1, share <= 1 - cut])
    return problem, cc.Hull(cost, [[1, 3, 0], [3, 1, 0]]) * cc.Binary(cut, at_most=1, among=[2]), 2


@case
def yields_in_an_inequality():
    """12 / max(p) over sum(p) = 6."""
    p, run = cp.Parameter(3), cp.Variable(3, nonneg=True)
    return (
        cp.Problem(cp.Minimize(cp.sum(run)), [p @ run >= 12]),
        cc.Polyhedron(p, [p >= 1, cp.sum(p) == 6]),
        6,
    )


@case
def yields_in_an_equality():
    """12 / max(p[0], 2 p[1]) on the segment from (1, 3) to (5, 1) peaks at (3.5, 1.75)."""
    p, run = cp.Parameter(2), cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(run[0] + run[1] / 2), [p @ run == 12])
    return problem, cc.Hull(p, [[1, 3], [5, 1]]), 12 / 3.5


@case
def a_smooth_peak_from_an_equality():
    """-(p + 2 / p) peaks at the square root of 2."""
    p, y = cp.Parameter(), cp.Variable()
    return cp.Problem(cp.Minimize(-y - p), [p * y == 2]), cc.Box(p, 0.5, 3), -2 * sqrt(2)


@case
def a_smooth_peak_in_two_dimensions():
    """p (4 - p) peaks at 2 in each entry."""
    p, y = cp.Parameter(2), cp.Variable(2)
    return cp.Problem(cp.Minimize(p @ y), [y == 4 - p]), cc.Box(p, [0, 1], [3, 5]), 8


@case
def powers_at_their_bounds():
    """8 (p - p^3) peaks at the root of 1/3. At p = 0 the powers have no slack."""
    p, power = cp.Parameter(), cp.Variable(4, bounds=[0, 1])
    problem = cp.Problem(cp.Minimize(8 * (power[1] - power[3])), [power[0] == 1, power[1:] == p * power[:-1]])
    return problem, cc.Box(p, 0, 1), 16 / sqrt(27)


@case
def a_square_that_touches_zero_inside():
    """x - x^2, for x = p - 0.3, peaks at 1/4."""
    p, x, square = cp.Parameter(), cp.Variable(), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(x - square), [x == p - 0.3, square == (p - 0.3) * x])
    return problem, cc.Box(p, -1, 2), 1 / 4


@case
def a_share_that_touches_one():
    """p (2 - p) is at most 1, and less p it peaks at 1/4."""
    p, x, share = cp.Parameter(), cp.Variable(), cp.Variable(bounds=[0, 1])
    return cp.Problem(cp.Minimize(share - p), [x == 2 - p, share == p * x]), cc.Box(p, 0, 1), 1 / 4


@case
def two_stages_that_may_yield_nothing():
    """Sales of p[0] (1 - p[1]) are best at a corner, and are never negative."""
    p, made, sold = cp.Parameter(2), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    rows = [made == 5 * p[0], sold == (1 - p[1]) * made]
    return cp.Problem(cp.Minimize(sold - made / 2), rows), cc.Box(p, 0, 1), 2.5


@case
def a_maximize_valley():
    """max(p, 6 - 2 p) is least at 2."""
    p, share = cp.Parameter(), cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Maximize(p * share[0] + (6 - 2 * p) * share[1]), [cp.sum(share) == 1])
    return problem, cc.Budget(p, 1.7, 1, 1), 2


@case
def infeasible_only_inside():
    """No yield is positive from 1 to 1.25."""
    p, run = cp.Parameter(), cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum(run)), [(1 - p) * run[0] + (p - 1.25) * run[1] >= 1])
    return problem, cc.Box(p, 0, 3), inf


@pytest.mark.parametrize("name", CASES)
def test_the_closed_form(name):
    problem, uncertainty, truth = CASES[name]()
    sign = sign_of(problem)
    result = cc.certify(problem, uncertainty, method="exact")
    assert_brackets(result, truth, sign)
    assert (result.bound, result.attained) == (near(truth, 2e-6), near(truth, 2e-6))
    assert result.status == ("infeasible" if truth == inf else "exact")
    assert_brackets(cc.certify(problem, uncertainty, method="rlt"), truth, sign)


@pytest.mark.parametrize("root", [False, True])
def test_one_infeasible_point_leaves_no_finite_bound(root):
    """The value is 0 but at one pole, where the last row reads 0 == 1: at 1/3, or at the root of 2."""
    p, x, y = cp.Parameter(), cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Minimize(0 * y), [x == p * y, (p * x - 2 * y if root else x - y / 3) == 1])
    assert certify_by(["splitting"], problem, cc.Box(p, 0, 2), work_limit=0.5).bound == inf
    assert certify_by(["splitting"], problem, cc.Box(p, 2, 3)).bound == near(0)
    assert cc.certify(problem, cc.Box(p, 0, 2), method="rlt").bound == inf


def test_one_bounded_point_is_not_called_unbounded():
    """The value is -inf wherever p is not 1/4, and there it is 0."""
    p, y = cp.Parameter(), cp.Variable()
    for method in ("exact", "rlt"):
        assert_brackets(
            cc.certify(cp.Problem(cp.Minimize((p - 0.25) * y)), cc.Box(p, -1, 2), method=method), 0
        )


@pytest.mark.parametrize(("threshold", "holds"), [(1.2, True), (0.98, False)])
def test_a_threshold_on_a_product_of_three(threshold, holds):
    """p[0] p[1] p[2] over sum(p) <= 3 peaks at 1, by the inequality of the means."""
    p, y = cp.Parameter(3), cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(p[2] * y[1]), [y[0] >= p[0], y[1] >= p[1] * y[0]])
    result = cc.certify(problem, cc.Polyhedron(p, [p >= 0.75, cp.sum(p) <= 3]), threshold=threshold)
    assert_brackets(result, 1)
    assert result.holds is holds


def test_a_coordinate_in_the_costs_alone_is_split_too():
    """The same product, whose gap stays above 1 % for as long as p[2] keeps its whole range."""
    p, y = cp.Parameter(3), cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(p[2] * y[1]), [y[0] >= p[0], y[1] >= p[1] * y[0]])
    with only("splitting", "local search"):
        result = cc.certify(problem, cc.Polyhedron(p, [p >= 0.75, cp.sum(p) <= 3]), tolerance=5e-3)
    assert_brackets(result, 1)
    assert result.status == "exact"


def by_dual_splitting(problem, uncertainty, **options):
    with only("dual splitting"):
        result = cc.certify(problem, uncertainty, **options)
    assert any(step.step.startswith("dual splitting,") for step in result.history)
    return result


@pytest.mark.parametrize(
    "name", ["yields_in_an_inequality", "a_smooth_peak_from_an_equality", "a_smooth_peak_in_two_dimensions"]
)
def test_dual_splitting_proves_its_own_ranges(name):
    """No rule bounds the dual variables of these."""
    problem, uncertainty, truth = CASES[name]()
    assert_exact(by_dual_splitting(problem, uncertainty), truth)


def test_dual_splitting_gives_no_bound_where_a_scenario_is_infeasible():
    problem, uncertainty, _ = CASES["infeasible_only_inside"]()
    attained, bound = split_alone(problem, uncertainty, "dual splitting")
    assert attained < bound == inf


def elastic_lp(rng, size, spread):
    """Any row may be missed at a price, which bounds its dual variable. Data spans ``spread`` orders of magnitude."""
    rows, columns = rng.integers(1, 4, 2)
    equality = rng.random(rows) < 0.3
    tensor = np.zeros((1 + rows + columns, 1 + columns + 2 * rows, 1 + size))
    main = tensor[: 1 + rows, : 1 + columns]
    main[..., 0] = rng.integers(-3, 4, main.shape[:2])
    main[..., 1:] = rng.integers(-3, 4, main[..., 1:].shape) * (rng.random(main[..., 1:].shape) < 0.5)
    main[1, 1, 1] = 2
    tensor[0, 1 + columns :, 0] = rng.integers(2, 9, 2 * rows)
    tensor[1 : 1 + rows, 1 + columns :, 0] = np.c_[np.eye(rows), -np.eye(rows)]
    tensor[1 + rows :, 0, 0], tensor[1 + rows :, 1 : 1 + columns, 0] = 3, -np.eye(columns)
    tensor[0] *= 10 ** (spread * rng.uniform(-0.5, 0.5, (tensor.shape[1], 1)))
    tensor[:, 0] *= 10 ** (spread * rng.uniform(-0.5, 0.5, (tensor.shape[0], 1)))
    return DenseLP(tensor, np.r_[False, equality, np.zeros(columns, bool)], np.arange(tensor.shape[1]) > 0)


@pytest.mark.parametrize("spread", [0, 8])
@for_seeds(10)
def test_no_point_of_a_grid_beats_dual_splitting(spread, seed):
    rng, p = np.random.default_rng(seed), cp.Parameter(2)
    lp, grid = elastic_lp(rng, 2, spread), np.array(list(product(np.linspace(-1, 1, 7), repeat=2)))
    result = by_dual_splitting(
        lp.problem(p), cc.Polyhedron(p, [cp.abs(p) <= 1, cp.sum(p) <= 1]), tolerance=1e-4
    )
    assert at_most(max(lp.value(x) for x in grid[grid.sum(axis=1) <= 1 + 1e-9]), result.bound)
    assert result.attained == near(lp.value(result.scenario[p]))
    assert result.status == "exact"


@for_seeds(12)
def test_each_restriction_bounds_a_grid_closely(seed):
    rng, p = np.random.default_rng(seed), cp.Parameter(2)
    lp = elastic_lp(rng, 2, 0)
    worst = max(lp.value(np.array(s) / 50) for s in product([-1, 0, 1], repeat=2))
    instance = read_instance(lp.problem(p / 50), cc.Box(p, -1, 1))
    for side in (-1, 0, 1):
        restricted, wider = spatial.second_order_restriction(instance.lp, instance.region.joint, side)
        bound = spatial._relax(DualProblem.plain(restricted, wider), wider, Settings()).bound
        assert at_most(worst, bound) and bound <= worst + 1


@for_seeds(10)
def test_dual_splitting_beside_failures(seed):
    rng, p, failed = np.random.default_rng(seed), cp.Parameter(1), cp.Parameter(2)
    lp, uncertainty = elastic_lp(rng, 3, 0), cc.Box(p, -1, 1) * cc.Binary(failed, at_most=1)
    result = by_dual_splitting(lp.problem(cp.hstack([p, failed])), uncertainty, tolerance=1e-4)
    points = product(np.linspace(-1, 1, 13), [(0, 0), (0, 1), (1, 0)])
    assert at_most(max(lp.value([x, *down]) for x, down in points), result.bound)
    assert result.status == "exact"


@pytest.mark.parametrize("spread", [0, 6])
@for_seeds(5)
def test_many_yields_and_one_dual_variable(spread, seed):
    """At the worst price, each cheaper plant's yield has fallen until its unit cost is that price."""
    rng, n, budget = np.random.default_rng(seed), 30, 4
    money, goods = 10 ** (spread * rng.uniform(-0.5, 0.5, 2))
    cost = money * rng.uniform(1, 1.5, n)
    p, make, short = cp.Parameter(n), cp.Variable(n, nonneg=True), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(cost @ make + 9 * money * short), [p @ make + short >= goods])
    price = brentq(lambda t: np.maximum(2 * (1 - cost / t), 0).sum() - budget, money, 2 * money, rtol=1e-12)
    assert_exact(by_dual_splitting(problem, cc.Budget(p, 1, 0.5, budget, direction="down")), price * goods)


@pytest.mark.parametrize(("threshold", "holds"), [(6.01, True), (5.99, False)])
def test_dual_splitting_decides_a_threshold(threshold, holds):
    problem, uncertainty, truth = CASES["yields_in_an_inequality"]()
    with only("dual splitting"):
        result = cc.certify(problem, uncertainty, threshold=threshold)
    assert_brackets(result, truth)
    assert result.holds is holds


def test_the_second_rlt_lets_each_commodity_follow_its_own_demands():
    """On a ring of n nodes that each send and receive 1, opposite pairs load every arc with n / 4 at best."""
    n = 8
    forward = np.eye(n) - np.roll(np.eye(n), 1, axis=0)
    traffic, flow, peak = cp.Parameter((n, n)), cp.Variable((2 * n, n), nonneg=True), cp.Variable()
    balances = cp.multiply(1 - np.eye(n), np.c_[forward, -forward] @ flow - traffic) == 0
    problem = cp.Problem(cp.Minimize(peak), [balances, cp.sum(flow, axis=1) <= peak])
    sums = [cp.sum(traffic, axis=axis) <= 1 for axis in (0, 1)]
    result = cc.certify(
        problem, cc.Polyhedron(traffic, [traffic >= 0, cp.diag(traffic) == 0, *sums]), method="rlt"
    )
    first, second, *_ = (step.bound for step in result.history if step.step.startswith("RLT"))
    assert first > second == near(n / 4)

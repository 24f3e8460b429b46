"""Budgets along an axis, intersections and ``math.prod``, against points listed by brute force."""

import math
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import cvxcert as cc
from tests.support.models import linear
from tests.support.oracle import assert_exact, near
from tests.support.random_cases import DISCRETE, EVERY, for_seeds

p, q = cp.Parameter(3, name="p"), cp.Parameter(2, name="q")
cube = cp.Parameter((2, 3, 2), name="cube")


def weighted(parameter, weights):
    y = cp.Variable()
    return cp.Problem(cp.Minimize(y), [y >= cp.sum(cp.multiply(weights, parameter))])


@pytest.mark.parametrize(
    ("axis", "budget"),
    [(0, 1), (1, [[1, 2], [0, 1.5]]), (-1, [0.5, 1, np.inf]), ((0, 2), [1, 2.5, 0]), (None, 3.5)],
)
def test_each_slice_has_its_own_budget(axis, budget):
    rng = np.random.default_rng(0)
    weights, deviation = rng.normal(size=cube.shape), rng.integers(0, 4, cube.shape)
    z = cp.Variable(cube.shape, bounds=[0, 1])
    limit = cp.sum(z, axis=axis) <= np.minimum(budget, 99) * np.ones(np.sum(weights, axis=axis).shape)
    best = cp.Problem(cp.Maximize(cp.sum(cp.multiply(abs(weights) * deviation, z))), [limit])
    truth = best.solve(solver="SCIPY", canon_backend="SCIPY") + weights.sum()
    result = cc.certify(weighted(cube, weights), cc.Budget(cube, 1, deviation, budget, axis=axis))
    assert_exact(result, truth)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"budget": 1, "axis": 3}, "axis of the shape"),
        ({"budget": 1, "axis": 0.5}, "axis of the shape"),
        ({"budget": [1, 1, 1], "axis": 1}, r"fit the shape \(2, 2\) as budget"),
        ({"budget": [1, -1], "axis": 1}, "budget is negative"),
        ({"budget": [1, 1]}, "as budget"),
        ({"budget": "many"}, "as budget"),
    ],
)
def test_a_wrong_axis_or_budget_is_refused(arguments, message):
    with pytest.raises(cc.SetError, match=message):
        cc.Budget(cube, 0, 1, **arguments)


def test_math_prod_multiplies_sets():
    needs = [cp.Parameter() for _ in range(4)]
    sets = [cc.Box(need, 0, k) for k, need in enumerate(needs)]
    assert_exact(cc.certify(weighted(cp.hstack(needs), 1), math.prod(sets)), 6)
    assert math.prod(sets[:1]) is sets[0]
    with pytest.raises(cc.SetError, match="not by int"):
        2 * sets[0]


def furthest_in_both(first, second, weights):
    """Each is its points, and whether only those count, or their hull."""
    pieces = [points[:, None] if is_discrete else [points] for points, is_discrete in (first, second)]
    best = -math.inf
    for a, b in product(*pieces):
        if (a.min(axis=0) > b.max(axis=0)).any() or (b.min(axis=0) > a.max(axis=0)).any():
            continue
        sums = np.r_[np.ones(len(a)), np.zeros(len(b))]
        rows = np.vstack([np.c_[a.T, -b.T], sums, 1 - sums])
        found = linprog(np.r_[-a @ weights, np.zeros(len(b))], A_eq=rows, b_eq=[*0 * weights, 1, 1])
        best = max(best, -found.fun) if found.success else best
    return best


@for_seeds(50)
def test_an_intersection_holds_the_points_of_both(seed):
    rng = np.random.default_rng(seed)
    x, kinds = cp.Parameter(int(rng.integers(1, 4))), [EVERY[k] for k in rng.integers(len(EVERY), size=2)]
    (a, of_a), (b, of_b) = (kind(rng, x) for kind in kinds)
    weights = rng.normal(size=x.size)
    truth = furthest_in_both((of_a, kinds[0] in DISCRETE), (of_b, kinds[1] in DISCRETE), weights)
    if truth == -math.inf:
        with pytest.raises(cc.SetError, match="is empty"):
            cc.certify(weighted(x, weights), a & b)
        return
    result = cc.certify(weighted(x, weights), a & b)
    assert_exact(result, truth)
    assert result.scenario[x] @ weights == near(truth)


def test_the_other_set_may_do_the_bounding():
    both = cc.Polyhedron(p, [p[0] + p[2] <= 1]) & cc.Budget(p, 0, 1, 2) & cc.Box(p, -0.5, 9)
    result = cc.certify(linear(p, [1, -2, 4]), both, method="rlt")
    assert_exact(result, 4 + 1)
    assert cc.verify(result.certificate, linear(p, [1, -2, 4]), both).valid


def test_declared_signs_are_held_against_the_intersection():
    signed = cp.Parameter(2, nonneg=True)
    assert_exact(cc.certify(weighted(signed, -1), cc.Budget(signed, 1, 3, 1) & cc.Box(signed, 0, 9)), 0)


def test_products_are_intersected_whatever_their_order_and_grouping():
    problem, boxes = weighted(cp.hstack([p, q]), [1, 1, 1, 2, 2]), cc.Box(p, 0, 1) * cc.Box(q, 0, 3)
    assert_exact(cc.certify(problem, boxes & (cc.Budget(q, 0, 9, 0.5) * cc.Binary(p, at_most=2))), 2 + 9)
    assert_exact(cc.certify(problem, boxes & cc.Polyhedron([q, p], [cp.sum(p) + cp.sum(q) <= 7])), 1 + 12)


def test_a_discrete_intersection_can_be_listed_with_its_causes():
    groups = cc.Groups(p, {"a": [0], "b": [1, 2], "c": [2]}, at_most=2)
    found = cc.worst(linear(p, [1, 2, 4]), cc.Binary(p, at_most=2) & groups, 3)
    assert [violation.value for violation in found] == [6, 5, 4]
    assert found[1].scenario.causes == ("a", "c")
    listed = cc.Scenarios(p, [[0.1, 0.2, 0], [1, 1, 1], [0, 0, 0]]) & cc.Polyhedron(p, [cp.sum(p) <= 0.3])
    assert [violation.value for violation in cc.worst(linear(p, [1, 1, 1]), listed, 5)] == [near(0.3), 0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cc.Box(p, 0, 1) & cc.Box(q, 0, 1), "only one of them has p"),
        (lambda: cc.Box(p, 0, 1) & [p >= 0], "not with list"),
        (lambda: cc.Box(p, 0, 1) & cc.Box(p, 2, 3), "intersection Box & Box over p is empty"),
        (lambda: cc.Budget(p, 0, 1, 1) & cc.Box(p, 0.5, 3), "intersection Budget & Box over p is empty"),
        (lambda: cc.Binary(p) & cc.Box(p, 0.2, 0.8), "is empty"),
        (lambda: cc.Polyhedron(p, [p >= 0]) & cc.Polyhedron(p, [p[0] <= 1]), "unbounded in p"),
    ],
)
def test_a_wrong_intersection_is_refused(make, message):
    with pytest.raises(cc.SetError, match=message):
        cc.certify(linear(p, [1, 1, 1]), make())

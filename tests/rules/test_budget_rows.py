"""A budget that is written as rows gets the binary form, whose points span the same set."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.checker.substitution import BudgetRow
from cvxcert.uncertainty.sets.compile import region_of
from cvxcert.uncertainty.vertices.binary_form import binary_form
from cvxcert.uncertainty.vertices.unimodular import are_unimodular
from tests.support.random_cases import for_seeds, vertices

p, z, w = cp.Parameter(4, name="p"), cp.Variable(4, name="z"), cp.Variable(4, name="w")
NOMINAL, SWING = np.array([10.1, 0.3, 7e4, 5]), np.array([0.7, 0.1, 3e3, 5])
SHARE = cp.multiply(1 / SWING, p - NOMINAL)
FACTORS = np.array([[1, 0.5, 0, 2], [0, -1, 0.3, 0], [1, 1, 1, 1], [0.2, 0, 0, -3]])

SPELLINGS = {
    "a helper": lambda b: [p == cp.multiply(NOMINAL, 1 - 0.4 * z), z >= 0, z <= 1, cp.sum(z) <= b],
    "a helper without bounds": lambda b: [p == 3 + 2 * z, p >= 3, p <= 5, cp.sum(z) <= b],
    "a sum": lambda b: [p >= 0, p <= 20, cp.sum(p) <= 20 * b],
    "a slack": lambda b: [p >= 0, p <= 20, w[0] >= 0, cp.sum(p) + w[0] == 20 * b, w[1:] == 0],
    "a least sum": lambda b: [p >= 0, p <= 20, cp.sum(p) >= 80 - 20 * b],
    "an exact sum": lambda b: [p >= 0, p <= 2, cp.sum(p) == 2 * b],
    "a simplex": lambda b: [p >= 1, SWING @ (p - 1) <= b],
    "scaled rises": lambda b: [p >= NOMINAL, p <= NOMINAL + SWING, cp.sum(SHARE) <= b],
    "scaled falls": lambda b: [SHARE <= 0, SHARE >= -1, cp.sum(SHARE) >= -b],
    "a ball": lambda b: [cp.norm1(p - NOMINAL) <= b],
    "two norms": lambda b: [cp.norm1(SHARE) <= b, cp.norm_inf(SHARE) <= 1],
    "absolute values": lambda b: [p == NOMINAL + cp.multiply(SWING, z), cp.abs(z) <= 1, cp.sum(cp.abs(z)) <= b],
    "an entry that cannot move": lambda b: [p == 1 + cp.multiply([2, 0, 1, 0], z), z >= -1, z <= 1, cp.norm1(z) <= b],
    "positive parts": lambda b: [p >= 0, p <= 3, cp.sum(cp.pos(p - 2)) <= b],
    "rises and falls": lambda b: [p == NOMINAL + z - w, z >= 0, w >= 0, z <= 1, w <= 1, cp.sum(z + w) <= b],
    "factors": lambda b: [p == 1 + FACTORS @ z, z >= 0, z <= 1, cp.sum(z) <= b],
    "two budgets": lambda b: [p >= 0, p <= 1, p[0] + p[1] <= b / 2, p[2] + p[3] <= 1],
}  # fmt: skip


def points_of(form):
    corners = np.zeros((1, 0))
    for _ in range(form.size):  # only equalities can be mended by a later 1
        corners = np.array([(*corner, bit) for corner, bit in product(corners, (0, 1))])
        rows = form.rows[:, : corners.shape[1] + 1] @ np.c_[np.ones(len(corners)), corners].T
        corners = corners[(rows >= 0).all(axis=0)]
    return form.scenario(np.array([corner for corner in corners if form.contains(corner)]))


def assert_same_hull(constraints, directions):
    form = binary_form(region_of(cc.Polyhedron(p, constraints)).joint)
    assert form is not None
    assert form.binary.all()
    points, x, direction = points_of(form), cp.Variable(4), cp.Parameter(4)
    written = [constraint.tree_copy({id(p): x}) for constraint in constraints]
    support = cp.Problem(cp.Maximize(direction @ x), written)
    for direction.value in directions / np.maximum(np.ptp(points, axis=0), 1e-3):
        assert (points @ direction.value).max() == pytest.approx(
            support.solve(solver="HIGHS"), rel=1e-9, abs=1e-8
        )
    return form


@pytest.mark.parametrize("budget", [2, 1.3])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_has_a_binary_form_with_the_same_hull(spelling, budget):
    form = assert_same_hull(SPELLINGS[spelling](budget), np.random.default_rng(0).normal(size=(10, 4)))
    if budget == 2:
        assert not any(name.endswith(".part") for name in form.names)


def test_whole_budgets_may_overlap_in_two_families():
    rows = [p >= 0, p <= 1, p[0] + p[1] <= 1, p[2] + p[3] <= 1, p[0] + p[2] <= 1]
    assert_same_hull(rows, np.random.default_rng(0).normal(size=(20, 4)))


@pytest.mark.parametrize(
    "rows",
    [
        [cp.sum(p[:2]) <= 1, cp.sum(p[:3]) <= 2, cp.sum(p) <= 2, p[0] + p[2] <= 1],
        [cp.sum(p[:2]) <= 1, cp.sum(p[1:3]) <= 1, cp.sum(p[1:]) <= 2, cp.sum(p[:3]) <= 2],
    ],
)
def test_whole_budgets_may_be_nested_or_be_windows(rows):
    assert_same_hull([p >= 0, p <= 1, *rows], np.random.default_rng(0).normal(size=(20, 4)))


@for_seeds(60)
def test_budgets_that_pass_as_unimodular_have_whole_vertices(seed):
    rng = np.random.default_rng(seed)
    windows = [np.arange(start, start + rng.integers(2, 4)) for start in rng.integers(0, 3, 4)]
    sets = [window if rng.random() < 0.6 else rng.choice(5, 2, replace=False) for window in windows]
    limits = [int(rng.integers(1, len(members))) for members in sets]
    rows = np.array([np.isin(range(5), members) for members in sets])
    points = vertices(np.r_[rows, np.eye(5), -np.eye(5)], np.r_[limits, np.ones(5), np.zeros(5)])
    budgets = [BudgetRow(limit, False, list(members)) for limit, members in zip(limits, sets, strict=True)]
    assert (points == points.round()).all() or not are_unimodular(budgets)


def test_three_windows_that_all_cross_are_unimodular_and_a_triangle_is_not():
    assert are_unimodular([BudgetRow(1, False, [k, k + 1, k + 2]) for k in range(3)])
    assert not are_unimodular([BudgetRow(1, False, [k, (k + 1) % 3]) for k in range(3)])


@pytest.mark.parametrize(
    "rows",
    [
        [p[0] + p[1] <= 1, p[1] + p[2] <= 1, p[0] + p[2] <= 1],
        [p[0] + p[1] <= 1.5, p[1] + p[2] <= 1],
        [p[0] + 2 * p[1] + p[2] <= 2.5],
        [p[0] + p[1] <= 1, p[1] + p[2] >= 1, p[0] + p[2] <= 1],
        [p == FACTORS @ z, z >= 0, z <= 1],
    ],
)
def test_other_polytopes_have_none(rows):
    assert binary_form(region_of(cc.Polyhedron(p, [p >= 0, p <= 1, *rows])).joint) is None


@pytest.mark.parametrize("excess", [-1e-12, 1e-12, 1e-8])
def test_a_budget_that_is_nearly_whole_is_never_cut_short(excess):
    form = binary_form(region_of(cc.Polyhedron(p, [p >= 0, p <= 1, cp.sum(p) <= 2 + excess])).joint)
    assert -1e-15 <= points_of(form).sum(axis=1).max() - (2 + excess) <= 2e-12


@for_seeds(25)
def test_random_budgets_with_wide_data(seed):
    rng = np.random.default_rng(seed)
    nominal = 10.0 ** rng.uniform(-2, 5, 4)
    swing = nominal * rng.uniform(0.05, 1, 4)
    share = cp.multiply(1 / swing, p - nominal)
    rows = [cp.norm1(share) <= rng.choice([0.4, 1, 2, 2.5]), p <= nominal + swing * rng.choice([0, 1], 4)]
    assert_same_hull([*rows, p >= nominal - swing], rng.normal(size=(6, 4)))


@pytest.mark.parametrize("shortfall", [1e-11, 1e-12, 1e-13])
@pytest.mark.parametrize(
    "spelling",
    [
        lambda b: cc.Budget(p, 0, 1e12, b),
        lambda b: cc.Polyhedron(p, [p >= 0, p <= 1e12, cp.sum(p) <= 1e12 * b]),
        lambda b: cc.Polyhedron(p, [p == 1e12 * z, cp.norm_inf(z) <= 1, cp.norm1(z) <= b]),
    ],
)
def test_no_vertex_exceeds_a_budget_that_is_nearly_whole(spelling, shortfall):
    form = binary_form(region_of(spelling(2 - shortfall)).joint)
    assert points_of(form).sum(axis=1).max() == pytest.approx(2e12 - 1e12 * shortfall, rel=0, abs=1e-3)


def test_weights_that_differ_by_more_than_rounding_are_no_budget():
    weights = np.array([1, 1 + 5e-12, 1, 1])
    assert binary_form(region_of(cc.Polyhedron(p, [p >= 0, p <= 1e12, weights @ p <= 2e12])).joint) is None

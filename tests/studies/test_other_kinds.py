"""Each study on integer and conic recourse, where duals, convexity and vertices would mislead."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from tests.support.oracle import near

SIZES = np.array([2.0, 3, 4])


def trucks(out):
    """Whole trucks of 5 carry what the failed lines would have."""
    count = cp.Variable(integer=True, name="count")
    return cp.Problem(cp.Minimize(count), [5 * count >= SIZES @ out]), lambda z: np.ceil(SIZES @ z / 5)


def distance(out):
    """The second failure helps."""
    y = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.norm2(y)), [y == cp.multiply(SIZES, out) - [0, 2, 0]])
    return problem, lambda z: np.linalg.norm(SIZES * z - [0, 2, 0])


@pytest.mark.parametrize("build, threshold", [(trucks, 1.5), (distance, 4.6)])
def test_every_study_is_that_of_brute_force(build, threshold):
    out = cp.Parameter(3)
    problem, value = build(out)
    points = np.array(list(product((0, 1), repeat=3)))
    values, counts = np.array([value(z) for z in points]), points.sum(axis=1)
    sets = {k: cc.Binary(out, at_most=k) for k in range(4)}
    assert list(cc.sweep(problem, sets).frame["upper"]) == near([max(values[counts <= k]) for k in sets])
    room = cc.margin(problem, sets.get, threshold, largest=3, whole=True)
    assert room.upper == room.lower + 1 == min(counts[values > threshold])
    frame = cc.rank(problem, sets[2], {out: range(3)}).frame
    for i, *row in frame.itertuples():
        worst = [max(values[(counts <= 2) & (points[:, i] == v)]) for v in (1, 0)]
        assert row == near([value(np.eye(3)[i]), *worst, True])
    why = cc.explain(problem, {out: [1, 0, 1]})
    assert [why.value, *why.changes["without"]] == near(
        [value(np.array(z)) for z in ([1, 0, 1], [1, 0, 0], [0, 0, 1])]
    )
    assert (
        why.binding.empty == (why.duals is None) == ("recourse is integer" in str(why)) == (build is trucks)
    )


def test_a_margin_does_not_trust_the_vertices_of_integer_recourse():
    p, y = cp.Parameter(), cp.Variable(integer=True)
    nearest = cp.Problem(cp.Minimize(cp.abs(y - p)))
    gaps = cp.Problem(cp.Minimize(y), [cp.abs(y - p) <= 0.3])  # its relaxation is always feasible
    for problem, threshold in (nearest, 0.3), (gaps, None):  # both are fine at 0 and at 1
        room = cc.margin(
            problem, lambda s: cc.Box(p, 0, s), threshold, largest=1, tolerance=1e-2, work_limit=1
        )
        assert 0 <= room.lower <= 0.311 and room.upper >= 0.3
        grid = lambda k: cc.Scenarios(p, np.arange(k + 1) / 8)  # noqa: E731
        room = cc.margin(problem, grid, threshold, largest=8, whole=True)
        assert (room.lower, room.upper, room.scenario[p]) == (2, 3, 3 / 8)


@pytest.mark.slow
def test_a_margin_of_a_cone_has_its_closed_form():
    p, y = cp.Parameter(2), cp.Variable(2)
    disc = cp.Problem(cp.Minimize(cp.sum_squares(y)), [y >= p, cp.norm2(y) <= 5])
    for threshold, size in ((9, 0.6), (None, 1)):
        room = cc.margin(disc, lambda s: cc.Box(p, 0, [3 * s, 4 * s]), threshold, largest=3, tolerance=1e-4)
        assert room.status == "exact" and (room.lower, room.upper) == near((size, size), 2e-4)

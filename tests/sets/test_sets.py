"""Each set holds just the scenarios that it promises."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from tests.support.models import linear
from tests.support.oracle import assert_brackets, assert_exact, near
from tests.support.routes import as_if_large

p, q = cp.Parameter(3, name="p"), cp.Parameter(name="q")
matrix = cp.Parameter((2, 2), name="matrix")
free, other = cp.Variable(3, name="free"), cp.Variable(3, name="other")
switch = cp.Variable(3, boolean=True, name="switch")
WEIGHTS = [1, -2, 4]

# name: (a set over p, the greatest value of WEIGHTS @ p)
MAXIMA = {
    "box": (cc.Box(p, -1, [1, 2, 3]), 15),
    "budget": (cc.Budget(p, 1, [3, 2, 0.5], 1.5), 3 + 4 + 1.5),
    "budget up": (cc.Budget(p, 1, [3, 2, 0.5], 1.5, "up"), 3 + 3 + 1),
    "budget down": (cc.Budget(p, 1, [3, 2, 0.5], 1.5, direction="down"), 3 + 4),
    "budget that never binds": (cc.Budget(p, 0, 1, 10), 7),
    "norm1": (cc.Polyhedron(p, [cp.norm1(p - 1) <= 2]), 11),
    "norm_inf": (cc.Polyhedron(p, [cp.norm_inf(p) <= 2]), 14),
    "sum_largest": (cc.Polyhedron(p, [p >= 0, cp.sum_largest(p, 2) <= 3]), 12),
    "an equality": (cc.Polyhedron(p, [p >= 0, cp.sum(p) == 2, p[2] <= p[0]]), 5),
    "a capped simplex": (cc.Polyhedron(p, [p >= 0, p <= 0.5, cp.sum(p) == 1]), 2.5),
    "a simplex with floors": (cc.Polyhedron(p, [p >= 0.25, cp.sum(p) == 1]), 1.75),
    "one point by equalities": (cc.Polyhedron(p, [cp.cumsum(p) == np.array([1, 3, 6])]), 9),
    "a bounded helper": (cc.Polyhedron(p, [p == cp.cumsum(free), cp.abs(free) <= 1]), 3 + 2 + 4),
    "helpers without a limit": (cc.Polyhedron(p, [p == free - other, cp.abs(free - other) <= 1]), 7),
    "a helper open on one side": (cc.Polyhedron(p, [p >= 0, p <= 1, free >= p, free[0] >= 5]), 5),
    "boolean helpers": (cc.Polyhedron(p, [cp.abs(p) <= 2 * switch, 2 * cp.sum(switch) <= 3]), 8),
    "a union of two boxes": (cc.Polyhedron(p, [p >= 3 * switch[0], p <= 1 + 3 * switch[0], p[2] <= 2]), 5),
    "hull": (cc.Hull(p, [[1, 0, 0], [0, -3, 0], [0, 0, 1], [0, 0, 1]]), 6),
    "scenarios": (cc.Scenarios(p, [[1, 1, 1], [0, 0, 0]]), 3),
    "a hull of the origin": (cc.Hull(p, [[0, 0, 0]]), 0),
    "binary": (cc.Binary(p), 5),
    "binary with no failure": (cc.Binary(p, at_most=0), 0),
    "binary with all failed": (cc.Binary(p, exactly=3), 3),
    "binary among none": (cc.Binary(p, among=[]), 0),
    "groups": (cc.Groups(p, {"a": [0, 1], "b": [1, 2], "c": [0]}, exactly=2), 3),
}


@pytest.mark.parametrize("name", MAXIMA)
def test_the_furthest_point(name):
    uncertainty, greatest = MAXIMA[name]
    problem = linear(p, WEIGHTS)
    for method in ("auto", "enumerate"):
        result = cc.certify(problem, uncertainty, method=method)
        assert_exact(result, greatest)
        assert result.scenario[p] @ WEIGHTS == near(greatest)
    with as_if_large():
        assert_exact(cc.certify(problem, uncertainty, method="exact"), greatest)
        assert_brackets(cc.certify(problem, uncertainty, method="rlt"), greatest)


# name: (a discrete set over p, the test of membership for 0/1 points)
MEMBERS = {
    "among indices": (cc.Binary(p, at_most=1, among=[0, 2]), lambda x: sum(x) <= 1 and not x[1]),
    "among a mask": (cc.Binary(p, exactly=1, among=[False, True, True]), lambda x: sum(x) == 1 and not x[0]),
    "a count and a row": (cc.Binary(p, [p[0] <= p[1]], at_most=2), lambda x: sum(x) <= 2 and x[0] <= x[1]),
    "decimals that add up": (
        cc.Binary(p, [p @ [0.1, 0.2, 0.3] <= 0.3]),
        lambda x: x[0] + 2 * x[1] + 3 * x[2] <= 3,
    ),
    "an atom": (cc.Binary(p, [cp.norm1(cp.diff(p)) <= 1]), lambda x: abs(np.diff(x)).sum() <= 1),
    "a continuous helper": (cc.Binary(p, [p <= free, cp.sum(free) <= 1.5]), lambda x: sum(x) <= 1),
    "boolean helpers": (
        cc.Binary(p, [p[:2] <= switch[0], p[1:] <= switch[1], cp.sum(switch) <= 1]),
        lambda x: not x[1] and sum(x) <= 1,
    ),
    "groups that overlap": (
        cc.Groups(p, {"a": [0, 1], "b": [1, 2], "c": [1]}, at_most=2),
        lambda x: x[1] or not any(x),
    ),
    "a repeated scenario": (
        cc.Scenarios(p, [[1, 0, 0], [0, 1, 1], [1, 0, 0]]),
        lambda x: x in ((1, 0, 0), (0, 1, 1)),
    ),
}


@pytest.mark.parametrize("name", MEMBERS)
@pytest.mark.parametrize("method", ["auto", "enumerate", "tree"])
def test_the_members_of_a_discrete_set(name, method):
    uncertainty, is_member = MEMBERS[name]
    with as_if_large():
        found = [
            tuple(v.scenario[p]) for v in cc.violations(linear(p, WEIGHTS), uncertainty, -99, method=method)
        ]
    assert sorted(found) == list(filter(is_member, product((0, 1), repeat=3)))


@pytest.mark.parametrize(
    "among", [[(0, 1)], np.array([[False, True], [False, False]]), np.nonzero([[0, 1], [0, 0]])]
)
def test_among_on_a_matrix(among):
    assert_exact(cc.certify(linear(matrix, [[1, 2], [4, 8]]), cc.Binary(matrix, among=among)), 2)


@pytest.mark.parametrize(
    "uncertainty",
    [
        cc.Box(matrix, 0, np.array([[0, 1], [0, 0]])),
        cc.Budget(matrix, 0, [[0, 1], [0, 0]], 1),
        cc.Hull(matrix, [[[0, 1], [0, 0]], [[1, 0], [0, 0]]]),
        cc.Polyhedron(matrix, [matrix >= 0, cp.sum(matrix[0]) <= 1, matrix[1] == 0]),
    ],
)
def test_a_matrix_keeps_its_orientation(uncertainty):
    result = cc.certify(linear(matrix, [[1, 2], [4, 8]]), uncertainty)
    assert result.scenario[matrix] == near(np.array([[0, 1], [0, 0]]))


def test_a_polyhedron_couples_several_parameters():
    y = cp.Variable()
    problem = cp.Problem(cp.Minimize(y), [y >= cp.sum(p) + 5 * q])
    result = cc.certify(
        problem, cc.Polyhedron([q, p], [p >= 0, p <= 1, q >= 0, q <= 1, cp.sum(p) + 2 * q <= 4])
    )
    assert_exact(result, 7)
    assert result.scenario[q] == near(1)


def test_a_fixed_parameter_in_a_set_is_read_anew():
    most = cp.Parameter(value=1.0)
    uncertainty, problem = cc.Binary(p, [cp.sum(p) <= most]), linear(p, WEIGHTS)
    assert_exact(cc.certify(problem, uncertainty), 4)
    most.value = 2.0
    assert_exact(cc.certify(problem, uncertainty), 5)


def test_a_set_keeps_its_own_copy_of_the_data():
    upper = np.ones(3)
    uncertainty = cc.Box(p, 0, upper)
    upper *= 100
    assert_exact(cc.certify(linear(p, WEIGHTS), uncertainty), 5)


def test_groups_name_their_causes_and_are_minimal_in_them():
    uncertainty = cc.Groups(p, {"flood": [0, 1], "strike": [2], "fire": [0]}, at_most=2)
    problem = linear(p, [1, 2, 4])
    assert set(cc.certify(problem, uncertainty).scenario.causes) == {"flood", "strike"}
    found = {v.scenario.causes: v.value for v in cc.violations(problem, uncertainty, 2.5, minimal=True)}
    assert found == near({("flood",): 3, ("strike",): 4})


def test_a_product_of_three():
    y = cp.Variable()
    problem = cp.Problem(cp.Minimize(y), [y >= p @ WEIGHTS + q + cp.sum(matrix)])
    uncertainty = cc.Binary(p, exactly=2) * cc.Box(q, 0, 2) * cc.Hull(matrix, [np.eye(2), np.ones((2, 2))])
    with as_if_large():
        assert_exact(cc.certify(problem, uncertainty), 5 + 2 + 4)

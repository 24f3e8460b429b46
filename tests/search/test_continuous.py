"""Worst cases inside a continuous set, against closed forms."""

from math import inf, sqrt

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from tests.support.oracle import assert_brackets, near, sign_of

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
    tolerance = 1e-2 if name == "a_smooth_peak_in_two_dimensions" else 1e-6  # that one closes slowly
    result = cc.certify(problem, uncertainty, method="exact", tolerance=tolerance)
    assert_brackets(result, truth, sign)
    assert (result.bound, result.attained) == (near(truth, 2 * tolerance), near(truth, 2 * tolerance))
    assert result.status == ("infeasible" if truth == inf else "exact")
    assert_brackets(cc.certify(problem, uncertainty, method="rlt"), truth, sign)


@pytest.mark.parametrize("method", ["exact", "rlt"])
@pytest.mark.parametrize("pole", [0.0, 1 / 3])
def test_one_infeasible_point_leaves_no_finite_bound(method, pole):
    """The value is 0 wherever p is not at the pole, and there the row reads 0 == 1."""
    p, y = cp.Parameter(), cp.Variable()
    problem = cp.Problem(cp.Minimize(0 * y), [(p - pole) * y == 1])
    assert cc.certify(problem, cc.Box(p, -1, 2), method=method, time_limit=1).bound == np.inf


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
    result = cc.certify(problem, cc.Polyhedron(p, [p >= 0.75, cp.sum(p) <= 3]), tolerance=5e-3)
    assert_brackets(result, 1)
    assert result.status == "exact"

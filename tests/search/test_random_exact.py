"""The exact routes on random problems, against brute force."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.search.context import only
from tests.support.oracle import assert_exact, at_most, near
from tests.support.random_cases import CONTINUOUS, DISCRETE, for_seeds, random_case
from tests.support.random_lps import random_lp
from tests.support.routes import as_if_large, split_alone, unaided_exact


def listable_case(seed):
    """Any LP over a discrete set, or any set on the right-hand side."""
    return random_case(seed, DISCRETE) if seed % 3 else random_case(seed, only_rhs=True)


@pytest.mark.parametrize("method", ["auto", "enumerate"])
@for_seeds(30)
def test_small_sets_are_solved_exactly(method, seed):
    case = listable_case(seed)
    result = cc.certify(case.problem, case.uncertainty, method=method)
    case.check(result)
    assert_exact(result, case.sign * case.values.max(), case.sign)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "exact"])
@for_seeds(40)
def test_the_routes_for_large_sets_are_exact(method, seed):
    case = listable_case(seed)
    with as_if_large():
        result = cc.certify(case.problem, case.uncertainty, method=method)
    case.check(result)
    assert_exact(result, case.sign * case.values.max(), case.sign)


@pytest.mark.slow
@for_seeds(120)
def test_the_exact_route_finds_the_worst_case_from_the_best(seed):
    case = listable_case(seed)
    attained, bound = unaided_exact(case.problem, case.uncertainty, case.points[case.values.argmin()])
    assert (attained, bound) == (near(case.values.max()), near(case.values.max()))


def with_a_moving_matrix(rng, size, _only_rhs=False):
    """An LP with the scenario in its matrix, and a finite value at the corners and the centre of the box."""
    points = [*product((-1, 1), repeat=size), np.zeros(size)]
    candidates = (lp for lp in iter(lambda: random_lp(rng, size), None) if lp.tensor[1:, 1:, 1:].any())
    return next(lp for lp in candidates if all(np.isfinite(lp.value(x)) for x in points))


@for_seeds(12)
def test_continuous_sets_in_costs_and_matrices_get_true_bounds(seed):
    cases = (random_case(seed + k, CONTINUOUS, make=with_a_moving_matrix) for k in range(20))
    runs = ((case, split_alone(case.lp.problem(case.x), case.uncertainty, "splitting", 2)) for case in cases)
    case, (attained, bound) = next(run for run in runs if run[1] is not None)
    assert at_most(max(case.values.max(), attained), bound)
    assert bound < np.inf


@pytest.mark.slow
@for_seeds(12)
def test_no_point_of_a_fine_grid_beats_a_bound_from_splitting(seed):
    lp, p = with_a_moving_matrix(np.random.default_rng(seed), 1), cp.Parameter(1)
    with only("splitting"):
        result = cc.certify(lp.problem(p), cc.Box(p, -1, 1), method="exact", tolerance=1e-3)
    assert at_most(max(lp.value([x]) for x in np.linspace(-1, 1, 25)), result.bound)
    assert any(step.step.startswith("splitting,") for step in result.history)
    assert result.status == "exact"


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "exact", "rlt"])
@for_seeds(20)
def test_a_threshold_is_decided_rightly(method, seed):
    case = listable_case(seed)
    worst = case.values.max()
    threshold = np.nan_to_num(worst, posinf=50, neginf=-50) + (-1, -0.01, 0, 0.01, 1)[seed % 5]
    with as_if_large():
        result = cc.certify(case.problem, case.uncertainty, method=method, threshold=case.sign * threshold)
    case.check(result)
    assert result.holds == at_most(worst, threshold) or (method == "rlt" and result.holds is None)

"""The exact routes on random problems, against brute force."""

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from tests.support.oracle import assert_exact, at_most, near
from tests.support.random_cases import CONTINUOUS, DISCRETE, for_seeds, random_case
from tests.support.random_lps import random_lp
from tests.support.routes import as_if_large, unaided_exact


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


@pytest.mark.parametrize("method", ["auto", "exact"])
@for_seeds(40)
def test_the_routes_for_large_sets_are_exact(method, seed):
    case = listable_case(seed)
    with as_if_large():
        result = cc.certify(case.problem, case.uncertainty, method=method)
    case.check(result)
    assert_exact(result, case.sign * case.values.max(), case.sign)


@for_seeds(120)
def test_the_exact_route_finds_the_worst_case_from_the_best(seed):
    case = listable_case(seed)
    attained, bound = unaided_exact(case.problem, case.uncertainty, case.points[case.values.argmin()])
    assert (attained, bound) == (near(case.values.max()), near(case.values.max()))


@for_seeds(20)
def test_continuous_sets_in_costs_and_matrices_get_true_bounds(seed):
    case = random_case(seed, CONTINUOUS)
    case.check(cc.certify(case.problem, case.uncertainty, method="exact", time_limit=0.3))


@for_seeds(20)
def test_no_point_of_a_fine_grid_beats_a_bound_from_splitting(seed):
    rng, p = np.random.default_rng(seed), cp.Parameter(1)
    lp = next(lp for lp in iter(lambda: random_lp(rng, 1), None) if lp.tensor[:, 1:, 1].any())
    result = cc.certify(lp.problem(p), cc.Box(p, -1, 1), method="exact", time_limit=0.3)
    assert at_most(max(lp.value([x]) for x in np.linspace(-1, 1, 25)), result.bound)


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

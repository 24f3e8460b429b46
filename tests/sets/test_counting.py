"""The number of scenarios of a discrete set."""

from itertools import product
from math import comb

import cvxpy as cp
import numpy as np

import cvxcert as cc
from cvxcert.api.instance import read_instance
from cvxcert.uncertainty.counting import count_at_most
from tests.support.random_cases import for_seeds


def count_of(uncertainty):
    (p,), y = uncertainty.parameters, cp.Variable()
    return count_at_most(read_instance(cp.Problem(cp.Minimize(y), [y >= cp.sum(p)]), uncertainty).region)


def test_a_weighted_budget_is_counted_exactly():
    p = cp.Parameter(70)
    expected = sum(comb(46, a) * comb(24, b) for a in range(6) for b in range(3) if a + 2 * b <= 5)
    assert count_of(cc.Binary(p, [cp.sum(p[:46]) + 2 * cp.sum(p[46:]) <= 5])) == expected


def test_a_budget_with_any_weights_is_counted_closely():
    p, weights = cp.Parameter(60), np.random.default_rng(0).uniform(1, 2, 60)
    sums = np.zeros(1)
    for weight in weights:
        sums = np.r_[sums, (sums + weight)[sums + weight <= 4.5]]
    expected = len(sums)
    assert expected <= count_of(cc.Binary(p, [weights @ p <= 4.5])) <= 1.3 * expected


@for_seeds(25)
def test_the_count_is_never_too_low(seed):
    rng, p = np.random.default_rng(seed), cp.Parameter(13)
    points, weights = np.array(list(product((0, 1), repeat=13))), rng.integers(-2, 5, (3, 13)) / 10
    sides = weights @ points[rng.integers(len(points))]
    rows = [weights[:2] @ p <= sides[:2], weights[2] @ p == sides[2]]
    slack = sides - points @ weights.T
    expected = ((slack >= -1e-9).all(axis=1) & (slack[:, 2] <= 1e-9)).sum()
    assert expected <= count_of(cc.Binary(p, rows)) <= 2 * expected

"""An infinite threshold is refused, so users pass the largest float to ask only for feasibility."""

import sys
from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.search.context import only


@pytest.mark.parametrize("is_whole", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_infeasible_scenario_violates_the_largest_threshold(is_whole, sign):
    capacity, failed = np.arange(1.0, 6), cp.Parameter(5)
    ship, threshold = cp.Variable(5, integer=is_whole), sign * sys.float_info.max
    rows = [ship >= 0, ship <= cp.multiply(capacity, 1 - failed), cp.sum(ship) >= 8]
    problem = cp.Problem(cp.Minimize(cp.sum(ship)) if sign > 0 else cp.Maximize(cp.sum(ship)), rows)
    short = [z for z in product([0, 1], repeat=5) if capacity @ z > 7]
    failures = cc.Binary(failed, at_most=3)

    assert cc.certify(problem, failures, threshold=threshold).holds is False
    for route in ["enumerate"] if is_whole else ["enumerate", "support"]:
        with only(route):
            assert len(list(cc.violations(problem, failures, threshold))) == sum(sum(z) <= 3 for z in short)
    risk = cc.probability(problem, cc.Independent(failed, 0.5), threshold)
    assert (risk.lower, risk.upper) == pytest.approx((len(short) / 32,) * 2)

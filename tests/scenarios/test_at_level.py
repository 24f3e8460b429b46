"""A scan of a min-max LP at its level, and a first bound from one recourse for all scenarios."""

from itertools import combinations
from unittest.mock import patch

import cvxpy as cp
import numpy as np

import cvxcert as cc
from cvxcert.primal.scanning import reuse
from tests.support.oracle import assert_brackets, assert_exact, near, solved
from tests.support.random_cases import for_seeds
from tests.support.routes import certify_by


def balancing(rng, sense):
    """Jobs are spread over machines, of which two may slow down, so that the last one ends early."""
    slow, share, end = cp.Parameter(5), cp.Variable((5, 4), nonneg=True), cp.Variable()
    speed = cp.multiply(rng.uniform(1, 3, 5), 1 - rng.choice([0.5, 1], 5) * np.eye(5) @ slow)
    loads = cp.sum(cp.multiply(rng.uniform(1, 9, (5, 4)), share), axis=1)
    objective = cp.Minimize(3 * end + 2) if sense > 0 else cp.Maximize(-2 - 3 * end)
    problem = cp.Problem(objective, [cp.sum(share, axis=0) == 1, loads <= end * speed])
    values = []
    for pair in combinations(np.eye(5), 2):
        slow.value = sum(pair)
        values.append(sense * solved(problem))
    return problem, cc.Binary(slow, at_most=2), sense * max(values)


@for_seeds(10)
def test_points_at_the_level_serve_scenarios_and_hide_none(seed):
    rng, served = np.random.default_rng(seed), []
    problem, failures, truth = balancing(rng, sense := rng.choice([1, -1]))

    class Watched(reuse.LevelLP):
        def points(self, scenario):
            served.append(scenario)
            return super().points(scenario)

    with patch.multiple(reuse, _LARGE=0, TURN=0.0, LevelLP=Watched):
        assert_exact(certify_by(["enumerate"], problem, failures), truth, sense)
    assert served


@for_seeds(10)
def test_a_fixed_recourse_gives_the_cost_of_using_no_plant(seed):
    rng = np.random.default_rng(seed)
    down, make, short = cp.Parameter(4), cp.Variable(4, nonneg=True), cp.Variable(2, nonneg=True)
    yields, need, penalty = rng.uniform(0.5, 2, (2, 4)), rng.uniform(5, 9, 2), rng.uniform(10, 20, 2)
    rows = [yields @ make + short == need, make <= 3 * (1 - down)]
    problem = cp.Problem(cp.Minimize(cp.sum(make) + penalty @ short), rows)
    result = certify_by(["fixed recourse"], problem, failures := cc.Binary(down, at_most=1))
    assert result.bound == near(penalty @ need)
    assert_brackets(result, max(cc.evaluate(problem, [{down: row} for row in np.eye(4)])))
    assert cc.verify(result.certificate, problem, failures).valid


def test_a_design_that_leaves_no_recourse_needs_no_other_route():
    price, error, x = cp.Parameter(30), cp.Parameter(30), cp.Variable(30)
    problem = cp.Problem(cp.Minimize(price @ x), [(1 + error) @ x <= 33])
    result = cc.certify(
        problem, cc.Budget(price, 2, 1, 4) * cc.Box(error, -0.1, 0.05), fixed={x: np.ones(30)}
    )
    assert_exact(result, 64)
    assert [step.step for step in result.history if "begins" in step.step] == ["fixed recourse begins"]
    assert result.basis == "proof"

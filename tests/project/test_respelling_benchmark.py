"""Every respelling keeps the worst case, and the benchmark names one that does harm."""

import math
from itertools import combinations, product

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from benchmarks import respelling
from benchmarks.harness.measurement import Measurement
from benchmarks.models import median
from benchmarks.respelling import RESPELLINGS, Outcome
from cvxcert.search.context import only
from examples import traffic_failures


def _failures():
    down = cp.Parameter(3, name="down")
    flow, sent = cp.Variable(3, bounds=[-9, 9]), cp.Variable(nonneg=True)
    rows = [cp.abs(flow) <= cp.multiply([4, 7, 12], 1 - down), cp.sum(flow) == sent]
    points = [z for z in product([0, 1], repeat=3) if sum(z) <= 1]
    return cp.Problem(cp.Maximize(sent - cp.abs(flow[0]) / 4), rows), cc.Binary(down, at_most=1), points


def _demands():
    need, made = cp.Parameter(3, name="need"), cp.Variable(3, nonneg=True)
    stock = cp.Variable(3)
    rows = [stock == cp.cumsum(made - need), made <= 5]
    points = [5 + np.multiply([1, 3, 2], z) for z in product([-1, 0, 1], repeat=3) if np.abs(z).sum() <= 2]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.maximum(stock, -4 * stock))), rows)
    return problem, cc.Budget(need, 5, [1, 3, 2], 2), points


def _optima(problem, p, points):
    values = []
    for point in points:
        p.value = np.array(point, float)
        values.append(problem.solve("HIGHS"))
    return np.array(values) * (1 if isinstance(problem.objective, cp.Minimize) else -1)


@pytest.mark.parametrize("model", [_failures, _demands])
@pytest.mark.parametrize("name", RESPELLINGS)
def test_a_respelling_keeps_each_scenarios_value_and_the_worst(name, model):
    problem, uncertainty, points = model()
    truth = _optima(problem, uncertainty.p, points)
    respelled = RESPELLINGS[name](problem, uncertainty)
    assert respelled[1] is not uncertainty or str(respelled[0]) != str(problem)
    assert _optima(respelled[0], uncertainty.p, points) == pytest.approx(truth)
    assert respelling._outcome(respelled, 30).ends.is_exactly(truth.max())


def test_a_name_for_a_sum_of_costs_keeps_the_dual_tree():
    cost = median.random_costs(8, 4)
    with only("dual tree"):
        result = cc.certify(*respelling.helper_objective(*median.model(cost, 2)), work_limit=5)
    worst = max(cost[:, list(left)].min(axis=1).sum() for left in combinations(range(4), 2))
    assert (result.status, result.bound) == ("exact", pytest.approx(worst, rel=1e-5))
    assert "dual tree begins" in {step.step for step in result.history}


def test_the_balance_at_a_destination_is_redundant():
    backbone, points = traffic_failures.random_backbone(5), np.eye(10)
    first, second = (
        model(backbone, 1) for model in (traffic_failures.model, respelling.balance_at_destinations)
    )
    assert _optima(second[0], second[1].p, points) == pytest.approx(_optima(first[0], first[1].p, points))


@pytest.mark.parametrize(
    ("ends", "work", "fault"),
    [((3, 3), 10, ""), ((3, 3), 12, "slower"), ((3, math.inf), 1, "opens"), ((4, 4), 1, "WRONG")],
)
def test_what_counts_as_a_fault(ends, work, fault):
    assert respelling.fault_of(Outcome(Measurement(3, 3), 2), Outcome(Measurement(*ends), work)) == fault

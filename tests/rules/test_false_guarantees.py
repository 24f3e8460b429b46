"""Inner LPs on which a tightening rule, used without one of its conditions, proves a false bound."""

from math import inf

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from tests.support.oracle import assert_brackets, assert_exact, near
from tests.support.routes import as_if_large, unaided_exact

x = cp.Parameter(name="x")
pair = cp.Parameter(2, name="pair")
y, w, v, s, t = (cp.Variable(nonneg=True, name=name) for name in "ywvst")
floored, free = cp.Variable(bounds=[2, None], name="floored"), cp.Variable(name="free")
ONE, EITHER = cc.Binary(x), cc.Binary(pair, at_most=1)

# name: (cost, constraints, set, the true worst case)
TABLE = {
    "box, a load in the capacities": (
        v, [y + w == 15, y <= 10 * v * (1 - pair[0]), w <= 10 * v * (1 - pair[1])], EITHER, 1.5),
    "box, a row on two variables": (w, [y == 1 + x, y <= 0.1 * w], ONE, 20),
    "box, integrality": (s + t, [y + s == 1, w + t == 5, y + 2 * w <= 5 - 2 * x], ONE, 4),
    "box, absolute costs": (-v, [v == y, y == w, y <= 3, w <= 4 - x, v <= 10], ONE, -3),
    "box, integer costs": ((1 + x) * y, [y == 10], cc.Box(x, 0, 0.5), 15),
    "box, feasibility": (y, [y == 5, y <= 10 * (1 - x)], ONE, inf),
    "sign, shift first": (3 * w, [floored - w == 1 + x], ONE, 3),
    "sign, other rows": (3 * w, [y - w == 1, v == 2 + x, v <= y], ONE, 6),
    "least, coefficients": (s, [2 * y + s == 10, y <= 3 * (1 - x)], ONE, 10),
    "least, all terms": (s, [y + w + s == 10, w <= 2 * y, y <= 3 * (1 - x)], ONE, 10),
    "least, lower bound": (s, [y + s == 5, y >= 2, y <= 10 * (1 - x)], ONE, inf),
    "level, an objective held by an equality": (v, [v == 10 * pair[0] + 11 * pair[1]], EITHER, 11),
    "level, an objective that falls": (-v, [v >= 1, y == 1, w == y + 1, y + w <= 3 - x], ONE, inf),
    "level, a ray in every scenario": (-v, [y + w == 2, y - w == 1, y <= 2 - x], ONE, inf),
    "level, an objective that also tightens": (v, [y + w == 9, y <= v * (2 - x), w + v <= 11, w <= 3], ONE, 6),
    "box, feasibility of a network": (y + w, [y + w == 5, y <= 9 * (1 - x), w <= 4], ONE, inf),
    "MILP, prices of a scaled row": (
        s + t + 2 * pair[1], [y + t == w + 1, 3 * w + 3 * s == 30, y <= 8 * (1 - pair[0])], EITHER, 11),
    "MILP, prices of moving costs": (
        (1 + pair[0] / 2) * s, [y + s == 10, y <= 8 * (1 - pair[1])], cc.Binary(pair), 15),
    "MILP, a capacity that halves": (s, [y + s == 10, y <= 8 - 4 * x], ONE, 6),
    "MILP, a capacity that two failures share": (s, [y + s == 10, y <= 8 - 3 * pair[0] - 5 * pair[1]], EITHER, 7),
    "MILP, a capacity that turns into a debt": (
        s + 3 * t, [y + s == 10 + 4 * pair[1], y - t <= 2 - 6 * pair[0]], EITHER, 22),
    "MILP, a capacity on a free variable": (s + t + 5 * x, [free + s - t == -10, free <= 8 * (1 - x)], ONE, 5),
    "MILP, a continuous coordinate": (x * y, [y >= 1 - x], cc.Box(x, 0, 0.4), 0.24),
    "an infeasible dual": (-w, [y == 1, y <= 1 - x], ONE, inf),
}  # fmt: skip


@pytest.fixture(params=TABLE)
def line(request):
    cost, constraints, uncertainty, truth = TABLE[request.param]
    return cp.Problem(cp.Minimize(cost), constraints), uncertainty, truth


def test_rlt_brackets_the_truth(line):
    problem, uncertainty, truth = line
    for products in ("full", "local"):
        with as_if_large():
            assert_brackets(cc.certify(problem, uncertainty, method="rlt", products=products), truth)


def test_exact_is_the_truth(line):
    problem, uncertainty, truth = line
    with as_if_large():
        assert_exact(cc.certify(problem, uncertainty, method="exact"), truth)
    nothing_fails = np.zeros(uncertainty.parameters[0].size)
    assert unaided_exact(problem, uncertainty, nothing_fails) == (near(truth), near(truth))


@pytest.mark.parametrize("method", ["exact", "rlt"])
def test_feasibility_is_not_assumed_of_a_design(method):
    extra, ship = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    limits = [cp.sum(ship) == 10, ship <= cp.multiply(5 + extra, 1 - pair)]
    plan = cc.design(cp.Problem(cp.Minimize(cp.sum(extra)), limits), EITHER, [extra], method=method)
    assert (plan.cost, plan.values[extra]) == (near(10), near([5, 5]))


@pytest.mark.parametrize("limit", [1e9, 1e12])
@pytest.mark.parametrize("form", ["objective", "epigraph", "profit"])
def test_a_far_limit_on_a_cost_does_not_widen_the_gap_that_counts_as_closed(form, limit):
    cost, share, t = cp.Parameter(2), cp.Variable(2, nonneg=True), cp.Variable()
    objective, rows = {
        "objective": (cp.Minimize(cost @ share), []),
        "epigraph": (cp.Minimize(t), [t >= cost @ share]),
        "profit": (cp.Maximize(-cost @ share), []),
    }[form]
    costs = cc.Polyhedron(cost, [cost >= 0, cost <= limit, cp.sum(cost) <= 5])
    result = cc.certify(cp.Problem(objective, [*rows, cp.sum(share) == 1]), costs, work_limit=0.5)
    assert abs(result.attained) <= 2.5 + 1e-9
    assert abs(result.bound) >= 2.5 - 1e-9
    assert result.status != "exact" or result.attained == pytest.approx(result.bound, rel=1e-5)

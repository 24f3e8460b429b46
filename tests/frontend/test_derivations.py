"""``dual``, ``rlt`` and ``linearize``, as problems that a person reads and solves."""

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from tests.support.models import shortage
from tests.support.oracle import near, solved


@pytest.mark.parametrize("sign", [1, -1])
def test_multipliers_are_those_of_cvxpy(sign):
    y, z = cp.Variable((2, 3), nonneg=True), cp.Variable(3)
    constraints = [
        cp.sum(y, axis=0) == np.array([4, 5, 6]),
        np.array([1, 2]) == z[:2],
        y <= np.array([[3, 9, 2], [9, 1, 9]]),
        z[2] >= cp.abs(y[0, 0] - 7),
        cp.NonNeg(z[2] - 1),
    ]
    cost = cp.sum(cp.multiply(np.array([[1, 7, 2], [5, 3, 8]]), y)) + np.array([2, -3, 1]) @ z
    problem = cp.Problem(cp.Minimize(cost) if sign > 0 else cp.Maximize(-cost), constraints)
    dual = cc.dual(problem)
    assert dual.problem.solve(solver="HIGHS") == near(problem.solve(solver="CLARABEL"))
    for constraint in constraints:
        assert dual.multiplier(constraint).shape == constraint.shape
        assert dual.multiplier(constraint).value == near(constraint.dual_value)


def test_the_dual_prints_with_the_names_of_the_constraints():
    m = shortage()
    m.limit.set_label("capacity")
    text = str(cc.dual(m.problem))
    assert text.startswith("maximize") and "dual_capacity" in text and "failed" in text


def test_the_dual_follows_the_parameters_that_it_keeps():
    price, need, buy = cp.Parameter(value=2.0), cp.Parameter(value=5.0), cp.Variable()
    dual = cc.dual(cp.Problem(cp.Minimize(price * buy), [buy >= price * need]), [need])
    assert [parameter.id for parameter in dual.problem.parameters()] == [need.id]
    price.value, need.value = 100.0, 3.0
    assert solved(dual.problem) == near(12)


def test_the_example_of_the_papers_section_4_1():
    x, y = cp.Variable(name="x"), cp.Variable(name="y")
    relaxation = cc.linearize(
        cp.Problem(cp.Maximize(x * y + x - y), [x * y + x >= 0, x <= 8, y >= 2, y <= 5]), [y]
    )
    assert solved(relaxation.problem) == near(43)
    text = relaxation.explain()
    assert "stands for x*y" in text
    assert "(8 - x) * (- 2 + y):  - 16 + 8 y + 2 x - x*y >= 0" in text


def test_linearize_bounds_a_minimum_from_below():
    """McCormick's envelope of x * y on the unit square, where x + y = 1, is min(x, y) from above."""
    x, y = cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Minimize(-x * y), [x >= 0, x <= 1, y >= 0, y <= 1, x + y == 1])
    assert solved(cc.linearize(problem, [y]).problem) == near(-0.5)


@pytest.mark.parametrize("products", ["full", "local", "auto"])
def test_a_relaxation_has_the_size_that_it_states(products):
    m = shortage()
    relaxation = cc.rlt(m.problem, cc.Binary(m.failed, at_most=1), products=products)
    rows = sum(constraint.size for constraint in relaxation.problem.constraints)
    assert relaxation.size == (rows, sum(variable.size for variable in relaxation.problem.variables()))
    assert solved(relaxation.problem) == near(15)


def test_explain_speaks_in_the_users_names():
    m = shortage()
    m.limit.set_label("capacity")
    relaxation = cc.rlt(m.problem, cc.Binary(m.failed, at_most=1))
    text = relaxation.explain(limit=None)
    assert "stands for dual(capacity[2])*failed[2]" in text
    assert "reduced_cost(ship[0]) times failed.at_most" in text
    assert sum(line.endswith(("== 0", ">= 0")) for line in text.splitlines()) == relaxation.size[0]
    assert "more" in relaxation.explain(limit=3)

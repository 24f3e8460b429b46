"""Attributes, shapes and atoms are read as CVXPY itself solves them."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxcert as cc
from tests.support.oracle import assert_brackets, assert_exact, near, sign_of
from tests.support.routes import as_if_large

MODELS = {}
W = np.array([[1.0, 4, 2], [3, 1, 5], [7, 2, 1]])


def model(shape):
    def register(function):
        MODELS[function.__name__] = (shape, function)

    return register


@model((3, 3))
def symmetric_variable(p):
    y = cp.Variable((3, 3), symmetric=True)
    return cp.Minimize(cp.sum(cp.multiply(W, y))), [y >= p]


@model(3)
def diagonal_variable(p):
    y = cp.Variable((3, 3), diag=True)
    return cp.Minimize(cp.sum(cp.multiply(W, y))), [cp.sum(y, axis=0) >= p]


@model(3)
def sparse_variable(p):
    y = cp.Variable((3, 3), sparsity=([0, 1, 2, 2], [1, 2, 0, 1]))
    return cp.Minimize(cp.sum(cp.multiply(W, y))), [cp.sum(y, axis=0) >= p, y >= 0]


@model(3)
def infinite_bounds(p):
    y = cp.Variable(3, bounds=[np.array([-np.inf, 1.5, 0]), np.array([9, np.inf, np.inf])])
    return cp.Minimize(W[0] @ y), [y >= p]


@model(3)
def an_infinite_limit(p):
    y = cp.Variable(3, nonneg=True)
    return cp.Minimize(W[0] @ y), [cp.sum(y) >= cp.sum(p), y <= np.array([1, np.inf, 2])]


@model(3)
def an_expression_as_a_bound(p):
    y = cp.Variable(3, bounds=[2 * p - 1, None])
    return cp.Minimize(W[1] @ y), []


@model((2, 3))
def a_matrix_that_multiplies(p):
    y = cp.Variable((3, 2), nonneg=True)
    return cp.Minimize(cp.sum(cp.multiply(W[:, :2], y))), [
        p @ y >= np.array([[1, 2], [3, 4]]),
        y.T @ p.T <= 9,
    ]


@model((2, 3, 2))
def three_dimensions(p):
    y = cp.Variable((2, 3, 2), nonneg=True)
    costs = np.arange(1.0, 13).reshape(2, 3, 2)
    return cp.Maximize(cp.sum(cp.multiply(costs, y))), [
        y <= p,
        cp.sum(y, axis=1) <= np.array([[1, 2], [3, 4]]),
    ]


@model((1, 3))
def broadcasting(p):
    y = cp.Variable((2, 3))
    return cp.Minimize(cp.sum(cp.multiply(W[:2], y))), [y >= p + np.array([[0], [1]])]


@model(3)
def reshaping_atoms(p):
    y = cp.Variable((3, 2), nonneg=True)
    rows = [
        cp.cumsum(y[:, 0]) >= p[::-1],
        cp.diff(cp.reshape(y, 6, order="C"))[:3] >= p - 1,
        cp.trace(y[:2]) >= 3,
    ]
    return cp.Minimize(cp.sum(cp.multiply(W[:, 1:], y))), rows


@model(3)
def a_kronecker_product(p):
    y = cp.Variable((2, 1), nonneg=True)
    return cp.Minimize(y[0, 0] + 2 * y[1, 0]), [cp.kron(np.array([[1], [3]]), y)[1:, 0] >= p]


@model(3)
def concave_atoms(p):
    y = cp.Variable(3)
    gain = cp.min(y) + cp.sum(cp.minimum(y, p)) + cp.sum_smallest(y + p, 2) - cp.sum(cp.neg(y - 1))
    return cp.Maximize(gain), [cp.sum_largest(y, 2) <= 3]


@model(3)
def an_atom_of_the_parameter_alone(p):
    y = cp.Variable(3)
    return cp.Minimize(cp.sum(y) + cp.max(p)), [y >= cp.abs(p - 1.2)]


@model(3)
def a_sparse_matrix(p):
    y = cp.Variable(3, nonneg=True)
    return cp.Minimize(p @ y), [sp.csr_array(np.triu(W)) @ y >= 2]


@model(3)
def a_zero_coefficient_on_a_product(p):
    y = cp.Variable(3, nonneg=True)
    return cp.Minimize(cp.sum(y)), [cp.multiply(0 * p, W @ y) + y >= p]


@model(3)
def cone_constraints(p):
    y = cp.Variable(3)
    return cp.Minimize(W[0] @ y), [cp.NonNeg(y - p), cp.Zero(y[0] - y[1] - 1)]


@model(3)
def a_repeated_constraint(p):
    y = cp.Variable(3)
    return cp.Minimize(W[0] @ y), [y >= p] * 2


@model(3)
def a_constraint_without_variables(p):
    y = cp.Variable()
    return cp.Minimize(y), [y >= p[0], p[1] <= 1]


@model(3)
def no_variables(p):
    return cp.Minimize(W[2] @ p), []


@model(())
def a_scalar(p):
    y = cp.Variable()
    return cp.Maximize(p * y / 2), [y <= 3 - p]


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")  # from CVXPY's own solves
@pytest.mark.parametrize("name", MODELS)
def test_values_are_those_of_cvxpy(name):
    shape, build = MODELS[name]
    p = cp.Parameter(shape, name="p")
    points = np.random.default_rng(1).uniform(0.5, 2, (4, *p.shape))
    problem = cp.Problem(*build(p))
    expected = [cp.Problem(*build(cp.Constant(point))).solve(solver="CLARABEL") for point in points]
    sign = sign_of(problem)
    worst = sign * max(sign * value for value in expected)
    assert cc.evaluate(problem, [{p: point} for point in points]) == near(expected)
    with as_if_large():
        result = cc.certify(problem, cc.Scenarios(p, points), method="exact")
        assert_exact(result, worst, sign)
        assert_brackets(cc.certify(problem, cc.Scenarios(p, points), method="rlt"), worst, sign)
    assert expected[[np.array_equal(x, result.scenario[p]) for x in points].index(True)] == near(worst)


def test_a_symmetric_parameter():
    p, y = cp.Parameter((2, 2), symmetric=True), cp.Variable((2, 2))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(W[:2, :2], y))), [y >= p])
    result = cc.certify(problem, cc.Hull(p, [[[1, 2], [2, 0]], [[5, 0], [0, 5]]]))
    assert_exact(result, 15)
    assert result.scenario[p] == near(np.array([[1, 2], [2, 0]]))


def test_a_nonneg_parameter_may_weigh_an_absolute_value():
    weight, y = cp.Parameter(nonneg=True), cp.Variable(bounds=[-1, 2])
    assert_exact(cc.certify(cp.Problem(cp.Minimize(weight * cp.abs(y) + y)), cc.Box(weight, 0, 0.75)), -0.25)


def test_a_fixed_parameter_is_read_anew_at_each_call():
    price, need, buy = cp.Parameter(value=2.0), cp.Parameter(), cp.Variable()
    problem, needs = cp.Problem(cp.Minimize(price * buy), [buy >= price * need]), cc.Box(need, 0, 3)
    assert_exact(cc.certify(problem, needs), 12)
    price.value = 3.0
    assert_exact(cc.certify(problem, needs), 27)


def test_a_problem_that_was_solved_before_is_not_stale():
    limit = cp.Parameter(2, value=np.array([9.0, 9.0]))
    y = cp.Variable(2, bounds=[0, limit])
    problem = cp.Problem(cp.Minimize(cp.sum(cp.abs(y - 5))))
    problem.solve(solver="HIGHS")
    assert_exact(cc.certify(problem, cc.Box(limit, [1, 2], 9)), 7)


def test_a_long_sum_of_scalars():
    need, buy = cp.Parameter(), [cp.Variable(nonneg=True) for _ in range(300)]
    problem = cp.Problem(cp.Minimize(sum((2 + k) * y for k, y in enumerate(buy))), [sum(buy) >= need])
    assert_exact(cc.certify(problem, cc.Box(need, 0, 4)), 8)


def test_the_solution_has_the_shapes_of_the_variables():
    p, y = cp.Parameter((2, 3)), cp.Variable((2, 3))
    result = cc.certify(cp.Problem(cp.Minimize(cp.sum(cp.abs(y))), [y >= p]), cc.Box(p, 0, W[:2]))
    assert list(map(id, result.solution)) == [id(y)]
    assert result.solution[y] == near(W[:2])


def test_an_entry_of_stacked_parameters_times_a_scalar_variable():
    p, q, y, z = cp.Parameter(2), cp.Parameter(2), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(y + z), [cp.hstack([p, q])[0] * (W[:2, :2] @ cp.hstack([y, z])) >= q])
    assert cc.evaluate(problem, [{p: 2, q: [8, 0]}]) == near([1])

"""A change of units changes no answer, and extreme data gives no false bound."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.api.instance import read_model
from cvxcert.model.scaling import scaling_of
from tests.support.models import shortage
from tests.support.oracle import assert_brackets, assert_exact, at_most, near
from tests.support.random_cases import DISCRETE, for_seeds, random_case
from tests.support.random_lps import random_lp
from tests.support.routes import as_if_large, unaided_exact


def in_other_units(case, seed):
    rng, (height, width, _) = np.random.default_rng(seed), case.lp.tensor.shape
    rows, columns = (np.append(1, 10.0 ** rng.integers(-5, 6, size - 1)) for size in (height, width))
    tensor = case.lp.tensor * rows[:, None, None] * columns[:, None]
    return replace(case.lp, tensor=tensor).problem(case.x, case.sign)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "rlt", "enumerate"])
@for_seeds(25)
def test_rows_and_columns_in_any_units(method, seed):
    case = random_case(seed, DISCRETE)
    with as_if_large():
        result = cc.certify(in_other_units(case, seed), case.uncertainty, method=method)
    (assert_brackets if method == "rlt" else assert_exact)(result, case.sign * case.values.max(), case.sign)


def lopsided(rng, size, only_rhs):
    """Costs and constants that span six orders of magnitude, which no change of units evens out."""
    lp = random_lp(rng, size, only_rhs)
    height, width, _ = lp.tensor.shape
    factors = np.ones((height, width, 1))
    factors[0, :, 0], factors[:, 0, 0] = (10 ** rng.uniform(-3, 3, count) for count in (width, height))
    return replace(lp, tensor=lp.tensor * factors)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "rlt"])
@for_seeds(25)
def test_data_of_very_different_sizes(method, seed):
    case = random_case(seed, DISCRETE, make=lopsided)
    with as_if_large():
        case.check(cc.certify(case.problem, case.uncertainty, method=method))
    if method == "exact":
        attained, bound = unaided_exact(case.problem, case.uncertainty, case.points[case.values.argmin()])
        assert at_most(case.values.max(), bound)
        assert attained == near(bound)


def certify_by_every_route(problem, uncertainty, truth):
    assert_exact(cc.certify(problem, uncertainty), truth)
    with as_if_large():
        assert_exact(cc.certify(problem, uncertainty, method="exact"), truth)
        assert_brackets(cc.certify(problem, uncertainty, method="rlt"), truth)


@pytest.mark.parametrize("huge", [1e6, 1e9, 1e12])
def test_a_huge_capacity_beside_small_ones(huge):
    m = shortage([huge, 2, 3, huge], 4.5)
    certify_by_every_route(m.problem, cc.Binary(m.failed, at_most=3), 2.5)


@pytest.mark.parametrize("huge", [1e6, 1e9])
def test_a_huge_penalty_beside_small_costs(huge):
    m = shortage([10, 20, 30, 40], 55)
    problem = cp.Problem(cp.Minimize(np.array([4, 3, 2, 1]) @ m.ship + huge * m.short), m.problem.constraints)
    certify_by_every_route(problem, cc.Binary(m.failed, at_most=1), 30 * 2 + 20 * 3 + 5 * 4)


@pytest.mark.parametrize("links", [4, 6, 8])
def test_a_chain_that_magnifies_a_tiny_number(links):
    hit, y, decoy = cp.Parameter(2), cp.Variable(links + 1, nonneg=True), cp.Variable(nonneg=True)
    rows = [y[0] >= 100.0**-links * hit[0], y[1:] >= 100 * y[:-1], decoy >= 0.5 * hit[1]]
    certify_by_every_route(cp.Problem(cp.Minimize(y[-1] + decoy), rows), cc.Binary(hit, at_most=1), 1)


@pytest.mark.parametrize("constant", [1e3, -1e3, 1e9])
def test_a_large_constant_in_the_objective(constant):
    m = shortage()
    problem = cp.Problem(cp.Minimize(m.short + constant), m.problem.constraints)
    certify_by_every_route(problem, cc.Binary(m.failed, at_most=1), 15 + constant)


@pytest.mark.parametrize("miss", [1e-3, 1e-5])
def test_a_scenario_that_is_barely_infeasible(miss):
    m = shortage([10, 20, 30], 30 + miss)
    problem = cp.Problem(cp.Minimize(cp.sum(m.ship)), [m.limit, cp.sum(m.ship) == 30 + miss])
    certify_by_every_route(problem, cc.Binary(m.failed, at_most=1), np.inf)


def test_a_set_far_from_the_origin():
    price, buy = cp.Parameter(), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize((price - 1e6) * buy), [buy >= 1e6 + 10 - price])
    certify_by_every_route(problem, cc.Box(price, 1e6 + 1, 1e6 + 7), 25)


def test_a_set_in_tiny_units():
    need, buy = cp.Parameter(2), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(buy @ [1e9, 2e9]), [buy >= need])
    certify_by_every_route(problem, cc.Polyhedron(need, [need >= 0, need[0] + 3 * need[1] <= 6e-9]), 6)


@pytest.mark.parametrize("huge", [1e4, 1e7, 1e9])
def test_a_set_with_a_big_m(huge):
    need, chosen, buy = cp.Parameter(3), cp.Variable(3, boolean=True), cp.Variable(3)
    one_need = cc.Polyhedron(need, [need >= 0, need <= 1, need <= huge * chosen, cp.sum(chosen) <= 1])
    certify_by_every_route(cp.Problem(cp.Minimize(cp.sum(buy)), [buy >= need]), one_need, 1)


@pytest.mark.parametrize("decades", [0, 6])
def test_rounding_in_a_dense_matrix_sets_no_unit(decades):
    rng, need, y = np.random.default_rng(0), cp.Parameter(12), cp.Variable(12, bounds=[0, 5])
    real = rng.uniform(0.5, 2, (12, 12)) * (np.eye(12) + (rng.random((12, 12)) < 0.2))
    noisy = real + 1e-17 * rng.normal(size=(12, 12))
    t = read_model(cp.Problem(cp.Minimize(cp.sum(y)), [noisy @ y >= need]), [need]).lp.tensor
    rows, columns = (np.append(1, 10 ** rng.uniform(-decades, decades, n - 1)) for n in t.shape[:2])
    other = replace(t, value=t.value * rows[t.row] * columns[t.column])
    assert abs(np.log10(scaling_of(other, np.ones(13)).column * columns)).max() < 1.5


def test_a_tiny_coefficient_that_alone_ties_two_parts_sets_a_unit():
    need, t, y = cp.Parameter(2), cp.Variable(), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(t), [t >= 1e-15 * cp.sum(y), y >= need, cp.sum(y) <= 5])
    assert 1e-16 < scaling_of(read_model(problem, [need]).lp.tensor, np.ones(3)).objective < 1e-14

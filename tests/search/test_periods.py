"""The RLT by periods: a bound for every spelling of a budget for each hour, and exact where hours are independent."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxcert as cc
from cvxcert.api.instance import read_instance
from cvxcert.duality.presolve.presolved import PresolvedLP
from cvxcert.duality.presolve.standard_form import as_written
from cvxcert.duality.rlt.periods import period_pattern
from cvxcert.search.context import only
from tests.support.routes import certify_by, ran

HOURS, FARMS = 6, 2
SPELLINGS = ("budget", "rows", "helper", "binary")


def day(seed, spelling, *, tied=True, hours=HOURS, on=1):
    """Two units and a store make up for the wind, which may fail at one farm in each hour."""
    rng = np.random.default_rng(seed)
    fall, lost = rng.uniform(2, 8, (FARMS, hours)), cp.Parameter((FARMS, hours), name="lost")
    load, penalty = rng.uniform(3, 8, hours), rng.choice([20, 1e3, 1e6])
    output, shed = cp.Variable((2, hours), nonneg=True), cp.Variable(hours, nonneg=True)
    store = cp.Variable(hours + 1, bounds=[0, 3 * tied])
    missing = cp.sum(cp.multiply(fall, lost), axis=0)
    limits = [
        cp.sum(output, axis=0) + shed - cp.diff(store) >= load + missing,
        output <= 7 * on,
        store[0] == 0,
    ]
    limits += [cp.abs(cp.diff(output, axis=1)) <= rng.uniform(1, 4)] * tied
    cost = cp.sum(np.array([0.01, 3]) @ output) + penalty * cp.sum(shed)
    half = cp.Variable((FARMS, hours))
    weather = {
        "budget": lambda: cc.Budget(lost, 0, 1, 1, direction="up", axis=0),
        "rows": lambda: cc.Polyhedron(lost, [lost >= 0, cp.sum(lost, axis=0) <= 1]),
        "helper": lambda: cc.Polyhedron(lost, [lost == 2 * half, half >= 0, cp.sum(half, axis=0) <= 0.5]),
        "binary": lambda: cc.Binary(lost, [cp.sum(lost, axis=0) <= 1]),
    }[spelling]()
    return cp.Problem(cp.Minimize(cost), limits), weather, lost


def worst_of_all_vertices(problem, lost):
    corners = product(np.eye(FARMS + 1, FARMS), repeat=lost.shape[1])
    return max(cc.evaluate(problem, [{lost: np.array(corner).T} for corner in corners]))


def by_periods(problem, weather, **options):
    result = certify_by(["period rlt"], problem, weather, **options)
    assert any(step.step.startswith("RLT,") for step in result.history)
    return result


@pytest.mark.slow
@settings(max_examples=16, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.sampled_from(SPELLINGS))
def test_no_vertex_beats_the_bound_and_its_certificate_is_valid(seed, spelling):
    problem, weather, lost = day(seed, spelling)
    result, truth = by_periods(problem, weather), worst_of_all_vertices(problem, lost)
    assert result.attained <= truth * (1 + 1e-8) and truth * (1 - 1e-8) <= result.bound < np.inf
    verdict = cc.verify(result.certificate, problem, weather)
    assert verdict.valid and verdict.bound >= truth * (1 - 1e-8)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_independent_hours_are_exact(spelling):
    """An hour's set is a simplex, on which an affine recourse is as good as any."""
    problem, weather, lost = day(1, spelling, tied=False)
    assert by_periods(problem, weather).bound == pytest.approx(worst_of_all_vertices(problem, lost))


def pattern_of(problem, weather):
    instance = read_instance(problem, weather)
    dual = as_written(PresolvedLP.of(instance.lp, instance.region.joint)).dual
    return period_pattern(dual.bilinear, instance.region.joint)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_products_grow_linearly_with_the_hours(spelling):
    short, long = (pattern_of(*day(0, spelling, hours=hours)[:2]).nnz for hours in (20, 200))
    assert long < 11 * short


def test_there_are_no_periods_under_one_budget_or_where_one_row_holds_them_all():
    problem, weather, lost = day(0, "budget")
    assert pattern_of(problem, cc.Budget(lost, 0, 1, 3)) is None
    bought = cp.Variable(50, nonneg=True)
    assert (
        pattern_of(cp.Problem(cp.Minimize(cp.sum(bought)), [cp.sum(bought) >= cp.sum(lost)]), weather) is None
    )


def test_the_default_takes_this_route_on_a_long_day():
    result = cc.certify(*day(0, "rows", tied=False, hours=100)[:2], proof=True)
    assert result.status == "exact" and ran(result, "period rlt")


def test_a_design_that_is_proved_by_periods_holds_at_every_vertex():
    on = cp.Variable((2, HOURS), boolean=True)
    problem, weather, _ = day(2, "rows", on=on)
    problem = cp.Problem(cp.Minimize(problem.objective.expr + 5 * cp.sum(on)), problem.constraints)
    with only("period rlt"):
        plan = cc.design(problem, weather, [on], proof=True)
    assert cc.verify(plan.certificate).valid
    worst = cc.certify(problem, weather, fixed=plan.values, method="enumerate").bound
    assert plan.best_possible * (1 - 1e-6) <= worst <= plan.cost * (1 + 1e-8)

"""No answer depends on the units of the objective, of a row or of a Variable."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from benchmarks import soundness
from benchmarks.oracles.exact_lp import rational
from benchmarks.oracles.wide_cases import FAMILIES, Data, wide_case, wide_design
from tests.support.random_cases import for_seeds

DISCRETE = [name for name in FAMILIES if not name.startswith(("demand", "uncertain", "sourcing_with"))]
LOSSES = np.array([1, 1, 2, 3, 60, 90, 95, 99])


def in_other_units(case, seed, booleans=0):
    """Scale the objective by 1e-12 to 1e9, and about every third row and variable by 1e-6 to 1e6."""
    data, m = Data(seed + 1), case.model
    cost = case.cost_times(10.0 ** data.count(-12, 9))
    factors, units = (
        {k: rational(10.0 ** data.count(-6, 6)) for k in places if data.pick(True, False, False)}
        for places in (
            range(len(m.unequal) + len(m.equal)),
            range(1 + booleans, 1 + sum(v.size for v in m.variables)),
        )
    )
    return case.respelt(cost, factors, units, data.pick((), (), list(cost)))


@pytest.mark.parametrize("route", ["default", "threshold", "violations", "probability"])
@for_seeds(5)
def test_an_answer_is_true_and_exact_in_any_units(route, seed):
    case = wide_case(seed, DISCRETE if route in ("violations", "probability") else FAMILIES)
    outcome = soundness.ROUTES[route](in_other_units(case, seed))
    assert outcome["closed"] if outcome else len(case.points) > 64


@for_seeds(3)
def test_a_design_is_optimal_in_any_units(seed):
    case = wide_design(seed)
    case = replace(case, case=in_other_units(case.case, seed, case.first_stage[0].size))
    design = cc.design(case.problem, case.uncertainty, case.first_stage)
    case.check(design)
    assert design.status == "optimal"


@pytest.mark.parametrize(("unit", "has_helper"), [(1e-9, False), (1e-9, True), (1e-12, True), (1e9, False)])
def test_a_probability_of_loss_is_minimised(unit, has_helper):
    """Half goes to each of the two safest routes that are left, so the worst case is (60 + 90) / 2."""
    failed, share, safe = cp.Parameter(8), cp.Variable(8, nonneg=True), cp.Variable(8, boolean=True)
    loss, rows = unit * LOSSES @ share, [share <= 0.5 * (1 - failed), cp.sum(share) == 1]
    if has_helper:
        rows.append((helper := cp.Variable()) >= loss)
        loss = helper
    problem, four = cp.Problem(cp.Minimize(loss), rows), cc.Binary(failed, at_most=4)
    assert cc.certify(problem, four).bound / unit == pytest.approx(75)
    assert cc.certify(problem, four, threshold=10 * unit).holds is False
    assert len(list(cc.violations(problem, four, 10 * unit))) == 21
    risk = cc.probability(problem, cc.Independent(failed, [0.3] * 4 + [0] * 4), 10 * unit)
    assert (risk.lower, risk.upper) == pytest.approx((4 * 0.3**3 * 0.7 + 0.3**4,) * 2, rel=2e-3)
    protected = cp.Problem(cp.Minimize(loss), [*rows, cp.sum(safe) <= 2])
    plan = cc.design(protected, cc.Binary(failed, [failed <= 1 - safe], at_most=4), [safe])
    assert (plan.status, plan.cost / unit) == ("optimal", pytest.approx(1, rel=1e-5))


@pytest.mark.parametrize(("unit", "row"), [(1e-12, 1), (1e-9, 1e6), (1, 1e-6), (1e9, 1), (1e9, 1e-6)])
def test_a_value_that_is_zero_but_for_rounding_counts_as_zero(unit, row):
    """Any two of the plants make 0.3 or more, although 0.1 + 0.2 is more than 0.3 in floats."""
    failed, make, short = cp.Parameter(3), cp.Variable(3, nonneg=True), cp.Variable(nonneg=True)
    rows = [make <= 0.15 * (1 - failed), row * (cp.sum(make) + short) >= row * (0.1 + 0.2)]
    problem, one = cp.Problem(cp.Minimize(unit * short), rows), cc.Binary(failed, at_most=1)
    assert cc.certify(problem, one, threshold=0).holds is True
    result = cc.certify(problem, one)
    assert result.status == "exact" and abs(result.bound) <= 1e-12 * unit
    assert not list(cc.violations(problem, one, 0))
    risk = cc.probability(problem, cc.Independent(failed, 0.1), 0)
    assert (risk.lower, risk.upper) == pytest.approx((0.028, 0.028), rel=2e-3)


@pytest.mark.parametrize("has_helper", [False, True])
@pytest.mark.parametrize(("unit", "penalty"), [(1e-9, 1e6), (1e-11, 1e3), (1e-12, 1)])
def test_small_losses_count_beside_a_penalty_that_is_never_paid(unit, penalty, has_helper):
    failed, share, short = cp.Parameter(8), cp.Variable(8, nonneg=True), cp.Variable(nonneg=True)
    loss = unit * LOSSES @ share + penalty * short
    rows = [share <= 0.5 * (1 - failed), cp.sum(share) + short == 1]
    if has_helper:
        rows.append((helper := cp.Variable()) >= loss)
        loss = helper
    problem, four = cp.Problem(cp.Minimize(loss), rows), cc.Binary(failed, at_most=4)
    result = cc.certify(problem, four)
    assert (result.attained / unit, result.bound / unit) == pytest.approx((75, 75), rel=2e-5)
    assert cc.certify(problem, four, threshold=0).holds is False
    assert cc.certify(problem, four, threshold=74 * unit).holds is False
    assert len(list(cc.violations(problem, four, 10 * unit))) == 21

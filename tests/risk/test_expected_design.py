"""``design`` for an expected cost, against extensive forms that CVXPY solves and against published figures."""

import math
from itertools import product
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from benchmarks.models.expected import lands
from cvxcert.questions.design import expected
from examples import wasserstein_stock
from tests.risk.test_expectation import random_distribution
from tests.support.random_cases import for_seeds
from tests.support.random_lps import random_lp


def first_stage_of(rng, lp):
    """The LP's variables, of which the first few are decided beforehand, and may be integers from -9 to 9."""
    width = lp.tensor.shape[1] - 1
    count, is_whole = int(rng.integers(1, width + 1)), bool(rng.random() < 0.3)
    first = cp.Variable(count, integer=is_whole, bounds=[-9, 9] if is_whole else None)
    return first, lambda: cp.hstack([first, cp.Variable(width - count)]) if count < width else first


def copies(lp, points, variables):
    """The cost in each scenario, and the rows of all."""
    problems = [lp.problem(np.array(x), 1, variables()) for x in points]
    return cp.hstack([each.objective.expr for each in problems]), [c for p in problems for c in p.constraints]


def least(cost, rows):
    if cp.Problem(cp.Minimize(0), rows).solve("HIGHS") == math.inf:
        return math.inf
    problem = cp.Problem(cp.Minimize(cost), rows)
    problem.solve("HIGHS", mip_rel_gap=1e-9)
    return problem.value if problem.status == "optimal" else -math.inf


def assert_designs(truth, problem, odds, first, sign):
    if truth == -math.inf:
        with pytest.raises(cc.ModelError, match="unbounded"):
            cc.design(problem, odds, [first])
        return
    plan = cc.design(problem, odds, [first])
    assert plan.status == ("infeasible" if truth == math.inf else "optimal")
    assert [plan.lower, plan.upper] == pytest.approx([sign * truth] * 2, rel=3e-6, abs=1e-5)
    if plan.values is not None:
        mean = cc.expectation(problem, odds, fixed=plan.values, tolerance=1e-6)
        assert mean.upper == pytest.approx(plan.cost, rel=3e-6, abs=1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning")
@for_seeds(12)
def test_a_listed_distribution_gets_the_design_of_the_extensive_form(seed):
    """The scenario moves constants, costs and the matrix, and a sample gives a first design."""
    rng = np.random.default_rng(seed)
    odds, size, chances = random_distribution(rng)
    while len(chances) > 24:
        odds, size, chances = random_distribution(rng)
    lp, sign, level = random_lp(rng, size), int(rng.choice([1, -1])), rng.choice([0, 0.37, 0.9])
    (first, variables), shares, eta = first_stage_of(rng, lp), np.array(list(chances.values())), cp.Variable()
    costs, rows = copies(lp, chances, variables)
    truth = least(eta + shares @ cp.pos(costs - eta) / (1 - level) if level else shares @ costs, rows)
    problem = lp.problem(cp.hstack(odds.parameters), sign, variables())
    with patch.object(expected, "_LARGE_MASTER", 0):
        assert_designs(truth, problem, cc.CVaR(odds, level) if level else odds, first, sign)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@for_seeds(8)
def test_a_wasserstein_ball_gets_the_design_of_the_dual_transport_lp(seed):
    """With samples on a grid of halves, some worst distribution is on it too, if only constants move."""
    rng = np.random.default_rng(seed)
    p, lp, sign = cp.Parameter(2), random_lp(rng, 2, only_rhs=True), int(rng.choice([1, -1]))
    grid, norm = np.array(list(product([0, 0.5, 1], repeat=2))), rng.choice([1, np.inf])
    samples, radius = rng.choice(grid, rng.integers(1, 4)), rng.choice([0.05, 0.3, 3])
    (first, variables), price, each = (
        first_stage_of(rng, lp),
        cp.Variable(nonneg=True),
        cp.Variable(len(samples)),
    )
    costs, rows = copies(lp, grid, variables)
    rows += [each[k] >= costs - price * np.linalg.norm(grid - x, norm, axis=1) for k, x in enumerate(samples)]
    ball = cc.Wasserstein(p, samples, radius, cc.Box(p, 0, 1), norm)
    assert_designs(
        least(radius * price + cp.mean(each), rows), lp.problem(p, sign, variables()), ball, first, sign
    )


def test_lands_has_its_published_design():
    problem, odds, (built,) = lands()
    plan = cc.design(problem, odds, [built])
    assert str(plan).startswith("The best design guarantees 381.8533 in expectation.")
    assert plan.values[built] == pytest.approx([8 / 3, 4, 10 / 3, 2])


def test_a_long_list_has_a_design_before_its_master_is_solved():
    """A newsvendor, whose cost is a sum over all scenarios."""
    need, stock = cp.Parameter(2), cp.Variable()
    odds, totals = cc.Independent(need, np.full(20, 1 / 20), np.arange(20)), np.indices((20, 20)).sum(axis=0)
    problem = cp.Problem(cp.Minimize(stock + 4 * cp.pos(cp.sum(need) - stock)))
    with patch.object(expected, "_LARGE_MASTER", 0), patch.object(expected, "ROOMS", ()):  # no rounds
        plan = cc.design(problem, odds, [stock])
    assert (plan.status, plan.best_possible) == ("feasible", -math.inf)
    assert plan.cost == pytest.approx(
        plan.values[stock] + 4 * (totals - plan.values[stock]).clip(min=0).mean()
    )


def test_integer_recourse_is_not_relaxed_and_cones_are_refused():
    """Whole trucks of 4 make up what the stock lacks. With fractions of trucks, no stock would be best, for 4.5."""
    need, stock, trucks = cp.Parameter(), cp.Variable(nonneg=True), cp.Variable(integer=True, nonneg=True)
    odds, limits = cc.Weighted(need, [1, 5]), [stock + 4 * trucks >= need]
    plan = cc.design(cp.Problem(cp.Minimize(2 * stock + 6 * trucks), limits), odds, [stock])
    assert (plan.status, plan.cost, plan.values[stock]) == ("optimal", pytest.approx(5), pytest.approx(1))
    with pytest.raises(cc.ModelError, match="not piecewise linear"):
        cc.design(cp.Problem(cp.Minimize(cp.square(stock - need))), odds, [stock])


def test_samples_are_split_in_a_design():
    """Moving the one sample whole would give 841.6."""
    plan = cc.design(*wasserstein_stock.model(*wasserstein_stock.random_market(2, 3, 1)))
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(1042.86, abs=0.005))


@pytest.mark.slow
def test_a_design_that_is_stopped_claims_no_more_than_it_has_shown():
    problem, ball, first = wasserstein_stock.model(*wasserstein_stock.random_market(5, 10, 20))
    plan = cc.design(problem, ball, first, work_limit=0.4)
    assert (plan.status, plan.cost, plan.basis) == ("unproved", math.inf, None)
    assert plan.best_possible < 3079.1647 and plan.worst_found > 2500
    assert "work_limit=" in plan.advice


def test_scenarios_that_no_design_serves_together_are_returned():
    need, stock = cp.Parameter(), cp.Variable()
    problem = cp.Problem(cp.Minimize(stock), [stock >= need, stock <= need + 2])
    for odds in cc.Weighted(need, [1, 2, 5]), cc.Wasserstein(need, [2], 0.1, cc.Box(need, 1, 5)):
        plan = cc.design(problem, odds, [stock])
        assert (plan.status, plan.values) == ("infeasible", None)
        assert np.ptp([each[need] for each in plan.scenarios]) > 2


def test_what_cannot_be_designed_is_refused_with_the_way_out():
    problem, odds, first = lands(100)
    with pytest.raises(cc.SizeError, match=r"1.00e\+6 scenarios.*odds.sample\(1000\).*fixed=design.values"):
        cc.design(problem, odds, first)
    plan = cc.design(problem, cc.Weighted(odds.parameters, odds.sample(50)), first)
    assert 225.62 < cc.expectation(problem, odds, fixed=plan.values, tolerance=0.01).upper < 230
    for option in {"proof": True}, {"method": "rlt"}:
        with pytest.raises(cc.UsageError, match="expected cost"):
            cc.design(*lands(), **option)


@pytest.mark.parametrize("is_whole", [False, True])
def test_an_unbounded_scenario_is_named_unless_the_tail_leaves_it_out(is_whole):
    price, first, trade = cp.Parameter(), cp.Variable(integer=is_whole), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(first + price * trade), [first >= 1])
    odds = cc.Weighted(price, [-1, 3], [0.6, 0.4])
    for each in (odds, cc.CVaR(odds, 0.5), cc.Wasserstein(price, [-1, 3], 0.1, cc.Box(price, -1, 3))):
        with pytest.raises(cc.ModelError, match="unbounded in one of the scenarios"):
            cc.design(problem, each, [first])
    assert cc.design(problem, cc.CVaR(odds, 0.8), [first]).cost == pytest.approx(1)

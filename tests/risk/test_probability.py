"""``probability`` against the sum over all scenarios, and against closed forms."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from itertools import product
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from benchmarks.oracles.wide_cases import FAMILIES, wide_case
from cvxcert.api.instance import read_model
from cvxcert.engine import subtrees, tree
from cvxcert.engine.settings import Settings
from cvxcert.questions.probability import bounds, narrowing
from cvxcert.questions.probability.known_violations import KnownViolations
from cvxcert.questions.probability.scanning import by_falling_probability
from cvxcert.recourse.lp.warm import Batch, InnerLP
from cvxcert.recourse.protocol import Optimum
from cvxcert.search.context import only
from cvxcert.uncertainty.flips import stacked
from tests.support.oracle import near
from tests.support.random_cases import for_seeds
from tests.support.random_lps import random_lp

ROUTES = ["support", "enumerate"]
WIDE = [name for name in FAMILIES if not name.startswith(("demand", "uncertain", "sourcing_with"))]


def random_factor(rng, name, size):
    """A distribution, and each of its outcomes with its exact probability."""
    p, kind = cp.Parameter(size, name=name), rng.integers(3)
    if kind == 2:
        points, weights = (
            rng.choice([0, 0, 0.25, 0.5, 1], (4, size)),
            rng.multinomial(32, np.full(4, 0.25)) / 32,
        )
        return cc.Weighted(p, points, weights), list(
            zip(points.tolist(), map(Fraction, weights), strict=True)
        )
    if kind == 1 and size <= 3:
        values, chances = (
            rng.choice([0, 0.25, 0.3, 0.5, 1], (size, 3)),
            rng.multinomial(8, [1 / 3] * 3, size) / 8,
        )
        odds, table = (
            cc.Independent(p, chances, values),
            [list(zip(*row, strict=True)) for row in zip(values, chances, strict=True)],
        )
    else:
        chances = rng.choice([0, 1e-7, 0.01, 0.1, 0.1, 0.3, 0.5, 0.9, 1], size)
        odds, table = cc.Independent(p, chances), [[(0, 1 - Fraction(q)), (1, q)] for q in chances]
    return odds, [([v for v, _ in row], math.prod(Fraction(q) for _, q in row)) for row in product(*table)]


def random_question(seed):
    """A problem, a distribution, a threshold, and each violation's cost and probability by its entries."""
    rng = np.random.default_rng(seed)
    sizes = [rng.integers(1, 3), rng.integers(1, 3)] if rng.random() < 0.3 else [rng.integers(2, 6)]
    factors, outcomes = zip(
        *(random_factor(rng, n, int(size)) for n, size in zip("pq", sizes, strict=False)), strict=True
    )
    lp, sign, odds = random_lp(rng, int(sum(sizes))), int(rng.choice([1, -1])), math.prod(factors)
    chances = {}
    for parts in product(*outcomes):
        x = tuple(float(entry) for values, _ in parts for entry in values)
        chances[x] = chances.get(x, 0) + math.prod(chance for _, chance in parts)
    costs = {x: lp.value(x) for x, chance in chances.items() if chance}
    level = np.nan_to_num(rng.choice(list(costs.values())), posinf=50, neginf=-50) - 0.01 * (seed % 3 == 0)
    bad = {x: (cost, chances[x]) for x, cost in costs.items() if cost > level + 1e-6 * max(1, abs(level))}
    return lp.problem(cp.hstack(odds.parameters), sign), odds, sign, level, bad


def k_out_of_n(size):
    """So many unit links, of which the threshold asks for some."""
    failed, ship = cp.Parameter(size, name="failed"), cp.Variable(size, nonneg=True)
    return cp.Problem(cp.Maximize(cp.sum(ship)), [ship <= 1 - failed]), failed


def binomial_tail(size, chance, least):
    q = Fraction(chance)
    return sum(math.comb(size, k) * q**k * (1 - q) ** (size - k) for k in range(least, size + 1))


def intervals_of(problem, odds, threshold, method):
    """The interval after every single step of one method, and the method's tally."""
    model, states = read_model(problem, odds.parameters), odds._states()
    inner = InnerLP(model.lp, states.magnitudes())
    with only(method), patch.object(narrowing, "in_turns", lambda steps, _: steps):
        rng = np.random.default_rng(0)
        search = bounds.ProbabilityBounds(inner, states, model.sign * threshold, None, Settings(), rng)
        intervals = [search.interval(), *(search.interval() for _ in search.turns())]
    assert [name for name, each in search.methods.items() if each.done == 1] == [method]
    return intervals


@pytest.mark.parametrize("method", ROUTES)
@for_seeds(30)
def test_the_interval_holds_the_truth_at_every_moment(method, seed):
    problem, odds, sign, level, bad = random_question(seed)
    truth = sum(chance for _, chance in bad.values())
    intervals = intervals_of(problem, odds, sign * level, method)
    assert all(lower <= truth <= upper for lower, upper in intervals)
    assert intervals[-1] == pytest.approx((float(truth), float(truth)), rel=1e-12, abs=0)


@pytest.mark.parametrize("method", ROUTES)
@for_seeds(12)
def test_the_likeliest_violations_are_listed(method, seed):
    problem, odds, sign, level, bad = random_question(seed)
    with only(method):
        risk = cc.probability(problem, odds, sign * level, tolerance=0)
    points = [tuple(np.concatenate(list(found.scenario.values()))) for found in risk.likeliest]
    assert len(set(points)) == len(points)
    assert [sign * found.value for found in risk.likeliest] == near([bad[x][0] for x in points])
    assert [found.probability for found in risk.likeliest] == pytest.approx(
        [float(bad[x][1]) for x in points], rel=1e-12, abs=0
    )
    ranked = sorted((float(chance) for _, chance in bad.values()), reverse=True)
    assert [found.probability for found in risk.likeliest] == pytest.approx(ranked[:10], rel=1e-12, abs=0)


@for_seeds(20)
def test_wide_data_gets_no_false_interval(seed):
    """Big-M rows, islands, failures that help and large penalties; up to five entries fail."""
    case, rng = wide_case(seed, WIDE), np.random.default_rng(seed)
    (p, *others), points = case.model.parameters, case.points
    if others or not np.isin(points, (0, 1)).all():
        return
    may_fail = np.isin(np.arange(p.size), rng.permutation(p.size)[:5])
    points = np.unique(np.array(list(product(*([0.0, 1.0][: 1 + may] for may in may_fail)))), axis=0)
    costs = np.array([float(case.exact.value(x)) for x in points.tolist()])
    chances = np.where(may_fail, np.where(points, 0.25, 0.75), 1).prod(axis=1)
    level = np.nan_to_num(rng.choice(costs), posinf=1e9)
    excess = (costs - level) / max(1, abs(level))
    lower, upper = intervals_of(
        case.problem, cc.Independent(p, 0.25 * may_fail), case.sign * level, "support"
    )[-1]
    assert chances[excess > 1.01e-6].sum() <= upper
    assert lower <= chances[excess > 0.99e-6].sum()


@pytest.mark.parametrize("chance", [0.3, 1e-3, 1e-30])
def test_a_tail_of_any_size_is_found_to_nine_digits(chance):
    problem, failed = k_out_of_n(8)
    risk = cc.probability(problem, cc.Independent(failed, chance), 6, tolerance=1e-9)
    assert risk.status == "exact"
    assert risk.lower <= binomial_tail(8, chance, 3) <= risk.upper <= risk.lower * (1 + 2e-9)


def test_a_probability_too_small_for_floats_is_not_called_zero():
    problem, failed = k_out_of_n(3)
    risk = cc.probability(problem, cc.Independent(failed, 1e-200), 1)
    assert (risk.lower, risk.status) == (0, "bounded")
    assert 0 < risk.upper < 1e-250


@pytest.mark.parametrize("is_infeasible", [False, True])
def test_one_dual_solution_or_ray_decides_a_whole_box(is_infeasible):
    """Sixty links in series: a scan would need 2**60 scenarios."""
    failed, flow = cp.Parameter(60), cp.Variable()
    problem = cp.Problem(cp.Maximize(flow), [flow <= 1 - failed, flow >= 0.5 * is_infeasible])
    intervals = intervals_of(problem, cc.Independent(failed, 0.05), 0.5, "support")
    assert intervals[-1] == pytest.approx((1 - 0.95**60,) * 2, rel=1e-11)
    assert len(intervals) < 70


@pytest.mark.parametrize("method", ROUTES)
def test_a_further_failure_may_mend_a_violation(method):
    """Two parallel lines share the flow equally, so the weak one limits both until it fails."""
    out, flow, angle = cp.Parameter(2), cp.Variable(2), cp.Variable()
    problem = cp.Problem(cp.Maximize(cp.sum(flow)), [flow == angle * (1 - out), cp.abs(flow) <= [1, 10]])
    assert intervals_of(problem, cc.Independent(out, [0.1, 0.2]), 5, method)[-1] == pytest.approx(
        (0.92, 0.92)
    )


@for_seeds(15)
def test_a_scan_is_spared_only_true_violations(seed):
    problem, odds, _, level, bad = random_question(seed)
    model, states = read_model(problem, odds.parameters), odds._states()
    limit = level + 1e-6 * max(1, abs(level))
    known = KnownViolations(InnerLP(model.lp, states.magnitudes()), states, limit, Settings())
    flipped = stacked(list(by_falling_probability(states)))
    is_bad = np.array([tuple(states.scenario(states.chosen(row[row >= 0]))) in bad for row in flipped])
    known.learn(flipped[is_bad])
    assert is_bad[known.marks(flipped)].all()


def test_a_scan_solves_few_of_the_violations_that_one_cause_explains():
    failed, ship = cp.Parameter(14), cp.Variable(14)
    problem = cp.Problem(cp.Maximize(cp.sum(ship[:2])), [ship <= 1 - failed])
    with only("enumerate"), patch.object(Batch, "solve", autospec=True, side_effect=Batch.solve) as solve:
        risk = cc.probability(problem, cc.Independent(failed, 0.1), 1, tolerance=1e-9)
    assert risk.lower <= Fraction(0.1) ** 2 <= risk.upper <= 0.01 + 1e-10
    assert 0 < solve.call_count < 2**12 / 10


def test_probabilities_of_zero_and_one_give_certain_answers():
    problem, failed = k_out_of_n(3)
    for threshold, truth in ((2, 0), (3, 1)):
        risk = cc.probability(problem, cc.Independent(failed, [0, 1, 0]), threshold, tolerance=0)
        assert (risk.lower, risk.upper, risk.status, len(risk.likeliest)) == (truth, truth, "exact", truth)
        assert str(risk).startswith(f"The threshold {threshold} is violated with probability {truth}.")


def test_without_time_nothing_is_claimed():
    problem, failed = k_out_of_n(30)
    risk = cc.probability(problem, cc.Independent(failed, 0.5), 15, time_limit=0)
    assert (risk.lower, risk.upper, risk.status, risk.likeliest) == (0, 1, "bounded", ())
    assert "between 0 and 1" in str(risk)
    assert "time_limit" in str(pickle.loads(pickle.dumps(risk)))


def test_past_the_memory_limit_the_interval_so_far_comes_back(monkeypatch):
    monkeypatch.setattr(tree, "MAX_OPEN_NODES", 20)
    problem, failed = k_out_of_n(14)
    with only("support"):
        risk = cc.probability(problem, cc.Independent(failed, 0.1), 12)
    assert risk.lower <= binomial_tail(14, 0.1, 3) <= risk.upper < 1
    assert risk.status == "bounded"
    assert "memory" in risk.advice


def test_a_scenario_that_the_solver_fails_on_stays_open():
    problem, failed = k_out_of_n(3)
    unsolved = Optimum(-np.inf, np.inf, reason="no answer")
    with only("support"), patch.object(InnerLP, "solve", return_value=unsolved):
        risk = cc.probability(problem, cc.Independent(failed, 0.1), 2)
    assert (risk.lower, risk.upper) == (0, pytest.approx(0.028))
    assert "solver failed" in risk.advice


@pytest.mark.parametrize("method", ROUTES)
def test_the_work_goes_to_an_executor(method, monkeypatch):
    monkeypatch.setattr(subtrees, "ALONE_WORK", 0)
    problem, failed = k_out_of_n(9)
    with (
        ThreadPoolExecutor(2) as pool,
        patch.object(pool, "submit", wraps=pool.submit) as submit,
        only(method),
    ):
        risk = cc.probability(problem, cc.Independent(failed, 0.2), 6, tolerance=1e-9, executor=pool)
    assert submit.called
    assert risk.lower <= binomial_tail(9, 0.2, 4) <= risk.upper
    assert (risk.status, risk.likeliest[0].value) == ("exact", 5)


def test_a_bar_shows_the_interval(capsys):
    problem, failed = k_out_of_n(3)
    cc.probability(problem, cc.Independent(failed, 0.1), 2, verbose=True)
    shown = capsys.readouterr().err
    assert "100%" in shown
    assert "0.028 to 0.028" in shown


@for_seeds(15)
def test_every_scenario_is_listed_once_and_the_likeliest_first(seed):
    rng = np.random.default_rng(seed)
    chances = rng.dirichlet(np.full(3, rng.choice([0.2, 50])), 5)
    states = cc.Independent(cp.Parameter(5), chances, [0, 1, 2])._states()
    rows = [row[row >= 0] for array in by_falling_probability(states) for row in array]
    assert len({frozenset(row) for row in rows}) == len(rows) == 3**5
    assert all(len(set(states.owner[row])) == len(row) for row in rows)
    odds = np.array([states.odds[row].prod() for row in rows])
    assert (odds <= 2.01 * np.minimum.accumulate(odds)).all()

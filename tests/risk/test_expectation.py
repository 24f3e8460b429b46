"""``expectation`` and the estimates, against sums over all scenarios and against closed forms."""

import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice, product
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import cvxcert as cc
from benchmarks.oracles.wide_cases import wide_case
from cvxcert.engine.scheduler import finish
from cvxcert.engine.settings import Settings
from cvxcert.questions.expectation import bounds, corners
from cvxcert.questions.probability import narrowing
from cvxcert.questions.probability.estimate import Estimate
from cvxcert.search.context import only
from examples import generation_adequacy
from tests.risk.test_probability import WIDE, binomial_tail, k_out_of_n, random_factor
from tests.support.random_cases import EFFORT, for_seeds
from tests.support.random_lps import random_lp

METHODS = ["enumerate", "corners", "rules"]


@contextmanager
def forced(method):
    """Only this method, and a list that gets the interval after each of its steps."""
    intervals, interval = [], narrowing.Narrowing.interval

    def noted(self):
        intervals.append(interval(self))
        return intervals[-1]

    with (
        only("enumerate" if method == "enumerate" else "boxes"),
        patch.object(corners, "MAX_CORNERS", math.inf),
        patch.object(
            corners.CornerBound, "over", (lambda *_: None) if method == "rules" else corners.CornerBound.over
        ),
        patch.object(bounds, "_FEW", 0 if method != "corners" else math.inf),
        patch.object(narrowing, "in_turns", lambda steps, _: steps),
        patch.object(narrowing.Narrowing, "interval", noted),
    ):
        yield intervals


def tail_mean(values, chances, level=0.0):
    """The least ``eta + E[max(value - eta, 0)] / (1 - level)``, which one of the values attains."""
    values, chances = np.array(values, float), np.array(chances, float)
    if values.max() == math.inf or not level:
        return values.max() if values.max() == math.inf else values @ chances
    finite = values[np.isfinite(values)]
    if chances[np.isfinite(values)].sum() < 1 - level:
        return -math.inf
    return min(eta + chances @ (values - eta).clip(min=0) / (1 - level) for eta in finite)


def random_distribution(rng):
    """A distribution, its number of entries, and the probability of each scenario."""
    sizes = [rng.integers(1, 3), rng.integers(1, 3)] if rng.random() < 0.4 else [rng.integers(2, 5)]
    factors, outcomes = zip(*(random_factor(rng, f"p{k}", int(n)) for k, n in enumerate(sizes)), strict=True)
    chances = {}
    for parts in product(*outcomes):
        x = tuple(float(entry) for values, _ in parts for entry in values)
        chances[x] = chances.get(x, 0) + float(math.prod(chance for _, chance in parts))
    return math.prod(factors), int(sum(sizes)), {x: chance for x, chance in chances.items() if chance}


def assert_narrows_to(truth, intervals, mean, sign=1, accuracy=1e-8):
    slack = accuracy * max(1, abs(truth)) if math.isfinite(truth) else 0
    assert all(lower - slack <= truth <= upper + slack for lower, upper in intervals)
    assert [mean.lower, mean.upper, mean.estimate] == pytest.approx([sign * truth] * 3, abs=slack)
    assert mean.status == {math.inf: "infeasible", -math.inf: "unbounded"}.get(truth, "exact")


@pytest.mark.parametrize("method", METHODS)
@for_seeds(10)
def test_the_interval_holds_the_exact_sum_at_every_moment(method, seed):
    """The scenario moves constants, costs and the matrix, under either sense, for the mean or a tail."""
    rng = np.random.default_rng(seed)
    odds, size, chances = random_distribution(rng)
    lp, sign, level = random_lp(rng, size), int(rng.choice([1, -1])), rng.choice([0, 0, 0.37, 0.93])
    truth = tail_mean([lp.value(x) for x in chances], list(chances.values()), level)
    problem = lp.problem(cp.hstack(odds.parameters), sign)
    with forced(method) as intervals:
        mean = cc.expectation(problem, cc.CVaR(odds, level) if level else odds, tolerance=0)
    if len(chances) > 1 or method == "enumerate":
        assert_narrows_to(truth, intervals, mean, sign)
    if mean.status == "infeasible":
        x = tuple(np.concatenate(list(mean.scenario.values())))
        assert chances[x] > 0
        assert lp.value(x) == math.inf


@pytest.mark.slow
@pytest.mark.parametrize("method", ["corners", "rules"])
@for_seeds(15)
def test_wide_data_gets_no_false_interval(method, seed):
    """Big-M rows, islands, failures that help and large penalties; up to four entries fail."""
    case, rng = wide_case(seed, WIDE), np.random.default_rng(seed)
    (p, *others), level = case.model.parameters, rng.choice([0, 0.8])
    if others or not np.isin(case.points, (0, 1)).all():
        return
    may_fail = np.isin(np.arange(p.size), rng.permutation(p.size)[:4])
    points = np.array(list(product(*([0.0, 1.0][: 1 + may] for may in may_fail))))
    chances = np.where(may_fail, np.where(points, 0.25, 0.75), 1).prod(axis=1)
    truth = tail_mean([float(case.exact.value(x)) for x in points.tolist()], chances, level)
    odds = cc.Independent(p, 0.25 * may_fail)
    with forced(method) as intervals:
        mean = cc.expectation(case.problem, cc.CVaR(odds, level) if level else odds, tolerance=0)
    assert_narrows_to(truth, intervals, mean, case.sign, 1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_no_bound_is_used_where_its_condition_fails(method):
    p, pair, y = cp.Parameter(), cp.Parameter(2), cp.Variable()
    traps = [
        (cp.Problem(cp.Minimize(p * y), [cp.abs(y) <= 1]), cc.Weighted(p, [-1, 1]), -1),  # Jensen: 0
        (cp.Problem(cp.Minimize(y), [y >= cp.abs(pair[0] - pair[1])]), cc.Weighted(pair, np.eye(2)), 1),  # corners: 0.5
        (cp.Problem(cp.Minimize(y), [y >= p]), cc.CVaR(cc.Weighted(p, [0, 10]), 0.5), 10),  # the box's mean: 5
        (cp.Problem(cp.Minimize(y), [p * y >= 1]), cc.Weighted(p, [1, 2, 4]), 1.75 / 3),
    ]  # fmt: skip
    for problem, odds, truth in traps:
        with forced(method) as intervals:
            mean = cc.expectation(problem, odds, tolerance=0)
        assert intervals
        assert_narrows_to(truth, intervals, mean)


@pytest.mark.parametrize("method", METHODS)
def test_integers_and_cones_get_only_the_bounds_that_hold_for_them(method):
    p, whole, y = cp.Parameter(2), cp.Variable(integer=True), cp.Variable(2)
    odds, grid = cc.Independent(p, [0.25, 0.25, 0.5], [0, 0.25, 1]), np.array([0, 0.25, 1, 1])
    first, second = np.meshgrid(grid, grid)
    for problem, values in [
        (cp.Problem(cp.Minimize(cp.abs(whole - p[0]))), np.minimum(first, 1 - first)),  # 0 at the corners
        (cp.Problem(cp.Minimize(whole), [whole >= cp.sum(p) / 2]), np.ceil((first + second) / 2)),
        (cp.Problem(cp.Minimize(cp.norm(y)), [y >= p]), np.hypot(first, second)),
        (cp.Problem(cp.Minimize(p @ y), [cp.norm(y) <= 1]), -np.hypot(first, second)),
    ]:
        with forced(method) as intervals:
            mean = cc.expectation(problem, odds, tolerance=0)
        assert_narrows_to(values.mean(), intervals, mean, accuracy=1e-6)


@pytest.mark.slow
def test_samples_move_into_the_steps_of_an_integer_and_along_a_cone():
    p, whole, y = cp.Parameter(), cp.Variable(integer=True), cp.Variable()
    ball = cc.Wasserstein(p, [0], 0.25, cc.Box(p, 0, 1))
    for cost, truth in [(cp.abs(whole - p), 0.25), (cp.square(y - p) + cp.square(y), 0.125)]:
        mean = cc.expectation(cp.Problem(cp.Minimize(cost)), ball, work_limit=0.5)
        assert mean.lower - 1e-6 <= truth <= mean.upper + 1e-6
    assert mean.status == "exact"


@pytest.mark.slow
def test_the_shortfall_of_more_states_than_can_be_listed_is_bracketed():
    chances = np.ones(1)  # of each number of megawatts that is out
    for size, rate, count in generation_adequacy.UNITS:
        for _ in range(count):
            chances = np.convolve(chances, np.r_[1 - rate, np.zeros(size - 1), rate])
    truth = chances @ (2850 - np.arange(len(chances))[::-1]).clip(min=0)
    with only("boxes"):
        mean = cc.expectation(*generation_adequacy.model(), work_limit=0.8)
    assert truth == pytest.approx(14.693678)
    assert truth / 2 < mean.lower < truth < mean.upper < 4 * truth
    assert mean.status == "bounded"
    assert "work_limit=" in mean.advice


@pytest.mark.slow
def test_a_rare_loss_is_bounded_by_its_probability_times_the_worst_loss():
    problem, failed = k_out_of_n(14)
    loss = cp.Problem(cp.Minimize(cp.pos(12 - problem.objective.expr)), problem.constraints)
    with only("support"):
        mean = cc.expectation(loss, cc.Independent(failed, 0.01))
    assert (mean.lower, mean.upper) == pytest.approx((0, 12 * float(binomial_tail(14, 0.01, 3))), abs=1e-5)


@pytest.mark.slow
def test_an_estimate_is_printed_as_one():
    problem, failed = k_out_of_n(30)
    risk = cc.probability(problem, cc.Independent(failed, 0.15), 24, work_limit=0.7)
    assert (
        abs(risk.estimate - binomial_tail(30, 0.15, 7))
        < 4 * risk.standard_error
        < (risk.upper - risk.lower) / 2
    )
    assert "These bounds are certain. An estimate by sampling is 0.1" in str(risk)


def test_an_infeasible_scenario_is_returned_however_unlikely():
    failed, ship = cp.Parameter(40), cp.Variable(40, nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.sum(ship)), [ship <= 1 - failed, cp.sum(ship) >= 5])
    mean = cc.expectation(problem, cc.Independent(failed, 0.01), work_limit=10)
    assert (mean.status, mean.lower, mean.upper) == ("infeasible", -math.inf, -math.inf)
    assert mean.scenario[failed].sum() > 35
    spared = cc.Independent(failed, np.r_[np.zeros(5), np.full(35, 0.01)])
    assert cc.expectation(problem, spared, work_limit=10).upper == pytest.approx(39.65)


def test_the_worst_distribution_of_a_tail_has_that_mean():
    failed, need, short = cp.Parameter(3), cp.Parameter(), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(short), [short >= need - np.array([1, 2, 4]) @ (1 - failed)])
    odds = cc.Independent(failed, 0.5) * cc.Weighted(need, [5, 7])
    with ThreadPoolExecutor(2) as executor:
        tail = cc.expectation(problem, cc.CVaR(odds, 0.9), executor=executor)
    assert tail.lower == pytest.approx(7 * 0.625 + 6 * 0.375)
    assert list(tail.distribution.probabilities) == pytest.approx([0.625, 0.375])
    assert cc.expectation(problem, tail.distribution).lower == pytest.approx(tail.lower)
    assert cc.expectation(problem, odds).distribution is None


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_tolerance_follows_the_scale(scale):
    need, short = cp.Parameter(3), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(scale * short), [short >= cp.sum(need) - 60])
    mean = cc.expectation(problem, cc.Independent(need, np.full(40, 1 / 40), np.arange(40)), tolerance=0.02)
    truth = (np.indices((40, 40, 40)).sum(axis=0) - 60).clip(min=0).mean() * scale
    assert mean.lower <= truth <= mean.upper <= 1.02 * mean.lower


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "level"),
    [("support", None), ("enumerate", None), ("boxes", 0), ("enumerate", 0), ("boxes", 0.9)],
)
def test_the_estimate_is_within_two_standard_errors_as_often_as_it_should(method, level):
    """The method stops early, and what it leaves open is sampled afresh with many seeds."""
    problem, failed = k_out_of_n(30)
    odds, tails = cc.Independent(failed, 0.15), [float(binomial_tail(30, 0.15, k)) for k in range(32)]
    loss = cp.Problem(cp.Minimize(cp.pos(25 - problem.objective.expr)), problem.constraints)
    truth = tails[7] if level is None else tail_mean((np.arange(31) - 5).clip(min=0), -np.diff(tails), level)
    searches = []

    def run(search, *_):
        searches.append(search)
        finish(islice(search.turns(), 4))

    with only(method), patch.object(narrowing.Narrowing, "run", run):
        if level is None:
            cc.probability(loss, odds, 1)
        else:
            cc.expectation(loss, cc.CVaR(odds, level) if level else odds)
    (search,), misses = searches, []
    for seed in range(int(40 * EFFORT)):
        estimate = Estimate(search.estimate._outcome, 1 - (level or 0), np.random.default_rng(seed))
        steps = estimate.steps(search._narrowest, Settings(work_began=-math.inf))
        while sum(each.count for each in estimate._rounds) < 100:
            next(steps)
        value, error = estimate.within(lower := search.interval()[0], upper := search.interval()[1])
        assert error < (upper - lower) / 2
        misses.append((value - truth) / error)
    assert np.mean(np.abs(misses) < 2) >= 0.85
    assert 0.5 < np.sqrt(np.mean(np.square(misses))) < 1.4


def worst_on_grid(value, samples, radius, norm, grid):
    """The transport LP from the samples to the points of a grid."""
    distances = np.linalg.norm(grid - samples[:, None], norm, axis=2).ravel() / len(samples)
    gains = np.tile([value(x) for x in grid], len(samples)) / len(samples)
    whole = np.kron(np.eye(len(samples)), np.ones(len(grid)))
    return (
        math.inf
        if gains.max() == math.inf
        else -linprog(-gains, [distances], radius, whole, whole[:, 0] * 0 + 1).fun
    )


@for_seeds(8)
def test_the_worst_distribution_near_samples_is_that_of_the_transport_lp(seed):
    """With samples on a grid of quarters, some worst distribution is on it too, if only constants move."""
    rng = np.random.default_rng(seed)
    p, lp, sign = cp.Parameter(2), random_lp(rng, 2, only_rhs=True), int(rng.choice([1, -1]))
    grid = np.array(list(product(np.arange(5) / 4, repeat=2)))
    is_cut, norm = rng.random() < 0.3, rng.choice([1, np.inf])
    if is_cut:
        norm, grid = 1, grid[grid.sum(axis=1) <= 1.25]
    support = cc.Polyhedron(p, [p >= 0, p <= 1, cp.sum(p) <= 1.25]) if is_cut else cc.Box(p, 0, 1)
    samples, radius = rng.choice(grid, rng.integers(1, 4)), rng.choice([0.05, 0.3, 3])
    if any(lp.value(x) == -math.inf for x in samples):
        return
    truth, problem = worst_on_grid(lp.value, samples, radius, norm, grid), lp.problem(p, sign)
    mean = cc.expectation(problem, cc.Wasserstein(p, samples, radius, support, norm), tolerance=1e-6)
    assert_narrows_to(truth, [], mean, sign, 2e-6)
    if truth < math.inf:
        assert cc.expectation(problem, mean.distribution).lower == pytest.approx(
            sign * truth, rel=2e-6, abs=1e-6
        )


def test_a_sample_may_be_split_and_costs_may_move():
    p, y = cp.Parameter(), cp.Variable()
    ball = cc.Wasserstein(p, [2], 1, cc.Box(p, 0, 10))
    mean = cc.expectation(
        cp.Problem(cp.Minimize(cp.pos(y - 6)), [y >= p]), ball
    )  # moved whole, it would cost 0
    assert (mean.lower, mean.upper) == pytest.approx((0.5, 0.5), rel=1e-3)
    assert dict(
        zip([each.item() for each in mean.distribution.points], mean.distribution.probabilities, strict=True)
    ) == {2: 0.875, 10: 0.125}
    concave = cp.Problem(cp.Minimize(p * y + 2.5 * (1 - y)), [y >= 0, y <= 1])  # min(p, 2.5)
    mean = cc.expectation(concave, cc.Wasserstein(p, [1, 2], 0.6, cc.Box(p, 0, 10)))
    assert (mean.lower, mean.upper) == pytest.approx((2.1, 2.1), rel=1e-3)
    assert cc.expectation(
        concave, cc.Wasserstein(p, [{p: 1}, {p: 3}], 0, cc.Box(p, 0, 10))
    ).upper == pytest.approx(1.75)


def test_bad_input_is_named():
    p, q, y = cp.Parameter(2, name="p"), cp.Parameter(2), cp.Variable(2)
    box, odds, problem = cc.Box(p, 0, 5), cc.Independent(p, 0.1), cp.Problem(cp.Minimize(cp.sum(y)), [y >= p])
    for call, message in [
        (
            lambda: cc.Wasserstein(p, [[1, 1], [1, 6]], 1, box),
            r"samples\[1\] = \[1. 6.\] outside its support",
        ),
        (lambda: cc.Wasserstein(p, [[1, 1]], -1, box), "radius of 0 or more, and has -1"),
        (lambda: cc.Wasserstein(p, [[1, 1]], math.nan, box), "radius"),
        (lambda: cc.Wasserstein(p, [[1, 1]], 1, box, norm=2), "norm 1 or inf, not 2"),
        (lambda: cc.Wasserstein(p, [1, 1, 1], 1, box), "shape"),
        (lambda: cc.Wasserstein(p, [[1, 1]], 1, cc.Box(q, 0, 5)), "support a set over just that Parameter"),
        (lambda: cc.Wasserstein(p, [[1, 1]], 1, cc.Polyhedron(p, [p >= 0])), "bounded"),
        (lambda: cc.Wasserstein(p, [[1, 1]], 1, cc.Ellipsoid(p, [1, 1], 1)), "polyhedral"),
        (lambda: cc.CVaR(odds, 95), "level strictly between 0 and 1, such as 0.95, and has 95"),
        (lambda: cc.CVaR(odds, 0), "level"),
        (lambda: cc.CVaR(box, 0.9), "takes a distribution"),
        (lambda: cc.expectation(problem, box), "A set has no probabilities"),
        (lambda: cc.expectation(problem, odds, seed="x"), "seed"),
        (lambda: cc.probability(problem, cc.CVaR(odds, 0.9), 1), "not CVaR"),
    ]:
        with pytest.raises(cc.CvxcertError, match=message):
            call()


@pytest.mark.slow
def test_a_probability_gets_an_estimate_where_every_scenario_is_too_unlikely_for_a_float():
    """Without boxes, as for integer recourse, only the scan is left to sample from."""
    heads, pairs = cp.Parameter(1000), cp.Variable()
    problem = cp.Problem(cp.Minimize(pairs), [2 * pairs >= cp.sum(heads)])
    with patch("cvxcert.questions.probability.bounds.has_boxes", return_value=False):
        risk = cc.probability(problem, cc.Independent(heads, 0.5), 255, work_limit=0.5)
    truth = sum(math.comb(1000, k) for k in range(511, 1001)) / 2**1000
    assert risk.lower <= truth <= risk.upper and "work_limit=" in risk.advice
    assert abs(risk.estimate - truth) < 3 * risk.standard_error < 0.4

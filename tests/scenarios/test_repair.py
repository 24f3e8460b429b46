"""The repair of a central solution: every spelling, its traps, and what happens when a step fails."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from benchmarks.oracles.wide_model import subsets
from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.primal.repair import centre, pairs, repairer, responses
from cvxcert.primal.scanning.reuse import SolutionPool
from cvxcert.primal.scanning.scan import scan_listed
from cvxcert.recourse.lp.warm import Batch
from cvxcert.recourse.protocol import Optimum
from cvxcert.uncertainty.flips import Flips
from tests.support.oracle import near
from tests.support.random_cases import for_seeds
from tests.support.scans import assert_finds_all, inner_and_region, repairing, scanned, watch

mul = cp.multiply
SPELLINGS = ("product", "big M", "both", "alive", "derated", "maximize")


def grid(spelling="product", seed=0, buses=8, lines=13, outages=2):
    """A DC power flow on a tree with more lines, so that failures make islands, and some help."""
    rng = np.random.default_rng(seed)
    ends = [(rng.integers(bus), bus) for bus in range(1, buses)]
    ends += [rng.choice(buses, 2, replace=False) for _ in range(lines - len(ends))]
    incidence = np.array([np.eye(buses)[a] - np.eye(buses)[b] for a, b in ends]).T
    load, rate = rng.uniform(5, 30, buses), rng.uniform(25, 90, lines)
    p, angle, flow = cp.Parameter(lines), cp.Variable(buses), cp.Variable(lines)
    make, shed = (
        cp.Variable(buses, bounds=[0, 90.0 * (np.arange(buses) % 3 == 0)]),
        cp.Variable(buses, bounds=[0, load]),
    )
    out, points = p, subsets(lines, outages)
    uncertainty = cc.Binary(p, at_most=outages)
    if spelling == "alive":
        out, points, uncertainty = 1 - p, 1 - points, cc.Binary(p, [cp.sum(p) >= lines - outages])
    ohm = mul(rng.uniform(1, 10, lines), incidence.T @ angle)
    rows = {
        "big M": [cp.abs(flow - ohm) <= 1e4 * out, cp.abs(flow) <= mul(rate, 1 - out)],
        "both": [mul(1 - out, flow - ohm) == 0, flow <= mul(rate, 1 - out), -flow <= mul(rate, 1 - out)],
        "derated": [flow == ohm, cp.abs(flow) <= mul(rate, 1 - 0.8 * out)],
    }.get(spelling, [flow == mul(1 - out, ohm), cp.abs(flow) <= rate])
    objective = cp.Maximize(-cp.sum(shed)) if spelling == "maximize" else cp.Minimize(cp.sum(shed))
    problem = cp.Problem(objective, [*rows, make + shed - load == incidence @ flow])
    values = abs(cc.evaluate(problem, [{p: point} for point in points]))
    return *inner_and_region(problem, uncertainty), points, values


usual_grid = cache(grid)


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("share", [0, 0.5, 0.99999])
def test_most_scenarios_under_the_cutoff_are_repaired(spelling, share):
    *_, values = case = usual_grid(spelling)
    cutoff = share * values.max()
    assert values[0] == near(0) and values.max() > 1
    assert assert_finds_all(*case, cutoff) >= 0.9 * (values <= cutoff + 1e-9).sum()


@pytest.mark.slow
def test_pairs_close_only_scenarios_under_the_cutoff(monkeypatch):
    closed = watch(monkeypatch, pairs.Pairs, "closes")

    @for_seeds(5)
    def check(seed):
        *_, values = case = grid(SPELLINGS[seed % 6], seed, buses=9, lines=12, outages=3)
        for cutoff in np.quantile(values, [0.7, 1]):
            assert_finds_all(*case, cutoff - 1e-4)

    check()
    assert sum(marks.sum() for marks in closed) > 100


def test_a_hard_failure_gets_a_centre_of_its_own(monkeypatch):
    monkeypatch.setattr("cvxcert.primal.repair.active_set._MAX_ADDED", 0)
    children, case = watch(monkeypatch, repairer.Repairer, "_child"), grid(buses=12, lines=14)
    with_children = assert_finds_all(*case, case[-1].max() - 1e-4)
    monkeypatch.setattr(repairer, "_MAX_DEPTH", 0)
    assert children and with_children > assert_finds_all(*case, case[-1].max() - 1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_objective_that_multiplies_the_failures(sign):
    down, flow, peak = cp.Parameter(8), cp.Variable((8, 2), nonneg=True), cp.Variable()
    capacity, points = np.arange(1.0, 9), subsets(8, 3)
    rows = [cp.sum(flow, axis=0) == [3, 4], cp.sum(flow, axis=1) <= peak * mul(capacity, 1 - down)]
    problem = cp.Problem(cp.Minimize(peak) if sign > 0 else cp.Maximize(-peak), rows)
    case, values = inner_and_region(problem, cc.Binary(down, at_most=3)), 7 / ((1 - points) @ capacity)
    assert assert_finds_all(*case, points, values, 0.4) == (values <= 0.4).sum() < len(points)


@pytest.mark.parametrize("repair", [True, False])
@pytest.mark.parametrize("penalty", [1e6, 1e9])
def test_a_tiny_shortage_at_a_large_penalty_is_not_served(penalty, repair):
    down, ship, short = cp.Parameter(3), cp.Variable(3, nonneg=True), cp.Variable(nonneg=True)
    capacity, points = np.array([1, 1 - 1 / penalty, 1]), subsets(3, 2)
    rows = [ship <= mul(capacity, 1 - down), cp.sum(ship) + short == 1]
    problem = cp.Problem(cp.Minimize(0.01 * cp.sum(ship) + penalty * short), rows)
    values = np.where((points == [1, 0, 1]).all(axis=1), 1.01, 0.01)
    case = inner_and_region(problem, cc.Binary(down, at_most=2))
    assert (assert_finds_all(*case, points, values, 0.02, repair=repair) > 0) == repair


@pytest.mark.parametrize("repair", [True, False])
@pytest.mark.parametrize("big_m", [1e3, 1e12])
def test_a_big_m_does_not_swallow_a_small_number(repair, big_m):
    on, y, over = cp.Parameter(2), cp.Variable(2), cp.Variable(2, nonneg=True)
    rows = [cp.abs(y - 3e-5) <= big_m * (1 - on), y <= over]
    problem, points = cp.Problem(cp.Minimize(1e5 * cp.sum(over)), rows), subsets(2, 1)
    case = inner_and_region(problem, cc.Binary(on, at_most=1))
    assert (assert_finds_all(*case, points, 3 * points.sum(axis=1), 1.0, repair=repair) > 0) == repair


def test_scenarios_that_tie_with_the_cutoff_are_repaired():
    failed, ship = cp.Parameter(12), cp.Variable(12)
    problem = cp.Problem(cp.Maximize(cp.sum(ship[:2])), [ship <= 1 - failed])
    batches = scanned(*inner_and_region(problem, cc.Binary(failed)), -1 + 1e-6, repair=None)
    assert sum((batch.values == 0).sum() for batch in batches) == 2**10
    assert sum(batch.repaired for batch in batches) > 0.85 * 3 * 2**10


def test_a_table_past_its_limit_is_built_in_parts(monkeypatch):
    monkeypatch.setattr(responses, "MAX_TABLE_BYTES", 12_000)
    tables, case = watch(monkeypatch, repairer, "Responses"), usual_grid()
    assert assert_finds_all(*case, case[-1].max() - 1e-4) > 0.8 * len(case[-1])
    assert tables[0].is_partial and tables[0].readings.nbytes + tables[0].usage.nbytes <= 12_000


def test_a_centre_that_is_not_found_costs_only_time(monkeypatch):
    monkeypatch.setattr(centre, "_MAX_ITERATIONS", 1)
    assert assert_finds_all(*usual_grid(), 1.0) == 0


@pytest.mark.parametrize("noise", [1e-13, 1e-7, 1e-2, np.nan])
def test_wrong_responses_are_caught_by_the_check(monkeypatch, noise):
    solve, rng, case = centre.Newton.solve, np.random.default_rng(0), usual_grid()

    def spoilt(self, sides):
        return solve(self, sides) * (1 + noise * rng.normal(size=sides.shape) if sides.ndim > 1 else 1)

    monkeypatch.setattr(centre.Newton, "solve", spoilt)
    repaired = assert_finds_all(*case, case[-1].max() - 1e-4)
    assert repaired > 50 if noise == 1e-13 else repaired < 10


def test_a_failed_solve_is_postponed_and_never_dropped(monkeypatch):
    inner, region, points, values = usual_grid()
    value = Batch.solve
    monkeypatch.setattr(type(inner), "estimate", lambda *_: None)

    def failing_at(point):
        def failing(self, index):
            if (self.scenarios[index] == point).all():
                return Optimum(1.0, 1e4)
            return value(self, index)

        monkeypatch.setattr(Batch, "solve", failing)

    failing_at(points[0])
    batches = scanned(inner, region, -np.inf, only_worst=True)
    assert max(batch.bound for batch in batches) == near(values.max())
    assert sum(batch.count for batch in batches) == len(points)
    failing_at(points[values.argmax()])
    batches = scanned(inner, region, -np.inf, only_worst=True)
    (point,) = (each for batch in batches for each in batch.unsolved)
    assert (point == points[values.argmax()]).all()
    assert max(batch.bound for batch in batches) == 1e4
    assert sum(batch.count for batch in batches) == len(points)


def test_factors_that_are_too_large_wait_for_more_work(monkeypatch):
    steps, centre_of = [], repairer.centre_of

    def with_smaller_steps(forms, largest_step, settings):
        steps.append(largest_step)
        return centre_of(forms, largest_step * 5e-5, settings)

    *_, values = case = usual_grid()
    value = Batch.solve
    monkeypatch.setattr(SolutionPool, "try_new", lambda *_: np.zeros(0))
    monkeypatch.setattr(repairer, "centre_of", with_smaller_steps)
    monkeypatch.setattr(Batch, "solve", lambda *given: charge(20.0) or value(*given))
    assert assert_finds_all(*case, values.max() - 1e-4, repair=None) > 0
    assert len(steps) > 1 and steps[-1] > 4 * steps[0]


@pytest.mark.slow
@pytest.mark.parametrize("workers", [0, 2])
def test_a_scan_for_the_worst_counts_each_scenario_once(workers):
    hit, y, weights = cp.Parameter(40), cp.Variable(40, bounds=[0, 50]), np.sqrt(np.arange(40) * 7 % 40)
    problem = cp.Problem(cp.Minimize(cp.sum(y)), [y >= mul(weights, hit)])
    inner, region = inner_and_region(problem, cc.Binary(hit, exactly=3))
    with ThreadPoolExecutor(2) as pool:
        batches = scanned(inner, region, -np.inf, only_worst=True, executor=pool if workers else None)
    assert sum(batch.count for batch in batches) == 9880 < 2 * sum(batch.repaired for batch in batches)
    worst = np.sqrt([37, 38, 39]).sum()
    assert max(batch.bound for batch in batches) == near(worst)
    assert np.concatenate([batch.values for batch in batches]).max() == near(worst)


@pytest.mark.parametrize("workers", [0, 2])
def test_listed_scenarios_come_back_in_their_order(workers):
    inner, region, points, values = usual_grid()
    order = np.random.default_rng(0).integers(len(points), size=500)
    flipped = -np.sort(np.where(points[order] > 0, -np.arange(13), 1), axis=1)[:, :2]
    flips, done, repaired = Flips(region.joint, np.zeros(13)), 0, 0
    with ThreadPoolExecutor(2) as pool, repairing():
        options = {"executor": pool if workers else None, "settings": Settings()}
        for batch in scan_listed(inner, flips, np.array_split(flipped, 7), 1.0, **options):
            covered = order[done : done + batch.count]
            assert sorted(map(tuple, batch.points)) == sorted(
                map(tuple, points[covered[values[covered] > 1]])
            )
            done, repaired = done + batch.count, repaired + batch.repaired
    assert done == 500 and repaired > 200

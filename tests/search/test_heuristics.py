"""The search for bad scenarios, each heuristic alone, against closed forms and SciPy."""

from itertools import combinations, islice

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import cvxcert as cc
from cvxcert.api.instance import read_instance
from cvxcert.engine.scheduler import finish
from cvxcert.engine.settings import Settings
from cvxcert.primal.heuristics.local_search import LocalSearch
from cvxcert.recourse.state import BoundState
from cvxcert.uncertainty import oracle
from tests.support.oracle import at_most, near
from tests.support.random_cases import DISCRETE, for_seeds, random_case


def begun(problem, uncertainty):
    instance = read_instance(problem, uncertainty)
    local = LocalSearch(BoundState.of(instance.lp, instance.region, Settings()), instance.region)
    assert local.begin()
    return local


def after(local, work, steps):
    finish(islice(work, steps))
    return local.search.attained


@pytest.mark.parametrize("overlap", [False, True])
@for_seeds(15)
def test_the_linear_oracle_agrees_with_scipy(overlap, seed):
    rng, p = np.random.default_rng(seed), cp.Parameter(7)
    rows = np.zeros((3, 7))
    rows[[0, 0, 0, 1, 1, 2, 2], np.arange(7)] = rng.choice([-2, -1, 1, 3], 7)
    rows[0, 3:] += overlap
    low, high = rng.uniform(-2, 0, 7), rng.uniform(1, 3, 7)
    limits = rows @ rng.uniform(0, 1, 7)
    inside = [p >= low, p <= high, rows[:2] @ p <= limits[:2], rows[2] @ p == limits[2]]
    local = begun(cp.Problem(cp.Minimize(cp.sum(p))), cc.Polyhedron(p, inside))
    assert (oracle._budgets_of(local.polytope) is None) == overlap
    for direction in rng.normal(size=(5, 7)):
        best = linprog(-direction, rows[:2], limits[:2], rows[2:], limits[2:], np.c_[low, high])
        z = local.linear_oracle((direction @ local.polytope.image)[1:], Settings())
        assert local.polytope.contains(z)
        assert direction @ local.polytope.scenario(z) == near(-best.fun)


def ring_with_a_spur(spelling):
    """Twelve towns, each linked to four, are fed from the first. Town 6 needs 9, and only four failures hurt it."""
    n = 12
    links = [(i, (i + step) % n) for i in range(n) for step in (1, 2)]
    incidence = np.zeros((n, len(links)))
    for e, (tail, head) in enumerate(links):
        incidence[[tail, head], e] = -1, 1
    p, flow, short = cp.Parameter(len(links)), cp.Variable(len(links)), cp.Variable(n, nonneg=True)
    need, supply = np.eye(n)[6] * 9, cp.Variable(3, nonneg=True)
    up, uncertainty = {
        "at most": (1 - p, cc.Binary(p, at_most=4)),
        "exactly": (1 - p, cc.Binary(p, exactly=4)),
        "available": (p, cc.Binary(p, exactly=len(links) - 4)),
        "groups": (1 - p, cc.Groups(p, {f"g{e}": [e, 0] for e in range(len(links))}, at_most=4)),
    }[spelling]
    fed = np.eye(n)[:, [0, 3, 9]] @ supply
    rows = [incidence @ flow + fed + short == need, flow <= 10 * up, flow >= -10 * up]
    return cp.Problem(cp.Minimize(cp.sum(short) + 0.01 * cp.norm1(flow)), rows), uncertainty


@pytest.mark.parametrize("spelling", ["at most", "exactly", "available", "groups"])
@pytest.mark.parametrize("heuristic", ["cuts", "restarts"])
def test_a_cut_is_found_although_no_part_of_it_does_harm(spelling, heuristic):
    local = begun(*ring_with_a_spur(spelling))
    assert local.search.attained < 1
    assert after(local, getattr(local.exchanges, heuristic)(), 1000) == near(9)


def test_two_failures_are_exchanged_at_once():
    """Each product has two plants, and is lost only with both. One exchange stays at the first."""
    worth = np.array([1.0, 2, 3, 7])
    down, lost = cp.Parameter((4, 2)), cp.Variable(4, nonneg=True)
    make = cp.Variable((4, 2), nonneg=True)
    problem = cp.Problem(
        cp.Minimize(worth @ lost), [cp.sum(make, axis=1) + lost >= 1, make <= 2 * (1 - down)]
    )
    local = begun(problem, cc.Binary(down, at_most=2))
    local.one_exchange(Settings(), local.alternating_ascent(np.array([1.0, 0, 0, 0, 1, 0, 0, 0]), Settings()))
    assert local.search.attained == near(1)
    assert after(local, local.exchanges.exchanges_of_several(), 300) == near(7)


def test_ascent_inside_a_set_reaches_the_tie():
    """12 / max(p * weights) over sum(p) = 11 peaks where the three are level, at p = (6, 3, 2)."""
    p, run = cp.Parameter(3), cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum(run)), [cp.multiply(p, [1, 2, 3]) @ run >= 12])
    local = begun(problem, cc.Polyhedron(p, [p >= 1, cp.sum(p) == 11]))
    assert local.search.attained < 1.9
    assert after(local, local.ascent.interior_restarts(), 30) == near(2, 1e-8)


def test_rounding_the_relaxation_delays_every_short_route():
    length, extra = np.array([5.0, 1, 9, 2, 8, 1.5, 7]), np.full(7, 6.0)
    hit, route = cp.Parameter(7), cp.Variable(7, nonneg=True)
    problem = cp.Problem(cp.Minimize((length + cp.multiply(extra, hit)) @ route), [cp.sum(route) == 1])
    worst = max((length + extra * np.isin(range(7), hits)).min() for hits in combinations(range(7), 3))
    local = begun(problem, cc.Binary(hit, at_most=3))
    assert local.search.attained < worst
    assert after(local, local.ascent.from_relaxation(), 30) == near(worst)


@pytest.mark.slow
@for_seeds(40)
def test_the_heuristics_report_only_scenarios_of_the_set(seed):
    case = random_case(seed, DISCRETE)
    local = begun(case.problem, case.uncertainty)
    local.multistart(Settings())
    assert at_most(local.search.attained, case.values.max())
    assert np.isclose(case.points, local.search.incumbent.scenario).all(axis=1).any()

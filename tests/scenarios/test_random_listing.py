"""``violations``, ``worst`` and ``search_tree`` on random problems, against brute-force lists."""

from contextlib import nullcontext

import numpy as np
import pytest

import cvxcert as cc
from cvxcert.search.context import only
from tests.support.oracle import at_most, near
from tests.support.random_cases import DISCRETE, binary, for_seeds, knapsack, random_case
from tests.support.routes import as_if_large

ROUTES = {"swept": nullcontext, "pruned": as_if_large, "support": lambda: only("support")}


def some_threshold(case, seed):
    """One of the values, which must not count as beyond itself, or a number just below."""
    return np.nan_to_num(case.values[seed % len(case.values)], posinf=50, neginf=-50) - 0.01 * (seed % 7 < 3)


def beyond(case, threshold):
    return {tuple(x): v for x, v in zip(case.points, case.values, strict=True) if not at_most(v, threshold)}


def listed(case, violations):
    pairs = [(tuple(case.point_of(found.scenario)), case.sign * found.value) for found in violations]
    assert len(dict(pairs)) == len(pairs), "a scenario is listed twice"
    return dict(pairs)


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
@for_seeds(25)
def test_violations_are_all_scenarios_beyond_the_threshold(route, seed):
    case = random_case(seed, DISCRETE)
    threshold = some_threshold(case, seed)
    with ROUTES[route]():
        found = listed(case, cc.violations(case.problem, case.uncertainty, case.sign * threshold))
    assert found == near(beyond(case, threshold))


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
@for_seeds(20)
def test_minimal_violations_have_no_violating_subset(route, seed):
    case = random_case(seed, (binary, knapsack))
    threshold = some_threshold(case, seed)
    bad = beyond(case, threshold)
    minimal = {x: v for x, v in bad.items() if not any(y != x and np.less_equal(y, x).all() for y in bad)}
    with ROUTES[route]():
        found = listed(
            case, cc.violations(case.problem, case.uncertainty, case.sign * threshold, minimal=True)
        )
    assert found == near(minimal)


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
@for_seeds(20)
def test_worst_ranks_the_worst_scenarios(route, seed):
    case, count = random_case(seed, DISCRETE), 1 + seed % 5
    with ROUTES[route]():
        found = listed(case, cc.worst(case.problem, case.uncertainty, count))
    assert list(found.values()) == near(sorted(case.values, reverse=True)[:count])
    assert [case.lp.value(x) for x in found] == near(list(found.values()))


@pytest.mark.slow
@for_seeds(20)
def test_the_search_tree_finds_every_violation(seed):
    case = random_case(seed, DISCRETE)
    threshold = some_threshold(case, seed)
    tree = cc.search_tree(case.problem, case.uncertainty, case.sign * threshold, tighten=seed % 4 > 0)
    assert listed(case, tree.violations) == near(beyond(case, threshold))
    assert tree.complete
    assert at_most(case.values.max(), case.sign * tree.nodes[0].bound)

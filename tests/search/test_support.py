"""Branching on a solution's support, against brute force and on the inputs that break its careless versions."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import combinations
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxcert as cc
from benchmarks.oracles.wide_cases import FAMILIES, wide_case
from benchmarks.oracles.wide_model import exceeds, subsets
from cvxcert.api.instance import read_instance
from cvxcert.engine import subtrees
from cvxcert.engine.settings import Settings
from cvxcert.model.tensor import Tensor
from cvxcert.primal.evidence import CoveringPoints
from cvxcert.primal.serving import Allowance, Neighbourhood, RowCheck
from cvxcert.primal.support.branching import Cutoff, SupportBounder
from cvxcert.primal.support.solutions import balanced
from cvxcert.questions.violations.routes import Routes
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.recourse.protocol import Optimum
from cvxcert.recourse.state import BoundState
from cvxcert.search.context import MethodOptions, SearchContext, only
from tests.scenarios.test_random_listing import beyond, listed, some_threshold
from tests.support.oracle import assert_exact, near
from tests.support.random_cases import DISCRETE, binary, for_seeds, knapsack, random_case
from tests.support.routes import ran

WIDE = [name for name in FAMILIES if not name.startswith(("demand", "uncertain"))]


@contextmanager
def by_support():
    """Only the support tree may run, and it must."""
    with (
        only("support"),
        patch.object(SupportBounder, "tree", autospec=True, side_effect=SupportBounder.tree) as tree,
    ):
        yield
    assert tree.called


def failures(violations, p):
    return sorted(tuple(np.flatnonzero(found.scenario[p])) for found in violations)


def routes_of(count):
    """Parallel routes of two links each, and a unit to carry. Costs rise by route."""
    down, flow = cp.Parameter((count, 2), name="down"), cp.Variable(count, nonneg=True)
    rows = [flow <= 1 - down[:, 0], flow <= 1 - down[:, 1], cp.sum(flow) == 1]
    return cp.Problem(cp.Minimize(np.arange(1.0, count + 1) @ flow), rows), down


@for_seeds(40)
def test_the_worst_case_is_exact(seed):
    case = random_case(seed, DISCRETE)
    with only("support"):
        result = cc.certify(case.problem, case.uncertainty)
    assert_exact(result, case.sign * case.values.max(), case.sign)
    assert ran(result, "support") or result.status == "infeasible"


@pytest.mark.slow
@for_seeds(40)
def test_all_violations_are_listed(seed):
    case = random_case(seed, DISCRETE)
    threshold = some_threshold(case, seed)
    with by_support():
        found = listed(case, cc.violations(case.problem, case.uncertainty, case.sign * threshold))
    assert found == near(beyond(case, threshold))


@for_seeds(30)
def test_minimal_violations_are_listed(seed):
    case = random_case(seed, (binary, knapsack))
    bad = beyond(case, threshold := some_threshold(case, seed))
    minimal = {x: v for x, v in bad.items() if not any(y != x and np.less_equal(y, x).all() for y in bad)}
    with by_support():
        found = cc.violations(case.problem, case.uncertainty, case.sign * threshold, minimal=True)
        assert listed(case, found) == near(minimal)


@pytest.mark.slow
@for_seeds(44)
def test_wide_data_gets_no_false_answer(seed):
    """The families have big-M rows, islands, failures that help, and penalties of a million."""
    case = wide_case(seed, WIDE)
    if not case.is_discrete:
        return
    with only("support"):
        result = cc.certify(case.problem, case.uncertainty)
    case.check(result)
    assert (ran(result, "support") and result.status == "exact") or result.status == "infeasible"
    level = np.nan_to_num(case.values[seed // 64 % len(case.values)], posinf=1e9)
    with by_support():
        found = [
            case.cost_at(v.scenario) for v in cc.violations(case.problem, case.uncertainty, case.sign * level)
        ]
    assert all(value > level for value in found)
    clear = [value for value in case.values if exceeds(value, level, 2e-6)]
    assert sorted(value for value in found if exceeds(value, level, 2e-6)) == sorted(clear)


@for_seeds(300)
def test_a_cube_holds_only_points_that_its_solution_serves(seed):
    rng, size = np.random.default_rng(seed), 6
    dense = rng.integers(-3, 4, (4, 3, size + 1)) * (rng.random((4, 3, size + 1)) < 0.4) * 1.0
    y, point, flips = rng.integers(-2, 3, 2) * 1.0, 1.0 * (rng.random(size) < 0.3), rng.choice([1, 2, np.inf])
    equality, free = (
        np.array([False, False, False, rng.random() < 0.3]),
        (point == 0) & (rng.random(size) < 0.8),
    )
    dense[:, 0, 0] += rng.integers(0, 9, 4) * ~equality - np.r_[1, y] @ dense @ np.r_[1, point]
    tensor = Tensor.of(*np.nonzero(dense), dense[np.nonzero(dense)], dense.shape)
    check = RowCheck(tensor, equality, np.ones(size, bool), rng.integers(0, 2, size))
    fixed, value = check.cube(y, Neighbourhood(point, free, flips), 8.0, Allowance())
    zeros, ones = fixed & (point == 0), fixed & (point == 1)
    points = subsets(size, size)
    inside = points[~points[:, zeros].any(axis=1) & points[:, ones].all(axis=1)]
    assert (inside == point).all(axis=1).any()
    inside = inside[inside.sum(axis=1) <= point.sum() + flips]
    rows = np.r_[1, y] @ dense @ np.c_[np.ones(len(inside)), inside].T
    assert rows[0].max() <= value <= 8
    assert (rows[1:] >= 0).all()
    assert not rows[equality].any()
    rows = np.r_[1, y] @ dense @ np.c_[np.ones(len(points)), points].T
    is_feasible = (rows[1:] >= 0).all(axis=0) & ~rows[equality].any(axis=0)
    origin = check.entries_at(point)
    costs = check.values(y, origin).costs(origin.changes(sp.csr_array(points - point)), 8.0, Allowance())
    is_clear = ~is_feasible | (
        (rows[1:] > 0).all(axis=0) & (rows[0] != 0)
    )  # a sum that cancels is not trusted
    assert (costs == np.where(is_feasible, rows[0], np.inf))[is_clear].all()
    assert (costs >= rows[0]).all()


@pytest.mark.parametrize("lost", [(), (0,), (0, 2)])
def test_the_tree_goes_on_past_a_scenario_that_cannot_be_solved(monkeypatch, lost):
    problem, down = routes_of(4)
    instance = read_instance(problem, cc.Binary(down, at_most=2))
    polytope, value = instance.region.joint, InnerLP.solve
    point = 1.0 * np.isin(np.arange(8), lost)

    def failing(self, scenario):
        if (scenario == polytope.scenario(point)).all():
            return Optimum(0.0, 9.0)
        return value(self, scenario)

    monkeypatch.setattr(InnerLP, "solve", failing)
    inner = InnerLP(instance.lp, polytope.entry_magnitudes())
    bounder = SupportBounder(inner, instance.region, Cutoff(0.5, 0.5), Settings())
    list((tree := bounder.tree()).run())
    (unsolved,) = bounder.unsolved
    assert (unsolved == point).all() and tree.bound() == 9
    assert len(bounder.found) == len(subsets(8, 2)) - 1


def test_a_forced_drain_that_can_fail_hides_no_lethal_pair():
    """Three unit supplies feed a need and a drain of 1 each. With the drain gone, one supply is enough."""
    gone, supply, drain = cp.Parameter(4), cp.Variable(3, nonneg=True), cp.Variable()
    rows = [supply <= 1 - gone[:3], drain == 1 - gone[3]]
    problem = cp.Problem(cp.Maximize(cp.sum(supply) - drain), rows)
    with by_support():
        assert failures(cc.violations(problem, cc.Binary(gone), 0.5, minimal=True), gone) == [
            (0, 1),
            (0, 2),
            (1, 2),
        ]
        every = failures(cc.violations(problem, cc.Binary(gone), 0.5), gone)
    assert every == [(0, 1), (0, 1, 2), (0, 1, 2, 3), (0, 2), (1, 2)]


def test_rounding_is_moved_out_of_a_small_dependent_row():
    """The third row is the sum of the others, so their rounding can end up in it."""
    dense = np.array([[0, 0, 0, 0, 0], [0, 1, -1, 1, 0], [0, -1, 1, 0, -1], [0, 0, 0, 1, -1.0]])
    tensor = Tensor.of(*np.nonzero(dense), 0, dense[np.nonzero(dense)], (4, 5, 1))
    equality, y, z = np.arange(4) > 0, np.array([1, 1 + 1e-8, 1e-8, 1e-8 + 1e-17]), np.zeros(0)
    check, around = RowCheck(tensor, equality, z > 0), Neighbourhood(z, z > 0)
    assert check.cube(y, around, 0.0, Allowance()) is None
    assert check.cube(balanced(tensor, equality, y, z), around, 0.0, Allowance()) is not None


def test_a_failure_breaks_a_solution_that_is_zero():
    x, y = cp.Parameter(3), cp.Variable(3, nonneg=True)
    with by_support():
        assert failures(
            cc.violations(cp.Problem(cp.Minimize(y[1]), [y >= x]), cc.Binary(x, at_most=1), 0), x
        ) == [(1,)]


@pytest.mark.parametrize("in_objective", [False, True])
def test_failures_that_are_harmless_alone_are_taken_jointly(in_objective):
    x, y = cp.Parameter(6), cp.Variable(bounds=[0, 10])
    sizes = np.array([1, 2, 3, 4, 4, -2.0])
    problem = (
        cp.Problem(cp.Minimize(y + sizes @ x))
        if in_objective
        else cp.Problem(cp.Minimize(y), [y >= sizes @ x])
    )
    expected = sorted(c for k in range(4) for c in combinations(range(6), k) if sizes[list(c)].sum() > 6)
    with by_support():
        assert failures(cc.violations(problem, cc.Binary(x, at_most=3), 6), x) == expected


def test_a_violation_at_a_point_of_zeros_rules_out_none_at_another_point():
    down, need, y = cp.Parameter(2), cp.Parameter(), cp.Variable()
    problem = cp.Problem(cp.Minimize(y), [y >= 5 * down[0] + need + 0 * down[1]])
    with by_support():
        found = cc.violations(problem, cc.Binary(down) * cc.Scenarios(need, [2, 0, 3]), 4, minimal=True)
        assert sorted(v.value for v in found) == [5, 7, 8]


def test_a_big_m_swallows_no_small_flow():
    """Growth needs a billionth of a cofactor, whose reaction is limited to a million."""
    gone, flux = cp.Parameter(3), cp.Variable(3, nonneg=True)
    rows = [flux <= 1e6 * (1 - gone), flux[1] == 1e-9 * flux[0], flux[0] <= 1]
    with by_support():
        found = cc.violations(cp.Problem(cp.Maximize(flux[0]), rows), cc.Binary(gone), 0.01, minimal=True)
        assert failures(found, gone) == [(0,), (1,)]


@pytest.mark.parametrize("spelling", ["bounds", "abs", "product", "shared row"])
def test_few_solutions_serve_a_huge_set_in_any_spelling(spelling):
    down, flow, extra = cp.Parameter(200), cp.Variable(200, bounds=[0, 1]), cp.Variable(200, nonneg=True)
    rows = {
        "bounds": [flow <= 1 - down, cp.sum(flow) == 1],
        "abs": [cp.abs(flow) <= 1 - down, cp.sum(flow) == 1],
        "product": [(1 - down) @ flow == 1],
        "shared row": [flow + extra <= 1 - down, cp.sum(flow + extra) == 1],
    }[spelling]
    with only("support"):
        result = cc.certify(
            cp.Problem(cp.Minimize(np.arange(200.0) @ (flow + extra)), rows), cc.Binary(down, at_most=6)
        )
    assert (result.attained, result.bound) == (near(6), near(6))
    (nodes,) = (int(step.step.split()[1]) for step in result.history if step.step.startswith("support, "))
    assert nodes < 200


def test_the_worst_scenarios_of_a_huge_set_are_ranked():
    problem, down = routes_of(40)
    with by_support():
        found = cc.worst(problem, cc.Binary(down, at_most=3), 10)
    assert [v.value for v in found] == near([4] * 8 + [3] * 2)


def test_the_default_finds_the_route_that_ends():
    problem, down = routes_of(300)
    instance = read_instance(problem, cc.Binary(down, at_most=6))
    search = BoundState.of(instance.lp, instance.region, Settings(), 6.5)
    routes = Routes(SearchContext.of(search, MethodOptions()), lambda: 6.5, 1e-6, False)
    assert len(list(routes.found())) == 2**6
    assert routes.finished in ("support", "pruning")


def test_each_scenario_of_a_leaf_is_served_by_its_evidence():
    problem, down = routes_of(5)
    instance = read_instance(problem, cc.Binary(down, at_most=2))
    polytope, tensor = instance.region.joint, instance.lp.tensor
    inner = InnerLP(instance.lp, polytope.entry_magnitudes())
    tree = SupportBounder(inner, instance.region, Cutoff(3, 3 + 1e-9), Settings()).tree()
    leaves = [node for node in [*tree.run(), *tree.nodes] if node.outcome == "pruned"]

    def serves(solution, z):
        y = np.zeros(tensor.shape[1])
        y[0], y[solution.columns] = 1, solution.values
        cost, *rows = tensor.at(polytope.scenario(z)) @ y
        return cost <= 3 + 1e-9 and np.where(instance.lp.equality[1:], -np.abs(rows), rows).min() >= -1e-12

    for ones in (ones for count in range(3) for ones in combinations(range(10), count)):
        z = 1.0 * np.isin(np.arange(10), ones)
        leaf = next(n for n in leaves if all(z[s.index] == is_upper for s, is_upper in n.part.decisions()))
        assert isinstance(leaf.bound.evidence, CoveringPoints)
        assert any(serves(solution, z) for solution in leaf.bound.evidence.solutions)


def test_subtrees_go_to_an_executor(monkeypatch):
    monkeypatch.setattr(subtrees, "ALONE_WORK", 0)
    problem, down = routes_of(8)
    uncertainty = cc.Binary(down, at_most=6)
    with (
        ThreadPoolExecutor(2) as pool,
        patch.object(pool, "submit", wraps=pool.submit) as submit,
        by_support(),
    ):
        assert len(list(cc.violations(problem, uncertainty, 5.5, minimal=True, executor=pool))) == 2**5
        assert submit.called
        submit.reset_mock()
        result = cc.certify(problem, uncertainty, executor=pool)
    assert submit.called
    assert (result.attained, result.bound) == (near(7), near(7))

"""What the search does with a kind of recourse that is no LP, and with scenarios that have two values."""

import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.api.instance import read_instance
from cvxcert.engine.scheduler import finish
from cvxcert.engine.settings import Settings
from cvxcert.recourse.lp.warm import Batch
from cvxcert.recourse.protocol import Optimum, Traits
from cvxcert.recourse.state import BoundState
from cvxcert.search.context import MethodOptions, SearchContext, only
from cvxcert.search.reformulations import Reformulations
from cvxcert.search.strategy import run_routes
from cvxcert.search.table import ROUTES
from tests.support.oracle import near


@dataclass
class NearestWhole:
    """``min abs(y - p)`` over whole ``y``, solved to within ``slack``. Its relaxation is 0 everywhere."""

    slack: float = 0.0
    traits, size, unit = Traits.POINTS, 4, 1.0

    def solve(self, scenario):
        distance = abs(scenario[0] - round(scenario[0]))
        return Optimum(distance - self.slack, distance + self.slack)

    def factory(self):
        return lambda: self


def searched(recourse, set_of):
    p, y = cp.Parameter(), cp.Variable()
    relaxed = read_instance(cp.Problem(cp.Minimize(cp.abs(y - p))), set_of(p))
    search = BoundState(recourse, relaxed.region, Settings())
    forms = Reformulations(relaxed.lp, relaxed.region, search.settings)
    with only("enumerate"):
        finish(run_routes(SearchContext(search, forms, MethodOptions()), ROUTES))
    return search


@pytest.mark.parametrize("slack", [0.0, 0.1])
def test_a_list_is_scanned_with_the_lower_value_attained_and_the_upper_one_as_the_bound(slack):
    search = searched(NearestWhole(slack), lambda p: cc.Scenarios(p, [0, 0.3, 1.5, 2]))
    assert (search.attained, search.upper) == (near(0.5 - slack), near(0.5 + slack))
    assert [step for *_, step in search.history] == ["enumerate begins", "enumerate"]


def test_a_solve_keeps_its_own_point_and_multipliers():
    need, buy = cp.Parameter(), cp.Variable(2, nonneg=True)
    instance = read_instance(
        cp.Problem(cp.Minimize(buy @ [1, 3]), [cp.sum(buy) >= need, buy[0] <= 4]), cc.Box(need, 0, 9)
    )
    recourse = BoundState.of(instance.lp, instance.region, Settings()).recourse
    first, second = recourse.solve(np.array([2.0])), recourse.factory()().solve(np.array([6.0]))
    recourse.solve(np.array([9.0]))
    assert (first.lower, first.upper, list(first.point), first.multipliers[0]) == (2, 2, [2, 0], 1)
    assert (second.value, list(second.point), second.multipliers[0]) == (10, [4, 2], 3)


@pytest.fixture
def unsolvable(monkeypatch):
    """The values are 1, 2, 5 and their sums. All solvers fail where only the second is hit."""
    solve = Batch.solve

    def failing(self, index):
        is_lost = self.scenarios[index].tolist() == [0, 1, 0]
        return Optimum(0.0, math.inf, reason="No answer passed.") if is_lost else solve(self, index)

    monkeypatch.setattr(Batch, "solve", failing)
    hit, y = cp.Parameter(3, name="hit"), cp.Variable(3)
    return cp.Problem(cp.Minimize(y @ [1, 2, 5]), [y == hit]), hit


def test_an_unsolved_scenario_is_named_and_leaves_a_scan_open(unsolvable):
    problem, hit = unsolvable
    result = cc.certify(problem, cc.Binary(hit, at_most=2), method="enumerate")
    assert (result.status, result.attained) == ("no_bound", 7)
    assert "{hit: [0., 1., 0.]} is unsolved" in result.advice
    assert cc.certify(problem, cc.Binary(hit, at_most=2)).bound == near(
        7
    )  # a dual route needs no solve there


def test_a_list_goes_on_past_an_unsolved_scenario_and_then_names_it(unsolvable):
    (problem, hit), found = unsolvable, []
    with pytest.raises(cc.SolverError, match=r"incomplete.*\[0\., 1\., 0\.\]"):
        found.extend(
            each.value for each in cc.violations(problem, cc.Binary(hit, at_most=2), 1.5, method="enumerate")
        )
    assert sorted(found) == [3, 5, 6, 7]


def test_the_probability_of_an_unsolved_scenario_stays_open(unsolvable):
    problem, hit = unsolvable
    with only("enumerate"):
        risk = cc.probability(problem, cc.Independent(hit, 0.5), 1.5)
    assert (risk.status, risk.lower, risk.upper) == ("bounded", near(5 / 8), near(6 / 8))
    assert "solver" in risk.advice

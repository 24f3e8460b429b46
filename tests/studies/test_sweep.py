"""``sweep`` against brute force."""

import signal
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.api import design, instance
from cvxcert.primal.heuristics.local_search import LocalSearch
from tests.support.models import shortage
from tests.support.oracle import assert_exact, near
from tests.support.random_cases import for_seeds
from tests.support.random_lps import random_lp


@for_seeds(10)
def test_each_set_has_its_own_worst_case_whether_nested_or_not(seed):
    rng, p = np.random.default_rng(seed), cp.Parameter(3)
    lp, sign = random_lp(rng, 3, False), int(rng.choice([1, -1]))
    values = {x: lp.value(np.array(x)) for x in product((0, 1), repeat=3)}
    every = list(product(("at_most", "exactly"), range(4)))
    labels = [every[k] for k in rng.permutation(8)[:4]]
    table = cc.sweep(lp.problem(p, sign), {(kind, k): cc.Binary(p, **{kind: k}) for kind, k in labels})
    assert list(table) == labels == list(table.frame.index)
    for (kind, k), result in table.items():
        own = {x: value for x, value in values.items() if sum(x) == k or (sum(x) < k and kind == "at_most")}
        assert_exact(result, sign * max(own.values()), sign)
        assert sign * own[tuple(result.scenario[p])] == near(result.attained)
        assert list(table.frame.loc[(kind, k)])[:3] == [result.lower, result.upper, result.status]


def test_options_reach_every_search():
    m = shortage()
    sets = {k: cc.Binary(m.failed, at_most=k) for k in range(3)} | {"half": cc.Box(m.failed, 0, 0.5)}
    with ThreadPoolExecutor(1) as executor:
        table = cc.sweep(m.problem, sets, fixed={m.ship[0]: 0}, proof=True, executor=executor)
    assert list(table.frame["upper"]) == near([0, 25, 45, 20])
    assert cc.verify(table[1].certificate).valid and table[1].uncertainty is sets[1]
    assert list(cc.sweep(m.problem, sets, threshold=20).frame["holds"]) == [True, True, False, True]


@pytest.mark.slow
def test_a_hard_set_starves_no_other_and_is_marked():
    rng, p, y = np.random.default_rng(0), cp.Parameter(40), cp.Variable()
    problem = cp.Problem(cp.Minimize(y), [y >= cp.norm1(rng.normal(size=(40, 40)) @ p)])
    start = rng.integers(0, 2, 40)
    sets = {"hard": cc.Binary(p), "easy": cc.Binary(p, at_most=1)}
    table = cc.sweep(problem, sets, work_limit=0.8, start=[{p: start}])
    assert table["easy"].status == "exact" != table["hard"].status and "Still open: 1. For hard" in str(table)
    assert table["hard"].attained >= cc.evaluate(problem, [{p: start}])[0] and table.work < 1.2


def test_a_search_starts_from_the_worst_scenario_of_another_set():
    m = shortage(range(1, 9), 36)
    sets = {"one": cc.Scenarios(m.failed, [np.ones(8)]), "all": cc.Binary(m.failed)}
    sets["few"] = cc.Binary(m.failed, at_most=1)
    table = cc.sweep(m.problem, sets, work_limit=0)
    assert table["all"].attained == 36 and table["few"].attained <= 8 <= table["few"].bound


def test_a_scan_first_exchanges_the_failures_of_the_set_before(monkeypatch):
    m, values, exchange = shortage(range(1, 25), 300), [], LocalSearch.one_exchange

    def noted(local, *given):
        exchange(local, *given)
        values.append(local.search.attained)

    monkeypatch.setattr(LocalSearch, "one_exchange", noted)
    table = cc.sweep(m.problem, {k: cc.Binary(m.failed, at_most=k) for k in (1, 2)}, method="enumerate")
    assert values == near([24 + 23]) and table[2].bound == near(47)


def capacities():
    failed, size, ship = cp.Parameter(3), cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
    problem = cp.Problem(
        cp.Maximize(-cp.sum(size)), [ship <= cp.multiply(1 - failed, size), cp.sum(ship) == 6]
    )
    return problem, {k: cc.Binary(failed, at_most=k) for k in range(4)}, size


def test_designs_have_their_closed_form():
    problem, sets, size = capacities()
    table = cc.sweep(problem, sets, first_stage=[size], start=[{sets[0].p: [1, 1, 0]}], work_limit=50)
    assert [plan.cost for plan in table.values()] == near(
        [-6, -9, -18, -np.inf]
    )  # each link holds 6 / (3 - k)
    assert list(table.frame["status"]) == ["optimal"] * 3 + ["infeasible"] and table[2].values[size] == near(
        6
    )
    assert "Still open" in str(cc.sweep(problem, sets, size, work_limit=0))


def test_ctrl_c_ends_a_whole_sweep_of_designs(monkeypatch):
    (problem, sets, size), calls, solve = capacities(), [], design.design_exactly

    def interrupted(state):
        calls.append(state.settings.expired())
        if len(calls) == 2:
            signal.raise_signal(signal.SIGINT)
        solve(state)

    monkeypatch.setattr(design, "design_exactly", interrupted)
    assert cc.sweep(problem, sets, [size])[0].status == "optimal" and calls == [False, False, True, True]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_bad_input_is_refused_by_its_cause():
    m = shortage()
    one = cc.Binary(m.failed, at_most=1)
    for words, sets, options in [
        ("must map labels", [one], {}),
        ("must map labels", {}, {}),
        ("For the set 'b'.*must be a set", {"a": one, "b": 3}, {}),
        ("For the set 2.*empty", {1: one, 2: cc.Binary(m.failed, [cp.sum(m.failed) >= 4])}, {}),
        ("no option threshold=", {1: one}, {"first_stage": [m.ship], "threshold": 1}),
        ("no option limit=", {1: one}, {"limit": 1}),
    ]:
        with pytest.raises((cc.SetError, cc.UsageError), match=words):
            cc.sweep(m.problem, sets, **options)


def test_designs_against_distributions_read_the_model_once(monkeypatch):
    need, stock, late = cp.Parameter(), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(stock + 1.5 * late), [stock + late >= need])
    odds = cc.Weighted(need, [2, 6], [0.5, 0.5])
    readings, read = [], instance.read_problem
    monkeypatch.setattr(instance, "read_problem", lambda *given: readings.append(given) or read(*given))
    table = cc.sweep(problem, {"mean": odds, "tail": cc.CVaR(odds, 0.5), "box": cc.Box(need, 2, 7)}, [stock])
    assert list(table.frame["upper"]) == near([5, 6, 7]) and len(readings) == 1

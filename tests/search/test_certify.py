"""The arguments of ``certify``, and the fields of its result."""

import copy
import pickle
import signal
from math import inf
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.recourse.state import BoundState
from tests.support.models import linear, shortage
from tests.support.oracle import assert_brackets, assert_exact, near
from tests.support.routes import as_if_large

ROUTES = ["auto", "rlt", "exact", "enumerate"]


@pytest.fixture
def m():
    model = shortage()
    model.one = cc.Binary(model.failed, at_most=1)
    return model


@pytest.mark.parametrize("method", ROUTES)
def test_the_first_program(m, method):
    result = cc.certify(m.problem, m.one, method=method)
    assert_exact(result, 15)
    assert result.scenario[m.failed].tolist() == [0, 0, 1]
    assert (result.solution[m.ship], result.solution[m.short]) == (near([10, 20, 0]), near(15))
    assert result.gap == near(0) and result.holds is None
    assert method in ("auto", result.method)
    assert "exactly 15" in str(result)


def loose():
    """No affine policy survives two failures of three links, so the plain RLT is unbounded; the truth is 1.5."""
    failed, ship, load = cp.Parameter(3), cp.Variable(3, nonneg=True), cp.Variable()
    problem = cp.Problem(cp.Minimize(load), [cp.sum(ship) == 15, ship <= 10 * load * (1 - failed)])
    return problem, cc.Binary(failed, at_most=2)


def test_no_bound_is_not_infeasible():
    result = cc.certify(*loose(), method="rlt", tighten=False, threshold=2)
    assert (result.status, result.bound, result.gap, result.holds) == ("no_bound", inf, inf, None)
    assert result.attained == near(1.5) and result.certificate is None
    assert "No bound" in str(result) and "undecided" in str(result)


def test_a_bound_prints_as_a_bound():
    cost, share = cp.Parameter(2), cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(cost @ share), [cp.sum(share) == 1])
    result = cc.certify(problem, cc.Scenarios(cost, [[1, 5], [4, 2]]), method="rlt")
    assert (result.status, result.bound, result.attained, result.gap) == (
        "bounded",
        near(3),
        near(2),
        near(0.5),
    )
    assert "not the exact worst case" in str(result)


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_cut_of_a_threshold(m, method, sign):
    problem = m.problem if sign > 0 else cp.Problem(cp.Maximize(-m.short), m.problem.constraints)
    for threshold, holds in ((20, True), (15, True), (15 - 1e-5, True), (15 - 2e-5, False), (0, False)):
        with as_if_large():
            result = cc.certify(problem, m.one, method=method, threshold=sign * threshold)
        assert_brackets(result, sign * 15, sign)
        assert result.holds is holds


def test_a_violated_threshold_ends_a_listing_that_would_never_end():
    hit = cp.Parameter(60)
    result = cc.certify(linear(hit, np.ones(60)), cc.Binary(hit), method="enumerate", threshold=1.5)
    assert result.holds is False


@pytest.mark.parametrize("method", ROUTES)
def test_no_time_still_gives_a_true_interval(m, method):
    result = cc.certify(m.problem, m.one, method=method, time_limit=0)
    assert_brackets(result, 15)
    assert result.attained == near(cc.evaluate(m.problem, [result.scenario])[0])


@pytest.mark.parametrize("method", ROUTES)
def test_a_start_is_tried_first(m, method):
    assert (
        cc.certify(m.problem, m.one, method=method, time_limit=0, start=[{m.failed: [0, 0, 1]}]).attained
        == 15
    )


@pytest.mark.parametrize("outside", [[0, 1, 1], [0, 0, 0.5], [0, 0, 2]])
def test_a_start_outside_the_set_is_refused(m, outside):
    with pytest.raises(cc.SetError, match="failed"):
        cc.certify(m.problem, m.one, start=[{m.failed: outside}])


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("solves", [1, 2, 3])
def test_ctrl_c_gives_the_interval_so_far(method, solves):
    m, visit, count = shortage(range(1, 13), 75), BoundState.evaluate, iter(range(1, 10**6))

    def interrupting(*arguments):
        if next(count) == solves:
            signal.raise_signal(signal.SIGINT)
        return visit(*arguments)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with as_if_large(), patch.object(BoundState, "evaluate", interrupting):
            result = cc.certify(m.problem, cc.Binary(m.failed, at_most=3), method=method)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert_brackets(result, 75 - sum(range(1, 10)))
    assert result.status != "exact" or solves > 1


def test_verbose_prints_each_round_and_the_default_is_silent(m, capfd):
    cc.certify(m.problem, m.one, method="rlt")
    assert capfd.readouterr() == ("", "")
    cc.certify(m.problem, m.one, method="rlt", verbose=True)
    rounds = [line for line in capfd.readouterr().err.splitlines() if "rows" in line]
    assert rounds and all("bound" in line and "attained" in line for line in rounds)
    cc.certify(m.problem, m.one, method="enumerate", verbose=True)
    assert "100%" in capfd.readouterr().err


@pytest.mark.parametrize("method", ROUTES)
def test_fixed_variables_may_be_integer_and_must_keep_their_own_bounds(method):
    failed, extra, ship = (
        cp.Parameter(2),
        cp.Variable(2, integer=True, bounds=[0, 6]),
        cp.Variable(2, nonneg=True),
    )
    problem = cp.Problem(cp.Maximize(cp.sum(ship) - extra[0]), [ship <= cp.multiply(1 - failed, 5 + extra)])
    one = cc.Binary(failed, at_most=1)
    result = cc.certify(problem, one, method=method, fixed={extra: [1, 3]})
    assert_exact(result, 5, -1)
    assert result.solution[extra].tolist() == [1, 3]
    assert_exact(cc.certify(problem, one, method=method, fixed={extra: [1, 7]}), -inf, -1)


def test_no_call_changes_a_value_of_the_users(m):
    m.failed.value = np.array([0.0, 1, 0])
    m.problem.solve(solver="HIGHS")

    def state():
        values = [m.failed.value, m.ship.value, m.short.value, m.limit.dual_value, m.balance.dual_value]
        return [np.array(value).tolist() for value in [*values, m.problem.value]]

    before = state()
    for method in ROUTES:
        cc.certify(m.problem, m.one, method=method)
    cc.certify(m.problem, cc.Polyhedron(m.failed, [m.failed >= 0, cp.norm1(m.failed) <= 1]))
    cc.evaluate(m.problem, [{m.failed: [1, 1, 1]}])
    list(cc.violations(m.problem, m.one, 1))
    cc.worst(m.problem, m.one, 2)
    cc.design(m.problem, m.one, [m.short])
    cc.rlt(m.problem, m.one).problem.solve(solver="HIGHS")
    cc.dual(m.problem).problem.solve(solver="HIGHS")
    assert state() == before


def test_results_survive_pickling(m):
    results = (
        cc.certify(m.problem, m.one),
        cc.worst(m.problem, m.one, 1),
        cc.design(m.problem, m.one, [m.short]),
    )
    result, (worst,), plan = pickle.loads(pickle.dumps(results))
    assert result.scenario[m.failed].tolist() == worst.scenario[m.failed].tolist() == [0, 0, 1]
    assert result.solution[m.short] == plan.values[m.short] == near(15)
    assert cc.evaluate(m.problem, [result.scenario]) == near([15])
    assert cc.certify(m.problem, m.one, start=[result.scenario], time_limit=0).attained == near(15)


@pytest.mark.parametrize("method", ROUTES)
def test_an_infeasible_scenario_comes_with_its_conflict(m, method):
    need, idle = cp.sum(m.ship) >= 35, m.short <= 3
    result = cc.certify(cp.Problem(cp.Minimize(m.short), [idle, m.limit, need]), m.one, method=method)
    assert_exact(result, inf)
    assert result.scenario[m.failed].tolist() == [0, 0, 1]
    assert result.solution is None and result.gap == 0
    assert set(map(id, result.conflict)) == {id(m.limit), id(need)}


def test_a_bound_that_a_scenario_contradicts_is_never_returned(m):
    with (
        patch("cvxcert.duality.rlt.solve.safe_dual_bound", lambda *_: 14.0),
        pytest.raises(cc.SolverError),
    ):
        cc.certify(m.problem, m.one, method="rlt")


def test_an_rlt_past_its_size_is_refused_with_the_alternative(m):
    for call in (
        cc.rlt,
        lambda *question, **size: cc.certify(*question, method="rlt", products="full", **size),
    ):
        with pytest.raises(cc.SizeError, match=r"nonzeros.*max_size=10.*'local'"):
            call(m.problem, m.one, max_size=10)
    with as_if_large():
        assert_exact(cc.certify(m.problem, m.one, max_size=10), 15)


def test_evaluate_takes_missing_parameters_at_their_values():
    price, need, buy = cp.Parameter(value=2.0), cp.Parameter(), cp.Variable(bounds=[None, 5])
    problem = cp.Problem(cp.Maximize(-price * buy), [buy >= need])
    assert cc.evaluate(problem, [{need: 1}, {need: 2, price: 3}, {need: 9}]) == near([-2, -6, -inf])
    assert cc.evaluate(problem, []).shape == (0,)


def test_a_recourse_that_always_works_bounds_even_with_no_time(m):
    assert 15 <= cc.certify(m.problem, m.one, time_limit=0).bound <= 45 + 1e-6


def test_a_copy_of_a_scenario_keeps_its_keys(m):
    scenario = copy.deepcopy(cc.certify(m.problem, m.one).scenario)
    assert {key.id: list(value) for key, value in scenario.items()} == {m.failed.id: [0, 0, 1]}


def test_huge_fixed_values_do_not_swallow_a_constant():
    need, buy, a, b = cp.Parameter(), cp.Variable(), cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Minimize(buy), [buy >= need + a - b + 1])
    assert_exact(cc.certify(problem, cc.Box(need, 0, 1), fixed={a: 1e12, b: 1e12}), 2)


def test_a_solve_that_outlasts_the_time_limit_is_stopped(monkeypatch):
    monkeypatch.setattr("cvxcert.recourse.lp.runs.GRACE_SECONDS", 0)
    failed, ship, load = cp.Parameter(8_000), cp.Variable(8_000, nonneg=True), cp.Variable()
    rows = [ship <= load * cp.multiply(np.linspace(1, 3, 8_000), 1 - failed), cp.sum(ship) == 8_000]
    result = cc.certify(cp.Problem(cp.Minimize(load), rows), cc.Binary(failed, at_most=2), time_limit=0)
    assert (result.status, result.attained, result.bound) == ("no_bound", -inf, inf)
    assert "one scenario" in result.advice

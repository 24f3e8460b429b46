"""Options reach the solver as CVXPY spells them, but cannot weaken a bound or outlast the time limit."""

import itertools
import math
import time
import warnings
from dataclasses import replace

import cvxpy as cp
import highspy
import numpy as np
import pytest
import scipy.sparse as sp

import cvxcert as cc
from cvxcert.engine.settings import Settings, SolveOptions
from cvxcert.errors import LicenceError
from cvxcert.model.program import Program
from cvxcert.solvers import highs, solve
from tests.support.models import shortage
from tests.support.oracle import near

PACKAGES = {"GUROBI": "gurobipy", "SCIP": "pyscipopt", "OSQP": "osqp"}
WEIGHTS, PRIZES = np.random.default_rng(0).uniform(10, 20, (2, 12))
CHOICES = np.array(list(itertools.product([0, 1], repeat=12)))
BEST = -(CHOICES[CHOICES @ WEIGHTS <= 70] @ PRIZES).max()
KNAPSACK = Program(
    objective=np.append(0.0, -PRIZES),
    rows=sp.csr_array(np.append(70.0, -WEIGHTS)[None, :]),
    equality=np.zeros(1, bool),
    lower=np.zeros(12),
    upper=np.ones(12),
    integer=np.ones(12, bool),
)
RELAXED = replace(KNAPSACK, integer=np.zeros(12, bool))
MILP_SOLVERS = ["HIGHS", "GUROBI", "SCIP"]


def settings_for(solver, options=None, **more):
    pytest.importorskip(PACKAGES.get(solver, "highspy"))
    return Settings(solver, options or {}, **more)


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("HIGHS", {"threads": 1}),
        ("HIGHS", {"threads": 3}),
        ("HIGHS", {"highs_options": {"presolve": "off", "threads": 2}, "warm_start": True}),
        ("SCIP", {"scip_params": {"limits/gap": 0.0}}),
        ("GUROBI", {"threads": 1, "reoptimize": True, "mip_gap": 0}),
        ("SCIPY", {"scipy_options": {"method": "highs-ds"}}),
    ],
)
@pytest.mark.filterwarnings("error")
def test_options_as_cvxpy_takes_them(solver, options):
    settings, given, m = settings_for(solver, options), repr(options), shortage([10, 20, 30, 15, 5], 70)
    two = cc.Binary(m.failed, at_most=2)
    assert cc.certify(m.problem, two, method="rlt", solver=solver, solver_options=options).bound == near(40)
    assert solve(KNAPSACK, settings).bound == near(BEST)
    assert repr(options) == given


@pytest.mark.parametrize(
    ("solver", "name", "value"),
    [
        ("HIGHS", "mip_feasibility_tolerance", 0.49),
        ("HIGHS", "mip_rel_gap", 0.9),
        ("HIGHS", "dual_feasibility_tolerance", 100.0),
        ("HIGHS", "presolve", "on"),
        ("HIGHS", "infinite_cost", 1e15),
        ("GUROBI", "MIPGap", 0.9),
        ("GUROBI", "Cutoff", -1e9),
        ("GUROBI", "Presolve", 2),
        ("SCIP", "numerics/feastol", 1e-3),
        ("SCIP", "limits/gap", 0.9),
        ("SCIP", "presolving/maxrounds", -1),
    ],
)
def test_an_option_that_a_bound_rests_on_is_held_and_named(solver, name, value):
    with pytest.warns(UserWarning, match=name):
        found = solve(KNAPSACK, settings_for(solver, {name: value}))
    assert (found.status, found.objective, found.bound) == ("optimal", near(BEST), near(BEST))


def test_gurobi_takes_the_users_environment_without_its_cutoff():
    with pytest.importorskip("gurobipy").Env(params={"OutputFlag": 0, "Cutoff": -1e9}) as env:
        assert solve(KNAPSACK, Settings("GUROBI", {"env": env})).bound == near(BEST)


@pytest.mark.parametrize("solver", MILP_SOLVERS)
@pytest.mark.parametrize("program", [KNAPSACK, RELAXED])
def test_a_misspelt_option_is_an_error(solver, program):
    with pytest.raises(cc.SolverError, match="no_such_option"):
        solve(program, settings_for(solver, {"no_such_option": 1}), SolveOptions(checked=True))


@pytest.mark.parametrize("solver", MILP_SOLVERS)
def test_no_bound_comes_through_presolve(solver):
    found = solve(KNAPSACK, settings_for(solver), SolveOptions(presolve=True))
    assert (found.objective, found.bound) == (near(BEST), -math.inf)


@pytest.mark.parametrize("solver", [*MILP_SOLVERS, "SCIPY", "CLARABEL"])
def test_the_multiplier_of_a_relaxed_knapsack_is_the_ratio_of_its_split_item(solver):
    order = np.argsort(-PRIZES / WEIGHTS)
    split = order[np.searchsorted(np.cumsum(WEIGHTS[order]), 70)]
    found = solve(RELAXED, settings_for(solver), SolveOptions(checked=True))
    assert found.multipliers == near([PRIZES[split] / WEIGHTS[split]])


def test_gurobis_incumbent_is_not_its_bound_on_a_continuous_model():
    pytest.importorskip("gurobipy")
    matrix, p, y = np.random.default_rng(4).integers(-9, 10, (9, 9)), cp.Parameter(9), cp.Variable(9)
    truth = 1e6 + abs(np.array(list(itertools.product([-1, 1], repeat=9))) @ matrix.T).sum(1).max()
    problem = cp.Problem(cp.Minimize(cp.sum(y) + 1e6), [y >= matrix @ p, y >= -matrix @ p])
    result = cc.certify(problem, cc.Box(p, -1, 1), method="bilinear", solver="GUROBI", tolerance=0.01)
    assert truth - 1e-3 <= result.bound < 1.01 * truth


def test_a_model_too_large_for_gurobis_licence_has_its_own_error():
    size, settings = 2001, settings_for("GUROBI")
    wide = Program.free(np.zeros(size + 1), sp.csr_array(np.ones((1, size + 1))), np.zeros(1, bool))
    try:
        solve(wide, settings, SolveOptions(checked=True))
    except LicenceError as error:
        assert "2,001 variables" in str(error)
    else:
        pytest.skip("this licence has no limit")


def test_a_run_that_fails_gives_no_answer(monkeypatch):
    class Failing(highspy.Highs):
        def run(self):
            super().run()  # leaves the status "optimal" behind
            return highspy.HighsStatus.kError

    monkeypatch.setattr(highspy, "Highs", Failing)
    with pytest.raises(cc.SolverError, match="HiGHS failed"):
        solve(KNAPSACK, Settings())


def test_an_option_that_highs_refuses_is_an_error():
    with pytest.raises(cc.SolverError, match="does not take the option"):
        highs.set_options(highs.load(RELAXED, {}), {"time_limit": -1.0})


def market_split():
    """Cornuejols and Dawande's family, on which branch and bound takes hours at this size."""
    matrix = np.random.default_rng(0).integers(0, 100, (6, 50))
    rows = sp.csr_array(np.column_stack([-(matrix.sum(axis=1) // 2), matrix]).astype(float))
    return Program(np.zeros(51), rows, np.ones(6, bool), np.zeros(50), np.ones(50), np.ones(50, bool))


@pytest.mark.parametrize(
    ("solver", "option"), [("HIGHS", "time_limit"), ("GUROBI", "timelimit"), ("SCIP", "limits/time")]
)
def test_the_shorter_of_the_two_time_limits_holds(solver, option):
    theirs, ours = settings_for(solver, {option: 0.05}), settings_for(solver, {option: 1e6})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert solve(market_split(), theirs).status == "stopped"
        assert solve(market_split(), replace(ours, deadline=time.monotonic() + 0.05)).status == "stopped"


@pytest.mark.parametrize(
    ("solver", "option"),
    [("SCS", "time_limit_secs"), ("OSQP", "time_limit"), ("CLARABEL", "time_limit"), ("SCIPY", "time_limit")],
)
@pytest.mark.parametrize("asked", [None, 0, 1e6])
def test_solvers_behind_cvxpy_are_told_the_time_that_remains(solver, option, asked, monkeypatch):
    chain, told = cp.reductions.solvers.solving_chain.SolvingChain, []
    original = chain.solve_via_data

    def spy(self, problem, data, warm_start, verbose, options):
        told.append(options.get("scipy_options", options)[option])
        return original(self, problem, data, warm_start, verbose, options)

    monkeypatch.setattr(chain, "solve_via_data", spy)
    settings = settings_for(solver, {} if asked is None else {option: asked}, deadline=time.monotonic() + 100)
    assert solve(RELAXED, settings, SolveOptions(checked=True)).multipliers is not None
    assert 0 < told[0] < 100

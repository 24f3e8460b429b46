"""Solvers agree, and a solve that is cut short or sloppy proves nothing false."""

import cvxpy as cp
import pytest
from hypothesis import example

import cvxcert as cc
from tests.models import shortage
from tests.oracle import assert_brackets, near
from tests.random_cases import DISCRETE, for_seeds, random_case
from tests.routes import as_if_large, unless_the_global_solver_fails

PACKAGES = {
    "HIGHS": "highspy",
    "SCS": "scs",
    "CLARABEL": "clarabel",
    "GUROBI": "gurobipy",
    "SCIP": "pyscipopt",
}


@pytest.mark.parametrize("solver", PACKAGES)
@pytest.mark.parametrize("method", ["rlt", "exact"])
def test_solvers_agree(solver, method):
    pytest.importorskip(PACKAGES[solver])
    m = shortage([10, 20, 30, 15, 5], 70)
    with as_if_large():
        result = cc.certify(m.problem, cc.Binary(m.failed, at_most=2), method=method, solver=solver)
    assert_brackets(result, 40)
    assert result.bound == near(40, 1e-4)


@pytest.mark.parametrize("solver", PACKAGES)
@pytest.mark.parametrize("method", ["rlt", "exact"])
def test_solvers_agree_on_a_design(solver, method):
    pytest.importorskip(PACKAGES[solver])
    failed, extra, ship = cp.Parameter(3), cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
    limits = [ship <= cp.multiply(1 - failed, 2 + extra), cp.sum(ship) == 8]
    problem = cp.Problem(cp.Minimize(cp.sum(extra)), limits)
    plan = cc.design(problem, cc.Binary(failed, at_most=1), [extra], method=method, solver=solver)
    assert (plan.cost, plan.values[extra]) == (near(6, 1e-4), near([2, 2, 2], 1e-4))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("tighten", [True, False])
@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("SCS", {"max_iters": 5}),
        ("SCS", {"eps_abs": 0.1, "eps_rel": 0.1}),
        ("CLARABEL", {"max_iter": 2}),
        ("HIGHS", {"simplex_iteration_limit": 3, "presolve": "off"}),
    ],
)
def test_a_poor_solve_gives_no_false_bound(solver, options, tighten):
    m = shortage(range(1, 13), 75)
    three = cc.Binary(m.failed, at_most=3)
    result = cc.certify(
        m.problem, three, method="rlt", tighten=tighten, solver=solver, solver_options=options
    )
    assert_brackets(result, 30)


def test_the_limit_of_gurobis_free_licence_is_stated():
    gurobipy = pytest.importorskip("gurobipy")
    with gurobipy.Env(params={"OutputFlag": 0}) as environment, gurobipy.Model(env=environment) as model:
        model.addVars(2001)
        try:
            model.optimize()
            pytest.skip("this licence has no limit")
        except gurobipy.GurobiError:
            pass
    m = shortage(range(1, 51), 1250)
    with pytest.raises(cc.SolverError, match="2,000"):
        cc.certify(m.problem, cc.Binary(m.failed, at_most=2), method="rlt", products="full", solver="GUROBI")


@pytest.mark.parametrize("solver", ["SCS", "CLARABEL", "GUROBI", "SCIP"])
@for_seeds(6)
@example(seed=111)  # its RLT has an empty row
def test_other_solvers_give_true_bounds_on_random_problems(solver, seed):
    pytest.importorskip(PACKAGES[solver])
    case = random_case(seed, DISCRETE)
    with as_if_large():
        for method in ("rlt", "exact"):
            case.check(cc.certify(case.problem, case.uncertainty, method=method, solver=solver))


@pytest.mark.parametrize("solver", ["GUROBI", "SCIP"])
@for_seeds(10)
def test_the_bilinear_baseline_gives_true_bounds_on_random_problems(solver, seed):
    pytest.importorskip(PACKAGES[solver])
    case = random_case(seed)
    with unless_the_global_solver_fails(solver):
        case.check(
            cc.certify(case.problem, case.uncertainty, method="bilinear", solver=solver, time_limit=0.25)
        )

"""Solvers agree, and a solve that is cut short or sloppy proves nothing false."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import example

import cvxcert as cc
from tests.support.models import shortage
from tests.support.oracle import assert_brackets, near
from tests.support.random_cases import DISCRETE, for_seeds, random_case
from tests.support.routes import as_if_large, unaided_exact, unless_the_global_solver_fails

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
def test_the_bilinear_baseline_gives_true_bounds_on_random_problems(solver):
    pytest.importorskip(PACKAGES[solver])
    answered = 0
    for case in map(random_case, range(12)):
        with unless_the_global_solver_fails(solver):
            result = cc.certify(
                case.problem, case.uncertainty, method="bilinear", solver=solver, time_limit=0.5
            )
            case.check(result)
            answered += np.isfinite(result.bound) and any(step.step == "bilinear" for step in result.history)
    assert answered >= 3, "the solver bounded too few for this to test anything"


SLOPPY = [
    ("SCS", {"eps_abs": 0.3, "eps_rel": 0.3}),
    ("HIGHS", {"dual_feasibility_tolerance": 10.0}),
]


@pytest.mark.parametrize(("solver", "options"), SLOPPY)
@pytest.mark.parametrize("seed", range(6))
def test_a_sloppy_solver_cannot_spoil_the_one_lp_for_uncertain_costs(solver, options, seed):
    """The least of p[i] / w[i] over sum(p) = 6 peaks where all are level, at 6 / sum(w)."""
    w = np.random.default_rng(seed).uniform(1, 5, 8)
    p, share = cp.Parameter(8), cp.Variable(8, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.multiply(p, 1 / w) @ share), [cp.sum(share) == 1])
    simplex = cc.Polyhedron(p, [p >= 0, cp.sum(p) == 6])
    result = cc.certify(problem, simplex, method="exact", solver=solver, solver_options=options)
    assert (result.bound, result.attained) == pytest.approx((6 / w.sum(), 6 / w.sum()), abs=1e-6)


@pytest.mark.parametrize(("solver", "options"), SLOPPY)
@pytest.mark.parametrize("seed", range(6))
def test_a_sloppy_solver_cannot_spoil_an_exact_design(solver, options, seed):
    """Stock must cover the largest need of each good, and the best design buys just that."""
    generator = np.random.default_rng(seed)
    price, needs = generator.uniform(1, 5, 4), generator.uniform(1, 9, (5, 4))
    need, stock, sell = cp.Parameter(4), cp.Variable(4), cp.Variable(4)
    problem = cp.Problem(cp.Minimize(price @ stock), [sell == need, sell <= stock])
    plan = cc.design(problem, cc.Scenarios(need, needs), [stock], solver=solver, solver_options=options)
    best = price @ needs.max(axis=0)
    assert (plan.best_possible, plan.cost) == pytest.approx((best, best), rel=1e-6)


@pytest.mark.filterwarnings("ignore:These solver_options")
@pytest.mark.parametrize("options", [{"solve_relaxation": True}, {"objective_bound": -1e9}])
@for_seeds(15)
def test_options_cannot_change_what_a_milp_proves(options, seed):
    case = random_case(seed, DISCRETE)
    attained, bound = unaided_exact(
        case.problem, case.uncertainty, case.points[case.values.argmin()], options
    )
    assert (attained, bound) == (near(case.values.max()), near(case.values.max()))

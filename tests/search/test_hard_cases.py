"""Every hard case under every method that serves it."""

from math import inf

import pytest

import cvxcert as cc
from tests.support.hard_cases import CASES
from tests.support.oracle import assert_brackets, assert_exact, sign_of
from tests.support.routes import as_if_large, unless_the_global_solver_fails

REFUSED = [name for name in CASES if name.startswith("refuse_")]
ANSWERED = [name for name in CASES if name not in REFUSED]
INTERIOR = ["uncertain_cost", "interior_matrix", "interior_cost_and_rhs", "two_costs_as_hull"]


def run(name, **options):
    case = CASES[name](cc)
    result = cc.certify(case["problem"], case["uncertainty"], **options)
    return result, case["expected"], sign_of(case["problem"])


@pytest.mark.parametrize("name", ANSWERED)
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_exact_value(name, method):
    assert_exact(*run(name, method=method))
    with as_if_large():
        assert_exact(*run(name, method=method))


@pytest.mark.parametrize("name", ANSWERED)
def test_enumeration_is_exact_or_refused(name):
    if name in INTERIOR:
        with pytest.raises(cc.UsageError, match="method='exact'"):
            run(name, method="enumerate")
    else:
        assert_exact(*run(name, method="enumerate"))


@pytest.mark.parametrize("name", ANSWERED)
def test_rlt_brackets_the_truth(name):
    for tighten, products in (
        (True, "full"),
        (True, "local"),
        (True, "auto"),
        (False, "full"),
        (False, "local"),
    ):
        with as_if_large():
            assert_brackets(*run(name, method="rlt", tighten=tighten, products=products))


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "package"), [("GUROBI", "gurobipy"), ("SCIP", "pyscipopt")])
def test_the_bilinear_baseline_brackets_the_truth(solver, package):
    pytest.importorskip(package)
    bounded = []
    for name in ANSWERED:
        with unless_the_global_solver_fails(solver):
            result, truth, sign = run(name, method="bilinear", solver=solver, time_limit=0.5)
            assert_brackets(result, truth, sign)
            bounded += [name] * any(
                step.step == "bilinear" and abs(step.bound) < inf for step in result.history
            )
    assert len(bounded) >= len(ANSWERED) / 3


@pytest.mark.parametrize("name", REFUSED)
@pytest.mark.parametrize("method", ["auto", "rlt", "exact", "enumerate"])
def test_refusal(name, method):
    case = CASES[name](cc)
    with pytest.raises(cc.CvxcertError, match=case.get("mentions")):
        cc.certify(case["problem"], case["uncertainty"](), method=method)


@pytest.mark.parametrize(("solver", "package"), [("GUROBI", "gurobipy"), ("SCIP", "pyscipopt")])
def test_the_bilinear_baseline_closes_a_plain_case(solver, package):
    pytest.importorskip(package)
    result, truth, sign = run("uncertain_cost", method="bilinear", solver=solver)
    assert_exact(result, truth, sign)
    assert any(step.step == "bilinear" for step in result.history)

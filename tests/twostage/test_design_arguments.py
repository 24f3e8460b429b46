"""Slices, starts and executors in ``design``, and what a ``Design`` says of itself."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.engine.scheduler import leaving_out
from cvxcert.questions.design import separation as trial
from cvxcert.search.context import only
from tests.support.oracle import assert_exact, near
from tests.twostage.test_design import links


def orders():
    """An early order costs 1, a late one 3, and nothing may be short: order the peak of 6 and 8 early."""
    need, order = cp.Parameter(2), cp.Variable((2, 2), nonneg=True, name="order")
    problem = cp.Problem(
        cp.Minimize(np.array([1, 3]) @ cp.sum(order, axis=1)), [cp.sum(order, axis=0) >= need]
    )
    return problem, cc.Box(need, 0, [6, 8]), order


@pytest.mark.parametrize(
    "early",
    [
        lambda order: [order[0]],
        lambda order: order[0, :],
        lambda order: [order[0, 1], order[0, 0]],
        lambda order: [order.T[:, 0], order[0, 1]],
        lambda order: [order[np.array([[True, True], [False, False]])]],
    ],
)
@pytest.mark.parametrize("method", ["exact", "rlt"])
def test_the_first_stage_may_hold_slices(early, method):
    problem, needs, order = orders()
    plan = cc.design(problem, needs, early(order), method=method)
    assert (plan.cost, plan.values[order[0]], plan.values[order[0, 1]]) == (
        near(14),
        near(np.array([6, 8])),
        near(8),
    )
    assert order not in plan.values and order[1] not in plan.values and "order" not in plan.values
    assert_exact(cc.certify(problem, needs, fixed=plan.values), 14)
    assert cc.verify(plan.certificate, problem, needs).bound == near(14)
    for twin in (copy.deepcopy(plan.values), pickle.loads(pickle.dumps(plan.values))):
        assert twin[order[0]] == near(np.array([6, 8]))


def test_what_a_slice_leaves_out_sees_the_scenario():
    target, aim = cp.Parameter(2), cp.Variable(2)
    problem, targets = cp.Problem(cp.Minimize(cp.norm1(aim - target))), cc.Box(target, 0, [2, 8])
    assert [cc.design(problem, targets, [part]).cost for part in (aim[0], aim[1], aim)] == near([1, 4, 5])


def test_integers_outside_the_slices_are_recourse_and_slices_must_agree():
    need, count = cp.Parameter(), cp.Variable(2, integer=True)
    question = cp.Problem(cp.Minimize(cp.sum(count)), [count >= need]), cc.Box(need, 0, 1)
    plan = cc.design(*question, [count[0]])
    assert plan.cost == near(2) and "The recourse is integer" in str(plan)
    with pytest.raises(cc.UsageError, match="two values"):
        cc.certify(*question, fixed={count: [1, 1], count[0]: 2})


def test_the_scenarios_of_a_design_settle_it_in_one_round(capfd):
    question = links(4, 1)
    with leaving_out("extensive form"):
        again = cc.design(*question, start=cc.design(*question).scenarios, verbose=True)
    assert again.cost == near(16) and capfd.readouterr().err.count("master,") == 1
    with pytest.raises(cc.SetError, match=r"start\[0\]"):
        cc.design(*question, start=[{question[1].p: np.ones(4)}])


def test_the_executor_reaches_the_exact_search(monkeypatch):
    seen, run_routes = [], trial.run_routes
    monkeypatch.setattr(
        trial, "run_routes", lambda c, *m: seen.append(c.options.executor) or run_routes(c, *m)
    )
    with ThreadPoolExecutor(1) as executor:
        assert cc.design(*links(4, 1), executor=executor).cost == near(16)
    assert set(seen) == {executor}
    with pytest.raises(cc.UsageError, match="executor"):
        cc.design(*links(4, 1), executor=2)


def test_basis_and_certificate_agree():
    problem, failures, first = links(4, 1)
    proved = cc.design(problem, failures, first, proof=True)
    assert (proved.basis, proved.advice) == ("proof", "")
    assert cc.verify(proved.certificate, problem, failures).bound == near(16)
    with only("local search", "milp"):
        bare = cc.design(problem, failures, first, proof=True)
    assert (bare.status, bare.cost, bare.basis, bare.certificate) == ("unproved", np.inf, None, None)


def test_an_open_gap_comes_with_advice():
    late = cc.design(*links(4, 1), time_limit=0)
    assert (late.status, late.basis) == ("not_found", None) and "time limit" in late.advice in str(late)
    assert "tighten=True" in cc.design(*links(3, 2), method="rlt", tighten=False).advice

"""``assume=``, ``basis`` and ``advice``."""

import cvxpy as cp
import pytest

import cvxcert as cc
from cvxcert.search.context import only
from tests.support.models import shortage
from tests.support.oracle import assert_exact, near
from tests.support.routes import as_if_large


def loose():
    """With two of three links failed the load is 1.5. The plain RLT is unbounded."""
    failed, ship, load = cp.Parameter(3), cp.Variable(3, nonneg=True), cp.Variable()
    need, limit = cp.sum(ship) == 15, ship <= 10 * load * (1 - failed)
    return cp.Problem(cp.Minimize(load), [need, limit]), cc.Binary(failed, at_most=2), need, limit


@pytest.mark.parametrize("sign", [1, -1])
def test_the_papers_cut_makes_the_rlt_exact(sign):
    problem, failures, need, limit = loose()
    problem = problem if sign > 0 else cp.Problem(cp.Maximize(-problem.objective.expr), problem.constraints)

    def cut(dual):
        return [dual.multiplier(limit) <= -dual.multiplier(need)]

    result = cc.certify(problem, failures, method="rlt", tighten=False, assume=cut)
    assert_exact(result, sign * 1.5, sign)
    assert (result.basis, result.certificate) == ("assumed", None) and "assumed" in str(result)
    relaxation = cc.rlt(problem, failures, tighten=False, assume=cut)
    assert relaxation.problem.solve(solver="HIGHS") == near(sign * 1.5) and "assumed" in relaxation.explain()


def test_a_cut_may_be_piecewise_linear():
    problem, failures, need, limit = loose()
    cut = lambda dual: cp.max(dual.multiplier(limit)) <= -dual.multiplier(need)  # noqa: E731
    assert_exact(cc.certify(problem, failures, method="rlt", tighten=False, assume=cut), 1.5)


@pytest.mark.parametrize("most", [0.5, -1])
def test_a_scenario_that_beats_an_assumed_bound_blames_the_assumption(most):
    m = shortage()
    with pytest.raises(cc.UsageError, match="assum"):
        cc.certify(
            m.problem,
            cc.Binary(m.failed, at_most=1),
            method="rlt",
            assume=lambda dual: [cp.abs(dual.multiplier(m.balance)) <= most],
        )


@pytest.mark.parametrize("method", ["rlt", "exact"])
def test_the_rules_are_derived_after_the_assumption(method):
    """The two rows say the same, so one dual variable can be anything. The box rule alone would hold it near 0."""
    p, flow = cp.Parameter(), cp.Variable(nonneg=True)
    first = flow == p
    problem = cp.Problem(cp.Minimize(flow), [first, -flow == -p])
    with as_if_large():
        result = cc.certify(
            problem, cc.Box(p, 0, 1), method=method, assume=lambda dual: [dual.multiplier(first) >= 1]
        )
    assert result.bound == near(1)


def test_what_is_no_linear_cut_on_the_dual_is_refused():
    m = shortage()
    for assume, error, words in (
        ([m.limit], cc.UsageError, "function"),
        (lambda dual: [3], cc.UsageError, "constraints"),
        (lambda dual: [m.ship <= 1], cc.UsageError, "ship"),
        (lambda dual: [cp.norm2(dual.multiplier(m.limit)) <= 1], cc.ModelError, "linear"),
    ):
        with pytest.raises(error, match=words):
            cc.certify(m.problem, cc.Binary(m.failed), assume=assume)
    with pytest.raises(cc.UsageError, match="proof"):
        cc.certify(m.problem, cc.Binary(m.failed), assume=lambda dual: [], proof=True)


def test_the_basis_says_what_a_bound_rests_on():
    m = shortage()
    one = cc.Binary(m.failed, at_most=1)
    proved = cc.certify(m.problem, one, method="exact")
    assert (proved.basis, proved.advice) == ("proof", "") and cc.verify(proved.certificate).strict
    with only("milp"):
        believed = cc.certify(m.problem, one)
        assert (believed.bound, believed.basis, believed.certificate) == (near(15), "numerical", None)
        assert cc.certify(m.problem, one, proof=True).basis is None


def test_an_open_gap_comes_with_advice_and_is_never_called_exact():
    problem, failures, *_ = loose()
    unbounded = cc.certify(problem, failures, method="rlt", tighten=False)
    assert unbounded.basis is None and "assume=" in unbounded.advice and unbounded.advice in str(unbounded)
    late = cc.certify(problem, failures, method="exact", time_limit=0)
    assert "time limit" in late.advice and "method: exact" not in str(late)

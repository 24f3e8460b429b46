"""``fixed=``, duals, Binary over several Parameters, and scenarios by name."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from tests.support.models import linear, shortage
from tests.support.oracle import near


def test_every_question_keeps_a_design_as_it_is():
    failed, stock = cp.Parameter(2, name="failed"), cp.Variable(2, integer=True, name="stock")
    short = cp.Variable(nonneg=True)
    problem = cp.Problem(
        cp.Minimize(cp.sum(stock) + 10 * short), [stock >= 0, (1 - failed) @ stock + short >= 4]
    )
    fixed, any_ = {stock: [3, 1]}, cc.Binary(failed)
    every = [{failed: z} for z in ([0, 0], [0, 1], [1, 0], [1, 1])]
    assert cc.evaluate(problem, every, fixed=fixed) == near([4, 14, 34, 44])
    assert [found.value for found in cc.worst(problem, any_, 3, fixed=fixed)] == near([44, 34, 14])
    assert sorted(found.value for found in cc.violations(problem, any_, 20, fixed=fixed)) == near([34, 44])
    assert len(cc.search_tree(problem, any_, 20, fixed=fixed).violations) == 2
    assert cc.probability(problem, cc.Independent(failed, [0.1, 0.3]), 20, fixed=fixed).upper == near(0.1)
    assert cc.evaluate(problem, every[:1], fixed={stock[0]: -1, stock[1]: 0}) == [np.inf]
    with pytest.raises(cc.UsageError, match="fractional"):
        cc.evaluate(problem, every, fixed={stock: 0.5})


@pytest.mark.parametrize("sign", [1, -1])
def test_duals_are_cvxpys(sign):
    need, y, t = cp.Parameter((2, 3)), cp.Variable((2, 3)), cp.Variable(2)
    costs = np.arange(1.0, 7).reshape(2, 3)
    constraints = [y >= need, t[0] == 2 * y[0, 1], cp.abs(t[1] - 1) <= 3, cp.NonNeg(9 - y)]
    total = cp.sum(cp.multiply(costs, y)) + 5 * t[0] + 7 * t[1]
    problem = cp.Problem(cp.Minimize(total) if sign > 0 else cp.Maximize(-total), constraints)
    result = cc.certify(problem, cc.Box(need, 0, 2))
    need.value = result.scenario[need]
    problem.solve(solver="CLARABEL")
    for duals in (result.duals, pickle.loads(pickle.dumps(result.duals)), copy.deepcopy(result.duals)):
        assert len(duals) == 4
        for constraint in constraints:
            assert (
                duals[constraint] == near(constraint.dual_value)
                and duals[constraint].shape == constraint.shape
            )
    assert cc.certify(cp.Problem(problem.objective, constraints), cc.Box(need, 0, 10)).duals is None


def test_a_binary_set_over_several_parameters_has_one_count():
    p, q, y = cp.Parameter((2, 2), name="p"), cp.Parameter(name="q"), cp.Variable()
    problem = cp.Problem(cp.Minimize(y), [y >= cp.sum(cp.multiply(np.array([[1, 2], [4, 8]]), p)) + 5 * q])

    def worst(*constraints, **options):
        return cc.certify(problem, cc.Binary([p, q], constraints, **options)).attained

    assert (worst(at_most=2), worst(q + p[1, 1] <= 1, at_most=2), worst(exactly=5)) == (13, 12, 20)
    assert (
        worst(at_most=2, among={p: [(0, 0), (0, 1), (1, 0)]}) == worst(at_most=2, among=[[(1, 0)], None]) == 9
    )
    assert len(list(cc.violations(problem, cc.Binary([p, q], at_most=2), -1))) == 16
    hard = cp.Variable(boolean=True)
    assert cc.certify(problem, cc.Binary([p, q], [q <= 1 - hard], at_most=2), fixed={hard: 1}).bound == 12
    for bad in ({"among": [0, 1]}, {"exactly": 6}):
        with pytest.raises(cc.SetError):
            cc.Binary([p, q], **bad)
    with pytest.raises(cc.SetError, match="twice"):
        cc.Binary([p, p])


def test_scenarios_go_by_name_and_outlive_their_model():
    old, new = shortage(), shortage()
    found = cc.certify(old.problem, cc.Binary(old.failed, at_most=1))
    assert list(found.scenario["failed"]) == [0, 0, 1] and found.solution["short"] == 15
    assert "other" not in found.scenario
    assert list(cc.evaluate(new.problem, [found.scenario, {"failed": [0, 1, 0]}])) == [15, 5]
    for start in (found.scenario, {"failed": [0, 0, 1]}):
        assert (
            cc.certify(new.problem, cc.Binary(new.failed, at_most=1), start=[start], work_limit=0).attained
            == 15
        )
    p, q = cp.Parameter(2), cp.Parameter(2)
    unnamed = cc.certify(linear(p, [1, 2]), cc.Binary(p)).scenario
    assert cc.certify(linear(q, [1, 2]), cc.Binary(q), start=[unnamed]).attained == 3


def test_results_print_their_basis_and_escape_names():
    need, buy = cp.Parameter(name="<b>need</b>"), cp.Variable(name="<i>buy")
    problem, some = cp.Problem(cp.Minimize(buy), [buy >= need]), cc.Scenarios(need, [1, 3])
    result, risk = (
        cc.certify(problem, some),
        cc.probability(problem, cc.Weighted(need, [1, 3], [0.5, 0.5]), 2),
    )
    shown = [result, cc.design(problem, some, [buy]), cc.policy(problem, cc.Box(need, 1, 3)), risk]
    for each in [*shown, cc.verify(result.certificate), cc.worst(problem, some, 1)[0], risk.likeliest[0]]:
        assert f"basis: {getattr(each, 'basis', '')}" in str(each)
        assert "<b>" not in each._repr_html_() and "<i>" not in each._repr_html_()
    assert "&lt;b&gt;need" in result._repr_html_()

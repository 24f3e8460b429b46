"""Integer and conic recourse: closed forms, the inputs on which a method for LPs would be wrong, and refusals."""

import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.api.instance import read_instance
from cvxcert.recourse import integer
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.search.context import only
from tests.support.oracle import near


def trucks():
    """Trucks of 4 carry what the open lanes do not. Returns the problem, its Parameter and its closed form."""
    shut, hired, rail = cp.Parameter(4, name="shut"), cp.Variable(integer=True, name="hired"), cp.Variable(4)
    lanes = np.array([1.0, 3, 5, 6])
    rows = [rail <= cp.multiply(lanes, 1 - shut), cp.sum(rail) + 4 * hired >= 15, hired >= 0]
    return cp.Problem(cp.Minimize(7 * hired), rows), shut, lambda z: 7 * math.ceil(lanes @ z / 4)


def plants():
    """Equal plants with quadratic costs share 12, and each failure also adds its number to that."""
    shut, make = cp.Parameter(4, name="shut"), cp.Variable(4, name="make")
    rows = [cp.abs(make) <= 50 * (1 - shut), cp.sum(make) == 12 + np.arange(4) @ shut]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(make)), rows)
    return problem, shut, lambda z: (12 + np.arange(4) @ z) ** 2 / (4 - sum(z)) if sum(z) < 4 else math.inf


@pytest.mark.parametrize("model", [trucks, plants])
def test_every_question_agrees_with_the_closed_form(model):
    problem, shut, value = model()
    every = list(itertools.product([0, 1], repeat=4))
    values, failures = sorted(value(z) for z in every if sum(z) <= 2), cc.Binary(shut, at_most=2)
    assert cc.evaluate(problem, [{shut: z} for z in every]) == pytest.approx([value(z) for z in every])
    result = cc.certify(problem, failures)
    assert (result.status, result.bound, value(result.scenario[shut])) == (
        "exact",
        near(values[-1]),
        values[-1],
    )
    assert [each.value for each in cc.worst(problem, failures, 3)] == pytest.approx(values[:-4:-1])
    level = values[5] + 0.5
    with ThreadPoolExecutor(2) as executor:
        found = sorted(each.value for each in cc.violations(problem, failures, level, executor=executor))
    assert found == pytest.approx([v for v in values if v > level])
    risk = cc.probability(problem, cc.Independent(shut, 0.5), level, tolerance=1e-9)
    assert (risk.lower, risk.upper) == pytest.approx([np.mean([value(z) > level for z in every])] * 2)


def test_a_printed_result_says_that_the_recourse_is_integer_unless_it_is_fixed():
    problem, shut, _ = trucks()
    hired, failures = problem.var_dict["hired"], cc.Binary(shut, at_most=1)
    assert "The recourse is integer: hired may change" in str(cc.certify(problem, failures))
    assert "integer" not in str(cc.certify(problem, failures, fixed={hired: 3}))


def test_vertices_are_not_enough_with_integers():
    p, y = cp.Parameter(name="p"), cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(cp.abs(y - p)))
    with only("enumerate"):
        assert cc.certify(problem, cc.Box(p, 0, 1)).bound == math.inf
    with pytest.raises(cc.UsageError, match="vertices are not enough with integer recourse"):
        cc.certify(problem, cc.Box(p, 0, 1), method="enumerate")


def test_no_dual_route_sees_the_relaxation():
    p, y = cp.Parameter(name="p"), cp.Variable(integer=True, name="y")
    problem, both = cp.Problem(cp.Minimize(y), [y >= p / 2]), cc.Binary(p)
    assert cc.certify(problem, both).bound == 1
    with only("milp", "rlt", "dual tree", "cut tree", "slope ranges", "fixed recourse"):
        assert cc.certify(problem, both).bound == math.inf
    with pytest.raises(AssertionError):
        InnerLP(read_instance(problem, both).inner, np.ones(2))


@pytest.mark.parametrize(("model", "name"), [(trucks, "hired is integer"), (plants, "not piecewise linear")])
@pytest.mark.parametrize(
    "ask",
    [
        lambda problem, _: cc.dual(problem),
        cc.rlt,
        lambda *question: cc.certify(*question, method="rlt"),
        lambda *question: cc.certify(*question, assume=lambda dual: []),
        lambda *question: cc.violations(*question, 1, method="tree"),
        lambda *question: cc.search_tree(*question, 1),
        lambda *question: cc.policy(*question, {}),
    ],
)
def test_what_needs_an_lp_refuses_by_name(model, name, ask):
    problem, shut, _ = model()
    with pytest.raises(cc.ModelError, match=name):
        ask(problem, cc.Binary(shut, at_most=1))


SPELLINGS = {
    "square": lambda x, p: (cp.sum(cp.square(x - p)), []),
    "quad_form": lambda x, p: (cp.quad_form(x - p, np.array([[2.0, 1], [1, 2]])), []),
    "wide quad_form": lambda x, p: (cp.quad_form(x - p, np.diag([1e10, 1])), [x[0] == p[0]]),
    "norm": lambda x, p: (cp.norm(x - p), []),
    "norms by row": lambda x, p: (cp.sum(cp.norm(cp.vstack([x - p, x]), axis=1)), []),
    "SOC": lambda x, p: (-x[0], [cp.SOC(cp.sum(p), x + 3)]),
    "SOC by row": lambda x, p: (-cp.sum(x), [cp.SOC(p, cp.vstack([x, 2 * x + 1]), axis=1)]),
    "huber": lambda x, p: (cp.sum(cp.huber(x - p, 2)), []),
    "sqrt": lambda x, p: (-cp.sum(cp.minimum(cp.sqrt(p - 9 * x), 5)) - 3 * cp.sum(x), []),
    "quad_over_lin": lambda x, p: (cp.quad_over_lin(x - p, 2 + x[1]), []),
    "uncertain weight": lambda x, p: (p @ cp.square(x - 2), []),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_has_cvxpys_own_value(spelling):
    p, x = cp.Parameter(2, nonneg=True, value=[3.0, 4.0]), cp.Variable(2)
    cost, rows = SPELLINGS[spelling](x, p)
    problem = cp.Problem(cp.Minimize(cost), [*rows, x[1] <= 0.25, cp.sum(x) <= 4])
    expected = 3.75**2 if spelling == "wide quad_form" else problem.solve("CLARABEL", ignore_dpp=True)
    assert cc.evaluate(problem, [{p: p.value}])[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_a_square_of_any_size_is_solved(size):
    p, x = cp.Parameter(), cp.Variable()
    result = cc.certify(cp.Problem(cp.Minimize(cp.square(x)), [x >= p]), cc.Box(p, -size, 3 * size))
    assert (result.status, result.bound) == ("exact", pytest.approx(9 * size**2, rel=1e-6, abs=0))


@pytest.mark.parametrize(
    ("model", "worst"),
    [
        (lambda x, y, p: (cp.power(x, 4), [x >= 1000 * p]), 1e12),
        (lambda x, y, p: (cp.power(x, 3), [x >= 1e4 * p]), 1e12),
        (lambda x, y, p: (y, [y >= cp.square(cp.square(x)), x >= 256 * p]), 2.0**32),
        (lambda x, y, p: (1e-8 * cp.square(x) + cp.square(y) - x, [x >= p, y >= 0]), -2.5e7),
        (lambda x, y, p: (cp.square(1e-5 * x + y) - x, [y >= 0, y <= 1 + p]), -2.5e9),
        (lambda x, y, p: (cp.inv_pos(x), [x <= 1 - p]), math.inf),
        (lambda x, y, p: (cp.quad_over_lin(y, x), [y >= 0.01, x <= 100 * (1 - p)]), math.inf),
        (lambda x, y, p: (x, [cp.inv_pos(x) <= y, x <= 1 - p, x >= 0]), math.inf),
        (lambda x, y, p: (x + 1, [cp.quad_over_lin(0.01, x) <= y, x <= 100 * (1 - p)]), math.inf),
    ],
)
def test_a_cone_that_the_solver_fails_on_gives_a_true_interval(model, worst):
    p = cp.Parameter()
    cost, rows = model(cp.Variable(), cp.Variable(), p)
    result = cc.certify(cp.Problem(cp.Minimize(cost), rows), cc.Binary(p), method="enumerate")
    slack = 1e-6 * abs(worst) if worst < math.inf else 0.0
    assert result.attained - slack <= worst <= result.bound + slack
    assert math.isfinite(result.bound) == math.isfinite(worst)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda x, p: -cp.sum_squares(x), "not convex"),
        (lambda x, p: cp.sum(cp.exp(x)), r"exp\(x\).*cone other than the second-order"),
        (lambda x, p: p * cp.sum_squares(x), "must be declared nonneg"),
        (lambda x, p: cp.sum(x) - cp.square(p), "not convex"),
        (lambda x, p: cp.lambda_max(cp.diag(x)), "cone other than the second-order"),
    ],
)
def test_what_is_not_convex_or_needs_another_cone_is_refused_by_name(cost, message):
    p, x = cp.Parameter(name="p"), cp.Variable(2, name="x")
    with pytest.raises(cc.ModelError, match=message):
        cc.certify(cp.Problem(cp.Minimize(cost(x, p)), [x >= p]), cc.Box(p, 0, 1))


@pytest.mark.parametrize("whole", [False, True])
def test_infeasible_and_unbounded_scenarios(whole):
    p, x, y = cp.Parameter(), cp.Variable(integer=whole), cp.Variable()
    room = cp.abs(x - 0.5) <= p if whole else cp.square(x - 0.5) <= p - 0.4
    assert list(cc.evaluate(cp.Problem(cp.Minimize(y), [room]), [{p: 0.3}, {p: 1}])) == [math.inf, -math.inf]


@pytest.mark.parametrize("big", [1e3, 1e9, 1e12])
def test_a_big_m_lets_nothing_through_a_closed_switch(big):
    need, flow, opened = cp.Parameter(), cp.Variable(), cp.Variable(boolean=True)
    problem = cp.Problem(cp.Minimize(100 * opened + flow), [flow >= need, flow <= big * opened])
    assert cc.certify(problem, cc.Scenarios(need, [0, 1e-3])).bound == near(100.001)


def nearest_lattice_point(size):
    p, y = cp.Parameter(size), cp.Variable(size, integer=True)
    return cp.Problem(cp.Minimize(cp.norm(y - p)), [cp.abs(y) <= 3]), p


@pytest.mark.parametrize(("solver", "package"), [("SCIP", "pyscipopt"), ("GUROBI", "gurobipy")])
def test_integers_with_cones_go_to_a_global_solver(solver, package, monkeypatch):
    pytest.importorskip(package)
    monkeypatch.setattr(integer, "_FEW_NODES", 1)
    monkeypatch.setattr(integer, "_MAX_NODES", 0)
    problem, p = nearest_lattice_point(4)
    assert cc.evaluate(problem, [{p: [0.4, 1.3, -0.8, 2.1]}], solver=solver)[0] == near(math.sqrt(0.3))


def test_integers_with_cones_are_refused_without_one(monkeypatch):
    monkeypatch.setattr(integer, "find_spec", lambda _: None)
    problem, p = nearest_lattice_point(2)
    with pytest.raises(cc.SolverError, match="SCIP or Gurobi"):
        cc.evaluate(problem, [{p: [0.4, 1.3]}])


def test_scs_is_a_choice():
    problem, shut, value = plants()
    assert cc.certify(problem, cc.Binary(shut, at_most=1), solver="SCS").bound == near(value(np.eye(4)[3]))


def test_a_milp_that_stops_early_gives_two_values():
    """Even weights cannot fill an odd sack, and no relaxation sees that."""
    weights = 2 * np.random.default_rng(0).integers(10**5, 10**6, (4, 40))
    room, take, spare = cp.Parameter(), cp.Variable(40, boolean=True), cp.Variable(4, nonneg=True)
    problem = cp.Problem(
        cp.Minimize(cp.sum(spare)), [weights @ take + spare == weights.sum(1) // 4 * 2 + room]
    )
    result = cc.certify(problem, cc.Scenarios(room, [1]), work_limit=0.2)
    assert result.status != "exact"
    assert result.attained < 4 <= result.bound
    with pytest.raises(cc.TimeLimitError, match="between"):
        cc.evaluate(problem, [{room: 1}], work_limit=0.2)


def test_a_norm_and_a_quadratic_cost_are_not_dropped():
    p, y = cp.Parameter(2), cp.Variable(2)
    distance = cp.Problem(cp.Minimize(cp.norm2(y - p)), [y <= 1])
    assert cc.certify(distance, cc.Box(p, 0, 3)).bound == near(math.sqrt(8))
    cost = cp.Problem(cp.Minimize(cp.sum_squares(y) + cp.sum(y)), [cp.sum(y) >= p[0]])
    assert cc.certify(cost, cc.Box(p, 0, 3)).bound == near(7.5)


def test_an_integer_that_falls_without_end():
    p, y = cp.Parameter(), cp.Variable(integer=True)
    assert cc.evaluate(cp.Problem(cp.Minimize(y), [y <= p]), [{p: 0.5}])[0] == -math.inf

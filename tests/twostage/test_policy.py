"""Policies, against published values, closed forms, and an LP over the vertices written without cvxcert."""

import copy
import math
import pickle
import signal
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import example

import cvxcert as cc
from benchmarks.models import large
from cvxcert.duality.rlt import solve as rlt_solve
from cvxcert.solvers import conic
from examples import inventory, portfolio
from tests.support.oracle import at_most, minimum, near
from tests.support.random_cases import CONTINUOUS, EVERY, for_seeds
from tests.support.random_lps import random_lp

p, y = cp.Parameter(2, name="p"), cp.Variable(2, name="y")
FOLLOW = cp.Problem(cp.Minimize(cp.sum(y)), [y >= p, y <= p + 1])
BOX = cc.Box(p, 0, [1, 3])


@pytest.mark.parametrize(
    ("arguments", "cost", "status"),
    [
        ({}, 44_272.8275, "feasible"),
        ({"delay": 0}, 44_198.6455, "optimal"),
        ({"radius": 2}, 36_628.080, "feasible"),
    ],
)
def test_the_inventory_of_ben_tal(arguments, cost, status):
    problem, demands, _, sees = inventory.model(**arguments)
    rule = cc.policy(problem, demands, sees=sees)
    assert (rule.cost, rule.status) == (near(cost, 2e-8), status)
    assert 0.99 * cost < rule.best_possible <= rule.cost
    (make,), (demand,) = problem.variables(), demands.parameters
    slopes = rule.slope[make, demand]
    assert (
        slopes.shape == (3, 24, 24)
        and slopes.any()
        and not np.triu(slopes, 1 - arguments.get("delay", 1)).any()
    )
    verdict = cc.verify(rule.certificate, problem, demands)
    assert verdict.valid and verdict.bound == near(rule.cost, 1e-10)


def test_seeing_four_periods_late_leaves_no_affine_policy():
    rule = cc.policy(*inventory.model(delay=4))
    assert (rule.status, rule.cost, rule.intercept, rule.certificate) == ("not_found", math.inf, None, None)
    assert "may still exist" in str(rule) and rule.best_possible == near(44_198.6455)
    with pytest.raises(cc.UsageError, match="no policy"):
        rule({})


def test_the_portfolio_is_held_constant():
    problem, returns, (held,) = portfolio.model()
    rule = cc.policy(problem, returns)
    assert (rule.cost, rule.status) == (near(1.1370321, 1e-7), "optimal")
    assert not rule.slope[held, returns.p].any()


def test_slopes_are_on_the_parameters_and_not_on_a_budgets_signs():
    problem = cp.Problem(cp.Minimize(cp.sum(y)), [y >= cp.abs(p)])
    rule = cc.policy(problem, cc.Budget(p, 0, 1, 1))
    assert (rule.cost, rule.best_possible, rule.status) == (near(2), near(1), "feasible")


def test_a_hulls_weights_do_not_tell_the_future():
    hull = cc.Hull(p, [[0, 0], [0, 2], [1, 0], [1, 2]])
    problem = cp.Problem(cp.Minimize(y[1]), [y[1] >= cp.abs(y[0] - p[1])])
    assert cc.policy(problem, hull, sees=[(y[0], p[0])]).cost == near(1)
    assert cc.policy(problem, hull).cost == near(0)
    correlated = cc.Hull(p, [[0, 0], [1, 2]])  # here the past does tell it
    assert cc.policy(problem, correlated, sees=[(y[0], p[0])]).cost == near(0)


def test_entries_that_follow_from_others_get_no_slope():
    x, copies = cp.Parameter(5), cp.Variable(5)
    ellipsoid = cc.Ellipsoid(x, 100, factors=np.random.default_rng(0).normal(size=(5, 2)))
    rule = cc.policy(cp.Problem(cp.Minimize(0), [copies == x]), ellipsoid)
    slopes, point = rule.slope[copies, x], 100 + ellipsoid.factors @ [0.6, 0.8]
    assert slopes.any(axis=0).sum() == 2 and rule({x: point})[copies] == near(point, 1e-12)


def test_matrices_slices_lists_and_maximising():
    grid, price = cp.Parameter((2, 3), name="grid"), cp.Parameter(name="price")
    out = cp.Variable((3, 2), name="out")
    problem = cp.Problem(cp.Maximize(cp.sum(out)), [out == 2 * grid.T + price + 1])
    both = cc.Box(price, 1, 2) * cc.Ellipsoid(grid, 5, 1)
    rule = cc.policy(problem, both, sees=[(out[t], [grid[:, t], price]) for t in range(3)])
    assert rule.cost == near(72 - 2 * 6**0.5) and rule.cost <= rule.best_possible
    assert rule.slope[out, grid] == near(2 * np.einsum("il,jk->ijkl", np.eye(3), np.eye(2)))
    assert rule.slope[out[1], price] == near(np.ones(2)) and rule.intercept[out] == near(np.ones((3, 2)))
    values = np.arange(6).reshape((2, 3))
    for twin in (pickle.loads(pickle.dumps(rule)), copy.deepcopy(rule)):
        assert twin({grid: values, price: 2})[out] == near(2 * values.T + 3)
        assert twin.slope[out, price].shape == (3, 2) and cc.verify(twin.certificate, problem, both).valid
    assert out.value is None and len(rule.slope) == 2 and (out, y) not in rule.slope


@pytest.mark.parametrize(
    ("uncertainty", "crates"), [(cc.Budget(p, 1, 1, 1.5), 4), (cc.Ellipsoid(p, 1, [3, 4], 0.9), 7)]
)
def test_an_integer_first_stage(uncertainty, crates):
    bought = cp.Variable(integer=True, name="bought")
    problem = cp.Problem(cp.Minimize(bought), [y >= p, cp.sum(y) <= bought])
    rule = cc.policy(problem, uncertainty, [bought])
    assert (rule.cost, rule.status, rule.intercept[bought]) == (near(crates), "optimal", crates)
    assert cc.verify(rule.certificate, problem, uncertainty).valid
    with pytest.raises(cc.ModelError, match="bought is integer"):
        cc.policy(problem, uncertainty)


def test_an_entry_that_cannot_move_holds_nothing_constant():
    problem = cp.Problem(cp.Minimize(y[0]), [p[0] * y[0] == p[1], y[1] == 0])
    fixed = cc.Box(p, [2, 0], [2, 6])
    rule = cc.policy(problem, fixed)
    assert rule.cost == near(3) and cc.verify(rule.certificate, problem, fixed).valid
    moving = cc.policy(problem, cc.Box(p, [1, 0], [2, 6]))
    assert moving.status == "not_found" and "held constant" in moving.advice


def test_what_no_recourse_can_serve_is_infeasible():
    assert cc.policy(FOLLOW, BOX, first_stage=[y[1]]).status == "infeasible"
    assert cc.policy(FOLLOW, BOX, first_stage=[y[0]]).cost == near(4)


def test_no_time_leaves_no_policy_and_no_false_bound():
    rule = cc.policy(FOLLOW, BOX, time_limit=0)
    assert (rule.status, rule.best_possible) == ("not_found", -math.inf) and "time" in rule.advice


def test_the_advice_says_what_stopped_the_call(monkeypatch):
    assert "work limit" in cc.policy(FOLLOW, BOX, work_limit=0).advice
    solve = rlt_solve.solve_in_units
    monkeypatch.setattr(
        rlt_solve, "solve_in_units", lambda *a: signal.raise_signal(signal.SIGINT) or solve(*a)
    )
    rule = cc.policy(FOLLOW, BOX)
    assert rule.status == "not_found" and "interrupted" in rule.advice and "time" not in rule.advice


def test_a_policy_is_sized_before_it_is_built():
    question = large.groups(2_970)
    tracemalloc.start()
    with pytest.raises(cc.SizeError, match="max_size"):
        cc.policy(*question)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    with pytest.raises(cc.SizeError, match="time_limit leaves"):
        cc.policy(*large.production(200), time_limit=2)


def vehicles(days, seed, radius):
    """Send vehicles before the demand is known, which lies in a ball around each of some past days, cut by a box.

    Also the cost of the best affine policy, from its conic counterpart.
    """
    rng = np.random.default_rng(seed)
    fare = rng.uniform(3.6, 4.7, 10).round(2)
    past = rng.gamma(2, rng.uniform(1, 25, 10), (77, 10)) * (rng.random((77, 10)) < 0.6)
    low, high, demands = past.min(axis=0), past.max(axis=0), [cp.Parameter(10) for _ in range(days)]
    send, idle = cp.Variable(10, nonneg=True), cp.Variable((days, 10), nonneg=True)
    rows = [cp.sum(send) <= 400, *(idle[s] >= send - day for s, day in enumerate(demands))]
    problem = cp.Problem(cp.Minimize((3 - fare) @ send + cp.sum(idle @ fare) / days), rows)
    balls = math.prod(cc.Ellipsoid(d, past[s], radius) & cc.Box(d, low, high) for s, d in enumerate(demands))
    question = problem, balls, [send], [(idle[s], day) for s, day in enumerate(demands)]

    worst, rows = cp.Variable(days), [cp.sum(send) <= 400]
    for s in range(days):
        level, slope = cp.Variable(10), cp.Variable((10, 10))
        up, down = cp.Variable((21, 10), nonneg=True), cp.Variable((21, 10), nonneg=True)
        w = cp.vstack([(fare @ slope)[None, :], -slope - np.eye(10), -slope]) - up + down
        support = up @ high - down @ low + w @ past[s] + radius * cp.norm(w, axis=1)
        rows.append(cp.hstack([fare @ level - worst[s], send - level, -level]) + support <= 0)
    return question, cp.Problem(cp.Minimize((3 - fare) @ send + cp.sum(worst) / days), rows).solve("CLARABEL")


@pytest.mark.parametrize(("days", "seed", "radius"), [(6, 3, 0.25), (5, 8, 0.25), (4, 2, 3)])
def test_a_policy_keeps_to_its_balls(days, seed, radius):
    question, best = vehicles(days, seed, radius)
    assert cc.policy(*question).cost == near(best, 1e-6)


def test_an_interior_point_that_stops_early_is_refined_and_named():
    question, best = vehicles(2, 0, 3)
    rule = cc.policy(*question, solver="CLARABEL", solver_options={"max_iter": 8})
    assert best <= rule.cost == near(best, 1e-3) and "ended early" in rule.advice


def test_lps_find_the_policy_where_the_conic_solver_fails(monkeypatch):
    def failing(form, _):
        return "unbounded", np.zeros(len(form.cost)), np.zeros(len(form.constant))

    monkeypatch.setattr(conic, "_by_clarabel", failing)
    held = cp.Variable()
    rule = cc.policy(cp.Problem(cp.Minimize(held), [held >= cp.sum(p)]), cc.Ellipsoid(p, 0, [3, 4]), [held])
    assert (rule.cost, rule.status) == (near(5), "optimal")


def scaled_plan(seed, objective, row, variable):
    """Orders that see past demands, with a fleet that is bought beforehand. The factors change only the units."""
    rng, days = np.random.default_rng(seed), 4
    rows, variables = (10.0 ** (on * rng.integers(-6, 7, (3, days))) for on in (row, variable))
    demand, usual = cp.Parameter(days), rng.uniform(5, 20, days)
    fleet, raw = cp.Variable(integer=bool(rng.random() < 0.3)), cp.Variable((3, days), nonneg=True)
    order, stock, short = (cp.multiply(variables[k], raw[k]) for k in range(3))
    constraints = [
        cp.multiply(rows[0], stock - short - cp.cumsum(order - demand)) == 0,
        cp.multiply(rows[1], order - 3 * fleet) <= 0,
        cp.multiply(rows[2], short - rng.choice([0, 2, 50])) <= 0,
        fleet <= rng.choice([3, 20, 20]),
    ]
    cost = fleet + rng.uniform(1, 2, days) @ order + 0.3 * cp.sum(stock) + rng.uniform(3, 9) * cp.sum(short)
    box, ball = cc.Box(demand, 0.9 * usual, 1.2 * usual), cc.Ellipsoid(demand, usual, 0.2 * usual)
    demands = [box, ball, ball & box, cc.Budget(demand, usual, 0.2 * usual, 1.5)][rng.integers(4)]
    sees = [(raw[0, t], demand[: t + int(seed % 2)]) for t in range(days)]
    return cc.policy(cp.Problem(cp.Minimize(objective * cost), constraints), demands, [fleet], sees)


@pytest.mark.slow
@for_seeds(12)
def test_units_change_no_policy(seed):
    plain, factor = scaled_plan(seed, 1, False, False), 10.0 ** (seed % 22 - 12)
    for objective, row, variable in [(factor, False, False), (1, True, False), (1, False, True)]:
        other = scaled_plan(seed, objective, row, variable)
        assert other.cost / objective == near(plain.cost, 2e-6)
        assert other.status == plain.status or max(other.gap, plain.gap) < 1e-5


def best_affine(lp, points, seen):
    """The least worst cost, over ``points``, of columns that are affine in the entries that ``seen`` marks."""
    basis = np.c_[np.ones(len(seen), bool), seen]
    rows, equality = [np.r_[0, 1, np.zeros(basis.sum())]], [False]
    for x in points:
        matrix = lp.at(x)
        matrix = np.vstack([-matrix[0], matrix[1:], np.eye(len(seen) + 1)[lp.nonneg]])
        expanded = (matrix[:, 1:, None] * np.append(1, x))[:, basis]
        rows += list(np.c_[matrix[:, 0], np.arange(len(matrix)) == 0, expanded])
        equality += [False, *lp.equality[1:], *[False] * int(lp.nonneg.sum())]
    return minimum(np.array(rows), np.array(equality), np.zeros(len(rows[0]), bool))


def random_question(rng, size):
    lp = random_lp(rng, size, only_rhs=rng.random() < 0.7)
    columns = lp.tensor.shape[1] - 1
    return lp, cp.Variable(columns), rng.random((columns, size)) < rng.choice([0.5, 0.9])


def solved_policy(lp, x, variable, uncertainty, seen, sign=1):
    sees = [(variable[j], x[np.flatnonzero(marks)]) for j, marks in enumerate(seen)]
    try:
        return cc.policy(lp.problem(x, sign, variable), uncertainty, sees=sees)
    except cc.ModelError as error:
        assert "unbounded" in str(error)
        return None


def assert_holds(rule, lp, x, variable, points, seen, sign=1):
    assert not rule.slope[variable, x][~seen].any()
    for point in points:
        values = rule({x: point})[variable]
        rows = lp.at(point) @ np.append(1, values)
        assert at_most(rows[0], sign * rule.cost, 1e-9) and (values[lp.nonneg[1:]] >= -1e-9).all()
        assert (np.where(lp.equality, -abs(rows), rows)[1:] >= -1e-9).all()


@pytest.mark.slow
@for_seeds(40)
def test_a_policy_holds_at_every_vertex_and_is_the_best_affine_one(seed):
    rng = np.random.default_rng(seed)
    x, kind, sign = (
        cp.Parameter(int(rng.integers(1, 4))),
        EVERY[rng.integers(len(EVERY))],
        rng.choice([1, -1]),
    )
    (uncertainty, points), (lp, variable, seen) = kind(rng, x), random_question(rng, x.size)
    if (rule := solved_policy(lp, x, variable, uncertainty, seen, sign)) is None:
        assert max(map(lp.value, points)) == -math.inf
        return
    is_plain = not lp.tensor[:, 1:, 1:].any()
    assert at_most(max(map(lp.value, points)), sign * rule.cost)
    if is_plain:
        best = best_affine(lp, points, seen)
        assert at_most(sign * rule.best_possible, best)
        assert sign * rule.cost == near(best) if kind in CONTINUOUS else at_most(best, sign * rule.cost)
    if rule.intercept is not None:
        assert_holds(rule, lp, x, variable, points, seen, sign)
        assert cc.verify(rule.certificate, lp.problem(x, sign, variable), uncertainty).valid
        more = solved_policy(lp, x, variable, uncertainty, seen | (rng.random(seen.shape) < 0.5), sign)
        assert more is None or at_most(sign * more.cost, sign * rule.cost)


@pytest.mark.slow
@for_seeds(25)
@example(seed=951)  # this and the next have no room in their rows
@example(seed=1128)
def test_a_policy_holds_at_sampled_points_of_an_ellipsoid(seed):
    rng = np.random.default_rng(seed)
    x, factors = (
        cp.Parameter(3),
        np.diag(rng.choice([0.1, 0.3, 0.5], 3)) + rng.choice([0, 0.05]) * rng.random((3, 3)),
    )
    lp, variable, seen = random_question(rng, 3)
    directions = rng.normal(size=(30, 3))
    points = 0.5 + directions / np.linalg.norm(directions, axis=1)[:, None] @ factors.T
    ellipsoid, reach = cc.Ellipsoid(x, 0.5, factors=factors), np.linalg.norm(factors, axis=1)
    rule, boxed = (
        solved_policy(lp, x, variable, each, seen)
        for each in (ellipsoid, cc.Box(x, 0.5 - reach, 0.5 + reach))
    )
    if rule is not None:
        assert boxed is None or at_most(rule.cost, boxed.cost)
        if rule.intercept is not None:
            assert_holds(rule, lp, x, variable, points, seen)
            assert cc.verify(rule.certificate, lp.problem(x, 1, variable), ellipsoid).valid


def test_the_certificate_holds_the_policy_itself():
    rule = cc.policy(FOLLOW, BOX, sees=[(y[0], []), (y[1], p[1])])
    proof = rule.certificate.document["proof"]
    assert (rule.certificate.document["version"], proof["method"]) == (4, "policy")
    assert proof["slopes"] == [[2, 2, rule.slope[y, p][1, 1]]]
    for change, reason in (
        ({"slopes": []}, "residual"),
        ({"slopes": [[2, 3, 1.0]]}, "entry 3"),
        ({"intercept": [[1, 0.5]]}, "residual"),
        ({"products": [*proof["products"], ["column", 1, 1.0, "lower", 1]]}, "adds to a policy's column"),
        ({"steps": [{"rule": "design", "witness": []}]}, "no steps"),
    ):
        document = {**rule.certificate.document, "proof": proof | change}
        assert reason in cc.verify(cc.Certificate(document)).reason


def test_a_miss_is_not_charged_to_a_recourse_that_sees_more():
    problem = cp.Problem(cp.Minimize(cp.sum(y)), [y >= p])
    document = cc.policy(problem, BOX, sees=[(y, [])]).certificate.document
    idle = {**document, "proof": document["proof"] | {"intercept": [], "products": []}}
    assert cc.verify(cc.Certificate({**idle, "proof": idle["proof"] | {"method": "rlt"}})).valid
    assert not cc.verify(cc.Certificate(idle)).valid


fixed_price, stranger = cp.Parameter(name="fixed_price", value=1), cp.Variable(name="stranger")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sees": [(2 * y, p)]}, r"sees\[0\] takes cvxpy Variables"),
        ({"sees": [(p, y)]}, r"sees\[0\] takes cvxpy Variables"),
        ({"sees": [(stranger, p)]}, "stranger is named in sees"),
        ({"sees": [(y, p), (y[1], p[0])]}, r"sees\[1\] names y\[1\] a second time"),
        ({"sees": [(y[[0, 0]], p)]}, r"y\[0\] a second time"),
        ({"sees": [(y, fixed_price)]}, "fixed_price, which is not uncertain"),
        ({"sees": [(y, [p[0], cp.sum(p)])]}, "must see Parameters"),
        ({"sees": [(y, None)]}, "must see Parameters"),
        ({"sees": (y, p)}, r"sees\[0\] must be a pair"),
        ({"sees": y}, "list of pairs"),
        ({"sees": [(y, p)], "first_stage": [y[0]]}, r"y\[0\], which is in first_stage"),
        ({"first_stage": [p]}, "first_stage takes"),
        ({"max_size": 3}, "Let the Variables see less"),
    ],
)
def test_wrong_arguments_are_refused_by_name(arguments, message):
    with pytest.raises(cc.CvxcertError, match=message):
        cc.policy(FOLLOW, BOX, **arguments)


def test_other_refusals():
    with pytest.raises(cc.ModelError, match="unbounded"):
        cc.policy(cp.Problem(cp.Minimize(cp.sum(y)), [y <= p]), BOX)
    with pytest.raises(cc.UsageError, match="no value for p"):
        cc.policy(FOLLOW, BOX)({})
    hardened = cp.Variable(2, boolean=True)
    problem = cp.Problem(cp.Minimize(cp.sum(y + hardened)), [y >= p])
    with pytest.raises(cc.SetError, match="cannot depend on a decision"):
        cc.policy(problem, cc.Binary(p, [p <= 1 - hardened]), [hardened])

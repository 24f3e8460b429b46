"""The methods for integers and cones, each forced, against brute force on wide data."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.api.instance import read_instance
from cvxcert.engine.scheduler import finish
from cvxcert.engine.settings import Settings
from cvxcert.primal.repair.cones import ConeRepairer
from cvxcert.primal.repair.meter import ScanMeter
from cvxcert.primal.scanning.restricted import RestrictedScanner
from cvxcert.primal.solution_cuts import in_costs_only
from cvxcert.recourse.integer import recourse_of
from cvxcert.search.context import only
from cvxcert.uncertainty.flips import Flips
from tests.support.random_cases import for_seeds


def binaries(size, at_most=math.inf):
    return np.array([z for z in itertools.product([0, 1], repeat=size) if sum(z) <= at_most])


def began(result, name):
    return any(step.step == f"{name} begins" for step in result.history)


def assert_closes(problem, uncertainty, worst, method):
    with only(method):
        result = cc.certify(problem, uncertainty)
    assert (result.attained, result.bound) == pytest.approx((worst, worst), rel=3e-6, abs=1e-14)
    assert began(result, method) or math.isinf(worst)
    return result


def random_switches(rng, size=5):
    """Whole units, a slack with a penalty, failures in the constants and in the matrix; and its closed form."""
    supply, costs, need = rng.integers(0, 6, (2, size)), rng.integers(1, 9, size), rng.integers(4, 12, 2)
    rows, unit, penalty = 10.0 ** rng.integers(-4, 5, 2), 10.0 ** rng.integers(-4, 5), rng.choice([3, 1e4])
    shut, on, short = cp.Parameter(size), cp.Variable(size, boolean=True), cp.Variable(2, nonneg=True)
    working, limits = (cp.multiply(1 - shut, on), []) if rng.random() < 0.5 else (on, [on <= 1 - shut])
    limits += [cp.multiply(rows, supply @ working + short - need) >= 0, cp.sum(on) <= 2 + cp.sum(shut)]

    def value(z, chosen=None):
        y = binaries(size, 2 + sum(z))
        y = y[(y <= 1 - z).all(axis=1) & (True if chosen is None else y[:, 0] == chosen)]
        return unit * (y @ costs + penalty * np.maximum(need - y @ supply.T, 0).sum(axis=1)).min(initial=1e99)

    return cp.Problem(cp.Minimize(unit * (costs @ on + penalty * cp.sum(short))), limits), shut, value


@pytest.mark.parametrize("method", ["enumerate", "support", "restrictions"])
@for_seeds(3)
def test_integer_recourse_against_brute_force(method, seed):
    problem, shut, value = random_switches(np.random.default_rng(seed))
    failures = cc.Binary(shut, at_most=2)
    result = assert_closes(problem, failures, worst := max(map(value, binaries(5, 2))), method)
    if method != "restrictions":
        assert cc.verify(result.certificate, problem, failures).bound == pytest.approx(worst, rel=1e-6)


@for_seeds(8)
def test_cuts_from_solutions_against_brute_force(seed):
    """Items of up to 2 units, which one or two failures remove, with either sign of gain."""
    rng = np.random.default_rng(seed)
    most, weights, prices = rng.integers(1, 3), rng.integers(1, 9, (2, 6)), rng.integers(1, 5, 5)
    gains = rng.integers(-2, 20, 6) * rng.choice([1, 1, 0.37e-4, 1.1e5])
    first, second, is_alive = rng.integers(0, 5, 6), rng.integers(0, 5, 2), rng.random() < 0.5
    p, take = cp.Parameter(5), cp.Variable(6, integer=True)
    gone = 1 - p if is_alive else p
    rows = [take >= 0, take <= most * (1 - gone[first]), take[:2] <= most * (1 - gone[second])]
    problem = cp.Problem(cp.Maximize(gains @ take), [*rows, weights @ take <= 15])
    every = np.array(list(itertools.product(range(most + 1), repeat=6)))
    every = every[(every @ weights.T <= 15).all(axis=1)]
    attacks = [z for z in binaries(5) if prices @ z <= 4]
    worst = min((every[every @ z[first] + every[:, :2] @ z[second] == 0] @ gains).max() for z in attacks)
    assert_closes(problem, cc.Binary(p, [prices @ gone <= 4]), worst, "solution cuts")


@pytest.mark.parametrize(
    ("row", "worst"),
    [(lambda y: y[0] <= y[1], 0), (lambda y: y[0] == y[1], 0), (lambda y: cp.sum(y) >= 1, 1)],
)
def test_no_item_is_dropped_that_another_row_needs(row, worst):
    gone, y = cp.Parameter(2), cp.Variable(2, boolean=True)
    problem, one = cp.Problem(cp.Maximize([2, 1] @ y), [y <= 1 - gone, row(y)]), cc.Binary(gone, at_most=1)
    instance = read_instance(problem, one)
    assert in_costs_only(instance.inner, instance.region.joint) is None
    with only("solution cuts"):
        assert cc.certify(problem, one).bound == -math.inf
    assert cc.certify(problem, one).bound == worst


@pytest.mark.parametrize(
    ("make", "worst"),
    [
        (lambda p: cc.Budget(p, 0, 1, 1.5, "up"), 0.5),
        (lambda p: cc.Ellipsoid(p, 0, 1, 1), 3**-0.5),
    ],
)
def test_uncertain_costs_have_their_worst_case_inside_a_face(make, worst):
    p, pick = cp.Parameter(3), cp.Variable(3, boolean=True)
    assert_closes(cp.Problem(cp.Minimize(p @ pick), [cp.sum(pick) == 1]), make(p), worst, "solution cuts")


def test_a_continuous_set_is_split_where_the_integers_change():
    p, y = cp.Parameter(), cp.Variable(integer=True)
    assert_closes(cp.Problem(cp.Minimize(cp.abs(y - p))), cc.Box(p, 0, 1), 0.5, "restrictions")
    assert_closes(cp.Problem(cp.Minimize(cp.abs(y - p))), cc.Box(p, -0.3, 2.9), 0.5, "restrictions")
    assert_closes(cp.Problem(cp.Minimize(y), [y >= p]), cc.Box(p, 0, 2.5), 3, "restrictions")


def random_flows(rng, size=6):
    """Lines with squared losses or a round limit. Returns it in wide units, and its value from the plain one."""
    reach, costs, need = rng.uniform(0, 1, (2, size)), rng.uniform(0.5, 2, size), rng.uniform(1, 3, 2)
    spelling = rng.integers(3)

    def build(shut, length, unit):
        x, short = cp.Variable((2, size)) / length, cp.Variable(2, nonneg=True)
        carried, limit = x[0], cp.norm(x, axis=0) <= 2 * (1 - shut)
        if spelling:
            carried, limit = cp.multiply(1 - shut, x[0]), cp.norm(x, axis=0) <= 2
        if spelling == 2:
            carried, limit = x[0], cp.abs(x) <= 2 * cp.vstack([1 - shut] * 2)
        cost = costs @ cp.square(x[0]) + cp.sum_squares(x[1] - 0.3) + 20 * cp.sum(short)
        return cp.Problem(cp.Minimize(unit * cost), [reach @ carried + short == need, limit])

    shut, plain, unit = cp.Parameter(size), cp.Parameter(size), 10.0 ** rng.integers(-4, 5)
    reference = build(plain, 1, 1)

    def value(z):
        plain.value = z
        return unit * reference.solve("CLARABEL")

    return build(shut, 10.0 ** rng.integers(-3, 4), unit), shut, value


@pytest.mark.parametrize("method", ["enumerate", "restrictions"])
@for_seeds(2)
def test_conic_recourse_against_brute_force(method, seed):
    problem, shut, value = random_flows(np.random.default_rng(seed), 4)
    failures = cc.Binary(shut, at_most=1)
    result = assert_closes(problem, failures, worst := max(map(value, binaries(4, 1))), method)
    if method == "enumerate":
        assert cc.verify(result.certificate, problem, failures).bound == pytest.approx(worst, rel=2e-6)


def returned(steps):
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value


def scanned(problem, shut):
    """Its recourse and flips, and each scenario of up to two failures as a point and as an index array."""
    instance = read_instance(problem, cc.Binary(shut, at_most=2))
    polytope, points = instance.region.joint, binaries(shut.size, 2)
    flipped = np.array([[*np.flatnonzero(z), -1, -1][:2] for z in points])
    recourse = recourse_of(instance.inner, polytope.entry_magnitudes())
    return recourse, Flips(polytope, polytope.lower), points, flipped


@pytest.mark.slow
@for_seeds(6)
def test_a_repair_with_cones_serves_most_scenarios_and_none_above_the_cutoff(seed):
    problem, shut, value = random_flows(np.random.default_rng(seed))
    recourse, flips, points, flipped = scanned(problem, shut)
    values = np.array([value(z) for z in points])
    repairer, cutoff = ConeRepairer(recourse, flips, ScanMeter()), np.sort(values)[-4] * (1 - 1e-5)
    finish(repairer.centre(cutoff, Settings()))
    repaired = returned(repairer.repair(flipped, 1.0))
    assert values[repaired].max() <= cutoff
    assert repaired.sum() >= 0.4 * (values <= cutoff).sum()


def test_a_scan_solves_few_milps(monkeypatch):
    problem, shut, value = random_switches(np.random.default_rng(1), 9)
    recourse, flips, points, flipped = scanned(problem, shut)
    values, solves, solve = np.array([value(z) for z in points]), [], recourse.solve
    monkeypatch.setattr(recourse, "solve", lambda scenario: solves.append(1) or solve(scenario))
    cutoff = np.sort(values)[-3] * (1 + 1e-3)
    batches = list(RestrictedScanner(recourse, flips, False).run(flipped, lambda: cutoff, 0, Settings()))
    assert sum(batch.count for batch in batches) == len(points) > 2 * len(solves)
    found = np.concatenate([batch.values for batch in batches])
    assert np.sort(found) == pytest.approx(np.sort(values[values > cutoff]))


def test_a_cone_with_no_interior_gives_no_false_bound():
    p, x = cp.Parameter(), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(1 + x[0]), [cp.norm(x) <= 1, x[1] >= p])
    assert cc.certify(problem, cc.Scenarios(p, [0, 1])).bound >= 1 - 1e-6


@pytest.mark.slow
@for_seeds(3)
def test_a_design_with_integer_recourse_against_brute_force(seed):
    problem, shut, value = random_switches(np.random.default_rng(seed), 4)
    on = next(v for v in problem.variables() if v.size == 4)
    failures = cc.Binary(shut, [shut[0] == 0], at_most=2)
    best = min(max(value(z, chosen) for z in binaries(4, 2) if not z[0]) for chosen in (0, 1))
    plan = cc.design(problem, failures, [on[0]])
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(best, rel=2e-6))
    assert cc.verify(plan.certificate, problem, failures).bound == pytest.approx(best, rel=2e-6)


def test_a_design_is_not_judged_by_its_relaxation():
    """Half a truck would cost less than the spare, and a whole one costs more."""
    need, spare, truck = cp.Parameter(), cp.Variable(boolean=True), cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(3 * spare + 4 * truck), [spare + 2 * truck >= need, truck >= 0])
    plan = cc.design(problem, cc.Box(need, 0, 1), [spare])
    assert (plan.status, plan.cost, plan.values[spare]) == ("optimal", 3, 1)
    with pytest.raises(cc.ModelError, match="is integer"):
        cc.design(problem, cc.Box(need, 0, 1), [spare], method="rlt")
    assert cc.design(problem, cc.Independent(need, 0.9), [spare]).cost == pytest.approx(3)  # and not 0.9 * 2


@pytest.mark.slow
def test_a_design_with_a_quadratic_cost_and_a_cone():
    need, stock, rush = cp.Parameter(2), cp.Variable(), cp.Variable(2)
    cost = 2 * stock + cp.square(stock + rush[0] - need[0]) + cp.square(rush[0])
    problem = cp.Problem(cp.Minimize(cost), [cp.norm(rush) <= 5, rush[1] >= need[1]])
    plan = cc.design(problem, cc.Box(need, [6, 0], [10, 3]), [stock], tolerance=1e-5)
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(18, rel=2e-5))  # 2 * 8 + 2 ** 2 / 2


@pytest.mark.slow
def test_a_design_with_both_integers_and_a_quadratic_cost():
    pytest.importorskip("pyscipopt")
    failed, on, make = cp.Parameter(3), cp.Variable(3, boolean=True), cp.Variable(3, nonneg=True)
    rows = [make <= 10 * on, on <= 1 - failed, cp.sum(make) == 6]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(make) + [5, 6, 8] @ on), rows)
    plan = cc.design(problem, cc.Binary(failed, [failed[0] == 0], at_most=1), [on[0]], work_limit=5)
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(2 * 3**2 + 5 + 8, rel=2e-6))

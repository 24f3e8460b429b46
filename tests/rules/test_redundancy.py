"""What an LP says twice is taken out, and nothing else is."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from benchmarks.respelling import redundant_rows, split_equalities
from cvxcert.api.instance import read_instance
from cvxcert.checker.rational.affine import Unproved
from cvxcert.checker.rules import Step
from cvxcert.duality.presolve.presolved import PresolvedLP
from tests.support.oracle import assert_exact, solved
from tests.support.random_cases import for_seeds
from tests.support.routes import certify_by


def transport(rng, digits=0):
    """Two-way lanes from sites that may fail, and the worst cost by brute force."""
    down, ship, short = cp.Parameter(3), cp.Variable((3, 2)), cp.Variable(2, nonneg=True)
    lanes, need = rng.uniform(2, 9, (3, 2)).round(digits), rng.uniform(4, 9, 2).round(digits)
    limits = cp.abs(ship) <= cp.multiply(lanes, 1 - down[:, None])
    cost = cp.sum(cp.multiply(rng.integers(1, 5, (3, 2)), cp.abs(ship))) + 20 * cp.sum(short)
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(ship, axis=0) + short == need, limits])
    values = []
    for point in (z for z in product([0.0, 1.0], repeat=3) if sum(z) <= 2):
        down.value = np.array(point)
        values.append(solved(problem))
    return problem, cc.Binary(down, at_most=2), max(values)


def entries(problem, uncertainty):
    lp = read_instance(problem, uncertainty).normalised().lp
    return len(lp.tensor.value), int(lp.equality.sum())


@for_seeds(3)
@pytest.mark.parametrize("respell", [redundant_rows, split_equalities])
def test_a_respelling_leaves_the_same_lp_and_has_a_strict_certificate(respell, seed):
    problem, failures, truth = transport(np.random.default_rng(seed))
    other, _ = respell(problem, failures)
    assert entries(other, failures) == entries(problem, failures)
    result = certify_by(["cut tree", "dual tree"], other, failures)
    assert_exact(result, truth)
    assert [step["rule"] for step in result.certificate.document["proof"]["steps"]][:2] == [
        "merge",
        "implied",
    ]
    assert cc.verify(result.certificate, other, failures).valid


def test_a_sum_along_an_axis_is_implied():
    problem, failures, _ = transport(np.random.default_rng(0))
    totals = [cp.sum(problem.constraints[1].expr, axis=axis) <= 0 for axis in (0, 1)]
    assert entries(cp.Problem(problem.objective, problem.constraints + totals), failures) == entries(
        problem, failures
    )


def test_a_rounded_sum_is_kept_for_a_proof():
    problem, failures, truth = transport(np.random.default_rng(1), digits=7)
    other = cp.Problem(problem.objective, [*problem.constraints, cp.sum(problem.constraints[1].expr) <= 0])
    assert read_instance(other, failures).normalised().redundancy.rounded
    assert_exact(certify_by(["cut tree", "dual tree"], other, failures), truth)
    for options in ({"proof": True}, {"method": "enumerate"}):
        assert_exact(result := cc.certify(other, failures, **options), truth)
        assert cc.verify(result.certificate, other, failures).valid


@pytest.mark.parametrize(
    "extra",
    [
        lambda x, up: cp.sum(x) <= 1e12 * cp.sum(up) - 1,
        lambda x, up: x[0] <= 1e12 * up[0] - 2.0**-13,
        lambda x, up: x[0] + 1e-17 * x[1] <= 1e12 * up[0],
        lambda x, up: x[0] == 1e12 * up[0],
    ],
)
def test_a_row_that_is_tighter_by_its_last_digit_stays(extra):
    down, x = cp.Parameter(2), cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [x <= 1e12 * (1 - down), extra(x, 1 - down)])
    lp = read_instance(problem, cc.Binary(down)).normalised().lp
    assert 3 in lp.tensor.row


def test_helpers_that_the_user_reads_keep_their_values():
    need, x, first, second = cp.Parameter(), cp.Variable(), cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Minimize(first + second), [x == need, first >= x, second >= x])
    solution = cc.certify(problem, cc.Box(need, 0, 3)).solution
    assert solution[first] == solution[second] == 3


def test_a_conflict_names_the_side_of_a_split_equality_that_it_needs():
    need, x = cp.Parameter(), cp.Variable(2)
    rows = [cp.sum(x) <= need, cp.sum(x) >= need, x <= 1]
    conflict = cc.certify(cp.Problem(cp.Minimize(x[0]), rows), cc.Box(need, 0, 3)).conflict
    assert [row.id for row in conflict] == [rows[1].id, rows[2].id]


@pytest.mark.parametrize(("cost", "prices"), [(2, [0, 2]), (-2, [2, 0])])
def test_each_side_of_a_split_equality_has_its_own_price(cost, prices):
    need, x = cp.Parameter(), cp.Variable(2)
    rows = [cp.sum(x) <= need, cp.sum(x) >= need]
    duals = cc.certify(cp.Problem(cp.Minimize(cost * cp.sum(x)), rows), cc.Box(need, 1, 3)).duals
    assert [duals[row] for row in rows] == prices


def test_the_rules_refuse_a_tighter_row_and_forget_feasibility():
    need, x = cp.Parameter(), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[0]), [x[0] >= need, x[0] >= need + 1, x[1] <= 0])
    instance = read_instance(problem, cc.Box(need, 0, 3))
    start = PresolvedLP.of(instance.lp, instance.region.joint).known_feasible(Step("feasible", ()))
    for rule, item in [("implied", (1, 2, 1)), ("merge", (1, 2))]:
        assert not start.after(rule, [item]).rational.feasible
    for rule, item in [
        ("implied", (2, 1, 1)),
        ("implied", (1, 1, 1)),
        ("implied", (1, 0, 1)),
        ("merge", (1, 0)),
    ]:
        with pytest.raises(Unproved):
            start.after(rule, [item])

"""The RLT bound, the dual and ``evaluate`` on random problems, against brute force."""

from math import inf

import numpy as np
import pytest
from hypothesis import assume

import cvxcert as cc
from tests.support.oracle import at_most, minimum, near, solved
from tests.support.random_cases import binary, box, for_seeds, polyhedron, random_case
from tests.support.routes import as_if_large


@pytest.mark.slow
@for_seeds(60)
def test_no_scenario_beats_an_rlt_bound(seed):
    case = random_case(seed)
    with as_if_large():
        for tighten, products in ((True, "auto"), (True, "local"), (False, "full")):
            case.check(
                cc.certify(case.problem, case.uncertainty, method="rlt", tighten=tighten, products=products)
            )


@pytest.mark.slow
@for_seeds(30)
def test_more_products_and_tightening_never_loosen_the_relaxation(seed):
    case = random_case(seed)

    def bound(products, tighten):
        with as_if_large():
            relaxation = cc.rlt(case.problem, case.uncertainty, products=products, tighten=tighten)
        return case.sign * solved(relaxation.problem)

    full = bound("full", True)
    assume(full > -inf)  # no scenario has a dual solution, which says nothing of the primal
    assert at_most(case.values.max(), full)
    assert at_most(full, bound("local", True))
    assert at_most(full, bound("full", False))
    assert bound("auto", True) == near(full)


def best_affine_policy(lp, points):
    """The least worst cost of a recourse ``y = Y @ (1, x)``. The variables are that cost, and ``Y``."""
    blocks, equality = [], []
    for x in points:
        rows = np.r_[lp.at(x), np.eye(len(lp.nonneg))[lp.nonneg]]
        rows[0] *= -1
        blocks.append(np.c_[rows[:, 0], np.arange(len(rows)) == 0, np.kron(rows[:, 1:], np.append(1, x))])
        equality += [*lp.equality, *[False] * lp.nonneg.sum()]
    width = blocks[0].shape[1]
    return minimum(
        np.vstack([np.eye(1, width, 1), *blocks]), np.array([False, *equality]), np.zeros(width, bool)
    )


@pytest.mark.slow
@for_seeds(40)
def test_the_plain_full_rlt_is_the_best_affine_policy(seed):
    case = random_case(seed, (box, polyhedron, binary), only_rhs=True)
    assume(case.values.min() > -inf)
    relaxation = cc.rlt(case.problem, case.uncertainty, products="full", tighten=False)
    assert case.sign * solved(relaxation.problem) == near(best_affine_policy(case.lp, case.points))


@for_seeds(40)
def test_the_dual_has_the_primal_value(seed):
    case = random_case(seed)
    dual, x = cc.dual(case.problem), case.points[seed % len(case.points)]
    for parameter, value in case.scenario_at(x).items():
        parameter.value = value
    primal, value = case.lp.value(x), case.sign * solved(dual.problem)
    assert value == near(primal) or (primal, value) == (inf, -inf)


@for_seeds(40)
def test_warm_solves_match_cold_ones(seed):
    case = random_case(seed)
    values = cc.evaluate(case.problem, map(case.scenario_at, case.points))
    assert case.sign * values == near(case.values)

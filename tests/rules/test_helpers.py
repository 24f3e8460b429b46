"""Variables that only name data, another Variable or a side of a row are put back, in presolve and in repair."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import cvxcert as cc
from cvxcert.api.instance import read_instance
from cvxcert.checker.rational.affine import Unproved
from cvxcert.duality.presolve.presolved import PresolvedLP
from cvxcert.duality.presolve.standard_form import as_written
from cvxcert.engine.settings import Settings
from cvxcert.primal.repair.reduction import rows_under
from cvxcert.primal.serving import Allowance
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.uncertainty.listing import Listing
from tests.support.oracle import assert_exact, minimum, solved
from tests.support.random_cases import for_seeds
from tests.support.routes import certify_by

POINTS = [np.array(z, float) for z in product((0, 1), repeat=4) if sum(z) <= 2]


def sourcing(rng):
    """Three customers and four sites, with a helper for every side."""
    down, ship, short = cp.Parameter(4), cp.Variable((3, 4), nonneg=True), cp.Variable(3, nonneg=True)
    left, sent, served, alias = cp.Variable(4), cp.Variable(4), cp.Variable(3), cp.Variable(3)
    rows = [left == cp.multiply(rng.integers(3, 9, 4), 1 - down), sent == cp.sum(ship, axis=0), sent <= left]
    rows += [alias == short, served == cp.sum(ship, axis=1) + alias, 2 * served >= rng.integers(8, 16, 3)]
    cost = cp.sum(cp.multiply(rng.integers(1, 9, (3, 4)), ship)) + 20 * cp.sum(short)
    problem, values = cp.Problem(cp.Minimize(cost), rows), []
    for down.value in POINTS:
        values.append(solved(problem))
    return problem, cc.Binary(down, at_most=2), values


@for_seeds(6)
def test_the_rules_see_through_helpers(seed):
    problem, failures, values = sourcing(np.random.default_rng(seed))
    result = certify_by(["dual tree", "cut tree"], problem, failures, proof=True)
    assert_exact(result, max(values))
    assert "substitute" in [step["rule"] for step in result.certificate.document["proof"]["steps"]]
    assert cc.verify(result.certificate, problem, failures).valid


@for_seeds(6)
def test_the_rows_of_repair_have_a_point_just_where_the_lp_is_under_the_cutoff(seed):
    problem, failures, values = sourcing(np.random.default_rng(seed))
    instance, cutoff = read_instance(problem, failures), np.median(values) + 0.25
    inner = InnerLP(instance.lp, instance.region.joint.entry_magnitudes())
    rows = rows_under(inner, Listing(instance.region, Settings()).flips, cutoff, Allowance())
    assert rows.equality[np.unique(rows.tensor.row)].sum() <= 6  # of 14
    for z, value in zip(POINTS, values, strict=True):
        matrix = np.r_[np.zeros((1, rows.tensor.shape[1])), rows.tensor.at(z).toarray()]
        free = np.zeros(matrix.shape[1], bool)
        assert (minimum(matrix, np.r_[False, rows.equality], free) == 0) == (value <= cutoff)


@pytest.mark.parametrize(
    ("item", "fault"),
    [((1, 1), "no free variable"), ((2, 2), "no free variable"), ((1, 2), "depends on the scenario")],
)
def test_the_conditions_of_the_substitute_rule(item, fault):
    z, signed, free = cp.Parameter(), cp.Variable(nonneg=True), cp.Variable()
    problem = cp.Problem(cp.Minimize(signed + free), [signed == free + z, (1 + z) * free >= 1])
    instance = read_instance(problem, cc.Binary(z))
    with pytest.raises(Unproved, match=fault):
        as_written(PresolvedLP.of(instance.lp, instance.region.joint)).after("substitute", [item])

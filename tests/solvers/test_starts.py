"""A solve starts from the first basis where that is nearer than the last, and a basic solution can be polished."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxcert.api.instance import read_model
from cvxcert.model.program import Program
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.solvers import highs

PLANTS, CUSTOMERS = 8, 150


def iterations_for(closed_plants):
    """Each plant has its own customers, who all turn to a dearer source when it closes."""
    closed = cp.Parameter(PLANTS)
    own, other = (cp.Variable((PLANTS, CUSTOMERS), nonneg=True) for _ in range(2))
    limits = [own + other >= 1, own + 0.5 * other <= 2 - 1.5 * closed[:, None]]
    lp = read_model(cp.Problem(cp.Minimize(cp.sum(own) + 3 * cp.sum(other)), limits), [closed]).lp
    inner, counts = InnerLP(lp, np.ones(PLANTS + 1)), []
    assert inner.solve(np.zeros(PLANTS)).value == pytest.approx(PLANTS * CUSTOMERS)
    for plants in closed_plants:
        value = inner.solve(1.0 * np.isin(range(PLANTS), plants)).value
        assert value == pytest.approx((PLANTS + 2 * len(plants)) * CUSTOMERS)
        counts.append(inner._highs.getInfo().simplex_iteration_count)
    return counts


def test_unrelated_failures_start_from_the_scenario_with_none():
    counts = iterations_for([[k % PLANTS] for k in range(30)])
    assert counts[1] >= 2 * CUSTOMERS and np.median(counts) < 2 * CUSTOMERS


def test_neighbours_far_from_the_first_scenario_start_from_each_other():
    counts = iterations_for([[0, 1, 2, 3, 4, 5 + k % 3] for k in range(30)])
    assert np.median(counts) <= 2 * CUSTOMERS


def solved(rows, equality, method="simplex"):
    program = Program.free(np.array([0.0, 1, 1]), sp.csr_array(rows), np.array(equality, bool))
    solver = highs.load(program, {"presolve": "off", "solver": method})
    solver.changeColsBounds(2, np.arange(2, dtype=np.int32), np.zeros(2), np.full(2, 9.0))
    assert highs.run(solver) == highs.Status.kOptimal
    return solver


@pytest.mark.parametrize(("method", "change"), [("simplex", [3e-9, 1e-9]), ("ipm", [0, 0])])
def test_a_correction_meets_the_tight_rows_where_a_basis_is_factorised(method, change):
    solver = solved(np.array([[-3.0, 1, 1], [-1, 1, -1], [5, 1, 2]]), [True, True, False], method)
    assert highs.basic_correction(solver, np.array([4e-9, 2e-9, 7])) == pytest.approx(change, rel=1e-9)


@pytest.mark.parametrize("rows", [np.zeros((0, 3)), np.array([[1.0, 0, 0]])])
def test_without_a_matrix_there_is_nothing_to_correct(rows):
    assert not highs.basic_correction(solved(rows, [False] * len(rows)), np.ones(len(rows))).any()

"""A node's LP stops early only with a bound that is enough, and leaves out only rows that the bounds imply."""

from math import inf

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

from cvxcert.engine.settings import Settings
from cvxcert.model.program import Program
from cvxcert.solvers.node_lp import NodeLP

SIZE = 60


def covering(seed):
    rng = np.random.default_rng(seed)
    matrix, costs = (
        rng.uniform(size=(SIZE, SIZE)) * (rng.uniform(size=(SIZE, SIZE)) < 0.2),
        rng.uniform(1, 2, SIZE),
    )
    rows, no = sp.csr_array(np.c_[-0.5 * matrix.sum(axis=1), matrix]), np.zeros(SIZE, bool)
    program = Program(np.append(0, costs), rows, no, np.zeros(SIZE), np.ones(SIZE), no)
    return program, linprog(costs, -matrix, -0.5 * matrix.sum(axis=1), bounds=(0, 1)).fun


def bound_of(program, enough):
    return NodeLP(program, np.ones(SIZE), 1.0).solve(program.lower, program.upper, Settings(), enough).bound


@pytest.mark.parametrize("seed", range(5))
def test_a_solve_stops_between_what_is_enough_and_the_optimum(seed):
    program, optimum = covering(seed)
    assert 0.5 * optimum < bound_of(program, 0.5 * optimum) < 0.99 * optimum


@pytest.mark.parametrize("share", [0.9999999, 1, 1.5, inf, -inf])
def test_a_solve_that_cannot_stop_early_gives_the_optimum(share):
    program, optimum = covering(0)
    assert bound_of(program, share * optimum) == pytest.approx(optimum, rel=1e-9)


def test_rows_that_the_bounds_imply():
    rows = np.array([[1.0, -1, 0], [0.9, -1, 0], [0, 1, 1], [5, 0, -1], [0, 1, 0]])
    equality, bounds = np.arange(5) == 4, (np.zeros(2), np.array([1, inf]))
    program = Program(np.zeros(3), sp.csr_array(rows), equality, *bounds, np.zeros(2, bool))
    assert program.implied_rows().tolist() == [True, False, True, False, False]

"""LPs as dense arrays, and their values by SciPy. Nothing here comes from cvxcert."""

from dataclasses import dataclass
from math import inf, isinf

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog


@dataclass(frozen=True)
class DenseLP:
    """Minimise row 0 subject to the others being >= 0 or == 0. Row i is (1, y) @ tensor[i] @ (1, x)."""

    tensor: np.ndarray
    equality: np.ndarray
    nonneg: np.ndarray

    def at(self, x):
        return self.tensor @ np.append(1.0, x)

    def value(self, x):
        return minimum(self.at(x), self.equality, self.nonneg)

    def with_values(self, columns, values):
        """The LP with rows that hold these columns at these values."""
        rows = np.zeros((len(columns), *self.tensor.shape[1:]))
        rows[np.arange(len(columns)), columns, 0], rows[:, 0, 0] = 1, -np.asarray(values)
        equality = np.append(self.equality, np.ones(len(columns), bool))
        return DenseLP(np.concatenate([self.tensor, rows]), equality, self.nonneg)

    def problem(self, x, sign=1, y=None):
        """The LP in CVXPY, as Maximize of minus the objective if ``sign`` is -1."""
        y = cp.Variable(self.tensor.shape[1] - 1, name="y") if y is None else y

        def rows(chosen):
            t = self.tensor[chosen]
            terms = [x[k] * (m @ y) for k, m in enumerate(t[:, 1:, 1:].transpose(2, 0, 1)) if m.any()]
            return sum(terms, t[:, 1:, 0] @ y + t[:, 0, 1:] @ x + t[:, 0, 0])

        equal, unequal = np.flatnonzero(self.equality), np.flatnonzero(~self.equality)[1:]
        constraints = [rows(equal) == 0] if len(equal) else []
        constraints += [rows(unequal) >= 0] if len(unequal) else []
        constraints += [y[np.flatnonzero(self.nonneg[1:])] >= 0] if self.nonneg[1:].any() else []
        cost = rows([0])[0]
        return cp.Problem(cp.Minimize(cost) if sign > 0 else cp.Maximize(-cost), constraints)


def minimum(matrix, equality, nonneg, integer=None):
    """The least of row 0 of ``matrix @ (1, y)``: inf if the other rows cannot hold, -inf if there is none."""
    matrix = np.c_[np.where(abs(matrix) < 1e-13, 0, matrix), np.zeros(len(matrix))]  # linprog needs a column
    equal, unequal = matrix[1:][equality[1:]], matrix[1:][~equality[1:]]
    bounds = [(0 if signed else None, None) for signed in [*nonneg[1:], True]]
    options = {"integrality": None if integer is None else [*integer[1:], 0], "options": {"mip_rel_gap": 0}}

    def solve(cost):
        return linprog(cost, -unequal[:, 1:], unequal[:, 0], equal[:, 1:], -equal[:, 0], bounds, **options)

    if (found := solve(matrix[0, 1:])).success:
        return found.fun + matrix[0, 0]
    return -inf if solve(0 * matrix[0, 1:]).success else inf


def solved(problem):
    """The optimum of a CVXPY problem, with infeasible told from unbounded by a second solve."""
    sign = sign_of(problem)
    feasibility = cp.Problem(cp.Minimize(0), problem.constraints)
    if problem.constraints and feasibility.solve(solver="SCIPY") == inf:
        return sign * inf
    value = problem.solve(solver="SCIPY")
    return -sign * inf if isinf(value) else value


def near(value, tolerance=1e-5):
    return pytest.approx(value, rel=tolerance, abs=tolerance)


def at_most(smaller, larger, tolerance=1e-6):
    return smaller <= larger or smaller == near(larger, tolerance)


def sign_of(problem):
    return 1 if isinstance(problem.objective, cp.Minimize) else -1


def assert_brackets(result, truth, sign=1):
    assert at_most(sign * truth, sign * result.bound), f"the bound {result.bound} is false: {truth} occurs"
    assert at_most(sign * result.attained, sign * truth), f"{result.attained} is beyond the worst, {truth}"


def assert_exact(result, truth, sign=1):
    assert_brackets(result, truth, sign)
    assert (result.attained, result.bound) == (near(truth), near(truth))
    assert result.status == {inf: "infeasible", -inf: "unbounded"}.get(sign * truth, "exact")

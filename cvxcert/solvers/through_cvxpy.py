"""LPs on any other solver that CVXPY has."""

import math
import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.core.program import Program
from cvxcert.errors import SolverError
from cvxcert.solvers.gurobi import explain_failure
from cvxcert.solvers.settings import Settings, Solution

# First-order and conic solvers stop at 1e-4 to 1e-8 by default, which leaves too much to charge.
_ACCURACY: dict[str, dict[str, Any]] = {
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9},
    "CLARABEL": {"tol_feas": 1e-10, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9},
}
_TIME_OPTION = {
    "SCS": "time_limit_secs",
    "CLARABEL": "time_limit",
    "OSQP": "time_limit",
    "GUROBI": "TimeLimit",
    "SCIP": "limits/time",
}


def solve(program: Program, settings: Settings) -> Solution:
    matrix, rhs = program.sides()
    v = cp.Variable(matrix.shape[1], bounds=[program.lower, program.upper])
    # CVXPY's interface to SCIP skips rows without a variable, and then misplaces the multipliers.
    is_empty = np.diff(matrix.indptr) == 0
    if (np.where(program.equality, abs(rhs), rhs)[is_empty] > 1e-9).any():
        return Solution("infeasible")
    equal, unequal = (
        np.flatnonzero(program.equality & ~is_empty),
        np.flatnonzero(~program.equality & ~is_empty),
    )
    # Both are written as "minus the row", so that their multipliers have the same sign.
    equalities = [rhs[equal] - matrix[equal] @ v == 0] if len(equal) else []
    inequalities = [rhs[unequal] - matrix[unequal] @ v <= 0] if len(unequal) else []
    objective = cp.Minimize(program.objective[1:] @ v + program.objective[0])
    problem = cp.Problem(objective, equalities + inequalities)

    options = _options(settings)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # "may be inaccurate": the caller measures that itself
            problem.solve(solver=settings.solver, **options)
    except Exception as error:  # each solver has error classes of its own
        if settings.expired():
            return Solution("stopped")
        raise SolverError(f"{settings.solver} failed: {explain_failure(error, program)}") from error

    if problem.status in (cp.INFEASIBLE, cp.UNBOUNDED):
        return Solution("infeasible" if problem.status == cp.INFEASIBLE else "unbounded")
    if v.value is None or any(c.dual_value is None for c in problem.constraints):
        return Solution("stopped")
    multipliers = np.zeros(len(rhs))
    for rows, constraints in ((equal, equalities), (unequal, inequalities)):
        for constraint in constraints:
            multipliers[rows] = constraint.dual_value
    value = float(program.objective[1:] @ v.value + program.objective[0])
    return Solution("optimal" if problem.status == cp.OPTIMAL else "stopped", v.value, multipliers, value)


def _options(settings: Settings) -> dict[str, Any]:
    options = {} if "eps" in settings.options else dict(_ACCURACY.get(settings.solver, {}))
    if settings.solver in _TIME_OPTION and math.isfinite(settings.deadline):
        options[_TIME_OPTION[settings.solver]] = max(settings.remaining(), 1e-3)
    return options | dict(settings.options)

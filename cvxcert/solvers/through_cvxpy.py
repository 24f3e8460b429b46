"""LPs on any other solver that CVXPY has."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.engine.settings import Settings, Solution, pass_on_interrupt
from cvxcert.engine.work import require_time
from cvxcert.errors import SolverError
from cvxcert.model.program import Program
from cvxcert.model.tolerances import ACCURACY
from cvxcert.solvers.conic import SCS_INTERRUPTED
from cvxcert.solvers.options import flattened, time_limit

# First-order and conic solvers stop early by default, and their residuals would weaken our bounds.
_ACCURACY: dict[str, dict[str, Any]] = {
    "SCS": {"eps_abs": ACCURACY, "eps_rel": ACCURACY},
    "CLARABEL": dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), ACCURACY / 10),
    "OSQP": {"eps_abs": ACCURACY, "eps_rel": ACCURACY},
}
_TIME_OPTION = {"SCS": "time_limit_secs", **dict.fromkeys(("CLARABEL", "OSQP", "SCIPY"), "time_limit")}
# These take Ctrl-C away from Python, and CVXPY reports it as a failure.
_WAS_INTERRUPTED: dict[str, Callable[[Any], bool]] = {
    "SCS": lambda raw: raw["info"]["status_val"] == SCS_INTERRUPTED,
    "OSQP": lambda raw: raw.info.status == "interrupted",
    "ECOS": lambda raw: raw["info"]["exitFlag"] == -4,
}


def solve(program: Program, settings: Settings) -> Solution:
    size = program.rows.nnz + 2 * sum(program.rows.shape)
    require_time(size / 2e5, settings.remaining(), f"Setting up {settings.solver} for this LP")
    matrix, rhs = program.sides()
    v = cp.Variable(matrix.shape[1], bounds=[program.lower, program.upper])
    # Some of CVXPY's interfaces skip rows without a variable, and then misplace the multipliers.
    is_empty = np.diff(matrix.indptr) == 0
    if (np.where(program.equality, abs(rhs), rhs)[is_empty] > ACCURACY).any():
        return Solution("infeasible")
    equal, unequal = (np.flatnonzero(kind & ~is_empty) for kind in (program.equality, ~program.equality))
    # Both are written as "minus the row", so that their multipliers have the same sign.
    equalities = [rhs[equal] - matrix[equal] @ v == 0] if len(equal) else []
    inequalities = [rhs[unequal] - matrix[unequal] @ v <= 0] if len(unequal) else []
    objective = cp.Minimize(program.objective[1:] @ v + program.objective[0])
    problem = cp.Problem(objective, equalities + inequalities)

    own_end = math.inf  # when the solver's own time limit comes, by `settings.seconds()`
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # "may be inaccurate": the caller measures that itself
            options, _ = _options(settings)
            data, chain, inverse = problem.get_problem_data(settings.solver, solver_opts=options)
            if settings.expired():
                return Solution("stopped")
            options, limit = _options(settings)  # with the time that is left now
            own_end = settings.seconds() + limit
            raw = chain.solve_via_data(problem, data, False, bool(settings.options.get("verbose")), options)
            if settings.solver in _WAS_INTERRUPTED and _WAS_INTERRUPTED[settings.solver](raw):
                pass_on_interrupt(settings)
                return Solution("stopped")
            problem.unpack_results(raw, chain, inverse)
    except Exception as error:  # each solver has error classes of its own
        if settings.expired() or settings.seconds() >= own_end:
            return Solution("stopped")
        raise SolverError(f"{settings.solver} failed: {error}") from error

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


def _options(settings: Settings) -> tuple[dict[str, Any], float]:
    """Options as CVXPY takes them, and the time limit among them."""
    nest = "scipy_options" if settings.solver == "SCIPY" else None
    options = {} if "eps" in settings.options else dict(_ACCURACY.get(settings.solver, {}))
    # CVXPY takes entries out of the dicts that it is given.
    for name, value in flattened(settings.options, nest).items():
        options[name] = dict(value) if isinstance(value, dict) else value
    limit = math.inf
    if option := _TIME_OPTION.get(settings.solver):
        limit = time_limit(options, option, max(settings.remaining(), 1e-3))
        options |= {option: limit} if math.isfinite(limit) else {}
    return {nest: options} if nest else options, limit

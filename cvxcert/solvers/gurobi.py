"""MILPs and bilinear programs on Gurobi, which is optional."""

import math
from typing import Any

import numpy as np

from cvxcert.core.arrays import Ints
from cvxcert.core.program import Program
from cvxcert.errors import SolverError
from cvxcert.solvers.settings import Settings, Solution, SolveOptions


def explain_failure(error: Exception, program: Program) -> str:
    # CVXPY drops Gurobi's own message, so a failure of a model of that size is taken for the licence too.
    is_large = max(program.rows.shape[0], len(program.lower)) > 2_000
    if "size-limited" not in str(error) and not (is_large and "'GUROBI' failed" in str(error)):
        return str(error)
    return (
        f"this model has {len(program.lower):,} variables and {program.rows.shape[0]:,} rows, and the "
        "licence that comes with gurobipy takes 2,000 of each (200 variables if any are multiplied). "
        "Use a full licence, or another solver: HIGHS, or SCIP for method='bilinear'."
    )


def solve(program: Program, settings: Settings, how: SolveOptions, products: Ints) -> Solution:
    """Solve ``program``, where ``v[w] = v[a] * v[b]`` for each row ``(w, a, b)`` of ``products``."""
    import gurobipy as gp

    options = {"MIPGap": how.relative_gap, "MIPGapAbs": how.absolute_gap, "DualReductions": 0}
    options |= {"IntFeasTol": 1e-8, "FeasibilityTol": 1e-8, "TimeLimit": min(settings.remaining(), 1e100)}
    try:
        with _silent_environment(gp) as env, gp.Model(env=env) as model:
            for name, value in {**options, **settings.options}.items():
                model.setParam(name, value)
            kinds = np.where(program.integer, "I", "C")
            v = model.addMVar(len(kinds), program.lower, program.upper, program.objective[1:], kinds)
            model.ObjCon = program.objective[0]
            matrix, rhs = program.sides()
            model.addMConstr(matrix, v, np.where(program.equality, "=", ">"), rhs)
            if len(products):
                model.addConstr(v[products[:, 0]] == v[products[:, 1]] * v[products[:, 2]])
            model.optimize()

            if model.Status == gp.GRB.INTERRUPTED:
                settings.interrupted.set()
            if model.Status == gp.GRB.INFEASIBLE:
                return Solution("infeasible", bound=math.inf)
            values = v.X if model.SolCount else None
            if model.Status == gp.GRB.UNBOUNDED:
                return Solution("unbounded", values)
            if model.Status in (gp.GRB.NUMERIC, gp.GRB.SUBOPTIMAL, gp.GRB.INF_OR_UNBD):
                raise SolverError(f"Gurobi failed with the status {model.Status}.")
            finished = model.Status == gp.GRB.OPTIMAL
            objective = model.ObjVal if model.SolCount else math.inf
            bound = model.ObjBound if model.IsMIP else objective if finished else -math.inf
            bound = bound if bound > -1e99 else -math.inf
            return Solution("optimal" if finished else "stopped", values, None, objective, bound)
    except gp.GurobiError as error:
        raise SolverError(f"GUROBI failed: {explain_failure(error, program)}") from error


def _silent_environment(gp: Any) -> Any:
    environment = gp.Env(empty=True)
    environment.setParam("OutputFlag", 0)
    return environment.start()

"""LPs, MILPs and bilinear programs on Gurobi, which is optional."""

import math
from contextlib import nullcontext
from typing import Any

import numpy as np

from cvxcert.engine.settings import Settings, Solution, SolveOptions, pass_on_interrupt
from cvxcert.errors import LicenceError, SolverError
from cvxcert.model.arrays import Ints
from cvxcert.model.program import Program
from cvxcert.model.tolerances import ACCURACY
from cvxcert.solvers.options import flattened, for_believed_bound, time_limit

_HARMLESS = (
    *("Threads", "Seed", "TimeLimit", "WorkLimit", "NodeLimit", "SolutionLimit", "*MemLimit", "Nodefile*"),
    *("OutputFlag", "Log*", "DisplayInterval", "Method", "NodeMethod", "MIPFocus", "NumericFocus"),
    *("Heuristics", "NoRelHeur*", "RINS", "ImproveStart*", "VarBranch", "BranchDir", "*Cuts", "CutPasses"),
)
_CVXPY_KEYWORDS = ("env", "save_file", "reoptimize")


def solve(program: Program, settings: Settings, how: SolveOptions, products: Ints) -> Solution:
    """Solve ``program``, where ``v[w] = v[a] * v[b]`` for each row ``(w, a, b)`` of ``products``."""
    import gurobipy as gp

    is_lp, own = not program.integer.any() and not len(products), settings.options.get("env")
    size, (program, cones) = len(program.lower), program.lifted()
    try:
        environment = gp.Env(params={"OutputFlag": 0}) if own is None else nullcontext(own)
        with environment as env, gp.Model(env=env) as model:
            kinds = np.where(program.integer, "I", "C")
            v = model.addMVar(len(kinds), program.lower, program.upper, program.objective[1:], kinds)
            model.ObjCon = program.objective[0]
            matrix, rhs = program.sides()
            rows = model.addMConstr(matrix, v, np.where(program.equality, "=", ">"), rhs)
            if len(products):
                model.addConstr(v[products[:, 0]] == v[products[:, 1]] * v[products[:, 2]])
            for head, *axes in cones:
                model.addConstr(v[axes] @ v[axes] <= v[head] * v[head])
            _set_options(gp, model, settings, how, is_lp)
            if "save_file" in settings.options:
                model.write(settings.options["save_file"])
            model.optimize()

            if model.Status == gp.GRB.INTERRUPTED:
                pass_on_interrupt(settings)
            if model.Status == gp.GRB.INFEASIBLE:
                return Solution("infeasible", bound=math.inf)
            values = v.X[:size] if model.SolCount else None
            if model.Status == gp.GRB.UNBOUNDED:
                return Solution("unbounded", values)
            is_inaccurate = model.Status == gp.GRB.SUBOPTIMAL and not is_lp
            if is_inaccurate or model.Status in (gp.GRB.NUMERIC, gp.GRB.INF_OR_UNBD):
                raise SolverError(f"Gurobi failed with the status {model.Status}.")
            # Only ObjBound is a bound: a continuous bilinear model is no MIP, and yet it stops at a gap.
            bound = -math.inf if is_lp else _attribute(gp, model, "ObjBound", -math.inf)
            return Solution(
                "optimal" if model.Status == gp.GRB.OPTIMAL else "stopped",
                values,
                _attribute(gp, rows, "Pi", None) if is_lp else None,
                model.ObjVal if model.SolCount else math.inf,
                bound if abs(bound) < 1e99 else -math.inf,
            )
    except gp.GurobiError as error:
        if error.errno == gp.GRB.Error.SIZE_LIMIT_EXCEEDED:
            raise LicenceError(
                f"GUROBI failed: this model has {len(program.lower):,} variables and "
                f"{program.rows.shape[0]:,} rows, and the licence that comes with gurobipy takes 2,000 of "
                "each (200 variables if any are multiplied). Use a full licence, or another solver: HIGHS, "
                "or SCIP for method='bilinear'."
            ) from error
        kind = LicenceError if error.errno == gp.GRB.Error.NO_LICENSE else SolverError
        raise kind(f"GUROBI failed: {error}") from error


def _set_options(gp: Any, model: Any, settings: Settings, how: SolveOptions, is_lp: bool) -> None:
    # Gurobi ignores case and underscores in a name.
    spelling, theirs = {name.lower(): name for name in dir(gp.GRB.Param)}, {}
    for name, value in flattened(settings.options).items():
        if name not in _CVXPY_KEYWORDS:
            if model.getParamInfo(name) is None:
                raise SolverError(f"Gurobi does not take the option {name}={value!r}.")
            theirs[spelling.get(name.replace("_", "").lower(), name)] = value
    ours: dict[str, Any] = {"OutputFlag": int(bool(settings.options.get("verbose"))), "DualReductions": 0}
    if is_lp:
        options = ours | theirs
    else:
        model.Params.OutputFlag = 0
        model.resetParams()  # the user's environment may hold loose ones
        ours |= {"MIPGap": how.relative_gap, "MIPGapAbs": how.absolute_gap}
        ours |= {"IntFeasTol": 10 * ACCURACY, "FeasibilityTol": 10 * ACCURACY}
        ours |= {"Presolve": -1 if how.presolve else 0}
        gaps = ("MIPGap", "MIPGapAbs")
        options = for_believed_bound(ours, theirs, _HARMLESS, gaps, lambda name: model.getParamInfo(name)[2])
    options["TimeLimit"] = time_limit(options, "TimeLimit", min(settings.remaining(), 1e100))
    for name, value in options.items():
        model.setParam(name, value)


def _attribute(gp: Any, holder: Any, name: str, missing: Any) -> Any:
    try:
        return getattr(holder, name)
    except (AttributeError, gp.GurobiError):
        return missing

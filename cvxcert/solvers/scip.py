"""LPs, MILPs and bilinear programs on SCIP, which is optional."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from cvxcert.engine.settings import Settings, Solution, SolveOptions, pass_on_interrupt
from cvxcert.errors import SolverError
from cvxcert.model.arrays import Ints
from cvxcert.model.program import Program
from cvxcert.model.tolerances import SOLVER_TOLERANCE
from cvxcert.solvers.options import flattened, for_believed_bound, time_limit

_HARMLESS = (
    *("limits/time", "limits/*nodes", "limits/memory", "limits/solutions", "limits/bestsol", "lp/threads"),
    *("display/*", "timing/*", "randomization/*", "parallel/*", "heuristics/*", "nodeselection/*"),
    *("branching/*/priority", "separating/max*", "separating/*/freq"),
)


def solve(program: Program, settings: Settings, how: SolveOptions, products: Ints) -> Solution:
    """Solve ``program``, where ``v[w] = v[a] * v[b]`` for each row ``(w, a, b)`` of ``products``."""
    import pyscipopt

    model, is_lp = pyscipopt.Model(), not program.integer.any() and not len(products)
    model.hideOutput(not settings.options.get("verbose"))
    v, rows, size, (program, cones) = [], [], len(program.lower), (given := program).lifted()
    columns = zip(program.lower, program.upper, program.integer, program.objective[1:], strict=True)
    for low, high, whole, cost in columns:
        if settings.expired():  # a large model takes seconds to hand over
            return Solution("stopped")
        v.append(model.addVar(lb=_finite(low), ub=_finite(high), vtype="I" if whole else "C", obj=cost))
    model.addObjoffset(program.objective[0])
    matrix, rhs = program.sides()
    for i, (side, equal) in enumerate(zip(rhs, program.equality, strict=True)):
        if settings.expired():
            return Solution("stopped")
        entries = range(matrix.indptr[i], matrix.indptr[i + 1])
        total = pyscipopt.quicksum(matrix.data[e] * v[matrix.indices[e]] for e in entries)
        rows.append(model.addCons(total == side if equal else total >= side))
    for w, a, b in products:
        model.addCons(v[w] == v[a] * v[b])
    for head, *axes in cones:
        model.addCons(pyscipopt.sqrt(pyscipopt.quicksum(v[j] * v[j] for j in axes)) <= v[head])

    if not how.presolve:
        model.setPresolve(pyscipopt.SCIP_PARAMSETTING.OFF)
    if is_lp:  # SCIP has dual values only if its LP solver does all the work
        model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
        model.disablePropagation()
    options = _options(model, settings, how, is_lp)
    try:
        model.setParams(options)
        model.optimize()
    except Exception as error:  # PySCIPOpt raises plain Exceptions
        raise SolverError(f"SCIP failed: {error}") from error

    status = model.getStatus()
    if status == "userinterrupt":
        pass_on_interrupt(settings)
    if status == "infeasible" or (status == "inforunbd" and not program.objective[1:].any()):
        return Solution("infeasible", bound=math.inf)
    if status == "inforunbd":
        point = solve(replace(given, objective=0 * given.objective), settings, how, products)
        return Solution("unbounded") if point.status == "optimal" else Solution(point.status)
    values = np.array([model.getVal(variable) for variable in v[:size]]) if model.getNSols() else None
    if status == "unbounded":
        return Solution("unbounded", values)
    bound = -math.inf if is_lp else model.getDualbound()
    return Solution(
        "optimal" if status in ("optimal", "gaplimit") else "stopped",
        values,
        np.array([model.getDualsolLinear(row) for row in rows]) if is_lp and status == "optimal" else None,
        math.inf if values is None else model.getObjVal(),
        bound if abs(bound) < 1e19 else -math.inf,
    )


def _options(model: Any, settings: Settings, how: SolveOptions, is_lp: bool) -> dict[str, Any]:
    options = flattened(settings.options, "scip_params")
    if options and (unknown := sorted(options.keys() - model.getParams().keys())):
        raise SolverError(f"SCIP does not take the option {', '.join(unknown)}.")
    if not is_lp:
        gaps = {"limits/gap": how.relative_gap, "limits/absgap": how.absolute_gap}
        ours = gaps | {"numerics/feastol": SOLVER_TOLERANCE}
        options = for_believed_bound(ours, options, _HARMLESS, gaps, model.getParam)
    return options | {"limits/time": time_limit(options, "limits/time", min(settings.remaining(), 1e20))}


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None

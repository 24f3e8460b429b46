"""MILPs and bilinear programs on SCIP, which is optional."""

import math
from dataclasses import replace

import numpy as np

from cvxcert.core.arrays import Ints
from cvxcert.core.program import Program
from cvxcert.errors import SolverError
from cvxcert.solvers.settings import Settings, Solution, SolveOptions


def solve(program: Program, settings: Settings, how: SolveOptions, products: Ints) -> Solution:
    """Solve ``program``, where ``v[w] = v[a] * v[b]`` for each row ``(w, a, b)`` of ``products``."""
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    columns = zip(program.lower, program.upper, program.integer, program.objective[1:], strict=True)
    v = [
        model.addVar(lb=_finite(low), ub=_finite(high), vtype="I" if whole else "C", obj=cost)
        for low, high, whole, cost in columns
    ]
    model.addObjoffset(program.objective[0])
    matrix, rhs = program.sides()
    for i, (side, equal) in enumerate(zip(rhs, program.equality, strict=True)):
        entries = range(matrix.indptr[i], matrix.indptr[i + 1])
        total = pyscipopt.quicksum(matrix.data[e] * v[matrix.indices[e]] for e in entries)
        model.addCons(total == side if equal else total >= side)
    for w, a, b in products:
        model.addCons(v[w] == v[a] * v[b])

    limits = {"limits/gap": how.relative_gap, "limits/absgap": how.absolute_gap}
    limits |= {"limits/time": min(settings.remaining(), 1e20), "numerics/feastol": 1e-7}
    try:
        model.setParams({**limits, **settings.options})
        model.optimize()
    except Exception as error:  # PySCIPOpt raises plain Exceptions
        raise SolverError(f"SCIP failed: {error}") from error

    status = model.getStatus()
    if status == "userinterrupt":
        settings.interrupted.set()
    if status == "infeasible":
        return Solution("infeasible", bound=math.inf)
    if status == "inforunbd":
        point = solve(replace(program, objective=0 * program.objective), settings, how, products)
        return Solution("unbounded") if point.status == "optimal" else Solution(point.status)
    values = np.array([model.getVal(variable) for variable in v]) if model.getNSols() else None
    if status == "unbounded":
        return Solution("unbounded", values)
    bound = model.getDualbound()
    return Solution(
        "optimal" if status in ("optimal", "gaplimit") else "stopped",
        values,
        objective=math.inf if values is None else model.getObjVal(),
        bound=bound if bound > -1e19 else -math.inf,
    )


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None

"""Hand an LP, a MILP, a conic or a bilinear program to a solver, and keep of its answer what may be believed."""

import math
from dataclasses import replace

import numpy as np

from cvxcert.engine.settings import Settings, Solution, SolveOptions
from cvxcert.engine.work import charge
from cvxcert.errors import SolverError
from cvxcert.model.arrays import Floats, Ints
from cvxcert.model.program import Program
from cvxcert.solvers import conic, gurobi, highs, scip

_DEFAULT_OPTIONS = SolveOptions()
_NO_PRODUCTS = np.zeros((0, 3), np.intp)
GLOBAL_SOLVERS = {"GUROBI": gurobi.solve, "SCIP": scip.solve}


def solve(
    program: Program, settings: Settings, how: SolveOptions = _DEFAULT_OPTIONS, products: Ints = _NO_PRODUCTS
) -> Solution:
    """Solve ``program``, where ``v[w] = v[a] * v[b]`` for each row ``(w, a, b)`` of ``products``.

    A ``bound``, and the statuses "infeasible" and "unbounded", come only from a solve with our own tolerances, and
    for a MILP only from one without presolve. HiGHS confirms those statuses for an LP, and "unbounded" for a MILP.
    """
    is_global = program.integer.any() and settings.solver in GLOBAL_SOLVERS and not how.presolve
    if len(program.cones) and not is_global:  # which alone gives a bound
        if len(products):
            raise SolverError("A bilinear program over an ellipsoid is not supported.")
        return conic.solve(program, settings, how)
    if program.integer.any() or len(products):
        # A MILP's dual bound cannot be had through CVXPY, and nothing else proves its optimum.
        if settings.solver != "HIGHS" and settings.solver not in GLOBAL_SOLVERS:
            settings = settings.on_highs()
        found = _dispatch(program, settings, how, products)
        if found.status == "unbounded" and settings.solver != "HIGHS" and not len(products):
            return solve(program, settings.on_highs(), how)
        if how.presolve and found.status == "infeasible":
            return _dispatch(program, settings, replace(how, presolve=False), products)
        return replace(found, bound=-math.inf) if how.presolve else found
    # SCS, or loose options, can call an answer optimal that is far off, or a solvable LP infeasible or unbounded.
    if how.checked and len(program.lower) and (settings.solver != "HIGHS" or settings.options):
        found = _dispatch(program, settings, how, products)
        if found.status not in ("infeasible", "unbounded"):
            return replace(found, bound=-math.inf)
    return _dispatch(program, settings.on_highs(), how, products)


def _dispatch(program: Program, settings: Settings, how: SolveOptions, products: Ints) -> Solution:
    if settings.expired():
        return Solution("stopped")
    if settings.solver == "HIGHS":
        return highs.solve(program, settings, how)
    # Other solvers tell nothing while they run. A nominal charge lets a budget of work end all the same.
    size = program.rows.nnz + sum(program.rows.shape)
    charge(2e-3 + size / (1e4 if program.integer.any() or len(products) else 1e5))
    if settings.solver in GLOBAL_SOLVERS:
        return GLOBAL_SOLVERS[settings.solver](program, settings, how, products)
    from cvxcert.solvers import through_cvxpy  # workers never need CVXPY

    return through_cvxpy.solve(program, settings)


def solve_in_units(
    program: Program,
    units: Floats,
    objective_unit: float,
    settings: Settings,
    how: SolveOptions = _DEFAULT_OPTIONS,
    products: Ints = _NO_PRODUCTS,
) -> Solution:
    """Solve with each variable measured in its unit, and answer in the program's own terms.

    An integer variable comes back as a whole multiple of its unit.
    """
    scaled, row_units = program.in_units(units, objective_unit)
    limits = {name: getattr(how, name) / objective_unit for name in ("absolute_gap", "cutoff", "enough")}
    start = None if how.start is None else how.start / units
    tell = how.on_solution
    on_solution = tell and (lambda values: tell(values * units))
    found = solve(scaled, settings, replace(how, start=start, on_solution=on_solution, **limits), products)
    return Solution(
        found.status,
        None if found.values is None else found.values * units,
        None if found.multipliers is None else found.multipliers * objective_unit / row_units,
        found.objective * objective_unit,
        found.bound * objective_unit,
    )

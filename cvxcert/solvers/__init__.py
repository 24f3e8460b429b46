"""Hand an LP, a MILP, a conic or a bilinear program to a solver, and keep of its answer what may be believed."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxcert.core.arrays import Floats, Ints, power_of_two, with_one
from cvxcert.core.program import Program
from cvxcert.core.region import Polytope
from cvxcert.errors import SolverError
from cvxcert.solvers import conic, gurobi, highs, scip
from cvxcert.solvers.settings import Settings, Solution, SolveOptions

_MAX_SLIPS, _MAX_CORRECTIONS = 50, 3
_DEFAULT_OPTIONS = SolveOptions()
_NO_PRODUCTS = np.zeros((0, 3), np.intp)
GLOBAL_SOLVERS = {"GUROBI": gurobi.solve, "SCIP": scip.solve}


def solve(
    program: Program, settings: Settings, how: SolveOptions = _DEFAULT_OPTIONS, products: Ints = _NO_PRODUCTS
) -> Solution:
    """Solve ``program``, where ``v[w] = v[a] * v[b]`` for each row ``(w, a, b)`` of ``products``.

    A ``bound``, and the status "infeasible", come only from a solve with our own tolerances, and for a MILP
    only from one without presolve.
    """
    if len(program.cones):
        if len(products):
            raise SolverError("A bilinear program over an ellipsoid is not supported.")
        return conic.solve(program, settings, how)
    if program.integer.any() or len(products):
        # A MILP's dual bound cannot be had through CVXPY, and nothing else proves its optimum.
        if settings.solver != "HIGHS" and settings.solver not in GLOBAL_SOLVERS:
            settings = replace(settings, solver="HIGHS", options={})
        found = _dispatch(program, settings, how, products)
        if how.presolve and found.status == "infeasible":
            return _dispatch(program, settings, replace(how, presolve=False), products)
        return replace(found, bound=-math.inf) if how.presolve else found
    # SCS, or loose options, can call an answer optimal that is far off, or a feasible LP infeasible.
    if how.checked and len(program.lower) and (settings.solver != "HIGHS" or settings.options):
        found = _dispatch(program, settings, how, products)
        if found.status != "infeasible":
            return replace(found, bound=-math.inf)
    return _dispatch(program, replace(settings, solver="HIGHS", options={}), how, products)


def _dispatch(program: Program, settings: Settings, how: SolveOptions, products: Ints) -> Solution:
    if settings.expired():
        return Solution("stopped")
    if settings.solver == "HIGHS":
        return highs.solve(program, settings, how)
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
    found = solve(scaled, settings, replace(how, start=start, **limits), products)
    return Solution(
        found.status,
        None if found.values is None else found.values * units,
        None if found.multipliers is None else found.multipliers * objective_unit / row_units,
        found.objective * objective_unit,
        found.bound * objective_unit,
    )


def maximise_linear(polytope: Polytope, direction: Floats, settings: Settings) -> Floats | None:
    """The point of the set that goes furthest in ``direction``; ``None`` if none was found."""
    if polytope.balls:
        return _maximise_in_balls(polytope, direction, settings.builtin().within(settings.remaining()))
    for _ in range(_MAX_SLIPS):
        if (z := _solve_over(polytope, direction, settings)) is None:
            return None
        if (point := round_to_feasible(polytope, z, direction)) is not None:
            return point
        polytope = polytope.with_row(polytope.no_good_cut(np.round(z), polytope.binary), "slip")
    raise SolverError(
        "HiGHS keeps finding points outside the set. Its constraints need smaller coefficients."
    )


def _solve_over(polytope: Polytope, direction: Floats, settings: Settings) -> Floats | None:
    units = power_of_two(polytope.magnitudes()[1:])
    length = float(power_of_two(abs(direction * units).max(initial=0)))
    program = Program.over(polytope, np.append(0.0, -direction)).with_balls(polytope)
    how = SolveOptions(relative_gap=0.1 if polytope.balls else 1e-9)
    return solve_in_units(program, units, length, settings, how).values


def _maximise_in_balls(polytope: Polytope, direction: Floats, settings: Settings) -> Floats | None:
    """Where binaries are tied to a ball, the point only goes nearly furthest."""
    z = np.where(direction > 0, polytope.upper, polytope.lower)
    for ball in polytope.balls:
        z[ball.terms[1]] = ball.furthest(direction)
    if polytope.contains(z):
        return z
    if (polytope.binary & polytope.free).any():
        for candidates in (replace(polytope, balls=()), polytope):
            if (guess := _solve_over(candidates, direction, settings)) is None:
                return None
            whole = polytope.binary, np.round(guess)
            fixed = replace(
                polytope, lower=np.where(*whole, polytope.lower), upper=np.where(*whole, polytope.upper)
            )
            if (point := _maximise_in_balls(fixed, direction, settings)) is not None:
                return point
        return None
    # A conic solver ends a little outside. In slightly smaller balls, there is room to mend the rows.
    for share in (1.0, 1 - 1e-5):
        balls = tuple(replace(ball, radius=share * ball.radius) for ball in polytope.balls)
        if (guess := _solve_over(replace(polytope, balls=balls), direction, settings)) is None:
            return None
        guess = polytope.pulled_into_balls(np.clip(guess, polytope.lower, polytope.upper))
        point = round_to_feasible(replace(polytope, balls=()), guess)
        if point is not None and polytope.is_in_balls(point):
            return point
    return None


def _rounded_into_balls(polytope: Polytope, z: Floats) -> Floats | None:
    if polytope.contains(pulled := polytope.pulled_into_balls(z)):
        return pulled
    for share in (1e-7, 1e-4, 1e-1, 1.0):
        reach = share * (polytope.upper - polytope.lower) * ~polytope.binary
        near = replace(
            polytope, lower=np.maximum(polytope.lower, z - reach), upper=np.minimum(polytope.upper, z + reach)
        )
        if (point := _maximise_in_balls(near, 0 * z, Settings())) is not None:
            return point
    return None


def round_to_feasible(polytope: Polytope, z: Floats, direction: Floats | float = 0.0) -> Floats | None:
    """Remove a solver's slips from a point, keeping its rounded binaries; ``None`` if no point has those."""
    binary = polytope.binary
    z = np.clip(np.where(binary, np.round(z), z), polytope.lower, polytope.upper) + 0.0
    if polytope.balls:
        return _rounded_into_balls(polytope, z)
    if polytope.contains(z) or binary.all():
        return z if polytope.contains(z) else None
    # With the binaries in the constants, a big-M no longer hides the small terms beside it.
    rest = polytope.without(binary, np.where(binary, z, 0.0))
    for reach in (1e-6 * rest.magnitudes()[1:], np.inf):
        lower, upper = np.maximum(rest.lower, z[~binary] - reach), np.minimum(rest.upper, z[~binary] + reach)
        found = _solve_over(replace(rest, lower=lower, upper=upper), (direction + 0 * z)[~binary], Settings())
        if found is not None:
            z[~binary] = np.clip(found, lower, upper)
            return _corrected(polytope, z)
    return None


def _corrected(polytope: Polytope, z: Floats) -> Floats:
    """Solve for the step back into the set, in units of the slip, which a wide range hides from a solver."""
    slopes, ranges = polytope.rows[:, 1:], np.where(polytope.binary, 0.0, polytope.upper - polytope.lower)
    for _ in range(_MAX_CORRECTIONS):
        values, swings = polytope.rows @ with_one(z), abs(slopes) @ ranges
        misses = np.where(polytope.equality, abs(values), -values)
        if not (is_missed := (misses > polytope.row_slack_at(z)) & (swings > 0)).any():
            break
        units = power_of_two(ranges * (misses[is_missed] / swings[is_missed]).max())
        reach = np.where(ranges > 0, 1e4 * units, 0.0)
        constants = sp.csr_array(np.where(swings > 0, values, 0.0)[:, None])
        program = Program(
            objective=np.zeros(polytope.size + 1),
            rows=sp.csr_array(sp.hstack([constants, slopes], format="csr")),
            equality=polytope.equality,
            lower=np.maximum(polytope.lower - z, -reach),
            upper=np.minimum(polytope.upper - z, reach),
            integer=np.zeros(polytope.size, bool),
        )
        if (step := solve_in_units(program, units, 1.0, Settings()).values) is None:
            break
        z = np.clip(z + np.clip(step, program.lower, program.upper), polytope.lower, polytope.upper)
    return np.asarray(z)

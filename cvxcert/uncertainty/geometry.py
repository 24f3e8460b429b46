"""Points of a set that take a solver: the furthest in a direction, one near a guess, or one with given values."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxcert.engine.settings import Settings, SolveOptions
from cvxcert.errors import SolverError
from cvxcert.model.arrays import Floats, power_of_two, stack, with_one
from cvxcert.model.program import Program
from cvxcert.model.region import Polytope
from cvxcert.model.tolerances import ACCURACY, EPSILON, SOLVER_TOLERANCE, TOLERANCE
from cvxcert.solvers import solve_in_units

_MAX_CUTS = 50  # of 0/1 points that are in the set only within the MILP solver's tolerance


def maximise_linear(polytope: Polytope, direction: Floats, settings: Settings) -> Floats | None:
    """The point of the set that goes furthest in ``direction``; ``None`` if none was found."""
    if polytope.balls:
        return _maximise_in_balls(polytope, direction, settings.on_highs())
    for _ in range(_MAX_CUTS):
        if (z := _solve_over(polytope, direction, settings)) is None:
            return None
        if (point := round_to_feasible(polytope, z, direction)) is not None:
            return point
        polytope = polytope.with_row(polytope.no_good_cut(np.round(z), polytope.binary), "no-good cut")
    raise SolverError(
        "HiGHS keeps finding points outside the set. Its constraints need smaller coefficients."
    )


def _solve_over(polytope: Polytope, direction: Floats, settings: Settings) -> Floats | None:
    units = power_of_two(polytope.magnitudes()[1:])
    length = float(power_of_two(abs(direction * units).max(initial=0)))
    program = Program.over(polytope, np.append(0.0, -direction)).with_balls(polytope)
    how = SolveOptions(relative_gap=0.1 if polytope.balls else ACCURACY)
    return solve_in_units(program, units, length, settings, how).values


def _maximise_in_balls(polytope: Polytope, direction: Floats, settings: Settings) -> Floats | None:
    """The same for a set with balls. Where rows link binaries to a ball, the point is only near the optimum."""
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
            fixed = polytope.within(np.where(*whole, polytope.lower), np.where(*whole, polytope.upper))
            if (point := _maximise_in_balls(fixed, direction, settings)) is not None:
                return point
        return None
    # A conic solver ends a little outside. In slightly smaller balls, there is room to mend the rows.
    for share in (1.0, 1 - 10 * TOLERANCE):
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
    for share in (SOLVER_TOLERANCE, 1e-4, 1e-1, 1.0):
        reach = share * (polytope.upper - polytope.lower) * ~polytope.binary
        near = polytope.within(np.maximum(polytope.lower, z - reach), np.minimum(polytope.upper, z + reach))
        if (point := _maximise_in_balls(near, 0 * z, Settings())) is not None:
            return point
    return None


def round_to_feasible(polytope: Polytope, z: Floats, direction: Floats | float = 0.0) -> Floats | None:
    """A point of the set near a solver's ``z``, with the same rounded binaries; ``None`` if no point has those."""
    binary = polytope.binary
    z = np.clip(np.where(binary, np.round(z), z), polytope.lower, polytope.upper) + 0.0
    if polytope.balls:
        return _rounded_into_balls(polytope, z)
    if polytope.contains(z) or binary.all():
        return z if polytope.contains(z) else None
    # With the binaries in the constants, a big-M no longer hides the small terms beside it.
    rest = polytope.without(binary, np.where(binary, z, 0.0))
    for reach in (TOLERANCE * rest.magnitudes()[1:], np.inf):
        lower, upper = np.maximum(rest.lower, z[~binary] - reach), np.minimum(rest.upper, z[~binary] + reach)
        found = _solve_over(rest.within(lower, upper), (direction + 0 * z)[~binary], Settings())
        if found is not None:
            z[~binary] = np.clip(found, lower, upper)
            return _corrected(polytope, z)
    return None


def _corrected(polytope: Polytope, z: Floats) -> Floats:
    """Iterative refinement: solve for the step back into the set, with the rows' residuals scaled up to about 1."""
    slopes, ranges = polytope.rows[:, 1:], np.where(polytope.binary, 0.0, polytope.upper - polytope.lower)
    for _ in range(3):
        values, swings = polytope.rows @ with_one(z), abs(slopes) @ ranges
        residuals = np.where(polytope.equality, abs(values), -values)
        if not (is_violated := (residuals > polytope.row_slack_at(z)) & (swings > 0)).any():
            break
        units = power_of_two(ranges * (residuals[is_violated] / swings[is_violated]).max())
        reach = np.where(ranges > 0, 1e4 * units, 0.0)
        constants = sp.csr_array(np.where(swings > 0, values, 0.0)[:, None])
        rows = sp.csr_array(sp.hstack([constants, slopes], format="csr"))
        lower, upper = np.maximum(polytope.lower - z, -reach), np.minimum(polytope.upper - z, reach)
        program = Program(np.zeros(len(z) + 1), rows, polytope.equality, lower, upper, np.zeros(len(z), bool))
        if (step := solve_in_units(program, units, 1.0, Settings()).values) is None:
            break
        z = np.clip(z + np.clip(step, lower, upper), polytope.lower, polytope.upper)
    return np.asarray(z)


def preimage(polytope: Polytope, entries: Floats, guess: Floats | None = None) -> Floats | None:
    """Coordinates whose scenario is ``entries`` but for rounding, with as few causes as can be; else ``None``.

    A ``guess``, such as the coordinates in a similar set, is returned if it fits.
    """
    if guess is not None and len(guess) == polytope.size and polytope.contains(guess):
        is_whole = not (guess[polytope.binary] % 1).any()
        if is_whole and np.array_equal(polytope.scenario(guess), entries):
            return guess
    misses = polytope.image - sp.csr_array(entries[:, None]) @ sp.eye_array(1, polytope.size + 1)
    # A limit far from the point, such as 1e9 for none, excuses only its own rounding.
    sizes = polytope.entry_magnitudes()[1:]
    allowed = SOLVER_TOLERANCE * np.minimum(sizes, np.maximum(100 * abs(entries), 1.0)) + 5 * EPSILON * sizes
    for slack in (0 * allowed, allowed):
        room = sp.csr_array(slack[:, None]) @ sp.eye_array(1, polytope.size + 1)
        rows = stack([polytope.rows, room - misses, room + misses])
        equality = np.append(polytope.equality, np.zeros(2 * len(entries), bool))
        near = replace(polytope, rows=rows, equality=equality)
        z = maximise_linear(near, -polytope.cause.astype(float), Settings())
        if z is not None and (abs(polytope.scenario(z) - entries) <= 2 * allowed).all():
            return z
    return None

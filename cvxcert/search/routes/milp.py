"""The single-level MILP on a MILP solver, whose cuts can beat our own tree, but whose bound cannot be checked.

So that bound is used only where the data is well scaled, never comes through presolve, and is reported as final
only after a search has failed to beat it.
"""

import math
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from cvxcert.duality.mccormick import SingleLevelMilp
from cvxcert.duality.presolve.integrality import value_step
from cvxcert.duality.slope_ranges import with_slope_ranges
from cvxcert.engine.bound import Bound
from cvxcert.engine.pausing import mapped, pausable
from cvxcert.engine.scheduler import Steps
from cvxcert.engine.settings import Solution, SolveOptions
from cvxcert.engine.work import work_done
from cvxcert.errors import NoVerdictError
from cvxcert.model.arrays import Floats, power_of_two, sparse
from cvxcert.model.tolerances import ACCURACY, MILP_CANCELLATION, MILP_SPREAD
from cvxcert.search.context import SearchContext
from cvxcert.search.strategy import try_to_beat
from cvxcert.solvers import GLOBAL_SOLVERS, solve_in_units
from cvxcert.uncertainty.geometry import round_to_feasible

_MAX_EXCLUSIONS = 50
_YOUNG = 9.0  # the work up to which a solve gains more from a new cutoff than it loses by starting again


def is_well_scaled(milp: SingleLevelMilp, size: float) -> bool:
    """Whether a solver's tolerances, times the largest term of the objective, are small beside the value's ``size``."""
    program = milp.program
    reach = np.maximum(abs(program.lower), abs(program.upper))
    terms = abs(program.objective[1:]) * np.where(np.isfinite(reach), reach, milp.units)
    smallest = abs(program.in_units(milp.units)[0].rows[:, 1:].data).min(initial=1.0)
    return bool(terms.max(initial=0) <= MILP_CANCELLATION * size and smallest * MILP_SPREAD >= 1)


def maximise(
    context: SearchContext,
    milp: SingleLevelMilp,
    floor: Callable[[], float],
    confirm: Callable[[Floats, float], bool],
    how: SolveOptions,
) -> Generator[float, None, float]:
    """Bound the MILP's maximum, ignoring all at or below ``floor()``. It yields the bound so far after each turn.

    ``confirm(z, bound)`` solves the scenario found, and says whether the answer stands. If not, the MILP gained
    from its tolerances there; that scenario's value is now known, so a no-good cut removes it.
    """
    polytope, settings, bound = context.vertices.joint, context.settings, math.inf
    size, (lower, upper) = polytope.size, milp.bounds_with((polytope.lower, polytope.upper), *milp.ranges)
    program = replace(milp.program, lower=lower, upper=upper)
    settings = settings.for_outside_solver() if settings.solver in GLOBAL_SOLVERS else settings

    kept = program.reduced()[1]

    def coordinates(solution: Floats) -> Floats:
        values = np.zeros(len(kept))
        values[kept] = solution
        return values[:size]

    for _ in range(_MAX_EXCLUSIONS):
        least = own = floor()  # ``own`` rises with the scenarios that this solve finds
        solutions, small = list[Floats](), program.reduced()[0]  # since the solver may not presolve
        options = replace(how, cutoff=-least, lean=True, on_solution=solutions.append)
        solve = partial(solve_in_units, small, milp.units[kept], milp.objective_unit, settings, options)
        turns = pausable(solve)
        restart_until = work_done() + _YOUNG
        try:
            with closing(turns):
                while floor() <= own or work_done() > restart_until:
                    so_far = max(-next(turns) * milp.objective_unit, least)
                    z = round_to_feasible(polytope, coordinates(solutions[-1])) if solutions else None
                    if z is not None:
                        confirm(z, so_far)
                        own = floor()
                    solutions.clear()
                    yield so_far
            continue
        except StopIteration as end:
            found: Solution = end.value
        except NoVerdictError:
            break
        bound = min(bound, max(-found.bound, least))
        if found.values is None or -found.objective <= least:
            break
        z = round_to_feasible(polytope, values := coordinates(found.values))
        if (z is not None and (confirm(z, bound) or not polytope.is_discrete)) or found.status != "optimal":
            break
        cut = polytope.no_good_cut(np.round(values), polytope.binary & (polytope.visible | (z is None)))
        program = program.with_rows(sparse(0, np.arange(size + 1), cut, (1, program.rows.shape[1])))
    return bound


def bound_by_milp(context: SearchContext) -> Steps:
    milp, search, tolerance = context.forms.milp, context.search, context.settings.tolerance
    assert milp is not None
    step = float(value_step(context.forms.presolved_on_vertices))
    step = step if step > 1e3 * context.settings.margin(search.cutoff, max(tolerance, ACCURACY)) else 0.0

    def rounded(bound: float) -> float:
        return min(bound, step * math.floor(bound / step + 0.01)) if step and math.isfinite(bound) else bound

    def floor() -> float:
        least = (search.cutoff + search.prune_limit) / 2
        return max(least, step * (math.floor(least / step) + 0.9)) if step else least

    def confirm(z: Floats, bound: float) -> bool:
        optimum = search.evaluate(context.vertices.joint, z)
        return search.can_prune(rounded(bound)) or optimum.lower < optimum.upper  # an unsolved one stays in

    def report(bound: float) -> None:
        if (bound := rounded(bound)) < search.bound.value and not search.can_prune(bound):
            context.update_bound(Bound(bound, "milp"))

    # A scenario well past the threshold decides it, whatever the MILP's tolerances.
    enough = search.violation_limit + context.settings.margin(search.violation_limit, 1e-4)
    unit = float(power_of_two(min(milp.objective_unit, max(context.settings.unit, abs(search.cutoff)))))
    gap = max(context.settings.margin(search.cutoff) / 4, step / 2)
    how = SolveOptions(absolute_gap=gap, relative_gap=tolerance / 4, enough=-enough)
    turns = maximise(context, replace(milp, objective_unit=unit), floor, confirm, how)
    bound = rounded((yield from mapped(turns, report)))
    if bound < search.bound.value and not try_to_beat(context, bound):
        context.update_bound(Bound(bound, "milp"))


def find_slope_ranges(context: SearchContext) -> Steps:
    """Give the dual variables ranges from LPs. The routes that need the single-level MILP can then begin."""
    ranged = yield from with_slope_ranges(context.forms.presolved_on_vertices, context.settings)
    if ranged is not None:
        context.forms.note_ranges(ranged)


def suits_a_milp_solver(context: SearchContext) -> bool:
    milp, cutoff = context.forms.milp, context.search.cutoff
    if milp is None or not math.isfinite(cutoff) or not milp.program.integer.any():
        return False
    return is_well_scaled(milp, max(context.settings.unit, abs(cutoff)))

"""The single-level MILP on a MILP solver, whose cuts can beat our own tree, but whose bound cannot be checked.

So that bound is used only where the data is well scaled, never comes through presolve, and is reported as final
only after a search has failed to beat it.
"""

import math
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import scipy.sparse as sp

from cvxcert.duality.presolve.integrality import value_step
from cvxcert.duality.slope_ranges import with_slope_ranges
from cvxcert.engine.bound import Bound
from cvxcert.engine.pausing import pausable
from cvxcert.engine.scheduler import Steps
from cvxcert.engine.settings import Settings, Solution, SolveOptions
from cvxcert.engine.work import work_done
from cvxcert.errors import NoVerdictError
from cvxcert.model.arrays import Floats, entry_rows, power_of_two, sparse, sum_by
from cvxcert.model.program import Program
from cvxcert.model.tolerances import ACCURACY, MILP_CANCELLATION, MILP_SPREAD
from cvxcert.search.context import SearchContext
from cvxcert.search.strategy import try_to_beat
from cvxcert.solvers import GLOBAL_SOLVERS, solve, solve_in_units
from cvxcert.uncertainty.geometry import round_to_feasible

_MAX_EXCLUSIONS = 50
_YOUNG = 9.0  # the work up to which a solve gains more from a new cutoff than it loses by starting again


class _Goal:
    """The values that a solve must tell apart. Where every optimum is a multiple of ``step``, bounds round down."""

    def __init__(self, context: SearchContext) -> None:
        self._search, settings = context.search, context.settings
        step = float(value_step(context.forms.presolved_on_vertices))
        noise = settings.margin(self._search.cutoff, max(settings.tolerance, ACCURACY))
        self._step = step if step > 1e3 * noise else 0.0
        # A scenario well past the threshold decides it, whatever the MILP's tolerances.
        enough = self._search.violation_limit + settings.margin(self._search.violation_limit, 1e-4)
        gap = max(settings.margin(self._search.cutoff) / 4, self._step / 2)
        self.options = SolveOptions(
            absolute_gap=gap, relative_gap=settings.tolerance / 4, enough=-enough, lean=True
        )

    def rounded(self, bound: float) -> float:
        step = self._step
        return min(bound, step * math.floor(bound / step + 0.01)) if step and math.isfinite(bound) else bound

    def floor(self) -> float:
        """No value at or below this is of interest."""
        least, step = (self._search.cutoff + self._search.prune_limit) / 2, self._step
        return max(least, step * (math.floor(least / step) + 0.9)) if step else least


def bound_by_milp(context: SearchContext) -> Steps:
    """A solution whose scenario is worth less gained from tolerances. A no-good cut removes it, and we solve again."""
    milp, search, polytope = context.forms.milp, context.search, context.vertices.joint
    assert milp is not None
    lower, upper = milp.bounds_with((polytope.lower, polytope.upper), *milp.ranges)
    program, kept = replace(milp.program, lower=lower, upper=upper).reduced()  # the solver may not presolve
    units, goal, bound = milp.units[kept], _Goal(context), math.inf
    unit = float(power_of_two(min(milp.objective_unit, max(context.settings.unit, abs(search.cutoff)))))
    if not small_entries_are_harmless(program, units, unit, goal.floor(), context.settings):
        return

    def coordinates(solution: Floats) -> Floats:
        return sum_by(np.flatnonzero(kept), solution, len(kept))[: polytope.size]

    for _ in range(_MAX_EXCLUSIONS):
        least = goal.floor()
        try:
            found = yield from _solve(context, program, (units, unit), goal, coordinates)
        except NoVerdictError:
            break
        if found is None:
            continue
        bound = min(bound, goal.rounded(max(-found.bound, least)))
        if found.values is None or -found.objective <= least:
            break
        if (z := round_to_feasible(polytope, values := coordinates(found.values))) is not None:
            optimum = search.evaluate(polytope, z)  # one that stays unsolved must not be cut off
            if search.can_prune(bound) or optimum.lower < optimum.upper or not polytope.is_discrete:
                break
        if found.status != "optimal":
            break
        cut = polytope.no_good_cut(np.round(values), polytope.binary & (polytope.visible | (z is None)))
        row = sparse(0, np.arange(len(cut)), cut, (1, 1 + len(kept)))
        program = program.with_rows(row[:, np.append(True, kept)])
    if bound < search.bound.value and not try_to_beat(context, bound):
        context.update_bound(Bound(bound, "milp"))


def _solve(
    context: SearchContext,
    program: Program,
    units: tuple[Floats, float],
    goal: _Goal,
    coordinates: Callable[[Floats], Floats],
) -> Generator[None, None, Solution | None]:
    """One solve, in turns. It returns ``None`` to start again, if another route soon finds a worse scenario."""
    search, polytope, settings = context.search, context.vertices.joint, context.settings
    settings = settings.for_outside_solver() if settings.solver in GLOBAL_SOLVERS else settings
    least = own = goal.floor()  # ``own`` rises with the scenarios that this solve finds
    solutions, restart_until = list[Floats](), work_done() + _YOUNG
    options = replace(goal.options, cutoff=-least, on_solution=solutions.append)
    with closing(pausable(partial(solve_in_units, program, *units, settings, options))) as turns:
        while goal.floor() <= own or work_done() > restart_until:
            try:
                bound = goal.rounded(max(-next(turns) * units[1], least))
            except StopIteration as end:
                return cast(Solution, end.value)
            if solutions and (z := round_to_feasible(polytope, coordinates(solutions[-1]))) is not None:
                search.evaluate(polytope, z)
                own = goal.floor()
            solutions.clear()
            if bound < search.bound.value and not search.can_prune(bound):
                context.update_bound(Bound(bound, "milp"))
            yield
    return None


def small_entries_are_harmless(
    program: Program, units: Floats, unit: float, floor: float, settings: Settings
) -> bool:
    """Whether no entry far below the largest of its row can decide the maximum, where that is above ``floor``.

    Beside a binary it may, as with a big M. An inverse, a kernel or a matrix exponential leaves such entries in other
    rows, where they matter only if their variables can be huge. The LP relaxation, pushed along a random direction
    and along its mirror image, shows whether they can.
    """
    above = program.with_rows(
        sp.csr_array(np.r_[-floor - program.objective[0], -program.objective[1:]][None])
    )
    scaled, entries = above.in_units(units, unit)[0], program.in_units(units)[0].rows[:, 1:]
    is_small = abs(entries.data) * MILP_SPREAD < 1
    if not is_small.any():
        return True
    if (abs(entries) @ program.integer)[entry_rows(entries)[is_small]].any():
        return False
    random, used = np.random.default_rng(0), np.unique(entries.indices[is_small])
    weights = sum_by(used, random.uniform(0.5, 1, len(used)), len(units))
    signs, is_one_sided = random.choice([-1, 1], len(units)), np.isinf(scaled.lower) != np.isinf(scaled.upper)
    for side in (signs, -signs):
        outward = np.where(is_one_sided, np.where(np.isinf(scaled.upper), 1, -1), side)
        pushed = replace(scaled, objective=np.r_[0, -outward * weights], integer=np.zeros(len(units), bool))
        try:
            found = solve(pushed, settings.on_highs())
        except NoVerdictError:
            return False
        if (
            found.status != "optimal"
            or found.values is None
            or max(abs(found.values[used])) > MILP_CANCELLATION
        ):
            return False
    return True


def find_slope_ranges(context: SearchContext) -> Steps:
    """Give the dual variables ranges from LPs. The routes that need the single-level MILP can then begin."""
    ranged = yield from with_slope_ranges(context.forms.presolved_on_vertices, context.settings)
    if ranged is not None:
        context.forms.note_ranges(ranged)


def on_latest_milp(route: Callable[[SearchContext], Steps], context: SearchContext) -> Steps:
    """Run a route on the single-level MILP, and begin again if that gets narrower ranges."""
    milp = None
    while milp is not context.forms.milp:
        milp = context.forms.milp
        with closing(route(context)) as turns:
            for forecast in turns:
                yield forecast
                if milp is not context.forms.milp:
                    break


def suits_a_milp_solver(context: SearchContext) -> bool:
    """Whether a solver's tolerances, times the largest term of the objective, are small beside the value."""
    milp, cutoff = context.forms.milp, context.search.cutoff
    if milp is None or not math.isfinite(cutoff) or not milp.program.integer.any():
        return False
    reach = np.maximum(abs(milp.program.lower), abs(milp.program.upper))
    terms = abs(milp.program.objective[1:]) * np.where(np.isfinite(reach), reach, milp.units)
    return bool(terms.max(initial=0) <= MILP_CANCELLATION * max(context.settings.unit, abs(cutoff)))

"""The level test: is some scenario infeasible, or worse than a given value?

That is so exactly when the rows ``A(z) @ y >= b(z)``, with ``objective <= level`` among them, have a Farkas ray there:
``m >= 0`` with ``m @ A(z) == 0`` and ``m @ b(z) > 0``. So the test maximises ``m @ b(z)`` over ``m`` and ``z``.
A ray can be scaled into a box, so the dual variables need no bounds. A test that is not finished bounds nothing.
"""

import math
from collections.abc import Generator
from dataclasses import replace
from functools import cache

from cvxcert.checker.rules import Step
from cvxcert.engine.bound import Bound
from cvxcert.engine.parts import WHOLE, Part
from cvxcert.engine.scheduler import Forecast, Steps, metered
from cvxcert.recourse.state import BoundState
from cvxcert.search.context import SearchContext
from cvxcert.search.routes.dual_tree import TreeProblem, grow
from cvxcert.search.row_violation import row_violation_heuristic
from cvxcert.search.strategy import setup_work
from cvxcert.uncertainty.counting import Tally


def first_try(context: SearchContext) -> float:
    """The forecast of a test whose tree is still tiny. On a small LP many end there, as on a radial feeder."""
    return 3000 * setup_work(context) ** 2


def _is_above(search: BoundState, level: float) -> bool:
    return search.attained > level or search.attained == math.inf


def level_test(context: SearchContext, level: float) -> Generator[float | None, None, Bound | None]:
    """A bound at ``level`` if no scenario is infeasible or above it. Any scenario that is found is evaluated.

    A tree that branches on the scenario alone yields a forecast, from the pace at which it closes scenarios.
    """
    if (milp := context.forms.level_test(level)) is None:
        return None
    problem = TreeProblem(milp, level, milp.network is not None, enough=0.0)
    tally, polytope = Tally(context.vertices), context.vertices.joint

    @cache
    def size(part: Part) -> float:
        return float(min(tally.scenarios(*part.narrow("coordinate", polytope.lower, polytope.upper)), 1e300))

    pace = Forecast(size(WHOLE))
    for tree, work in metered(grow(context, problem)):
        if _is_above(context.search, level):
            break
        if tree.bound() <= 0:
            return Bound(level, "level test", "numerical", tree.evidence(problem))
        if not milp.steps.any():
            pace.note(work, sum(size(node.part) for node in tree.waiting()))
        yield first_try(context) if tree.count < 16 else pace.needed()
    return None


def bound_by_levels(context: SearchContext) -> Steps:
    """Raise the level to each worse scenario that the test finds, until it finds none."""
    search = context.search
    _try_single_rows(context)
    while not search.is_over(context.settings):
        if (cutoff := search.cutoff) == -math.inf:
            if (yield from _is_unbounded_everywhere(context)):
                context.update_bound(Bound(-math.inf, "level test"))
        else:
            # Slightly above the cutoff, the worst scenario has room, and rounding cannot keep its node open.
            level = cutoff + (search.prune_limit - cutoff) / 4
            has_room = level - cutoff < cutoff - max(search.attained, search.floor)  # as a threshold may have
            level = cutoff if has_room else level
            if bound := (yield from level_test(context, level)):
                context.update_bound(bound)
        if search.cutoff <= cutoff:
            return
        search.report("level test")
        yield first_try(context)


def prove_feasible(context: SearchContext) -> Steps:
    """Show that every scenario is feasible, which is all that the box rule lacks."""
    _try_single_rows(context)
    if bound := (yield from level_test(context, math.inf)):
        context.forms.note_feasible(Step("feasible", (), bound.evidence))


def _is_unbounded_everywhere(context: SearchContext) -> Generator[float | None, None, bool]:
    """Whether every scenario has a solution, and a direction that lowers its cost."""
    if not (yield from level_test(context, math.inf)):
        return False
    search, vertices = context.search, context.vertices
    t = search.lp.tensor
    cone = BoundState.of(replace(search.lp, tensor=t.where(t.column > 0)), vertices, context.settings)
    rays = SearchContext.of(cone, context.options)
    if rays.local.begin() and (yield from level_test(rays, -search.inner.units.objective)):
        return search.attained == -math.inf
    if cone.incumbent is not None:
        search.evaluate(vertices.joint, cone.incumbent.point)
    return False


def _try_single_rows(context: SearchContext) -> None:
    """A test at too low a level is wasted, and the likeliest scenarios to be missed are those that break one row."""
    brief = context.settings.with_budget(0.2 + context.search.work())
    row_violation_heuristic(context.on_vertices, context.forms.presolved_on_vertices, brief)

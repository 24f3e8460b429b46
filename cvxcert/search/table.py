"""The routes to a worst case: when each applies, what it needs of the recourse, and its weight."""

import math
from functools import partial

import numpy as np

from cvxcert.checker.limits import MAX_SCENARIOS
from cvxcert.duality.mccormick import SingleLevelMilp
from cvxcert.engine.scheduler import Steps
from cvxcert.recourse.protocol import Traits
from cvxcert.search.context import SearchContext
from cvxcert.search.routes.dual_splitting import bound_by_dual_splitting
from cvxcert.search.routes.dual_tree import bound_by_connected_cuts, bound_by_dual_tree, may_be_lossless
from cvxcert.search.routes.enumeration import bound_by_enumeration, may_enumerate
from cvxcert.search.routes.levels import bound_by_levels, first_try, prove_feasible
from cvxcert.search.routes.milp import bound_by_milp, find_slope_ranges, on_latest_milp, suits_a_milp_solver
from cvxcert.search.routes.point_by_point import bound_point_by_point, list_to_split
from cvxcert.search.routes.restrictions import RestrictionTree
from cvxcert.search.routes.rlt import bound_by_fixed_recourse, bound_by_periods, bound_by_rlt
from cvxcert.search.routes.solution_cuts import bound_by_solution_cuts
from cvxcert.search.routes.splitting import spatial_branch_and_bound
from cvxcert.search.routes.support import bound_by_support
from cvxcert.search.strategy import Route, look_for_scenarios


def _milp(context: SearchContext) -> SingleLevelMilp | None:
    return context.forms.milp if list_to_split(context) is None else None


def _has_whole_prices(context: SearchContext) -> bool:
    return (milp := _milp(context)) is not None and bool(milp.steps.any())


def _has_other_prices(context: SearchContext) -> bool:
    return _milp(context) is not None and not _has_whole_prices(context)


def _lacks_ranges(context: SearchContext) -> bool:
    if (milp := _milp(context)) is None:
        return list_to_split(context) is None and context.forms.may_have_milp
    is_by_network = any(step.rule in ("supply", "box") for step in milp.rules)
    return is_by_network and len(milp.origin.products[0]) > 0 and not milp.steps.any()


def _suits_a_solver(context: SearchContext) -> bool:
    return _milp(context) is not None and suits_a_milp_solver(context)


def _may_be_lossless(context: SearchContext) -> bool:
    return _has_whole_prices(context) and may_be_lossless(context)


def _may_branch_on_support(context: SearchContext) -> bool:
    if not context.vertices.joint.is_discrete:
        return False
    return not context.search.needs_proof or (
        context.is_whole and context.forms.scenario_count <= MAX_SCENARIOS
    )


def _has_list(context: SearchContext) -> bool:
    return list_to_split(context) is not None


def _lacks_feasibility(context: SearchContext) -> bool:
    return _needs_levels(context) and context.is_whole and context.forms.lacks_only_feasibility


def _needs_levels(context: SearchContext) -> bool:
    return (
        context.vertices.joint.is_discrete and list_to_split(context) is None and context.forms.milp is None
    )


def _has_network_levels(context: SearchContext) -> bool:
    return _needs_levels(context) and context.forms.has_lone_objective and context.forms.is_network


def _has_other_levels(context: SearchContext) -> bool:
    return _needs_levels(context) and not _has_network_levels(context)


def _is_continuous(context: SearchContext) -> bool:
    return (
        not context.vertices.joint.is_discrete
        and list_to_split(context) is None
        and context.forms.milp is None
    )


def _may_split_duals(context: SearchContext) -> bool:
    search = context.search  # its LP leaves a ball out, and so could never close
    return math.isfinite(search.attained) and not search.region.joint.balls and _is_continuous(context)


def _has_periods(context: SearchContext) -> bool:
    return context.is_whole and context.options.products == "auto" and context.forms.has_periods


def _has_no_bound(context: SearchContext) -> bool:
    return context.is_whole and context.search.upper == math.inf


def _has_solution_cuts(context: SearchContext) -> bool:
    return not context.search.is_lp and context.forms.in_costs_only is not None


def _may_restrict(context: SearchContext) -> bool:
    if context.search.is_lp or _has_solution_cuts(context):
        return False
    return not (context.vertices.joint.is_discrete and context.forms.scenario_count <= MAX_SCENARIOS)


def _has_other_routes(context: SearchContext) -> bool:
    return not (context.search.is_lp or _may_restrict(context))


def _by_restrictions(context: SearchContext) -> Steps:
    return RestrictionTree(context, ROUTES).steps()


def _needs_no_recourse(context: SearchContext) -> bool:
    """Whether no variable meets the scenario, as in a static design. A fixed recourse then loses nothing."""
    if not _has_no_bound(context):
        return False
    t = context.search.lp.tensor
    meets = (t.column > 0) & np.where(t.row > 0, t.varying_rows()[t.row], t.coordinate > 0)
    return not meets.any()


def _favours_rlt(context: SearchContext) -> bool:
    """Splitting seldom closes a ball, or a polytope of constants. And a dual tree's proof is far the larger."""
    search = context.search
    if search.region.joint.balls or (search.needs_proof and _has_other_prices(context)):
        return True
    return bool(search.lp.only_in_constants().all()) and _is_continuous(context)


ROUTES: tuple[Route, ...] = (
    Route(
        "fixed recourse",
        _needs_no_recourse,
        lambda c: (0.0 for _ in bound_by_fixed_recourse(c)),  # a forecast of 0 keeps the turn
        weight=1,
        proves=True,
        setup=0,
        forecast=lambda _: 0.0,
    ),
    Route(
        "enumerate",
        may_enumerate,
        bound_by_enumeration,
        weight=0.03,
        needs=Traits.POINTS,
        proves=True,
        setup=0,
        forecast=lambda _: 0.0,
    ),
    Route("solution cuts", _has_solution_cuts, bound_by_solution_cuts, weight=2, needs=Traits.POINTS),
    Route("restrictions", _may_restrict, _by_restrictions, weight=1, needs=Traits.POINTS),
    Route("restrictions", _has_other_routes, _by_restrictions, weight=0.02, needs=Traits.POINTS),
    Route("connected cuts", _may_be_lossless, bound_by_connected_cuts, weight=7, proves=True),
    Route("cut tree", _has_whole_prices, bound_by_dual_tree, weight=3, proves=True),
    Route("feasibility", _lacks_feasibility, prove_feasible, weight=4, proves=True),
    Route("network levels", _has_network_levels, bound_by_levels, weight=7, proves=True),
    Route("point by point", _has_list, lambda c: bound_point_by_point(c, ROUTES), weight=1.5, proves=True),
    Route("period rlt", _has_periods, bound_by_periods, weight=10, proves=True, setup=6e-4),
    Route("slope ranges", _lacks_ranges, find_slope_ranges, weight=1, proves=True),
    Route("milp", _suits_a_solver, partial(on_latest_milp, bound_by_milp), weight=1),
    Route("dual splitting", _may_split_duals, bound_by_dual_splitting, weight=0.5),
    Route("splitting", _is_continuous, spatial_branch_and_bound, weight=0.15),
    Route("fixed recourse", _has_no_bound, bound_by_fixed_recourse, weight=0.8, proves=True),
    Route(
        "dual tree", _has_other_prices, partial(on_latest_milp, bound_by_dual_tree), weight=0.15, proves=True
    ),
    Route("support", _may_branch_on_support, bound_by_support, weight=0.1, needs=Traits.LINEAR, proves=True),
    Route("rlt", lambda c: c.is_whole and not _favours_rlt(c), bound_by_rlt, weight=0.1, proves=True),
    Route("rlt", lambda c: c.is_whole and _favours_rlt(c), bound_by_rlt, weight=1, proves=True),
    Route(
        "local search",
        lambda c: True,
        look_for_scenarios,
        weight=0.07,
        needs=Traits.POINTS,
        bounds=False,
        setup=0,
    ),
    Route("level tree", _has_other_levels, bound_by_levels, weight=0.02, forecast=first_try),
)

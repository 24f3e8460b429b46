"""The methods of the search, and what each value of ``method`` does with them."""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import takewhile

import numpy as np

from cvxcert.engine.bound import Bound
from cvxcert.engine.scheduler import finish
from cvxcert.errors import SizeError, SolverError, UsageError
from cvxcert.presolve.dual_cuts import add_dual_cuts
from cvxcert.proof.limits import MAX_SCENARIOS
from cvxcert.recourse.protocol import Traits
from cvxcert.scenarios.enumeration import count_at_most
from cvxcert.scenarios.vertex_form import PATIENT, vertex_reformulation
from cvxcert.search.bounds.dual_tree import bound_by_connected_cuts, bound_by_dual_tree, may_be_lossless
from cvxcert.search.bounds.enumeration import (
    bound_by_enumeration,
    find_by_enumeration,
    may_enumerate,
    refuse_unless_listable,
)
from cvxcert.search.bounds.global_solver import bound_by_global_solver
from cvxcert.search.bounds.level_test import (
    bound_by_levels,
    narrow_from_above,
    prove_feasible,
)
from cvxcert.search.bounds.mccormick import SingleLevelMilp
from cvxcert.search.bounds.milp import bound_by_milp, suits_a_milp_solver
from cvxcert.search.bounds.point_by_point import bound_point_by_point, list_to_split
from cvxcert.search.bounds.rlt_generation import (
    bound_by_periods,
    bound_by_rlt,
    bound_without_solving,
    presolve_for_rlt,
    rlt_iterations,
)
from cvxcert.search.context import Context
from cvxcert.search.continuous.dual_splitting import bound_by_dual_splitting
from cvxcert.search.continuous.spatial import spatial_branch_and_bound
from cvxcert.search.heuristics.row_violation import row_violation_heuristic
from cvxcert.search.strategy import Method, look_for_scenarios, run_methods, try_to_beat
from cvxcert.search.support.method import bound_by_support

_FEW = 200  # scenarios that are all tried, in place of a local search


def _milp(context: Context) -> SingleLevelMilp | None:
    return context.forms.milp if list_to_split(context) is None else None


def _has_whole_prices(context: Context) -> bool:
    return (milp := _milp(context)) is not None and bool(milp.steps.any())


def _has_other_prices(context: Context) -> bool:
    return _milp(context) is not None and not _has_whole_prices(context)


def _may_be_lossless(context: Context) -> bool:
    return _has_whole_prices(context) and may_be_lossless(context)


def _may_branch_on_support(context: Context) -> bool:
    if not context.vertices.joint.is_discrete:
        return False
    return not context.search.needs_proof or (
        context.is_whole and context.forms.scenario_count <= MAX_SCENARIOS
    )


def _has_list(context: Context) -> bool:
    return list_to_split(context) is not None


def _lacks_feasibility(context: Context) -> bool:
    return _needs_levels(context) and context.is_whole and context.forms.lacks_only_feasibility


def _needs_levels(context: Context) -> bool:
    return (
        context.vertices.joint.is_discrete and list_to_split(context) is None and context.forms.milp is None
    )


def _has_network_levels(context: Context) -> bool:
    return _needs_levels(context) and context.forms.has_lone_objective and context.forms.is_network


def _has_other_levels(context: Context) -> bool:
    return _needs_levels(context) and not _has_network_levels(context)


def _is_continuous(context: Context) -> bool:
    return (
        not context.vertices.joint.is_discrete
        and list_to_split(context) is None
        and context.forms.milp is None
    )


def _may_split_duals(context: Context) -> bool:
    search = context.search  # its LP leaves a ball out, and so could never close
    return math.isfinite(search.attained) and not search.region.joint.balls and _is_continuous(context)


def _has_periods(context: Context) -> bool:
    return context.is_whole and context.options.products == "auto" and context.forms.has_periods


def _has_balls(context: Context) -> bool:
    return bool(context.search.region.joint.balls)


METHODS: tuple[Method, ...] = (
    Method(
        "enumerate",
        may_enumerate,
        bound_by_enumeration,
        weight=0.03,
        needs=Traits.POINTS,
        proves=True,
        setup=0,
    ),
    Method("connected cuts", _may_be_lossless, bound_by_connected_cuts, weight=7, proves=True),
    Method("cut tree", _has_whole_prices, bound_by_dual_tree, weight=3, proves=True),
    Method("feasibility", _lacks_feasibility, prove_feasible, weight=4, proves=True),
    Method("network levels", _has_network_levels, bound_by_levels, weight=7, proves=True),
    Method("point by point", _has_list, lambda c: bound_point_by_point(c, METHODS), weight=1.5, proves=True),
    Method("period rlt", _has_periods, bound_by_periods, weight=10, proves=True, setup=6e-4),
    Method("milp", lambda c: _milp(c) is not None and suits_a_milp_solver(c), bound_by_milp, weight=1),
    Method("dual splitting", _may_split_duals, bound_by_dual_splitting, weight=0.5),
    Method("splitting", _is_continuous, spatial_branch_and_bound, weight=0.15),
    Method("dual tree", _has_other_prices, bound_by_dual_tree, weight=0.15, proves=True),
    Method("support", _may_branch_on_support, bound_by_support, weight=0.1, proves=True),
    Method("rlt", lambda c: c.is_whole and not _has_balls(c), bound_by_rlt, weight=0.1, proves=True),
    Method("rlt", lambda c: c.is_whole and _has_balls(c), bound_by_rlt, weight=1, proves=True),
    Method("local search", lambda c: True, look_for_scenarios, weight=0.07, bounds=False, setup=0),
    Method("levels from above", _has_network_levels, narrow_from_above, weight=0.1, proves=True),
    Method("level tree", _has_other_levels, bound_by_levels, weight=0.02),
)


def _begin(context: Context) -> None:
    if not context.local.begin():
        raise SolverError("HiGHS found no point of the uncertainty set.")
    context.search.report("first scenarios")


def by_all_methods(context: Context) -> None:
    search = context.search
    _begin(context)
    finish(run_methods(context, METHODS))
    if (
        search.upper == math.inf > search.attained
        and context.options.allows("rlt")
        and context.options.tighten
    ):
        # Even past the time limit, a small model gets the bound that needs no solve.
        with suppress(SizeError):
            if len(search.lp.tensor.value) + search.region.joint.image.nnz < 5_000:
                bound_without_solving(context, add_dual_cuts(context.forms.presolved))


def by_rlt(context: Context) -> None:
    search, settings, local = context.search, context.settings, context.local
    _begin(context)
    listed = vertex_reformulation(
        search.lp, search.region, np.ones(search.lp.tensor.shape[2] - 1, bool), 0, settings
    )
    may_list = listed.joint.is_discrete and context.options.shortcuts
    if may_list and count_at_most(listed) <= _FEW:
        find_by_enumeration(context, listed, settings.with_budget(6.0))
    if search.is_settled():
        return
    d = presolve_for_rlt(context.forms, context.options.tighten, local)
    bound_without_solving(context, d)
    row_violation_heuristic(local, d, settings.with_budget(0.2))
    finish(rlt_iterations(context, d))
    budget = max(0.5, search.work() / 5)
    last_look = settings.with_budget(budget)
    local.multistart(settings.with_budget(budget / 2))
    if listed.joint.is_discrete and not search.is_over(last_look):
        find_by_enumeration(context, listed, last_look)


def by_enumeration(context: Context) -> None:
    search, settings = context.search, context.settings
    every = np.ones(search.lp.tensor.shape[2] - 1, bool)
    region = vertex_reformulation(search.lp, search.region, every, PATIENT, settings)
    if not settings.expired():
        refuse_unless_listable(search, region)
    _begin(context)
    if not search.is_over(settings):
        finish(takewhile(lambda _: not search.is_settled(), bound_by_enumeration(context, region)))


def by_global_solver(context: Context) -> None:
    search = context.search
    if search.region.joint.balls:
        raise UsageError("method='bilinear' does not take an Ellipsoid. Use method='exact' or 'rlt'.")
    _begin(context)
    if not search.is_settled():
        bound = bound_by_global_solver(search, context.options.global_solvers)
        try_to_beat(context, bound)
        search.update_bound(Bound(bound, "bilinear"))


STRATEGIES: dict[str, Callable[[Context], None]] = {
    "auto": by_all_methods,
    "rlt": by_rlt,
    "exact": by_all_methods,
    "enumerate": by_enumeration,
    "bilinear": by_global_solver,
}

"""What each ``method`` does, in order."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from cvxcert.core.region import Region
from cvxcert.errors import SizeError, SolverError, UsageError
from cvxcert.presolve.dual_cuts import add_dual_cuts, prepared
from cvxcert.presolve.feasibility import lone_objective
from cvxcert.presolve.presolved import Enumerated, PresolvedLP
from cvxcert.scenarios.enumeration import count_at_most, counts_of
from cvxcert.scenarios.vertex_form import PATIENT, QUICK, vertex_reformulation
from cvxcert.search.bounds.dispatch import bound_exactly, has_quick_route
from cvxcert.search.bounds.enumeration import bound_by_enumeration, seconds_to_enumerate
from cvxcert.search.bounds.global_solver import bound_by_single_stage
from cvxcert.search.bounds.level_test import is_within
from cvxcert.search.bounds.rlt_generation import ProductMode, bound_by_rlt, bound_without_solving, derive
from cvxcert.search.heuristics.local_search import LocalSearch
from cvxcert.search.heuristics.row_violation import row_violation_heuristic
from cvxcert.search.state import Search
from cvxcert.solvers.settings import Settings

_AT_ONCE = 0.15  # seconds of enumeration that no other route would beat
_GLANCE, _FIRST_TRY, _LONGEST_LISTING = 0.2, 3.0, 86_400.0  # seconds
_FEW = 200  # scenarios that are all tried, in place of a local search
MAX_LISTED = 1e9


@dataclass(frozen=True)
class MethodOptions:
    products: ProductMode = "auto"
    tighten: bool = True
    executor: Executor | None = None
    global_solvers: tuple[str, ...] = ()


def _all_corners(search: Search, effort: int) -> Region:
    every = np.ones(search.lp.tensor.shape[2] - 1, bool)
    return vertex_reformulation(search.lp, search.region, every, effort, search.settings)


def _begin(search: Search) -> LocalSearch:
    local = LocalSearch(search)
    if not local.begin():
        raise SolverError("HiGHS found no point of the uncertainty set.")
    search.report("first scenarios")
    return local


def by_rlt(search: Search, choices: MethodOptions) -> None:
    settings, local = search.settings, _begin(search)
    listed = _all_corners(search, 0)
    if listed.joint.is_discrete and count_at_most(listed) <= _FEW:
        bound_by_enumeration(
            search, listed, None, replace(settings.share(0.1), verbose=False)
        )  # for its scenario alone
    if search.is_settled():
        return
    d = derive(search, local, choices.tighten, settings)
    if math.isfinite(settings.deadline):
        bound_without_solving(search, d)
    row_violation_heuristic(local, d, settings.share(0.1, at_most=_GLANCE))
    bound_by_rlt(search, local, d, choices.products, settings)
    last_look = replace(settings.share(0.5, at_most=max(0.5, search.seconds() / 5)), verbose=False)
    local.widen(last_look.share(0.5))
    if listed.joint.is_discrete and not search.is_over(last_look):
        bound_by_enumeration(search, listed, None, last_look)


def by_enumeration(search: Search, choices: MethodOptions) -> None:
    settings, region = search.settings, _all_corners(search, PATIENT)
    if not settings.expired():
        refuse_unless_listable(search, region)
    _begin(search)
    if not search.is_over(settings):
        search.prove(
            bound_by_enumeration(search, region, choices.executor, settings), "enumerate", Enumerated()
        )


def refuse_unless_listable(search: Search, region: Region) -> None:
    polytope = region.joint
    if not polytope.is_discrete:
        name = polytope.names[int(np.argmax(polytope.visible & polytope.free & ~polytope.binary))]
        is_convex = search.lp.only_in_constants().all()
        why = (
            "it has too many vertices"
            if is_convex
            else "vertices are not enough where it multiplies a Variable"
        )
        raise UsageError(f"The set is continuous in {name}, and {why}. Use method='exact' or 'rlt'.")
    is_open_ended = math.isinf(search.settings.deadline) and search.threshold is None
    if (
        is_open_ended
        and (count := count_at_most(region)) > MAX_LISTED
        and all(counts_of(b)[1] for b in region.blocks)
    ):
        raise UsageError(
            f"The set has {count:.3g} scenarios, too many to list. Use method='exact' or 'rlt', or give a time_limit."
        )


def by_single_stage(search: Search, choices: MethodOptions) -> None:
    local = _begin(search)
    if not search.is_settled():
        bound = bound_by_single_stage(search, choices.global_solvers)
        local.swap(search.settings.share(0.1, at_most=1.0))  # a last chance to catch a false bound
        search.prove(bound, "bilinear")


def by_fastest(search: Search, choices: MethodOptions) -> None:
    """Scenarios first, then the route that is expected to end soonest, with a cheap bound in case it does not."""
    settings, local = search.settings, _begin(search)
    if search.is_settled():
        return
    region = vertex_reformulation(search.lp, search.region, search.lp.in_constraints(), QUICK, settings)
    listing = seconds_to_enumerate(search, region, settings)

    def enumerate_all(limit: Settings) -> None:
        if not search.is_over(limit):
            search.prove(
                bound_by_enumeration(search, region, choices.executor, limit), "enumerate", Enumerated()
            )

    if listing <= _AT_ONCE:
        enumerate_all(settings.share(0.5))
    if search.is_settled():  # even past the time limit, it goes on to the bound that needs no solve
        return

    whole = prepared(search.lp, search.region.joint, search.settings.expired)
    d = (
        whole
        if region.joint is search.region.joint
        else prepared(search.lp, region.joint, search.settings.expired)
    )

    spent = 0.0

    def solve_exactly(limit: Settings) -> None:
        nonlocal spent
        # Each try starts afresh, so one with less time than the last took would get no further.
        if not search.is_over(limit) and limit.remaining() > spent:
            began = search.seconds()
            search.prove(bound_exactly(search, region, limit, d), "exact")
            spent = search.seconds() - began

    is_quick, is_timed = has_quick_route(d), math.isfinite(settings.deadline)
    row_violation_heuristic(local, whole, settings.share(0.1, at_most=_GLANCE))
    # These MILPs usually end before the smallest RLT would. With little time, a sure bound comes first.
    if is_quick and settings.remaining() > 20 * search.seconds():
        solve_exactly(settings.share(0.1, at_most=min(listing, _FIRST_TRY)))
    if search.is_settled():
        return

    if is_timed:
        relaxable = add_dual_cuts(whole) if choices.tighten else derive(search, local, False, settings)
        bound_without_solving(search, relaxable)
        share = 0.25 if search.bound < math.inf else 0.7
        _cheap_rlt(search, local, relaxable, "local", settings.share(share, at_most=listing / 20))
    local.swap(settings.share(0.1, at_most=min(listing / 20, 2.0)))

    if listing < min(settings.remaining(), _LONGEST_LISTING):
        # A MILP on general rows rarely beats warm simplex, so it only gets a short try.
        solve_exactly(settings.share(0.3, at_most=listing if is_quick else listing / 20))
        enumerate_all(settings)
        return
    # An unfinished level test bounds nothing, so some time is kept for what does.
    by_levels = is_timed and (search.bound == math.inf or lone_objective(d) is not None)
    solve_exactly(settings.share(0.6) if by_levels else settings)
    if is_timed and not search.is_over(settings):
        _cheap_rlt(
            search, local, relaxable, "auto", settings.share(0.5) if search.bound == math.inf else settings
        )
        _narrow_from_above(search, d, region, settings)


def _cheap_rlt(
    search: Search, local: LocalSearch, d: PresolvedLP, products: ProductMode, settings: Settings
) -> None:
    try:
        bound_by_rlt(search, local, d, products, settings)
    except SizeError:
        search.report("RLT too large")


def _narrow_from_above(search: Search, d: PresolvedLP, region: Region, settings: Settings) -> None:
    """A level test is easier the higher its level, so prove a loose bound and halve the gap while time lasts."""
    if not region.joint.is_discrete or not math.isfinite(search.level) or not has_quick_route(d):
        return
    step = 2 * max(abs(search.level), 1e-3 * search.warm.units.objective)
    while not search.is_over(settings):
        before = search.level
        level = before + step if search.bound == math.inf else before + (search.bound - before) / 2
        level = before if level - before < 0.02 * abs(before) else level
        if is_within(search, d, level, settings.share(0.5) if search.bound == math.inf else settings):
            search.prove(level, "exact", step=f"level test at {search.sign * level:.6g}")
        elif search.level <= before:
            return


ROUTES: dict[str, Callable[[Search, MethodOptions], None]] = {
    "auto": by_fastest,
    "rlt": by_rlt,
    "exact": by_fastest,
    "enumerate": by_enumeration,
    "bilinear": by_single_stage,
}

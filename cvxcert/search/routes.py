"""What each ``method`` does, in order."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvxcert.core.region import Region
from cvxcert.errors import SizeError, SolverError, UsageError
from cvxcert.search import corners, exact, farkas, grow, tighten
from cvxcert.search.baseline import bound_by_single_stage
from cvxcert.search.derivation import Derivation, Enumerated
from cvxcert.search.listing import count_at_most, counts_of
from cvxcert.search.local import LocalSearch
from cvxcert.search.state import Search
from cvxcert.search.sweep import bound_by_enumeration, seconds_to_enumerate
from cvxcert.solvers.settings import Settings

_AT_ONCE = 0.15  # seconds of enumeration that no other route would beat
_FEW = 200  # scenarios that are all tried, in place of a local search
MOST_LISTED = 1e9


@dataclass(frozen=True)
class Choices:
    products: grow.Products = "auto"
    tighten: bool = True
    executor: Executor | None = None
    global_solvers: tuple[str, ...] = ()


def _all_corners(search: Search, effort: int) -> Region:
    every = np.ones(search.lp.tensor.shape[2] - 1, bool)
    return corners.with_corners(search.lp, search.region, every, effort, search.settings)


def _begin(search: Search) -> LocalSearch:
    local = LocalSearch(search)
    if not local.begin():
        raise SolverError("HiGHS found no point of the uncertainty set.")
    search.report("first scenarios")
    return local


def by_rlt(search: Search, choices: Choices) -> None:
    settings, local = search.settings, _begin(search)
    listed = _all_corners(search, 0)
    if listed.joint.is_discrete and count_at_most(listed) <= _FEW:
        bound_by_enumeration(
            search, listed, None, replace(settings.share(0.1), verbose=False)
        )  # for its scenario alone
    if search.is_settled():
        return
    d = grow.derive(search, local, choices.tighten, settings)
    if math.isfinite(settings.deadline):
        grow.bound_without_solving(search, d)
    grow.bound_by_rlt(search, local, d, choices.products, settings)


def by_enumeration(search: Search, choices: Choices) -> None:
    settings, region = search.settings, _all_corners(search, corners.PATIENT)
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
        and (count := count_at_most(region)) > MOST_LISTED
        and all(counts_of(b)[1] for b in region.blocks)
    ):
        raise UsageError(
            f"The set has {count:.3g} scenarios, too many to list. Use method='exact' or 'rlt', or give a time_limit."
        )


def by_single_stage(search: Search, choices: Choices) -> None:
    local = _begin(search)
    if not search.is_settled():
        bound = bound_by_single_stage(search, choices.global_solvers)
        local.swap(search.settings.share(0.1, at_most=1.0))  # a last chance to catch a false bound
        search.prove(bound, "bilinear")


def by_fastest(search: Search, choices: Choices, *, with_rlt: bool) -> None:
    """Scenarios first, then a cheap bound, then the route that is expected to end soonest."""
    settings, local = search.settings, _begin(search)
    if search.is_settled():
        return
    region = corners.with_corners(
        search.lp, search.region, search.lp.in_constraints(), corners.QUICK, settings
    )
    listing = seconds_to_enumerate(search, region, settings)

    def enumerate_all(limit: Settings) -> None:
        if not search.is_over(limit):
            search.prove(
                bound_by_enumeration(search, region, choices.executor, limit), "enumerate", Enumerated()
            )

    if listing <= _AT_ONCE:
        enumerate_all(settings.share(0.5))
    if search.is_settled():
        return

    d = exact.prepared(search, region)
    same_set = region.joint is search.region.joint
    if math.isfinite(settings.deadline):
        relaxable = tighten.for_relaxation(d if same_set else exact.prepared(search, search.region))
        if not choices.tighten:
            relaxable = grow.derive(search, local, False, settings)
        grow.bound_without_solving(search, relaxable)
        if with_rlt:
            _cheap_rlt(search, local, relaxable, "local", settings.share(0.25, at_most=listing / 10))
    local.swap(settings.share(0.1, at_most=min(listing / 20, 2.0)))
    search.report("local search")

    # A MILP on general rows rarely beats warm simplex, so it only gets a short try where listing is in reach.
    in_reach = listing < min(settings.remaining(), MOST_LISTED / 1e4)
    allowance = math.inf if not in_reach else listing if exact.has_quick_route(d) else listing / 10
    must_reserve = not in_reach and search.bound == math.inf and math.isfinite(settings.deadline)
    if not search.is_over(settings):
        limit = settings.share(0.5 if must_reserve or in_reach else 1.0, at_most=allowance)
        search.prove(exact.bound_exactly(search, region, limit, d), "exact")
    if in_reach:
        enumerate_all(settings)
    elif must_reserve and not search.is_over(settings):
        _narrow_from_above(search, d, region, settings)
        if search.bound == math.inf:
            _cheap_rlt(search, local, relaxable, "auto", settings)


def _cheap_rlt(
    search: Search, local: LocalSearch, d: Derivation, products: grow.Products, settings: Settings
) -> None:
    try:
        grow.bound_by_rlt(search, local, d, products, settings)
    except SizeError:
        search.report("RLT too large")


def _narrow_from_above(search: Search, d: Derivation, region: Region, settings: Settings) -> None:
    """A level test is easier the higher its level, so prove a loose bound and halve the gap while time lasts."""
    if not region.joint.is_discrete or not math.isfinite(search.level) or not exact.has_quick_route(d):
        return
    step = 2 * max(abs(search.level), 1e-3 * search.warm.units.objective)
    while not search.is_over(settings):
        before = search.level
        level = before + step if search.bound == math.inf else before + (search.bound - before) / 2
        level = before if level - before < 0.02 * abs(before) else level
        if farkas.is_within(search, d, level, settings.share(0.5) if search.bound == math.inf else settings):
            search.prove(level, "exact", step=f"level test at {search.sign * level:.6g}")
        elif search.level <= before:
            return


ROUTES: dict[str, Callable[[Search, Choices], None]] = {
    "auto": partial(by_fastest, with_rlt=True),
    "rlt": by_rlt,
    "exact": partial(by_fastest, with_rlt=False),
    "enumerate": by_enumeration,
    "bilinear": by_single_stage,
}

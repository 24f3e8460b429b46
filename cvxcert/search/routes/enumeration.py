"""Enumeration: ``max Q(z) <= cutoff`` if every scenario ``z`` has a feasible point that costs at most the cutoff."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from cvxcert.checker.limits import MAX_SCENARIOS
from cvxcert.engine.bound import Basis, Bound
from cvxcert.engine.progress import progress_bar
from cvxcert.engine.scheduler import TURN, Steps, in_turns, is_left_out, metered
from cvxcert.engine.settings import Settings
from cvxcert.errors import CertificateError, UsageError
from cvxcert.model.region import Region
from cvxcert.primal.evidence import Enumerated
from cvxcert.primal.scanning.scan import scan
from cvxcert.recourse.state import BoundState
from cvxcert.search.context import SearchContext
from cvxcert.search.provable import fits_as_enumeration
from cvxcert.uncertainty.counting import count_at_most, counts_of

MAX_LISTED = 1e9
_BEST_PACE = 3e-6  # work for a scenario, which a scan may reach once it has learnt to skip solves
_HEAD_START = 200  # solves of the local search before a scan, at most, and scenarios for each of them


def bound_by_enumeration(context: SearchContext, region: Region | None = None) -> Steps:
    """Scan ``region``, by default the set's vertices. It yields the work left at the present pace."""
    search, settings, region = context.search, context.settings, region or context.vertices
    left = count = count_at_most(region)
    bound, recent, silent, total, needed = -math.inf, np.zeros(2), 0.0, 0.0, math.inf
    for _ in _head_start(context, region, count):
        yield max(0.2, left * _BEST_PACE)
    batches = scan(
        search.recourse,
        region,
        lambda: search.cutoff,
        only_worst=True,
        executor=context.options.executor,
        settings=settings,
    )
    with progress_bar(count, settings) as bar:
        for batch, work in metered(batches):
            bar.update(batch.count)
            bound, left = max(bound, batch.bound), max(left - batch.count, 0.0)
            if batch.values.max(initial=-math.inf) > search.attained:
                search.evaluate(region.joint, batch.points[np.argmax(batch.values)])
            for z in batch.unsolved:
                search.evaluate(region.joint, z)
            silent, total = silent + work, total + work
            if batch.count or silent > 1:  # a batch is counted only once it is nearly done
                recent, silent = 0.9 * recent + [silent, batch.count], 0.0
                search.work_to_enumerate = left * recent[0] / max(recent[1], 1e-3)
            if batch.is_learning:
                recent[:], silent = 0, 0.0
            # The pace is believed once it has been steady for a unit of work. Even then the forecast only doubles,
            # since one slow solve says little about the rest.
            most = max(0.2, left * _BEST_PACE, total / 4, 0.0 if recent[0] < 0.6 else 2 * needed)
            needed = min(search.work_to_enumerate, most)
            is_nearly_done = needed <= 8 * TURN and total <= 30 * TURN  # and so is not worth interrupting
            yield 0.0 if is_nearly_done else needed
    if not settings.expired():
        # With proof=True this runs only if it fits, or by name. ``certify`` then builds the proof, or refuses.
        has_proof = search.needs_proof or fits_as_enumeration(context.forms.rows, count)
        basis: Basis = "proof" if has_proof else "numerical"
        search.update_bound(Bound(bound, "enumerate", basis, Enumerated()))


def _head_start(context: SearchContext, region: Region, count: float) -> Iterator[None]:
    """Look for a bad scenario first, since a scan under a low cutoff is slow, and learns little that lasts."""
    search, solves = context.search, int(min(_HEAD_START, count / _HEAD_START))
    if solves and context.options.shortcuts and search.threshold is None and not is_left_out("head start"):
        local = context.on_vertices if region is context.vertices else context.local
        if context.options.is_warm:
            local.one_exchange(context.settings.with_budget(25 * TURN))
            return
        yield from in_turns(islice(local.steps, solves), context.settings.expired)


def may_enumerate(context: SearchContext) -> bool:
    region, search = context.vertices, context.search
    if not region.joint.is_discrete or not search.needs_proof:
        return region.joint.is_discrete
    return context.is_whole and fits_as_enumeration(search.recourse.rows, context.forms.scenario_count)


def find_by_enumeration(context: SearchContext, region: Region, settings: Settings) -> None:
    """Scan for a worse scenario, and take no bound from it."""
    search = context.search
    for batch in scan(
        search.inner, region, lambda: search.cutoff, only_worst=True, executor=None, settings=settings
    ):
        if batch.values.max(initial=-math.inf) > search.attained:
            search.evaluate(region.joint, batch.points[np.argmax(batch.values)])
        if search.is_settled():
            return


def refuse_unless_listable(search: BoundState, region: Region) -> None:
    polytope = region.joint
    if polytope.balls:
        raise UsageError("An Ellipsoid has no vertices to go through. Use method='exact' or 'rlt'.")
    if not polytope.is_discrete:
        name = polytope.names[int(np.argmax(polytope.visible & polytope.free & ~polytope.binary))]
        is_convex = search.recourse.rows.only_in_constants().all()
        why = (
            "it has too many vertices"
            if is_convex
            else "vertices are not enough with integer recourse, or where it multiplies a Variable"
        )
        raise UsageError(f"The set is continuous in {name}, and {why}. Use method='exact' or 'rlt'.")
    if search.needs_proof and (count := count_at_most(region)) > MAX_SCENARIOS:
        raise CertificateError(
            f"The set has up to {count:,.0f} scenarios, and a certificate can list {MAX_SCENARIOS:,}. "
            "Use proof=True with method='auto', or method='rlt'."
        )
    is_open_ended = search.settings.is_unlimited and search.threshold is None
    if (
        is_open_ended
        and (count := count_at_most(region)) > MAX_LISTED
        and all(counts_of(b)[1] for b in region.blocks)
    ):
        raise UsageError(
            f"The set has {count:.3g} scenarios, too many to list. Use method='exact' or 'rlt', or give a time_limit."
        )

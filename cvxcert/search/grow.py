"""The RLT route: tighten, relax with few products, and add more while the gap is open."""

import math
from collections import deque
from collections.abc import Iterator
from typing import Literal

import numpy as np

from cvxcert.core.arrays import Bools, Floats, Sparse
from cvxcert.core.region import Polytope
from cvxcert.errors import SizeError
from cvxcert.relax import patterns
from cvxcert.relax.operator import linearize
from cvxcert.rules.elastic import elastic
from cvxcert.search import tighten
from cvxcert.search.derivation import Derivation, DualProblem, Step
from cvxcert.search.farkas import network_weights
from cvxcert.search.local import LocalSearch
from cvxcert.search.normalise import as_written, normalised
from cvxcert.search.relaxed import Relaxed, solve_relaxation, weighed
from cvxcert.search.state import Search
from cvxcert.solvers.settings import Settings

Products = Literal["full", "local", "auto"]
PRODUCTS = ("auto", "local", "full")
_ROWS_A_RESTART = 4_000  # so that the search for scenarios takes a fraction of a solve
_SMALL = 1_500  # products, below which the full RLT is as quick as any


def rounds(
    dual: DualProblem, polytope: Polytope, products: Products, settings: Settings
) -> Iterator[Relaxed]:
    """Solve ever larger RLTs. Each gives a valid bound, and the last equals that of ``products``."""
    bilinear = dual.bilinear
    is_small = bilinear.tensor.shape[1] * polytope.size <= _SMALL
    reach: Sparse = (
        None if products == "full" or (products == "auto" and is_small) else patterns.local_reach(bilinear)
    )
    shared = np.zeros(polytope.size, bool)
    while not settings.expired():
        try:
            relaxed = solve_relaxation(
                linearize(bilinear, polytope, reach, settings.max_size), dual, settings
            )
        except SizeError:
            if shared.any():
                return
            raise
        yield relaxed
        if products != "auto" or reach is None or relaxed.bound == -math.inf:
            return
        solution = relaxed.values if relaxed.is_optimal else None
        if solution is not None and patterns.extends_to_full(
            relaxed.relaxation, solution, dual.units.multiplier
        ):
            return
        if shared.all():
            reach = None
            continue
        shared = _more_shared(relaxed, dual, shared)
        shared |= shared.mean() > 0.7
        # With bounded multipliers a cut seldom binds times a far coordinate, and those are half the rows.
        spared = dual.is_cut & np.isfinite(dual.upper).all()
        reach = None if shared.all() and not spared.any() else patterns.widened(reach, shared, spared)


def _more_shared(relaxed: Relaxed, dual: DualProblem, shared: Bools) -> Bools:
    """Add the coordinates that carry weight, and some more if they are few, so that every round widens."""
    polytope = relaxed.relaxation.polytope
    weight, tiebreak = np.zeros(polytope.size), np.zeros(polytope.size)
    if relaxed.values is not None:
        _, z = patterns.point_of(relaxed.relaxation, relaxed.values)
        weight = _relative(patterns.influence(relaxed.relaxation, relaxed.values, _row_units(dual)))
        tiebreak = (z - polytope.lower) / np.maximum(polytope.upper - polytope.lower, 1e-300)
    order = np.lexsort((-tiebreak, -np.where(weight > 1e-6, weight, 0), shared))
    carrying = int((~shared & (weight > 1e-6)).sum())
    count = np.clip(carrying, max(2, shared.sum() // 4), max(16, shared.sum()))
    return np.asarray(shared | np.isin(np.arange(polytope.size), order[:count]))


def _row_units(dual: DualProblem) -> Floats:
    return np.asarray(dual.units.objective / dual.units.column)


def _relative(values: Floats) -> Floats:
    return values / max(abs(values).max(initial=0.0), 1e-300)


def tightened(start: Derivation, local: LocalSearch | None, settings: Settings) -> Derivation:
    """Apply every rule that holds, proving by RLT that a network is always feasible if that is what it takes."""
    d = tighten.with_signs(normalised(start))
    if tighten.lacks_only_feasibility(d) and not d.exact.first_stage:
        d = _with_feasibility(d, local, settings.share(0.3))
    return tighten.for_relaxation(d)


def _with_feasibility(d: Derivation, local: LocalSearch | None, settings: Settings) -> Derivation:
    weights = network_weights(d)
    farkas = tighten.for_relaxation(tighten.with_signs(d.restarted(elastic(d.exact, weights))))
    try:
        for relaxed in rounds(farkas.dual, d.polytope, "auto", settings):
            if abs(relaxed.bound) <= 1e-10 * farkas.dual.units.objective:
                return d.known_feasible(Step("feasible", weights, relaxed.evidence(farkas)))
            if local is not None:
                _round(local, relaxed, farkas.dual, settings)
                if local.search.is_settled():
                    break
    except SizeError:
        pass  # the box is a help, not a need
    return d


def derive(search: Search, local: LocalSearch, use_rules: bool, settings: Settings) -> Derivation:
    start = Derivation.of(search.lp, search.region.joint)
    return tightened(start, local, settings) if use_rules else as_written(start)


def bound_without_solving(search: Search, d: Derivation) -> None:
    """Charge every row's whole need to its multiplier's range. It is crude, but instant."""
    bare = linearize(d.dual.bilinear, d.polytope, patterns.own_reach(d.dual.bilinear), math.inf)
    relaxed = weighed(bare, d.dual, np.zeros(bare.program.rows.shape[0]))
    if relaxed.bound < search.bound:
        search.prove(relaxed.bound, "rlt", relaxed.evidence(d), "no recourse")


def bound_by_rlt(
    search: Search, local: LocalSearch, d: Derivation, products: Products, settings: Settings
) -> None:
    deque(improving(search, local, d, products, settings), maxlen=0)


def improving(
    search: Search, local: LocalSearch, d: Derivation, products: Products, settings: Settings
) -> Iterator[Relaxed]:
    """Yield each round once its bound and its scenarios are taken in, until the search is over."""
    if search.is_over(settings):
        return
    for relaxed in rounds(d.dual, d.polytope, products, settings):
        rows, columns = relaxed.relaxation.program.rows.shape
        _round(local, relaxed, d.dual, settings)
        if relaxed.bound > -math.inf or search.attained == -math.inf:
            search.prove(
                relaxed.bound, "rlt", relaxed.evidence(d), f"RLT, {rows:,} rows, {columns - 1:,} columns"
            )
        yield relaxed
        local.swap(settings.share(0.1))
        if relaxed.values is not None:
            weights = patterns.influence(relaxed.relaxation, relaxed.values, _row_units(d.dual))
            local.sample(weights, rows // _ROWS_A_RESTART, settings.share(0.2))
        if search.is_over(settings):
            return


def _round(local: LocalSearch, relaxed: Relaxed, dual: DualProblem, settings: Settings) -> None:
    if relaxed.values is not None and np.isfinite(relaxed.values).all():
        u, z = patterns.point_of(relaxed.relaxation, relaxed.values)
        slope = dual.bilinear.tensor.given(u[1:])[[0]].toarray()[0, 1:]
        local.round(
            z, [patterns.influence(relaxed.relaxation, relaxed.values, _row_units(dual)), slope], settings
        )

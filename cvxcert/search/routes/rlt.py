"""The RLT route: tighten, relax with few products, and add more while the gap is open."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from cvxcert.checker.rules import Step
from cvxcert.checker.rules.elastic import elastic
from cvxcert.duality.presolve.dual_cuts import add_dual_cuts, lacks_only_feasibility, relax_equalities
from cvxcert.duality.presolve.feasibility import network_weights
from cvxcert.duality.presolve.presolved import DualProblem, PresolvedLP
from cvxcert.duality.presolve.standard_form import as_written
from cvxcert.duality.rlt.periods import period_pattern
from cvxcert.duality.rlt.products import SizeLimit, rlt_of
from cvxcert.duality.rlt.solve import RltSolution, bound_from_duals, size_limit, solve_relaxation, term_units
from cvxcert.duality.rlt.sparsity import (
    extends_to_full,
    influence,
    local_pattern,
    marks,
    own_pattern,
    point_of,
    widened,
    with_blocks,
)
from cvxcert.engine.pausing import in_pauses
from cvxcert.engine.scheduler import Steps, metered
from cvxcert.engine.settings import Settings
from cvxcert.errors import SizeError
from cvxcert.model.arrays import Bools, Floats, Sparse, rounding_in, with_one
from cvxcert.model.region import Polytope
from cvxcert.model.tolerances import NOISE, RESOLUTION, ROUNDING, TINY, TOLERANCE
from cvxcert.primal.heuristics.local_search import LocalSearch
from cvxcert.search.context import MethodOptions, SearchContext
from cvxcert.search.reformulations import Reformulations
from cvxcert.search.strategy import setup_work

_ROWS_A_RESTART = 4_000  # so that the search for scenarios takes a fraction of a solve
_LEAP = 0.2  # the share of the coordinates past which an RLT takes over a tenth of the time of the last
_WITHIN_REACH = 1_500_000  # nonzeros of an RLT that takes about a minute alone
_SMALL = 1_500  # products, below which the full RLT is as quick as any


def generate_products(
    dual: DualProblem,
    polytope: Polytope,
    options: MethodOptions,
    settings: Settings,
    *,
    leaps: bool = False,
    by_periods: bool = True,
) -> Iterator[RltSolution]:
    """Solve ever larger RLTs. Each gives a valid bound, and the last equals that of ``products``.

    With ``leaps``, it goes straight to the full RLT once a fifth of the coordinates are multiplied with every row, if
    that is within reach: the RLTs in between would each cost a good part of the full one.
    """
    bilinear, products = dual.bilinear, options.products
    is_small = options.shortcuts and bilinear.tensor.shape[1] * polytope.size <= _SMALL
    is_full = products == "full" or (products == "auto" and is_small)
    pattern: Sparse = None if is_full else local_pattern(bilinear, dual.reach)
    shared, is_first = np.zeros(polytope.size, bool), True
    while not settings.expired():
        try:
            relaxation = rlt_of(bilinear, polytope, pattern, size_limit(settings))
            relaxed = solve_relaxation(relaxation, dual, settings)
        except SizeError:
            if not is_first:
                return
            raise
        yield relaxed
        if products != "auto" or pattern is None or relaxed.bound == -math.inf:
            return
        solution = relaxed.values if relaxed.is_optimal else None
        if solution is not None and extends_to_full(relaxed.relaxation, solution, dual.units.multiplier):
            return
        blocks = None
        if is_first:
            periods, is_first = period_pattern(bilinear, polytope) if by_periods else None, False
            blocks = with_blocks(bilinear, pattern) if periods is None else marks(pattern + periods)
        if blocks is not None or shared.all():
            pattern = blocks
            continue
        growth = 1 / max(shared.mean(), _LEAP / 4)
        may_leap = leaps and relaxation.program.rows.nnz * growth < min(settings.max_size, _WITHIN_REACH)
        shared = _more_shared(relaxed, dual, shared)
        shared |= shared.mean() > (_LEAP if may_leap else 0.7)
        # With bounded multipliers a cut seldom binds times a far coordinate, and those are half the rows.
        spared = dual.is_cut & np.isfinite(dual.upper).all()
        pattern = None if shared.all() and not spared.any() else widened(pattern, shared, spared)


def _more_shared(relaxed: RltSolution, dual: DualProblem, shared: Bools) -> Bools:
    """Add the coordinates that carry weight, and some more if they are few, so that every round widens."""
    polytope = relaxed.relaxation.polytope
    weight, tiebreak = np.zeros(polytope.size), np.zeros(polytope.size)
    if relaxed.values is not None:
        _, z = point_of(relaxed.relaxation, relaxed.values)
        weight = _influence(relaxed, dual)
        weight /= max(abs(weight).max(initial=0.0), TINY)
        tiebreak = (z - polytope.lower) / np.maximum(polytope.upper - polytope.lower, TINY)
    order = np.lexsort((-tiebreak, -np.where(weight > TOLERANCE, weight, 0), shared))
    carrying = int((~shared & (weight > TOLERANCE)).sum())
    count = np.clip(carrying, max(2, shared.sum() // 4), max(16, shared.sum()))
    return np.asarray(shared | np.isin(np.arange(polytope.size), order[:count]))


def _influence(relaxed: RltSolution, dual: DualProblem) -> Floats:
    assert relaxed.values is not None
    return influence(relaxed.relaxation, relaxed.values, dual.units.objective / dual.units.column)


def presolve_for_rlt(forms: Reformulations, tighten: bool, local: LocalSearch | None = None) -> PresolvedLP:
    """Apply every rule that holds, proving by RLT that a network is always feasible if that is what it takes."""
    if not tighten:
        return as_written(PresolvedLP.of(forms.lp, forms.region.joint, forms.settings.expired))
    d = forms.presolved
    if lacks_only_feasibility(d) and not d.rational.first_stage:
        d = _with_feasibility(d, local, forms.settings.with_budget(20.0))
    return add_dual_cuts(d)


def _with_feasibility(d: PresolvedLP, local: LocalSearch | None, settings: Settings) -> PresolvedLP:
    weights = network_weights(d)
    farkas = add_dual_cuts(relax_equalities(d.restarted(elastic(d.rational, weights))))
    with suppress(SizeError):  # the box is a help, not a need
        for relaxed in generate_products(farkas.dual, d.polytope, MethodOptions(), settings):
            if _is_rounding(relaxed, farkas):
                return d.known_feasible(Step("feasible", weights, relaxed.evidence(farkas)))
            if local is not None:
                _round(local, relaxed, farkas.dual, settings)
                if local.search.is_settled():
                    break
    return d


def _is_rounding(relaxed: RltSolution, farkas: PresolvedLP) -> bool:
    """Whether this bound on the violation is 0 but for the rounding of its terms, and of data that is not whole."""
    if relaxed.weights is None:
        return False
    sizes = abs(relaxed.relaxation.program.rows) @ with_one(term_units(relaxed.relaxation, farkas.dual))
    share = NOISE if rounding_in(farkas.lp.tensor.value).any() else ROUNDING
    most = min(share * (abs(relaxed.weights) @ sizes), 10 * RESOLUTION * farkas.dual.units.objective)
    return bool(abs(relaxed.bound) <= most)


def bound_without_solving(context: SearchContext, d: PresolvedLP) -> None:
    """The bound of doing nothing, and paying for each violated row at its dual variable's limit."""
    bare = rlt_of(d.dual.bilinear, d.polytope, own_pattern(d.dual.bilinear), SizeLimit())
    relaxed = bound_from_duals(bare, d.dual, np.zeros(bare.program.rows.shape[0]))
    if relaxed.bound < context.search.provable.value:
        context.update_bound(relaxed.as_bound(d), "no recourse")


def rlt_iterations(
    context: SearchContext, d: PresolvedLP, solutions: Iterator[RltSolution] | None = None
) -> Iterator[RltSolution | None]:
    """Yield each RLT once its bound and its scenarios are taken in, and ``None`` where a solve is paused."""
    search, settings, local = context.search, context.settings, context.local
    solutions = solutions or generate_products(d.dual, d.polytope, context.options, settings)
    while not search.is_over(settings):
        solve = partial(next, solutions, None)
        relaxed = yield from in_pauses(solve, settings.solver == "HIGHS")
        if relaxed is None:
            return
        rows, columns = relaxed.relaxation.program.rows.shape
        _round(local, relaxed, d.dual, settings)
        if relaxed.bound > -math.inf or search.attained == -math.inf or context.forms.is_assumed:
            context.update_bound(relaxed.as_bound(d), f"RLT, {rows:,} rows, {columns - 1:,} columns")
        yield relaxed
        brief = settings.with_budget(budget := 0.1 + search.work() / 5)
        local.one_exchange(settings.with_budget(budget / 2))
        if relaxed.values is not None:
            local.sample(_influence(relaxed, d.dual), rows // _ROWS_A_RESTART, brief)


def bound_by_rlt(context: SearchContext) -> Steps:
    """The RLT as one method among others, where the one by periods takes turns of its own."""
    settings, by_periods = context.settings, not context.options.allows("period rlt")
    if settings.solver == "HIGHS":  # with its small share of the work, a larger one would only take memory
        settings = replace(settings, max_size=min(settings.max_size, _WITHIN_REACH))
    generate = partial(generate_products, options=context.options, settings=settings, by_periods=by_periods)
    return _as_method(context, lambda d: generate(d.dual, d.polytope))


def bound_by_fixed_recourse(context: SearchContext) -> Steps:
    """The worst cost of the best recourse that is the same in every scenario, such as shedding all load.

    This is the smallest RLT, of about the LP's own size, and it needs no rule. So it gives a first finite bound.
    """
    d = presolve_for_rlt(context.forms, tighten=False)
    settings, left = context.settings, 0.5 + setup_work(context)  # showing that there is none is slow
    relaxation = rlt_of(d.dual.bilinear, d.polytope, own_pattern(d.dual.bilinear), size_limit(settings))

    def solve() -> None:
        if math.isfinite((relaxed := solve_relaxation(relaxation, d.dual, settings, is_policy=True)).bound):
            context.update_bound(relaxed.as_bound(d), "fixed recourse")

    with closing(in_pauses(solve, settings.solver == "HIGHS")) as turns:
        for _, work in metered(turns):
            if (left := left - work) < 0:
                return
            yield None


def bound_by_periods(context: SearchContext) -> Steps:
    def solutions(d: PresolvedLP) -> Iterator[RltSolution]:
        if (pattern := period_pattern(d.dual.bilinear, d.polytope)) is not None:
            relaxation = rlt_of(d.dual.bilinear, d.polytope, pattern, size_limit(context.settings))
            yield solve_relaxation(relaxation, d.dual, context.settings)

    return _as_method(context, solutions)


def _as_method(context: SearchContext, solutions: Callable[[PresolvedLP], Iterator[RltSolution]]) -> Steps:
    """An RLT that is too large is no error here, as other methods go on."""
    work = partial(presolve_for_rlt, context.forms, context.options.tighten)
    d = yield from in_pauses(work, context.settings.solver == "HIGHS")
    bound_without_solving(context, d)
    try:
        for _ in rlt_iterations(context, d, solutions(d)):
            yield None
    except SizeError:
        context.search.report("RLT too large")


def _round(local: LocalSearch, relaxed: RltSolution, dual: DualProblem, settings: Settings) -> None:
    if relaxed.values is not None and np.isfinite(relaxed.values).all():
        u, z = point_of(relaxed.relaxation, relaxed.values)
        slope = dual.bilinear.tensor.given(u[1:])[[0]].toarray()[0, 1:]
        local.round(z, [_influence(relaxed, dual), slope], settings)

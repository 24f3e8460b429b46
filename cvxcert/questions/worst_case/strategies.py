"""What each value of ``method`` does with the routes."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import takewhile

import numpy as np

from cvxcert.baselines.bilinear import bound_by_global_solver
from cvxcert.duality.presolve.dual_cuts import add_dual_cuts
from cvxcert.engine.bound import Bound
from cvxcert.engine.scheduler import finish
from cvxcert.errors import SizeError, SolverError, UsageError
from cvxcert.search.context import SearchContext
from cvxcert.search.routes.enumeration import (
    bound_by_enumeration,
    find_by_enumeration,
    refuse_unless_listable,
)
from cvxcert.search.routes.rlt import bound_without_solving, presolve_for_rlt, rlt_iterations
from cvxcert.search.row_violation import row_violation_heuristic
from cvxcert.search.strategy import run_routes, try_to_beat
from cvxcert.search.table import ROUTES
from cvxcert.uncertainty.counting import count_at_most
from cvxcert.uncertainty.vertices.form import THOROUGH, vertex_reformulation

_FEW = 200  # scenarios that are all tried, in place of a local search


def _begin(context: SearchContext) -> None:
    if not context.local.begin():
        raise SolverError("HiGHS found no point of the uncertainty set.")
    context.search.report("first scenarios")


def by_all_methods(context: SearchContext) -> None:
    finish(all_methods_in_turns(context))


def all_methods_in_turns(context: SearchContext) -> Iterator[object]:
    search = context.search
    _begin(context)
    yield from run_routes(context, ROUTES)
    if (
        search.is_lp
        and search.upper == math.inf > search.attained
        and context.options.allows("rlt")
        and context.options.tighten
    ):
        # Even past the time limit, a small model gets the bound that needs no solve.
        with suppress(SizeError):
            if len(search.lp.tensor.value) + search.region.joint.image.nnz < 5_000:
                bound_without_solving(context, add_dual_cuts(context.forms.presolved))


def by_rlt(context: SearchContext) -> None:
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


def by_enumeration(context: SearchContext) -> None:
    search, settings = context.search, context.settings
    every = np.ones(search.recourse.rows.tensor.shape[2] - 1, bool)
    region = vertex_reformulation(search.recourse.rows, search.region, every, THOROUGH, settings)
    if not settings.expired():
        refuse_unless_listable(search, region)
    _begin(context)
    if not search.is_over(settings):
        finish(takewhile(lambda _: not search.is_settled(), bound_by_enumeration(context, region)))


def by_global_solver(context: SearchContext) -> None:
    search = context.search
    if search.region.joint.balls:
        raise UsageError("method='bilinear' does not take an Ellipsoid. Use method='exact' or 'rlt'.")
    _begin(context)
    if not search.is_settled():
        bound = bound_by_global_solver(search, context.options.global_solvers)
        try_to_beat(context, bound)
        search.update_bound(Bound(bound, "bilinear"))


STRATEGIES: dict[str, Callable[[SearchContext], None]] = {
    "auto": by_all_methods,
    "rlt": by_rlt,
    "exact": by_all_methods,
    "enumerate": by_enumeration,
    "bilinear": by_global_solver,
}

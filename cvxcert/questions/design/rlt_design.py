"""A design from one conservative program: the first stage is a multiplier of the RLT of the dual."""

import math
from collections.abc import Generator, Iterator
from functools import partial

import numpy as np

from cvxcert.duality.presolve.presolved import PresolvedLP
from cvxcert.duality.rlt.products import RltModel, rlt_of
from cvxcert.duality.rlt.solve import RltSolution, size_limit
from cvxcert.duality.rlt.sparsity import local_pattern
from cvxcert.engine.pausing import mapped
from cvxcert.engine.settings import Settings
from cvxcert.engine.work import require_time
from cvxcert.errors import ModelError
from cvxcert.model.arrays import Ints
from cvxcert.questions.design.cutting_planes import suits_cutting_planes
from cvxcert.questions.design.integer_rlt import solve_with_integers
from cvxcert.questions.design.master import Master
from cvxcert.questions.design.master_solver import paused
from cvxcert.questions.design.rlt_scenarios import binding_points
from cvxcert.questions.design.separation import Separation
from cvxcert.questions.design.state import UNBOUNDED, DesignState, Guarantee
from cvxcert.search.reformulations import Reformulations
from cvxcert.search.routes.rlt import generate_products, presolve_for_rlt
from cvxcert.uncertainty.oracle import LinearOracle

_MAX_SUGGESTED = 30  # scenarios from one RLT


def rlt_designs(state: DesignState, settings: Settings) -> Generator[None, None, None]:
    """Offer the design of each RLT as it grows, and bound all designs by the scenarios that it suggests."""
    problem = state.problem
    if state.is_over:
        return
    require_time(len(problem.lp.tensor.value) / 4e4, settings.remaining(), "The presolve for an RLT")
    tighten = state.options.tighten and not problem.is_static  # the counterpart is exact as it is
    d = presolve_for_rlt(Reformulations(problem.lp, problem.region, state.settings), tighten)
    left = np.searchsorted(list(d.rational.columns), problem.columns)
    oracle = LinearOracle(problem.region)
    relaxations, members = _relaxations(state, d, left, settings), state.pool.in_master()

    def waiting(_: float) -> None:
        state.report("solving the RLT", is_routine=True)

    while not state.is_over:
        relaxed = yield from mapped(paused(partial(next, relaxations, None), settings), waiting)
        if relaxed is None:
            return
        if relaxed.bound == -math.inf:
            raise ModelError(UNBOUNDED)
        suggested = [
            state.pool.add(d.polytope.scenario(z), d.polytope.causes(z))
            for z in binding_points(relaxed, d.dual.units.multiplier, _MAX_SUGGESTED, oracle, settings)
        ]
        if relaxed.weights is not None and relaxed.bound < state.cost:
            design = relaxed.weights[_rows_of(relaxed.relaxation, left)] + 0.0
            seen = Separation(problem, design, state.options, state.needs_proof)
            state.offer(Guarantee(relaxed.bound, design, relaxed.as_bound(d), seen=seen))
            for known in suggested[:3]:
                seen.cost_at(known.scenario)
        # The master must stay cheap beside the RLT that it is to stop.
        nonzeros = max(1000 * _MAX_SUGGESTED, relaxed.relaxation.program.rows.nnz // 8)
        fresh = [known for known in dict.fromkeys(suggested) if known not in members]
        members = [*fresh, *members][: max(nonzeros // len(problem.lp.tensor.value), 1)]
        if fresh and state.best is not None and not suits_cutting_planes(problem):
            turns = Master(problem, [known.scenario for known in members]).solve(
                settings.with_budget(max(1.0, settings.work() / 5)), settings.tolerance / 4
            )
            state.raise_lower((yield from mapped(turns, state.raise_lower)).bound)
            for known in members:
                known.was_in_master = True
        state.report(f"RLT, {relaxed.relaxation.program.rows.shape[0]:,} rows")
        yield


def _relaxations(state: DesignState, d: PresolvedLP, left: Ints, settings: Settings) -> Iterator[RltSolution]:
    integer, options = state.problem.is_integer, state.options
    if not integer.any():
        yield from generate_products(d.dual, d.polytope, options, settings, leaps=True)
        return
    pattern = local_pattern(d.dual.bilinear) if options.products == "local" else None
    relaxation = rlt_of(d.dual.bilinear, d.polytope, pattern, size_limit(settings))
    whole = np.isin(np.arange(relaxation.program.rows.shape[0]), _rows_of(relaxation, left)[integer])
    yield solve_with_integers(relaxation, d.dual, whole, settings)


def _rows_of(relaxation: RltModel, left: Ints) -> Ints:
    """The RLT's row for each of these left rows, none of which is multiplied."""
    order = np.argsort(relaxation.products.left, kind="stable")
    return order[np.searchsorted(relaxation.products.left[order], left)]

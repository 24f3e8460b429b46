"""``design``: the first-stage decisions whose worst case is best."""

import math
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.api.arguments import check_executor, one_of, settings_from, spent
from cvxcert.api.decisions import Decisions, as_decisions, columns_of
from cvxcert.api.expectation import Odds, source_of
from cvxcert.api.instance import Instance, read_instance, read_model, starts_in, with_first_stage
from cvxcert.api.preparation import stages_of
from cvxcert.api.probability import advice_for
from cvxcert.api.proving import design_prover
from cvxcert.api.results.common import Design, DesignStatus
from cvxcert.engine.progress import watched
from cvxcert.engine.settings import MAX_SIZE, Settings
from cvxcert.errors import TimeLimitError, UsageError
from cvxcert.frontend.model import ReadProblem, check_problem
from cvxcert.model.arrays import Floats
from cvxcert.model.region import Region, plain_polytope
from cvxcert.model.tolerances import TOLERANCE
from cvxcert.questions.design.advice import advice_on
from cvxcert.questions.design.expected import design_for_mean
from cvxcert.questions.design.schedule import design_by_rlt, design_exactly
from cvxcert.questions.design.state import DesignState
from cvxcert.questions.expectation.wasserstein import Transport
from cvxcert.search.context import PRODUCTS, MethodOptions, ProductMode
from cvxcert.uncertainty.sets.base import UncertaintySet


def design(
    problem: cp.Problem,
    uncertainty: UncertaintySet | Odds,
    first_stage: Sequence[cp.Expression],
    *,
    method: str = "exact",
    products: ProductMode = "auto",
    tighten: bool = True,
    proof: bool = False,
    start: Iterable[Mapping[Any, Any]] = (),
    executor: Executor | None = None,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    work_limit: float | None = None,
    tolerance: float = TOLERANCE,
    verbose: bool = False,
    max_size: float = MAX_SIZE,
) -> Design:
    """Choose ``first_stage`` before the scenario is known, so that the worst case is best, or the expectation.

    The other Variables see the whole scenario. The time limit and Ctrl-C return the best design that is proved
    to hold, or if there is none, the best that was seen, with the status ``"unproved"``. Under ``Maximize``,
    worse means smaller.

    Parameters
    ----------
    problem : cvxpy.Problem
        As for `certify`, but the first stage may be integer or boolean.
    uncertainty : UncertaintySet, Distribution, CVaR or Wasserstein
        The scenarios. A boolean first-stage Variable may protect entries from failing, as in
        ``Binary(out, [out <= 1 - hardened], at_most=k)``. A set can depend on decisions in no other way.
        With the last three, the cost is as for `expectation`. A distribution must be short enough to list.
    first_stage : list of cvxpy.Variable
        Variables, or slices of them such as ``order[0]``.
    method : {"exact", "rlt"}
        ``"exact"`` finds the best design, by methods that it chooses from the matrix and the set.
        ``"rlt"`` solves one conservative
        program; with protection, it bounds each design by an RLT.
    proof : bool
        Report only a cost that has a certificate, and spend the time on those. If the design holds only up to
        rounding, its continuous values are moved, within the tolerance, until it holds exactly.
    start : list of mappings, optional
        Scenarios of the set to design against first, such as an earlier design's ``scenarios``.
    time_limit : float, optional
        Seconds. By default there is none.
    products, tighten, executor, solver, solver_options, work_limit, tolerance, verbose, max_size
        As for `certify`.

    Returns
    -------
    Design

    Raises
    ------
    ModelError
        If the problem is of no such kind, or is no LP and ``method`` needs one, or its worst case improves without
        limit.
    SetError
        If the set is empty, for some design or for all, is unbounded, or depends on a decision in another way.
    UsageError, SizeError, SolverError
        As for `certify`.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> failed, extra, ship = cp.Parameter(2), cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    >>> limits = [ship <= cp.multiply(1 - failed, 5 + extra), cp.sum(ship) == 8]
    >>> plan = cc.design(cp.Problem(cp.Minimize(cp.sum(extra)), limits), cc.Binary(failed, at_most=1), [extra])
    >>> plan.cost, plan.values[extra]
    (6.0, array([3., 3.]))
    """
    settings = settings_from(solver, solver_options, time_limit, work_limit, tolerance, verbose, max_size)
    decisions = as_decisions(first_stage, "first_stage")
    instance = instance_for(problem, uncertainty, decisions)
    how = method, products, tighten, proof, executor
    return design_on(instance, uncertainty, decisions, starts_in(instance, start), settings, *how)


def design_on(
    instance: Instance,
    uncertainty: UncertaintySet | Odds,
    decisions: list[Any],
    starts: Iterable[Floats],
    settings: Settings,
    method: str,
    products: ProductMode,
    tighten: bool,
    proof: bool,
    executor: Executor | None,
) -> Design:
    one_of("method", method, ("exact", "rlt"))
    one_of("products", products, PRODUCTS)
    check_executor(executor)
    run = partial(design_exactly if method == "exact" else design_by_rlt)
    if isinstance(uncertainty, Odds):
        if proof or method != "exact":
            raise UsageError("A design for an expected cost takes neither proof=True nor method='rlt'.")
        source, tail = source_of(uncertainty)
        run = partial(design_for_mean, source=source, tail=tail)

    model, polytope = instance.model, instance.region.joint
    has_no_master = isinstance(uncertainty, Odds) and len(instance.inner.cones) > 0
    stages = stages_of(instance, settings, needs_lp=method == "rlt" or has_no_master)
    state = DesignState(stages, MethodOptions(products, bool(tighten), executor), bool(proof), model.sign)
    with watched(settings), suppress(TimeLimitError):
        for z in starts:
            state.pool.add(polytope.scenario(z), polytope.causes(z)).enter()
        run(state)
    found = _result(state, instance, decisions, method)
    if not isinstance(uncertainty, Odds):
        return found
    advice = "" if found.status in ("optimal", "infeasible") else advice_for("", settings)
    return replace(found, _advice=advice, _is_mean=True)


def instance_for(
    problem: Any, uncertainty: UncertaintySet | Odds, decisions: list[Any], model: ReadProblem | None = None
) -> Instance:
    """For distributions, its set holds every scenario of theirs. ``model`` is an earlier reading, if any."""
    if not isinstance(uncertainty, Odds):
        return read_instance(problem, uncertainty, first_stage=decisions, model=model)
    check_problem(problem)
    model, source = read_model(problem, uncertainty.parameters, model), source_of(uncertainty)[0]
    sizes, none = source.magnitudes()[1:], np.zeros(0, np.intp)
    around = (
        source.support if isinstance(source, Transport) else plain_polytope(-sizes, sizes, [""] * len(sizes))
    )
    return Instance(model, Region((around,)), with_first_stage(model, decisions), none, np.zeros(0))


def _result(state: DesignState, instance: Instance, decisions: list[Any], method: str) -> Design:
    prover = design_prover(instance, state)
    best, leader, sign, columns = state.best, state.unproved, instance.model.sign, state.problem.columns
    status: DesignStatus = "infeasible" if state.lower == math.inf else "not_found"
    chosen, worst, values = None, math.inf, None
    if best is not None:
        chosen, worst, status = best.design, best.worst_found, "optimal" if state.is_settled else "feasible"
        status = status if best.cost < math.inf else "unproved"
    elif leader is not None:
        chosen, worst, status = leader.design, leader.attained, "unproved"
    if chosen is not None:
        places = [np.searchsorted(columns, columns_of(instance.model, d, "first_stage")) for d in decisions]
        pairs = zip(places, decisions, strict=True)
        values = Decisions(decisions, [chosen[at].reshape(d.shape, order="F") for at, d in pairs])
    return Design(
        cost=sign * state.cost + 0.0,
        values=values,
        worst_found=sign * worst + 0.0,
        best_possible=sign * state.lower + 0.0,
        scenarios=tuple(instance.scenario(k.scenario, k.causes) for k in state.pool if k.was_in_master),
        status=status,
        method=method,
        **spent(state.settings),
        _basis=None if state.cost == math.inf else "numerical" if prover is None else "proof",
        _advice=advice_on(state, method),
        _note=instance.note,
        _prover=prover,
    )

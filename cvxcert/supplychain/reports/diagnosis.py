"""What happens in one scenario: the flows, the shortages, and the limits that cause them."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import cvxpy as cp
import numpy as np
import pandas as pd

import cvxcert as cc
from cvxcert import SolverError
from cvxcert.supplychain.formulation.flows import Flows, route
from cvxcert.supplychain.graph import Floats, Graph, Mask
from cvxcert.supplychain.networks.prices import Costs

Metric = Literal["lost_demand", "utilization", "cost"]
_NOISE = 1e-9
_MOST_SHARES = 30  # different shares of their demand that nodes lose; past that, the rest may be uneven
_MOST_SERVED_FIRST = 500  # rows of demand for which the unavoidable shortage is worked out


@dataclass(frozen=True, eq=False)
class Diagnosis:
    graph: Graph
    value: float
    failed: Mask
    flow: Floats  # by arc
    demand: Floats  # this and the next two follow the rows of demand
    short: Floats
    cut_off: Mask
    limits: pd.DataFrame  # kind, member (a link, or a node limit), flow, capacity, load, bottleneck


@dataclass(frozen=True, eq=False)
class _Response:
    """A solved flow problem. `is_best` holds a later solve to its optimum."""

    value: float
    flows: Flows
    is_best: list[cp.Constraint]
    unmet: cp.Variable | None = None


def diagnose(graph: Graph, metric: Metric, failed: Floats, demand: Floats, costs: Costs | None) -> Diagnosis:
    """Solve the scenario afresh, for its multipliers and for a solution that is fit to be shown."""
    left = _damaged(graph, failed)
    cut_off = (demand > 0) & ~graph.reached(failed < 1 - _NOISE)
    unreached = np.where(cut_off, demand, 0.0)
    wanted = demand - unreached

    if costs is not None:
        response = _cheapest(left, wanted, costs.shipping, costs.shortage)
        value = response.value + float(costs.shortage[cut_off] @ demand[cut_off])
        if math.isinf(response.value):  # show who goes short of what had to be met
            response = _cheapest(left, wanted, 0 * costs.shipping, 1.0 * np.isinf(costs.shortage))
    else:
        # Where all that can be reached can be served, the most even flow says more than any that merely fits.
        response = _most_even(left, wanted)
        value = math.inf if cut_off.any() else response.value
        if metric == "lost_demand" and response.value > 1 + _NOISE:
            response = _cheapest(left, wanted, np.zeros(len(graph.tail)), np.ones(len(demand)))
    if math.isinf(response.value):
        raise SolverError("The scenario could not be solved for its report.")

    # A limit is a bottleneck when its multiplier is positive: it is then full in every best flow.
    binding = [limit.row.dual_value * limit.size > _NOISE for limit in response.flows.limits]
    if metric == "lost_demand" and response.unmet is None:  # the busiest limit then costs no demand
        binding = [np.zeros_like(binds) for binds in binding]
    _make_presentable(graph, response, wanted)
    short = unreached
    if response.unmet is not None:
        short = short + np.where(response.unmet.value > _NOISE * demand, response.unmet.value, 0.0)
    value = float(short.sum()) if metric == "lost_demand" else value
    flow, limits = np.maximum(0.0, response.flows.flow.value), _limits(graph, response.flows, binding)
    return Diagnosis(graph, value, (failed > _NOISE) & graph.is_open, flow, demand, short, cut_off, limits)


def unavoidable(found: Diagnosis, failed: Floats) -> Floats:
    """What each row of demand loses even if it is served before all others, or NaN past the largest losses."""
    least = np.where(found.cut_off, found.demand, 0.0)
    rows = np.flatnonzero((found.short > 0) & ~found.cut_off)
    rows = rows[np.argsort(-found.short[rows], kind="stable")]
    least[rows[_MOST_SERVED_FIRST:]] = np.nan
    if (rows := rows[:_MOST_SERVED_FIRST]).size:
        demand, short = cp.Parameter(len(least)), cp.Variable(len(least), nonneg=True)
        flows = route(_damaged(found.graph, failed), None, demand - short)
        alone = ({demand: np.where(np.arange(len(least)) == row, found.demand, 0.0)} for row in rows)
        lost = cc.evaluate(cp.Problem(cp.Minimize(cp.sum(short)), flows.constraints), alone)
        least[rows] = np.where(lost > _NOISE * found.demand[rows], np.minimum(lost, found.short[rows]), 0.0)
    return least


def _damaged(graph: Graph, failed: Floats) -> Graph:
    working = np.where(failed < 1 - _NOISE, graph.capacity, 0.0)
    return replace(graph, capacity=working * np.maximum(0.0, 1 - failed))


def _most_even(graph: Graph, wanted: Floats) -> _Response:
    level = cp.Variable(nonneg=True)
    flows = route(graph, None, cp.Constant(wanted), level=level)
    return _solved(level, flows, [], None)


def _cheapest(graph: Graph, wanted: Floats, shipping: Floats, shortage: Floats) -> _Response:
    unmet, may_miss = cp.Variable(len(wanted), nonneg=True), np.isfinite(shortage)
    flows = route(graph, None, wanted - unmet)
    cost = shipping[graph.arcs.link] @ flows.flow + np.where(may_miss, shortage, 0.0) @ unmet
    return _solved(cost, flows, [unmet <= wanted * may_miss], unmet)


def _solved(
    goal: cp.Expression, flows: Flows, more: list[cp.Constraint], unmet: cp.Variable | None
) -> _Response:
    problem = cp.Problem(cp.Minimize(goal), [*flows.constraints, *more])
    problem.solve(cp.HIGHS)
    if problem.status not in (cp.OPTIMAL, cp.INFEASIBLE):
        raise SolverError(f"The scenario could not be solved for its report: HiGHS says {problem.status}.")
    value = float(problem.value)
    return _Response(value, flows, [*problem.constraints, goal <= value], unmet)


def _make_presentable(graph: Graph, response: _Response, wanted: Floats) -> None:
    """Move to the best response that shares the shortage most evenly, and sends nothing there and back.

    The largest share of its demand that any row loses is made least, then the next largest, and so on.
    """
    rows, unmet = list(response.is_best), response.unmet
    if unmet is not None and (unmet.value > _NOISE * wanted).any() and np.count_nonzero(wanted) > 1:
        free, share = np.flatnonzero(wanted), cp.Variable(nonneg=True)
        for _ in range(_MOST_SHARES):
            within = unmet[free] <= share * wanted[free]
            if not _improved(share, [*rows, within]):
                break
            held = (within.dual_value * wanted[free] > 1e-7) | (share.value < _NOISE)
            if not held.any():
                break
            rows.append(unmet[free[held]] <= share.value * wanted[free[held]])
            if not (free := free[~held]).size:
                break
    if graph.two_way.any():
        _improved(cp.sum(response.flows.flow), rows if unmet is None else [*rows, unmet <= unmet.value])


def _improved(goal: cp.Expression, rows: list[cp.Constraint]) -> bool:
    """Solve, or keep the last solution where rounding has left no room beside it."""
    problem = cp.Problem(cp.Minimize(goal), rows)
    before = [(variable, variable.value) for variable in problem.variables()]
    with suppress(cp.SolverError):
        problem.solve(cp.HIGHS)
    if problem.status != cp.OPTIMAL:
        for variable, value in before:
            variable.save_value(value)
    return bool(problem.status == cp.OPTIMAL)


def _limits(graph: Graph, flows: Flows, binding: list[Mask]) -> pd.DataFrame:
    """A two-way link has one row, for its busier direction."""
    rows = [
        (
            limit.kind,
            graph.lanes[0][member] if limit.kind == "link" else member,
            used,
            size,
            used / size,
            binds,
        )
        for limit, are_binding in zip(flows.limits, binding, strict=True)
        for member, used, size, binds in zip(
            limit.members, np.maximum(0.0, limit.used.value), limit.size, are_binding, strict=True
        )
        if size > 0
    ]
    table = pd.DataFrame(rows, columns=["kind", "member", "flow", "capacity", "load", "bottleneck"])
    table["bottleneck"] = table["bottleneck"].astype(bool) & (table["flow"] > 0)
    return (
        table.sort_values(["bottleneck", "load"])
        .drop_duplicates(["kind", "member"], keep="last")
        .sort_index()
    )

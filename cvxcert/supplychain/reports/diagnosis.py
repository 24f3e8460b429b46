"""What happens in one scenario: the flows, the shortages, and the limits that cause them.

The scenario is solved again, for its multipliers and for a solution that is fit to be shown. HiGHS's tolerances
are absolute, so each LP is stated in units that are taken from its own data.
"""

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
from cvxcert.supplychain.graph import Floats, Graph, Mask, cycles
from cvxcert.supplychain.networks.prices import Costs
from cvxcert.supplychain.tolerances import ACCURACY, ROUNDING, TOLERANCE, least_shortage, negligible, typical

Metric = Literal["lost_demand", "utilization", "cost"]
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
    """A solved flow problem. Only `value` is in the user's units."""

    value: float
    flows: Flows
    optimal_face: list[cp.Constraint]  # its rows, and that the objective stays at its optimum
    binding: list[Mask]  # the limits with a positive multiplier, which are full in every optimal flow
    flow_unit: float
    capacity_unit: float
    unmet: cp.Variable | None = None

    def short(self, wanted: Floats) -> Floats:
        unmet = 0 * wanted if self.unmet is None else self.flow_unit * self.unmet.value
        margin = negligible(wanted)
        return np.where(unmet <= margin, 0.0, np.where(unmet >= wanted - margin, wanted, unmet))


def diagnose(graph: Graph, metric: Metric, failed: Floats, demand: Floats, costs: Costs | None) -> Diagnosis:
    left, free = _damaged(graph, failed), np.zeros(len(graph.tail))
    cut_off = (demand > 0) & ~left.reached(left.is_open)
    wanted = np.where(cut_off, 0.0, demand)

    if costs is not None:
        response = _cheapest(left, wanted, costs.shipping, costs.shortage)
        value = response.value + float(costs.shortage[cut_off] @ demand[cut_off])
        if math.isinf(response.value):  # show who goes short of what had to be met
            response = _cheapest(left, wanted, free, 1.0 * np.isinf(costs.shortage))
    else:
        # Where all that can be reached can be served, the most even flow says more than any that merely fits.
        response = _most_even(left, wanted)
        value = math.inf if cut_off.any() else response.value
        if metric == "lost_demand" and response.value > 1 - TOLERANCE:
            least_loss = _cheapest(left, wanted, free, np.ones(len(demand)))
            response = least_loss if least_loss.short(wanted).any() else response
        if metric == "lost_demand" and response.unmet is None:  # the busiest limit then costs no demand
            response = replace(response, binding=[np.zeros_like(binds) for binds in response.binding])
    if math.isinf(response.value):
        raise SolverError("The scenario could not be solved for its report.")

    _make_presentable(graph, response, wanted)
    short = demand - wanted + response.short(wanted)
    value = float(short.sum()) if metric == "lost_demand" else value
    flow = response.flow_unit * np.maximum(0.0, response.flows.flow.value)
    flow[flow <= least_shortage(wanted)] = 0.0
    is_down = (failed > ACCURACY) & graph.is_open
    return Diagnosis(graph, value, is_down, flow, demand, short, cut_off, _limits(graph, response))


def noise(metric: Metric, demand: Floats, costs: Costs | None) -> float:
    """The largest value of the metric that is 0 but for rounding."""
    if costs is None:
        return ROUNDING if metric == "utilization" else least_shortage(demand)
    prices = np.r_[costs.shipping, costs.shortage]
    return least_shortage(demand) * float(prices[prices > 0].min(initial=typical(prices)))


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
        is_real = lost > negligible(found.demand)[rows]
        least[rows] = np.where(is_real, np.minimum(lost, found.short[rows]), 0.0)
    return least


def _damaged(graph: Graph, failed: Floats) -> Graph:
    working = np.where(failed < 1 - ACCURACY, graph.capacity, 0.0)
    return replace(graph, capacity=working * np.maximum(0.0, 1 - failed))


def _most_even(graph: Graph, wanted: Floats) -> _Response:
    """The least utilization at which `wanted` is delivered."""
    sizes = np.concatenate([graph.capacity[graph.in_use], *(limits.size for limits in graph.limits.values())])
    flow_unit, capacity_unit = typical(wanted), typical(sizes)
    level = cp.Variable(nonneg=True)
    flows = route(graph.scaled(1 / capacity_unit), None, cp.Constant(wanted / flow_unit), level=level)
    value, face = _solved(level, flows.constraints)
    binding = [limit.row.dual_value * limit.size > ACCURACY for limit in flows.limits if value < math.inf]
    return _Response(value * flow_unit / capacity_unit, flows, face, binding, flow_unit, capacity_unit)


def _cheapest(graph: Graph, wanted: Floats, shipping: Floats, shortage: Floats) -> _Response:
    """The least cost of shipping and shortage."""
    # With a total of about 1e5, HiGHS's tolerance of 1e-7 is a shortage that `negligible` passes over.
    unit, money = typical(10 * TOLERANCE * wanted.sum()), typical(np.r_[shipping, shortage])
    unmet, may_miss = cp.Variable(len(wanted), nonneg=True), np.isfinite(shortage)
    flows = route(graph.scaled(1 / unit), None, wanted / unit - unmet)
    cost = shipping[graph.arcs.link] / money @ flows.flow + np.where(may_miss, shortage / money, 0.0) @ unmet
    value, face = _solved(cost, [*flows.constraints, unmet <= wanted / unit * may_miss])
    binding = [limit.row.dual_value > ACCURACY for limit in flows.limits if value < math.inf]
    return _Response(value * unit * money, flows, face, binding, unit, unit, unmet)


def _solved(goal: cp.Expression, rows: list[cp.Constraint]) -> tuple[float, list[cp.Constraint]]:
    """The least `goal`, and the rows of the optimal face."""
    problem = cp.Problem(cp.Minimize(goal), rows)
    problem.solve(cp.HIGHS)
    if problem.status not in (cp.OPTIMAL, cp.INFEASIBLE):
        raise SolverError(f"The scenario could not be solved for its report: HiGHS says {problem.status}.")
    return float(problem.value), [*rows, goal <= float(problem.value)]


def _make_presentable(graph: Graph, response: _Response, wanted: Floats) -> None:
    """Move to the optimal response that shares the shortage most evenly, and sends nothing round a cycle.

    Each round minimises `share` subject to `unmet <= share * wanted` on the rows that are still free. A row with
    a positive multiplier cannot lose less, so it keeps that share, and the next round is over the others.
    """
    rows, unmet = list(response.optimal_face), response.unmet
    if unmet is not None and response.short(wanted).any() and np.count_nonzero(wanted) > 1:
        free, share, size = np.flatnonzero(wanted), cp.Variable(nonneg=True), wanted / response.flow_unit
        for _ in range(_MOST_SHARES):
            within, total = unmet[free] <= share * size[free], size[free].sum()
            if not _improved(total * share, [*rows, within]):
                break
            is_settled = (within.dual_value * size[free] > TOLERANCE / 10 * total) | (share.value < ROUNDING)
            if is_settled.all() or not is_settled.any():
                break
            rows.append(unmet[free[is_settled]] <= share.value * size[free[is_settled]])
            free = free[~is_settled]
    part = cycles(len(graph.names), *graph.lanes[1:])
    if (part[graph.tail] == part[graph.head]).any():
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


def _limits(graph: Graph, response: _Response) -> pd.DataFrame:
    """A two-way link has one row, for its busier direction."""
    rows = []
    for limit, binding in zip(response.flows.limits, response.binding, strict=True):
        members = graph.lanes[0][limit.members] if limit.kind == "link" else limit.members
        flow = response.flow_unit * np.maximum(0.0, limit.used.value)
        sizes = response.capacity_unit * limit.size
        for member, used, size, binds in zip(members, flow, sizes, binding, strict=True):
            if size > 0:
                rows.append((limit.kind, member, used, size, used / size, binds and used > 0))
    table = pd.DataFrame(rows, columns=["kind", "member", "flow", "capacity", "load", "bottleneck"])
    table = table.astype({"bottleneck": bool}).sort_values(["bottleneck", "load"])
    return table.drop_duplicates(["kind", "member"], keep="last").sort_index()

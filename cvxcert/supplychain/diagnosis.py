"""What happens in one scenario: the flows, the shortages, and the limits that cause them."""

from dataclasses import dataclass, replace
from typing import Literal

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxcert import SolverError
from cvxcert.supplychain.flows import Flows, route
from cvxcert.supplychain.graph import Floats, Graph, Mask

Metric = Literal["lost_demand", "utilization"]
_NOISE = 1e-9


@dataclass(frozen=True, eq=False)
class Diagnosis:
    graph: Graph
    value: float
    failed: Mask
    flow: Floats
    demand: Floats  # this and the next two follow the rows of the demand table
    short: Floats
    cut_off: Mask
    limits: pd.DataFrame  # kind, member, flow, capacity, load, bottleneck


def diagnose(graph: Graph, metric: Metric, failed: Floats, demand: Floats) -> Diagnosis:
    """Solve the scenario afresh, for its multipliers and for a solution that is fit to be shown."""
    working = failed < 1 - _NOISE
    left = replace(graph, capacity=np.where(working, graph.capacity, 0.0) * np.maximum(0.0, 1 - failed))
    cut_off = (demand > 0) & ~graph.reached(working)[graph.demand_node]
    unreached = np.where(cut_off, demand, 0.0)

    # Where all that can be reached can be served, the most even flow says more than any that merely fits.
    level = cp.Variable(nonneg=True)
    flows = route(left, None, cp.Constant(demand - unreached), level=level)
    value, short = _least(level, flows.constraints), unreached
    if metric == "lost_demand":
        if value > 1 + _NOISE:
            unmet = cp.Variable(len(demand), nonneg=True)
            flows = route(left, None, demand - unreached - unmet)
            _least(cp.sum(unmet), [*flows.constraints, unmet <= demand - unreached])
            short = unreached + np.where(unmet.value > _NOISE * demand, unmet.value, 0.0)
        value = float(short.sum())
    elif cut_off.any():
        value = np.inf
    flow = np.maximum(0.0, flows.flow.value)
    return Diagnosis(graph, value, failed > _NOISE, flow, demand, short, cut_off, _limits(flows))


def _least(objective: cp.Expression, constraints: list[cp.Constraint]) -> float:
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(cp.HIGHS)
    if problem.status != cp.OPTIMAL:
        raise SolverError(f"The scenario could not be solved for its report: HiGHS says {problem.status}.")
    return float(problem.value)


def _limits(flows: Flows) -> pd.DataFrame:
    """A limit is a bottleneck when its multiplier is positive: it is then full in every best flow."""
    rows = [
        (limit.kind, member, max(0.0, used), size, max(0.0, used) / size, price * size)
        for limit in flows.limits
        for member, used, size, price in zip(
            limit.members, limit.used.value, limit.size, limit.row.dual_value, strict=True
        )
        if size > 0
    ]
    table = pd.DataFrame(rows, columns=["kind", "member", "flow", "capacity", "load", "bottleneck"])
    return table.assign(bottleneck=(table["bottleneck"] > _NOISE) & (table["flow"] > 0))

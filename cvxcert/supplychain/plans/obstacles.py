"""Why no added capacity meets a target."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import cvxcert as cc
from cvxcert.supplychain.graph import Floats, Graph, Mask
from cvxcert.supplychain.model import Model
from cvxcert.supplychain.networks.network import graph_of
from cvxcert.supplychain.networks.prices import Costs
from cvxcert.supplychain.reports.diagnosis import Metric, diagnose
from cvxcert.supplychain.tolerances import ROUNDING, TOLERANCE
from cvxcert.supplychain.wording import figure, listing

_CAUSES = {
    "cut off": "some demand is cut off from every supplier, and no link that is left can reach it",
    "link": "the limits on what may be added to the links are the cause",
    "supply": "the supply limits are the cause",
    "throughput": "the throughput limits are the cause",
    "shipping": "the costs exceed it even with no bottleneck",
}


@dataclass(frozen=True, eq=False)
class Target:
    metric: Metric
    most: float
    costs: Costs | None = None

    @property
    def level(self) -> float:
        """The factor on every limit."""
        return self.most if self.metric == "utilization" else 1.0

    def in_words(self) -> str:
        words = f"{self.metric.replace('_', ' ')} within {figure(self.most)}"
        return words if self.costs is None else f"total {words} ({self.costs.unit})"


def scenario_table(
    model: Model, design: cc.Design, target: Target, most: Floats, may_grow: dict[str, Mask]
) -> tuple[pd.DataFrame, str]:
    """The design's scenarios in the network's names, and the cause in words if they rule out every plan.

    More capacity never hurts, so a scenario rules out every plan just if it defeats the largest.
    """
    graph, rows, kinds = graph_of(model.network), [], set()
    largest = _largest(graph, target.level, most, may_grow)
    metric: Metric = "lost_demand" if target.costs is None else "cost"
    allowed = 0.0 if target.metric == "utilization" else target.most
    for scenario in design.scenarios:
        failed, demand = (np.asarray(scenario.get(p, p.value)) for p in (model.failed, model.demand))
        cut_off, limits = (demand > 0) & ~largest.reached(failed < 0.5), []
        if design.status == "infeasible":
            found = diagnose(largest, metric, failed, np.maximum(0.0, demand), target.costs)
            if found.value > allowed * (1 + ROUNDING):
                tight = found.limits[found.limits["bottleneck"] & (found.limits["load"] > 1 - TOLERANCE)]
                limits = list(map(largest.limit_label, tight["kind"], tight["member"]))
                blamed = {*tight["kind"], *["cut off"] * bool(cut_off.any())}
                if (frozen := _frozen(largest, failed < 0.5, cut_off)) is not None:
                    blamed = blamed - {"cut off"} | {frozen}
                kinds |= blamed or {"shipping"}
        down = [graph.labels[link] for link in np.flatnonzero((failed >= 0.5) & graph.is_open)]
        fails = ", ".join(scenario.causes or down) or "nothing"
        rows.append((fails, float(demand.sum()), listing(graph.row_labels(cut_off)), listing(limits)))
    cause = "; ".join(words for kind, words in _CAUSES.items() if kind in kinds)
    if not may_grow and kinds & {"supply", "throughput"}:
        cause += ". They grow only with a cost, from node_cost= or --node-cost"
    return pd.DataFrame(rows, columns=["fails", "total_demand", "cut_off", "limits"]), cause


def _largest(graph: Graph, level: float, most: Floats, may_grow: dict[str, Mask]) -> Graph:
    """The network with all that may be added."""
    limits = {kind: given.where(~may_grow[kind]) for kind, given in graph.limits.items() if kind in may_grow}
    return replace(graph, capacity=graph.capacity + most, limits=graph.limits | limits).scaled(level)


def _frozen(largest: Graph, working: Mask, cut_off: Mask) -> str | None:
    """If a path leads to all that is `cut_off`, the kind of limit that blocks it by being 0 and not growing."""
    widened = replace(largest, capacity=np.ones(len(largest.tail)))
    if not cut_off.any():
        return None
    if widened.reached(working)[cut_off].all():
        return "link"
    passed = replace(widened.limits["throughput"], size=widened.limits["throughput"].size + 1)
    opened = replace(widened, limits=widened.limits | {"throughput": passed})
    return "throughput" if opened.reached(working)[cut_off].all() else None

"""A result in the network's own names."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import pandas as pd

import cvxcert as cc
from cvxcert import UsageError
from cvxcert.supplychain.diagnosis import Diagnosis, Metric, diagnose
from cvxcert.supplychain.graph import Floats, Graph, Mask
from cvxcert.supplychain.layout import Page, Printable
from cvxcert.supplychain.wording import figure, listing

_AGREEMENT = 1e-3  # loose enough for first-order solvers


@dataclass(frozen=True, eq=False, repr=False)
class Report(Printable):
    """The `verdict` in a sentence, and DataFrames on the worst scenario found. It prints, and renders.

    `causes` names the nodes or groups that fail. `failures` has the failed links, `shortages` the nodes
    that go short, `bottlenecks` the links and nodes whose limits decide the value, and `flows` every link.
    `notes` says what was assumed.

    >>> import cvxcert as cc
    >>> from cvxcert import supplychain as sc
    >>> model = sc.lost_demand(sc.Network.example())
    >>> model.report(cc.certify(model.problem, model.link_failures(at_most=2))).shortages
        node  demand  delivered  short
    0  Paris    40.0       15.0   25.0
    """

    verdict: str
    causes: tuple[str, ...]
    failures: pd.DataFrame
    shortages: pd.DataFrame
    bottlenecks: pd.DataFrame
    flows: pd.DataFrame
    notes: tuple[str, ...]
    _diagnosis: Diagnosis
    _demand_varies: bool

    def _page(self) -> Page:
        found = self._diagnosis
        failing = f"What fails ({', '.join(self.causes)})" if self.causes else "What fails"
        strained = (self.bottlenecks["load"] > 1 - 1e-6).any()
        demand = pd.DataFrame({"node": found.graph.named(found.graph.demand_node), "demand": found.demand})
        tables = [
            (failing, self.failures[["link", "capacity"]]),
            ("Demand in this scenario", demand[(found.demand > 0) & self._demand_varies]),
            ("Who goes short", self.shortages),
            ("Bottlenecks" if strained else "Closest to their limits", self.bottlenecks.drop(columns="kind")),
        ]
        return Page(self.verdict, tables, self.notes)


def build_report(
    graph: Graph, metric: Metric, failed: cp.Parameter, demand: cp.Parameter, result: cc.Result | cc.Violation
) -> Report:
    if not isinstance(result, cc.Result | cc.Violation):
        raise UsageError(f"A report needs a Result or a Violation, not a {type(result).__name__}.")
    scenario = result.scenario
    if failed not in scenario and demand not in scenario:
        raise UsageError(
            "This result is about another model: its scenario has none of this one's Parameters."
        )
    down, wanted = (np.asarray(scenario.get(p, p.value), dtype=float) for p in (failed, demand))
    found = diagnose(graph, metric, down, np.maximum(0.0, wanted))
    value = result.attained if isinstance(result, cc.Result) else result.value
    if not math.isclose(found.value, value, rel_tol=_AGREEMENT, abs_tol=_AGREEMENT):
        raise UsageError(
            f"The result's value is {figure(value)}, but this model gives {figure(found.value)} in its "
            "scenario. Was it about a changed problem, or has a Parameter's value changed since?"
        )
    flows = _flows(found)
    return Report(
        verdict=_verdict(metric, found, result),
        causes=tuple(scenario.causes),
        failures=flows.loc[found.failed, ["link", "source", "target", "capacity"]],
        shortages=_shortages(found),
        bottlenecks=_bottlenecks(found),
        flows=flows,
        notes=_notes(found),
        _diagnosis=found,
        _demand_varies=demand in scenario,
    )


def _verdict(metric: Metric, found: Diagnosis, result: cc.Result | cc.Violation) -> str:
    if not isinstance(result, cc.Result):
        return f"In this scenario, {_outcome(metric, found, result.value)}."
    outcome = _outcome(metric, found, result.attained)
    if result.status in ("exact", "infeasible"):
        harmless = metric == "lost_demand" and figure(result.bound) == "0"
        sentence = "no demand is lost in any scenario" if harmless else f"at worst, {outcome}"
    elif math.isfinite(result.bound):
        sentence = f"in the worst scenario found, {outcome}; none exceeds {figure(result.bound)}"
    else:
        sentence = f"in the worst scenario found, {outcome}; there may be far worse, as no bound was proved"
    if result.threshold is None:
        return f"{sentence[0].upper()}{sentence[1:]}."
    state = {True: "holds", False: "is violated", None: "is undecided"}[result.holds]
    return f"The threshold of {figure(result.threshold)} {state}: {sentence}."


def _outcome(metric: Metric, found: Diagnosis, value: float) -> str:
    if math.isinf(value):
        names = found.graph.named(found.graph.demand_node[found.cut_off])
        return f"{listing(names)} {'is' if len(names) == 1 else 'are'} cut off from every supplier"
    if metric == "utilization":
        state = "beyond" if value > 1 + 1e-6 else "within"
        return f"utilization is {figure(value)}, which is {state} capacity"
    if figure(value) == "0":
        return "no demand is lost"
    total = found.demand.sum()
    return f"{figure(value)} of {figure(total)} units of demand ({value / total:.1%}) are lost"


def _flows(found: Diagnosis) -> pd.DataFrame:
    graph, links = found.graph, found.limits[found.limits["kind"] == "link"]
    members = links["member"].to_numpy(dtype=np.intp)
    load, bottleneck = np.zeros(len(graph.tail)), np.zeros(len(graph.tail), dtype=bool)
    load[members], bottleneck[members] = links["load"], links["bottleneck"]
    names = {"link": graph.labels, "source": graph.named(graph.tail), "target": graph.named(graph.head)}
    amounts = {"capacity": graph.capacity, "flow": found.flow, "load": load}
    return pd.DataFrame(names | amounts | {"failed": found.failed, "bottleneck": bottleneck})


def _shortages(found: Diagnosis) -> pd.DataFrame:
    names = found.graph.named(found.graph.demand_node)
    amounts = {"demand": found.demand, "delivered": found.demand - found.short, "short": found.short}
    table = pd.DataFrame({"node": names} | amounts)[found.short > 0]
    return table.sort_values("short", ascending=False, kind="stable", ignore_index=True)


def _bottlenecks(found: Diagnosis) -> pd.DataFrame:
    graph, table = found.graph, found.limits[found.limits["bottleneck"]]
    places = [
        graph.labels[member] if kind == "link" else f"{kind} of {graph.names[member]}"
        for kind, member in zip(table["kind"], table["member"], strict=True)
    ]
    return table.assign(limit=places)[["limit", "kind", "flow", "capacity", "load"]].reset_index(drop=True)


def _notes(found: Diagnosis) -> tuple[str, ...]:
    graph = found.graph
    never = found.cut_off & ~graph.reached(np.ones(len(graph.tail), dtype=bool))[graph.demand_node]
    notes = []
    if never.any():
        notes.append(
            f"Nothing reaches {listing(graph.named(graph.demand_node[never]))}, even with no failure."
        )
    if found.short[~found.cut_off].any() and np.count_nonzero(_behind_bottlenecks(found)) > 1:
        notes.append("Several nodes lie behind the bottlenecks, and may split the shortage in other ways.")
    return (*notes, *assumptions(graph))


def _behind_bottlenecks(found: Diagnosis) -> Mask:
    """The rows of the demand table that can be served, but only through a bottleneck."""
    graph, tight = found.graph, found.limits[found.limits["bottleneck"]]

    def without(kind: str, sizes: Floats) -> Floats:
        return np.where(np.isin(np.arange(len(sizes)), tight["member"][tight["kind"] == kind]), 0.0, sizes)

    closed = replace(
        graph,
        capacity=without("link", graph.capacity),
        supply=without("supply", graph.supply),
        throughput=without("throughput", graph.throughput),
    )
    return (found.demand > 0) & ~found.cut_off & ~closed.reached(~found.failed)[graph.demand_node]


def assumptions(graph: Graph) -> list[str]:
    """Who was taken to supply: a misspelt name in the links would show up here."""
    if not graph.supply.any():
        return ["The network has no supplier. Give the nodes that supply a 'supply' in the demand table."]
    unlimited = np.isinf(graph.supply)
    if not unlimited.any():
        return []
    notes = [f"Suppliers without limit: {listing(graph.named(np.flatnonzero(unlimited)), 12)}."]
    feeds_first_echelon = np.bincount(graph.tail, graph.depth[graph.head] <= 1, len(graph.names)) > 0
    if (late := np.flatnonzero(unlimited & ~feeds_first_echelon & (graph.depth == 0))).size:
        notes.append(
            f"Check {listing(graph.named(late))}: taken to supply, with no incoming link, yet far "
            "downstream. If that is wrong, mend the name or give a supply of 0."
        )
    return notes

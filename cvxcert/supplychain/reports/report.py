"""A result in the network's own names."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd

import cvxcert as cc
from cvxcert import UsageError
from cvxcert.supplychain.formulation.flows import OUTAGE
from cvxcert.supplychain.formulation.uncertainty import failures_in, history_in, premise_of
from cvxcert.supplychain.graph import ANY, Floats, Graph
from cvxcert.supplychain.networks.network import Network, graph_of
from cvxcert.supplychain.networks.prices import Costs
from cvxcert.supplychain.reports.diagnosis import Diagnosis, Metric, diagnose, noise, unavoidable
from cvxcert.supplychain.reports.layout import Exhibit, Page, Printable
from cvxcert.supplychain.tolerances import TOLERANCE
from cvxcert.supplychain.wording import figure, listing


@dataclass(frozen=True, eq=False, repr=False)
class Report(Printable):
    """A verdict, and tables on the worst scenario found. `Model.report` makes it; it prints, and renders.

    If no scenario loses demand, none is the worst: the tables are then empty, but for flows with no failure.
    Where the links have IDs, a table of links ends with the column ``id``.

    Attributes
    ----------
    verdict : str
        One sentence, with its premise.
    causes : tuple of str
        The nodes or groups that fail.
    period : str or None
        The period of a history whose demand this is.
    failures : DataFrame
        The failed links.
    shortages : DataFrame
        Who goes short. Those behind one bottleneck lose the same share of their demand, as far as that can be.
    unavoidable : Series
        For each row of ``shortages``, what it loses even if it is served before all others.
    bottlenecks : DataFrame
        The links, supplies and throughputs whose limits decide the value.
    flows : DataFrame
        Every link's flow and load. With two-way links, ``flow_back`` runs from target to source.
    shipments : DataFrame
        The flows that are not 0, by direction, product and origin.
    notes : tuple of str
        What was assumed, and which columns were not used.

    Examples
    --------
    >>> import cvxcert as cc
    >>> from cvxcert import supplychain as sc
    >>> model = sc.lost_demand(sc.Network.example())
    >>> model.report(cc.certify(model.problem, model.link_failures(at_most=2))).shortages
        node  demand  delivered  short
    0  Paris    40.0       15.0   25.0
    """

    verdict: str
    causes: tuple[str, ...]
    period: str | None
    failures: pd.DataFrame
    shortages: pd.DataFrame
    unavoidable: pd.Series
    bottlenecks: pd.DataFrame
    flows: pd.DataFrame
    shipments: pd.DataFrame
    notes: tuple[str, ...]
    _diagnosis: Diagnosis
    _demand_varies: bool
    _shows_scenario: bool  # False where the scenario found is an arbitrary one of many harmless ones
    _is_tolerated: bool
    _inputs: tuple[Path, ...]

    write = Printable.write  # named here, so that the reference lists it

    @property
    def _sites(self) -> list[int]:
        """The nodes that fail. A group may have a node's name without being that node."""
        graph, failed = self._diagnosis.graph, self._diagnosis.failed
        named = [graph.position[name] for name in self.causes if name in graph.position]
        return [node for node in named if failed[graph.touching[node]].all()]

    @property
    def _failing(self) -> list[str]:
        names = failing(self._diagnosis.graph, self.causes, self.failures["link"])
        return names if self._shows_scenario else []

    def _page(self) -> Page:
        found = self._diagnosis
        is_shared = not np.allclose(self.unavoidable, self.shortages["short"], atol=0)
        is_full = (self.bottlenecks["load"] > 1 - TOLERANCE).any()
        shortages = self.shortages.assign(short_if_served_first=self.unavoidable)
        demand = pd.DataFrame(found.graph.row_keys | {"demand": found.demand})[found.demand > 0]
        down = "Links that are down" if self.causes else "What fails"
        exhibits = [
            Exhibit("failures", self.failures, down, ["source", "target"]),
            Exhibit("shortages", shortages, "Who goes short", [] if is_shared else ["short_if_served_first"]),
            Exhibit("bottlenecks", self.bottlenecks, "Bottlenecks" if is_full else "Busiest", ["kind"]),
            Exhibit("flows", self.flows),
            Exhibit("shipments", self.shipments),
            Exhibit("demand", demand, "Demand in this scenario" * self._demand_varies),
        ]
        if not self._shows_scenario:
            return Page(self.verdict, [Exhibit(each.sheet, each.table[:0]) for each in exhibits], self.notes)
        lead = f"What fails: {', '.join(self._failing)}. " * bool(self.causes)
        lead += "The tables are of the worst scenario, which is within the threshold." * self._is_tolerated
        return Page(self.verdict, exhibits, self.notes, lead.strip())


def with_ids(graph: Graph, table: pd.DataFrame, column: str = "link") -> pd.DataFrame:
    """With the planner's own `id` of each link that this column names, if the links have any."""
    ids = dict(zip([*graph.labels, *graph.link_ids], graph.link_ids * 2, strict=True))
    return table.assign(id=[ids.get(name, "") for name in table[column]]) if any(graph.link_ids) else table


def failing(graph: Graph, causes: Sequence[str], down: Iterable[str]) -> list[str]:
    """All that fails, in the fewest names: the causes, and the labels of the links that are `down` beside them."""
    if any(name not in graph.position for name in causes):  # a group stands for its links
        return in_full(graph, causes)
    with_sites = {graph.labels[link] for name in causes for link in graph.touching[graph.position[name]]}
    return in_full(graph, [*causes, *(label for label in down if label not in with_sites)])


def in_full(graph: Graph, names: Iterable[str]) -> list[str]:
    """A link that has an ID, named by that or by its label, as in 'L7 (A -> B)'. Other names stay."""

    def full(name: str) -> str:
        links = [] if name in graph.position else graph._links_by_key.get(name, [])
        if not links or not (key := graph.link_ids[links[0]]):
            return name
        return f"{key} ({' -> '.join(graph.ends[links[0]]) if name == key else name})"

    return list(map(full, names))


def build_report(
    result: cc.Result | cc.Violation,
    network: Network,
    metric: Metric,
    costs: Costs | None,
    failed: cp.Parameter,
    demand: cp.Parameter,
    notes: tuple[str, ...],
) -> Report:
    if not isinstance(result, cc.Result | cc.Violation):
        raise UsageError(f"A report needs a Result or a Violation, not a {type(result).__name__}.")
    scenario, graph, unit = result.scenario, graph_of(network), costs.unit if costs else ""
    whole = result if isinstance(result, cc.Result) else None
    uncertainty, holds = (None, False) if whole is None else (whole.uncertainty, bool(whole.holds))
    down, causes = failures_in(graph, scenario, failed, uncertainty)
    if failed not in scenario and demand not in scenario and not any(p.name() == OUTAGE for p in scenario):
        raise UsageError("This result is about another model: it has none of this one's Parameters.")
    wanted = np.maximum(0.0, scenario.get(demand, demand.value))
    zero = noise(metric, wanted, costs)
    worst = math.inf if whole is None else whole.attained if whole.status == "exact" else whole.bound
    all_clear = metric == "lost_demand" and abs(worst) <= zero
    if all_clear and failed in scenario:
        down = np.zeros_like(down)
    found = diagnose(graph, metric, down, wanted, costs)
    value = result.attained if isinstance(result, cc.Result) else result.value
    if value == -math.inf:  # a search that was stopped before its first solve has a scenario, but no value
        value = found.value
    elif not math.isclose(found.value, value, rel_tol=math.sqrt(TOLERANCE), abs_tol=zero / TOLERANCE):
        raise UsageError(
            f"The result's value is {figure(value)}, but this model gives {figure(found.value)} in its "
            "scenario. Was it about a changed problem, or has a Parameter's value changed since?"
        )
    outcome = _outcome(metric, found, value if abs(value) > zero else 0.0, unit)

    is_harmless = metric == "lost_demand" and not found.short.any()
    shown = whole is None or not (is_harmless or (holds and whole.status != "exact"))
    history = history_in(uncertainty)
    period = history.period_of(found.demand) if history and shown else None
    sentence = f"In this scenario, {outcome}."
    if whole is not None:
        most = 0.0 if all_clear or abs(whole.bound) <= zero else whole.bound
        sentence = _verdict(whole, most, metric, unit, premise_of(uncertainty, failed), outcome, is_harmless)
    if period is not None:
        sentence = f"{sentence[:-1]}; the worst period is {period}."
    flows, least = _flows(found), unavoidable(found, down)
    short = np.flatnonzero(found.short)
    order = short[np.argsort(-np.log(found.short[short]).round(9), kind="stable")]  # rounding breaks no tie
    amounts = {"demand": found.demand, "delivered": found.demand - found.short, "short": found.short}
    return Report(
        verdict=sentence,
        causes=() if all_clear else causes,
        period=period,
        failures=with_ids(graph, flows.loc[found.failed, ["link", "source", "target", "capacity"]]),
        shortages=pd.DataFrame(graph.row_keys | amounts).iloc[order].reset_index(drop=True),
        unavoidable=pd.Series(least[order], name="unavoidable"),
        bottlenecks=with_ids(graph, _bottlenecks(found), "limit"),
        flows=with_ids(graph, flows),
        shipments=with_ids(graph, _shipments(found)),
        notes=(*_findings(found, least), *notes, *(history.notes if history else ())),
        _diagnosis=found,
        _demand_varies=demand in scenario,
        _shows_scenario=shown,
        _is_tolerated=holds,
        _inputs=(*network._inputs(), *(history.inputs if history else ())),
    )


def _flows(found: Diagnosis) -> pd.DataFrame:
    graph, links = found.graph, found.limits[found.limits["kind"] == "link"]
    members, count = links["member"].to_numpy(dtype=np.intp), len(graph.tail)
    load, bottleneck = np.zeros(count), np.zeros(count, dtype=bool)
    load[members], bottleneck[members] = links["load"], links["bottleneck"]
    names = {"link": graph.labels, "source": graph.named(graph.tail), "target": graph.named(graph.head)}
    is_back = graph.arcs.lane >= count
    amounts = {"capacity": graph.capacity, "flow": np.bincount(graph.arcs.link, found.flow * ~is_back, count)}
    if graph.two_way.any():
        amounts["flow_back"] = np.bincount(graph.arcs.link, found.flow * is_back, count)
    return pd.DataFrame(names | amounts | {"load": load, "failed": found.failed, "bottleneck": bottleneck})


def _shipments(found: Diagnosis) -> pd.DataFrame:
    graph, used = found.graph, np.flatnonzero(found.flow)
    used = used[np.argsort(graph.arcs.link[used], kind="stable")]
    commodity, tail = np.divmod(graph.arcs.tail[used], len(graph.names))
    goods = [graph.commodities[at] for at in commodity.tolist()]
    table = {"link": [graph.labels[link] for link in graph.arcs.link[used].tolist()]}
    table |= {"source": graph.named(tail), "target": graph.named(graph.arcs.head[used] % len(graph.names))}
    if "product" in graph.row_keys:
        table["product"] = [graph.products[product] for product, _ in goods]
    if "origin" in graph.row_keys:
        table["origin"] = ["" if origin == ANY else graph.names[origin] for _, origin in goods]
    return pd.DataFrame(table).assign(flow=found.flow[used])


def _bottlenecks(found: Diagnosis) -> pd.DataFrame:
    table = found.limits[found.limits["bottleneck"]]
    places = list(map(found.graph.limit_label, table["kind"], table["member"]))
    return table.assign(limit=places)[["limit", "kind", "flow", "capacity", "load"]].reset_index(drop=True)


def _findings(found: Diagnosis, least: Floats) -> list[str]:
    graph, notes = found.graph, []
    if (never := found.cut_off & ~graph.reached(graph.is_open)).any():
        notes.append(f"Nothing reaches {listing(graph.row_labels(never))}, even with no failure.")
    if np.count_nonzero(found.short) > 1 and (least < found.short * (1 - TOLERANCE)).any():
        note = "The shortage is shared in proportion to demand among those behind a bottleneck."
        if stuck := listing(graph.row_labels(least > 0)):
            note += f" {stuck} cannot escape it, even if served first."
        if spared := listing(graph.row_labels((least == 0) & (found.short > 0))):
            note += f" At the others' expense, any one of {spared} could be served in full."
        notes.append(note)
    return notes


def _verdict(
    result: cc.Result, bound: float, metric: Metric, unit: str, premise: str, outcome: str, is_harmless: bool
) -> str:
    """One sentence. `outcome` describes the worst scenario found, which `is_harmless` if it loses no demand."""
    most = figure(bound)
    if metric == "lost_demand" and not bound:
        sentence = f"no demand is lost {premise}"
    elif result.holds:
        sentence = {
            "lost_demand": f"no more than {most} units of demand can be lost {premise}",
            "utilization": f"utilization stays at or below {most} {premise}",
            "cost": f"the cost stays at or below {most} ({unit}) {premise}",
        }[metric]
    elif result.status in ("exact", "infeasible"):
        sentence = f"at worst, {outcome} {premise}"
    elif is_harmless:
        rest = f"up to {most} units" if math.isfinite(result.bound) else "any amount"
        sentence = f"{premise}, {rest} of demand may be lost, though no scenario that loses any was found"
    else:
        rest = f"none exceeds {most}" if math.isfinite(result.bound) else "others may be far worse"
        sentence = f"{premise}, {outcome} in the worst scenario found; {rest}"
    if result.is_assumed:
        sentence += ", provided that the assumed cuts hold"
    if result.threshold is None:
        return f"{sentence[0].upper()}{sentence[1:]}."
    state = {True: "holds", False: "is violated", None: "is undecided"}[result.holds]
    return f"The threshold of {figure(result.threshold)} {state}: {sentence}."


def _outcome(metric: Metric, found: Diagnosis, value: float, unit: str) -> str:
    if math.isinf(value) and metric == "cost":
        return "demand that has no shortage cost cannot all be met"
    if math.isinf(value):
        names = found.graph.row_labels(found.cut_off)
        return f"{listing(names)} {'is' if len(names) == 1 else 'are'} cut off from every supplier"
    if metric == "utilization":
        return f"utilization is {figure(value)} ({'beyond' if value > 1 + TOLERANCE else 'within'} capacity)"
    if metric == "cost":
        lost = f" and {_lost(found, float(found.short.sum()))}" if found.short.any() else ""
        return f"the cost is {figure(value)} ({unit}){lost}"
    return _lost(found, value)


def _lost(found: Diagnosis, amount: float) -> str:
    if not amount:
        return "no demand is lost"
    share = "under 0.1%" if amount < (total := found.demand.sum()) / 1000 else f"{amount / total:.1%}"
    return f"{figure(amount)} of {figure(total)} units of demand ({share}) are lost"

"""The cheapest added capacity with which a network meets a target in every scenario."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import cvxcert as cc
from cvxcert import UsageError
from cvxcert.supplychain.files import decimals
from cvxcert.supplychain.files.cells import is_number
from cvxcert.supplychain.files.headers import Role
from cvxcert.supplychain.flows import Expansion, route
from cvxcert.supplychain.graph import Floats, Graph, LinkKey
from cvxcert.supplychain.layout import Page, Printable
from cvxcert.supplychain.model import Model, parameters
from cvxcert.supplychain.network import Network, graph_of
from cvxcert.supplychain.report import assumptions
from cvxcert.supplychain.wording import figure, listing

PerLink = float | str | ArrayLike | Mapping[LinkKey, float]


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Printable):
    """What `augment` found: its `cost`, the `extra` capacity by link, and the augmented `network`.

    `status`, `best_possible` and `gap` are as in `cvxcert.Design`, which is `design`. `added` has a row for
    each link that grows, and `scenarios` one for each scenario that shaped the plan or rules one out.
    Without a plan, `cost` is infinite, and `extra` and `network` are None.

    >>> from cvxcert import supplychain as sc
    >>> links = {"from": ["A", "B"], "to": ["R", "R"], "capacity": [8, 12]}
    >>> network = sc.Network.from_frames(links, {"R": 10})
    >>> sc.augment(network, lambda model: model.link_failures(at_most=1)).extra.to_dict()
    {('A', 'R'): 2.0, ('B', 'R'): 0.0}
    """

    verdict: str
    status: str
    cost: float
    best_possible: float
    gap: float
    extra: pd.Series | None
    network: Network | None
    added: pd.DataFrame
    scenarios: pd.DataFrame
    design: cc.Design
    _notes: tuple[str, ...]

    def _page(self) -> Page:
        if self.status == "infeasible":
            blocking = self.scenarios[self.scenarios["cut_off"] != ""]
            shown = blocking if len(blocking) else self.scenarios.drop(columns="cut_off")
            return Page(self.verdict, [("Scenarios that rule it out", shown)], self._notes)
        return Page(self.verdict, [("Capacity to add", self.added)], self._notes)


def augment(
    network: Network,
    uncertainty: Callable[[Model], cc.UncertaintySet],
    *,
    max_utilization: float | None = None,
    max_lost_demand: float | None = None,
    cost: PerLink = 1.0,
    limit: PerLink | None = None,
    method: str = "exact",
    **options: Any,
) -> Plan:
    """Add link capacity at least cost, so that a target holds in every scenario of `uncertainty(model)`.

    The target is `max_utilization` (1 by default) or `max_lost_demand`. `cost` is per unit added, and
    `limit` the most that may be added. Each is a number, a value for each link, the header of a column of
    the links table, or a mapping by link (the others then cost 1, and have no limit). `method` and the
    `options` go to `cvxcert.design`.

    >>> from cvxcert import supplychain as sc
    >>> links = {"from": ["A", "B"], "to": ["R", "R"], "capacity": [8, 6]}
    >>> network = sc.Network.from_frames(links, {"R": 10})
    >>> sc.augment(network, lambda m: m.link_failures(at_most=1), max_lost_demand=1, cost=[5, 2]).cost
    11.0
    """
    graph = graph_of(network)
    if not callable(uncertainty):
        raise UsageError(
            "uncertainty must build the set from a model: lambda model: model.link_failures(...)"
        )
    price = _per_link(network, cost, "cost", 1.0)
    most = np.where(np.isinf(graph.capacity), 0.0, _per_link(network, limit, "limit", math.inf))
    expansion = Expansion(cp.Variable(len(graph.tail), nonneg=True, name="extra"), most)
    model, target = _design_model(network, expansion, price, max_utilization, max_lost_demand)
    design = cc.design(model.problem, uncertainty(model), [expansion.extra], method=method, **options)

    extra, capacity = np.zeros(len(graph.tail)), graph.capacity
    if design.values is not None:
        extra, capacity = _without_noise(graph, np.clip(design.values[expansion.extra], 0.0, most))
    total = math.inf if design.values is None else float(price @ extra)
    added = {"link": graph.labels, "capacity": graph.capacity, "extra": extra, "new_capacity": capacity}
    by_link = pd.Series(
        extra, pd.MultiIndex.from_tuples(graph.ends, names=["source", "target"]), name="extra"
    )
    return Plan(
        verdict=_verdict(design, total, bool(extra.any()), target),
        status=design.status,
        cost=total,
        best_possible=min(design.best_possible, total),
        gap=design.gap,
        extra=None if design.values is None else by_link,
        network=None if design.values is None else network._with_capacity(capacity),
        added=pd.DataFrame(added | {"cost": price * extra})[extra > 0],
        scenarios=_scenarios(graph, model, design),
        design=design,
        _notes=tuple(assumptions(graph)),
    )


def _design_model(
    network: Network, expansion: Expansion, price: Floats, level: float | None, lost: float | None
) -> tuple[Model, str]:
    """The problem whose first stage is the added capacity, and its target in words."""
    if level is not None and lost is not None:
        raise UsageError("Give one target: max_utilization or max_lost_demand.")
    if level is not None and not (is_number(level) and 0 < level < math.inf):
        raise UsageError(f"max_utilization must be a number above 0, not {level!r}.")
    if lost is not None and not (is_number(lost) and 0 <= lost < math.inf):
        raise UsageError(f"max_lost_demand must be a number, 0 or more, not {lost!r}.")
    graph, level = graph_of(network), float(level or 1)
    failed, demand = parameters(graph)
    delivered, rows = demand, []
    if lost:
        # Shortage is drawn from one more node, of limited supply, so that the rows stay a network's.
        short, total = (
            cp.Variable(demand.size, nonneg=True, name="short"),
            cp.Variable(nonneg=True, name="lost"),
        )
        delivered, rows = demand - short, [total - cp.sum(short) == 0, total <= lost]
    rows += route(graph, failed, delivered, level=level, expansion=expansion).constraints
    if (capped := np.flatnonzero(np.isfinite(expansion.most))).size:
        rows.append(expansion.extra[capped] <= expansion.most[capped])
    problem = cp.Problem(cp.Minimize(price @ expansion.extra), rows)
    if lost is None:
        return Model(network, "utilization", problem, failed, demand), f"utilization within {figure(level)}"
    return Model(network, "lost_demand", problem, failed, demand), f"lost demand within {figure(lost)}"


def _per_link(network: Network, given: Any, name: str, default: float) -> Floats:
    graph = graph_of(network)
    values = np.full(len(graph.tail), default)
    if isinstance(given, str):
        table = network._link_table
        column = table.column_of(Role(name, name), {name: given})
        if column is None:
            raise UsageError(f"The links table has no column {given!r}.")
        table = decimals.settled(table, [column], network._decimal, [table])
        amounts = table.amounts(column, limit=name == "limit", blank=name == "limit")
        return np.where(np.isnan(amounts), default, amounts)
    labelled = isinstance(given, pd.Series) and not pd.api.types.is_integer_dtype(given.index)
    try:
        if isinstance(given, Mapping) or (labelled and list(given.index) != graph.ends):
            for key, value in given.items():
                values[graph.find_links(key)] = value
        elif given is not None:
            if np.ndim(given) and np.shape(given) != values.shape:
                raise UsageError(f"{name} has shape {np.shape(given)}, but there are {values.size} links.")
            values[:] = given
    except UsageError:
        raise
    except (TypeError, ValueError) as error:
        raise UsageError(f"{name} must be a number, or numbers by link: {error}") from None
    if (wrong := np.flatnonzero(~(values >= 0) | (np.isinf(values) & (name == "cost")))).size:
        rule = "a finite number" if name == "cost" else "a number"
        raise UsageError(
            f"The {name} of {graph.labels[wrong[0]]} must be {rule}, 0 or more: {values[wrong[0]]}"
        )
    return values


def _without_noise(graph: Graph, extra: Floats) -> tuple[Floats, Floats]:
    """The added and the new capacities to ten digits, which is far inside any solver's tolerance."""
    grows = extra > 1e-10 * np.where(graph.capacity > 0, graph.capacity, extra.max())
    extra = np.where(grows, [float(f"{amount:.10g}") for amount in extra], 0.0)
    return extra, np.where(grows, [float(f"{size:.12g}") for size in graph.capacity + extra], graph.capacity)


def _verdict(design: cc.Design, cost: float, grows: bool, target: str) -> str:
    if design.status == "infeasible":
        return f"No added capacity can keep {target} in every scenario."
    if design.values is None:
        return f"No plan was found that keeps {target} in every scenario, though one may exist."
    if not grows:
        return f"The network already keeps {target} in every scenario."
    sentence = f"Capacity at a cost of {figure(cost)} keeps {target} in every scenario"
    if design.status == "optimal":
        return f"{sentence}, and no plan costs less."
    floor = f", but not less than {figure(design.best_possible)}" if design.best_possible > 0 else ""
    return f"{sentence}; another plan may cost less{floor}."


def _scenarios(graph: Graph, model: Model, design: cc.Design) -> pd.DataFrame:
    rows = []
    for scenario in design.scenarios:
        failed, demand = (np.asarray(scenario.get(p, p.value)) for p in (model.failed, model.demand))
        cut_off = (demand > 0) & ~graph.reached(failed < 0.5)[graph.demand_node]
        failing = scenario.causes or [graph.labels[link] for link in np.flatnonzero(failed >= 0.5)]
        stranded = listing(graph.named(graph.demand_node[cut_off]))
        rows.append((", ".join(failing) or "nothing", float(demand.sum()), stranded))
    return pd.DataFrame(rows, columns=["fails", "total_demand", "cut_off"])

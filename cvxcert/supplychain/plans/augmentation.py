"""The cheapest added capacity with which a network meets a target in every scenario."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import cvxcert as cc
from cvxcert import UsageError
from cvxcert.supplychain.files.cells import is_number
from cvxcert.supplychain.formulation.flows import Expansion, route, shortfall
from cvxcert.supplychain.formulation.uncertainty import history_in, premise_of
from cvxcert.supplychain.graph import Floats, LinkKey
from cvxcert.supplychain.model import Model, parameters
from cvxcert.supplychain.networks.network import Network, graph_of
from cvxcert.supplychain.networks.prices import per_link, per_node_limit, read_costs, reopenable
from cvxcert.supplychain.plans.obstacles import Target, scenario_table
from cvxcert.supplychain.reports.layout import Exhibit, Page, Printable
from cvxcert.supplychain.reports.report import in_full, with_ids
from cvxcert.supplychain.tolerances import ROUNDING, TOLERANCE
from cvxcert.supplychain.wording import figure, listing

PerLink = float | str | ArrayLike | Mapping[LinkKey, float]


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Printable):
    """What `augment` found. It prints, and renders in a notebook.

    Attributes
    ----------
    verdict : str
        One sentence, with its premise; for an impossible plan, also the cause.
    status : {"optimal", "feasible", "infeasible", "not_found"}
        As on a `cvxcert.Design`. One that is not proved to hold is no plan, and stays in ``design``.
    cost : float
        Of all that is added. It is infinite without a plan.
    best_possible, gap : float
        No plan costs less than the first; the second is its relative distance from ``cost``.
    extra : Series or None
        The capacity added, by ``(source, target)`` in the order of the links.
    network : Network or None
        The augmented network.
    added : DataFrame
        A row for each link that grows, and then for each supply or throughput that does.
    scenarios : DataFrame
        A row for each scenario that shaped the plan or rules one out: what ``fails``, who is ``cut_off``, and
        the ``limits`` that no plan gets past.
    notes : tuple of str
        What was assumed, and which columns were not used.
    design : cvxcert.Design
        The result of `cvxcert.design` behind the plan.

    Examples
    --------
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
    notes: tuple[str, ...]
    _inputs: tuple[Path, ...]

    write = Printable.write  # named here, so that the reference lists it

    def _page(self) -> Page:
        title = "Scenarios that rule it out" if self.status == "infeasible" else ""
        exhibits = [
            Exhibit("added", self.added, "Capacity to add"),
            Exhibit("scenarios", self.scenarios, title),
        ]
        return Page(self.verdict, exhibits, self.notes)


def augment(
    network: Network,
    uncertainty: Callable[[Model], cc.UncertaintySet],
    *,
    max_utilization: float | None = None,
    max_lost_demand: float | None = None,
    max_total_cost: float | None = None,
    shortage_cost: ArrayLike | None = None,
    cost: PerLink = 1.0,
    limit: PerLink | None = None,
    node_cost: float | str | Mapping[str, float] | None = None,
    reopen: bool = True,
    method: str = "exact",
    **options: Any,
) -> Plan:
    """Add capacity at least cost, so that a target holds in every scenario.

    Parameters
    ----------
    network : Network
        The network as it is.
    uncertainty : callable
        Builds the set from a `Model`, as in ``lambda model: model.link_failures(at_most=1)``.
    max_utilization, max_lost_demand, max_total_cost : float, optional
        The target: one of these, and by default a utilization of 1.
    shortage_cost : float or array, optional
        With ``max_total_cost``, as in `total_cost`.
    cost : float, array, mapping or str
        Of a unit added to a link, in both directions if it is two-way: a number, a value for each link, a
        mapping by link (the others cost 1), or the header of a column of the links table.
    limit : float, array, mapping or str, optional
        The most that may be added to a link, in the same forms. By default there is no limit.
    node_cost : float, mapping or str, optional
        Of a unit added to a node's supply or throughput limit: a number, a mapping by node, or the header of a
        column of the demand table. A limit that has no cost does not grow, and by default none has.
    reopen : bool
        Whether a closed link may open, if a column or a mapping gives it a ``cost``. It starts from a capacity of 0.
    method : {"exact", "rlt"}
        The cheapest plan, or one conservative program.
    **options
        Go to `cvxcert.design`, such as ``time_limit``, ``work_limit`` and ``solver``.

    Returns
    -------
    Plan

    Raises
    ------
    UsageError
        If there are several targets, or a target, cost or limit is impossible.
    InputError
        If a column that is named is missing, or holds something other than amounts.

    Examples
    --------
    >>> from cvxcert import supplychain as sc
    >>> links = {"from": ["A", "B"], "to": ["R", "R"], "capacity": [8, 6]}
    >>> network = sc.Network.from_frames(links, {"R": 10})
    >>> sc.augment(network, lambda m: m.link_failures(at_most=1), max_lost_demand=1, cost=[5, 2]).cost
    11.0
    """
    if not callable(uncertainty):
        raise UsageError(
            "uncertainty must build the set from a model: lambda model: model.link_failures(...)"
        )
    targets = max_utilization, max_lost_demand, max_total_cost
    question = Augmentation(network, *targets, shortage_cost, cost, limit, node_cost, reopen)
    scenarios = uncertainty(question.model)
    design = cc.design(question.model.problem, scenarios, question.first_stage, method=method, **options)
    return question.plan(scenarios, design)


class Augmentation:
    """The ``model`` and ``first_stage`` for the arguments of `augment`, and the way from a design to its plan."""

    def __init__(
        self,
        network: Network,
        max_utilization: float | None,
        max_lost_demand: float | None,
        max_total_cost: float | None,
        shortage_cost: ArrayLike | None,
        cost: PerLink,
        limit: PerLink | None,
        node_cost: float | str | Mapping[str, float] | None,
        reopen: bool,
    ) -> None:
        self._given, self._closed = network, (closed := reopenable(network, cost if reopen else None))
        if closed.any():
            network = network._reopened(closed)._grown(np.where(closed, 0.0, graph_of(network).capacity), {})
        self._graph = graph = graph_of(network)
        self._target = _target(network, max_utilization, max_lost_demand, max_total_cost, shortage_cost, cost)
        self._price, price_column = per_link(network, cost, "cost", 1.0)
        most, most_column = per_link(network, limit, "limit", math.inf)
        most = np.where(np.isinf(graph.capacity) | ~graph.in_use, 0.0, most)
        self._node_prices, node_column = per_node_limit(network, node_cost)
        self._may_grow = {
            kind: np.isfinite(p) for kind, p in self._node_prices.items() if np.isfinite(p).any()
        }
        at_nodes = {
            kind: cp.Variable(len(grows), nonneg=True, name=f"extra_{kind}")
            for kind, grows in self._may_grow.items()
        }
        self._expansion = Expansion(cp.Variable(len(graph.tail), nonneg=True, name="extra"), most, at_nodes)
        self._unit, costs = _unit(cost, node_cost), self._target.costs
        self._link_columns = (*price_column, *most_column, *(costs.link_columns if costs else ()))
        self._node_columns = (*node_column, *(costs.node_columns if costs else ()))
        self.model = _design_model(network, self._expansion, self._price, self._node_prices, self._target)
        self.first_stage = [self._expansion.extra, *at_nodes.values()]

    def plan(self, scenarios: cc.UncertaintySet, design: cc.Design) -> Plan:
        """A design that is not proved to hold is no plan."""
        graph, expansion, target, costs = self._graph, self._expansion, self._target, self._target.costs
        values = design.values if math.isfinite(design.cost) else None

        def growth(
            labels: list[str], sizes: Floats, extra: cp.Variable, most: Floats, price: Floats
        ) -> pd.DataFrame:
            found = np.zeros(len(sizes)) if values is None else np.clip(values[extra], 0.0, most)
            found, grown = _without_noise(sizes, found)
            table = {"link": labels, "capacity": sizes, "extra": found, "new_capacity": grown}
            return pd.DataFrame(table | {"cost": np.where(found > 0, price, 0.0) * found})

        on_links = growth(graph.labels, graph.capacity, expansion.extra, expansion.most, self._price)
        on_nodes = {}
        for kind, extra in expansion.at_nodes.items():
            labels = [graph.limit_label(kind, at) for at in range(extra.size)]
            room = np.where(self._may_grow[kind], np.inf, 0.0)
            on_nodes[kind] = growth(labels, graph.limits[kind].size, extra, room, self._node_prices[kind])
        added = pd.concat([on_links, *on_nodes.values()], ignore_index=True).query("extra > 0")
        total = math.inf if values is None else float(added["cost"].sum())
        ends = pd.MultiIndex.from_tuples(graph.ends, names=["source", "target"])
        grown = {kind: table["new_capacity"].to_numpy() for kind, table in on_nodes.items()}

        table, cause = scenario_table(self.model, design, target, expansion.most, self._may_grow)
        goal = f"{target.in_words()} {premise_of(scenarios, self.model.failed)}"
        history = history_in(scenarios)
        opens = self._closed & (on_links["extra"].to_numpy() > 0)
        network = self._given._reopened(opens) if opens.any() else self._given
        notes = network._notes(self._link_columns, self._node_columns)
        reopened = f" It reopens {listing(in_full(graph, on_links['link'][opens]))}." if opens.any() else ""
        return Plan(
            verdict=_verdict(design, total, self._unit, len(added) > 0, goal, cause) + reopened,
            status="not_found" if values is None and design.status != "infeasible" else design.status,
            cost=total,
            best_possible=min(design.best_possible, total),
            gap=design.gap,
            extra=None if values is None else on_links["extra"].set_axis(ends),
            network=None if values is None else network._grown(on_links["new_capacity"].to_numpy(), grown),
            added=with_ids(graph, added),
            scenarios=table,
            design=design,
            notes=(*(costs.notes if costs else ()), *notes, *(history.notes if history else ())),
            _inputs=(*network._inputs(), *(history.inputs if history else ())),
        )


def _target(
    network: Network,
    level: float | None,
    lost: float | None,
    spent: float | None,
    shortage_cost: Any,
    cost: PerLink,
) -> Target:
    if sum(given is not None for given in (level, lost, spent)) > 1:
        raise UsageError("Give one target: max_utilization, max_lost_demand or max_total_cost.")
    if level is not None and not (is_number(level) and 0 < level < math.inf):
        raise UsageError(f"max_utilization must be a number above 0, not {level!r}.")
    for name, most in (("max_lost_demand", lost), ("max_total_cost", spent)):
        if most is not None and not (is_number(most) and 0 <= most < math.inf):
            raise UsageError(f"{name} must be a number, 0 or more, not {most!r}.")
    if spent is not None:
        return Target("cost", float(spent), read_costs(network, shortage_cost, spoken_for=cost))
    if shortage_cost is not None:
        raise UsageError("A shortage cost only counts with the target max_total_cost.")
    return Target("utilization", float(level or 1)) if lost is None else Target("lost_demand", float(lost))


def _design_model(
    network: Network, expansion: Expansion, price: Floats, node_prices: dict[str, Floats], target: Target
) -> Model:
    """min price @ extra, such that in each scenario some flow of `route` meets the target, with extra <= most."""
    graph = graph_of(network)
    failed, demand = parameters(graph)
    delivered, rows = demand, list[cp.Constraint]()
    if target.costs is not None:
        missed, penalty, rows = shortfall(demand, target.costs.shortage)
        delivered = demand - missed
    elif target.metric == "lost_demand" and target.most:
        # Shortage is drawn from one more node, of limited supply, so that the rows stay a network's.
        short = cp.Variable(demand.size, nonneg=True, name="short")
        total = cp.Variable(nonneg=True, name="lost")
        delivered, rows = demand - short, [total - cp.sum(short) == 0, total <= target.most]
    flows = route(graph, failed, delivered, level=target.level, expansion=expansion)
    rows += flows.constraints
    if target.costs is not None:
        rows.append(target.costs.shipping[graph.arcs.link] @ flows.flow + penalty <= target.most)
    if (capped := np.flatnonzero(np.isfinite(expansion.most))).size:
        rows.append(expansion.extra[capped] <= expansion.most[capped])
    spent = price @ expansion.extra
    for kind, extra in expansion.at_nodes.items():
        spent = spent + np.nan_to_num(node_prices[kind], posinf=0.0) @ extra
        if (fixed := np.flatnonzero(np.isinf(node_prices[kind]))).size:
            rows.append(extra[fixed] <= 0)
    return Model(network, target.metric, cp.Problem(cp.Minimize(spent), rows), failed, demand, target.costs)


def _without_noise(sizes: Floats, extra: Floats) -> tuple[Floats, Floats]:
    """The added and the new capacities, rounded to short decimals where that changes only their last bits."""
    grows = extra > ROUNDING * np.where(sizes > 0, sizes, extra.max())
    added, grown = np.zeros_like(sizes), sizes.copy()
    for at in np.flatnonzero(grows):
        total = sizes[at] + extra[at]
        for amounts, exact in ((added, extra[at]), (grown, total)):
            rounded = float(f"{exact:.12g}")
            amounts[at] = rounded if abs(rounded - exact) <= ROUNDING / 10 * total else exact
    return added, grown


def _unit(cost: Any, node_cost: Any) -> str:
    """What the cost of a plan is measured in."""
    given = [cost] if node_cost is None else [cost, node_cost]
    if all(is_number(each) and each == 1 for each in given):
        return "counting 1 for each unit of capacity added"
    sources = dict.fromkeys(repr(each) if isinstance(each, str) else "the costs given" for each in given)
    return f"in the units of {' and '.join(sources)}"


def _verdict(design: cc.Design, cost: float, unit: str, grows: bool, goal: str, cause: str) -> str:
    if design.status == "infeasible":
        return f"No added capacity can keep {goal}{': ' * bool(cause)}{cause}."
    if cost == math.inf:
        return f"No plan was found that keeps {goal}, though one may exist."
    if not grows:
        return f"The network already keeps {goal}."
    sentence = f"Capacity at a cost of {figure(cost)} ({unit}) keeps {goal}"
    if design.status == "optimal":
        return f"{sentence}, and no plan costs less."
    floor = f", but not less than {figure(design.best_possible)}" * (design.best_possible > TOLERANCE * cost)
    return f"{sentence}; another plan may cost less{floor}."

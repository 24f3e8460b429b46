"""The two metrics as CVXPY problems, with the uncertainty sets that go with them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

import cvxcert as cc
from cvxcert import UsageError
from cvxcert.supplychain import failures
from cvxcert.supplychain.diagnosis import Metric
from cvxcert.supplychain.failures import Counts
from cvxcert.supplychain.files.headers import Columns
from cvxcert.supplychain.flows import route
from cvxcert.supplychain.graph import Graph, LinkKey
from cvxcert.supplychain.history import read_history
from cvxcert.supplychain.network import Network, graph_of
from cvxcert.supplychain.report import Report, build_report


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A network's inner `problem`, as `lost_demand` and `utilization` build it.

    `failed` has an entry for each row of the links table, and `demand` one for each row of the demand
    table. Where a set leaves one of them out, nothing fails, or the demand is the table's.

    >>> import cvxcert as cc
    >>> from cvxcert import supplychain as sc
    >>> model = sc.lost_demand(sc.Network.example())
    >>> round(cc.certify(model.problem, model.link_failures(at_most=2)).bound, 6)
    25.0
    """

    network: Network
    metric: Metric
    problem: cp.Problem
    failed: cp.Parameter
    demand: cp.Parameter

    def link_failures(
        self, *, at_most: Counts | None = None, exactly: Counts | None = None
    ) -> cc.UncertaintySet:
        """Links fail: one count for them all, or a count for each echelon, upstream first.

        >>> import cvxcert as cc
        >>> from cvxcert import supplychain as sc
        >>> model = sc.lost_demand(sc.Network.example())
        >>> result = cc.certify(model.problem, model.link_failures(exactly=(1, 1, 1)))
        >>> int(result.scenario[model.failed].sum())
        3
        """
        return failures.of_links(graph_of(self.network), self.failed, at_most, exactly)

    def node_failures(
        self, *, at_most: int | None = None, exactly: int | None = None, among: Iterable[object] | None = None
    ) -> cc.UncertaintySet:
        """Nodes fail, and with them all their links: by default, any of the nodes without demand.

        >>> import cvxcert as cc
        >>> from cvxcert import supplychain as sc
        >>> model = sc.lost_demand(sc.Network.example())
        >>> cc.certify(model.problem, model.node_failures(at_most=2, among=["Reims", "Lyon"])).scenario.causes
        ('Reims', 'Lyon')
        """
        return failures.of_nodes(graph_of(self.network), self.failed, at_most, exactly, among)

    def group_failures(
        self,
        groups: Mapping[str, Iterable[LinkKey]],
        *,
        at_most: int | None = None,
        exactly: int | None = None,
    ) -> cc.UncertaintySet:
        """Named groups of links fail together.

        A link is a `(source, target)` pair, which covers its parallel links too, a label as in a report,
        or its position in the links table.

        >>> import cvxcert as cc
        >>> from cvxcert import supplychain as sc
        >>> model = sc.lost_demand(sc.Network.example())
        >>> events = {"flood": [("Reims", "Paris"), ("Lyon", "Paris")], "strike": [("Genoa", "Turin")]}
        >>> cc.certify(model.problem, model.group_failures(events, at_most=1)).scenario.causes
        ('flood',)
        """
        return failures.of_groups(graph_of(self.network), self.failed, groups, at_most, exactly)

    def link_and_node_failures(
        self,
        *,
        at_most: tuple[Counts, int] | None = None,
        exactly: tuple[Counts, int] | None = None,
        among: Iterable[object] | None = None,
    ) -> cc.UncertaintySet:
        """Links and nodes fail at once. The count is a pair: that of links, then that of nodes.

        >>> import cvxcert as cc
        >>> from cvxcert import supplychain as sc
        >>> model = sc.lost_demand(sc.Network.example())
        >>> both = model.link_and_node_failures(at_most=(1, 1), among=["Reims"])
        >>> cc.certify(model.problem, both, threshold=20).holds
        False
        """
        return failures.of_links_and_nodes(graph_of(self.network), self.failed, at_most, exactly, among)

    def demand_hull(
        self, history: Any, expand: float = 0.0, *, columns: Columns | None = None, decimal: str | None = None
    ) -> cc.UncertaintySet:
        """Every mix of the demands in `history`: a path, a DataFrame, or an array with a row for each period.

        `expand` moves each point to `mean + (1 + expand) * (point - mean)`, clipped at 0. `columns` names
        the `node`, `demand` and `period` columns of a long table.

        >>> import cvxcert as cc
        >>> from cvxcert import supplychain as sc
        >>> model = sc.lost_demand(sc.Network.example())
        >>> round(cc.certify(model.problem, model.demand_hull([[90, 0, 0, 0], [0, 61, 0, 0]])).bound, 6)
        5.0
        """
        if not isinstance(expand, int | float | np.number) or not -1 <= expand < np.inf:
            raise UsageError(f"expand must be a number, -1 or more, not {expand!r}.")
        tables = self.network._link_table, self.network._node_table
        points = read_history(history, graph_of(self.network), tables, columns, decimal)
        return cc.Hull(self.demand, np.maximum(0.0, points + expand * (points - points.mean(axis=0))))

    def report(self, result: cc.Result | cc.Violation) -> Report:
        """A result or a violation in the network's names: what fails, who goes short, what is congested.

        >>> import cvxcert as cc
        >>> from cvxcert import supplychain as sc
        >>> model = sc.lost_demand(sc.Network.example())
        >>> model.report(cc.certify(model.problem, model.link_failures(at_most=2))).verdict
        'At worst, 25 of 106 units of demand (23.6%) are lost.'
        """
        return build_report(graph_of(self.network), self.metric, self.failed, self.demand, result)

    def __repr__(self) -> str:
        return f"<Model: {self.metric.replace('_', ' ')} of {self.network!r}>"


def lost_demand(network: Network, *, slack: bool = False) -> Model:
    """The least total demand that goes unmet. `slack=True` is the paper's form (14), of the same value.

    >>> from cvxcert import supplychain as sc
    >>> network = sc.Network.from_frames({"from": ["S"], "to": ["R"], "capacity": [8]}, {"R": 10})
    >>> float(sc.lost_demand(network).problem.solve("HIGHS"))
    2.0
    """
    graph = graph_of(network)
    failed, demand = parameters(graph)
    short = cp.Variable(demand.size, nonneg=True, name="short")
    # No row keeps `short` below the demand: a surplus would cost as much as the shortage that it covers.
    flows = route(graph, failed, demand - short, slack=slack)
    problem = cp.Problem(cp.Minimize(cp.sum(short)), flows.constraints)
    return Model(network, "lost_demand", problem, failed, demand)


def utilization(network: Network, *, slack: bool = False) -> Model:
    """The least load on the busiest link, supply or throughput, as a share of its limit, with demand met.

    It is at most 1 exactly when no demand need be lost, and infinite when a node with demand is cut off.

    >>> from cvxcert import supplychain as sc
    >>> network = sc.Network.from_frames({"from": ["S"], "to": ["R"], "capacity": [8]}, {"R": 10})
    >>> float(sc.utilization(network).problem.solve("HIGHS"))
    1.25
    """
    graph = graph_of(network)
    failed, demand = parameters(graph)
    level = cp.Variable(nonneg=True, name="utilization")
    flows = route(graph, failed, demand, level=level, slack=slack)
    return Model(network, "utilization", cp.Problem(cp.Minimize(level), flows.constraints), failed, demand)


def parameters(graph: Graph) -> tuple[cp.Parameter, cp.Parameter]:
    failed = cp.Parameter(len(graph.tail), name="failed", value=np.zeros(len(graph.tail)))
    return failed, cp.Parameter(len(graph.demand), name="demand", nonneg=True, value=graph.demand.copy())

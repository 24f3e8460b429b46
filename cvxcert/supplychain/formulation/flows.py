"""The constraints of a flow through the network, which every model shares.

For each commodity `k`, node `n` and lane `a`, which is a link in one direction, with all Variables nonnegative:

    inflow[k, n] - outflow[k, n] + supplied[k, n] == delivered[k, n]
    sum_k flow[k, a]     <= level * (capacity[a] + extra[a]) * (1 - failed[a])
    sum_k supplied[k, n] <= level * supply[n]
    sum_k passed[k, n]   <= level * throughput[n]       where passed = inflow + supplied

| Metric      | Minimises                                      | level      | delivered      |
| lost demand | sum(short)                                     | 1          | demand - short |
| utilization | level                                          | a Variable | demand         |
| total cost  | shipping_cost @ flow + shortage_cost @ short   | 1          | demand - short |

`extra` is 0 except in a plan. A supplier without limit has no balance row. Where links have common causes of
failure, `_failures` adds a Parameter for those.

With one commodity, the balance rows form a node-arc incidence matrix, and every other row bounds one
Variable: that is the shape from which `cvxcert` derives its strongest cuts. With several, each has its own
balance rows, and a limit bounds a sum. The order of rows and columns is part of stored certificates.
"""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcert.supplychain.graph import ANY, Floats, Graph, Indices, Mask, reachable

OUTAGE = "outage"
_NO_ROW = -1
_CEILING_ROUNDS = 50


@dataclass(frozen=True, eq=False)
class CapacityRows:
    """The row `used <= level * size` for some lanes, or some of the graph's node limits."""

    kind: str
    members: Indices
    used: cp.Expression
    size: Floats
    row: cp.Constraint


@dataclass(frozen=True, eq=False)
class Flows:
    flow: cp.Variable  # an entry for each of the graph's arcs
    constraints: list[cp.Constraint]
    limits: list[CapacityRows]


@dataclass(frozen=True, eq=False)
class Expansion:
    """Capacity that may be added to each limited link, up to `most`, and to the node limits of some kinds."""

    extra: cp.Variable  # an entry for every link
    most: Floats
    at_nodes: dict[str, cp.Variable] = field(default_factory=dict)  # an entry for each limit


def route(
    graph: Graph,
    failed: cp.Expression | None,
    delivered: cp.Expression,
    *,
    level: cp.Variable | float = 1.0,
    slack: bool = False,
    expansion: Expansion | None = None,
) -> Flows:
    """Bring `delivered` to the demand nodes, with every limit stretched by the factor `level`."""
    arcs, (entry, exit_, rows) = graph.arcs, _number_rows(graph)
    sinks = np.where(graph.sinks == ANY, rows, exit_[graph.sinks])  # nothing meets a demand for no product
    rows = max(1, rows + int((graph.sinks == ANY).any()))
    flow = cp.Variable(len(arcs.lane), nonneg=True, name="flow")
    net_inflow = _incidence(rows, exit_[arcs.tail], entry[arcs.head]) @ flow
    virtual = cp.Variable(len(arcs.lane), nonneg=True, name="slack") if slack else None
    if virtual is not None:
        net_inflow = net_inflow - _arrivals(rows, entry[arcs.head]) @ virtual
    constraints, limits = _link_rows(graph, flow, failed, level, virtual, expansion)
    if virtual is not None and len(graph.commodities) > 1:
        constraints.append(virtual <= flow)  # or one commodity's slack would make room for another

    for kind, start, end in (("supply", np.full_like(entry, _NO_ROW), entry), ("throughput", entry, exit_)):
        limit, place = graph.covered(kind)
        if limit.size:
            places, column = np.unique(place, return_inverse=True)
            amounts = cp.Variable(places.size, nonneg=True, name=kind)
            net_inflow = net_inflow + _incidence(rows, start[places], end[places]) @ amounts
            sizes = graph.limits[kind].size
            used = _sums(amounts, limit, column, len(sizes))
            grown = sizes + expansion.at_nodes[kind] if expansion and kind in expansion.at_nodes else sizes
            limits.append(CapacityRows(kind, np.arange(len(sizes)), used, sizes, used <= level * grown))
            constraints.append(limits[-1].row)

    constraints.append(net_inflow == _arrivals(rows, sinks) @ delivered)
    return Flows(flow, constraints, limits)


def shortfall(
    demand: cp.Expression, cost: Floats
) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
    """What is not delivered, its cost, and its rows. Demand whose shortage costs `inf` must be met."""
    rows = np.flatnonzero(np.isfinite(cost))
    if not rows.size:
        return cp.Constant(np.zeros(demand.size)), cp.Constant(0.0), []
    short = cp.Variable(rows.size, nonneg=True, name="short")
    # A node that is short of more than its demand would supply the others. That only pays if their costs differ.
    caps = [] if (cost == cost[0]).all() else [short <= _part(demand, rows)]
    return _sums(short, rows, np.arange(rows.size), demand.size), cost[rows] @ short, caps


def _link_rows(
    graph: Graph,
    flow: cp.Variable,
    failed: cp.Expression | None,
    level: cp.Variable | float,
    virtual: cp.Variable | None,
    expansion: Expansion | None,
) -> tuple[list[cp.Constraint], list[CapacityRows]]:
    link, lane = graph.lanes[0], graph.arcs.lane

    def of_links(vector: cp.Expression, lanes: Indices) -> cp.Expression:
        return _part(vector, link[lanes])

    def on(lanes: Indices, by_arc: cp.Expression) -> cp.Expression:
        if len(lane) == len(link) and np.array_equal(lane, np.arange(len(link))):
            return _part(by_arc, lanes)
        arcs = np.flatnonzero(np.isin(lane, lanes))
        return _sums(by_arc, np.searchsorted(lanes, lane[arcs]), arcs, len(lanes))

    def within(lanes: Indices, size: cp.Expression | Floats, down: cp.Expression | None) -> cp.Constraint:
        room = size if down is None else cp.multiply(size, 1 - of_links(down, lanes))
        closed = isinstance(size, np.ndarray) and not size.any()  # CVXPY cannot scale a product of zeros
        if not closed and (isinstance(level, cp.Variable) or level != 1):
            room = level * room
        return on(lanes, flow) <= (room if virtual is None else room + on(lanes, virtual))

    constraints, limits = [], list[CapacityRows]()
    capacity = ceiling = np.where(graph.in_use, graph.capacity, 0.0)[link]
    unlimited = np.isinf(capacity)
    if unlimited.any() and failed is not None:
        ceiling = _ceilings(graph, capacity + (0 if expansion is None else expansion.most[link]), expansion)
    for down, covers in _failures(graph, failed):
        if (lanes := np.flatnonzero(covers[link] & ~unlimited)).size:
            size = capacity[lanes]
            row = within(lanes, size if expansion is None else size + of_links(expansion.extra, lanes), down)
            limits = limits or [CapacityRows("link", lanes, on(lanes, flow), size, row)]
            constraints.append(row)
        if (lanes := np.flatnonzero(covers[link] & unlimited & np.isfinite(ceiling))).size:
            constraints.append(within(lanes, ceiling[lanes], down))
        # No number is large enough for every demand, so these links get the exact, slower product form.
        if down is not None and (lanes := np.flatnonzero(covers[link] & np.isinf(ceiling))).size:
            constraints.append(cp.multiply(of_links(down, lanes), on(lanes, flow)) <= 0)
    return constraints, limits


def _failures(graph: Graph, failed: cp.Expression | None) -> list[tuple[cp.Expression | None, Mask]]:
    """Vectors that are 1 where a link is down, each with the links that it covers and that get a row for it.

    A distribution needs independent entries. So if links have common causes, a Parameter has an entry for each of
    `graph.outages`. A failure group's entry stands in for `failed`, and a node's closes the links at either end.
    """
    every = np.ones(len(graph.tail), dtype=bool)
    if failed is None or not (count := len(graph.outages)):
        return [(failed, every)]
    outage = cp.Parameter(count, name=OUTAGE, value=np.zeros(count))
    group = np.full(len(graph.tail), _NO_ROW)
    for entry, links in enumerate(graph.failure_groups.values()):
        group[links] = entry
    node = np.where(graph.at_risk, len(graph.failure_groups) + np.cumsum(graph.at_risk) - 1, _NO_ROW)
    at_ends = [
        (_arrivals(count, node[end]).T @ outage, graph.at_risk[end]) for end in (graph.tail, graph.head)
    ]
    return [(failed + _arrivals(count, group).T @ outage, every), *at_ends]


def _ceilings(graph: Graph, capacity: Floats, expansion: Expansion | None) -> Floats:
    """An upper bound on each lane's flow, for any demand, which serves as the capacity of an unlimited link.

    Each round lowers it to the most that can enter its tail, and the most that can leave its head. Every round's
    bounds are valid, so stopping early only leaves some of them infinite.
    """
    size, (_, tail, head) = len(graph.names), graph.lanes
    grown = {kind: np.inf if expansion and kind in expansion.at_nodes else 0.0 for kind in graph.limits}
    given, passed = graph.limits["supply"], graph.limits["throughput"]
    supply = np.bincount(given.node, given.size + grown["supply"], size)
    supply = np.where(graph.unlimited.any(axis=0), np.inf, supply)
    throughput, shared = np.full(size, np.inf), passed.product == ANY
    throughput[passed.node[shared]] = passed.size[shared] + grown["throughput"]
    absorbed = graph.at_nodes(np.full(len(graph.demand), np.inf))
    ceiling = capacity
    # Other networks keep the rows that their stored certificates have.
    if graph.two_way.any() or len(graph.commodities) > 1:
        limited_supply = float((given.size + grown["supply"]).sum())
        ceiling = np.minimum(ceiling, _most_shipped(graph, capacity, limited_supply))
    for _ in range(_CEILING_ROUNDS):
        entering = np.minimum(supply + np.bincount(head, ceiling, size), throughput)
        leaving = np.minimum(absorbed + np.bincount(tail, ceiling, size), throughput)
        lower = np.minimum(ceiling, np.minimum(entering[tail], leaving[head]))
        if np.array_equal(lower, ceiling):
            break
        ceiling = lower
    return ceiling


def _most_shipped(graph: Graph, capacity: Floats, limited_supply: float) -> float:
    """A bound on all that is delivered, and so on each lane once flows round cycles are cancelled.

    Goods come from a limited supply, or cross a limited lane to leave the nodes that unlimited lanes reach from
    the unlimited suppliers. If there is demand among those nodes, nothing bounds it.
    """
    arcs, starts = graph.arcs, graph.unlimited.ravel()
    free = np.isinf(capacity[arcs.lane])
    near = reachable(starts, arcs.tail[free], arcs.head[free])
    if (near & ~starts)[graph.sinks[graph.sinks != ANY]].any():
        return np.inf
    return limited_supply + float(capacity[np.unique(arcs.lane[near[arcs.tail] & ~near[arcs.head]])].sum())


def _number_rows(graph: Graph) -> tuple[Indices, Indices, int]:
    """The balance row where a commodity enters each node, the one where it leaves, and the number of rows.

    The two differ at a node with a throughput limit. A supplier without limit needs no row to enter.
    """
    balanced: Mask = ~graph.unlimited.ravel()
    split = graph.limited("throughput")
    entry = np.where(balanced, np.cumsum(balanced) - 1, _NO_ROW)
    exit_ = np.where(split, balanced.sum() + np.cumsum(split) - 1, entry)
    return entry, exit_, int(balanced.sum() + split.sum())


def _part(vector: cp.Expression, entries: Indices) -> cp.Expression:
    return vector if np.array_equal(entries, np.arange(vector.size)) else vector[entries]


def _sums(vector: cp.Expression, rows: Indices, entries: Indices, count: int) -> cp.Expression:
    """For each of `count` rows, the sum of the entries that are paired with it."""
    if np.array_equal(rows, np.arange(count)):
        return _part(vector, entries)
    return sp.csr_array((np.ones(len(rows)), (rows, entries)), shape=(count, vector.size)) @ vector


def _arrivals(rows: int, end: Indices) -> sp.csr_array:
    columns = np.flatnonzero(end != _NO_ROW)
    return sp.csr_array((np.ones(columns.size), (end[columns], columns)), shape=(rows, len(end)))


def _incidence(rows: int, start: Indices, end: Indices) -> sp.csr_array:
    return _arrivals(rows, end) - _arrivals(rows, start)

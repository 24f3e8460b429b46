"""The constraints of a flow through the network, which every model shares.

The balance rows form a node-arc incidence matrix, and every other row bounds one Variable: that is the
shape from which `cvxcert` derives its strongest cuts.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcert.supplychain.graph import Floats, Graph, Indices

_NO_ROW = -1
_CEILING_ROUNDS = 50


@dataclass(frozen=True, eq=False)
class Limit:
    """The row `used <= level * size` for some links or nodes."""

    kind: str
    members: Indices
    used: cp.Expression
    size: Floats
    row: cp.Constraint


@dataclass(frozen=True, eq=False)
class Flows:
    flow: cp.Variable
    constraints: list[cp.Constraint]
    limits: list[Limit]


@dataclass(frozen=True, eq=False)
class Expansion:
    """Capacity that may be added to each limited link, up to `most`."""

    extra: cp.Variable  # an entry for every link
    most: Floats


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
    entry, exit_, rows = _number_rows(graph)
    flow = cp.Variable(len(graph.tail), nonneg=True, name="flow")
    net_inflow = _incidence(rows, exit_[graph.tail], entry[graph.head]) @ flow
    virtual = cp.Variable(len(graph.tail), nonneg=True, name="slack") if slack else None
    if virtual is not None:
        net_inflow = net_inflow - _arrivals(rows, entry[graph.head]) @ virtual
    constraints, limits = _link_rows(graph, flow, failed, level, virtual, expansion)

    for kind, sizes, start, end in (
        ("supply", np.where(graph.supply > 0, graph.supply, np.inf), np.full_like(entry, _NO_ROW), entry),
        ("throughput", graph.throughput, entry, exit_),
    ):
        nodes = np.flatnonzero(np.isfinite(sizes))
        if nodes.size:
            used = cp.Variable(nodes.size, nonneg=True, name=kind)
            net_inflow = net_inflow + _incidence(rows, start[nodes], end[nodes]) @ used
            limits.append(Limit(kind, nodes, used, sizes[nodes], used <= level * sizes[nodes]))
            constraints.append(limits[-1].row)

    constraints.append(net_inflow == _arrivals(rows, exit_[graph.demand_node]) @ delivered)
    return Flows(flow, constraints, limits)


def _link_rows(
    graph: Graph,
    flow: cp.Variable,
    failed: cp.Expression | None,
    level: cp.Variable | float,
    virtual: cp.Variable | None,
    expansion: Expansion | None,
) -> tuple[list[cp.Constraint], list[Limit]]:
    def part(vector: cp.Expression, links: Indices) -> cp.Expression:
        return vector if len(links) == len(graph.tail) else vector[links]

    def within(links: Indices, size: cp.Expression | Floats) -> cp.Constraint:
        room = size if failed is None else cp.multiply(size, 1 - part(failed, links))
        closed = isinstance(size, np.ndarray) and not size.any()  # CVXPY cannot scale a product of zeros
        if not closed and (isinstance(level, cp.Variable) or level != 1):
            room = level * room
        return part(flow, links) <= (room if virtual is None else room + part(virtual, links))

    constraints, limits = [], []
    unlimited = np.isinf(graph.capacity)
    if (links := np.flatnonzero(~unlimited)).size:
        size = graph.capacity[links]
        row = within(links, size if expansion is None else size + part(expansion.extra, links))
        limits.append(Limit("link", links, part(flow, links), size, row))
        constraints.append(row)
    if unlimited.any() and failed is not None:
        ceiling = _ceilings(graph, graph.capacity + (0 if expansion is None else expansion.most))
        if (links := np.flatnonzero(unlimited & np.isfinite(ceiling))).size:
            constraints.append(within(links, ceiling[links]))
        # No number is large enough for every demand, so these links get the exact, slower product form.
        if (links := np.flatnonzero(np.isinf(ceiling))).size:
            constraints.append(cp.multiply(part(failed, links), part(flow, links)) <= 0)
    return constraints, limits


def _ceilings(graph: Graph, capacity: Floats) -> Floats:
    """What each link can carry at most, whatever the demand, given the limits before and after it.

    Every round's answer is valid, so stopping early only leaves some links without a ceiling.
    """
    size = len(graph.names)
    absorbed = graph.at_nodes(np.full(len(graph.demand), np.inf))
    ceiling = capacity
    for _ in range(_CEILING_ROUNDS):
        entering = np.minimum(graph.supply + np.bincount(graph.head, ceiling, size), graph.throughput)
        leaving = np.minimum(absorbed + np.bincount(graph.tail, ceiling, size), graph.throughput)
        lower = np.minimum(ceiling, np.minimum(entering[graph.tail], leaving[graph.head]))
        if np.array_equal(lower, ceiling):
            break
        ceiling = lower
    return ceiling


def _number_rows(graph: Graph) -> tuple[Indices, Indices, int]:
    """The balance row where goods enter each node, the one where they leave it, and the number of rows.

    The two differ at a node with a throughput limit. A supplier without limit needs no row to enter.
    """
    balanced, split = np.isfinite(graph.supply), np.isfinite(graph.throughput)
    entry = np.where(balanced, np.cumsum(balanced) - 1, _NO_ROW)
    exit_ = np.where(split, balanced.sum() + np.cumsum(split) - 1, entry)
    return entry, exit_, max(1, int(balanced.sum() + split.sum()))


def _arrivals(rows: int, end: Indices) -> sp.csr_array:
    columns = np.flatnonzero(end != _NO_ROW)
    return sp.csr_array((np.ones(columns.size), (end[columns], columns)), shape=(rows, len(end)))


def _incidence(rows: int, start: Indices, end: Indices) -> sp.csr_array:
    return _arrivals(rows, end) - _arrivals(rows, start)

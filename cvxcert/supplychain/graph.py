"""A network as arrays, and what follows from its shape alone."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import TopologicalSorter
from itertools import compress

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components, dijkstra

from cvxcert import UsageError
from cvxcert.supplychain.wording import suggestion

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
LinkKey = tuple[object, object] | str | int


ANY = -1  # in place of a product or an origin
_REMEDY = "Give one count for all links, or add an 'echelon' column to the links."


@dataclass(frozen=True, eq=False)
class NodeLimits:
    """Finite limits on what nodes supply, or on what passes them, of one product or of `ANY` together."""

    node: Indices
    product: Indices
    size: Floats
    row: Indices  # the row of the demand table, as it was written, that gives it

    def where(self, kept: Mask) -> "NodeLimits":
        return NodeLimits(self.node[kept], self.product[kept], self.size[kept], self.row[kept])


@dataclass(frozen=True, eq=False)
class Arcs:
    """An arc for each commodity on each lane that takes it. A lane is a link in one direction.

    The ends are numbered `commodity * nodes + node`, so each commodity has its own copy of the network.
    """

    lane: Indices
    link: Indices
    tail: Indices
    head: Indices


@dataclass(frozen=True, eq=False)
class Graph:
    """Nodes are positions in `names`, and products in `products`; `inf` stands for no limit."""

    names: tuple[str, ...]
    products: tuple[str, ...]  # a single empty name, where the tables name none
    supplies: Mask  # by product and node
    states_supply: Mask  # the nodes whose supply the table gives, be it 0
    limits: dict[str, NodeLimits]  # "supply" and "throughput"
    open_nodes: Mask
    node_can_fail: Mask  # false only where the table says so
    at_risk: Mask  # the nodes that have a probability of failing
    # For each row of the links table:
    link_ids: tuple[str, ...]  # the planner's own, or empty
    tail: Indices
    head: Indices
    capacity: Floats
    can_fail: Mask
    is_open: Mask
    two_way: Mask
    carries: Mask  # by link and product
    stated_echelons: tuple[str, ...] | None
    # For each row of the demand table, with repeats added up:
    demand_node: Indices
    demand_product: Indices  # `ANY` in a row that only limits all of several products
    demand_origin: Indices
    demand: Floats

    @cached_property
    def commodities(self) -> list[tuple[int, int]]:
        """The goods that cannot stand in for each other: each product, and origin, that a row asks for."""
        pairs = zip(self.demand_product.tolist(), self.demand_origin.tolist(), strict=True)
        return sorted({pair for pair in pairs if pair[0] != ANY})

    @cached_property
    def commodity_product(self) -> Indices:
        return np.array([product for product, _ in self.commodities], dtype=np.intp)

    @cached_property
    def sinks(self) -> Indices:
        """For each row of demand, its node in its commodity's copy of the network, or `ANY` with no product."""
        start = {pair: at * len(self.names) for at, pair in enumerate(self.commodities)}
        rows = np.c_[self.demand_node, self.demand_product, self.demand_origin].tolist()
        return np.array([ANY if p == ANY else start[p, o] + node for node, p, o in rows], dtype=np.intp)

    @cached_property
    def sources(self) -> Mask:
        """By commodity and node, where it enters. An origin supplies its own, unless its supply is given."""
        sources = self.supplies[self.commodity_product]
        for commodity, (product, origin) in enumerate(self.commodities):
            if origin != ANY:
                sources[commodity] = False
                sources[commodity, origin] = self.supplies[product, origin] or not self.states_supply[origin]
        return sources & self.open_nodes

    @cached_property
    def suppliers(self) -> Indices:
        return np.flatnonzero(self.sources.any(axis=0))

    @cached_property
    def unlimited(self) -> Mask:
        """By commodity and node, where it enters without limit."""
        return self.sources & ~self.limited("supply").reshape(self.sources.shape)

    def scaled(self, factor: float) -> "Graph":
        """With every capacity, supply and throughput multiplied by `factor`."""
        limits = {kind: replace(given, size=factor * given.size) for kind, given in self.limits.items()}
        return replace(self, capacity=factor * self.capacity, limits=limits)

    def covered(self, kind: str) -> tuple[Indices, Indices]:
        """What each limit of this kind counts, as pairs of the limit and a node of a commodity's copy."""
        limits = self.limits[kind]
        applies = (limits.product[:, None] == ANY) | (limits.product[:, None] == self.commodity_product)
        if kind == "supply":
            applies &= self.sources.T[limits.node]
        limit, commodity = np.nonzero(applies)
        return limit, commodity * len(self.names) + limits.node[limit]

    def limited(self, kind: str) -> Mask:
        limited = np.zeros(self.sources.size, dtype=bool)
        limited[self.covered(kind)[1]] = True
        return limited

    @cached_property
    def link_product(self) -> Indices:
        """The one product that each link carries, `ANY` for all, and else `len(products)`."""
        only = np.where(self.carries.sum(axis=1) == 1, self.carries.argmax(axis=1), len(self.products))
        return np.where(self.carries.all(axis=1), ANY, only)

    @cached_property
    def failure_groups(self) -> dict[str, list[int]]:
        """The links that can fail, by what fails as one: an ID that rows share, or else a link's label."""
        rows, groups = Counter(filter(None, self.link_ids)), dict[str, list[int]]()
        for link in np.flatnonzero(self.can_fail).tolist():
            name = self.link_ids[link] if rows[self.link_ids[link]] > 1 else self.labels[link]
            groups.setdefault(name, []).append(link)
        return groups

    @property
    def shares_failures(self) -> bool:
        return any(self.link_ids) and len(self.failure_groups) < int(self.can_fail.sum())

    @cached_property
    def fallible_nodes(self) -> Indices:
        """The nodes that ship over an open link, unless they are marked as unable to fail."""
        ships = np.r_[self.tail[self.is_open], self.head[self.is_open & self.two_way]]
        return np.unique(ships[self.node_can_fail[ships]])

    @cached_property
    def outages(self) -> list[tuple[str, list[int]]]:
        """The independent causes of failure, each with its links: the failure groups, then the nodes at risk.

        There are none where each link is its own only cause.
        """
        nodes = [(self.names[node], self.touching[node]) for node in np.flatnonzero(self.at_risk)]
        return [*self.failure_groups.items(), *nodes] if nodes or self.shares_failures else []

    @cached_property
    def in_use(self) -> Mask:
        """The links that are open, and take some commodity."""
        used: Mask = self.is_open & self.carries[:, self.commodity_product].any(axis=1)
        return used

    @cached_property
    def lanes(self) -> tuple[Indices, Indices, Indices]:
        """The link, tail and head of each: every link as it is written, and then the two-way ones backwards."""
        back = np.flatnonzero(self.two_way & self.in_use)
        link = np.r_[np.arange(len(self.tail)), back]
        return link, np.r_[self.tail, self.head[back]], np.r_[self.head, self.tail[back]]

    @cached_property
    def arcs(self) -> Arcs:
        link, tail, head = self.lanes
        takes = self.carries[link].T[self.commodity_product] & self.in_use[link]
        takes[0] |= ~self.in_use[link]  # with no capacity, so that every link has its flow and its row
        commodity, lane = np.nonzero(takes)
        start = commodity * len(self.names)
        return Arcs(lane, link[lane], start + tail[lane], start + head[lane])

    @cached_property
    def row_keys(self) -> dict[str, list[str]]:
        """What tells the rows of demand apart: the node, and the product and origin if there are any."""
        keys = {"node": self.named(self.demand_node)}
        if len(self.products) > 1:
            keys["product"] = [(*self.products, "")[product] for product in self.demand_product.tolist()]
        if (self.demand_origin != ANY).any():
            keys["origin"] = ["" if node == ANY else self.names[node] for node in self.demand_origin.tolist()]
        return keys

    def row_labels(self, rows: Mask | Indices) -> list[str]:
        """Rows of demand in words, as in 'Shop (rice from Mill)'."""
        blank, labels = [""] * len(self.demand), []
        node, product, origin = (self.row_keys.get(name, blank) for name in ("node", "product", "origin"))
        for row in np.arange(len(blank))[rows].tolist():
            goods = f"{product[row]} from {origin[row]}".strip() if origin[row] else product[row]
            labels.append(f"{node[row]} ({goods})" if goods else node[row])
        return labels

    def limit_label(self, kind: str, member: int) -> str:
        if kind == "link":
            return self.labels[member]
        node, product = self.limits[kind].node[member], self.limits[kind].product[member]
        return f"{kind} of {self.names[node]}" + ("" if product == ANY else f" ({self.products[product]})")

    @cached_property
    def position(self) -> dict[str, int]:
        return {name: node for node, name in enumerate(self.names)}

    @cached_property
    def ends(self) -> list[tuple[str, str]]:
        return list(zip(self.named(self.tail), self.named(self.head), strict=True))

    @cached_property
    def labels(self) -> list[str]:
        """A name for each link; parallel links are numbered in the order of their rows."""
        plain = [
            f"{start} {'<->' if both else '->'} {end}"
            for (start, end), both in zip(self.ends, self.two_way.tolist(), strict=True)
        ]
        for link in np.flatnonzero(self.carries.any(axis=1) & (self.link_product != ANY)):
            plain[link] += f" ({', '.join(compress(self.products, self.carries[link]))})"
        total, seen, labels = Counter(plain), Counter[str](), []
        for label in plain:
            seen[label] += 1
            labels.append(label + (f" #{seen[label]}" if total[label] > 1 else ""))
        return labels

    @cached_property
    def _links_by_key(self) -> dict[str | tuple[str, str], list[int]]:
        found: dict[str | tuple[str, str], list[int]] = {}
        for link, (pair, label) in enumerate(zip(self.ends, self.labels, strict=True)):
            ways = {pair, pair[::-1]} if self.two_way[link] else {pair}
            keys: set[str | tuple[str, str]] = {*ways, label, *(" -> ".join(way) for way in ways)}
            for key in keys | {self.link_ids[link] or label}:
                found.setdefault(key, []).append(link)
        return found

    @cached_property
    def depth(self) -> Indices:
        """The most links on a path into each node, with each cycle counted as one node."""
        part = cycles(len(self.names), self.tail, self.head)
        before: dict[int, set[int]] = {number: set() for number in part.tolist()}
        for start, end in zip(part[self.tail].tolist(), part[self.head].tolist(), strict=True):
            if start != end:
                before[end].add(start)
        depth = [0] * len(part)
        for number in TopologicalSorter(before).static_order():
            depth[number] = max((depth[earlier] + 1 for earlier in before[number]), default=0)
        return np.array(depth, dtype=np.intp)[part]

    @cached_property
    def touching(self) -> list[list[int]]:
        """For each node, the open links that start or end there."""
        links: list[list[int]] = [[] for _ in self.names]
        for link, pair in enumerate(zip(self.tail.tolist(), self.head.tolist(), strict=True)):
            for node in set(pair) if self.is_open[link] else ():
                links[node].append(link)
        return links

    def named(self, nodes: Indices) -> list[str]:
        return [self.names[node] for node in nodes.tolist()]

    def at_nodes(self, demand: Floats) -> Floats:
        """Add up a value for each row of the demand table, by node."""
        return np.bincount(self.demand_node, demand, len(self.names)).astype(float)

    def find_node(self, name: object) -> int:
        if str(name) not in self.position:
            raise UsageError(f"The network has no node {str(name)!r}.{suggestion(str(name), self.names)}")
        return self.position[str(name)]

    def find_links(self, key: LinkKey | Iterable[object]) -> list[int]:
        """The links meant by a (source, target) pair, a label, an ID, or a position in the links table."""
        if isinstance(key, int | np.integer) and not isinstance(key, bool):
            if not 0 <= key < len(self.tail):
                raise UsageError(f"There is no link {key}: positions run from 0 to {len(self.tail) - 1}.")
            return [int(key)]
        ends = [str(end) for end in key] if isinstance(key, Iterable) and not isinstance(key, str) else []
        if not isinstance(key, str) and len(ends) != 2:
            raise UsageError(f"{key!r} is no link: give a (source, target) pair, a label or a position.")
        links = self._links_by_key.get(key if isinstance(key, str) else (ends[0], ends[1]))
        if links is None:
            label = key if isinstance(key, str) else " -> ".join(ends)
            raise UsageError(f"The network has no link {label!r}.{suggestion(label, self.labels)}")
        return links

    def reached(self, working: Mask) -> Mask:
        """The rows of demand to which one of their suppliers can ship over the working links."""
        arcs, passable = self.arcs, np.ones(self.sources.size, dtype=bool)
        limit, place = self.covered("throughput")
        passable[place[self.limits["throughput"].size[limit] == 0]] = False
        usable = (working & self.in_use & (self.capacity > 0))[arcs.link] & passable[arcs.head]
        served = reachable(self.sources.ravel() & passable, arcs.tail[usable], arcs.head[usable])
        reached: Mask = served[self.sinks] & (self.sinks != ANY)
        return reached


def reachable(starts: Mask, tail: Indices, head: Indices) -> Mask:
    return np.isfinite(hops(len(starts), np.flatnonzero(starts), tail, head))


def hops(size: int, starts: Indices, tail: Indices, head: Indices, directed: bool = True) -> Floats:
    """The fewest links from one of `starts` to each node."""
    links = adjacency(size, tail, head)
    return np.asarray(dijkstra(links, directed, starts, unweighted=True, min_only=True))


def adjacency(size: int, tail: Indices, head: Indices) -> sp.csr_array:
    ends = (tail.astype(np.int32), head.astype(np.int32))  # csgraph takes no wider index
    return sp.csr_array((np.ones(len(tail)), ends), shape=(size, size))


def cycles(size: int, tail: Indices, head: Indices) -> Indices:
    """A number for each node, shared by the nodes that lie on a common cycle."""
    return np.asarray(connected_components(adjacency(size, tail, head), connection="strong")[1], np.intp)


def echelons(graph: Graph) -> dict[str, Indices]:
    """The links of each echelon, upstream first. Refuses where the graph leaves them unclear."""
    if graph.stated_echelons is not None:
        return _stated(graph, graph.stated_echelons)
    part = cycles(len(graph.names), graph.tail, graph.head)
    on_cycle = np.flatnonzero(part[graph.tail] == part[graph.head])
    if on_cycle.size:
        raise UsageError(f"The echelons are unclear: {graph.labels[on_cycle[0]]} lies on a cycle. {_REMEDY}")
    start = graph.depth[graph.tail]
    skipping = np.flatnonzero(graph.depth[graph.head] > start + 1)
    if skipping.size:
        raise UsageError(f"The echelons are unclear: {graph.labels[skipping[0]]} skips an echelon. {_REMEDY}")
    return {str(depth + 1): links for depth, links in _members(start).items()}


def _members(keys: Indices | tuple[str, ...]) -> dict[int, Indices]:
    return dict(pd.Series(keys).groupby(pd.Series(keys)).indices)


def _stated(graph: Graph, labels: tuple[str, ...]) -> dict[str, Indices]:
    """Numbered echelons go by their numbers, named ones by how far downstream their links lie."""
    members = {str(label): links for label, links in _members(labels).items()}
    numbered = {label: re.fullmatch(r"(\D*?)(-?\d+)", label) for label in members}
    if all(numbered.values()) and len({match[1] for match in numbered.values() if match}) == 1:
        rank = {label: (abs(int(match[2])), 0, 0) for label, match in numbered.items() if match}
    else:
        start, end = graph.depth[graph.tail], graph.depth[graph.head]
        rank = {label: (start[links].max(), end[links].max(), links[0]) for label, links in members.items()}
    return {label: members[label] for label in sorted(members, key=rank.__getitem__)}

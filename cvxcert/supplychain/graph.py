"""A network as arrays, and what follows from its shape alone."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from graphlib import TopologicalSorter

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components, dijkstra

from cvxcert import UsageError
from cvxcert.supplychain.wording import suggestion

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
LinkKey = tuple[object, object] | str | int


@dataclass(frozen=True, eq=False)
class Graph:
    """Nodes are positions in `names`; `inf` stands for no limit."""

    names: tuple[str, ...]
    supply: Floats
    throughput: Floats
    tail: Indices
    head: Indices
    capacity: Floats
    can_fail: Mask
    demand_node: Indices  # one entry for each row of the demand table
    demand: Floats
    stated_echelons: tuple[str, ...] | None  # for each link, where a column gives them

    @cached_property
    def position(self) -> dict[str, int]:
        return {name: node for node, name in enumerate(self.names)}

    @cached_property
    def ends(self) -> list[tuple[str, str]]:
        return list(zip(self.named(self.tail), self.named(self.head), strict=True))

    @cached_property
    def labels(self) -> list[str]:
        """A name for each link; parallel links are numbered in the order of their rows."""
        total, seen = Counter(self.ends), Counter[tuple[str, str]]()
        labels = []
        for pair in self.ends:
            seen[pair] += 1
            labels.append(" -> ".join(pair) + (f" #{seen[pair]}" if total[pair] > 1 else ""))
        return labels

    @cached_property
    def _links_by_key(self) -> dict[str | tuple[str, str], list[int]]:
        found: dict[str | tuple[str, str], list[int]] = {}
        for link, (pair, label) in enumerate(zip(self.ends, self.labels, strict=True)):
            found.setdefault(pair, []).append(link)
            found.setdefault(label, []).append(link)
        return found

    @cached_property
    def depth(self) -> Indices:
        return longest_paths(len(self.names), self.tail, self.head)

    @cached_property
    def touching(self) -> list[list[int]]:
        """For each node, the links that start or end there."""
        links: list[list[int]] = [[] for _ in self.names]
        for link, pair in enumerate(zip(self.tail.tolist(), self.head.tolist(), strict=True)):
            for node in set(pair):
                links[node].append(link)
        return links

    def named(self, nodes: Indices) -> list[str]:
        return [self.names[node] for node in nodes.tolist()]

    def at_nodes(self, demand: Floats) -> Floats:
        """Spread a value for each row of the demand table over all the nodes."""
        spread = np.zeros(len(self.names))
        spread[self.demand_node] = demand
        return spread

    def find_node(self, name: object) -> int:
        if str(name) not in self.position:
            raise UsageError(f"The network has no node {str(name)!r}.{suggestion(str(name), self.names)}")
        return self.position[str(name)]

    def find_links(self, key: LinkKey | Iterable[object]) -> list[int]:
        """The links meant by a (source, target) pair, a label, or a position in the links table."""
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
        """The nodes to which some supplier can ship over the working links."""
        passable = self.throughput > 0
        usable = working & (self.capacity > 0) & passable[self.head]
        suppliers = np.flatnonzero((self.supply > 0) & passable)
        if not suppliers.size:
            return np.zeros(len(self.names), dtype=bool)
        links = adjacency(len(self.names), self.tail[usable], self.head[usable])
        hops: Floats = dijkstra(links, indices=suppliers, unweighted=True, min_only=True)
        return np.isfinite(hops)


def adjacency(size: int, tail: Indices, head: Indices) -> sp.csr_array:
    ends = (tail.astype(np.int32), head.astype(np.int32))  # csgraph takes no wider index
    return sp.csr_array((np.ones(len(tail)), ends), shape=(size, size))


def cycles(size: int, tail: Indices, head: Indices) -> Indices:
    """A number for each node, shared by the nodes that lie on a common cycle."""
    return np.asarray(connected_components(adjacency(size, tail, head), connection="strong")[1], np.intp)


def longest_paths(size: int, tail: Indices, head: Indices) -> Indices:
    """The most links on a path into each node, with each cycle counted as one node."""
    part = cycles(size, tail, head)
    before: dict[int, set[int]] = {number: set() for number in part.tolist()}
    for start, end in zip(part[tail].tolist(), part[head].tolist(), strict=True):
        if start != end:
            before[end].add(start)
    depth = [0] * size
    for number in TopologicalSorter(before).static_order():
        depth[number] = max((depth[earlier] + 1 for earlier in before[number]), default=0)
    return np.array(depth, dtype=np.intp)[part]

"""The branch and bound of Chandra and Kim: best first, on RLT bounds, and continued below integral nodes."""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from cvxcert.core.arrays import Floats
from cvxcert.core.region import Region
from cvxcert.relax.sparsity import point_of
from cvxcert.scenarios.branching import Part, undecided, with_fixed
from cvxcert.search.bounds.rlt_generation import ProductMode, derive, rlt_iterations
from cvxcert.search.heuristics.local_search import LocalSearch
from cvxcert.search.state import Search
from cvxcert.search.violations.prune_and_list import Found


@dataclass(eq=False)
class Node:
    index: int
    parent: "Node | None"
    depth: int
    coordinate: int | None
    value: int | None
    bound: float = -math.inf
    outcome: Literal["branched", "pruned", "violation", "empty", "open"] = "empty"


@dataclass(eq=False)
class Tree:
    search: Search
    products: ProductMode
    tighten: bool
    nodes: list[Node] = field(default_factory=list)
    _open: list[tuple[float, int, int, Region, Floats]] = field(default_factory=list)

    def violations(self) -> Iterator[Found]:
        search, whole = self.search, self.search.region.joint
        self._add(None, None, None, (whole.lower, whole.upper))
        while self._open:
            _, _, index, part, z = heapq.heappop(self._open)
            node, free = self.nodes[index], undecided(part)
            if not free:
                node.outcome = "violation"
                yield z, node.bound
                continue
            # The most fractional failure; at an integral node, one that it uses.
            k = max(free, key=lambda k: (-round(abs(float(z[k]) - 0.5), 6), z[k]))
            node.outcome = "branched"
            for value in (1, 0):
                self._add(node, k, value, with_fixed(part.joint, k, value))
            search.report(f"tree, {len(self.nodes):,} nodes, {len(self._open):,} open")

    def _add(
        self, parent: Node | None, coordinate: int | None, value: int | None, bounds: Part | None
    ) -> None:
        node = Node(len(self.nodes), parent, parent.depth + 1 if parent else 0, coordinate, value)
        self.nodes.append(node)
        if bounds is None:
            return
        part = self.search.region.within(*bounds)
        inner = self.search.beside(part, None)
        local = LocalSearch(inner)
        if not local.begin() or (z := inner.point) is None:
            return
        node.bound = inner.attained
        if undecided(part) and inner.attained < math.inf:
            z = self._relax(inner, local, z)
            node.bound = max(min(inner.bound, parent.bound if parent else math.inf), inner.attained)
        inner.settings.raise_if_expired()
        node.outcome = "open" if node.bound > self.search.cut else "pruned"
        if node.outcome == "open":
            # Among equal bounds the deepest goes first, since it is nearest to a scenario.
            heapq.heappush(self._open, (-float(f"{node.bound:.7g}"), -node.depth, node.index, part, z))

    def _relax(self, inner: Search, local: LocalSearch, z: Floats) -> Floats:
        """Bound a node, and return the scenario part of its RLT's solution."""
        d = derive(inner, local, self.tighten, inner.settings)
        for relaxed in rlt_iterations(inner, local, d, self.products, inner.settings):
            if relaxed.values is not None:
                z = np.clip(point_of(relaxed.relaxation, relaxed.values)[1], 0, 1)
            if not inner.attained <= self.search.cut < inner.bound:  # more products would change nothing
                break
        return z

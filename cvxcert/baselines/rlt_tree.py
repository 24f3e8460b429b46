"""The branch and bound of Chandra and Kim: best first, on RLT bounds, and continued below integral nodes."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxcert.duality.rlt.sparsity import point_of
from cvxcert.engine.bound import Bound, empty
from cvxcert.engine.parts import Split
from cvxcert.engine.tree import Node, Tree
from cvxcert.model.branching import undecided
from cvxcert.primal.evidence import Enumerated
from cvxcert.primal.support.branching import Found
from cvxcert.search.context import SearchContext
from cvxcert.search.routes.rlt import presolve_for_rlt, rlt_iterations


class RltTree:
    def __init__(self, context: SearchContext) -> None:
        self.context, self.search = context, context.search
        self.tree = Tree([self._close], lambda bound: bound <= self.search.violation_limit)

    def violations(self) -> Iterator[Found]:
        """The leaves of the tree, the worst first."""
        for node in self.tree.run():
            if node.outcome == "branched":
                self.search.report(f"tree, {self.tree.count:,} nodes, {self.tree.open_count:,} open")
            elif node.outcome == "leaf" and (sub := self._started(node)) and sub.search.incumbent:
                yield sub.search.incumbent.point, sub.search.attained

    def _started(self, node: Node) -> SearchContext | None:
        """A search over the node's part that has solved a first scenario; ``None`` if there is none."""
        if (part := node.part.of(self.search.region)) is None:
            return None
        own = SearchContext.of(self.search.subproblem(part, None), self.context.options)
        return own if own.local.begin() else None

    def _close(self, node: Node) -> Bound:
        if (own := self._started(node)) is None or (incumbent := own.search.incumbent) is None:
            return empty(node.part)
        sub, z, free = own.search, incumbent.point, undecided(own.search.region)
        if not free:
            return Bound(sub.attained, "enumerate", "proof", Enumerated(), node.part)
        if sub.attained < math.inf:
            presolved = presolve_for_rlt(own.forms, own.options.tighten, own.local)
            for relaxed in filter(None, rlt_iterations(own, presolved)):
                if relaxed.values is not None:
                    z = np.clip(point_of(relaxed.relaxation, relaxed.values)[1], 0, 1)
                if not sub.attained <= self.search.violation_limit < sub.upper:
                    break  # more products would change nothing
        sub.settings.raise_if_expired()
        # The most fractional failure; at an integral node, one that it uses.
        k = max(free, key=lambda k: (-round(abs(float(z[k]) - 0.5), 6), z[k]))
        return replace(sub.bound, value=sub.upper, part=node.part, split=Split("coordinate", k))

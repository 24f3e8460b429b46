"""One branch and bound over parts of a set. How nodes are bounded, split and ordered is up to its user."""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from cvxcert.engine.bound import NO_BOUND, Bound, Empty, TreeEvidence
from cvxcert.engine.parts import WHOLE, Part, Split
from cvxcert.engine.work import charge

MAX_OPEN_NODES = 500_000  # about 300 MB; the search stops there
_MAX_RECORD = 400e6  # bytes of nodes, at 700 each, and evidence, past which a tree drops its proof


@dataclass(eq=False, slots=True)
class Node:
    """``bound`` is the node's own, or an ancestor's where that is lower. A ``"leaf"`` is open but has no split."""

    index: int
    parent: int | None
    part: Part
    bound: Bound
    split: Split | None = None
    outcome: Literal["open", "branched", "pruned", "empty", "leaf"] = "open"


# A way to bound a node: it bounds the node's part, or returns None if it has nothing to say.
Bounder = Callable[[Node], Bound | None]


def suggested_split(node: Node) -> Split | None:
    return node.split


def best_first(node: Node) -> tuple[float, ...]:
    """The highest bound first, and among equal ones the deepest node, which is nearest to a scenario."""
    return -float(f"{node.bound.value:.7g}"), -node.part.depth


def depth_first(node: Node) -> tuple[float, ...]:
    return -node.part.depth, -node.bound.value


@dataclass(eq=False)
class Tree:
    """Splits ``root`` until ``can_prune`` accepts every node's bound.

    Each new node goes to the ``bounders`` in turn, until one gives a bound that can be pruned. An open node is
    split where ``branch`` says, by default where the last bounder suggested. Open nodes are taken by ascending
    ``order``, but with ``dive`` a new child goes first, since a warm start is then nearest.
    """

    bounders: Sequence[Bounder]
    can_prune: Callable[[float], bool]
    branch: Callable[[Node], Split | None] = suggested_split
    order: Callable[[Node], tuple[float, ...]] = best_first
    dive: bool = False
    root: Part = WHOLE

    nodes: list[Node] = field(default_factory=list)
    count: int = 0
    _open: list[tuple[tuple[float, ...], int, Node]] = field(default_factory=list)
    _next: Node | None = None
    _unsettled: dict[int, Node] = field(default_factory=dict)  # leaves, and nodes that were handed out
    _pruned: float = -math.inf
    _bytes: float = 0.0

    def run(self) -> Iterator[Node]:
        """Yield each node once it is pruned, split or found to be a leaf. A new call resumes where one left off."""
        if not self.count:
            yield self._add(None, self.root)
        while len(self._open) < MAX_OPEN_NODES and (node := self.take()) is not None:
            if self.can_prune(node.bound.value):
                self.settle(node, node.bound)
            elif (split := self.branch(node)) is None:
                node.outcome = "leaf"
            else:
                self.split(node, split)
            yield node

    def take(self) -> Node | None:
        """Hand out the next open node. It counts towards ``bound`` until it is settled or grafted."""
        node, self._next = self._next, None
        if node is None and self._open:
            node = heapq.heappop(self._open)[2]
        if node is not None:
            self._unsettled[node.index] = node
        return node

    def settle(self, node: Node, bound: Bound) -> None:
        """End the work on a node, whose scenarios are now known to be at most ``bound``."""
        self._unsettled.pop(node.index, None)
        node.bound = min(node.bound, bound, key=lambda candidate: candidate.value)
        node.outcome = "empty" if isinstance(node.bound.evidence, Empty) else "pruned"
        self._pruned = max(self._pruned, node.bound.value)

    def put_back(self, node: Node, bound: Bound, *, is_next: bool = False) -> None:
        """Open a node that was handed out again, with this bound."""
        del self._unsettled[node.index]
        node.bound = bound
        if is_next:
            self._next = node
        else:
            self._push(node)

    def graft(self, node: Node, subtree: Sequence[Node]) -> None:
        """Put in, for a node that was handed out, the nodes of a tree that was grown from its part."""
        del self._unsettled[node.index]
        top, placed = subtree[0], [node]
        node.bound = min(node.bound, top.bound, key=lambda candidate: candidate.value)
        node.split, node.outcome = top.split, top.outcome
        for other in subtree[1:]:
            parent = placed[other.parent or 0]
            assert other.part.decision is not None
            part = parent.part.half(*other.part.decision)
            bound = min(parent.bound, replace(other.bound, part=part), key=lambda candidate: candidate.value)
            copy = Node(self.count, parent.index, part, bound, other.split, other.outcome)
            placed.append(self._record(copy))
        for each in placed:
            if each.outcome in ("pruned", "empty"):
                self.settle(each, each.bound)
            elif each.outcome == "leaf":
                self._unsettled[each.index] = each
            elif each.outcome == "open":
                self._push(each)

    def reorder(self) -> None:
        """Sort the open nodes anew, for an ``order`` that has changed."""
        self._open = sorted((self.order(node), index, node) for _, index, node in self._open)

    @property
    def open_count(self) -> int:
        return len(self._open) + (self._next is not None)

    def waiting(self) -> list[Node]:
        """The nodes that are neither settled nor split."""
        charge(1e-7 * len(self._open))
        return [*self._unsettled.values(), *(entry[2] for entry in self._open), *filter(None, [self._next])]

    def bound(self) -> float:
        """A bound on the whole of ``root``, at any moment."""
        return max([self._pruned, *(node.bound.value for node in self.waiting())]) if self.count else math.inf

    def evidence(self, context: Any = None) -> TreeEvidence | None:
        """The smallest tree that shows ``bound()``; ``None`` if it was too large to keep."""
        if len(self.nodes) < self.count or not self.count:
            return None
        charge(1e-6 * self.count)
        value, children = self.bound(), defaultdict[int | None, list[Node]](list)
        for node in self.nodes:
            children[node.parent].append(node)
        listed: list[Any] = []
        stack = children[None]
        while stack:
            node = stack.pop()
            is_leaf = node.outcome != "branched" or node.bound.value <= value
            listed.append(node.bound.evidence if is_leaf else node.split)
            stack += [] if is_leaf else children[node.index]  # the upper half came first, so it leaves last
        return TreeEvidence(tuple(listed), context)

    def split(self, node: Node, split: Split) -> None:
        """Divide a leaf, or a node that was handed out."""
        node.split, node.outcome = split, "branched"
        halves = [self._add(node, node.part.half(split, is_upper), queue=False) for is_upper in (True, False)]
        del self._unsettled[node.index]
        halves = sorted((half for half in halves if half.outcome == "open"), key=self.order)
        if self.dive and halves:
            self._next = halves.pop(0)
        for half in halves:
            self._push(half)

    def _add(self, parent: Node | None, part: Part, *, queue: bool = True) -> Node:
        node = Node(self.count, parent.index if parent else None, part, parent.bound if parent else NO_BOUND)
        for bounder in self.bounders:
            if (found := bounder(node)) is not None:
                node.bound = found if found.value <= node.bound.value else node.bound
                node.split = found.split or node.split
                if found.value == -math.inf or self.can_prune(node.bound.value):
                    self.settle(node, node.bound)
                    break
        self._record(node)
        if queue and node.outcome == "open":
            self._push(node)
        return node

    def _record(self, node: Node) -> Node:
        self.count += 1
        charge(3e-5 + 1e-6 * node.part.depth)
        self._bytes += 700 + getattr(node.bound.evidence, "nbytes", 0)
        if self._bytes > _MAX_RECORD:
            self.nodes.clear()
        else:
            self.nodes.append(node)
        return node

    def _push(self, node: Node) -> None:
        heapq.heappush(self._open, (self.order(node), node.index, node))

"""Go through a tree in preorder. The checker derives each node's part itself, so the leaves cover the set.

A part is a range for each coordinate and for each dual variable. A leaf bounds the dual objective there. Only
dual variables with a finite range are split, so each scenario meets a leaf whose solution shows it feasible.
"""

from collections.abc import Callable, Iterator
from typing import Any

from cvxcert.checker.format.content import Branch, Leaf, Proof, TreeProof
from cvxcert.checker.limits import BASE_TREE_DEPTH, TREE_DEPTH_PER_VARIABLE, MeteredDomain
from cvxcert.checker.rational.affine import Unproved, require
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number, magnitude
from cvxcert.checker.row_violations import Proved, ResidualByRow
from cvxcert.checker.rules.ranges import PASSES, Ranges, multiplier_ranges
from cvxcert.checker.tree.leaf import LeafBounds
from cvxcert.checker.tree.networks import CutGraph, require_whole
from cvxcert.checker.tree.part import NodeRanges

Prove = Callable[[ExactLP, MeteredDomain, Proof], Proved]


def bound_by_tree(lp: ExactLP, domain: MeteredDomain, proof: TreeProof, prove: Prove) -> Proved:
    """``lp`` has no first stage. ``prove`` checks the proof that a leaf may have of its own."""
    _require_tree(proof.nodes, BASE_TREE_DEPTH + TREE_DEPTH_PER_VARIABLE * (len(lp.rows) + len(domain.lower)))
    require_whole(lp, proof.whole, domain.meter)
    walk = TreeWalk(lp, domain, proof)
    bounds: list[Number] = []
    loosening: ResidualByRow = {}
    try:
        for leaf in walk.leaves():
            require(leaf.kind != "empty", "its part is not seen to be empty")
            if leaf.proof is None:
                proved = walk.bounds.bound(leaf, walk.part, walk.narrowed(leaf))
            else:
                proved = prove(*walk.part.restricted(lp), leaf.proof)
            bounds = [max([*bounds, proved.bound])]
            loosening |= {i: r for i, r in proved.loosening.items() if r > loosening.get(i, 0)}
    except Unproved as error:
        kind = proof.nodes[walk.number].kind
        raise Unproved(f"node {walk.number}, of the kind {kind}, fails: {error}") from None
    require(bounds, "the set is empty")
    return Proved(bounds[0] if walk.graph is None else walk.graph.bound_of_all_cuts(bounds[0]), loosening)


def _require_tree(nodes: list[Branch | Leaf], max_depth: int) -> None:
    depths = [0]  # of the nodes that are still to come
    for number, node in enumerate(nodes):
        if not depths:
            raise Unproved(f"the tree is complete before node {number}")
        if (depth := depths.pop()) > max_depth:
            limit = f"the limit of {max_depth:,} for an LP and a set of this size"
            raise Unproved(f"the tree is deeper than {limit}")
        depths += [depth + 1] * 2 if isinstance(node, Branch) else []
    require(not depths, f"the tree does not cover the set: it lacks {len(depths)} of its leaves")


class TreeWalk:
    """``number`` and ``part`` are those of the node that the walk has reached."""

    def __init__(self, lp: ExactLP, domain: MeteredDomain, proof: TreeProof) -> None:
        self.number, self._proof, ranges = 0, proof, multiplier_ranges(lp, domain, PASSES)
        self.part, self.bounds = NodeRanges(domain, ranges), LeafBounds(lp, domain, ranges)
        self.graph = CutGraph(lp, domain, ranges, proof.connected) if proof.connected else None

    def leaves(self) -> Iterator[Leaf]:
        """Each leaf whose part is not seen to be empty."""
        upper_halves: list[tuple[int, Any, int, Number]] = []
        for number, node in enumerate(self._proof.nodes):
            self.number = number
            if isinstance(node, Branch):
                narrow, below, above = _halves(node, self.part, self._proof.whole)
                upper_halves.append((self.part.mark(), narrow, node.variable, above))
                narrow(node.variable, None, below)
                continue
            if not self.part.is_empty:
                yield node
            if upper_halves:
                mark, narrow, index, above = upper_halves.pop()
                self.part.undo(mark)
                narrow(index, above, None)

    def narrowed(self, leaf: Leaf) -> Ranges:
        """The ranges of the dual variables that are narrower at this leaf than at the root."""
        if leaf.kind != "cut":
            return self.part.narrowed
        if self.graph is None:
            raise Unproved("the tree does not say that only connected cuts count")
        return self.graph.ranges_of_closed_cut(self.part.narrowed)


def _halves(split: Branch, part: NodeRanges, whole: dict[int, Number]) -> tuple[Any, Number, Number]:
    """What narrows the split's variable, its most in the lower half, and its least in the upper half."""
    kind, index, at = split
    if kind == "binary":
        require(index in part.domain.binary, f"coordinate {index} is no binary")
        return part.narrow_coordinate, 0, 1
    if kind == "interval":
        require(index < len(part.lower), f"the set has no coordinate {index}")
        return part.narrow_coordinate, at, at
    require(None not in part.ranges.get(index, [None]), f"dual variable {index} has no finite range")
    if kind == "dual":
        return part.narrow_dual, at, at
    require(index in whole and at.denominator == 1, f"dual variable {index} is not proved to be whole")
    return part.narrow_dual, at * magnitude(whole[index]), (at + 1) * magnitude(whole[index])

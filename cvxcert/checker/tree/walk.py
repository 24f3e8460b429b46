"""Go through a tree in preorder. The checker derives each node's part itself, so the leaves cover the set.

A part is a range for each coordinate and for each dual variable. A leaf bounds the dual objective there. Only
dual variables with a finite range are split, so each scenario meets a leaf whose solution shows it feasible.
"""

from collections.abc import Callable, Iterator
from typing import Any

from cvxcert.checker.format.content import Branch, Leaf, Proof, TreeProof
from cvxcert.checker.limits import BASE_TREE_DEPTH, TREE_DEPTH_PER_VARIABLE, MeteredDomain
from cvxcert.checker.rational.affine import Number, Unproved, magnitude, require
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.row_violations import Proved, ResidualByRow
from cvxcert.checker.rules.ranges import PASSES, multiplier_ranges
from cvxcert.checker.tree.leaf import LeafBounds
from cvxcert.checker.tree.networks import CutGraph, require_whole
from cvxcert.checker.tree.part import NodeRanges

Prove = Callable[[ExactLP, MeteredDomain, Proof], Proved]


def bound_by_tree(lp: ExactLP, domain: MeteredDomain, proof: TreeProof, prove: Prove) -> Proved:
    """``lp`` has no first stage. ``prove`` checks the proof that a leaf may have of its own."""
    _require_tree(proof.nodes, BASE_TREE_DEPTH + TREE_DEPTH_PER_VARIABLE * (len(lp.rows) + len(domain.lower)))
    require_whole(lp, proof.whole, domain.meter)
    ranges = multiplier_ranges(lp, domain, PASSES)
    part, leaves = NodeRanges(domain, ranges), LeafBounds(lp, domain, ranges)
    graph = CutGraph(lp, domain, ranges, proof.connected) if proof.connected else None

    def bound_of(leaf: Leaf) -> Proved:
        require(leaf.kind != "empty", "its part is not seen to be empty")
        if leaf.proof is not None:
            return prove(*part.restricted(lp), leaf.proof)
        if leaf.kind == "solution":
            return leaves.bound(leaf, part, part.narrowed)
        if graph is None:
            raise Unproved("the tree does not say that only connected cuts count")
        return leaves.bound(leaf, part, graph.ranges_of_closed_cut(part.narrowed))

    bounds: list[Number] = []
    loosening: ResidualByRow = {}
    number = 0
    try:
        for number, node in visit(proof, part):  # noqa: B007
            if isinstance(node, Leaf) and not part.is_empty:
                proved = bound_of(node)
                bounds = [max([*bounds, proved.bound])]
                loosening |= {i: r for i, r in proved.loosening.items() if r > loosening.get(i, 0)}
    except Unproved as error:
        raise Unproved(f"node {number}, of the kind {proof.nodes[number].kind}, fails: {error}") from None
    require(bounds, "the set is empty")
    return Proved(bounds[0] if graph is None else graph.bound_of_all_cuts(bounds[0]), loosening)


def _require_tree(nodes: list[Branch | Leaf], max_depth: int) -> None:
    depths = [0]  # of the nodes that are still to come
    for number, node in enumerate(nodes):
        if not depths:
            raise Unproved(f"the tree is complete before node {number}")
        if (depth := depths.pop()) > max_depth:
            raise Unproved(
                f"the tree is deeper than the limit of {max_depth:,} for an LP and a set of this size"
            )
        depths += [depth + 1] * 2 if isinstance(node, Branch) else []
    require(not depths, f"the tree does not cover the set: it lacks {len(depths)} of its leaves")


def visit(proof: TreeProof, part: NodeRanges) -> Iterator[tuple[int, Branch | Leaf]]:
    """Yield each node while ``part`` is its part."""
    upper_halves: list[tuple[int, Any, int, Number]] = []
    for number, node in enumerate(proof.nodes):
        yield number, node
        if isinstance(node, Branch):
            narrow, below, above = _halves(node, part, proof.whole)
            upper_halves.append((part.mark(), narrow, node.variable, above))
            narrow(node.variable, None, below)
        elif upper_halves:
            mark, narrow, index, above = upper_halves.pop()
            part.undo(mark)
            narrow(index, above, None)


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

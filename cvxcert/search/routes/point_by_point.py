"""A list of points times another set: fix each point in turn, which may bring the LP's structure back."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvxcert.engine.bound import Bound, empty
from cvxcert.engine.parts import Split
from cvxcert.engine.scheduler import Steps
from cvxcert.engine.tree import Node, Tree
from cvxcert.search.context import SearchContext
from cvxcert.search.reformulations import Reformulations
from cvxcert.search.strategy import Route, run_routes

_MAX_POINT_ENTRIES = 20_000


def list_to_split(context: SearchContext) -> int | None:
    """The factor that is such a list. A network takes a short one as more binaries."""
    blocks = context.vertices.blocks
    if sum(block.free.any() for block in blocks) < 2:
        return None
    for index, block in enumerate(blocks):
        is_list = block.is_point_list and block.is_discrete and block.free.any()
        if is_list and (block.image.nnz > _MAX_POINT_ENTRIES or not context.forms.is_network):
            return index
    return None


def bound_point_by_point(context: SearchContext, methods: Sequence[Route]) -> Steps:
    search, region, index = context.search, context.vertices, list_to_split(context)
    assert index is not None and search.incumbent is not None
    block, start = region.blocks[index], int(region.starts[index])
    # The point nearest the incumbent is the likeliest to raise the cutoff.
    own, points = region.entries_by_block(search.incumbent.scenario)[index], block.image.toarray()
    order = start + np.argsort(abs(points[:, :1] + points[:, 1:] - own[:, None]).sum(axis=0), kind="stable")

    def next_point(node: Node) -> Split | None:
        part = node.part.of(region)
        free = order[:0] if part is None else order[part.joint.free[order]]
        return Split("coordinate", int(free[0])) if len(free) else None

    tree = Tree([], search.can_prune, next_point, order=lambda node: (node.part.depth, node.index))
    for node in tree.run():
        if node.outcome != "leaf":
            continue
        bound = empty(node.part)
        if part := node.part.of(region):
            sub = replace(search.subproblem(part, search.threshold), floor=search.attained)
            forms = Reformulations(context.forms.lp, part, sub.settings, context.forms.is_assumed)
            if (own_context := SearchContext(sub, forms, context.options)).local.begin():
                for _ in run_routes(own_context, methods):
                    search.adopt(sub.incumbent)
                    yield None
                search.adopt(sub.incumbent)
                bound = replace(sub.bound, value=sub.upper, part=node.part)
        tree.settle(node, bound)
        yield None
    context.update_bound(Bound(tree.bound(), "point by point", "numerical", tree.evidence()))

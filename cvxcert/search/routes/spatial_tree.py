"""Run a spatial branch and bound in turns, beside the other methods."""

import math
from functools import partial
from itertools import takewhile

from cvxcert.engine.bound import Bound
from cvxcert.engine.pausing import in_pauses
from cvxcert.engine.scheduler import Steps, in_turns
from cvxcert.engine.tree import Tree
from cvxcert.search.context import SearchContext


def grow_tree(context: SearchContext, tree: Tree, method: str, *, has_slow_nodes: bool) -> Steps:
    """Report the tree's bound after each turn."""
    search = context.search
    # No more splitting can make the whole finite once a narrowest part has no bound.
    nodes = takewhile(lambda node: node.outcome != "leaf" or node.bound.value < math.inf, tree.run())
    turns = (True for _ in in_turns(nodes, context.settings.expired))
    while (yield from in_pauses(partial(next, turns, False), has_slow_nodes)):
        value = tree.bound()
        if value < search.bound.value and (value > -math.inf or search.attained == -math.inf):
            context.update_bound(Bound(value, method), f"{method}, {tree.count:,} nodes")
        yield None

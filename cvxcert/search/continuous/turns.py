"""Run a spatial branch and bound in turns, beside the other methods."""

import math
import time
from collections.abc import Callable, Generator
from contextlib import closing
from functools import partial
from itertools import takewhile
from typing import TypeVar

from cvxcert.engine.bound import Bound
from cvxcert.engine.tree import Tree
from cvxcert.search.context import Context
from cvxcert.search.strategy import Steps, in_turns
from cvxcert.solvers.pausing import pausable

T = TypeVar("T")


def grow_tree(context: Context, tree: Tree, method: str, *, dimension: int, has_slow_nodes: bool) -> Steps:
    """Report the tree's bound after each turn. ``dimension`` is the number of variables that it must split."""
    search, spent = context.search, 0.0
    # No more splitting can make the whole finite once a narrowest part has no bound.
    nodes = takewhile(lambda node: node.outcome != "leaf" or node.bound.value < math.inf, tree.run())
    turns = (True for _ in in_turns(nodes, context.settings))
    while True:
        is_alive, seconds = yield from with_pauses(
            partial(next, turns, False), has_slow_nodes, spent, dimension
        )
        if not is_alive:
            return
        spent += seconds
        value = tree.bound()
        is_ahead = value < search.bound.value
        if is_ahead and (value > -math.inf or search.attained == -math.inf):
            context.update_bound(Bound(value, method), f"{method}, {tree.count:,} nodes")
        yield None if is_ahead else max(1, dimension) * spent


def with_pauses(
    work: Callable[[], T], is_slow: bool, spent: float, dimension: int
) -> Generator[float, None, tuple[T, float]]:
    """Do ``work``, and return its result and its seconds. If it ``is_slow``, other methods get turns meanwhile.

    A tree that improves no bound needs the more time the more variables it has to split, and says so at each pause.
    """
    seconds, began = 0.0, time.monotonic()
    if not is_slow:
        return work(), time.monotonic() - began
    with closing(pausable(work)) as turns:
        while True:
            try:
                next(turns)
            except StopIteration as end:
                return end.value, seconds + time.monotonic() - began
            seconds += time.monotonic() - began
            yield max(1, dimension) * (spent + seconds)
            began = time.monotonic()

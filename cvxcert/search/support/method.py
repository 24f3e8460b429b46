"""Grow the support tree, here or on an executor, and bound the worst case by it."""

import math
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice

from cvxcert.core.arrays import Floats, Ints
from cvxcert.core.lp import ParametricLP
from cvxcert.core.region import Region
from cvxcert.engine.bound import Bound
from cvxcert.engine.parts import Part
from cvxcert.engine.tree import MAX_OPEN_NODES, Node, Tree
from cvxcert.scenarios.parallel import run_tasks
from cvxcert.search.context import Context
from cvxcert.search.pace import Pace
from cvxcert.search.provable import as_enumeration
from cvxcert.search.strategy import Steps, in_turns
from cvxcert.search.support.branching import NAME, Found, Goal, SupportCloser, worst_case_goal
from cvxcert.search.support.solutions import is_dense
from cvxcert.solvers.inner.lp import InnerLP
from cvxcert.solvers.settings import Settings

ALONE_NODES = 2_000  # before subtrees go to an executor
_YOUNG_SECONDS = 1.0
SLOWING = 4  # deeper nodes hold fewer scenarios, so the pace so far flatters the tree by about this much


@dataclass(frozen=True, eq=False)
class _Job:
    root: Part
    goal: Goal
    reported: list[Ints]
    nodes: int


@dataclass(eq=False)
class _Worker:
    lp: ParametricLP
    magnitudes: Floats
    region: Region
    goal: Goal

    @cached_property
    def closer(self) -> SupportCloser:
        return SupportCloser(InnerLP(self.lp, self.magnitudes), self.region, self.goal, Settings())

    def run(self, job: _Job, settings: Settings) -> tuple[list[Node], list[Found], int]:
        closer = self.closer
        closer.settings = settings
        closer.aim_at(job.goal)
        closer.restart(job.reported)
        tree = closer.tree(job.root)
        for _ in islice(tree.run(), job.nodes + 1):
            if settings.expired():
                break
        return tree.nodes, closer.found, closer.closed


def grow(closer: SupportCloser, tree: Tree, executor: Executor | None) -> Iterator[None]:
    """Yield after each node, or after each subtree once the tree is large enough for the executor."""
    for _ in tree.run():
        yield
        if executor is not None and tree.count > ALONE_NODES and tree.open_count > 3:
            break
    else:
        return

    def take(size: int) -> tuple[Node, _Job] | None:
        if tree.open_count >= MAX_OPEN_NODES or (node := tree.take()) is None:
            return None
        return node, _Job(node.part, closer.goal, closer.reported[:], size)

    factory = partial(_Worker, closer.inner.lp, closer.inner.magnitudes, closer.region, closer.goal)
    subtrees = run_tasks(factory, factory(), take, executor, closer.settings, seconds=0.3)
    for node, (nodes, found, closed) in subtrees:
        tree.graft(node, nodes)
        closer.closed += closed
        for z, value in found:
            closer.report(z, value)
        yield


def bound_by_support(context: Context) -> Steps:
    search, settings, region = context.search, context.settings, context.vertices
    if context.options.shortcuts and is_dense(search.inner, region.joint):
        return
    closer = SupportCloser(
        search.inner, region, worst_case_goal(search.inner, search.cutoff, settings), settings
    )
    tree, pace, frontier, began = closer.tree(), Pace(closer.total), Pace(1.0), time.monotonic()
    for _ in in_turns(grow(closer, tree, context.options.executor), settings):
        if closer.found:
            search.evaluate(region.joint, max(closer.found, key=lambda found: found[1])[0])
            closer.found.clear()
        if not tree.open_count and (value := tree.bound()) < search.bound.value:
            bound = Bound(value, NAME)
            if context.is_whole:
                bound = as_enumeration(bound, tree.evidence(), search.lp, context.forms.scenario_count)
            context.update_bound(bound, f"{NAME}, {tree.count:,} nodes")
        pace.note(seconds := time.monotonic() - began, closer.total - closer.closed)
        frontier.note(seconds, tree.open_count)
        # Most scenarios can be closed early in a tree that never ends. So its pace counts only once it narrows.
        is_widening = frontier.spent > _YOUNG_SECONDS and frontier.needed() == math.inf
        yield None if is_widening or pace.needed() == math.inf else SLOWING * pace.needed()
        closer.aim_at(worst_case_goal(search.inner, search.cutoff, settings))
        began = time.monotonic()

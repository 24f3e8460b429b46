"""Grow the support tree, here or on an executor, and bound the worst case by it."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property, partial

from cvxcert.core.arrays import Floats, Ints
from cvxcert.core.region import Region
from cvxcert.engine.bound import Bound
from cvxcert.engine.parts import Part
from cvxcert.engine.scheduler import Forecast, Steps, in_turns, metered
from cvxcert.engine.tree import MAX_OPEN_NODES, Node, Tree
from cvxcert.scenarios.subtrees import grow_in_parallel, grown
from cvxcert.search.context import Context
from cvxcert.search.provable import as_enumeration
from cvxcert.search.support.branching import NAME, Cutoff, Found, SupportCloser, worst_case_goal
from cvxcert.search.support.solutions import is_dense
from cvxcert.solvers.inner.lp import InnerLP
from cvxcert.solvers.settings import Settings

SLOWING = 4  # deeper nodes hold fewer scenarios, so the pace so far flatters the tree by about this much

_News = tuple[list[Found], list[Floats], int]  # what a worker found, could not solve, and closed


@dataclass(frozen=True, eq=False)
class _Job:
    root: Part
    goal: Cutoff
    reported: list[Ints]
    nodes: int


@dataclass(eq=False)
class _Worker:
    make_inner: Callable[[], InnerLP]
    region: Region
    goal: Cutoff

    @cached_property
    def closer(self) -> SupportCloser:
        return SupportCloser(self.make_inner(), self.region, self.goal, Settings())

    def run(self, job: _Job, settings: Settings) -> tuple[list[list[Node]], _News]:
        closer = self.closer
        closer.settings = settings
        closer.aim_at(job.goal)
        closer.restart(job.reported)
        return [grown(closer.tree(job.root), job.nodes, settings)], (
            closer.found,
            closer.unsolved,
            closer.closed,
        )


def grow(closer: SupportCloser, tree: Tree, executor: Executor | None) -> Iterator[None]:
    """Yield after each node, or after each subtree once the tree is large enough for the executor."""

    def take(size: int) -> tuple[list[Node], _Job] | None:
        if tree.open_count >= MAX_OPEN_NODES or (node := tree.take()) is None:
            return None
        return [node], _Job(node.part, closer.goal, closer.reported[:], size)

    def absorb(_: list[Node], news: _News) -> None:
        closer.unsolved += news[1]
        closer.closed += news[2]
        for z, value in news[0]:
            closer.report(z, value)

    factory = partial(_Worker, closer.inner.factory(), closer.region, closer.goal)
    return grow_in_parallel(tree, tree.run(), factory, take, absorb, executor, closer.settings)


def bound_by_support(context: Context) -> Steps:
    search, settings, region = context.search, context.settings, context.vertices
    if context.options.shortcuts and is_dense(search.inner, region.joint):
        return
    closer = SupportCloser(
        search.inner, region, worst_case_goal(search.inner, search.cutoff, settings), settings
    )
    tree, pace, frontier = closer.tree(), Forecast(closer.total), Forecast(1.0)
    for _, work in metered(in_turns(grow(closer, tree, context.options.executor), settings.expired)):
        if closer.found:
            search.evaluate(region.joint, max(closer.found, key=lambda found: found[1])[0])
            closer.found.clear()
        while closer.unsolved:
            search.evaluate(region.joint, closer.unsolved.pop())
        if not tree.open_count and (value := tree.bound()) < search.bound.value:
            bound = Bound(value, NAME)
            if context.is_whole:
                bound = as_enumeration(bound, tree.evidence(), search.lp, context.forms.scenario_count)
            context.update_bound(bound, f"{NAME}, {tree.count:,} nodes")
        pace.note(work, closer.total - closer.closed)
        frontier.note(work, tree.open_count)
        # Most scenarios can be closed early in a tree that never ends. So its pace counts only once it narrows.
        is_widening = frontier.work > 1 and frontier.needed() == math.inf
        yield None if is_widening else SLOWING * pace.needed()
        closer.aim_at(worst_case_goal(search.inner, search.cutoff, settings))

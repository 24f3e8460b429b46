"""Grow the support tree, here or on an executor, and bound the worst case by it."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property, partial

from cvxcert.engine.bound import Bound
from cvxcert.engine.parts import Part
from cvxcert.engine.scheduler import Forecast, Steps, in_turns, metered
from cvxcert.engine.settings import Settings
from cvxcert.engine.subtrees import grow_in_parallel, grown
from cvxcert.engine.tree import MAX_OPEN_NODES, Node, Tree
from cvxcert.model.arrays import Floats, Ints
from cvxcert.model.region import Region
from cvxcert.primal.support.branching import NAME, Cutoff, Found, SupportBounder, worst_case_goal
from cvxcert.primal.support.solutions import is_dense
from cvxcert.recourse.protocol import Recourse
from cvxcert.search.context import SearchContext
from cvxcert.search.provable import as_enumeration

SLOWING = 4  # deeper nodes hold fewer scenarios, so the pace so far flatters the tree by about this much

_News = tuple[list[Found], list[Floats], int]  # what a worker found, could not solve, and closed


@dataclass(frozen=True, eq=False)
class _SupportJob:
    root: Part
    goal: Cutoff
    reported: list[Ints]
    nodes: int


@dataclass(eq=False)
class _SupportWorker:
    make_inner: Callable[[], Recourse]
    region: Region
    goal: Cutoff

    @cached_property
    def bounder(self) -> SupportBounder:
        return SupportBounder(self.make_inner(), self.region, self.goal, Settings())

    def run(self, job: _SupportJob, settings: Settings) -> tuple[list[list[Node]], _News]:
        bounder = self.bounder
        bounder.settings = settings
        bounder.aim_at(job.goal)
        bounder.restart(job.reported)
        nodes = grown(bounder.tree(job.root), job.nodes, settings)
        return [nodes], (bounder.found, bounder.unsolved, bounder.closed)


def grow(bounder: SupportBounder, tree: Tree, executor: Executor | None) -> Iterator[None]:
    """Yield after each node, or after each subtree once the tree is large enough for the executor."""

    def take(size: int) -> tuple[list[Node], _SupportJob] | None:
        if tree.open_count >= MAX_OPEN_NODES or (node := tree.take()) is None:
            return None
        return [node], _SupportJob(node.part, bounder.goal, bounder.reported[:], size)

    def absorb(_: list[Node], news: _News) -> None:
        bounder.unsolved += news[1]
        bounder.closed += news[2]
        for z, value in news[0]:
            bounder.report(z, value)

    factory = partial(_SupportWorker, bounder.inner.factory(), bounder.region, bounder.goal)
    return grow_in_parallel(tree, tree.run(), factory, take, absorb, executor, bounder.settings)


def bound_by_support(context: SearchContext) -> Steps:
    search, settings, region = context.search, context.settings, context.vertices
    if context.options.shortcuts and is_dense(search.recourse, region.joint):
        return
    goal = worst_case_goal(search.recourse, search.cutoff, settings)
    bounder = SupportBounder(search.recourse, region, goal, settings)
    tree, pace, frontier = bounder.tree(), Forecast(bounder.total), Forecast(1.0)
    for _, work in metered(in_turns(grow(bounder, tree, context.options.executor), settings.expired)):
        if bounder.found:
            search.evaluate(region.joint, max(bounder.found, key=lambda found: found[1])[0])
            bounder.found.clear()
        while bounder.unsolved:
            search.evaluate(region.joint, bounder.unsolved.pop())
        if not tree.open_count and (value := tree.bound()) < search.bound.value:
            bound = Bound(value, NAME)
            if context.is_whole:
                bound = as_enumeration(
                    bound, tree.evidence(), search.recourse.rows, context.forms.scenario_count
                )
            context.update_bound(bound, f"{NAME}, {tree.count:,} nodes")
        pace.note(work, bounder.total - bounder.closed)
        frontier.note(work, tree.open_count)
        # Most scenarios can be closed early in a tree that never ends. So its pace counts only once it narrows.
        is_widening = frontier.work > 1 and frontier.needed() == math.inf
        yield None if is_widening else SLOWING * pace.needed()
        bounder.aim_at(worst_case_goal(search.recourse, search.cutoff, settings))

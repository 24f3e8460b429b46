"""Bound an inner problem with integers or cones by the worst case of an LP above it, which any LP route may find.

That restriction comes from the solution of the worst scenario so far. Its own worst scenario is then solved. With
cones, this solution refines the next restriction. With integers, the set is split between the two scenarios.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxcert.engine.bound import Bound, empty
from cvxcert.engine.parts import Split
from cvxcert.engine.scheduler import Steps, metered
from cvxcert.engine.tree import Node, Tree
from cvxcert.model.arrays import Floats
from cvxcert.model.inner import InnerProblem
from cvxcert.model.region import Polytope, Region
from cvxcert.model.tolerances import ACCURACY, TINY
from cvxcert.recourse.integer import InnerMilp
from cvxcert.recourse.restriction import restriction_of
from cvxcert.recourse.state import BoundState
from cvxcert.search.context import SearchContext
from cvxcert.search.strategy import Route, run_routes
from cvxcert.uncertainty.geometry import preimage
from cvxcert.uncertainty.oracle import LinearOracle

NAME = "restrictions"
_MAX_SOLUTIONS = 40  # that one restriction holds


@dataclass(frozen=True, eq=False)
class _Solved:
    z: Floats
    scenario: Floats
    value: float
    solution: Floats


class RestrictionTree:
    def __init__(self, context: SearchContext, routes: Sequence[Route]) -> None:
        assert isinstance(context.forms.rows, InnerProblem)
        self._context, self._routes, self._problem = context, routes, context.forms.rows
        self._search, self._tree = context.search, Tree([], context.search.can_prune)
        self._solved: dict[bytes, _Solved | None] = {}
        self._work = 0.0

    def steps(self) -> Steps:
        search, tree = self._search, self._tree
        if search.incumbent is not None:
            self._solve(search.region.joint, search.incumbent.scenario)
        for node in (node for node in tree.run() if node.outcome == "leaf"):
            part = node.part.of(search.region)
            split = None if part is None else (yield from self._close(node, part))
            if split is not None:
                tree.split(node, split)
            else:
                tree.settle(node, empty(node.part) if part is None else node.bound)
                if node.bound.value == math.inf:
                    return
            self._report()
            yield None
        self._report()

    def _report(self) -> None:
        if (value := self._tree.bound()) < self._search.bound.value:
            self._context.update_bound(Bound(value, NAME))

    def _solve(self, polytope: Polytope, scenario: Floats) -> _Solved | None:
        if (key := scenario.tobytes()) not in self._solved:
            self._solved[key] = None
            if (z := preimage(polytope, scenario)) is not None:
                optimum = self._search.evaluate(self._search.region.joint, z)
                if optimum.has_point:
                    self._solved[key] = _Solved(z, scenario, optimum.upper, optimum.point)
        return self._solved[key]

    def _close(self, node: Node, part: Region) -> Generator[None, None, Split | None]:
        """Lower the node's bound, and say where to split it if that helps."""
        polytope, settings, tried = part.joint, self._context.settings, list[_Solved]()
        while not self._search.can_prune(node.bound.value) and not settings.expired():
            known = [s for s in self._solved.values() if s and polytope.contains(s.z)][-_MAX_SOLUTIONS:]
            if not known:
                z = LinearOracle(part)(np.zeros(polytope.size), settings.builtin())
                if z is None or (first := self._solve(polytope, polytope.scenario(z))) is None:
                    return None
                known = [first]
            anchor = tried[-1] if tried else max(reversed(known), key=lambda each: each.value)
            worst = yield from self._search_above(node, part, [*known, anchor])
            if worst is None or self._search.can_prune(node.bound.value):
                return None
            if not self._problem.integer_recourse.any():
                if worst in known:
                    return None
            elif worst not in tried and self._is_better(worst, anchor):
                tried += [anchor, worst]
            else:
                return self._split_between(anchor, worst)
        return None

    def _is_better(self, other: _Solved, anchor: _Solved) -> bool:
        """Whether the integers of ``other`` will do for the anchor's scenario too, or are those of a worse one."""
        recourse = self._search.recourse
        assert isinstance(recourse, InnerMilp)
        there = recourse.with_integers_of(other.solution, anchor.scenario).upper
        return other is not anchor and (other.value > anchor.value or there <= self._search.prune_limit)

    def _search_above(
        self, node: Node, part: Region, known: list[_Solved]
    ) -> Generator[None, None, _Solved | None]:
        """Search one restriction, and return its worst scenario. It ends early once it cannot close the node."""
        search, context = self._search, self._context
        lp = restriction_of(self._problem, [(each.scenario, each.solution) for each in known])
        sub = BoundState.of(lp, part, replace(search.settings, verbose=False), search.threshold)
        own = SearchContext.of(sub, replace(context.options, allowed=None))
        held, patience = known[-1:] if self._problem.integer_recourse.any() else known, max(self._work, 0.3)

        def take_note() -> _Solved | None:
            if sub.upper < node.bound.value:
                node.bound = Bound(sub.upper, NAME)
                self._report()
            worst = None if sub.incumbent is None else self._solve(part.joint, sub.incumbent.scenario)
            sub.floor = max(search.attained, search.floor)
            return worst

        sub.evaluate(part.joint, known[-1].z)
        if not own.local.begin():
            return None
        for _, work in metered(run_routes(own, self._routes)):
            self._work, patience = self._work + work, patience - work
            worst, excess = take_note(), sub.attained - search.prune_limit
            is_near = sub.upper - sub.attained <= excess / 3 or (patience < 0 and node.bound.value < math.inf)
            if excess > 0 and is_near and worst not in held:
                break
            yield
        return take_note()

    def _split_between(self, a: _Solved, b: _Solved) -> Split | None:
        """On a binary in which they differ, or else near the point from which the integers of ``b`` are the better."""
        polytope, recourse = self._search.region.joint, self._search.recourse
        assert isinstance(recourse, InnerMilp)
        apart = abs(a.z - b.z) / (polytope.upper - polytope.lower + TINY) * polytope.visible
        if apart[k := int(apart.argmax())] < ACCURACY:
            return None
        if polytope.binary[k]:
            return Split("coordinate", k)
        share = 0.0
        for step in 0.5 ** np.arange(1, 25):
            scenario = a.scenario + (share + step) * (b.scenario - a.scenario)
            own, other = (recourse.with_integers_of(each.solution, scenario).upper for each in (a, b))
            share += step * (own < other)
        share = round(share * 2**22) / 2**22  # a simple fraction is then met exactly
        self._solve(polytope, a.scenario + share * (b.scenario - a.scenario))
        at = a.z[k] + (share if 0.02 < share < 0.98 else 0.5) * (b.z[k] - a.z[k])
        return Split("coordinate", k, at, at)

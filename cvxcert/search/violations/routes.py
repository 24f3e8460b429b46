"""Three ways to list the scenarios above a threshold take turns, until one has been through the whole set.

The next turn goes to the route with the least product of time had and time needed, at its measured pace.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cvxcert.core.arrays import Floats
from cvxcert.engine.tree import MAX_OPEN_NODES
from cvxcert.errors import SizeError
from cvxcert.scenarios.enumeration import count_at_most
from cvxcert.search.context import Context
from cvxcert.search.pace import Pace
from cvxcert.search.strategy import in_turns
from cvxcert.search.support.branching import NAME, Found, Goal, SupportCloser
from cvxcert.search.support.method import SLOWING, grow
from cvxcert.search.support.solutions import distinguishing, is_dense
from cvxcert.search.violations.prune_and_list import (
    PART_SECONDS,
    Limit,
    Turns,
    by_pruning,
    by_scanning,
    has_quick_test,
)
from cvxcert.solvers.progress import progress_bar

_SETUP_SECONDS_PER_ENTRY = 2e-5
_LEARNING_SECONDS = 1.5  # in which a scan may still learn to skip solves
_HOPEFUL, _DOUBTFUL = 1.0, 300.0


@dataclass(eq=False)
class _Route:
    """It is expected to need its pace's estimate times ``slowing``, but at most ``patience`` times its time so far."""

    name: str
    turns: Turns
    setup: float
    patience: float
    slowing: float
    pace: Pace

    def priority(self) -> float:
        had = self.pace.spent + self.setup
        if not self.pace.spent:
            return had * had
        needed = self.slowing * self.pace.needed()
        return (
            0.0 if needed <= PART_SECONDS >= self.pace.spent / 4 else had * min(needed, self.patience * had)
        )


class Routes:
    """Lists the scenarios above ``threshold()`` by more than the relative ``slack``.

    With ``minimal``, some that are not minimal are left out. ``finished`` names the route that came to the end.
    """

    def __init__(self, context: Context, threshold: Limit, slack: float, minimal: bool) -> None:
        self._context, self._threshold, self._slack, self._minimal = context, threshold, slack, minimal
        self._closer: SupportCloser | None = None
        self.finished: str | None = None
        setup = _SETUP_SECONDS_PER_ENTRY * len(context.search.lp.tensor.value)
        scanning = by_scanning(context, context.search.region, self._limit)
        self._scan = _Route("enumerate", scanning, 0.0, 50.0, 1.0, Pace(1.0))
        self._support = _Route(NAME, self._by_support(), 0.02 + setup / 10, _DOUBTFUL, SLOWING, Pace(1.0))
        self._pruning = _Route("pruning", self._by_pruning(), 0.1 + 10 * setup, _DOUBTFUL, 1.0, Pace(1.0))
        self._total = count_at_most(context.search.region)

    def is_safe(self, z: Floats) -> bool:
        """Whether a solution found so far shows that a point of the set is not wanted."""
        return self._closer is not None and self._closer.serves(z)

    def found(self) -> Iterator[Found]:
        context, settings, allowed = self._context, self._context.settings, self._context.options.allowed
        routes = [route for route in (self._scan, self._support) if context.options.allows(route.name)]
        if allowed is None or allowed - {"enumerate", NAME}:
            routes.append(self._pruning)
        seen, shown = set[bytes](), 0
        chosen, is_alone = distinguishing(context.search.region), routes == [self._scan]
        try:
            with progress_bar(self._total, settings) as bar:
                while self.finished is None:
                    if not routes:
                        raise SizeError(
                            f"Listing the scenarios needs over {MAX_OPEN_NODES:,} open nodes. Use method='enumerate'."
                        )
                    # Without a threshold yet, nothing can be ruled out.
                    route = self._scan if self._threshold() is None else min(routes, key=_Route.priority)
                    for z, value in self._turn(route, routes):
                        key = np.flatnonzero(z[chosen] > 0.5).astype(np.int32).tobytes()
                        if key not in seen and ((limit := self._limit()) is None or value > limit):
                            seen.update([] if is_alone else [key])
                            yield z, value
                    done = int(self._total * (1 if self.finished else 1 - route.pace.left))
                    bar.update(max(done - shown, 0))
                    shown = max(shown, done)
        finally:
            for route in (self._scan, self._support, self._pruning):
                route.turns.close()

    def _turn(self, route: _Route, routes: list[_Route]) -> list[Found]:
        began = time.monotonic()
        try:
            found, left = next(route.turns)
        except StopIteration as end:
            if end.value:
                self.finished = route.name
            else:
                self._context.settings.raise_if_expired()
                routes.remove(route)
            return []
        route.pace.note(max(time.monotonic() - began, 1e-6), left)
        if route is self._scan and route.pace.spent > _LEARNING_SECONDS:
            route.patience = 1e9
        return found

    def _limit(self) -> float | None:
        return (
            None
            if (level := self._threshold()) is None
            else level + self._context.settings.margin(level, self._slack)
        )

    def _goal(self) -> Goal:
        level = self._threshold()
        assert level is not None
        slack = max(self._context.settings.margin(level, self._slack), self._context.search.rounding(level))
        return Goal(level, level + slack, minimal=self._minimal)

    def _by_support(self) -> Turns:
        context, search, settings = self._context, self._context.search, self._context.settings
        if settings.expired() or (context.options.shortcuts and is_dense(search.inner, search.region.joint)):
            return False
        self._closer = closer = SupportCloser(search.inner, search.region, self._goal(), settings)
        tree = closer.tree()
        for _ in in_turns(grow(closer, tree, context.options.executor), settings):
            found, closer.found = closer.found, []
            yield found, (closer.total - closer.closed) / closer.total
            closer.aim_at(self._goal())
        return tree.bound() <= closer.goal.limit

    def _by_pruning(self) -> Turns:
        def seconds_for_a_scenario() -> float:
            if not self._context.options.allows("enumerate"):
                return 1e9
            scan = self._scan.pace
            return min(scan.needed() / max(scan.left * self._total, 1.0), 1.0)

        if has_quick_test(self._context):
            self._pruning.patience, self._pruning.setup = _HOPEFUL, 0.1
        yield [], 1.0
        return (
            yield from by_pruning(
                self._context, self._threshold, self._limit, seconds_for_a_scenario, self._minimal
            )
        )

"""Three ways to list the scenarios above a threshold take turns, until one has been through the whole set."""

import sys
from collections.abc import Iterator
from contextlib import closing

import numpy as np

from cvxcert.duality.presolve.dual_cuts import is_network
from cvxcert.engine.progress import progress_bar
from cvxcert.engine.scheduler import TURN, Forecast, Steps, Task, in_turns, take_turns
from cvxcert.engine.tree import MAX_OPEN_NODES
from cvxcert.engine.work import work_done
from cvxcert.errors import SizeError
from cvxcert.model.arrays import Floats
from cvxcert.primal.support.branching import NAME, Cutoff, Found, SupportBounder
from cvxcert.primal.support.solutions import is_dense
from cvxcert.questions.violations.prune_and_list import Limit, Turns, by_pruning, by_scanning, solved_again
from cvxcert.search.context import SearchContext
from cvxcert.search.routes.support import SLOWING, grow
from cvxcert.search.strategy import PRESOLVE_WORK
from cvxcert.uncertainty.counting import count_at_most, distinguishing


class Routes:
    """Lists the scenarios above ``threshold()`` by more than the relative ``slack``.

    With ``minimal``, some that are not minimal are left out. ``finished`` names the route that came to the end.
    """

    def __init__(self, context: SearchContext, threshold: Limit, slack: float, minimal: bool) -> None:
        self._context, self._threshold, self._slack, self._minimal = context, threshold, slack, minimal
        self._bounder: SupportBounder | None = None
        self.finished: str | None = None
        self._found: list[Found] = []
        self._total, self._scan_pace = count_at_most(context.search.region), Forecast(1.0)
        self._left = 1.0  # the least share of the set that a route has left
        setup = PRESOLVE_WORK * context.search.recourse.size
        region = context.search.region
        scanning = self._steps("enumerate", by_scanning(context, region, self.limit), self._scan_pace)
        support = self._steps(NAME, self._by_support(), Forecast(1.0), SLOWING)
        pruning = self._steps("pruning", self._by_pruning(), Forecast(1.0))
        self._scan = Task("enumerate", scanning, 0.1, forecast=0.0)
        of_support, of_pruning = TURN + setup / 10, 0.1 + 10 * setup
        self._support = Task(NAME, support, 0.06, self._has_threshold, of_support, of_support)
        self._pruning = Task("pruning", pruning, 0.06, self._has_threshold, of_pruning, of_pruning)

    def is_safe(self, z: Floats) -> bool:
        """Whether a solution found so far shows that a point of the set is not wanted."""
        return self._bounder is not None and self._bounder.serves(z)

    def found(self) -> Iterator[Found]:
        context, settings, allowed = self._context, self._context.settings, self._context.options.allowed
        tasks = [task for task in (self._scan, self._support) if context.options.allows(task.name)]
        if allowed is None or allowed - {"enumerate", NAME}:
            tasks.append(self._pruning)
        tasks = tasks if context.search.is_lp else [self._scan]
        if self._scan not in tasks:  # without a threshold yet, nothing can be ruled out
            self._scan.applies = lambda: not self._has_threshold()
        seen, shown = set[bytes](), 0
        chosen, is_alone = distinguishing(context.search.region), tasks == [self._scan]
        turns = take_turns(list({self._scan: 0} | dict.fromkeys(tasks)), lambda: self.finished is not None)
        with progress_bar(self._total, settings) as bar, closing(turns):
            for _ in turns:
                found, self._found = self._found, []
                for z, value in found:
                    key = np.flatnonzero(z[chosen] > 0.5).astype(np.int32).tobytes()
                    if key not in seen and ((limit := self.limit()) is None or value > limit):
                        seen.update([] if is_alone else [key])
                        yield z, value
                done = int(self._total * (1 if self.finished else 1 - self._left))
                bar.update(done - shown)
                shown = done
        if self.finished is None:
            raise SizeError(
                f"Listing the scenarios needs over {MAX_OPEN_NODES:,} open nodes. Use method='enumerate'."
            )

    def _steps(self, name: str, turns: Turns, pace: Forecast, slowing: float = 1.0) -> Steps:
        """Collect what a route finds, and forecast its work from the share of the set that it has left."""
        with closing(turns):
            while True:
                began = work_done()
                try:
                    found, left = next(turns)
                except StopIteration as end:
                    if end.value:
                        self.finished = name
                    else:
                        self._context.settings.raise_if_expired()
                    return
                self._found, self._left = self._found + found, min(self._left, left)
                pace.note(work_done() - began, left)
                yield slowing * pace.needed()

    def _has_threshold(self) -> bool:
        return self._threshold() is not None

    def limit(self) -> float | None:
        level = self._threshold()
        return None if level is None else self._context.settings.violation_limit(level, self._slack)

    def _goal(self) -> Cutoff:
        level, limit = self._threshold(), self.limit()
        assert level is not None and limit is not None
        rounded = min(level + self._context.search.rounding(level), sys.float_info.max)
        return Cutoff(level, max(limit, rounded), minimal=self._minimal)

    def _by_support(self) -> Turns:
        context, search, settings = self._context, self._context.search, self._context.settings
        if settings.expired() or (context.options.shortcuts and is_dense(search.inner, search.region.joint)):
            return False
        self._bounder = bounder = SupportBounder(search.inner, search.region, self._goal(), settings)
        tree = bounder.tree()
        for _ in in_turns(grow(bounder, tree, context.options.executor), settings.expired):
            found = bounder.found + solved_again(search, search.region, bounder.unsolved)
            bounder.found, bounder.unsolved = [], []
            yield found, (bounder.total - bounder.closed) / bounder.total
            bounder.aim_at(self._goal())
        return tree.bound() <= bounder.goal.limit

    def _by_pruning(self) -> Turns:
        def work_for_a_scenario() -> float:
            if not self._context.options.allows("enumerate"):
                return 1e9
            scan = self._scan_pace
            return min(scan.needed() / max(scan.left * self._total, 1.0), 1.0)

        test = self._context.forms.tested_for_levels
        if is_network(test) or not test.rational.equalities:  # such MILPs relax tightly
            self._pruning.weight, self._pruning.setup = 1.0, 0.1
        yield [], 1.0
        turns = by_pruning(self._context, self._threshold, self.limit, work_for_a_scenario, self._minimal)
        return (yield from turns)

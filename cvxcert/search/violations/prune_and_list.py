"""Every scenario of a discrete set above a threshold: exact tests prune the set, and scans list what is left."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from cvxcert.core.arrays import Floats
from cvxcert.core.region import Region
from cvxcert.core.tolerances import margin
from cvxcert.errors import SizeError
from cvxcert.presolve.dual_cuts import is_network
from cvxcert.presolve.feasibility import lone_objective
from cvxcert.scenarios.branching import undecided
from cvxcert.scenarios.enumeration import count_at_most
from cvxcert.scenarios.listing import first_points
from cvxcert.scenarios.parts import WHOLE, Split
from cvxcert.scenarios.scan import scan
from cvxcert.search.context import Context, Forms
from cvxcert.search.evidence import Bound, empty
from cvxcert.search.methods import METHODS
from cvxcert.search.state import Search
from cvxcert.search.strategy import finish, take_turns
from cvxcert.search.tree import MAX_OPEN_NODES, Node, Tree, depth_first
from cvxcert.solvers.progress import progress_bar
from cvxcert.solvers.settings import Settings

Found = tuple[Floats, float]  # a point of the set, and its value
Limit = Callable[[], float | None]  # scenarios above it are wanted, or all while it is None; it never falls

_PART_SECONDS = 0.25  # of listing, which no exact test would beat
_WITHOUT_QUICK_TEST = 3_600.0  # the same where the test is a MILP on general rows
_SAMPLE_SECONDS = 0.02


def violations_by_enumeration(
    context: Context, region: Region, limit: Limit, settings: Settings
) -> Iterator[Found]:
    def cutoff() -> float:
        return -math.inf if (level := limit()) is None else level

    inner, executor = context.search.inner, context.options.executor
    with progress_bar(count_at_most(region) if settings.verbose else None, settings) as bar:
        for batch in scan(inner, region, cutoff, only_worst=False, executor=executor, settings=settings):
            bar.update(batch.count)
            for point, value in zip(batch.points, batch.values.tolist(), strict=True):
                if limit() is None or value > cutoff():
                    yield point, value
    settings.raise_if_expired()


def violations_by_pruning(context: Context, threshold: Limit, slack: float, minimal: bool) -> Iterator[Found]:
    """The scenarios above ``threshold()`` by more than the relative ``slack``, by the quicker way.

    With ``minimal``, some that are not minimal are left out.
    """
    region, settings = context.search.region, context.settings

    def limit() -> float | None:
        return None if (level := threshold()) is None else level + margin(level, slack)

    total = count_at_most(region)
    pace = _seconds_for_a_scenario(context) if context.options.allows("enumerate") else 1e9
    if total * pace <= _PART_SECONDS or (
        total * pace <= _WITHOUT_QUICK_TEST and not _has_quick_test(context)
    ):
        yield from violations_by_enumeration(context, region, limit, settings)
        return

    tests, quiet = _PartTests(context, threshold, limit, pace, minimal), replace(settings, verbose=False)
    tree = Tree([tests.close], lambda bound: bound == -math.inf, order=depth_first)
    with progress_bar(total, settings) as bar:
        for node in tree.run():
            settings.raise_if_expired()
            if node.outcome == "leaf" and (part := node.part.of(region)):
                least = _least_if_violated(context.search, part, limit()) if minimal else None
                yield from [least] if least else violations_by_enumeration(context, part, limit, quiet)
                tree.settle(node, empty(node.part))
                bar.update(count_at_most(part))
            bar.update(tests.take_pruned())
    if tree.open_count:
        raise SizeError(
            f"Listing the scenarios needs over {MAX_OPEN_NODES:,} open nodes. Use method='enumerate'."
        )


def _seconds_for_a_scenario(context: Context) -> float:
    search, began, done = context.search, time.monotonic(), 0
    if count_at_most(search.region) <= 24:
        return 0.0  # the sample would be the whole set, and the route must not hang on a stray pause
    brief = context.settings.within(_SAMPLE_SECONDS)
    for point in first_points(search.region, 24, brief):
        if not done or not brief.expired():
            search.inner.value(search.region.joint.scenario(point))
            done += 1
    return (time.monotonic() - began) / max(done, 1)


def _has_quick_test(context: Context) -> bool:
    """Whether the LP, or its level test, is a network or has only inequalities. Such MILPs relax tightly."""
    test = context.forms.tested_for_levels
    return is_network(test) or not test.rational.equalities


@dataclass(eq=False)
class _PartTests:
    """Closes a part that is proved to hold no wanted scenario. One that is quicker to list is left as a leaf."""

    context: Context
    threshold: Limit
    limit: Limit
    pace: float
    minimal: bool
    _witnesses: deque[Floats] = field(default_factory=lambda: deque(maxlen=50))
    _wasted: float = 0.0  # seconds spent on tests, less the listing that they spared
    _pruned: float = 0.0

    def take_pruned(self) -> float:
        pruned, self._pruned = self._pruned, 0.0
        return pruned

    def close(self, node: Node) -> Bound | None:
        search = self.context.search
        if (part := node.part.of(search.region)) is None:
            return empty(node.part)
        count, polytope = count_at_most(part), part.joint
        is_small = count <= 1 or count * self.pace <= max(_PART_SECONDS, 2 * self._wasted)
        if is_small or (self.minimal and _least_if_violated(search, part, self.limit())):
            return None
        began = time.monotonic()
        known = (z for z in self._witnesses if ((polytope.lower <= z) & (z <= polytope.upper)).all())
        witness = next(known, None)
        if witness is None and (witness := self._witness(part)) is not None:
            self._witnesses.appendleft(witness)
        self._wasted = max(
            0.0, self._wasted + time.monotonic() - began - (witness is None) * count * self.pace
        )
        if witness is None:
            self._pruned += count
            return Bound(-math.inf, "no violation", part=node.part)
        return Bound(math.inf, "", part=node.part, split=_split_at(part, witness))

    def _witness(self, part: Region) -> Floats | None:
        """A bad point of the part; ``None`` if it is proved that none is above the threshold."""
        context, threshold = self.context, self.threshold()
        sub, forms = context.search.subproblem(part, threshold), context.forms
        if forms.milp is None and lone_objective(forms.presolved_on_vertices) is None:
            forms = Forms(sub.lp, part, sub.settings)  # more rules may hold on the part than on the whole
        own = Context(sub, forms, replace(context.options, executor=None))
        if threshold == math.inf or not own.local.begin() or sub.incumbent is None:
            return None
        finish(take_turns(own, METHODS))
        return None if threshold is not None and sub.upper <= sub.violation_limit else sub.incumbent.point


def _least_if_violated(search: Search, part: Region, limit: float | None) -> Found | None:
    """If the failures that a part fixes are already too much, nothing else in it is minimal."""
    polytope = part.joint
    if any(block.is_point_list and block.free.any() for block in part.blocks) or not polytope.contains(
        polytope.lower
    ):
        return None
    value = search.inner.value(polytope.scenario(polytope.lower))
    return (polytope.lower, value) if limit is not None and value > limit else None


def _split_at(part: Region, witness: Floats) -> Split:
    """Split on the failure of the witness that the most scenarios share."""

    def share(k: int) -> float:
        half = WHOLE.half(Split("coordinate", k), True).of(part)
        return count_at_most(half) if half else 0.0

    free = undecided(part)
    return Split("coordinate", max((k for k in free if witness[k] > 0.5), key=share, default=free[0]))

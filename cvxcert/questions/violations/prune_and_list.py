"""Every scenario of a discrete set above a threshold: exact tests prune the set, and scans list what is left."""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field, replace

from cvxcert.engine.bound import Bound, empty
from cvxcert.engine.parts import WHOLE, Split
from cvxcert.engine.scheduler import metered
from cvxcert.engine.tree import Tree, depth_first
from cvxcert.model.arrays import Floats
from cvxcert.model.branching import undecided
from cvxcert.model.region import Region
from cvxcert.model.tolerances import TINY
from cvxcert.primal.scanning.scan import scan
from cvxcert.primal.support.branching import Found
from cvxcert.recourse.state import BoundState
from cvxcert.search.context import SearchContext
from cvxcert.search.reformulations import Reformulations
from cvxcert.search.strategy import run_routes
from cvxcert.search.table import ROUTES
from cvxcert.uncertainty.counting import count_at_most

Limit = Callable[[], float | None]  # scenarios above it are wanted, or all while it is None; it never falls
# Each turn gives what it found and the share of the set that is left. The end says whether that is none.
Turns = Generator[tuple[list[Found], float], None, bool]

_PART_WORK = 0.25  # of listing, which no exact test would beat


def solved_again(search: BoundState, region: Region, points: list[Floats]) -> list[Found]:
    """Those of these points that can be solved after all. The search remembers the others."""
    optima = [(z, search.evaluate(region.joint, z)) for z in points]
    return [(z, optimum.upper) for z, optimum in optima if optimum.lower == optimum.upper]


def by_scanning(context: SearchContext, region: Region, limit: Limit) -> Turns:
    def cutoff() -> float:
        return -math.inf if (level := limit()) is None else level

    inner, executor, settings = context.search.recourse, context.options.executor, context.settings
    total, done = max(count_at_most(region), 1.0), 0
    for batch in scan(inner, region, cutoff, only_worst=False, executor=executor, settings=settings):
        done += batch.count
        found = list(zip(batch.points, batch.values.tolist(), strict=True))
        yield found + solved_again(context.search, region, batch.unsolved), max(1 - done / total, 0.0)
    return not settings.expired()


def by_pruning(
    context: SearchContext, threshold: Limit, limit: Limit, pace: Callable[[], float], minimal: bool
) -> Turns:
    """``pace()`` is the work that a scan takes for a scenario. A part that is quick to scan gets no test."""
    region, settings, tests = context.search.region, context.settings, _PartTests(context, threshold)
    total, done = count_at_most(region), 0.0
    wasted = 0.0  # work spent on tests, less that of the scans which they spared
    tree = Tree([], lambda bound: bound == -math.inf, order=depth_first)
    for node in tree.run():
        if settings.expired():
            return False
        if node.outcome != "leaf":
            continue
        if (part := node.part.of(region)) is None:
            tree.settle(node, empty(node.part))
            continue
        count, left = count_at_most(part), max(1 - done / total, TINY)
        if minimal and (least := _least_if_violated(context.search, part, limit())):
            yield [least], left
        elif count <= 1 or count * pace() <= max(_PART_WORK, 2 * wasted):
            for found, share in by_scanning(context, part, limit):
                yield found, max(left - (1 - share) * count / total, TINY)
        else:
            for _, work in metered(tests.run(part)):
                wasted += work
                yield [], left
            witness = tests.witness
            wasted = max(0.0, wasted - (witness is None) * count * pace())
            if witness is not None:
                tree.split(node, _split_at(part, witness))
                continue
        tree.settle(node, Bound(-math.inf, "listed", part=node.part))
        done += count
    return not tree.open_count and not settings.expired()


@dataclass(eq=False)
class _PartTests:
    """After ``run``, ``witness`` is a bad point of the part; ``None`` if it is proved that none is wanted."""

    context: SearchContext
    threshold: Limit
    witness: Floats | None = None
    _witnesses: deque[Floats] = field(default_factory=lambda: deque(maxlen=50))

    def run(self, part: Region) -> Iterator[object]:
        lower, upper = part.joint.lower, part.joint.upper
        self.witness = next((z for z in self._witnesses if ((lower <= z) & (z <= upper)).all()), None)
        context, threshold = self.context, self.threshold()
        if self.witness is not None or threshold == math.inf:
            return
        sub, forms = context.search.subproblem(part, threshold), context.forms
        if forms.milp is None and not forms.has_lone_objective:  # more rules may hold on the part
            forms = Reformulations(sub.lp, part, sub.settings)
        own = SearchContext(sub, forms, replace(context.options, executor=None))
        if not own.local.begin() or sub.incumbent is None:
            return
        yield from run_routes(own, ROUTES)
        if threshold is None or sub.upper > sub.violation_limit:
            self.witness = sub.incumbent.point
            self._witnesses.appendleft(self.witness)
        yield None


def _least_if_violated(search: BoundState, part: Region, limit: float | None) -> Found | None:
    """If the failures that a part fixes are already too much, nothing else in it is minimal."""
    least, has_choice = part.joint.lower, any(b.is_point_list and b.free.any() for b in part.blocks)
    if limit is None or has_choice or not part.joint.contains(least):
        return None
    optimum = search.recourse.solve(part.joint.scenario(least))
    return (least, optimum.upper) if optimum.upper == optimum.lower > limit else None


def _split_at(part: Region, witness: Floats) -> Split:
    """Split on the failure of the witness that the most scenarios share."""

    def share(k: int) -> float:
        half = WHOLE.half(Split("coordinate", k), True).of(part)
        return count_at_most(half) if half else 0.0

    free = undecided(part)
    return Split("coordinate", max((k for k in free if witness[k] > 0.5), key=share, default=free[0]))

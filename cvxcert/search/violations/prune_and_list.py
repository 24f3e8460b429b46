"""Every scenario of a discrete set beyond a threshold: exact tests prune the set, and sweeps list what is left."""

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor

import numpy as np

from cvxcert.core.arrays import Floats
from cvxcert.core.region import Region
from cvxcert.core.tolerances import margin
from cvxcert.presolve.dual_cuts import prepared
from cvxcert.scenarios.branching import Part, undecided, with_fixed
from cvxcert.scenarios.enumeration import count_at_most
from cvxcert.search.bounds.dispatch import bound_exactly, has_quick_route
from cvxcert.search.bounds.enumeration import seconds_to_enumerate, sweep
from cvxcert.search.heuristics.local_search import LocalSearch
from cvxcert.search.state import Search
from cvxcert.solvers.progress import progress_bar
from cvxcert.solvers.settings import Settings

Found = tuple[Floats, float]  # a point of the set, and its value

_PART_SECONDS = 0.25  # of listing, which no exact test would beat
_WITHOUT_QUICK_TEST = 3_600.0  # the same where the test is a MILP on general rows


def swept(
    search: Search,
    region: Region,
    cut: Callable[[], float | None],
    executor: Executor | None,
    settings: Settings,
) -> Iterator[Found]:
    """The scenarios above ``cut()``, or all while that is ``None``."""

    def floor() -> float:
        return -math.inf if (level := cut()) is None else level

    for points, outcome in sweep(search, region, floor, False, executor, settings):
        for index in np.flatnonzero(outcome.solved & (outcome.values >= floor())):
            if cut() is None or outcome.values[index] > floor():
                yield points[index], float(outcome.values[index])
    settings.raise_if_expired()


def pruned(
    search: Search,
    threshold: Callable[[], float | None],
    slack: float,
    minimal: bool,
    executor: Executor | None,
) -> Iterator[Found]:
    """The scenarios above ``threshold()`` by more than the relative ``slack``, by the quicker way.

    With ``minimal``, some that are not minimal are left out.
    """
    region, settings = search.region, search.settings

    def cut() -> float | None:
        return None if (level := threshold()) is None else level + margin(level, slack)

    seconds = seconds_to_enumerate(search, region, settings)
    if seconds <= _PART_SECONDS or (
        seconds <= _WITHOUT_QUICK_TEST
        and not has_quick_route(prepared(search.lp, region.joint, search.settings.expired))
    ):
        yield from swept(search, region, cut, executor, settings)
        return

    whole, quiet, total = region.joint, search.beside(region, None).settings, count_at_most(region)
    pace = seconds / total if math.isfinite(seconds) else _PART_SECONDS / 100
    wasted = 0.0  # seconds spent on tests, less the listing that they spared
    stack: list[tuple[Part, Floats | None]] = [((whole.lower, whole.upper), None)]
    with progress_bar(total, settings) as bar:
        while stack:
            settings.raise_if_expired()
            bounds, witness = stack.pop()
            part = region.within(*bounds)
            count = count_at_most(part)
            if minimal and (least := _least_if_beyond(search, part, cut())):
                yield least
            elif count <= 1 or count * pace <= max(_PART_SECONDS, 2 * wasted):
                yield from swept(search, part, cut, executor, quiet)
            else:
                began = time.monotonic()
                witness = _witness(search, part, threshold()) if witness is None else witness
                wasted = max(0.0, wasted + time.monotonic() - began - (witness is None) * count * pace)
                if witness is not None:
                    stack += [
                        (half, witness if _is_in(witness, half) else None) for half in _halves(part, witness)
                    ]
                    continue
            bar.update(count)


def _is_in(z: Floats, part: Part) -> bool:
    return bool(((part[0] <= z) & (z <= part[1])).all())


def _least_if_beyond(search: Search, part: Region, cut: float | None) -> Found | None:
    """If the failures that a part fixes are already too much, nothing else in it is minimal."""
    polytope = part.joint
    if any(block.is_point_list and block.free.any() for block in part.blocks) or not polytope.contains(
        polytope.lower
    ):
        return None
    value = search.warm.value(polytope.scenario(polytope.lower))
    return (polytope.lower, value) if cut is not None and value > cut else None


def _witness(search: Search, part: Region, threshold: float | None) -> Floats | None:
    """A bad point of the part; ``None`` if it is proved that none is beyond the threshold."""
    inner = search.beside(part, threshold)
    local = LocalSearch(inner)
    if threshold == math.inf or not local.begin():
        return None
    if not inner.is_settled():
        inner.prove(bound_exactly(inner, part, inner.settings), "exact")
    return None if threshold is not None and max(inner.bound, inner.attained) <= inner.cut else inner.point


def _halves(part: Region, witness: Floats) -> list[Part]:
    """Fix one of the witness's failures at 0 and at 1: the one that the most scenarios share."""

    def share(k: int) -> float:
        half = with_fixed(part.joint, k, 1)
        return count_at_most(part.within(*half)) if half else 0.0

    free = undecided(part)
    k = max((k for k in free if witness[k] > 0.5), key=share, default=free[0])
    return [half for value in (0, 1) if (half := with_fixed(part.joint, k, value))]

"""Go through every scenario of a discrete set, and report those above a cutoff."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import islice

from cvxcert.core.arrays import Floats
from cvxcert.core.region import Region
from cvxcert.scenarios.batch import Chunk, run_chunks
from cvxcert.scenarios.enumeration import list_ones, points_of
from cvxcert.solvers.inner_lp import InnerLP
from cvxcert.solvers.settings import Settings


@dataclass(frozen=True, eq=False)
class Scanned:
    """One batch of ``count`` scenarios, none of them above ``bound``.

    ``points`` holds, a row each, at least those whose value reaches the cutoff, and ``values`` their values.
    In a scan for the worst case alone, that is the cutoff as the batch itself raised it.
    """

    count: int
    bound: float
    points: Floats
    values: Floats


def scan(
    inner: InnerLP,
    region: Region,
    cutoff: Callable[[], float],
    *,
    only_worst: bool,
    executor: Executor | None,
    settings: Settings,
) -> Iterator[Scanned]:
    """Yield batches of a fraction of a second each. They cover the set unless ``settings`` has expired.

    ``cutoff()`` never falls. The caller may pause between batches, and use ``inner`` meanwhile.
    """
    polytope, ones = region.joint, list_ones(region, settings)

    def take(size: int) -> tuple[Floats, Chunk] | None:
        points = points_of(polytope, list(islice(ones, size)))
        return (points, Chunk(polytope.scenario(points), cutoff(), only_worst)) if len(points) else None

    for points, outcome in run_chunks(inner, take, executor, settings):
        solved = outcome.solved
        yield Scanned(len(points), float(outcome.values.max()), points[solved], outcome.values[solved])

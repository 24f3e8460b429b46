"""Enumeration: the inner LP at every scenario of a discrete set, in constant memory."""

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from itertools import islice

import numpy as np

from cvxcert.core.arrays import Floats
from cvxcert.core.region import Region
from cvxcert.scenarios.batch import Chunk, Outcome, run_chunks
from cvxcert.scenarios.enumeration import count_at_most, list_ones, points_of
from cvxcert.search.state import Search
from cvxcert.solvers.progress import progress_bar
from cvxcert.solvers.settings import Settings

_SAMPLE, _SAMPLE_SECONDS = 24, 0.05


def sweep(
    search: Search,
    region: Region,
    floor: Callable[[], float],
    rising: bool,
    executor: Executor | None,
    settings: Settings,
) -> Iterator[tuple[Floats, Outcome]]:
    """Yield the points of each chunk with their outcome. It is whole unless ``settings`` has expired."""
    polytope, ones = region.joint, list_ones(region, settings)

    def take(size: int) -> tuple[Floats, Chunk] | None:
        points = points_of(polytope, list(islice(ones, size)))
        return (points, Chunk(polytope.scenario(points), floor(), rising)) if len(points) else None

    with progress_bar(count_at_most(region) if settings.verbose else None, settings) as bar:
        for points, outcome in run_chunks(search.warm, take, executor, settings):
            bar.update(len(points))
            yield points, outcome


def bound_by_enumeration(
    search: Search, region: Region, executor: Executor | None, settings: Settings
) -> float:
    bound = -math.inf
    for points, outcome in sweep(search, region, lambda: search.level, True, executor, settings):
        bound = max(bound, float(outcome.values.max()))
        values = np.where(outcome.solved, outcome.values, -np.inf)
        if values.max() > search.attained:
            search.visit(region.joint, points[np.argmax(values)])
        if search.is_settled():
            return math.inf
    return math.inf if settings.expired() else bound


def seconds_to_enumerate(search: Search, region: Region, settings: Settings) -> float:
    """Time a few scenarios, and scale that to all of them."""
    if not region.joint.is_discrete:
        return math.inf
    if (count := count_at_most(region)) <= _SAMPLE:
        return 0.0  # the sample would be the whole set, and the route must not hang on a stray pause
    began, sample_settings = time.monotonic(), settings.within(_SAMPLE_SECONDS)
    points = points_of(region.joint, list(islice(list_ones(region, sample_settings), _SAMPLE)))
    listing, began = time.monotonic() - began, time.monotonic()
    batch, timed = search.warm.batch(region.joint.scenario(points)), 0
    while timed < len(points) and not (timed and sample_settings.expired()):
        if batch.value(timed) > search.attained:
            search.visit(region.joint, points[timed])
        timed += 1
    if not timed:
        return math.inf
    return count * (listing / len(points) + (time.monotonic() - began) / timed)

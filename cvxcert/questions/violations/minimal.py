"""Whether a bad scenario stays bad with fewer failures."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import combinations

import numpy as np

from cvxcert.engine.settings import Settings
from cvxcert.errors import UsageError
from cvxcert.model.arrays import Floats
from cvxcert.model.branching import deciding, propagate
from cvxcert.model.region import Polytope
from cvxcert.recourse.state import BoundState
from cvxcert.uncertainty.geometry import maximise_linear


def minimality_test(search: BoundState, is_safe: Callable[[Floats], bool]) -> Callable[[Floats], bool]:
    """Return the test that no proper subset of a point's failures in the set is a violation.

    ``is_safe`` may know, without a solve, that a point is none.
    """
    region = search.region
    for block in region.blocks:
        if not block.is_point_list and (name := _fixed_count(block)):
            raise UsageError(
                f"minimal=True cannot be used with an exact count ({name}): no subset is in the set. Use at_most."
            )
    if all(block.is_point_list and not _are_failures(block) for block in region.blocks):
        raise UsageError("minimal=True needs a set of failures, such as Binary or Groups.")

    @lru_cache(maxsize=4_096)
    def is_beyond(z: bytes) -> bool:
        search.settings.raise_if_expired()
        point = np.frombuffer(z)
        scenario = region.joint.scenario(point)
        return not is_safe(point) and search.recourse.solve(scenario).value > search.violation_limit

    def subsets(parts: list[Floats], blocks: tuple[Polytope, ...]) -> Iterator[bytes]:
        for head in _subsets(blocks[0], parts[0]):
            for tail in subsets(parts[1:], blocks[1:]) if len(blocks) > 1 else [b""]:
                yield head.tobytes() + tail

    def is_minimal(z: Floats) -> bool:
        smaller = subsets(region.by_block(z), region.blocks)
        next(smaller)  # the point itself
        return not any(map(is_beyond, smaller))

    return is_minimal


def _fixed_count(block: Polytope) -> str | None:
    """An equality that fixes a weighted count of the failures above 0, so that none can be left out."""
    for r in np.flatnonzero(block.equality):
        row = block.rows[[r]].toarray()[0]
        if row[0] and (row[0] * row[1:] <= 0).all() and not row[1:][~deciding(block)].any():
            return block.row_names[r]
    return None


def _are_failures(points: Polytope) -> bool:
    return bool((points.image.data == 1).all())


def _subsets(block: Polytope, z: Floats) -> Iterator[Floats]:
    """``z`` itself, and then the points of the block with only some of its failures, the largest first."""
    yield z
    if block.is_point_list:
        weights = np.eye(block.size)
        is_within = (block.scenario(weights) <= block.scenario(z)).all(axis=1) & (z == 0)
        yield from weights[is_within & _are_failures(block)]
        return
    chosen = deciding(block)
    failures = np.flatnonzero(chosen & (z > 0.5))
    for size in reversed(range(len(failures))):
        for kept in combinations(failures, size):
            ones = 1.0 * np.isin(np.arange(block.size), kept)
            lower, upper = np.where(chosen, ones, block.lower), np.where(chosen, ones, block.upper)
            bounds = propagate(block, lower, upper)
            if bounds is not None and (bounds[0] == bounds[1]).all():
                yield bounds[0]
            elif bounds is not None:
                point = maximise_linear(replace(block, lower=bounds[0], upper=bounds[1]), 0 * z, Settings())
                yield from [] if point is None else [point]

"""Count the scenarios of a discrete set, and walk through those of a set that is not plain counts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Floats, Ints, sparse, with_one
from cvxcert.model.branching import deciding, propagate_all
from cvxcert.model.region import Polytope, Region
from cvxcert.model.tolerances import ACCURACY, NOISE, TINY
from cvxcert.uncertainty.geometry import maximise_linear

_FEW_NODES = 1_000  # that are propagated together, and the states that are kept to count a set


@dataclass(frozen=True, eq=False)
class Count:
    """Between ``least`` and ``most`` of the coordinates ``members`` are 1."""

    members: Ints
    least: int
    most: int

    def ways(self) -> int:
        return subset_count(len(self.members), self.least, self.most)


def subset_count(size: int, least: int, most: int) -> int:
    """The subsets of ``size`` things that have between ``least`` and ``most`` of them."""
    least, total = max(least, 0), 0
    if least == 0 and most >= size:
        return 1 << size
    ways = math.comb(size, least)
    for ones in range(least, min(most, size) + 1):
        total, ways = total + ways, ways * (size - ones) // (ones + 1)
    return total


def counts_of(polytope: Polytope) -> tuple[list[Count], bool]:
    """Read the rows that are counts of separate deciding coordinates, and say whether they are the whole set."""
    moving, chosen = polytope.free, deciding(polytope)
    constants = polytope.rows @ with_one(np.where(moving, 0.0, polytope.lower))
    matrix = polytope.rows[:, 1:]
    limits: dict[bytes, Count] = {}
    taken, whole = np.zeros(polytope.size, bool), bool((moving == chosen).all())
    for r in np.flatnonzero(abs(matrix) @ (moving & ~chosen) == 0).tolist():
        constant, slack, span = constants[r], polytope.row_slack[r], slice(*matrix.indptr[r : r + 2])
        live = moving[matrix.indices[span]]
        members, slopes = np.sort(matrix.indices[span][live]), matrix.data[span][live]
        key, equality = members.tobytes(), polytope.equality[r]
        if not len(members):
            whole &= bool(constant >= -slack and (constant <= slack or not equality))
        elif chosen[members].all() and not np.ptp(slopes) and (key in limits or not taken[members].any()):
            count, level = limits.get(key, Count(members, 0, len(members))), -constant / slopes[0]
            if equality or slopes[0] > 0:
                count = replace(count, least=max(count.least, math.ceil(level - slack / abs(slopes[0]))))
            if equality or slopes[0] < 0:
                count = replace(count, most=min(count.most, math.floor(level + slack / abs(slopes[0]))))
            limits[key], taken[members] = count, True
            whole &= count.least <= count.most
        else:
            whole = False
    rest = np.flatnonzero(chosen & ~taken)
    return [*limits.values(), Count(rest, 0, len(rest))], whole


def count_at_most(region: Region) -> float:
    """An upper estimate of the number of scenarios of a discrete set. It is exact for counts and most budgets."""
    total = 1
    for block in region.blocks:
        counts, whole = counts_of(block)
        ways = math.prod(count.ways() for count in counts)
        total *= ways if whole or ways <= _FEW_NODES else math.ceil(min(ways, _count_by_slacks(block)))
    return float(min(total, 10**300))


def _count_by_slacks(block: Polytope) -> float:
    """At least the number of 0/1 points, by dynamic programming over the binaries.

    A state is the slack that each row has left, if the later coordinates take the values that suit it best. Slack
    that they cannot use up is dropped, so that equal states meet. Where there are too many states, neighbours are
    merged into one with the larger slacks, which can only add points (a relaxed decision diagram).
    """
    row, k, slope, *_ = block.sides
    binaries = np.flatnonzero(block.binary & block.free)
    slacks = block.largest_slack(block.lower[:, None], block.upper[:, None]).T
    if (most := min(_FEW_NODES, _FEW_NODES**2 // max(1, slacks.size * len(binaries) // 4))) < 2:
        return math.inf
    slopes = sparse(k, row, slope, (block.size, slacks.size))[binaries].toarray()
    usable, ways = abs(slopes).sum(axis=0), np.ones(1)
    scales = np.maximum(usable, TINY)
    for own in slopes:
        usable = np.maximum(usable - abs(own), 0.0)
        slacks = np.r_[slacks - np.maximum(own, 0), slacks + np.minimum(own, 0)]
        is_feasible = (slacks >= 0).all(axis=1)
        slacks = np.minimum(slacks[is_feasible], usable + ACCURACY * scales)
        ways = np.tile(ways, 2)[is_feasible]
        if not len(ways):
            return 0.0
        keys = (slacks / scales) @ np.sqrt(np.arange(2.0, slacks.shape[1] + 2))
        order = np.argsort(keys, kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-np.inf) > NOISE)
        if len(firsts) > most:
            firsts = np.unique(np.searchsorted(keys[order], np.linspace(keys.min(), keys.max(), most)))
        slacks = np.maximum.reduceat(slacks[order], firsts)
        ways = np.minimum(np.add.reduceat(ways[order], firsts), 1e300)
        charge(5e-5 + 2e-8 * slacks.size + 1e-7 * len(order))
    return float(ways.sum())


class Tally:
    """Counts the scenarios of a discrete set that lie within bounds, by those of its rows that are counts."""

    def __init__(self, region: Region) -> None:
        self._counts, self._distinct = list[Count](), distinguishing(region)
        for block, start in zip(region.blocks, region.starts, strict=False):
            counts = [Count(np.arange(block.size), 1, 1)] if block.is_point_list else counts_of(block)[0]
            self._counts += [replace(c, members=c.members + start) for c in counts if len(c.members)]
        self._count_of = np.full(region.joint.size, len(self._counts))
        for index, count in enumerate(self._counts):
            self._count_of[count.members] = index

    def scenarios(self, lower: Floats, upper: Floats) -> int:
        ones, frees = self._by_count(lower > 0.5), self._by_count((lower < upper) & self._distinct)
        return (1 << frees[-1]) * math.prod(
            subset_count(free, count.least - taken, count.most - taken)
            for count, taken, free in zip(self._counts, ones, frees, strict=False)
        )

    def flips(self, is_one: Bools, free: Bools) -> int:
        """The most coordinates that can still rise, of those that move a Parameter or name a cause."""
        ones, (*frees, uncounted) = self._by_count(is_one), self._by_count(free & self._distinct)
        limits = (count.most - taken for count, taken in zip(self._counts, ones, strict=False))
        return uncounted + sum(map(min, limits, frees))

    def _by_count(self, marks: Bools) -> list[int]:
        return list(np.bincount(self._count_of[marks], minlength=len(self._counts) + 1).tolist())


def distinguishing(region: Region) -> Bools:
    """Mark the free binaries that move a Parameter, name a cause or choose a point. The others are helpers."""
    marks = [b.binary & b.free & (b.visible | b.cause | b.is_point_list) for b in region.blocks]
    return np.concatenate(marks)


def walk(block: Polytope, settings: Settings) -> Iterator[Floats]:
    """Yield every scenario of a discrete polytope, some rows of coordinates at a time, and often none.

    Continuous helpers stay at their lower bounds. It stops short once ``settings`` has expired.
    """
    moving = block.binary & block.free
    # Plain helpers can reach one scenario in many ways. Named causes are kept apart, for `minimal`.
    distinct = moving & (block.visible | block.cause)
    seen: set[bytes] = set()
    for points in _branch(block):
        if settings.expired():
            return
        if (distinct != moving).any():
            bits = np.packbits(points[:, distinct] > 0.5, axis=1)
            keys = {key.tobytes(): row for row, key in enumerate(bits)}
            points = points[[row for key, row in keys.items() if key not in seen]]
            seen.update(keys)
        yield points


def _branch(block: Polytope) -> Iterator[Floats]:
    """Branch on the binaries, depth first and many nodes at once. Yield the leaves."""
    binaries = np.flatnonzero(block.binary)
    # Causes and other helpers go first, since they tend to determine the rest.
    order = binaries[np.lexsort((block.visible[binaries], ~block.cause[binaries]))]
    needs_lp = bool((block.free & ~block.binary).any())
    most = 4 if needs_lp else max(4, min(_FEW_NODES, 100 * _FEW_NODES // (block.rows.nnz + block.size + 1)))
    stack = [(block.lower[:, None].copy(), block.upper[:, None].copy())]
    while stack:
        lower, upper = stack.pop()
        while stack and lower.shape[1] + stack[-1][0].shape[1] <= most:
            lower, upper = (np.hstack(pair) for pair in zip((lower, upper), stack.pop(), strict=True))
        nodes, (lower, upper) = lower.shape[1], propagate_all(block, lower, upper)
        charge(2e-4 + 1.6e-8 * nodes * (block.rows.nnz + block.size))
        if needs_lp:
            kept = [k for k in range(lower.shape[1]) if _has_point(block, lower[:, k], upper[:, k])]
            lower, upper = lower[:, kept], upper[:, kept]
        undecided = lower[order] < upper[order]
        is_open = undecided.any(axis=0)
        yield lower[:, ~is_open].T
        if is_open.any():
            lower, upper = lower[:, is_open], upper[:, is_open]
            chosen = order[undecided[:, is_open].argmax(axis=0)], np.arange(lower.shape[1])
            raised, lowered = lower.copy(), upper.copy()
            raised[chosen], lowered[chosen] = 1, 0
            stack += [(lower, lowered), (raised, upper)]


def _has_point(block: Polytope, lower: Floats, upper: Floats) -> bool:
    relaxed = replace(block, lower=lower, upper=upper, binary=np.zeros(block.size, bool))
    return maximise_linear(relaxed, np.zeros(block.size), Settings()) is not None

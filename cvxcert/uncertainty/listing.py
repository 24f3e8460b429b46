"""List the scenarios of a discrete set as index arrays, in pieces that are small to send."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Ints
from cvxcert.model.region import Polytope, Region
from cvxcert.uncertainty.counting import Count, counts_of, walk
from cvxcert.uncertainty.flips import Flips, compacted, stacked

_MAX_RANK = 2**61  # no listing gets this far, so larger counts are cut down to it


@dataclass(frozen=True, eq=False)
class Piece:
    """Each of ``heads`` with each choice from the counts: of that product, the numbers ``start`` to ``stop``."""

    heads: Ints
    counts: tuple[Count, ...]
    start: int
    stop: int

    @staticmethod
    def of(flipped: Ints) -> "Piece":
        return Piece(flipped, (), 0, len(flipped))

    def __len__(self) -> int:
        return self.stop - self.start

    def flipped(self) -> Ints:
        if not len(self):
            return self.heads[:0]
        ranks, parts = np.arange(self.start, self.stop), []
        for count in reversed(self.counts):
            ways = min(count.ways(), _MAX_RANK)
            ranks, own = np.divmod(ranks, ways) if self.stop > ways else (0 * ranks, ranks)
            parts.append(_choices(count, own))
        whole = np.hstack([self.heads[ranks], *reversed(parts)])
        whole = compacted(whole) if self.counts else whole
        charge(5e-4 + 2.5e-8 * whole.size)
        return whole


def _choices(count: Count, ranks: Ints) -> Ints:
    """The subsets with these numbers: the smaller first, and those of one size in colexicographic order."""
    size, start, last = count.least, 0, int(ranks.max(initial=0))
    layers = []
    while start <= last:
        stop = min(start + math.comb(len(count.members), size), _MAX_RANK)
        layers.append((size, start, stop))
        size, start = size + 1, stop
    chosen = np.full((len(ranks), layers[-1][0]), -1, np.intp)
    binomials = [np.ones(len(count.members), np.intp)]
    for _ in range(chosen.shape[1]):
        sums = np.append(0, np.cumsum(binomials[-1][:-1]))
        too_large = np.append(0, np.cumsum(binomials[-1][:-1], dtype=float)) >= _MAX_RANK
        binomials.append(np.where(too_large, _MAX_RANK, sums))
    for size, start, stop in layers:
        inside = (start <= ranks) & (ranks < stop)
        rows = slice(None) if inside.all() else np.flatnonzero(inside)
        rest = ranks[rows] - start
        for place in range(size):
            table = binomials[size - place]
            member = rest if place == size - 1 else np.searchsorted(table, rest, "right") - 1
            chosen[rows, place] = count.members[member]
            rest = rest - table[member]
    return chosen


class Listing:
    """Hands out every scenario once. It may stop short once ``settings`` has expired."""

    def __init__(self, region: Region, settings: Settings) -> None:
        origin, counted, walked = region.joint.lower.copy(), [], []
        self.estimate = 1  # at least the number of scenarios
        for block, offset in zip(region.blocks, region.starts.tolist(), strict=False):
            counts, whole = counts_of(block)
            for count in counts:
                size, members = len(count.members), count.members + offset
                if count.least + count.most > size:  # mostly ones, as when a Parameter says what still works
                    origin[members] = 1
                    count = Count(members, size - count.most, size - count.least)
                self.estimate *= count.ways()
                if whole and count.most:
                    counted.append(replace(count, members=members))
            if not whole:
                walked.append((block, offset))
        self.flips, self.counts, self._settings = Flips(region.joint, origin), tuple(counted), settings
        self._ways = min(math.prod(count.ways() for count in counted), _MAX_RANK)
        self._source, self._heads, self._start = self._walked(walked), np.zeros((0, 0), np.intp), 0

    def take(self, size: int) -> Piece | None:
        """The next piece, of at most ``size`` scenarios. It is empty if the walk of a set found none in a while."""
        wanted = -(-(self._start + size) // self._ways)
        if len(self._heads) < wanted:
            parts, pause = [self._heads], self._settings.with_budget(0.05)
            for part in self._source:
                parts.append(part)
                if sum(map(len, parts)) >= wanted or pause.expired():
                    break
            if len(parts) == 1 and not len(self._heads):
                return None
            self._heads = stacked(parts)
        heads = self._heads[:wanted]
        piece = Piece(heads, self.counts, self._start, min(self._start + size, len(heads) * self._ways))
        finished, self._start = divmod(piece.stop, self._ways)
        self._heads = self._heads[finished:]
        return piece

    def _walked(self, blocks: Sequence[tuple[Polytope, int]]) -> Iterator[Ints]:
        """The product of the blocks that are not plain counts, with no factor stored whole."""
        if not blocks:
            yield np.zeros((1, 0), np.intp)
            return
        block, offset = blocks[-1]
        origin = self.flips.origin[offset : offset + block.size]
        for heads in self._walked(blocks[:-1]):
            if not len(heads):
                yield heads
                continue
            for points in walk(block, self._settings):
                tails = compacted(np.where(points != origin, offset + np.arange(block.size), -1))
                step = max(1, 50_000 // max(1, len(tails)))
                for start in range(0, len(heads), step):
                    some = heads[start : start + step]
                    charge(5e-5 + 1e-8 * len(some) * len(tails))
                    yield np.hstack([np.repeat(some, len(tails), axis=0), np.tile(tails, (len(some), 1))])

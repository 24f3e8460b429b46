"""Count and list the scenarios of a discrete set, lazily."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, combinations, islice

import numpy as np

from cvxcert.core.arrays import Floats, Ints, with_one
from cvxcert.core.region import Polytope, Region
from cvxcert.scenarios.branching import deciding, propagate
from cvxcert.solvers import maximise_linear
from cvxcert.solvers.settings import Settings

Ones = tuple[int, ...]  # the coordinates that are 1, of those that can move


@dataclass(frozen=True, eq=False)
class Count:
    """Between ``least`` and ``most`` of the coordinates ``members`` are 1."""

    members: Ints
    least: int
    most: int

    def ways(self) -> int:
        return sum(math.comb(len(self.members), ones) for ones in range(self.least, self.most + 1))

    def choices(self, offset: int) -> Iterator[Ones]:
        members = (self.members + offset).tolist()
        return chain.from_iterable(combinations(members, ones) for ones in range(self.least, self.most + 1))


def counts_of(polytope: Polytope) -> tuple[list[Count], bool]:
    """Read the rows that are counts of separate deciding coordinates, and say whether they are the whole set."""
    moving, chosen = polytope.free, deciding(polytope)
    constants = polytope.rows @ with_one(np.where(moving, 0.0, polytope.lower))
    matrix = polytope.rows[:, 1:]
    limits: dict[bytes, Count] = {}
    taken, whole = np.zeros(polytope.size, bool), bool((moving == chosen).all())
    for r, (constant, slack) in enumerate(zip(constants, polytope.row_slack, strict=True)):
        span = slice(matrix.indptr[r], matrix.indptr[r + 1])
        live = moving[matrix.indices[span]]
        members, slopes = np.sort(matrix.indices[span][live]), matrix.data[span][live]
        key, equality = members.tobytes(), polytope.equality[r]
        if not len(members):
            whole &= bool(constant >= -slack and (constant <= slack or not equality))
        elif (
            chosen[members].all()
            and (slopes == slopes[0]).all()
            and (key in limits or not taken[members].any())
        ):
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
    """An upper estimate of the number of scenarios of a discrete set; exact where its rows are counts."""
    total = 1
    for block in region.blocks:
        counts, whole = counts_of(block)
        ways = math.prod(count.ways() for count in counts)
        if not whole and ways > 10_000 and (found := _count_if_few(block)) is not None:
            ways = found
        total *= ways
    return float(min(total, 10**300))


def _count_if_few(block: Polytope) -> int | None:
    outcomes = list(islice(_branch(block), 1_000))
    return sum(z is not None for z in outcomes) if len(outcomes) < 1_000 else None


def _branch(block: Polytope) -> Iterator[Floats | None]:
    """Walk the binaries depth first, yielding each point, and ``None`` at every other node."""
    binaries = np.flatnonzero(block.binary)
    # Causes and other helpers go first, since they tend to force the rest.
    order = binaries[np.lexsort((block.visible[binaries], ~block.cause[binaries]))]
    needs_lp = bool((block.free & ~block.binary).any())
    stack = [(block.lower, block.upper)]
    while stack:
        bounds = propagate(block, *stack.pop())
        if bounds is not None and needs_lp:
            relaxed = replace(block, lower=bounds[0], upper=bounds[1], binary=np.zeros(block.size, bool))
            bounds = None if maximise_linear(relaxed, np.zeros(block.size), Settings()) is None else bounds
        if bounds is None:
            yield None
            continue
        lower, upper = bounds
        undecided = order[lower[order] < upper[order]]
        yield None if len(undecided) else lower
        if len(undecided):
            is_next = np.arange(block.size) == undecided[0]
            stack += [(lower, np.where(is_next, 0.0, upper)), (np.where(is_next, 1.0, lower), upper)]


def _walked(block: Polytope, offset: int, settings: Settings) -> Iterator[Ones]:
    moving = block.binary & block.free
    # Plain helpers can reach one scenario in many ways. Named causes are kept apart, for `minimal`.
    distinct = moving & (block.visible | block.cause)
    seen: set[bytes] = set()
    for z in _branch(block):
        if settings.expired():
            return
        if z is None:
            continue
        if (distinct != moving).any():
            key = np.packbits(z[distinct] > 0.5).tobytes()
            if key in seen:
                continue
            seen.add(key)
        yield tuple((np.flatnonzero(moving & (z > 0.5)) + offset).tolist())


def _product(sources: Sequence[Callable[[], Iterator[Ones]]]) -> Iterator[Ones]:
    """Like ``itertools.product``, which would hold each factor in memory."""
    if len(sources) == 1:
        return sources[0]()
    return (head + tail for head in _product(sources[:-1]) for tail in sources[-1]())


def list_ones(region: Region, settings: Settings) -> Iterator[Ones]:
    """Every scenario of a discrete set. It may stop short once ``settings`` has expired."""
    walked, counted = [], []
    for block, offset in zip(region.blocks, region.starts.tolist(), strict=False):
        counts, whole = counts_of(block)
        if whole:
            counted += [partial(count.choices, offset) for count in counts if count.most or count.least]
        else:
            walked.append(partial(_walked, block, offset, settings))
    return _product([*walked, *counted] or [lambda: iter([()])])


def points_of(polytope: Polytope, ones: Sequence[Ones]) -> Floats:
    """The coordinates of listed scenarios, a row each. Continuous helpers stay at their lower bounds."""
    points = np.tile(polytope.lower, (len(ones), 1))
    rows = np.repeat(np.arange(len(ones)), list(map(len, ones)))
    points[rows, np.fromiter(chain.from_iterable(ones), np.intp, len(rows))] = 1.0
    return points

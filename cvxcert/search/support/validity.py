"""The cube of scenarios across which one primal or dual solution holds.

With the solution put in, every row is affine in the 0/1 coordinates. So its least value over a cube is its value
at one point, less the harm of each flip that the cube allows. Nothing is assumed about which flips do harm.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cvxcert.core.arrays import Bools, Floats, Ints, with_one
from cvxcert.core.tensor import Tensor
from cvxcert.core.tolerances import EPSILON, NOISE, ROUNDING
from cvxcert.core.work import charge
from cvxcert.search.support.cubes import cube_of


@dataclass(frozen=True, eq=False)
class Around:
    """A 0/1 point, and the coordinates that a node lets rise from it: at most ``flips`` of them together."""

    point: Floats
    free: Bools
    flips: float = math.inf


@dataclass(frozen=True)
class Validity:
    """Across ``cube`` the rows hold, and the objective is at most ``value``."""

    cube: int
    value: float


class RowCheck:
    """Checks solutions of ``tensor``, whose row 0 is an objective and whose other rows are ``>= 0`` or ``== 0``.

    Only the coordinates ``movable`` ever change. Where a row can bear some flips but not all, those of the
    lowest ``rank`` are allowed first. ``margin`` is the share of the objective's terms that is added to it.
    """

    def __init__(
        self, tensor: Tensor, equality: Bools, movable: Bools, rank: Ints | None = None, margin: float = 0.0
    ) -> None:
        height, _, depth = tensor.shape
        t = replace(tensor, value=np.where(tensor.row == 0, -tensor.value, tensor.value))
        mirrored = t.where(equality[t.row] & (t.row > 0))
        row = np.concatenate([t.row, height + np.searchsorted(np.flatnonzero(equality), mirrored.row)])
        column, coordinate = (
            np.append(t.column, mirrored.column),
            np.append(t.coordinate, mirrored.coordinate),
        )
        value = np.append(t.value, -mirrored.value)
        self._height, self._margin, self._movable = height + int(equality.sum()), margin, movable
        every = Tensor(row, column, coordinate, value, (self._height, *t.shape[1:]))
        # A coefficient or constant is summed before it meets the rest of its row, and anew at each corner.
        # A big M that a flip cancels would otherwise swallow a small violation.
        moves, places = np.append(False, movable)[coordinate], row * t.shape[1] + column
        changing = np.unique(places[moves])
        changes = np.isin(places, changing)
        self._still, self._moving = every.where(~changes), every.where(changes)
        self._place = np.searchsorted(changing, places[changes])
        self._place_row, self._place_column = np.divmod(changing, t.shape[1])
        self._costs = every.where((row == 0) & (column > 0))

        pairs = row * depth + coordinate
        keys = np.unique(pairs[moves])
        self._row, self._coordinate = keys // depth, keys % depth - 1
        self._rank = np.zeros(len(keys), np.intp) if rank is None else rank[self._coordinate]
        self._pair = np.where(moves, np.searchsorted(keys, pairs), len(keys))[changes]
        charge(2e-3 + 2e-7 * len(value))

    def validity(self, y: Floats, around: Around, limit: float, allowed: float = math.inf) -> Validity | None:
        """A cube that holds ``around.point``; ``None`` if ``y`` misses a row or ``limit`` even there.

        Beyond rounding, a row may miss at the point by a tiny share of its terms, and all rows together by
        ``allowed``. Flips may add nothing to such a miss. With a finite ``around.flips``, the cube holds only
        for scenarios that obey that limit.
        """
        s, m, z, y = self._still, self._moving, with_one(around.point), with_one(y)
        charge(2.6e-4 + 4.6e-8 * (len(s.value) + len(m.value)))
        terms = s.value * z[s.coordinate] * y[s.column]
        still, still_sizes = self._by_row(s.row, terms), self._by_row(s.row, abs(terms) * (s.column > 0))
        if self._margin:
            still[0] -= self._margin * (abs(self._costs.value) @ abs(y[self._costs.column]))
        at_point, factors = z[m.coordinate], y[self._place_column]

        def corner(flipped: Ints) -> tuple[Floats, Floats]:
            """Each row's value after its own flips, and the size of the solution's terms in it."""
            is_flipped = np.zeros(len(self._row) + 1, bool)
            is_flipped[flipped] = True
            parts = m.value * np.where(is_flipped[self._pair], 1 - at_point, at_point)
            sums, gross = (_sum(self._place, part, len(factors)) for part in (parts, abs(parts)))
            moved = sums * (abs(sums) > EPSILON * gross) * factors  # what cancels but for rounding is 0
            sizes = self._by_row(self._place_row, abs(moved) * (self._place_column > 0))
            return still + self._by_row(self._place_row, moved), still_sizes + sizes

        values, sizes = corner(np.zeros(0, np.intp))
        floors = -ROUNDING * sizes
        floors[0] = -limit
        missed = ~(values >= floors)
        if missed.any():
            is_tiny = -values[missed] <= NOISE * sizes[missed]
            if missed[0] or not is_tiny.all() or -values[missed].sum() > allowed:
                return None
            floors[missed] = values[missed]

        def least(flipped: Ints) -> tuple[Floats, Bools]:
            after, sizes = corner(flipped)
            holds = after >= np.where(missed, floors, -ROUNDING * sizes)
            holds[0] = after[0] >= -limit
            return after, holds

        slopes = _sum(self._pair, m.value * y[m.column], len(self._row) + 1)[:-1]
        harms = (2 * around.point[self._coordinate] - 1) * slopes
        harmful = (harms > 0).nonzero()[0]
        (worst, holds), fixed = least(harmful), np.zeros(len(around.point), bool)
        breaking = harmful[~holds[self._row[harmful]]]
        if len(breaking):
            borne, counted, is_limited = self._bearable(breaking, harms, values - floors, around)
            after, holds = least(counted) if len(counted) else (values, holds)
            is_kept = np.zeros(len(harms), bool)
            is_kept[borne] = holds[self._row[borne]]
            fixed[self._coordinate[breaking[~is_kept[breaking]]]] = True
            if is_limited:  # the limit on flips follows from the failures so far
                fixed |= self._movable & (around.point > 0.5)
            if worst[0] < floors[0]:
                worst[0] = after[0] if after[0] >= floors[0] else values[0]
        is_one = around.point > 0.5
        return Validity(cube_of(fixed & ~is_one, fixed & is_one), -float(worst[0]))

    def _bearable(self, pairs: Ints, harms: Floats, slack: Floats, around: Around) -> tuple[Ints, Ints, bool]:
        """Guess the flips that each row can bear: those, the worst of them that can come together, and whether
        that is fewer. The guess rests on a running sum, so the caller checks it.
        """
        pairs = pairs[harms[pairs] <= slack[self._row[pairs]] * (1 + 1e-9)]
        if not len(pairs):
            return pairs, pairs, False
        is_free = around.free[self._coordinate[pairs]]
        is_crowded = np.bincount(self._row[pairs], is_free, self._height) > around.flips
        pairs = pairs[is_free | ~is_crowded[self._row[pairs]]]
        row, is_free = self._row[pairs], around.free[self._coordinate[pairs]]
        pairs = pairs[np.lexsort((harms[pairs], self._rank[pairs] * ~is_crowded[row], ~is_free, row))]
        row, place = self._row[pairs], np.arange(len(pairs))
        window = np.where(is_crowded[row], min(around.flips, len(pairs)), len(pairs)).astype(np.intp)
        running = np.append(0.0, np.cumsum(harms[pairs] / slack[row]))
        first = np.searchsorted(row, row)
        is_over = running[place + 1] - running[np.maximum(first, place + 1 - window)] > 1 + 1e-9
        overs = np.append(0, np.cumsum(is_over))
        is_borne = overs[place + 1] == overs[first]
        ends = first + np.bincount(row, is_borne, self._height).astype(np.intp)[row]
        is_counted = is_borne & (place >= ends - window)
        return pairs[is_borne], pairs[is_counted], bool((is_borne != is_counted).any())

    def _by_row(self, row: Ints, values: Floats) -> Floats:
        return _sum(row, values, self._height)


def _sum(index: Ints, values: Floats, size: int) -> Floats:
    return np.bincount(index, values, size).astype(float, copy=False)

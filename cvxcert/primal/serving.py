"""Does a solution serve a scenario: does it meet every row there, at a cost within the cutoff?

With a solution ``y`` put in, row ``i`` is affine in the scenario. Let ``r[i]`` be its residual, and ``g[i]`` the sum
of the magnitudes of its terms. A residual is worth its dual variable, which no cost bounds, so none is priced.
Instead ``y`` meets the row if ``r[i] <= ROUNDING * g[i]``, which the rounding of the data could explain as well.

Let ``v(t)`` be the optimum with each row relaxed by ``t * ROUNDING * g[i]``. It is convex, so
``v(0) - v(t) <= t * (v(0) - v(1))``. If the data determine the optimum to within the tolerance, residuals of ``t``
roundings are therefore worth at most ``t`` tolerances. A solution that far under the cutoff may have them, up to
``NOISE * g[i]``. Where a cost or a known dual variable shows that rounding is worth more, even that is refused.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.model.arrays import (
    Bools,
    Floats,
    Ints,
    Sparse,
    entry_rows,
    sparse,
    sum_by,
    sums_and_errors,
    with_one,
)
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import ACCURACY, EPSILON, NOISE, ROUNDING, TINY, TOLERANCE
from cvxcert.recourse.protocol import Optimum, Recourse


@dataclass(frozen=True, eq=False)
class Allowance:
    """In the units of a scaled LP: no residual may exceed ``caps``, and those of ``NOISE`` cost ``noise_cost``."""

    caps: Floats | float = math.inf  # for each row, or for all
    noise_cost: float = math.inf

    @property
    def cap(self) -> float:
        return float(np.min(self.caps))

    def residual(self, gross: Floats, share: float, rows: Ints | None = None) -> Floats:
        """The largest residual of ``rows``, or of any rows, whose terms add up to ``gross`` in magnitude."""
        caps = self.cap if rows is None or isinstance(self.caps, float) else self.caps[rows]
        return np.minimum(share * gross, caps)

    def given(self, slack: float) -> tuple[float, float]:
        """The ``share`` for a solution that costs ``slack`` less than the cutoff, and what to add to its cost."""
        return (NOISE, self.noise_cost) if self.noise_cost < slack else (ROUNDING, 0.0)


class KnownDuals:
    """For each row, the larger of the largest cost and its own dual variables so far. They only add refusals."""

    def __init__(self, inner: Recourse) -> None:
        self._inner, t = inner, inner.scaled
        sizes = abs(t.value) * inner.magnitudes[t.coordinate]
        self._largest = np.full(t.shape[0], sizes[(t.row == 0) & (t.column > 0)].max(initial=TINY**0.5))

    def note(self, optimum: Optimum) -> None:
        duals = optimum.multipliers / self._inner.units.multiplier[1:]
        self._largest[1:] = np.maximum(self._largest[1:], abs(duals))
        charge(1e-4 + 1e-7 * len(duals))

    def allowance(self, cutoff: float, settings: Settings) -> Allowance:
        if not math.isfinite(cutoff):
            return Allowance()
        unit = self._inner.units.objective
        margin = settings.margin(cutoff, max(settings.tolerance, ACCURACY)) / unit
        noise_cost = NOISE / ROUNDING * settings.margin(cutoff, TOLERANCE) / unit
        return Allowance(0.1 * margin / self._largest, noise_cost)


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """A 0/1 point, and the coordinates that may rise from it: at most ``flips`` of them together."""

    point: Floats
    free: Bools
    flips: float = math.inf


@dataclass(frozen=True, eq=False)
class MovingEntries:
    """The coefficients and constants that scenarios move, at the point ``z``, and their ``slopes`` from there.

    One that is summed with a big M has ``lost`` digits, which matter once a scenario cancels the M.
    """

    z: Floats
    coefficients: Floats
    lost: Floats
    slopes: Sparse

    def changes(self, moves: Sparse) -> Sparse:
        """How they change, for each row of ``moves``."""
        changes = moves @ self.slopes
        before = self.coefficients[changes.indices]
        changes.data = _unless_cancelled(before + changes.data, abs(before) + abs(changes.data)) - before
        charge(2e-4 + 5e-8 * changes.nnz)
        return changes


@dataclass(frozen=True, eq=False)
class RowValues:
    """One solution's rows at an origin, as the part that no scenario moves and the part that one may.

    ``to_rows`` takes changes of the coefficients to changes of the rows, whose rounding is at most ``error``.
    """

    still: Floats
    still_gross: Floats
    moving: Floats
    moving_gross: Floats
    error: Floats
    to_rows: Sparse
    source: Ints  # the LP's row behind each, since an equality counts as two

    def costs(self, changes: Sparse, cutoff: float, allowance: Allowance) -> Floats:
        """A bound on the optimum for each row of ``changes``; ``inf`` where the solution is not feasible."""
        count, moved, before = changes.shape[0], changes @ self.to_rows, self.still + self.moving
        charge(3e-4 + 1e-7 * (count + moved.nnz) + 5e-9 * changes.nnz + 2e-8 * len(before))
        share, extra = allowance.given(cutoff + before[0])
        owner, row = entry_rows(moved), moved.indices
        moving = self.moving[row] + moved.data
        after = self.still[row] + moving
        # A row that is broken at the origin counts against every scenario, until one mends it.
        allowed = allowance.residual(self.still_gross + self.moving_gross, share, self.source)
        was_broken = ~(before >= -allowed)
        gross = self.still_gross[row] + abs(moving)
        holds = after - self.error[row] >= -allowance.residual(gross, share, self.source[row])
        was_broken[0], is_cost = False, row == 0
        broken = was_broken.sum() + sum_by(owner, 1.0 * ~(holds | is_cost) - was_broken[row], count)
        costs = np.full(count, -before[0])
        costs[owner[is_cost]] = -after[is_cost]
        costs += self.error[0] * (self.error[0] > ACCURACY * abs(costs))  # where a large penalty cancels
        return np.where(broken == 0, costs + extra, np.inf)


class RowCheck:
    """Checks solutions of ``tensor``, whose row 0 is an objective and whose other rows are ``>= 0`` or ``== 0``.

    It answers for a list of scenarios, by ``entries_at`` and ``values``, or for a ``cube`` of 0/1 points.
    Only the coordinates ``movable`` ever change. Where a row can bear some flips but not all, those of the
    lowest ``rank`` are allowed first. ``margin`` is the share of the objective's terms that is added to it.
    """

    def __init__(
        self, tensor: Tensor, equality: Bools, movable: Bools, rank: Ints | None = None, margin: float = 0.0
    ) -> None:
        height, _, depth = tensor.shape
        t = tensor.with_objective_negated()
        mirrored = t.where(equality[t.row] & (t.row > 0))
        row = np.concatenate([t.row, height + np.searchsorted(np.flatnonzero(equality), mirrored.row)])
        column, value = np.append(t.column, mirrored.column), np.append(t.value, -mirrored.value)
        coordinate = np.append(t.coordinate, mirrored.coordinate)
        self._height, self._margin, self._movable = height + int(equality.sum()), margin, movable
        self._source = np.r_[np.arange(height), np.flatnonzero(equality)]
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

    def entries_at(self, point: Floats) -> MovingEntries:
        z, m, size = with_one(point), self._moving, len(self._place_row)
        lost = abs(sums_and_errors(self._place, m.value * z[m.coordinate], size)[1])
        slopes = sparse(m.coordinate, self._place, m.value, (m.shape[2], size))[1:]
        return MovingEntries(z, self._coefficients(z[m.coordinate]), lost, slopes)

    def values(self, y: Floats, origin: MovingEntries) -> RowValues:
        y, row = with_one(y), self._place_row
        factors = y[self._place_column]
        terms = origin.coefficients * factors
        gross, is_sum = self._by_row(row, abs(terms)), self._by_row(row, factors != 0) > 1
        error = 2 * self._by_row(row, origin.lost * abs(factors)) + EPSILON * gross * is_sum
        to_rows = sp.csr_array((factors, row, np.arange(len(row) + 1)), (len(row), self._height))
        still = self._still_part(y, origin.z)
        return RowValues(*still, self._by_row(row, terms), gross, error, to_rows, self._source)

    def cube(
        self, y: Floats, around: Neighbourhood, cutoff: float, allowance: Allowance
    ) -> tuple[Bools, float] | None:
        """The coordinates that must stay as in ``around.point`` for ``y`` to serve, and a bound on the optimum then.

        ``None`` if ``y`` does not even serve that point. A row's least value is its value at the point, less the
        harm of each flip that is allowed. With a finite ``around.flips``, the answer holds only within that limit.
        """
        m, z, y = self._moving, with_one(around.point), with_one(y)
        still, still_gross = self._still_part(y, z)
        charge(5e-8 * len(m.value))
        at_point, factors = z[m.coordinate], y[self._place_column]

        def corner(flipped: Ints) -> tuple[Floats, Floats]:
            """Each row's value after its own flips, and the magnitude of its terms."""
            is_flipped = np.zeros(len(self._row) + 1, bool)
            is_flipped[flipped] = True
            terms = self._coefficients(np.where(is_flipped[self._pair], 1 - at_point, at_point)) * factors
            row = self._place_row
            return still + self._by_row(row, terms), still_gross + self._by_row(row, abs(terms))

        values, gross = corner(np.zeros(0, np.intp))
        share, extra = allowance.given(cutoff + values[0])

        def floors_of(gross: Floats) -> Floats:
            floors = -allowance.residual(gross, share, self._source)
            floors[0] = extra - cutoff
            return floors

        def least(flipped: Ints) -> tuple[Floats, Bools]:
            after, gross = corner(flipped)
            return after, after >= floors_of(gross)

        if not (values >= (floors := floors_of(gross))).all():
            return None
        slopes = sum_by(self._pair, m.value * y[m.column], len(self._row) + 1)[:-1]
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
        return fixed, min(extra - float(worst[0]), cutoff)

    def _bearable(
        self, pairs: Ints, harms: Floats, slack: Floats, around: Neighbourhood
    ) -> tuple[Ints, Ints, bool]:
        """For each row, choose the binaries that may flip without breaking it, ``around.flips`` of them at once.

        Return the allowed (row, binary) pairs, the subset with the largest joint effect, and whether the limit on
        flips was used. The choice rests on a running sum, so ``cube`` checks it.
        """
        pairs = pairs[harms[pairs] <= slack[self._row[pairs]] * (1 + ACCURACY)]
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
        is_over = running[place + 1] - running[np.maximum(first, place + 1 - window)] > 1 + ACCURACY
        overs = np.append(0, np.cumsum(is_over))
        is_borne = overs[place + 1] == overs[first]
        ends = first + np.bincount(row, is_borne, self._height).astype(np.intp)[row]
        is_counted = is_borne & (place >= ends - window)
        return pairs[is_borne], pairs[is_counted], bool((is_borne != is_counted).any())

    def _coefficients(self, coordinates: Floats) -> Floats:
        """The coefficients and constants that move, given the coordinate of each of their terms."""
        parts, size = self._moving.value * coordinates, len(self._place_row)
        return _unless_cancelled(sum_by(self._place, parts, size), sum_by(self._place, abs(parts), size))

    def _still_part(self, y: Floats, z: Floats) -> tuple[Floats, Floats]:
        s = self._still
        charge(2.6e-4 + 3e-8 * (len(s.value) + len(self._place_row)))
        terms = s.value * z[s.coordinate] * y[s.column]
        values = self._by_row(s.row, terms)
        if self._margin:
            values[0] -= self._margin * (abs(self._costs.value) @ abs(y[self._costs.column]))
        return values, self._by_row(s.row, abs(terms) * (s.column > 0))

    def _by_row(self, row: Ints, values: Floats | Bools) -> Floats:
        return sum_by(row, values, self._height)


def _unless_cancelled(sums: Floats, gross: Floats) -> Floats:
    return np.asarray(sums * (abs(sums) > EPSILON * gross))

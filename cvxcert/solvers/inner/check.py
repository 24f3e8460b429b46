"""Check a solver's answer to an LP against the LP's own numbers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxcert.core.arrays import Bools, Floats, Ints, sum_by

EPSILON = float(np.finfo(float).eps)
ROUNDING = 16 * EPSILON  # a sum this small beside its terms is zero, for all that floats can tell
NOISE = 1e-13  # the same for numbers that come from a longer computation
ACCURACY = 1e-9  # of the optimal value, relative
FEASIBILITY = 1e-10  # an LP counts as feasible if changing its numbers by this fraction makes it so
_BASIS_NOISE = 1e-11  # of a row's terms: what factorising a large basis leaves of an exact 0
_NOISY_ACCURACY = 1e-7  # of the optimal value, where such noise is all that is missed
_TAME_SPREAD = 1e3  # of a matrix that cannot magnify such noise to anything that matters
_NEGLIGIBLE = 1e-12  # a violation, beside the smallest number of its kind in the data


@dataclass(frozen=True, eq=False)
class NumericLP:
    """Minimise ``offset + cost @ x`` subject to ``A @ x >= rhs`` or ``== rhs``, and the bounds.

    ``A`` is given by triplets. ``unit`` is the size of a value below which its accuracy is absolute instead of
    relative. The errors say how far rounding may have moved each right-hand side, and each variable's bounds.
    """

    row: Ints
    column: Ints
    entry: Floats
    rhs: Floats
    equality: Bools
    cost: Floats
    offset: float
    lower: Floats
    upper: Floats
    unit: float
    rhs_error: Floats
    bound_error: Floats
    seconds_left: Callable[[], float] = lambda: math.inf  # for refining a solution

    def activities(self, x: Floats) -> tuple[Floats, Floats]:
        """``A @ x``, and the sum of the sizes of its terms."""
        return _sums(self.row, self.entry * x[self.column], len(self.rhs))

    def prices(self, y: Floats) -> tuple[Floats, Floats]:
        """``y @ A``, and the sum of the sizes of its terms."""
        return _sums(self.column, self.entry * y[self.row], len(self.cost))

    def signed(self, y: Floats) -> Floats:
        return np.where(self.equality, y, np.maximum(y, 0.0))


def _sums(index: Ints, terms: Floats, size: int) -> tuple[Floats, Floats]:
    return sum_by(index, terms, size), sum_by(index, abs(terms), size)


def _unless_rounding(sums: Floats, sizes: Floats) -> Floats:
    return sums * (abs(sums) > ROUNDING * sizes)


@dataclass(frozen=True)
class Range:
    """The least and the greatest size among some numbers, leaving out 0 and infinity."""

    least: float = math.inf
    greatest: float = 0.0

    def including(self, numbers: Floats) -> "Range":
        if not numbers.size:
            return self
        sizes = abs(numbers)
        least, greatest = sizes[sizes > 0].min(initial=self.least), sizes[sizes < math.inf].max(initial=0.0)
        return Range(float(least), max(self.greatest, float(greatest)))


@dataclass(frozen=True)
class DataRanges:
    """The ranges of an LP's data, from which the worth of a small violation is estimated."""

    entries: Range
    sides: Range  # with the bounds
    costs: Range

    @staticmethod
    def of(lp: NumericLP) -> "DataRanges":
        sides = np.concatenate([lp.rhs, lp.lower, lp.upper])
        return DataRanges(*(Range().including(numbers) for numbers in (lp.entry, sides, lp.cost)))

    @cached_property
    def spread(self) -> float:
        """How much one step through the matrix can magnify a number."""
        return max(1.0, self.entries.greatest) / min(1.0, self.entries.least)

    def is_harmless(self, primal_violation: float, dual_violation: float, allowed: float) -> bool:
        """Whether violations this small are noise, and with rounding can move the value by ``allowed`` at most."""
        sides, costs = self.sides, self.costs
        worth = (
            primal_violation + EPSILON * sides.greatest
        ) * costs.greatest + dual_violation * sides.greatest
        return (
            self.spread <= _TAME_SPREAD  # on a wider matrix, HiGHS's own measures of violation miss some
            and worth * self.spread <= allowed
            and 0 <= primal_violation <= _NEGLIGIBLE * min(1.0, sides.least)
            and 0 <= dual_violation <= _NEGLIGIBLE * min(1.0, costs.least)
        )


class Candidate:
    """A primal and a dual solution, moved inside their bounds, and by how much they then miss optimality."""

    def __init__(self, lp: NumericLP, x: Floats, y: Floats) -> None:
        self.lp, self.x, self.y = lp, np.minimum(np.maximum(x, lp.lower), lp.upper), lp.signed(y)
        self.value = lp.offset + float(lp.cost @ self.x)
        activities, sizes = lp.activities(self.x)
        self.row_sizes = sizes + abs(lp.rhs)
        self.slacks = _unless_rounding(activities - lp.rhs, self.row_sizes)
        prices, sizes = lp.prices(self.y)
        self.column_sizes = sizes + abs(lp.cost)
        self.reduced_costs = _unless_rounding(lp.cost - prices, self.column_sizes)

    def misses(self, forgiven: Floats | float = 0.0) -> tuple[Floats, Floats, Floats, Floats]:
        """The violation of each row and each dual row, and the share of each in the duality gap."""
        lp, reduced = self.lp, self.reduced_costs
        slacks = np.maximum(abs(self.slacks) - forgiven, 0.0)
        room = np.where(reduced > 0, self.x - lp.lower, lp.upper - self.x)
        is_open = room == math.inf
        column_gaps = abs(reduced) * np.where(is_open, abs(self.x), room)
        return (
            slacks * (lp.equality | (self.slacks < 0)),
            abs(reduced) * is_open,
            slacks * abs(self.y),
            column_gaps,
        )

    def if_accurate(self, ranges: DataRanges, forgiven: Floats | float = 0.0) -> "Candidate | None":
        """This candidate, or else the same without the entries that may be rounding errors, if it is accurate.

        A row of nothing but such entries is violated by its whole size, and no refinement mends that.
        """
        if self.is_accurate(ranges, forgiven):
            return self
        for share in (NOISE, 100 * NOISE):
            x, y = (v * (abs(v) > share * abs(v).max(initial=0.0)) for v in (self.x, self.y))
            if (cleaned := Candidate(self.lp, x, y)).is_accurate(ranges, forgiven):
                return cleaned
        return self if ranges.spread <= _TAME_SPREAD and self.is_backward_stable(ranges) else None

    def is_backward_stable(self, ranges: DataRanges) -> bool:
        """Whether this is the optimum of an LP that differs from ours by noise that is worth next to nothing."""
        primal, dual, row_gaps, column_gaps = self.misses()
        error, sides, costs = float(row_gaps.sum() + column_gaps.sum()), ranges.sides, ranges.costs
        for missed, sizes, own, other, solution in (
            (primal, self.row_sizes, sides, costs, self.y),
            (dual, self.column_sizes, costs, sides, self.x),
        ):
            stray = min(10 * NOISE * sizes.max(initial=0.0), FEASIBILITY * own.least)  # from rows nearby
            if (missed > _BASIS_NOISE * sizes + stray).any():
                return False
            error += float(missed.sum()) * max(other.greatest, float(abs(solution).max(initial=0.0)))
        return error <= _NOISY_ACCURACY * max(self.lp.unit, abs(self.value))

    def is_accurate(self, ranges: DataRanges, forgiven: Floats | float = 0.0) -> bool:
        """Whether ``value`` is the optimum to within ``ACCURACY``.

        A violated row often has the dual value 0, which says nothing of what mending it costs. So it is
        priced at the largest cost or dual value, magnified twice by the matrix; a dual row likewise.
        """
        primal, dual, row_gaps, column_gaps = self.misses(forgiven)
        error, sides, costs = float(row_gaps.sum() + column_gaps.sum()), ranges.sides, ranges.costs
        for missed, sizes, own, other, solution in (
            (primal, self.row_sizes, sides, costs, self.y),
            (dual, self.column_sizes, costs, sides, self.x),
        ):
            if total := float(missed.sum()):
                if (missed > FEASIBILITY * sizes + NOISE * min(1.0, own.least) / ranges.spread).any():
                    return False
                error += total * max(other.greatest, float(abs(solution).max())) * ranges.spread**2
        return error <= ACCURACY * max(self.lp.unit, abs(self.value))


def _without_noise(ray: Floats) -> list[Floats]:
    """A solver's ray, then the same without the entries that may be rounding errors."""
    return [ray, ray * (abs(ray) > NOISE * abs(ray).max(initial=0.0))]


def infeasibility(lp: NumericLP, dual_ray: Floats) -> tuple[float, bool]:
    """By how much the rows, weighted by the ray, must miss; and whether that proves the LP infeasible.

    The miss is ``-inf`` if the ray is no Farkas ray.
    """
    for ray in _without_noise(lp.signed(dual_ray)):
        slopes, sizes = lp.prices(ray)
        best = np.where(slopes > 0, lp.upper, lp.lower)
        used = (slopes != 0) & (np.isfinite(best) | (abs(slopes) > NOISE * sizes))
        terms = np.concatenate([ray * lp.rhs, -slopes[used] * best[used]])
        if np.isfinite(terms).all():
            miss = float(terms.sum())
            error = abs(ray) @ lp.rhs_error + abs(slopes) @ lp.bound_error
            return miss, bool(miss > FEASIBILITY * abs(terms).sum() + error)
    return -math.inf, False


def is_improving_ray(lp: NumericLP, primal_ray: Floats) -> bool:
    """Whether the cost falls without end along this direction, which the bounds must leave open."""
    for ray in _without_noise(primal_ray):
        slopes, sizes = lp.activities(ray)
        stays_feasible = (np.where(lp.equality, abs(slopes), -slopes) <= NOISE * sizes).all()
        if stays_feasible and lp.cost @ ray < -ROUNDING * (abs(lp.cost) @ abs(ray)):
            return True
    return False

"""Check a solver's answer to an LP against the LP's own numbers.

For ``x`` within its bounds and ``y`` of the right signs, with ``slacks = A @ x - rhs`` and ``reduced = cost - y @ A``,

    value - (the bound that y proves) = y @ slacks + reduced @ (x - the bound that each reduced cost points to).

The value is the optimum if no row is violated, no reduced cost points to an infinite bound, and that gap is small.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Floats, Ints, Sparse, sum_by, without_small
from cvxcert.model.tolerances import ACCURACY, EPSILON, NOISE, RESOLUTION, ROUNDING, SOLVER_TOLERANCE, TINY
from cvxcert.recourse.lp.runs import Deadline

_TAME_SPREAD = 1e3  # of a matrix that cannot magnify noise to anything that matters


@dataclass(frozen=True, eq=False)
class NumericLP:
    """Minimise ``offset + cost @ x`` subject to ``A @ x >= rhs`` or ``== rhs``, and the bounds.

    ``A`` is given by triplets. ``unit`` is the size of a value below which its accuracy is absolute instead of
    relative. The errors say how far rounding may have moved each right-hand side, each lower and each upper bound,
    and, relatively, the entries of ``A``.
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
    entry_error: float = NOISE
    deadline: Deadline = field(default_factory=Deadline)
    products: tuple[Sparse, ...] = ()  # A, abs(A) and their transposes, where one matrix serves many solves

    def activities(self, x: Floats) -> tuple[Floats, Floats]:
        """``A @ x``, and the sum of the sizes of its terms."""
        if self.products:
            return self.products[0] @ x, self.products[1] @ abs(x)
        return _sums(self.row, self.entry * x[self.column], len(self.rhs))

    def prices(self, y: Floats) -> tuple[Floats, Floats]:
        """``y @ A``, and the sum of the sizes of its terms."""
        if self.products:
            return self.products[2] @ y, self.products[3] @ abs(y)
        return _sums(self.column, self.entry * y[self.row], len(self.cost))

    @property
    def rounding(self) -> float:
        """The share of its terms that rounding leaves in a row or a column. It grows with their length."""
        length = len(self.entry) / (1 + len(self.rhs) + len(self.cost))
        return ROUNDING * math.sqrt(max(1.0, length)) if self.entry_error else ROUNDING

    def is_unchanged_along(self, direction: Floats) -> bool:
        """Whether a direction moves only free variables, and changes no row and no cost but for rounding."""
        direction = without_small(direction, NOISE)
        slopes, sizes = self.activities(direction)
        return bool(
            (np.isinf(self.lower) & np.isinf(self.upper))[direction != 0].all()
            and (abs(slopes) <= NOISE * sizes).all()
            and abs(self.cost @ direction) <= NOISE * (abs(self.cost) @ abs(direction))
        )

    def signed(self, y: Floats) -> Floats:
        return np.where(self.equality, y, np.maximum(y, 0.0))


def _sums(index: Ints, terms: Floats, size: int) -> tuple[Floats, Floats]:
    return sum_by(index, terms, size), sum_by(index, abs(terms), size)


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
        return max(1.0, self.entries.greatest) / min(1.0, max(self.entries.least, EPSILON**2))

    def is_harmless(self, primal_violation: float, dual_violation: float, allowed: float) -> bool:
        """Whether violations this small are noise, and with rounding can move the value by ``allowed`` at most."""
        sides, costs = self.sides, self.costs
        of_rows = (primal_violation + EPSILON * sides.greatest) * costs.greatest
        primal_noise = min(10 * NOISE * min(1.0, sides.least), 4 * ROUNDING * sides.greatest)
        return (
            self.spread <= _TAME_SPREAD  # on a wider matrix, HiGHS's own measures of violation miss some
            and (of_rows + dual_violation * sides.greatest) * self.spread <= allowed
            and 0 <= primal_violation <= primal_noise
            and 0 <= dual_violation <= 10 * NOISE * min(1.0, costs.least)
        )


class Candidate:
    """A primal and a dual solution, moved inside their bounds, and by how much they then miss optimality."""

    def __init__(self, lp: NumericLP, x: Floats, y: Floats) -> None:
        self.lp, self.x, self.y = lp, np.minimum(np.maximum(x, lp.lower), lp.upper), lp.signed(y)
        value, terms = lp.offset + float(lp.cost @ self.x), abs(lp.offset) + abs(lp.cost) @ abs(self.x)
        self.value = value if abs(value) > 4 * EPSILON * terms else 0.0
        (activities, in_rows), (prices, in_columns) = lp.activities(self.x), lp.prices(self.y)
        self.row_sizes, self.column_sizes = in_rows + abs(lp.rhs), in_columns + abs(lp.cost)
        slacks, reduced = activities - lp.rhs, lp.cost - prices
        self.slacks = slacks * (abs(slacks) > lp.rounding * self.row_sizes)
        self.reduced_costs = reduced * (abs(reduced) > lp.rounding * self.column_sizes)
        charge((1 + len(lp.entry) / (20_000 if lp.products else 4_000)) / 8_000)

    def proved_range(self) -> tuple[float, float]:
        """What ``y`` and ``x`` prove of the optimum, however far apart they are."""
        primal, dual, row_gaps, column_gaps = self.misses()
        lower = -math.inf if dual.any() else self.value - float(row_gaps.sum() + column_gaps.sum())
        return lower, math.inf if primal.any() else self.value

    def misses(self, forgiven: Floats | float = 0.0) -> tuple[Floats, Floats, Floats, Floats]:
        """The violation of each row and each dual row, and the share of each in the duality gap."""
        lp, reduced = self.lp, self.reduced_costs
        slacks = np.maximum(abs(self.slacks) - forgiven, 0.0)
        room = np.where(reduced > 0, self.x - lp.lower, lp.upper - self.x)
        is_open = room == math.inf
        column_gaps = abs(reduced) * np.where(is_open, abs(self.x), room)
        is_violated = lp.equality | (self.slacks < 0)
        return slacks * is_violated, abs(reduced) * is_open, slacks * abs(self.y), column_gaps

    def if_accurate(self, ranges: DataRanges, forgiven: Floats | float = 0.0) -> "Candidate | None":
        """This candidate, or else the same without the entries that may be rounding errors, if it is accurate.

        A row of nothing but such entries is violated by its whole size, and no refinement mends that.
        """
        if self.is_accurate(ranges, forgiven):
            return self
        for share in (NOISE, 100 * NOISE):
            x, y = without_small(self.x, share), without_small(self.y, share)
            if (cleaned := Candidate(self.lp, x, y)).is_accurate(ranges, forgiven):
                return cleaned
        return self if ranges.spread <= _TAME_SPREAD and self.is_backward_stable(ranges) else None

    def is_backward_stable(self, ranges: DataRanges, row_share: float = 4 * ROUNDING) -> bool:
        """Whether this is the optimum of an LP that differs from ours by noise that is worth next to nothing.

        A row may miss by ``row_share`` of its own terms, and by noise that reaches it from the largest row.
        """
        primal, dual, row_gaps, column_gaps = self.misses()
        error, sides, costs = float(row_gaps.sum() + column_gaps.sum()), ranges.sides, ranges.costs
        for missed, share, sizes, own, other, solution in (
            (primal, row_share, self.row_sizes, sides, costs, self.y),
            (dual, RESOLUTION, self.column_sizes, costs, sides, self.x),
        ):
            stray = min(min(share, 10 * NOISE) * sizes.max(initial=0.0), 10 * RESOLUTION * own.least)
            if (missed > share * sizes + stray).any():
                return False
            error += float(missed.sum()) * max(other.greatest, float(abs(solution).max(initial=0.0)))
        rounding = ROUNDING * float(abs(self.y) @ self.row_sizes) if row_share >= NOISE else 0.0
        return error <= SOLVER_TOLERANCE * max(self.lp.unit, abs(self.value)) + rounding

    def is_accurate(self, ranges: DataRanges, forgiven: Floats | float = 0.0) -> bool:
        """Whether ``value`` is the optimum to within ``ACCURACY``.

        A violated row often has the dual value 0, which says nothing of what mending it costs. So it is
        priced at the largest cost or dual value, magnified twice by the matrix; a dual row likewise.
        """
        primal, dual, row_gaps, column_gaps = self.misses(forgiven)
        error, sides, costs = float(row_gaps.sum() + column_gaps.sum()), ranges.sides, ranges.costs
        for missed, share, sizes, own, other, solution in (
            (primal, 4 * ROUNDING, self.row_sizes, sides, costs, self.y),
            (dual, 10 * RESOLUTION, self.column_sizes, costs, sides, self.x),
        ):
            if total := float(missed.sum()):
                if (missed > share * sizes + ROUNDING * min(1.0, own.least) / ranges.spread).any():
                    return False
                error += total * max(other.greatest, float(abs(solution).max())) * ranges.spread**2
        return error <= ACCURACY * max(self.lp.unit, abs(self.value))


def infeasibility(lp: NumericLP, dual_ray: Floats) -> tuple[float, bool]:
    """By how much the rows, weighted by the ray, must miss; and whether that proves the LP infeasible.

    The miss is ``-inf`` if the ray is no Farkas ray. It is a proof if rounding cannot explain it: that in the data,
    and that in the ray, which shows in the slopes of unbounded variables.
    """
    for ray in (signed := lp.signed(dual_ray), without_small(signed, NOISE)):
        slopes, sizes = lp.prices(ray)
        best = np.where(slopes > 0, lp.upper, lp.lower)
        used = (slopes != 0) & (np.isfinite(best) | (abs(slopes) > NOISE * sizes))
        terms = np.concatenate([ray * lp.rhs, -slopes[used] * best[used]])
        if np.isfinite(terms).all():
            miss = float(terms.sum())
            share = ROUNDING + lp.entry_error + 10 * (abs(slopes) / (sizes + TINY))[~used].max(initial=0.0)
            error = abs(ray) @ lp.rhs_error + abs(slopes) @ np.where(slopes > 0, *lp.bound_error[::-1])
            return miss, bool(miss > share * abs(terms).sum() + error)
    return -math.inf, False


def is_improving_ray(lp: NumericLP, primal_ray: Floats) -> bool:
    """Whether the cost falls without end along this direction, which the bounds must leave open."""
    for ray in (primal_ray, without_small(primal_ray, NOISE)):
        slopes, sizes = lp.activities(ray)
        stays_feasible = (np.where(lp.equality, abs(slopes), -slopes) <= NOISE * sizes).all()
        if stays_feasible and lp.cost @ ray < -ROUNDING * (abs(lp.cost) @ abs(ray)):
            return True
    return False

"""The bound that one solution proves for a part of the set, given ranges for the dual variables.

At a solution ``y``, row ``i`` is an affine function ``g[i]`` of the scenario. By weak duality the dual objective is
at most ``g[0] - sum(m[i] * g[i])``. Each ``g[i]`` is written as a sum of pieces with one coordinate each, and each
piece takes the worse end of the range of ``m[i]``. What results is convex in each coordinate by itself, so it is
greatest at an end of that coordinate's range. This is the dual of McCormick's relaxation.
"""

from collections import defaultdict
from fractions import Fraction
from itertools import chain

from cvxcert.checker.format.content import Leaf
from cvxcert.checker.limits import MeteredDomain
from cvxcert.checker.rational.affine import Affine, Unproved, require, scaled
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number
from cvxcert.checker.row_violations import (
    Proved,
    ResidualByRow,
    common_denominator,
    power_of_two_in,
    scaled_terms,
    times_scale,
    whole,
)
from cvxcert.checker.rules.ranges import Limit, Ranges
from cvxcert.checker.tree.part import NodeRanges, sides_of


class LeafBounds:
    """Data, values and ranges are each stored times a common denominator, so that most numbers are ints."""

    def __init__(self, lp: ExactLP, domain: MeteredDomain, ranges: Ranges) -> None:
        self._lp, self._meter, sides = lp, domain.meter, sides_of(domain)
        functions = [*sides.values(), *(f for row in lp.rows.values() for f in row.values())]
        self._meter.spend(sum(map(len, functions)))
        self._data_scale = scale = power_of_two_in(a for f in functions for a in f.values())
        self._range_scale = power_of_two_in(end for ends in ranges.values() for end in ends if end)
        self._sides = {key: {k: times_scale(a, scale) for k, a in f.items()} for key, f in sides.items()}
        self._terms = scaled_terms(lp, scale)
        self._constants: dict[int, Affine] = {i: {} for i in lp.rows}
        for i, k, a in self._terms.pop(0):
            self._constants[i][k] = a
        self._coordinates = {i: lp.coordinates_in(i) for i in lp.rows}
        # Row 0 counts once, as if its dual variable were -1.
        self._ranges = {i: self._scaled(*ends) for i, ends in {0: (-1, -1), **ranges}.items()}
        constants = ((i, f, self._ranges[i][0]) for i, f in self._constants.items() if f)
        self._unmet_at_zero = [i for i, f, lower in constants if lower != 0 or domain.least_in_box(f) < 0]

    def _scaled(self, low: Limit, high: Limit) -> tuple[Limit, Limit]:
        return low and times_scale(low, self._range_scale), high and times_scale(high, self._range_scale)

    def bound(self, leaf: Leaf, part: NodeRanges, narrowed: Ranges) -> Proved:
        scale = common_denominator(chain(leaf.solution.values(), leaf.weights.values(), leaf.shares.values()))
        ranges = {i: self._scaled(*ends) for i, ends in narrowed.items()}
        rows = self._rows_at(leaf, scale, [*self._unmet_at_zero, *narrowed, *(i for i, _ in leaf.weights)])
        for (i, r), weight in leaf.weights.items():
            low = (ranges.get(i) or self._ranges[i])[0]
            has_sign = i == 0 or (low is not None and low >= 0)
            require(has_sign, f"the dual variable {i} has a weight, but no sign")
            self._use_side(rows[i], i, (r, 1 if weight >= 0 else -1), abs(whole(weight, scale)), part)

        lower, upper, unit = part.lower, part.upper, scale * self._data_scale
        at_lower: dict[int, Number] = defaultdict(int)
        at_upper: dict[int, Number] = defaultdict(int)
        loosening: ResidualByRow = {}
        for i, g in rows.items():
            low, high = ranges.get(i) or self._ranges[i]
            if low == 0 and (high == 0 or _least(g, lower, upper) >= 0):
                continue
            if low is None or high is None:
                under, over = -_least(g, lower, upper), -_least(scaled(g, -1), lower, upper)
                if (residual := max(under if high is None else 0, over if low is None else 0)) > 0:
                    loosening[i] = Fraction(residual, unit)
                low, high = finite_ends(low, high)
            rest, coordinates = g.pop(0, 0), self._coordinates[i] if i else list(g)
            if len(coordinates) > 1:
                self._meter.spend(4 * len(coordinates))
            for k in coordinates or [0]:  # the last takes what the shares leave of the constant
                if not coordinates or k == coordinates[-1]:
                    share = rest
                elif share := whole(leaf.shares[i, k], unit) if i and (i, k) in leaf.shares else 0:
                    rest -= share
                slope = g.get(k, 0)
                piece = share + slope * lower[k]
                at_lower[k] -= piece * (low if piece > 0 else high)
                piece = share + slope * upper[k]
                at_upper[k] -= piece * (low if piece > 0 else high)
        total = sum(map(max, at_lower.values(), at_upper.values()))
        return Proved(Fraction(total, unit * self._range_scale), loosening)

    def _rows_at(self, leaf: Leaf, scale: int, wanted: list[int]) -> dict[int, Affine]:
        """The rows that the solution moves, and those ``wanted``. All others hold, at no gain."""
        solution = dict(leaf.solution.items())
        require(self._constants.keys() >= set(wanted), "it names a row that the LP lacks")
        require(self._terms.keys() >= solution.keys(), "it gives a value to a column that is no variable")
        rows: dict[int, Affine] = defaultdict(dict, {i: {} for i in wanted})
        work = len(wanted)
        for j, value in solution.items():
            if value < 0 and j in self._lp.nonneg:
                raise Unproved(f"{self._lp.column_names[j]} is negative")
            y, terms = whole(value, scale), self._terms[j]
            work += len(terms)
            for i, k, a in terms:
                g = rows[i]
                g[k] = g.get(k, 0) + a * y
        for i, g in rows.items():
            work += len(self._constants[i])
            for k, a in self._constants[i].items():
                g[k] = g.get(k, 0) + a * scale
        self._meter.spend(2 * work * (1 + scale.bit_length() // 256))
        return rows

    def _use_side(self, g: Affine, i: int, key: tuple[int, int], weight: int, part: NodeRanges) -> None:
        """Add a side of the set to the objective, or take it from row ``i``. Either only raises the bound.

        A constraint keeps only the coordinates that it has, and takes the others at their best.
        """
        require(key in self._sides, f"row {key[0]} of the set is missing, or has a weight of the wrong sign")
        side = self._sides[key]
        self._meter.spend(len(side) + len(self._coordinates[i]))
        if i:
            side, weight = part.box.cut_down(side, self._coordinates[i]), -weight
        for k, a in side.items():
            g[k] = g.get(k, 0) + weight * a


def finite_ends(low: Limit, high: Limit) -> tuple[Number, Number]:
    """The range to charge by, for a row that does not pass 0 on a side where its multiplier has no bound."""
    return min(high or 0, 0) if low is None else low, max(low or 0, 0) if high is None else high


def _least(f: Affine, lower: list[Number], upper: list[Number]) -> Number:
    return sum([a * (lower[k] if a > 0 else upper[k]) for k, a in f.items()])

"""The bound that one solution proves for a part of the set, given ranges for the dual variables.

At a solution ``y``, row ``i`` is an affine function ``g[i]`` of the scenario. By weak duality the dual objective is
at most ``g[0] - sum(m[i] * g[i])``. Each ``g[i]`` is written as a sum of pieces with one coordinate each, and each
piece takes the worse end of the range of ``m[i]``. What results is convex in each coordinate by itself, so it is
greatest at an end of that coordinate's range. This is the dual of McCormick's relaxation.
"""

from collections import defaultdict
from fractions import Fraction

from cvxcert.proof.content import Leaf
from cvxcert.proof.limits import MeteredDomain
from cvxcert.proof.row_violations import Proved, ResidualByRow, power_of_two_in, times_scale
from cvxcert.proof.tree.part import Part, sides_of
from cvxcert.rational.affine import Affine, Number, Unproved, require
from cvxcert.rational.lp import ExactLP
from cvxcert.rules.ranges import Limit, Ranges


class LeafBounds:
    """Data, a leaf's values and the ranges are each held times a power of two, so that most numbers are ints."""

    def __init__(self, lp: ExactLP, domain: MeteredDomain, ranges: Ranges) -> None:
        self._lp, self._meter, sides = lp, domain.meter, sides_of(domain)
        functions = [*sides.values(), *(f for row in lp.rows.values() for f in row.values())]
        self._meter.spend(sum(map(len, functions)))
        self._data_scale = scale = power_of_two_in(a for f in functions for a in f.values())
        self._range_scale = power_of_two_in(end for ends in ranges.values() for end in ends if end)
        self._sides = {key: {k: times_scale(a, scale) for k, a in f.items()} for key, f in sides.items()}
        self._terms = {
            j: [(i, k, times_scale(a, scale)) for i, f in column.items() for k, a in f.items()]
            for j, column in lp.columns.items()
        }
        self._constants: dict[int, Affine] = {i: {} for i in lp.rows}
        for i, k, a in self._terms[0]:
            self._constants[i][k] = a
        self._coordinates = {
            i: sorted({k for f in row.values() for k in f} - {0}) for i, row in lp.rows.items()
        }
        # Row 0 counts once, as if its dual variable were -1.
        self._ranges = {i: self._scaled(*ends) for i, ends in {0: (-1, -1), **ranges}.items()}
        self._needy = [
            i
            for i, f in self._constants.items()
            if f and (self._ranges[i][0] != 0 or domain.least_in_box(f) < 0)
        ]

    def _scaled(self, low: Limit, high: Limit) -> tuple[Limit, Limit]:
        return low and times_scale(low, self._range_scale), high and times_scale(high, self._range_scale)

    def bound(self, leaf: Leaf, part: Part, narrowed: Ranges) -> Proved:
        solution = dict(leaf.solution.items())
        numbers = [*solution.values(), *leaf.weights.values(), *leaf.shares.values()]
        scale = max([value.as_integer_ratio()[1] for value in numbers], default=1)
        ranges = {i: self._scaled(*ends) for i, ends in narrowed.items()}
        rows = self._rows_at(solution, scale, [*self._needy, *narrowed, *(i for i, _ in leaf.weights)])
        for (i, r), weight in leaf.weights.items():
            low = (ranges.get(i) or self._ranges[i])[0]
            require(
                i == 0 or (low is not None and low >= 0),
                "a weight is on a dual variable that can be negative",
            )
            self._use_side(rows[i], i, (r, 1 if weight >= 0 else -1), _whole(abs(weight), scale), part)

        lower, upper = part.lower, part.upper
        at_lower: dict[int, Number] = defaultdict(int)
        at_upper: dict[int, Number] = defaultdict(int)
        loosening: ResidualByRow = {}
        for i, g in rows.items():
            low, high = ranges.get(i) or self._ranges[i]
            if low is None or high is None or low == 0:
                least = sum([a * (lower[k] if a > 0 else upper[k]) for k, a in g.items()])
                if high == 0 == low or (low == 0 and least >= 0):
                    continue
                misses = [-least if high is None else 0, part.box.greatest_in_box(g) if low is None else 0]
                if max(misses) > 0:
                    loosening[i] = Fraction(max(misses), scale * self._data_scale)
                low, high = (
                    min(high or 0, 0) if low is None else low,
                    max(low or 0, 0) if high is None else high,
                )
            first, *others = self._coordinates[i] if i and self._coordinates[i] else (0, *(g.keys() - {0}))
            self._meter.spend(4 + 4 * len(others))
            shares = {k: _whole(leaf.shares.get((i, k), 0.0), scale) * self._data_scale for k in others}
            shares[first] = (g.get(0, 0) if first else 0) - sum(shares.values())
            for k, share in shares.items():
                slope = g.get(k, 0)
                piece = share + slope * lower[k]
                at_lower[k] -= piece * (low if piece > 0 else high)
                piece = share + slope * upper[k]
                at_upper[k] -= piece * (low if piece > 0 else high)
        total = sum(map(max, at_lower.values(), at_upper.values()))
        return Proved(Fraction(total, scale * self._data_scale * self._range_scale), loosening)

    def _rows_at(self, solution: dict[int, float], scale: int, wanted: list[int]) -> dict[int, Affine]:
        """The rows that the solution moves, and those ``wanted``. All others hold, at no gain."""
        lp = self._lp
        require(all(i in lp.rows for i in wanted), "it names a row that the LP lacks")
        rows: dict[int, Affine] = defaultdict(dict, {i: {} for i in wanted})
        work = len(wanted)
        for j, value in solution.items():
            if not lp.is_recourse(j) or (value < 0 and j in lp.nonneg):
                raise Unproved(f"column {j} is no recourse variable, or its value breaks its sign")
            y, terms = _whole(value, scale), self._terms[j]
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

    def _use_side(self, g: Affine, i: int, key: tuple[int, int], weight: int, part: Part) -> None:
        """Add a side of the set to the objective, or take it from row ``i``. Either only raises the bound.

        A constraint keeps only the coordinates that it has, and takes the others at their best.
        """
        require(key in self._sides, f"row {key[0]} of the set is missing, or has a weight of the wrong sign")
        side = self._sides[key]
        self._meter.spend(len(side) + len(self._coordinates[i]))
        if i:
            kept = {k: side[k] for k in self._coordinates[i] if k in side}
            side, weight = (
                {0: part.box.greatest_in_box(side) - part.box.greatest_in_box(kept), **kept},
                -weight,
            )
        for k, a in side.items():
            g[k] = g.get(k, 0) + weight * a


def _whole(value: float, scale: int) -> int:
    numerator, denominator = value.as_integer_ratio()
    return numerator * (scale // denominator)

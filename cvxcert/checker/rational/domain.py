"""The set in exact numbers, and proved bounds on affine functions over it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

from cvxcert.checker.rational.affine import Affine, affine_rows, is_constant, scaled, sum_affine
from cvxcert.checker.rational.clock import tick
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number, divide, magnitude, sort_key, times, to_rational, total
from cvxcert.model.region import Polytope


@dataclass(frozen=True, eq=False)
class Domain:
    """A polytope without its integrality. Coordinate 0 is the constant, with both bounds 1."""

    lower: list[Number]
    upper: list[Number]
    rows: list[Affine]
    equality: list[bool]
    _least: dict[tuple[tuple[int, Number], ...], Number] = field(default_factory=dict, init=False)
    _sides: dict[tuple[int, int], tuple[Affine, Number]] = field(default_factory=dict, init=False)
    _apart: dict[tuple[int, int], bool] = field(default_factory=dict, init=False)

    @staticmethod
    def of(polytope: Polytope) -> "Domain":
        lower, upper = ([1, *map(to_rational, ends.tolist())] for ends in (polytope.lower, polytope.upper))
        return Domain(lower, upper, affine_rows(polytope.rows), polytope.equality.tolist())

    def least_in_box(self, f: Affine) -> Number:
        tick(1 + len(f))
        lower, upper = self.lower, self.upper
        terms = [times(a, end) for k, a in f.items() if (end := (lower if a.numerator > 0 else upper)[k])]
        return total(terms)

    def greatest_in_box(self, f: Affine) -> Number:
        return -self.least_in_box(scaled(f, -1))

    def cut_down(self, side: Affine, kept: Iterable[int]) -> Affine:
        """``side`` with all coordinates but those ``kept`` at the bound that makes it greatest."""
        terms = {k: side[k] for k in kept if k in side}
        return {0: self.greatest_in_box(side) - self.greatest_in_box(terms), **terms}

    def least(self, f: Affine) -> Number:
        """A lower bound on ``f``. Each row in turn is subtracted with the weight that helps most.

        A row is only written into ``f`` if a later row shares a coordinate with it, so that a short
        function costs little under a long budget.
        """
        if is_constant(f):
            return f.get(0, 0)
        if len(f) > 2:
            return self._least_by_rows(f)
        if (known := self._least.get(key := tuple(f.items()))) is None:  # the same capacity, in many rows
            known = self._least[key] = self._least_by_rows(f)
        return known

    def _least_by_rows(self, f: Affine) -> Number:
        f, rows = dict(f), sorted({r for k in f for r in self._rows_with.get(k, ())})
        gains: list[Number] = []
        for place, r in enumerate(rows):
            # Once one side of an equality has helped, the other cannot.
            for sign in (1, -1) if self.equality[r] else (1,):
                row, at_best = self._side(r, sign)
                shared = [k for k in f if k in row] if len(f) < len(row) else [k for k in row if k in f]
                tick(1 + len(shared))
                if not (weight := self._best_weight(f, row, at_best, shared)):
                    continue
                if len(row) > 2 * len(shared) + len(rows) and self._are_apart(r, rows[place + 1 :]):
                    part = {k: row[k] for k in shared}
                    gains.append(times(weight, self.greatest_in_box(part) - at_best))
                    row = part
                tick(len(row))
                for k, value in row.items():
                    if left := f.get(k, 0) - times(value, weight):
                        f[k] = left
                    else:
                        f.pop(k, None)
                break
        return total([self.least_in_box(f), *gains])

    def greatest(self, f: Affine) -> Number:
        return f.get(0, 0) if is_constant(f) else -self.least(scaled(f, -1))

    def is_nonneg(self, f: Affine) -> bool:
        tick()
        if len(f) == 1 and 0 in f:
            return f[0].numerator >= 0
        if len(f) == 2 and 0 in f and self._is_capacity(f):
            return True
        return self.least_in_box(f) >= 0 or (self.greatest_in_box(f) > 0 and self.least(f) >= 0)

    def is_nonpos(self, f: Affine) -> bool:
        if len(f) == 1 and 0 in f:
            return f[0].numerator <= 0
        if len(f) == 2 and 0 in f and self._is_capacity(f):
            return self.lower[max(f)] >= 1
        return self.is_nonneg(scaled(f, -1))

    def terms_are_nonneg(self, lp: ExactLP, terms: dict[int, Affine]) -> bool:
        """Whether each term of a row is ``>= 0`` whatever its variable is."""
        return all((j == 0 or j in lp.nonneg) and self.is_nonneg(f) for j, f in terms.items())

    def _is_capacity(self, f: Affine) -> bool:
        """Whether ``f`` is ``c * (1 - z)`` with ``c > 0`` and ``z <= 1``, the commonest case by far."""
        full, slope = f[0], f[k := max(f)]
        opposite = full.numerator == -slope.numerator and full.denominator == slope.denominator
        return opposite and full.numerator > 0 and self.upper[k] <= 1

    @cached_property
    def _rows_with(self) -> dict[int, list[int]]:
        index: dict[int, list[int]] = {}
        for r, row in enumerate(self.rows):
            for k in row.keys() - {0}:
                index.setdefault(k, []).append(r)
        return index

    def _side(self, r: int, sign: int) -> tuple[Affine, Number]:
        """``sign * row``, and its greatest value in the box."""
        if (r, sign) not in self._sides:
            row = scaled(self.rows[r], sign)
            self._sides[r, sign] = row, self.greatest_in_box(row)
        return self._sides[r, sign]

    def _are_apart(self, r: int, others: list[int]) -> bool:
        """Whether row ``r`` shares no coordinate with any of the rows ``others``."""
        for other in others:
            if (r, other) not in self._apart:
                self._apart[r, other] = self.rows[r].keys() & self.rows[other].keys() <= {0}
        return all(self._apart[r, other] for other in others)

    def _best_weight(self, f: Affine, row: Affine, at_best: Number, shared: list[int]) -> Number:
        """Maximise the concave function ``least_in_box(f - weight * row)`` over ``weight >= 0``."""
        # Where f and the row have the same sign, f is least at the end that is worst for the row.
        falls = {
            k: times(magnitude(row[k]), self.upper[k] - self.lower[k])
            for k in shared
            if k and (f[k].numerator > 0) == (row[k].numerator > 0) and self.lower[k] < self.upper[k]
        }
        slope = total(list(falls.values())) - at_best
        if slope <= 0:
            return 0
        kinks = {k: divide(f[k], row[k]) for k in falls}
        weight: Number = 0
        for k in sorted(kinks, key=lambda k: sort_key(kinks[k])):
            weight, slope = kinks[k], slope - falls[k]
            if slope <= 0:
                break
        return weight


def exact_image(polytope: Polytope) -> list[Affine]:
    """The constant and each Parameter entry as a function of the coordinates that can move."""
    fixed = {k + 1: to_rational(float(polytope.lower[k])) for k in (~polytope.free).nonzero()[0].tolist()}
    image = affine_rows(polytope.change_of_coordinates())
    if not fixed:
        return image
    return [sum_affine({0: v * fixed[k]} if k in fixed else {k: v} for k, v in f.items()) for f in image]

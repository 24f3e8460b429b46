"""The set in exact numbers, and proved bounds on affine functions over it."""

from dataclasses import dataclass
from functools import cached_property

from cvxcert.core.region import Polytope
from cvxcert.rational.affine import (
    Affine,
    Number,
    affine_rows,
    divide,
    is_constant,
    magnitude,
    scaled,
    sum_affine,
    times,
    to_rational,
)
from cvxcert.rational.lp import ExactLP


@dataclass(frozen=True, eq=False)
class Domain:
    """A polytope without its integrality. Coordinate 0 is the constant, with both bounds 1."""

    lower: list[Number]
    upper: list[Number]
    rows: list[Affine]
    equality: list[bool]

    @staticmethod
    def of(polytope: Polytope) -> "Domain":
        lower, upper = (
            [1, *map(to_rational, bounds.tolist())] for bounds in (polytope.lower, polytope.upper)
        )
        return Domain(lower, upper, affine_rows(polytope.rows), polytope.equality.tolist())

    def least_in_box(self, f: Affine) -> Number:
        result: Number = 0
        for k, value in f.items():
            if corner := (self.lower[k] if value.numerator > 0 else self.upper[k]):
                result = result + times(value, corner) if result else times(value, corner)
        return result

    def greatest_in_box(self, f: Affine) -> Number:
        return -self.least_in_box(scaled(f, -1))

    def least(self, f: Affine) -> Number:
        """A lower bound on ``f``. Each row in turn is subtracted with the weight that helps most."""
        if is_constant(f):
            return f.get(0, 0)
        for r in sorted({r for k in f for r in self._rows_with.get(k, ())}):
            for sign in (1, -1) if self.equality[r] else (1,):
                row = scaled(self.rows[r], sign)
                if weight := self._best_weight(f, row):
                    f = sum_affine([f, scaled(row, -weight)])
        return self.least_in_box(f)

    def greatest(self, f: Affine) -> Number:
        return -self.least(scaled(f, -1))

    def is_nonneg(self, f: Affine) -> bool:
        if len(f) == 1 and 0 in f:
            return f[0].numerator >= 0
        if len(f) == 2 and 0 in f and self._is_capacity(f):
            return True
        return self.least_in_box(f) >= 0 or (self.greatest_in_box(f) > 0 and self.least(f) >= 0)

    def is_nonpos(self, f: Affine) -> bool:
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

    def _best_weight(self, f: Affine, row: Affine) -> Number:
        """Maximise the concave function ``least_in_box(f - weight * row)`` over ``weight >= 0``."""
        slope: Number = 0
        kinks = []
        for k, value in row.items():
            own = f.get(k, 0)
            slope -= times(value, self.lower[k] if own > 0 or (own == 0 and value < 0) else self.upper[k])
            if own and (own > 0) == (value > 0) and self.lower[k] < self.upper[k]:
                kinks.append((divide(own, value), times(magnitude(value), self.upper[k] - self.lower[k])))
        weight: Number = 0
        for kink, fall in sorted(kinks) if slope > 0 else ():
            weight, slope = kink, slope - fall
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

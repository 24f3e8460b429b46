"""Bounds on the coordinates of a set that follow from its rows, in exact arithmetic."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from fractions import Fraction

from cvxcert.checker.rational.affine import Affine, scaled, sum_affine
from cvxcert.checker.rational.numbers import Number, divide, magnitude, times

Side = tuple[int, int]  # a coordinate, counted from 1, and 1 for its lower bound or -1 for its upper

_LONGEST = 256  # binary digits that a bound keeps, or a chain of rows would make it ever longer


class ProvedBounds:
    """``sign * z[k] >= floors[k, sign]`` all over the set. A side with no bound yet is *open*.

    A row gives an open side its bound as soon as it can, and is then left alone, so propagation takes
    linear time and need not find the best bound.
    """

    def __init__(self, rows: list[Affine], equality: list[bool], floors: Mapping[Side, Number]) -> None:
        self.rows, self.equality = rows, equality
        self.floors: dict[Side, Number] = {(0, 1): 1, (0, -1): -1, **floors}
        # Each row as a function that is <= 0, with the count of open sides that its least value needs.
        kinds = zip(rows, equality, strict=True)
        self._nonpositive = [scaled(row, sign) for row, both in kinds for sign in (-1, 1)[: 1 + both]]
        self._waiting: dict[Side, list[int]] = defaultdict(list)
        self._bounding: dict[Side, list[int]] = defaultdict(list)
        self._missing = []
        for r, f in enumerate(self._nonpositive):
            self._missing.append(len(needed := self.least(f)[1]))
            for side in needed:
                self._waiting[side].append(r)
            for k, slope in f.items():
                self._bounding[k, -1 if slope > 0 else 1].append(r)
        self._propagate([r for r, count in enumerate(self._missing) if count <= 1])

    def least(self, f: Affine) -> tuple[Number, dict[Side, Number]]:
        """The least value of the terms of ``f`` that have one, and the weight on each open side."""
        total: Number = 0
        unbounded = {}
        for k, slope in f.items():
            if (side := (k, 1 if slope > 0 else -1)) not in self.floors:
                unbounded[side] = magnitude(slope)
            elif self.floors[side]:
                total += times(magnitude(slope), self.floors[side])
        return total, unbounded

    def lagrangian(self, side: Side, multipliers: Mapping[int, Number]) -> Affine:
        """A function that is at most ``sign * z[k]`` all over the set, whatever the multipliers are."""
        usable = (scaled(self.rows[r], -y) for r, y in multipliers.items() if y > 0 or self.equality[r])
        return sum_affine([{side[0]: side[1]}, *usable])

    def raise_to_least(self, side: Side, lagrangian: Affine) -> None:
        floor, unbounded = self.least(lagrangian)
        if not unbounded:
            self._propagate(self._raise(side, floor))

    def raise_by_rows(self, side: Side) -> None:
        """Try each row again, since the bounds of its other coordinates may have improved."""
        for r in self._bounding[side]:
            if self._missing[r] <= 1:
                others = dict(self._nonpositive[r])
                slope = magnitude(others.pop(side[0]))
                total, unbounded = self.least(others)
                if not unbounded:
                    self._propagate(self._raise(side, divide(total, slope)))

    def raise_together(self, lagrangians: Mapping[Side, Affine]) -> None:
        """Bound open sides whose Lagrangians each have small terms on the others.

        At any point of the set, let ``R >= 0`` be the most by which one of these sides is below 0. Then
        ``R <= depth + leak * R``, where ``-depth`` is the least of their other terms and ``leak`` the
        largest sum of the small ones. With ``leak < 1/2``, that gives ``R <= 2 * depth``.
        """
        parts = {side: self.least(f) for side, f in lagrangians.items() if side not in self.floors}
        parts = {side: part for side, part in parts.items() if 2 * sum(part[1].values()) < 1}
        while lost := [side for side, (_, unbounded) in parts.items() if unbounded.keys() - parts.keys()]:
            for side in lost:
                del parts[side]
        reach = 2 * max([0, *(-floor for floor, _ in parts.values())])
        for side, (floor, unbounded) in parts.items():
            self._propagate(self._raise(side, floor - reach * sum(unbounded.values())))

    def _raise(self, side: Side, floor: Number) -> list[int]:
        """Record a bound, and return the rows that can now give others."""
        if (length := floor.numerator.bit_length()) > _LONGEST:
            unit = Fraction(2) ** (length - floor.denominator.bit_length() - _LONGEST // 2)
            floor = floor // unit * unit
        self.floors[side] = max(floor, self.floors.get(side, floor))
        waiting = self._waiting.pop(side, [])
        for r in waiting:
            self._missing[r] -= 1
        return [r for r in waiting if self._missing[r] <= 1]

    def _propagate(self, ready: Iterable[int]) -> None:
        queue = list(ready)
        for r in queue:
            f = self._nonpositive[r]
            total, unbounded = self.least(f)
            # The one open term, or else each, is bounded by the rest.
            for k in [k for k, _ in unbounded] or f:
                sign = 1 if f[k] > 0 else -1
                if (k, -sign) not in self.floors:
                    floor = divide(total, magnitude(f[k])) - (0 if unbounded else self.floors[k, sign])
                    queue += self._raise((k, -sign), floor)

"""The part that a node stands for. It is changed in place, so a deep tree needs little memory."""

from dataclasses import replace
from typing import Any

from cvxcert.checker.limits import MeteredDomain
from cvxcert.checker.rational.affine import Affine, scaled
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number, magnitude
from cvxcert.checker.rational.vertices import row_slack
from cvxcert.checker.rules.ranges import Limit, Ranges
from cvxcert.checker.substitution import substituted


def sides_of(domain: MeteredDomain) -> dict[tuple[int, int], Affine]:
    """Functions that are ``>= 0`` on the set, by row and sign. Rows on binaries may miss by their rounding."""
    sides = {}
    for r, row in enumerate(domain.rows):
        domain.meter.spend(1 + len(row))
        slack = row_slack(row) if row.keys() - {0} <= domain.binary else 0
        for sign in (1, -1)[: 1 + domain.equality[r]]:
            side = sides[r, sign] = scaled(row, sign)
            if slack:
                side[0] = side.get(0, 0) + slack
    return sides


class NodeRanges:
    def __init__(self, domain: MeteredDomain, ranges: Ranges) -> None:
        self.domain, self.ranges, self.sides = domain, ranges, sides_of(domain)
        self.lower, self.upper = list(domain.lower), list(domain.upper)
        self.box = replace(domain, lower=self.lower, upper=self.upper)  # it follows every change
        self.narrowed: Ranges = {}  # of the dual variables that were split
        self.is_empty = False
        self._changes: list[tuple[Any, Any, Any]] = []
        self._sides_with: dict[int, list[tuple[int, int]]] = {}
        for key, side in self.sides.items():
            for k in side:
                self._sides_with.setdefault(k, []).append(key)
        self._propagate(set(self.sides))

    def mark(self) -> int:
        return len(self._changes)

    def undo(self, mark: int) -> None:
        while len(self._changes) > mark:
            place, key, old = self._changes.pop()
            if old is None:
                del place[key]
            else:
                place[key] = old

    def restricted(self, lp: ExactLP) -> tuple[ExactLP, MeteredDomain]:
        """The LP with the values of the coordinates that are fixed here, and this part as a set of its own."""
        self.domain.meter.spend(len(self.lower))
        fixed = {k: scaled({0: 1}, low) for k, low in enumerate(self.lower) if k and low == self.upper[k]}
        return substituted(lp, fixed), replace(self.domain, lower=list(self.lower), upper=list(self.upper))

    def narrow_dual(self, i: int, least: Limit, most: Limit) -> None:
        low, high = self.narrowed.get(i) or self.ranges[i]
        assert low is not None and high is not None
        self._changes.append((self.narrowed, i, self.narrowed.get(i)))
        low = low if least is None else max(low, least)
        self.narrowed[i] = low, high if most is None else min(high, most)

    def narrow_coordinate(self, k: int, least: Limit, most: Limit) -> None:
        if least is not None and least > self.lower[k]:
            self._set(self.lower, k, least)
        if most is not None and most < self.upper[k]:
            self._set(self.upper, k, most)
        if self.lower[k] > self.upper[k]:
            self._set(vars(self), "is_empty", True)
        self._propagate(set(self._sides_with.get(k, ())))

    def _set(self, place: Any, key: Any, value: Number) -> None:
        self._changes.append((place, key, place[key]))
        place[key] = value

    def _propagate(self, waiting: set[tuple[int, int]]) -> None:
        """Fix each binary whose other value would break a row, whatever the other coordinates are."""
        lower, upper, binary = self.lower, self.upper, self.domain.binary
        self.domain.meter.spend(len(waiting))
        while waiting and not self.is_empty:
            side = self.sides[waiting.pop()]
            if (best := self.box.greatest_in_box(side)) < 0:
                self._set(vars(self), "is_empty", True)
                return
            for k, slope in side.items():
                if k in binary and lower[k] == 0 and upper[k] == 1 and magnitude(slope) > best:
                    self._set(*((lower, k, 1) if slope > 0 else (upper, k, 0)))
                    self.domain.meter.spend(len(self._sides_with[k]))
                    waiting.update(self._sides_with[k])

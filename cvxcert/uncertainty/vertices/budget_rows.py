"""See a box with budgets in a set that was written with helpers: definitions, absolute values and norms.

Every step is an exact change of coordinates, which keeps the Parameters' values that the set allows.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from fractions import Fraction

from cvxcert.checker.rational.affine import Affine, require, scaled, sum_affine
from cvxcert.checker.rational.clock import tick
from cvxcert.checker.rational.domain import Domain
from cvxcert.checker.rational.numbers import Number, divide, magnitude, times
from cvxcert.model.region import Polytope
from cvxcert.model.tolerances import NOISE, RESOLUTION

# To undo the data's rounding, a range may grow by the share MAX_GROWTH of its width, but a row may miss by no more
# than the share MAX_MISS of its own terms, since a vertex of the grown set is reported as a scenario.
MAX_GROWTH, MAX_MISS = Fraction(RESOLUTION), Fraction(NOISE)


@dataclass
class ReducedSet:
    """A continuous polytope whose coordinates are replaced one at a time. New ones take the next numbers."""

    lower: list[Number]
    upper: list[Number]
    names: list[str]
    rows: dict[int, Affine]
    equalities: set[int]
    rows_with: dict[int, set[int]]  # has the coordinates that are left
    visible: set[int]  # the coordinates that move a Parameter
    row_count: int
    replaced: dict[int, Affine] = field(default_factory=dict)  # in terms of those that were left at the time
    former_bounds: set[int] = field(default_factory=set)  # rows that were the bounds of a replaced coordinate
    sizes: dict[int, Number] = field(default_factory=dict)  # of the terms that made each row's constant

    def add_row(self, row: Affine, size: Number = 0) -> int:
        r, self.row_count = self.row_count, self.row_count + 1
        self.rows[r], self.sizes[r] = dict(row), max(size, magnitude(row.get(0, 0)))
        for k in row.keys() - {0}:
            self.rows_with[k].add(r)
        return r

    def pop_row(self, r: int) -> Affine:
        self.equalities.discard(r)
        for k in self.rows[r].keys() - {0}:
            self.rows_with[k].remove(r)
        return self.rows.pop(r)

    def add_coordinate(self, name: str, upper: Number) -> int:
        self.rows_with[k := len(self.names)] = set()
        self.lower.append(0)
        self.upper.append(upper)
        self.names.append(name)
        return k

    def replace(self, k: int, f: Affine) -> None:
        """Put ``f`` for coordinate ``k``. The caller sees to its bounds."""
        self.replaced[k] = f
        if k in self.visible:
            self.visible.update(f)
        for r in self.rows_with.pop(k):
            tick(1 + len(f))
            row = self.rows[r]
            if 0 in f:
                self.sizes[r] += magnitude(times(row[k], f[0]))
            for other, value in scaled(f, row.pop(k)).items():
                row[other] = row.get(other, 0) + value
                if other:
                    self.rows_with[other].add(r)
                if not row[other]:
                    del row[other]
                    self.rows_with.get(other, set()).discard(r)

    def original_coordinates(self, count: int, left: dict[int, Affine]) -> list[Affine]:
        """The constant and the first ``count`` coordinates, given a function for each one that is ``left``."""
        known: dict[int, Affine] = {0: {0: 1}, **left}
        for k, f in reversed(self.replaced.items()):
            known[k] = sum_affine(scaled(known[other], value) for other, value in f.items())
        return [known[k] for k in range(count + 1)]


def without_helpers(block: Polytope) -> ReducedSet:
    """Remove the definitions and absolute values of a set. Raises ``Unproved`` if rounding made it empty."""
    domain, every = Domain.of(block), range(1, block.size + 1)
    s = ReducedSet(
        lower=domain.lower,
        upper=domain.upper,
        names=["1", *block.names],
        rows={},
        equalities={r for r, is_equality in enumerate(domain.equality) if is_equality},
        rows_with={k: set() for k in every},
        visible=set((block.visible.nonzero()[0] + 1).tolist()),
        row_count=0,
    )
    for row in domain.rows:
        s.add_row(row)
    for step in (
        _fix_monotone_helpers,
        _substitute_definitions,
        _split_absolute_values,
        _fix_monotone_helpers,
    ):
        step(s)
        _rows_into_bounds(s)
    _drop_implied_rows(s)
    return s


def _coordinates(row: Affine) -> int:
    return len(row) - (0 in row)


def _noise(s: ReducedSet, k: int, size: Number) -> Number:
    """How far rounding may have moved a value of coordinate ``k`` that was computed from terms of this size."""
    return min(times(MAX_GROWTH, s.upper[k] - s.lower[k]), times(MAX_MISS, size))


def _rows_into_bounds(s: ReducedSet) -> None:
    for r in [r for r, row in s.rows.items() if _coordinates(row) == 1]:
        is_equality, row = r in s.equalities, s.pop_row(r)
        k = max(row)
        limit = divide(-row.get(0, 0), row[k])
        # A bound that only repeats another one but for rounding would make the widths unequal.
        noise = _noise(s, k, divide(s.sizes[r], magnitude(row[k]))) if r in s.former_bounds else 0
        if (is_equality or row[k] > 0) and limit > s.lower[k] + noise:
            s.lower[k] = limit
        if (is_equality or row[k] < 0) and limit < s.upper[k] - noise:
            s.upper[k] = limit
        require(s.lower[k] <= s.upper[k], "the set is empty")
    for k in [k for k in s.rows_with if s.lower[k] == s.upper[k]]:
        s.replace(k, scaled({0: 1}, s.lower[k]))


def _fix_monotone_helpers(s: ReducedSet) -> None:
    """A helper that loosens all its rows in one direction goes to that end, as that of a maximum does."""
    for k in sorted(s.rows_with.keys() - s.visible):
        signs = {s.rows[r][k] > 0 for r in s.rows_with[k]}
        if len(signs) < 2 and s.equalities.isdisjoint(s.rows_with[k]):
            s.replace(k, scaled({0: 1}, s.upper[k] if True in signs else s.lower[k]))


def _substitute_definitions(s: ReducedSet) -> None:
    """Solve each equality that has two coordinates, or that defines an entry by helpers or a helper by entries."""
    entries = set(s.visible)
    for r in sorted(s.equalities):
        members = [k for k in s.rows[r] if k]
        tick(len(members))
        if len(members) == 2:
            k = min(members, key=lambda k: (len(s.rows_with[k]), k not in s.visible))
        else:
            kinds = ([k for k in members if (k in entries) == flag] for flag in (True, False))
            k = next((kind[0] for kind in kinds if len(kind) == 1 and len(s.rows_with[kind[0]]) == 1), 0)
        if k:
            row = s.pop_row(r)
            size = divide(s.sizes[r], magnitude(row[k]))
            f = scaled(row, divide(-1, row.pop(k)))
            s.replace(k, f)
            for sign, bound in ((1, s.lower[k]), (-1, s.upper[k])):
                s.former_bounds.add(s.add_row(scaled(sum_affine([f, {0: -bound}]), sign), size))


def _split_absolute_values(s: ReducedSet) -> None:
    """Where a helper only has to lie over a V in one coordinate, measure both by a rise and a fall from its tip.

    A rise and a fall at once make the helper larger than it need be, which allows nothing new.
    """

    def floors_of(t: int) -> list[int]:
        return sorted(r for r in s.rows_with.get(t, ()) if s.rows[r][t] > 0)

    # A whole V goes first: in ``t >= abs(z)``, a ``z`` that moves no Parameter would pass for a helper of ``t``.
    for t in sorted(s.rows_with.keys() - s.visible, key=lambda t: (len(floors_of(t)) != 2, t)):
        floors = floors_of(t)
        if not 1 <= len(floors) <= 2 or not s.equalities.isdisjoint(s.rows_with[t]):
            continue
        if any(_coordinates(s.rows[r]) != 2 for r in floors):
            continue
        p, *others = {k for r in floors for k in s.rows[r]} - {0, t}
        if others:
            continue
        # Each line is (slope, height at 0). With one row, the helper's lower bound is the other.
        lines = [tuple(divide(-s.rows[r].get(k, 0), s.rows[r][t]) for k in (p, 0)) for r in floors]
        (fall, left), (rise, right) = sorted([*lines, (0, s.lower[t])][:2])
        if not fall <= 0 <= rise:
            continue
        # A tip that is at a bound but for rounding is put there, on the line that covers the rest.
        size = sum(divide(s.sizes[r], s.rows[r][t]) for r in floors)
        tip, noise = divide(left - right, rise - fall), _noise(s, p, divide(size, rise - fall))
        tip = s.lower[p] if tip <= s.lower[p] + noise else s.upper[p] if tip >= s.upper[p] - noise else tip
        height = rise * tip + right if tip == s.lower[p] else fall * tip + left
        if not s.lower[t] - (rise - fall) * noise <= height <= s.upper[t]:
            continue
        for r in floors:
            s.pop_row(r)
        entry, helper = {0: tip}, {0: height}
        for way, sign, slope, room in (
            ("up", 1, rise, s.upper[p] - tip),
            ("down", -1, -fall, tip - s.lower[p]),
        ):
            reach = min(room, divide(s.upper[t] - height, slope)) if slope else room
            k = s.add_coordinate(f"{s.names[p]}.{way}", reach)
            entry[k], helper[k] = sign, slope
        s.replace(p, sum_affine([entry]))
        s.replace(t, sum_affine([helper]))


def _drop_implied_rows(s: ReducedSet) -> None:
    """Drop the rows that the bounds imply, and the former bounds that the set's own rows imply."""

    def domain_of(rows: Iterable[int]) -> Domain:
        kept = list(rows)
        return Domain(s.lower, s.upper, [s.rows[r] for r in kept], [r in s.equalities for r in kept])

    own = domain_of(s.rows.keys() - s.former_bounds)

    def follows(r: int) -> bool:
        least = own.least(s.rows[r])
        return -least <= min(MAX_GROWTH * magnitude(own.greatest(s.rows[r]) - least), MAX_MISS * s.sizes[r])

    for r in sorted(s.rows.keys() - s.equalities):
        if own.least_in_box(s.rows[r]) >= 0 or (r in s.former_bounds and follows(r)):
            s.pop_row(r)

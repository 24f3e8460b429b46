"""The vertices of a set, listed in exact arithmetic."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import combinations, compress, product

from cvxcert.checker.limits import OperationMeter
from cvxcert.checker.rational.affine import Affine, affine_rows, require, scaled, sum_affine
from cvxcert.checker.rational.domain import Domain
from cvxcert.checker.rational.numbers import Number, divide, magnitude, times
from cvxcert.model.region import Polytope

Point = tuple[Number, ...]  # the constant 1, then the coordinates
Spend = Callable[[int], None]  # is told of the work done, and raises to end it


def extreme_points(domain: Domain, binary: Sequence[int], spend: Spend) -> Iterator[Point]:
    """For each 0/1 choice of the coordinates ``binary``, every vertex of the rest of the set.

    Rows on binaries alone may miss by a rounding error, since a user who writes 0.1 + 0.2 <= 0.3
    means it to hold. A point may come more than once.
    """
    signs = [(r, sign) for r, is_equal in enumerate(domain.equality) for sign in (1, -1)[: 1 + is_equal]]
    rows = [scaled(domain.rows[r], sign) for r, sign in signs]
    continuous = sorted(set(range(1, len(domain.lower))) - set(binary))
    is_mixed = [not set(row).isdisjoint(continuous) for row in rows]
    mixed, one_row = list(compress(rows, is_mixed)), len({r for r, _ in compress(signs, is_mixed)}) <= 1
    slack = [0 if flag else row_slack(row) for row, flag in zip(rows, is_mixed, strict=True)]
    for choice in _corners(domain, list(domain.lower), binary, rows, slack, spend):
        if not continuous:
            yield choice
        elif one_row:
            yield from _cut_box(domain, choice, continuous, mixed, spend)
        else:
            yield from _double_description(domain, choice, continuous, mixed, spend)


def row_slack(row: Affine) -> Number:
    """By how much a row on binaries alone may miss."""
    if all(isinstance(value, int) for value in row.values()):
        return 0
    return Fraction(1e-9) * sum(map(magnitude, row.values()))


def _value(row: Affine, point: Sequence[Number]) -> Number:
    return sum(times(value, point[k]) for k, value in row.items() if point[k])


def _corners(
    domain: Domain,
    point: list[Number],
    moving: Sequence[int],
    rows: list[Affine],
    slack: Sequence[Number],
    spend: Spend,
) -> Iterator[Point]:
    """Set ``moving`` to their bounds in every way that leaves each row a chance of being ``>= -slack``."""
    # Each row's best case, and what it loses when a coordinate is set low or high.
    best = [domain.greatest_in_box(row) + extra for row, extra in zip(rows, slack, strict=True)]
    losses: dict[tuple[int, bool], list[tuple[int, Number]]] = {}
    for r, row in enumerate(rows):
        for k, value in row.items():
            loss = times(magnitude(value), domain.upper[k] - domain.lower[k])
            losses.setdefault((k, value < 0), []).append((r, loss))
    if min(best, default=0) < 0:
        return
    moving = [k for k in moving if domain.lower[k] < domain.upper[k]]
    path: list[bool] = []  # for each coordinate that is set, whether it is high

    def move(depth: int, high: bool, sign: int) -> bool:
        changes = losses.get((moving[depth], high), ())
        for r, loss in changes:
            best[r] -= sign * loss
        point[moving[depth]] = (domain.upper if high else domain.lower)[moving[depth]]
        return all(best[r] >= 0 for r, _ in changes)

    is_alive = True
    while True:
        spend(1)
        if is_alive and len(path) < len(moving):
            path.append(False)
            is_alive = move(len(path) - 1, False, 1)
            continue
        if is_alive:
            yield tuple(point)
        while path and path[-1]:
            move(len(path) - 1, path.pop(), -1)
        if not path:
            return
        move(len(path) - 1, False, -1)
        path[-1] = True
        is_alive = move(len(path) - 1, True, 1)


def _cut_box(
    domain: Domain, start: Point, moving: list[int], sides: list[Affine], spend: Spend
) -> Iterator[Point]:
    """The vertices of a box that one row cuts: its corners, and where its edges cross the row."""
    for corner in _corners(domain, list(start), moving, sides, [0] * len(sides), spend):
        if all(_value(side, corner) >= 0 for side in sides):
            yield corner
    if not sides:
        return
    # A crossed edge has one end strictly inside the row, and the other beyond it.
    row = sides[0]
    steps = {k: times(magnitude(row[k]), domain.upper[k] - domain.lower[k]) for k in moving if k in row}
    if not any(steps.values()):
        return
    if len(set(steps.values())) == 1 and _value(row, start) % max(steps.values()) == 0:
        return  # the row only meets the box in corners
    window = [row, {**scaled(row, -1), 0: max(steps.values()) - row.get(0, 0)}]
    for corner in _corners(domain, list(start), moving, window, [0, 0], spend):
        inside = _value(row, corner)
        for k in steps if inside > 0 else ():
            crossing = corner[k] - divide(inside, row[k])
            if domain.lower[k] < crossing < domain.upper[k]:
                spend(1)
                yield (*corner[:k], crossing, *corner[k + 1 :])


def _double_description(
    domain: Domain, start: Point, moving: list[int], rows: list[Affine], spend: Spend
) -> Iterator[Point]:
    """Start from the cone over the lower bounds, and cut it by one row at a time (Motzkin et al., 1953).

    A generator is a point, or a direction if its constant is 0, with a bit for each row that is tight at it.
    """
    everything = (1 << len(moving) + 1) - 1
    generators: list[tuple[Point, int]] = [(start, everything ^ 1)]
    for bit, k in enumerate(moving, 1):
        generators.append((tuple(int(place == k) for place in range(len(start))), everything ^ (1 << bit)))
    upper_bounds: list[Affine] = [{0: domain.upper[k], k: -1} for k in moving]
    for bit, row in enumerate([*rows, *upper_bounds], len(moving) + 1):
        valued = [(point, tight, _value(row, point)) for point, tight in generators]
        kept = [(point, tight | (value == 0) << bit) for point, tight, value in valued if value >= 0]
        outside = [item for item in valued if item[2] < 0]
        for a, a_tight, a_value in (item for item in valued if item[2] > 0):
            spend(len(outside) // 8 + len(row))
            for b, b_tight, b_value in outside:
                common = a_tight & b_tight
                if common.bit_count() < len(moving) - 1:
                    continue
                spend(len(generators) // 8 + len(start))
                if sum(tight & common == common for _, tight in generators) == 2:  # they share an edge
                    mixed = [a_value * y - b_value * x for x, y in zip(a, b, strict=True)]
                    unit = mixed[0] or max(map(magnitude, mixed))
                    kept.append((tuple(divide(x, unit) for x in mixed), common | 1 << bit))
        generators = kept
    for point, _ in generators:
        yield point


class Vertices:
    """Those of one block, by their nonzero coordinates. Any that give the Parameters the same values count as one."""

    def __init__(self, block: Polytope, meter: OperationMeter) -> None:
        self._block, self._meter, self._moves = block, meter, affine_rows(block.image.T.tocsr())

    def identity(self, vertex: Affine) -> Hashable:
        require(max(vertex, default=0) <= self._block.size, "a vertex has a coordinate that the set lacks")
        self._meter.spend(sum(1 + len(self._moves[k]) for k in vertex))
        return frozenset(sum_affine(scaled(self._moves[k], z) for k, z in vertex.items()).items())

    def listed(self, most: int) -> dict[Hashable, Affine]:
        """All of them by their identity, or only ``most + 1`` if there are more than ``most``."""
        domain, binary = Domain.of(self._block), [False, *self._block.binary.tolist()]
        parts = []
        for coordinates, rows in _independent_parts(domain):
            found = self._distinct(_vertices(domain, binary, coordinates, rows, self._meter), most)
            parts.append(list(found.values()))
        merged = ({k: z for vertex in choice for k, z in vertex.items()} for choice in product(*parts))
        return self._distinct(merged, most, effort=len(parts))

    def _distinct(self, vertices: Iterable[Affine], most: int, effort: int = 1) -> dict[Hashable, Affine]:
        found: dict[Hashable, Affine] = {}
        for vertex in vertices:
            self._meter.spend(effort)
            if found.setdefault(self.identity(vertex), vertex) is vertex:
                self._meter.left += 8 * self._block.size  # what reaching the next one may take
            if len(found) > most:
                break
        return found


def _independent_parts(domain: Domain) -> Iterator[tuple[list[int], list[int]]]:
    """Groups of coordinates that no row joins, each with its rows. The block is their product."""
    rows_with: dict[int, list[int]] = {k: [] for k in range(1, len(domain.lower))}
    for r, row in enumerate(domain.rows):
        for k in row.keys() - {0}:
            rows_with[k].append(r)
    seen = {0}
    for first in rows_with:
        if first in seen:
            continue
        seen.add(first)
        coordinates, rows = [first], set[int]()
        for k in coordinates:
            for r in set(rows_with[k]) - rows:
                rows.add(r)
                coordinates += [joined for joined in domain.rows[r] if joined not in seen]
                seen.update(domain.rows[r])
        yield sorted(coordinates), sorted(rows)


def _vertices(
    domain: Domain, binary: list[bool], coordinates: list[int], rows: list[int], meter: OperationMeter
) -> Iterator[Affine]:
    if (counts := _counts_of_ones(domain, coordinates, rows)) is not None:
        for count in counts:
            yield from (Affine(dict.fromkeys(ones, 1)) for ones in combinations(coordinates, count))
        return
    place = {k: position for position, k in enumerate([0, *coordinates])}
    part = Domain(
        [domain.lower[k] for k in place],
        [domain.upper[k] for k in place],
        [{place[k]: value for k, value in domain.rows[r].items()} for r in rows],
        [domain.equality[r] for r in rows],
    )
    for point in extreme_points(part, [place[k] for k in coordinates if binary[k]], meter.spend):
        meter.spend(len(point) // 16)
        yield dict(compress(zip(coordinates, point[1:], strict=True), point[1:]))


def _counts_of_ones(domain: Domain, coordinates: list[int], rows: list[int]) -> list[int] | None:
    """If one row holds a sum of coordinates in [0, 1] to a whole number, the sums that it allows.

    All vertices are then 0 or 1, whichever coordinates are binary. Counts of failures and hulls are so.
    """
    if len(rows) != 1 or any((domain.lower[k], domain.upper[k]) != (0, 1) for k in coordinates):
        return None
    row, is_equality = domain.rows[rows[0]], domain.equality[rows[0]]
    constant, slope = row.get(0, 0), row[coordinates[0]]
    if constant % slope or any(row[k] != slope for k in coordinates):
        return None
    values = ((count, constant + slope * count) for count in range(len(coordinates) + 1))
    return [count for count, value in values if value == 0 or (value > 0 and not is_equality)]

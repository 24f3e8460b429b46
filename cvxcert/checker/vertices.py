"""The vertices of a block of the set. Those that give the Parameters the same values count as one."""

from collections.abc import Hashable, Iterable, Iterator
from itertools import combinations, compress, product

from cvxcert.checker.limits import OperationMeter
from cvxcert.checker.rational.affine import Affine, affine_rows, require, scaled, sum_affine
from cvxcert.checker.rational.domain import Domain
from cvxcert.checker.rational.vertices import extreme_points
from cvxcert.model.region import Polytope


class Vertices:
    """A vertex holds its nonzero coordinates."""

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

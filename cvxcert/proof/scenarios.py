"""The bound that a solution for each vertex of the set proves."""

import math
from collections.abc import Hashable, Iterator
from itertools import compress, product

import numpy as np

from cvxcert.core.region import Polytope, Region
from cvxcert.proof.accounts import Accounts, Loosening, Proved
from cvxcert.proof.content import ListedProof
from cvxcert.proof.limits import Meter
from cvxcert.rules.domain import Domain
from cvxcert.rules.exact import Affine, ExactLP, Number, Unproved, affine_rows, require, scaled, total
from cvxcert.rules.vertices import extreme_points

Vertex = list[tuple[int, Number]]  # its nonzero coordinates, numbered as in the whole set


def require_vertices_suffice(lp: ExactLP, polytope: Polytope) -> None:
    """The optimum is convex in coordinates that multiply no recourse, so it is greatest at a vertex."""
    moving = {k for j, column in lp.columns.items() if lp.is_recourse(j) for f in column.values() for k in f}
    for k in sorted(moving - {0}):
        if not polytope.binary[k - 1]:
            raise Unproved(
                f"vertices are not enough: the continuous {polytope.names[k - 1]} multiplies a variable"
            )


class Vertices:
    """The vertices of a block. Those that give the Parameters the same values count as one."""

    def __init__(self, block: Polytope, meter: Meter) -> None:
        self._block, self._meter, self._moves = block, meter, affine_rows(block.image.T.tocsr())

    def identity(self, vertex: Affine) -> Hashable:
        require(max(vertex, default=0) <= self._block.size, "a vertex has a coordinate that the set lacks")
        self._meter.spend(sum(len(self._moves[k]) for k in vertex))
        return frozenset(total(scaled(self._moves[k], z) for k, z in vertex.items()).items())

    def __iter__(self) -> Iterator[tuple[Hashable, Affine]]:
        seen = set()
        for vertex in self._with_repeats():
            if (identity := self.identity(vertex)) not in seen:
                seen.add(identity)
                self._meter.left += 8 * self._block.size  # what reaching the next one may take
                yield identity, vertex

    def _with_repeats(self) -> Iterator[Affine]:
        block, coordinates = self._block, range(1, self._block.size + 1)
        if block.is_point_list and not block.lower.any() and (block.upper == 1).all():
            yield from (Affine({k: 1}) for k in coordinates)
            return
        binary = (np.flatnonzero(block.binary) + 1).tolist()
        for point in extreme_points(Domain.of(block), binary, self._meter.spend):
            self._meter.spend(len(point) // 16)
            yield {k: point[k] for k in compress(coordinates, point[1:])}


def bound_by_solutions(accounts: Accounts, region: Region, proof: ListedProof) -> Proved:
    lp, loosening, values = accounts.lp, Loosening(), []
    for number, scenarios in _scenarios_by_solution(region, proof, accounts.meter).items():
        solution = proof.solutions[number]
        require(all(y >= 0 or j not in lp.nonneg for j, y in solution.items()), "a solution breaks a sign")
        rows = accounts.rows_at({j: {0: accounts.whole(y)} for j, y in solution.items()})
        values.append(max(_values(accounts, rows, scenarios, loosening)))
    require(values, "the set is empty")
    return accounts.unscaled(max(values), loosening)


def _scenarios_by_solution(region: Region, proof: ListedProof, meter: Meter) -> dict[int, list[Vertex]]:
    """List the set anew, and look up the solution that the file gives each scenario."""
    counts = list(map(len, proof.vertices))
    require(len(counts) == len(region.blocks), "the vertices are not listed for each block of the set")
    require(math.prod(counts) == len(proof.served_by), "the scenarios and their solutions differ in number")
    blocks, stride = [], len(proof.served_by)
    for block, start, listed in zip(region.blocks, region.starts.tolist(), proof.vertices, strict=False):
        stride //= max(1, len(listed))
        vertices = Vertices(block, meter)
        place = {vertices.identity(vertex): position * stride for position, vertex in enumerate(listed)}
        found = []
        for identity, vertex in vertices:
            if identity not in place:
                shown = ", ".join(f"{block.names[k - 1]} = {float(z):g}" for k, z in list(vertex.items())[:8])
                raise Unproved(f"the enumeration does not cover the scenario with {shown or 'all at 0'}")
            found.append((place[identity], [(start + k, z) for k, z in vertex.items()]))
        blocks.append(found)

    served: dict[int, list[Vertex]] = {}
    for parts in product(*blocks):
        scenario = [term for _, vertex in parts for term in vertex]
        meter.spend(len(parts) + len(scenario))
        served.setdefault(proof.served_by[sum(offset for offset, _ in parts)], []).append(scenario)
    return served


def _values(
    accounts: Accounts, rows: dict[int, Affine], scenarios: list[Vertex], loosening: Loosening
) -> Iterator[Number]:
    """The objective and the charges at each scenario. Rows that hold at 0 and do not move are skipped."""
    at_zero = {i: row.pop(0, 0) for i, row in rows.items()}
    missed = {i: v for i, v in at_zero.items() if i == 0 or v < 0 or (v and i in accounts.lp.equalities)}
    moved_by: dict[int, list[tuple[int, Number]]] = {}
    for i, row in rows.items():
        for k, slope in row.items():
            moved_by.setdefault(k, []).append((i, slope))
    for scenario in scenarios:
        here = dict(missed)
        changes = [(i, slope * z) for k, z in scenario for i, slope in moved_by.get(k, ())]
        accounts.meter.spend(len(here) + len(changes))
        for i, change in changes:
            here[i] = here.get(i, at_zero[i]) + change
        yield here.pop(0) + sum(accounts.charge(i, value, value, loosening) for i, value in here.items())

"""The bound that a solution for each vertex of the set proves."""

import math
from collections.abc import Iterable, Iterator

from cvxcert.checker.format.content import ListedProof
from cvxcert.checker.limits import OperationMeter
from cvxcert.checker.rational.affine import Unproved, require
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number
from cvxcert.checker.rational.vertices import Vertices
from cvxcert.checker.row_violations import Proved, ResidualByRow, RowEvaluator, Rows
from cvxcert.model.region import Polytope, Region

Vertex = list[tuple[int, Number]]  # its nonzero coordinates, numbered as in the whole set


def require_vertices_suffice(lp: ExactLP, polytope: Polytope) -> None:
    """The optimum is convex in coordinates that multiply no recourse, so it is greatest at a vertex."""
    moving = {k for j, column in lp.columns.items() if lp.is_recourse(j) for f in column.values() for k in f}
    for k in sorted(moving - {0}):
        if not polytope.binary[k - 1]:
            raise Unproved(
                f"vertices are not enough: the continuous {polytope.names[k - 1]} multiplies a variable"
            )


def doubles_in(proof: ListedProof) -> Iterator[float]:
    return (y for solution in proof.solutions for y in solution.values() if type(y) is float)


def bound_by_solutions(evaluator: RowEvaluator, region: Region, proof: ListedProof) -> Proved:
    bounds, loosening = [], ResidualByRow()
    for _, _, proved in bounds_by_solution(evaluator, ScenarioIndex(region, proof, evaluator.meter), proof):
        bounds.append(proved.bound)
        loosening |= {i: r for i, r in proved.loosening.items() if r > loosening.get(i, 0)}
    require(bounds, "the set is empty")
    return Proved(max(bounds), loosening)


def bounds_by_solution(
    evaluator: RowEvaluator, listing: "ScenarioIndex", proof: ListedProof
) -> Iterator[tuple[int, list[int], Proved]]:
    """Each solution's number, its scenarios by their place in ``served_by``, and what it proves for them.

    ``evaluator`` is opened with the doubles. Other rationals have denominators that differ by solution.
    """
    lp, for_doubles = evaluator.lp, evaluator.rows_without_recourse()
    for number, places in listing.by_solution.items():
        solution, loosening = dict(proof.solutions[number].items()), ResidualByRow()
        require(all(y >= 0 or j not in lp.nonneg for j, y in solution.items()), "a solution breaks a sign")
        scaled, shared = evaluator, for_doubles
        if ratios := [y for y in solution.values() if type(y) is not float]:
            scaled = evaluator.with_values(ratios)
            shared = scaled.rows_without_recourse()
        own = scaled.rows_from({j: {0: scaled.whole(y)} for j, y in solution.items()})
        bound = max(_values(scaled, shared, own, map(listing.scenario, places), loosening))
        yield number, places, scaled.unscaled(bound, loosening)


class ScenarioIndex:
    """The set, listed anew, with the places in ``served_by`` of the scenarios that the file gives each solution."""

    def __init__(self, region: Region, proof: ListedProof, meter: OperationMeter) -> None:
        counts = list(map(len, proof.vertices))
        require(len(counts) == len(region.blocks), "the vertices are not listed for each block of the set")
        is_complete = math.prod(counts) == len(proof.served_by)
        require(is_complete, "the scenarios and their solutions differ in number")
        self._meter, self._blocks, places, stride = meter, [], [0], len(proof.served_by)
        for block, start, listed in zip(region.blocks, region.starts.tolist(), proof.vertices, strict=False):
            stride //= max(1, len(listed))
            vertices, found = Vertices(block, meter), dict[int, Vertex]()
            position = {vertices.identity(vertex): number for number, vertex in enumerate(listed)}
            for identity, vertex in vertices.listed(most=len(position)).items():
                if identity not in position:
                    first = list(vertex.items())[:8]
                    shown = ", ".join(f"{block.names[k - 1]} = {float(z):g}" for k, z in first)
                    raise Unproved(f"the enumeration does not cover the scenario with {shown or 'all at 0'}")
                found[position[identity]] = [(start + k, z) for k, z in vertex.items()]
            self._blocks.append((stride, len(listed), found))
            require(len(places) * len(found) <= len(proof.served_by), "a block lists no vertex")
            meter.spend(len(places) * len(found))
            places = [place + stride * number for place in places for number in found]
        self.by_solution: dict[int, list[int]] = {}
        for place in places:
            self.by_solution.setdefault(proof.served_by[place], []).append(place)

    def scenario(self, place: int) -> Vertex:
        terms = [term for stride, count, found in self._blocks for term in found[place // stride % count]]
        self._meter.spend(len(terms))
        return terms


def _values(
    evaluator: RowEvaluator, shared: Rows, own: Rows, scenarios: Iterable[Vertex], loosening: ResidualByRow
) -> Iterator[Number]:
    """The objective and the charges at each scenario, where the rows are ``shared`` plus ``own``."""
    equalities, at_zero = evaluator.lp.equalities, {0: 0, **shared.get(0, {})}
    for i, value in own.get(0, {}).items():
        at_zero[i] = at_zero.get(i, 0) + value
    evaluator.meter.spend(len(at_zero))
    # A row that holds at 0 matters only in the scenarios that move it.
    missed = {i: v for i, v in at_zero.items() if v < 0 or i == 0 or (v and i in equalities)}
    for scenario in scenarios:
        here = dict(missed)
        for k, z in scenario:
            for slopes in filter(None, (shared.get(k), own.get(k))):
                evaluator.meter.spend(len(slopes))
                for i, slope in slopes.items():
                    here[i] = (here[i] if i in here else at_zero.get(i, 0)) + slope * z
        evaluator.meter.spend(len(here))
        cost = here.pop(0)
        for i, value in here.items():
            if value < 0 or (value and i in equalities):
                cost += evaluator.penalty(i, value, value, loosening)
        yield cost

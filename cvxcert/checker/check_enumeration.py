"""The bound that a solution for each vertex of the set proves."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import product

from cvxcert.checker.format.content import ListedProof, Statement, Value
from cvxcert.checker.limits import OperationMeter
from cvxcert.checker.rational.affine import Unproved, require
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number
from cvxcert.checker.rational.vertices import Vertices
from cvxcert.checker.row_violations import Proved, ResidualByRow, RowEvaluator, Rows
from cvxcert.model.region import Polytope, Region

Vertex = list[tuple[int, Number]]  # its nonzero coordinates, numbered as in the whole set


def require_vertices_suffice(lp: ExactLP, polytope: Polytope, *, is_convex: bool = True) -> None:
    """Without integers, the optimum is convex in coordinates that multiply no recourse, and so greatest at a vertex."""
    require(is_convex or polytope.is_discrete, "vertices are not enough: the recourse is integer")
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


def bound_by_exact_points(evaluator: RowEvaluator, statement: Statement, proof: ListedProof) -> Proved:
    """For a problem with integers or cones. No dual variable prices a residual there, so none is allowed."""
    listing, bounds = ScenarioIndex(statement.region, proof, evaluator.meter), []
    integer = set(statement.integer)
    for number, places in listing.by_solution.items():
        solution = dict(proof.solutions[number].items())
        require(not any(y % 1 for j, y in solution.items() if j in integer), "a solution is not whole")
        for cost in costs_of(evaluator, statement.cones, solution, map(listing.scenario, places)):
            if cost is None:
                raise Unproved(f"solution {number} misses a row or a cone")
            bounds.append(cost)
    require(bounds, "the set is empty")
    return Proved(max(bounds), {})


def costs_of(
    evaluator: RowEvaluator,
    cones: Sequence[tuple[int, int]],
    solution: Mapping[int, Value],
    scenarios: Iterable[Vertex],
) -> Iterator[Number | None]:
    """The cost in each scenario, or ``None`` where the solution misses a row, or does not lie in a cone."""
    require(
        all(y >= 0 or j not in evaluator.lp.nonneg for j, y in solution.items()), "a solution breaks a sign"
    )
    scaled, equalities = evaluator.with_values(solution.values()), evaluator.lp.equalities
    parts = (
        scaled.rows_without_recourse(),
        scaled.rows_from({j: {0: scaled.whole(y)} for j, y in solution.items()}),
    )
    rows_of = {i: range(*cone) for cone in cones for i in range(*cone)}
    at_zero: dict[int, Number] = {}

    def moved(terms: Vertex) -> dict[int, Number]:
        here: dict[int, Number] = {}
        for (k, z), rows in product(terms, parts):
            scaled.meter.spend(len(rows.get(k, ())))
            for i, slope in rows.get(k, {}).items():
                here[i] = here.get(i, at_zero.get(i, 0)) + slope * z
        return here

    def missed(here: dict[int, Number], rows: Iterable[int]) -> Iterator[int]:
        """Among these rows, and the cones that they are in."""
        for group in {rows_of.get(i, range(i, i + 1)) for i in rows if i}:
            head, *axes = (here.get(i, at_zero.get(i, 0)) for i in group)
            scaled.meter.spend(len(group) + (len(axes) * head.numerator.bit_length() >> 8))
            is_outside = bool(axes) and head * head < sum(axis * axis for axis in axes)
            if head < 0 or (head and group[0] in equalities) or is_outside:
                yield group[0]

    at_zero = moved([(0, 1)])
    scaled.meter.spend(len(rows_of))
    doubtful = list(missed({}, at_zero))  # any other row matters only in the scenarios that move it
    for scenario in scenarios:
        here = moved(scenario)
        is_met = next(missed(here, [*doubtful, *here]), None) is None
        yield Fraction(here.get(0, at_zero.get(0, 0))) / scaled.scale if is_met else None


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

"""The proof for an inner problem with integers or cones: an exact solution for every scenario.

A solver's point keeps its integers, and ``ExactSystem`` moves the rest until every linear row holds exactly. A cone
``u * v >= w @ w`` enters that system as its tangent at the point, set a little inside, and at its apex as ``w == 0``.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from flint import fmpq

from cvxcert.checker.check import ProofState, allowance
from cvxcert.checker.check_enumeration import Vertex, costs_of
from cvxcert.checker.format.content import ListedProof, Statement, Value
from cvxcert.checker.rational.affine import Unproved, require
from cvxcert.checker.rational.numbers import Number, to_rational
from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Floats, with_one
from cvxcert.model.inner import InnerProblem
from cvxcert.model.tolerances import ACCURACY, TOLERANCE
from cvxcert.prover.budget import BudgetMeter, ProofForecast
from cvxcert.prover.exact_proofs import SymbolicRows
from cvxcert.prover.from_enumeration import scenarios_of, vertices_of
from cvxcert.recourse.integer import InnerMilp, recourse_of
from cvxcert.solvers.exact_system import ExactSystem, Form, combined, exact

_NEARBY = 2_000  # scenarios that may share a solution
_INSIDE = fmpq(1, 2**33)  # of ``u * v``


class PointProver:
    """``problem`` is that of ``statement``, with its design put in."""

    def __init__(self, statement: Statement, problem: InnerProblem, settings: Settings) -> None:
        self._statement, self._settings, polytope = statement, settings, statement.region.joint
        no_proof = ListedProof([], [], [], [])
        self._state = state = ProofState.of(statement, no_proof, BudgetMeter(settings=settings))
        self._rows, self._evaluator = SymbolicRows(state.lp, state.domain), state.evaluator(())
        self._problem, self._tensor = problem, problem.tensor.substitute(polytope.change_of_coordinates())
        self._recourse = recourse_of(problem, polytope.entry_magnitudes(), settings)
        self._limit = to_rational(statement.bound + 0.9 * allowance(statement, TOLERANCE))
        self._earlier: list[Floats] = []

    def proof(self) -> ListedProof:
        region, solutions = self._statement.region, list[Mapping[int, Value]]()
        vertices = vertices_of(region, len(self._tensor.value), self._settings)
        scenarios = scenarios_of(region, vertices)
        served_by = np.full(scenarios.shape[0], -1)
        forecast = ProofForecast(len(served_by), self._settings)

        def vertex(place: int) -> Vertex:
            numbers = np.unravel_index(place, list(map(len, vertices)))
            blocks = zip(region.starts.tolist(), vertices, numbers, strict=False)
            return [(start + k, z) for start, listed, n in blocks for k, z in listed[n].items()]

        while len(waiting := np.flatnonzero(served_by < 0)[:_NEARBY]):
            points = scenarios[waiting].toarray()
            y = self._solution(points[0], vertex(waiting[0]))
            others = waiting[1:][self._may_serve(y, points[1:])]
            self._state.domain.meter.allow(len(y) + 1 + len(others))  # as the checker will
            costs = costs_of(self._evaluator, self._statement.cones, y, map(vertex, others))
            served = np.append(waiting[0], others[np.array(list(map(self._is_within, costs)), bool)])
            served_by[served] = len(solutions)
            solutions.append(y)
            forecast.note(len(served), y)
        return ListedProof([], vertices, solutions, served_by.tolist())

    def _is_within(self, cost: Number | None) -> bool:
        return cost is not None and cost <= self._limit

    def _may_serve(self, y: Mapping[int, Value], points: Floats) -> Bools:
        """By the linear rows, in floats."""
        point, problem = np.zeros(self._tensor.shape[1]), self._problem
        point[list(y)] = [float(value) for value in y.values()]
        is_tested = self._tensor.varying_rows() & (problem.cone_of < 0)
        is_tested[0] = False
        rows = self._tensor.given(point[1:])[is_tested]
        values, room = rows @ with_one(points).T, ACCURACY * abs(rows).sum(axis=1)[:, None]
        charge(5e-4 + 1e-8 * values.size)
        slacks = np.where(problem.equality[is_tested, None], -abs(values), values)
        return np.asarray((slacks >= -room).all(axis=0))

    def _solution(self, z: Floats, vertex: Vertex) -> Mapping[int, Value]:
        error = Unproved("a scenario has no solution that a solver confirms")
        for point in self._points(self._statement.region.joint.scenario(z)):
            y: Mapping[int, Value] = dict(enumerate(point.tolist(), 1))
            try:
                for _ in range(3):  # a large move leaves a cone, whose tangent is then taken anew
                    y = self._corrected(y, vertex)
                    self._state.domain.meter.allow(len(y))
                    if self._is_within(next(costs_of(self._evaluator, self._statement.cones, y, [vertex]))):
                        return y
                require(False, "a solution could not be moved into its cones")
            except Unproved as failure:
                error = failure
        raise error

    def _points(self, scenario: Floats) -> Iterator[Floats]:
        """Any solution within the bound will do, so the integers of earlier ones are tried first."""
        recourse = self._recourse
        if isinstance(recourse, InnerMilp):
            for place, earlier in enumerate(self._earlier[:]):
                found = recourse.with_integers_of(earlier, scenario)
                if found.has_point and found.upper <= self._statement.bound:
                    self._earlier.insert(0, self._earlier.pop(place))
                    yield found.point
        if (found := recourse.solve(scenario)).has_point:
            self._earlier = [found.point, *self._earlier[:3]]
            yield found.point

    def _corrected(self, y: Mapping[int, Value], vertex: Vertex) -> Mapping[int, Value]:
        rows, statement, system = self._rows, self._statement, ExactSystem()
        given = {0: 1.0, **statement.design, **{j: y.get(j, 0.0) for j in statement.integer}}
        forms = {j: combined([(exact(value), {0: fmpq(1)})]) for j, value in given.items()}
        forms |= rows.unknowns(system, y, (j for j in rows.lp.columns if j not in given))
        z = {0: fmpq(1), **{k: exact(value) for k, value in vertex}}
        at = [combined((a * z[k], forms[j]) for j, k, a in terms if k in z) for terms in rows.terms.values()]
        system.require(combined([(exact(self._limit), forms[0]), (-1, at[0])]))
        for i in np.flatnonzero(self._problem.cone_of < 0)[1:].tolist():
            system.require(at[i], rows.lp.row_names[i], equality=i in rows.lp.equalities)
        for start, end in statement.cones:
            _require_cone(system, at[start], at[start + 1 : end], rows.lp.row_names[start])
        system.solve(self._settings)
        return system.nonzero_values({j: form for j, form in forms.items() if rows.lp.is_recourse(j)})


def _require_cone(system: ExactSystem, head: Form, axes: list[Form], name: str) -> None:
    sides = [combined([(1, head), (sign, axes[0])]) for sign in (1, -1)]
    for side in sides:
        system.require(side, name)
    u, v = map(system.at, sides)
    # A side that a solver leaves at 0 may have to be 0, and the cone then has no interior there.
    if any(float(value) <= ACCURACY * system.size(side) for side, value in zip(sides, (u, v), strict=True)):
        for axis in axes[1:]:
            system.require(axis, name, equality=True)
        return
    w = [system.at(axis) for axis in axes[1:]]
    constant = sum((each * each for each in w), -u * v * (1 + _INSIDE))
    terms = [(v, sides[0]), (u, sides[1]), (constant, {0: fmpq(1)})]
    terms += [(-2 * each, axis) for each, axis in zip(w, axes[1:], strict=True)]
    system.require(combined(terms), name)

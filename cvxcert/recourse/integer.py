"""An inner problem with integer variables, at one scenario after another.

An upper value is always that of a checked solve with the integers fixed, so a big M cannot let a flow through a
closed switch. A lower value comes from a branch and bound on checked solves. Where that takes more than a few
nodes, a MILP solver takes over, and its bound is believed unless the data is too wide for its tolerances.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from itertools import islice

import numpy as np

from cvxcert.engine.bound import Bound
from cvxcert.engine.parts import Split
from cvxcert.engine.settings import Settings, Solution, SolveOptions
from cvxcert.engine.tree import Node, Tree
from cvxcert.errors import NoVerdictError, SolverError, TimeLimitError
from cvxcert.model.arrays import Floats, max_by
from cvxcert.model.inner import InnerProblem
from cvxcert.model.program import Program
from cvxcert.model.scaling import Scaling
from cvxcert.model.tolerances import ACCURACY, MILP_SPREAD, NOISE, TOLERANCE, margin
from cvxcert.recourse.conic import InnerConic
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.recourse.protocol import INFEASIBLE, Optimum, Recourse, Traits, accuracy_of
from cvxcert.solvers import GLOBAL_SOLVERS, solve_in_units

_FEW_NODES, _MAX_NODES = 32, 20_000  # before a MILP solver is asked, and after its answer has failed


def recourse_of(problem: InnerProblem, magnitudes: Floats, settings: Settings | None = None) -> Recourse:
    """The kind of recourse that solves ``problem``. ``magnitudes`` is the size of each coordinate."""
    if problem.integer.any():
        return InnerMilp(problem, magnitudes, settings)
    if len(problem.cones):
        return InnerConic(problem, magnitudes, settings)
    return InnerLP(problem.relaxation(), magnitudes, settings)


class InnerMilp:
    """A node is one continuous problem, whose scenario has the integers' ranges as further coordinates."""

    def __init__(self, problem: InnerProblem, magnitudes: Floats, settings: Settings | None = None) -> None:
        self.rows, self.magnitudes, self.settings = problem, magnitudes, settings
        self.traits = Traits.POINTS if len(problem.cones) else Traits.POINTS | Traits.LINEAR
        self.size, self.whole = len(problem.tensor.value), np.flatnonzero(problem.integer)
        self._solvers = [n for n, m in (("SCIP", "pyscipopt"), ("GUROBI", "gurobipy")) if find_spec(m)]
        if len(problem.cones) and not self._solvers:
            raise SolverError(
                f"The recourse has both cones and the integer {problem.column_names[self.whole[0]]}, which needs "
                "SCIP or Gurobi. Install one: pip install pyscipopt."
            )
        (height, _, depth), t, count = problem.tensor.shape, problem.tensor, 2 * len(self.whole)
        plain = t.where(~t.varying_rows()[t.row] & (problem.cone_of[t.row] < 0)).at(np.zeros(depth - 1))
        box = Program.free(np.zeros(t.shape[1]), plain[1:], problem.equality[1:]).with_bounds_from_rows()
        self._range = np.floor(box.lower[self.whole - 1]), np.ceil(box.upper[self.whole - 1])
        # A side is ``sign * y - limit >= 0``. Where it may be absent, a coordinate of 0 or 1 multiplies ``y``.
        limits, each = np.r_[self._range[0], -self._range[1]], np.arange(count)
        self._is_open, signs = np.isinf(limits), np.repeat([1.0, -1.0], len(self.whole))
        sides = (height + each, np.tile(self.whole, 2), self._is_open * (depth + count + each), signs)
        node = problem.extended([sides, (height + each, 0, depth + each, -1.0)], count, entries=2 * count)
        sizes = np.r_[magnitudes, np.where(self._is_open, 1.0, abs(limits)), np.ones(count)]
        self._node = recourse_of(replace(node, integer=np.zeros_like(node.integer)), sizes)
        self.units = Scaling(self._node.units.row[:height], self._node.units.column)
        self.unit, self.scaled = self._node.unit, self.units.applied_to(t)
        self._nodes = _FEW_NODES

    def factory(self) -> Callable[[], "InnerMilp"]:
        return partial(InnerMilp, self.rows, self.magnitudes)

    def estimate(self, scenario: Floats) -> Optimum | None:
        return None

    def within(self, scenario: Floats, lower: Floats | None = None, upper: Floats | None = None) -> Optimum:
        """The continuous problem with the integers between these bounds, by default their own."""
        limits = np.r_[self._range[0], -self._range[1]] if upper is None else np.r_[lower, -upper]
        self._node.settings, is_set = self.settings, np.isfinite(limits)
        return self._node.solve(np.r_[scenario, np.where(is_set, limits, 0.0), is_set])

    def with_integers_of(self, point: Floats, scenario: Floats) -> Optimum:
        """The best solution with the integers of ``point``, rounded."""
        whole = np.clip(np.round(point[self.whole - 1]), *self._range) + 0.0
        found = self.within(scenario, whole, whole)

        def exact() -> Floats:
            y = found.point.copy()
            y[self.whole - 1] = whole
            return y

        rows = len(self.rows.equality) - 1
        own = replace(found, read_point=exact, read_multipliers=lambda: found.multipliers[:rows])
        return own if found.has_point else found

    def solve(self, scenario: Floats) -> Optimum:
        best, settings, trusted = INFEASIBLE, self.settings or Settings(), -math.inf

        def offer(point: Floats) -> None:
            nonlocal best
            best = min(best, self.with_integers_of(point, scenario), key=lambda found: found.upper)

        def bound(node: Node) -> Bound:  # the tree maximises, so it holds minus the objective
            lower, upper = node.part.narrow("coordinate", *self._range)
            found, split = self.within(scenario, lower, upper), None
            if found.has_point and not can_prune(-found.lower):
                y = np.clip(found.point[self.whole - 1], lower, upper)
                k = int((fractions := abs(y - np.round(y))).argmax())
                if fractions[k] <= TOLERANCE:
                    offer(found.point)
                split = Split("coordinate", k, np.floor(y[k]), np.ceil(y[k])) if fractions[k] else None
            return Bound(-found.lower, "integer", split=split)

        def can_prune(value: float) -> bool:
            allowed = accuracy_of(self, best.upper) if len(self.rows.cones) else 0.0
            return -value >= best.upper - max(allowed, margin(best.upper, ACCURACY, self.unit))

        def is_solved() -> bool:
            least = max(trusted, -tree.bound())
            return least >= best.upper - accuracy_of(self, best.upper)

        def grow(nodes: int) -> None:
            for _ in islice(tree.run(), nodes):
                if settings.expired() and (best.upper < math.inf or nodes > _FEW_NODES):
                    return

        tree = Tree([bound], can_prune, dive=True)
        grow(self._nodes)
        self._nodes = min(2 * self._nodes, _FEW_NODES) if is_solved() else max(self._nodes // 2, 2)
        if not is_solved():
            found, is_tame = self._by_solver(scenario, best, settings)
            if found.values is not None:
                offer(found.values)
            trusted = (
                found.bound
                if is_tame and found.bound <= best.upper + accuracy_of(self, best.upper)
                else trusted
            )
        is_linear = not len(self.rows.cones)
        if tree.bound() == math.inf > best.upper and is_linear and self.within(scenario).upper == -math.inf:
            return Optimum(-math.inf, -math.inf)  # a rational ray has a whole multiple
        if not is_solved():
            grow(_MAX_NODES)
        if is_solved():
            return replace(best, lower=best.upper)
        if settings.expired() and best.upper == math.inf:
            raise TimeLimitError(f"The {settings.limit_name} came during a solve of the inner problem.")
        why = (
            f"The {settings.limit_name} came first." if settings.expired() else "Its big Ms may be too large."
        )
        return replace(best, lower=max(trusted, -tree.bound()), reason=f"Its branch and bound is open. {why}")

    def _by_solver(self, scenario: Floats, best: Optimum, settings: Settings) -> tuple[Solution, bool]:
        """A solver's answer, and whether the data is narrow enough for its bound to be believed."""
        problem, node = self.rows, self._node
        tensor = node.balanced if isinstance(node, InnerConic) else problem.tensor
        rows = tensor.at(np.pad(scenario, (0, tensor.shape[2] - 1 - len(scenario))))[: len(problem.equality)]
        program = Program.free(rows[[0]].toarray()[0], rows[1:], problem.equality[1:])
        program = replace(program, integer=problem.integer[1:], cones=problem.cones - 1)
        if len(problem.cones) and settings.solver not in GLOBAL_SOLVERS:
            settings = replace(settings, solver=self._solvers[0], options={})
        program = program if len(problem.cones) else program.with_bounds_from_rows()
        units = np.where(problem.integer, 1.0, self.units.column)
        how = SolveOptions(
            lean=len(self.whole) < 200, absolute_gap=ACCURACY * self.unit, relative_gap=ACCURACY
        )
        solve = partial(
            solve_in_units, units=units[1:], objective_unit=self.units.objective, settings=settings
        )
        try:
            found = solve(program, how=replace(how, start=best.point if best.has_point else None))
            if found.status == "unbounded":  # which any solution's integers will confirm
                found = Solution(
                    "stopped", solve(replace(program, objective=0 * program.objective), how=how).values
                )
        except NoVerdictError:
            return Solution("stopped"), False
        terms = rows[:, 1:].tocoo()
        sizes = abs(terms.data) * units[1:][terms.col]
        largest = max_by(terms.row, sizes, rows.shape[0])[terms.row]
        return found, bool(((largest <= MILP_SPREAD * sizes) | (sizes < NOISE * largest)).all())

"""One LP under changing bounds on its variables, with a bound that rests on its multipliers alone."""

import math
from dataclasses import dataclass, replace
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from cvxcert.engine.pausing import INSTANT
from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Floats, power_of_two, with_one
from cvxcert.model.program import Program
from cvxcert.model.tolerances import EPSILON, NOISE
from cvxcert.solvers import highs

_ROOM = 1e-3  # by which a bound that ends a solve early is more than enough, for a proof's rounding
_DEVEX = {"simplex_dual_edge_weight_strategy": 1}  # exact steepest-edge weights take a solve for each row


@dataclass(frozen=True, eq=False)
class NodeSolution:
    """No solution costs less than ``bound``, which gave up ``rounding`` to be safe. It is ``inf`` if there is none."""

    bound: float
    rounding: float = 0.0
    values: Floats | None = None
    multipliers: Floats | None = None


class NodeLP:
    """The linear relaxation of ``program``, with its variables measured in ``units``, on warm-started HiGHS.

    The solver's status is only a hint. Any multipliers of the right signs give a bound, once each reduced cost
    is charged against its variable's range (Neumaier and Shcherbina, 2004), so a bad solve gives a weak bound.
    """

    def __init__(self, program: Program, units: Floats, objective_unit: float, blocks: int = 1) -> None:
        self._units, self._objective_unit, self._blocks = units, objective_unit, blocks
        relaxed = replace(program, integer=np.zeros_like(program.integer))
        self._program, self._row_units = relaxed.in_units(units, objective_unit)
        self._columns = sp.csr_array(self._program.rows.T)
        self._sizes = abs(self._columns)
        self._loaded = self._program.lower, self._program.upper
        self._highs = highs.load(self._program, highs.SIMPLEX)
        self._is_warm = False

    def set_objective(self, objective: Floats, unit: float) -> None:
        """Minimise another function from now on, whose values have about the size ``unit``."""
        scaled = objective * with_one(self._units) / unit
        changed = np.flatnonzero(scaled[1:] != self._program.objective[1:]).astype(np.int32)
        self._program, self._objective_unit = replace(self._program, objective=scaled), unit
        self._highs.changeColsCost(len(changed), changed, scaled[1:][changed])
        self._highs.setOptionValue("simplex_strategy", 0)  # primal simplex, where the last basis is feasible

    def add_rows(self, rows: Floats) -> None:
        """Add dense inequalities, and keep the basis."""
        scaled, program = rows * with_one(self._units), self._program
        units = power_of_two(abs(scaled[:, 1:]).max(axis=1))
        added = sp.csr_array(scaled := scaled / units[:, None])
        matrix, rhs, count = sp.csr_array(scaled[:, 1:]), -scaled[:, 0], len(rows)
        self._highs.addRows(
            count, rhs, np.full(count, np.inf), matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        )
        self._program, self._row_units = program.with_rows(added), np.append(self._row_units, units)
        self._columns = self._program.rows.T
        self._sizes = abs(self._columns)
        charge(6e-4 + 2e-8 * self._columns.nnz)

    def basis(self) -> Any:
        return self._highs.getBasis()

    def start_from(self, basis: Any) -> None:
        """Take the basis of an LP of the same shape as a warm start."""
        self._is_warm = basis.valid and self._highs.setBasis(basis) == highspy.HighsStatus.kOk
        highs.set_options(self._highs, _DEVEX if basis.alien else {})  # of a changed LP

    def solve(
        self,
        lower: Floats,
        upper: Floats,
        settings: Settings,
        enough: float = math.inf,
        *,
        presolve: bool = False,
    ) -> NodeSolution:
        """The solve may stop once the bound is well above ``enough``, and ``values`` then mean little.

        With ``presolve`` it starts cold, which is quicker where many variables are fixed.
        """
        lower, upper, solver = lower / self._units, upper / self._units, self._highs
        changed = np.flatnonzero((lower != self._loaded[0]) | (upper != self._loaded[1])).astype(np.int32)
        if len(changed):  # a change that HiGHS refuses only spoils its multipliers
            solver.changeColsBounds(len(changed), changed, lower[changed], upper[changed])
        self._loaded, scaled = (lower, upper), enough / self._objective_unit
        if presolve:
            solver.clearSolver()
            highs.set_options(solver, {"objective_bound": math.inf, "time_limit": math.inf, "presolve": "on"})
            highs.set_options(solver, _DEVEX if self._blocks > 1 else {})
            status = highs.run(solver, settings, blocks=self._blocks)
            solver.setOptionValue("presolve", "off")
            if status != highs.Status.kOptimal:  # a ray has to come from simplex on the LP itself
                solver.clearSolver()
            self._is_warm = status == highs.Status.kOptimal
        best = self._run(settings, scaled + _ROOM * max(1.0, abs(scaled)) if abs(scaled) < 1e15 else math.inf)
        if solver.getModelStatus() == highs.Status.kObjectiveBound and best.bound <= enough:
            best = self._run(settings)
        if best.bound == -math.inf and not settings.expired():
            solver.clearSolver()
            self._is_warm = False
            best = self._run(settings)
        return best

    def _run(self, settings: Settings, objective_bound: float = math.inf) -> NodeSolution:
        solver = self._highs
        solver.setOptionValue("objective_bound", objective_bound)
        solver.setOptionValue("time_limit", solver.getRunTime() + settings.remaining())
        highs.run(
            solver,
            None if self._is_warm and self._columns.nnz < 10 * INSTANT else settings,
            blocks=self._blocks,
        )
        charge((1 + self._columns.nnz / 10_000) / 8_000)
        self._is_warm = True
        return self._read()

    def _read(self) -> NodeSolution:
        solver, objective = self._highs, self._program.objective
        if solver.getModelStatus() == highs.Status.kInfeasible:
            ray = highs.dual_ray(solver)
            for weights in (self._signed(ray), self._signed(-ray)):
                if self._safe_bound(0 * objective, weights)[0] > 0:
                    return NodeSolution(math.inf, multipliers=weights / self._row_units)
            return NodeSolution(-math.inf)
        solution = solver.getSolution()
        values = np.array(solution.col_value)[:-1] * self._units if solution.value_valid else None
        if not solution.dual_valid:
            return NodeSolution(-math.inf, values=values)
        weights, unit = self._signed(np.array(solution.row_dual)), self._objective_unit
        bound, rounding = self._safe_bound(objective, weights)
        return NodeSolution(bound * unit, rounding * unit, values, weights * unit / self._row_units)

    def _signed(self, multipliers: Floats) -> Floats:
        weights = np.where(self._program.equality, multipliers, np.maximum(multipliers, 0.0))
        return np.where(np.isfinite(weights) & (abs(weights) > NOISE / 10), weights, 0.0)

    def _safe_bound(self, objective: Floats, weights: Floats) -> tuple[float, float]:
        lower, upper = self._loaded
        reduced, gross = objective - self._columns @ weights, abs(objective) + self._sizes @ abs(weights)
        at = with_one(np.where(reduced[1:] > 0, lower, upper))
        is_open = np.isinf(at)
        if (abs(reduced[is_open]) > NOISE * gross[is_open]).any():
            return -math.inf, 0.0
        at[is_open] = 0.0
        # A reduced cost whose sign is within rounding could belong at either end of the range.
        reach = np.maximum(*(np.where(np.isinf(end), 0.0, abs(end)) for end in (lower, upper)))
        exposed = np.where(abs(reduced) > NOISE * gross, abs(at), with_one(reach))
        rounding = 4 * EPSILON * float(gross @ exposed)
        return float(reduced @ at) - rounding, rounding

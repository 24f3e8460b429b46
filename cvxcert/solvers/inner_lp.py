"""The inner LP at one scenario after another, each solve starting from the last basis."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxcert.core.arrays import Bools, Floats, Ints, Sparse, max_by, sparse, with_one
from cvxcert.core.lp import ParametricLP
from cvxcert.core.program import Program
from cvxcert.core.scaling import scaling_of
from cvxcert.errors import SolverError
from cvxcert.solvers.highs import Status, load

FEASIBILITY_TOLERANCE = 1e-8  # in the natural units of a row
_OPTIONS = {"presolve": "off", "solver": "simplex", "primal_feasibility_tolerance": FEASIBILITY_TOLERANCE}


@dataclass(frozen=True, eq=False)
class _Slots:
    """Numbers of one kind that change with the scenario: where they go, and their affine functions."""

    index: Ints
    functions: Sparse


@dataclass(frozen=True, eq=False)
class _Limits:
    """The rows that bound some columns: each one's place among those, its limit, and its sides."""

    columns: Ints
    floors: Floats
    place: Ints
    functions: Sparse
    is_lower: Bools
    is_upper: Bools

    def at(self, points: Floats) -> tuple[Floats, Floats]:
        """The lower and the upper bounds, with a column for each column of ``points``."""
        limits = self.functions @ points
        lower = self.floors[:, None].repeat(points.shape[1], axis=1)
        upper = np.full_like(lower, np.inf)
        np.maximum.at(lower, self.place[self.is_lower], limits[self.is_lower])
        np.minimum.at(upper, self.place[self.is_upper], limits[self.is_upper])
        crossed = (lower > upper) & (lower - FEASIBILITY_TOLERANCE <= upper)
        return lower, np.where(crossed, lower, upper)


class InnerLP:
    """Holds one HiGHS model, and changes only the numbers that a new scenario moves.

    A row with one variable and a fixed coefficient becomes a bound, which keeps the basis small.
    """

    def __init__(self, lp: ParametricLP, magnitudes: Floats) -> None:
        self.lp, self.magnitudes = lp, magnitudes
        self.units = units = scaling_of(lp.tensor, magnitudes)
        scale = units.column[lp.tensor.column] / units.row[lp.tensor.row]
        t = replace(lp.tensor, value=lp.tensor.value * scale)
        height, width, depth = t.shape

        in_matrix = (t.row > 0) & (t.column > 0)
        lone = in_matrix & (np.bincount(t.row[in_matrix], minlength=height)[t.row] == 1) & (t.coordinate == 0)
        self._bound_rows, self._bound_columns, self._bound_slopes = t.row[lone], t.column[lone], t.value[lone]
        self._rows = np.setdiff1d(np.arange(1, height), self._bound_rows)
        place = np.full(height, -1)
        place[self._rows] = np.arange(len(self._rows))

        sides = -t.given(np.zeros(width - 1))
        self._limits = sparse(
            np.arange(lone.sum()), self._bound_rows, 1 / self._bound_slopes, (lone.sum(), height)
        )
        self._limits = self._limits @ sides
        both = lp.equality[self._bound_rows]
        self._is_lower, self._is_upper = both | (self._bound_slopes > 0), both | (self._bound_slopes < 0)
        moving_limits = np.diff(self._limits[:, 1:].indptr) > 0
        self._moving = self._limits_of(np.unique(self._bound_columns[moving_limits]))

        moving_rows = self._rows[np.diff(sides[self._rows][:, 1:].indptr) > 0]
        self._sides = _Slots(place[moving_rows], sides[moving_rows])
        self._side_is_equal = lp.equality[moving_rows]
        keys = t.row * width + t.column
        moving_keys = np.unique(keys[(t.coordinate > 0) & ((t.column > 0) | (t.row == 0))])
        moves = np.isin(keys, moving_keys)
        shape = (len(moving_keys), depth)
        functions = sparse(
            np.searchsorted(moving_keys, keys[moves]), t.coordinate[moves], t.value[moves], shape
        )
        self._entries = _Slots(moving_keys, functions)
        self._entry_places = [(int(place[key // width]), int(key % width) - 1) for key in moving_keys]

        origin = np.zeros(depth - 1)
        matrix = t.at(origin)
        lower, upper = self._limits_of(np.arange(1, width)).at(with_one(origin)[:, None])
        program = Program.free(matrix[[0]].toarray()[0], matrix[self._rows], lp.equality[self._rows])
        self._highs = load(replace(program, lower=lower[:, 0], upper=upper[:, 0]), _OPTIONS)
        self._loaded = self._numbers(origin[None, :])[0]
        self._scenario = origin

    def _limits_of(self, columns: Ints) -> _Limits:
        relevant = np.flatnonzero(np.isin(self._bound_columns, columns))
        return _Limits(
            columns,
            np.where(self.lp.nonneg[columns], 0.0, -np.inf),
            np.searchsorted(columns, self._bound_columns[relevant]),
            self._limits[relevant],
            self._is_lower[relevant],
            self._is_upper[relevant],
        )

    def _numbers(self, scenarios: Floats) -> Floats:
        """All that moves: lower bounds, upper bounds, right-hand sides and coefficients."""
        points = with_one(scenarios).T
        parts = [*self._moving.at(points), self._sides.functions @ points, self._entries.functions @ points]
        return np.vstack(parts).T.copy()

    def _load(self, numbers: Floats) -> None:
        highs, bounds = self._highs, len(self._moving.columns)
        first_entry = 2 * bounds + len(self._sides.index)
        for slot in (numbers != self._loaded).nonzero()[0].tolist():
            value = numbers[slot]
            if slot < 2 * bounds:
                k = slot % bounds
                highs.changeColBounds(self._moving.columns[k] - 1, numbers[k], numbers[bounds + k])
            elif slot < first_entry:
                k = slot - 2 * bounds
                highs.changeRowBounds(
                    self._sides.index[k], value, value if self._side_is_equal[k] else math.inf
                )
            else:
                row, column = self._entry_places[slot - first_entry]
                if row >= 0:
                    highs.changeCoeff(row, column, value)
                elif column >= 0:
                    highs.changeColCost(column, value)
                else:
                    highs.changeObjectiveOffset(value)
        self._loaded = numbers

    def batch(self, scenarios: Floats) -> "Batch":
        return Batch(self, scenarios, self._numbers(scenarios))

    def value(self, scenario: Floats) -> float:
        """The optimum: ``inf`` if the LP is infeasible there, ``-inf`` if it is unbounded."""
        return self.batch(scenario[None, :]).value(0)

    def _solve(self, scenario: Floats, numbers: Floats) -> float:
        self._load(numbers)
        self._scenario = scenario
        highs = self._highs
        for retry in _retries(highs):
            highs.run()
            status = highs.getModelStatus()
            if status == Status.kOptimal:
                return float(highs.getObjectiveValue()) * self.units.objective + 0.0
            # A stale basis can make simplex give up on a feasible LP, so only a cold solve may say that.
            if retry and status == Status.kInfeasible:
                return math.inf
            if retry and status == Status.kUnbounded:
                return -math.inf
        raise SolverError(f"HiGHS failed on the inner LP: '{highs.modelStatusToString(status)}'.")

    def solution(self) -> Floats:
        """The optimal variables of the last solve."""
        return np.asarray(self._highs.getSolution().col_value[:-1] * self.units.column[1:] + 0.0)

    def multipliers(self) -> Floats:
        """The optimal multipliers of the last solve, one for each row but the objective."""
        solution = self._highs.getSolution()
        scaled = np.zeros(len(self.lp.equality))
        scaled[self._rows] = solution.row_dual
        reduced = np.array(solution.col_dual)[self._bound_columns - 1]
        # A reduced cost belongs to the tightest row on the side that it pushes against.
        pushes = np.flatnonzero(np.where(reduced > 0, self._is_lower, self._is_upper) & (reduced != 0))
        tightness = (np.sign(reduced) * (self._limits @ with_one(self._scenario)))[pushes]
        columns = self._bound_columns[pushes]
        tight = tightness == max_by(columns, tightness, len(self.lp.nonneg), -np.inf)[columns]
        chosen = pushes[tight][np.unique(columns[tight], return_index=True)[1]]
        scaled[self._bound_rows[chosen]] = reduced[chosen] / self._bound_slopes[chosen]
        return np.asarray(scaled * self.units.multiplier)[1:]


def _retries(highs: Any) -> Iterator[bool]:
    """Prepare each attempt at a solve: warm, then cold, then cold with the primal simplex."""
    yield False
    highs.clearSolver()
    yield True
    highs.clearSolver()
    highs.setOptionValue("simplex_strategy", 4)
    try:
        yield True
    finally:
        highs.setOptionValue("simplex_strategy", 1)


@dataclass(frozen=True, eq=False)
class Batch:
    """Scenarios whose numbers were worked out together, to be solved in any order."""

    warm: InnerLP
    scenarios: Floats
    numbers: Floats

    def value(self, index: int) -> float:
        return self.warm._solve(self.scenarios[index], self.numbers[index])

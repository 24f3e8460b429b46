"""The inner LP at one scenario after another, each solve starting from the last basis.

Its values become bounds, so HiGHS's status is only a hint. An optimum stands if the violations that HiGHS
measured are harmless for the range of the data, or else if it passes the check of ``check.py``.
The rest is refined.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import highspy
import numpy as np

from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.errors import UnsolvedError
from cvxcert.model.arrays import (
    Bools,
    Floats,
    Ints,
    Sparse,
    entry_rows,
    max_by,
    rounding_in,
    sparse,
    with_one,
    without_small,
)
from cvxcert.model.lp import ParametricLP
from cvxcert.model.program import Program
from cvxcert.model.scaling import objective_unit, scaling_of
from cvxcert.model.tolerances import ACCURACY, EPSILON, NOISE, ROUNDING
from cvxcert.recourse.lp.check import Candidate, DataRanges, NumericLP
from cvxcert.recourse.lp.refinement import has_farkas_ray, polished, solve_accurately
from cvxcert.recourse.lp.runs import LARGE, Deadline, Starts, iteration_limit, run_cold
from cvxcert.recourse.protocol import INFEASIBLE, Optimum, Traits
from cvxcert.solvers.highs import SIMPLEX, Status, basic_correction, load, run

_ERROR = highspy.HighsStatus.kError
_HIGHS_ENTRIES = (10 * NOISE, 1e15)  # it drops a smaller matrix entry, and refuses a larger one


@dataclass(frozen=True, eq=False)
class _Limits:
    """The rows that bound some columns: each one's place among those, its limit, and its sides."""

    columns: Ints
    floors: Floats
    place: Ints
    functions: Sparse
    is_lower: Bools
    is_upper: Bools
    units: Floats  # of the column of each row

    def at(self, points: Floats) -> tuple[Floats, Floats]:
        """The lower and the upper bounds, with a column for each column of ``points``."""
        limits = self.functions @ points
        lower = self.floors[:, None].repeat(points.shape[1], axis=1)
        upper = np.full_like(lower, np.inf)
        np.maximum.at(lower, self.place[self.is_lower], limits[self.is_lower])
        np.minimum.at(upper, self.place[self.is_upper], limits[self.is_upper])
        if (lower > upper).any():  # which rounding alone must not make infeasible
            allowed = ROUNDING * abs(upper) + self.errors(points, lower, upper).sum(axis=0)
            upper = np.where(lower - upper <= allowed, np.maximum(lower, upper), upper)
        return lower, upper

    def errors(self, points: Floats, lower: Floats, upper: Floats) -> Floats:
        """How far rounding may have moved the lower bounds, and the upper ones. Only the tightest rows count."""
        limits, by_row = self.functions @ points, _rounding_errors(self.functions, self.units, points)
        errors = np.zeros((2, *lower.shape))
        for side, bounds, is_on_side in ((0, lower, self.is_lower), (1, upper, self.is_upper)):
            is_tight = is_on_side[:, None] & (abs(limits - bounds[self.place]) <= by_row)
            np.maximum.at(errors[side], self.place, by_row * is_tight)
        return errors


def _rounding_errors(functions: Sparse, units: Floats, points: Floats) -> Floats:
    """How far rounding may have moved each function at each column of ``points``, judged in the user's ``units``.

    Entries of 0 or 1 carry no error of their own, so a big M that a failure cancels leaves no room for a flow.
    """
    values, sizes, units = functions @ points, abs(functions), units[:, None]
    in_data = sizes.copy()
    in_data.data = rounding_in(sizes.data * (each := units[entry_rows(sizes), 0])) / each
    is_general = sizes @ ((points != 0) & (points != 1)) > 0
    share = np.minimum(EPSILON * np.diff(functions.indptr), NOISE)[:, None] * (is_general | (values != 0))
    in_terms = share * (sizes @ abs(points)) + sizes @ rounding_in(points)
    return np.asarray(in_terms + is_general * (in_data @ abs(points)) + rounding_in(values * units) / units)


class InnerLP:
    """Holds one HiGHS model, and changes only the numbers that a new scenario moves.

    A row with one variable and a fixed coefficient becomes a bound, which keeps the basis small.
    A long solve raises ``TimeLimitError`` once the time of ``settings`` is up. ``unit`` is the size of the objective
    below which the accuracy of a value is absolute, and ``scaled`` is the LP's tensor in its natural ``units``.
    """

    traits = Traits.POINTS | Traits.CONVEX | Traits.LINEAR | Traits.DUALS

    def __init__(
        self,
        lp: ParametricLP,
        magnitudes: Floats,
        settings: Settings | None = None,
        *,
        keeps_work_limit: bool = False,
    ) -> None:
        assert isinstance(lp, ParametricLP), "integers and cones would be lost"
        self.rows, self.size = lp, len(lp.tensor.value)
        self.lp, self.magnitudes, self.settings = lp, magnitudes, settings
        self.units = units = scaling_of(lp.tensor, magnitudes)
        self.unit = objective_unit(lp.tensor, magnitudes, units)
        self.scaled = t = units.applied_to(lp.tensor)
        height, width, depth = t.shape

        in_matrix = (t.row > 0) & (t.column > 0)
        lone = in_matrix & (np.bincount(t.row[in_matrix], minlength=height)[t.row] == 1) & (t.coordinate == 0)
        self._bound_rows, self._bound_columns, self._bound_slopes = t.row[lone], t.column[lone], t.value[lone]
        self._rows = np.setdiff1d(np.arange(1, height), self._bound_rows)
        place = np.full(height, -1)
        place[self._rows] = np.arange(len(self._rows))

        sides = -t.given(np.zeros(width - 1))
        count = len(self._bound_rows)
        quotients = sparse(np.arange(count), self._bound_rows, 1 / self._bound_slopes, (count, height))
        self._limits = quotients @ sides
        both = lp.equality[self._bound_rows]
        self._is_lower, self._is_upper = both | (self._bound_slopes > 0), both | (self._bound_slopes < 0)
        moving_limits = np.diff(self._limits[:, 1:].indptr) > 0
        self._moving = self._limits_of(np.unique(self._bound_columns[moving_limits]))

        moving_rows = self._rows[np.diff(sides[self._rows][:, 1:].indptr) > 0]
        self._sides, self._all_sides = sides[moving_rows], sides[self._rows]
        self._side_rows, self._side_is_equal = place[moving_rows], lp.equality[moving_rows]
        keys = t.row * width + t.column
        moving_keys = np.unique(keys[(t.coordinate > 0) & ((t.column > 0) | (t.row == 0))])
        moves = np.isin(keys, moving_keys)
        slots = np.searchsorted(moving_keys, keys[moves])
        self._entries = sparse(slots, t.coordinate[moves], t.value[moves], (len(moving_keys), depth))
        self._entry_sizes = abs(self._entries)
        rows, columns = place[moving_keys // width], moving_keys % width - 1
        self._entry_places = list(zip(rows.tolist(), columns.tolist(), strict=True))

        # The keys are sorted, so the offset comes first, then the costs, then the matrix.
        bounds, is_cost = len(self._moving.columns), (rows < 0) & (columns >= 0)
        counts = [bounds, bounds, len(moving_rows), (columns < 0).sum(), is_cost.sum(), (rows >= 0).sum()]
        self._parts = [slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *counts]).tolist())]
        self._cost_columns = columns[is_cost]

        origin = np.zeros(depth - 1)
        fixed = t.where(~moves).at(origin)
        matrix, objective = fixed[self._rows][:, 1:].tocoo(), fixed[[0]].toarray()[0]
        self._all_limits = self._limits_of(np.arange(1, width))
        lower, upper = self._all_limits.at(with_one(origin)[:, None])
        self._matrix_moves, self._is_large = bool((rows >= 0).any()), len(t.value) > LARGE
        plain = [] if self._matrix_moves or matrix.nnz < LARGE / 10 else [matrix.tocsr(), abs(matrix).tocsr()]
        given = lp.tensor.value[in_matrix & ~lone]
        self._fixed = NumericLP(
            row=np.append(matrix.row, rows[rows >= 0]),
            column=np.append(matrix.col, columns[rows >= 0]),
            entry=matrix.data,
            rhs=-fixed[self._rows][:, [0]].toarray().ravel(),
            equality=lp.equality[self._rows],
            cost=objective[1:],
            offset=float(objective[0]),
            lower=lower[:, 0],
            upper=upper[:, 0],
            rhs_error=np.zeros(len(self._rows)),
            bound_error=np.zeros((2, width - 1)),
            unit=min(1.0, self.unit / units.objective),
            entry_error=NOISE if rounding_in(given).any() else 0.0,
            products=(*plain, *(each.T.tocsr() for each in plain)),
        )
        self._is_always_crossed = bool(np.delete(lower > upper, self._moving.columns - 1).any())
        self._fixed_ranges = DataRanges.of(self._fixed)

        at_origin = t.at(origin)
        program = Program.free(at_origin[[0]].toarray()[0], at_origin[self._rows], self._fixed.equality)
        options = SIMPLEX | {"primal_feasibility_tolerance": 10 * ACCURACY}
        if self._matrix_moves:  # a new entry voids the steepest-edge weights, which are dear to rebuild
            options["simplex_dual_edge_weight_strategy"] = 1  # Devex
        self._highs = load(replace(program, lower=lower[:, 0], upper=upper[:, 0]), options)
        self._highs.setOptionValue("simplex_iteration_limit", iteration_limit(self._highs))
        charge((1 + len(t.value) / 4_000) / 200)
        self._deadline, self._is_cold, self._keeps_work_limit = Deadline(), True, keeps_work_limit
        self._starts = Starts(self._highs)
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
            self.units.column[self._bound_columns[relevant]],
        )

    def _numbers(self, scenarios: Floats) -> Floats:
        """All that moves: lower bounds, upper bounds, right-hand sides and coefficients."""
        points = with_one(scenarios).T
        entries = self._entries @ points
        if entries.size:  # a coefficient that cancels but for rounding is 0
            entries[abs(entries) <= ROUNDING / 4 * (self._entry_sizes @ abs(points))] = 0.0
        return np.vstack([*self._moving.at(points), self._sides @ points, entries]).T.copy()

    def _load(self, numbers: Floats) -> bool:
        """Give HiGHS the numbers that have changed, and say whether it took them all."""
        highs, bounds = self._highs, len(self._moving.columns)
        first_entry, refused, is_new = 2 * bounds + len(self._side_rows), [], numbers != self._loaded
        if len(k := np.flatnonzero(is_new[:bounds] | is_new[bounds : 2 * bounds])):
            columns = (self._moving.columns[k] - 1).astype(np.int32)
            if highs.changeColsBounds(len(k), columns, numbers[k], numbers[bounds + k]) == _ERROR:
                refused += k.tolist()
        for slot in (2 * bounds + np.flatnonzero(is_new[2 * bounds :])).tolist():
            value = numbers[slot]
            if slot < first_entry:
                row, is_equal = self._side_rows[slot - 2 * bounds], self._side_is_equal[slot - 2 * bounds]
                status = highs.changeRowBounds(row, value, value if is_equal else math.inf)
            else:
                row, column = self._entry_places[slot - first_entry]
                if row >= 0:
                    fits = not value or _HIGHS_ENTRIES[0] < abs(value) < _HIGHS_ENTRIES[1]
                    status = highs.changeCoeff(row, column, value) if fits else _ERROR
                elif column >= 0:
                    status = highs.changeColCost(column, value)
                else:
                    status = highs.changeObjectiveOffset(value)
            if status == _ERROR:
                refused.append(slot)
        self._loaded = numbers
        if refused:
            self._loaded = numbers.copy()
            self._loaded[refused] = np.nan
        return not refused

    def _numeric(self, numbers: Floats) -> NumericLP:
        """The LP at a scenario, from our own numbers instead of HiGHS's copy."""
        lp, columns, rows = self._fixed, self._moving.columns - 1, self._side_rows
        lower, upper, rhs, offset, cost, entry = (numbers[part] for part in self._parts)
        return replace(
            lp,
            entry=np.concatenate([lp.entry, entry]) if len(entry) else lp.entry,
            deadline=self._deadline,
            rhs=_with(lp.rhs, rows, rhs),
            cost=_with(lp.cost, self._cost_columns, cost),
            offset=float(offset[0]) if len(offset) else lp.offset,
            lower=_with(lp.lower, columns, lower),
            upper=_with(lp.upper, columns, upper),
        )

    def _with_errors(self, lp: NumericLP) -> NumericLP:
        point, units = with_one(self._scenario)[:, None], self.units.row[self._rows]
        charge(1e-3 + 5e-8 * self.size)
        return replace(
            lp,
            rhs_error=_rounding_errors(self._all_sides, units, point)[:, 0],
            bound_error=self._all_limits.errors(point, lp.lower[:, None], lp.upper[:, None])[:, :, 0],
            entry_error=NOISE if self._matrix_moves and rounding_in(point).any() else lp.entry_error,
        )

    def batch(self, scenarios: Floats) -> "Batch":
        numbers, fixed = self._numbers(scenarios), self._fixed_ranges
        lower, upper, _, offset, costs, entries = self._parts
        ranges = DataRanges(
            fixed.entries.including(numbers[:, entries]),
            fixed.sides.including(numbers[:, : offset.start]),
            fixed.costs.including(numbers[:, costs]),
        )
        # HiGHS would average two bounds that cross by less than its tolerance, and report no violation.
        is_crossed = (numbers[:, lower] > numbers[:, upper]).any(axis=1) | self._is_always_crossed
        return Batch(self, scenarios, numbers, ranges, np.asarray(is_crossed))

    def solve(self, scenario: Floats) -> Optimum:
        return self.batch(scenario[None, :]).solve(0)

    def estimate(self, scenario: Floats) -> Optimum | None:
        """The optimum on HiGHS's word, if it finds one. It may guide a search, and never be reported."""
        if self._run(scenario, self._numbers(scenario[None, :])[0]) != Status.kOptimal:
            return None
        return self._optimum(float(self._highs.getObjectiveValue()))

    def estimated_points(self, scenario: Floats, limit: float = math.inf) -> Iterator[Floats]:
        """The point of an ``estimate`` under ``limit``, and then the same with less rounding. Neither is checked."""
        if (found := self.estimate(scenario)) is not None and found.upper < limit:
            yield found.point
            lp, x = self._numeric(self._loaded), found.point / self.units.column[1:]
            x += basic_correction(self._highs, lp.rhs - lp.activities(x)[0])
            yield without_small(x, NOISE) * self.units.column[1:]

    def factory(self) -> Callable[[], "InnerLP"]:
        return partial(InnerLP, self.lp, self.magnitudes)

    def _run(self, scenario: Floats, numbers: Floats) -> Any:
        """Have HiGHS solve a scenario, and return its status."""
        self._scenario, self._deadline = scenario, Deadline(self.settings, self._keeps_work_limit)
        charge((1 + self._matrix_moves * len(self._rows) / 50) / 20_000)  # a new entry costs a factorisation
        if not self._load(numbers):
            return Status.kSolveError
        self._starts.choose()
        self._starts.note(status := self._run_highs())
        if status not in (Status.kOptimal, Status.kInfeasible):  # a stale basis is the usual cause
            self._forget_basis()
            status = self._run_highs()
        return status

    def _run_highs(self) -> Any:
        if not self._is_large:
            return run(self._highs)
        status = run_cold(self._highs, self._deadline) if self._is_cold else self._deadline.run(self._highs)
        self._is_cold = False
        return status

    def _forget_basis(self) -> None:
        self._highs.clearSolver()
        self._is_cold = True

    def _solve(self, scenario: Floats, numbers: Floats, ranges: DataRanges) -> Optimum:
        highs, status, scale = self._highs, self._run(scenario, numbers), self.units.objective
        if status == Status.kOptimal:
            value = float(highs.getObjectiveValue())
            primal = highs.getInfoValue("max_primal_infeasibility")[1]
            dual = highs.getInfoValue("max_dual_infeasibility")[1]
            may_be_zero = 0 < abs(value) < 10 * NOISE * ranges.costs.greatest * ranges.sides.greatest
            allowed = ACCURACY * max(self._fixed.unit, abs(value))
            if not may_be_zero and ranges.is_harmless(primal, dual, allowed):
                return self._optimum(value)
        try:
            answer = self._confirmed(self._numeric(numbers), status, ranges)
        except UnsolvedError as error:
            lower = min(error.lower * scale, math.nextafter(error.upper * scale, -math.inf))
            return Optimum(lower, error.upper * scale, reason=str(error))
        if isinstance(answer, Candidate):
            return self._optimum(answer.value, answer)
        return Optimum(answer, answer)

    def _confirmed(self, lp: NumericLP, status: Any, ranges: DataRanges) -> Candidate | float:
        """HiGHS's answer if it passes the check, and else a better one."""
        highs = self._highs
        if status == Status.kOptimal:
            solution = highs.getSolution()
            found = Candidate(lp, np.array(solution.col_value[:-1]), np.array(solution.row_dual))
            if found.is_accurate(ranges):
                return found
            better = polished(found, highs)
            if accurate := better.if_accurate(ranges) or found.if_accurate(ranges):
                return accurate
            lp = self._with_errors(better.lp)
            return solve_accurately(lp, Candidate(lp, better.x, better.y), highs.getBasis())
        lp = self._with_errors(lp)
        if status == Status.kInfeasible and has_farkas_ray(lp, highs):
            return math.inf
        self._forget_basis()  # a stale basis may be what went wrong
        return solve_accurately(lp)

    def _optimum(self, value: float, checked: Candidate | None = None) -> Optimum:
        """The solution that was ``checked``, or else a copy of the one that HiGHS holds."""
        own, scenario, value = self._highs.getSolution(), self._scenario, value * self.units.objective + 0.0

        def point() -> Floats:
            x = own.col_value[:-1] if checked is None else checked.x
            return np.asarray(x * self.units.column[1:] + 0.0)

        def multipliers() -> Floats:
            if checked is None:
                return self._multipliers(scenario, np.array(own.row_dual), np.array(own.col_dual))
            return self._multipliers(scenario, checked.y, checked.reduced_costs)

        return Optimum(value, value, point, multipliers)

    def _multipliers(self, scenario: Floats, row_duals: Floats, reduced: Floats) -> Floats:
        scaled, reduced = np.zeros(len(self.lp.equality)), reduced[self._bound_columns - 1]
        scaled[self._rows] = row_duals
        # A reduced cost belongs to the tightest row on the side that it pushes against, unless a sign is tighter.
        pushes = np.flatnonzero(np.where(reduced > 0, self._is_lower, self._is_upper) & (reduced != 0))
        tightness = (np.sign(reduced) * (self._limits @ with_one(scenario)))[pushes]
        columns = self._bound_columns[pushes]
        tight = tightness == max_by(columns, tightness, len(self.lp.nonneg), -np.inf)[columns]
        tight &= (tightness >= 0) | (reduced[pushes] < 0) | ~self.lp.nonneg[columns]
        chosen = pushes[tight][np.unique(columns[tight], return_index=True)[1]]
        scaled[self._bound_rows[chosen]] = reduced[chosen] / self._bound_slopes[chosen]
        return np.asarray(scaled * self.units.multiplier)[1:]


def _with(array: Floats, index: Ints, values: Floats) -> Floats:
    if len(index):
        array = array.copy()
        array[index] = values
    return array


@dataclass(frozen=True, eq=False)
class Batch:
    """Scenarios whose numbers were worked out together, to be solved in any order."""

    warm: InnerLP
    scenarios: Floats
    numbers: Floats
    ranges: DataRanges
    is_crossed: Bools  # a variable's lower bound is above its upper one

    def solve(self, index: int) -> Optimum:
        if self.is_crossed[index]:
            return INFEASIBLE
        return self.warm._solve(self.scenarios[index], self.numbers[index], self.ranges)

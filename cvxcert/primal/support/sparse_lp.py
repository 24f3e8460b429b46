"""An LP for a solution within a cutoff that relies little on what may fail. Its answers are only suggestions.

A variable whose bounds move is split into the part that every scenario of a box allows, which is free of
charge, and what lies above and below that. An inequality whose constant moves pays for what it takes beyond
its least constant, and a variable that a coordinate multiplies pays for its size. Where failures take bounds
to 0, the cost is the 1-norm.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.errors import SolverError
from cvxcert.model.arrays import Bools, Floats, Ints, sparse, sum_by, with_one
from cvxcert.model.program import Program
from cvxcert.model.tensor import Tensor
from cvxcert.solvers.highs import SIMPLEX, Status, basic_correction, load, run

_SAFE_COST = 1e-3  # of the part of a variable that is safe in this box, but may not be in another


class SparseLP:
    """``tensor`` is a scaled LP over 0/1 coordinates, with its objective in row 0."""

    def __init__(self, tensor: Tensor, equality: Bools, nonneg: Bools) -> None:
        t = tensor.with_objective_negated()
        height, width, depth = t.shape
        equality = np.append(False, equality[1:])
        self._constants, entries = t.where(t.column == 0), t.where(t.column > 0)
        is_lone = (np.bincount(entries.row, minlength=height)[entries.row] == 1) & (entries.row > 0)
        is_lone &= entries.coordinate == 0
        self._limits, matrix = entries.where(is_lone), entries.where(~is_lone)
        self._is_lower = (self._limits.value > 0) | equality[self._limits.row]
        self._is_upper = (self._limits.value < 0) | equality[self._limits.row]
        self._floors = np.where(nonneg, 0.0, -np.inf)
        self._rows = rows = np.setdiff1d(np.arange(height), self._limits.row)
        self._equality, place = equality[rows], np.searchsorted(rows, matrix.row)

        moves = self._constants.varying_rows()
        self._is_multiplied = np.bincount(matrix.column[matrix.coordinate > 0], minlength=width) > 0
        moving_limit = moves[self._limits.row]
        self._above, self._below = (
            np.union1d(self._limits.column[moving_limit & side], np.flatnonzero(self._is_multiplied))
            for side in (self._is_upper, self._is_lower)
        )
        self._elastic = np.flatnonzero(moves[rows] & ~self._equality)
        # Each column of this LP is a column of the given one, or its negative, or a slack.
        source = np.concatenate([np.arange(1, width), self._above, self._below])
        signs = np.r_[np.ones(width - 1 + len(self._above)), -np.ones(len(self._below))]
        count = len(source) + len(self._elastic)
        self._to_solution = sparse(source, np.arange(len(source)), signs, (width, count))
        self._is_exposed = np.isin(np.arange(width), np.append(self._above, self._below))

        copies = self._to_solution[matrix.column].tocoo()
        keys = place[copies.row] * count + copies.col
        coordinate, value = matrix.coordinate[copies.row], matrix.value[copies.row] * copies.data
        moving = np.unique(keys[coordinate > 0])
        is_moving = np.isin(keys, moving)
        self._entry_places = np.divmod(moving, count)
        slots = np.searchsorted(moving, keys[is_moving])
        self._entries = sparse(slots, coordinate[is_moving], value[is_moving], (len(moving), depth))
        shape = (len(rows), count + 1)
        fixed = sparse(keys[~is_moving] // count, keys[~is_moving] % count + 1, value[~is_moving], shape)
        fixed += sparse(self._elastic, 1 + len(source) + np.arange(len(self._elastic)), 1.0, shape)
        self._fixed = fixed[:, 1:]
        self._costs = np.r_[np.zeros(width - 1), np.ones(count - width + 1)]
        program = Program.free(np.append(0.0, self._costs), sp.csr_array(fixed), self._equality)
        most_iterations = 1000 + 20 * (len(rows) + count)
        try:
            self._highs = load(program, SIMPLEX | {"simplex_iteration_limit": most_iterations})
        except SolverError:  # HiGHS refuses the range of the numbers
            self._highs = None
        self._loaded = [np.full((2, count), np.nan), np.full(len(rows), np.nan), np.zeros(len(moving))]
        charge(2.5e-3 + 1.5e-7 * len(t.value))

    def solutions(
        self, point: Floats, free: Bools, cutoff: float, magnified: float, settings: Settings
    ) -> Iterator[Floats]:
        """Yield a solution at ``point`` within ``cutoff`` if one is found, and then the same with less rounding.

        The box lets the coordinates ``free`` flip. All sides are ``magnified`` for the solver, which tightens
        its tolerance by as much.
        """
        if (highs := self._highs) is None:
            return
        c, z, height = self._constants, with_one(point), self._constants.shape[0]
        present = sum_by(c.row, c.value * z[c.coordinate], height)
        slopes = c.value * np.append(0.0, free * (1 - 2 * point))[c.coordinate]
        least = present + sum_by(c.row, np.minimum(slopes, 0.0), height)
        (lower, upper), (safe_lower, safe_upper) = self._bounds(present), self._bounds(least)
        if (lower > upper).any():
            return
        safe_upper = np.clip(np.where(self._is_multiplied, 0.0, safe_upper), lower, upper)
        safe_lower = np.clip(np.where(self._is_multiplied, 0.0, safe_lower), lower, upper)
        safe_lower = np.minimum(safe_lower, safe_upper)
        rows, above, below = self._rows, self._above, self._below
        slack = (
            _beyond(upper[above], safe_upper[above]),
            _beyond(safe_lower[below], lower[below]),
            (present - least)[rows[self._elastic]],
        )
        bounds = np.zeros_like(self._loaded[0])
        bounds[0, : len(lower) - 1], bounds[1] = safe_lower[1:], np.concatenate([safe_upper[1:], *slack])
        sides = -present[rows]
        sides[0] -= cutoff
        # The slack is what a row gives up of its constant, so the worst constant stands on the right.
        sides[self._elastic] += slack[2]
        self._load(magnified * bounds, magnified * sides, self._entries @ z)
        self._set_safe_costs(safe_lower, safe_upper)
        charge(2.5e-4 + 5e-8 * len(self._costs))
        highs.setOptionValue("time_limit", highs.getRunTime() + settings.remaining())
        status = run(highs)
        if status not in (Status.kOptimal, Status.kInfeasible):
            highs.clearSolver()
            status = run(highs)
        if status != Status.kOptimal:
            return
        x = np.array(highs.getSolution().col_value[:-1])
        yield np.clip(self._to_solution @ x / magnified, lower, upper)[1:]
        yield np.clip(self._to_solution @ self._refined(x) / magnified, lower, upper)[1:]

    def _refined(self, x: Floats) -> Floats:
        (_, sides, entries), (row, column) = self._loaded, self._entry_places
        residual = sides - self._fixed @ x - sum_by(row, entries * x[column], len(sides))
        return x + basic_correction(self._highs, residual)

    def _bounds(self, constants: Floats) -> tuple[Floats, Floats]:
        limits, lower = self._limits, self._floors.copy()
        upper, values = np.full(len(lower), np.inf), -constants[limits.row] / limits.value
        np.maximum.at(lower, limits.column[self._is_lower], values[self._is_lower])
        np.minimum.at(upper, limits.column[self._is_upper], values[self._is_upper])
        return lower, upper

    def _set_safe_costs(self, lower: Floats, upper: Floats) -> None:
        costs = (_SAFE_COST * self._is_exposed * (1.0 * (lower >= 0) - (upper <= 0)))[1:]
        is_fixed = (lower == upper)[1:]
        if len(changed := _indices((costs != self._costs[: len(costs)]) & ~is_fixed)):
            self._costs[changed] = costs[changed]
            self._highs.changeColsCost(len(changed), changed, costs[changed])

    def _load(self, bounds: Floats, sides: Floats, entries: Floats) -> None:
        """A number that HiGHS refuses leaves it with another LP, whose solution then fails its check."""
        highs, (old_bounds, old_sides, old_entries) = self._highs, self._loaded
        if len(changed := _indices((bounds != old_bounds).any(axis=0))):
            highs.changeColsBounds(len(changed), changed, bounds[0, changed], bounds[1, changed])
        for row in _indices(sides != old_sides).tolist():
            highs.changeRowBounds(row, sides[row], sides[row] if self._equality[row] else np.inf)
        rows, columns = self._entry_places
        for slot in _indices(entries != old_entries).tolist():
            highs.changeCoeff(rows[slot], columns[slot], entries[slot])
        self._loaded = [bounds, sides, entries]


def _indices(marks: Bools) -> Ints:
    return marks.nonzero()[0].astype(np.int32)


def _beyond(high: Floats, low: Floats) -> Floats:
    return np.subtract(high, low, out=np.zeros(len(high)), where=high > low)

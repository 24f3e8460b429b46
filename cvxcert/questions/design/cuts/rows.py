"""The second stage as rows on ``v = (1, x, y, worst)``, and the elimination of the recourse ``y`` from them.

The objective is the row ``worst - cost >= 0``. A combination of rows, with weights ``>= 0`` on the inequalities, holds
in every scenario that the design serves. If ``y`` drops out of it, it is a robust constraint on ``(x, worst)`` alone.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxcert.engine.work import charge
from cvxcert.model.arrays import (
    Bools,
    Floats,
    Ints,
    Sparse,
    entry_rows,
    gather,
    max_by,
    min_by,
    sparse,
    with_one,
)
from cvxcert.model.tolerances import ROUNDING
from cvxcert.questions.design.problem import TwoStage

_LEAST_PIVOT = 1e-3  # in an equality, of its largest coefficient on the recourse


@dataclass(frozen=True, eq=False)
class Rows:
    """``matrix @ terms >= 0``, or ``== 0``, where term ``t`` is ``v[column[t]] * (1, z)[coordinate[t]]``."""

    matrix: Sparse
    equality: Bools
    column: Ints
    coordinate: Ints
    is_recourse: Bools  # by entry of v
    units: Floats  # likewise

    @staticmethod
    def of(problem: TwoStage) -> "Rows":
        """A row for each row of the LP. Those on the first stage alone are empty."""
        t, (height, width, depth) = problem.second_stage.tensor, problem.lp.tensor.shape
        keys, term = np.unique(np.append(t.column * depth + t.coordinate, width * depth), return_inverse=True)
        values = np.append(t.with_objective_negated().value, 1.0)
        matrix = sparse(np.append(t.row, 0), term, values, (height, len(keys)))
        marks = np.append(problem.is_recourse, False)
        units = np.append(problem.units.column, problem.units.objective)
        return Rows(
            matrix, problem.lp.equality & (np.arange(height) > 0), *np.divmod(keys, depth), marks, units
        )

    def __len__(self) -> int:
        return len(self.equality)

    def __abs__(self) -> "Rows":
        return replace(self, matrix=abs(self.matrix))

    @property
    def has_recourse(self) -> Bools:
        return np.asarray(abs(self.matrix) @ self.is_recourse[self.column] > 0)

    def take(self, chosen: Bools | Ints) -> "Rows":
        return replace(self, matrix=self.matrix[chosen], equality=self.equality[chosen])

    def combined(self, weights: Sparse, equality: Bools, noise: float = ROUNDING) -> "Rows":
        """``weights @ rows``. A sum under ``noise`` times its terms is 0."""
        sums, gross = weights @ self.matrix, abs(weights) @ abs(self.matrix)
        charge(1e-3 + 1e-7 * gross.nnz)
        kept = sp.csr_array(sums.multiply(abs(sums) > noise * gross))
        kept.eliminate_zeros()
        return replace(self, matrix=kept.sorted_indices(), equality=equality)

    def in_coordinates(self, change: Sparse) -> "Rows":
        """Change coordinates by ``(1, z) = change @ (1, new z)``. The terms of the recourse are left out."""
        plain = np.flatnonzero(~self.is_recourse[self.column])
        owner, entry = gather(change, self.coordinate[plain])
        depth = change.shape[1]
        keys, term = np.unique(self.column[plain[owner]] * depth + change.indices[entry], return_inverse=True)
        terms = sparse(plain[owner], term, change.data[entry], (len(self.column), len(keys)))
        column, coordinate = np.divmod(keys, depth)
        return replace(self, matrix=sp.csr_array(self.matrix @ terms), column=column, coordinate=coordinate)

    def at(self, z: Floats) -> Sparse:
        """The rows as linear functions of ``v``."""
        shape = len(self.column), len(self.units)
        return self.matrix @ sparse(np.arange(shape[0]), self.column, with_one(z)[self.coordinate], shape)

    def given(self, v: Floats, depth: int) -> Sparse:
        """The rows as linear functions of ``(1, z)``."""
        shape = len(self.column), depth
        return self.matrix @ sparse(np.arange(shape[0]), self.coordinate, v[self.column], shape)


def eliminated(rows: Rows, room: float) -> Rows:
    """The projection of the rows along as much of the recourse as ``room`` more nonzeros allow (Fourier and Motzkin).

    A variable goes if its coefficients are certain, and an equality holds it or at most one row pushes it one way. That
    row is its pivot, and is added to the others until the variable cancels. Pivots that do not meet go at once.
    """
    most = rows.matrix.nnz + room
    while True:
        matrix, width = rows.matrix, len(rows.units)
        charge(1.5e-3 + 2e-7 * matrix.nnz)
        row, column, value = entry_rows(matrix), rows.column[matrix.indices], matrix.data
        left = len(np.unique(column[rows.is_recourse[column]]))
        is_plain = rows.is_recourse[column] & ~np.isin(column, column[rows.coordinate[matrix.indices] > 0])
        row, column, value = row[is_plain], column[is_plain], value[is_plain]
        is_equality, size = rows.equality[row], abs(value) * rows.units[column]
        ties, ups, downs = (
            np.bincount(column[marks], minlength=width)[column]
            for marks in (is_equality, value > 0, value < 0)
        )
        is_loose = (ties == 0) & (np.minimum(ups, downs) == 0)  # it can meet all its rows at once
        if is_loose.any():
            gone = len(np.unique(column[is_loose]))
            rows = rows.take(~np.isin(np.arange(len(rows)), row[is_loose]))
        else:
            is_large = size >= _LEAST_PIVOT * max_by(row, size, len(rows))[row]
            may_pivot = np.where(ties > 0, is_equality & is_large, np.where(value > 0, ups, downs) == 1)
            fill = (np.diff(matrix.indptr)[row] - 2) * (ups + downs - 2) - 2
            pivots = _apart(row, column, fill, may_pivot & (fill <= most - matrix.nnz))
            pivots = pivots[np.cumsum(fill[pivots]) <= most - matrix.nnz]
            if not (gone := len(pivots)):
                return rows
            rows = _pivoted(rows, row, column, value, pivots)
        if 50 * gone < left:  # at this pace some recourse will remain
            return rows


def _apart(row: Ints, column: Ints, fill: Ints, allowed: Bools) -> Ints:
    """Entries of which none has its column in another's row, by ascending ``fill`` (a step of Luby's algorithm)."""
    chosen = np.flatnonzero(allowed)
    chosen = chosen[np.lexsort((np.random.default_rng(0).random(len(chosen)), fill[chosen]))]
    for index in (column, row):
        chosen = chosen[np.sort(np.unique(index[chosen], return_index=True)[1])]
    ranks = np.arange(len(chosen))
    of_row, of_column = (
        min_by(index[chosen], ranks, index.max(initial=0) + 1)[index] for index in (row, column)
    )
    meet = np.isfinite(of_row + of_column) & (of_row != of_column)
    return np.delete(chosen, np.maximum(of_row, of_column)[meet].astype(np.intp))


def _pivoted(rows: Rows, row: Ints, column: Ints, value: Floats, pivots: Ints) -> Rows:
    pivot = np.full(len(rows.units), -1)
    pivot[column[pivots]] = pivots
    own, height = pivot[column], len(rows)
    added = sparse(row[own >= 0], row[own[own >= 0]], -(value / value[own])[own >= 0], (height, height))
    kept = ~np.isin(np.arange(height), row[pivots])
    return rows.combined(sp.csr_array(sp.eye_array(height) + added)[kept], rows.equality[kept])

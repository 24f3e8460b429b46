"""A set's binaries seen as failures: which may be added to a scenario, and how much each would upset a solution."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxcert.model.arrays import Bools, Floats, Ints, Sparse, sparse, sum_by, with_one
from cvxcert.model.branching import deciding, propagate
from cvxcert.model.lp import ParametricRows
from cvxcert.model.region import Region
from cvxcert.model.tolerances import ACCURACY, ROUNDING

_MAX_STAR = 24  # failures


class Failures:
    """``lp`` is the inner LP in the coordinates of the set, and ``row_units`` the sizes of its rows.

    A failure is the value of a binary that the set rations: 1 under ``sum(x) <= k``, 0 under ``sum(x) >= n - k``.
    """

    def __init__(self, region: Region, lp: ParametricRows, row_units: Floats) -> None:
        self.polytope = polytope = region.joint
        self.can_fail = np.concatenate([deciding(block) for block in region.blocks])
        self._follows = polytope.binary & polytope.free & ~self.can_fail

        row, k, slope, constant, slack = polytope.sides
        is_budget = sum_by(row, ~self.can_fail[k] & polytope.free[k], len(constant)) == 0
        at_half = constant + sum_by(row, slope * (polytope.lower + polytope.upper)[k] / 2, len(constant))
        votes = np.sign(slope) * is_budget[row] * np.where(at_half[row] < 0, 2, 1)
        self.intact = 1.0 * (self.can_fail & (sum_by(k, votes, polytope.size) > 0))
        self._step = (1 - 2 * self.intact) * self.can_fail
        kept = is_budget[row]
        self._budgets = row[kept], k[kept], slope[kept], constant + slack
        links = ~is_budget[: len(polytope.equality)]
        self._links = replace(polytope, rows=polytope.rows[links], equality=polytope.equality[links])

        self._lp, t = lp, lp.tensor
        self._terms = t = t.where(t.varying_rows()[t.row])
        pairs, self._pair = np.unique(t.row * t.shape[2] + t.coordinate, return_inverse=True)
        self._row, self._coordinate = np.divmod(pairs, t.shape[2])
        self._is_equality, self._noise = lp.equality[self._row], ACCURACY * row_units[self._row]
        self._lengths = np.where(self._row == 0, 1.0, self._row_lengths())

    def _row_lengths(self) -> Floats:
        """The length of each row once a failure has changed it, by which a violation becomes a distance."""
        t, count = self._terms, len(self._row)
        intact = t.at(self.intact)
        own = np.asarray(intact[t.row, t.column]) if count else np.zeros(0)
        changed = own + t.value * np.append(0.0, self._step)[t.coordinate]
        before = np.asarray(intact[:, 1:].power(2).sum(axis=1))[self._row]
        after = before + sum_by(self._pair, (changed**2 - own**2) * (t.column > 0), count)
        return np.sqrt(np.where(after > ROUNDING * before, after, np.where(before > 0, before, 1.0)))

    def of(self, z: Floats) -> Ints:
        return np.flatnonzero(self.can_fail & (z != self.intact))

    def toggled(self, z: Floats, coordinates: Ints | int) -> Floats:
        """``z`` with these failures added or removed, and with the binaries that follow from the failures."""
        polytope, z = self.polytope, z.copy()
        z[coordinates] = 1 - z[coordinates]
        if not self._follows.any():
            return z
        ends = (np.where(self._follows, end, z) for end in (polytope.lower, polytope.upper))
        return z if (bounds := propagate(self._links, *ends)) is None else bounds[0]

    def addable(self, z: Floats) -> Bools:
        """The failures that are not in ``z``, and for which every budget has room."""
        row, k, slope, constant = self._budgets
        room, change = constant + sum_by(row, slope * z[k], len(constant)), slope * self._step[k]
        allowed = self.can_fail & (z == self.intact)
        allowed[k[(change < 0) & (room[row] + change < 0)]] = False
        return np.asarray(allowed)

    def with_as_many_of(self, z: Floats, wanted: Ints) -> Floats:
        """Add each of these failures in turn, if there is room for it."""
        for k in wanted.tolist():
            z = self.toggled(z, k) if self.addable(z)[k] else z
        return z

    def stars(self) -> Sparse:
        """For each row, the failures that limit its variables: in a network, the arcs at a node. No two are alike."""
        t = self._lp.tensor
        height, width, depth = t.shape
        fixed = (t.row > 0) & (t.column > 0) & (t.coordinate == 0)
        moves = np.append(False, self.can_fail)[t.coordinate]
        uses = sparse(t.row[fixed], t.column[fixed], 1.0, (height, width))
        own = _only_short_rows(sparse(t.row[moves], t.coordinate[moves] - 1, 1.0, (height, depth - 1)))
        limits = _only_short_rows(uses.T @ own)
        stars = _only_short_rows(uses[np.diff(own.indptr) == 0] @ limits).sorted_indices()
        rows = np.split(stars.indices, stars.indptr[1:-1])
        distinct = {row.tobytes(): r for r, row in enumerate(rows) if len(row) > 1}
        return stars[np.array(list(distinct.values()), np.intp)]

    def harm(self, z: Floats, solution: Floats) -> Floats:
        """How far each further failure would break the rows of a solution at ``z``, or raise its cost.

        A failure without harm cannot make the scenario worse.
        """
        t, row, coordinate = self._terms, self._row, self._coordinate
        slopes = sum_by(self._pair, t.value * with_one(solution)[t.column], len(row))
        change = slopes * np.append(0.0, self._step)[coordinate]
        after = sum_by(row, slopes * with_one(z)[coordinate], t.shape[0])[row] + change
        harm = np.where(row == 0, change, np.where(self._is_equality, abs(after), -after))
        distances = np.where(harm > self._noise, harm / self._lengths, 0.0)
        return np.where(z == self.intact, sum_by(coordinate, distances, len(z) + 1)[1:], 0.0)

    def slopes(self, solution: Floats, multipliers: Floats) -> Floats:
        """The gain from each failure that the dual solution predicts."""
        return np.asarray(self._lp.gradient(solution, multipliers) * self._step)


def _only_short_rows(matrix: Sparse) -> Sparse:
    rows = sp.csr_array(matrix)
    return sp.csr_array(sp.diags_array(1.0 * (np.diff(rows.indptr) <= _MAX_STAR)) @ rows)

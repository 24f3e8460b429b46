"""Scenarios of a discrete set as index arrays: the binaries in which each differs from one origin."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxcert.engine.work import charge
from cvxcert.model.arrays import Floats, Ints, Sparse, assembled
from cvxcert.model.region import Polytope


@dataclass(frozen=True, eq=False)
class Flips:
    """Reads arrays with a row for each scenario: the distinct free binaries that it flips, padded with -1.

    ``origin`` is a point within the bounds of ``polytope``, such as no failure at all. It need not be in the set.
    """

    polytope: Polytope
    origin: Floats

    @cached_property
    def to_entries(self) -> Sparse:
        """The matrix that takes ``(1, which binaries are flipped)`` to ``(1, Parameters' entries)``."""
        size, every = self.polytope.size, np.arange(1, self.polytope.size + 1)
        direction = (self.polytope.binary & self.polytope.free) * (1 - 2 * self.origin)
        parts = [([0], 0, 1.0), (every, 0, self.origin), (every, every, direction)]
        to_point = assembled(parts, (size + 1, size + 1))
        return self.polytope.change_of_coordinates() @ to_point

    @cached_property
    def origin_entries(self) -> Floats:
        return self.polytope.scenario(self.origin)

    @cached_property
    def _entry_moves(self) -> Sparse:
        return sp.csr_array(self.to_entries[1:, 1:].T)

    def given(self, coordinate: int) -> "Flips":
        """The same scenarios, with one binary flipped for good."""
        origin, lower, upper = self.origin.copy(), self.polytope.lower.copy(), self.polytope.upper.copy()
        origin[coordinate] = lower[coordinate] = upper[coordinate] = 1 - self.origin[coordinate]
        return Flips(self.polytope.within(lower, upper), origin)

    def moves(self, flipped: Ints) -> Sparse:
        """How far the Parameters' entries lie from the origin's, a sparse row for each scenario."""
        listed = flipped >= 0
        pointers = np.append(0, np.cumsum(listed.sum(axis=1)))
        shape = (len(flipped), self.polytope.size)
        moves = sp.csr_array((np.ones(pointers[-1]), flipped[listed], pointers), shape) @ self._entry_moves
        charge(4e-4 + 2e-7 * moves.nnz)
        return moves

    def points(self, flipped: Ints) -> Floats:
        """The coordinates, a dense row for each scenario. Continuous helpers stay as in the origin."""
        points, (row, place) = np.tile(self.origin, (len(flipped), 1)), np.nonzero(flipped >= 0)
        points[row, flipped[row, place]] = 1 - self.origin[flipped[row, place]]
        return points


def stacked(parts: list[Ints]) -> Ints:
    """Put index arrays of any widths one under another."""
    width = max((part.shape[1] for part in parts), default=0)
    whole, start = np.full((sum(map(len, parts)), width), -1, np.intp), 0
    for part in parts:
        whole[start : start + len(part), : part.shape[1]] = part
        start += len(part)
    return whole


def compacted(flipped: Ints) -> Ints:
    """Move the padding to the end of each row, and drop the columns that hold nothing else."""
    if flipped.min(initial=0) >= 0:
        return flipped
    flipped = -np.sort(-flipped, axis=1)
    return flipped[:, (flipped >= 0).any(axis=0)]

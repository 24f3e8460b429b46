"""Cuts, as the master takes them."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxcert.model.arrays import Bools, Floats, Ints, Sparse, stack


@dataclass(frozen=True, eq=False)
class Cuts:
    """Rows ``shared @ v + own @ u >= 0``, where ``u >= 0`` are variables of the cuts' own, of the sizes ``units``.

    ``v`` is the LP's columns and then the worst cost. Its recourse is the master's first copy. A cut may have several
    rows. ``keys`` tell cuts apart, and row ``c`` of ``points`` is where cut ``c`` was found, less the set's origin.
    """

    shared: Sparse
    own: Sparse
    units: Floats
    sizes: Floats  # by row: what room in it is measured by, and 0 if it can have none
    row_owner: Ints
    column_owner: Ints
    keys: Ints
    points: Sparse

    @staticmethod
    def plain(shared: Sparse, sizes: Floats, keys: Ints, points: Sparse) -> "Cuts":
        """One row each, and no variables of their own."""
        count = len(keys)
        own, none = sp.csr_array((count, 0)), np.zeros(0, np.intp)
        return Cuts(shared, own, np.zeros(0), sizes, np.arange(count), none, keys, points)

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, kept: Bools) -> "Cuts":
        rows, columns, number = kept[self.row_owner], kept[self.column_owner], np.cumsum(kept) - 1
        return Cuts(
            self.shared[rows],
            self.own[rows][:, columns],
            self.units[columns],
            self.sizes[rows],
            number[self.row_owner[rows]],
            number[self.column_owner[columns]],
            self.keys[kept],
            self.points[kept],
        )

    def __add__(self, other: "Cuts") -> "Cuts":
        return Cuts(
            stack([self.shared, other.shared]),
            sp.csr_array(sp.block_diag([self.own, other.own], format="csr")),
            np.append(self.units, other.units),
            np.append(self.sizes, other.sizes),
            np.append(self.row_owner, other.row_owner + len(self)),
            np.append(self.column_owner, other.column_owner + len(self)),
            np.append(self.keys, other.keys),
            stack([self.points, other.points]),
        )

"""Carry the simplex basis from one master to the next, although scenarios and cuts come and go.

A new copy of the recourse costs nothing, and its rows start with basic slacks. So the last basis stays dual feasible,
and the dual simplex method has only the new rows to mend.
"""

from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np

from cvxcert.engine.work import charge
from cvxcert.model.arrays import Ints
from cvxcert.solvers.node_lp import NodeLP

Names = tuple[Ints, Ints]  # of the rows, and of the variables


def names_of(owner: Ints, keys: Ints) -> Ints:
    """A hash of each item's place among those of its owner, and of that owner's key. The owner -1 has the key 0."""
    order = np.argsort(owner, kind="stable")
    place = np.empty(len(owner), np.intp)
    place[order] = np.arange(len(owner)) - np.searchsorted(owner[order], owner[order])
    return np.asarray(np.append(keys, 0)[owner] * 1_000_003 + place)


@dataclass(eq=False)
class WarmStart:
    _names: Names | None = None
    _basis: Any = None

    def save(self, lp: NodeLP, names: Names) -> None:
        if (basis := lp.basis()).valid:
            self._names, self._basis = names, basis

    def load(self, lp: NodeLP, names: Names) -> bool:
        """False, and a cold start, if most of the rows are new."""
        if self._names is None or 3 * np.isin(names[0], self._names[0]).sum() <= len(names[0]):
            return False
        charge(2e-4 + 2e-6 * sum(map(len, names)))
        basis, status = highspy.HighsBasis(), highspy.HighsBasisStatus
        basis.row_status = _carried(self._names[0], self._basis.row_status, names[0], status.kBasic)
        columns = _carried(self._names[1], self._basis.col_status, names[1], status.kNonbasic)
        basis.col_status = [*columns, status.kLower]  # the solver's spare column
        basis.valid = basis.alien = True  # HiGHS completes a basis that has lost or gained a member
        lp.start_from(basis)
        return True


def _carried(old: Ints, statuses: list[Any], new: Ints, default: Any) -> list[Any]:
    known = dict(zip(old.tolist(), statuses, strict=False))
    return [known.get(name, default) for name in new.tolist()]

"""A plain LP or MILP, as solvers take it."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxcert.core.arrays import Bools, Floats, Sparse, entry_rows, max_by, power_of_two, stack, with_one
from cvxcert.core.region import Polytope


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise ``objective @ (1, v)`` subject to ``rows @ (1, v) >= 0`` or ``== 0``, and the bounds."""

    objective: Floats
    rows: Sparse
    equality: Bools
    lower: Floats
    upper: Floats
    integer: Bools

    @staticmethod
    def free(objective: Floats, rows: Sparse, equality: Bools) -> "Program":
        unlimited = np.full(len(objective) - 1, np.inf)
        return Program(objective, rows, equality, -unlimited, unlimited, np.zeros(len(unlimited), bool))

    @staticmethod
    def over(polytope: Polytope, objective: Floats) -> "Program":
        p = polytope
        return Program(objective, p.rows, p.equality, p.lower, p.upper, p.binary)

    def with_rows(self, rows: Sparse, *, equality: bool = False) -> "Program":
        kinds = np.append(self.equality, np.full(rows.shape[0], equality))
        return replace(self, rows=stack([self.rows, rows]), equality=kinds)

    def sides(self) -> tuple[Sparse, Floats]:
        """The matrix and right-hand side of ``matrix @ v >= rhs``."""
        return self.rows[:, 1:], -self.rows[:, [0]].toarray().ravel()

    def in_units(self, units: Floats, objective_unit: float = 1.0) -> tuple["Program", Floats]:
        """Measure each variable in its unit and each row by its largest entry, which is returned too."""
        rows, all_units = self.rows, with_one(units)
        owner, values = entry_rows(rows), rows.data * all_units[rows.indices]
        variable = rows.indices > 0
        row_units = power_of_two(max_by(owner[variable], abs(values[variable]), rows.shape[0]))
        scaled = replace(
            self,
            objective=self.objective * all_units / objective_unit,
            rows=sp.csr_array((values / row_units[owner], rows.indices, rows.indptr), shape=rows.shape),
            lower=self.lower / units,
            upper=self.upper / units,
        )
        return scaled, row_units

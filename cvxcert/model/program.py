"""A plain LP or MILP, or one with second-order cones, as solvers take it."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from cvxcert.errors import SolverError
from cvxcert.model.arrays import (
    Bools,
    Floats,
    Ints,
    Sparse,
    constants_of,
    entry_rows,
    max_by,
    min_by,
    power_of_two,
    sparse,
    stack,
    sum_by,
    with_one,
)
from cvxcert.model.region import Polytope


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise ``objective @ (1, v)`` subject to ``rows @ (1, v) >= 0`` or ``== 0``, and the bounds.

    Each ``(start, end)`` of ``cones``, in ascending order, marks rows that are neither: the first, the cone's head,
    is at least the 2-norm of the others, its axes.
    """

    objective: Floats
    rows: Sparse
    equality: Bools
    lower: Floats
    upper: Floats
    integer: Bools
    cones: Ints = field(default_factory=lambda: np.zeros((0, 2), np.intp))

    @staticmethod
    def free(objective: Floats, rows: Sparse, equality: Bools) -> "Program":
        unlimited = np.full(len(objective) - 1, np.inf)
        return Program(objective, rows, equality, -unlimited, unlimited, np.zeros(len(unlimited), bool))

    @staticmethod
    def from_sides(cost: Floats, matrix: Sparse, rhs: Floats, equality: Bools) -> "Program":
        """Minimise ``cost @ v`` over free variables, subject to ``matrix @ v >= rhs`` or ``== rhs``."""
        rows = sp.csr_array(sp.hstack([sp.csr_array(-rhs[:, None]), matrix], format="csr"))
        return Program.free(np.append(0.0, cost), rows, equality)

    @staticmethod
    def over(polytope: Polytope, objective: Floats) -> "Program":
        """Over the bounds and rows of a set. Its balls are left to ``with_balls``."""
        p = polytope
        return Program(objective, p.rows, p.equality, p.lower, p.upper, p.binary)

    def with_rows(self, rows: Sparse) -> "Program":
        kinds = np.append(self.equality, np.zeros(rows.shape[0], bool))
        return replace(self, rows=stack([self.rows, rows]), equality=kinds)

    def with_cones(self, rows: Sparse, cones: Ints) -> "Program":
        """Add ``rows``, in which ``cones`` counts."""
        return replace(self.with_rows(rows), cones=np.r_[self.cones, cones + self.rows.shape[0]])

    def with_balls(self, polytope: Polytope) -> "Program":
        """Add the balls of a set whose coordinates are the first variables."""
        program, widen = self, sp.eye_array(polytope.size + 1, len(self.objective), format="csr")
        for ball in polytope.balls:
            rows = stack([sparse([0], [0], [ball.radius], (1, polytope.size + 1)), ball.axes])
            program = program.with_cones(rows @ widen, np.array([[0, rows.shape[0]]]))
        return program

    def with_bounds_from_rows(self) -> "Program":
        """With each row of one variable as a bound. The variables must be free, and there must be no cones."""
        entries, constants = self.rows[:, 1:].tocoo(), constants_of(self.rows)
        is_lone = np.bincount(entries.row, minlength=len(constants)) == 1
        row, column, slope = (part[is_lone[entries.row]] for part in (entries.row, entries.col, entries.data))
        limit, both, size = -constants[row] / slope, self.equality[row], len(self.lower)
        lower = max_by(column[both | (slope > 0)], limit[both | (slope > 0)], size, -np.inf)
        upper = min_by(column[both | (slope < 0)], limit[both | (slope < 0)], size)
        rows = self.rows[~is_lone]
        return replace(self, rows=rows, equality=self.equality[~is_lone], lower=lower, upper=upper)

    def implied_rows(self) -> Bools:
        """The inequalities that hold all over the bounds, but for rounding."""
        rows = self.rows
        ends = np.where(rows.data > 0, with_one(self.lower)[rows.indices], with_one(self.upper)[rows.indices])
        least = sum_by(entry_rows(rows), rows.data * np.where(rows.data == 0, 0.0, ends), rows.shape[0])
        return np.asarray((least >= 0) & ~self.equality)

    def reduced(self) -> tuple["Program", Bools]:
        """Without implied rows, or continuous variables that are fixed at 0; and the variables that are kept."""
        rows, kept = ~self.implied_rows(), self.integer | (self.lower != 0) | (self.upper != 0)
        columns = np.append(True, kept)
        limits = self.lower[kept], self.upper[kept], self.integer[kept]
        smaller = Program(self.objective[columns], self.rows[rows][:, columns], self.equality[rows], *limits)
        return smaller, kept

    def cone_axes(self) -> tuple[Ints, Ints]:
        """The rows that are the axes of cones, and the cone of each."""
        heads, counts = self.cones[:, 0], np.diff(self.cones).ravel() - 1
        cone = np.repeat(np.arange(len(heads)), counts)
        return (heads + 1 - (np.cumsum(counts) - counts))[cone] + np.arange(len(cone)), cone

    def axis_norms(self, by_row: Floats) -> Floats:
        """For each cone, the 2-norm of a vector's entries at its axes."""
        axes, cone = self.cone_axes()
        return np.sqrt(sum_by(cone, by_row[axes] ** 2, len(self.cones)))

    def lifted(self) -> tuple["Program", list[list[int]]]:
        """With a new variable equal to each row of a cone; and the cones, each a list of those with the head first."""
        count, rows = len(self.lower), np.sort(np.r_[self.cones[:, 0], self.cone_axes()[0]])
        new = sparse(rows, np.arange(len(rows)), -1.0, (len(self.equality), len(rows)))
        is_head = np.isin(rows, self.cones[:, 0])
        program = Program(
            np.pad(self.objective, (0, len(rows))),
            sp.csr_array(sp.hstack([self.rows, new], format="csr")),
            self.equality | np.isin(np.arange(len(self.equality)), rows),
            np.r_[self.lower, np.where(is_head, 0.0, -np.inf)],
            np.pad(self.upper, (0, len(rows)), constant_values=np.inf),
            np.pad(self.integer, (0, len(rows))),
        )
        return program, [list(range(*ends)) for ends in count + np.searchsorted(rows, self.cones)]

    def sides(self) -> tuple[Sparse, Floats]:
        """The matrix and right-hand side of ``matrix @ v >= rhs``."""
        if len(self.cones):  # an axis that was taken for a row >= 0 would give a false bound
            raise SolverError("A program with cones was handed to an LP solver.")
        return self.rows[:, 1:], -self.rows[:, [0]].toarray().ravel()

    def in_units(self, units: Floats, objective_unit: float = 1.0) -> tuple["Program", Floats]:
        """Measure each variable in its unit and each row by its largest entry, which is returned too."""
        rows, all_units = self.rows, with_one(units)
        owner, values = entry_rows(rows), rows.data * all_units[rows.indices]
        variable = rows.indices > 0
        largest = max_by(owner[variable], abs(values[variable]), rows.shape[0])
        if len(self.cones):  # the rows of a cone share a unit
            axes, cone = self.cone_axes()
            np.maximum.at(largest, self.cones[cone, 0], largest[axes])
            largest[axes] = largest[self.cones[cone, 0]]
        row_units = power_of_two(largest)
        rows = sp.csr_array((values / row_units[owner], rows.indices, rows.indptr), shape=rows.shape)
        objective = self.objective * all_units / objective_unit
        lower, upper = self.lower / units, self.upper / units
        return replace(self, objective=objective, rows=rows, lower=lower, upper=upper), row_units

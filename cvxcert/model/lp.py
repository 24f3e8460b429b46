"""The inner problem, and its dual."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cvxcert.model.arrays import Bools, Floats, Ints, rounding_in, sum_by, with_one
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import ACCURACY, EPSILON, TOLERANCE


@dataclass(frozen=True, eq=False)
class ParametricRows:
    """The rows of an inner problem of any kind. Row 0 is minimised.

    Each row is affine in ``y`` and in the scenario. Column 0 holds the constants, and every
    per-row and per-column field has a place for index 0 too.
    """

    tensor: Tensor
    equality: Bools
    nonneg: Bools
    first_stage: Bools  # columns that are chosen before the scenario is known
    row_names: tuple[str, ...]
    column_names: tuple[str, ...]

    def only_in_constants(self) -> Bools:
        """Mark the coordinates that multiply no variable: the optimum is convex in those."""
        multiplying = self.tensor.coordinate[self.tensor.column > 0]
        return ~np.isin(np.arange(1, self.tensor.shape[2]), multiplying)

    def in_constraints(self) -> Bools:
        """Mark the coordinates that stand in a row other than the objective."""
        return np.isin(np.arange(1, self.tensor.shape[2]), self.tensor.coordinate[self.tensor.row > 0])

    def with_values(self, columns: Ints, values: Floats) -> Self:
        """Put in values for some variables. Their columns stay, empty.

        Sums that cancel but for rounding become 0; whole numbers have no rounding. A row on those variables
        alone may also miss by the rounding in its data. If one of its values has more than four decimals it is taken
        for a solver's, and the row may miss by 1e-9 of its terms, or a design would break its own equalities.
        """
        t = self.tensor
        factor, is_fixed = np.ones(t.shape[1]), np.isin(t.column, columns)
        factor[columns] = values
        column, terms = np.where(is_fixed, 0, t.column), t.value * factor[t.column]
        flat = np.ravel_multi_index((t.row, column, t.coordinate), t.shape)
        keys, place = np.unique(flat, return_inverse=True)
        sums = sum_by(place, terms, len(keys))
        i, j, k = np.unravel_index(keys, t.shape)
        gross = sum_by(place, abs(terms), len(keys))
        is_decided = (i > 0) & ~np.isin(i, i[(j > 0) | (k > 0)])
        rounding = 4 * EPSILON
        # Large terms that cancel must not take a small one with them.
        cancelling = (abs(sums) <= rounding * gross) & (gross > 0)
        ends = np.cumsum(np.append(0, np.bincount(place)))
        ordered = terms[np.argsort(place)]
        sums[cancelling] = [math.fsum(ordered[ends[n] : ends[n + 1]]) for n in np.flatnonzero(cancelling)]
        is_exact = (t.value % 1 == 0) & (factor[t.column] % 1 == 0) & (abs(terms) < 2**53)
        inexact = sum_by(place, abs(terms) * ~is_exact, len(keys))
        is_computed = sum_by(place, (factor != factor.round(4))[t.column], len(keys)) > 0
        allowed = sum_by(place, rounding_in(terms), len(keys))
        allowed = np.maximum(allowed, is_computed * np.minimum(ACCURACY * gross, TOLERANCE))
        kept = abs(sums) > np.maximum(rounding * inexact, is_decided * allowed)
        first_stage = self.first_stage & ~np.isin(np.arange(t.shape[1]), columns)
        return replace(self, tensor=Tensor(i, j, k, sums, t.shape).where(kept), first_stage=first_stage)

    def gradient(self, y: Floats, multipliers: Floats) -> Floats:
        """The slope of the Lagrangian along each coordinate of the scenario."""
        t = self.tensor
        terms = t.value * with_one(-multipliers)[t.row] * with_one(y)[t.column]
        return sum_by(t.coordinate, terms, t.shape[2])[1:]


@dataclass(frozen=True, eq=False)
class ParametricLP(ParametricRows):
    """Minimise row 0 over ``y``, subject to every other row being ``>= 0``, or ``== 0``."""

    def elastic(self, soft: Ints, weights: Floats) -> "ParametricLP":
        """The phase-one LP: minimise the total by which the rows ``soft`` miss, each in units of its weight.

        Where that is positive, the dual solution is a Farkas ray of this LP.
        """
        (height, width, depth), (rows, signs) = self.tensor.shape, elastic_columns(soft, self.equality)
        slacks, added = width + np.arange(len(rows)), np.ones(len(rows), bool)
        constraints = self.tensor.where(self.tensor.row > 0)
        parts = [constraints.entries, (rows, slacks, 0, signs * weights[rows]), (0, slacks, 0, 1.0)]
        return replace(
            self,
            tensor=Tensor.joined(parts, (height, width + len(rows), depth)),
            nonneg=np.append(self.nonneg, added),
            first_stage=np.append(self.first_stage, ~added),
            column_names=(*self.column_names, *(f"violation({self.row_names[row]})" for row in rows)),
        )


def elastic_columns(soft: Ints, equality: Bools) -> tuple[Ints, Floats]:
    """The row and the sign of each slack of a phase-one LP. An equality gets one for each direction."""
    both = soft[equality[soft]]
    return np.append(soft, both), np.repeat([1.0, -1.0], [len(soft), len(both)])


@dataclass(frozen=True, eq=False)
class BilinearProgram:
    """Maximise row 0 over ``u`` and ``z`` together, subject to the other rows and ``z`` in a set."""

    tensor: Tensor
    equality: Bools
    nonneg: Bools  # entries of u
    static: Bools  # rows that must not be multiplied, although they may be free of z
    row_names: tuple[str, ...]
    variable_names: tuple[str, ...]


def dual_of(lp: ParametricLP) -> BilinearProgram:
    """Return the dual: a multiplier for each row of ``lp``, and a row for each of its columns.

    The Lagrangian is ``row 0 - sum(multiplier[i] * row i)``. Its constant part is the objective,
    and its slope along a column, the reduced cost, is ``>= 0`` if the column is, else ``== 0``.
    """
    t = lp.tensor
    signed = np.where(t.row == 0, t.value, -t.value)
    return BilinearProgram(
        tensor=Tensor.of(t.column, t.row, t.coordinate, signed, (t.shape[1], t.shape[0], t.shape[2])),
        equality=~lp.nonneg,
        nonneg=~lp.equality,
        static=lp.first_stage,
        row_names=tuple(f"reduced_cost({name})" for name in lp.column_names),
        variable_names=tuple(f"dual({name})" for name in lp.row_names),
    )

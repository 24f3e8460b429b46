"""The point that minimises ``-sum(log(slack)) - sum(log(head**2 - axes @ axes))`` under a cutoff, by Newton's method.

Nothing here is trusted: a poor centre only makes fewer repairs pass their check.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Floats, Sparse, assembled, constants_of, sparse, stack
from cvxcert.model.program import Program
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import ACCURACY, SOLVER_TOLERANCE, TOLERANCE
from cvxcert.primal.repair.forms import LinearForms, forms_of
from cvxcert.primal.repair.reduction import with_cutoff, with_dual_fixing
from cvxcert.recourse.conic import InnerConic
from cvxcert.recourse.restriction import combined_rows
from cvxcert.solvers import solve
from cvxcert.uncertainty.flips import Flips


@dataclass(frozen=True, eq=False)
class Cones:
    """``matrix @ y + constant`` lies in them. ``members`` marks the rows of each, and ``sign`` is -1 on the axes."""

    matrix: Sparse
    constant: Floats
    members: Sparse
    sign: Floats

    def at(self, y: Floats) -> Floats:
        """For each column of ``y``, as are the depths."""
        return np.asarray(self.matrix @ y + self.constant[:, None])

    def depths(self, values: Floats) -> Floats:
        return np.asarray(values[self.sign > 0] - np.sqrt(self._axes @ values**2))

    @cached_property
    def _axes(self) -> Sparse:
        return sp.csr_array(self.members.multiply(self.sign < 0))


@dataclass(frozen=True, eq=False)
class ConeCentre:
    point: Floats
    fixed: Bools  # the forms that are equalities there
    newton: Callable[[Floats], Floats]  # solves with the Newton matrix, over the columns and those forms


def forms_and_cones(
    inner: InnerConic, flips: Flips, level: float, cap: float
) -> tuple[LinearForms, Cones] | None:
    """In natural units, without helpers. A cone's row that varies gets a column, which an equality defines."""
    problem, cone, heads = inner.rows, inner.rows.cone_of, inner.rows.cones[:, 0]
    rows = np.flatnonzero(cone >= 0)
    is_axis = (cone >= 0) & ~np.isin(
        np.arange(len(cone)), heads
    )  # which, like an equality, may not just grow
    scaled = replace(problem, tensor=inner.scaled, equality=problem.equality | is_axis)
    if not (reduced := with_dual_fixing(with_cutoff(scaled, flips, level, cap))).is_accurate:
        return None
    used, column = np.unique(np.append(0, reduced.tensor.column), return_inverse=True)
    (height, _, depth), width = reduced.tensor.shape, len(used)
    t = replace(reduced.tensor, column=column[1:], shape=(height, width, depth))
    is_moving = t.varying_rows() & (cone >= 0)
    moving, is_still = np.flatnonzero(is_moving), (cone >= 0) & ~is_moving
    columns, still = width + np.arange(len(moving)), t.where(is_still[t.row])
    # Where a failure takes a head to 0, the rows ``head >= abs(axis)`` say that each axis is fixed.
    axes = np.tile(np.flatnonzero(is_axis & is_moving[heads[cone]]), 2)
    each, signs = np.arange(len(axes)), np.repeat([1.0, -1.0], len(axes) // 2)
    boxes = combined_rows(
        assembled([(each, heads[cone[axes]], 1.0), (each, axes, signs)], (len(axes), height)), t
    )
    parts = [
        t.where(~is_still[t.row]).entries,
        (moving, columns, 0, -1.0),
        (height + boxes.row, *boxes.entries[1:]),
    ]
    linear = Tensor.joined(parts, (height + len(axes), width + len(moving), depth))
    equality = np.pad(reduced.equality | is_moving, (0, len(axes)))
    forms = forms_of(replace(reduced, tensor=linear, equality=equality), keeps_columns=True)
    shape = (height, forms.matrix.shape[1] + 1)
    matrix = assembled([(still.row, still.column, still.value), (moving, columns, 1.0)], shape)[rows]
    members = sparse(cone[rows], np.arange(len(rows)), 1.0, (len(heads), len(rows)))
    return forms, Cones(matrix[:, 1:], constants_of(matrix), members, np.where(is_axis[rows], -1.0, 1.0))


def cone_centre_of(
    forms: LinearForms, cones: Cones, settings: Settings
) -> Generator[None, None, ConeCentre | None]:
    """Yield after each iteration. ``None`` if some cone has no interior."""
    matrix, lower, upper = forms.matrix, forms.lower, forms.upper
    below, above = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper) & (lower != upper))
    sides, limits = stack([matrix[below], -matrix[above]]), np.r_[lower[below], -upper[above]]
    form = np.r_[below, above]
    program = Program.from_sides(np.zeros(matrix.shape[1]), sides, limits, (lower == upper)[form])
    rows = sp.csr_array(sp.hstack([cones.constant[:, None], cones.matrix]))
    program = program.with_cones(rows, np.c_[cones.members.indptr[:-1], cones.members.indptr[1:]])
    # With no objective, an interior-point method stops well inside. A side that it leaves tight is an equality.
    if (y := solve(program, settings.builtin()).values) is None:
        return None
    fixed = np.isin(np.arange(len(lower)), form[sides @ y - limits < SOLVER_TOLERANCE]) | (lower == upper)
    sides, limits, equalities = sides[~fixed[form]], limits[~fixed[form]], matrix[fixed]
    targets = np.where(abs(matrix @ y - lower) < abs(matrix @ y - upper), lower, upper)[fixed]
    start, proximal = y, (100 * max(1.0, float(np.median(abs(y))))) ** -2

    def barrier(y: Floats) -> float:
        depths = cones.depths(u := cones.at(y[:, None]))
        slacks = np.r_[sides @ y - limits, depths[:, 0], (2 * u[cones.sign > 0] - depths)[:, 0]]
        distance = proximal * (y - start) @ (y - start) / 2
        return float(distance - np.log(slacks).sum()) if (slacks > 0).all() else math.inf

    for _ in range(100):
        slack, u = sides @ y - limits, cones.at(y[:, None])[:, 0]
        if not math.isfinite(value := barrier(y)):
            return None
        curvature = 2 * cones.sign / (cones.members.T @ (cones.members @ (cones.sign * u * u)))
        of_cones = cones.members @ sp.diags_array(curvature * u) @ cones.matrix
        slopes = stack([sp.diags_array(1 / slack) @ sides, of_cones])
        hessian = slopes.T @ slopes - cones.matrix.T @ sp.diags_array(curvature) @ cones.matrix
        newton = _solver(hessian + proximal * sp.eye_array(len(y)), equalities)
        descent = slopes.sum(axis=0) - proximal * (y - start)
        step, length = newton(np.r_[descent, targets - equalities @ y])[: len(y)], 1.0
        if (gain := step @ descent) < 1e-3:
            return ConeCentre(y + step, fixed, newton)
        while not barrier(y + length * step) < value - 0.1 * length * gain and length > TOLERANCE:
            length /= 2
        y = y + length * step
        yield
    return None


def _solver(hessian: Sparse, equalities: Sparse) -> Callable[[Floats], Floats]:
    """Equalities may depend on each other, so the matrix is regularised, and refinement takes that out."""
    matrix = sp.csr_array(sp.block_array([[hessian, equalities.T], [equalities, None]]))
    shift = np.r_[np.zeros(hessian.shape[0]), np.full(equalities.shape[0], ACCURACY / abs(hessian).max())]
    factors = splu(sp.csc_array(matrix - sp.diags_array(shift)))
    charge(4e-3 + 1e-7 * factors.nnz)

    def refined(sides: Floats) -> Floats:
        solution = factors.solve(sides)
        for _ in range(2):
            solution += factors.solve(sides - matrix @ solution)
        charge(3e-9 * factors.nnz * sides.size / len(sides))
        return np.asarray(solution)

    return refined

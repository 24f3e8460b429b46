"""The analytic centre of the bounds on some linear forms, by a primal-dual Newton method.

Nothing here is trusted: a poor centre only makes fewer repairs pass their check.
"""

from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lu_solve
from scipy.linalg.lapack import dgetrf
from scipy.sparse.linalg import spilu

from cvxcert.engine.settings import Settings, SolveOptions
from cvxcert.engine.work import charge
from cvxcert.errors import SolverError
from cvxcert.model.arrays import Bools, Floats, Sparse, stack, sum_by
from cvxcert.model.program import Program
from cvxcert.model.tolerances import ACCURACY, NOISE, RESOLUTION, SOLVER_TOLERANCE
from cvxcert.primal.repair.forms import LinearForms
from cvxcert.solvers import highs

_MAX_ITERATIONS = 60
_THIN = 100 * SOLVER_TOLERANCE  # a form with less slack than this is fixed


class FactorsTooLarge(Exception):
    """One factorisation would take more work than may be spent without a pause."""


def _factors_of(
    matrix: Sparse, threshold: float, largest_step: float
) -> tuple[Callable[[Floats], Floats], float]:
    """A function that solves with ``matrix``, and its work for one right-hand side. It pivots past ``threshold``."""
    size = matrix.shape[0]
    dense_work = 1e-4 + size**2 * (size + 333) / 3.3e10
    if matrix.nnz > size**2 / 20 and dense_work <= largest_step:
        charge(dense_work)
        factors, pivots, singular = dgetrf(matrix.toarray(order="F"), overwrite_a=True)
        if singular:
            raise RuntimeError("exactly singular")
        return partial(lu_solve, (factors, pivots), check_finite=False), size**2 / 5e9
    # Pivoting fills the factors in without warning, so they get only the entries that the step's work pays for,
    # even in one dense block, and at most 1 GB. They are complete unless they come near that limit.
    most = min(5e6 * largest_step, (7e9 * largest_step) ** (2 / 3), 8e7)
    if 3 * matrix.nnz > most:
        raise FactorsTooLarge
    factors = spilu(
        matrix,
        drop_tol=0.0,
        drop_rule="area",
        fill_factor=min(most, 10 * size**2) / matrix.nnz,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=threshold,
        options={"SymmetricMode": True},
    )
    charge(2e-4 + 2.6e-7 * size + factors.nnz * (1.5e-7 + 7e-11 * factors.nnz**0.5))
    if 3 * factors.nnz > most:
        raise FactorsTooLarge
    return factors.solve, factors.nnz / 6.25e8


class Newton:
    """The step ``dy`` that minimises ``weight @ (forms @ dy) ** 2 / 2 - gradient @ forms @ dy``.

    The moves of the ``fixed`` forms are given. No factorisation takes more work than ``largest_step``.
    """

    def __init__(
        self, forms: LinearForms, fixed: Bools, bounded: Bools, proximal: float, largest_step: float
    ) -> None:
        self._largest_step = largest_step
        self.matrix, self.fixed, self.proximal = forms.matrix, fixed, proximal
        self.width = forms.matrix.shape[1]
        self.rows = np.flatnonzero(fixed | (bounded & ~forms.is_column))
        self._columns = np.flatnonzero(bounded & ~fixed & forms.is_column)
        self._column_places = forms.matrix.indices[forms.matrix.indptr[self._columns]]
        rows = forms.matrix[self.rows]
        blocks = [[sp.eye_array(self.width), rows.T], [rows, sp.eye_array(len(self.rows))]]
        self._kkt = sp.csc_array(sp.block_array(blocks, format="csc")).sorted_indices()
        self._diagonal = np.r_[self._kkt.indptr[: self.width], self._kkt.indptr[self.width + 1 :] - 1]
        self._factors: Any = None
        self._probe, self._is_quick = np.random.default_rng(0).normal(size=len(self._diagonal)), True

    def factor(self, weight: Floats) -> None:
        self._weight, is_fixed = weight, self.fixed[self.rows]
        self._softness = np.where(is_fixed, 0.0, 1 / np.where(is_fixed, 1.0, weight[self.rows]))
        curvature = self.proximal + sum_by(self._column_places, weight[self._columns], self.width)
        diagonal, shifted = np.r_[curvature, -self._softness], np.r_[np.zeros(self.width), is_fixed]
        # Refinement takes out a regularisation only if that is small beside the squared slack of every form.
        harmless = 1e-4 / weight.max(initial=1.0)
        if self._is_quick and harmless >= 10 * RESOLUTION:  # without pivoting, which needs more of it
            with suppress(RuntimeError):
                self._decompose(diagonal, shifted, 10 * RESOLUTION, 0.0)
                sides = self._kkt @ (self._probe / np.sqrt(1 + abs(diagonal)))
                residual = sides - self._kkt @ self.solve(sides)
                if abs(residual[self.width :][is_fixed]).max(initial=0.0) <= 10 * NOISE:
                    return
            self._is_quick = False
        self._decompose(diagonal, shifted, min(ACCURACY**2 / 10, harmless), 0.01)

    def _decompose(self, diagonal: Floats, shifted: Floats, regularisation: float, threshold: float) -> None:
        self._kkt.data[self._diagonal] = diagonal
        matrix = self._kkt.copy()
        matrix.data[self._diagonal] -= regularisation * shifted
        self._factors = _factors_of(matrix, threshold, self._largest_step)

    def solve(self, sides: Floats) -> Floats:
        """Solve for the columns and the dual variables. Refinement takes the regularisation out."""
        (solve, work), is_fixed = self._factors, np.r_[np.zeros(self.width, bool), self.fixed[self.rows]]
        solution, residual, before = np.zeros_like(sides), sides, np.inf
        for step in range(5):
            charge(1e-4 + sides.size * (2e-8 + (work + 1e-9 * self._kkt.nnz) / 2 / len(sides)))
            solution += solve(residual)
            residual = sides - self._kkt @ solution
            miss = abs(residual[is_fixed]).max(axis=0, initial=0.0)
            is_rough = miss > NOISE * abs(solution[: self.width]).max(axis=0)
            if step and not (is_rough & (miss < before / 4)).any():
                break
            before = miss
        return solution

    def step(self, y: Floats, gradient: Floats, missing: Floats) -> Floats:
        of_columns = sum_by(self._column_places, gradient[self._columns], self.width) - self.proximal * y
        targets = np.where(self.fixed[self.rows], missing[self.rows], gradient[self.rows] * self._softness)
        return self.solve(np.r_[of_columns, targets])[: self.width]

    def spread(self) -> Floats:
        """About how far each column can move from the centre: two samples of the Hessian's ellipsoid."""
        draws = np.random.default_rng(0).normal(size=(2, len(self._weight))) * np.sqrt(self._weight)
        return np.asarray(sum(abs(self.step(np.zeros(self.width), draw, 0 * draw)) for draw in draws))


@dataclass(frozen=True, eq=False)
class Centre:
    """A point, the bounds that it is central in, and the factors of its last Newton matrix."""

    point: Floats
    lower: Floats
    upper: Floats
    newton: Newton


def centre_of(
    forms: LinearForms, largest_step: float, settings: Settings
) -> Generator[None, None, Centre | None]:
    """Yield after each iteration, and return the centre, or ``None`` if none is found."""
    lower, upper = forms.lower, forms.upper
    if (lower > upper).any() or not forms.matrix.shape[1]:
        return None
    is_empty = (np.diff(forms.matrix.indptr) == 0) & (lower <= 0) & (upper >= 0)
    lower, upper, vertex = np.where(is_empty, 0.0, lower), np.where(is_empty, 0.0, upper), None
    for _ in range(4):  # each pass fixes more implied equalities
        # A stiff row has a narrow range in these units, which is no sign of an implied equality.
        width = np.where(upper - lower > ACCURACY, np.minimum(upper - lower, 1.0), 1.0)
        widening = np.where(lower < upper, SOLVER_TOLERANCE * width, 0.0)  # so that there is an interior
        if (found := (yield from _iterate(forms, lower - widening, upper + widening, largest_step))) is None:
            return None
        values = forms.matrix @ found.point
        thin = (lower < upper) & (np.minimum(values - lower, upper - values) < _THIN * width)
        if not thin.any():
            return Centre(found.point, lower, upper, found.newton)
        # These are implied equalities, or nearly so. Their values at a vertex are sure to agree with each other.
        if vertex is None and (vertex := _vertex(forms, settings)) is None:
            return None
        at_vertex = np.clip(forms.matrix @ vertex, lower, upper)
        lower, upper = np.where(thin, at_vertex, lower), np.where(thin, at_vertex, upper)
    return None


def _iterate(
    forms: LinearForms, lower: Floats, upper: Floats, largest_step: float
) -> Generator[None, None, Centre | None]:
    matrix, count, fixed = forms.matrix, len(lower), lower == upper
    below, above = np.flatnonzero(np.isfinite(lower) & ~fixed), np.flatnonzero(np.isfinite(upper) & ~fixed)
    form, sign = np.r_[below, above], np.repeat([1.0, -1.0], [len(below), len(above)])
    limit = np.r_[lower[below], upper[above]]
    sizes = abs(np.r_[limit, lower[fixed]])
    typical = float(np.median(np.append(sizes[sizes > _THIN], 1.0)))
    # A proximal term keeps unbounded columns within about 100 typical bounds.
    bounded = np.isfinite(lower) | np.isfinite(upper)
    newton = Newton(forms, fixed, bounded, (100 * typical) ** -2, largest_step)

    charge(3e-3 + 1e-7 * matrix.nnz)
    y = np.zeros(newton.width)
    slack = np.maximum(-sign * limit, np.minimum((upper - lower)[form] / 2, typical))
    dual, unmet = 1 / slack, 1.0
    for _ in range(_MAX_ITERATIONS):
        values, weight = matrix @ y, dual / slack
        try:
            newton.factor(sum_by(form, weight, count))
        except RuntimeError:  # exactly singular
            return None
        gap = sign * (values[form] - limit) - slack
        gradient = sum_by(form, sign * (1 / slack - weight * gap), count)
        missing = np.where(fixed, lower - values, 0)
        if unmet == 0 and (abs(dual * slack - 1) < 0.5).all():
            for _ in range(2):
                missing = np.where(fixed, lower - matrix @ y, 0)
                y += newton.solve(np.r_[0 * y, missing[newton.rows]])[: newton.width]
            return Centre(y, lower, upper, newton)
        move = newton.step(y, gradient, missing)
        slack_move = sign * (matrix @ move)[form] + gap
        dual_move = 1 / slack - weight * slack_move - dual
        length = _step_length(slack, slack_move)
        y, slack = y + length * move, slack + length * slack_move
        dual, unmet = dual + _step_length(dual, dual_move) * dual_move, unmet * (1 - length)
        if not (np.isfinite(y).all() and (dual < 1e18).all()):  # they diverge if there is no solution
            return None
        charge(1e-4 + 6e-9 * matrix.nnz)
        yield
    return None


def _step_length(values: Floats, move: Floats) -> float:
    return 0.95 / max(0.95, float((-move / values).max(initial=0.0)))


def _vertex(forms: LinearForms, settings: Settings) -> Floats | None:
    fixed = forms.lower == forms.upper
    below, above = np.isfinite(forms.lower), np.isfinite(forms.upper) & ~fixed
    matrix = stack([forms.matrix[below], -forms.matrix[above]])
    rhs, equality = np.r_[forms.lower[below], -forms.upper[above]], np.r_[fixed[below], fixed[above]]
    program = Program.from_sides(np.zeros(matrix.shape[1]), matrix, rhs, equality)
    try:
        return highs.solve(program, settings.on_highs(), SolveOptions()).values
    except SolverError:
        return None

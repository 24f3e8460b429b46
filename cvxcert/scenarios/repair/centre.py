"""The analytic centre of the bounds on some linear forms, by a primal-dual Newton method.

Nothing here is trusted: a poor centre only makes fewer repairs pass their check.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxcert.core.arrays import Bools, Floats, Sparse, stack, sum_by
from cvxcert.core.program import Program
from cvxcert.errors import SolverError
from cvxcert.scenarios.repair.forms import Forms
from cvxcert.solvers import highs
from cvxcert.solvers.settings import Settings, SolveOptions

_MAX_ITERATIONS = 60
_WIDENING = 1e-8  # of every inequality, so that there is an interior to find
_THIN = 30 * _WIDENING  # a form with less room than this is held fixed
_REGULARISATION = 1e-13  # of the equalities, which may be dependent
_RADIUS = 100.0  # in typical bounds: a proximal term keeps unbounded columns about this small


class Newton:
    """The system ``min sum(weight * (forms @ dy) ** 2) / 2 - force @ forms @ dy``, with the ``fixed`` forms given."""

    def __init__(self, forms: Forms, fixed: Bools, bounded: Bools, proximal: float) -> None:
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

    def factor(self, weight: Floats) -> None:
        is_fixed = self.fixed[self.rows]
        self._softness = np.where(is_fixed, 0.0, 1 / np.where(is_fixed, 1.0, weight[self.rows]))
        curvature = self.proximal + sum_by(self._column_places, weight[self._columns], self.width)
        self._kkt.data[self._diagonal] = np.r_[curvature, -self._softness - _REGULARISATION * is_fixed]
        self._factors = splu(
            self._kkt, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True}
        )
        self._kkt.data[self._diagonal] = np.r_[curvature, -self._softness]

    def solve(self, sides: Floats) -> Floats:
        """Solve for the columns and the dual variables. One refinement takes the regularisation out."""
        solution = self._factors.solve(sides)
        return np.asarray(solution + self._factors.solve(sides - self._kkt @ solution))

    def step(self, y: Floats, force: Floats, missing: Floats) -> Floats:
        pull = sum_by(self._column_places, force[self._columns], self.width) - self.proximal * y
        targets = np.where(self.fixed[self.rows], missing[self.rows], force[self.rows] * self._softness)
        return self.solve(np.r_[pull, targets])[: self.width]


@dataclass(frozen=True, eq=False)
class Centre:
    """A point, the bounds that it is central in, and the factors of its last Newton matrix."""

    point: Floats
    lower: Floats
    upper: Floats
    newton: Newton


def centre_of(forms: Forms, settings: Settings) -> Generator[None, None, Centre | None]:
    """Yield after each iteration, and return the centre, or ``None`` if none is found."""
    lower, upper = forms.lower, forms.upper
    if (lower > upper).any() or not forms.matrix.shape[1]:
        return None
    widening = np.where(lower < upper, _WIDENING, 0.0)
    found = yield from _iterate(forms, lower - widening, upper + widening)
    if found is None:
        return None
    values = forms.matrix @ found.point
    thin = (lower < upper) & (np.minimum(values - lower, upper - values) < _THIN)
    if not thin.any():
        return Centre(found.point, lower, upper, found.newton)
    # These are implied equalities, or nearly so. Their values at a vertex are sure to agree with each other.
    if (vertex := _vertex(forms, settings)) is None:
        return None
    held = np.clip(forms.matrix @ vertex, lower, upper)
    return (yield from _iterate(forms, np.where(thin, held, lower), np.where(thin, held, upper)))


def _iterate(forms: Forms, lower: Floats, upper: Floats) -> Generator[None, None, Centre | None]:
    matrix, count, fixed = forms.matrix, len(lower), lower == upper
    below, above = np.flatnonzero(np.isfinite(lower) & ~fixed), np.flatnonzero(np.isfinite(upper) & ~fixed)
    form, sign = np.r_[below, above], np.repeat([1.0, -1.0], [len(below), len(above)])
    limit = np.r_[lower[below], upper[above]]
    sizes = abs(np.r_[limit, lower[fixed]])
    typical = float(np.median(np.append(sizes[sizes > 100 * _WIDENING], 1.0)))
    newton = Newton(forms, fixed, np.isfinite(lower) | np.isfinite(upper), (_RADIUS * typical) ** -2)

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
        force, missing = (
            sum_by(form, sign * (1 / slack - weight * gap), count),
            np.where(fixed, lower - values, 0),
        )
        if unmet == 0 and (abs(dual * slack - 1) < 0.5).all():
            y += newton.solve(np.r_[0 * y, missing[newton.rows]])[: newton.width]
            return Centre(y, lower, upper, newton)
        move = newton.step(y, force, missing)
        slack_move = sign * (matrix @ move)[form] + gap
        dual_move = 1 / slack - weight * slack_move - dual
        length = _step_length(slack, slack_move)
        y, slack = y + length * move, slack + length * slack_move
        dual, unmet = dual + _step_length(dual, dual_move) * dual_move, unmet * (1 - length)
        if not (
            np.isfinite(y).all() and (dual < 1e18).all()
        ):  # dual variables diverge if there is no solution
            return None
        yield
    return None


def _step_length(values: Floats, move: Floats) -> float:
    return 0.95 / max(0.95, float((-move / values).max(initial=0.0)))


def _vertex(forms: Forms, settings: Settings) -> Floats | None:
    def sides(chosen: Bools, limit: Floats) -> Sparse:
        return sp.hstack([sp.csr_array(-limit[chosen, None]), forms.matrix[chosen]], format="csr")

    fixed = forms.lower == forms.upper
    below, above = np.isfinite(forms.lower), np.isfinite(forms.upper) & ~fixed
    rows = stack([sides(below, forms.lower), -sides(above, forms.upper)])
    program = Program.free(np.zeros(rows.shape[1]), rows, np.r_[fixed[below], fixed[above]])
    try:
        return highs.solve(program, Settings(deadline=settings.deadline), SolveOptions()).values
    except SolverError:
        return None

"""The bound that multipliers of an RLT prove, whatever solver they came from.

The multipliers are an affine policy for the inner LP, and a residual is what the policy misses a row by. Where the
row's dual variable has a proved range, the residual is charged against it. Where it has none, a residual can be worth
any amount (1e-8 through a big-M of 1e6, at a penalty of 1e6), so only the rounding of the row's own terms may remain.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr, splu

from cvxcert.core.arrays import Bools, Floats, Sparse, entry_rows, max_by, sparse, sum_by
from cvxcert.relax.rlt import RltModel

_EPSILON = float(np.finfo(float).eps)
_ROUNDING = 16 * _EPSILON  # of the sum of the sizes of a row's terms
_INFLATED = 1e-8  # of a row's natural size: more is not rounding, however huge the weights that cancel in it
# A weight that adds less than this share of its natural size to every row is taken for the solver's noise.
_NOISE_LEVELS = (1e-12, 1e-7, 0.0)
_REPAIRABLE = 1e-3  # of a row's natural size
_REPAIR_ROUNDS = 4
_FACTORISED_UP_TO = 20_000  # nonzeros; a larger factorisation could outlast the time limit
_ITERATIVE_WORK = 5e7  # nonzeros times iterations


@dataclass(frozen=True, eq=False)
class _Residuals:
    """What is left of the objective once the weighted products are added to it."""

    by_term: Floats
    rise: Floats  # by variable: the most that its coefficient can be over the set, rounding included
    fall: Floats  # and the least
    gross: Floats  # by variable: the sum of the sizes of what was added up

    @staticmethod
    def of(relaxation: RltModel, weights: Floats) -> "_Residuals":
        program, polytope = relaxation.program, relaxation.polytope
        rows, shape = program.rows, relaxation.bilinear.tensor.shape[1:]
        terms = rows.data * weights[entry_rows(rows)]
        by_term = sum_by(rows.indices, terms, rows.shape[1]) - program.objective
        least, greatest = polytope.range_of(
            sparse(relaxation.variable, relaxation.coordinate, by_term, shape)
        )
        # Huge weights that cancel would hide their error in the rounding of that sum.
        sizes = sum_by(rows.indices, abs(terms), rows.shape[1]) * polytope.magnitudes()[relaxation.coordinate]
        gross = sum_by(relaxation.variable, sizes, shape[0])
        return _Residuals(by_term, greatest + 2 * _EPSILON * gross, least - 2 * _EPSILON * gross, gross)

    def uncharged(self, lower: Floats, upper: Floats) -> Floats:
        """For each variable but the constant, the residual on the open sides of its range."""
        sides = np.where(np.isinf(upper), self.rise, 0), np.where(np.isinf(lower), -self.fall, 0)
        return np.asarray(np.maximum(np.maximum(*sides), 0)[1:])

    def is_valid(self, lower: Floats, upper: Floats, sizes: Floats) -> bool:
        allowed = np.minimum(_ROUNDING * self.gross, _INFLATED * sizes)
        return bool((self.uncharged(lower, upper) <= allowed[1:]).all())


def project_to_dual_cone(relaxation: RltModel, multipliers: Floats) -> Floats:
    """Give the multipliers their proper signs. What that breaks shows up as a residual."""
    finite = np.nan_to_num(multipliers, nan=0.0, posinf=0.0, neginf=0.0)
    return np.where(relaxation.program.equality, finite, np.maximum(finite, 0.0))


def safe_dual_bound(
    relaxation: RltModel, weights: Floats, lower: Floats, upper: Floats, sizes: Floats
) -> float:
    """Add the weighted products to the objective, and bound what is left over.

    The part left with ``u[i]`` is charged against its range ``lower[i]`` to ``upper[i]``. Where that is open,
    it must be a rounding error, and negligible beside the natural size ``sizes[i]``, or there is no bound.
    """
    left = _Residuals.of(relaxation, weights)
    if not left.is_valid(lower, upper, sizes):
        return math.inf
    charges = np.maximum(
        np.where(np.isinf(upper), 0, upper) * np.maximum(left.rise, 0),
        np.where(np.isinf(lower), 0, lower) * np.minimum(left.fall, 0),
    )
    return float(left.rise[0] + np.maximum(charges[1:], 0).sum())


def repaired(relaxation: RltModel, weights: Floats, lower: Floats, upper: Floats, sizes: Floats) -> Floats:
    """Move the weights a little, if that brings the residuals that cannot be charged down to rounding.

    This only proposes weights: ``safe_dual_bound`` judges them.
    """
    left = _Residuals.of(relaxation, weights)
    if (
        left.is_valid(lower, upper, sizes)
        or not (left.uncharged(lower, upper) <= _REPAIRABLE * sizes[1:]).all()
    ):
        return weights
    rows, variable = relaxation.program.rows, relaxation.variable
    magnitudes = relaxation.polytope.magnitudes()[relaxation.coordinate]
    share = max_by(
        entry_rows(rows), abs(rows.data) * (magnitudes / sizes[variable])[rows.indices], len(weights)
    )
    is_open = (np.isinf(lower) | np.isinf(upper))[variable] & (variable > 0)
    for noise in _NOISE_LEVELS:
        trial = np.where(abs(weights) * share > noise, weights, 0.0)
        for _ in range(_REPAIR_ROUNDS):
            if (left := _Residuals.of(relaxation, trial)).is_valid(lower, upper, sizes):
                return trial
            trial = _corrected(relaxation, trial, left, is_open, magnitudes)
        if _Residuals.of(relaxation, trial).is_valid(lower, upper, sizes):
            return trial
    return weights


def _corrected(
    relaxation: RltModel, weights: Floats, left: _Residuals, is_open: Bools, magnitudes: Floats
) -> Floats:
    """Cancel the residuals of the open terms by the least relative change of the weights, which keeps their signs."""
    gross, used = left.gross[relaxation.variable], np.flatnonzero(weights)
    terms = np.flatnonzero(is_open & (gross > 0))
    scale = magnitudes[terms] / gross[terms]
    matrix = (
        sp.diags_array(weights[used]) @ relaxation.program.rows[used][:, terms] @ sp.diags_array(scale)
    ).T
    target = -left.by_term[terms] * scale
    if not target.any() or not len(used):
        return weights
    change = _least_norm(matrix, target)
    corrected = weights.copy()
    corrected[used] = np.where(abs(1 + change) < 1e-6, 0.0, weights[used] + weights[used] * change)
    return project_to_dual_cone(relaxation, corrected)


def _least_norm(matrix: Sparse, target: Floats) -> Floats:
    """The shortest solution of ``matrix @ x = target``, or of its least-squares problem."""
    height, width = matrix.shape
    if matrix.nnz <= _FACTORISED_UP_TO:
        damping = 1e-14
        system = [[damping * sp.eye_array(width), matrix.T], [matrix, -damping * sp.eye_array(height)]]
        with suppress(RuntimeError):  # singular to rounding
            factors = splu(sp.block_array(system, format="csc"))
            return np.asarray(factors.solve(np.append(np.zeros(width), target))[:width])
    length, iterations = abs(target).max(), int(np.clip(_ITERATIVE_WORK / max(1, matrix.nnz), 10, 1000))
    return np.asarray(
        length * lsmr(matrix, target / length, atol=1e-10, btol=1e-10, conlim=0, maxiter=iterations)[0]
    )

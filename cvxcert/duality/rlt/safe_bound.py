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

from cvxcert.duality.rlt.products import RltModel
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Floats, Sparse, entry_rows, max_by, sparse, sum_by
from cvxcert.model.program import Program
from cvxcert.model.tolerances import ACCURACY, EPSILON, NOISE, ROUNDING, SOLVER_TOLERANCE, TINY, TOLERANCE

_INFLATED = 10 * ACCURACY  # of a row's natural size: more is not rounding, whatever weights cancel in it
_REPAIRABLE = 1e-3  # of a row's natural size
_FACTORISED_UP_TO = 20_000  # nonzeros; a larger factorisation could outlast the time limit
_PIVOTED_UP_TO = 3_000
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
        charge((1 + rows.nnz / 10_000) / 3_000)
        terms = rows.data * weights[entry_rows(rows)]
        by_term = sum_by(rows.indices, terms, rows.shape[1]) - program.objective
        by_variable = sparse(relaxation.variable, relaxation.coordinate, by_term, shape)
        least, greatest = polytope.range_of(by_variable)
        # Huge weights that cancel would hide their error in the rounding of that sum.
        sizes = sum_by(rows.indices, abs(terms), rows.shape[1]) * polytope.magnitudes()[relaxation.coordinate]
        gross = sum_by(relaxation.variable, sizes, shape[0])
        return _Residuals(by_term, greatest + 2 * EPSILON * gross, least - 2 * EPSILON * gross, gross)

    def uncharged(self, lower: Floats, upper: Floats) -> Floats:
        """For each variable but the constant, the residual on the open sides of its range."""
        sides = np.where(np.isinf(upper), self.rise, 0), np.where(np.isinf(lower), -self.fall, 0)
        return np.asarray(np.maximum(np.maximum(*sides), 0)[1:])

    def is_valid(self, lower: Floats, upper: Floats, sizes: Floats) -> bool:
        allowed = np.minimum(ROUNDING * self.gross, _INFLATED * sizes)
        return bool((self.uncharged(lower, upper) <= allowed[1:]).all())


def project_to_dual_cone(relaxation: RltModel, multipliers: Floats) -> Floats:
    """Give the multipliers their signs, and each cone's head the norm of its axes. What that breaks is a residual."""
    program, finite = relaxation.program, np.nan_to_num(multipliers, nan=0.0, posinf=0.0, neginf=0.0)
    weights = np.where(program.equality, finite, np.maximum(finite, 0.0))
    axes, heads = program.cone_axes()[0], program.cones[:, 0]
    weights[axes] = finite[axes]
    weights[heads] = np.maximum(weights[heads], (1 + 2 * EPSILON) * program.axis_norms(weights))
    return weights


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


def repaired(
    relaxation: RltModel,
    weights: Floats,
    lower: Floats,
    upper: Floats,
    sizes: Floats,
    kept: Bools | bool = False,
) -> Floats:
    """Move the weights that are not ``kept`` a little, if that brings the uncharged residuals down to rounding.

    This only proposes weights: ``safe_dual_bound`` judges them.
    """
    left = _Residuals.of(relaxation, weights)
    is_repairable = (left.uncharged(lower, upper) <= _REPAIRABLE * sizes[1:]).all()
    if left.is_valid(lower, upper, sizes) or not is_repairable:
        return weights
    rows, variable = relaxation.program.rows, relaxation.variable
    magnitudes = relaxation.polytope.magnitudes()[relaxation.coordinate]
    term_shares = abs(rows.data) * (magnitudes / sizes[variable])[rows.indices]
    share = max_by(entry_rows(rows), term_shares, len(weights))
    has_room = np.isfinite(lower) & (left.rise < -3 * ACCURACY * sizes)  # such a row is left alone
    is_open = ((np.isinf(lower) | np.isinf(upper)) & ~has_room)[variable] & (variable > 0)
    added, (axes, cone) = abs(weights) * share, relaxation.program.cone_axes()
    added[axes] = added[relaxation.program.cones[cone, 0]]  # a cone stays or goes as a whole
    # A weight that adds less than this share of its natural size to every row is taken for the solver's noise.
    for noise in (10 * NOISE, SOLVER_TOLERANCE, 0.0):
        trial = np.where((added > noise) | kept, weights, 0.0)
        for _ in range(4):
            if (left := _Residuals.of(relaxation, trial)).is_valid(lower, upper, sizes):
                return trial
            trial = _corrected(relaxation, trial, left, is_open, kept)
        if _Residuals.of(relaxation, trial).is_valid(lower, upper, sizes):
            return trial
    return weights


def _corrected(
    relaxation: RltModel, weights: Floats, left: _Residuals, is_open: Bools, kept: Bools | bool
) -> Floats:
    """Cancel the residuals of the open terms by the least relative change of the weights, which keeps their signs."""
    gross = left.gross[relaxation.variable]
    moves = _relative_moves(relaxation.program, np.where(kept, 0.0, weights))
    terms = np.flatnonzero(is_open & (gross > 0))
    scale = relaxation.polytope.magnitudes()[relaxation.coordinate[terms]] / gross[terms]
    matrix = (moves @ relaxation.program.rows[:, terms] @ sp.diags_array(scale)).T
    target = -left.by_term[terms] * scale
    if not target.any() or not moves.shape[0]:
        return weights
    solve = _least_norm_without_pivoting if len(relaxation.program.cones) else _least_norm
    corrected = weights + moves.T @ solve(matrix, target)
    corrected[abs(corrected) < TOLERANCE * abs(weights)] = 0.0
    return project_to_dual_cone(relaxation, corrected)


def _relative_moves(program: Program, weights: Floats) -> Sparse:
    """A row for each way to change the weights by their own size, within their cones to first order.

    The weight of an axis moves by its head's, and takes the head along as far as the norm grows. A head alone
    moves by what it has to spare.
    """
    (axes, cone), heads = program.cone_axes(), program.cones[:, 0]
    norms, sizes, each = program.axis_norms(weights), weights.copy(), np.arange(len(weights))
    sizes[axes], sizes[heads] = weights[heads][cone], weights[heads] - norms
    along = sizes[axes] * weights[axes] / np.maximum(norms, TINY)[cone]
    moves = sparse(np.r_[each, axes], np.r_[each, heads[cone]], np.r_[sizes, along], (len(weights),) * 2)
    return moves[np.flatnonzero(sizes)]


def _least_norm_without_pivoting(matrix: Sparse, target: Floats) -> Floats:
    """The same for a conic program of any size: this costs about one iteration of the solve that came before."""
    height, width = matrix.shape
    if matrix.nnz > _PIVOTED_UP_TO:
        system = [[sp.eye_array(width), matrix.T], [matrix, -NOISE / 10 * sp.eye_array(height)]]
        with suppress(RuntimeError):
            kkt = sp.block_array(system, format="csc")  # quasi-definite
            factors = splu(kkt, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
            change = np.zeros(width)
            for _ in range(3):
                change += factors.solve(np.append(np.zeros(width), target - matrix @ change))[:width]
            return change
    return _least_norm(matrix, target)


def _least_norm(matrix: Sparse, target: Floats) -> Floats:
    """The shortest solution of ``matrix @ x = target``, or of its least-squares problem."""
    height, width = matrix.shape
    if matrix.nnz <= _FACTORISED_UP_TO:
        damping = NOISE / 10
        system = [[damping * sp.eye_array(width), matrix.T], [matrix, -damping * sp.eye_array(height)]]
        with suppress(RuntimeError):  # singular to rounding
            factors = splu(sp.block_array(system, format="csc"))
            return np.asarray(factors.solve(np.append(np.zeros(width), target))[:width])
    length, iterations = abs(target).max(), int(np.clip(_ITERATIVE_WORK / max(1, matrix.nnz), 10, 1000))
    step = lsmr(matrix, target / length, atol=ACCURACY / 10, btol=ACCURACY / 10, conlim=0, maxiter=iterations)
    return np.asarray(length * step[0])

"""The bound that multipliers of an RLT prove, whatever solver they came from."""

import math

import numpy as np

from cvxcert.core.arrays import Floats, entry_rows, sparse, sum_by
from cvxcert.relax.rlt import RltModel

RESIDUAL_LIMIT = 1e-8  # of a row's natural size; an uncharged residual above this voids the bound


def project_to_dual_cone(relaxation: RltModel, multipliers: Floats) -> Floats:
    """Give the multipliers their proper signs. What that breaks shows up as a residual."""
    finite = np.nan_to_num(multipliers, nan=0.0, posinf=0.0, neginf=0.0)
    return np.where(relaxation.program.equality, finite, np.maximum(finite, 0.0))


def safe_dual_bound(
    relaxation: RltModel, weights: Floats, lower: Floats, upper: Floats, sizes: Floats
) -> float:
    """Add the weighted products to the objective, and bound what is left over.

    The part left with ``u[i]`` is charged against its range ``lower[i]`` to ``upper[i]``. Where that
    is open, it must be negligible beside ``sizes[i]``, or there is no bound.
    """
    program, polytope = relaxation.program, relaxation.polytope
    rows, shape = program.rows, relaxation.bilinear.tensor.shape[1:]
    terms = rows.data * weights[entry_rows(rows)]
    left_over = sum_by(rows.indices, terms, rows.shape[1]) - program.objective
    least, greatest = polytope.range_of(sparse(relaxation.variable, relaxation.coordinate, left_over, shape))
    # Huge weights that cancel would hide their error in the rounding of that sum.
    gross = sum_by(rows.indices, abs(terms), rows.shape[1]) * polytope.magnitudes()[relaxation.coordinate]
    rounding = 2 * np.finfo(float).eps * sum_by(relaxation.variable, gross, shape[0])
    rise, fall = np.maximum(greatest + rounding, 0)[1:], np.minimum(least - rounding, 0)[1:]
    lower, upper = lower[1:], upper[1:]
    uncharged = np.maximum(np.where(np.isinf(upper), rise, 0), np.where(np.isinf(lower), -fall, 0))
    if not (uncharged <= RESIDUAL_LIMIT * sizes[1:]).all():
        return math.inf
    charges = np.maximum(
        np.where(np.isinf(upper), 0, upper) * rise, np.where(np.isinf(lower), 0, lower) * fall
    )
    return float(greatest[0] + rounding[0] + np.maximum(charges, 0).sum())

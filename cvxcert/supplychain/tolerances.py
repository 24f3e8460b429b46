"""What counts as equal in a report or a plan. All is relative, so that no unit of quantity or money matters."""

import numpy as np
from numpy.typing import ArrayLike

from cvxcert.supplychain.graph import Floats

TOLERANCE = 1e-6  # the default of `cvxcert.certify`: a load this close to 1 is full
ACCURACY = TOLERANCE / 1000  # of one LP's solution
ROUNDING = TOLERANCE**2  # what a long sum of floats may be off by, beside its total


def negligible(demand: Floats) -> Floats:
    """For each row of demand, the largest shortage that is only rounding."""
    return (ACCURACY * demand).clip(max=ROUNDING * demand.sum())


def least_shortage(demand: Floats) -> float:
    """An amount that is only rounding for every row of demand."""
    return float(min(negligible(demand)[demand > 0], default=0.0))


def typical(values: ArrayLike) -> float:
    """A power of two near the geometric mean of the finite, positive values. Dividing by it rounds nothing."""
    sizes = np.asarray(values, dtype=float)
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return 2.0 ** round(np.log2(sizes).mean()) if sizes.size else 1.0

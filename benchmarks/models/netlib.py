"""The LP of an MPS file, as a CVXPY problem."""

from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True, eq=False)
class MpsData:
    """min cost @ y + offset, with row_lower <= matrix @ y <= row_upper and lower <= y <= upper."""

    cost: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    matrix: sp.csc_array
    offset: float


def read_data(path: Path) -> MpsData:
    highs = highspy.Highs()
    highs.silent()
    if highs.readModel(str(path)) == highspy.HighsStatus.kError:
        raise ValueError(f"HiGHS cannot read {path}.")
    lp = highs.getLp()
    entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    vectors = map(np.array, (lp.col_cost_, lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_))
    return MpsData(*vectors, sp.csc_array(entries, shape=(lp.num_row_, lp.num_col_)), lp.offset_)


def read_mps(path: Path) -> cp.Problem:
    """The objective leaves out the file's constant, as Netlib's published optima do."""
    lp = read_data(path)
    y = cp.Variable(len(lp.cost), name="y")
    constraints = _between(lp.matrix @ y, lp.row_lower, lp.row_upper) + _between(y, lp.lower, lp.upper)
    return cp.Problem(cp.Minimize(lp.cost @ y), constraints)


def _between(vector: cp.Expression, lower: np.ndarray, upper: np.ndarray) -> list[cp.Constraint]:
    equal = lower == upper
    floored, capped = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    constraints = [vector[equal] == lower[equal]] if equal.any() else []
    constraints += [vector[floored] >= lower[floored]] if floored.any() else []
    return constraints + ([vector[capped] <= upper[capped]] if capped.any() else [])

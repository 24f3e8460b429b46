"""The LP of an MPS file, as a CVXPY problem."""

from pathlib import Path

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp


def read_mps(path: Path) -> cp.Problem:
    """The objective leaves out the file's constant, as Netlib's published optima do."""
    highs = highspy.Highs()
    highs.silent()
    if highs.readModel(str(path)) == highspy.HighsStatus.kError:
        raise ValueError(f"HiGHS cannot read {path}.")
    lp = highs.getLp()
    entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    matrix, y = sp.csc_array(entries, shape=(lp.num_row_, lp.num_col_)), cp.Variable(lp.num_col_, name="y")
    constraints = _between(matrix @ y, np.array(lp.row_lower_), np.array(lp.row_upper_))
    constraints += _between(y, np.array(lp.col_lower_), np.array(lp.col_upper_))
    return cp.Problem(cp.Minimize(np.array(lp.col_cost_) @ y), constraints)


def _between(vector: cp.Expression, lower: np.ndarray, upper: np.ndarray) -> list[cp.Constraint]:
    equal = lower == upper
    floored, capped = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    constraints = [vector[equal] == lower[equal]] if equal.any() else []
    constraints += [vector[floored] >= lower[floored]] if floored.any() else []
    return constraints + ([vector[capped] <= upper[capped]] if capped.any() else [])

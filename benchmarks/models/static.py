"""A Netlib LP whose coefficients are uncertain, and in which every Variable is fixed beforehand.

    min   c @ x
    s.t.  E @ x == e,  (G + abs(G) * error) @ x <= b  for every abs(error) <= 0.001

Only the coefficients that are no simple fraction are uncertain, and a row that has one gets 5 % of room.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxcert as cc
from benchmarks.models.netlib import MpsData


def _is_simple_fraction(values: np.ndarray) -> np.ndarray:
    multiples = np.outer(values, np.arange(1, 101))
    return (abs(multiples - multiples.round()) < 1e-9).any(axis=1)


def model(lp: MpsData) -> tuple[cp.Problem, cc.UncertaintySet, list[cp.Variable]]:
    matrix, equal = lp.matrix.tocsr(), lp.row_lower == lp.row_upper
    capped, floored = ~equal & np.isfinite(lp.row_upper), ~equal & np.isfinite(lp.row_lower)
    entries = sp.vstack([matrix[capped], -matrix[floored]]).tocoo()
    limit = np.r_[lp.row_upper[capped], -lp.row_lower[floored]]
    uncertain = ~_is_simple_fraction(entries.data)
    rows, columns, sizes = entries.row[uncertain], entries.col[uncertain], abs(entries.data[uncertain])
    room = 0.05 * np.maximum(1, abs(limit)) * np.isin(np.arange(len(limit)), rows)
    spread = sp.csr_array((sizes, (rows, np.arange(len(rows)))), shape=(len(limit), len(rows)))

    x = cp.Variable(len(lp.cost), bounds=[lp.lower, lp.upper], name="x")
    error = cp.Parameter(len(rows), name="error")
    constraints = [
        matrix[equal] @ x == lp.row_lower[equal],
        entries.tocsr() @ x + spread @ cp.multiply(error, x[columns]) <= limit + room,
    ]
    problem = cp.Problem(cp.Minimize(lp.cost @ x + lp.offset), constraints)
    return problem, cc.Box(error, -1e-3, 1e-3), [x]

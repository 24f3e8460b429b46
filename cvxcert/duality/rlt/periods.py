"""The products for a set that is a product of many factors, such as a budget for each hour of a day.

Each row of the dual, which is a column of the inner LP, meets the coordinates of the factors nearest to it. The
multipliers are then a recourse in which each hour follows its own scenario, and the rows that tie two hours hold
for every pair of scenarios. That RLT grows with the number of hours, and the full one with its square.
"""

import numpy as np
import scipy.sparse as sp

from cvxcert.duality.rlt.products import left_rows
from cvxcert.duality.rlt.sparsity import MAX_PAIRS, marks, own_coordinates
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Sparse, components, entry_rows, max_by, sparse, stack
from cvxcert.model.lp import BilinearProgram
from cvxcert.model.region import Polytope

_MIN_FACTORS = 4  # with fewer, the full RLT is not much larger


def factors_of(polytope: Polytope) -> Sparse:
    """Mark, for each independent factor of the set, its coordinates. ``None`` unless many have several.

    A coordinate that only one equality holds follows from the others, and is marked with -1.
    """
    rows = marks(polytope.rows[:, 1:])
    balls = [marks(sp.csr_array(abs(ball.axes[:, 1:]).sum(axis=0)[None])) for ball in polytope.balls]
    labels = components(stack([rows, *balls]).T)[1]
    labels, follows = np.unique(labels, return_inverse=True)[1], _is_defined(polytope, rows)
    if np.count_nonzero(np.bincount(labels[~follows]) > 1) < _MIN_FACTORS:
        return None
    return sparse(labels, np.arange(polytope.size), 1.0 - 2 * follows, (labels.max() + 1, polytope.size))


def _is_defined(polytope: Polytope, rows: Sparse) -> Bools:
    """For each equality, one coordinate that stands in no other row, if possible one that moves a Parameter."""
    equalities = rows[polytope.equality]
    k, owner = equalities.indices, entry_rows(equalities)
    is_alone = np.bincount(rows.indices, minlength=polytope.size)[k] == 1
    scores = is_alone * (1 + k + polytope.size * polytope.visible[k])
    is_best = is_alone & (scores == max_by(owner, scores, equalities.shape[0])[owner])
    return np.isin(np.arange(polytope.size), k[is_best & (not polytope.is_point_list)])


def period_pattern(bilinear: BilinearProgram, polytope: Polytope) -> Sparse:
    """``None`` if the set has few factors, or the LP does not keep them apart."""
    if (factors := factors_of(polytope)) is None:
        return None
    height, width, _ = bilinear.tensor.shape
    uses, own = marks(left_rows(bilinear)[0][:height, 1:]), own_coordinates(bilinear)[1:]
    leading, sources = marks(factors.maximum(0)), marks(own @ abs(factors).T)
    most = min(0.35 * (height + width) * leading.nnz, MAX_PAIRS / 20)  # about a third of the full RLT
    if (nearest := _nearest(uses, sources, most)) is None:
        return None
    of_variables = marks(uses.T @ nearest + sources)
    if (nearest.sum(axis=0) + of_variables.sum(axis=0)) @ np.diff(leading.indptr) > most:
        return None
    everything = sp.csr_array(np.ones((1, polytope.size)))
    return marks(stack([nearest @ leading, everything, of_variables @ leading + own]))


def _nearest(uses: Sparse, sources: Sparse, most: float) -> Sparse:
    """For each row, the factors that a breadth-first search from their variables brings there first."""
    nearest, front = sp.csr_array((uses.shape[0], sources.shape[1])), sources
    is_new = np.diff(sources.indptr) == 0
    for _ in range(100):  # a row that is further from every factor meets none
        charge(1e-3 + uses.nnz / 2e7)
        waiting = sp.diags_array(1.0 * (np.diff(nearest.indptr) == 0)) @ uses
        if (waiting @ np.diff(front.indptr)).sum() > 10 * most:
            return None
        if not (reached := marks(waiting @ front)).nnz:
            break
        nearest = nearest + reached
        front = marks(sp.diags_array(1.0 * is_new) @ uses.T @ reached)
        is_new &= np.diff(front.indptr) == 0
    return nearest

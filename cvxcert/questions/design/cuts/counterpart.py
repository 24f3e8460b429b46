"""The robust counterpart of one row (Ben-Tal and Nemirovski, 1999): LP duality puts variables for "for all z"."""

import numpy as np
import scipy.sparse as sp

from cvxcert.model.arrays import Bools, Floats, Sparse, power_of_two, stack, with_one
from cvxcert.model.region import Polytope
from cvxcert.questions.design.master import Cut


def counterpart(terms: Sparse, polytope: Polytope, ranging: Bools, point: Floats, unit: float) -> Cut:
    """Say that ``(1, z) @ terms @ v >= 0`` all over the linear relaxation, where only ``ranging`` leaves ``point``.

    ``v`` is the master's shared variables, and ``unit`` the size of the row. With ``z = corner + t``, a dual
    variable ``p >= 0`` for each side ``b + A @ t >= 0`` of the set, and one ``q >= 0`` for each ``t <= width``:
    the row at the corner is at least ``b @ p + width @ q``, and its slopes are at least ``A.T @ p - q``.
    """
    corner, free = with_one(np.where(ranging, polytope.lower, point)), np.flatnonzero(ranging) + 1
    sides = stack([polytope.rows, -polytope.rows[polytope.equality]])
    sides = sides[np.diff(sides[:, free].indptr) > 0]
    slopes, width = sides[:, free], (polytope.upper - polytope.lower)[ranging]
    count = slopes.shape[0] + len(free)
    own = [
        -np.r_[sides @ corner, width][None, :],
        sp.hstack([-slopes.T, sp.eye_array(len(free))]),
        sp.eye_array(count),
    ]
    shared = [sp.csr_array(corner[None, :]) @ terms, terms[free], sp.csr_array((count, terms.shape[1]))]
    rows = sp.hstack([stack(shared), stack([sp.csr_array(block) for block in own])], format="coo")
    return Cut(rows, power_of_two(unit / np.r_[abs(slopes) @ width / np.diff(slopes.indptr), width]))

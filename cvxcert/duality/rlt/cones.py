"""An LP relaxation of a second-order cone program that is nearly exact around given multipliers.

A cone ``head >= norm2(axes)`` implies ``norm2(w) * head + w @ axes >= 0`` for any ``w``. The LP keeps that row for

- ``w = ±e[k]``, the unit vectors. Alone, these would replace each ball of an RLT by its box;
- ``w = d``, the direction of the multipliers at the cone's axes;
- ``w = d ± angle * e[k]``. So the LP can correct an error ``δ`` of ``d``, at a loss of only ``angle * norm1(δ) / 2``.

The last rows would be dense and nearly parallel. With one more variable ``s >= 0`` for each cone they are neither::

    norm2(d) * head + d @ axes >= angle * s
    s ± axes[k] + head * (norm2(d ± angle * e[k]) - norm2(d)) / angle >= 0
"""

import numpy as np
import scipy.sparse as sp

from cvxcert.model.arrays import Floats, Ints, Sparse, sparse, stack
from cvxcert.model.program import Program
from cvxcert.model.tolerances import TINY, TOLERANCE


def outer_approximation(program: Program, multipliers: Floats | None, angle: float) -> tuple[Program, Sparse]:
    """The LP, whose last variables are the ``s``, and the matrix whose transpose takes its multipliers to ours."""
    (axes, cone), heads, height = program.cone_axes(), program.cones[:, 0], program.rows.shape[0]
    along = np.zeros(height) if multipliers is None else multipliers.copy()
    along[axes] *= abs(along[axes]) > TOLERANCE * program.axis_norms(along)[cone]  # an interior point's noise
    norms, count = program.axis_norms(along), len(heads)
    d, has_direction = along[axes] / np.maximum(norms, TINY)[cone], norms[cone] > 0

    # Each row of the LP is a combination of the program's rows, and after them of the variables s.
    def picking(columns: Ints, weights: Floats | float = 1.0) -> Sparse:
        return sparse(np.arange(len(columns)), columns, weights, (len(columns), height + count))

    kept, shape = np.delete(np.arange(height), axes), (height, height + count)
    tangents = picking(np.arange(height)) + sparse(heads[cone], axes, d, shape)
    parts = [(tangents - sparse(heads, height + np.arange(count), angle, shape))[kept]]
    for sign in (1.0, -1.0):
        rise = (2 * sign * d + angle) / (np.sqrt(1 + angle * (2 * sign * d + angle)) + 1)
        fan = picking(height + cone) + picking(axes, sign) + picking(heads[cone], rise)
        parts += [picking(heads[cone]) + picking(axes, sign), fan[has_direction]]
    mixing = stack(parts)
    outer = Program(
        objective=np.append(program.objective, np.zeros(count)),
        rows=sp.csr_array(mixing @ sp.block_diag([program.rows, sp.eye_array(count)], format="csr")),
        equality=np.append(program.equality[kept], np.zeros(mixing.shape[0] - len(kept), bool)),
        lower=np.append(program.lower, np.zeros(count)),
        upper=np.append(program.upper, np.full(count, np.inf)),
        integer=np.append(program.integer, np.zeros(count, bool)),
    )
    return outer, mixing[:, :height]

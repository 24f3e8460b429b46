"""Find the point of a set behind given values of its Parameters."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxcert.core.arrays import Floats, stack
from cvxcert.core.region import Polytope
from cvxcert.solvers import maximise_linear
from cvxcert.solvers.settings import Settings


def preimage(polytope: Polytope, entries: Floats) -> Floats | None:
    """Coordinates whose scenario is ``entries`` but for rounding, with as few causes as can be; else ``None``."""
    misses = polytope.image - sp.csr_array(entries[:, None]) @ sp.eye_array(1, polytope.size + 1)
    for slack in (0.0, 1e-7):
        room = sp.csr_array(slack * polytope.entry_magnitudes()[1:, None]) @ sp.eye_array(
            1, polytope.size + 1
        )
        rows = stack([polytope.rows, room - misses, room + misses])
        matching = replace(
            polytope, rows=rows, equality=np.append(polytope.equality, np.zeros(2 * len(entries), bool))
        )
        if (z := maximise_linear(matching, -polytope.cause.astype(float), Settings())) is not None:
            return z
    return None

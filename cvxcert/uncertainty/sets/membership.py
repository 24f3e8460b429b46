"""Find the point of a set behind given values of its Parameters."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxcert.engine.settings import Settings
from cvxcert.model.arrays import Floats, stack
from cvxcert.model.region import Polytope
from cvxcert.uncertainty.geometry import maximise_linear


def preimage(polytope: Polytope, entries: Floats) -> Floats | None:
    """Coordinates whose scenario is ``entries`` but for rounding, with as few causes as can be; else ``None``."""
    misses = polytope.image - sp.csr_array(entries[:, None]) @ sp.eye_array(1, polytope.size + 1)
    # A limit far from the point, such as 1e9 for none, excuses only its own rounding.
    sizes = polytope.entry_magnitudes()[1:]
    allowed = 1e-7 * np.minimum(sizes, np.maximum(100 * abs(entries), 1.0)) + 1e-15 * sizes
    for slack in (0 * allowed, allowed):
        room = sp.csr_array(slack[:, None]) @ sp.eye_array(1, polytope.size + 1)
        rows = stack([polytope.rows, room - misses, room + misses])
        matching = replace(
            polytope, rows=rows, equality=np.append(polytope.equality, np.zeros(2 * len(entries), bool))
        )
        z = maximise_linear(matching, -polytope.cause.astype(float), Settings())
        if z is not None and (abs(polytope.scenario(z) - entries) <= 2 * allowed).all():
            return z
    return None

"""Parts of a set, given by bounds on its coordinates, and how to split them on a binary."""

import numpy as np

from cvxcert.model.arrays import Bools, Floats
from cvxcert.model.region import Polytope, Region


def deciding(polytope: Polytope) -> Bools:
    """The binaries that fix a scenario: its named causes, or else those that move a Parameter."""
    return polytope.binary & polytope.free & (polytope.cause if polytope.cause.any() else polytope.visible)


def propagate(polytope: Polytope, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
    """Fix the binaries that single rows force. ``None`` if some row cannot hold."""
    lowers, uppers = propagate_all(polytope, lower[:, None], upper[:, None])
    return (lowers[:, 0], uppers[:, 0]) if lowers.shape[1] else None


def propagate_all(polytope: Polytope, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The same for each column of bounds. The columns in which some row cannot hold are dropped."""
    row, k, slope = polytope.sides[:3]
    while True:
        slack = polytope.largest_slack(lower, upper)
        kept = (slack >= 0).all(axis=0) & (lower <= upper).all(axis=0)
        lower, upper, slack = lower[:, kept], upper[:, kept], slack[:, kept]
        is_free = polytope.binary[:, None] & (lower < upper)
        entry, column = np.nonzero(is_free[k] & (abs(slope)[:, None] > slack[row]))
        if not len(entry):
            return lower, upper
        rises = slope[entry] > 0
        lower[k[entry[rises]], column[rises]], upper[k[entry[~rises]], column[~rises]] = 1, 0


def undecided(part: Region) -> list[int]:
    return [int(k) for k in np.flatnonzero(np.concatenate([deciding(block) for block in part.blocks]))]

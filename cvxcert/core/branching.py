"""Parts of a set, given by bounds on its coordinates, and how to split them on a binary."""

import numpy as np

from cvxcert.core.arrays import Bools, Floats
from cvxcert.core.region import Polytope, Region


def deciding(polytope: Polytope) -> Bools:
    """The binaries that fix a scenario: its named causes, or else those that move a Parameter."""
    return polytope.binary & polytope.free & (polytope.cause if polytope.cause.any() else polytope.visible)


def propagate(polytope: Polytope, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
    """Fix the binaries that single rows force. ``None`` if some row cannot hold."""
    row, k, slope, constant, slack = polytope.sides
    while True:
        best = (
            constant
            + slack
            + np.bincount(row, slope * np.where(slope > 0, upper[k], lower[k]), len(constant))
        )
        if (best < 0).any():
            return None
        forced = polytope.binary[k] & (lower[k] < upper[k]) & (abs(slope) > best[row])
        if not forced.any():
            return lower, upper
        lower, upper = lower.copy(), upper.copy()
        lower[k[forced & (slope > 0)]], upper[k[forced & (slope < 0)]] = 1, 0
        if (lower > upper).any():
            return None


def undecided(part: Region) -> list[int]:
    return [int(k) for k in np.flatnonzero(np.concatenate([deciding(block) for block in part.blocks]))]

"""The choice of a binary to branch on, by what branching on it has gained before."""

import math

import numpy as np

from cvxcert.engine.parts import Part
from cvxcert.model.arrays import Bools, Floats
from cvxcert.model.tolerances import TINY


class PseudoCosts:
    """How far fixing each binary at 0 and at 1 has lowered the bound, on average."""

    def __init__(self, size: int) -> None:
        self._sums, self._counts = np.zeros((2, size)), np.zeros((2, size))

    def record(self, part: Part, gain: float) -> None:
        if part.decision is not None and part.decision[0].on == "coordinate" and math.isfinite(gain):
            place = int(part.decision[1]), part.decision[0].index
            self._sums[place] += max(gain, 0.0)
            self._counts[place] += 1

    def best(self, z: Floats, candidates: Bools) -> int:
        usual = (self._sums.sum(axis=1) / np.maximum(self._counts.sum(axis=1), 1))[:, None] + TINY**0.5
        gains = np.where(self._counts > 0, self._sums / np.maximum(self._counts, 1), 2 * usual) / usual + 1e-3
        return int(np.argmax(np.where(candidates, gains.prod(axis=0) * np.sqrt(abs(z * (1 - z))), -1.0)))

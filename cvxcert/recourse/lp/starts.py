"""Choose the basis that a solve starts from: the last one, or the first optimal one.

Two scenarios with different failures can be far from each other and yet both near the scenario with none,
which is usually solved first. Iteration counts decide, so the choice does not depend on timing.
"""

from typing import Any

from cvxcert.solvers.highs import Status, simplex_iterations

_FACTORISATION = 40.0  # iterations that take as long as loading another basis
_FADING = 0.995  # of the mean of the start that was not taken, so that it is tried again


class Starts:
    def __init__(self, highs: Any) -> None:
        self._highs, self._first = highs, None
        self._means = [0.0, 0.0]  # of the iterations from the last basis, and from the first
        self._restarts = self._restarted = False

    def choose(self) -> None:
        self._restarted, self._restarts = self._restarts, self._means[1] + _FACTORISATION < self._means[0]
        if self._restarts:
            self._highs.setBasis(self._first)  # if it is refused, the last one stays

    def note(self, status: Any) -> None:
        """Count the iterations of the solve that followed ``choose``."""
        if self._first is None:
            self._first = self._highs.getBasis() if status == Status.kOptimal else None
            return
        count = simplex_iterations(self._highs)
        weight = 0.1 if self._restarts == self._restarted else 0.5  # the mean is stale after a switch
        self._means[self._restarts] += weight * (count - self._means[self._restarts])
        self._means[not self._restarts] *= _FADING

"""Warm solves of a large LP that keep the time limit, and leave simplex when that stalls."""

import math
import time
from typing import Any

from cvxcert.errors import TimeLimitError
from cvxcert.solvers import highs
from cvxcert.solvers.settings import Settings

GRACE_SECONDS = 0.5  # that a solve gets even after the time limit, so that there is a first scenario
_SIMPLEX_SECONDS = 0.3  # of the first solve, after which interior point takes over


class LongSolves:
    def __init__(self, solver: Any, settings: Settings | None) -> None:
        self._solver, self._is_cold = solver, True
        # The callback holds no reference to this object, which would keep the model alive in a cycle.
        self._times = times = {"began": 0.0, "switch": math.inf}

        def stop_if_due(event: Any) -> None:
            now = time.monotonic()
            is_late = settings is not None and now > times["began"] + GRACE_SECONDS and settings.expired()
            event.interrupt(is_late or now > times["switch"])

        solver.cbSimplexInterrupt.subscribe(stop_if_due)
        solver.cbIpmInterrupt.subscribe(stop_if_due)

    def run(self) -> Any:
        """Solve, and return the model's status."""
        solver, began = self._solver, time.monotonic()
        self._times.update(began=began, switch=began + _SIMPLEX_SECONDS if self._is_cold else math.inf)
        status = highs.run(solver)
        if status == highs.Status.kInterrupt and self._is_cold:
            self._times.update(switch=math.inf)
            solver.clearSolver()
            solver.setOptionValue("solver", "ipm")
            status = highs.run(solver)
            solver.setOptionValue("solver", "simplex")
        if status == highs.Status.kInterrupt:
            raise TimeLimitError("The time limit came during a solve of the inner problem.")
        self._is_cold = False
        return status

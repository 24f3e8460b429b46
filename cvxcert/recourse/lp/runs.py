"""Runs of HiGHS on an inner LP that keep the time limit, choose their start, and leave simplex if it stalls."""

import math
import time
from typing import Any

from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.errors import TimeLimitError
from cvxcert.solvers import highs

LARGE = 20_000  # entries of an LP that one solve can spend seconds on
GRACE_SECONDS = 0.25  # that a scenario gets even after the time limit, so that there is a first one
_FACTORISATION = 40.0  # iterations that take as long as loading another basis
_FADING = 0.995  # of the mean of the start that was not taken, so that it is tried again


class Deadline:
    """When all solves of one scenario must end, refinement and other solvers included.

    A scenario that was begun is finished past the work limit, unless this ``keeps_work_limit``.
    """

    def __init__(self, settings: Settings | None = None, keeps_work_limit: bool = False) -> None:
        self._settings, self._earliest = settings, time.monotonic() + GRACE_SECONDS
        self._metered = settings if keeps_work_limit else None

    def remaining(self) -> float:
        if self._settings is None:
            return math.inf
        return max(self._settings.remaining(), self._earliest - time.monotonic())

    def settings_for(self, solver: str) -> Settings:
        return Settings(solver, deadline=time.monotonic() + self.remaining())

    def raise_if_passed(self) -> None:
        if self.remaining() <= 0 or (self._metered is not None and self._metered.expired()):
            raise TimeLimitError("The time limit came during a solve of the inner problem.")

    def run(self, solver: Any) -> Any:
        """Solve, and return the model's status. It never pauses, since methods share an inner LP."""
        self.raise_if_passed()

        def stop_if_due(event: Any) -> None:
            event.interrupt(self.remaining() <= 0)  # also when false: HiGHS keeps the flag for its next solve

        solver.setOptionValue("time_limit", solver.getRunTime() + self.remaining())
        size = solver.getNumNz()
        events = (solver.cbSimplexInterrupt, solver.cbIpmInterrupt) if size > LARGE / 4 else ()
        for event in events:
            event.subscribe(stop_if_due)
        try:
            status = highs.run(solver, self._metered if events else None)
        finally:
            for event in events:
                event.unsubscribe(stop_if_due)
        charge(size * highs.iterations_of(solver, "ipm") / 2e6)
        if status in (highs.Status.kInterrupt, highs.Status.kTimeLimit):
            raise TimeLimitError("The time limit came during a solve of the inner problem.")
        return status


def iteration_limit(solver: Any) -> int:
    """More simplex iterations than this are cycling."""
    return int(1000 + 50 * (solver.getNumRow() + solver.getNumCol()))


def run_cold(solver: Any, deadline: Deadline) -> Any:
    """Solve without a basis: presolve, simplex for about a second's iterations, and then interior point."""
    first = {"presolve": "on", "simplex_iteration_limit": 2000 + 2 * 10**8 // (1 + solver.getNumNz())}
    usual = highs.SIMPLEX | {"simplex_iteration_limit": iteration_limit(solver)}
    try:
        highs.set_options(solver, first)
        if deadline.run(solver) == highs.Status.kIterationLimit:
            solver.clearSolver()
            highs.set_options(solver, usual | {"presolve": "on", "solver": "ipm"})
            deadline.run(solver)
    finally:
        highs.set_options(solver, usual)
    return deadline.run(solver)  # which leaves a factorised basis or a ray, and takes over after a failure


class Starts:
    """Chooses by iteration counts the basis that a solve starts from: the last one, or the first optimal one.

    Two scenarios can be far from each other and yet both near the one without failures, which usually comes first.
    """

    def __init__(self, solver: Any) -> None:
        self._highs, self._first = solver, None
        self._means = [0.0, 0.0]  # of the iterations from the last basis, and from the first
        self._restarts = self._restarted = False

    def choose(self) -> None:
        self._restarted, self._restarts = self._restarts, self._means[1] + _FACTORISATION < self._means[0]
        if self._restarts:
            self._highs.setBasis(self._first)  # if it is refused, the last one stays

    def note(self, status: Any) -> None:
        """Count the iterations of the solve that followed ``choose``."""
        if self._first is None:
            self._first = self._highs.getBasis() if status == highs.Status.kOptimal else None
            return
        count = highs.iterations_of(self._highs)
        weight = 0.1 if self._restarts == self._restarted else 0.5  # the mean is stale after a switch
        self._means[self._restarts] += weight * (count - self._means[self._restarts])
        self._means[not self._restarts] *= _FADING

"""Counted work, which steers every decision that would otherwise read a clock.

Each kernel charges an estimate of its cost, from counts alone: simplex iterations, entries of an array, nodes of
a tree. A unit is about a second on the machine of ``docs/benchmarks.md``. The same call therefore takes the same
steps on any machine, however busy it is.
"""

from contextvars import ContextVar

from cvxcert.errors import SizeError, TimeLimitError

_GRID = 2.0**30  # charges are multiples of its inverse, so that sums and differences have no rounding

_counter: ContextVar[list[float]] = ContextVar("work")


def _own() -> list[float]:
    if (counter := _counter.get(None)) is None:
        _counter.set(counter := [0.0])
    return counter


def charge(units: float) -> None:
    """Add to the work of this thread."""
    _own()[0] += round(units * _GRID) / _GRID


def work_done() -> float:
    """All that this thread has been charged. Only differences have a meaning."""
    return _own()[0]


class NoTimeError(SizeError, TimeLimitError):
    """Work was not begun, since it cannot end in time. A caller with other methods goes on, and any other stops."""


def require_time(work: float, seconds: float, what: str) -> None:
    """Refuse ``work`` that cannot be interrupted, unless it is brief or fits in the ``seconds`` that are left."""
    if work > max(seconds, 0.25):
        raise NoTimeError(
            f"{what} would take {work:.2g} s or more, and time_limit leaves {seconds:.2g} s. Allow more time."
        )

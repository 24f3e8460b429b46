"""Let a time limit interrupt exact arithmetic.

The basic operations on an LP and on a set report their work with ``tick``. That does nothing outside
``interruptible``, so the checker's verdict never depends on a clock.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from cvxcert.engine.work import charge

ALLOWANCE = 20_000  # operations before the first look at the clock, so that a small LP is never interrupted
_BETWEEN_LOOKS = 200


class OutOfTime(Exception):
    """The time limit came in the middle of a computation."""


@dataclass(slots=True)
class _Clock:
    expired: Callable[[], bool]
    until_next_look: int
    uncharged: int = 0

    def settle(self) -> None:
        charge(3e-6 * self.uncharged)
        self.uncharged = 0


_running: ContextVar[_Clock | None] = ContextVar("clock", default=None)


def tick(work: int = 1) -> None:
    if (clock := _running.get()) is not None:
        clock.until_next_look -= work
        clock.uncharged += work
        if clock.until_next_look < 0:
            clock.settle()
            if clock.expired():
                raise OutOfTime
            clock.until_next_look = _BETWEEN_LOOKS


@contextmanager
def interruptible(expired: Callable[[], bool], allowance: int = ALLOWANCE) -> Iterator[None]:
    """Leave the block early, without an error, once ``expired()`` holds and the allowance is spent."""
    token = _running.set(clock := _Clock(expired, allowance))
    try:
        yield
    except OutOfTime:
        pass
    finally:
        clock.settle()
        _running.reset(token)

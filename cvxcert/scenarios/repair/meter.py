"""The work of a scan so far, on which its choices of method and its reports rest."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

# Other processes must not sway the choice of a method. Windows counts a thread's time too coarsely.
_seconds = time.perf_counter if sys.platform == "win32" else time.thread_time


class Meter:
    def __init__(self) -> None:
        self.repaired = 0  # scenarios, since the last report
        self._paused = 0.0

    def clock(self) -> float:
        """Seconds of work, without the caller's pauses."""
        return _seconds() - self._paused

    @contextmanager
    def paused(self) -> Iterator[None]:
        began = _seconds()
        yield
        self._paused += _seconds() - began

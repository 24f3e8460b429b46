"""The work of a scan so far, on which its choices of method and its reports rest."""

from collections.abc import Iterator
from contextlib import contextmanager

from cvxcert.core.work import work_done


class Meter:
    def __init__(self) -> None:
        self.repaired = 0  # scenarios, since the last report
        self._paused = 0.0

    def work(self) -> float:
        """The work done, without what the caller did while the scan was paused. Only differences count."""
        return work_done() - self._paused

    @contextmanager
    def paused(self) -> Iterator[None]:
        began = work_done()
        yield
        self._paused += work_done() - began

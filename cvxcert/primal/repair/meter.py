"""The work of a scan so far, on which its choices of method and its reports rest."""

from collections.abc import Iterator
from contextlib import contextmanager

from cvxcert.engine.work import work_done


class ScanMeter:
    def __init__(self) -> None:
        self.repaired = 0  # scenarios, since the last report
        self._paused = work_done()

    def work(self) -> float:
        """The work since the scan began, without what the caller did while it was paused."""
        return work_done() - self._paused

    @contextmanager
    def paused(self) -> Iterator[None]:
        began = work_done()
        yield
        self._paused += work_done() - began

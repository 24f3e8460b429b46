"""Decide, by measured cost, when to find a new centre and how long to go on repairing."""

import math
from collections.abc import Callable, Generator, Iterator

import numpy as np

from cvxcert.core.arrays import Bools, Ints
from cvxcert.scenarios.flips import Flips
from cvxcert.scenarios.repair.centre import centre_of
from cvxcert.scenarios.repair.effects import Effects
from cvxcert.scenarios.repair.forms import forms_of
from cvxcert.scenarios.repair.reduction import rows_under
from cvxcert.scenarios.repair.table import RepairTable
from cvxcert.scenarios.rounding import allowed_total
from cvxcert.solvers.inner_lp import InnerLP
from cvxcert.solvers.settings import Settings

_CLEAR_RISE = 0.03  # of the cutoff, which makes a new centre worth its cost at once


class Repairer:
    """Holds the table of one centre, whose repairs cost at most ``cutoff``. If ``forced``, it ignores costs."""

    def __init__(self, inner: InnerLP, flips: Flips, clock: Callable[[], float], *, forced: bool) -> None:
        self._inner, self._flips, self._clock, self._forced = inner, flips, clock, forced
        self._table: RepairTable | None = None
        self.cutoff = self._tried = -math.inf
        t = inner.lp.tensor
        entries = int(np.diff(flips.to_entries.indptr)[t.coordinate].sum())
        # A long list of points has a dense coordinate for each, and its table would grow with their square.
        is_too_dense = entries > 10 * len(t.value) + 20_000
        self._build_seconds = (
            math.inf if is_too_dense else 0.02 + 3e-5 * entries
        )  # a guess, until it is measured
        self._missed_seconds = self._credit = 0.0

    def note_missed(self, seconds: float) -> None:
        """Count time that went to scenarios which the present centre did not repair."""
        self._missed_seconds += seconds

    def wants_centre(self, cutoff: float, seconds_ahead: float) -> bool:
        """Whether to centre anew, given how long the scenarios that are left would take without that."""
        if cutoff <= self._tried or self._build_seconds == math.inf:
            return False
        if self._forced:
            return True
        if self._tried == -math.inf:
            patience = 0.2
        else:
            patience = 1 if cutoff - self._tried >= _CLEAR_RISE * abs(self._tried) else 4
        return (
            self._missed_seconds >= patience * self._build_seconds
            and seconds_ahead >= 2 * self._build_seconds
        )

    def centre(self, cutoff: float, settings: Settings) -> Iterator[None]:
        began, self._tried, self._missed_seconds = self._clock(), cutoff, 0.0
        rows = rows_under(self._inner, self._flips, cutoff)
        yield
        forms = None if rows is None else forms_of(rows)
        centre = None if forms is None else (yield from centre_of(forms, settings))
        if forms is not None and centre is not None:
            allowed = allowed_total(self._inner, cutoff, settings.tolerance)
            effects = Effects(forms, centre, self._flips.polytope.size, allowed)
            if effects.base_error < 1:
                polytope = self._flips.polytope
                self._table = RepairTable(
                    effects, np.flatnonzero(polytope.binary & polytope.free), self._clock, forced=self._forced
                )
                # The table is filled as it is used, which takes about twice as long again.
                self.cutoff, self._build_seconds = cutoff, 3 * (self._clock() - began)
                self._credit = 2 * self._build_seconds
                return
        self._build_seconds = 2 * max(self._build_seconds, self._clock() - began)

    def repair(self, flipped: Ints, seconds_each: float, ahead: float) -> Generator[None, None, Bools]:
        """Mark the scenarios that are repaired. Any other costs about ``seconds_each``, and ``ahead`` more follow."""
        if self._table is None:
            return np.zeros(len(flipped), bool)
        if self._forced:
            return (yield from self._table.repair(flipped, math.inf, math.inf))
        began = self._clock()
        repaired = yield from self._table.repair(flipped, seconds_each, ahead)
        self._credit += np.count_nonzero(repaired) * seconds_each - (self._clock() - began)
        if self._credit < -self._build_seconds:
            self._table, self._build_seconds = None, 4 * self._build_seconds
        return repaired

"""Go through single scenarios by falling probability. Where solutions are dense, no box is closed sooner."""

import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Floats, Ints
from cvxcert.primal.scanning.scan import scan_listed
from cvxcert.questions.probability.known_violations import KnownViolations
from cvxcert.questions.probability.mass import (
    LIKELIEST,
    SMALLEST,
    MassAccount,
    log_odds,
    rounding_error,
    units,
)
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.recourse.protocol import Recourse
from cvxcert.uncertainty.distributions.states import States
from cvxcert.uncertainty.flips import Flips, stacked

_BAND = 1024  # costs are whole numbers, and one band halves the probability
_MAX_ROWS, _MAX_ENTRIES = 32_768, 1_000_000


def by_scanning(
    inner: Recourse,
    states: States,
    limit: float,
    tally: MassAccount,
    executor: Executor | None,
    settings: Settings,
) -> Iterator[None]:
    """Yield after each batch. ``tally`` starts with everything open."""
    from_zero = [index for index, choice in enumerate(states.choices) if choice.loses_digits]
    polytope, size = states.polytope(cumulative=False, from_zero=from_zero), len(states.owner)
    flips, owner = Flips(polytope, np.zeros(polytope.size)), np.append(states.owner, -1)
    has_boxes = states.is_compact and states.keeps_digits(inner.rows.tensor)
    account, waiting = _ScanAccount(states, tally), deque[Ints]()
    known = KnownViolations(inner, states, limit, settings) if isinstance(inner, InnerLP) else None

    def arrays() -> Iterator[Ints]:
        for flipped in by_falling_probability(states):
            is_known = known.marks(flipped) if known else np.zeros(len(flipped), bool)
            is_known[-1] = False  # so that the scan comes back to the scheduler
            account.note(flipped[is_known], flipped[is_known])
            waiting.append(flipped[~is_known])
            modes = [
                np.where((owner[waiting[-1]] == index).any(axis=1), -1, size + place)
                for place, index in enumerate(from_zero)
            ]
            yield np.column_stack([waiting[-1], *modes])

    for batch in scan_listed(inner, flips, arrays(), limit, executor=executor, settings=settings):
        count, done = batch.count, []
        while count:
            done.append(waiting[0][:count])
            count, waiting[0] = count - len(done[-1]), waiting[0][count:]
            if not len(waiting[0]):
                waiting.popleft()
        for point in batch.unsolved:
            account.leave_open(np.flatnonzero(point[:size])[None])
        violated = np.where(batch.flipped < size, batch.flipped, -1)[batch.values > limit]
        account.note(stacked(done), violated)
        if known and has_boxes and account.left > size:
            known.learn(violated)
        yield


class _ScanAccount:
    """Enters decided scenarios into a tally."""

    def __init__(self, states: States, tally: MassAccount) -> None:
        self._states, self._tally, self._odds, self._listed = states, tally, np.append(states.odds, 1.0), 0
        self.left = math.prod(len(choice.values) for choice in states.choices)

    def leave_open(self, unsolved: Ints) -> None:
        """Take back scenarios that the next ``note`` will count as decided."""
        self.left += len(unsolved)
        self._listed -= units(math.fsum(self._masses(unsolved).tolist()))

    def note(self, decided: Ints, violated: Ints) -> None:
        """``violated`` holds those of ``decided`` that are violations."""
        states, tally, masses = self._states, self._tally, self._masses(violated)
        self.left -= len(decided)
        self._listed += units(math.fsum(self._masses(decided).tolist()))
        tally.violated += units(math.fsum(masses.tolist()))
        # These two are differences, so each gets the rounding error of the whole.
        error, one = 2 * rounding_error(states), units(1.0)
        tally.safe = self._listed - tally.violated + int(error * self._listed)
        tally.open = one - self._listed + int(error * one) if self.left else 0
        for row in violated[np.argsort(-masses, kind="stable")[:LIKELIEST]]:
            if not tally.would_keep(odds := log_odds(states, chosen := states.chosen(row[row >= 0]))):
                break
            ranges = {i: (chosen.get(i, c.mode),) * 2 for i, c in enumerate(states.choices)}
            tally.note_box(chosen, odds, ranges)

    def _masses(self, flipped: Ints) -> Floats:
        return np.asarray(self._states.mode_probability * self._odds[flipped].prod(axis=1)).clip(min=SMALLEST)


def by_falling_probability(states: States) -> Iterator[Ints]:
    """Every scenario once, as index arrays of its coordinates that are 1, in bands that each halve the probability."""
    costs = np.round(-_BAND * np.log2(states.odds)).astype(np.intp)
    order = np.argsort(costs, kind="stable")
    left, low = math.prod(len(choice.values) for choice in states.choices) - 1, 0
    yield np.full((1, 1), -1, np.intp)
    while left:
        parts: list[Ints] = []
        for rows in _band(costs[order], states.owner[order], low, low + _BAND):
            parts.append(order[rows])
            left -= len(rows)
            if len(parts) >= 16 or sum(map(len, parts)) >= _MAX_ROWS:
                yield stacked(parts)
                parts = []
        if parts:
            yield stacked(parts)
        low += _BAND


@dataclass(eq=False)
class _Prefixes:
    """Ascending lists of flips with their total costs. Their ways to go on are numbered, and ``done`` were tried."""

    rows: Ints
    totals: Ints
    firsts: Ints
    ends: Ints
    done: int = 0


def _band(costs: Ints, owner: Ints, low: int, high: int) -> Iterator[Ints]:
    """The sets of flips, of different owners, whose total cost is from ``low`` to below ``high``. Costs ascend."""

    def prefixes(rows: Ints, totals: Ints, firsts: Ints) -> _Prefixes:
        counts = np.maximum(np.searchsorted(costs, high - totals) - firsts, 0)
        return _Prefixes(rows, totals, firsts, counts.cumsum())

    stack = [prefixes(np.zeros((1, 0), np.intp), np.zeros(1, np.intp), np.zeros(1, np.intp))]
    while stack:
        top = stack[-1]
        if not len(top.ends) or top.done >= top.ends[-1]:
            stack.pop()
            continue
        step = min(_MAX_ROWS, 1 + _MAX_ENTRIES // len(stack) ** 2)
        numbers = np.arange(top.done, min(top.done + step, top.ends[-1]))
        top.done += step
        charge(5e-5 + 2e-7 * len(numbers))
        parent = np.searchsorted(top.ends, numbers, "right")
        flip = top.firsts[parent] + numbers - np.append(0, top.ends)[parent]
        is_valid = (owner[top.rows[parent]] != owner[flip, None]).all(axis=1)
        parent, flip = parent[is_valid], flip[is_valid]
        rows, totals = np.column_stack([top.rows[parent], flip]), top.totals[parent] + costs[flip]
        if (totals >= low).any():
            yield rows[totals >= low]
        stack.append(prefixes(rows, totals, flip + 1))

"""Go through single scenarios by falling probability. Where solutions are dense, no box is closed sooner."""

import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from cvxcert.core.arrays import Floats, Ints
from cvxcert.distributions.states import States
from cvxcert.risk.tally import LIKELIEST, SMALLEST, Tally, log_odds, rounding_error, units
from cvxcert.scenarios.flips import Flips, stacked
from cvxcert.scenarios.scan import scan_listed
from cvxcert.solvers.inner_lp import InnerLP
from cvxcert.solvers.settings import Settings

_BAND = 1024  # costs are whole numbers, and one band halves the probability
_MAX_ROWS, _MAX_ENTRIES = 32_768, 1_000_000


def by_scanning(
    inner: InnerLP, states: States, limit: float, tally: Tally, executor: Executor | None, settings: Settings
) -> Iterator[None]:
    """Yield after each batch. ``tally`` starts with everything open."""
    flips = Flips(states.polytope(cumulative=False), np.zeros(len(states.owner)))
    odds, waiting, listed = np.append(states.odds, 1.0), deque[Floats](), 0
    left, error = math.prod(len(choice.values) for choice in states.choices), rounding_error(states)

    def masses(flipped: Ints) -> Floats:
        return np.maximum(states.mode_probability * odds[flipped].prod(axis=1), SMALLEST)

    def arrays() -> Iterator[Ints]:
        for flipped in by_falling_probability(states):
            waiting.append(masses(flipped))
            yield flipped

    for batch in scan_listed(inner, flips, arrays(), limit, executor=executor, settings=settings):
        count, left = batch.count, left - batch.count
        while count:
            done, waiting[0] = waiting[0][:count], waiting[0][count:]
            listed, count = listed + units(math.fsum(done.tolist())), count - len(done)
            if not len(waiting[0]):
                waiting.popleft()
        violated = batch.flipped[batch.values > limit]
        weights = masses(violated)
        tally.violated += units(math.fsum(weights.tolist()))
        for row in violated[np.argsort(-weights, kind="stable")[:LIKELIEST]]:
            scenario = dict(
                zip(states.owner[row[row >= 0]].tolist(), states.state[row[row >= 0]].tolist(), strict=True)
            )
            ranges = {index: (scenario.get(index, c.mode),) * 2 for index, c in enumerate(states.choices)}
            tally.note_box(log_odds(states, scenario), ranges)
        # These two are differences, so each gets the rounding error of the whole.
        tally.safe = listed - tally.violated + int(2 * error * listed)
        tally.open = units(1.0) - listed + int(2 * error * units(1.0)) if left else 0
        yield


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
        return _Prefixes(
            rows, totals, firsts, np.maximum(np.searchsorted(costs, high - totals) - firsts, 0).cumsum()
        )

    stack = [prefixes(np.zeros((1, 0), np.intp), np.zeros(1, np.intp), np.zeros(1, np.intp))]
    while stack:
        top = stack[-1]
        if not len(top.ends) or top.done >= top.ends[-1]:
            stack.pop()
            continue
        step = min(_MAX_ROWS, 1 + _MAX_ENTRIES // len(stack) ** 2)
        numbers = np.arange(top.done, min(top.done + step, top.ends[-1]))
        top.done += step
        parent = np.searchsorted(top.ends, numbers, "right")
        flip = top.firsts[parent] + numbers - np.append(0, top.ends)[parent]
        is_valid = (owner[top.rows[parent]] != owner[flip, None]).all(axis=1)
        parent, flip = parent[is_valid], flip[is_valid]
        rows, totals = np.column_stack([top.rows[parent], flip]), top.totals[parent] + costs[flip]
        if (totals >= low).any():
            yield rows[totals >= low]
        stack.append(prefixes(rows, totals, flip + 1))

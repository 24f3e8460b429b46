"""Go through single scenarios by falling probability. Where solutions are dense, no box is closed sooner."""

import math
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.errors import TimeLimitError
from cvxcert.model.arrays import Floats, Ints
from cvxcert.primal.scanning.scan import Scanned, scan_listed
from cvxcert.questions.probability.estimate import Atoms, Remainder
from cvxcert.questions.probability.mass import SMALLEST, rounding_error, units
from cvxcert.questions.probability.narrowing import MeanMethod
from cvxcert.recourse.protocol import Recourse
from cvxcert.uncertainty.distributions.states import States
from cvxcert.uncertainty.flips import Flips, compacted, stacked

_BAND = 1024  # costs are whole numbers, and one band halves the probability
_MAX_ROWS, _MAX_ENTRIES = 32_768, 1_000_000


class LikeliestFirst(MeanMethod):
    """Finds the value of each scenario that is above ``cutoff``. Scenarios are index arrays of their flips.

    ``listed`` is the probability of those that are decided, in exact units, and ``found`` has their atoms by band.
    """

    def __init__(
        self, inner: Recourse, states: States, cutoff: float, executor: Executor | None, settings: Settings
    ) -> None:
        self.states, self.cutoff, self.left = states, cutoff, states.count
        self._inner, self._executor, self._settings = inner, executor, settings
        self.listed, self.found = 0, list[tuple[int, Atoms]]()
        self._odds = np.append(states.odds, 1.0)
        self._costs = _costs_of(self._odds)
        self._band, self._unsolved_band = 0, math.inf  # all bands before both are decided

    @abstractmethod
    def _atoms(self, above: Ints, values: Floats, below: float) -> Atoms:
        """Take note of a batch's scenarios above the cutoff. The others have the probability ``below``."""

    def _unknown(self, flipped: Ints) -> Ints:
        """Those that need the scan."""
        return flipped

    @property
    def open(self) -> int:
        """In exact units. It is a difference, so it gets the rounding error of the whole."""
        doubt = int(2 * rounding_error(self.states) * units(1.0))
        return units(1.0) - self.listed + doubt if self.left else 0

    def masses(self, flipped: Ints) -> Floats:
        return np.asarray(self.states.mode_probability * self._odds[flipped].prod(axis=1)).clip(min=SMALLEST)

    def note(self, decided: Ints, atoms: Atoms) -> None:
        """The scenarios are of one band."""
        if len(decided):
            self.listed += units(math.fsum(self.masses(decided).tolist()))
            self.left -= len(decided)
            self.done = (self.states.count - self.left) / self.states.count
            self.found.append((int(self._costs[decided[0]].sum()) // _BAND, atoms))

    def steps(self) -> Generator[None, None, None]:
        arrays = map(self._unknown, by_falling_probability(self.states))
        batches = _scanned(self._inner, self.states, arrays, self.cutoff, self._executor, self._settings)
        for decided, batch in batches:
            if len(decided):
                self._band = int(self._costs[decided[0]].sum()) // _BAND
                for point in batch.unsolved:
                    signs = np.append(2 * point[: len(self.states.owner)] - 1, 0)
                    decided = decided[signs[decided].sum(axis=1) < (signs > 0).sum()]
                    self._unsolved_band = min(self._unsolved_band, self._band)
                below = max(self.masses(decided).sum() - self.masses(batch.flipped).sum(), SMALLEST)
                below *= len(batch.values) < len(decided)
                self.note(decided, self._atoms(batch.flipped, batch.values, below))
            yield

    def remainder(self) -> Remainder:
        """Samples have the probabilities raised to a power under 1, at which they reach the open bands on average."""
        table, band = self.states.table, min(self._band, self._unsolved_band)
        first = next((float(atoms.values[0]) for _, atoms in self.found if len(atoms.values)), 0.0)
        known = [atoms for of, atoms in self.found if of < band]
        rest = Atoms.one(first, max(1 - sum(atoms.masses.sum() for atoms in known), SMALLEST))
        costs = self._costs[table.coordinate]
        for power in np.linspace(1, 0, 41):
            tilted = table.normalised(table.chances**power)
            if tilted @ costs >= band * _BAND:
                break

        def draw(rng: np.random.Generator, count: int) -> tuple[Ints, Floats, Floats]:
            drawn = table.draw(rng, tilted, count)
            is_open = costs[drawn].sum(axis=1) >= band * _BAND
            weights = (table.chances / tilted)[drawn].prod(axis=1) * is_open
            return drawn, weights, np.full(count, first)

        return Remainder(Atoms.joined(*known, rest), draw)


def _scanned(
    inner: Recourse,
    states: States,
    arrays: Iterator[Ints],
    cutoff: float,
    executor: Executor | None,
    settings: Settings,
) -> Iterator[tuple[Ints, Scanned]]:
    """The next rows of the arrays, which may be none, and a batch that lists those above the cutoff."""
    from_zero = [index for index, choice in enumerate(states.choices) if choice.loses_digits]
    polytope, size = states.polytope(cumulative=False, from_zero=from_zero), len(states.owner)
    flips, owner = Flips(polytope, np.zeros(polytope.size)), np.append(states.owner, -1)
    waiting = deque[Ints]()

    def with_modes(flipped: Ints) -> Ints:
        waiting.append(flipped)
        is_away = [(owner[flipped] == index).any(axis=1) for index in from_zero]
        return np.column_stack([flipped, *(np.where(each, -1, size + k) for k, each in enumerate(is_away))])

    arrays = map(with_modes, arrays)
    for batch in scan_listed(inner, flips, arrays, cutoff, executor=executor, settings=settings):
        while len(waiting) > 1 and not len(waiting[0]):
            waiting.popleft()
        rows, waiting[0] = waiting[0][: batch.count], waiting[0][batch.count :]
        above = np.where(batch.flipped < size, batch.flipped, -1)[is_above := batch.values > cutoff]
        yield rows, replace(batch, flipped=above, values=batch.values[is_above])


def sample_values(
    inner: Recourse, states: States, cutoff: float, settings: Settings
) -> Callable[[Ints], Floats]:
    """A function for the value of each row of states, or the cutoff if that is higher. One scan serves all calls."""
    queue: list[Ints] = []
    batches = _scanned(inner, states, (queue.pop() for _ in repeat(None)), cutoff, None, settings)

    def values(drawn: Ints) -> Floats:
        flipped, left = compacted(states.table.coordinate[drawn]), len(drawn)
        found: dict[frozenset[int], float] = {}
        queue[:] = [flipped]
        while left:
            if (item := next(batches, None)) is None:
                raise TimeLimitError("The limit came before the samples were solved.")
            rows, batch = item
            left -= len(rows)
            found |= zip((frozenset([*row, -1]) for row in batch.flipped.tolist()), batch.values, strict=True)
        charge(2e-4 + 2e-6 * len(drawn))
        return np.array([found.get(frozenset([*row, -1]), cutoff) for row in flipped.tolist()])

    return values


def _costs_of(odds: Floats) -> Ints:
    return np.asarray(np.round(-_BAND * np.log2(odds)), np.intp)


def by_falling_probability(states: States) -> Iterator[Ints]:
    """Every scenario once, as index arrays of its coordinates that are 1, in bands that each halve the probability."""
    costs = _costs_of(states.odds)
    order = np.argsort(costs, kind="stable")
    left, low = states.count - 1, 0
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

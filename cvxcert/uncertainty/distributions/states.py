"""A distribution as independent choices among states, and those as 0/1 coordinates."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Floats, Ints, assembled, max_by, min_by, sparse, sum_by, with_one
from cvxcert.model.region import Polytope, plain_polytope
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import ACCURACY, NOISE

MAX_LISTED = 10_000  # scenarios
_MAX_LISTED_ENTRIES = 200_000


@dataclass(frozen=True, eq=False, slots=True)
class Choice:
    """The entries from ``start`` on take one row of ``values``. The likeliest row is ``mode``.

    Rows are distinct, and their probabilities are positive. Single numbers ascend; longer rows fall in probability.
    """

    start: int
    values: Floats
    probabilities: list[float]
    mode: int

    @staticmethod
    def of(start: int, values: list[tuple[float, ...]], probabilities: list[float]) -> "Choice":
        shares = defaultdict(list)
        for value, probability in zip(values, probabilities, strict=True):
            if probability > 0:
                shares[value].append(probability)
        total = math.fsum(probabilities)
        merged = {value: math.fsum(parts) / total for value, parts in shares.items()}
        order = sorted(merged) if len(values[0]) == 1 else sorted(merged, key=lambda value: -merged[value])
        ordered = [merged[value] for value in order]
        return Choice(start, np.array(order) + 0.0, ordered, ordered.index(max(ordered)))

    @property
    def loses_digits(self) -> bool:
        """Whether ``mode + (state - mode)`` differs from some state in floats, as for the mode 1e12 and 0.3."""
        start = self.values[self.mode]
        return bool((abs(start + (self.values - start) - self.values) > 10 * NOISE * abs(self.values)).any())

    @property
    def entries(self) -> slice:
        return slice(self.start, self.start + self.values.shape[1])


@dataclass(frozen=True, eq=False)
class States:
    """The ``choices`` with more than one state. ``origin`` holds the entries of the likeliest scenario.

    Each state but a mode has a coordinate: coordinate ``k`` is the state ``state[k]`` of the choice ``owner[k]``.
    Those of a choice follow one another, first upwards from its mode and then downwards.
    """

    choices: tuple[Choice, ...]
    origin: Floats
    owner: Ints
    state: Ints

    @staticmethod
    def of(choices: list[Choice], size: int) -> "States":
        origin = np.zeros(size)
        for choice in choices:
            origin[choice.entries] = choice.values[choice.mode]
        varying = tuple(choice for choice in choices if len(choice.values) > 1)
        pairs = [
            (index, state)
            for index, choice in enumerate(varying)
            for state in (*range(choice.mode + 1, len(choice.values)), *reversed(range(choice.mode)))
        ]
        return States(varying, origin, *np.array(pairs, np.intp).reshape((-1, 2)).T)

    @cached_property
    def count(self) -> int:
        """Of the scenarios."""
        return math.prod(len(choice.values) for choice in self.choices)

    @cached_property
    def table(self) -> "StateTable":
        return StateTable(self)

    @cached_property
    def mode_probability(self) -> float:
        return math.prod(choice.probabilities[choice.mode] for choice in self.choices)

    @cached_property
    def odds(self) -> Floats:
        """The probability of each coordinate's state, over that of its choice's mode."""
        pairs = ((self.choices[c], s) for c, s in zip(self.owner.tolist(), self.state.tolist(), strict=True))
        return np.array([choice.probabilities[s] / choice.probabilities[choice.mode] for choice, s in pairs])

    @cached_property
    def distance(self) -> Ints:
        """How many steps each coordinate's state lies from its mode."""
        return np.asarray(
            abs(self.state - np.array([choice.mode for choice in self.choices], np.intp)[self.owner])
        )

    @property
    def is_compact(self) -> bool:
        """Whether its lists of points are short enough for a solution to be checked against all at once."""
        return sum(c.values.size for c in self.choices if c.values.shape[1] > 1) <= _MAX_LISTED_ENTRIES

    @property
    def is_listable(self) -> bool:
        """Whether there is room to keep every scenario. There always is for the user's own list."""
        return self.count <= MAX_LISTED or len(self.choices) == 1

    def keeps_digits(self, t: Tensor) -> bool:
        """Whether rows may be evaluated at the modes plus differences: no huge term rounds others away."""
        passed, least = with_one(abs(self.origin)), with_one(abs(self.origin))
        for choice in self.choices:
            sizes = abs(choice.values)
            least[1:][choice.entries] = np.where(sizes > 0, sizes, np.inf).min(axis=0)
            if sizes.shape[1] > 1:  # the steps lead through all the points of a list
                passed[1:][choice.entries] = sizes.max(axis=0)
        places, place = np.unique(t.row * t.shape[1] + t.column, return_inverse=True)
        terms = abs(t.value) * np.where(least > 0, least, np.inf)[t.coordinate]
        smallest = -max_by(place, -terms, len(places), -np.inf)
        largest = abs(t.value) * passed[t.coordinate] * (t.coordinate > 0)
        return not (10 * ACCURACY * largest > smallest[place]).any()

    def chosen(self, coordinates: Ints) -> dict[int, int]:
        """The state that these coordinates give each of their choices."""
        return dict(zip(self.owner[coordinates].tolist(), self.state[coordinates].tolist(), strict=True))

    def magnitudes(self) -> Floats:
        sizes = abs(self.origin)
        for choice in self.choices:
            sizes[choice.entries] = abs(choice.values).max(axis=0)
        return with_one(sizes)

    def scenario(self, states: dict[int, int]) -> Floats:
        """The entries, where the choices that ``states`` leaves out are at their modes."""
        entries = self.origin.copy()
        for index, state in states.items():
            entries[self.choices[index].entries] = self.choices[index].values[state]
        return entries

    def flipped(self, coordinates: Ints) -> Floats:
        """The entries of the scenario that has these coordinates at 1. A -1 among them is padding."""
        return self.scenario(self.chosen(coordinates[coordinates >= 0]))

    def combined(self, rest: Floats, spreads: Mapping[int, tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
        """Each combination of some choices' rows of values, and its probability. Other entries are as in ``rest``."""
        points, masses = rest[None], np.ones(1)
        for k, (values, shares) in spreads.items():
            points = points.repeat(len(shares), axis=0)
            points[:, self.choices[k].entries] = np.tile(values, (len(masses), 1))
            masses = np.outer(masses, shares).ravel()
        return points, masses

    def probability(self, states: dict[int, int]) -> float:
        return math.prod(c.probabilities[states.get(index, c.mode)] for index, c in enumerate(self.choices))

    def polytope(self, *, cumulative: bool, from_zero: Sequence[int] = ()) -> Polytope:
        """A coordinate is 1 if its choice is in that state; or, if ``cumulative``, in that or one further out.

        The choices ``from_zero`` start at 0, not at their modes, which get coordinates after all the others.
        It has no rows, so it also holds points that are no scenario.
        """
        pairs = list(zip(self.owner.tolist(), self.state.tolist(), strict=True))
        pairs += [(index, self.choices[index].mode) for index in from_zero]
        size, origin, is_absolute = len(pairs), self.origin.copy(), set(from_zero)
        for index in from_zero:
            origin[self.choices[index].entries] = 0.0
        rows, columns, moves = [np.arange(len(origin))], [np.zeros(len(origin))], [origin]
        for k, (index, state) in enumerate(pairs):
            choice = self.choices[index]
            before = state - (1 if state > choice.mode else -1) if cumulative else choice.mode
            moves.append(choice.values[state] - (0.0 if index in is_absolute else choice.values[before]))
            rows.append(np.arange(choice.start, choice.entries.stop))
            columns.append(np.full(len(moves[-1]), k + 1))
        image = sparse(
            np.concatenate(rows), np.concatenate(columns), np.concatenate(moves), (len(self.origin), size + 1)
        )
        names = [f"state[{k}]" for k in range(size)]
        return replace(
            plain_polytope(np.zeros(size), np.ones(size), names, image=image), binary=np.ones(size, bool)
        )

    def as_set(self) -> Polytope:
        """Just the scenarios: a choice has at most one coordinate at 1."""
        count, size = len(self.choices), len(self.owner)
        parts = [(np.arange(count), 0, 1.0), (self.owner, np.arange(size) + 1, -1.0)]
        rows, names = assembled(parts, (count, size + 1)), ("choice",) * count
        cube = self.polytope(cumulative=False)
        return replace(cube, rows=rows, equality=np.zeros(count, bool), row_names=names)


class StateTable:
    """The states of all choices in one list. ``weights`` has a number for each, which is 0 for one that is left out."""

    def __init__(self, states: States) -> None:
        choices, self._origin = states.choices, states.origin
        self.owner = np.repeat(np.arange(len(choices)), [len(choice.values) for choice in choices])
        self.first = np.searchsorted(self.owner, np.arange(len(choices)))
        self.chances = np.array([chance for choice in choices for chance in choice.probabilities])
        self.coordinate = np.full(len(self.owner), -1)  # a mode has none
        self.coordinate[self.first[states.owner] + states.state] = np.arange(len(states.owner))
        self.choice_of = np.full(len(states.origin), -1)  # for each entry
        for index, choice in enumerate(choices):
            self.choice_of[choice.entries] = index
        # Each number of each state: its value, its state and its entry.
        self._value = np.hstack([[], *(choice.values.ravel() for choice in choices)])
        widths = np.array([choice.values.shape[1] for choice in choices], np.intp)
        self._state = np.repeat(np.arange(len(self.owner)), widths[self.owner])
        starts = np.array([choice.start for choice in choices], np.intp)[self.owner[self._state]]
        self._entry = starts + np.arange(len(starts)) - np.searchsorted(self._state, self._state)

    def within(self, ranges: Mapping[int, tuple[int, int]]) -> Floats:
        """The probabilities of a box, given the first and the last state of some choices."""
        ends = np.tile([0, len(self.owner)], (len(self.first), 1))
        ends[list(ranges)] = np.reshape(list(ranges.values()), (-1, 2))
        charge(3e-5 + 3e-8 * len(self._value))
        low, high = (self.first + ends.T)[:, self.owner]
        return np.asarray(self.chances * (low <= (place := np.arange(len(low)))) * (place <= high))

    def totals(self, weights: Floats | Bools) -> Floats:
        return sum_by(self.owner, weights, len(self.first))

    def normalised(self, weights: Floats) -> Floats:
        return np.asarray(weights / self.totals(weights)[self.owner])

    def outside(self, rng: np.random.Generator, weights: Floats, inner: Bools) -> Floats:
        """Condition on leaving an ``inner`` box: draw the first choice that does, and give the weights then."""
        shares = self.normalised(weights)
        odds = np.append(1.0, self.totals(shares * inner).cumprod()[:-1]) * self.totals(shares * ~inner)
        first = odds.cumsum().searchsorted(rng.random() * odds.sum())
        return np.asarray(weights * np.where(self.owner == first, ~inner, inner | (self.owner > first)))

    def draw(self, rng: np.random.Generator, weights: Floats, count: int) -> Ints:
        """Rows with a state for each choice."""
        charge(1e-4 + 3e-8 * len(weights) + 4e-8 * count * len(self.first))
        possible = np.flatnonzero(weights)
        ends = self.normalised(weights)[possible].cumsum()
        last = self.totals(weights > 0).cumsum().astype(np.intp) - 1
        places = ends.searchsorted(np.arange(len(last)) + rng.random((count, len(last))))
        return np.asarray(possible[places.clip(np.append(0, last[:-1] + 1), last)])

    def entries(self, drawn: Ints) -> Floats:
        entries, is_drawn = self._origin.copy(), np.isin(self._state, drawn, kind="table")
        entries[self._entry[is_drawn]] = self._value[is_drawn]
        return entries

    def moments(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The least value of each entry, its greatest, and how far its mean is above the least."""
        shares, size = self.normalised(weights)[self._state], len(self._origin)
        entry, value = self._entry[shares > 0], self._value[shares > 0]
        low = np.where(self.choice_of < 0, self._origin, min_by(entry, value, size))
        high = np.where(self.choice_of < 0, self._origin, max_by(entry, value, size, -np.inf))
        return low, high, sum_by(entry, shares[shares > 0] * (value - low[entry]), size)

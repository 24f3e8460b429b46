"""Boxes of states: what the splits of a tree leave of a distribution, as a cube of its cumulative coordinates."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cvxcert.engine.parts import Decision, Part
from cvxcert.questions.probability.mass import SMALLEST, Ranges
from cvxcert.uncertainty.distributions.states import States


@dataclass(frozen=True, eq=False, slots=True)
class StateBox:
    """``zeros`` and ``ones`` have a bit for each coordinate that the box fixes so."""

    ranges: Ranges
    shares: dict[int, float]  # the probability of each range
    zeros: int
    ones: int
    mass: float


class Boxes:
    def __init__(self, states: States) -> None:
        self.states, self.size = states, len(states.owner)
        self._owner = states.owner.tolist()
        self.first = np.searchsorted(states.owner, np.arange(len(states.choices) + 1)).tolist()
        self._literals = lru_cache(maxsize=10_000)(self._literals_of)
        self._shares = lru_cache(maxsize=10_000)(self._shares_of)
        self._recent: dict[Part, StateBox] = {}

    def of(self, part: Part) -> StateBox:
        if part not in self._recent:
            if len(self._recent) > 16:
                self._recent.clear()
            parent = part.parent or part
            if parent not in self._recent:
                self._recent[parent] = self._after(StateBox({}, {}, 0, 0, 1.0), parent.decisions())
            self._recent[part] = self._after(self._recent[parent], [part.decision] if part.decision else [])
        return self._recent[part]

    def _after(self, box: StateBox, decisions: list[Decision]) -> StateBox:
        ranges, shares, zeros, ones = dict(box.ranges), dict(box.shares), box.zeros, box.ones
        for split, is_upper in decisions:
            index = self._owner[split.index]
            ranges[index], more_zeros, more_ones, shares[index] = self._literals(
                split.index, is_upper, ranges.get(index)
            )
            zeros, ones = zeros | more_zeros, ones | more_ones
        return StateBox(ranges, shares, zeros, ones, max(math.prod(shares.values(), start=1.0), SMALLEST))

    def _literals_of(
        self, k: int, is_upper: bool, span: tuple[int, int] | None
    ) -> tuple[tuple[int, int], int, int, float]:
        """The states that a decision leaves of ``span``, the coordinates that they fix, and their probability."""
        index, state = self._owner[k], int(self.states.state[k])
        choice = self.states.choices[index]
        (low, high), mode = span or (0, len(choice.probabilities) - 1), choice.mode
        if state > mode:
            low, high = (state, high) if is_upper else (low, state - 1)
        else:
            low, high = (low, state) if is_upper else (state + 1, high)
        up, end = self.first[index], self.first[index + 1]
        down = end - mode
        zeros = _bits(up + max(high - mode, 0), down) | _bits(down + max(mode - low, 0), end)
        ones = _bits(up, up + max(low - mode, 0)) | _bits(down, down + max(mode - high, 0))
        return (low, high), zeros, ones, math.fsum(choice.probabilities[low : high + 1])

    def halving(self, box: StateBox, index: int, value: float = math.nan) -> int:
        """The coordinate that parts a choice's states in the box: numbers at ``value``, and a list in the middle."""
        choice = self.states.choices[index]
        low, high = box.ranges.get(index) or (0, len(choice.values) - 1)
        last = (low + high) // 2
        if choice.values.shape[1] == 1:
            last = min(max(int(choice.values[:, 0].searchsorted(value, "right")) - 1, low), high - 1)
        if last >= choice.mode:
            return int(self.first[index] + last - choice.mode)
        return int(self.first[index + 1] - 1 - last)

    def anchor(self, box: StateBox) -> dict[int, int]:
        """The states of the box that are nearest the modes. There, every free coordinate is 0."""
        choices = self.states.choices
        return {index: min(max(choices[index].mode, low), high) for index, (low, high) in box.ranges.items()}

    def within(self, box: StateBox, zeros: list[int]) -> tuple[Ranges, float, float]:
        """The box with more coordinates at 0: its ranges, its probability, and that of the rest of the box.

        The rest is summed from its own terms, since a difference would lose a small one to rounding.
        """
        ranges, kept, lost = dict(box.ranges), 1.0, 0.0
        for k in zeros:
            index = self._owner[k]
            ranges[index], stays, leaves = self._shares(k, ranges.get(index))
            kept, lost = kept * stays, lost + kept * leaves
        return ranges, max(box.mass * kept, SMALLEST), max(box.mass * lost, SMALLEST)

    def _shares_of(self, k: int, span: tuple[int, int] | None) -> tuple[tuple[int, int], float, float]:
        """The states of ``span`` at which a coordinate is 0, their share of its probability, and the others'."""
        if span is not None and not span[0] <= self.states.state[k] <= span[1]:
            return span, 1.0, 0.0
        (left, _, _, stays), (*_, leaves) = self._literals(k, False, span), self._literals(k, True, span)
        return left, stays / (stays + leaves), leaves / (stays + leaves)

    def likeliest(self, ranges: Ranges) -> dict[int, int]:
        """The states of the likeliest scenario within these ranges that are not modes."""
        choices = self.states.choices
        return {
            index: max(range(low, high + 1), key=choices[index].probabilities.__getitem__)
            for index, (low, high) in ranges.items()
            if not low <= choices[index].mode <= high
        }


def _bits(start: int, stop: int) -> int:
    return (1 << stop) - (1 << start)

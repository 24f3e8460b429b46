"""Boxes of states: what the splits of a tree leave of a distribution, as a cube of its cumulative coordinates."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cvxcert.distributions.states import States
from cvxcert.risk.tally import SMALLEST, Ranges, log_odds
from cvxcert.scenarios.parts import Part


@dataclass(frozen=True, eq=False, slots=True)
class Box:
    """``zeros`` and ``ones`` have a bit for each coordinate that the box fixes so."""

    ranges: Ranges
    zeros: int
    ones: int
    mass: float


class Boxes:
    def __init__(self, states: States) -> None:
        self.states, self.size = states, len(states.owner)
        self._owner, self._state = states.owner.tolist(), states.state.tolist()
        self.first = np.searchsorted(states.owner, np.arange(len(states.choices) + 1)).tolist()
        modes = np.array([choice.mode for choice in states.choices], np.intp)
        self.distance = abs(states.state - modes[states.owner])  # of each coordinate's state from its mode
        self.of, self.mass = lru_cache(maxsize=16)(self._of), lru_cache(maxsize=100_000)(self._mass)
        self._literals = lru_cache(maxsize=10_000)(self._literals_of)

    def _of(self, part: Part) -> Box:
        ranges: Ranges = {}
        choices = self.states.choices
        for split, is_upper in part.decisions():
            index, state = self._owner[split.index], self._state[split.index]
            low, high = ranges.get(index) or (0, len(choices[index].probabilities) - 1)
            if state > choices[index].mode:
                ranges[index] = (state, high) if is_upper else (low, state - 1)
            else:
                ranges[index] = (low, state) if is_upper else (state + 1, high)
        zeros, ones, mass = 0, 0, 1.0
        for index, span in ranges.items():
            more_zeros, more_ones, share = self._literals(index, span)
            zeros, ones, mass = zeros | more_zeros, ones | more_ones, mass * share
        return Box(ranges, zeros, ones, max(mass, SMALLEST))

    def _literals_of(self, index: int, span: tuple[int, int]) -> tuple[int, int, float]:
        (low, high), mode = span, self.states.choices[index].mode
        up, end = self.first[index], self.first[index + 1]
        down = end - mode
        zeros = _bits(up + max(high - mode, 0), down) | _bits(down + max(mode - low, 0), end)
        ones = _bits(up, up + max(low - mode, 0)) | _bits(down, down + max(mode - high, 0))
        return zeros, ones, self.mass(index, low, high)

    def _mass(self, index: int, low: int, high: int) -> float:
        return math.fsum(self.states.choices[index].probabilities[low : high + 1])

    def anchor(self, box: Box) -> dict[int, int]:
        """The states of the box that are nearest the modes. There, every free coordinate is 0."""
        choices = self.states.choices
        return {index: min(max(choices[index].mode, low), high) for index, (low, high) in box.ranges.items()}

    def log_odds(self, box: Box) -> float:
        """Those of its likeliest scenario."""
        choices = self.states.choices
        likeliest = {
            index: max(range(low, high + 1), key=choices[index].probabilities.__getitem__)
            for index, (low, high) in box.ranges.items()
            if not low <= choices[index].mode <= high
        }
        return log_odds(self.states, likeliest)


def _bits(start: int, stop: int) -> int:
    return (1 << stop) - (1 << start)

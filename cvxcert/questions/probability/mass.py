"""Sums of probabilities, kept exactly and rounded outwards, and the likeliest violations."""

import heapq
import math
from dataclasses import dataclass, field
from fractions import Fraction

from cvxcert.model.tolerances import TINY
from cvxcert.uncertainty.distributions.states import States

LIKELIEST = 10
SMALLEST = 1e10 * TINY  # a smaller probability counts as this, so that no product underflows unseen
_ONE = 1 << 1074  # every float is a whole number of units of 2**-1074

Ranges = dict[int, tuple[int, int]]  # the first and the last state of each choice that is not left free


def units(probability: float) -> int:
    numerator, denominator = probability.as_integer_ratio()
    return numerator << (_ONE.bit_length() - denominator.bit_length())


@dataclass(eq=False)
class MassAccount:
    """The probability that is ``safe``, ``violated`` and ``open``, in exact units. Together they cover every scenario.

    ``boxes`` holds a violated box for each of the likeliest violations, in which that one is the likeliest,
    with the logarithm of its odds.
    """

    safe: int = 0
    violated: int = 0
    open: int = 0
    boxes: dict[frozenset[tuple[int, int]], tuple[float, Ranges]] = field(default_factory=dict)
    _least_kept: float = -math.inf

    def would_keep(self, log_odds: float) -> bool:
        return log_odds >= self._least_kept

    def note_box(self, likeliest: dict[int, int], log_odds: float, ranges: Ranges) -> None:
        """``likeliest`` has the states that are not modes. A later box for the same scenario replaces this one."""
        if self.would_keep(log_odds):
            self.boxes[frozenset(likeliest.items())] = log_odds, ranges
            if len(self.boxes) > LIKELIEST:
                least = min(reversed(self.boxes), key=lambda key: self.boxes[key][0])
                self._least_kept = self.boxes.pop(least)[0]

    def add(self, other: "MassAccount") -> None:
        self.safe, self.violated = self.safe + other.safe, self.violated + other.violated
        self.open += other.open
        for likeliest, (log_odds, ranges) in other.boxes.items():
            self.note_box(dict(likeliest), log_odds, ranges)

    def interval(self, error: Fraction) -> tuple[float, float]:
        """Bounds on the probability of a violation, if each term of the sums is off by the share ``error`` at most."""
        underflow = Fraction(1e20 * SMALLEST)  # more than any search can gather by rounding up to SMALLEST
        lower = max(
            Fraction(self.violated, _ONE) * (1 - error) - underflow,
            1 - Fraction(self.safe + self.open, _ONE) * (1 + error),
            Fraction(0),
        )
        upper = min(Fraction(self.violated + self.open, _ONE) * (1 + error), Fraction(1))
        low, high = float(lower), float(upper)
        low = math.nextafter(low, 0) if low > lower else low
        return low, math.nextafter(high, 1) if high < upper else high


def rounding_error(states: States) -> Fraction:
    """The share by which a computed probability of a box or a scenario can be off.

    A state's probability has been through at most five roundings, and no term has more than six of a choice's.
    """
    return Fraction(48 * (len(states.choices) + 1), 2**53)


def likeliest_in(states: States, tallies: list[MassAccount]) -> list[dict[int, int]]:
    """The likeliest scenarios of the violated boxes, the likeliest first, as the states that are not modes."""
    found: dict[frozenset[tuple[int, int]], float] = {}
    for _, ranges in (box for tally in tallies for box in tally.boxes.values()):
        # Each choice's states in the box, the likeliest first.
        ranked = [
            sorted(range(low, high + 1), key=lambda state: -choice.probabilities[state])[:LIKELIEST]
            for index, choice in enumerate(states.choices)
            for low, high in [ranges.get(index, (0, len(choice.values) - 1))]
        ]
        best = {i: order[0] for i, order in enumerate(ranked) if order[0] != states.choices[i].mode}
        runners_up = heapq.nlargest(
            LIKELIEST,
            (index for index, order in enumerate(ranked) if len(order) > 1),
            key=lambda index: _ratio(states, index, ranked[index][1], ranked[index][0]),
        )
        scenarios = [best]
        for index in runners_up:
            extended = (scenario | {index: state} for scenario in scenarios for state in ranked[index])
            scenarios = heapq.nlargest(LIKELIEST, extended, key=lambda scenario: log_odds(states, scenario))
        for scenario in scenarios:
            key = frozenset(item for item in scenario.items() if item[1] != states.choices[item[0]].mode)
            found[key] = log_odds(states, scenario)
    return [dict(key) for key in sorted(found, key=lambda key: (-found[key], sorted(key)))[:LIKELIEST]]


def _ratio(states: States, index: int, state: int, other: int) -> float:
    return states.choices[index].probabilities[state] / states.choices[index].probabilities[other]


def log_odds(states: States, scenario: dict[int, int]) -> float:
    """The logarithm of a scenario's probability over that of the likeliest one."""
    ratios = (_ratio(states, index, state, states.choices[index].mode) for index, state in scenario.items())
    return math.fsum(map(math.log, ratios))

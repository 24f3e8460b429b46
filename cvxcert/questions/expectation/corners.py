"""Bound the mean over a box by solves alone, where few are needed.

Where the optimum is convex in a choice, the choice's mean gives a lower bound (Jensen), and its two ends, weighted to
have that mean, an upper one (Edmundson and Madansky). Where it is concave, the two change places. Choices are
independent, so these combine. Any other choice goes through all its states.
"""

import math

import numpy as np

from cvxcert.engine.work import charge
from cvxcert.model.arrays import Floats
from cvxcert.questions.expectation.outcomes import MeanBound, Outcomes, optima_at

MAX_CORNERS = 128
Spread = tuple[Floats, Floats]  # the rows of values that stand for a choice, and their probabilities


class CornerBound:
    """From above if ``side`` is 1, and from below if it is -1. The mean of a tail has no upper bound by concavity."""

    def __init__(self, outcomes: Outcomes, side: int) -> None:
        self._outcomes, self._side = outcomes, side
        rows, choices = outcomes.recourse.rows, outcomes.states.choices
        convex, concave = rows.only_in_constants(), ~rows.in_constraints() & (outcomes.tail == 1 or side < 0)
        by_mean, by_ends = (concave, convex) if side > 0 else (convex, concave)
        self._spread = [k for k, choice in enumerate(choices) if not by_mean[choice.entries].all()]
        self._by_ends = [choice.values.shape[1] == 1 and by_ends[choice.start] for choice in choices]

    def over(self, weights: Floats, mean: Floats) -> MeanBound | None:
        """``weights`` are those of the box's states. It returns ``None`` if that would take too many solves."""
        states, spreads, count = self._outcomes.states, dict[int, Spread](), 1
        is_open = states.table.totals(weights > 0) > 1
        for k in (k for k in self._spread if is_open[k]):
            spreads[k] = self._spread_of(k, weights)
            if (count := count * len(spreads[k][1])) > MAX_CORNERS:
                return None
        values, masses = self._solved(mean, spreads)
        if not np.isfinite(values).all():
            return MeanBound(self._side * math.inf)
        bend, sway = np.zeros((2, len(mean)))
        middle = self._solved(mean, {})[0][0] if spreads else 0.0
        for k, spread in spreads.items():
            alone, shares = self._solved(mean, {k: spread})
            if np.isfinite([middle, *alone]).all():
                entries = states.choices[k].entries
                bend[entries], sway[entries] = abs(shares @ alone - middle), np.ptp(alone)
        return MeanBound(float(masses @ values), values.min(), values.max(), bend, sway)

    def _spread_of(self, k: int, weights: Floats) -> Spread:
        states = self._outcomes.states
        own = weights[states.table.owner == k]
        values, shares = states.choices[k].values[own > 0], own[own > 0] / own.sum()
        if self._by_ends[k]:
            return values[[0, -1]], shares @ abs(values - values[[-1, 0], 0]) / np.ptp(values)
        return values, shares

    def _solved(self, mean: Floats, spreads: dict[int, Spread]) -> tuple[Floats, Floats]:
        """The optimum and the probability of each combination. The other choices are at their means."""
        outcomes = self._outcomes
        points, masses = outcomes.states.combined(mean, spreads)
        charge(5e-5 * (1 + len(spreads)))
        optima = optima_at(outcomes.recourse, points, outcomes.settings)
        return np.array([each.upper if self._side > 0 else each.lower for each in optima]), masses

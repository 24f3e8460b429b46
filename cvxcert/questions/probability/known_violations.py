"""Spare a scan the solves of violations, by the boxes that the dual solutions of earlier ones hold across."""

from functools import cached_property

import numpy as np

from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge, work_done
from cvxcert.model.arrays import Bools, Ints
from cvxcert.model.region import Region
from cvxcert.primal.serving import Neighbourhood
from cvxcert.primal.support.cubes import marks_of
from cvxcert.primal.support.dual_solutions import DualSolutions
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.uncertainty.distributions.states import States

_MAX_BOXES = 128
_OUTSIDE = -(2**15)  # the score of a state that a box leaves out; no sum of the others makes up for it
_SOLVES_A_BOX = 20  # that must be spared for one more box to be sought


class KnownViolations:
    """Scenarios are index arrays of the states that are not modes, padded with -1.

    A box scores 1 for each state that it requires, so it holds the scenarios that reach its number of those.
    """

    def __init__(self, inner: InnerLP, states: States, limit: float, settings: Settings) -> None:
        self._inner, self._states, self._limit, self._settings = inner, states, limit, settings
        self._scores = np.zeros((len(states.owner) + 1, 0), np.int32)
        self._required, self._hits = np.zeros(0, np.int32), np.zeros(0)
        self._credit = 30.0  # boxes that may be sought
        self.spared = 0

    @cached_property
    def _dual_solutions(self) -> DualSolutions:
        region = Region((self._states.polytope(cumulative=True),))
        return DualSolutions(self._inner, region, self._states.distance, self._settings)

    def marks(self, flipped: Ints) -> Bools:
        """Mark the scenarios that are known to be violations."""
        holds = self._holds(flipped)
        is_known = holds.any(axis=1)
        if count := int(is_known.sum()):
            self._hits += np.bincount(holds[is_known].argmax(axis=1), minlength=len(self._hits))
            self.spared, self._credit = self.spared + count, self._credit + count / _SOLVES_A_BOX
        return np.asarray(is_known)

    def learn(self, violations: Ints) -> None:
        """Seek a box around some of these violations."""
        self._credit += len(violations) / (5 * _SOLVES_A_BOX)
        began = work_done()
        while self._credit >= 1 and len(violations := violations[~self._holds(violations).any(axis=1)]):
            if self._settings.expired() or work_done() - began > 0.2:
                return
            self._credit -= 1
            self._add_box_around(violations[0][violations[0] >= 0])
            violations = violations[1:]

    def _holds(self, flipped: Ints) -> Bools:
        total = np.zeros((len(flipped), len(self._required)), np.int32)
        charge(2e-5 + 2e-9 * flipped.size * len(self._required))
        for column in flipped.T:
            total += self._scores[column]
        return np.asarray(total == self._required)

    def _add_box_around(self, flips: Ints) -> None:
        states, size = self._states, len(self._states.owner)
        scenario, point = states.flipped(flips), np.zeros(size)
        for k in flips.tolist():
            point[k + 1 - states.distance[k] : k + 1] = 1
        optimum = self._inner.solve(scenario)
        if len(flips) >= -_OUTSIDE or not self._limit < optimum.lower == optimum.upper:
            return
        cube = self._dual_solutions.cube(optimum, scenario, Neighbourhood(point, point == 0), self._limit)
        if cube is None:
            return
        zeros, ones = marks_of(cube, 2 * size).reshape((2, size))
        # A state sets the cumulative coordinates of a run that ends with its own.
        run_starts = np.arange(size) + 1 - states.distance
        zeros_met, ones_met = (np.append(0, marks.cumsum()) for marks in (zeros, ones))
        wanted = np.bincount(states.owner, ones, len(states.choices))
        has_ones = ones_met[1:] - ones_met[run_starts] == wanted[states.owner]
        is_inside = (zeros_met[1:] == zeros_met[run_starts]) & has_ones
        if is_inside.sum() <= len(flips):  # it allows no other state, so it spares next to nothing
            return
        scores = np.append(np.where(is_inside, wanted[states.owner] > 0, _OUTSIDE), 0)
        kept = np.argsort(-self._hits, kind="stable")[: _MAX_BOXES - 1]
        self._scores = np.column_stack([self._scores[:, kept], scores]).astype(np.int32)
        self._required = np.append(self._required[kept], np.count_nonzero(wanted))
        self._hits = np.append(self._hits[kept], 0.5)

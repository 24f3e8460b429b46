"""Which design the exact search works on: the best one, or one for a larger set that is easier to prove.

The best design is tight in many scenarios, and that makes its worst case hard to bound. A cautious design costs
more, and may still guarantee less in the time there is. It comes from a master whose scenarios are moved some way
towards the worst corner of the box around the set.
"""

import math
import time
from collections.abc import Iterator

import numpy as np

from cvxcert.core.arrays import Floats
from cvxcert.twostage.ccg import Generation
from cvxcert.twostage.master import Master
from cvxcert.twostage.state import DesignState
from cvxcert.twostage.trial import Trial

_FAR = 0.01  # the gap that the leader's proof must be expected to leave, for caution to be worth a try
_SHARES = (1.0, 0.5, 0.2, 0.07)  # of the way to the corner
_GAP = 3e-2  # of a master for a cautious design
_MAX_MOVES = 4
_SLICE_SECONDS = 0.25


class Proofs:
    """The exact search on the leader, or on a more cautious design if that promises a lower bound in the time."""

    def __init__(self, state: DesignState, generation: Generation) -> None:
        self._state, self._generation = state, generation
        self._cautious: list[Trial] | None = None

    @property
    def may_take_over(self) -> bool:
        """Whether the rounds would only be proving the leader, when another design may deserve the time more."""
        return self._generation.is_proving and any(map(self._state.may_win, self._cautious or ()))

    def go_on(self, seconds: float) -> None:
        """While no design is proved to hold, the search gets longer."""
        state, began = self._state, time.monotonic()
        longest = max(seconds, min(max(2.0, 2 * state.seconds()), state.settings.remaining() / 4))
        while not state.is_over:
            left = (seconds if state.best is not None else longest) - (time.monotonic() - began)
            trials = [
                trial for trial in (state.leader, *(self._cautious or ())) if trial and state.may_win(trial)
            ]
            if left <= 0 or not trials:
                return
            trial = min(trials, key=lambda trial: trial.expected_bound(state.settings.remaining()))
            self._prove(trial, min(left, max(_SLICE_SECONDS, trial.proof_seconds / 4)))

    def finish_periods(self) -> None:
        """See the leader's RLT by periods through, if it has begun."""
        state, leader = self._state, self._state.leader
        while leader and leader.is_solving_periods and state.may_win(leader) and not state.is_over:
            self._prove(leader, _SLICE_SECONDS)

    def try_cautious_designs(self, seconds: float) -> None:
        """Once, and only if the leader's own proof will end far from its cost. Each design gets ``seconds``."""
        state, leader = self._state, self._state.leader
        if self._cautious is not None or leader is None or not state.may_win(leader):
            return
        self._prove(leader, seconds - leader.proof_seconds)
        self.finish_periods()
        expected = leader.expected_bound(state.settings.remaining() / 2)
        slack = max(state.settings.margin(leader.attained, _FAR), leader.attained - state.lower)
        if state.is_over or not state.may_win(leader) or expected <= leader.attained + slack:
            return
        self._cautious, ends = [], time.monotonic() + state.settings.remaining() / 3
        for trial in _cautious_trials(state, leader, seconds):
            self._cautious.append(trial)
            if trial.attained < expected:
                self._prove(trial, seconds)
                expected = min(expected, trial.expected_bound(state.settings.remaining() / 2))
            if state.is_over or time.monotonic() + seconds > ends:
                return

    def close(self) -> None:
        for trial in self._cautious or ():
            trial.close()

    def _prove(self, trial: Trial, seconds: float) -> None:
        state, ends = self._state, time.monotonic() + seconds
        if seconds <= 0 or state.is_over:
            return
        for _ in trial.prove():
            self._generation.learn_from(trial)
            if state.is_over or not state.may_win(trial) or time.monotonic() > ends:
                break
            state.report("proving a design", is_routine=True)
        self._generation.remember(trial)
        state.report("proving a design", is_routine=not trial.is_finished)


def _cautious_trials(state: DesignState, leader: Trial, seconds: float) -> Iterator[Trial]:
    """Each master gets ``seconds``. Its scenarios are not in the set, so it bounds nothing."""
    problem, held = state.problem, [known.scenario for known in state.pool.held()]
    if problem.protection or not held or not problem.lp.only_in_constants().all():
        return
    corner = _worst_corner(leader)
    for share in _SHARES:
        scenarios = np.unique([corner + (1 - share) * (scenario - corner) for scenario in held], axis=0)
        proposal = Master(problem, list(scenarios)).solved(state.settings.within(seconds), _GAP)
        if proposal.design is not None and not proposal.is_far:
            trial = Trial(problem, proposal.design, state.options, state.needs_proof)
            trial.climb(held, state.settings.within(seconds / 4))
            yield trial


def _worst_corner(trial: Trial) -> Floats:
    """Alternating ascent over the range of each entry, from the design's worst scenario."""
    search, polytope = trial.search, trial.problem.region.joint
    least, greatest = polytope.range_of(polytope.image)
    if polytope.is_point_list:
        points = polytope.image[:, 1:].toarray()
        least, greatest = points.min(axis=1), points.max(axis=1)
    assert search.incumbent is not None
    corner = search.incumbent.scenario
    for _ in range(_MAX_MOVES):
        if not math.isfinite(search.inner.value(corner)):
            break
        slope = search.lp.gradient(search.inner.solution(), search.inner.multipliers())
        corner = np.where(slope > 0, greatest, np.where(slope < 0, least, corner))
    return corner

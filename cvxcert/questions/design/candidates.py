"""What becomes of a design that a master proposes: it is refuted, or ranked and proved.

Any scenario that beats the master's estimate refutes it, so the exact search runs only on a design that the heuristics
cannot refute. The design with the least cost over the scenarios found is the leader.
"""

import math
from collections.abc import Callable, Generator, Iterator

import numpy as np

from cvxcert.errors import ModelError
from cvxcert.model.arrays import Floats
from cvxcert.questions.design.master import Proposal
from cvxcert.questions.design.separation import Found, Separation
from cvxcert.questions.design.state import UNBOUNDED, DesignState

_MAX_STARTS = 12  # of the ascent, in a round

Accept = Callable[[list[Found]], bool]  # gives a master these scenarios, and says whether it lacked any
# Without one, they just join the pool.


class Candidates:
    def __init__(self, state: DesignState) -> None:
        self.state, self.pool = state, state.pool
        self._held: dict[str, Separation] = {}  # by the form that proposed it
        self._proving: list[Separation] = []

    def of(self, design: Floats, form: str) -> Separation:
        state, last = self.state, self._held.get(form)
        same = next(
            (candidate for candidate in self._in_use() if np.array_equal(candidate.design, design)), None
        )
        self._held[form] = same or Separation(state.problem, design, state.options, state.needs_proof)
        self._release(last)
        return self._held[form]

    def refute(
        self, candidate: Separation, proposal: Proposal, accept: Accept | None = None, work: float = 0.0
    ) -> bool:
        """Look for scenarios by ever slower heuristics, in about as much ``work`` as the master took."""
        settings, found, accept = self.state.settings, [], accept or self._to_pool
        for known in self.pool:
            if not settings.expired():
                found.append(Found(candidate.cost_at(known.scenario), known.scenario, known.causes))
        found.sort(key=lambda item: -item.value)
        starts = [item.scenario for item in found if item.value > -math.inf][:_MAX_STARTS]
        found += candidate.climb(starts, settings.with_budget(max(0.05, work)))
        if accept(self._beating(found, proposal)):
            return True
        candidate.look(settings.with_budget(np.clip(work, 0.03, 1.0)))
        return accept(self._beating(candidate.worst(), proposal))

    def prove(
        self, candidate: Separation, proposal: Proposal, accept: Accept | None = None
    ) -> Generator[None, None, bool]:
        """Run the exact search until a scenario beats the master's estimate, and say whether the master lacked it."""
        state, estimate, seen = self.state, proposal.estimate, candidate.attained
        self._proving.append(candidate)
        for _ in candidate.prove():
            state.take_bound_of(candidate)
            if proposal.is_far and state.cost <= estimate + state.settings.margin(estimate):
                raise ModelError(UNBOUNDED)
            if state.is_over or candidate.attained > max(seen, estimate + state.slack(estimate)):
                break
            state.report("proving a design", is_routine=True)
            yield
        self._proving.remove(candidate)
        state.report("exact search")
        return state.is_over or (accept or self._to_pool)(self._beating(candidate.worst(), proposal))

    def rank(self, candidate: Separation) -> None:
        """Make ``candidate`` the leader if it is the better design on the scenarios that either has met."""
        state, leader = self.state, self.state.leader
        if leader not in (None, candidate) and leader and max(leader.attained, candidate.attained) < math.inf:
            self.remember(candidate)
            for known in self.pool:
                if leader.attained <= candidate.attained and not state.settings.expired():
                    leader.cost_at(known.scenario)
            state.take_bound_of(leader)
        if leader is None or candidate.attained < leader.attained:
            state.leader = candidate
            self._release(leader)

    def has_one_to_prove(self) -> bool:
        """Whether a design may win that no form is proving already."""
        return self.state.to_prove() not in (None, *self._proving)

    def prove_early(self) -> Iterator[None]:
        """Run the exact search on a good design, without waiting for the best, for as long as that one is worth it."""
        state = self.state
        if (candidate := state.to_prove()) is None:
            return
        previous, state.early = state.early, candidate
        self._release(previous)
        for _ in candidate.prove():
            state.take_bound_of(candidate)
            if state.is_over or state.to_prove() is not candidate:
                break
            state.report("proving a design", is_routine=True)
            yield
        self.remember(candidate)
        state.report("proving a design", is_routine=not candidate.is_finished)

    def remember(self, candidate: Separation) -> None:
        self._to_pool(candidate.worst())

    def _to_pool(self, found: list[Found]) -> bool:
        for item in found:
            self.pool.add(item.scenario, item.causes)
        return bool(found)

    def close(self) -> None:
        for candidate in self._in_use():
            candidate.close()

    def _in_use(self) -> list[Separation]:
        return list(filter(None, (*self._held.values(), self.state.leader, self.state.early)))

    def _beating(self, found: list[Found], proposal: Proposal) -> list[Found]:
        limit = proposal.estimate + self.state.slack(proposal.estimate)
        return [item for item in found if item.value > limit]

    def _release(self, candidate: Separation | None) -> None:
        """End the paused solves of a design that has no role any more."""
        if candidate is not None and candidate not in self._in_use():
            candidate.close()

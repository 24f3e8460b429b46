"""Column-and-constraint generation (Zeng and Zhao, 2013) for ``min over x of max over z of Q(x, z)``.

For any scenarios ``S`` of the set, the master ``min over x of max over z in S of Q(x, z)`` is a lower bound, and
proposes a design ``x``. Separation then looks for a ``z`` at which ``Q(x, z)`` beats the master's estimate, and adds
it to ``S``. Any such ``z`` will do, so the exact search runs only on a design that the heuristics cannot refute.
A MILP master is slow, so scenarios are gathered on LPs: first with the integers relaxed, and between two MILPs with
the integers fixed.
"""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from cvxcert.engine.pausing import mapped
from cvxcert.engine.work import work_done
from cvxcert.errors import ModelError
from cvxcert.model.arrays import Floats
from cvxcert.model.tolerances import ACCURACY, NOISE, SOLVER_TOLERANCE, TOLERANCE, gap_between
from cvxcert.questions.design.cuts.protection import DesignNode
from cvxcert.questions.design.master import Proposal
from cvxcert.questions.design.master_pool import MasterPool
from cvxcert.questions.design.separation import Found, Separation
from cvxcert.questions.design.state import UNBOUNDED, DesignState

_LOOSE_GAP = 1e-2
_MAX_STARTS = 12  # of the ascent, in a round
# The slack of the master's linking rows, by the number of designs that have failed a scenario of their own master.
_ROOMS = (0.0, 0.0, ACCURACY, SOLVER_TOLERANCE)


@dataclass(frozen=True, eq=False)
class Round:
    """``candidate`` is the master's design, if it had one. The round ``has_learnt`` a scenario or a cut."""

    proposal: Proposal
    candidate: Separation | None = None
    has_learnt: bool = False


class CCG:
    def __init__(self, state: DesignState) -> None:
        self.state, self.problem, self.pool = state, state.problem, state.pool
        self._master_pool = MasterPool(state.problem, state.pool)
        unlimited = np.full(len(self.problem.columns), np.inf)
        self._nodes = [DesignNode(-unlimited, unlimited)]
        self._final_gap = state.settings.tolerance / 4
        self._misses, self._master_work, self._was_cut_short = 0, 0.0, False
        self._candidate: Separation | None = None
        self._proving: Separation | None = None

    def rounds(self) -> Generator[None, None, None]:
        """Yield after each step, until the gap is closed or nothing more can be learnt."""
        state, problem = self.state, self.problem
        is_loose = (
            problem.is_integer.any() and not problem.protection and not self._master_pool.protection_cuts
        )
        gap = max(_LOOSE_GAP * is_loose, self._final_gap)
        if is_loose:
            yield from self.rounds_while(self._gains_on_relaxation, is_relaxed=True)
            self._master_pool.drop_idle()
        while not state.is_over and self._misses < len(_ROOMS):
            node = min(reversed(self._nodes), key=lambda node: node.bound)
            last = yield from self._round(node, gap)
            proposal, candidate = last.proposal, last.candidate
            is_final = gap == self._final_gap and not self._was_cut_short
            if last.has_learnt:
                if candidate is not None and is_loose:
                    yield from self._with_integers_fixed(candidate.design)
                    gap = max(min(gap, self._open_gap() / 10), self._final_gap)
                continue
            needs_finer_master = gap > self._final_gap and self._open_gap() > state.settings.tolerance / 2
            if candidate is not None and not (needs_finer_master and proposal.is_optimal):
                if (yield from self._prove(candidate, proposal, node)):
                    continue
                if candidate.attained > proposal.estimate + self._margin(proposal.estimate):
                    self._misses, is_final = self._misses + 1, False
            if is_final:
                return
            gap = self._final_gap

    def rounds_while(
        self,
        goes_on: Callable[[Proposal, Separation], bool],
        node: DesignNode | None = None,
        *,
        is_relaxed: bool = False,
    ) -> Iterator[None]:
        """Rounds without the exact search, while the heuristics refute each design and ``goes_on`` holds."""
        while True:
            last = yield from self._round(
                node or self._nodes[0], self._final_gap, is_relaxed=is_relaxed, is_aside=True
            )
            if not last.has_learnt or (
                last.candidate is not None and not goes_on(last.proposal, last.candidate)
            ):
                return

    def _round(
        self, node: DesignNode, gap: float, *, is_relaxed: bool = False, is_aside: bool = False
    ) -> Generator[None, None, Round]:
        """Solve the master, and look for scenarios that beat its estimate. An unbounded one ends rounds ``aside``."""
        proposal = yield from self._solve_master(node, gap, is_relaxed=is_relaxed)
        if self.state.is_over or (is_aside and proposal.is_far):
            return Round(proposal)
        if not is_aside and min(other.bound for other in self._nodes) < node.bound - self._margin(node.bound):
            return Round(proposal, has_learnt=True)  # that another node is now the most promising
        if proposal.design is None:
            return Round(proposal)
        if self._master_pool.cuts is not None and self._master_pool.cuts.refute(
            proposal.design, self.state.settings
        ):
            yield
            return Round(proposal, has_learnt=True)
        candidate = self._try(proposal.design)
        is_refuted = self._separate(candidate, proposal, node)
        if not is_relaxed:
            self._rank(candidate)
        yield
        return Round(proposal, candidate, is_refuted)

    def has_design_to_prove(self) -> bool:
        """Whether a design may win that the rounds are not proving already."""
        return self.state.to_prove() not in (None, self._proving)

    def prove_a_design(self) -> Iterator[None]:
        """Run the exact search on a good design, without waiting for the best, for as long as that one is worth it."""
        state = self.state
        if (candidate := state.to_prove()) is None:
            return
        previous, state.early = state.early, candidate
        if previous is not candidate:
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
        for found in candidate.worst():
            self.pool.add(found.scenario, found.causes)

    def close(self) -> None:
        for candidate in filter(None, (self._candidate, self.state.leader, self.state.early)):
            candidate.close()
        if self.state.lower == math.inf and len(self._nodes) == 1:
            self._master_pool.keep_only_needed(self._nodes[0], self.state.settings)
        self._master_pool.list_scenarios_of_cuts()

    def _solve_master(
        self, node: DesignNode, gap: float, *, is_relaxed: bool = False
    ) -> Generator[None, None, Proposal]:
        """``node`` need not be one of those that cover the designs, and then bounds nothing."""
        state, began = self.state, work_done()
        members = self._master_pool.in_master(node)
        master = self._master_pool.master(members, node)
        master = replace(master, careful=self._misses > 0, room=_ROOMS[self._misses], is_relaxed=is_relaxed)
        is_milp = not is_relaxed and bool((self.problem.is_integer & (node.lower < node.upper)).any())

        def take(bound: float) -> None:
            node.bound = max(node.bound, -math.inf if master.room else bound)
            state.raise_lower(min(other.bound for other in self._nodes))
            state.report("solving the master", is_routine=True)

        # A MILP that is stopped still gives a design. Its budget grows with the run, so it ends in the end.
        is_hurried = is_milp and (gap > self._final_gap or state.leader is None)
        settings = state.settings.with_budget(max(4.0, state.settings.work()) if is_hurried else math.inf)
        guess = None if state.leader is None else state.leader.design
        proposal = yield from mapped(
            master.solve(settings, gap, guess), lambda b: take(b) if b < math.inf else None
        )
        if (
            proposal.bound == math.inf
            and node in self._nodes
            and self._master_pool.cuts is not None
            and self._master_pool.cuts.narrow()
        ):
            return (yield from self._solve_master(node, gap, is_relaxed=is_relaxed))
        self._was_cut_short = settings.expired() and not proposal.is_optimal
        take(proposal.bound)
        if self.problem.region.joint.balls:
            proposal = master.with_room(proposal, state.settings)
        self._master_work = work_done() - began
        cuts = f", {len(master.cuts):,} cuts" * (self._master_pool.cuts is not None)
        state.report(f"master, {len(members)} scenario(s){cuts}")
        self._master_pool.age(members, proposal)
        return (
            proposal
            if members or self._master_pool.cuts is not None
            else replace(proposal, estimate=-math.inf)
        )

    def _gains_on_relaxation(self, proposal: Proposal, candidate: Separation) -> bool:
        """The rounds on the linear relaxation get five units of work, and need not be exact."""
        settings, estimate = self.state.settings, proposal.estimate
        return settings.work() < 5 and candidate.attained > estimate + settings.margin(estimate, 1e-3)

    def _with_integers_fixed(self, design: Floats) -> Iterator[None]:
        """Rounds on LPs, while they gain much beside what another choice of the integers may gain."""
        state, whole = self.state, self.problem.is_integer
        if not (self.problem.is_linking & ~whole).any():
            return
        node = DesignNode(np.where(whole, design, -np.inf), np.where(whole, design, np.inf))

        def gains_much(proposal: Proposal, _: Separation) -> bool:
            return self._leading_cost() - proposal.estimate >= 0.1 * (proposal.estimate - state.lower)

        yield from self.rounds_while(gains_much, node)
        for known in self.pool.in_master():
            known.max_idle *= 4 if known.idle == 0 else 1  # it is what rules out these integers

    def _try(self, design: Floats) -> Separation:
        state, last = self.state, self._candidate
        known = filter(None, (last, state.leader, state.early))
        self._candidate = next(
            (candidate for candidate in known if np.array_equal(candidate.design, design)), None
        )
        self._candidate = self._candidate or Separation(
            self.problem, design, state.options, state.needs_proof
        )
        self._release(last)
        return self._candidate

    def _release(self, candidate: Separation | None) -> None:
        """End the paused solves of a design that has no role any more."""
        if candidate is not None and candidate not in (self._candidate, self.state.leader, self.state.early):
            candidate.close()

    def _separate(self, candidate: Separation, proposal: Proposal, node: DesignNode) -> bool:
        """Look for scenarios that beat the master's estimate, by ever slower heuristics. True if any was added."""
        settings, found = self.state.settings, []
        for known in self.pool:
            if not settings.expired():
                found.append(Found(candidate.cost_at(known.scenario), known.scenario, known.causes))
        found.sort(key=lambda item: -item.value)
        starts = [item.scenario for item in found if item.value > -math.inf][:_MAX_STARTS]
        found += candidate.climb(starts, settings.with_budget(max(0.05, self._master_work)))
        if self._add(found, candidate, proposal, node):
            return True
        candidate.look(settings.with_budget(np.clip(self._master_work, 0.03, 1.0)))
        return self._add(candidate.worst(), candidate, proposal, node)

    def _prove(
        self, candidate: Separation, proposal: Proposal, node: DesignNode
    ) -> Generator[None, None, bool]:
        """Run the exact search until a scenario beats the master's estimate, and say whether one did."""
        state, estimate, seen = self.state, proposal.estimate, candidate.attained
        self._proving = candidate
        for _ in candidate.prove():
            state.take_bound_of(candidate)
            if proposal.is_far and state.cost <= estimate + state.settings.margin(estimate):
                raise ModelError(UNBOUNDED)
            if state.is_over or candidate.attained > max(seen, estimate + self._margin(estimate)):
                break
            state.report("proving a design", is_routine=True)
            yield
        self._proving = None
        state.report("exact search")
        return state.is_over or self._add(candidate.worst(), candidate, proposal, node)

    def _add(self, found: list[Found], candidate: Separation, proposal: Proposal, node: DesignNode) -> bool:
        """Give the master those of the scenarios that beat its estimate. True if it lacked any."""
        limit = proposal.estimate + self._margin(proposal.estimate)
        fresh = self._master_pool.add([item for item in found if item.value > limit], candidate, node)
        if fresh and self.problem.protection and not self._master_pool.contains(fresh[0], node):
            self._nodes.remove(node)
            self._nodes += node.split(self.problem.protectors(fresh[0].scenario))
        return bool(fresh)

    def _rank(self, candidate: Separation) -> None:
        """Make ``candidate`` the leader if it is the better design on the scenarios that either has met."""
        state, leader = self.state, self.state.leader
        if (
            leader is not None
            and leader is not candidate
            and max(leader.attained, candidate.attained) < math.inf
        ):
            self.remember(candidate)
            for known in self.pool:
                if leader.attained <= candidate.attained and not state.settings.expired():
                    leader.cost_at(known.scenario)
            state.take_bound_of(leader)
        if leader is None or candidate.attained < leader.attained:
            state.leader = candidate
            self._release(leader)

    def _leading_cost(self) -> float:
        return min(self.state.cost, math.inf if self.state.leader is None else self.state.leader.attained)

    def _open_gap(self) -> float:
        """The relative gap, if the leader's worst scenario is the worst."""
        return gap_between(self.state.lower, self._leading_cost(), TOLERANCE, self.state.settings.unit)

    def _margin(self, value: float) -> float:
        return self.state.settings.margin(value, max(self._final_gap, 10 * NOISE))

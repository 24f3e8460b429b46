"""Column-and-constraint generation (Zeng and Zhao, 2013): a master proposes designs, and scenarios refute them.

Any scenario that beats the master's estimate will do, so the exact search runs only on a design that the
heuristics cannot refute. A MILP master is slow, so scenarios are gathered on LPs: first with the integers
relaxed, and between two MILPs with the integers fixed.
"""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from cvxcert.engine.pausing import mapped
from cvxcert.engine.work import work_done
from cvxcert.errors import ModelError
from cvxcert.model.arrays import Floats
from cvxcert.model.tolerances import ACCURACY, NOISE, SOLVER_TOLERANCE
from cvxcert.questions.design.cuts.protection import DesignNode
from cvxcert.questions.design.master import Proposal
from cvxcert.questions.design.master_pool import MasterPool
from cvxcert.questions.design.separation import Found, Separation
from cvxcert.questions.design.state import UNBOUNDED, DesignState

_LOOSE_GAP = 1e-2
_RELAXED_WORK = 5.0  # after which the rounds on the linear relaxation end
_MAX_STARTS = 12  # of the ascent, in a round
_ROOMS = (
    0.0,
    0.0,
    ACCURACY,
    SOLVER_TOLERANCE,
)  # by the number of designs that failed a scenario of their own master


@dataclass(frozen=True, eq=False)
class Round:
    """``trial`` is the search on the master's design, if it had one. The round ``has_learnt`` a scenario or a cut."""

    proposal: Proposal
    trial: Separation | None = None
    has_learnt: bool = False


class CCG:
    def __init__(self, state: DesignState) -> None:
        self.state, self.problem, self.pool = state, state.problem, state.pool
        self._held = MasterPool(state.problem, state.pool)
        unlimited = np.full(len(self.problem.columns), np.inf)
        self._cells = [DesignNode(-unlimited, unlimited)]
        self._final_gap = state.settings.tolerance / 4
        self._misses, self._master_work, self._was_cut_short = 0, 0.0, False
        self._trial: Separation | None = None
        self._proving: Separation | None = None

    def rounds(self) -> Generator[None, None, None]:
        """Yield after each step, until the gap is closed or nothing more can be learnt."""
        state, problem = self.state, self.problem
        is_loose = problem.is_integer.any() and not problem.protection and not self._held.protection_cuts
        gap = max(_LOOSE_GAP * is_loose, self._final_gap)
        if is_loose:
            yield from self.rounds_while(self._gains_on_relaxation, is_relaxed=True)
            self._held.drop_idle()
        while not state.is_over and self._misses < len(_ROOMS):
            cell = min(reversed(self._cells), key=lambda cell: cell.bound)
            last = yield from self._round(cell, gap)
            proposal, trial, is_final = (
                last.proposal,
                last.trial,
                gap == self._final_gap and not self._was_cut_short,
            )
            if last.has_learnt:
                if trial is not None and is_loose:
                    yield from self._with_integers_fixed(trial.design)
                    gap = max(min(gap, self._open_gap() / 10), self._final_gap)
                continue
            needs_finer_master = gap > self._final_gap and self._open_gap() > state.settings.tolerance / 2
            if trial is not None and not (needs_finer_master and proposal.is_optimal):
                if (yield from self._prove(trial, proposal, cell)):
                    continue
                if trial.attained > proposal.estimate + self._margin(proposal.estimate):
                    self._misses, is_final = self._misses + 1, False
            if is_final:
                return
            gap = self._final_gap

    def rounds_while(
        self,
        goes_on: Callable[[Proposal, Separation], bool],
        cell: DesignNode | None = None,
        *,
        is_relaxed: bool = False,
    ) -> Iterator[None]:
        """Rounds without the exact search, while the heuristics refute each design and ``goes_on`` holds."""
        while True:
            last = yield from self._round(
                cell or self._cells[0], self._final_gap, is_relaxed=is_relaxed, is_aside=True
            )
            if not last.has_learnt or (last.trial is not None and not goes_on(last.proposal, last.trial)):
                return

    def _round(
        self, cell: DesignNode, gap: float, *, is_relaxed: bool = False, is_aside: bool = False
    ) -> Generator[None, None, Round]:
        """Solve the master, and look for scenarios that beat its estimate. An unbounded one ends rounds ``aside``."""
        proposal = yield from self._solve_master(cell, gap, is_relaxed=is_relaxed)
        if self.state.is_over or (is_aside and proposal.is_far):
            return Round(proposal)
        if not is_aside and min(other.bound for other in self._cells) < cell.bound - self._margin(cell.bound):
            return Round(proposal, has_learnt=True)  # that another cell is now the most promising
        if proposal.design is None:
            return Round(proposal)
        if self._held.cuts is not None and self._held.cuts.refute(proposal.design, self.state.settings):
            yield
            return Round(proposal, has_learnt=True)
        trial = self._try(proposal.design)
        is_refuted = self._separate(trial, proposal, cell)
        if not is_relaxed:
            self._rank(trial)
        yield
        return Round(proposal, trial, is_refuted)

    def has_design_to_prove(self) -> bool:
        """Whether a design may win that the rounds are not proving already."""
        return self.state.to_prove() not in (None, self._proving)

    def prove_a_design(self) -> Iterator[None]:
        """Run the exact search on a good design, without waiting for the best, for as long as that one is worth it."""
        state = self.state
        if (trial := state.to_prove()) is None:
            return
        previous, state.candidate = state.candidate, trial
        if previous is not trial:
            self._release(previous)
        for _ in trial.prove():
            state.take_bound_of(trial)
            if state.is_over or state.to_prove() is not trial:
                break
            state.report("proving a design", is_routine=True)
            yield
        self.remember(trial)
        state.report("proving a design", is_routine=not trial.is_finished)

    def remember(self, trial: Separation) -> None:
        for found in trial.worst():
            self.pool.add(found.scenario, found.causes)

    def close(self) -> None:
        for trial in filter(None, (self._trial, self.state.leader, self.state.candidate)):
            trial.close()
        if self.state.lower == math.inf and len(self._cells) == 1:
            self._held.keep_only_needed(self._cells[0], self.state.settings)
        self._held.list_scenarios_of_cuts()

    def _solve_master(
        self, cell: DesignNode, gap: float, *, is_relaxed: bool = False
    ) -> Generator[None, None, Proposal]:
        """``cell`` need not be one of those that cover the designs, and then bounds nothing."""
        state, began = self.state, work_done()
        held = self._held.in_master(cell)
        master = self._held.master(held, cell)
        master = replace(master, careful=self._misses > 0, room=_ROOMS[self._misses], is_relaxed=is_relaxed)
        is_milp = not is_relaxed and bool((self.problem.is_integer & (cell.lower < cell.upper)).any())

        def take(bound: float) -> None:
            cell.bound = max(cell.bound, -math.inf if master.room else bound)
            state.raise_lower(min(other.bound for other in self._cells))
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
            and cell in self._cells
            and self._held.cuts is not None
            and self._held.cuts.narrow()
        ):
            return (yield from self._solve_master(cell, gap, is_relaxed=is_relaxed))
        self._was_cut_short = settings.expired() and not proposal.is_optimal
        take(proposal.bound)
        if self.problem.region.joint.balls:
            proposal = master.with_room(proposal, state.settings)
        self._master_work = work_done() - began
        cuts = f", {len(master.cuts):,} cuts" * (self._held.cuts is not None)
        state.report(f"master, {len(held)} scenario(s){cuts}")
        self._held.age(held, proposal)
        return proposal if held or self._held.cuts is not None else replace(proposal, estimate=-math.inf)

    def _gains_on_relaxation(self, proposal: Proposal, trial: Separation) -> bool:
        settings, estimate = self.state.settings, proposal.estimate
        return settings.work() < _RELAXED_WORK and trial.attained > estimate + settings.margin(estimate, 1e-3)

    def _with_integers_fixed(self, design: Floats) -> Iterator[None]:
        """Rounds on LPs, while they gain much beside what another choice of the integers may gain."""
        state, whole = self.state, self.problem.is_integer
        if not (self.problem.is_linking & ~whole).any():
            return
        cell = DesignNode(np.where(whole, design, -np.inf), np.where(whole, design, np.inf))

        def gains_much(proposal: Proposal, _: Separation) -> bool:
            return self._leading_cost() - proposal.estimate >= 0.1 * (proposal.estimate - state.lower)

        yield from self.rounds_while(gains_much, cell)
        for known in self.pool.held():
            known.patience *= 4 if known.idle == 0 else 1  # it is what rules out these integers

    def _try(self, design: Floats) -> Separation:
        state, last = self.state, self._trial
        known = filter(None, (last, state.leader, state.candidate))
        self._trial = next((trial for trial in known if np.array_equal(trial.design, design)), None)
        self._trial = self._trial or Separation(self.problem, design, state.options, state.needs_proof)
        self._release(last)
        return self._trial

    def _release(self, trial: Separation | None) -> None:
        """End the paused solves of a design that has no role any more."""
        if trial is not None and trial not in (self._trial, self.state.leader, self.state.candidate):
            trial.close()

    def _separate(self, trial: Separation, proposal: Proposal, cell: DesignNode) -> bool:
        """Look for scenarios that beat the master's estimate, by ever slower heuristics. True if any was added."""
        settings, found = self.state.settings, []
        for known in self.pool:
            if not settings.expired():
                found.append(Found(trial.cost_at(known.scenario), known.scenario, known.causes))
        found.sort(key=lambda item: -item.value)
        starts = [item.scenario for item in found if item.value > -math.inf][:_MAX_STARTS]
        found += trial.climb(starts, settings.with_budget(max(0.05, self._master_work)))
        if self._add(found, trial, proposal, cell):
            return True
        trial.look(settings.with_budget(np.clip(self._master_work, 0.03, 1.0)))
        return self._add(trial.worst(), trial, proposal, cell)

    def _prove(self, trial: Separation, proposal: Proposal, cell: DesignNode) -> Generator[None, None, bool]:
        """Run the exact search until a scenario beats the master's estimate, and say whether one did."""
        state, estimate, seen = self.state, proposal.estimate, trial.attained
        self._proving = trial
        for _ in trial.prove():
            state.take_bound_of(trial)
            if proposal.is_far and state.cost <= estimate + state.settings.margin(estimate):
                raise ModelError(UNBOUNDED)
            if state.is_over or trial.attained > max(seen, estimate + self._margin(estimate)):
                break
            state.report("proving a design", is_routine=True)
            yield
        self._proving = None
        state.report("exact search")
        return state.is_over or self._add(trial.worst(), trial, proposal, cell)

    def _add(self, found: list[Found], trial: Separation, proposal: Proposal, cell: DesignNode) -> bool:
        """Give the master those of the scenarios that beat its estimate. True if it lacked any."""
        limit = proposal.estimate + self._margin(proposal.estimate)
        fresh = self._held.add([item for item in found if item.value > limit], trial, cell)
        if fresh and self.problem.protection and not self._held.is_in_master(fresh[0], cell):
            self._cells.remove(cell)
            self._cells += cell.split(self.problem.protectors(fresh[0].scenario))
        return bool(fresh)

    def _rank(self, trial: Separation) -> None:
        """Make ``trial`` the leader if it is the better design on the scenarios that either has met."""
        state, leader = self.state, self.state.leader
        if leader is not None and leader is not trial and max(leader.attained, trial.attained) < math.inf:
            self.remember(trial)
            for known in self.pool:
                if leader.attained <= trial.attained and not state.settings.expired():
                    leader.cost_at(known.scenario)
            state.take_bound_of(leader)
        if leader is None or trial.attained < leader.attained:
            state.leader = trial
            self._release(leader)

    def _leading_cost(self) -> float:
        return min(self.state.cost, math.inf if self.state.leader is None else self.state.leader.attained)

    def _open_gap(self) -> float:
        """The relative gap, if the leader's worst scenario is the worst."""
        cost = self._leading_cost()
        return (
            (cost - self.state.lower) / max(self.state.settings.unit, abs(cost))
            if math.isfinite(cost)
            else math.inf
        )

    def _margin(self, value: float) -> float:
        return self.state.settings.margin(value, max(self._final_gap, 10 * NOISE))

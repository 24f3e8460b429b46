"""Column-and-constraint generation (Zeng and Zhao, 2013): a master proposes designs, and scenarios refute them.

Any scenario that beats the master's estimate will do, so the exact search runs only on a design that the
heuristics cannot refute. A MILP master is slow, so scenarios are gathered on LPs: first with the integers
relaxed, and between two MILPs with the integers fixed.
"""

import math
import time
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from cvxcert.core.arrays import Floats
from cvxcert.errors import ModelError
from cvxcert.solvers.pausing import mapped
from cvxcert.solvers.settings import Settings
from cvxcert.twostage.cuts.protection import Cell
from cvxcert.twostage.held import Held
from cvxcert.twostage.master import Proposal
from cvxcert.twostage.state import UNBOUNDED, DesignState
from cvxcert.twostage.trial import Found, Trial

_LOOSE_GAP = 1e-2
_LOOSE_SECONDS = 4.0  # that a loose master gets at least
_RELAXED_GAP, _MAX_RELAXED = 1e-3, 60  # where the rounds on the linear relaxation end
_MAX_STARTS = 12  # of the ascent, in a round
_ROOMS = (0.0, 0.0, 1e-9, 1e-7)  # by the number of designs that failed a scenario of their own master


class Generation:
    def __init__(self, state: DesignState) -> None:
        self.state, self.problem, self.pool = state, state.problem, state.pool
        self._held = Held(state.problem, state.pool)
        unlimited = np.full(len(self.problem.columns), np.inf)
        self._cells = [Cell(-unlimited, unlimited)]
        self._final_gap = state.settings.tolerance / 4
        self._slips, self._master_seconds, self._proof_seconds = 0, 0.0, math.inf
        self._trial: Trial | None = None
        self.is_proving = False

    def rounds(self) -> Generator[None, None, None]:
        """Yield after each step, until the gap is closed or nothing more can be learnt."""
        state, problem = self.state, self.problem
        is_loose = problem.is_integer.any() and not problem.protection and not self._held.protection_cuts
        gap = max(_LOOSE_GAP * is_loose, self._final_gap)
        if is_loose:
            yield from self._with_integers_relaxed()
            self._held.drop_idle()
        while not state.is_over and self._slips < len(_ROOMS):
            cell = min(reversed(self._cells), key=lambda cell: cell.bound)
            proposal = yield from self._solve_master(cell, gap)
            is_final = proposal.is_optimal and gap == self._final_gap
            if state.is_over or min(other.bound for other in self._cells) < cell.bound - self._margin(
                cell.bound
            ):
                continue
            if proposal.design is None:
                if is_final or (gap == self._final_gap and math.isinf(state.settings.deadline)):
                    return
                gap = self._final_gap
                continue
            if self._is_cut_off(proposal.design):
                yield
                continue
            trial = self._try(proposal.design)
            is_refuted = self._separate(trial, proposal, cell)
            self._rank(trial)
            yield
            if is_refuted and is_loose:
                yield from self._with_integers_fixed(proposal.design)
                gap = max(min(gap, self._open_gap() / 10), self._final_gap)
            elif is_refuted:
                continue
            elif (
                gap > self._final_gap
                and self._open_gap() > state.settings.tolerance / 2
                and proposal.is_optimal
            ):
                gap = self._final_gap
            elif not (yield from self._prove(trial, proposal, cell)):
                has_slipped = trial.attained > proposal.estimate + self._margin(proposal.estimate)
                if not has_slipped and (
                    is_final or (gap == self._final_gap and math.isinf(state.settings.deadline))
                ):
                    return
                self._slips += has_slipped
                gap = self._final_gap

    def learn_from(self, trial: Trial) -> None:
        """Take in what the exact search on a design has found so far."""
        self.state.take_bound_of(trial)
        if trial.is_finished and trial.attained < math.inf:
            self._proof_seconds = trial.proof_seconds

    def remember(self, trial: Trial) -> None:
        for found in trial.worst():
            self.pool.add(found.scenario, found.causes)

    def close(self) -> None:
        for trial in filter(None, (self._trial, self.state.leader)):
            trial.close()
        if self.state.lower == math.inf and len(self._cells) == 1:
            self._held.keep_only_needed(self._cells[0], self.state.settings)
        self._held.list_scenarios_of_cuts()

    def _solve_master(
        self, cell: Cell, gap: float, *, is_relaxed: bool = False
    ) -> Generator[None, None, Proposal]:
        """``cell`` need not be one of those that cover the designs, and then bounds nothing."""
        state, began = self.state, time.monotonic()
        held = self._held.in_master(cell)
        master = self._held.master(held, cell)
        master = replace(master, careful=self._slips > 0, room=_ROOMS[self._slips], is_relaxed=is_relaxed)
        is_milp = not is_relaxed and bool((self.problem.is_integer & (cell.lower < cell.upper)).any())

        def take(bound: float) -> None:
            cell.bound = max(cell.bound, -math.inf if master.room else bound)
            state.raise_lower(min(other.bound for other in self._cells))
            state.report("solving the master", is_routine=True)

        settings = self._time_for_milp(gap) if is_milp else state.settings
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
        take(proposal.bound)
        if self.problem.region.joint.balls:
            proposal = master.with_room(proposal, state.settings)
        self._master_seconds = time.monotonic() - began
        cuts = f", {len(master.cuts):,} cuts" * (self._held.cuts is not None)
        state.report(f"master, {len(held)} scenario(s){cuts}")
        self._held.age(held, proposal)
        return proposal if held or self._held.cuts is not None else replace(proposal, estimate=-math.inf)

    def _time_for_milp(self, gap: float) -> Settings:
        """A master that is stopped in time still gives a design, and leaves time to prove it."""
        settings, remaining = self.state.settings, self.state.settings.remaining()
        if gap > self._final_gap:
            return settings.share(0.3, at_most=max(_LOOSE_SECONDS, self.state.seconds()))
        return settings.within(max(remaining / 2, remaining - 3 * min(self._proof_seconds, 1e9)))

    def _with_integers_relaxed(self) -> Iterator[None]:
        state, cell = self.state, self._cells[0]
        for _ in range(_MAX_RELAXED):
            proposal = yield from self._solve_master(cell, self._final_gap, is_relaxed=True)
            if proposal.design is None or proposal.is_far or state.is_over:
                return
            if self._is_cut_off(proposal.design):
                yield
                continue
            trial = self._try(proposal.design)
            is_refuted = self._separate(trial, proposal, cell)
            yield
            is_late = state.seconds() > 0.1 * state.settings.remaining()
            if (
                not is_refuted
                or is_late
                or trial.attained
                <= proposal.estimate + self.state.settings.margin(proposal.estimate, _RELAXED_GAP)
            ):
                return

    def _with_integers_fixed(self, design: Floats) -> Iterator[None]:
        """Rounds on LPs, while they gain much beside what another choice of the integers may gain."""
        state, whole = self.state, self.problem.is_integer
        if not (self.problem.is_linking & ~whole).any():
            return
        cell = Cell(np.where(whole, design, -np.inf), np.where(whole, design, np.inf))
        while not state.is_over:
            proposal = yield from self._solve_master(cell, self._final_gap)
            if proposal.design is None or proposal.is_far:
                break
            if self._is_cut_off(proposal.design):
                yield
                continue
            trial = self._try(proposal.design)
            is_refuted = self._separate(trial, proposal, cell)
            self._rank(trial)
            yield
            left = self._leading_cost() - proposal.estimate
            if not is_refuted or left < 0.1 * (proposal.estimate - state.lower):
                break
        for known in self.pool.held():
            known.patience *= 4 if known.idle == 0 else 1  # it is what rules out these integers

    def _is_cut_off(self, design: Floats) -> bool:
        return self._held.cuts is not None and self._held.cuts.refute(design, self.state.settings)

    def _try(self, design: Floats) -> Trial:
        state, last = self.state, self._trial
        for trial in filter(None, (last, state.leader)):
            if np.array_equal(trial.design, design):
                break
        else:
            trial = Trial(self.problem, design, state.options, state.needs_proof)
        if last is not None and last is not trial and last is not state.leader:
            last.close()
        self._trial = trial
        return trial

    def _separate(self, trial: Trial, proposal: Proposal, cell: Cell) -> bool:
        """Look for scenarios that beat the master's estimate, by ever slower heuristics. True if any was added."""
        settings, found = self.state.settings, []
        for known in self.pool:
            if not settings.expired():
                found.append(Found(trial.cost_at(known.scenario), known.scenario, known.causes))
        found.sort(key=lambda item: -item.value)
        starts = [item.scenario for item in found if item.value > -math.inf][:_MAX_STARTS]
        found += trial.climb(starts, settings.within(max(0.05, self._master_seconds)))
        if self._add(found, trial, proposal, cell):
            return True
        trial.look(settings.within(np.clip(self._master_seconds, 0.03, 1.0)))
        return self._add(trial.worst(), trial, proposal, cell)

    def _prove(self, trial: Trial, proposal: Proposal, cell: Cell) -> Generator[None, None, bool]:
        """Run the exact search until a scenario beats the master's estimate, and say whether one did."""
        state, estimate, seen = self.state, proposal.estimate, trial.attained
        self.is_proving = True
        for _ in trial.prove():
            self.learn_from(trial)
            if proposal.is_far and state.cost <= estimate + self.state.settings.margin(
                estimate, state.settings.tolerance
            ):
                raise ModelError(UNBOUNDED)
            if state.is_over or trial.attained > max(seen, estimate + self._margin(estimate)):
                break
            state.report("proving a design", is_routine=True)
            yield
        self.is_proving = False
        state.report("exact search")
        return state.is_over or self._add(trial.worst(), trial, proposal, cell)

    def _add(self, found: list[Found], trial: Trial, proposal: Proposal, cell: Cell) -> bool:
        """Give the master those of the scenarios that beat its estimate. True if it lacked any."""
        limit = proposal.estimate + self._margin(proposal.estimate)
        fresh = self._held.add([item for item in found if item.value > limit], trial, cell)
        if fresh and self.problem.protection and not self._held.is_in_master(fresh[0], cell):
            self._cells.remove(cell)
            self._cells += cell.split(self.problem.protectors(fresh[0].scenario))
        return bool(fresh)

    def _rank(self, trial: Trial) -> None:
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
            if leader is not None:
                leader.close()

    def _leading_cost(self) -> float:
        return min(self.state.cost, math.inf if self.state.leader is None else self.state.leader.attained)

    def _open_gap(self) -> float:
        """The relative gap, if the leader's worst scenario is the worst."""
        cost = self._leading_cost()
        return (cost - self.state.lower) / max(1.0, abs(cost)) if math.isfinite(cost) else math.inf

    def _margin(self, value: float) -> float:
        return self.state.settings.margin(value, max(self._final_gap, 1e-12))

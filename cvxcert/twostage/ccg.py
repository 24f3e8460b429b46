"""Column-and-constraint generation (Zeng and Zhao, 2013): a master proposes designs, and scenarios refute them.

Any scenario that beats the master's estimate will do, so the exact search runs only on a design that the
heuristics cannot refute. Early masters are solved loosely, and between two MILPs the rounds go on with the
integers fixed.
"""

import math
import time
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from cvxcert.core.arrays import Floats, stack
from cvxcert.core.tolerances import margin
from cvxcert.errors import ModelError, SolverError
from cvxcert.search.heuristics.local_search import LocalSearch
from cvxcert.search.state import Search
from cvxcert.solvers.pausing import mapped
from cvxcert.solvers.settings import Settings
from cvxcert.twostage.master import Master, Proposal
from cvxcert.twostage.pool import Known
from cvxcert.twostage.protection import Cell, ProtectionCuts
from cvxcert.twostage.state import UNBOUNDED, DesignState
from cvxcert.twostage.trial import Found, Trial

_LOOSE_GAP = 1e-2
_LOOSE_SECONDS = 4.0  # that a loose master gets at least
_ROUND_SIZE = 12_000  # nonzeros that one round may add to the master
_SMALL_MASTER = 3_000  # nonzeros, below which no scenario is dropped
_MAX_ADDED, _MAX_STARTS = 6, 12  # scenarios in a round
_ROOMS = (0.0, 0.0, 1e-9, 1e-7)  # by the number of designs that failed a scenario of their own master


class Generation:
    def __init__(self, state: DesignState) -> None:
        self.state, self.problem, self.pool = state, state.problem, state.pool
        unlimited = np.full(len(self.problem.columns), np.inf)
        self._cells = [Cell(-unlimited, unlimited)]
        self._copy_size = max(1, int(self.problem.is_second_stage.sum()))
        self._final_gap = state.settings.tolerance / 4
        self._slips, self._master_seconds, self._proof_seconds = 0, 0.0, math.inf
        self._trial: Trial | None = None
        first = self._first_scenario()
        self._protection_cuts = ProtectionCuts.of(self.problem, first.scenario)
        for known in self.pool:
            self._hold(known)

    def rounds(self) -> Generator[None, None, None]:
        """Yield after each step, until the gap is closed or nothing more can be learnt."""
        state, problem = self.state, self.problem
        is_loose = problem.is_integer.any() and not problem.protection
        gap = max(_LOOSE_GAP * is_loose, self._final_gap)
        while not state.is_over and self._slips < len(_ROOMS):
            cell = min(reversed(self._cells), key=lambda cell: cell.bound)
            proposal = yield from self._solve_master(cell, gap)
            if state.is_over or any(
                other.bound < cell.bound - self._margin(cell.bound) for other in self._cells
            ):
                continue
            if proposal.design is None:
                if proposal.is_optimal and gap == self._final_gap:
                    return
                gap = self._final_gap if proposal.is_optimal else gap
                continue
            trial = self._try(proposal.design)
            is_refuted = self._separate(trial, proposal, cell)
            yield
            if is_refuted and is_loose:
                yield from self._with_integers_fixed(proposal.design)
                gap = max(min(gap, self._open_gap() / 10), self._final_gap)
            elif not is_refuted and gap > self._final_gap and self._open_gap() > state.settings.tolerance / 2:
                gap = self._final_gap
            elif (
                not is_refuted and not (yield from self._prove(trial, proposal, cell)) and proposal.is_optimal
            ):
                if gap == self._final_gap and trial.attained <= proposal.estimate + self._margin(
                    proposal.estimate
                ):
                    return
                self._slips += gap == self._final_gap
                gap = self._final_gap

    def learn_from(self, trial: Trial) -> None:
        """Take in what the exact search on a design has found so far."""
        self.state.take_bound_of(trial)
        if trial.is_finished:
            self._proof_seconds = trial.proof_seconds

    def remember(self, trial: Trial) -> None:
        for found in trial.worst():
            self.pool.add(found.scenario, found.causes)

    def close(self) -> None:
        for trial in filter(None, (self._trial, self.state.leader)):
            trial.close()

    def keep_only_needed(self) -> None:
        """Drop each scenario without which there is still no design."""
        needed = self.pool.held()
        if len(self._cells) > 1:
            return
        for spare in list(needed):
            rest = [known for known in needed if known is not spare]
            if rest and not self.state.settings.expired():
                turns = self._master(rest, self._cells[0]).solve(self.state.settings, math.inf)
                needed = rest if result_of(turns).bound == math.inf else needed
        self.pool.keep_only(needed)

    def _first_scenario(self) -> Known:
        """One with no failures if there is one, since no design can rule that out."""
        problem, polytope = self.problem, self.problem.region.joint
        protected = np.isin(np.arange(polytope.image.shape[0]), problem.protection.entries)
        local = LocalSearch(Search.of(problem.lp, problem.region, problem.settings), problem.region)
        z = local.linear_oracle(-(protected @ polytope.image)[1:], problem.settings.builtin())
        if z is None:
            raise SolverError("HiGHS found no point of the uncertainty set.")
        return self.pool.add(polytope.scenario(z), polytope.causes(z))

    def _hold(self, known: Known) -> None:
        if self._protection_cuts is not None and known.cut is None:
            known.cut = self._protection_cuts.cut(known.scenario)
        known.hold()

    def _is_in_master(self, known: Known, cell: Cell) -> bool:
        return known.is_held and (
            known.cut is not None or cell.faces(self.problem.protectors(known.scenario))
        )

    def _master(self, held: list[Known], cell: Cell) -> Master:
        cuts = [known.cut for known in held if known.cut is not None]
        return Master(
            self.problem,
            [known.scenario for known in held if known.cut is None],
            stack(cuts) if cuts else None,
            (cell.lower, cell.upper),
            careful=self._slips > 0,
            room=_ROOMS[self._slips],
        )

    def _solve_master(self, cell: Cell, gap: float) -> Generator[None, None, Proposal]:
        """``cell`` need not be one of those that cover the designs, and then bounds nothing."""
        state, began = self.state, time.monotonic()
        held = [known for known in self.pool if self._is_in_master(known, cell)]
        master = self._master(held, cell)
        is_milp = bool((self.problem.is_integer & (cell.lower < cell.upper)).any())

        def take(bound: float) -> None:
            cell.bound = max(cell.bound, -math.inf if master.room else bound)
            state.raise_lower(min(other.bound for other in self._cells))
            state.report("solving the master", is_routine=True)

        settings = self._time_for_milp(gap) if is_milp else state.settings
        proposal = yield from mapped(master.solve(settings, gap), take)
        take(proposal.bound)
        if self.problem.region.joint.balls:
            proposal = _with_room(master, proposal, state.settings)
        self._master_seconds = time.monotonic() - began
        is_large = len(master.scenarios) * self._copy_size > _SMALL_MASTER and not self.problem.protection
        if proposal.binding is not None and is_large and not proposal.is_far:
            for known, binds in zip(
                sorted(held, key=lambda k: k.cut is not None), proposal.binding, strict=True
            ):
                known.age(bool(binds))
        state.report(f"master, {len(held)} scenario(s)")
        return replace(proposal, estimate=-math.inf) if not held else proposal

    def _time_for_milp(self, gap: float) -> Settings:
        """A master that is stopped in time still gives a design, and leaves time to prove it."""
        settings, remaining = self.state.settings, self.state.settings.remaining()
        if gap > self._final_gap:
            return settings.share(0.3, at_most=max(_LOOSE_SECONDS, self.state.seconds()))
        return settings.within(max(remaining / 2, remaining - 3 * min(self._proof_seconds, 1e9)))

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
            trial = self._try(proposal.design)
            is_refuted = self._separate(trial, proposal, cell)
            yield
            left = self._leading_cost() - proposal.estimate
            if not is_refuted or left < 0.1 * (proposal.estimate - state.lower):
                break
        for known in self.pool.held():
            known.patience *= 4 if known.idle == 0 else 1  # it is what rules out these integers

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
        starts = [item.scenario for item in found if math.isfinite(item.value)][:_MAX_STARTS]
        found += trial.climb(starts, settings.within(max(0.05, self._master_seconds)))
        is_refuted = self._add(found, proposal, cell)
        if not is_refuted:
            trial.look(settings.within(np.clip(self._master_seconds, 0.03, 1.0)))
            is_refuted = self._add(trial.worst(), proposal, cell)
        self._rank(trial)
        return is_refuted

    def _prove(self, trial: Trial, proposal: Proposal, cell: Cell) -> Generator[None, None, bool]:
        """Run the exact search until a scenario beats the master's estimate, and say whether one did."""
        state, estimate = self.state, proposal.estimate
        for _ in trial.prove():
            self.learn_from(trial)
            if proposal.is_far and state.cost <= estimate + margin(estimate, state.settings.tolerance):
                raise ModelError(UNBOUNDED)
            if state.is_over or self._add(trial.worst(), proposal, cell):
                break
            state.report("proving a design", is_routine=True)
            yield
        else:
            is_refuted = self._add(trial.worst(), proposal, cell)
            state.report("exact search")
            return is_refuted
        state.report("exact search")
        self._rank(trial)
        return True

    def _add(self, found: list[Found], proposal: Proposal, cell: Cell) -> bool:
        """Give the master the worst of these scenarios that beat its estimate. True if it lacked any."""
        limit, fresh = proposal.estimate + self._margin(proposal.estimate), []
        for item in sorted(found, key=lambda item: -item.value):
            if item.value > limit:
                known = self.pool.add(item.scenario, item.causes)
                fresh += [] if known in fresh or self._is_in_master(known, cell) else [known]
        most = int(np.clip(_ROUND_SIZE // self._copy_size, 1, _MAX_ADDED))
        for known in fresh if self._protection_cuts is not None else fresh[:most]:
            self._hold(known)
        if fresh and not self._is_in_master(fresh[0], cell):
            self._cells.remove(cell)
            self._cells += cell.split(self.problem.protectors(fresh[0].scenario))
        return bool(fresh)

    def _rank(self, trial: Trial) -> None:
        """Make ``trial`` the leader if it is the better design on the scenarios that either has met."""
        state, leader = self.state, self.state.leader
        if leader is not None and leader is not trial and leader.attained < math.inf:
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
        return margin(value, max(self._final_gap, 1e-12))


def _with_room(master: Master, proposal: Proposal, settings: Settings) -> Proposal:
    """Over a curved set, a design that just serves its scenarios touches the set, and cannot be proved to hold."""
    if proposal.design is None or proposal.is_far or master.box is None:
        return proposal
    lower, upper = (np.where(master.problem.is_integer, proposal.design, ends) for ends in master.box)
    roomy = replace(master, box=(lower, upper), careful=True, room=max(master.room, settings.tolerance / 20))
    found = result_of(roomy.solve(settings, settings.tolerance / 4))
    return (
        proposal if found.design is None else replace(proposal, design=found.design, estimate=found.estimate)
    )


def result_of(turns: Generator[float, None, Proposal]) -> Proposal:
    while True:
        try:
            next(turns)
        except StopIteration as end:
            proposal: Proposal = end.value
            return proposal

"""Column-and-constraint generation (Zeng and Zhao, 2013) for ``min over x of max over z of Q(x, z)``.

For any scenarios ``S`` of the set, the master ``min over x of max over z in S of Q(x, z)`` is a lower bound, and
proposes a design ``x``. Separation then looks for a ``z`` at which ``Q(x, z)`` beats the master's estimate, and adds
it to ``S``. A MILP master is slow, so scenarios are gathered on LPs: first with the integers relaxed, and between two
MILPs with the integers fixed.
"""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvxcert.engine.pausing import mapped
from cvxcert.engine.scheduler import finish
from cvxcert.engine.work import work_done
from cvxcert.errors import TimeLimitError
from cvxcert.model.arrays import Floats
from cvxcert.model.tolerances import ACCURACY, RESOLUTION, SOLVER_TOLERANCE, TOLERANCE, gap_between
from cvxcert.questions.design.candidates import Candidates
from cvxcert.questions.design.master import Proposal
from cvxcert.questions.design.restricted_master import DesignNode, RestrictedMaster
from cvxcert.questions.design.separation import Separation
from cvxcert.questions.design.state import DesignState, Guarantee

_LOOSE_GAP = 1e-2
# The slack of the master's linking rows, by the number of designs that have failed a scenario of their own master.
ROOMS = (0.0, 0.0, ACCURACY, SOLVER_TOLERANCE)


@dataclass(frozen=True, eq=False)
class Round:
    """``candidate`` is the master's design, if it had one. The round ``has_learnt`` a scenario or a cut."""

    proposal: Proposal
    candidate: Separation | None = None
    has_learnt: bool = False


class CCG:
    def __init__(self, state: DesignState, master: RestrictedMaster | None = None) -> None:
        self.state, self.problem, self.candidates = state, state.problem, Candidates(state)
        self.master = master or RestrictedMaster(state.problem, state.pool)
        self._final_gap = state.settings.tolerance / 4
        self._misses, self._master_work, self._was_cut_short = 0, 0.0, False
        self._touched: Guarantee | None = None

    def rounds(self) -> Generator[None, None, None]:
        """Yield after each step, until the gap is closed or nothing more can be learnt."""
        state, problem, master = self.state, self.problem, self.master
        is_loose = problem.is_integer.any() and not problem.restated.protection and not master.is_whole
        gap = max(_LOOSE_GAP * is_loose, self._final_gap)
        if (is_loose and master.needs_copies) or (master.is_whole and problem.is_integer.any()):
            yield from self._round(master.nodes[0], 1.0, is_aside=True)  # a first design, however poor
        if is_loose and problem.inner is None:
            yield from self.rounds_while(self._gains_on_relaxation, is_relaxed=True)
            master.drop_idle()
        while not state.is_over and self._misses < len(ROOMS):
            node = min(reversed(master.nodes), key=lambda node: node.bound)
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
                accept = partial(master.add, proposal=proposal, node=node)
                if (yield from self.candidates.prove(candidate, proposal, accept)):
                    continue
                if candidate.attained > proposal.estimate + state.slack(proposal.estimate):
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
            within = node or self.master.nodes[0]
            last = yield from self._round(within, self._final_gap, is_relaxed=is_relaxed, is_aside=True)
            if not last.has_learnt or (last.candidate and not goes_on(last.proposal, last.candidate)):
                return

    def close(self) -> None:
        self.candidates.close()
        if self.state.lower < math.inf and self.master.cuts is not None:
            self.master.list_scenarios(self.master.cuts.points())

    def _round(
        self, node: DesignNode, gap: float, *, is_relaxed: bool = False, is_aside: bool = False
    ) -> Generator[None, None, Round]:
        """Solve the master, and look for scenarios that beat its estimate. An unbounded one ends rounds ``aside``."""
        state, master = self.state, self.master
        proposal = yield from self._solve_master(node, gap, is_relaxed=is_relaxed)
        if state.is_settled or (is_aside and proposal.is_far):
            return Round(proposal)
        if not is_aside and master.bound < node.bound - state.slack(node.bound):
            return Round(proposal, has_learnt=True)  # that another node is now the most promising
        if proposal.design is None or proposal.values is None or (state.is_over and state.leader):
            return Round(proposal)
        if master.cuts is not None and master.cuts.refute(proposal.values):
            yield
            return Round(proposal, has_learnt=not state.is_over)
        if master.is_exact and is_relaxed:
            return Round(proposal)
        candidate = self.candidates.of(proposal.design, "generation")
        may_lead = not is_relaxed and not proposal.is_far
        state.leader = state.leader or (candidate if may_lead else None)  # in case the limit comes now
        accept = partial(master.add, proposal=proposal, node=node)
        is_refuted = not master.is_exact and self.candidates.refute(
            candidate, proposal, accept, self._master_work
        )
        if not is_relaxed:
            self.candidates.rank(candidate)
        yield
        return Round(proposal, candidate, is_refuted and not state.is_over)

    def _solve_master(
        self, node: DesignNode, gap: float, *, is_relaxed: bool = False
    ) -> Generator[None, None, Proposal]:
        """``node`` need not be one of those that cover the designs, and then bounds nothing."""
        state, best, began, cuts = self.state, self.state.best, work_done(), self.master.cuts
        if cuts is not None and best is not None and best is not self._touched and not best.search:
            self._touched, v = best, np.zeros(len(self.problem.lp.nonneg) + 1)  # a design of the RLT
            v[0], v[self.problem.columns] = 1.0, best.design
            cuts.add(cuts.robust.tangents(v))
        members = self.master.in_master(node)
        master = self.master.master(members, node)
        master = replace(master, careful=self._misses > 0, room=ROOMS[self._misses], is_relaxed=is_relaxed)
        is_milp = not is_relaxed and bool((self.problem.is_integer & (node.lower < node.upper)).any())

        def take(bound: float) -> None:
            node.bound = max(node.bound, -math.inf if master.room else bound)
            state.raise_lower(self.master.bound)
            state.report("solving the master", is_routine=True)

        # A MILP that is stopped still gives a design. Its budget grows with the run, so it ends in the end.
        is_hurried = is_milp and (gap > self._final_gap or state.leader is None)
        settings = state.settings.with_budget(max(4.0, state.settings.work()) if is_hurried else math.inf)
        guess = None if state.leader is None else state.leader.design
        proposal = yield from mapped(
            master.solve(settings, gap, guess), lambda b: take(b) if b < math.inf else None
        )
        self._was_cut_short = settings.expired() and not proposal.is_optimal
        take(proposal.bound)
        proposal = master.with_room(proposal, self._room_for(proposal), state.settings)
        self._master_work = work_done() - began
        of_cuts = f", {len(cuts.cuts):,} cuts ({cuts.kind})" if cuts is not None and cuts.kind else ""
        state.report(f"master, {len(members)} scenario(s){of_cuts}")
        self.master.age(members, proposal)
        return proposal if members or not self.master.needs_copies else replace(proposal, estimate=-math.inf)

    def _room_for(self, proposal: Proposal) -> float:
        """A design that just serves its scenarios touches a curved set, and cannot be proved to hold.

        And a row without recourse has nothing to make up for the rounding in a design that is not of short decimals.
        """
        if self.problem.region.joint.balls:
            return self.state.settings.tolerance / 20
        is_short = proposal.design is None or (proposal.design == proposal.design.round(6)).all()
        return RESOLUTION if self.master.is_exact and not is_short else 0.0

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
            return state.leading_cost - proposal.estimate >= 0.1 * (proposal.estimate - state.lower)

        yield from self.rounds_while(gains_much, node)
        for known in state.pool.in_master():
            known.max_idle *= 4 if known.idle == 0 else 1  # it is what rules out these integers

    def _open_gap(self) -> float:
        """The relative gap, if the leader's worst scenario is the worst."""
        return gap_between(self.state.lower, self.state.leading_cost, TOLERANCE, self.state.settings.unit)


def name_the_clash(state: DesignState, master: RestrictedMaster) -> None:
    """No design holds. Leave in the pool a few scenarios that no design serves together, or none if that takes long.

    A counterpart stands for many scenarios, so the rounds go on without those until the master has no solution again.
    """
    if master.cuts is None:
        return
    settings = replace(state.settings.with_budget(3.0 + 3 * state.settings.work()), verbose=False)
    again = DesignState(replace(state.problem, settings=settings), state.options, pool=state.pool)
    master.cuts.stop_ranging()
    master.nodes[0].bound = -math.inf
    with suppress(TimeLimitError), closing(CCG(again, master)) as generation:
        finish(generation.rounds())
    if again.lower == math.inf:
        master.keep_only_needed(settings)
    else:
        state.pool.keep_only([])

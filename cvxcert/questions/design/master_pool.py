"""What the master holds: a copy of the recourse for some scenarios, and cuts for others."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvxcert.engine.settings import Settings
from cvxcert.model.tolerances import ACCURACY
from cvxcert.questions.design.cuts.feasibility import FeasibilityCuts, suits_cuts
from cvxcert.questions.design.cuts.protection import DesignNode, ProtectionCuts, mildest_scenario
from cvxcert.questions.design.master import Master, Proposal
from cvxcert.questions.design.pool import PooledScenario, ScenarioPool
from cvxcert.questions.design.problem import TwoStage
from cvxcert.questions.design.separation import Found, Separation

_ROUND_SIZE = 12_000  # nonzeros that one round may add to the master
_MAX_ADDED = 6  # copies in a round
_SMALL_MASTER = 3_000  # nonzeros, below which no scenario is dropped
_MAX_CUT_OFF = 3  # times that a scenario gets cuts, before it gets a copy


class MasterPool:
    def __init__(self, problem: TwoStage, pool: ScenarioPool) -> None:
        self.problem, self.pool = problem, pool
        self.protection_cuts = ProtectionCuts.of(problem)
        self.cuts = FeasibilityCuts(problem) if self.protection_cuts is None and suits_cuts(problem) else None
        self._copy_size = max(1, int(problem.is_second_stage.sum()))
        protection = problem.protection if self.protection_cuts is None else self.protection_cuts.protection
        pool.add(*mildest_scenario(problem, protection))
        self._objective = -math.inf
        for known in pool:
            self._enter(known)
            known.is_in_master = self.cuts is None

    def in_master(self, node: DesignNode) -> list[PooledScenario]:
        """The scenarios with a copy, and then those with a cut of their own."""
        members = (known for known in self.pool if self.contains(known, node))
        return sorted(members, key=lambda known: known.cut is not None)

    def contains(self, known: PooledScenario, node: DesignNode) -> bool:
        return known.is_in_master and (
            known.cut is not None or node.faces(self.problem.protectors(known.scenario))
        )

    def master(self, members: Sequence[PooledScenario], node: DesignNode) -> Master:
        cuts = [known.cut for known in members if known.cut is not None]
        cuts += [] if self.cuts is None else [entry.cut for entry in self.cuts.entries]
        copied = [known.scenario for known in members if known.cut is None]
        return Master(self.problem, copied, cuts, (node.lower, node.upper))

    def age(self, members: Sequence[PooledScenario], proposal: Proposal) -> None:
        """Let go of what has not bound for some rounds, but not while the objective stalls, or they would cycle."""
        if proposal.binding is None or proposal.is_far or self.problem.protection or self.protection_cuts:
            return
        has_moved = abs(proposal.estimate - self._objective) > self.problem.settings.margin(
            proposal.estimate, ACCURACY
        )
        self._objective = proposal.estimate
        if self.cuts is not None:
            self.cuts.age(proposal.binding[len(members) :], has_moved)
        for known, binds in zip(members, proposal.binding, strict=False):
            known.age(bool(binds), has_moved and len(members) * self._copy_size > _SMALL_MASTER)

    def drop_idle(self) -> None:
        """Before the first MILP, for which every large copy counts."""
        if self._copy_size > _ROUND_SIZE // 2:
            for known in self.pool.in_master():
                known.is_in_master = not known.idle

    def add(self, found: Sequence[Found], candidate: Separation, node: DesignNode) -> list[PooledScenario]:
        """Take in the worst of these scenarios. Returns those that the node's master lacked, the worst first."""
        fresh: list[PooledScenario] = []
        for item in sorted(found, key=lambda item: (-item.value, -item.violation)):
            scenario = item.scenario
            if self.protection_cuts is not None:
                scenario = self.protection_cuts.effective(scenario, candidate.design)
            known = self.pool.add(scenario, item.causes)
            fresh += [] if known in fresh or self.contains(known, node) else [known]
        copied = fresh
        if self.cuts is not None and fresh:
            for known in fresh:
                known.times_cut_off += 1
                self.cuts.learn(candidate.design, known.scenario)
            if self.cuts.separate(candidate.design, self.problem.settings):
                copied = [known for known in fresh[:1] if known.times_cut_off > _MAX_CUT_OFF]
        most = int(np.clip(_ROUND_SIZE // self._copy_size, 1, _MAX_ADDED))
        for known in copied if self.protection_cuts is not None else copied[:most]:
            self._enter(known)
        return fresh

    def list_scenarios_of_cuts(self) -> None:
        for scenario, causes in () if self.cuts is None else self.cuts.scenarios():
            self.pool.add(scenario, causes).was_in_master = True

    def keep_only_needed(self, node: DesignNode, settings: Settings) -> None:
        """The master has no solution. Find by bisection a part of it that has none, and of which all is needed."""
        members = self.in_master(node)
        whole = self.master(members, node)
        copies = len(whole.scenarios)
        count = copies + len(whole.cuts)

        def is_infeasible(items: list[int]) -> bool:
            scenarios = [whole.scenarios[k] for k in items if k < copies]
            cuts = [whole.cuts[k - copies] for k in items if k >= copies]
            return replace(whole, scenarios=scenarios, cuts=cuts).solved(settings, gap=1e6).bound == math.inf

        needed: list[int] = []
        while count and not (needed and is_infeasible(needed)):
            count = bisect_left(range(count - 1), True, key=lambda k: is_infeasible([*needed, *range(k + 1)]))
            needed.append(count)
            if settings.expired():
                needed += range(count)
                break
        self.pool.keep_only([members[k] for k in needed if k < len(members)])
        if self.cuts is not None:
            self.cuts.entries = [
                replace(self.cuts.entries[k - len(members)], idle=0) for k in needed if k >= len(members)
            ]

    def _enter(self, known: PooledScenario) -> None:
        if self.protection_cuts is not None and known.cut is None:
            known.cut = self.protection_cuts.cut(known.scenario)
        known.enter()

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
            self._hold(known)
            known.is_held = self.cuts is None

    def in_master(self, cell: DesignNode) -> list[PooledScenario]:
        """The scenarios with a copy, and then those with a cut of their own."""
        held = (known for known in self.pool if self.is_in_master(known, cell))
        return sorted(held, key=lambda known: known.cut is not None)

    def is_in_master(self, known: PooledScenario, cell: DesignNode) -> bool:
        return known.is_held and (
            known.cut is not None or cell.faces(self.problem.protectors(known.scenario))
        )

    def master(self, held: Sequence[PooledScenario], cell: DesignNode) -> Master:
        cuts = [known.cut for known in held if known.cut is not None]
        cuts += [] if self.cuts is None else [entry.cut for entry in self.cuts.entries]
        copied = [known.scenario for known in held if known.cut is None]
        return Master(self.problem, copied, cuts, (cell.lower, cell.upper))

    def age(self, held: Sequence[PooledScenario], proposal: Proposal) -> None:
        """Let go of what has not bound for some rounds, but not while the objective stalls, or they would cycle."""
        if proposal.binding is None or proposal.is_far or self.problem.protection or self.protection_cuts:
            return
        has_moved = abs(proposal.estimate - self._objective) > self.problem.settings.margin(
            proposal.estimate, ACCURACY
        )
        self._objective = proposal.estimate
        if self.cuts is not None:
            self.cuts.age(proposal.binding[len(held) :], has_moved)
        for known, binds in zip(held, proposal.binding, strict=False):
            known.age(bool(binds), has_moved and len(held) * self._copy_size > _SMALL_MASTER)

    def drop_idle(self) -> None:
        """Before the first MILP, for which every large copy counts."""
        if self._copy_size > _ROUND_SIZE // 2:
            for known in self.pool.held():
                known.is_held = not known.idle

    def add(self, found: Sequence[Found], trial: Separation, cell: DesignNode) -> list[PooledScenario]:
        """Take in the worst of these scenarios. Returns those that the cell's master lacked, the worst first."""
        fresh: list[PooledScenario] = []
        for item in sorted(found, key=lambda item: (-item.value, -item.violation)):
            scenario = item.scenario
            if self.protection_cuts is not None:
                scenario = self.protection_cuts.effective(scenario, trial.design)
            known = self.pool.add(scenario, item.causes)
            fresh += [] if known in fresh or self.is_in_master(known, cell) else [known]
        copied = fresh
        if self.cuts is not None and fresh:
            for known in fresh:
                known.times_cut_off += 1
                self.cuts.learn(trial.design, known.scenario)
            if self.cuts.separate(trial.design, self.problem.settings):
                copied = [known for known in fresh[:1] if known.times_cut_off > _MAX_CUT_OFF]
        most = int(np.clip(_ROUND_SIZE // self._copy_size, 1, _MAX_ADDED))
        for known in copied if self.protection_cuts is not None else copied[:most]:
            self._hold(known)
        return fresh

    def list_scenarios_of_cuts(self) -> None:
        for scenario, causes in () if self.cuts is None else self.cuts.scenarios():
            self.pool.add(scenario, causes).was_held = True

    def keep_only_needed(self, cell: DesignNode, settings: Settings) -> None:
        """The master has no solution. Find by bisection a part of it that has none, and of which all is needed."""
        held = self.in_master(cell)
        whole = self.master(held, cell)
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
        self.pool.keep_only([held[k] for k in needed if k < len(held)])
        if self.cuts is not None:
            self.cuts.entries = [
                replace(self.cuts.entries[k - len(held)], idle=0) for k in needed if k >= len(held)
            ]

    def _hold(self, known: PooledScenario) -> None:
        if self.protection_cuts is not None and known.cut is None:
            known.cut = self.protection_cuts.cut(known.scenario)
        known.hold()

"""The master of column-and-constraint generation: a copy of the recourse for some scenarios, and cuts for others.

Protection that cannot be written in the rows has no master without a big M. So a tree divides the designs by what they
protect, and a node's master holds the scenarios that none of its designs rules out (Scaparra and Church, 2008).
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxcert.engine.settings import Settings
from cvxcert.model.arrays import Floats, Ints
from cvxcert.model.tolerances import ACCURACY
from cvxcert.questions.design.cuts.pool import CutPool
from cvxcert.questions.design.master import Master, Proposal
from cvxcert.questions.design.pool import PooledScenario, ScenarioPool
from cvxcert.questions.design.problem import TwoStage
from cvxcert.questions.design.separation import Found
from cvxcert.questions.design.warm_start import WarmStart

_ROUND_SIZE = 12_000  # nonzeros that one round may add to the master
_MAX_ADDED = 6  # copies in a round
_SMALL_MASTER = 3_000  # nonzeros, below which no scenario is dropped
_MAX_CUT_OFF = 3  # times that a scenario gets cuts, before it gets a copy


@dataclass(eq=False)
class DesignNode:
    """The designs between ``lower`` and ``upper``, none of which costs less than ``bound``."""

    lower: Floats
    upper: Floats
    bound: float = -math.inf

    def split(self, protectors: Ints) -> list["DesignNode"]:
        """A node for each entry that may be the first to rule out a scenario, and one in which none does."""
        nodes, upper = [], self.upper.copy()
        for j in protectors[upper[protectors] > 0]:
            lower = np.where(np.arange(len(upper)) == j, 1.0, self.lower)
            nodes.append(DesignNode(lower, upper.copy(), self.bound))
            upper[j] = 0.0
        return [*nodes, DesignNode(self.lower, upper, self.bound)]


class RestrictedMaster:
    def __init__(self, problem: TwoStage, pool: ScenarioPool) -> None:
        self.problem, self.pool, self._stages = problem, pool, problem.restated
        unlimited = np.full(len(problem.columns), np.inf)
        self.nodes, self._base = [DesignNode(-unlimited, unlimited)], pool.add(*problem.mildest)
        has_cuts = problem.inner is None and not self._stages.protection
        self.cuts = CutPool(self._stages, self._base.scenario) if has_cuts else None
        self._copy_size, self._objective = max(1, int(self._stages.is_second_stage.sum())), -math.inf
        self._warm = WarmStart()
        self.needs_copies = self.cuts is None or (self.cuts.has_recourse and self.cuts.rays is None)
        for known in pool:
            known.is_in_master = self.needs_copies
            known.was_in_master |= self.needs_copies
        if self.cuts is not None and self.cuts.determined is not None:
            self._base.max_idle = math.inf

    @property
    def is_exact(self) -> bool:
        """Whether the cuts say all that the scenarios do."""
        return self.cuts is not None and not self.cuts.has_recourse

    @property
    def is_whole(self) -> bool:
        """Whether the first cuts do, so that one master settles the design."""
        return self.cuts is not None and self.is_exact and self.cuts.robust.is_exact

    @property
    def bound(self) -> float:
        return min(node.bound for node in self.nodes)

    def in_master(self, node: DesignNode) -> list[PooledScenario]:
        members = (known for known in self.pool if self._contains(known, node))
        return sorted(members, key=lambda known: known is not self._base)

    def _contains(self, known: PooledScenario, node: DesignNode) -> bool:
        may_rule_out = self._stages.protection and node.upper[self.problem.protectors(known.scenario)].any()
        return known.is_in_master and not may_rule_out

    def master(self, members: Sequence[PooledScenario], node: DesignNode) -> Master:
        scenarios, cuts = [known.scenario for known in members], self.cuts.cuts if self.cuts else None
        return Master(self.problem, scenarios, cuts, (node.lower, node.upper), warm=self._warm)

    def age(self, members: Sequence[PooledScenario], proposal: Proposal) -> None:
        """Let go of what has not bound for some rounds, but not while the objective stalls, or they would cycle."""
        if proposal.binding is None or proposal.values is None or proposal.is_far or self.cuts is None:
            return
        noise = self.problem.settings.margin(proposal.estimate, ACCURACY)
        has_moved = abs(proposal.estimate - self._objective) > noise
        self._objective, self.cuts.values = proposal.estimate, proposal.values
        self.cuts.age(proposal.binding[len(members) :], has_moved)
        may_leave = (
            has_moved and len(members) * self._copy_size > _SMALL_MASTER and not self.problem.protection
        )
        for known, binds in zip(members, proposal.binding, strict=False):
            known.age(bool(binds), may_leave)

    def drop_idle(self) -> None:
        """Before the first MILP, for which every large copy counts."""
        if self._copy_size > _ROUND_SIZE // 2:
            for known in self.pool.in_master():
                known.is_in_master = not known.idle or known.max_idle == math.inf

    def add(self, found: Sequence[Found], proposal: Proposal, node: DesignNode) -> bool:
        """Take in the worst of these scenarios. True if the node's master lacked any."""
        ranked = sorted(found, key=lambda item: (-item.value, -item.violation))
        pooled = dict.fromkeys(self.pool.add(item.scenario, item.causes) for item in ranked)
        copied = fresh = [known for known in pooled if not self._contains(known, node)]
        if self.cuts is not None and self.cuts.rays is not None and fresh and proposal.values is not None:
            for known in fresh:
                known.times_cut_off += 1
            self.cuts.rays.learn([(proposal.values[self._stages.columns], known.scenario) for known in fresh])
            if self.cuts.separate(proposal.values):
                copied = [known for known in fresh[:1] if known.times_cut_off > _MAX_CUT_OFF]
        for known in copied[: np.clip(_ROUND_SIZE // self._copy_size, 1, _MAX_ADDED)]:
            known.enter()
        if fresh and self._stages.protection and not self._contains(fresh[0], node):
            self.nodes.remove(node)
            self.nodes += node.split(self.problem.protectors(fresh[0].scenario))
        return bool(fresh)

    def list_scenarios(self, points: list[Floats]) -> None:
        polytope = self.problem.region.joint
        for z in points:
            self.pool.add(polytope.scenario(z), polytope.causes(z)).was_in_master = True

    def keep_only_needed(self, settings: Settings) -> None:
        """The master has no solution. Find by bisection a part of it that has none, and of which all is needed."""
        assert self.cuts is not None
        members = self.in_master(self.nodes[0])
        whole, copies, cuts = self.master(members, self.nodes[0]), len(members), self.cuts.cuts
        always = [0] if self.cuts.determined else []

        def solved(items: Sequence[int]) -> Proposal:
            chosen = np.isin(np.arange(copies + len(cuts)), [*always, *items])
            scenarios = [whole.scenarios[k] for k in np.flatnonzero(chosen[:copies]).tolist()]
            part = replace(whole, scenarios=scenarios, cuts=cuts.take(chosen[copies:]))
            return part.solved(settings, gap=1e6)

        def clash(items: Sequence[int]) -> bool:
            return solved(items).bound == math.inf

        needed, left = list[int](), list(range(copies + len(cuts)))
        if (ray := solved(left).binding) is not None and clash(some := np.flatnonzero(ray).tolist()):
            left = some
        while left and not settings.expired() and not (needed and clash(needed)):
            last = bisect_left(range(len(left) - 1), True, key=lambda k: clash(needed + left[: k + 1]))
            if not settings.expired():
                needed, left = [*needed, left[last]], left[:last]
        chosen = np.isin(np.arange(copies + len(cuts)), [*always, *needed, *left * settings.expired()])
        self.pool.keep_only([members[k] for k in np.flatnonzero(chosen[:copies])])
        self.list_scenarios(self.cuts.points(chosen[copies:]))

"""Benders cuts, and the LP over the first stage that holds them in place of copies of the recourse.

The recourse's cost ``Q(x, z)`` is convex in the design. So a solve at ``(x0, z)`` with the subgradient ``g`` gives

    worst >= Q(x0, z) + g @ (x - x0),

and the phase-one LP gives the same with 0 for ``worst`` where ``z`` has no recourse.

If ``worst >= least`` is known, flipping one binary need never take a cut below ``least``, and its slope is cut down to
that. This tames a big M. It also states protection that is not in the rows: a protected failure voids the cut.
"""

import math
from collections.abc import Generator, Iterable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxcert.engine.pausing import mapped
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Floats, Ints, with_one
from cvxcert.model.tolerances import ACCURACY, RESOLUTION, ROUNDING
from cvxcert.questions.design.candidates import Candidates
from cvxcert.questions.design.master import Master, Proposal, tidied
from cvxcert.questions.design.master_solver import MasterSolver
from cvxcert.questions.design.pool import PooledScenario
from cvxcert.questions.design.separation import Separation
from cvxcert.solvers.node_lp import NodeLP, NodeSolution

_SPARE_ROWS = 150  # beyond a basis, at which the LP drops its stalest cuts
_ADDED = 25  # violated cuts, before the LP is solved again


class Stalled(Exception):
    """Cuts cannot go on, as where the first stage is unbounded or rounding decides. The other forms can."""


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A design's ``cost`` in a scenario. The cut is ``weight * worst >= value + slopes @ (x - design)``."""

    cost: float
    known: PooledScenario
    design: Floats
    value: float
    slopes: Floats
    weight: float


def benders_cuts(candidates: Candidates) -> Generator[None, None, "BendersCuts"]:
    """No cuts yet, and for ``least`` the least cost that any design leaves in one scenario."""
    problem = candidates.state.problem
    if len(problem.restated.protectors(problem.mildest[0])):  # then some designs do not meet that scenario
        raise Stalled
    one = Master(problem, [problem.mildest[0]], is_relaxed=True)
    program, worst = one.program()[0], len(problem.restated.columns)
    only_worst = replace(program, objective=1.0 * (np.arange(len(program.objective)) == worst + 1))
    turns = MasterSolver(only_worst, one.units, problem.units.objective, problem.settings).solve(0.0)
    if not math.isfinite(least := (yield from mapped(turns, lambda _: None)).bound):
        raise Stalled
    return BendersCuts(candidates, least)


class BendersCuts:
    """A cut is a dense row on ``(1, x, worst)``, where ``x`` is the first stage of ``problem.restated``."""

    _lp: NodeLP
    _loaded: Ints  # the cuts that the LP holds
    _sizes: Floats  # of each cut's terms

    def __init__(self, candidates: Candidates, least: float) -> None:
        self._candidates, self._problem = candidates, (problem := candidates.state.problem)
        self._stages, self._least = problem.restated, least
        self._mildest = candidates.pool.add(*problem.mildest)
        master = Master(problem, [])
        self.program, self._units = (program := master.program()[0]), master.units
        self.is_binary = (program.integer & (program.lower == 0) & (program.upper == 1))[:-1]
        self._dearest = program.objective[0] + self._highest(program.objective[None, 1:-1])[0]
        self.rows, self._sources = np.zeros((0, len(program.objective))), list[PooledScenario]()
        self._last_used, self._solves = np.zeros(0), 0
        self._load(np.zeros(0, np.intp))

    def raise_least(self, lower: float) -> None:
        """``lower`` bounds the whole objective."""
        if (least := lower - self._dearest) > self._least + 0.02 * abs(self._least):
            self._least, slopes = least, -self.rows[:, 1:-1]
            room = np.maximum(self._highest(slopes) - self.rows[:, 0] - self.rows[:, -1] * least, 0.0)
            cut = np.where(self.is_binary, np.clip(slopes, -room[:, None], room[:, None]), slopes)
            self.rows[:, 0] -= np.maximum(slopes - cut, 0.0).sum(axis=1)
            self.rows[:, 1:-1] = -cut
            self._load(self._loaded)

    def solve(self, lower: Floats, upper: Floats, cutoff: float = math.inf) -> NodeSolution:
        """The LP with all cuts. Only those that its solutions violate are loaded."""
        lower, self._solves = np.append(lower[:-1], self._least), self._solves + 1
        if len(self._loaded) > _SPARE_ROWS + 2 * len(lower):
            by_use = np.argsort(-self._last_used[self._loaded], kind="stable")
            self._load(self._loaded[by_use[: len(by_use) // 2]])
        while True:
            found = self._lp.solve(lower, upper, self._problem.settings, cutoff)
            if found.multipliers is not None:
                binding = found.multipliers[self.program.rows.shape[0] :] != 0
                self._last_used[self._loaded[binding]] = self._solves
            if found.values is None or found.bound >= cutoff:
                return found
            charge(5e-5 + 1e-9 * self.rows.size)
            misses = self.rows @ with_one(found.values) / self._sizes
            misses[self._loaded] = 0.0
            if not len(added := np.flatnonzero(misses < -ACCURACY)):
                return found
            added = added[np.argsort(misses[added])[:_ADDED]]
            self._lp.add_rows(self.rows[added])
            self._loaded, self._last_used[added] = np.append(self._loaded, added), self._solves

    def likely_worst(self, x: Floats, count: int) -> list[PooledScenario]:
        """Among the scenarios that a design leaves, those whose cuts are highest there."""
        by_height, stages = np.argsort(self.rows[:, :-1] @ with_one(x))[: 5 * count], self._stages
        charge(1e-4 + 1e-9 * self.rows.size)
        ranked = dict.fromkeys([*(self._sources[k] for k in by_height.tolist()), self._mildest])
        left = [k for k in ranked if not (stages.protection and x[stages.protectors(k.scenario)].any())]
        return left[:count]

    def try_out(self, x: Floats, estimate: float, form: str, work: float = 0.0) -> float:
        """Make a candidate of a design, and return its cost in the worst scenario that the heuristics find."""
        candidate = self._candidate(x, form)
        self._candidates.refute(candidate, Proposal(-math.inf, candidate.design, estimate), work=work)
        self._candidates.rank(candidate)
        return self._cut_if_refuted(candidate, x, estimate)

    def prove(self, x: Floats, estimate: float, form: str) -> Generator[None, None, float]:
        """The same by the exact search."""
        candidate = self._candidate(x, form)
        yield from self._candidates.prove(candidate, Proposal(-math.inf, candidate.design, estimate))
        return self._cut_if_refuted(candidate, x, estimate)

    def _candidate(self, x: Floats, form: str) -> Separation:
        return self._candidates.of(tidied(self._problem, x, self.program), form)

    def _cut_if_refuted(self, candidate: Separation, x: Floats, estimate: float) -> float:
        state = self._candidates.state
        if state.is_over or candidate.attained <= estimate + state.slack(estimate):
            return estimate
        self.add(self.evaluated(x, max(state.pool, key=lambda known: candidate.cost_at(known.scenario))))
        return candidate.attained

    def evaluated(self, x: Floats, known: PooledScenario) -> Evaluation:
        stages = self._stages
        stages.settings.raise_if_expired()
        if (optimum := stages.subproblem.solve(x, known.scenario)).has_point:
            cost = float(self.program.objective @ with_one(np.append(x, optimum.lower)))
            return Evaluation(cost, known, x, optimum.lower, stages.subproblem.design_slopes(), 1.0)
        if optimum.lower < math.inf or not 0 < (violation := stages.violation(x, known.scenario)) < math.inf:
            raise Stalled
        return Evaluation(math.inf, known, x, violation, stages.phase_one.design_slopes(), 0.0)

    def cut_at(self, x: Floats, scenarios: Iterable[PooledScenario], cutoff: float) -> float:
        """The cost of a design over these scenarios, or the first that reaches ``cutoff``. That one gives a cut."""
        worst = None
        for known in scenarios:
            found = self.evaluated(x, known)
            if (worst := found if worst is None or found.cost > worst.cost else worst).cost >= cutoff:
                break
        if worst is None:
            raise Stalled
        self.add(worst)
        return worst.cost

    def add(self, cut: Evaluation) -> None:
        """The slopes of binaries are cut down before they are summed, so a big M leaves no rounding.

        A slope is noise only if it is small beside the costs of good designs, which a penalty in ``value`` may dwarf.
        """
        x, value = cut.design, cut.value - ROUNDING * abs(cut.value)
        size = min(abs(value), max(abs(self._least), self._problem.settings.unit))
        protects = np.isin(np.arange(len(x)), self._stages.protectors(cut.known.scenario))
        slopes = cut.slopes * (abs(cut.slopes) * self._units[:-1] > RESOLUTION * size)
        flips = (self.is_binary | protects) * (1 - 2 * x)
        gains, others = np.where(protects, -np.inf, slopes * flips), slopes * (flips == 0)
        highest = value + np.maximum(gains, 0.0).sum() + self._highest(others[None])[0] - others @ x
        slopes = others + flips * np.maximum(gains, min(cut.weight * self._least - highest, 0.0))
        if not np.isfinite(slopes).all():
            raise Stalled
        self.rows = np.vstack([self.rows, np.r_[slopes @ x - value, -slopes, cut.weight]])
        self._sources.append(cut.known)
        self._last_used, cut.known.was_in_master = np.append(self._last_used, self._solves), True
        self._sizes = np.append(self._sizes, abs(self.rows[-1]) @ with_one(self._units))

    def _highest(self, slopes: Floats) -> Floats:
        """The most that each of these linear functions of the design can be within its bounds."""
        ends = np.where(slopes > 0, self.program.upper[:-1], self.program.lower[:-1])
        return np.asarray((slopes * np.where(slopes == 0, 0.0, ends)).sum(axis=1))

    def _load(self, chosen: Ints) -> None:
        self._loaded, self._sizes = chosen, abs(self.rows) @ with_one(self._units)
        program = self.program.with_rows(sp.csr_array(self.rows[chosen]))
        self._lp = NodeLP(program, self._units, self._problem.units.objective)

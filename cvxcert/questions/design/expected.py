"""The design with the least expected cost. Masters bound it from below, and each design is evaluated on its own.

With ``cost[s]`` the cost of a copy of the recourse for the scenario ``s`` of the group ``g``, a master is

    minimise   c @ x + radius * price + weights @ t   subject to   t[g] >= cost[s] - distances[s] * price.

For a mean, each scenario is a group, and there is no price. For the mean of a tail, the price is the quantile, the
radius and the distances are 1, and ``t >= 0`` (Rockafellar and Uryasev, 2000). In a Wasserstein ball, a group is the
places found for one sample, and ``price >= 0``.
"""

import math
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from itertools import takewhile

import numpy as np

from cvxcert.engine.bound import Bound
from cvxcert.engine.scheduler import finish
from cvxcert.engine.settings import Settings
from cvxcert.errors import ModelError, SizeError
from cvxcert.model.arrays import Floats, Ints, assembled, power_of_two
from cvxcert.model.program import Program
from cvxcert.questions.design.ccg import ROOMS
from cvxcert.questions.design.master import Master, Proposal
from cvxcert.questions.design.state import UNBOUNDED, DesignState, Guarantee
from cvxcert.questions.design.warm_start import Names, WarmStart
from cvxcert.questions.expectation.outcomes import InfeasibleScenario, optima_at
from cvxcert.questions.expectation.wasserstein import Transport, WorstDistribution
from cvxcert.questions.probability.estimate import Atoms
from cvxcert.questions.probability.mass import SMALLEST
from cvxcert.recourse.protocol import Recourse
from cvxcert.uncertainty.distributions.states import States

_LARGE_MASTER = 300_000  # nonzeros, which take a few seconds


@dataclass(frozen=True, eq=False, kw_only=True)
class MeanMaster(Master):
    """``t`` and the price follow the variables of a master, whose worst cost stays 0."""

    groups: Ints
    weights: Floats
    distances: Floats
    radius: float
    is_tail: bool = False

    @cached_property
    def units(self) -> Floats:
        unit, longest = self.problem.units.objective, max(self.distances.max(), self.radius) or 1.0
        return np.concatenate(
            [super().units, np.full(len(self.weights), unit), [unit / power_of_two(longest)]]
        )

    def program(self) -> tuple[Program, Ints, Names]:
        program, owner, (row_names, column_names) = super().program()
        worst, price = int(self._places[-1]), len(self.units)
        t = np.arange(price - len(self.weights), price)
        costs = program.rows[:, [worst]].nonzero()[0]
        parts = [
            (costs, worst, -1.0),
            (costs, t[self.groups[owner[costs]]], 1.0),
            (costs, price, self.distances[owner[costs]]),
        ]
        program.objective[t], program.objective[price] = self.weights, self.radius
        program.lower[worst - 1] = program.upper[worst - 1] = 0.0
        program.lower[price - 1 if self.is_tail else t - 1] = -math.inf
        rows, names = program.rows + assembled(parts, program.rows.shape), -1 - np.arange(len(t) + 1)
        return replace(program, rows=rows), owner, (row_names, np.append(column_names, names))


def design_for_mean(state: DesignState, source: States | Transport, tail: float) -> None:
    """A design that teaches the master nothing and leaves a gap has failed by rounding, and the next gets room."""
    form = _Moves(state, source) if isinstance(source, Transport) else _Listed(state, source, tail)
    misses = 0
    while not state.is_over and misses < len(ROOMS):
        master = replace(form.master(), careful=misses > 0, room=ROOMS[misses])
        proposal = master.solved(state.settings, state.settings.tolerance / 4)
        state.raise_lower(proposal.bound if proposal.bound < math.inf else -math.inf)
        has_learnt = state.is_settled or form.learn(proposal)
        state.report(f"master, {len(master.scenarios):,} scenario(s)")
        if has_learnt or state.settings.expired():
            continue
        if proposal.is_far:
            raise ModelError(UNBOUNDED.replace("worst case", "expected cost"))
        if proposal.design is None and proposal.is_optimal and proposal.bound < 0 and not master.room:
            raise ModelError("The problem is unbounded in one of the scenarios. Bound its recourse.")
        if proposal.bound == math.inf:
            state.raise_lower(math.inf)
            state.best = None
            for k, scenario in enumerate(master.scenarios):
                state.pool.add(scenario).was_in_master = proposal.binding is None or proposal.binding[k]
            return
        misses += 1


def _recourse_at(state: DesignState, design: Floats, settings: Settings) -> Recourse:
    return state.problem.recourse_for(design, state.problem.region.joint.entry_magnitudes(), settings)


def _offer(state: DesignState, design: Floats, lower: float, upper: float) -> None:
    """Until a design has a finite bound, the best that is not known to fail stands in for one."""
    guarantee = Guarantee(upper, design, Bound(upper, "expectation"), attained=lower)
    state.offer(guarantee)
    to_beat = math.inf if state.best is None else state.best.attained
    if state.cost == math.inf and -math.inf < lower < to_beat:
        state.best = guarantee


class _Listed:
    """The extensive form of a distribution. Where it is large, a sample of it gives a first design."""

    def __init__(self, state: DesignState, states: States, tail: float) -> None:
        self._state, self._tail, settings = state, tail, state.settings
        each = max(int(state.problem.is_second_stage.sum()), len(states.origin))
        if states.count * each > settings.max_size / (1 if states.is_listable else 10):
            few = int(np.clip(settings.max_size / 10 / each, 1, 1000))
            raise SizeError(
                f"The distribution has {Decimal(states.count):.3g} scenarios, too many to design against within "
                f"max_size. Design against a sample, such as cc.Weighted(odds.parameters, odds.sample({few})), "
                "and check that design against the whole with cc.expectation(problem, odds, fixed=design.values)."
            )
        every = {
            k: (choice.values, np.array(choice.probabilities)) for k, choice in enumerate(states.choices)
        }
        self._points, masses = states.combined(states.origin, every)
        self._masses = masses.clip(min=SMALLEST)
        if states.count * each > _LARGE_MASTER:
            counts = np.random.default_rng(0).multinomial(1 + states.count // 20, masses / masses.sum())
            self.learn(self.master(counts / counts.sum()).solved(settings, 1e-3))

    def master(self, masses: Floats | None = None) -> MeanMaster:
        masses, is_tail = self._masses if masses is None else masses, self._tail < 1
        points = self._points[masses > 0]
        return MeanMaster(
            self._state.problem,
            list(points),
            groups=np.arange(len(points)),
            weights=masses[masses > 0] / self._tail,
            distances=np.full(len(points), float(is_tail)),
            radius=float(is_tail),
            is_tail=is_tail,
        )

    def learn(self, proposal: Proposal) -> bool:
        """Evaluate the design, even just after the limit. The master has nothing to learn."""
        state, design, settings = self._state, proposal.design, self._state.settings
        if settings.expired():
            settings = settings.builtin().with_budget(0.2 + settings.work() / 10)
        if design is not None and not proposal.is_far:
            optima = optima_at(_recourse_at(state, design, settings), self._points, settings)
            lower, upper = (
                Atoms(ends, self._masses) for ends in np.array([(o.lower, o.upper) for o in optima]).T
            )
            _offer(state, design, lower.mean(self._tail), upper.mean(self._tail, 1))
        return False


class _Moves:
    """The places of the samples in a Wasserstein ball. Each round adds those of a design's worst distribution."""

    def __init__(self, state: DesignState, ball: Transport) -> None:
        self._state, self._ball, self._warm = state, ball, WarmStart()
        self._places, self._proof_due = dict[tuple[int, bytes], Floats](), 5.0
        for known in state.pool:
            self._add(int(abs(ball.samples - known.scenario).sum(axis=1).argmin()), known.scenario)
        for owner, sample in enumerate(ball.samples):
            self._add(owner, sample)

    def master(self) -> MeanMaster:
        ball, count = self._ball, len(self._ball.samples)
        return MeanMaster(
            self._state.problem,
            list(self._places.values()),
            warm=self._warm,
            groups=np.array([owner for owner, _ in self._places]),
            weights=np.full(count, 1 / count),
            distances=np.array([ball.distance(owner, point) for (owner, _), point in self._places.items()]),
            radius=ball.radius,
        )

    def learn(self, proposal: Proposal) -> bool:
        """Climbing refutes most designs. The exact searches prove the rest, and now and then bound an early one."""
        state, design, settings = self._state, proposal.design, self._state.settings
        if design is None:
            return False
        quiet = replace(settings, verbose=False, tolerance=settings.tolerance / 2)
        worst = WorstDistribution(
            _recourse_at(state, design, quiet), self._ball, state.options, quiet, state.sign
        )
        limit = proposal.estimate + state.slack(proposal.estimate)
        try:
            for (owner, _), point in self._places.items():
                worst.add(owner, point)
            worst.climb()
            if worst.lower <= limit:
                finish(takewhile(lambda _: worst.lower <= limit, worst.close(lambda v: 2 * state.slack(v))))
            if worst.lower > limit and settings.work() > self._proof_due and not proposal.is_far:
                any(worst.close(state.slack, settings.work() / 2 / len(self._ball.samples)))  # one round
                self._proof_due = 3 * settings.work()
        except InfeasibleScenario as found:
            return self._add(found.args[1], found.args[0])
        if not proposal.is_far:
            _offer(state, design, *worst.interval())
        if worst.lower <= limit:
            return False
        return sum(self._add(worst.owners[k], worst.points[k]) for k in np.flatnonzero(worst.weights)) > 0

    def _add(self, owner: int, point: Floats) -> bool:
        is_new = (key := (owner, point.tobytes())) not in self._places
        self._places[key], self._state.pool.add(point).was_in_master = point, True
        return is_new

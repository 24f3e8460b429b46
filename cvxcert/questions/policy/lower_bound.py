"""A bound on all policies, affine or not: a master problem whose recourse sees each of a few scenarios whole.

A policy gives one first stage ``x``, and a recourse in every scenario. So for any scenarios ``S`` its worst case is at
least ``min over x of max over p in S of Q(x, p)``, where ``Q`` is the optimum of the LP.
"""

import math
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace
from itertools import count

from cvxcert.duality.rlt.solve import RltSolution
from cvxcert.engine.bound import Bound
from cvxcert.engine.scheduler import finish
from cvxcert.engine.settings import Settings
from cvxcert.errors import TimeLimitError
from cvxcert.model.arrays import Floats
from cvxcert.questions.design.ccg import CCG
from cvxcert.questions.design.pool import PooledScenario
from cvxcert.questions.design.problem import TwoStage
from cvxcert.questions.design.rlt_scenarios import binding_points
from cvxcert.questions.design.state import DesignState, Guarantee
from cvxcert.questions.policy.affine import AffinePolicy
from cvxcert.search.context import MethodOptions
from cvxcert.uncertainty.oracle import LinearOracle

_MAX_ROUNDS = 12


def bound_by_scenarios(problem: TwoStage, solution: RltSolution) -> tuple[float, list[PooledScenario]]:
    """The bound and its scenarios, from a few rounds of column-and-constraint generation without the exact search.

    They stop at the policy's cost, or once they have taken as much work as it did. The bound is ``inf`` if no first
    stage serves all the scenarios.
    """
    settings, polytope, rounds = replace(problem.settings, verbose=False), problem.region.joint, count(1)
    state, most = DesignState(replace(problem, settings=settings), MethodOptions()), 2 * settings.work() + 0.5
    if settings.expired():
        return -math.inf, []
    if solution.bound < math.inf:
        design = AffinePolicy.of(solution).intercept[problem.columns]
        state.offer(Guarantee(solution.bound, design, Bound(solution.bound, "policy")))
    with suppress(TimeLimitError), closing(CCG(state)) as generation:
        for z in _first_points(problem, solution, settings):
            state.pool.add(polytope.scenario(z), polytope.causes(z))
        for known in list(state.pool)[1:4]:  # the first is the generation's own
            known.enter()
        finish(generation.rounds_while(lambda *_: next(rounds) < _MAX_ROUNDS and settings.work() < most))
    return state.lower, [known for known in state.pool if known.was_in_master]


def _first_points(problem: TwoStage, solution: RltSolution, settings: Settings) -> Iterator[Floats]:
    """The points at which the policy binds, and the two ends of the set."""
    oracle, upwards = LinearOracle(problem.region), problem.region.joint.image.sum(axis=0)[1:]
    yield from binding_points(solution, problem.units.multiplier, _MAX_ROUNDS, oracle, settings)
    yield from (z for sign in (1, -1) if (z := oracle(sign * upwards, settings)) is not None)

"""A bound on all policies, affine or not: a master problem whose recourse sees each of a few scenarios whole."""

import math
from collections.abc import Iterator

import numpy as np

from cvxcert.core.arrays import Floats
from cvxcert.search.bounds.rlt_solve import RltSolution
from cvxcert.search.context import MethodOptions
from cvxcert.search.heuristics.oracle import LinearOracle
from cvxcert.solvers.settings import Settings
from cvxcert.twostage.master import Master
from cvxcert.twostage.pool import Pool
from cvxcert.twostage.problem import TwoStage
from cvxcert.twostage.rlt_scenarios import binding_points
from cvxcert.twostage.trial import Found, Trial

_MAX_ROUNDS, _ADDED_A_ROUND, _MAX_CLIMBS = 12, 3, 4
_LEAST_WORK = 20_000  # nonzeros of all masters together, for a policy that itself has fewer


def bound_by_scenarios(problem: TwoStage, solution: RltSolution, settings: Settings) -> tuple[float, Pool]:
    """A few rounds of column-and-constraint generation without the exact search, for less work than the policy took.

    The bound is ``inf`` if no first stage serves all the scenarios of the pool.
    """
    polytope, pool, bound = problem.region.joint, Pool(), -math.inf
    for z in _first_points(problem, solution, settings):
        pool.add(polytope.scenario(z), polytope.causes(z))
    for known in list(pool)[:_ADDED_A_ROUND]:
        known.hold()
    enough = solution.bound - settings.margin(solution.bound)
    work = max(_LEAST_WORK, solution.relaxation.program.rows.nnz // 4)
    for _ in range(_MAX_ROUNDS):
        if settings.expired():
            break
        held, design = [known.scenario for known in pool.held()], np.zeros(0)
        if len(problem.columns):
            proposal = Master(problem, held).solved(settings, settings.tolerance / 4)
            bound, work = max(bound, proposal.bound), work - len(held) * len(problem.lp.tensor.value)
            if proposal.design is None or bound >= enough or work <= 0:
                break
            design = proposal.design
        found = _worst_first(Trial(problem, design, MethodOptions(), False), pool, enough, settings)
        if not len(problem.columns):
            pool.add(found[0].scenario, found[0].causes).hold()
            return found[0].value, pool
        beating = [
            item for item in found if item.value > bound + settings.margin(bound, settings.tolerance / 4)
        ]
        fresh = [
            known for known in (pool.add(item.scenario, item.causes) for item in beating) if not known.is_held
        ]
        if not fresh:
            break
        for known in fresh[:_ADDED_A_ROUND]:
            known.hold()
    return bound, pool


def _worst_first(trial: Trial, pool: Pool, enough: float, settings: Settings) -> list[Found]:
    """The pool's scenarios, and those that an ascent from them reaches."""
    found: list[Found] = []
    for known in pool:
        found.append(Found(trial.cost_at(known.scenario), known.scenario, known.causes))
        if settings.expired() or (found[-1].value >= enough and not len(trial.design)):
            return found[::-1]
    found.sort(key=lambda item: -item.value)
    found += trial.climb([item.scenario for item in found[:_MAX_CLIMBS]], settings)
    return sorted(found, key=lambda item: -item.value)


def _first_points(problem: TwoStage, solution: RltSolution, settings: Settings) -> Iterator[Floats]:
    """The points at which the policy binds, and the two ends of the set."""
    oracle, upwards = LinearOracle(problem.region), problem.region.joint.image.sum(axis=0)[1:]
    yield from binding_points(solution, problem.units.multiplier, _MAX_ROUNDS, oracle, settings)
    yield from (z for sign in (1, -1) if (z := oracle(sign * upwards, settings)) is not None)

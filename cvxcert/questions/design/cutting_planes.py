"""Benders decomposition for a few continuous decisions and a large recourse, of which a master can hold few copies.

The LP of the cuts bounds all designs, and its solution jumps about. So the next cuts are made on the way to it from
the best design so far (the in-out method of Ben-Ameur and Neto, 2007). A few scenarios give them: those whose cuts
are highest there, and those that an ascent reaches from the worst.
"""

import math
from contextlib import suppress

from cvxcert.engine.scheduler import Steps
from cvxcert.model.arrays import Floats
from cvxcert.questions.design.benders import BendersCuts, Stalled, benders_cuts
from cvxcert.questions.design.candidates import Candidates
from cvxcert.questions.design.problem import TwoStage
from cvxcert.questions.design.state import DesignState

_STEP = 0.2  # of the way to the LP's solution
_LARGE = 5_000  # nonzeros of the recourse, for up to 50 decisions
_REVISITED = 3  # scenarios, at each design


def suits_cutting_planes(problem: TwoStage) -> bool:
    stages = problem.restated
    is_large = stages.is_second_stage.sum() > max(_LARGE, _LARGE / 50 * len(stages.columns))
    return bool(is_large and not stages.is_integer.any())


def cutting_planes(candidates: Candidates) -> Steps:
    """A design becomes a candidate each time that the gap has shrunk to a third."""
    state, centre, best, last_gap = candidates.state, None, math.inf, math.inf
    with suppress(Stalled):
        cuts, last = (yield from benders_cuts(candidates)), None
        while (found := cuts.solve(cuts.program.lower, cuts.program.upper)).values is not None:
            state.raise_lower(found.bound)
            x = found.values[:-1] if centre is None else centre + _STEP * (found.values[:-1] - centre)
            if last == (last := (x.tobytes(), best, len(state.pool))):  # the same cuts would come again
                return
            if (cost := _cut_at(state, cuts, x)) < best:
                centre, best = x, cost
            is_closed = best - found.bound <= state.slack(best) < math.inf
            if centre is not None and (is_closed or 3 * (best - found.bound) < last_gap):
                best = cuts.try_out(centre, best, "cutting planes", state.settings.work() / 5)
                last_gap = best - found.bound
                if last_gap <= state.slack(best) < math.inf:
                    state.report(f"cutting planes, {len(cuts.rows):,} cuts")
                    if (proved := (yield from cuts.prove(centre, best, "cutting planes"))) == best:
                        return
                    best, last_gap = proved, proved - found.bound
            state.report(f"cutting planes, {len(cuts.rows):,} cuts", is_routine=True)
            yield None
        state.raise_lower(found.bound)


def _cut_at(state: DesignState, cuts: BendersCuts, x: Floats) -> float:
    """Add cuts at a design, and return the highest cost that was seen there."""
    problem, stages, polytope = state.problem, state.problem.restated, state.problem.vertices.joint
    seen, cost = cuts.likely_worst(x, _REVISITED), -math.inf
    for known in seen:
        cuts.add(found := cuts.evaluated(x, known))
        if found.cost > cost:
            cost, lp = found.cost, stages.subproblem if found.weight else stages.phase_one
            direction = (lp.scenario_slopes() @ polytope.image)[1:]
        if known is seen[-1] and direction is not None:
            z, direction = problem.oracle(direction, state.settings), None
            higher = known if z is None else state.pool.add(polytope.scenario(z), polytope.causes(z))
            if higher not in seen:
                seen.append(higher)
    return cost

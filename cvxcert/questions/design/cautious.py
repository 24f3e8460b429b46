"""Cautious designs, which cost more than the best one but are easier to prove.

The best design is tight in many scenarios, and that makes its worst case hard to bound. A cautious one comes from a
master whose scenarios ``s`` are moved to ``s + share * (corner - s)``, where ``corner`` is the worst corner of the box
around the set. Those points are not in the set, so that master bounds nothing. The design is proved like any other.
"""

from collections.abc import Iterator
from contextlib import ExitStack, closing

import numpy as np

from cvxcert.engine.scheduler import Steps
from cvxcert.model.arrays import Floats
from cvxcert.questions.design.master import Master
from cvxcert.questions.design.separation import Separation
from cvxcert.questions.design.state import DesignState
from cvxcert.uncertainty.sets.compile import entry_ranges

_SHARES = (1.0, 0.5, 0.2, 0.07)
_PROBE = 2.0  # the work after which the course of a proof can be told


def needs_caution(state: DesignState) -> bool:
    """Whether the leader's proof is on course to end more than 1 % above its worst known cost."""
    leader, problem = state.leader, state.problem
    if leader is None or leader.proof_work < _PROBE or not state.may_win(leader):
        return False
    if problem.protection or not problem.lp.only_in_constants().all() or leader.context.forms.has_periods:
        return False
    slack = max(state.settings.margin(leader.attained, 0.01), leader.attained - state.lower)
    return leader.expected_bound(10 * leader.proof_work) > leader.attained + slack


def cautious_designs(state: DesignState) -> Steps:
    """Probe each cautious design, and then prove whichever is on course to the lowest bound."""
    candidates: list[Separation] = []
    with ExitStack() as stack:
        for candidate in cautious_candidates(state):
            candidates.append(stack.enter_context(closing(candidate)))
            yield from _prove(state, candidate, _PROBE)
        while open_ones := [candidate for candidate in candidates if state.may_win(candidate)]:
            candidate = min(open_ones, key=lambda each: each.expected_bound(2 * state.settings.work()))
            yield from _prove(state, candidate, candidate.proof_work / 4)


def cautious_candidates(state: DesignState) -> Iterator[Separation]:
    assert state.leader is not None
    members, corner = [known.scenario for known in state.pool.in_master()], _worst_corner(state.leader)
    for share in _SHARES if members else ():
        moved = np.unique([scenario + share * (corner - scenario) for scenario in members], axis=0)
        proposal = Master(state.problem, list(moved)).solved(state.settings.with_budget(_PROBE), gap=0.03)
        if proposal.design is not None and not proposal.is_far:
            candidate = Separation(state.problem, proposal.design, state.options, state.needs_proof)
            candidate.climb(members, state.settings.with_budget(_PROBE / 4))
            yield candidate


def _prove(state: DesignState, candidate: Separation, work: float) -> Iterator[None]:
    ends = candidate.proof_work + work
    for _ in candidate.prove():
        state.take_bound_of(candidate)
        state.report("proving a cautious design", is_routine=True)
        yield
        if candidate.proof_work > ends or not state.may_win(candidate):
            return


def _worst_corner(candidate: Separation) -> Floats:
    """Alternating ascent over the range of each entry, from the design's worst scenario."""
    search, (least, greatest) = candidate.search, entry_ranges(candidate.problem.region.joint)
    assert search.incumbent is not None
    corner = search.incumbent.scenario
    for _ in range(4):
        if not (optimum := search.inner.solve(corner)).has_point:
            break
        slope = search.lp.gradient(optimum.point, optimum.multipliers)
        corner = np.where(slope > 0, greatest, np.where(slope < 0, least, corner))
    return corner

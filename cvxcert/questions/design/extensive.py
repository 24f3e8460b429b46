"""The extensive form: one master with a copy of the recourse for every scenario of a short list."""

import math

import numpy as np

from cvxcert.engine.pausing import mapped
from cvxcert.engine.scheduler import Steps
from cvxcert.questions.design.candidates import Candidates
from cvxcert.questions.design.master import Master
from cvxcert.questions.design.problem import TwoStage


def extensive_size(problem: TwoStage) -> float:
    """Its nonzeros, or the entries of its scenarios if those are more. It is ``inf`` where there is no such form."""
    stages = problem.restated
    each = max(int(stages.is_second_stage.sum()), problem.vertices.joint.size, stages.lp.tensor.shape[2])
    return math.inf if stages.protection else problem.scenario_count * each


def extensive_form(candidates: Candidates) -> Steps:
    """The scenarios that bind go to the pool, for generation to go on from if rounding spoils the design."""
    state, problem = candidates.state, candidates.state.problem
    polytope = problem.vertices.joint
    points = polytope.lower + problem.listed().toarray()
    scenarios, first = np.unique(polytope.scenario(points) + 0.0, axis=0, return_index=True)
    turns = Master(problem, list(scenarios)).solve(state.settings, state.settings.tolerance / 4)
    proposal = yield from mapped(turns, lambda bound: state.raise_lower(bound) if bound < math.inf else None)
    state.raise_lower(proposal.bound)
    state.report(f"extensive form, {len(scenarios):,} scenario(s)")
    for k in () if proposal.binding is None else np.flatnonzero(proposal.binding):
        state.pool.add(scenarios[k], polytope.causes(points[first[k]])).was_in_master = True
    if proposal.design is not None and not proposal.is_far:
        candidate = candidates.of(proposal.design, "extensive form")
        if state.leader is None or proposal.estimate < state.leader.attained:
            candidates.rank(candidate)
        yield from candidates.prove(candidate, proposal)

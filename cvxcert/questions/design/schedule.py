"""The tasks of a design: finding better ones, proving one, and the RLT. A design holds whenever the run is stopped."""

import math
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial

from cvxcert.engine.scheduler import Steps, Task, finish, take_turns
from cvxcert.errors import SizeError
from cvxcert.questions.design.branch_and_cut import MAX_COLUMNS, branch_and_cut
from cvxcert.questions.design.cautious import cautious_designs, needs_caution
from cvxcert.questions.design.ccg import CCG, name_the_clash
from cvxcert.questions.design.cutting_planes import cutting_planes, suits_cutting_planes
from cvxcert.questions.design.extensive import extensive_form, extensive_size
from cvxcert.questions.design.mixed import MixedMaster
from cvxcert.questions.design.rlt_design import rlt_designs
from cvxcert.questions.design.state import DesignState

_SMALL_RLT = 100_000  # products
_SETUP_WORK = 2e-6  # for each nonzero of the extensive form


def design_exactly(state: DesignState) -> None:
    is_lp = state.problem.inner is None
    with closing(CCG(state, None if is_lp else MixedMaster(state.problem, state.pool))) as generation:
        candidates = generation.candidates

        def proofs() -> Steps:
            while True:
                for _ in candidates.prove_early():
                    proof.weight = _weight_of_proof(state)
                    yield None
                yield None

        # Most designs are settled within its setup, and need no earlier guarantee.
        proof = Task("early proof", proofs(), weight=2, setup=0.35, applies=candidates.has_one_to_prove)
        cautious = Task("cautious designs", cautious_designs(state), weight=1.5, setup=3.0)
        cautious.applies = lambda: cautious.work > 0 or needs_caution(state)
        if is_lp:
            _run(state, [*_forms(generation), proof, cautious, _rlt(state)])
        else:  # the other forms rest on the duals of the recourse
            _run(state, [Task("generation", generation.rounds(), weight=1), proof])
    if state.lower == math.inf:
        name_the_clash(state, generation.master)


def _forms(generation: CCG) -> Iterator[Task]:
    """The forms that suit the matrix and the set. Each proposes designs and bounds them all."""
    problem, candidates = generation.problem, generation.candidates
    stages, is_large = problem.restated, suits_cutting_planes(problem)
    yield Task("generation", generation.rounds(), weight=0.5 if is_large else 1)
    if generation.master.is_whole:
        return
    if (size := extensive_size(problem)) <= problem.settings.max_size / 10:
        weight = 1 if problem.is_integer.any() else 4
        yield Task("extensive form", extensive_form(candidates), weight, setup=_SETUP_WORK * size)
    if generation.master.is_exact:
        return
    if problem.is_integer.any() and len(stages.columns) <= MAX_COLUMNS:
        # With continuous decisions in the recourse, each whole solution needs many cuts.
        is_combinatorial = stages.is_integer[stages.is_linking].all()
        yield Task("branch and cut", branch_and_cut(candidates), 2 if is_combinatorial else 0.1, setup=0.1)
    if is_large:
        yield Task("cutting planes", cutting_planes(candidates), weight=2)


def _rlt(state: DesignState) -> Task:
    problem, polytope = state.problem, state.problem.region.joint
    task = partial(Task, "rlt design", _rlt_steps(state))
    is_small = not polytope.binary.any() and problem.lp.tensor.shape[0] * polytope.size <= _SMALL_RLT
    if problem.is_static and not polytope.balls:
        return task(weight=0.1, setup=1.0, applies=lambda: state.best is None)
    if problem.is_static or (is_small and not problem.lp.only_in_constants().all()):
        # Over a convex set, cuts would creep up on a saddle point that the RLT finds at once.
        return task(weight=1, forecast=0.0)
    if suits_cutting_planes(problem):
        # The best design is then seldom proved, and an affine recourse comes near.
        return task(weight=1.5, setup=1.0, applies=lambda: _is_proof_far(state))
    if is_small and not problem.is_integer.any():
        return task(weight=0.1, setup=0.1)
    return task(weight=0.2, setup=2.0, applies=lambda: state.best is None)


def _is_proof_far(state: DesignState) -> bool:
    return state.cost > state.leading_cost + state.settings.margin(state.leading_cost, 0.15)


def _weight_of_proof(state: DesignState) -> float:
    """Work goes to the larger part of the gap: above the leader's worst known cost, or below it."""
    if state.best is None or state.leader is None:
        return 2.0
    above, below = state.cost - state.leader.attained, state.leader.attained - state.lower
    # A short run is likely to close, and then needs no earlier guarantee.
    most = min(state.settings.work() / 20, 3.0)
    return max(0.15, min(math.sqrt(above / below), most) if min(above, below) > 0 else 0.0)


def design_by_rlt(state: DesignState) -> None:
    if state.problem.protection:  # each design has a set of its own, and so an RLT of its own
        state.options = replace(state.options, allowed=frozenset({"rlt", "local search"}))
        design_exactly(state)
        return
    # The exact method's masters soon have the best bound on all designs, with which the RLT can stop growing.
    exact = replace(state, problem=replace(state.problem, settings=replace(state.settings, verbose=False)))

    def bounds() -> Steps:
        with closing(CCG(exact)) as generation, closing(generation.rounds()) as rounds:
            for _ in rounds:
                state.raise_lower(exact.lower)
                yield None
        if exact.lower == math.inf:
            name_the_clash(exact, generation.master)
        state.raise_lower(exact.lower)

    rlt = Task("rlt design", rlt_designs(state, state.settings), weight=1)
    _run(state, [rlt, Task("generation", bounds(), weight=0.1, setup=0.07, can_finish=False)])


def _run(state: DesignState, tasks: list[Task]) -> None:
    finish(take_turns(tasks, lambda: state.is_over, lambda: (state.lower, state.cost)))


def _rlt_steps(state: DesignState) -> Generator[None, None, None]:
    """The RLT as one source of designs among others, for which one that is too large is no error."""
    if state.problem.protection or not state.options.allows("rlt"):
        return
    try:
        yield from rlt_designs(state, state.settings)
    except SizeError:
        state.report("RLT too large")

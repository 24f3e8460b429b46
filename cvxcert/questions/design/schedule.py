"""The tasks of a design: finding better ones, proving one, and the RLT. A design holds whenever the run is stopped."""

import math
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace

from cvxcert.engine.scheduler import Steps, Task, finish, take_turns
from cvxcert.errors import SizeError
from cvxcert.questions.design.cautious import cautious_designs, needs_caution
from cvxcert.questions.design.ccg import CCG
from cvxcert.questions.design.rlt_design import rlt_designs
from cvxcert.questions.design.state import DesignState

_SMALL_RLT = 100_000  # products


def design_exactly(state: DesignState) -> None:
    problem, polytope = state.problem, state.problem.region.joint
    is_small = not polytope.binary.any() and problem.lp.tensor.shape[0] * polytope.size <= _SMALL_RLT
    if is_small and not problem.lp.only_in_constants().all():
        # Over a convex set, cuts would creep up on a saddle point that a small RLT finds at once.
        rlt = Task("rlt design", _rlt_steps(state), weight=1, forecast=0.0)
    elif is_small and not problem.is_integer.any():
        rlt = Task("rlt design", _rlt_steps(state), weight=0.1, setup=0.1)
    else:
        rlt = Task("rlt design", _rlt_steps(state), weight=0.2, setup=2.0, applies=lambda: state.best is None)

    with closing(CCG(state)) as generation:

        def proofs() -> Steps:
            while True:
                for _ in generation.prove_a_design():
                    proof.weight = _weight_of_proof(state)
                    yield None
                yield None

        # Most designs are settled within its setup, and need no earlier guarantee.
        proof = Task("early proof", proofs(), weight=0.5, setup=0.35, applies=generation.has_design_to_prove)
        cautious = Task("cautious designs", cautious_designs(state), weight=1.5, setup=3.0)
        cautious.applies = lambda: cautious.work > 0 or needs_caution(state)
        _run(state, [Task("generation", generation.rounds(), weight=1), proof, cautious, rlt])


def _weight_of_proof(state: DesignState) -> float:
    """Work goes to the larger part of the gap: above the leader's worst known cost, or below it."""
    if state.best is None or state.leader is None:
        return 0.5
    above, below = state.cost - state.leader.attained, state.leader.attained - state.lower
    most = min(
        state.settings.work() / 20, 3.0
    )  # a short run is likely to close, and then needs no earlier guarantee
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

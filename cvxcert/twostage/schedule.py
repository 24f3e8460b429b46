"""Share the time between finding better designs and proving one, so that a design holds whenever time runs out."""

import math
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace

from cvxcert.errors import SizeError
from cvxcert.search.strategy import finish
from cvxcert.twostage.ccg import Generation
from cvxcert.twostage.rlt_design import rlt_designs
from cvxcert.twostage.state import DesignState

_SMALL_RLT = 100_000  # products
_FIRST_SECONDS = 0.7  # in which most designs are settled, with no need for an earlier one
_STUCK_SECONDS = 30.0  # without any design, after which the RLT is asked for one
_LAST_PROOF = 0.4  # the share of a time limit that is kept for proving the leader


def design_exactly(state: DesignState) -> None:
    generation, settings, problem = Generation(state), state.settings, state.problem
    polytope, limit = problem.region.joint, state.seconds() + settings.remaining()
    suits_rlt = not polytope.binary.any() and problem.lp.tensor.shape[0] * polytope.size <= _SMALL_RLT
    with closing(generation), closing(generation.rounds()) as rounds, closing(_rlt_steps(state)) as rlt:
        # Over a convex set, cuts would creep up on a saddle point that a small RLT finds at once.
        if suits_rlt and not problem.lp.only_in_constants().all():
            _advance(state, rlt, min(0.3 * limit, 2.0))
        has_more = True
        while has_more and not state.is_over:
            elapsed, lacks_design = state.seconds(), not _has_design(state)
            left = (1 - _LAST_PROOF) * limit - elapsed
            stint = max(min(_FIRST_SECONDS, 0.1 * limit), 2 * elapsed)
            is_last = left <= 1.5 * stint
            stint = stint if not is_last else left if left > 0 else settings.remaining() / 2
            is_late = lacks_design and elapsed > _FIRST_SECONDS
            has_more = _advance(state, rounds, stint, lambda: is_late and _has_design(state))  # noqa: B023
            is_last = not has_more or state.seconds() >= (1 - _LAST_PROOF) * limit
            _prove_leader(state, generation, math.inf if is_last else 0.15 * state.seconds())
            is_stuck = not _has_design(state) and (
                not has_more or state.seconds() > min(0.3 * limit, _STUCK_SECONDS)
            )
            if is_stuck or (suits_rlt and not problem.is_integer.any() and not is_last):
                _advance(state, rlt, 0.2 * state.seconds() if has_more else math.inf)


def design_by_rlt(state: DesignState) -> None:
    if state.problem.protection:  # each design has a set of its own, and so an RLT of its own
        state.options = replace(state.options, allowed=frozenset({"rlt", "local search"}))
        design_exactly(state)
    else:
        finish(rlt_designs(state, state.settings))


def _has_design(state: DesignState) -> bool:
    """Whether a design is proved to hold, or no scenario is known that the leader cannot serve."""
    return state.best is not None or (state.leader is not None and state.may_win(state.leader))


def _prove_leader(state: DesignState, generation: Generation, seconds: float) -> None:
    """While no design is proved to hold, the leader gets longer."""
    if (leader := state.leader) is None or not state.may_win(leader) or state.is_over:
        return
    began, longest = time.monotonic(), max(2.0, 2 * state.seconds())
    for _ in leader.prove():
        generation.learn_from(leader)
        state.report("proving a design", is_routine=True)
        allowed = seconds if state.best is not None else max(seconds, longest)
        if state.is_over or not state.may_win(leader) or time.monotonic() - began > allowed:
            break
    generation.remember(leader)
    state.report("exact search")


def _rlt_steps(state: DesignState) -> Generator[None, None, None]:
    """The RLT as one source of designs among others, for which one that is too large is no error."""
    if state.problem.protection or not state.options.allows("rlt"):
        return
    try:
        yield from rlt_designs(state, state.settings.share(0.5))
    except SizeError:
        state.report("RLT too large")


def _advance(
    state: DesignState, steps: Iterator[None], seconds: float, is_enough: Callable[[], bool] = lambda: False
) -> bool:
    """Take steps for so long. False if they have ended."""
    ends = time.monotonic() + seconds
    return any(state.is_over or time.monotonic() > ends or is_enough() for _ in steps)

"""Share the time between finding better designs and proving one, so that a design holds whenever time runs out."""

import math
import time
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace

from cvxcert.errors import SizeError
from cvxcert.twostage.ccg import Generation
from cvxcert.twostage.proofs import Proofs
from cvxcert.twostage.rlt_design import rlt_designs
from cvxcert.twostage.state import DesignState

_SMALL_RLT = 100_000  # products
_FIRST_SECONDS = 0.7  # in which most designs are settled, with no need for an earlier one
_STUCK_SECONDS = 30.0  # without any design, after which the RLT is asked for one
_BOUND_SHARE = 0.1  # of the time of method="rlt", for a bound on all designs
_CAUTION_FROM = 0.09  # the share of a time limit after which cautious designs are tried
_PROBE = 0.04  # the share that each of them gets
_LAST_PROOF = 0.4  # the share of a time limit that is kept for proving the leader


def design_exactly(state: DesignState) -> None:
    with (
        closing(Generation(state)) as generation,
        closing(Proofs(state, generation)) as proofs,
        closing(generation.rounds()) as rounds,
        closing(_rlt_steps(state)) as rlt,
    ):
        _alternate(state, rounds, proofs, rlt)


def _alternate(state: DesignState, rounds: Iterator[None], proofs: Proofs, rlt: Iterator[None]) -> None:
    """Rounds in stints that grow, each followed by a stretch of proof. The last of those has all the time left."""
    problem, limit = state.problem, state.seconds() + state.settings.remaining()
    polytope, last_stint_ends = problem.region.joint, (1 - _LAST_PROOF) * limit
    suits_rlt = not polytope.binary.any() and problem.lp.tensor.shape[0] * polytope.size <= _SMALL_RLT
    # Over a convex set, cuts would creep up on a saddle point that a small RLT finds at once.
    if suits_rlt and not problem.lp.only_in_constants().all():
        _advance(state, rlt, min(0.3 * limit, 2.0))
    has_more = True
    while has_more and not state.is_over:
        elapsed = state.seconds()
        stint, left = max(min(_FIRST_SECONDS, 0.1 * limit), 2 * elapsed), last_stint_ends - elapsed
        if left <= 1.2 * stint:
            stint = left if left > 0 else state.settings.remaining() / 2
        stint *= not proofs.may_take_over
        is_overdue = elapsed > _FIRST_SECONDS and not _has_design(state)
        has_more = _advance(state, rounds, stint, until_design=is_overdue)
        is_last = not has_more or state.seconds() >= last_stint_ends
        if state.seconds() > _CAUTION_FROM * limit:
            proofs.try_cautious_designs(_PROBE * limit)
        proofs.go_on(0.15 * state.seconds())
        proofs.finish_periods()
        if state.best is None and (is_last or state.seconds() > min(0.3 * limit, _STUCK_SECONDS)):
            _advance(state, rlt, 0.2 * state.seconds() if has_more else math.inf)
        elif suits_rlt and not problem.is_integer.any() and not is_last:
            _advance(state, rlt, 0.1 * state.seconds())
        if is_last:
            proofs.go_on(math.inf)


def design_by_rlt(state: DesignState) -> None:
    if state.problem.protection:  # each design has a set of its own, and so an RLT of its own
        state.options = replace(state.options, allowed=frozenset({"rlt", "local search"}))
        design_exactly(state)
        return
    # The exact method's masters soon have the best bound on all designs, with which the RLT can stop growing.
    quiet = replace(state.problem, settings=replace(state.settings, verbose=False))
    exact, spent = replace(state, problem=quiet), 0.0
    with closing(_rounds_of(exact)) as rounds, closing(rlt_designs(state, state.settings)) as rlts:
        for _ in rlts:
            began, allowed = time.monotonic(), _BOUND_SHARE * (state.seconds() - _FIRST_SECONDS) - spent
            if allowed > 0 and not exact.is_over:
                _advance(exact, rounds, allowed)
                state.raise_lower(exact.lower)
                spent += time.monotonic() - began
            if state.is_over:
                return


def _rounds_of(state: DesignState) -> Generator[None, None, None]:
    with closing(Generation(state)) as generation:
        yield from generation.rounds()


def _has_design(state: DesignState) -> bool:
    """Whether a design is proved to hold, or no scenario is known that the leader cannot serve."""
    return state.best is not None or (state.leader is not None and state.may_win(state.leader))


def _rlt_steps(state: DesignState) -> Generator[None, None, None]:
    """The RLT as one source of designs among others, for which one that is too large is no error."""
    if state.problem.protection or not state.options.allows("rlt"):
        return
    try:
        yield from rlt_designs(state, state.settings.share(0.5))
    except SizeError:
        state.report("RLT too large")


def _advance(
    state: DesignState, steps: Iterator[None], seconds: float, *, until_design: bool = False
) -> bool:
    """Take steps for so long. False if they have ended."""
    ends = time.monotonic() + seconds
    return any(
        state.is_over or time.monotonic() > ends or (until_design and _has_design(state)) for _ in steps
    )

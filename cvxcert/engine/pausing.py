"""Pause a long HiGHS solve, so that other methods can have a turn and the solve loses nothing.

HiGHS can only be stopped for good, but it calls back often. So the solve runs on a thread of its own, which
waits inside a callback while its caller works. The two never run at the same time.
"""

import threading
from collections.abc import Callable, Generator
from contextlib import closing
from contextvars import copy_context
from dataclasses import dataclass, field
from queue import SimpleQueue
from typing import Any, TypeVar, cast

from cvxcert.engine.work import work_done

T = TypeVar("T")
U = TypeVar("U")

INSTANT = 2_000  # nonzeros of an LP that ends too soon to be worth pausing or interrupting

_own = threading.local()


class Abandoned(BaseException):
    """Unwinds the thread of a solve that nobody waits for any more."""


@dataclass(eq=False)
class _Turns:
    ends: float
    to_caller: SimpleQueue[tuple[str, Any]] = field(default_factory=SimpleQueue)
    to_solver: SimpleQueue[None] = field(default_factory=SimpleQueue)
    is_abandoned: bool = False


def pause_if_due(bound: Callable[[], float]) -> None:
    """Called by a solver. At the end of its turn, hand over the bound so far and wait for the next turn."""
    turns: _Turns | None = getattr(_own, "turns", None)
    if turns is not None and not turns.is_abandoned and work_done() > turns.ends:
        turns.to_caller.put(("paused", bound()))
        turns.to_solver.get()


def is_abandoned() -> bool:
    return hasattr(_own, "turns") and bool(_own.turns.is_abandoned)


def pausable(work: Callable[[], T]) -> Generator[float, None, T]:
    """Do ``work`` in turns, yielding after each a MILP's bound so far, or ``-inf``, and return its result."""
    turns = _Turns(work_done() + (turn := 0.05))

    def run() -> None:
        _own.turns = turns
        try:
            turns.to_caller.put(("done", work()))
        except BaseException as error:
            turns.to_caller.put(("failed", error))

    thread = threading.Thread(target=copy_context().run, args=(run,), daemon=True)
    thread.start()
    try:
        while (message := turns.to_caller.get())[0] == "paused":
            yield message[1]
            turn = min(1.1 * turn, 0.5)
            turns.ends = work_done() + turn
            turns.to_solver.put(None)
    finally:
        turns.is_abandoned = True
        turns.to_solver.put(None)
        thread.join()
    if message[0] == "failed":
        raise message[1]
    return cast(T, message[1])


def mapped(turns: Generator[float, None, T], function: Callable[[float], U]) -> Generator[U, None, T]:
    """The same turns and result, with ``function`` of what each turn yields."""
    with closing(turns):
        while True:
            try:
                so_far = next(turns)
            except StopIteration as end:
                return cast(T, end.value)
            yield function(so_far)


def in_pauses(work: Callable[[], T], may_pause: bool) -> Generator[None, None, T]:
    """Do ``work``, and let other tasks have turns meanwhile if it ``may_pause``."""
    return (yield from mapped(pausable(work), lambda _: None)) if may_pause else work()

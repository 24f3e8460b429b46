"""What ``verbose`` shows."""

import math
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from types import SimpleNamespace
from typing import Any, TextIO

from cvxcert.engine.settings import Settings, stop_on_interrupt

_LONG_RUN = 3.0  # seconds, after which the bar appears
_interval: ContextVar[list[str]] = ContextVar("interval")  # as it was last said


def _stream() -> TextIO:
    """Standard error, but in a notebook, which would paint that like a warning."""
    return sys.stdout if "ipykernel" in type(sys.stdout).__module__ else sys.stderr


def _tqdm() -> Any:
    """Loaded late, since that takes longer than a small search. In a notebook that has widgets, a bar is one."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without widgets it falls back to text, which is fine
        from tqdm.auto import tqdm
    return tqdm


def say(settings: Settings, step: str, figures: dict[str, float], seconds: float) -> None:
    if settings.verbose:
        shown = "".join(f"{name} {value + 0.0:<13.7g} " for name, value in figures.items())
        _interval.get([""])[0] = " ".join(shown.split())
        _tqdm().write(f"{step:<34} {shown}{seconds:7.2f} s", file=_stream())


def progress_bar(total: float | None, settings: Settings, unit: str = " scenarios") -> Any:
    """A bar over scenarios."""
    if not settings.verbose:
        return nullcontext(SimpleNamespace(update=lambda done: None))
    known = int(total) if total is not None and total < 1e15 else None
    is_large = known is None or known >= 10_000
    return _tqdm()(total=known, unit=unit, unit_scale=is_large, file=_stream())


@contextmanager
def watched(settings: Settings) -> Iterator[None]:
    """A run that Ctrl-C ends. If it is long, ``verbose`` shows a bar over its time, with its interval."""
    interval, is_done, total = [""], threading.Event(), settings.deadline - settings.began

    def tick(tqdm: Any, stream: TextIO) -> None:
        if is_done.wait(_LONG_RUN):
            return
        limit = total if total < math.inf else None
        form = "{n:.0f} s" if limit is None else "{bar:20} {n:.0f} of {total:.0f} s"
        with tqdm(total=limit, bar_format=form + "{postfix}", file=stream, leave=False) as bar:
            while not is_done.is_set():
                bar.n = min(settings.seconds(), total)
                bar.set_postfix_str(interval[0])
                is_done.wait(0.5)

    with stop_on_interrupt(settings), ExitStack() as stack:
        if settings.verbose:
            stack.callback(_interval.reset, _interval.set(interval))
            (ticker := threading.Thread(target=tick, args=(_tqdm(), _stream()), daemon=True)).start()
            stack.callback(ticker.join)
            stack.callback(is_done.set)
        yield

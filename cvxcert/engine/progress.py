"""What ``verbose`` shows."""

import sys
import warnings
from contextlib import nullcontext
from types import SimpleNamespace
from typing import Any, TextIO

from cvxcert.engine.settings import Settings


def _stream() -> TextIO:
    """Standard error, but in a notebook, which would paint that like a warning."""
    return sys.stdout if "ipykernel" in type(sys.stdout).__module__ else sys.stderr


def say(settings: Settings, step: str, figures: dict[str, float], seconds: float) -> None:
    if settings.verbose:
        shown = "".join(f"{name} {value:<13.7g} " for name, value in figures.items())
        print(f"{step:<34} {shown}{seconds:7.2f} s", file=_stream(), flush=True)


def progress_bar(total: float | None, settings: Settings, unit: str = " scenarios") -> Any:
    """A bar over scenarios, as a widget in a notebook that has those."""
    if not settings.verbose:  # importing tqdm takes longer than a small search
        return nullcontext(SimpleNamespace(update=lambda done: None))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without widgets it falls back to text, which is fine
        from tqdm.auto import tqdm
    known = int(total) if total is not None and total < 1e15 else None
    is_large = known is None or known >= 10_000
    return tqdm(total=known, unit=unit, unit_scale=is_large, file=_stream())

"""The methods of `generic.py` as contenders in a run."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from benchmarks.harness.measurement import Measurement
from benchmarks.harness.run import Run
from benchmarks.textbook import generic

_PROBING_SECONDS = 30  # allowed on top of the cap, for the reading that is left out of their time


def by_each_method(
    run: Run, case: str, build: Callable[[], Sequence[Any]], is_design: bool
) -> dict[str, Measurement]:
    """Each has a process of its own, so `build` must pickle."""
    return {
        name: run.measure(
            f"textbook {name}",
            case,
            partial(generic.measured, method, build, run.cap),
            run.cap + _PROBING_SECONDS,
            alone=True,
            is_baseline=True,
        )
        for name, method in (generic.FOR_DESIGNS if is_design else generic.FOR_WORST_CASES).items()
    }

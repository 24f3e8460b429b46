"""Checks on the arguments that several functions share."""

import math
import time
from collections.abc import Collection, Iterable, Mapping
from concurrent.futures import Executor
from functools import cache
from numbers import Integral, Real
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.engine.settings import MAX_SIZE, Settings
from cvxcert.errors import SolverError, UsageError
from cvxcert.frontend.copying import dense, shown
from cvxcert.model.arrays import Floats
from cvxcert.solvers.highs import check_options

DEFAULT_SECONDS = 60.0  # for a search that need not end, where no limit is given


def settings_from(
    solver: str | None,
    solver_options: Mapping[str, Any] | None,
    time_limit: float | None,
    work_limit: float | None,
    tolerance: float,
    verbose: bool,
    max_size: float = MAX_SIZE,
) -> Settings:
    """Start the clock and the count of work."""
    work = math.inf if work_limit is None else number("work_limit", work_limit, least=0, infinite=True)
    seconds = math.inf if time_limit is None else number("time_limit", time_limit, least=0, infinite=True)
    deadline = time.monotonic() + seconds
    if solver is not None and not isinstance(solver, str):
        raise UsageError(f"solver must be the name of a CVXPY solver, such as 'HIGHS', not {solver!r}.")
    name = "HIGHS" if solver is None else solver.upper()
    if name != "HIGHS" and name not in _installed_solvers():
        raise SolverError(
            f"The solver {solver} is not installed. These are: {', '.join(_installed_solvers())}."
        )
    if solver_options is not None and not isinstance(solver_options, Mapping):
        raise UsageError(f"solver_options must be a dict, not {solver_options!r}.")
    if name == "HIGHS" and solver_options:
        check_options(solver_options)
    tolerance = number("tolerance", tolerance, least=0)
    max_size = number("max_size", max_size, least=0, infinite=True)
    settings = Settings(name, dict(solver_options or {}), tolerance, deadline, bool(verbose), max_size)
    return settings.with_budget(work)


def spent(settings: Settings) -> dict[str, Any]:
    """The fields that every result takes from its settings."""
    scale = {"_tolerance": settings.tolerance, "_unit": settings.unit}
    return {"seconds": settings.seconds(), "work": settings.work(), **scale}


@cache
def _installed_solvers() -> list[str]:
    return list(cp.installed_solvers())


def number(name: str, value: Any, *, least: float = -math.inf, infinite: bool = False) -> float:
    value = value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value
    if not isinstance(value, Real) or not float(value) >= least or (math.isinf(value) and not infinite):
        kind = "a number" if infinite else "a finite number"
        raise UsageError(
            f"{name} must be {kind}{'' if math.isinf(least) else f', {least:g} or more'}, not {value!r}."
        )
    return float(value)


def whole_number(name: str, value: Any) -> int:
    if not isinstance(value, Integral) or int(value) < 0:
        raise UsageError(f"{name} must be a whole number, 0 or more, not {value!r}.")
    return int(value)


def one_of(name: str, value: Any, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise UsageError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def listed(given: Any) -> list[Any]:
    """One CVXPY object, or several, as a list."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, cp.Expression) else [given]


def as_list(name: str, given: Any, kind: type) -> list[Any]:
    """One Variable or Parameter, or several, as a list without repeats."""
    items = listed(given)
    for item in items:
        if not isinstance(item, kind):
            raise UsageError(f"{name} must be whole cvxpy {kind.__name__}s, and {shown(item)} is none.")
    return list({item.id: item for item in items}.values())


def check_executor(executor: Any) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise UsageError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For Dask, pass client.get_executor()."
        )


def entries_of(leaf: Any, value: Any) -> Floats:
    """A value for a Variable or Parameter, flattened by columns. One number stands for all entries."""
    try:
        if np.iscomplexobj(value) or value is None:
            raise TypeError("not real")
        array = np.asarray(dense(value), float)
    except (TypeError, ValueError) as error:
        raise UsageError(f"The value of {leaf.name()} must be real numbers, not {value!r}.") from error
    if array.ndim and array.shape != leaf.shape and not array.size == leaf.size == 1:
        raise UsageError(f"The value of {leaf.name()} has the shape {array.shape}, and needs {leaf.shape}.")
    if not np.isfinite(array).all():
        raise UsageError(f"The value of {leaf.name()} holds NaN or an infinity.")
    return np.full(leaf.size, array) if not array.ndim else array.flatten(order="F")

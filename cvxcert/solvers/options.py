"""The user's ``solver_options``: CVXPY's spellings of them, and which may reach a solve that is believed."""

import warnings
from collections.abc import Callable, Collection, Mapping
from fnmatch import fnmatchcase
from numbers import Real
from typing import Any

from cvxcert.errors import SolverError

# Keywords of cvxpy.Problem.solve that are not the solver's.
CVXPY_KEYWORDS = ("verbose", "warm_start", "canon_backend", "enforce_dpp", "ignore_dpp")


def flattened(options: Mapping[str, Any], nest: str | None = None) -> dict[str, Any]:
    """The solver's own options, with those that CVXPY takes in a dict under ``nest`` among them."""
    flat = {name: value for name, value in options.items() if name not in CVXPY_KEYWORDS}
    nested = flat.pop(nest, {}) if nest else {}
    if not isinstance(nested, Mapping):
        raise SolverError(f"The option {nest} must be a dict, not {nested!r}.")
    return flat | dict(nested)


def time_limit(options: Mapping[str, Any], name: str, remaining: float) -> float:
    """The user's limit for one solve, or the time that remains if that is less. Zero stands for none."""
    asked = options.get(name, 0)
    if not isinstance(asked, Real):
        raise SolverError(f"The option {name} must be a number of seconds, not {asked!r}.")
    return min(float(asked), remaining) if float(asked) > 0 else remaining


def for_believed_bound(
    ours: Mapping[str, Any],
    theirs: Mapping[str, Any],
    harmless: Collection[str],
    gaps: Collection[str],
    default: Callable[[str], Any],
) -> dict[str, Any]:
    """The options for a MILP or bilinear program, whose bound cannot be checked afterwards.

    Solvers have hundreds of options that can falsify a bound, so the user sets only those that match a
    pattern in ``harmless``, and may narrow the ``gaps``. A warning names the others, unless they ask for
    what is used anyway: our value, or else ``default(name)``.
    """
    options, ignored = dict(ours), []
    for name, value in theirs.items():
        is_narrower = name in gaps and isinstance(value, Real) and value <= ours[name]
        if is_narrower or any(fnmatchcase(name, pattern) for pattern in harmless):
            options[name] = value
        elif value != (ours[name] if name in ours else default(name)):
            ignored.append(name)
    if ignored:
        warnings.warn(
            f"These solver_options are not used for MILPs and bilinear programs, whose bounds rest on them: "
            f"{', '.join(sorted(ignored))}. To stop at a wider gap, raise tolerance=.",
            stacklevel=2,
        )
    return options

"""``evaluate``: the inner problem's value at given scenarios."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcert.api.arguments import as_list, check_executor, entries_of, settings_from
from cvxcert.api.instance import own_parameter, read_fixed
from cvxcert.engine.parallel import run_tasks
from cvxcert.engine.progress import progress_bar
from cvxcert.engine.settings import Settings
from cvxcert.errors import ModelError, TimeLimitError, UnsolvedError, UsageError
from cvxcert.frontend.attributes import broken_attribute
from cvxcert.frontend.copying import current_value
from cvxcert.frontend.model import check_problem, parameters_in
from cvxcert.model.arrays import Floats, Sparse, with_one
from cvxcert.model.inner import InnerProblem
from cvxcert.model.tolerances import TOLERANCE
from cvxcert.recourse.integer import recourse_of
from cvxcert.recourse.lp.warm import InnerLP

_MAX_ENTRIES = 400_000  # numbers in one task


def evaluate(
    problem: cp.Problem,
    scenarios: Iterable[Mapping[Any, Any]],
    *,
    fixed: Mapping[Any, Any] | None = None,
    executor: Executor | None = None,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    work_limit: float | None = None,
    tolerance: float = TOLERANCE,
    verbose: bool = False,
) -> Floats:
    """Solve ``problem`` at each of some scenarios.

    Parameters
    ----------
    problem : cvxpy.Problem
        The inner problem, as for `certify`.
    scenarios : iterable of mappings
        Each is ``{Parameter or its name: value}``. A Parameter that one leaves out has its current value.
    fixed : mapping, optional
        ``{Variable or slice: value}``, such as a `Design`'s ``values``. Without it, every Variable is chosen afresh
        in each scenario.
    executor, time_limit, work_limit, verbose
        As for `certify`.
    solver, solver_options, tolerance
        As for `certify`. An LP always goes to warm-started HiGHS.

    Returns
    -------
    numpy.ndarray
        The optimal values. An infeasible scenario gives ``inf`` and an unbounded one ``-inf``, or the reverse
        for ``Maximize``.

    Raises
    ------
    ModelError
        If `certify` would refuse the problem, or a Parameter has no value.
    UsageError
        If a value has the wrong shape, or breaks what its Parameter declares.
    TimeLimitError
        If a limit comes before every scenario is solved.
    SolverError
        If no solver's answer to a scenario passes its check. The message names it, and what is known of its value.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(), cp.Variable(bounds=[0, 5])
    >>> cc.evaluate(cp.Problem(cp.Minimize(3 * buy), [buy >= need]), [{need: 2}, {need: 9}])
    array([ 6., inf])
    """
    check_problem(problem)
    check_executor(executor)
    settings = settings_from(solver, solver_options, time_limit, work_limit, tolerance, verbose)
    parameters, entries = tabulated(scenarios, parameters_in(problem))
    if not len(entries):
        return np.zeros(0)
    model = read_fixed(problem, parameters, fixed)
    return values_at(model.inner, model.sign, entries, executor, settings)


def values_at(
    inner: InnerProblem, sign: float, entries: Floats, executor: Executor | None, settings: Settings
) -> Floats:
    """The optimum at each row of ``entries``, in the user's sense."""
    make_worker = partial(_Evaluator, inner, with_one(abs(entries).max(axis=0)))
    values, handed_out, done = np.zeros(len(entries)), 0, 0

    def take(size: int) -> tuple[int, Sparse] | None:
        nonlocal handed_out
        start, handed_out = handed_out, handed_out + size
        return (start, sp.csr_array(entries[start:handed_out])) if start < len(entries) else None

    largest = max(16, _MAX_ENTRIES // max(inner.tensor.shape))
    with progress_bar(len(entries), settings) as bar:
        batches = run_tasks(make_worker, make_worker(), take, executor, settings, max_size=largest)
        for start, solved in batches:
            for index, (lower, upper, reason) in enumerate(solved, start):
                if lower < upper:
                    lower, upper = sorted([sign * lower, sign * upper])
                    known = f"Its value is between {lower:.10g} and {upper:.10g}."
                    message = f"scenarios[{index}] is unsolved. {reason} {known}"
                    raise (
                        TimeLimitError(message)
                        if settings.expired()
                        else UnsolvedError(message, lower, upper)
                    )
                values[index] = upper
            done += len(solved)
            bar.update(len(solved))
    if done < len(entries):
        raise TimeLimitError(f"The time limit came after {done:,} of {len(entries):,} scenarios.")
    return sign * values + 0.0


class _Evaluator:
    def __init__(self, problem: InnerProblem, magnitudes: Floats) -> None:
        self._inner = recourse_of(problem, magnitudes)

    def run(self, scenarios: Sparse, settings: Settings) -> list[tuple[float, float, str]]:
        """The two values of as many scenarios as there is time for, and why they differ if they do."""
        inner, entries = self._inner, scenarios.toarray()
        inner.settings = settings
        solve = (
            inner.batch(entries).solve if isinstance(inner, InnerLP) else lambda k: inner.solve(entries[k])
        )
        values: list[tuple[float, float, str]] = []
        with suppress(TimeLimitError):
            while len(values) < scenarios.shape[0] and not settings.expired():
                optimum = solve(len(values))
                values.append((optimum.lower, optimum.upper, optimum.reason))
        return values


def tabulated(scenarios: Any, own: list[Any]) -> tuple[list[cp.Parameter], Floats]:
    """The Parameters that any scenario names, and a row of their entries for each scenario."""
    if isinstance(scenarios, Mapping) or not isinstance(scenarios, Iterable):
        raise UsageError("scenarios must be a list of mappings, such as [{parameter: value}].")
    named: dict[int, cp.Parameter] = {}
    given = []
    for scenario in scenarios:  # read at once, since a generator may reuse its arrays
        if not isinstance(scenario, Mapping):
            raise UsageError(f"A scenario must map Parameters to values, not be a {type(scenario).__name__}.")
        keys = [own_parameter(key, own) for key in scenario]
        if len(distinct := as_list("A scenario's keys", keys, cp.Parameter)) < len(keys):
            raise UsageError("A scenario gives a Parameter twice.")
        named |= {parameter.id: parameter for parameter in distinct}
        given.append({p.id: entries_of(p, value) for p, value in zip(keys, scenario.values(), strict=True)})

    columns = [np.zeros((len(given), 0))]
    for p in named.values():
        current = current_value(p)
        if current is None and any(p.id not in scenario for scenario in given):
            raise ModelError(f"Parameter {p.name()} has no value, and a scenario leaves it out.")
        column = np.array([row[p.id] if p.id in row else entries_of(p, current) for row in given])
        if reason := broken_attribute(p, column):
            raise UsageError(f"A scenario gives {p.name()} {reason}.")
        columns.append(column)
    return list(named.values()), np.hstack(columns)

"""``probability``: how likely a violation is, between certain bounds."""

from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cvxpy as cp

from cvxcert.api.arguments import DEFAULT_SECONDS, check_executor, number, settings_from, spent
from cvxcert.api.instance import read_fixed
from cvxcert.api.preparation import scaled_recourse
from cvxcert.api.results.risk import LikelyViolation, Risk
from cvxcert.engine.settings import Settings, stop_on_interrupt
from cvxcert.errors import SolverError, TimeLimitError, UsageError
from cvxcert.frontend.model import ReadProblem, check_problem, unflatten
from cvxcert.frontend.values import Scenario
from cvxcert.model.arrays import Floats
from cvxcert.model.tolerances import TINY, TOLERANCE
from cvxcert.questions.probability.bounds import ProbabilityBounds
from cvxcert.questions.probability.mass import likeliest_in
from cvxcert.recourse.integer import recourse_of
from cvxcert.recourse.protocol import Recourse
from cvxcert.uncertainty.distributions.base import Distribution, generator_of
from cvxcert.uncertainty.distributions.states import States

_ADVICE = {
    "time": "The search was stopped before the interval was within the tolerance. Raise {limit}= to narrow it.",
    "memory": "The open boxes reached the memory limit before the interval was within the tolerance.",
    "solver": "The solver failed on some scenarios, which stay undecided. Rescale the data.",
    "": "Rounding keeps the interval wider than the tolerance.",
}


def probability(
    problem: cp.Problem,
    odds: Distribution,
    threshold: float,
    tolerance: float = 1e-3,
    time_limit: float | None = None,
    executor: Executor | None = None,
    verbose: bool = False,
    *,
    fixed: Mapping[Any, Any] | None = None,
    work_limit: float | None = None,
    seed: int | None = 0,
) -> Risk:
    """Bound the probability that the optimum of ``problem`` is worse than ``threshold``, and estimate it.

    The likeliest scenarios are decided first, in whole boxes where that is possible. What is still undecided is
    the width of the interval, so it holds however early the search ends. Failures may help as well as hurt.
    The bounds rest on no sampling. The estimate samples only what they leave open.

    Parameters
    ----------
    problem : cvxpy.Problem
        A linear program in which the random Parameters appear.
    odds : Distribution
        ``Independent``, ``Weighted``, or a product of those.
    threshold : float
        A scenario is a violation if it is infeasible, or its optimum is worse than this by more than 1e-6 of
        the threshold, or of the objective's smallest term if that is larger.
    tolerance : float
        The search ends once ``upper - lower <= tolerance * upper``.
    time_limit : float, optional
        Seconds, 60 if neither limit is given. The interval so far then comes back, as it does on Ctrl-C.
    executor, verbose, fixed, work_limit
        As for `certify`.
    seed : int or None
        Of the samples for the estimate.

    Returns
    -------
    Risk
        ``lower`` and ``upper``, a ``status``, an ``estimate``, and the ``likeliest`` violations.

    Raises
    ------
    ModelError, SetError
        If the problem is no linear program, or lacks a Parameter of ``odds``.
    UsageError
        If ``odds`` is no distribution, or another argument is invalid.
    SolverError
        If the data is so badly scaled that the methods contradict each other.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> failed, ship = cp.Parameter(3), cp.Variable(3)
    >>> inner = cp.Problem(cp.Maximize(cp.sum(ship)), [ship <= 1 - failed])
    >>> risk = cc.probability(inner, cc.Independent(failed, 0.1), threshold=2, tolerance=1e-9)
    >>> risk.status, round(risk.lower, 9), round(risk.upper, 9)
    ('exact', 0.028, 0.028)
    """
    settings, rng = settings_for(problem, executor, time_limit, work_limit, verbose), generator_of(seed)
    threshold, tolerance = number("threshold", threshold), number("tolerance", tolerance, least=0)
    if not isinstance(odds, Distribution):
        raise UsageError(
            "odds must be a distribution such as cvxcert.Independent or cvxcert.Weighted, not "
            f"{type(odds).__name__}. A set has no probabilities; certify and violations take one."
        )
    model, states = read_fixed(problem, odds.parameters, fixed), odds._states()
    inner, settings = scaled_recourse(model.inner, states.magnitudes(), settings, threshold)
    weighing = ProbabilityBounds(inner, states, model.sign * threshold, executor, settings, rng)
    with stop_on_interrupt(settings), suppress(TimeLimitError):
        weighing.run(tolerance, lambda lower, upper: upper - lower <= tolerance * upper)
    lower, upper = weighing.interval()
    is_exact = upper - lower <= tolerance * upper
    if settings.expired() and lower:  # the likeliest violations still get their values
        inner = recourse_of(model.inner, inner.magnitudes, Settings(unit=settings.unit).with_budget(1.0))
    return Risk(
        (lower, upper),
        "exact" if is_exact else "bounded",
        tuple(_likeliest(model, inner, states, weighing)),
        threshold,
        *weighing.estimate.within(lower, upper),
        _basis="numerical",
        _advice="" if is_exact else advice_for(weighing.obstacle, settings),
        **spent(replace(settings, unit=TINY)),
    )


def settings_for(
    problem: Any, executor: Any, time_limit: float | None, work_limit: float | None, verbose: bool
) -> Settings:
    check_problem(problem)
    check_executor(executor)
    seconds = DEFAULT_SECONDS if time_limit is None and work_limit is None else time_limit
    return settings_from(None, None, seconds, work_limit, TOLERANCE, verbose)


def advice_for(obstacle: str, settings: Settings) -> str:
    limit = settings.limit_name.replace(" ", "_")
    return _ADVICE[obstacle or ("time" if settings.expired() else "")].format(limit=limit)


def scenario_of(model: ReadProblem, entries: Floats) -> Scenario:
    return Scenario(model.parameters, unflatten(model.parameters, entries))


def _likeliest(
    model: ReadProblem, inner: Recourse, states: States, weighing: ProbabilityBounds
) -> Iterator[LikelyViolation]:
    with suppress(TimeLimitError):
        for chosen in likeliest_in(states, weighing.tallies):
            entries = states.scenario(chosen)
            with suppress(SolverError):
                value = model.sign * inner.solve(entries).value + 0.0
                yield LikelyViolation(scenario_of(model, entries), value, states.probability(chosen))

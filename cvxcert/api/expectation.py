"""``expectation``: the mean of the optimum, of its tail, or at worst near some samples, between certain bounds."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cvxpy as cp

from cvxcert.api.arguments import number, spent
from cvxcert.api.instance import read_fixed
from cvxcert.api.preparation import scaled_recourse
from cvxcert.api.probability import advice_for, scenario_of, settings_for
from cvxcert.api.results.common import Status
from cvxcert.api.results.risk import Expectation
from cvxcert.engine.progress import watched
from cvxcert.engine.scheduler import finish
from cvxcert.errors import TimeLimitError, UsageError
from cvxcert.model.tolerances import RESOLUTION, TOLERANCE
from cvxcert.questions.expectation.bounds import ExpectationBounds
from cvxcert.questions.expectation.outcomes import InfeasibleScenario, Outcomes
from cvxcert.questions.expectation.wasserstein import Transport, WorstDistribution
from cvxcert.questions.probability.estimate import middle_of
from cvxcert.search.context import MethodOptions
from cvxcert.uncertainty.distributions.ambiguity import CVaR, Wasserstein
from cvxcert.uncertainty.distributions.base import Distribution, generator_of
from cvxcert.uncertainty.distributions.discrete import Weighted
from cvxcert.uncertainty.distributions.states import States

Odds = Distribution | CVaR | Wasserstein


def expectation(
    problem: cp.Problem,
    odds: Odds,
    fixed: Mapping[Any, Any] | None = None,
    tolerance: float = 1e-3,
    time_limit: float | None = None,
    executor: Executor | None = None,
    *,
    verbose: bool = False,
    work_limit: float | None = None,
    seed: int | None = 0,
) -> Expectation:
    """Bound the expected optimum of ``problem``, and estimate it by sampling what the bounds leave open.

    The bounds rest on no sampling, and hold however early the search ends.

    Parameters
    ----------
    problem : cvxpy.Problem
        As for `certify`.
    odds : Distribution, CVaR or Wasserstein
        For the last two, the expectation is the worst over the distributions that they allow.
    tolerance : float
        The search ends once ``upper - lower`` is within this share of either.
    time_limit : float, optional
        Seconds, 60 if neither limit is given. The interval so far then comes back, as it does on Ctrl-C.
    fixed, executor, verbose, work_limit
        As for `certify`.
    seed : int or None
        Of the samples for the estimate.

    Returns
    -------
    Expectation

    Raises
    ------
    ModelError, SetError, UsageError, SolverError
        As for `probability`.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> failed, ship = cp.Parameter(3), cp.Variable(3)
    >>> inner = cp.Problem(cp.Maximize(cp.sum(ship)), [ship <= 1 - failed, cp.sum(ship) <= 2])
    >>> mean = cc.expectation(inner, cc.Independent(failed, 0.1))
    >>> round(mean.lower, 6), round(mean.upper, 6)
    (1.971, 1.971)
    """
    settings, rng = settings_for(problem, executor, time_limit, work_limit, verbose), generator_of(seed)
    tolerance = number("tolerance", tolerance, least=0)
    if not isinstance(odds, Odds):
        raise UsageError(
            "odds must be a distribution such as cvxcert.Independent, a CVaR or a Wasserstein, not "
            f"{type(odds).__name__}. A set has no probabilities; certify takes one."
        )
    model, (source, tail) = read_fixed(problem, odds.parameters, fixed), source_of(odds)
    inner, settings = scaled_recourse(model.inner, source.magnitudes(), settings, None)

    def slack(value: float) -> float:
        return max(tolerance * abs(value), 4 * RESOLUTION * max(abs(value), settings.unit))

    def is_close(lower: float, upper: float) -> bool:
        return lower == upper or upper - lower <= slack(min(abs(lower), abs(upper))) < math.inf

    is_worst = not isinstance(odds, Distribution)
    search: ExpectationBounds | WorstDistribution | None = None
    try:
        with watched(settings), suppress(TimeLimitError):
            if isinstance(source, Transport):
                finer = replace(settings, tolerance=min(tolerance, TOLERANCE))
                search = WorstDistribution(inner, source, MethodOptions(executor=executor), finer, model.sign)
                finish(search.close(slack))
            else:
                search = ExpectationBounds(Outcomes(inner, source, tail, settings), executor, rng)
                lists = is_worst and source.is_listable  # the worst distribution needs every scenario
                search.run(tolerance, lambda lower, upper: not lists and is_close(lower, upper), model.sign)
    except InfeasibleScenario as found:
        value, scenario = model.sign * math.inf, scenario_of(model, found.args[0])
        facts = {"_basis": "numerical", **spent(settings)}
        return Expectation((value, value), Status.INFEASIBLE, value, 0.0, None, scenario, **facts)

    lower, upper = (-math.inf, math.inf) if search is None else search.interval()
    (estimate, error), is_exact = middle_of(lower, upper), is_close(lower, upper)
    if isinstance(search, ExpectationBounds):
        (estimate, error), is_exact = search.estimate.within(lower, upper), is_exact or search.is_done
    worst = search.distribution() if search is not None and is_worst else None
    status = Status.EXACT if is_exact else Status.BOUNDED if upper - lower < math.inf else Status.NO_BOUND
    return Expectation(
        (model.sign * upper + 0.0, model.sign * lower + 0.0),
        Status.UNBOUNDED if upper == -math.inf else status,
        model.sign * estimate + 0.0,
        error,
        worst and Weighted(odds.parameters, [scenario_of(model, point) for point in worst[0]], worst[1]),
        _is_worst=is_worst,
        _basis=None if lower == -upper == -math.inf else "numerical",
        _advice="" if is_exact else advice_for(getattr(search, "obstacle", ""), settings),
        **spent(replace(settings, unit=RESOLUTION * settings.unit / TOLERANCE)),
    )


def source_of(odds: Odds) -> tuple[States | Transport, float]:
    """Where the scenarios come from, and the worst share of them whose mean is asked for."""
    if isinstance(odds, CVaR):
        return odds.odds._states(), 1 - odds.level
    if isinstance(odds, Wasserstein) and odds.radius:
        return Transport(odds._rows(), odds.radius, odds._polytope(), odds.norm), 1.0
    return (odds if isinstance(odds, Distribution) else Weighted(odds.p, odds.samples))._states(), 1.0

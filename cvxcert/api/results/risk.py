"""What ``probability`` and ``expectation`` return."""

import math
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Literal

from cvxcert.api.results.common import Interval, Status, Violation
from cvxcert.engine.display import Summary
from cvxcert.frontend.values import Scenario
from cvxcert.uncertainty.distributions.discrete import Weighted


@dataclass(frozen=True)
class LikelyViolation(Violation):
    """A violation, with its probability.

    Attributes
    ----------
    scenario, value
        As on a `Violation`.
    probability : float
        That of just this scenario.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(name="need"), cp.Variable()
    >>> odds = cc.Weighted(need, [1, 5], [0.75, 0.25])
    >>> cc.probability(cp.Problem(cp.Minimize(buy), [buy >= need]), odds, 3).likeliest
    (LikelyViolation(scenario={need: 5.}, value=5.0, probability=0.25),)
    """

    probability: float


@dataclass(frozen=True, eq=False, repr=False)
class Risk(Interval):
    """The probability of a violation lies between ``lower`` and ``upper``.

    Attributes
    ----------
    lower, upper : float
        The bounds, which rest on no sampling.
    status : str
        ``"exact"`` if they are within the tolerance of each other, else ``"bounded"``.
    estimate, standard_error : float
        From sampling what the bounds leave open. Where they are closer than that, their middle and half their distance.
    likeliest : tuple of LikelyViolation
        The ten most probable violations found, the likeliest first.
    threshold : float
        As it was given.
    gap : float
        ``(upper - lower) / upper``.
    basis : {"numerical"}
        The bounds rest on floating-point checks, and have no certificate.
    seconds, work
        As on a `Result`.
    advice : str
        Why the status is ``"bounded"``; else empty.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> failed, ship = cp.Parameter(2, name="failed"), cp.Variable(2)
    >>> inner = cp.Problem(cp.Maximize(cp.sum(ship)), [ship <= 1 - failed])
    >>> print(cc.probability(inner, cc.Independent(failed, 0.1), threshold=1))
    The threshold 1 is violated with probability 0.01.
    likeliest violation: {failed: [1., 1.]}, with the value 0 and probability 0.01
    basis: numerical, ...
    """

    _bounds: tuple[float, float]
    status: Literal["exact", "bounded"]
    likeliest: tuple[LikelyViolation, ...]
    threshold: float
    estimate: float
    standard_error: float

    @property
    def _ends(self) -> tuple[float, float]:
        return self._bounds

    def _summary(self) -> Summary:
        shown = f"{self.upper:.7g}"
        if shown == f"{self.lower:.7g}" and (shown != "1" or self.lower == 1):
            amount = f"probability {shown}"
        else:
            amount = f"a probability {_between(self)}"
        lines = [f"The threshold {self.threshold:g} is violated with {amount}.", _estimated(self)]
        lines += [
            f"likeliest violation: {top.scenario}, with the value {top.value:.7g} and probability {top.probability:.4g}"
            for top in self.likeliest[:1]
        ]
        return self._summarised(*lines)


@dataclass(frozen=True, eq=False, repr=False)
class Expectation(Interval):
    """The expected optimum lies between ``lower`` and ``upper``.

    Attributes
    ----------
    lower, upper : float
        The bounds, which rest on no sampling.
    status : Status
        ``"exact"`` if they are within the tolerance of each other, else ``"bounded"``, or ``"no_bound"`` if one is
        infinite. With ``"infeasible"`` or ``"unbounded"``, a scenario makes the expectation itself infinite.
    estimate, standard_error : float
        As on a `Risk`. A `Wasserstein` ball is not sampled.
    distribution : Weighted or None
        For a `CVaR` or a `Wasserstein`, the worst distribution found. Its expectation is ``lower``, or under
        ``Maximize`` ``upper``. It is ``None`` for a `CVaR` over more than 10,000 scenarios, or if time ran out first.
    scenario : Scenario or None
        One that is infeasible and has a positive probability, if the status is ``"infeasible"``.
    gap, basis, advice, seconds, work
        As on a `Risk`.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(name="need"), cp.Variable()
    >>> odds = cc.Weighted(need, [1, 5], [0.75, 0.25])
    >>> print(cc.expectation(cp.Problem(cp.Minimize(buy), [buy >= need]), odds))
    The expected optimum is 2.
    basis: numerical, ...
    """

    _bounds: tuple[float, float]
    status: Status
    estimate: float
    standard_error: float
    distribution: Weighted | None = None
    scenario: Scenario | None = None
    _is_worst: bool = False

    @property
    def _ends(self) -> tuple[float, float]:
        return self._bounds

    def _summary(self) -> Summary:
        is_one = f"{self.lower:.7g}" == f"{self.upper:.7g}"
        amount = f"{self.upper:.7g}" if is_one else _between(self)
        cause = {
            Status.INFEASIBLE: ": a scenario is infeasible",
            Status.UNBOUNDED: ": a scenario is unbounded",
        }
        headline = f"The {'worst ' * self._is_worst}expected optimum is {amount}{cause.get(self.status, '')}."
        return self._summarised(headline, _estimated(self), scenario=self.scenario)


def _between(result: Interval) -> str:
    lower = float(Context(7, ROUND_FLOOR).create_decimal(result.lower))
    upper = float(Context(7, ROUND_CEILING).create_decimal(result.upper))
    return f"between {lower:.7g} and {upper:.7g}"


def _estimated(result: Risk | Expectation) -> str:
    """Nothing, unless samples tell more than the bounds."""
    if not 0 < result.standard_error < (result.upper - result.lower) / 2:
        return ""
    digits = max(2, 2 + int(math.log10(abs(result.estimate) / result.standard_error + 1)))
    return (
        f"These bounds are certain. An estimate by sampling is {result.estimate:.{digits}g}, "
        f"with a standard error of {result.standard_error:.2g}."
    )

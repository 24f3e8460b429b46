"""What ``probability`` returns."""

from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Literal

from cvxcert.api.results.common import Interval, Violation
from cvxcert.engine.display import Summary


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

    @property
    def _ends(self) -> tuple[float, float]:
        return self._bounds

    def _summary(self) -> Summary:
        shown = f"{self.upper:.7g}"
        if shown == f"{self.lower:.7g}" and (shown != "1" or self.lower == 1):
            amount = f"probability {shown}"
        else:
            lower = float(Context(7, ROUND_FLOOR).create_decimal(self.lower))
            upper = float(Context(7, ROUND_CEILING).create_decimal(self.upper))
            amount = f"a probability between {lower:.7g} and {upper:.7g}"
        lines = [f"The threshold {self.threshold:g} is violated with {amount}."]
        lines += [
            f"likeliest violation: {top.scenario}, with the value {top.value:.7g} and probability {top.probability:.4g}"
            for top in self.likeliest[:1]
        ]
        return self._summarised(*lines)

"""Sets of distributions, over which an expectation is taken at its worst."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.errors import SetError
from cvxcert.model.arrays import Floats
from cvxcert.model.region import Polytope
from cvxcert.uncertainty.arguments import CheckedFields
from cvxcert.uncertainty.distributions.base import Distribution
from cvxcert.uncertainty.geometry import preimage
from cvxcert.uncertainty.sets.base import UncertaintySet
from cvxcert.uncertainty.sets.compile import region_of


@dataclass(frozen=True, eq=False)
class CVaR(CheckedFields):
    """The conditional value at risk: the mean of the worst share ``1 - level`` of a distribution.

    That is the worst expectation if each probability may grow to ``1 / (1 - level)`` times itself.

    Parameters
    ----------
    odds : Distribution
        ``Independent``, ``Weighted``, or a product of those.
    level : float
        Strictly between 0 and 1. With 0.95, it is the mean of the worst 5 %.

    Raises
    ------
    SetError
        If ``odds`` is no distribution, or the level is outside (0, 1).

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(), cp.Variable()
    >>> tail = cc.CVaR(cc.Weighted(need, [1, 5, 9], [0.8, 0.1, 0.1]), 0.8)
    >>> round(cc.expectation(cp.Problem(cp.Minimize(buy), [buy >= need]), tail).upper, 6)
    7.0
    """

    odds: Distribution
    level: float

    def __post_init__(self) -> None:
        if not isinstance(self.odds, Distribution):
            raise SetError(
                f"CVaR takes a distribution such as Independent or Weighted, not {type(self.odds).__name__}."
            )
        self._keep("level", float(self._numbers("level", shape=())))
        if not 0 < self.level < 1:
            raise SetError(
                f"CVaR needs a level strictly between 0 and 1, such as 0.95, and has {self.level:g}."
            )

    @property
    def parameters(self) -> tuple[cp.Parameter, ...]:
        """Those of ``odds``."""
        return self.odds.parameters

    def _title(self) -> str:
        return "CVaR"

    def _require_finite(self, field: str, numbers: Floats) -> None:
        """The check of the level's range does that."""


@dataclass(frozen=True, eq=False)
class Wasserstein(CheckedFields):
    """The distributions on ``support`` that equally likely ``samples`` become if they move by ``radius`` on average.

    This is the ball of type 1. A sample may be split, and its parts moved to different places.

    Parameters
    ----------
    p : cvxpy.Parameter
        The Parameter that is random.
    samples : array_like
        Its observed values ``samples[0], samples[1], ...``, each of exactly its shape, or scenarios.
    radius : float
        The greatest mean distance, 0 or more.
    support : UncertaintySet
        A bounded polyhedral set over ``p`` that holds the samples, such as a `Box`.
    norm : {1, numpy.inf}
        A distance is the sum of the entries' changes, or the largest of them.

    Raises
    ------
    SetError
        If a sample lies outside the support, the radius is negative, or another argument is invalid.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> need, short = cp.Parameter(), cp.Variable(nonneg=True)
    >>> ball = cc.Wasserstein(need, [2, 4], 1, support=cc.Box(need, 0, 10))
    >>> round(cc.expectation(cp.Problem(cp.Minimize(short), [short >= need - 7]), ball).lower, 6)
    0.5
    """

    p: Any
    samples: Any
    radius: float
    support: UncertaintySet
    norm: float = 1

    def __post_init__(self) -> None:
        if not isinstance(self.p, cp.Parameter):
            raise SetError(f"Wasserstein takes one whole cvxpy.Parameter, not {self.p}.")
        title, support = self._title(), self.support
        if isinstance(self.samples, list | tuple):  # as ``Distribution.sample`` gives them
            self._keep("samples", [s.get(self.p) if isinstance(s, Mapping) else s for s in self.samples])
        self._points("samples")
        self._keep("radius", float(self._numbers("radius", shape=())))
        if self.radius < 0:
            raise SetError(f"{title} needs a radius of 0 or more, and has {self.radius:g}.")
        self._keep("norm", {"1": 1, "1.0": 1, "inf": np.inf}.get(given := str(self.norm)))
        if self.norm is None:
            raise SetError(f"{title} takes the norm 1 or inf, not {given}.")
        if not isinstance(support, UncertaintySet) or [p.id for p in support.parameters] != [self.p.id]:
            raise SetError(f"{title} needs as its support a set over just that Parameter, such as a Box.")
        self._polytope()

    @property
    def parameters(self) -> tuple[cp.Parameter, ...]:
        """Just ``p``."""
        return (self.p,)

    def _title(self) -> str:
        return f"The Wasserstein ball over {self.p.name()}"

    def _rows(self) -> Floats:
        return np.asarray(self.samples.reshape((len(self.samples), self.p.size), order="F"))

    def _polytope(self) -> Polytope:
        """The support. It is built at each use, since other Parameters in its constraints may have new values."""
        if (polytope := region_of(self.support).joint).balls:
            raise SetError(f"{self._title()} needs a polyhedral support, not an Ellipsoid.")
        for position, row in enumerate(self._rows()):
            is_plainly_in = polytope.size == len(row) and polytope.contains(row) and not polytope.binary.any()
            is_plainly_in = is_plainly_in and (polytope.scenario(row) == row).all()
            if not is_plainly_in and preimage(polytope, row) is None:
                raise SetError(
                    f"{self._title()} has samples[{position}] = {self.samples[position]} outside its support."
                )
        return polytope

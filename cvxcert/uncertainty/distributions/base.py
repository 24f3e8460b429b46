"""What all distributions share: their product, sampling, and the checks on their arguments."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.errors import SetError, UsageError
from cvxcert.frontend.copying import shown
from cvxcert.frontend.model import unflatten
from cvxcert.frontend.values import Scenario
from cvxcert.model.arrays import Floats
from cvxcert.uncertainty.arguments import CheckedFields, refuse_repeats
from cvxcert.uncertainty.distributions.states import Choice, States


class Distribution(ABC):
    """The probabilities of the values of one or more Parameters.

    ``a * b`` joins two distributions over different Parameters as independent, and ``math.prod`` joins many.

    Attributes
    ----------
    parameters : tuple of cvxpy.Parameter
        Those that the distribution makes random.

    Raises
    ------
    SetError
        If the factors of a product share a Parameter, or one is no distribution.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> failed, need = cp.Parameter(3, name="failed"), cp.Parameter(name="need")
    >>> both = cc.Independent(failed, 0.01) * cc.Weighted(need, [40, 45], [0.9, 0.1])
    >>> [parameter.name() for parameter in both.parameters]
    ['failed', 'need']
    """

    @abstractmethod
    def _factors(self) -> tuple["Factor", ...]: ...

    @property
    def parameters(self) -> tuple[cp.Parameter, ...]:
        """The Parameters that this distribution makes random."""
        return tuple(p for factor in self._factors() for p in factor._own())

    def __mul__(self, other: "Distribution") -> "Distribution":
        if not isinstance(other, Distribution):
            raise SetError(
                "A distribution can only be multiplied by another, such as Independent or Weighted, "
                f"not by {type(other).__name__}."
            )
        return Product((*self._factors(), *other._factors()))

    def __rmul__(self, other: Any) -> "Distribution":
        """``math.prod`` starts from 1."""
        return self if type(other) is int and other == 1 else self * other

    def sample(self, count: int, seed: int | np.random.Generator | None = 0) -> list[Scenario]:
        """Draw scenarios at random.

        Parameters
        ----------
        count : int
            How many.
        seed : int, numpy.random.Generator or None
            The same number gives the same scenarios, and ``None`` new ones each time.

        Returns
        -------
        list of Scenario
            Mappings from each Parameter to its value, as ``evaluate`` takes them.

        Raises
        ------
        UsageError
            If ``count`` is no whole number, or ``seed`` is no seed.

        Examples
        --------
        >>> import cvxpy as cp, cvxcert as cc
        >>> cc.Independent(cp.Parameter(3, name="failed"), [0, 1, 0]).sample(1)
        [{failed: [0., 1., 0.]}]
        """
        if not isinstance(count, Integral) or count < 0:
            raise UsageError(f"count must be a whole number, 0 or more, not {count!r}.")
        rng, parameters = generator_of(seed), self.parameters
        drawn = np.hstack([factor._draw(rng, int(count)) for factor in self._factors()])
        return [Scenario(parameters, unflatten(parameters, row)) for row in drawn]

    def _states(self) -> States:
        choices, start = list[Choice](), 0
        for factor in self._factors():
            choices += factor._choices(start)
            start += sum(p.size for p in factor._own())
        return States.of(choices, start)


def generator_of(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise UsageError(f"seed must be a whole number, 0 or more, or a Generator, not {seed!r}.") from error


@dataclass(frozen=True, eq=False)
class Factor(Distribution, CheckedFields):
    """A distribution that is no product."""

    p: Any

    def __post_init__(self) -> None:
        for p in self._own():
            if not isinstance(p, cp.Parameter):
                raise SetError(
                    f"{type(self).__name__} takes a whole cvxpy.Parameter, not {shown(p)}. "
                    "To keep an entry as it is, give its value the probability 1."
                )

    def _own(self) -> tuple[Any, ...]:
        return (self.p,)

    def _factors(self) -> tuple["Factor", ...]:
        return (self,)

    @abstractmethod
    def _choices(self, start: int) -> list[Choice]:
        """Its independent parts, if the Parameter's entries are numbered from ``start``."""

    @abstractmethod
    def _draw(self, rng: np.random.Generator, count: int) -> Floats:
        """A row of entries, by columns, for each draw."""

    def _title(self) -> str:
        return f"The {type(self).__name__} over {', '.join(p.name() for p in self._own())}"

    def _require_finite(self, field: str, numbers: Floats) -> None:
        if not np.isfinite(numbers).all():
            raise SetError(f"{self._title()} has NaN or an infinity in {field}.")

    def _probabilities(self) -> Floats:
        numbers = self._numbers("probabilities")
        if len(outside := numbers[(numbers < 0) | (numbers > 1)]):
            raise SetError(f"{self._title()} needs probabilities from 0 to 1, and has {float(outside[0])!r}.")
        return numbers


@dataclass(frozen=True, eq=False)
class Product(Distribution):
    factors: tuple[Factor, ...]

    def __post_init__(self) -> None:
        refuse_repeats(self.parameters, "distribution")

    def _factors(self) -> tuple[Factor, ...]:
        return self.factors

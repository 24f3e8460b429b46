"""What all sets share: their product and intersection, and the checks on their arguments."""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.errors import SetError
from cvxcert.frontend.copying import shown
from cvxcert.model.arrays import Floats
from cvxcert.model.region import Polytope


class UncertaintySet(ABC):
    """The scenarios of one or more Parameters.

    ``a * b`` holds every combination of two sets over different Parameters, and ``math.prod(sets)`` of many.
    ``a & b`` holds the scenarios that are in both of two sets over the same Parameters.

    Attributes
    ----------
    parameters : tuple of cvxpy.Parameter
        Those that the set makes uncertain.

    Raises
    ------
    SetError
        If the factors of a product share a Parameter, or the sets of an intersection differ in one.
        An empty set is refused where it is used.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> failed, need = cp.Parameter(3, name="failed"), cp.Parameter(name="need")
    >>> both = cc.Binary(failed, at_most=1) * cc.Box(need, 40, 45)
    >>> [parameter.name() for parameter in both.parameters]
    ['failed', 'need']
    """

    @property
    @abstractmethod
    def parameters(self) -> tuple[cp.Parameter, ...]:
        """The Parameters that this set makes uncertain."""

    @abstractmethod
    def _factors(self) -> tuple["BaseSet", ...]: ...

    def __mul__(self, other: "UncertaintySet") -> "UncertaintySet":
        if not isinstance(other, UncertaintySet):
            raise SetError(f"A set can only be multiplied by another set, not by {type(other).__name__}.")
        return ProductSet((*self._factors(), *other._factors()))

    def __rmul__(self, other: Any) -> "UncertaintySet":
        """``math.prod`` starts from 1."""
        return self if type(other) is int and other == 1 else self * other

    def __and__(self, other: "UncertaintySet") -> "UncertaintySet":
        from cvxcert.uncertainty.sets.intersection import intersection_of

        if not isinstance(other, UncertaintySet):
            raise SetError(
                f"A set can only be intersected with another set, not with {type(other).__name__}."
            )
        return intersection_of(self, other)

    def __rand__(self, other: Any) -> "UncertaintySet":
        return self.__and__(other)


@dataclass(frozen=True, eq=False)
class BaseSet(UncertaintySet):
    """A set that is no product. A new kind of set subclasses this and writes ``_polytope``."""

    p: Any

    def __post_init__(self) -> None:
        for parameter in self.parameters:
            if not isinstance(parameter, cp.Parameter):
                raise SetError(
                    f"{type(self).__name__} takes a whole cvxpy.Parameter, not {shown(parameter)}. "
                    "To vary only some entries, give the others equal bounds, or use among=."
                )

    @property
    def parameters(self) -> tuple[cp.Parameter, ...]:
        return (self.p,)

    def _factors(self) -> tuple["BaseSet", ...]:
        return (self,)

    @abstractmethod
    def _polytope(self) -> Polytope:
        """Built at each use, since other Parameters in its constraints may have new values."""

    def _as_operand(self) -> Polytope:
        """The set as one side of ``&``, where it need not be bounded on its own."""
        return self._polytope()

    def _mentioned(self) -> list[cp.Parameter]:
        """The Parameters in the set's own constraints."""
        return []

    def _helpers(self) -> list[cp.Variable]:
        return []

    def _title(self) -> str:
        return f"The {type(self).__name__} over {', '.join(p.name() for p in self.parameters)}"

    def _keep(self, field: str, value: Any) -> None:
        object.__setattr__(self, field, value)

    def _numbers(self, field: str, *, shape: tuple[int, ...] | None = None) -> Floats:
        """Replace a field by its own array of finite numbers, broadcast to ``shape``."""
        given = getattr(self, field)
        if isinstance(given, cp.Expression):
            raise SetError(f"{self._title()} takes numbers as {field}, not {given}. Pass its .value.")
        try:
            numbers = np.array(given).astype(
                float, casting="same_kind" if np.iscomplexobj(given) else "unsafe"
            )
            numbers = numbers if shape is None else np.broadcast_to(numbers, shape)
        except (TypeError, ValueError) as error:
            wanted = "all of one shape" if shape is None else f"that fit the shape {shape}"
            raise SetError(f"{self._title()} needs real numbers {wanted} as {field}.") from error
        if np.isnan(numbers).any():
            raise SetError(f"{self._title()} has NaN in {field}.")
        if np.isinf(numbers).any():
            raise SetError(f"{self._title()} is unbounded: {field} is infinite. Give it a finite limit.")
        self._keep(field, numbers)
        return numbers


@dataclass(frozen=True, eq=False)
class ProductSet(UncertaintySet):
    factors: tuple[BaseSet, ...]

    def __post_init__(self) -> None:
        refuse_repeats(self.parameters)
        uncertain = {parameter.id for parameter in self.parameters}
        for factor in self.factors:
            others = uncertain - {parameter.id for parameter in factor.parameters}
            for parameter in factor._mentioned():
                if parameter.id in others:
                    raise SetError(
                        f"{factor._title()} has a constraint on {parameter.name()}, which another factor "
                        "varies. Write one Polyhedron over both Parameters."
                    )

    @property
    def parameters(self) -> tuple[cp.Parameter, ...]:
        return tuple(parameter for factor in self.factors for parameter in factor.parameters)

    def _factors(self) -> tuple[BaseSet, ...]:
        return self.factors


def refuse_repeats(parameters: tuple[cp.Parameter, ...]) -> None:
    counts = Counter(parameter.id for parameter in parameters)
    for parameter in parameters:
        if counts[parameter.id] > 1:
            raise SetError(
                f"Parameter {parameter.name()} is named twice in the set. To intersect two sets, write a & b."
            )

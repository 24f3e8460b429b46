"""What all sets share, and their products and intersections."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.errors import SetError
from cvxcert.frontend.copying import shown
from cvxcert.model.region import Polytope, Region
from cvxcert.uncertainty.arguments import CheckedFields, refuse_repeats
from cvxcert.uncertainty.sets.intersection import intersected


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
        if not isinstance(other, UncertaintySet):
            kind = type(other).__name__
            raise SetError(f"A set can only be intersected with another set, not with {kind}.")
        return _intersection(self, other)

    def __rand__(self, other: Any) -> "UncertaintySet":
        return self.__and__(other)


@dataclass(frozen=True, eq=False)
class BaseSet(UncertaintySet, CheckedFields):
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


def _intersection(first: UncertaintySet, second: UncertaintySet) -> UncertaintySet:
    """Products stay products as far as the factors of both sides allow."""
    for one, other in ((first, second), (second, first)):
        theirs = _ids(other)
        for parameter in one.parameters:
            if parameter.id not in theirs:
                raise SetError(
                    f"a & b takes sets over the same Parameters, and only one of them has {parameter.name()}. "
                    "To combine sets over different Parameters, write a * b."
                )
    linked = [_ids(factor) for factor in first._factors()]
    for ids in map(_ids, second._factors()):
        touched = [place for place, group in enumerate(linked) if group & ids]
        linked[touched[0]] = set().union(*(linked[place] for place in touched))
        linked = [group for place, group in enumerate(linked) if place not in touched[1:]]
    factors = []
    for group in linked:
        parameters = tuple(parameter for parameter in first.parameters if parameter.id in group)
        factors.append(Intersection(parameters, (*_operands(first, group), *_operands(second, group))))
    return factors[0] if len(factors) == 1 else ProductSet(tuple(factors))


def _ids(uncertainty: UncertaintySet) -> set[int]:
    return {parameter.id for parameter in uncertainty.parameters}


def _operands(uncertainty: UncertaintySet, ids: set[int]) -> tuple[UncertaintySet, ...]:
    factors = tuple(factor for factor in uncertainty._factors() if _ids(factor) <= ids)
    if len(factors) > 1:
        return (ProductSet(factors),)
    return factors[0].operands if isinstance(factors[0], Intersection) else factors


@dataclass(frozen=True, eq=False)
class Intersection(BaseSet):
    """The scenarios of the Parameters ``p`` that are in all ``operands``."""

    operands: tuple[UncertaintySet, ...]

    @property
    def parameters(self) -> tuple[cp.Parameter, ...]:
        return tuple(self.p)

    def _parts(self) -> list[BaseSet]:
        return [factor for operand in self.operands for factor in operand._factors()]

    def _mentioned(self) -> list[cp.Parameter]:
        return [parameter for part in self._parts() for parameter in part._mentioned()]

    def _helpers(self) -> list[cp.Variable]:
        return [variable for part in self._parts() for variable in part._helpers()]

    def _title(self) -> str:
        kinds = " & ".join(" * ".join(type(f).__name__ for f in each._factors()) for each in self.operands)
        return f"The intersection {kinds} over {', '.join(p.name() for p in self.parameters)}"

    def _polytope(self) -> Polytope:
        return intersected(map(self._in_order, self.operands), self.parameters, self._title())

    def _in_order(self, operand: UncertaintySet) -> Polytope:
        """An operand, with the Parameters' entries in the order of ``parameters``."""
        joint = Region(tuple(factor._as_operand() for factor in operand._factors())).joint
        ends = np.cumsum([p.size for p in operand.parameters])
        rows = {p.id: np.arange(end - p.size, end) for p, end in zip(operand.parameters, ends, strict=True)}
        return replace(joint, image=joint.image[np.concatenate([rows[p.id] for p in self.parameters])])

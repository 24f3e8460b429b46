"""The checks on the arguments of sets and of distributions."""

from abc import ABC, abstractmethod
from collections import Counter
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.errors import SetError
from cvxcert.model.arrays import Floats

SCALING = (
    "To find how large the set may be, make it a function of its size: "
    "cvxcert.margin(problem, lambda size: ..., largest=...)."
)


class CheckedFields(ABC):
    """A frozen dataclass over the Parameter ``p``, which replaces its fields by checked copies."""

    p: Any

    @abstractmethod
    def _title(self) -> str:
        """How a message names it."""

    def _keep(self, field: str, value: Any) -> None:
        object.__setattr__(self, field, value)

    def _numbers(self, field: str, *, shape: tuple[int, ...] | None = None) -> Floats:
        """Replace a field by its own array of finite numbers, broadcast to ``shape``."""
        given = getattr(self, field)
        if isinstance(given, cp.Expression):
            way = SCALING if given.variables() else "Pass its .value."
            raise SetError(f"{self._title()} takes numbers as {field}, not {given}. {way}")
        try:
            casting: Any = "same_kind" if np.iscomplexobj(given) else "unsafe"
            numbers = np.array(given).astype(float, casting=casting)
            numbers = numbers if shape is None else np.broadcast_to(numbers, shape)
        except (TypeError, ValueError) as error:
            wanted = ", all of one shape," if shape is None else f" that fit the shape {shape}"
            raise SetError(f"{self._title()} needs real numbers{wanted} as {field}.") from error
        self._require_finite(field, numbers)
        self._keep(field, numbers)
        return numbers

    def _require_finite(self, field: str, numbers: Floats) -> None:
        if np.isnan(numbers).any():
            raise SetError(f"{self._title()} has NaN in {field}.")
        if np.isinf(numbers).any():
            raise SetError(f"{self._title()} is unbounded: {field} is infinite. Give it a finite limit.")

    def _points(self, field: str = "points") -> Floats:
        points = self._numbers(field)
        if points.ndim and not len(points):
            raise SetError(f"{self._title()} is empty: it has no {field}.")
        if not points.ndim or points.shape[1:] != self.p.shape:
            raise SetError(
                f"{self._title()} needs a list of {field} of the shape {self.p.shape}, "
                f"and got an array of the shape {points.shape}."
            )
        return points


def refuse_repeats(
    parameters: tuple[cp.Parameter, ...], where: str = "set. To intersect two sets, write a & b"
) -> None:
    counts = Counter(parameter.id for parameter in parameters)
    for parameter in parameters:
        if counts[parameter.id] > 1:
            raise SetError(f"Parameter {parameter.name()} is named twice in the {where}.")

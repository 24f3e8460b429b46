"""What a search may ask of an inner problem ``Q(z)``, whatever its kind.

A kind states its ``traits``, a route states which it ``needs``, and no route runs without them. A kind that is no LP
must never hand out its relaxation as one: a bound on the relaxation's worst case is too low.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Flag, auto
from functools import cached_property
from typing import Protocol

from cvxcert.engine.settings import Settings
from cvxcert.errors import UnsolvedError
from cvxcert.model.arrays import Floats
from cvxcert.model.lp import ParametricRows
from cvxcert.model.scaling import Scaling
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import ACCURACY, TOLERANCE, margin


class Traits(Flag):
    POINTS = auto()  # a solve gives a feasible point, whose cost bounds its scenario from above
    CONVEX = auto()  # Q is convex in the entries that multiply no variable, so their vertices are enough
    LINEAR = auto()  # it has no cone, so a point is checked row by row
    DUALS = auto()  # it is an LP, with a dual and rows that rules may rewrite


@dataclass(frozen=True, eq=False)
class Optimum:
    """``lower <= Q(z) <= upper``. Both are ``inf`` if the scenario is infeasible, and ``-inf`` if it is unbounded.

    Only ``lower`` may count as attained, and only ``upper`` as a bound. Where they differ, ``reason`` says why.
    A point and its multipliers are only worked out if they are asked for, and later solves do not change them.
    """

    lower: float
    upper: float
    read_point: Callable[[], Floats] | None = None
    read_multipliers: Callable[[], Floats] | None = None
    reason: str = ""

    @property
    def value(self) -> float:
        """For a caller that cannot go on with two values."""
        if self.lower < self.upper:
            raise UnsolvedError(self.reason, self.lower, self.upper)
        return self.upper

    @property
    def has_point(self) -> bool:
        return self.read_point is not None

    @cached_property
    def point(self) -> Floats:
        assert self.read_point is not None
        return self.read_point()

    @cached_property
    def multipliers(self) -> Floats:
        """One for each row but the objective."""
        assert self.read_multipliers is not None
        return self.read_multipliers()


INFEASIBLE = Optimum(math.inf, math.inf)


class Recourse(Protocol):
    traits: Traits
    size: int  # its nonzeros, by which work is forecast
    unit: float  # of its objective
    units: Scaling
    scaled: Tensor  # its rows in those units
    magnitudes: Floats  # of the coordinates, the constant first
    settings: Settings | None

    @property
    def rows(self) -> ParametricRows: ...

    def solve(self, scenario: Floats) -> Optimum: ...

    def estimate(self, scenario: Floats) -> Optimum | None:
        """An optimum without its check, where that is quicker. It may guide a search, and never be reported."""

    def factory(self) -> Callable[[], "Recourse"]:
        """A picklable function that builds a copy, for a worker."""


def accuracy_of(recourse: Recourse, value: float) -> float:
    """How near the two values of a MILP or a conic program must be to count as one."""
    tolerance = TOLERANCE if recourse.settings is None else min(recourse.settings.tolerance, TOLERANCE)
    return margin(value, max(tolerance / 2, ACCURACY), recourse.unit)

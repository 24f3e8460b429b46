"""The cube of scenarios across which one dual solution, or one Farkas ray, shows a violation."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxcert.engine.settings import Settings
from cvxcert.model.arrays import Floats, Ints
from cvxcert.model.lp import dual_of
from cvxcert.model.region import Region
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import ACCURACY
from cvxcert.primal.serving import Allowance, Neighbourhood, RowCheck
from cvxcert.primal.support.cubes import cube_at
from cvxcert.primal.support.solutions import tensor_over, without_noise
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.recourse.protocol import Optimum
from cvxcert.uncertainty.counting import distinguishing


class DualSolutions:
    """For a discrete ``region``. ``rank`` is as for ``RowCheck``."""

    def __init__(self, inner: InnerLP, region: Region, rank: Ints, settings: Settings) -> None:
        self._inner, self._region, self._rank, self._settings = inner, region, rank, settings

    def cube(self, optimum: Optimum, scenario: Floats, around: Neighbourhood, limit: float) -> int | None:
        """Where the optimum is above ``limit``, as it is at ``scenario``."""
        inner, units = self._inner, self._inner.units
        if optimum.has_point:
            check, multipliers = self._optima, optimum.multipliers / units.multiplier[1:]
            level = limit / units.objective
        else:
            if not (least := self._elastic.solve(scenario)).has_point or least.lower <= 0:
                return None
            check, multipliers, level = self._rays, least.multipliers * units.row[1:], 0.0
        multipliers = np.where(inner.lp.equality[1:], multipliers, np.maximum(multipliers, 0.0))
        for candidate in without_noise(multipliers):
            # No bound on the variables prices a miss of a dual row, so none is allowed beyond rounding.
            if found := check.cube(candidate, around, -math.nextafter(level, math.inf), Allowance()):
                return cube_at(around.point, found[0])
        return None

    @cached_property
    def _optima(self) -> RowCheck:
        return self._check_of(tensor_over(self._inner, self._region.joint))

    @cached_property
    def _rays(self) -> RowCheck:
        tensor = tensor_over(self._inner, self._region.joint)
        return self._check_of(tensor.where(tensor.row > 0))

    def _check_of(self, tensor: Tensor) -> RowCheck:
        dual = dual_of(replace(self._inner.lp, tensor=tensor))
        t, equality = dual.tensor.with_objective_negated(), np.append(False, dual.equality[1:])
        return RowCheck(t, equality, distinguishing(self._region), self._rank, margin=ACCURACY)

    @cached_property
    def _elastic(self) -> InnerLP:
        inner = self._inner
        phase_one = inner.lp.elastic(np.arange(1, len(inner.lp.equality)), inner.units.row)
        return InnerLP(phase_one, inner.magnitudes, self._settings)

"""The master under protection: a scenario counts only while none of its failures is protected.

No big-M states that in general. So the designs are divided into cells by what they protect, and a cell's master
holds the scenarios that none of its designs rules out (the implicit enumeration of Scaparra and Church, 2008).
Where protection is all that the recourse sees of a design, a scenario has one cost, and one cut states it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cvxcert.core.arrays import Floats, Ints, Sparse, sparse
from cvxcert.solvers.inner_lp import InnerLP
from cvxcert.twostage.problem import TwoStage


@dataclass(eq=False)
class Cell:
    """The designs between ``lower`` and ``upper``, none of which costs less than ``bound``."""

    lower: Floats
    upper: Floats
    bound: float = -math.inf

    def faces(self, protectors: Ints) -> bool:
        """Whether no design of the cell rules out a scenario that these entries would."""
        return bool((self.upper[protectors] <= 0).all())

    def split(self, protectors: Ints) -> list["Cell"]:
        """A cell for each entry that may be the first to rule out a scenario, and one in which none does."""
        cells, upper = [], self.upper.copy()
        for j in protectors[upper[protectors] > 0]:
            cells.append(
                Cell(np.where(np.arange(len(upper)) == j, 1.0, self.lower), upper.copy(), self.bound)
            )
            upper[j] = 0.0
        return [*cells, Cell(self.lower, upper, self.bound)]


@dataclass(frozen=True, eq=False)
class ProtectionCuts:
    """``least`` is the recourse's cost in a scenario that no design rules out."""

    problem: TwoStage
    recourse: InnerLP
    least: float

    @staticmethod
    def of(problem: TwoStage, unavoidable: Floats) -> "ProtectionCuts | None":
        if not problem.protection or problem.is_linking.any() or len(problem.protectors(unavoidable)):
            return None
        lp = replace(problem.lp, tensor=problem.lp.tensor.where(problem.is_second_stage))
        recourse = InnerLP(lp, problem.region.joint.entry_magnitudes())
        least = recourse.value(unavoidable)
        return ProtectionCuts(problem, recourse, least) if math.isfinite(least) else None

    def cut(self, scenario: Floats) -> Sparse:
        """The worst cost is at least the scenario's, less its excess over ``least`` for each protected failure."""
        value, protectors = max(self.recourse.value(scenario), self.least), self.problem.protectors(scenario)
        worst = len(self.problem.columns) + 1
        constant, relief, slope = (-1.0, 1.0, 0.0) if value == math.inf else (-value, value - self.least, 1.0)
        if relief <= 1e-9 * abs(value) < math.inf:
            constant, relief = -self.least, 0.0
        entries = np.r_[constant, np.full(len(protectors), relief), slope]
        return sparse(0, np.r_[0, protectors + 1, worst], entries, (1, worst + 1))

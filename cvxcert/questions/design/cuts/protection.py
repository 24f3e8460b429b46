"""The master under protection: a scenario counts only while none of its failures is protected.

No big-M states that in general. So a tree divides the designs by what they protect, and a node's master holds the
scenarios that none of its designs rules out (the implicit enumeration of Scaparra and Church, 2008).
Where protection is all that the recourse sees of a design, a scenario has one cost, and one cut states it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cvxcert.errors import SolverError
from cvxcert.model.arrays import Floats, Ints, entry_rows, sparse
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import ACCURACY
from cvxcert.questions.design.master import Cut
from cvxcert.questions.design.problem import TwoStage
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.uncertainty.sets.protection import Protection


@dataclass(eq=False)
class DesignNode:
    """The designs between ``lower`` and ``upper``, none of which costs less than ``bound``."""

    lower: Floats
    upper: Floats
    bound: float = -math.inf

    def faces(self, protectors: Ints) -> bool:
        """Whether no design of the node rules out a scenario that these entries would."""
        return bool((self.upper[protectors] <= 0).all())

    def split(self, protectors: Ints) -> list["DesignNode"]:
        """A node for each entry that may be the first to rule out a scenario, and one in which none does."""
        nodes, upper = [], self.upper.copy()
        for j in protectors[upper[protectors] > 0]:
            nodes.append(
                DesignNode(np.where(np.arange(len(upper)) == j, 1.0, self.lower), upper.copy(), self.bound)
            )
            upper[j] = 0.0
        return [*nodes, DesignNode(self.lower, upper, self.bound)]


@dataclass(frozen=True, eq=False)
class ProtectionCuts:
    """``recourse`` is the second stage where nothing is protected, and ``least`` its cost where nothing can be."""

    problem: TwoStage
    protection: Protection
    recourse: InnerLP
    least: float

    @staticmethod
    def of(problem: TwoStage) -> "ProtectionCuts | None":
        protection = _in_the_rows(problem) if problem.is_linking.any() else problem.protection
        if not protection or len(protection.against(unavoidable := mildest_scenario(problem, protection)[0])):
            return None
        lp, t = problem.lp, problem.lp.tensor
        unprotected = replace(lp, tensor=t.where(problem.is_second_stage & ~lp.first_stage[t.column]))
        recourse = InnerLP(unprotected, problem.region.joint.entry_magnitudes(), problem.settings)
        least = recourse.solve(unavoidable).lower
        return ProtectionCuts(problem, protection, recourse, least) if math.isfinite(least) else None

    def effective(self, scenario: Floats, design: Floats) -> Floats:
        """The scenario without its failures that are protected, and so have no effect."""
        spared = self.protection.spared_by(self.problem.columns, design)
        return np.where(np.isin(np.arange(len(scenario)), spared), 0.0, scenario)

    def cut(self, scenario: Floats) -> Cut:
        """The worst cost is at least the scenario's, less its excess over ``least`` for each protected failure."""
        value, columns = max(self.recourse.solve(scenario).lower, self.least), self.problem.columns
        protectors, worst = np.searchsorted(columns, self.protection.against(scenario)), len(columns) + 1
        constant, relief, slope = (-1.0, 1.0, 0.0) if value == math.inf else (-value, value - self.least, 1.0)
        if relief <= ACCURACY * abs(value) < math.inf:
            constant, relief = -self.least, 0.0
        entries = np.r_[constant, np.full(len(protectors), relief), slope]
        return Cut(sparse(0, np.r_[0, protectors + 1, worst], entries, (1, worst + 1)).tocoo())


def mildest_scenario(problem: TwoStage, protection: Protection) -> tuple[Floats, tuple[str, ...]]:
    """A scenario with as few failures that can be protected as there may be."""
    polytope = problem.vertices.joint
    guarded = np.isin(np.arange(polytope.image.shape[0]), protection.entries)
    if (z := problem.oracle(-(guarded @ polytope.image)[1:], problem.settings.builtin())) is None:
        raise SolverError("HiGHS found no point of the uncertainty set.")
    return polytope.scenario(z), polytope.causes(z)


def _in_the_rows(problem: TwoStage) -> Protection:
    """Read protection that is written in the problem, if the recourse sees only ``attacked * (1 - hardened)``.

    The set must keep a scenario when a failure is taken out of it.
    """
    t, polytope = problem.lp.tensor.where(problem.is_second_stage), problem.region.joint
    linking = t.where(problem.lp.first_stage[t.column])
    entries, columns = np.unique([linking.coordinate - 1, linking.column], axis=1)
    if problem.protection or entries.min() < 0 or len(np.unique(entries)) < len(entries):
        return Protection()
    rest = t.where(np.isin(t.coordinate - 1, entries) & ~problem.lp.first_stage[t.column])
    cancelled = Tensor.of(
        np.r_[linking.row, rest.row],
        np.r_[0 * linking.column, rest.column],
        np.r_[linking.coordinate, rest.coordinate],
        np.r_[linking.value, rest.value],
        t.shape,
    )
    image = polytope.image[entries]
    coordinates = image.indices
    is_own = (np.diff(image.indptr) <= 1).all() and (image.data == 1).all() and coordinates.all()
    if len(cancelled.value) or not is_own or polytope.balls or not problem.is_boolean(columns):
        return Protection()
    rows = polytope.rows[:, coordinates]
    is_closed = (
        (np.bincount(polytope.image.indices)[coordinates] == 1).all()
        and (polytope.binary & (polytope.lower == 0) & ~polytope.cause)[coordinates - 1].all()
        and (rows.data < 0).all()
        and not polytope.equality[entry_rows(rows)].any()
    )
    return Protection(entries, columns) if is_closed else Protection()

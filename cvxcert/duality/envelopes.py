"""The dual and the set as one LP, with each product between McCormick's envelopes over a box of its factors.

The worst case is the greatest value of the dual, which is linear in the dual variables ``u``, the coordinates ``z``
and their products ``w = u * z``. For each corner ``(a, b)`` of the ranges of ``u`` and ``z``, ``(u - a) * (z - b)``
has a known sign, and that is a linear row in ``u``, ``z`` and ``w``. With those rows in place of ``w = u * z`` the
LP bounds the worst case over the box, and exactly once either factor of each product is fixed.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcert.duality.presolve.presolved import DualProblem
from cvxcert.duality.single_level import single_level
from cvxcert.engine.pausing import is_abandoned, pause_if_due
from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Floats, Ints, power_of_two, stack
from cvxcert.model.program import Program
from cvxcert.model.region import Polytope
from cvxcert.solvers.node_lp import NodeLP, NodeSolution


@dataclass(frozen=True, eq=False)
class Ranges:
    """Ranges of the coordinates and then of the dual variables. They lose no point whose value is above ``level``."""

    lower: Floats
    upper: Floats
    level: float = -math.inf
    basis: Any = None  # of the LP over a box that holds this one


class Envelopes:
    """The variables are those of ``Ranges``, the products, and a floor under the objective."""

    def __init__(self, dual: DualProblem, polytope: Polytope) -> None:
        whole = single_level(dual, dual.bilinear.tensor, polytope)
        program = whole.program
        self.product, self.dual, self.coordinate = (columns - 1 for columns in whole.columns)
        self.size = len(program.lower) - len(self.product)
        self.whole = Ranges(program.lower[: self.size], program.upper[: self.size])
        self.is_factor = np.isin(np.arange(self.size), np.r_[self.dual, self.coordinate])

        reach = np.minimum(np.maximum(abs(dual.lower), abs(dual.upper)), dual.units.multiplier)
        self.objective_unit = dual.units.objective
        self.units = np.append(whole.units(polytope, power_of_two(reach)), self.objective_unit)
        self.objective = np.append(program.objective, 0.0)
        rows = program.rows.copy()
        rows.resize((rows.shape[0], len(self.objective)))
        self._rows = stack([rows, sp.csr_array(-np.append(program.objective, 1.0)[None, :])])
        self._equality = np.append(program.equality, False)
        self._product_columns = sp.csr_array(self._rows[:, self.product + 1].T)

        # A product needs an envelope only on a side that something pushes it against.
        pushes = stack([self._rows, -self._rows[self._equality]])
        pushed = (np.isin(self.product + 1, pushes.indices[sign * pushes.data > 0]) for sign in (1, -1))
        up, down = map(np.flatnonzero, pushed)
        counts = [len(up), len(up), len(down), len(down)]
        self._owner = np.r_[up, up, down, down]
        self._dual_is_high = np.repeat([True, False, True, False], counts)
        self._coordinate_is_high = np.repeat([False, True, True, False], counts)

    def over(self, box: Ranges) -> "EnvelopeLP":
        charge(3e-3 + self._rows.nnz / 2e6)
        u, z = self.dual[self._owner], self.coordinate[self._owner]
        a = np.where(self._dual_is_high, box.upper[u], box.lower[u])
        b = np.where(self._coordinate_is_high, box.upper[z], box.lower[z])
        sign = np.where(self._dual_is_high == self._coordinate_is_high, 1.0, -1.0) * np.isfinite(a)
        a = np.where(np.isfinite(a), a, 0.0)
        # Each envelope is sign * (u - a) * (z - b) >= 0.
        values = sign[:, None] * np.c_[a * b, -a, -b, np.ones(len(a))]
        columns = np.c_[0 * u, z + 1, u + 1, self.product[self._owner] + 1]
        entries = values.ravel(), columns.ravel(), 4 * np.arange(len(a) + 1)
        matrix = stack([self._rows, sp.csr_array(entries, (len(a), self._rows.shape[1]))])
        lower, upper = self.bounds(box.lower, box.upper, -math.inf)
        equality = np.append(self._equality, np.zeros(len(a), bool))
        program = Program(self.objective, matrix, equality, lower, upper, np.zeros(len(lower), bool))
        return EnvelopeLP(self, program, box)

    def bounds(self, lower: Floats, upper: Floats, floor: float) -> tuple[Floats, Floats]:
        """The bounds of all variables, with the objective at ``floor`` or above."""
        corners = [
            np.where(z[self.coordinate] == 0, 0.0, u[self.dual]) * z[self.coordinate]
            for u in (lower, upper)
            for z in (lower, upper)
        ]
        return np.r_[lower, np.min(corners, axis=0), floor], np.r_[upper, np.max(corners, axis=0), math.inf]

    def errors(self, found: NodeSolution) -> Floats:
        """What the relaxation of each product adds to the bound, to first order."""
        if found.values is None or found.multipliers is None:
            return np.zeros(len(self.product))
        v, weights = found.values, found.multipliers[: self._rows.shape[0]]
        worth = self._product_columns @ weights - self.objective[self.product + 1]
        return np.asarray(np.maximum(worth * (v[self.product] - v[self.dual] * v[self.coordinate]), 0.0))


class EnvelopeLP:
    """The relaxation over one box. Every bound and range that it gives is recomputed from multipliers."""

    def __init__(self, envelopes: Envelopes, program: Program, box: Ranges) -> None:
        self._envelopes, self._program, self.box = envelopes, program, box
        self._lp = NodeLP(program, envelopes.units, envelopes.objective_unit)
        if box.basis is not None:
            self._lp.start_from(box.basis)

    def solve(self, settings: Settings) -> NodeSolution:
        """Minimise minus the dual's objective. It comes before ``tighten``."""
        found = self._lp.solve(self._program.lower, self._program.upper, settings)
        self.box = replace(self.box, basis=self._lp.basis())
        return found

    def tighten(self, variables: Ints, level: float, settings: Settings) -> Ranges | None:
        """Narrow the ranges of ``variables`` to the points at or above ``level``. ``None`` if there are none."""
        envelopes, lower, upper = self._envelopes, self.box.lower.copy(), self.box.upper.copy()
        reached: dict[int, Bools] = {sign: np.zeros(len(lower), bool) for sign in (1, -1)}
        for sign, end in ((1, lower), (-1, upper)):
            for k in variables.tolist():
                pause_if_due(lambda: -math.inf)
                if reached[sign][k] or settings.expired() or is_abandoned():
                    continue
                objective = np.zeros(len(envelopes.objective))
                objective[k + 1] = sign
                self._lp.set_objective(objective, envelopes.units[k])
                found = self._lp.solve(*envelopes.bounds(lower, upper, level), settings)
                end[k] = sign * max(sign * end[k], found.bound)
                if found.bound == math.inf or lower[k] > upper[k]:
                    return None
                if found.values is not None:  # an end that some solution reaches cannot be moved
                    reached[1] |= found.values[: len(lower)] <= lower
                    reached[-1] |= found.values[: len(lower)] >= upper
        return replace(self.box, lower=lower, upper=upper, level=max(level, self.box.level))

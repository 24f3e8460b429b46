"""Solve one RLT, and take from it only what its multipliers prove.

The RLT is ``min c @ w`` with ``w[0] == 1`` and ``rows @ w`` in a cone. Weights ``y`` in the dual cone, with
``y @ rows == c`` in every column but the first, prove the bound ``(y @ rows - c)[0]`` on the worst case. A solver
meets those equations only roughly, so its weights are repaired and checked in ``safe_bound``, and solved for
again if that loses too much.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxcert.duality.evidence import RltEvidence
from cvxcert.duality.presolve.presolved import DualProblem, PresolvedLP
from cvxcert.duality.rlt.cones import outer_approximation
from cvxcert.duality.rlt.products import RltModel, SizeLimit
from cvxcert.duality.rlt.safe_bound import project_to_dual_cone, repaired, safe_dual_bound
from cvxcert.engine.bound import Bound
from cvxcert.engine.settings import Settings, Solution, SolveOptions
from cvxcert.engine.work import charge
from cvxcert.errors import NoVerdictError
from cvxcert.model.arrays import Bools, Floats, power_of_two
from cvxcert.model.program import Program
from cvxcert.model.tolerances import ACCURACY
from cvxcert.solvers import solve_in_units
from cvxcert.solvers.node_lp import NodeLP

_INTERIOR_FROM = 1_500  # rows
# Of the LPs that refine a conic solver's multipliers, in turn. The first two serve a good start, the next a poor one,
# and the last a row that touches a ball. Only a policy has no other way to a bound, and goes through them all.
_ANGLES = (1e-3, 1e-2, 0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-4 / 4)
_CAP = 1e3  # in units of the objective: where an unbounded RLT is stopped, to see which way it runs


@dataclass(frozen=True, eq=False)
class RltSolution:
    relaxation: RltModel
    bound: float
    weights: Floats | None = None  # of the products
    values: Floats | None = None  # the RLT's solution; for an unbounded one, a point far along a ray
    is_optimal: bool = False
    estimate: float = math.inf  # the solver's own value for the bound, which proves nothing

    def as_bound(self, presolved: PresolvedLP) -> Bound:
        evidence = self.evidence(presolved)
        return Bound(self.bound, "rlt", "numerical" if evidence is None else "proof", evidence)

    def evidence(self, derivation: PresolvedLP) -> RltEvidence | None:
        if self.weights is None or not math.isfinite(self.bound):
            return None
        used, lp = np.flatnonzero(self.weights), derivation.rational
        products = self.relaxation.products.take(used)
        return RltEvidence(derivation.steps, tuple(lp.rows), tuple(lp.columns), products, self.weights[used])


def bound_from_duals(
    relaxation: RltModel, dual: DualProblem, multipliers: Floats, kept: Bools | bool = False
) -> RltSolution:
    """The bound that these multipliers of the RLT's rows prove, after a repair that leaves those ``kept`` alone."""
    charge(1e-3 + relaxation.program.rows.nnz / 2e6)
    weights = project_to_dual_cone(relaxation, multipliers)
    weights = repaired(relaxation, weights, dual.lower, dual.upper, dual.units.row, kept)
    bound = safe_dual_bound(relaxation, weights, dual.lower, dual.upper, dual.units.row)
    return RltSolution(relaxation, bound, weights)


def size_limit(settings: Settings) -> SizeLimit:
    return SizeLimit(settings.max_size, settings.remaining())


def term_units(relaxation: RltModel, dual: DualProblem) -> Floats:
    coordinates = power_of_two(relaxation.polytope.magnitudes())
    return (dual.units.multiplier[relaxation.variable] * coordinates[relaxation.coordinate])[1:]


def solve_relaxation(
    relaxation: RltModel, dual: DualProblem, settings: Settings, *, is_policy: bool = False
) -> RltSolution:
    """With cones, or for a policy, it solves again if the multipliers prove less than the solver found."""
    program, solver = relaxation.program, _Solver(relaxation, dual, settings, is_policy)
    found, has_cones = solver.solve(program), len(program.cones) > 0
    if has_cones and found.status == "stopped" and found.values is None and not settings.expired():
        found = solver.solve_outer(found.multipliers, _ANGLES[0])  # the conic solver failed
    if found.status == "unbounded":
        cap = np.append(_CAP * dual.units.objective, program.objective[1:])
        capped = program.with_rows(sp.csr_array(cap[None, :]))
        return RltSolution(relaxation, math.inf, values=None if is_policy else solver.solve(capped).values)
    if found.status == "infeasible":
        # No scenario has a dual solution. They are all unbounded only if none is infeasible, and that
        # takes a recourse: the same RLT without costs must be bounded.
        ray = found.multipliers
        is_empty = solver.checked_minimum(program, ray) == math.inf
        is_unbounded = is_empty and solver.has_recourse(ray)
        return RltSolution(relaxation, -math.inf if is_unbounded else math.inf)
    if found.multipliers is None:
        return RltSolution(relaxation, math.inf, values=found.values)
    best, is_optimal = bound_from_duals(relaxation, dual, found.multipliers), found.status == "optimal"
    # An interior point that stalls is still a good start, though its value is no target.
    slack = settings.margin(found.objective, settings.tolerance / 10)
    enough = slack - found.objective if is_optimal else -math.inf
    if best.bound > enough and (has_cones or (is_policy and is_optimal)):
        for other in solver.refinements(found.multipliers, slack):
            if (best := min(best, other, key=lambda each: each.bound)).bound <= enough:
                break
    return replace(best, values=found.values, is_optimal=is_optimal, estimate=-found.objective)


@dataclass(frozen=True, eq=False)
class _Solver:
    """Solves an RLT and the programs that are derived from it, in the natural units of its terms."""

    relaxation: RltModel
    dual: DualProblem
    settings: Settings
    is_policy: bool

    def solve(self, program: Program) -> Solution:
        units = term_units(self.relaxation, self.dual)
        return self._solve(program, units, self.dual.units.objective, self.settings)

    def _solve(self, program: Program, units: Floats, objective_unit: float, settings: Settings) -> Solution:
        is_large = program.rows.shape[0] > _INTERIOR_FROM
        how = SolveOptions(checked=True, interior=is_large, dualize=self.is_policy)
        try:
            return solve_in_units(program, units, objective_unit, settings, how)
        except NoVerdictError:
            return Solution("stopped")

    def solve_outer(self, along: Floats | None, angle: float) -> Solution:
        """Solve the LP relaxation of the cones around the multipliers ``along``. It is not the RLT's optimum."""
        unit, units = self.dual.units.objective, term_units(self.relaxation, self.dual)
        scaled, row_units = self.relaxation.program.in_units(units, unit)
        outer, mixing = outer_approximation(scaled, along, angle)
        found = self._solve(outer, np.ones(len(outer.lower)), 1.0, self.settings.on_highs())
        if found.status == "infeasible":
            return Solution("infeasible", multipliers=along)
        if found.status != "optimal" or found.multipliers is None or found.values is None:
            return Solution("stopped")
        multipliers = mixing.T @ found.multipliers * unit / row_units
        return Solution("stopped", found.values[: len(units)] * units, multipliers, found.objective * unit)

    def refinements(self, multipliers: Floats, slack: float) -> Iterator[RltSolution]:
        """Bounds from further solves, until an LP gains no more than ``slack`` on the one before.

        The first leaves room in every inequality of the inner LP, so that only its equalities need repair. Where
        there is no room, a basic solution of an LP is exact to rounding, which an interior point never is.
        """
        relaxation, dual, program = self.relaxation, self.dual, self.relaxation.program
        is_inequality = (dual.lower == 0) & np.isinf(dual.upper)
        is_alone = (relaxation.coordinate == 0) & (relaxation.variable > 0)
        room = (is_inequality * dual.units.row)[relaxation.variable] * is_alone
        found = self.solve(replace(program, objective=program.objective - 10 * ACCURACY * room))
        if found.multipliers is not None and found.values is not None:
            yield bound_from_duals(relaxation, dual, found.multipliers)
        last = math.inf
        for angle in _ANGLES[: None if self.is_policy else 2] if len(program.cones) else ():
            if self.settings.expired():
                return
            found = self.solve_outer(multipliers, angle)
            if found.values is not None and found.multipliers is not None:
                yield (proved := bound_from_duals(relaxation, dual, found.multipliers))
                multipliers = found.multipliers
                if abs(last - proved.bound) <= slack and angle <= _ANGLES[1]:
                    return
                last = proved.bound

    def has_recourse(self, ray: Floats | None) -> bool:
        """Whether the same RLT without costs is bounded."""
        relaxation, rows = self.relaxation, self.relaxation.program.rows.tocoo()
        is_of_set = relaxation.products.left == relaxation.bilinear.tensor.shape[0]
        is_cost = (relaxation.variable[rows.col] == 0) & ~is_of_set[rows.row]
        costless = sp.csr_array((rows.data * ~is_cost, (rows.row, rows.col)), rows.shape)
        return self.checked_minimum(replace(relaxation.program, rows=costless), ray) > -math.inf

    def checked_minimum(self, program: Program, ray: Floats | None) -> float:
        """A lower bound in the objective's unit, which is ``inf`` only with a Farkas ray. ``ray`` suggests one."""
        scaled = program.in_units(term_units(self.relaxation, self.dual), self.dual.units.objective)[0]
        program = outer_approximation(scaled, ray, _ANGLES[0])[0] if len(program.cones) else scaled
        lp = NodeLP(program, np.ones(len(program.lower)), 1.0)
        return lp.solve(program.lower, program.upper, self.settings).bound

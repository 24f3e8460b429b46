"""Solve one RLT, and take from it only what its multipliers prove."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from cvxcert.core.arrays import Bools, Floats, power_of_two
from cvxcert.core.program import Program
from cvxcert.core.tolerances import margin
from cvxcert.engine.bound import Bound
from cvxcert.errors import NoVerdictError
from cvxcert.presolve.presolved import DualProblem, PresolvedLP
from cvxcert.relax.rlt import RltModel
from cvxcert.relax.safe_bound import project_to_dual_cone, repaired, safe_dual_bound
from cvxcert.search.evidence import RltEvidence
from cvxcert.solvers import solve_in_units
from cvxcert.solvers.node_lp import NodeLP
from cvxcert.solvers.settings import Settings, Solution, SolveOptions

_INTERIOR_FROM = 1_500  # rows
_ROOM = 1e-8  # in the natural units of a row
_CAP = 1e3  # in units of the objective: where an unbounded RLT is stopped, to see which way it runs


@dataclass(frozen=True, eq=False)
class RltSolution:
    relaxation: RltModel
    bound: float
    weights: Floats | None = None  # of the products
    values: Floats | None = None  # the RLT's solution; for an unbounded one, a point far along a ray
    is_optimal: bool = False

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
    weights = project_to_dual_cone(relaxation, multipliers)
    weights = repaired(relaxation, weights, dual.lower, dual.upper, dual.units.row, kept)
    return RltSolution(
        relaxation, safe_dual_bound(relaxation, weights, dual.lower, dual.upper, dual.units.row), weights
    )


def term_units(relaxation: RltModel, dual: DualProblem) -> Floats:
    coordinates = power_of_two(relaxation.polytope.magnitudes())
    return (dual.units.multiplier[relaxation.variable] * coordinates[relaxation.coordinate])[1:]


def solve_relaxation(
    relaxation: RltModel, dual: DualProblem, settings: Settings, *, is_policy: bool = False
) -> RltSolution:
    """With cones, or for a policy, it solves again if the multipliers prove less than the solver found."""

    def solve(program: Program) -> Solution:
        is_tangent_lp = len(relaxation.program.cones) and not len(program.cones)
        how = replace(settings, solver="HIGHS", options={}) if is_tangent_lp else settings
        hints = SolveOptions(checked=True, interior=program.rows.shape[0] > _INTERIOR_FROM, dualize=is_policy)
        try:
            return solve_in_units(program, term_units(relaxation, dual), dual.units.objective, how, hints)
        except NoVerdictError:
            return Solution("stopped")

    program = relaxation.program
    found = solve(program)
    if found.status == "unbounded":
        cap = np.append(_CAP * dual.units.objective, program.objective[1:])
        capped = program.with_rows(sp.csr_array(cap[None, :]))
        return RltSolution(relaxation, math.inf, values=solve(capped).values)
    if found.status == "infeasible":
        # No scenario has a dual solution. They are all unbounded only if none is infeasible, and that
        # takes a recourse: the same RLT without costs must be bounded.
        ray = found.multipliers
        is_empty = _checked_minimum(program, relaxation, dual, settings, ray) == math.inf
        return RltSolution(
            relaxation, -math.inf if is_empty and _has_recourse(relaxation, dual, settings, ray) else math.inf
        )
    if found.multipliers is None:
        return RltSolution(relaxation, math.inf, values=found.values)
    proved = bound_from_duals(relaxation, dual, found.multipliers)
    if found.status == "optimal" and (is_policy or len(program.cones)):
        enough = margin(found.objective, settings.tolerance / 10) - found.objective
        attempts = [(enough, partial(_with_room, relaxation, dual, solve))]
        if len(program.cones):  # the last gives up the balls for their boxes
            attempts.append((enough, partial(_at_a_vertex, program, found.multipliers, solve)))
            attempts.append(
                (enough + margin(enough, settings.tolerance), partial(_at_a_vertex, program, None, solve))
            )
        for wanted, attempt in attempts:
            if proved.bound > wanted and (multipliers := attempt()) is not None:
                proved = min(
                    proved, bound_from_duals(relaxation, dual, multipliers), key=lambda each: each.bound
                )
    return replace(proved, values=found.values, is_optimal=found.status == "optimal")


def _with_room(
    relaxation: RltModel, dual: DualProblem, solve: Callable[[Program], Solution]
) -> Floats | None:
    """Multipliers that leave room in every inequality of the inner LP, so that only its equalities need repair."""
    program, is_inequality = relaxation.program, (dual.lower == 0) & np.isinf(dual.upper)
    room = (
        (is_inequality * dual.units.row)[relaxation.variable]
        * (relaxation.coordinate == 0)
        * (relaxation.variable > 0)
    )
    found = solve(replace(program, objective=program.objective - _ROOM * room))
    return found.multipliers if found.status == "optimal" else None


def _at_a_vertex(
    program: Program, along: Floats | None, solve: Callable[[Program], Solution]
) -> Floats | None:
    """Multipliers from an LP with the cones' tangents ``along`` others. They are exact where there is no room."""
    outer, mixing = program.outer_approximation(along)
    return None if (multipliers := solve(outer).multipliers) is None else np.asarray(mixing.T @ multipliers)


def _has_recourse(relaxation: RltModel, dual: DualProblem, settings: Settings, ray: Floats | None) -> bool:
    program = relaxation.program
    is_of_set = relaxation.products.left == relaxation.bilinear.tensor.shape[0]
    rows = program.rows.tocoo()
    is_cost = (relaxation.variable[rows.col] == 0) & ~is_of_set[rows.row]
    costless = replace(program, rows=sp.csr_array((rows.data * ~is_cost, (rows.row, rows.col)), rows.shape))
    return _checked_minimum(costless, relaxation, dual, settings, ray) > -math.inf


def _checked_minimum(
    program: Program, relaxation: RltModel, dual: DualProblem, settings: Settings, ray: Floats | None
) -> float:
    """A bound from below that multipliers show, which is ``inf`` only with a Farkas ray. ``ray`` suggests one."""
    program = program.outer_approximation(ray)[0] if len(program.cones) else program
    lp = NodeLP(program, term_units(relaxation, dual), dual.units.objective)
    return lp.solve(program.lower, program.upper, settings).bound

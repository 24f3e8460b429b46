"""An RLT whose first stage is integer. That is a multiplier of the RLT, so the RLT's dual is written out."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxcert.duality.presolve.presolved import DualProblem
from cvxcert.duality.rlt.products import RltModel
from cvxcert.duality.rlt.solve import RltSolution, bound_from_duals, solve_relaxation, term_units
from cvxcert.engine.settings import Settings, SolveOptions
from cvxcert.model.arrays import Bools, Floats, sparse
from cvxcert.model.program import Program
from cvxcert.solvers import solve_in_units


def solve_with_integers(
    relaxation: RltModel, dual: DualProblem, whole: Bools, settings: Settings
) -> RltSolution:
    """The best multipliers that are whole numbers at the rows ``whole``. The bound is ``-inf`` if there is no best."""
    unit, gap = dual.units.objective, settings.tolerance / 4
    program = _transposed(relaxation.program, whole)
    units = np.where(whole, 1.0, unit / relaxation.program.in_units(term_units(relaxation, dual))[1])
    how = SolveOptions(presolve=True, absolute_gap=settings.margin(0.0, gap), relative_gap=gap)
    found = solve_in_units(program, units, unit, settings, how)
    if found.values is None:
        return RltSolution(relaxation, -math.inf if found.status == "unbounded" else math.inf)
    # A second solve with the integers fixed makes them exact, and its multipliers solve the RLT.
    rounded = np.round(found.values)
    lower, upper = (np.where(whole, rounded, limits) for limits in (program.lower, program.upper))
    fixed = replace(program, lower=lower, upper=upper, integer=np.zeros_like(whole))
    # A small one is worth finishing past the limit, which otherwise leaves multipliers that may prove nothing.
    is_small = program.rows.nnz < 20_000
    polished = solve_in_units(fixed, units, unit, settings.builtin() if is_small else settings.on_highs())
    weights = np.where(whole, rounded, found.values if polished.values is None else polished.values) + 0.0
    values: Floats | None = None
    if polished.values is not None and polished.multipliers is not None:
        values = -polished.multipliers[: len(relaxation.variable) - 1]
    proved = bound_from_duals(relaxation, dual, weights, whole)
    # Multipliers can be too rough to repair. A solve without integers has remedies for that.
    if proved.bound > found.objective + settings.margin(found.objective, gap):
        rest = solve_relaxation(_with_weights(relaxation, whole, rounded), dual, settings, is_policy=True)
        if rest.weights is not None:
            other = bound_from_duals(relaxation, dual, np.where(whole, rounded, rest.weights), whole)
            proved = min(proved, other, key=lambda each: each.bound)
    return replace(proved, values=values, is_optimal=found.status == "optimal", estimate=found.objective)


def _with_weights(relaxation: RltModel, chosen: Bools, weights: Floats) -> RltModel:
    """Move the ``chosen`` rows into the objective, with these weights."""
    program = relaxation.program
    rest = replace(
        program,
        objective=program.objective - (weights * chosen) @ program.rows,
        rows=sp.csr_array(sp.diags_array(1.0 * ~chosen) @ program.rows),
        equality=program.equality | chosen,
    )
    return replace(relaxation, program=rest)


def _transposed(program: Program, whole: Bools) -> Program:
    both = sp.csr_array(sp.hstack([sp.csr_array(-program.objective[:, None]), program.rows.T], format="csr"))
    in_cones = np.sort(np.r_[program.cones[:, 0], program.cone_axes()[0]])
    lower = np.where(program.equality, -np.inf, 0.0)
    lower[in_cones] = -np.inf
    equality, upper = np.ones(both.shape[0] - 1, bool), np.full(len(lower), np.inf)
    linear = Program(both[[0]].toarray()[0], both[1:], equality, lower, upper, whole)
    rows = sparse(np.arange(len(in_cones)), in_cones + 1, 1.0, (len(in_cones), both.shape[1]))
    return linear.with_cones(rows, np.searchsorted(in_cones, program.cones))

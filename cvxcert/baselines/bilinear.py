"""The baseline of Chandra and Kim: the dual as it stands, products and all, given to a global solver."""

import math
from dataclasses import replace
from importlib.util import find_spec

import numpy as np

from cvxcert.checker.rational.numbers import to_rational
from cvxcert.checker.rules import box
from cvxcert.checker.rules.elastic import elastic
from cvxcert.duality.presolve.feasibility import at_level
from cvxcert.duality.presolve.presolved import DualProblem, PresolvedLP
from cvxcert.duality.presolve.standard_form import as_written
from cvxcert.duality.single_level import single_level
from cvxcert.engine.settings import Settings, SolveOptions
from cvxcert.errors import LicenceError, SolverError
from cvxcert.model.tolerances import TOLERANCE
from cvxcert.recourse.state import BoundState
from cvxcert.solvers import GLOBAL_SOLVERS, solve_in_units
from cvxcert.uncertainty.geometry import round_to_feasible

_PACKAGES = {"GUROBI": "gurobipy", "SCIP": "pyscipopt"}


def global_solvers(asked: str | None) -> list[str]:
    """The solvers to try, in order."""
    if asked is not None and asked not in GLOBAL_SOLVERS:
        raise SolverError(f"method='bilinear' needs the solver GUROBI or SCIP, not {asked}.")
    found = [name for name, package in _PACKAGES.items() if asked in (None, name) and find_spec(package)]
    if not found:
        raise SolverError(
            "method='bilinear' needs gurobipy or pyscipopt. Install the extra 'gurobi' or 'scip'."
        )
    return found


def bound_by_global_solver(search: BoundState, solvers: tuple[str, ...]) -> float:
    *first_choices, last = solvers
    for name in first_choices:
        try:
            return _bound(search, replace(search.settings, solver=name))
        except LicenceError:
            continue
    return _bound(search, replace(search.settings, solver=last))


def _bound(search: BoundState, settings: Settings) -> float:
    d = as_written(PresolvedLP.of(search.lp, search.region.joint, search.settings.expired))
    bound = _maximise(search, d, DualProblem.plain(d.lp, d.polytope), settings)
    lp = d.rational
    if search.is_settled():
        return bound
    if box.has_trivially_complete_recourse(lp, d.domain) and all(map(lp.recourse_in, lp.rows)):
        return bound
    # A scenario whose dual is infeasible too is invisible to that program, and with unbounded multipliers a
    # solver can also overlook a ray. The Farkas problem has bounded ones, and shows both.
    units = zip(lp.rows, d.dual.units.row.tolist(), strict=True)
    weights = [(i, to_rational(1 / unit)) for i, unit in units if i]
    farkas = d.restarted(elastic(at_level(d, math.inf).rational, weights))
    return bound if _maximise(search, farkas, farkas.dual, settings) <= TOLERANCE else math.inf


def _maximise(search: BoundState, d: PresolvedLP, dual: DualProblem, settings: Settings) -> float:
    polytope, whole = d.polytope, single_level(dual, dual.bilinear.tensor, d.polytope)
    program, units = whole.program, whole.units(polytope, dual.units.multiplier)
    products = np.column_stack(whole.columns) - 1
    gap = settings.tolerance / 4
    hints = SolveOptions(absolute_gap=gap * min(settings.unit, dual.units.objective), relative_gap=gap)
    found = solve_in_units(program, units, dual.units.objective, settings, hints, products)
    z = None if found.values is None else round_to_feasible(polytope, found.values[: polytope.size])
    if z is not None:
        search.evaluate(polytope, z)
    return -found.bound

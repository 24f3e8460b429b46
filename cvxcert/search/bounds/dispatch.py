"""The exact worst case, by whichever route the structure allows."""

import math
from dataclasses import replace

import numpy as np

from cvxcert.core.arrays import Floats
from cvxcert.core.region import Region
from cvxcert.core.tolerances import margin
from cvxcert.presolve.dual_cuts import (
    add_dual_cuts,
    is_network,
    lacks_only_feasibility,
    prepared,
    relax_equalities,
)
from cvxcert.presolve.feasibility import at_level, lone_objective
from cvxcert.presolve.presolved import PresolvedLP
from cvxcert.rules import Step
from cvxcert.scenarios.vertex_form import QUICK, vertex_reformulation
from cvxcert.search.bounds.level_test import bound_by_levels, is_within
from cvxcert.search.bounds.milp import Milp, exact_milp, maximise
from cvxcert.search.bounds.spatial import bound_by_splitting
from cvxcert.search.state import Search
from cvxcert.solvers import maximise_linear
from cvxcert.solvers.settings import Settings, SolveOptions

_MAX_POINT_ENTRIES = 20_000


def _as_tested(d: PresolvedLP) -> PresolvedLP:
    return relax_equalities(at_level(d, 1.0)) if lone_objective(d) is not None else d


def has_quick_route(d: PresolvedLP) -> bool:
    """Whether the LP, or its level test, is a network or has only inequalities. Such MILPs relax tightly."""
    test = _as_tested(d)
    return is_network(test) or not test.rational.equalities


def bound_exactly(search: Search, region: Region, settings: Settings, d: PresolvedLP | None = None) -> float:
    """A bound on ``region`` that suffices, unless time runs out."""
    d = d or prepared(search.lp, region.joint, search.settings.expired)
    for index, block in enumerate(region.blocks):
        others_move = sum(other.free.any() for other in region.blocks) > 1
        if block.is_point_list and block.is_discrete and block.free.any() and others_move:
            # A network takes the points as more binaries. Otherwise fixing one may bring its structure back.
            takes_points = is_network(_as_tested(d)) and block.image.nnz <= _MAX_POINT_ENTRIES
            if not takes_points:
                return _point_by_point(search, region, index, settings)

    if milp := exact_milp(d, settings):
        return _bound_by_milp(search, milp, settings)
    if settings.expired():
        return math.inf
    if (d.lp.in_constraints() & ~d.polytope.binary).any():
        return bound_by_splitting(search, add_dual_cuts(d), settings)
    if lacks_only_feasibility(d):
        if not is_within(search, d, math.inf, settings):
            return math.inf
        d = d.known_feasible(Step("feasible", ()))
        if milp := exact_milp(d, settings):
            return _bound_by_milp(search, milp, settings)
    if region.joint.is_discrete:
        return bound_by_levels(search, d, settings)
    cornered = vertex_reformulation(
        search.lp, region, np.ones(region.joint.image.shape[0], bool), QUICK, settings
    )
    if cornered.joint.is_discrete:
        return bound_exactly(search, cornered, settings)
    return bound_by_splitting(search, add_dual_cuts(d), settings)


def _point_by_point(search: Search, region: Region, index: int, settings: Settings) -> float:
    block, bound = region.blocks[index], -math.inf
    weights = np.eye(block.size)[block.upper > 0]
    if search.scenario is not None:  # the point nearest the worst so far is likeliest to raise the level
        own = region.entries_by_block(search.scenario)[index]
        weights = weights[np.argsort(abs(block.scenario(weights) - own).sum(axis=1), kind="stable")]
    for weight in weights:
        if search.is_over(settings):
            return math.inf
        part = region.with_block(index, replace(block, lower=weight, upper=weight))
        bound = max(bound, bound_exactly(search, part, settings))
    return bound


def _bound_by_milp(search: Search, milp: Milp, settings: Settings) -> float:
    polytope, tolerance = milp.polytope, settings.tolerance
    # The MILP is only right if some scenario of this very set is feasible.
    if search.region.joint is not polytope or search.scenario is None:
        z = maximise_linear(polytope, np.zeros(polytope.size), settings.builtin())
        if z is None:
            return -math.inf
        search.visit(polytope, z)
    if search.is_over(settings):
        return math.inf

    def floor() -> float:
        level = search.level
        wanted = max(margin(level, tolerance - 1e-6), 1e-9 * max(milp.objective_unit, min(abs(level), 1e300)))
        return level + min(wanted, margin(level, tolerance)) / 2

    def confirm(z: Floats, bound: float) -> bool:
        search.visit(polytope, z)
        return search.suffices(bound)

    # A scenario well past the threshold decides it, whatever the MILP's tolerances.
    enough = search.cut + margin(search.cut, 1e-4)
    hints = SolveOptions(
        absolute_gap=tolerance * min(1.0, milp.objective_unit) / 4, relative_gap=tolerance / 4, enough=-enough
    )
    unit = min(milp.objective_unit, max(1.0, min(abs(search.level), 1e300)))
    return maximise(replace(milp, objective_unit=unit), floor, confirm, hints, settings)

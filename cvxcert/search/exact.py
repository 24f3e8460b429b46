"""The exact worst case, by whichever route the structure allows."""

import math
from dataclasses import replace

import numpy as np

from cvxcert.core.arrays import Floats
from cvxcert.core.region import Region
from cvxcert.search import corners, farkas, tighten
from cvxcert.search.derivation import Derivation, Step
from cvxcert.search.milp import Milp, exact_milp, maximise
from cvxcert.search.normalise import normalised
from cvxcert.search.splitting import bound_by_splitting
from cvxcert.search.state import Search, margin
from cvxcert.solvers import furthest_point
from cvxcert.solvers.settings import Hints, Settings

_MOST_POINT_ENTRIES = 20_000


def prepared(search: Search, region: Region) -> Derivation:
    return tighten.with_signs(normalised(Derivation.of(search.lp, region.joint)))


def _as_tested(d: Derivation) -> Derivation:
    return tighten.with_signs(farkas.at_level(d, 1.0)) if farkas.lone_objective(d) is not None else d


def has_quick_route(d: Derivation) -> bool:
    """Whether the LP, or its level test, is a network or has only inequalities. Such MILPs relax tightly."""
    test = _as_tested(d)
    return tighten.is_network(test) or not test.exact.equalities


def bound_exactly(search: Search, region: Region, settings: Settings, d: Derivation | None = None) -> float:
    """A bound on ``region`` that suffices, unless time runs out. ``d`` is ``prepared(search, region)``, if at hand."""
    d = d or prepared(search, region)
    for index, block in enumerate(region.blocks):
        others_move = sum(other.free.any() for other in region.blocks) > 1
        if block.is_point_list and block.is_discrete and block.free.any() and others_move:
            # A network takes the points as more binaries. Otherwise fixing one may bring its structure back.
            is_network = tighten.is_network(_as_tested(d)) and block.image.nnz <= _MOST_POINT_ENTRIES
            if not is_network:
                return _point_by_point(search, region, index, settings)

    if milp := exact_milp(d, settings):
        return _bound_by_milp(search, milp, settings)
    if settings.expired():
        return math.inf
    if (d.lp.in_constraints() & ~d.polytope.binary).any():
        return bound_by_splitting(search, tighten.for_relaxation(d), settings)
    if tighten.lacks_only_feasibility(d):
        if not farkas.is_within(search, d, math.inf, settings):
            return math.inf
        d = d.known_feasible(Step("feasible", ()))
        if milp := exact_milp(d, settings):
            return _bound_by_milp(search, milp, settings)
    if region.joint.is_discrete:
        return farkas.bound_by_levels(search, d, settings)
    cornered = corners.with_corners(
        search.lp, region, np.ones(region.joint.image.shape[0], bool), corners.QUICK, settings
    )
    if cornered.joint.is_discrete:
        return bound_exactly(search, cornered, settings)
    return bound_by_splitting(search, tighten.for_relaxation(d), settings)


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
        z = furthest_point(polytope, np.zeros(polytope.size), settings.builtin())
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
    hints = Hints(
        absolute_gap=tolerance * min(1.0, milp.objective_unit) / 4, relative_gap=tolerance / 4, enough=-enough
    )
    unit = min(milp.objective_unit, max(1.0, min(abs(search.level), 1e300)))
    return maximise(replace(milp, objective_unit=unit), floor, confirm, hints, settings)

"""The level test: is some scenario infeasible, or worse than a given value?

That is so exactly when the rows, with ``objective <= level``, have a Farkas ray there. A ray can be
scaled into a box, so this MILP needs no bound on the multipliers.
"""

import math
from dataclasses import replace

from cvxcert.core.arrays import Floats
from cvxcert.core.scaling import scaling_of
from cvxcert.presolve.dual_cuts import is_network, relax_equalities
from cvxcert.presolve.feasibility import at_level, directions, network_weights
from cvxcert.presolve.presolved import PresolvedLP
from cvxcert.rational.affine import to_rational
from cvxcert.rules.elastic import elastic
from cvxcert.search.bounds.milp import Milp, exact_milp, maximise
from cvxcert.search.state import Search
from cvxcert.solvers.settings import Settings, SolveOptions

_NO_VIOLATION = 4e-9  # in the natural units of the rows
_MAGNIFIED = 64  # so that the MILP solver's own tolerance, 1e-7, lies below ours


def farkas_milp(test: PresolvedLP, settings: Settings) -> Milp | None:
    """The MILP for the largest violation of a costless LP. As few rows give as leave its multipliers bounded."""
    test = relax_equalities(test)
    lp = test.rational
    units = scaling_of(test.lp.tensor, test.polytope.magnitudes()).row
    weights = {i: to_rational(1 / float(unit)) for i, unit in zip(lp.rows, units, strict=True) if i}
    needy = [i for i in weights if i in lp.equalities or not test.domain.is_nonneg(lp.entry(i, 0))]
    choices = [[(i, weights[i]) for i in needy], list(weights.items())]
    if is_network(test):
        by_node = dict(network_weights(test))
        choices.insert(0, [(i, by_node.get(i, weights[i])) for i in needy])
    for chosen in choices:
        if settings.expired():
            break
        if milp := exact_milp(test.restarted(elastic(lp, chosen)), settings):
            sizes = [float(weight / weights[i]) for i, weight in chosen]
            return replace(milp, objective_unit=min(sizes, default=1.0) / _MAGNIFIED)
    return None


def is_within(search: Search, d: PresolvedLP, level: float, settings: Settings) -> bool:
    """Whether it is proved that no scenario is infeasible or above ``level``. Any that is found is visited."""
    milp = farkas_milp(at_level(d, level), settings)
    if milp is None:
        return False
    floor, found_worse = _NO_VIOLATION * _MAGNIFIED * milp.objective_unit, False

    def confirm(z: Floats, bound: float) -> bool:
        nonlocal found_worse
        value = search.visit(d.polytope, z)
        found_worse = value == math.inf or value > level + 1e-12 * abs(level)
        return found_worse or bound <= floor

    bound = maximise(milp, lambda: floor, confirm, SolveOptions(relative_gap=0.3), settings)
    return bound <= floor and not found_worse


def is_unbounded_everywhere(search: Search, d: PresolvedLP, settings: Settings) -> bool:
    """Whether every scenario has a solution, and a direction that lowers its cost."""
    if not is_within(search, d, math.inf, settings):
        return False
    return (
        is_within(search, directions(d), -d.dual.units.objective, settings) and search.attained == -math.inf
    )


def bound_by_levels(search: Search, d: PresolvedLP, settings: Settings) -> float:
    """Raise the level to each worse scenario that the test finds, until it finds none."""
    while not search.is_over(settings):
        level = search.level
        if level == -math.inf:
            if is_unbounded_everywhere(search, d, settings):
                return level
        elif is_within(search, d, level, settings):
            return level
        if search.level <= level:
            break
        search.report("level test")
    return math.inf

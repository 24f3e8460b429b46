"""The level test: is some scenario infeasible, or worse than a given value?

That is so exactly when the rows, with ``objective <= level``, have a Farkas ray there. A ray can be
scaled into a box, so this MILP needs no bound on the multipliers.
"""

import math
from dataclasses import replace

from cvxcert.core.arrays import Floats
from cvxcert.core.units import units_of
from cvxcert.rules import box
from cvxcert.rules.elastic import elastic
from cvxcert.rules.exact import ExactLP, Number, exact, is_constant, over, scaled, size, total
from cvxcert.search import tighten
from cvxcert.search.derivation import Derivation
from cvxcert.search.milp import Milp, exact_milp, maximise
from cvxcert.search.state import Search
from cvxcert.solvers.settings import Hints, Settings

_NO_VIOLATION = 4e-9  # in the natural units of the rows
_MAGNIFIED = 64  # so that the MILP solver's own tolerance, 1e-7, lies below ours


def network_weights(d: Derivation) -> list[tuple[int, Number]]:
    """A weight for each balance row that prices a unit of flow alike at every node."""
    return [
        (i, size(scale)) for component in box.components(d.exact) for i, scale in component.scales.items()
    ]


def lone_objective(d: Derivation) -> int | None:
    """The column that alone makes the objective, if raising it loosens every row."""
    lp = d.exact
    columns = lp.recourse_in(0)
    if len(columns) != 1 or not all(map(is_constant, lp.rows[0].values())) or lp.entry(0, columns[0])[0] < 0:
        return None
    loosens = all(
        lp.is_inequality(i) and d.domain.is_nonneg(f) for i, f in lp.columns[columns[0]].items() if i
    )
    return columns[0] if loosens else None


def at_level(d: Derivation, level: float) -> Derivation:
    """An LP without costs that is feasible just where the optimum is at most ``level``."""
    lp = d.exact.copy()
    objective, column = dict(lp.rows[0]), lone_objective(d)
    for j in objective:
        lp.put(0, j, {})
    if level == math.inf:
        return d.restarted(lp)
    room = total([{0: exact(level)}, scaled(objective.pop(0, {}), -1)])
    if column is not None and (
        (value := over(room.get(0, 0), objective[column][0])) >= 0 or column not in lp.nonneg
    ):
        for i, f in list(lp.columns[column].items()):
            lp.add(i, 0, scaled(f, value))
        lp.remove_column(column)
    elif objective or not d.domain.is_nonneg(room):
        lp.new_row("level", {0: room, **{j: scaled(f, -1) for j, f in objective.items()}})
    lp.feasible = False
    return d.restarted(lp)


def directions(d: Derivation) -> Derivation:
    """The LP of the directions in which a solution can move for ever. It is unbounded where the LP can be."""
    lp: ExactLP = d.exact.copy()
    for i in list(lp.columns[0]):
        lp.put(i, 0, {})
    return d.restarted(lp)


def farkas_milp(test: Derivation, settings: Settings) -> Milp | None:
    """The MILP for the largest violation of a costless LP. As few rows give as leave its multipliers bounded."""
    test = tighten.with_signs(test)
    lp = test.exact
    units = units_of(test.lp.tensor, test.polytope.magnitudes()).row
    weights = {i: exact(1 / float(unit)) for i, unit in zip(lp.rows, units, strict=True) if i}
    needy = [i for i in weights if i in lp.equalities or not test.domain.is_nonneg(lp.entry(i, 0))]
    choices = [[(i, weights[i]) for i in needy], list(weights.items())]
    if tighten.is_network(test):
        by_node = dict(network_weights(test))
        choices.insert(0, [(i, by_node.get(i, weights[i])) for i in needy])
    for chosen in choices:
        if settings.expired():
            break
        if milp := exact_milp(test.restarted(elastic(lp, chosen)), settings):
            sizes = [float(weight / weights[i]) for i, weight in chosen]
            return replace(milp, objective_unit=min(sizes, default=1.0) / _MAGNIFIED)
    return None


def is_within(search: Search, d: Derivation, level: float, settings: Settings) -> bool:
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

    bound = maximise(milp, lambda: floor, confirm, Hints(relative_gap=0.3), settings)
    return bound <= floor and not found_worse


def is_unbounded_everywhere(search: Search, d: Derivation, settings: Settings) -> bool:
    """Whether every scenario has a solution, and a direction that lowers its cost."""
    if not is_within(search, d, math.inf, settings):
        return False
    return (
        is_within(search, directions(d), -d.dual.units.objective, settings) and search.attained == -math.inf
    )


def bound_by_levels(search: Search, d: Derivation, settings: Settings) -> float:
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

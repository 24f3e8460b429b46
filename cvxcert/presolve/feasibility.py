"""Feasibility problems derived from an LP: is its optimum at most a level, and can it be unbounded?"""

import math

from cvxcert.presolve.presolved import PresolvedLP
from cvxcert.rational.affine import Number, divide, is_constant, magnitude, scaled, sum_affine, to_rational
from cvxcert.rational.lp import ExactLP
from cvxcert.rules import box


def network_weights(d: PresolvedLP) -> list[tuple[int, Number]]:
    """A weight for each balance row that prices a unit of flow alike at every node."""
    return [
        (i, magnitude(scale))
        for component in box.components(d.rational)
        for i, scale in component.scales.items()
    ]


def lone_objective(d: PresolvedLP) -> int | None:
    """The column that alone makes the objective, if raising it loosens every row."""
    lp = d.rational
    columns = lp.recourse_in(0)
    if len(columns) != 1 or not all(map(is_constant, lp.rows[0].values())) or lp.entry(0, columns[0])[0] < 0:
        return None
    loosens = all(
        lp.is_inequality(i) and d.domain.is_nonneg(f) for i, f in lp.columns[columns[0]].items() if i
    )
    return columns[0] if loosens else None


def at_level(d: PresolvedLP, level: float) -> PresolvedLP:
    """An LP without costs that is feasible just where the optimum is at most ``level``."""
    lp = d.rational.copy()
    objective, column = dict(lp.rows[0]), lone_objective(d)
    for j in objective:
        lp.put(0, j, {})
    if level == math.inf:
        return d.restarted(lp)
    room = sum_affine([{0: to_rational(level)}, scaled(objective.pop(0, {}), -1)])
    if column is not None and (
        (value := divide(room.get(0, 0), objective[column][0])) >= 0 or column not in lp.nonneg
    ):
        for i, f in list(lp.columns[column].items()):
            lp.add(i, 0, scaled(f, value))
        lp.remove_column(column)
    elif objective or not d.domain.is_nonneg(room):
        lp.new_row("level", {0: room, **{j: scaled(f, -1) for j, f in objective.items()}})
    lp.feasible = False
    return d.restarted(lp)


def directions(d: PresolvedLP) -> PresolvedLP:
    """The LP of the directions in which a solution can move for ever. It is unbounded where the LP can be."""
    lp: ExactLP = d.rational.copy()
    for i in list(lp.columns[0]):
        lp.put(i, 0, {})
    return d.restarted(lp)

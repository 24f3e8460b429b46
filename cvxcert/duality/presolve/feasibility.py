"""Feasibility problems derived from an LP: is its optimum at most a level, and can it be unbounded?"""

import math
from dataclasses import replace

from cvxcert.checker.rational.affine import is_constant
from cvxcert.checker.rational.numbers import Number, divide, magnitude, to_rational
from cvxcert.checker.rules import Step, box
from cvxcert.checker.rules.elastic import elastic, fix_level
from cvxcert.duality.presolve.presolved import PresolvedLP


def network_weights(d: PresolvedLP) -> list[tuple[int, Number]]:
    """A weight for each balance row that prices a unit of flow alike at every node."""
    return [(i, magnitude(scale)) for part in box.components(d.rational) for i, scale in part.scales.items()]


def lone_objective(d: PresolvedLP) -> int | None:
    """The column that alone makes the objective, if raising it loosens every row."""
    lp = d.rational
    columns = lp.recourse_in(0)
    if len(columns) != 1 or not all(map(is_constant, lp.rows[0].values())) or lp.entry(0, columns[0])[0] < 0:
        return None
    entries = lp.columns[columns[0]].items()
    loosens = all(lp.is_inequality(i) and d.domain.is_nonneg(f) for i, f in entries if i)
    return columns[0] if loosens else None


def at_level(d: PresolvedLP, level: float) -> PresolvedLP:
    """An LP with a constant objective that is feasible just where the optimum is at most ``level``."""
    lp = d.rational
    if level == math.inf:
        return d.restarted(elastic(lp, ()))
    witness: list[tuple[Number, ...]] = [(limit := to_rational(level),)]
    if (column := lone_objective(d)) is not None:
        value = divide(limit - lp.entry(0, 0).get(0, 0), lp.entry(0, column)[0])
        witness += [(column, value)] if value >= 0 or column not in lp.nonneg else []
    return replace(d.restarted(fix_level(lp, d.domain, witness)), steps=(*d.steps, Step("level", witness)))

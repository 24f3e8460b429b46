"""Changes that may give an LP another optimum, and so are no rules."""

from collections.abc import Iterable

from cvxcert.checker.rational.affine import Witness, require, scaled, sum_affine
from cvxcert.checker.rational.domain import Domain
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number

LEVEL_ROW = "level"


def shifted(lp: ExactLP, witness: Witness) -> ExactLP:
    """``(k, row, amount)``: add ``amount * z[k]`` to a constraint. The checker counts that as a residual."""
    lp = lp.copy()
    for k, i, amount in witness:
        require(i != 0 and k >= 0, "only a constraint can be shifted")
        lp.add(i, 0, scaled({k: 1}, amount))
    return lp


def elastic(lp: ExactLP, weights: Iterable[tuple[int, Number]]) -> ExactLP:
    """The LP of the least weighted amount by which the listed rows must give. It is 0 where ``lp`` is feasible."""
    lp = lp.copy()
    for j in list(lp.rows[0]):
        lp.put(0, j, {})
    for i, weight in weights:
        require(i != 0 and weight > 0, "an elastic row needs a positive weight")
        for sign, mark in ((1, "+"), (-1, "-")) if i in lp.equalities else ((1, "+"),):
            lp.new_column(f"give{mark}({lp.row_names[i]})", {i: {0: sign}, 0: {0: weight}})
    return lp


def fix_level(lp: ExactLP, domain: Domain, witness: Witness) -> ExactLP:
    """The LP of the solutions that cost at most ``level``, all of which now cost just that.

    The witness is ``(level,)``, and then ``(column, value)`` for each variable that is to be fixed first.
    """
    (level,), *fixed = witness
    lp = lp.copy()
    for j, value in fixed:
        require(lp.is_recourse(j) and (value >= 0 or j not in lp.nonneg), "a variable is fixed wrongly")
        for i, f in list(lp.columns[j].items()):
            lp.add(i, 0, scaled(f, value))
        lp.remove_column(j)
    costs = dict(lp.rows[0])
    for j in costs:
        lp.put(0, j, {})
    lp.put(0, 0, scaled({0: 1}, level))
    slack = sum_affine([{0: level}, scaled(costs.pop(0, {}), -1)])
    if costs or not domain.is_nonneg(slack):
        lp.new_row(LEVEL_ROW, {0: slack, **{j: scaled(f, -1) for j, f in costs.items()}})
    lp.feasible = False
    return lp

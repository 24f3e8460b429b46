"""Fix the objective at a level. This can only raise the optimum, so it is no rule that keeps it."""

from cvxcert.checker.rational.affine import Witness, require, scaled, sum_affine
from cvxcert.checker.rational.domain import Domain
from cvxcert.checker.rational.lp import ExactLP

LEVEL_ROW = "level"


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

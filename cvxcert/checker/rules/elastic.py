"""The Farkas problem of an LP. It is no rule: it has another optimum."""

from collections.abc import Iterable

from cvxcert.checker.rational.affine import Number, require
from cvxcert.checker.rational.lp import ExactLP


def elastic(lp: ExactLP, weights: Iterable[tuple[int, Number]]) -> ExactLP:
    """The LP of the least weighted amount by which the listed rows must give. It is 0 where ``lp`` is feasible."""
    lp = lp.copy()
    for j in list(lp.rows[0]):
        lp.put(0, j, {})
    for i, weight in weights:
        require(i != 0 and weight > 0, "an elastic row needs a positive weight")
        for sign in (1, -1) if i in lp.equalities else (1,):
            lp.new_column(
                f"give{'+' if sign > 0 else '-'}({lp.row_names[i]})", {i: {0: sign}, 0: {0: weight}}
            )
    return lp

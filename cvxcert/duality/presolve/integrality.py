"""When every scenario's optimum is a whole multiple of one step, a bound can be rounded down to such a multiple."""

import math
from collections.abc import Iterable
from fractions import Fraction

from cvxcert.checker.rational.affine import Affine
from cvxcert.checker.rational.numbers import Number
from cvxcert.duality.presolve.dual_cuts import is_network
from cvxcert.duality.presolve.presolved import PresolvedLP


def value_step(presolved: PresolvedLP) -> Number:
    """Such a step, or 0 if none is known.

    A node-arc incidence matrix with bounds is totally unimodular. So at each 0/1 scenario some optimal flow is a
    whole multiple of the step of the right-hand sides, and each cost is one of the step of the costs.
    """
    lp = presolved.rational
    matrix = (f for i, row in lp.rows.items() if i for j, f in row.items() if j)
    if not presolved.polytope.binary.all() or not all(f in ({0: 1}, {0: -1}) for f in matrix):
        return 0
    if not is_network(presolved):  # with entries of 1 and -1, its rows are then nodes but for their signs
        return 0
    flows = _common_step(f for i, f in lp.columns[0].items() if i)
    costs = _common_step(f for j, f in lp.rows[0].items() if j)
    return _common_step([{0: flows * costs}, lp.entry(0, 0)])


def _common_step(functions: Iterable[Affine]) -> Fraction:
    values = {Fraction(value) for f in functions for value in f.values()}
    return Fraction(math.gcd(*(v.numerator for v in values)), math.lcm(*(v.denominator for v in values)))

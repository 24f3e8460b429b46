"""The ceiling rule: a multiplier that the dual objective never rewards can be capped.

The listed rows are inequalities that hold with all recourse at 0, so lowering their multipliers never
lowers the dual objective. Each gets a ceiling ``h >= 0``.

Proof. Replace each of those multipliers by the smaller of itself and its ceiling. A column's dual row
``sum(entry * multiplier) <= cost`` can only break if a multiplier with a negative entry was lowered. That
one is then at its ceiling, and the condition is that the row holds with it there, however large the
other terms are within their ranges and ceilings. The same step turns a ray of the dual into one that is 0
on those rows, so an infeasible scenario stays infeasible. This needs no network: it covers gains,
several commodities and shared capacities.
"""

from functools import cache

from cvxcert.checker.rational.affine import Witness, is_constant, require
from cvxcert.checker.rational.clock import tick
from cvxcert.checker.rational.domain import Domain
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number, divide, total
from cvxcert.checker.rules.ranges import Limit, Ranges, add_bound, greatest_term, multiplier_ranges


def apply(lp: ExactLP, domain: Domain, witness: Witness) -> ExactLP:
    """``(row, ceiling)`` for each row."""
    known = multiplier_ranges(lp, domain)
    capped = dict(known)
    for i, ceiling in witness:
        require(ceiling >= 0 and capped[i] is known[i], "a ceiling is negative, or given twice")
        high = known[i][1]
        capped[i] = 0, ceiling if high is None else min(high, ceiling)
    result = lp.copy()
    gain = cache(lambda j: greatest_gain(lp, domain, capped, j))
    for i, ceiling in witness:
        users = consumers(lp, domain, i)
        needed = None if users is None else highest_need(lp, i, {j: gain(j) for j in users})
        require(needed is not None and needed <= ceiling, f"the ceiling of {lp.row_names[i]} is too low")
        add_bound(result, known, i, 1, ceiling, "ceiling")
    return result


def consumers(lp: ExactLP, domain: Domain, i: int) -> list[int] | None:
    """Read a row as ``sum(a * y) <= terms that are >= 0``, with fixed ``a > 0``, and return those ``y``."""
    if not lp.is_inequality(i):
        return None
    users = []
    tick(len(lp.rows[i]))
    for j, f in lp.rows[i].items():
        if j != 0 and j not in lp.nonneg:
            return None
        if lp.is_recourse(j) and is_constant(f) and f[0].numerator < 0:
            users.append(j)
        elif not domain.is_nonneg(f):
            return None
    return users


def greatest_gain(lp: ExactLP, domain: Domain, ranges: Ranges, j: int) -> Limit:
    """The most by which the terms of a column's dual row can exceed its cost.

    A capped row that the column uses adds nothing to this, since its multiplier may be 0.
    """
    terms = []
    for k in lp.constraints_of(j):
        if (term := greatest_term(domain, lp.columns[j][k], ranges[k])) is None:
            return None
        if term:
            terms.append(term)
    return total(terms) - domain.least(lp.entry(0, j))


def highest_need(lp: ExactLP, i: int, gains: dict[int, Limit]) -> Limit:
    """The most that the dual rows of the columns with these ``gains`` can ask of multiplier ``i``."""
    highest: Number = 0
    tick(len(gains))
    for j, gain in gains.items():
        if gain is None:
            return None
        if gain.numerator > 0:
            highest = max(highest, divide(gain, -lp.rows[i][j][0]))
    return highest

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

from cvxcert.rational.affine import Number, Witness, divide, is_constant, require
from cvxcert.rational.domain import Domain
from cvxcert.rational.lp import ExactLP
from cvxcert.rules.ranges import Limit, Ranges, add_bound, greatest_term, multiplier_ranges


def apply(lp: ExactLP, domain: Domain, witness: Witness) -> ExactLP:
    """``(row, ceiling)`` for each row."""
    known = multiplier_ranges(lp, domain)
    capped = dict(known)
    for i, ceiling in witness:
        require(ceiling >= 0 and capped[i] is known[i], "a ceiling is negative, or given twice")
        high = known[i][1]
        capped[i] = 0, ceiling if high is None else min(high, ceiling)
    result = lp.copy()
    for i, ceiling in witness:
        users = consumers(lp, domain, i)
        needed = None if users is None else highest_need(lp, domain, capped, i, users)
        require(needed is not None and needed <= ceiling, f"the ceiling of {lp.row_names[i]} is too low")
        add_bound(result, known, i, 1, ceiling, "ceiling")
    return result


def consumers(lp: ExactLP, domain: Domain, i: int) -> list[int] | None:
    """Read a row as ``sum(a * y) <= terms that are >= 0``, with fixed ``a > 0``, and return those ``y``."""
    if not lp.is_inequality(i):
        return None
    users = []
    for j, f in lp.rows[i].items():
        if j != 0 and j not in lp.nonneg:
            return None
        if lp.is_recourse(j) and is_constant(f) and f[0] < 0:
            users.append(j)
        elif not domain.is_nonneg(f):
            return None
    return users


def highest_need(lp: ExactLP, domain: Domain, ranges: Ranges, i: int, users: list[int]) -> Limit:
    """The most that the dual rows of ``users`` can ask of multiplier ``i``."""
    highest: Number = 0
    for j in users:
        need = -domain.least(lp.entry(0, j))
        for k, f in lp.columns[j].items():
            if k not in (0, i):
                term = greatest_term(domain, f, ranges[k])
                if term is None:
                    return None
                need += term
        highest = max(highest, divide(need, -lp.entry(i, j)[0]))
    return highest

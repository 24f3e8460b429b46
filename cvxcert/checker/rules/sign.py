"""The sign rule: balance rows whose surplus can be thrown away become inequalities.

Each listed equality is oriented to read ``inflow - outflow = b`` with ``b >= 0``, all its variables are
``>= 0``, and an inflow (a variable with a positive coefficient) costs at least 0, is in no other equality
that stays, and has coefficients ``<= 0`` in every other row.

Proof. Take a solution with ``>=`` in those rows, and among those with the same other variables and no
larger inflows, one with the least total inflow. If a row had a surplus, some inflow to it would be
positive. Lowering that costs nothing and only loosens the other rows, a contradiction. So the equalities
hold at no higher cost. In the dual, the multipliers of these rows become ``>= 0``.
"""

from functools import cache

from cvxcert.checker.rational.affine import Witness, require
from cvxcert.checker.rational.clock import tick
from cvxcert.checker.rational.domain import Domain
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rules.reshape import negate_row


def apply(lp: ExactLP, domain: Domain, witness: Witness) -> ExactLP:
    """``(row, orientation)`` for each equality, the orientation being 1 or -1."""
    orientation = {i: side for i, side in witness}  # noqa: C416  (the unpacking checks the length)

    @cache
    def conflicts(j: int) -> set[int]:
        return {k for k, way in needs_of_inflow(lp, domain, j) if way == 0 or orientation.get(k) != way}

    for i, side in orientation.items():
        require(i in lp.equalities and side in (1, -1), "the sign rule takes equalities")
        found = inflows(lp, domain, i, side)
        holds = found is not None and all(conflicts(j) <= {i} for j in found)
        require(holds, f"the surplus of {lp.row_names[i]} cannot be thrown away")
    lp = lp.copy()
    for i, side in orientation.items():
        lp.equalities.remove(i)
        if side < 0:
            negate_row(lp, i)
    return lp


def inflows(lp: ExactLP, domain: Domain, i: int, side: int) -> list[int] | None:
    """The variables that can be positive in ``side * row``; ``None`` if one of them may not be lowered."""
    found = []
    tick(len(lp.rows[i]))
    for j, f in lp.rows[i].items():
        if j != 0 and j not in lp.nonneg:
            return None
        if domain.is_nonpos(f) if side > 0 else domain.is_nonneg(f):
            continue
        if not lp.is_recourse(j) or not domain.is_nonneg(lp.entry(0, j)):
            return None
        found.append(j)
    return found


def needs_of_inflow(lp: ExactLP, domain: Domain, j: int) -> list[tuple[int, int]]:
    """The orientation that each row needs for lowering ``j`` to loosen it: 0 if none would do.

    An inequality that is loosened needs none, and is left out.
    """
    needed = []
    for k in lp.constraints_of(j):
        f = lp.columns[j][k]
        if domain.is_nonpos(f):
            needed += [(k, 1)] if k in lp.equalities else []
        else:
            needed.append((k, -1 if k in lp.equalities and domain.is_nonneg(f) else 0))
    return needed

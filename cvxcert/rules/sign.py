"""The sign rule: balance rows whose surplus can be thrown away become inequalities.

Each listed equality is oriented to read ``inflow - outflow = b`` with ``b >= 0``, all its variables are
``>= 0``, and an inflow (a variable with a positive coefficient) costs at least 0, is in no other equality
that stays, and has coefficients ``<= 0`` in every other row.

Proof. Take a solution with ``>=`` in those rows, and among those with the same other variables and no
larger inflows, one with the least total inflow. If a row had a surplus, some inflow to it would be
positive. Lowering that costs nothing and only loosens the other rows, a contradiction. So the equalities
hold at no higher cost. In the dual, the multipliers of these rows become ``>= 0``.
"""

from cvxcert.rational.affine import Witness, require, scaled
from cvxcert.rational.domain import Domain
from cvxcert.rational.lp import ExactLP
from cvxcert.rules.reshape import negate_row


def apply(lp: ExactLP, domain: Domain, witness: Witness) -> ExactLP:
    """``(row, orientation)`` for each equality, the orientation being 1 or -1."""
    orientation = {i: side for i, side in witness}  # noqa: C416  (the unpacking checks the length)
    for i, side in orientation.items():
        require(i in lp.equalities and side in (1, -1), "the sign rule takes equalities")
        needed = demands(lp, domain, i, side)
        holds = needed is not None and all(orientation.get(k) == way for k, way in needed)
        require(holds, f"the surplus of {lp.row_names[i]} cannot be thrown away")
    lp = lp.copy()
    for i, side in orientation.items():
        lp.equalities.remove(i)
        if side < 0:
            negate_row(lp, i)
    return lp


def demands(lp: ExactLP, domain: Domain, i: int, side: int) -> list[tuple[int, int]] | None:
    """The orientations of other equalities that row ``i`` needs; ``None`` if none would do."""
    needed = []
    for j, f in lp.rows[i].items():
        if j != 0 and j not in lp.nonneg:
            return None
        if domain.is_nonneg(scaled(f, -side)):
            continue
        if not lp.is_recourse(j) or not domain.is_nonneg(lp.entry(0, j)):
            return None
        for k in lp.constraints_of(j):
            if k == i:
                continue
            if domain.is_nonpos(lp.entry(k, j)):
                needed += [(k, 1)] if k in lp.equalities else []
            elif k in lp.equalities and domain.is_nonneg(lp.entry(k, j)):
                needed.append((k, -1))
            else:
                return None
    return needed

"""Two ways to restate a design problem for its masters. Neither changes the worst case of any design."""

from dataclasses import replace

import numpy as np

from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Ints, components, entry_rows, sparse
from cvxcert.model.lp import ParametricLP
from cvxcert.model.region import Polytope
from cvxcert.model.tensor import Tensor
from cvxcert.uncertainty.sets.protection import Protection

_MAX_PASSES = 20  # along a chain of variables, each of which follows from the one before


def with_protection_in_rows(
    lp: ParametricLP, polytope: Polytope, protection: Protection
) -> ParametricLP | None:
    """Put ``z * (1 - hardened)`` for each failure ``z`` that can be protected, so that every design meets one set.

    That is linear if ``z`` multiplies no variable and has one protector. It is the same problem if the set keeps a
    scenario when such a failure is taken out of it. Otherwise the result is ``None``.
    """
    entries, columns = np.unique([protection.entries, protection.columns], axis=1)
    image = polytope.image[entries]
    own, rows = image.indices, polytope.rows[:, image.indices]
    is_linear = len(np.unique(entries)) == len(entries) and lp.only_in_constants()[entries].all()
    is_closed = (
        (np.diff(image.indptr) <= 1).all()
        and (
            (image.data == 1) & (own > 0) & (np.bincount(polytope.image.indices, minlength=1)[own] == 1)
        ).all()
        and (polytope.binary & (polytope.lower == 0) & ~polytope.cause)[own - 1].all()
        and (rows.data <= 0).all()
        and not polytope.equality[entry_rows(rows)].any()
    )
    if polytope.balls or not (is_linear and is_closed):
        return None
    t = lp.tensor.where(np.isin(lp.tensor.coordinate - 1, entries))
    spared = t.row, columns[np.searchsorted(entries, t.coordinate - 1)], t.coordinate, -t.value
    return replace(lp, tensor=Tensor.joined([lp.tensor.entries, spared], t.shape))


def blind_columns(lp: ParametricLP) -> Bools:
    """Mark the recourse that gains nothing from seeing the scenario, such as the helper of ``abs(first_stage)``.

    Call a row settled if it is a constraint with no uncertain entry, and with one variable that may still adapt. A
    variable is blind if a settled equality holds it. It is blind too if all rows that push it up, or all that push it
    down, are settled, since it is then best at its limit on that side. So is any part of the recourse that shares no
    constraint with an uncertain entry, and has certain costs. One that shares a constraint with the recourse that
    adapts is left unmarked, since it would widen the link between the stages.
    """
    t, (height, width, _) = lp.tensor, lp.tensor.shape
    is_uncertain = np.isin(np.arange(height), np.append(0, t.row[t.coordinate > 0]))
    adapts = recourse = ~lp.first_stage & (np.arange(width) > 0)

    def among(columns: Ints) -> Bools:
        return np.bincount(columns, minlength=width) > 0

    for _ in range(_MAX_PASSES):
        t = t.where(adapts[t.column])
        charge(3e-4 + 5e-8 * len(t.value))
        is_settled = (~is_uncertain & (np.bincount(t.row, minlength=height) == 1))[t.row]
        is_equality, pushes = lp.equality[t.row], np.where(t.row == 0, -t.value, t.value)
        blind, is_tied = among(t.column[is_settled & is_equality]), is_equality | (t.coordinate > 0)
        for side in (pushes > 0, pushes < 0):
            blind |= among(t.column[side]) & ~among(t.column[is_tied | (side & ~is_settled)])
        if not blind.any():
            break
        adapts = adapts & ~blind
    t = t.where(adapts[t.column])
    inside = t.where(t.row > 0)
    part = components(sparse(inside.column, inside.row, 1.0, (width, height)))[1]
    exposed = t.column[np.where(t.row == 0, t.coordinate > 0, is_uncertain[t.row])]
    adapts, t = adapts & np.isin(part, part[exposed]), lp.tensor.where(lp.tensor.row > 0)
    return np.asarray(recourse & ~adapts & ~among(t.column[np.isin(t.row, t.row[adapts[t.column]])]))

"""Whether a statement is about a given LP and set. Names do not count: CVXPY numbers unnamed objects."""

from collections import Counter
from fractions import Fraction

import numpy as np

from cvxcert.core.arrays import Bools, entry_rows
from cvxcert.core.lp import ParametricLP
from cvxcert.core.region import Polytope, Region
from cvxcert.core.tensor import Tensor
from cvxcert.proof.content import Statement

_SOLVED_BOUNDS = 1e-12  # bounds that rows imply come from an LP solver, which pads them by far more


def difference(
    statement: Statement, lp: ParametricLP, sign: float, integer: Bools, region: Region, tolerance: float
) -> str | None:
    """The first thing that differs. ``lp`` is the user's, with no values put in."""
    if statement.sign != sign:
        return "another problem: one is minimised, and the other maximised"
    if found := _set_difference(statement.region, region):
        return f"another set: {found}"
    if statement.lp.tensor.shape != lp.tensor.shape:
        return "another problem: the counts of rows or variables differ"
    decided = statement.fixed | statement.design
    for j in np.flatnonzero(integer).tolist():
        if j not in decided or not decided[j].is_integer():
            return f"another problem: it gives the integer {lp.column_names[j]} no whole value"
    if found := _lp_difference(statement, lp, tolerance):
        return f"another problem: {found} differs"
    return None


def _terms(t: Tensor) -> dict[tuple[int, int, int], float]:
    keys = zip(t.row.tolist(), t.column.tolist(), t.coordinate.tolist(), strict=True)
    return dict(zip(keys, t.value.tolist(), strict=True))


def _lp_difference(statement: Statement, lp: ParametricLP, tolerance: float) -> str | None:
    fixed, stated = statement.fixed, _terms(statement.lp.tensor)
    with np.errstate(all="ignore"):
        given = lp.with_values(np.array(list(fixed)), np.array(list(fixed.values()))) if fixed else lp
    rows = [i for (i, _, _), _ in stated.items() ^ _terms(given.tensor).items()]
    rows += np.flatnonzero(statement.lp.equality != lp.equality).tolist()
    if fixed and not rows:
        # Putting in values rounds, and huge ones that cancel would round a whole constant away.
        sums: Counter[tuple[int, int, int]] = Counter()
        for (i, j, k), value in _terms(lp.tensor).items():
            if j == 0 or j in fixed:
                sums.update({(i, 0, k): Fraction(value) * Fraction(fixed.get(j, 1))})
        allowed = Fraction(max(tolerance, 1e-12))
        errors = {key: abs(value - Fraction(stated.get(key, 0))) for key, value in sums.items()}
        rows = [key[0] for key, error in errors.items() if error > allowed * max(1, abs(sums[key]))]
    if rows:
        return f"the row {lp.row_names[min(rows)]}"
    signs = np.flatnonzero(statement.lp.nonneg != lp.nonneg)
    return f"the sign of {lp.column_names[signs[0]]}" if len(signs) else None


def _outline(block: Polytope) -> tuple[object, ...]:
    return block.rows.shape, block.image.shape


def _set_difference(stated: Region, given: Region) -> str | None:
    if list(map(_outline, stated.blocks)) != list(map(_outline, given.blocks)):
        return "the counts of factors, coordinates or constraints differ"
    for a, b in zip(stated.blocks, given.blocks, strict=True):
        slack = _SOLVED_BOUNDS if b.rows.shape[0] else 0.0
        same = np.isclose([a.lower, a.upper], [b.lower, b.upper], rtol=slack, atol=0).all(axis=0)
        if len(coordinates := np.flatnonzero(~same | (a.binary != b.binary))):
            return f"the range of {b.names[coordinates[0]]} differs"
        if rows := [*entry_rows(a.rows != b.rows), *np.flatnonzero(a.equality != b.equality)]:
            return f"the constraint {b.row_names[min(rows)]} differs"
        if (a.image != b.image).nnz:
            return "the values of its Parameters differ"
    return None

"""Whether a statement is about a given LP and set. Names do not count: CVXPY numbers unnamed objects."""

from collections import Counter
from fractions import Fraction

import numpy as np

from cvxcert.core.arrays import Bools, entry_rows
from cvxcert.core.lp import ParametricLP
from cvxcert.core.region import Polytope, Region
from cvxcert.core.tensor import Tensor
from cvxcert.proof.content import Statement

_ROUNDING = 2.0**-50  # of a row that was derived in floats, relative to the size of its terms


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
    return block.rows.shape, block.image.shape, [ball.axes.shape for ball in block.balls]


def _set_difference(stated: Region, given: Region) -> str | None:
    if list(map(_outline, stated.blocks)) != list(map(_outline, given.blocks)):
        return "the counts of factors, coordinates or constraints differ"
    return next(filter(None, map(_block_difference, stated.blocks, given.blocks)), None)


def _block_difference(stated: Polytope, given: Polytope) -> str | None:
    """The stated block must contain the given one, whose bounds are proved.

    A file of format 1 may round to the nearest double what is rounded outwards here. That passes, unless the
    rounding could decide which values the binaries can take.
    """
    for theirs, ours in zip(stated.balls, given.balls, strict=True):
        if theirs.radius != ours.radius or (theirs.axes != ours.axes).nnz:
            return f"the ball {ours.name} differs"
    lower, upper = given.lower.copy(), given.upper.copy()
    rows = {*entry_rows(stated.rows != given.rows).tolist()}
    is_fragile = np.isin(np.arange(1, given.size + 1), given.rows.indices) & given.binary.any()
    errors, sizes = (abs(matrix) @ given.magnitudes() for matrix in (stated.rows - given.rows, given.rows))
    for kind, index in given.rounded:
        if kind == "row":
            if errors[index] <= _ROUNDING * sizes[index] and not given.binary.any():
                rows.discard(index)
        elif not is_fragile[index]:
            bounds, inwards = (lower, np.inf) if kind == "lower" else (upper, -np.inf)
            bounds[index] = np.nextafter(bounds[index], inwards)

    differs = (stated.lower > lower) | (stated.upper < upper) | (stated.binary != given.binary)
    if not given.rows.shape[0]:  # no bound is implied by rows, so a wider one is another set
        differs |= (stated.lower < given.lower) | (stated.upper > given.upper)
    if differs.any():
        return f"the range of {given.names[differs.argmax()]} differs"
    if rows := rows | {*np.flatnonzero(stated.equality != given.equality).tolist()}:
        return f"the constraint {given.row_names[min(rows)]} differs"
    return "the values of its Parameters differ" if (stated.image != given.image).nnz else None

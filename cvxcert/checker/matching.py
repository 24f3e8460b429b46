"""Whether a statement is about a given LP and set. Names do not count: CVXPY numbers unnamed objects.

Numbers that differ only in their last bits are replaced by the given ones, and the proof is then checked against
those. So what counts as the last bits decides which reason a refusal gives, and never what is proved.
"""

from collections import Counter
from dataclasses import replace
from fractions import Fraction

import numpy as np

from cvxcert.checker.format.content import ListedProof, Proof, Statement
from cvxcert.checker.limits import OperationMeter, Refused
from cvxcert.checker.rational.affine import Affine
from cvxcert.checker.rational.vertices import Vertices
from cvxcert.model.arrays import Bools, Floats, Ints, Sparse, entry_rows, max_by
from cvxcert.model.lp import ParametricLP
from cvxcert.model.region import Polytope, Region
from cvxcert.model.tensor import Tensor

_LAST_BITS = 2.0**-46  # relative to a bound, or to the largest term of a row


def restated(
    statement: Statement, lp: ParametricLP, sign: float, integer: Bools, region: Region, tolerance: float
) -> Statement:
    """The statement with the coefficients of ``lp``, over a set that contains ``region``.

    ``lp`` is the user's, with no values put in. Raises ``Refused`` with the first thing that differs. With the
    ``tolerance`` 0, fixed values that would round the LP become a design, for a ``design`` step to put in exactly.
    """
    if statement.sign != sign:
        raise _other("problem", "one is minimised, and the other maximised")
    if list(map(_outline, statement.region.blocks)) != list(map(_outline, region.blocks)):
        raise _other("set", "the counts of factors, coordinates or constraints differ")
    containing = Region(tuple(map(_containing, statement.region.blocks, region.blocks)))
    statement = replace(statement, region=containing, given=region)
    if statement.lp.tensor.shape != lp.tensor.shape:
        raise _other("problem", "the counts of rows or variables differ")
    decided = statement.fixed | statement.design
    for j in np.flatnonzero(integer).tolist():
        if decided[j] % 1 if j in decided else j not in statement.integer:
            raise _other("problem", f"it gives the integer {lp.column_names[j]} no whole value")
    tensor = _own_coefficients(statement, lp)
    if rounded := _rounded_rows(statement.fixed, lp.tensor, tensor, tolerance):
        if tolerance:
            raise _other("problem", f"the row {lp.row_names[min(rounded)]} differs")
        lp = replace(lp, first_stage=np.isin(np.arange(len(integer)), list(decided)))
        return replace(statement, lp=lp, fixed={}, design=decided)
    return replace(statement, lp=replace(statement.lp, tensor=tensor))


def _other(subject: str, difference: str) -> Refused:
    return Refused(f"the certificate is about another {subject}: {difference}")


def _far_rows(row: Ints, change: Floats, own_row: Ints, own: Floats, height: int) -> list[int]:
    """The rows in which a change exceeds the last bits of the largest of their own coefficients."""
    largest = max_by(own_row, abs(own), height)
    return list(row[~(abs(change) <= _LAST_BITS * largest[row]) | np.isinf(largest[row])])


def _terms(t: Tensor) -> dict[tuple[int, int, int], float]:
    keys = zip(t.row.tolist(), t.column.tolist(), t.coordinate.tolist(), strict=True)
    return dict(zip(keys, t.value.tolist(), strict=True))


def _own_coefficients(statement: Statement, lp: ParametricLP) -> Tensor:
    fixed, stated = statement.fixed, statement.lp.tensor
    with np.errstate(all="ignore"):
        t = (lp.with_values(np.array(list(fixed)), np.array(list(fixed.values()))) if fixed else lp).tensor
        change = Tensor.joined([t.entries, (*stated.entries[:3], -stated.value)], t.shape)
    rows = _far_rows(change.row, change.value, t.row, t.value, t.shape[0])
    rows += np.flatnonzero(statement.lp.equality != lp.equality).tolist()
    if rows:
        raise _other("problem", f"the row {lp.row_names[min(rows)]} differs")
    for j in np.flatnonzero(statement.lp.nonneg != lp.nonneg).tolist():
        raise _other("problem", f"the sign of {lp.column_names[j]} differs")
    return t


def _rounded_rows(fixed: dict[int, float], given: Tensor, rounded: Tensor, tolerance: float) -> list[int]:
    """The rows whose constants moved by more than ``tolerance`` when ``fixed`` was put in, in floats."""
    sums: Counter[tuple[int, int, int]] = Counter()
    for (i, j, k), value in _terms(given).items() if fixed else ():
        if j == 0 or j in fixed:
            sums.update({(i, 0, k): Fraction(value) * Fraction(fixed.get(j, 1))})
    allowed, stated = Fraction(tolerance), _terms(rounded)
    errors = {key: abs(value - Fraction(stated.get(key, 0))) for key, value in sums.items()}
    return [key[0] for key, error in errors.items() if error > allowed * max(1, abs(sums[key]))]


def _outline(block: Polytope) -> tuple[object, ...]:
    return block.rows.shape, block.image.shape, [ball.axes.shape for ball in block.balls]


def _far_in(stated: Sparse, given: Sparse, sizes: Floats) -> list[int]:
    """The same for the rows of a set, whose terms are taken at these sizes of the coordinates."""
    terms = [(entry_rows(matrix), matrix.data * sizes[matrix.indices]) for matrix in (stated - given, given)]
    return _far_rows(*terms[0], *terms[1], given.shape[0])


def _containing(stated: Polytope, given: Polytope) -> Polytope:
    """The stated block with the given rows, and bounds no narrower than the given ones, which are proved."""
    for theirs, ours in zip(stated.balls, given.balls, strict=True):
        if theirs.radius != ours.radius or (theirs.axes != ours.axes).nnz:
            raise _other("set", f"the ball {ours.name} differs")
    widening = np.array([given.lower - stated.lower, stated.upper - given.upper])
    if not given.rows.shape[0]:  # no bound is implied by rows, so a wider one is another set
        widening = -abs(widening)
    is_other = (widening < -_LAST_BITS * abs(np.array([given.lower, given.upper]))).any(axis=0)
    for k in np.flatnonzero(is_other | (stated.binary != given.binary)):
        raise _other("set", f"the range of {given.names[k]} differs")
    rows = _far_in(stated.rows, given.rows, given.magnitudes())
    if rows := rows + np.flatnonzero(stated.equality != given.equality).tolist():
        raise _other("set", f"the constraint {given.row_names[min(rows)]} differs")
    if _far_in(stated.image, given.image, given.magnitudes()):
        raise _other("set", "the values of its Parameters differ")
    lower, upper = np.minimum(stated.lower, given.lower), np.maximum(stated.upper, given.upper)
    is_same = np.array_equal([lower, upper], [stated.lower, stated.upper])
    if is_same and not (stated.rows != given.rows).nnz and not (stated.image != given.image).nnz:
        return stated
    return replace(stated, lower=lower, upper=upper, rows=given.rows, image=given.image)


def relisted(proof: Proof, stated: Region, region: Region) -> Proof:
    """Move a list of vertices to those of ``region``, each with the solution of the nearest that was listed."""
    if not isinstance(proof, ListedProof) or stated.blocks == region.blocks:
        return proof
    counts = list(map(len, proof.vertices))
    if len(counts) != len(region.blocks) or not 0 < len(proof.served_by) == np.prod(counts, dtype=object):
        return proof  # the checker says what is wrong with it
    served_by, vertices = np.reshape(proof.served_by, counts), list(proof.vertices)
    for axis, (old, block) in enumerate(zip(stated.blocks, region.blocks, strict=True)):
        if block is not old:
            (meter := OperationMeter()).allow(block.rows.nnz + block.image.nnz + len(proof.served_by))
            listed = _scenarios(block, vertices[axis])
            # Rounding may split a vertex in which more rows meet than there are coordinates.
            vertices[axis] = list(Vertices(block, meter).listed(block.size * counts[axis]).values())
            points = _scenarios(block, vertices[axis])
            nearest = [abs(listed - point).sum(axis=1).argmin() for point in points]
            served_by = served_by.take(np.array(nearest, np.intp), axis)
    return replace(proof, vertices=vertices, served_by=served_by.ravel().tolist())


def _scenarios(block: Polytope, vertices: list[Affine]) -> Floats:
    ranges = list(enumerate(zip(block.lower.tolist(), block.upper.tolist(), strict=True), 1))
    points = [[min(max(vertex.get(k, 0), low), high) for k, (low, high) in ranges] for vertex in vertices]
    return block.scenario(np.array(points, float).reshape(len(vertices), block.size))

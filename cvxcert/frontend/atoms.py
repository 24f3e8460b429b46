"""The coefficients of affine atoms, from those of their arguments."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcert.frontend.copying import dense
from cvxcert.frontend.internals import REARRANGING, Division, Negation
from cvxcert.frontend.terms import Terms, added, collected, combined, constant, joined, scaled, taken
from cvxcert.model.arrays import Ints


class NotBilinear(Exception):
    """The expression is not plainly affine in the Variables and in the uncertain Parameters."""


@dataclass(eq=False)
class Operand:
    """An expression that has been read."""

    value: Any  # at the random point, by CVXPY's own arithmetic; only a constant's may be sparse
    varying: Terms | None = None  # None for a constant
    has_columns: bool = False
    has_coordinates: bool = False

    @property
    def terms(self) -> Terms:
        return constant(dense(self.value)) if self.varying is None else self.varying

    @cached_property
    def positions(self) -> Ints:
        """Kept, since a loop may index one large operand many times."""
        return positions(self.value.shape)

    @cached_property
    def ranks(self) -> Ints:
        """The positions, counted from 1."""
        return self.positions + 1


def positions(shape: tuple[int, ...]) -> Ints:
    """The place of each entry once an array is flattened by columns."""
    return np.arange(math.prod(shape)).reshape(shape, order="F")


def _broadcast(operand: Operand, shape: tuple[int, ...]) -> Terms:
    if operand.value.shape == shape:
        return operand.terms
    return taken(operand.terms, np.broadcast_to(operand.positions, shape).ravel(order="F"))


def _rearranged(atom: Any, operands: Sequence[Operand]) -> Terms:
    """An atom that only moves entries shows where they go when it is applied to their positions."""
    places, start = [], 1  # 0 is left for the entries that the atom fills with zeros
    for operand in operands:
        places.append(operand.positions + start if len(operands) > 1 else operand.ranks)
        start += operand.positions.size
    rows = np.asarray(atom.numeric(places), np.intp).ravel(order="F") - 1
    terms = joined([operand.terms for operand in operands])
    if rows.min() >= 0:
        return taken(terms, rows)
    filled = np.flatnonzero(rows >= 0)
    return combined(atom.size, filled, np.ones(len(filled)), (terms, rows[filled]))


def _add(atom: Any, operands: Sequence[Operand]) -> Terms:
    return added([_broadcast(operand, atom.shape) for operand in operands])


def _negate(_: Any, operands: Sequence[Operand]) -> Terms:
    indptr, key, value = operands[0].terms
    return Terms(indptr, key, -value)


def _sum(atom: Any, operands: Sequence[Operand]) -> Terms:
    terms, shape = operands[0].terms, atom.args[0].shape
    if atom.size == 1:
        return collected(np.zeros_like(terms.key), terms.key, terms.value, 1)
    summed = np.atleast_1d(atom.axis) % len(shape)
    kept = tuple(1 if axis in summed else length for axis, length in enumerate(shape))
    target = np.broadcast_to(positions(kept), shape).ravel(order="F")
    return collected(target[terms.row], terms.key, terms.value, atom.size)


def _factors(operand: Operand, shape: tuple[int, ...]) -> Any:
    value = dense(operand.value)
    return (value if value.shape == shape else np.broadcast_to(value, shape)).ravel(order="F")


def _check_product(left: Operand, right: Operand) -> None:
    """CVXPY's rule for parametrized programs: one factor is constant, or each has only one kind of leaf."""
    if (left.has_columns and right.has_columns) or (left.has_coordinates and right.has_coordinates):
        raise NotBilinear


def _multiply(atom: Any, operands: Sequence[Operand]) -> Terms:
    left, right = operands
    if left.varying is None:
        return scaled(_broadcast(right, atom.shape), _factors(left, atom.shape))
    if right.varying is None:
        return scaled(_broadcast(left, atom.shape), _factors(right, atom.shape))
    _check_product(left, right)
    each = np.arange(atom.size)
    factors = [(_broadcast(operand, atom.shape), each) for operand in operands]
    return combined(atom.size, each, np.ones(atom.size), *factors)


def _divide(atom: Any, operands: Sequence[Operand]) -> Terms:
    dividend, divisor = operands
    if divisor.varying is not None or not dense(divisor.value).all():
        raise NotBilinear
    return scaled(_broadcast(dividend, atom.shape), 1 / _factors(divisor, atom.shape))


def _matmul(atom: Any, operands: Sequence[Operand]) -> Terms:
    left, right = operands
    if not left.value.shape or not right.value.shape:
        return _multiply(atom, operands)
    _check_product(left, right)
    left_shape = left.value.shape if left.value.ndim > 1 else (1, *left.value.shape)
    right_shape = right.value.shape if right.value.ndim > 1 else (*right.value.shape, 1)
    batch = np.broadcast_shapes(left_shape[:-2], right_shape[:-2])
    # A constant on the right becomes one on the left, by (A B)' = B' A'.
    transposed = right.varying is None

    def stacked(array: Any, shape: tuple[int, ...]) -> Any:
        matrices = np.broadcast_to(array.reshape(shape), (*batch, *shape[-2:])).reshape((-1, *shape[-2:]))
        return matrices.swapaxes(1, 2) if transposed else matrices

    sides = [(left, left_shape), (right, right_shape)]
    (first, first_shape), (second, second_shape) = sides[::-1] if transposed else sides
    if sp.issparse(first.value) and first.value.ndim == 2 and not batch:
        entries = sp.coo_array(first.value.T if transposed else first.value)
        layer, i, k, weight = np.zeros(entries.nnz, np.intp), entries.row, entries.col, entries.data
    else:
        numbers = dense(first.value) if first.varying is None else first.varying.counts[first.positions] > 0
        weights = stacked(numbers, first_shape)
        layer, i, k = np.nonzero(weights)
        weight = weights[layer, i, k]

    shape = (*batch, left_shape[-2], right_shape[-1])
    target = stacked(positions(shape), shape)[layer, i]
    width = target.shape[1]
    factors = [(second.terms, stacked(second.positions, second_shape)[layer, k].ravel())]
    if first.varying is not None:
        factors.append((first.varying, stacked(first.positions, first_shape)[layer, i, k].repeat(width)))
    return combined(atom.size, target.ravel(), weight.astype(float).repeat(width), *factors)


def _trace(atom: Any, operands: Sequence[Operand]) -> Terms:
    diagonals = np.diagonal(operands[0].positions, axis1=-2, axis2=-1).ravel(order="F")
    row = np.arange(len(diagonals)) % atom.size
    return combined(atom.size, row, np.ones(len(row)), (operands[0].terms, diagonals))


def _convolve(atom: Any, operands: Sequence[Operand]) -> Terms:
    left, right = operands
    _check_product(left, right)
    i, j = np.indices((left.terms.size, right.terms.size)).reshape(2, -1)
    return combined(atom.size, i + j, np.ones(len(i)), (left.terms, i), (right.terms, j))


def probed(atom: Any, operands: Sequence[Operand]) -> Terms:
    """Any other affine atom, such as a user's own: its values at 0 and at each unit vector give its matrix."""
    if not atom.is_atom_affine():
        raise NotBilinear
    point = [dense(o.value) if o.varying is None else np.zeros(o.value.shape) for o in operands]
    origin = np.array(dense(atom.numeric(point)), float)
    parts = [constant(origin)]
    for operand, values in zip(operands, point, strict=True):
        if operand.varying is not None:
            for index in np.ndindex(values.shape):
                values[index] = 1.0
                slopes = (dense(atom.numeric(point)) - origin).ravel(order="F")
                values[index], row = 0.0, np.flatnonzero(slopes)
                entry = np.full(len(row), operand.positions[index])
                parts.append(combined(atom.size, row, slopes[row], (operand.varying, entry)))
    return added(parts)


# Looked up by exact type, since a subclass may compute something else.
ATOMS: dict[type, Callable[[Any, Sequence[Operand]], Terms]] = {
    cp.AddExpression: _add,
    Negation: _negate,
    cp.Sum: _sum,
    cp.multiply: _multiply,
    Division: _divide,
    cp.MulExpression: _matmul,
    cp.Trace: _trace,
    **dict.fromkeys((cp.conv, cp.convolve), _convolve),
    **dict.fromkeys(REARRANGING, _rearranged),
}

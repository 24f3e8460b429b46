"""Write sparse bilinear rows back as CVXPY expressions that read well."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcert.frontend.slices import starts_of
from cvxcert.model.arrays import Floats, Ints, sparse
from cvxcert.model.tensor import Tensor

_PRINTABLE = 400  # entries of a matrix that is written out dense


def expression_of(t: Tensor, variables: Sequence[Any], parameters: Sequence[Any]) -> Any:
    """The rows of ``t`` as a vector, or as a scalar if there is one, with a term for each pair of leaves."""
    size = t.shape[0]
    column_starts, coordinate_starts = starts_of(variables) + 1, starts_of(parameters) + 1
    owner = np.searchsorted(column_starts, t.column, "right") - 1
    holder = np.searchsorted(coordinate_starts, t.coordinate, "right") - 1
    terms = []
    for v, p in np.unique(np.c_[owner, holder], axis=0).tolist():
        part = t.where((owner == v) & (holder == p))
        factors = [
            (leaves[k], index - starts[k])
            for leaves, k, index, starts in (
                (parameters, p, part.coordinate, coordinate_starts),
                (variables, v, part.column, column_starts),
            )
            if k >= 0
        ]
        if not factors:
            constant = np.bincount(part.row, part.value, size)
            terms.append(cp.Constant(constant if size > 1 else constant[0]))
        elif len(factors) == 1:
            terms.append(_linear(part.row, factors[0][1], part.value, size, _flat(factors[0][0])))
        else:
            product = cp.multiply(*(_picked(*factor) for factor in factors))
            terms.append(_linear(part.row, np.arange(len(part.row)), part.value, size, product))
    if not terms:
        return cp.Constant(np.zeros(size) if size > 1 else 0.0)
    return sum(terms[1:], terms[0])


def _flat(leaf: Any) -> Any:
    return leaf if leaf.ndim <= 1 else cp.vec(leaf, order="F")


def _picked(leaf: Any, index: Ints) -> Any:
    is_whole = not leaf.ndim or np.array_equal(index, np.arange(leaf.size))
    return _flat(leaf) if is_whole else _flat(leaf)[index]


def _linear(row: Ints, column: Ints, value: Floats, size: int, vector: Any) -> Any:
    matrix = sparse(row, column if vector.ndim else 0 * column, value, (size, vector.size))
    if not vector.ndim or (size == vector.size > 1 and (row == column).all()):
        weights = matrix.diagonal() if vector.ndim else matrix.toarray()[:, 0]
        if (weights == weights[0]).all() and vector.size == size:
            return vector if weights[0] == 1 else -vector if weights[0] == -1 else weights[0] * vector
        return cp.multiply(weights, vector)
    if size == 1:
        weights = matrix.toarray()[0]
        # CVXPY prints c @ (a * b) without its brackets.
        return cp.sum(cp.multiply(weights, vector)) if vector.args else weights @ vector
    return (matrix.toarray() if size * vector.size <= _PRINTABLE else matrix) @ vector


def rows_of(t: Tensor, first: int, count: int) -> Tensor:
    """Some consecutive rows, counted from 0. ``t`` is sorted by row."""
    span = slice(*np.searchsorted(t.row, [first, first + count]))
    shape = (count, *t.shape[1:])
    return Tensor(t.row[span] - first, t.column[span], t.coordinate[span], t.value[span], shape)

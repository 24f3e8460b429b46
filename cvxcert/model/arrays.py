"""Array types, and the few sparse idioms that several layers share."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from cvxcert.model.tolerances import ACCURACY, NOISE

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
Sparse = Any  # scipy.sparse.csr_array; SciPy ships no types


def sparse(row: Any, column: Any, value: Any, shape: tuple[int, int]) -> Sparse:
    """Assemble a matrix from triplets, adding repeats and dropping zeros."""
    row, column, value = np.broadcast_arrays(row, column, np.asarray(value, float))
    matrix = sp.csr_array((value, (row.astype(np.intp), column.astype(np.intp))), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def concatenated(parts: Iterable[tuple[Any, ...]]) -> list[Any]:
    """Each field of several tuples as one array. The fields of a tuple broadcast against one another."""
    fields = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
    return [np.concatenate(each) for each in fields]


def assembled(parts: Iterable[tuple[Any, Any, Any]], shape: tuple[int, int]) -> Sparse:
    """The sum of several ``(row, column, value)``, as ``sparse`` takes them."""
    row, column, value = concatenated(parts)
    return sparse(row, column, value, shape)


def stack(matrices: list[Sparse]) -> Sparse:
    return sp.csr_array(sp.vstack(matrices, format="csr"))


def constants_of(rows: Sparse) -> Floats:
    """Column 0, where affine functions keep their constants."""
    return np.asarray(rows[:, [0]].toarray().ravel())


def entry_rows(matrix: Sparse) -> Ints:
    """The row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def gather(matrix: Sparse, rows: Ints) -> tuple[Ints, Ints]:
    """List the stored entries of ``rows``: each one's place in ``rows``, and in ``matrix.data``."""
    first = matrix.indptr[rows]
    counts = matrix.indptr[rows + 1] - first
    owner = np.arange(len(rows)).repeat(counts)
    return owner, (first - (counts.cumsum() - counts))[owner] + np.arange(len(owner))


def components(matrix: Sparse) -> tuple[int, Ints, Ints]:
    """How many groups the entries join the rows and columns into, and the group of each row and of each column."""
    count, labels = connected_components(sp.block_array([[None, matrix], [matrix.T, None]]), directed=False)
    return count, labels[: matrix.shape[0]], labels[matrix.shape[0] :]


def sum_by(index: Any, values: Any, size: int) -> Floats:
    return np.bincount(index, values, minlength=size).astype(float)


def sums_and_errors(index: Ints, terms: Floats, size: int) -> tuple[Floats, Floats]:
    """``sum_by``, and what rounding took from each sum. The leading bits of the terms add up exactly."""
    sums, shift = sum_by(index, terms, size), 4 * power_of_two(sum_by(index, abs(terms), size))[index]
    leading = (terms + shift) - shift
    return sums, sum_by(index, leading, size) - sums + sum_by(index, terms - leading, size)


def max_by(index: Any, values: Any, size: int, initial: float = 0.0) -> Floats:
    largest = np.full(size, initial)
    np.maximum.at(largest, index, values)
    return largest


def min_by(index: Any, values: Any, size: int) -> Floats:
    return -max_by(index, -values, size, -np.inf)


def with_one(values: Floats) -> Floats:
    """Put the constant 1 in front of a vector, or of each row of a matrix."""
    return np.concatenate([np.ones((*values.shape[:-1], 1)), values], axis=-1)


def without_small(vector: Floats, share: float) -> Floats:
    """Put 0 for each entry that is at most ``share`` of the largest."""
    return np.asarray(vector * (abs(vector) > share * abs(vector).max(initial=0.0)))


def rounding_in(data: Floats) -> Floats:
    """How far the arithmetic that made a user's numbers may have moved them.

    A whole number is exact, and any other may come from a long sum. A difference of close numbers, such as
    ``need - need.mean()``, has lost digits: it ends in zero bits, and its last set bit is their rounding.
    """
    sizes = np.where(np.isfinite(data) & (data != np.round(data)), abs(data), 0.0)
    fractions, exponents = np.frexp(sizes)
    digits = (fractions * 2.0**53).astype(np.int64)
    last_bit = np.ldexp((digits & -digits).astype(float), exponents - 53)
    return np.asarray(np.clip(4 * last_bit * (last_bit < ACCURACY), NOISE * sizes, ACCURACY * sizes))


def power_of_two(magnitudes: Any) -> Floats:
    """The nearest powers of two, which scale without rounding; 1 for a magnitude of 0."""
    positive = np.where(np.asarray(magnitudes) > 0, magnitudes, 1.0)
    return np.asarray(np.exp2(np.round(np.log2(positive))))

"""Sparse algebra on arrays whose entries are sums of terms ``value * u[column] * z[coordinate]``."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cvxcert.model.arrays import Floats, Ints, gather

_SHORT = 48  # up to this many terms, a dict adds them faster than NumPy sorts them


class Terms(NamedTuple):
    """A CSR matrix with a row for each entry of an expression, flattened by columns, and no repeated key.

    A term's key is ``column * depth + coordinate``, for ``depth`` coordinates. So a constant has the key 0,
    and the key of a Variable's entry times a Parameter's entry is the sum of theirs. SciPy's own matrices
    take too long to build for models of many scalar constraints.
    """

    indptr: Ints
    key: Ints
    value: Floats

    @property
    def size(self) -> int:
        return len(self.indptr) - 1

    @property
    def counts(self) -> Ints:
        return self.indptr[1:] - self.indptr[:-1]

    @property
    def row(self) -> Ints:
        return np.arange(self.size).repeat(self.counts)


def one_each(key: Ints, value: Floats) -> Terms:
    return Terms(np.arange(len(key) + 1), key, value)


def constant(value: Floats) -> Terms:
    return one_each(np.zeros(value.size, np.intp), value.ravel(order="F"))


def collected(row: Ints, key: Ints, value: Floats, size: int) -> Terms:
    """Add up the terms that share a row and a key, and drop zeros."""
    span = int(key.max(initial=0)) + 1
    places, owner = np.unique(np.ravel_multi_index((row, key), (max(size, 1), span)), return_inverse=True)
    sums = np.bincount(owner, value, len(places)).astype(float, copy=False)
    row, key = np.divmod(places[sums != 0], span)
    return Terms(np.searchsorted(row, np.arange(size + 1)), key, sums[sums != 0])


def added(parts: Sequence[Terms]) -> Terms:
    """The sum of arrays of one size."""
    size = parts[0].size
    if size == 1 and sum(len(part.key) for part in parts) <= _SHORT:
        sums: dict[int, float] = {}
        for part in parts:
            for key, value in zip(part.key.tolist(), part.value.tolist(), strict=True):
                sums[key] = sums.get(key, 0.0) + value
        return Terms(np.array([0, len(sums)]), np.array(list(sums), np.intp), np.array(list(sums.values())))
    whole = joined(parts)
    return collected(whole.row % size, whole.key, whole.value, size)


def joined(parts: Sequence[Terms]) -> Terms:
    """The entries of several arrays, one array after another."""
    if len(parts) == 1:
        return parts[0]
    return Terms(
        np.concatenate([[0], *(part.counts for part in parts)]).cumsum(),
        np.concatenate([part.key for part in parts]),
        np.concatenate([part.value for part in parts]),
    )


def taken(terms: Terms, rows: Ints) -> Terms:
    """Some entries, in the given order and with repeats. The cost is that of the result alone."""
    if len(rows) == 1:
        first, end = terms.indptr[rows[0] : rows[0] + 2].tolist()
        return Terms(np.array([0, end - first]), terms.key[first:end], terms.value[first:end])
    owner, entry = gather(terms, rows)
    return Terms(np.searchsorted(owner, np.arange(len(rows) + 1)), terms.key[entry], terms.value[entry])


def scaled(terms: Terms, factors: Any) -> Terms:
    """Multiply all entries by one number, or each by its own."""
    weights = factors if np.size(factors) == 1 else factors.repeat(terms.counts)
    return Terms(terms.indptr, terms.key, terms.value * weights)


def combined(size: int, row: Ints, weight: Floats, *factors: tuple[Terms, Ints]) -> Terms:
    """Add ``weight[k]`` times the product of ``terms[entries[k]]``, over the factors, to entry ``row[k]``.

    At most one factor may hold columns, and at most one coordinates.
    """
    source, key = np.arange(len(row)), np.zeros(len(row), np.intp)
    for terms, entries in factors:
        owner, entry = gather(terms, entries[source])
        source, key, weight = source[owner], key[owner] + terms.key[entry], weight[owner] * terms.value[entry]
    return collected(row[source], key, weight, size)

"""Check the coefficients of all rows: for infinite numbers, and against the expressions themselves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxcert.errors import ModelError
from cvxcert.frontend.copying import shown
from cvxcert.frontend.rows import RowBlock
from cvxcert.model.arrays import Bools, Floats, Ints, sum_by
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import ACCURACY, SOLVER_TOLERANCE


@dataclass(frozen=True, eq=False)
class Reading:
    """Rows as a tensor, and the values that the user's expressions take at a random point."""

    tensor: Tensor
    y: Floats  # the point's columns, the constant 1 first
    z: Floats  # and its coordinates
    values: Floats


def starts_of(items: Sequence[Any]) -> Ints:
    """Where each leaf or expression begins once all are flattened, and where the last ends."""
    return np.cumsum([0, *(item.size for item in items)])


def coefficients(blocks: Sequence[RowBlock], reading: Reading) -> Tensor:
    """Return the tensor that was read for ``blocks``, with the rows that a limit of ``inf`` voids emptied."""
    tensor, height = reading.tensor, len(reading.values)
    owner = np.repeat(np.arange(len(blocks)), [block.size for block in blocks])
    is_limit = np.array([not block.equality for block in blocks])[owner] & (np.arange(height) > 0)
    is_constant = (tensor.column == 0) & (tensor.coordinate == 0)
    is_unlimited = np.zeros(height, bool)
    is_unlimited[tensor.row[is_constant & (tensor.value == np.inf) & is_limit[tensor.row]]] = True
    faulty = tensor.row[~np.isfinite(tensor.value) & ~(is_constant & is_unlimited[tensor.row])]
    if len(faulty):
        raise ModelError(
            f"{shown(blocks[owner[faulty[0]]].source)} computes with an infinite number. "
            "inf may only stand alone as a limit that never binds; leave such entries out."
        )
    tensor = tensor.where(~is_unlimited[tensor.row])

    is_misshapen = np.array([b.value is not None and b.value.shape != b.expression.shape for b in blocks])
    differs = np.flatnonzero((~_agrees(tensor, reading) & ~is_unlimited) | is_misshapen[owner])
    if len(differs):
        raise ModelError(
            f"The coefficients read for {shown(blocks[owner[differs[0]]].source)} do not match its value. "
            "Write it with simpler atoms."
        )
    return tensor


def _agrees(tensor: Tensor, reading: Reading) -> Bools:
    """Mark the rows that have their expression's value at the random point."""
    terms, expected = tensor.value * reading.y[tensor.column] * reading.z[tensor.coordinate], reading.values
    error = abs(sum_by(tensor.row, terms, len(expected)) - expected)
    return error <= SOLVER_TOLERANCE * sum_by(tensor.row, abs(terms), len(expected)) + ACCURACY

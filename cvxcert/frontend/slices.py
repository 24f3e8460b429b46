"""Slices of a Variable or a Parameter, such as ``order[0]`` or ``make[:, t]``."""

from typing import Any

import numpy as np

from cvxcert.frontend.internals import SELECTING
from cvxcert.model.arrays import Ints


def sliced(expression: Any, kind: type) -> tuple[Any, Ints] | None:
    """The leaf of this ``kind`` that an expression selects from, and the places of the entries selected.

    The places count the leaf's entries by columns, and have the expression's shape. A whole leaf is a slice of
    itself, and any other expression gives ``None``.
    """
    if isinstance(expression, kind):
        leaf: Any = expression
        return leaf, np.arange(leaf.size).reshape(leaf.shape, order="F")
    if type(expression) not in SELECTING:
        return None
    if (inner := sliced(expression.args[0], kind)) is None:
        return None
    places = np.asarray(expression.numeric([inner[1]])).astype(np.intp)
    return inner[0], places.reshape(expression.shape, order="F")

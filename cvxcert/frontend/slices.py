"""The places of the entries of Variables and Parameters, and of slices such as ``order[0]`` or ``make[:, t]``."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxcert.frontend.internals import SELECTING
from cvxcert.model.arrays import Ints


def starts_of(items: Sequence[Any]) -> Ints:
    """Where each leaf or expression begins once all are flattened, and where the last ends."""
    return np.cumsum([0, *(item.size for item in items)])


def places_among(leaves: Sequence[Any], expression: Any, kind: type) -> Ints | None:
    """Where the entries of a leaf or a slice stand among those of all ``leaves``, if they do."""
    if (found := sliced(expression, kind)) is not None:
        start = 0
        for leaf in leaves:
            if (leaf.id, leaf.name()) == (found[0].id, found[0].name()):
                return start + found[1]
            start += leaf.size
    return None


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

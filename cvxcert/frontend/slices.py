"""Which entries of which Variable or Parameter a slice such as ``make[:, 3]`` stands for."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.diag import diag_mat
from cvxpy.atoms.affine.index import index, special_index

from cvxcert.core.arrays import Ints

_SELECTING = (index, special_index, cp.reshape, cp.transpose, diag_mat, cp.upper_tri)


def read_slice(expression: Any) -> tuple[Any, Ints] | None:
    """The leaf under ``expression``, and the places of the chosen entries in it, flattened by columns.

    ``None`` if it is neither a Variable or Parameter nor a selection of one's entries.
    """
    steps = []
    while type(expression) in _SELECTING:
        steps.append(expression)
        expression = expression.args[0]
    if not isinstance(expression, cp.Variable | cp.Parameter):
        return None
    places = np.arange(expression.size).reshape(expression.shape, order="F")
    for step in reversed(steps):
        places = np.asarray(step.numeric([places])).reshape(step.shape, order="F")
    return expression, places.flatten(order="F").astype(np.intp)

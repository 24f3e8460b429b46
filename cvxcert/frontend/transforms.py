"""CVXPY's transforms, which hold an optimization problem inside an expression."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcert.errors import ModelError
from cvxcert.frontend.internals import PartialProblem, SuppFuncAtom, indicator

TRANSFORMS = (indicator, PartialProblem, SuppFuncAtom)


class Inner(NamedTuple):
    """A transform's value is the least ``objective``, or the greatest, that ``constraints`` allow."""

    objective: Any
    is_least: bool
    constraints: list[Any]
    hidden: list[Any]  # its Variables that the user never made


def inner_problem(node: Any) -> Inner:
    """The problem behind one of ``TRANSFORMS``."""
    if isinstance(node, indicator):
        return Inner(cp.Constant(0.0), True, list(node.args), [])
    if isinstance(node, PartialProblem):
        (problem,) = node.args
        is_least = isinstance(problem.objective, cp.Minimize)
        return Inner(problem.objective.expr, is_least, problem.constraints, [])

    # The set is the x with A (x, u) + b == 0 or >= 0 for some u, and LP duality gives its support function.
    A, b, equalities = _rows_of_set(node._parent.x, node._parent.constraints or [cp.Variable() == 1])
    direction, multipliers = cp.vec(node.args[0], order="F"), cp.Variable(b.size)
    if A.shape[1] > direction.size:
        direction = cp.hstack([direction, np.zeros(A.shape[1] - direction.size)])
    signs = [multipliers[equalities:] >= 0] if equalities < b.size else []
    return Inner(b @ multipliers, True, [A.T @ multipliers + direction == 0, *signs], [multipliers])


def _rows_of_set(x: Any, constraints: list[Any]) -> tuple[Any, Any, int]:
    """``A`` and ``b``, with the columns of ``x`` first, and the count of equalities, which come first too."""
    problem = cp.Problem(cp.Minimize(cp.sum(x)), constraints)
    if any(getattr(node, "keepdims", False) and node.copy().shape != node.shape for node in _nodes(problem)):
        raise ModelError(
            "the suppfunc of a set with a norm whose keepdims this CVXPY drops. Reshape the norm."
        )
    is_convex = problem.is_dcp() and not problem.is_mixed_integer()
    data = problem.get_problem_data(cp.SCS)[0] if is_convex else None
    if data is None or data["dims"].zero + data["dims"].nonneg < data["b"].size:
        raise ModelError("the suppfunc of a set that is not polyhedral, so this is no LP.")
    is_own = data["c"] != 0
    return -sp.hstack([data["A"][:, is_own], data["A"][:, ~is_own]]), data["b"], data["dims"].zero


def _nodes(holder: Any) -> Iterator[Any]:
    pending, met = [holder], set()
    while pending:
        node = pending.pop()
        if id(node) not in met:
            met.add(id(node))
            yield node
            pending += [node.objective, *node.constraints] if isinstance(node, cp.Problem) else node.args


def parameters_of(holder: Any) -> list[Any]:
    """The Parameters of a problem, constraint or expression. CVXPY omits those inside a support function."""
    holders = [holder, *(node.args[0] for node in _nodes(holder) if isinstance(node, SuppFuncAtom))]
    return list({parameter.id: parameter for item in holders for parameter in item.parameters()}.values())

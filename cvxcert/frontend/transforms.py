"""CVXPY's transforms, which hold an optimization problem inside an expression."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

TRANSFORMS = (indicator, PartialProblem, SuppFuncAtom)


class Inner(NamedTuple):
    """A transform's value is the least ``objective``, or the greatest, that ``constraints`` allow."""

    objective: Any
    is_least: bool
    constraints: list[Any]
    hidden: list[Any]  # its Variables that the user never made


def inner_problem(node: Any) -> Inner | None:
    """The problem behind one of ``TRANSFORMS``. ``None`` for the support function of a set with cones."""
    if isinstance(node, indicator):
        return Inner(cp.Constant(0.0), True, list(node.args), [])
    if isinstance(node, PartialProblem):
        (problem,) = node.args
        return Inner(
            problem.objective.expr, isinstance(problem.objective, cp.Minimize), problem.constraints, []
        )

    # The set is the x for which some u puts A (x, u) + b in a cone, and LP duality gives its support function.
    A, b, cones = node._parent.conic_repr_of_set()
    if any(len(cones[kind]) for kind in cones if kind != "nonneg"):
        return None
    direction, multipliers = cp.vec(node.args[0], order="F"), cp.Variable(b.size)
    if A.shape[1] > direction.size:
        direction = cp.hstack([direction, np.zeros(A.shape[1] - direction.size)])
    signs = [multipliers[cones["nonneg"]] >= 0] if len(cones["nonneg"]) else []
    return Inner(b @ multipliers, True, [A.T @ multipliers + direction == 0, *signs], [multipliers])


def parameters_of(holder: Any) -> list[Any]:
    """The Parameters of a problem, constraint or expression. CVXPY omits those inside a support function."""
    found, pending, met = list(holder.parameters()), [holder], set()
    while pending:
        node = pending.pop()
        if id(node) not in met:
            met.add(id(node))
            found += node.args[0].parameters() if isinstance(node, SuppFuncAtom) else []
            pending += [node.objective, *node.constraints] if isinstance(node, cp.Problem) else node.args
    return list({parameter.id: parameter for parameter in found}.values())

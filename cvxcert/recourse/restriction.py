"""LPs above an inner problem with integers or cones, and below one with cones.

A *restriction* fixes the integers and puts a polyhedron inside each cone. Its solutions are solutions of the problem,
so its optimum bounds every scenario from above, and any method for LPs may run on it.

A cone is ``u * v >= sum(w[i]**2)`` with ``u >= 0``. That is, ``v >= sum(s)`` and ``s[i] / u >= (w[i] / u)**2``.
Between two ratios ``a`` and ``b``, that parabola lies under its chord ``s[i] >= (a + b) * w[i] - a * b * u``. With
``a == b`` this is a tangent, and tangents give a polyhedron outside the cone.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxcert.engine.work import charge
from cvxcert.model.arrays import (
    Bools,
    Floats,
    Ints,
    Sparse,
    gather,
    max_by,
    power_of_two,
    sparse,
    stack,
    with_one,
)
from cvxcert.model.inner import InnerProblem
from cvxcert.model.lp import ParametricLP
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import TOLERANCE

Solved = tuple[Floats, Floats]  # a scenario, and a solution there

_GRID = np.linspace(-1, 1, 17)


def rotation_of(problem: InnerProblem) -> Sparse:
    """Takes a cone's head ``h`` and first axis ``a`` to ``u = h + a`` and ``v = h - a``, and keeps the other rows.

    With the other axes ``w``, the cone is ``u * v >= w @ w`` and ``u, v >= 0``. A square has a constant ``u`` or ``v``.
    """
    h, every = problem.cones[:, 0], np.arange(len(problem.equality))
    signs = np.r_[np.where(np.isin(every, h + 1), -1.0, 1.0), np.ones(2 * len(h))]
    return sparse(np.r_[every, h, h + 1], np.r_[every, h + 1, h], signs, (len(every),) * 2)


def combined_rows(weights: Sparse, t: Tensor) -> Tensor:
    """The rows ``weights @ t``."""
    columns = sp.csr_array(weights.T)
    owner, entry = gather(columns, t.row)
    values, shape = t.value[owner] * columns.data[entry], (weights.shape[0], *t.shape[1:])
    return Tensor.of(columns.indices[entry], t.column[owner], t.coordinate[owner], values, shape)


def restriction_of(problem: InnerProblem, solved: Sequence[Solved]) -> ParametricLP:
    """It has the integers of the last of these solutions, and holds each one that has the same."""
    whole = np.flatnonzero(problem.integer_recourse)
    if len(whole):
        problem = problem.with_values(whole, np.round(solved[-1][1][whole - 1]))
    return with_polyhedra(problem, solved, inside=True).relaxation()


def with_polyhedra(problem: InnerProblem, solved: Sequence[Solved], *, inside: bool) -> InnerProblem:
    """With a polyhedron inside or outside each cone, which touches it at these solutions. Integers stay."""
    if not len(problem.cones):
        return problem
    t, heads, (height, width, _) = problem.tensor, problem.cones[:, 0], problem.tensor.shape
    rotation, rows = rotation_of(problem), sp.eye_array(height, format="csr")
    rotated = combined_rows(rotation, t)
    has_variables = np.bincount(rotated.row[rotated.column > 0], minlength=height) > 0
    # A square has a constant side, which is ``u``. Any other cone has its head as both ``u`` and ``v``.
    is_square, sides = has_variables[heads] != has_variables[heads + 1], stack([rows, rotation])
    u = sides[heads + is_square * (height + has_variables[heads])]
    v = sides[heads + is_square * (height + has_variables[heads + 1])]
    axes = np.setdiff1d(np.flatnonzero(problem.cone_of >= 0), np.r_[heads, heads[is_square] + 1])
    cone, w = problem.cone_of[axes], rows[axes]

    values = np.reshape([t.at(z) @ with_one(y[: width - 1]) for z, y in solved], (-1, height)).T
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num((w @ values) / (u @ values)[cone], posinf=0.0, neginf=0.0)
    axis, ratio = _breakpoints(ratios, cone, is_square)
    lines = np.flatnonzero(axis[:-1] == axis[1:]) if inside else np.arange(len(axis))
    on, a, b = axis[lines], ratio[lines], ratio[lines + inside]
    blocks = [sp.diags_array(a * b) @ u[cone[on]] - sp.diags_array(a + b) @ w[on], v, u]
    if inside:  # beyond its last ratio, a chord lies under the parabola
        least, most = -max_by(axis, -ratio, len(axes)), max_by(axis, ratio, len(axes))
        blocks += [w - sp.diags_array(least) @ u[cone], sp.diags_array(most) @ u[cone] - w]
    added = combined_rows(stack(blocks), t)
    parts = [
        (height + added.row, *added.entries[1:]),
        (height + np.arange(len(on)), width + on, 0, 1.0),
        (height + len(on) + cone, width + np.arange(len(axes)), 0, -1.0),
    ]
    charge(5e-3 + 1e-6 * len(added.value))
    linear = replace(problem, tensor=t.where(problem.cone_of[t.row] < 0), cones=problem.cones[:0])
    return linear.extended(parts, added.shape[0], len(axes))


def _breakpoints(ratios: Floats, cone: Ints, is_square: Bools) -> tuple[Ints, Floats]:
    """Each axis and ratio, in ascending order: those of the solutions, and a grid that reaches beyond them."""
    largest = max_by(cone, abs(ratios).max(axis=1, initial=0.0), len(is_square))
    largest *= largest > TOLERANCE * largest[is_square].max(initial=0.0)
    reach = np.where(is_square, 2 * power_of_two(largest), 1.0)[cone, None]
    far = reach * np.where(is_square[cone, None], [-8.0, 8.0], 0.0)
    points = np.hstack([reach * _GRID, far, np.round(ratios / reach * 2**26) * reach / 2**26])
    points = np.sort(points * (abs(points) > 10 * TOLERANCE * reach), axis=1)
    is_new = np.diff(points, axis=1, prepend=-np.inf) > 0
    return np.nonzero(is_new)[0], points[is_new]

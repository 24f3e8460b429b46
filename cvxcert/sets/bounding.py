"""Give a set that was written as rows a finite range for every coordinate."""

from dataclasses import replace

import numpy as np

from cvxcert.core.arrays import Bools, sparse, stack
from cvxcert.core.program import Program
from cvxcert.core.region import MEMBERSHIP_TOLERANCE, Polytope
from cvxcert.errors import SetError, SolverError
from cvxcert.solvers import highs

_MAX_ROWS = 20_000


def with_finite_bounds(written: Polytope, title: str) -> Polytope:
    polytope = _without_fixed(_rows_into_bounds(written, title))
    polytope = _with_implied_bounds(polytope, title)
    for k in np.flatnonzero(np.isinf(polytope.upper - polytope.lower))[::-1]:
        if polytope.visible[k]:
            raise SetError(
                f"{title} is unbounded in {polytope.names[k]}. Add a limit as a constraint: "
                "a Parameter's declared sign and bounds are not part of the set."
            )
        if not polytope.binary[k]:
            polytope = _projected_out(polytope, int(k), title)
    for k in np.flatnonzero(polytope.binary & ((polytope.lower < 0) | (polytope.upper > 1))):
        raise SetError(f"{title} uses the integer helper {polytope.names[k]}. Write it with booleans.")
    return polytope


def _empty(title: str) -> SetError:
    return SetError(f"{title} is empty: its constraints contradict each other.")


def _with_rows(polytope: Polytope, keep: Bools) -> Polytope:
    names = tuple(name for name, kept in zip(polytope.row_names, keep, strict=True) if kept)
    return replace(polytope, rows=polytope.rows[keep], equality=polytope.equality[keep], row_names=names)


def _rows_into_bounds(polytope: Polytope, title: str) -> Polytope:
    matrix, rhs = Program.over(polytope, np.zeros(0)).sides()
    lone = np.diff(matrix.indptr) == 1
    column, slope = matrix[lone].indices, matrix[lone].data
    limit, equality = rhs[lone] / slope + 0.0, polytope.equality[lone]
    lower, upper = polytope.lower.copy(), polytope.upper.copy()
    np.maximum.at(lower, column[equality | (slope > 0)], limit[equality | (slope > 0)])
    np.minimum.at(upper, column[equality | (slope < 0)], limit[equality | (slope < 0)])
    lower = np.where(polytope.binary, np.ceil(lower - MEMBERSHIP_TOLERANCE), lower) + 0.0
    upper = np.where(polytope.binary, np.floor(upper + MEMBERSHIP_TOLERANCE), upper)
    if (lower - upper > 1e-12 * abs(lower)).any():
        raise _empty(title)
    return _with_rows(replace(polytope, lower=np.minimum(lower, upper), upper=upper), ~lone)


def _without_fixed(polytope: Polytope) -> Polytope:
    """Fold the coordinates that cannot move into the constants."""
    fixed = ~polytope.free
    return polytope.without(fixed, np.where(fixed, polytope.lower, 0.0))


def _with_implied_bounds(polytope: Polytope, title: str) -> Polytope:
    """Fill in the missing bounds by one LP each, rounded outwards."""
    if np.isfinite(polytope.upper - polytope.lower).all():
        return polytope
    program = Program.over(polytope, np.zeros(polytope.size + 1))
    relaxed, _ = replace(program, integer=np.zeros_like(polytope.binary)).in_units(np.ones(polytope.size))
    solver = highs.load(relaxed, {"presolve": "off"})
    solver.run()
    if solver.getModelStatus() == highs.Status.kInfeasible:
        raise _empty(title)
    lower, upper = polytope.lower.copy(), polytope.upper.copy()
    for sign, bounds in ((1.0, lower), (-1.0, upper)):
        for k in np.flatnonzero(np.isinf(bounds)):
            least = highs.least_of_column(solver, int(k), sign)
            if least == np.inf:
                raise SolverError(f"HiGHS could not find the range of {polytope.names[k]}.")
            padded = least - 1e-9 * abs(least)
            bounds[k] = sign * (np.ceil(padded - 1e-6) if polytope.binary[k] else padded) + 0.0
    return replace(polytope, lower=lower, upper=upper)


def _projected_out(polytope: Polytope, k: int, title: str) -> Polytope:
    """Remove a helper that has no finite range, by Fourier-Motzkin elimination."""
    unit = np.eye(1, polytope.size + 1, k + 1)[0]
    for sign, bound in ((1.0, polytope.lower[k]), (-1.0, polytope.upper[k])):
        if np.isfinite(bound):
            polytope = polytope.with_row(sign * np.append(-bound, unit[1:]), f"{polytope.names[k]}.bound")
    slope = polytope.rows @ unit
    pivots = np.flatnonzero(polytope.equality & (slope != 0))
    if len(pivots):
        first = np.setdiff1d(np.flatnonzero(slope), pivots[:1])
        second = np.full(len(first), pivots[0])
    else:
        first, second = (
            axis.ravel() for axis in np.meshgrid(np.flatnonzero(slope > 0), np.flatnonzero(slope < 0))
        )
    if len(first) > _MAX_ROWS:
        raise SetError(f"{title} has the unbounded helper {polytope.names[k]}. Give it bounds.")
    pair = np.arange(len(first))
    weights = np.r_[np.ones(len(first)), -slope[first] / slope[second]]
    combined = (
        sparse(np.r_[pair, pair], np.r_[first, second], weights, (len(first), len(slope))) @ polytope.rows
    )
    others = _with_rows(polytope, slope == 0)
    extended = replace(
        others,
        rows=stack([others.rows, combined]),
        equality=np.append(others.equality, polytope.equality[first]),
        row_names=(*others.row_names, *(polytope.row_names[i] for i in first)),
    )
    return extended.without(unit[1:] > 0, np.zeros(polytope.size))

"""The robust counterpart of a row (Ben-Tal and Nemirovski, 1999): LP duality puts variables for "for all z".

Write the set as ``z = corner + t``, with ``0 <= t <= width`` and sides ``b + A @ t >= 0``. A row ``a + s @ t``, in
which ``a`` and ``s`` are affine in the design, is ``>= 0`` all over it just if there are ``p, q >= 0`` with

    a >= b @ p + width @ q    and    s >= A.T @ p - q.

Only some coordinates range in each row. The others stay at a point of the set.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxcert.engine.work import charge
from cvxcert.model.arrays import (
    Bools,
    Floats,
    Ints,
    Sparse,
    entry_rows,
    gather,
    max_by,
    min_by,
    power_of_two,
    sparse,
    stack,
    sum_by,
    with_one,
)
from cvxcert.model.region import Polytope, Region
from cvxcert.model.tolerances import TOLERANCE
from cvxcert.questions.design.cuts.cuts import Cuts
from cvxcert.questions.design.cuts.rows import Rows
from cvxcert.questions.design.problem import TwoStage
from cvxcert.uncertainty.counting import counts_of


def counterparts(
    rows: Rows, polytope: Polytope, ranging: Sparse, origin: Floats, points: Sparse, keys: Ints
) -> Cuts:
    """Row ``r`` holds wherever ``z`` is ``origin + points[r]`` but for the coordinates that ``ranging[r]`` marks."""
    count, ranging = len(rows), ranging.sorted_indices()
    cut, k, pairs = entry_rows(ranging), ranging.indices, np.arange(ranging.nnz)
    corners = points - points.multiply(ranging) + ranging @ sp.diags_array(polytope.lower - origin)
    width, sides = (
        (polytope.upper - polytope.lower)[k],
        stack([polytope.rows, -polytope.rows[polytope.equality]]),
    )
    by_coordinate = sp.csr_array(sides[:, 1:].T)
    pair, entry = gather(by_coordinate, k)
    slope, height = by_coordinate.data[entry], max(sides.shape[0], 1)
    met, p = np.unique(cut[pair] * height + by_coordinate.indices[entry], return_inverse=True)
    side_cut, side = np.divmod(met, height)
    b = (sides @ with_one(origin))[side] + _entries(corners @ by_coordinate, side_cut, side)
    q, shape = len(met) + pairs, (count + len(pairs), len(met) + len(pairs))
    own = sparse(
        np.r_[side_cut, cut, count + pair, count + pairs],
        np.r_[np.arange(len(met)), q, p, q],
        np.r_[-b, -width, -slope, np.ones(len(q))],
        shape,
    )

    row, term, value = entry_rows(rows.matrix), rows.matrix.indices, rows.matrix.data
    column, coordinate = rows.column[term], rows.coordinate[term]
    at = with_one(origin)[coordinate] + _entries(corners, row, coordinate - 1)
    place = _entries(sparse(cut, k, count + pairs, ranging.shape), row, coordinate - 1)
    ranges = place > 0
    shared = sparse(
        np.r_[row, place[ranges]],
        np.r_[column, column[ranges]],
        np.r_[value * at, value[ranges]],
        (shape[0], len(rows.units)),
    )
    charge(4e-3 + 4e-7 * (shared.nnz + own.nnz))

    terms = abs(value) * rows.units[column] * polytope.magnitudes()[coordinate]
    moves = max_by(row, terms * ranges, count)
    reach = sum_by(p, abs(slope) * width[pair], len(met)) / np.maximum(np.bincount(p, minlength=len(met)), 1)
    units = power_of_two(np.r_[moves[side_cut] / reach, moves[cut] / width])
    sizes = np.append(max_by(row, terms, count) * ~rows.equality, np.zeros(len(pairs)))
    return Cuts(
        shared, own, units, sizes, np.append(np.arange(count), cut), np.append(side_cut, cut), keys, points
    )


def with_least_prices(cuts: Cuts, problem: TwoStage) -> Cuts:
    """Tighten the linear relaxation of counterparts on whole decisions, by a row ``p >= least`` for each that has one.

    With one side, the best ``p`` is 0 or one of the ratios ``s / A``. If each slope is a multiple of one whole
    decision, no ratio lies between 0 and ``least``. And ``p == 0`` needs ``a + s @ width >= 0``, which the bounds on
    the design may rule out. So "covered whichever k fail" becomes "covered k + 1 times".
    """
    count, width = len(cuts), cuts.shared.shape[1]
    slopes, cut = sp.csr_array(cuts.shared[count:]), cuts.row_owner[count:]
    prices = cuts.own.shape[1] - len(cut)
    slopes.eliminate_zeros()
    is_whole = np.isin(np.arange(width), problem.columns[problem.is_integer])
    is_step = (np.diff(slopes.indptr) <= 1) & (abs(slopes) @ ~is_whole == 0)
    sizes, weights = abs(slopes).sum(axis=1), abs(cuts.own[count:, :prices]).sum(axis=1)
    ratios = np.divide(sizes, weights, out=np.full(len(cut), np.inf), where=sizes * weights > 0)
    least = min_by(cut, np.where(is_step, ratios, 0.0), count)

    lower, upper = np.full(width, -np.inf), np.full(width, np.inf)
    lower[0], upper[0], (lower[problem.columns], upper[problem.columns]) = 1.0, 1.0, problem.box
    unpriced = sp.csr_array(cuts.shared[:count] - cuts.own[:count, prices:] @ slopes)
    unpriced.eliminate_zeros()
    terms = unpriced.data * np.where(unpriced.data > 0, upper[unpriced.indices], lower[unpriced.indices])
    needs_price = (
        sum_by(entry_rows(unpriced), terms + TOLERANCE * np.maximum(terms, 0), count)
        < -TOLERANCE * cuts.sizes[:count]
    )

    owner = cuts.column_owner[:prices]
    p = np.flatnonzero(
        (needs_price & (least < np.inf) & (least > 0) & (np.bincount(owner, minlength=count) == 1))[owner]
    )
    new = np.arange(len(p))
    return replace(
        cuts,
        shared=stack([cuts.shared, sparse(new, 0 * new, -least[owner[p]], (len(p), width))]),
        own=stack([cuts.own, sparse(new, p, 1.0, (len(p), cuts.own.shape[1]))]),
        sizes=np.append(cuts.sizes, np.zeros(len(p))),
        row_owner=np.append(cuts.row_owner, owner[p]),
    )


def _entries(matrix: Sparse, rows: Ints, columns: Ints) -> Floats:
    """``matrix[rows, columns]``, and 0 where a column is -1."""
    if not len(rows) or not matrix.shape[1]:
        return np.zeros(len(rows))
    return np.where(columns < 0, 0.0, sp.csr_array(matrix)[rows, np.maximum(columns, 0)])


def may_range(region: Region) -> Bools:
    """Mark the free coordinates of the factors whose relaxation is their convex hull, whichever of them are fixed.

    Over any other relaxation, a counterpart would rule out designs that hold.
    """

    def is_own_hull(block: Polytope) -> bool:
        is_whole = bool((abs(block.rows[:, 1:].data) == 1).all() and (block.rows.data % 1 == 0).all())
        return not block.balls and (not block.binary.any() or (is_whole and counts_of(block)[1]))

    return np.concatenate([block.free & is_own_hull(block) for block in region.blocks])


def loosest_ends(polytope: Polytope) -> tuple[Bools, Bools]:
    """Mark the coordinates whose lower bound suits every row of the set, and those whose upper bound does."""
    _, k, slope = polytope.sides[:3]
    every = np.arange(polytope.size)
    return ~np.isin(every, k[slope > 0]), ~np.isin(every, k[slope < 0])


def with_tied(own: Sparse, polytope: Polytope, limit: float) -> Sparse | None:
    """Add to each row's coordinates those without which the set cannot be projected onto them.

    Any other that shares a side with them is best at its loosest end. It is ``None`` if the counterparts would have
    more than ``limit`` nonzeros.
    """
    side, k = polytope.sides[:2]
    uses = sparse(side, k, 1.0 * polytope.free[k], (len(polytope.sides[3]), polytope.size))
    is_tied = ~np.logical_or(*loosest_ends(polytope))
    ties = uses @ sp.diags_array(1.0 * is_tied)
    count, labels = connected_components(sp.block_array([[None, ties.T], [ties, None]]), directed=False)
    of_sides = sparse(np.arange(uses.shape[0]), labels[polytope.size :], 1.0, (uses.shape[0], count))
    members = sparse(
        labels[: polytope.size], np.arange(polytope.size), is_tied & polytope.free, (count, polytope.size)
    )
    reached, nonzeros = (own @ uses.T @ of_sides) > 0, 3 + uses.sum(axis=0)
    if (own @ nonzeros + reached @ (members @ nonzeros)).sum() > limit:
        return None
    return sp.csr_array(1.0 * ((own + reached @ members) > 0))

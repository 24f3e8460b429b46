"""Natural units for an LP, so that solver tolerances mean the same thing in every row.

The units minimise the sum of ``log(size[i, j] * column[j] / row[i]) ** 2`` over the entries (Curtis and Reid, 1972).
In that sum a 1e-17 that ``inv`` left for a 0 outweighs all real entries, and so does the tail of a kernel or of a
matrix exponential. So entries that are small beside both their row and their column are left out of it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import cg

from cvxcert.model.arrays import Bools, Floats, Ints, max_by, min_by, power_of_two, sparse
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import NOISE, TINY, TOLERANCE

_MINOR = 1e-2  # an entry under this share of the largest in its row, and in its column, sets no unit
_SAFE_SIZES = (1e-2, 1e6)  # of a scaled constant or cost


@dataclass(frozen=True, eq=False)
class Scaling:
    """The typical size of each row, the objective first, and of each variable, the constant first."""

    row: Floats
    column: Floats

    @property
    def objective(self) -> float:
        return float(self.row[0])

    @property
    def multiplier(self) -> Floats:
        return np.asarray(self.row[0] / self.row)

    def applied_to(self, t: Tensor) -> Tensor:
        return replace(t, value=t.value * (self.column[t.column] / self.row[t.row]))


def scaling_of(tensor: Tensor, magnitudes: Floats, *, every_entry: bool = False) -> Scaling:
    """Bring the entries that matter near 1. ``magnitudes`` is the size of each coordinate, the constant first.

    The checker's estimate of a residual takes ``every_entry``, and its result must never change.
    """
    height, width, _ = tensor.shape
    sizes = abs(tensor.value) * magnitudes[tensor.coordinate]
    used = (sizes > 0) & ((tensor.row > 0) | (tensor.column > 0))
    keys, place = np.unique(tensor.row[used] * width + tensor.column[used], return_inverse=True)
    row, column = np.divmod(keys, width)
    sizes = max_by(place, sizes[used], len(keys))

    # A small cost or constant is data like any other, unless it is rounding.
    given, least = _prominence(row, column, sizes), np.where((row > 0) & (column > 0), _MINOR, NOISE)
    kept = (given >= least) | every_entry
    if not kept.all():
        kept |= _spanning(row, height + column, given, height + width)
    for _ in range(4):  # an entry that only the user's units make small comes back, in better ones
        units = _least_squares(row[kept], column[kept], sizes[kept], height, width)
        matters = _prominence(row, column, sizes * units.column[column] / units.row[row]) >= least
        if kept[matters].all():
            break
        kept |= matters
    return units


def _prominence(row: Ints, column: Ints, sizes: Floats) -> Floats:
    """Each size over the largest in its row or the largest in its column, whichever is less.

    Costs are in row 0 and constants in column 0. They are compared with the matrix, but it is not with them.
    """
    in_row = max_by(row, sizes * (column > 0), row.max(initial=0) + 1)[row]
    in_column = max_by(column, sizes * (row > 0), column.max(initial=0) + 1)[column]
    return np.asarray(sizes / np.maximum(np.minimum(in_row, in_column), np.maximum(sizes, TINY)))


def _spanning(first: Ints, second: Ints, weights: Floats, nodes: int) -> Bools:
    """Mark the edges of a heaviest spanning forest, so that no part of the LP loses its only tie to the rest."""
    order = np.argsort(-weights, kind="stable")
    ranks = sp.csr_matrix((np.arange(1.0, len(order) + 1), (first[order], second[order])), (nodes, nodes))
    return np.isin(np.arange(len(order)), order[minimum_spanning_tree(ranks).data.astype(np.intp) - 1])


def _least_squares(row: Ints, column: Ints, sizes: Floats, height: int, width: int) -> Scaling:
    count = np.arange(len(row))
    signs = np.r_[np.ones(len(row)), -1.0 * (column > 0)]
    fit = sparse(np.r_[count, count], np.r_[row, height + column], signs, (len(row), height + width))
    normal = fit.T @ fit + TOLERANCE * sp.eye_array(height + width)
    jacobi = sp.diags_array(1 / normal.diagonal())
    logs, _ = cg(normal, fit.T @ np.log2(sizes), rtol=1e-4, maxiter=300, M=jacobi)
    rows, columns = np.split(np.exp2(np.round(np.clip(logs, -200, 200))), [height])

    # A few huge constants, such as 1e9 for "unlimited", must not push the others under the tolerances.
    scaled = sizes * columns[column] / rows[row]
    shrink = _lift(scaled[column == 0])
    rows, columns = rows / shrink, np.append(1.0, columns[1:] / shrink)
    rows[0] /= _lift(scaled[row == 0])
    return Scaling(rows, columns)


def _lift(sizes: Floats) -> float:
    """The factor that raises the smallest of ``sizes`` to a safe level, as far as the largest allows."""
    if not len(sizes):
        return 1.0
    return float(power_of_two(max(1.0, min(_SAFE_SIZES[0] / sizes.min(), _SAFE_SIZES[1] / sizes.max()))))


def objective_unit(tensor: Tensor, magnitudes: Floats, scaling: Scaling) -> float:
    """A size that scales with the objective, and that no term which matters is far below.

    A term of the objective has the size ``abs(c[j]) * s[j]``, where ``s[j]`` is the typical size of variable ``j``.
    A row with that variable passes its price on, so that its other terms have the sizes
    ``abs(c[j] / a[i, j] * a[i, k]) * s[k]``. That finds the 1e-9 in ``min t; t >= 1e-9 * y``, and the small costs
    beside a large penalty.

    The unit is the least of those sizes and of the costs themselves, since one piece short in 1e10 is still a
    shortage. Rows lower it a millionfold at most, as their small numbers may be noise. Above 1 it keeps a factor of
    up to 1,000 below that least size: too small a unit costs time near 0, and too large a one would hide a violation.

    An uncertain cost or coefficient also counts at the size 1, since its range may be a limit of 1e12 that stands
    for none, and that no scenario comes near.
    """
    factors = tensor.coordinate[(tensor.row == 0) | (tensor.column > 0)]
    is_factor = np.isin(np.arange(len(magnitudes)), factors)
    unit = _unit_at(tensor, magnitudes, scaling)
    if (is_wide := is_factor & (magnitudes > 1)).any():
        return min(unit, _unit_at(tensor, np.where(is_wide, 1.0, magnitudes), scaling))
    return unit


def _unit_at(tensor: Tensor, magnitudes: Floats, scaling: Scaling) -> float:
    t, (height, width, _) = tensor, tensor.shape
    sizes = abs(t.value) * magnitudes[t.coordinate]
    terms = sizes * scaling.column[t.column]
    used = terms > NOISE * max_by(t.row, terms, height)[t.row] * ((t.row > 0) & (t.column > 0))
    is_cost = used & (t.row == 0) & (t.column > 0)
    own = is_cost if is_cost.any() else used & (t.row == 0)
    # A penalty in a helper row does not make noise of the costs beside it: they are measured against the helper.
    helpers = max_by(t.row, sizes * np.isin(t.column, t.column[is_cost]), height)[t.row]
    used |= (sizes > NOISE * helpers) & (helpers > 0) & (t.column > 0)
    if not own.any():
        return math.sqrt(TINY)  # the objective is exactly 0
    least = float(min(terms[own].min(), sizes[own].min()))

    row_price = np.append(1.0, np.full(height - 1, np.inf))
    for _ in range(3):  # rows in a chain of helper variables
        reached = used & np.isfinite(row_price)[t.row] & (t.column > 0)
        price = min_by(t.column[reached], row_price[t.row[reached]] * sizes[reached], width)
        passed = min_by(t.row[used], price[t.column[used]] / sizes[used], height)
        row_price = np.where(np.isfinite(row_price), row_price, passed)
    through_rows = used & (t.row > 0)
    in_rows = float((row_price[t.row[through_rows]] * terms[through_rows]).min(initial=least))
    least = max(in_rows, TOLERANCE * least)
    return max(min(1.0, least), least / 1000)

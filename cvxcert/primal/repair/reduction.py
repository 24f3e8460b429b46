"""The rows that a solution under the cutoff must meet, without the columns whose best value is plain.

Fixing a column only restricts the solutions, so a point that meets these rows extends to one of the LP.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxcert.engine.work import charge
from cvxcert.model.arrays import (
    Bools,
    Ints,
    Sparse,
    constants_of,
    gather,
    min_by,
    sparse,
    sum_by,
    sums_and_errors,
)
from cvxcert.model.lp import ParametricRows
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import EPSILON, RESOLUTION, ROUNDING
from cvxcert.primal.serving import Allowance
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.uncertainty.flips import Flips

DENSE_ROW = 8  # among more terms than this, a tiny one is taken for the rounding of an inverse


@dataclass(frozen=True, eq=False)
class ReducedRows:
    """Scaled rows that are ``>= 0`` or ``== 0``, over the flips of the set's binaries. Row 0 limits the cost."""

    tensor: Tensor
    equality: Bools
    cap: float  # on the residual of a row
    is_accurate: bool = True

    @property
    def negligible(self) -> float:
        """The rounding error that any sum may keep."""
        return min(RESOLUTION, self.cap)


def rows_under(inner: InnerLP, flips: Flips, cutoff: float, allowance: Allowance) -> ReducedRows | None:
    """The rows over which binaries are flipped. ``None`` if rounding would change an equality."""
    scaled, level = replace(inner.lp, tensor=inner.scaled), cutoff / inner.units.objective
    rows = with_dual_fixing(
        _with_objective_fixed(_without_helpers(with_cutoff(scaled, flips, level, allowance.cap)))
    )
    return rows if rows.is_accurate else None


def with_dual_fixing(rows: ReducedRows) -> ReducedRows:
    for _ in range(4):  # a pass for each depth of nested abs and max
        before, rows = len(rows.tensor.value), _with_columns_at_bounds(rows)
        if len(rows.tensor.value) == before:
            break
    return rows


def with_cutoff(lp: ParametricRows, flips: Flips, cutoff: float, cap: float) -> ReducedRows:
    t, image, limited = lp.tensor, flips.to_entries, math.isfinite(cutoff)
    value = t.value * np.where(t.row == 0, -1.0 * limited, 1.0)
    owner, entry = gather(image, t.coordinate)
    signed, height = np.flatnonzero(lp.nonneg[1:]) + 1, t.shape[0]
    parts: list[tuple[Any, ...]] = [
        (t.row[owner], t.column[owner], image.indices[entry], value[owner] * image.data[entry]),
        ([0], 0, 0, cutoff if limited else 0.0),
        (height + np.arange(len(signed)), signed, 0, 1.0),
    ]
    terms = Tensor.listed(parts, (height + len(signed), t.shape[1], image.shape[1]))
    return _summed(ReducedRows(terms, np.r_[False, lp.equality[1:], np.zeros(len(signed), bool)], cap))


def _summed(rows: ReducedRows) -> ReducedRows:
    """Add up the terms that share a place.

    A sum with a big M loses digits, which matter once a failure cancels the M. An inequality is tightened by that.
    The last bits of a sum that no scenario cancels are only the rounding of the data.
    """
    t = rows.tensor
    flat = np.ravel_multi_index((t.row, t.column, t.coordinate), t.shape)
    keys, place = np.unique(flat, return_inverse=True)
    rough, missing = sums_and_errors(place, t.value, len(keys))
    sums = rough + missing * (rough != 0)
    error = abs(sums - rough - missing)
    row, column, coordinate = np.unravel_index(keys, t.shape)
    least = min_by(place, np.where(t.value != 0, abs(t.value), np.inf), len(keys))
    is_swallowed = (error > 1e-4 * least) & (np.bincount(place) <= DENSE_ROW)
    entry = np.unique(keys // t.shape[2], return_inverse=True)[1]
    uncancelled = sum_by(entry, np.where(coordinate > 0, -1, 1) * abs(sums), len(keys))[entry]
    harmless = np.clip(ROUNDING / 4 * uncancelled, rows.negligible, rows.cap)
    lossy = ((error > harmless) | is_swallowed) & t.varying_rows()[row]
    tightening = row[lossy], 0, 0, -2 * (error + EPSILON * abs(sums))[lossy]
    tensor = Tensor.joined([(row, column, coordinate, sums), tightening], t.shape)
    charge(1e-3 + 1e-7 * len(t.value))
    is_accurate = rows.is_accurate and not (lossy & (rows.equality[row] | (column > 0))).any()
    return replace(rows, tensor=tensor, is_accurate=is_accurate)


def _without_helpers(rows: ReducedRows) -> ReducedRows:
    """Where an equality defines a column that stands in just one inequality, put that definition in its place.

    The ratio of the two coefficients must be a power of two, so that no product is rounded.
    """
    t, width = rows.tensor, rows.tensor.shape[1]
    is_plain = np.bincount(t.column[t.coordinate > 0], minlength=width) == 0
    is_pair = (np.bincount(t.column, minlength=width) == 2) & is_plain & (np.arange(width) > 0)
    pairs = t.where(is_pair[t.column])
    defining, using = pairs.where(rows.equality[pairs.row]), pairs.where(~rows.equality[pairs.row])
    _, first, second = np.intersect1d(defining.column, using.column, return_indices=True)
    ratio = -using.value[second] / defining.value[first]
    exact = np.flatnonzero((abs(np.frexp(ratio)[0]) == 0.5) & (_variables_in(t)[using.row[second]] > 1))
    chosen = exact[np.unique(defining.row[first[exact]], return_index=True)[1]]  # one for each equality
    if not len(chosen):
        return rows
    target, weight = np.full(t.shape[0], -1), np.zeros(t.shape[0])
    definitions = defining.row[first[chosen]]
    target[definitions], weight[definitions] = using.row[second[chosen]], ratio[chosen]
    rest = t.where(~np.isin(t.column, defining.column[first[chosen]]))
    moves = target[rest.row] >= 0
    row = np.where(moves, target[rest.row], rest.row)
    value = rest.value * np.where(moves, weight[rest.row], 1.0)
    return _summed(replace(rows, tensor=Tensor.listed([(row, rest.column, rest.coordinate, value)], t.shape)))


def _with_objective_fixed(rows: ReducedRows) -> ReducedRows:
    """Put an objective that is one variable, and multiplies the failures, at the cutoff or at its own bound."""
    t = rows.tensor
    costs = np.flatnonzero((t.row == 0) & (t.column > 0))
    if len(costs) != 1 or t.varying_rows()[0] or not t.is_bilinear[t.column == t.column[costs[0]]].any():
        return rows
    column, sign = t.column[costs], np.sign(t.value[costs[0]])
    alone = (_variables_in(t) == 1) & ~t.varying_rows()
    bounds = np.flatnonzero((t.column == column) & alone[t.row] & (sign * t.value > 0))
    limits = -constants_of(t.given(np.zeros(t.shape[1] - 1)))[t.row[bounds]] / t.value[bounds]
    value = sparse([0], [0], [sign * (sign * limits).max()], (1, t.shape[2]))
    return _with_values(rows, column, value)


def _with_columns_at_bounds(rows: ReducedRows) -> ReducedRows:
    """Move each column that loosens all its rows as far as its one bound allows, as for the helper of an ``abs``."""
    t = rows.tensor
    width, is_bound = t.shape[1], (_variables_in(t) == 1)[t.row]
    movable = np.bincount(t.column[rows.equality[t.row] | t.is_bilinear], minlength=width) == 0
    movable[0] = False
    dropped, bounds = [], []
    for direction in (1, -1):
        blocks = direction * t.value < 0
        blockers = np.bincount(t.column[blocks], minlength=width)
        bound = blocks & is_bound & (movable & (blockers == 1))[t.column]
        dropped.append(t.row[bound | (movable & (blockers == 0))[t.column]])
        bounds.append(np.flatnonzero(bound))
        movable[t.column[bound]] = False
    entry = np.concatenate(bounds)
    values = t.given(np.zeros(width - 1))[t.row[entry]]
    values.data /= -np.repeat(t.value[entry], np.diff(values.indptr))
    kept = t.where(~np.isin(t.row, np.concatenate(dropped)))
    return _with_values(replace(rows, tensor=kept), t.column[entry], values)


def _variables_in(t: Tensor) -> Ints:
    return np.bincount(t.row[t.column > 0], minlength=t.shape[0])


def _with_values(rows: ReducedRows, columns: Ints, values: Sparse) -> ReducedRows:
    """Put in affine functions of the coordinates. One that is not constant must multiply no coordinate."""
    t = rows.tensor
    place = np.full(t.shape[1], -1)
    place[columns] = np.arange(len(columns))
    fixed, rest = t.where(place[t.column] >= 0), t.where(place[t.column] < 0)
    owner, entry = gather(values, place[fixed.column])
    coordinate = fixed.coordinate[owner] + values.indices[entry]
    substituted = fixed.row[owner], 0, coordinate, fixed.value[owner] * values.data[entry]
    return _summed(replace(rows, tensor=Tensor.listed([rest.entries, substituted], t.shape)))

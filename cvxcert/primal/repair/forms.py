"""Write every failure as a change of the bounds on fixed linear forms, however the model spells it.

``flow == (1 - x) * ohm`` and a big-M pair both come out as: ``flow - ohm`` is no longer fixed at 0, and ``flow`` is.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcert.engine.work import charge
from cvxcert.model.arrays import (
    Bools,
    Floats,
    Ints,
    Sparse,
    constants_of,
    entry_rows,
    gather,
    max_by,
    stack,
    sum_by,
)
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import EPSILON, NOISE
from cvxcert.primal.repair.reduction import ReducedRows


@dataclass(frozen=True, eq=False)
class Changes:
    """While ``coordinate`` is 1, ``form`` has these bounds. Changes that share a form only tighten it."""

    coordinate: Ints
    form: Ints
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class LinearForms:
    """``lower <= matrix @ y <= upper`` while no coordinate is 1. Each row's largest entry is 1 in magnitude."""

    matrix: Sparse
    lower: Floats
    upper: Floats
    sensitivity: Floats  # the largest residual that a unit of error in a form causes in a row of the LP
    changes: Changes

    @property
    def is_column(self) -> Bools:
        return np.asarray(np.diff(self.matrix.indptr) == 1)


def forms_of(rows: ReducedRows, *, keeps_columns: bool = False) -> LinearForms:
    rows = _with_one_coordinate_a_row(rows)
    t = rows.tensor
    owner = max_by(t.row, t.coordinate, t.shape[0]).astype(np.intp) - 1
    switched = np.flatnonzero(owner >= 0)
    ones = np.ones(t.shape[2] - 1)
    on, gross = t.at(ones)[switched], replace(t, value=abs(t.value)).at(ones)[switched]
    noise = 2 * EPSILON * gross
    # What is left of a constant once a big M cancels may be all that the row asks.
    noise.data = np.where(noise.indices == 0, np.minimum(noise.data, rows.negligible), noise.data)
    states = stack([t.at(0 * ones), on.multiply(abs(on) > noise)])
    states.eliminate_zeros()
    origin = np.r_[np.arange(t.shape[0]), switched]
    is_on, owner, equality = np.arange(len(origin)) >= t.shape[0], owner[origin], rows.equality[origin]

    used = np.arange(1, t.shape[1]) if keeps_columns else np.unique(states.indices[states.indices > 0])
    slopes, constant = states[:, used].sorted_indices(), constants_of(states)
    matrix, form, scale = _distinct(slopes)
    count, limit = matrix.shape[0], -constant / scale
    lower = np.where(equality | (scale > 0), limit, -np.inf)
    upper = np.where(equality | (scale < 0), limit, np.inf)

    sensitivity = max_by(form, abs(scale), count, 1.0)

    keys, place = np.unique(owner[owner >= 0] * count + form[owner >= 0], return_inverse=True)
    coordinate, changed = np.divmod(keys, count)
    bounds = []
    for sign, side in ((1, lower), (-1, upper)):
        limits = sign * side[~is_on]
        tightest, of_others = _tightest(form[~is_on], owner[~is_on], limits, count, coordinate, changed)
        own = max_by(place[is_on[owner >= 0]], sign * side[is_on], len(keys), -np.inf)
        bounds.append((sign * tightest, sign * np.maximum(of_others, own)))
    (base_lower, new_lower), (base_upper, new_upper) = bounds
    changes = Changes(coordinate, changed, new_lower, _uncrossed(new_lower, new_upper))
    forms = LinearForms(matrix, base_lower, _uncrossed(base_lower, base_upper), sensitivity, changes)
    forms = _with_shared_forms_tightened(_with_forcing_rows_as_columns(forms))
    charge(5e-3 + 2e-7 * len(t.value))
    return forms


def _with_one_coordinate_a_row(rows: ReducedRows) -> ReducedRows:
    """Where a row has several coordinates, give each one's term a column, and a row that defines it."""
    t = rows.tensor
    height, width, depth = t.shape
    pairs = np.unique((t.row * depth + t.coordinate)[t.coordinate > 0])
    lifted = (np.bincount(pairs // depth, minlength=height) > 1)[t.row] & (t.coordinate > 0)
    if not lifted.any():
        return rows
    shifts, products = t.where(lifted & (t.column == 0)), t.where(lifted & (t.column > 0))
    coordinates, copy = np.unique(shifts.coordinate, return_inverse=True)
    keys, term = np.unique(products.row * depth + products.coordinate, return_inverse=True)
    sizes = max_by(term, abs(products.value), len(keys))
    new, first_term = np.arange(len(coordinates) + len(keys)), len(coordinates)
    parts: list[tuple[Any, ...]] = [
        t.where(~lifted).entries,
        (shifts.row, width + copy, 0, shifts.value),
        (keys // depth, width + new[first_term:], 0, sizes),
        (height + new, width + new, 0, -1.0),
        (height + new[:first_term], 0, coordinates, 1.0),
        (height + first_term + term, products.column, products.coordinate, products.value / sizes[term]),
    ]
    tensor = Tensor.joined(parts, (height + len(new), width + len(new), depth))
    return replace(rows, tensor=tensor, equality=np.r_[rows.equality, np.ones(len(new), bool)])


def _distinct(slopes: Sparse) -> tuple[Sparse, Ints, Floats]:
    """The rows that differ by more than a factor; and for each given row, which of them it is, and that factor."""
    height, row = slopes.shape[0], entry_rows(slopes)
    filled = np.diff(slopes.indptr) > 0
    scale = np.where(filled, max_by(row, abs(slopes.data), height), 1.0)
    scale[filled] *= np.sign(slopes.data[slopes.indptr[:-1][filled]])
    unit = sp.csr_array((slopes.data / scale[row], slopes.indices, slopes.indptr), slopes.shape)
    fingerprint = unit @ np.random.default_rng(0).uniform(1, 2, slopes.shape[1])
    order = np.argsort(fingerprint, kind="stable")
    starts = np.diff(fingerprint[order], prepend=-np.inf) > NOISE
    first = np.empty(height, np.intp)
    first[order] = order[starts][np.cumsum(starts) - 1]
    excess = sp.csr_array(abs(unit - unit[first]) - 4 * EPSILON * abs(unit))
    differs = entry_rows(excess)[excess.data > 0]
    first[differs] = differs
    kept, form = np.unique(first, return_inverse=True)
    return unit[kept], form, scale


def _tightest(
    form: Ints, owner: Ints, limit: Floats, count: int, coordinate: Ints, changed: Ints
) -> tuple[Floats, Floats]:
    """Each form's largest limit; and for each change, the largest that its coordinate does not own."""
    largest, holder = max_by(form, limit, count, -np.inf), np.full(count, -1)
    attains = limit == largest[form]
    holder[form[attains]] = owner[attains]
    others = owner != holder[form]
    second = max_by(form[others], limit[others], count, -np.inf)
    return largest, np.where(holder[changed] == coordinate, second[changed], largest[changed])


def _uncrossed(lower: Floats, upper: Floats) -> Floats:
    """The upper bounds, with those that are the lower bound but for rounding made equal to it."""
    return np.where(np.isfinite(lower) & (abs(upper - lower) <= 4 * EPSILON * abs(lower)), lower, upper)


def _with_forcing_rows_as_columns(forms: LinearForms) -> LinearForms:
    """Where a failure leaves a row just its least or its greatest activity, fix each of its columns instead."""
    matrix, c, is_column = forms.matrix, forms.changes, forms.is_column
    form_of = np.full(matrix.shape[1], -1)
    form_of[matrix.indices[matrix.indptr[:-1][is_column]]] = np.flatnonzero(is_column)
    change, entry = gather(matrix, c.form)
    column, slope = form_of[matrix.indices[entry]], matrix.data[entry]
    lower, upper = np.append(forms.lower, -np.inf)[column], np.append(forms.upper, np.inf)[column]
    is_open = (np.diff(matrix.indptr)[c.form] > 1) & (c.lower <= c.upper)
    forced, parts = np.zeros(len(c.form), bool), []
    for sign, limit in ((1, c.upper), (-1, c.lower)):
        at = np.where(sign * slope > 0, lower, upper)
        activity, gross = (sum_by(change, terms, len(limit)) for terms in (slope * at, abs(slope * at)))
        with np.errstate(invalid="ignore"):
            is_met = np.isfinite(activity) & (abs(activity - limit) <= 2 * EPSILON * gross)
        forcing = is_open & ~forced & is_met
        forced |= forcing
        chosen = forcing[change]
        parts.append((c.coordinate[change[chosen]], column[chosen], at[chosen], at[chosen]))
    lower, upper = np.where(forced, -np.inf, c.lower), np.where(forced, np.inf, c.upper)
    parts.append((c.coordinate, c.form, lower, upper))
    return replace(forms, changes=Changes(*map(np.concatenate, zip(*parts, strict=True))))


def _with_shared_forms_tightened(forms: LinearForms) -> LinearForms:
    """Keep the old bounds too where several changes share a form. Then any number of them can hold at once."""
    c = forms.changes
    shared = np.bincount(c.form, minlength=len(forms.lower))[c.form] > 1
    lower = np.where(shared, np.maximum(c.lower, forms.lower[c.form]), c.lower)
    upper = np.where(shared, np.minimum(c.upper, forms.upper[c.form]), c.upper)
    return replace(forms, changes=replace(c, lower=lower, upper=upper))

"""What an LP says twice. It is taken out before any method sees the LP, so that none depends on that spelling.

Let ``s`` be another row, or the sum of a constraint's rows, whole or along some axes. A row ``w * s + c`` with
``w > 0`` and ``c >= 0`` is implied. A row ``-w * s`` makes ``s`` an equality, and is then implied too. And two uses
of one ``abs`` or ``max`` need only one helper. Rows and columns keep their numbers, and are left empty.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from cvxcert.checker.rational.affine import affine_rows
from cvxcert.checker.rules import Step
from cvxcert.engine.work import charge
from cvxcert.model.arrays import (
    Floats,
    Ints,
    Sparse,
    entry_rows,
    gather,
    power_of_two,
    sparse,
    sum_by,
    sums_and_errors,
    with_one,
)
from cvxcert.model.lp import ParametricLP, ParametricRows
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import EPSILON, NOISE, RESOLUTION

Rows = TypeVar("Rows", bound=ParametricRows)


@dataclass(frozen=True, eq=False)
class Redundancy:
    """``steps`` of the rules ``merge`` and ``implied``; and the rows that are implied only but for rounding."""

    steps: tuple[Step, ...] = ()
    rounded: tuple[int, ...] = ()

    def _items(self, rule: str) -> list[Sequence[Any]]:
        return [item for step in self.steps if step.rule == rule for item in step.witness]

    def removed_from(self, lp: Rows) -> Rows:
        """Do in floats what those rules do."""
        if not self.steps and not self.rounded:
            return lp
        equality, target, implied = lp.equality.copy(), np.arange(len(lp.nonneg)), self._items("implied")
        for j, k in self._items("merge"):
            target[j] = k
        equality[[k for _, k, weight, *_ in implied if weight < 0]] = True
        equality[dropped := [*self.rounded, *(item[0] for item in implied)]] = False
        t = lp.tensor.where(~np.isin(lp.tensor.row, dropped))
        tensor = Tensor.of(t.row, target[t.column], t.coordinate, t.value, t.shape)
        return replace(lp, tensor=tensor, equality=equality)

    def multipliers_of(self, lp: ParametricRows, found: Floats) -> Floats:
        """Where two inequalities of ``lp`` were joined, a negative multiplier belongs to the one that was dropped."""
        own = with_one(found)
        for i, k, weight, *_ in self._items("implied"):
            if weight < 0 and own[k] < 0 and not lp.equality[k]:
                own[i], own[k] = own[k] / weight, 0.0
        return own[1:]


def redundancy_of(lp: ParametricLP, shapes: Sequence[tuple[int, ...]], first_helper: int) -> Redundancy:
    """The rows are arrays of these ``shapes`` in turn, and nobody reads the columns from ``first_helper`` on."""
    charge(1e-3 + 5e-7 * len(lp.tensor.value))
    twins, alone = _twins(lp, first_helper), sp.eye_array(len(lp.equality), format="csr")
    found = Redundancy((Step("merge", twins),) if twins else ())
    for groups, side in ((_sums(shapes), 1), (alone, 1), (alone, -1)):
        left = found.removed_from(lp)
        more = _implied(left, *_candidates(left, groups, side))
        found = Redundancy(found.steps + more.steps, found.rounded + more.rounded)
    return found


def _twins(lp: ParametricLP, first_helper: int) -> list[tuple[int, int]]:
    """Pairs of helpers that only the same rows keep from falling, so that both are best at the same value."""
    t, (height, width, depth) = lp.tensor, lp.tensor.shape
    is_floor = (t.value > 0) != (t.row == 0)
    is_unfit = lp.equality[t.row] | (t.coordinate > 0) | (is_floor & ((t.row == 0) | (t.value != 1)))
    is_floor &= (t.column >= first_helper) & (sum_by(t.column, is_unfit, width) == 0)[t.column]
    terms = _hashed(_hashed(t.column * depth + t.coordinate) + t.value.view(np.uint64))
    rows, floors = np.zeros(height, np.uint64), np.zeros(width, np.uint64)
    np.add.at(rows, t.row, terms)
    np.add.at(floors, t.column[is_floor], _hashed((rows[t.row] - terms)[is_floor]))
    helpers = np.flatnonzero(floors)
    _, first, kind = np.unique(floors[helpers], return_index=True, return_inverse=True)
    return [(j, k) for j, k in np.c_[helpers, helpers[first[kind]]].tolist() if j != k]


def _hashed(numbers: Any) -> Any:
    """SplitMix64. Sums of such numbers are equal, but for a chance of 1e-19, only if their terms are the same."""
    bits = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits


def _sums(shapes: Sequence[tuple[int, ...]]) -> Sparse:
    """A row for each sum of a constraint's rows along some of its axes."""
    members, sizes, start = [np.zeros(0, np.intp)], [0], 0
    for shape in shapes:
        rows = np.arange(start, start := start + math.prod(shape)).reshape(shape, order="F").squeeze()
        for axes in (each for n in range(rows.ndim) for each in combinations(range(rows.ndim), n + 1)):
            size = math.prod(rows.shape[axis] for axis in axes)
            members.append(np.moveaxis(rows, axes, range(-len(axes), 0)).ravel())
            sizes += [size] * (rows.size // size)
    indices = np.concatenate(members)
    return sp.csr_array((np.ones(len(indices)), indices, np.cumsum(sizes)), (len(sizes) - 1, start))


def _candidates(lp: ParametricLP, groups: Sparse, side: int) -> tuple[Ints, Sparse]:
    """Rows, and for each the weights ``w`` on the tightest of ``groups`` that seems to be parallel to it.

    With the ``side`` -1 that is an earlier row, which points the other way. The terms of parallel rows, at two random
    points, have the same ratio.
    """
    t, (height, width, depth), random = lp.tensor, lp.tensor.shape, np.random.default_rng(0)
    is_constant = (t.column == 0) & (t.coordinate == 0)
    points = random.uniform(1, 2, (2, width))[:, t.column] * random.uniform(1, 2, (2, depth))[:, t.coordinate]
    parts = (*(points * ~is_constant), is_constant)
    own = np.array([sum_by(t.row, t.value * part * (t.row > 0), height) for part in parts])
    size, other, constant = np.c_[own, own @ groups.T]
    angle = np.arctan2(other * np.sign(size), abs(size))
    order, kind = np.argsort(angle), np.zeros(len(size), np.intp)
    kind[order] = np.cumsum(np.diff(angle[order], prepend=0) > RESOLUTION)

    is_used, is_equality = size[height:] != 0, groups @ ~lp.equality == 0
    offers = np.r_[
        np.flatnonzero(is_used), np.flatnonzero(is_used & is_equality)
    ]  # an equality on both sides
    sign, at = np.where(np.arange(len(offers)) < is_used.sum(), 1, -1), height + offers
    slot, best = 2 * kind[at] + (sign * size[at] > 0), np.full(2 * len(size) + 2, -1)
    order = np.lexsort((offers, ~is_equality[offers], sign * constant[at] / abs(size[at])))
    slots, first = np.unique(slot[order], return_index=True)
    best[slots] = offers[order[first]]

    group = best[(2 * kind + (side * size > 0))[:height]]
    rows = np.flatnonzero((group >= 0) & (size[:height] != 0))
    if side < 0:  # bounds that meet stay bounds
        rows = rows[(group[rows] < rows) & (sum_by(t.row, t.column > 0, height)[rows] > 1)]
    ratios = size[rows] / size[height + group[rows]]
    weights = np.sign(ratios) * power_of_two(abs(ratios))  # so that no product is rounded
    others = sp.csr_array(sp.diags_array(weights) @ groups[group[rows]])
    is_own = sum_by(entry_rows(others), others.indices == rows[entry_rows(others)], len(rows)) > 0
    is_fit = ~is_own & (is_equality[group[rows]] | ~lp.equality[rows])
    return rows[is_fit], others[is_fit]


def _implied(lp: ParametricLP, rows: Ints, others: Sparse) -> Redundancy:
    """Check the candidates term by term. A sum of numbers that are not whole may be off by its own rounding."""
    if not len(rows):
        return Redundancy()
    t, count = lp.tensor, len(rows)
    places, place = np.unique(np.append(0, t.column * t.shape[2] + t.coordinate), return_inverse=True)
    matrix = sparse(t.row, place[1:], t.value, (t.shape[0], len(places)))
    used = np.r_[rows, others.indices], np.r_[np.ones(count), -others.data], np.r_[:count, entry_rows(others)]
    owner, entry = gather(matrix, used[0])
    keys, at = np.unique(used[2][owner] * len(places) + matrix.indices[entry], return_inverse=True)
    terms, is_other = used[1][owner] * matrix.data[entry], owner >= count
    (left, error), (item, place) = sums_and_errors(at, terms, len(keys)), np.divmod(keys, len(places))
    share = np.clip(EPSILON * (sum_by(at, is_other, len(keys)) - 1), 0, NOISE)
    gross, fractions = (sum_by(at, abs(each) * is_other, len(keys)) for each in (terms, terms % 1))
    allowed = share * gross * (fractions > 0)
    joins = ((others.data < 0) & ~lp.equality[others.indices])[others.indptr[:-1]]
    may_exceed = (place == 0) & ~(lp.equality[rows] | joins)[item]
    miss = np.where(may_exceed, -left, abs(left)) + abs(error)
    is_exact, holds = (sum_by(item, ~(miss <= most), count) == 0 for most in (0, allowed))
    holds &= ~np.isin(rows, others[holds].indices)  # no two rows may rest on each other
    exact = zip(rows[holds & is_exact].tolist(), affine_rows(others[holds & is_exact]), strict=True)
    witness = [(i, *(number for pair in weights.items() for number in pair)) for i, weights in exact]
    return Redundancy((Step("implied", witness),) * bool(witness), tuple(rows[holds & ~is_exact].tolist()))

"""Bound the optimum across a box ``z = low + width * t``, with ``t`` in [0, 1], by a recourse ``y = y0 + Y @ t``.

A variable that an entry multiplies in a row does not adapt, so row ``i`` is ``a[i] + s[i] @ t``. It holds across the
box if ``a[i] >= sum(u[i])`` with ``u[i] >= max(-s[i], 0)``. One LP finds the rule with the least mean cost, which
bounds the mean of the optimum from above. The same on the dual LP bounds it from below.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcert.engine.work import charge
from cvxcert.model.arrays import Floats, Ints, Sparse, gather, sparse, sum_by, with_one
from cvxcert.model.inner import InnerProblem
from cvxcert.model.lp import ParametricLP, dual_of
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import TINY
from cvxcert.questions.expectation.outcomes import MeanBound, Outcomes
from cvxcert.recourse.lp.warm import InnerLP

_MAX_SLOPES = 10_000  # entries of Y, so that a rule for a large LP costs about one solve


class RuleBound:
    """From above if ``side`` is 1, and from below if it is -1. A rule ``for_worst`` bounds each scenario alike."""

    def __init__(self, outcomes: Outcomes, side: int, for_worst: bool = False) -> None:
        self._outcomes, self._side, self._for_worst = outcomes, side, for_worst

    @cached_property
    def _rule(self) -> "_AffineRule | None":
        lp = self._outcomes.recourse.rows
        if isinstance(lp, InnerProblem) and self._side < 0:
            lp = lp.relaxation()  # without its integers and cones, it costs no more
        if not isinstance(lp, ParametricLP) or not self._outcomes.states.keeps_digits(lp.tensor):
            return None
        return _AffineRule(lp if self._side > 0 else _negated_dual(lp), self._outcomes, self._for_worst)

    def over(self, low: Floats, high: Floats, rise: Floats) -> MeanBound:
        """The mean of the entries is ``low + rise``."""
        found = MeanBound(math.inf) if self._rule is None else self._rule.over(low, high, rise)
        return found if self._side > 0 else MeanBound(-found.mean, -found.most, -found.least, found.bend)


def _negated_dual(lp: ParametricLP) -> ParametricLP:
    """An LP each of whose solutions costs at least minus the optimum of ``lp``."""
    dual = dual_of(lp)
    equality, nonneg = np.append(False, dual.equality[1:]), np.append(False, dual.nonneg[1:])
    return ParametricLP(dual.tensor.with_objective_negated(), equality, nonneg, np.zeros_like(nonneg), (), ())


class _AffineRule:
    """Its LP has the variables ``y0, Y, u``, and the parameters ``low``, ``width`` and the means in its cost."""

    def __init__(self, lp: ParametricLP, outcomes: Outcomes, for_worst: bool) -> None:
        t, choice = lp.tensor, np.append(-1, outcomes.states.table.choice_of)
        (height, width, depth), adapts = t.shape, _pattern(t, choice, for_worst).tocoo()
        costs, signed = t.where(t.row == 0), np.flatnonzero(lp.nonneg[1:]) + 1
        parts: list[tuple[Any, ...]] = [
            t.where(t.row > 0).entries,
            (height + np.arange(len(signed)), signed, 0, 1.0),
        ]
        height += len(signed)
        if for_worst:  # a last variable is above the cost, in a last row
            parts += [(height, costs.column, costs.coordinate, -costs.value), ([height], width, 0, 1.0)]
            costs, height, width = Tensor.of([0], width, 0, 1.0, (1, width + 1, depth)), height + 1, width + 1
        rows = Tensor.listed(parts, (height, width, depth))
        equality = np.pad(lp.equality, (0, height - len(lp.equality)))

        # Each slope s[i, k] has a row. It comes from Y, and from the entries themselves.
        still, moving = rows.where(rows.coordinate == 0), rows.where(choice[rows.coordinate] >= 0)
        by_column = sparse(still.column, still.row, still.value, (width, height))
        pair, entry = gather(by_column, adapts.row)
        keys = by_column.indices[entry] * np.intp(depth) + adapts.col[pair]
        keys, slope = np.unique(np.append(keys, moving.row * depth + moving.coordinate), return_inverse=True)
        is_flat = equality[keys // depth]
        soft = np.flatnonzero(~is_flat)
        u = width + adapts.nnz + np.arange(len(soft))

        # A term of the cost is a variable times z[l] * t[k], where the index 0 stands for 1.
        cost_of = sparse(costs.column, costs.coordinate, costs.value, (width, depth))
        priced, price = gather(cost_of, adapts.row)
        self._columns = np.append(costs.column, width + priced)
        self._prices = np.append(costs.value, cost_of.data[price])
        products = cost_of.indices[price] * np.intp(depth) + adapts.col[priced]
        products, self._term = np.unique(np.append(costs.coordinate * depth, products), return_inverse=True)
        self._l, self._k = np.divmod(products, depth)
        means = np.where(products > 0, 2 * depth + np.arange(len(products)), 0)

        parts = [
            rows.entries,
            (height + slope[: len(pair)], width + pair, 0, by_column.data[entry]),
            (height + slope[len(pair) :], moving.column, depth + moving.coordinate, moving.value),
            (height + soft, u, 0, 1.0),
            (keys[soft] // depth, u, 0, -1.0),
            (0, self._columns, means[self._term], self._prices),
        ]
        shape = (height + len(keys), width + adapts.nnz + len(soft), 2 * depth + len(products))
        nonneg, sizes = np.arange(shape[1]) >= width + adapts.nnz, outcomes.recourse.magnitudes
        whole = ParametricLP(
            Tensor.joined(parts, shape), np.append(equality, is_flat), nonneg, np.zeros_like(nonneg), (), ()
        )
        self._inner = InnerLP(whole, np.r_[sizes, sizes, sizes[self._l]], outcomes.settings)

    def over(self, low: Floats, high: Floats, rise: Floats) -> MeanBound:
        low, high, rise = with_one(low), with_one(high), np.append(0.0, rise)
        width, depth, z, k = high - low, len(low), self._l, self._k
        means = (low + rise)[z] * np.where(k > 0, (rise / np.maximum(width, TINY))[k], 1.0)
        optimum = self._inner.solve(np.r_[low[1:], width, means])
        charge(3e-4 + 3e-8 * self._inner.size)
        if not optimum.has_point:
            return MeanBound(math.inf)
        terms = sum_by(self._term, self._prices * with_one(optimum.point)[self._columns], len(z))
        ends = terms * np.array([low[z], high[z], low[z] * (k == 0)]) * ((k == 0) | (width[k] > 0))
        least, most = ends.min(axis=0), ends.max(axis=0)
        slopes = np.append(0.0, self._inner.lp.gradient(optimum.point, optimum.multipliers))
        bend = abs(slopes[depth : 2 * depth] * width - slopes[:depth] * rise)
        sway = sum_by(np.where(k > 0, k, z), most - least, depth)
        return MeanBound(float(terms @ means), least.sum(), most.sum(), bend[1:], sway[1:])


def _pattern(t: Tensor, choice: Ints, for_worst: bool) -> Sparse:
    """A variable adapts to the entries in its rows, and one with a single row, such as a shortage, to its neighbours'.

    None adapts to a choice that its own cost depends on, so the mean of a product is the product of the means.
    """
    height, width, depth = t.shape
    moves, is_row = choice[t.coordinate] >= 0, t.row > 0
    terms = t.where(is_row & (t.column > 0))
    may_adapt = ~np.isin(terms.column, t.column[(t.coordinate > 0) & (is_row | for_worst)])
    holds = sparse(terms.column[may_adapt], terms.row[may_adapt], 1.0, (width, height))
    is_slack = holds @ (holds.sum(axis=0) > 1) == 1  # bounds do not count
    adapts = sp.csr_array((width, depth))
    seen = sparse(t.row[moves & is_row], t.coordinate[moves & is_row], 1.0, (height, depth))
    for followers in (holds, holds * is_slack[:, None]):
        if followers.sum(axis=0) @ (seen > 0).sum(axis=1) <= _MAX_SLOPES:
            adapts += followers @ seen
            seen = holds.T @ adapts
    pairs, priced = adapts.tocoo(), t.where(moves & ~is_row)
    tied = priced.column * depth + choice[priced.coordinate]
    is_tied = np.isin(pairs.row * np.intp(depth) + choice[pairs.col], tied)
    return sparse(pairs.row, pairs.col, (pairs.data > 0) & ~is_tied, (width, depth))

"""Rows without recourse, each of which must hold at its own worst scenario.

The master gets a row's counterpart over the factors of the set where that is exact. In the others, such as a ball or a
weighted budget of failures, it gets the row at the points where designs violate it, for all rows in each round.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Floats, Ints, Sparse, entry_rows, stack, sum_by, with_one
from cvxcert.model.tolerances import NOISE
from cvxcert.questions.design.cuts.counterpart import (
    counterparts,
    loosest_ends,
    may_range,
    with_least_prices,
    with_tied,
)
from cvxcert.questions.design.cuts.cuts import Cuts
from cvxcert.questions.design.cuts.rows import Rows
from cvxcert.questions.design.problem import TwoStage
from cvxcert.uncertainty.counting import counts_of
from cvxcert.uncertainty.oracle import LinearOracle


class RobustRows:
    """``origin`` is the loosest end of each coordinate that may range, and a point of the set in the others."""

    def __init__(self, problem: TwoStage, rows: Rows) -> None:
        self._problem, self._polytope = problem, (polytope := problem.region.joint)
        self._oracle, self.may_range = LinearOracle(problem.region), may_range(problem.region)
        anywhere = self._oracle(np.zeros(polytope.size), problem.settings.builtin())
        assert anywhere is not None
        self._anywhere = anywhere
        ends = np.where(loosest_ends(polytope)[0], polytope.lower, polytope.upper)
        self.origin = np.where(self.may_range, ends, anywhere)
        self._rows = self._over_the_set(rows)
        self._is_open = np.ones(len(self._rows), bool)  # a design of the master may violate it

    @property
    def is_exact(self) -> bool:
        return not self._is_open.any()

    def _over_the_set(self, rows: Rows) -> Rows:
        """Those without recourse, with both sides of each equality, in the set's own coordinates."""
        rows = rows.take(~rows.has_recourse & (np.diff(rows.matrix.indptr) > 0))
        matrix = stack([rows.matrix, -rows.matrix[rows.equality]])
        both = replace(rows, matrix=matrix, equality=np.append(rows.equality, rows.equality[rows.equality]))
        return both.in_coordinates(self._polytope.change_of_coordinates())

    def add(self, rows: Rows) -> None:
        """More rows, on the same terms."""
        new, old = self._over_the_set(rows), self._rows
        self._rows = replace(
            old, matrix=stack([old.matrix, new.matrix]), equality=np.append(old.equality, new.equality)
        )
        self._is_open = np.append(self._is_open, np.ones(len(new), bool))

    def stop_ranging(self) -> None:
        """From now on each cut stands for one scenario."""
        self.may_range, self._is_open = self.may_range & False, self._is_open | True

    def first_cuts(self, limit: float) -> Cuts:
        """The counterpart of every row, or the rows at one scenario if that takes over ``limit`` nonzeros.

        The key of each is the number of its row. Where the bounds on the design settle the sign of a slope, and the set
        does not mind, the coordinate is put at its worst end.
        """
        rows, polytope, keys = self._rows, self._polytope, np.arange(len(self._rows))
        may_rise, may_fall = self._signs_of_slopes()
        down, up = (1.0 * marks for marks in loosest_ends(polytope))
        own = self._own(rows) @ sp.diags_array(1.0 * self.may_range)
        at_lower = (own - own.multiply(may_fall)) @ sp.diags_array(down)
        at_upper = (own - own.multiply(may_rise)).multiply(may_fall) @ sp.diags_array(up)
        ranging = with_tied(sp.csr_array(own - at_lower - at_upper), polytope, limit)
        if ranging is None:
            return self.cuts_at(keys, [self._anywhere] * len(keys), ranges=False)
        points = sp.csr_array(at_upper @ sp.diags_array(polytope.upper - self.origin))
        self._is_open = np.asarray(self._own(rows) @ (polytope.free & ~self.may_range) > 0)
        cuts = counterparts(rows, polytope, ranging, self.origin, points, keys)
        return with_least_prices(cuts, self._problem) if self._problem.is_integer.any() else cuts

    def _own(self, rows: Rows) -> Sparse:
        """The coordinates that stand in each row."""
        return 1.0 * (abs(rows).given(rows.units, self._depth) > 0)[:, 1:]

    @property
    def _depth(self) -> int:
        return self._polytope.size + 1

    def _signs_of_slopes(self) -> tuple[Sparse, Sparse]:
        """For each row, the coordinates whose slope may be positive, and those whose slope may be negative."""
        rows, problem = self._rows, self._problem
        signs = np.zeros((2, len(rows.units)))  # whether each entry of v may be positive, and negative
        signs[0, 0], signs[:, -1] = 1, 1
        signs[:, problem.columns] = problem.box[1] > 0, problem.box[0] < 0
        plus, minus = (replace(rows, matrix=(sign * rows.matrix).maximum(0)) for sign in (1, -1))
        rise, fall = (
            1.0 * (plus.given(same, self._depth) + minus.given(other, self._depth) > 0)[:, 1:]
            for same, other in (signs, signs[::-1])
        )
        return rise, fall

    def violated(self, v: Floats, settings: Settings) -> Cuts:
        """A cut for each row that some scenario violates at ``v``."""
        numbers = np.flatnonzero(self._is_open)
        rows = self._rows.take(numbers)
        slopes = rows.given(v, self._depth)
        gross = abs(rows).given(abs(v), self._depth) @ self._polytope.magnitudes()
        charge(2e-3 + 2e-7 * rows.matrix.nnz)
        found, points = [], []
        for r in np.flatnonzero(self._least(slopes) < -10 * NOISE * gross).tolist():
            slope = _dense_row(slopes, r)
            z = None if settings.expired() else self._oracle(-slope[1:], settings)
            if z is not None and slope @ with_one(z) < -10 * NOISE * gross[r]:
                found.append(r)
                points.append(z)
        return self.cuts_at(numbers[found], points)

    def tangents(self, v: Floats) -> Cuts:
        """A cut for each row at its worst point at ``v``. If ``v`` is optimal, these cuts alone show that."""
        points = self.worst_points(np.flatnonzero(self._is_open), v)
        return self.cuts_at(np.array(list(points), np.intp), list(points.values()))

    def cuts_at(self, numbers: Ints, points: Sequence[Floats], *, ranges: bool = True) -> Cuts:
        """Each of these rows over the part of the set that agrees with its point wherever the row is blind."""
        rows, polytope = self._rows.take(numbers), self._polytope
        moves = stack(
            [sp.csr_array((0, polytope.size)), *(sp.csr_array(z[None] - self.origin) for z in points)]
        )
        helpers = sp.csr_array(np.ones((len(rows), 1))) @ sp.csr_array(1.0 * ~polytope.visible[None])
        ranging = sp.csr_array(
            (self._own(rows) + helpers > 0) @ sp.diags_array(1.0 * (self.may_range & ranges))
        )
        ranging.eliminate_zeros()
        fixed = (moves - moves.multiply(ranging)).sorted_indices()
        fixed.eliminate_zeros()
        charge(2e-4 * len(points))
        spans = (slice(*ends) for ends in pairwise(fixed.indptr.tolist()))
        keys = [
            hash((number, *fixed.indices[span].tolist(), *fixed.data[span].tolist()))
            for number, span in zip(numbers.tolist(), spans, strict=True)
        ]
        return counterparts(rows, polytope, ranging, self.origin, moves, np.array(keys, np.intp))

    def worst_points(self, numbers: Ints, v: Floats) -> dict[int, Floats]:
        """The worst point at ``v`` of each of these rows that the scenario then moves."""
        slopes = self._rows.take(numbers).given(v, self._depth)[:, 1:]
        slopes.eliminate_zeros()
        moved, settings = np.flatnonzero(np.diff(slopes.indptr)).tolist(), self._problem.settings.builtin()
        found = {int(numbers[r]): self._oracle(-_dense_row(slopes, r), settings) for r in moved}
        return {number: z for number, z in found.items() if z is not None}

    def _least(self, slopes: Sparse) -> Floats:
        """A bound from below on affine functions over the set, from its bounds and its counts of failures."""
        region, polytope = self._problem.region, self._polytope
        group, most = np.zeros(polytope.size + 1, np.intp), [polytope.size]
        for start, block in zip(region.starts, region.blocks, strict=False):
            for count in counts_of(block)[0] if block.binary.any() else ():
                group[1 + start + count.members] = len(most)
                most.append(count.most)
        falls = slopes.data * np.append(0.0, polytope.upper - polytope.lower)[slopes.indices]
        row, kind, falls = (a[falls < 0] for a in (entry_rows(slopes), group[slopes.indices], falls))
        order = np.lexsort((falls, kind, row))
        key = (row * len(most) + kind)[order]
        counted = order[np.arange(len(key)) - np.searchsorted(key, key) < np.array(most)[kind[order]]]
        return np.asarray(
            slopes @ with_one(polytope.lower) + sum_by(row[counted], falls[counted], slopes.shape[0])
        )


def _dense_row(matrix: Sparse, r: int) -> Floats:
    span = slice(matrix.indptr[r], matrix.indptr[r + 1])
    return sum_by(matrix.indices[span], matrix.data[span], matrix.shape[1])

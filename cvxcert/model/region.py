"""Uncertainty sets as polytopes, perhaps cut by balls, in their own coordinates, with a map to the Parameters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from cvxcert.model.arrays import Bools, Floats, Ints, Sparse, assembled, constants_of, sparse, stack, with_one
from cvxcert.model.tolerances import ACCURACY, NOISE, ROUNDING, TINY


@dataclass(frozen=True, eq=False)
class Ball:
    """The points with ``norm2(axes @ (1, z)) <= radius``.

    An axis holds at most one coordinate, and a coordinate stands in at most one axis of all balls of a set.
    """

    axes: Sparse
    radius: float
    name: str

    @cached_property
    def terms(self) -> tuple[Ints, Ints, Floats, Floats]:
        """For each axis that holds a coordinate: its number, the coordinate, the slope and the constant."""
        entries = self.axes[:, 1:].tocoo()
        axis, k, slope = (part[entries.data != 0] for part in (entries.row, entries.col, entries.data))
        return axis.astype(np.intp), k.astype(np.intp), slope, constants_of(self.axes)[axis]

    @cached_property
    def room(self) -> float:
        """The radius of the ball in its coordinates, once the constant axes are taken out."""
        constant = np.delete(constants_of(self.axes), self.terms[0])
        taken = float(constant @ constant)
        return math.sqrt(max(0.0, self.radius**2 - taken)) if constant.any() else self.radius

    def contains(self, z: Floats) -> bool:
        return bool(np.linalg.norm(self.axes @ with_one(z)) <= self.radius * (1 + ACCURACY))

    def pulled_in(self, z: Floats) -> Floats:
        """``z``, moved towards the centre if it lies outside."""
        _, k, slope, constant = self.terms
        length, moved = np.linalg.norm(along := constant + slope * z[k]), z.copy()
        if length > self.room:
            moved[k] = (along * (self.room / length) - constant) / slope
        return moved

    def furthest(self, direction: Floats) -> Floats:
        """The values of its coordinates that go furthest in ``direction``."""
        _, k, slope, constant = self.terms
        along = direction[k] / slope
        along = along / max(abs(along).max(initial=0), TINY)
        return np.asarray((along * (self.room / max(float(np.linalg.norm(along)), 1.0)) - constant) / slope)

    def narrowed(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
        """A box that holds the ball's part of this one, with a margin for rounding; ``None`` if there is none."""
        (axis, k, slope, constant), lower, upper = self.terms, lower.copy(), upper.copy()
        nearest = constants_of(self.axes)
        ends = np.sort([constant + slope * lower[k], constant + slope * upper[k]], axis=0)
        nearest[axis] = np.clip(0.0, *ends)
        spare = self.radius**2 * (1 + 10 * NOISE) - nearest @ nearest
        if spare < 0:
            return None
        reach = np.sqrt(spare + nearest[axis] ** 2)
        low, high = np.sort([(-reach - constant) / slope, (reach - constant) / slope], axis=0)
        lower[k], upper[k] = np.clip(low, lower[k], upper[k]), np.clip(high, lower[k], upper[k])
        return lower, upper

    def substitute(self, change: Sparse) -> "Ball":
        """Change coordinates by ``(1, z) = change @ (1, new z)``."""
        return replace(self, axes=sp.csr_array(self.axes @ change).sorted_indices())


@dataclass(frozen=True, eq=False)
class Polytope:
    """The points ``image @ (1, z)`` with ``z`` in its finite bounds and ``rows @ (1, z) >= 0`` or ``== 0``.

    If it has ``balls``, ``z`` lies in those too. The bounds and rows alone are then a relaxation: a bound over
    them holds, but their points and vertices need not be scenarios.
    """

    lower: Floats
    upper: Floats
    binary: Bools
    rows: Sparse
    equality: Bools
    image: Sparse
    names: tuple[str, ...]
    row_names: tuple[str, ...]
    cause: Bools  # coordinates that stand for a named group of failures
    is_point_list: bool = False  # the coordinates are the weights of a list of points
    balls: tuple[Ball, ...] = ()

    @property
    def size(self) -> int:
        return len(self.lower)

    @cached_property
    def visible(self) -> Bools:
        """Mark the coordinates that move a Parameter; the others are helpers."""
        return (np.bincount(self.image.indices, minlength=self.size + 1) > 0)[1:]

    @property
    def free(self) -> Bools:
        return self.lower < self.upper

    @property
    def is_discrete(self) -> bool:
        """Whether the scenarios are finitely many, and the bounds and rows alone say which."""
        return not (self.balls or (self.visible & self.free & ~self.binary).any())

    def scenario(self, z: Floats) -> Floats:
        """The Parameters' entries at ``z``, or at each row of ``z``."""
        return np.asarray((self.image @ with_one(z).T).T)

    def causes(self, z: Floats) -> tuple[str, ...]:
        return tuple(self.names[k] for k in np.flatnonzero(self.cause & (z > 0.5)))

    @cached_property
    def row_slack(self) -> Floats:
        """The residual that each row may have: solvers give inexact continuous values, and 0.1 + 0.2 is not 0.3."""
        return np.asarray(self._slack_per_unit @ self.magnitudes())

    @cached_property
    def _slack_per_unit(self) -> Sparse:
        slack = abs(self.rows)
        of_data = np.where(slack.data % 1, NOISE, ROUNDING)
        slack.data *= np.where(np.append(False, ~self.binary)[slack.indices], ACCURACY, of_data)
        return slack

    def row_slack_at(self, z: Floats) -> Floats:
        """The same at one point. A bound far from it, such as 1e9 for none, allows no larger residual."""
        if self.binary.all():
            return self.row_slack
        sizes, near = self.magnitudes(), np.maximum(100 * abs(with_one(z)), 1.0)
        return np.asarray(self._slack_per_unit @ np.minimum(sizes, near))

    @cached_property
    def sides(self) -> tuple[Ints, Ints, Floats, Floats, Floats]:
        """All rows as ``>= 0``: each entry's row, coordinate and slope, then each row's constant and slack."""
        sides = stack([self.rows, -self.rows[self.equality]])
        entries, slack = sides[:, 1:].tocoo(), np.append(self.row_slack, self.row_slack[self.equality])
        return entries.row, entries.col, entries.data, constants_of(sides), slack

    @cached_property
    def _slopes_by_sign(self) -> Sparse:
        row, k, slope, constant, _ = self.sides
        return sparse(row, k + self.size * (slope < 0), slope, (len(constant), 2 * self.size))

    def largest_slack(self, lower: Floats, upper: Floats) -> Floats:
        """The most slack that each of the ``sides`` has in a box, for each column of bounds."""
        constant, slack = self.sides[3:]
        return np.asarray((constant + slack)[:, None] + self._slopes_by_sign @ np.concatenate([upper, lower]))

    def magnitudes(self) -> Floats:
        return with_one(np.maximum(abs(self.lower), abs(self.upper)))

    def entry_magnitudes(self) -> Floats:
        """The size of each Parameter entry, the constant first."""
        if self.is_point_list:  # the weights cannot all be 1
            return with_one(abs(self.image).max(axis=1).toarray())
        return with_one(abs(self.image) @ self.magnitudes())

    def contains(self, z: Floats) -> bool:
        values = self.rows @ with_one(z)
        missed = np.where(self.equality, abs(values), -values) > self.row_slack_at(z)
        return not (missed.any() or (z < self.lower).any() or (z > self.upper).any()) and self.is_in_balls(z)

    def is_in_balls(self, z: Floats) -> bool:
        return all(ball.contains(z) for ball in self.balls)

    def pulled_into_balls(self, z: Floats) -> Floats:
        """A point within the bounds that is nearer to each ball that ``z`` is outside of, and mostly in it."""
        for ball in self.balls:
            z = np.clip(ball.pulled_in(z), self.lower, self.upper)
        return z

    def narrowed_to_balls(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
        """A box that holds the set's part of this one; ``None`` if a ball shows that there is none."""
        for ball in self.balls:
            box = ball.narrowed(lower, upper)
            if box is None or ball.narrowed(*self._narrowed_by_rows(*box)) is None:
                return None
            lower, upper = box
        return lower, upper

    def _narrowed_by_rows(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """What each row leaves of each range, with the other coordinates at their most helpful bounds."""
        row, k, slope = self.sides[:3]
        best = np.where(slope > 0, upper[k], lower[k])
        spare = np.maximum(self.largest_slack(lower[:, None], upper[:, None])[:, 0], 0.0)
        low, high = lower.copy(), upper.copy()
        for bounds, tightest, chosen in ((low, np.maximum, slope > 0), (high, np.minimum, slope < 0)):
            tightest.at(bounds, k[chosen], best[chosen] - spare[row[chosen]] / slope[chosen])
        return np.minimum(low, high), np.maximum(low, high)

    def range_of(self, functions: Sparse) -> tuple[Floats, Floats]:
        """The least and the greatest value of affine functions over the bounds alone."""
        rising, falling = functions.maximum(0), functions.minimum(0)
        lower, upper = with_one(self.lower), with_one(self.upper)
        return rising @ lower + falling @ upper, rising @ upper + falling @ lower

    def within(self, lower: Floats, upper: Floats) -> "Polytope":
        return replace(self, lower=lower, upper=upper)

    def with_row(self, row: Floats, name: str) -> "Polytope":
        rows, equality = stack([self.rows, sp.csr_array(row[None, :])]), np.append(self.equality, False)
        return replace(self, rows=rows, equality=equality, row_names=(*self.row_names, name))

    def without(self, dropped: Bools, values: Floats) -> "Polytope":
        """Fold the coordinates ``dropped`` into the constants, at ``values``, which is 0 for the others."""
        kept, size = np.flatnonzero(~dropped), self.size
        parts = [([0], 0, 1.0), (1 + np.arange(size), 0, values), (kept + 1, 1 + np.arange(len(kept)), 1.0)]
        change = assembled(parts, (size + 1, len(kept) + 1))
        constants = sp.csr_array(self._constants_at(values, change)[:, None])
        return replace(
            self,
            lower=self.lower[kept],
            upper=self.upper[kept],
            binary=self.binary[kept],
            cause=self.cause[kept],
            rows=sp.csr_array(sp.hstack([constants, self.rows[:, kept + 1]], format="csr")).sorted_indices(),
            image=(self.image @ change).sorted_indices(),
            names=tuple(self.names[k] for k in kept),
            balls=tuple(ball.substitute(change) for ball in self.balls),
        )

    def _constants_at(self, values: Floats, change: Sparse) -> Floats:
        """Each row's constant once ``values`` are put in.

        The sum in floats, with 0 for one that nearly cancels, is kept if it only widens the set, or is off
        by no more than the rounding of its fractional terms: 0.1 + 0.2 - 0.3 is 0, and 1e15 + 1 - 1e15 is 1.
        """
        point, rows = with_one(values), self.rows
        sums = rows @ point
        sums[abs(sums) <= 10 * NOISE * (abs(rows) @ abs(point))] = 0
        has_variables = abs(rows) @ change[:, 1:].sum(axis=1) > 0
        for r in np.flatnonzero(abs(rows[:, 1:]) @ abs(values) > 0).tolist():
            span = slice(rows.indptr[r], rows.indptr[r + 1])
            pairs = zip(rows.data[span].tolist(), point[rows.indices[span]].tolist(), strict=True)
            terms = [Fraction(a) * Fraction(b) for a, b in pairs if b]
            exact, rounding = sum(terms), 2**-51 * sum(abs(term) for term in terms if term.denominator > 1)
            loss = exact - Fraction(sums[r])
            if (abs(loss) if self.equality[r] else loss) > rounding and (sums[r] or has_variables[r]):
                is_short = float(exact) < exact and not self.equality[r]
                sums[r] = math.nextafter(exact, math.inf) if is_short else float(exact)
        return np.asarray(sums)

    def no_good_cut(self, z: Floats, chosen: Bools) -> Floats:
        """The row that cuts off just the points that agree with ``z`` on the binaries ``chosen``."""
        return np.append(z[chosen].sum() - 1, chosen * (1 - 2 * z))

    def change_of_coordinates(self) -> Sparse:
        """The matrix that takes ``(1, z)`` to ``(1, Parameters' entries)``."""
        return stack([sparse([0], [0], [1.0], (1, self.size + 1)), self.image])


def plain_polytope(
    lower: Floats,
    upper: Floats,
    names: Sequence[str],
    *,
    image: Sparse = None,
    rows: Sparse = None,
    row_names: Sequence[str] = (),
) -> Polytope:
    """A continuous polytope with inequality rows. By default its coordinates are the Parameter's entries."""
    size = len(lower)
    image = sp.eye_array(size, size + 1, k=1, format="csr") if image is None else sp.csr_array(image)
    rows = sp.csr_array((0, size + 1)) if rows is None else rows
    no, equality = np.zeros(size, bool), np.zeros(rows.shape[0], bool)
    return Polytope(lower, upper, no, rows, equality, image, tuple(names), tuple(row_names), no)


def point_list(points: Floats, name: str, *, binary: bool) -> Polytope:
    """The rows of ``points``, or their convex hull, with a weight for each."""
    count = len(points)
    names = [f"{name}.weight[{k}]" for k in range(count)]
    image = np.hstack([np.zeros((points.shape[1], 1)), points.T])
    box = plain_polytope(np.zeros(count), np.ones(count), names, image=image)
    simplex = box.with_row(np.append(-1.0, np.ones(count)), f"{name}.weights")
    return replace(simplex, binary=np.full(count, binary), equality=np.array([True]), is_point_list=True)


@dataclass(frozen=True, eq=False)
class Region:
    """A product of polytopes. Their coordinates, rows and Parameter entries follow one another."""

    blocks: tuple[Polytope, ...]

    @cached_property
    def starts(self) -> Ints:
        return np.cumsum([0, *(block.size for block in self.blocks)])

    @cached_property
    def joint(self) -> Polytope:
        blocks = self.blocks
        if len(blocks) == 1:
            return blocks[0]
        return Polytope(
            lower=np.concatenate([block.lower for block in blocks]),
            upper=np.concatenate([block.upper for block in blocks]),
            binary=np.concatenate([block.binary for block in blocks]),
            rows=self._side_by_side([block.rows for block in blocks]),
            equality=np.concatenate([block.equality for block in blocks]),
            image=self._side_by_side([block.image for block in blocks]),
            names=sum((block.names for block in blocks), ()),
            row_names=sum((block.row_names for block in blocks), ()),
            cause=np.concatenate([block.cause for block in blocks]),
            balls=tuple(
                replace(ball, axes=self._shifted(ball.axes, start))
                for start, block in zip(self.starts, blocks, strict=False)
                for ball in block.balls
            ),
        )

    def _side_by_side(self, matrices: list[Sparse]) -> Sparse:
        return stack([self._shifted(*pair) for pair in zip(matrices, self.starts, strict=False)])

    def _shifted(self, matrix: Sparse, start: int) -> Sparse:
        columns = np.where(matrix.indices > 0, matrix.indices + start, 0)
        shape = (matrix.shape[0], self.starts[-1] + 1)
        return sp.csr_array((matrix.data, columns, matrix.indptr), shape)

    def by_block(self, z: Floats) -> list[Floats]:
        return np.split(z, self.starts[1:-1])

    def entries_by_block(self, marks: NDArray[Any]) -> list[NDArray[Any]]:
        """Cut a vector over all Parameter entries into each block's part."""
        return np.split(marks, np.cumsum([block.image.shape[0] for block in self.blocks])[:-1])

    def within(self, lower: Floats, upper: Floats) -> "Region":
        parts = zip(self.blocks, self.by_block(lower), self.by_block(upper), strict=True)
        return Region(tuple(block.within(low, high) for block, low, high in parts))

    def with_block(self, index: int, block: Polytope) -> "Region":
        return Region((*self.blocks[:index], block, *self.blocks[index + 1 :]))

"""Serve a scenario whose failures interact weakly from a table of pairs, without computing its point.

Add up the failures' own repairs. Each disturbs the constraints of the others, and to correct that disturbs them
again, by the factor ``contraction`` at most. If that is under 1, all corrections together take at most the share
``correction = first / (1 - contraction)`` of any side's slack. The scenario is served if, for each of its failures,
``correction <= (1 - crowding) * free_share``. ``first``, ``contraction`` and ``crowding`` are sums over pairs.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Ints, Sparse, sparse
from cvxcert.model.tolerances import NOISE, RESOLUTION, TINY
from cvxcert.primal.repair.responses import CACHE_ENTRIES, SINGLE_EPSILON, Responses

MAX_FAILURES = 4_000  # the table takes 16 bytes for each pair
_MAX_CORRECTION = 0.5  # of a side's slack
_SINGLE_SHARE = 1e-3  # of a side's slack, set aside for single precision


@dataclass(frozen=True, eq=False)
class Pairs:
    """For scenarios of up to ``width`` failures. Coordinates have a ``place``; the last place is for none.

    For the places ``a`` and ``b``, ``table[:, a * len(free_share) + b]`` holds:

    0. the most of any side's slack that the first corrections between them use;
    1. the factor by which a correction to one of them causes one to the other;
    2. the largest share that ``b`` takes of the slack that ``a`` leaves, on the sides that ``a`` uses more;
    3. the same with ``a`` and ``b`` exchanged.
    """

    width: int
    place: Ints
    table: NDArray[np.float32]
    free_share: NDArray[np.float32]  # the least share of a side's slack that each one's own repair leaves

    def closes(self, flipped: Ints) -> Bools:
        places = self.place[flipped.T]
        first, contraction = np.zeros((2, len(flipped)), np.float32)
        crowding = np.zeros(places.shape, np.float32)
        for a, b in combinations(range(len(places)), 2):
            pair = places[a] * len(self.free_share) + places[b]
            totals = first, contraction, crowding[a], crowding[b]
            for total, numbers in zip(totals, self.table, strict=True):
                total += numbers.take(pair)
        correction = first / np.maximum(1 - contraction, 0.1) + _SINGLE_SHARE
        fits = (correction <= (1 - crowding) * self.free_share.take(places)).all(axis=0)
        charge(1e-4 + 7e-9 * len(flipped) * len(places) ** 2)
        return np.asarray(fits & (contraction <= 0.9) & (correction <= _MAX_CORRECTION))


def pairs_of(
    responses: Responses, coordinates: Ints, constraints: Ints, width: int
) -> Generator[None, None, Pairs | None]:
    """``constraints`` has a row for each of ``coordinates``: all that its own repair meets, padded with 0."""
    listed = np.c_[constraints != 0, ~constraints.any(axis=1)]  # one that asks nothing gets the constraint 0
    owner, constraint = np.nonzero(listed)[0], np.c_[constraints, 0 * coordinates][listed]
    yield from responses.prepare(constraint)
    if (places := responses.places(responses.constraints.control[constraint])) is None:
        return None
    singles, count = _Singles(responses, owner, constraint, places, width), len(coordinates)
    yield from singles.measure()
    table = np.zeros((4, count + 2, count + 2), np.float32)
    yield from singles.couple(table[0, :count, :count], table[1, :count, :count])
    yield from singles.crowd(table[2, :count, :count])
    table[0] += table[0].T.copy()
    table[1], table[3] = np.maximum(table[1], table[1].T), table[2].T
    place = np.full(len(responses.constraints.impossible), count)
    place[coordinates], place[-1] = np.arange(count), count + 1
    charge(1.3e-9 * table.size)
    return Pairs(width, place, table.reshape(4, -1), np.r_[singles.free_share, 0, 1].astype(np.float32))


class _Singles:
    """Each failure's own repair. Its controls are combined into ones that each move just one of its forms, by 1.

    A correction's size is the sum of ``weight`` times its moves. A size of 1 uses at most all of any side's slack,
    of the allowed error, and of any released form's range.
    """

    def __init__(self, responses: Responses, owner: Ints, constraint: Ints, places: Ints, width: int) -> None:
        self._responses, self._owner, self._constraint = responses, owner, constraint
        self._places, self._width = places, width
        d, count = responses.constraints, owner[-1] + 1
        self._controls, self._target = d.control[constraint], d.target[constraint]
        self._starts = np.searchsorted(owner, np.arange(count + 1))
        self._sum = sparse(owner, np.arange(len(owner)), 1.0, (count, len(owner)))  # adds up by failure
        self._is_released = np.isin(constraint, d.released) & (constraint > 0)
        self._combine, defect = self._inverse_blocks()
        # Redundant constraints cannot be corrected one by one. They must follow the others, but for rounding.
        is_imposed = ~self._is_released & (constraint > 0)
        self._defect = defect @ sp.diags_array(1.0 * is_imposed)
        self._error_each = (1 - _MAX_CORRECTION - responses.base_error) / (2 * width)
        self._per_miss = width / np.maximum(d.allowed[constraint], TINY**0.25)
        self._weight, self.free_share = np.zeros(len(owner)), np.zeros(count)
        self._usage = np.zeros((responses.usage.shape[1], count), np.float32)

    def _inverse_blocks(self) -> tuple[Sparse, Sparse]:
        """The pseudo-inverse of each failure's own system, on whose accuracy nothing rests, and its defect."""
        sizes, parts = np.diff(self._starts), []
        for size in np.unique(sizes).tolist():
            index = np.flatnonzero(sizes[self._owner] == size).reshape(-1, size)
            rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None, :])
            blocks = self._responses.readings[self._places[rows], self._controls[columns]]
            scale = 1 / np.sqrt(np.maximum(abs(np.einsum("bii->bi", blocks)), 10 * NOISE))
            scale = scale[:, :, None] * scale[:, None, :]
            inverse = np.linalg.pinv(blocks * scale, 10 * RESOLUTION) * scale
            defect = inverse @ blocks - np.eye(size)
            defect[abs(defect).max(axis=(1, 2)) < RESOLUTION] = 0.0  # a regular system has an exact inverse
            parts.append([part.ravel() for part in (rows, columns, inverse, defect)])
        row, column, inverse, defect = map(np.concatenate, zip(*parts, strict=True))
        shape = (len(self._owner), len(self._owner))
        return sparse(row, column, inverse, shape), sparse(row, column, defect, shape)

    def _blocks(self) -> Iterator[tuple[slice, slice]]:
        """Some failures at a time, and their constraints."""
        count, total = self._sum.shape
        step = max(1, 3 * CACHE_ENTRIES * count // (total * max(total, len(self._usage))))
        for start in range(0, count, step):
            stop = min(start + step, count)
            yield slice(start, stop), slice(self._starts[start], self._starts[stop])

    def measure(self) -> Iterator[None]:
        """Find each constraint's weight, and the share of the slack that each failure's own repair leaves."""
        responses, constraint, size = self._responses, self._constraint, abs(self._target)
        d = responses.constraints
        for failures, rows in self._blocks():
            owner = self._owner[rows] - failures.start
            usage = self._combine[rows, rows] @ responses.usage[self._places[rows]].astype(float)
            replaced = np.zeros((owner[-1] + 1, usage.shape[1]), bool)
            replaced[owner, d.sides[:, constraint[rows]]] = True
            usage[replaced[owner]] = 0.0
            self._weight[rows] = abs(usage).max(axis=1)
            shares = self._sum[failures, rows] @ (usage * self._target[rows, None])
            self._usage[:, failures] = np.clip(shares, 0, 1).T
            charge(2e-3 + 2.3e-8 * usage.size)
            yield
        combined, free = abs(self._combine), np.minimum(-d.least[constraint], d.most[constraint])
        rounding = 2 * SINGLE_EPSILON * (combined @ responses.reach[self._places])
        error = 2 * (combined @ responses.error[self._places])
        of_range = combined @ (self._is_released / np.maximum(free, TINY**0.25))
        self._weight = np.maximum.reduce([self._weight + rounding, error, of_range]).clip(min=10 * NOISE)
        is_fit = (
            (self._sum @ (size * error) <= self._error_each)
            & (self._sum @ (size * rounding) <= _SINGLE_SHARE / (2 * self._width))
            & (self._sum @ (size * of_range) <= 1 - _MAX_CORRECTION)
            & (self._sum @ (abs(self._target @ self._defect) * self._per_miss) <= 1)
        )
        self.free_share = is_fit * (1 - self._usage.max(axis=0))

    def couple(self, first: NDArray[np.float32], contraction: NDArray[np.float32]) -> Iterator[None]:
        """Fill in how the repair of each row's failure, and a correction to it, disturb each column's."""
        weighted, charged = (self._sum.multiply(by).T.tocsc() for by in (self._weight, self._per_miss))
        largest = abs(self._target) + _MAX_CORRECTION / self._weight
        for failures, rows in self._blocks():
            own = self._sum[failures, rows]
            readings = self._responses.readings[self._places[rows]][:, self._controls]
            readings = self._combine[rows, rows] @ readings
            readings[:, rows][self._owner[rows, None] == self._owner[rows]] = 0.0
            sizes = abs(own @ (readings * self._target[rows, None])) @ weighted
            misses = (own @ (abs(readings @ self._defect) * largest[rows, None])) @ charged
            first[failures] = np.where(misses <= 1, np.fmin(sizes, 1), 1)
            factors = abs(readings) @ weighted / self._weight[rows, None]
            firsts = self._starts[failures] - rows.start
            contraction[failures] = np.fmin(np.maximum.reduceat(factors, firsts), 1)
            charge(2e-3 + 4e-8 * readings.size)
            yield

    def crowd(self, shares: NDArray[np.float32]) -> Iterator[None]:
        """Fill in the largest share that each column's failure takes of the slack that each row's leaves."""
        # A side that no failure uses more than this has slack for them all, and for the corrections.
        harmless = (1 - _MAX_CORRECTION) / self._width
        for a in np.flatnonzero(self.free_share > 0).tolist():
            usage = self._usage[self._usage[:, a] > harmless]
            used = usage[:, a, None]
            shares[a] = (np.minimum(usage, used) / (1 - used)).max(axis=0, initial=0.0)
            charge(2.5e-5 + 2e-9 * usage.size)
            yield

"""Repair the central solution for many scenarios at once, and check each repaired point.

Arrays here have a column for each scenario, so that NumPy's loops run along the long axis.
"""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxcert.core.arrays import Bools, Floats, Ints
from cvxcert.scenarios.repair.effects import Effects

_SINGLE_EPSILON = float(np.finfo(np.float32).eps)
_CACHE_ENTRIES = 150_000
_MAX_ELIMINATED = 12  # larger systems go to LAPACK, one by one


@dataclass(frozen=True, eq=False)
class Attempts:
    """Scenarios under repair, and their demands: ``released`` forms, then the failures' other ones, then sides."""

    index: Ints
    demands: Ints
    released: int
    own: int  # how many come from the failures

    def __getitem__(self, chosen: slice | Bools | Ints) -> "Attempts":
        return Attempts(self.index[chosen], self.demands[:, chosen], self.released, self.own)


def first_attempts(effects: Effects, flipped: Ints) -> Attempts:
    d, index = effects.demands, np.arange(len(flipped))
    if d.impossible.any():
        index = np.flatnonzero(~d.impossible[flipped].any(axis=1))
    failures = flipped[index].T
    released, pinned = (
        _compact(table.T[:, failures].reshape(table.shape[1] * len(failures), len(index)))
        for table in (d.released, d.pinned)
    )
    return Attempts(index, np.vstack([released, pinned]), len(released), len(released) + len(pinned))


def _compact(entries: Ints) -> Ints:
    """Move the zeros of each column to its end, and drop the rows of zeros."""
    if entries.all():
        return entries
    entries = -np.sort(-entries, axis=0)
    return entries[entries.any(axis=1)]


def advance(effects: Effects, attempts: Attempts, pins: int) -> Generator[None, None, tuple[Ints, Attempts]]:
    """One round. Return the scenarios that are repaired, and the others with up to ``pins`` more sides pinned."""
    size, own = len(attempts.demands), attempts.own
    step = max(1, _CACHE_ENTRIES // max(size, 4) ** 2)
    if effects.capacity < effects.readings.shape[1]:
        step = min(step, max(1, effects.capacity // (2 * size + 1)))
    repaired, index, demands = [], [], []
    for start in range(0, len(attempts.index), step):
        some = attempts[start : start + step]
        done, again, following = _advance(effects, some, pins)
        repaired.append(some.index[done])
        index.append(some.index[again])
        demands.append(following)
        yield
    joined = np.hstack(demands)
    left = Attempts(
        np.concatenate(index), np.vstack([joined[:own], _compact(joined[own:])]), attempts.released, own
    )
    return np.concatenate(repaired), left


def _advance(effects: Effects, attempts: Attempts, pins: int) -> tuple[Bools, Bools, Ints]:
    """Mark the scenarios that are repaired, and those that are worth another round; and give that round's demands."""
    d, demands, released = effects.demands, attempts.demands, attempts.released
    controls, targets = d.control[demands], d.target[demands]
    places = effects.places(controls)
    if places is None:
        none = np.zeros(len(attempts.index), bool)
        return none, none, np.zeros((len(demands) + pins, 0), np.intp)
    matrix = effects.readings.take(controls[:, None] + (places * effects.readings.shape[1])[None])
    with np.errstate(all="ignore"):  # a singular system gives forces that fail the check
        forces = _solve(matrix, effects.ridge[places], targets)
        moves = np.vstack([forces[:released], np.einsum("ijs,js->is", matrix[released:], forces)])
        misses = np.maximum(np.maximum(d.least[demands] - moves, moves - d.most[demands]), 0)
        sizes = abs(forces)
        error = _dot(sizes, effects.error[places]) + _dot(misses, d.charge[demands])
        limit = 1 - (len(forces) + 2) * _SINGLE_EPSILON * _dot(sizes, effects.reach[places])
        sound = (effects.base_error + error <= 1) & (limit > 0.5) & (misses <= d.allowed[demands]).all(axis=0)
    forces[:, ~sound] = 0.0
    worst, usage = _most_used(effects, places, forces, demands[released:], pins)
    inside = usage[0] <= limit
    again = sound & ~inside
    added = np.where(usage[:, again] > limit[again], worst[:, again], 0)
    return sound & inside, again, np.vstack([demands[:, again], added])


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.einsum("is,is->s", left, right))


def _solve(matrix: Floats, ridge: Floats, targets: Floats) -> Floats:
    """The systems are quasi-definite, so elimination needs no pivoting."""
    size = len(targets)
    work = np.concatenate([matrix, targets[:, None]], axis=1)
    work[np.arange(size), np.arange(size)] += ridge
    if size > _MAX_ELIMINATED:
        stacked = work.transpose(2, 0, 1)
        try:
            return np.ascontiguousarray(np.linalg.solve(stacked[..., :-1], stacked[..., -1:])[..., 0].T)
        except np.linalg.LinAlgError:
            pass
    for i in range(size):
        work[i, i + 1 :] /= work[i, i]
        work[i + 1 :, i + 1 :] -= work[i + 1 :, i, None] * work[i, i + 1 :]
    forces = work[:, size].copy()
    for i in range(size - 1, 0, -1):
        forces[:i] -= work[:i, i] * forces[i]
    return forces


def _most_used(
    effects: Effects, places: Ints, forces: Floats, demands: Ints, count: int
) -> tuple[Ints, Floats]:
    """The ``count`` sides whose room each point uses most, and those shares. Those of ``demands`` are left out."""
    size, scenarios = places.shape
    table, width = effects.usage, effects.usage.shape[1]
    data, indices = forces.T.astype(np.float32, order="C"), places.T.astype(np.int32, order="C")
    masked = effects.demands.sides[:, demands].reshape(2 * len(demands), scenarios)
    worst, shares = np.zeros((count, scenarios), np.intp), np.zeros((count, scenarios))
    step = max(16, 2 * _CACHE_ENTRIES // width)
    for start in range(0, scenarios, step):
        span = slice(start, start + step)
        each = np.arange(len(data[span]), dtype=np.int32)
        pointers = np.arange(len(each) + 1, dtype=np.int32) * size
        usage = (
            sp.csr_array((data[span].ravel(), indices[span].ravel(), pointers), (len(each), len(table)))
            @ table
        )
        flat, first = usage.reshape(-1), each * width
        flat[masked[:, span] + first] = 0.0
        for rank in range(count):
            worst[rank, span] = side = usage.argmax(axis=1)
            shares[rank, span] = flat[first + side]
            flat[first + side] = 0.0
    return worst, shares

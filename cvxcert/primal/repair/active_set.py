"""Repair the central solution for many scenarios at once, activating violated bounds round after round.

Each round finds the point nearest to the centre that meets a scenario's constraints. In the norm of the centre's
Hessian, it has the ``multipliers`` that solve ``matrix @ multipliers == targets``, where ``matrix[i, j]`` is the
reading of control ``i`` for a unit of control ``j``. It passes if its ``error`` and its ``misses`` of those
constraints are allowed, and its ``usage`` of every other side is under 1.

Arrays of constraints have a column for each scenario, so that NumPy's loops run along the long axis.
"""

from collections.abc import Generator
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Floats, Ints
from cvxcert.primal.repair.meter import ScanMeter
from cvxcert.primal.repair.responses import CACHE_ENTRIES, SINGLE_EPSILON, Responses
from cvxcert.uncertainty.flips import compacted, stacked

_MAX_ADDED = 64  # beyond a scenario's own constraints


def repair_all(
    responses: Responses,
    flipped: Ints,
    table: Ints,
    meter: ScanMeter,
    work_each: float,
    *,
    with_sides: bool = False,
) -> Generator[None, None, tuple[Ints, Ints]]:
    """Try each scenario for about ``work_each`` at most. ``table`` lists each coordinate's first constraints.

    Return the scenarios that were repaired, and ``with_sides`` a row of the active sides of each, padded with 0.
    Such repairs only prepare others, so ``meter`` does not count them.
    Scenarios with equally many constraints are solved together, and those that need more join the next group.
    """
    d, index = responses.constraints, np.arange(len(flipped))
    if d.impossible.any():
        index = np.flatnonzero(~d.impossible[flipped].any(axis=1))
    released = _listed(d.released, flipped[index])
    sizes = np.count_nonzero(table, axis=1)[flipped[index].T].sum(axis=0)
    growth = max(1, d.imposed.shape[1] * flipped.shape[1] // 8)
    sizes = np.where(sizes > 8, _rounded_up(sizes, growth), sizes)
    waiting: dict[int, list[tuple[Ints, Ints]]] = {}
    for size in np.flatnonzero(np.bincount(sizes)).tolist():
        chosen = np.flatnonzero(sizes == size)
        constraints = _listed(table, flipped[index[chosen]])
        padding = np.zeros((size - len(constraints), len(chosen)), np.intp)
        waiting[size] = [(index[chosen], np.vstack([released[:, chosen], constraints, padding]))]

    charge(6e-4 + 1.2e-7 * (flipped.size + table.size))
    largest = d.imposed.shape[1] * flipped.shape[1] + _MAX_ADDED
    repaired, sides, spent = [index[:0]], [], np.zeros(len(flipped))
    while waiting and (size := min(waiting)) <= largest:
        index, constraints = map(np.hstack, zip(*waiting.pop(size), strict=True))
        if system_work(len(constraints)) > 0.01 + 10 * work_each:  # a solve is far cheaper
            break
        yield from responses.prepare(constraints)
        following = int(_rounded_up(np.array(size + 1), growth))
        step = max(1, CACHE_ENTRIES // max(len(constraints) ** 2, 16, responses.usage.shape[1] // 200))
        if responses.is_partial:  # the table is then filled within a step
            step = min(step, max(1, min(responses.capacity, 256) // (2 * len(constraints) + 1)))
        for start in range(0, len(index), step):
            span = slice(start, start + step)
            began, some, asked = meter.work(), index[span], constraints[:, span]
            done, violated = _project(responses, asked, len(released), following - size)
            repaired.append(some[done])
            if with_sides:
                sides.append(np.where(asked < responses.first_of_failure, asked, 0)[:, done].T - 1)
            else:
                meter.repaired += len(repaired[-1])
            again = np.flatnonzero(violated[0])
            spent[some[again]] += (meter.work() - began) / len(some)
            if len(again := again[spent[some[again]] < work_each]):
                extended = np.vstack([asked[:, again], violated[:, again]])
                waiting.setdefault(following, []).append((some[again], extended))
            yield
    return np.concatenate(repaired), compacted(stacked(sides)) + 1


def _rounded_up(sizes: Ints, growth: int) -> Ints:
    """Large systems grow by several constraints a round, so that there are few groups."""
    grain = np.maximum(growth, 1 + (sizes > 8) + 2 * (sizes > 16))
    return np.asarray(-(-sizes // grain) * grain)


def _listed(table: Ints, flipped: Ints) -> Ints:
    """A column for each scenario, with the entries of ``table`` for its coordinates. Zeros pad it at the end."""
    table = -np.sort(-table, axis=1)
    counts = np.count_nonzero(table, axis=1)[flipped.T]
    entries = np.zeros((counts.sum(axis=0).max(initial=0), len(flipped)), np.intp)
    filled = np.zeros(len(flipped), np.intp)
    for coordinates, count in zip(flipped.T, counts, strict=True):
        scenarios = np.arange(len(flipped))
        for place in range(count.max(initial=0)):
            scenarios = scenarios[count[scenarios] > place]
            entries[filled[scenarios] + place, scenarios] = table[coordinates[scenarios], place]
        filled += count
    return entries


def _project(responses: Responses, constraints: Ints, released: int, count: int) -> tuple[Bools, Ints]:
    """Mark the scenarios whose point passes. For the others, list up to ``count`` constraints to add, padded with 0.

    The first ``released`` constraints are those that release a form. A point that is too inaccurate lists none.
    """
    d = responses.constraints
    controls, targets = d.control[constraints], d.target[constraints]
    places = responses.places(controls)
    if places is None:
        return np.zeros(constraints.shape[1], bool), np.zeros((count, constraints.shape[1]), np.intp)
    is_active = d.is_active[constraints]
    places = places * is_active
    matrix = responses.readings.take(controls[:, None] + (places * responses.readings.shape[1])[None])
    with np.errstate(all="ignore"):  # a singular system gives multipliers that fail the check
        multipliers = _solve(matrix, ridge := responses.ridge[places], targets)
        # The ridge leaves a residual, which one refinement removes unless the constraints contradict each other.
        is_rough = abs(ridge * multipliers * is_active) > 0.75 * d.allowed[constraints]
        if len(rough := np.flatnonzero(is_rough.any(axis=0))):
            part = matrix[..., rough]
            residual = targets[:, rough] - np.einsum("ijs,js->is", part, multipliers[:, rough])
            multipliers[:, rough] += _solve(part, ridge[:, rough], residual)
        moves = np.vstack([multipliers[:released], np.einsum("ijs,js->is", matrix[released:], multipliers)])
        misses = np.maximum(np.maximum(d.least[constraints] - moves, moves - d.most[constraints]), 0)
        # A range that is only checked becomes active in the next round.
        outside = np.where(is_active | (misses <= d.allowed[constraints]), 0.0, misses)
        misses, sizes = misses - outside, abs(multipliers)
        error = _dot(sizes, responses.error[places])
        limit = 1 - (len(multipliers) + 2) * SINGLE_EPSILON * _dot(sizes, responses.reach[places])
        is_met = (misses <= d.allowed[constraints]).all(axis=0)
        sound = (responses.base_error + error <= 1) & (limit > 0.5) & is_met
    multipliers[:, ~sound] = 0.0
    worst, usage = _most_used(responses, places, multipliers, constraints[released:], count)
    violated = np.where(sound & (usage > limit), worst, 0)
    if len(strayed := np.flatnonzero(sound & outside.any(axis=0))):
        chosen = outside[:, strayed].argmax(axis=0), strayed
        watched = constraints[chosen]
        violated[0, strayed] = watched + 1 + (moves[chosen] > d.most[watched])
    charge(3e-4 + constraints.shape[1] * responses.usage.shape[1] * (1.6e-9 + 1.4e-10 * len(constraints)))
    return sound & (usage[0] <= limit) & (violated[0] == 0), violated


def system_work(size: int) -> float:
    """The work to set up and solve one scenario's system of this many unknowns."""
    return size**2 * (size + 133) / 8.3e9


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.einsum("is,is->s", left, right))


def _solve(matrix: Floats, ridge: Floats, targets: Floats) -> Floats:
    """The systems are quasi-definite, so elimination needs no pivoting."""
    size = len(targets)
    charge(2e-4 + targets.shape[1] * system_work(size))
    work = np.concatenate([matrix, targets[:, None]], axis=1)
    work[np.arange(size), np.arange(size)] += ridge
    if size > 12:  # LAPACK, which takes them one by one, is then faster
        stacked = work.transpose(2, 0, 1)
        with suppress(np.linalg.LinAlgError):
            return np.ascontiguousarray(np.linalg.solve(stacked[..., :-1], stacked[..., -1:])[..., 0].T)
    for i in range(size):
        work[i, i + 1 :] /= work[i, i]
        work[i + 1 :, i + 1 :] -= work[i + 1 :, i, None] * work[i, i + 1 :]
    multipliers = work[:, size].copy()
    for i in range(size - 1, 0, -1):
        multipliers[:i] -= work[:i, i] * multipliers[i]
    return multipliers


def _most_used(
    responses: Responses, places: Ints, multipliers: Floats, constraints: Ints, count: int
) -> tuple[Ints, Floats]:
    """The ``count`` sides whose slack each point uses most, and those shares. Those of ``constraints`` are left out."""
    size, scenarios = places.shape
    table, width = responses.usage, responses.usage.shape[1]
    data, indices = multipliers.T.astype(np.float32, order="C"), places.T.astype(np.int32, order="C")
    masked = responses.constraints.sides[:, constraints].reshape(2 * len(constraints), scenarios)
    worst, shares = np.zeros((count, scenarios), np.intp), np.zeros((count, scenarios))
    step = max(16, CACHE_ENTRIES // width)
    for start in range(0, scenarios, step):
        span = slice(start, start + step)
        each = np.arange(len(data[span]), dtype=np.int32)
        pointers = np.arange(len(each) + 1, dtype=np.int32) * size
        entries = data[span].ravel(), indices[span].ravel(), pointers
        usage = sp.csr_array(entries, (len(each), len(table))) @ table
        flat, first = usage.reshape(-1), each * width
        flat[masked[:, span] + first] = 0.0
        for rank in range(count):
            worst[rank, span] = side = usage.argmax(axis=1)
            shares[rank, span] = flat[first + side]
            flat[first + side] = 0.0
    return worst, shares

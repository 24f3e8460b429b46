"""Find the point nearest to the centre that meets a scenario's constraints, and check it.

In the norm of the centre's Hessian, that point has the ``multipliers`` that solve ``matrix @ multipliers == targets``,
where ``matrix[i, j]`` is the reading of control ``i`` for a unit of control ``j``. It passes if its ``error`` and
its ``misses`` of those constraints are allowed, and its ``usage`` of every other side is under 1.

Arrays here have a column for each scenario, so that NumPy's loops run along the long axis.
"""

import numpy as np
import scipy.sparse as sp

from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Floats, Ints
from cvxcert.primal.repair.responses import CACHE_ENTRIES, SINGLE_EPSILON, Responses


def project(responses: Responses, constraints: Ints, released: int, count: int) -> tuple[Bools, Ints]:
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
        sound = (
            (responses.base_error + error <= 1)
            & (limit > 0.5)
            & (misses <= d.allowed[constraints]).all(axis=0)
        )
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
    return size**2 * (1.6e-8 + 1.2e-10 * size)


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
        try:
            return np.ascontiguousarray(np.linalg.solve(stacked[..., :-1], stacked[..., -1:])[..., 0].T)
        except np.linalg.LinAlgError:
            pass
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

"""Find the point nearest to the centre that meets a scenario's demands, and check it.

Arrays here have a column for each scenario, so that NumPy's loops run along the long axis.
"""

import numpy as np
import scipy.sparse as sp

from cvxcert.core.arrays import Bools, Floats, Ints
from cvxcert.core.work import charge
from cvxcert.scenarios.repair.effects import SINGLE_EPSILON, Effects

_CACHE_ENTRIES = 150_000  # of the sides' usage that is computed at once
_MAX_ELIMINATED = 12  # larger systems go to LAPACK, one by one


def project(effects: Effects, demands: Ints, released: int, pins: int) -> tuple[Bools, Ints]:
    """Mark the scenarios whose point passes. For the others, list up to ``pins`` demands to add, padded with 0.

    The first ``released`` demands are those that release a form. A point that is too inaccurate lists none.
    """
    d = effects.demands
    controls, targets = d.control[demands], d.target[demands]
    places = effects.places(controls)
    if places is None:
        return np.zeros(demands.shape[1], bool), np.zeros((pins, demands.shape[1]), np.intp)
    is_active = d.is_active[demands]
    places = places * is_active
    matrix = effects.readings.take(controls[:, None] + (places * effects.readings.shape[1])[None])
    with np.errstate(all="ignore"):  # a singular system gives forces that fail the check
        forces = _solve(matrix, ridge := effects.ridge[places], targets)
        # The ridge leaves a residual, which one refinement removes unless the constraints contradict each other.
        if len(
            rough := np.flatnonzero((abs(ridge * forces * is_active) > d.allowed[demands] / 2).any(axis=0))
        ):
            part = matrix[..., rough]
            residual = targets[:, rough] - np.einsum("ijs,js->is", part, forces[:, rough])
            forces[:, rough] += _solve(part, ridge[:, rough], residual)
        moves = np.vstack([forces[:released], np.einsum("ijs,js->is", matrix[released:], forces)])
        misses = np.maximum(np.maximum(d.least[demands] - moves, moves - d.most[demands]), 0)
        # A range that is only watched is pinned next.
        outside = np.where(is_active | (misses <= d.allowed[demands]), 0.0, misses)
        misses, sizes = misses - outside, abs(forces)
        error = _dot(sizes, effects.error[places])
        limit = 1 - (len(forces) + 2) * SINGLE_EPSILON * _dot(sizes, effects.reach[places])
        sound = (effects.base_error + error <= 1) & (limit > 0.5) & (misses <= d.allowed[demands]).all(axis=0)
    forces[:, ~sound] = 0.0
    worst, usage = _most_used(effects, places, forces, demands[released:], pins)
    violated = np.where(sound & (usage > limit), worst, 0)
    if len(strayed := np.flatnonzero(sound & outside.any(axis=0))):
        chosen = outside[:, strayed].argmax(axis=0), strayed
        watched = demands[chosen]
        violated[0, strayed] = watched + 1 + (moves[chosen] > d.most[watched])
    charge(3e-4 + demands.shape[1] * effects.usage.shape[1] * (1.6e-9 + 1.4e-10 * len(demands)))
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
    step = max(16, _CACHE_ENTRIES // width)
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

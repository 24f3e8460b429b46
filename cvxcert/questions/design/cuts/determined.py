"""Cuts for a recourse that its equalities determine, such as the flows of a grid, over a list of scenarios.

The master holds one copy of the recourse, for a base scenario, and ``v`` is its solution. There the equalities are
``E @ v == 0`` and the other rows ``G @ v >= 0``. A scenario adds ``D`` to a few equalities ``T``, and ``H`` to ``G``.
Let ``U`` be the columns ``T`` of the inverse of ``E`` on the recourse. By Woodbury's identity, the scenario's solution
is

    v + U @ K @ D @ v,    where    K = -inv(I + D @ U).

So each row of each scenario is a cut ``(G + H) @ (I + U @ K @ D) @ v >= 0``, which is as sparse as ``G`` and ``D``. In
a grid, the entries of ``G @ U @ K`` are the line outage distribution factors.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxcert.engine.work import charge
from cvxcert.model.arrays import Bools, Floats, Ints, Sparse, entry_rows, gather, sparse, stack, sum_by
from cvxcert.model.program import Program
from cvxcert.model.tolerances import ACCURACY, NOISE, RESOLUTION, TOLERANCE
from cvxcert.questions.design.cuts.cuts import Cuts
from cvxcert.questions.design.cuts.rows import Rows
from cvxcert.questions.design.problem import TwoStage
from cvxcert.solvers import highs

_CUTS_A_ROW = 2  # in a round, from the scenarios that violate it most


@dataclass(frozen=True, eq=False)
class Determined:
    """The matrices of the module's docstring. ``d`` and ``h`` have a row for each row that a scenario changes.

    ``slots[s]`` lists the rows of ``d`` for scenario ``s``, filled up with the last. ``is_equality`` marks the rows of
    ``g`` that are one side of an equality which the others imply in the base scenario.
    """

    g: Sparse
    is_equality: Bools
    units: Floats
    u: Floats  # by entry of v, and equality that some scenario changes
    k: Floats  # by scenario
    d: Sparse  # its last row is 0
    slots: Ints
    equalities: Ints  # the column of ``u`` for each of ``slots``
    h: Sparse
    h_keys: Ints  # scenario * len(g) + row
    points: Sparse

    def violated(self, v: Floats) -> Cuts:
        height, count = self.g.shape[0], len(self.k)
        weights = np.einsum("sij,sj->si", self.k, (self.d @ v)[self.slots])
        spread = _scattered(weights, self.equalities, self.u.shape[1])
        solutions = v[:, None] + (spread @ self.u.T).T
        slack = self.g @ solutions
        scenario, row = np.divmod(self.h_keys, height)
        changes = entry_rows(self.h)
        slack[row, scenario] += sum_by(
            changes, self.h.data * solutions[self.h.indices, scenario[changes]], len(row)
        )
        charge(2e-3 + 1e-8 * (slack.size + solutions.size))
        noise = np.where(self.is_equality, ACCURACY, 10 * NOISE) * (abs(self.g) @ abs(v))
        rows = np.flatnonzero(slack.min(axis=1) < -noise)
        row = np.repeat(rows, min(_CUTS_A_ROW, count))
        scenario = np.argsort(slack[rows])[:, :_CUTS_A_ROW].ravel()
        is_violated = slack[row, scenario] < -noise[row]
        return self._cuts(row[is_violated], scenario[is_violated])

    def _cuts(self, row: Ints, scenario: Ints) -> Cuts:
        keys, cuts = scenario * self.g.shape[0] + row, np.arange(len(row))
        is_changed = np.isin(keys, self.h_keys)
        places = np.searchsorted(self.h_keys, keys[is_changed])
        picks = sparse(cuts[is_changed], places, 1.0, (len(row), len(self.h_keys)))
        own = sp.csr_array(self.g[row] + picks @ self.h)
        factors = np.einsum("ci,cij->cj", _times(own, self.u, self.equalities[scenario]), self.k[scenario])
        sizes, slots = abs(self.g[row]) @ self.units, self.slots[scenario]
        factors *= abs(factors) * (abs(self.d) @ self.units)[slots] > RESOLUTION * sizes[:, None]
        shared = sp.csr_array(own + _scattered(factors, slots, self.d.shape[0]) @ self.d)
        return Cuts.plain(shared, sizes * ~self.is_equality[row], -1 - keys, self.points[scenario])


def determined(problem: TwoStage, rows: Rows, base: Floats, origin: Floats) -> Determined | None:
    """``None`` unless the equalities determine all that the rows see of the recourse, and the arrays fit the limit."""
    polytope, limit, count = problem.region.joint, problem.settings.max_size, problem.scenario_count
    if not polytope.is_discrete or count * (len(rows) + len(rows.units)) > limit:
        return None
    at_base = sp.csr_array(rows.at(base))
    if (found := _inverse(rows, at_base)) is None:
        return None
    square, columns, factors = found
    points = problem.listed()
    shift = _repeated(polytope.scenario(polytope.lower) - base, points.shape[0])
    moves = sp.csr_array(points @ polytope.image[:, 1:].T) + shift
    g = stack([at_base[~square], -at_base[~square & rows.equality]])
    others = replace(rows, matrix=stack([rows.matrix[~square], -rows.matrix[~square & rows.equality]]))
    rows_by_entry = (abs(rows).given(rows.units, len(base) + 1)[:, 1:] > 0).sum(axis=0)
    if rows_by_entry @ (moves != 0).sum(axis=0) > limit / 10:
        return None
    (d, d_keys), (h, h_keys) = _changes(rows.take(square), moves), _changes(others, moves)
    scenario, equality = np.divmod(d_keys, len(columns))
    touched, equality = np.unique(equality, return_inverse=True)
    place = np.arange(len(scenario)) - np.searchsorted(scenario, scenario)
    size = int(place.max(initial=0)) + 1
    if max(len(rows.units) * len(touched), points.shape[0] * size**2 * 10) > limit:
        return None
    u = np.zeros((len(rows.units), len(touched) + 1))
    u[columns, :-1] = factors.solve(1.0 * (np.arange(len(columns))[:, None] == touched))
    slots = np.full((points.shape[0], size), len(scenario))
    slots[scenario, place] = np.arange(len(scenario))
    d, equalities = stack([d, sp.csr_array((1, d.shape[1]))]), np.append(equality, len(touched))[slots]
    du = _times(d[slots.ravel()], u, np.repeat(equalities, size, axis=0))
    coupling = np.eye(size) + du.reshape(-1, size, size)
    charge(1e-2 + 3e-8 * u.size + 2e-5 * len(slots))
    # Where a scenario makes the equalities singular, as an outage that splits a grid does, it is left to a copy.
    largest = abs(coupling).max(axis=(1, 2), initial=1)
    if not (kept := np.linalg.svd(coupling, compute_uv=False)[:, -1] > TOLERANCE * largest).any():
        return None
    k = -np.linalg.inv(coupling[kept])
    h_scenario, h_row = np.divmod(h_keys, max(g.shape[0], 1))
    h_keys = (np.cumsum(kept) - 1)[h_scenario] * g.shape[0] + h_row
    h, h_keys = h[kept[h_scenario]], h_keys[kept[h_scenario]]
    points = sp.csr_array(points + _repeated(polytope.lower - origin, points.shape[0]))[kept]
    is_equality = np.append(rows.equality[~square], rows.equality[~square & rows.equality])
    return Determined(g, is_equality, rows.units, u, k, d, slots[kept], equalities[kept], h, h_keys, points)


def _inverse(rows: Rows, at_base: Sparse) -> tuple[Bools, Ints, Any] | None:
    """Mark as many independent equalities as there are, with as many columns of the recourse, and factorise them.

    The simplex method finds those, for a right-hand side that needs them all. A direction that the equalities leave
    open, such as a shift of all angles, must change no row in any scenario. A random one stands for them all.
    """
    recourse = np.intersect1d(np.flatnonzero(rows.is_recourse), rows.column[rows.matrix.indices])
    if not len(recourse) or 2 * rows.equality.sum() < len(recourse):
        return None
    matrix, random = at_base[rows.equality][:, recourse], np.random.default_rng(0)
    direction = np.zeros(len(rows.units))
    direction[recourse] = random.uniform(1, 2, len(recourse)) * rows.units[recourse]
    system = Program.from_sides(
        np.zeros(len(recourse)), matrix, matrix @ direction[recourse], rows.equality[rows.equality]
    )
    solver = highs.load(system.in_units(rows.units[recourse])[0], highs.SIMPLEX)
    if highs.run(solver) != highs.Status.kOptimal or not len(basic := highs.basic_variables(solver)):
        return None
    square, columns = rows.equality.copy(), recourse[np.sort(basic[basic >= 0])]
    square[np.flatnonzero(rows.equality)[-1 - basic[basic < 0]]] = False
    if not len(columns):
        return None
    factors = splu(sp.csc_array(at_base[square][:, columns]))
    direction[columns] = 0.0
    direction[columns] = -factors.solve(at_base[square] @ direction)
    depth = int(rows.coordinate.max()) + 1
    gross = abs(rows).given(rows.units * rows.is_recourse, depth)
    left = abs(rows.given(direction, depth)) - ACCURACY * gross
    return None if (left.data > 0).any() else (square, columns, factors)


def _changes(rows: Rows, moves: Sparse) -> tuple[Sparse, Ints]:
    """What each scenario's ``moves`` add to each row that they change, and the keys ``scenario * rows + row``."""
    entries, height = sp.coo_array(rows.matrix), rows.matrix.shape[0]
    by_entry = sp.csr_array(sp.vstack([sp.csr_array((1, moves.shape[0])), moves.T], format="csr"))
    owner, move = gather(by_entry, rows.coordinate[entries.col])
    keys, place = np.unique(
        by_entry.indices[move].astype(np.intp) * height + entries.row[owner], return_inverse=True
    )
    values = entries.data[owner] * by_entry.data[move]
    return sparse(place, rows.column[entries.col[owner]], values, (len(keys), len(rows.units))), keys


def _times(matrix: Sparse, u: Floats, columns: Ints) -> Floats:
    """``matrix[r] @ u[:, columns[r]]`` for each row ``r``."""
    row, result = entry_rows(matrix), np.zeros(columns.shape)
    np.add.at(result, row, matrix.data[:, None] * u[matrix.indices[:, None], columns[row]])
    return result


def _scattered(values: Floats, columns: Ints, width: int) -> Sparse:
    """The matrix whose row ``r`` has ``values[r]`` in ``columns[r]``."""
    row = np.repeat(np.arange(len(values)), values.shape[1])
    return sparse(row, columns.ravel(), values.ravel(), (len(values), width))


def _repeated(row: Floats, times: int) -> Sparse:
    return sp.csr_array(np.ones((times, 1))) @ sp.csr_array(row[None])

"""Interval splitting with an RLT at each node, for continuous sets whose vertices are not enough."""

import heapq
import math
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcert.core.arrays import Floats, sparse, sum_by, with_one
from cvxcert.core.lp import ParametricLP
from cvxcert.core.region import Polytope, Region, plain_polytope
from cvxcert.core.tensor import Tensor
from cvxcert.presolve.presolved import DualProblem, PresolvedLP
from cvxcert.relax.rlt import RltModel, rlt_of
from cvxcert.relax.sparsity import local_pattern, point_of, products_in
from cvxcert.scenarios.branching import propagate
from cvxcert.search.bounds.rlt_solve import RltSolution, solve_relaxation
from cvxcert.search.state import Search
from cvxcert.solvers import maximise_linear
from cvxcert.solvers.inner_lp import InnerLP
from cvxcert.solvers.settings import Settings

_NARROWEST = 1e-9  # of a coordinate's whole range
_FULL_UP_TO = 20_000  # products


def bound_by_splitting(search: Search, d: PresolvedLP, settings: Settings) -> float:
    """Split the part with the highest bound until every part's bound suffices."""
    polytope, t = d.polytope, d.lp.tensor
    # With the constraints fixed, the RLT is exact in the costs. They only need splitting if that never happens.
    never_fixed = (d.lp.in_constraints() & ~polytope.binary).any()
    splittable = d.lp.in_constraints() | polytope.binary | (never_fixed & ~d.lp.only_in_constants())
    warm = InnerLP(d.lp, polytope.magnitudes()) if (t.is_bilinear).any() else None
    order, finished = count(), -math.inf
    parts = [(-math.inf, next(order), polytope.lower, polytope.upper, 0)]
    while parts and not search.suffices(-parts[0][0]) and not settings.expired():
        inherited, _, lower, upper, depth = heapq.heappop(parts)
        part = replace(polytope, lower=lower, upper=upper)
        bound, errors = _bound_part(search, d, part, warm, settings)
        bound = min(bound, -inherited)
        widths = splittable * (upper - lower) / np.maximum(polytope.upper - polytope.lower, 1e-300)
        if search.suffices(bound) or widths.max(initial=0) <= _NARROWEST:
            finished = max(finished, bound)
            if bound == math.inf:
                break  # no more splitting can make the whole finite
            continue
        # Errors say where to split, but only splitting the widest now and then makes every width shrink.
        scores = errors * (widths > _NARROWEST)
        k = int(np.argmax(scores if depth % 4 < 3 and scores.any() else widths))
        middle, is_k = (lower[k] + upper[k]) / 2, np.arange(len(lower)) == k
        low_end, high_start = (0.0, 1.0) if polytope.binary[k] else (middle, middle)
        for half in ((lower, np.where(is_k, low_end, upper)), (np.where(is_k, high_start, lower), upper)):
            if narrowed := propagate(polytope, *half):
                heapq.heappush(parts, (-bound, next(order), *narrowed, depth + 1))
    return max(finished, -parts[0][0]) if parts else finished


def _bound_part(
    search: Search, d: PresolvedLP, part: Polytope, warm: InnerLP | None, settings: Settings
) -> tuple[float, Floats]:
    """A bound on one part, and how much of its error is due to each coordinate."""
    middle, half = (part.lower + part.upper) / 2, (part.upper - part.lower) / 2
    k = np.arange(part.size) + 1
    # Coordinates from -1 to 1 keep a narrow part well conditioned.
    change = sparse(np.r_[0, k, k], np.r_[0, 0 * k, k], np.r_[1.0, middle, half], (part.size + 1,) * 2)
    reach = part.free.astype(float)
    centred = replace(
        part, lower=-reach, upper=reach, rows=part.rows @ change, binary=np.zeros(part.size, bool)
    )
    lp, units = replace(d.lp, tensor=d.lp.tensor.substitute(change)), d.dual.units
    _visit_near(search, part, middle, settings)

    def bound_of(dual: DualProblem, polytope: Polytope) -> RltSolution:
        relaxed = _relax(dual, polytope, settings)
        if relaxed.values is not None and relaxed.bound < math.inf:
            s = point_of(relaxed.relaxation, relaxed.values)[1][: part.size]
            _visit_near(search, part, middle + half * np.clip(s, -1, 1), settings)
        return relaxed

    second_order, coupling = math.inf, np.zeros(part.size)
    if warm is not None and math.isfinite(warm.value(middle)):
        t = lp.tensor.where(lp.tensor.is_bilinear)
        coupling = sum_by(
            t.coordinate - 1, abs(t.value) * units.column[t.column] / units.row[t.row], part.size
        )
        expanded, wider = _expanded(lp, centred, warm.solution())
        second_order = bound_of(DualProblem.plain(expanded, wider), wider).bound
        if search.suffices(second_order):
            return second_order, coupling
    relaxed = bound_of(replace(DualProblem.plain(lp, centred), units=units), centred)
    if relaxed.values is None or second_order <= relaxed.bound:
        return min(second_order, relaxed.bound), coupling
    return relaxed.bound, _product_errors(relaxed.relaxation, relaxed.values, units.column)


def _relax(dual: DualProblem, polytope: Polytope, settings: Settings) -> RltSolution:
    is_small = dual.bilinear.tensor.shape[1] * polytope.size <= _FULL_UP_TO
    reach = None if is_small else local_pattern(dual.bilinear)
    return solve_relaxation(rlt_of(dual.bilinear, polytope, reach, settings.max_size), dual, settings)


def _product_errors(relaxation: RltModel, values: Floats, column_units: Floats) -> Floats:
    u, z = point_of(relaxation, values)
    t = relaxation.bilinear.tensor
    t = t.where(t.is_bilinear)
    misses = products_in(relaxation, values, t) - u[t.column] * z[t.coordinate - 1]
    return sum_by(t.coordinate - 1, abs(t.value * misses) * column_units[t.row], len(z))


def _visit_near(search: Search, part: Polytope, z: Floats, settings: Settings) -> None:
    rounded: Floats | None = np.where(part.binary, np.round(z), z)
    if not part.contains(np.where(part.binary, np.round(z), z)):
        rounded = maximise_linear(part, z - (part.lower + part.upper) / 2, settings.builtin())
    if rounded is not None:
        search.visit(part, rounded)


def _expanded(lp: ParametricLP, centred: Polytope, centre: Floats) -> tuple[ParametricLP, Polytope]:
    """A restriction of ``lp`` in which the scenario multiplies no recourse, and which errs to second order.

    ``s * y`` is ``s * centre`` plus at most ``abs(y - centre)``. An inequality gives up that much. An equality
    takes it as a new uncertain term, which a recourse that is continuous in it meets at a fixed point.
    """
    t, y = lp.tensor, with_one(centre)
    height, width, depth = t.shape
    coupled = t.is_bilinear
    plain, mixed = t.where(~coupled), t.where(coupled)
    columns, column_place = np.unique(mixed.column, return_inverse=True)
    is_equality = lp.equality[mixed.row] & (mixed.row > 0)
    equalities = np.unique(mixed.row[is_equality])
    n, m = len(columns), len(equalities)
    distance, reserve = width + np.arange(n), width + n + np.arange(m)
    reserve_rows = height + 2 * n + np.arange(m)
    giving_row = np.where(is_equality, height + 2 * n + np.searchsorted(equalities, mixed.row), mixed.row)

    parts: list[tuple[Any, ...]] = [
        (plain.row, plain.column, plain.coordinate, plain.value),
        (mixed.row, 0, mixed.coordinate, mixed.value * y[mixed.column]),
        (giving_row, distance[column_place], 0, np.where(mixed.row == 0, 1, -1) * abs(mixed.value)),
        (equalities, reserve, depth + np.arange(m), 1.0),
        (reserve_rows, reserve, 0, 1.0),
    ]
    for rows, sign in ((height + np.arange(n), 1.0), (height + n + np.arange(n), -1.0)):
        parts += [(rows, distance, 0, 1.0), (rows, columns, 0, -sign), (rows, 0, 0, sign * y[columns])]
    i, j, k, values = (
        np.concatenate(axis) for axis in zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
    )
    expanded = ParametricLP(
        tensor=Tensor.of(i, j, k, values, (height + 2 * n + m, width + n + m, depth + m)),
        equality=np.append(lp.equality, np.zeros(2 * n + m, bool)),
        nonneg=np.append(lp.nonneg, np.ones(n + m, bool)),
        first_stage=np.zeros(width + n + m, bool),
        row_names=(*lp.row_names, *["distance"] * (2 * n + m)),
        column_names=(*lp.column_names, *["distance"] * (n + m)),
    )
    disturbances = plain_polytope(-np.ones(m), np.ones(m), ["disturbance"] * m)
    return expanded, Region((replace(centred, image=sp.csr_array((0, depth))), disturbances)).joint

"""Interval splitting with an RLT at each node, for continuous sets whose vertices are not enough."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcert.core.arrays import Floats, sparse, sum_by, with_one
from cvxcert.core.lp import ParametricLP
from cvxcert.core.region import Polytope, Region, plain_polytope
from cvxcert.core.tensor import Tensor
from cvxcert.engine.bound import Bound, empty
from cvxcert.engine.parts import Split
from cvxcert.engine.tree import Node, Tree
from cvxcert.presolve.dual_cuts import add_dual_cuts
from cvxcert.presolve.presolved import DualProblem, PresolvedLP
from cvxcert.relax.rlt import RltModel, rlt_of
from cvxcert.relax.sparsity import local_pattern, point_of, products_in
from cvxcert.search.bounds.rlt_solve import RltSolution, size_limit, solve_relaxation
from cvxcert.search.context import Context
from cvxcert.search.continuous.turns import grow_tree
from cvxcert.search.state import Search
from cvxcert.search.strategy import Steps
from cvxcert.solvers.geometry import maximise_linear
from cvxcert.solvers.inner.lp import InnerLP
from cvxcert.solvers.settings import Settings

_NARROWEST = 1e-9  # of a coordinate's whole range
_FULL_UP_TO = 20_000  # products
_QUICK_UP_TO = 2_000  # entries of an RLT that takes less than a turn or two


def spatial_branch_and_bound(context: Context) -> Steps:
    search, presolved = context.search, add_dual_cuts(context.forms.presolved_on_vertices)
    closer = IntervalBounds(search, presolved)
    products = len(presolved.lp.tensor.value) * presolved.polytope.size
    yield from grow_tree(
        context,
        Tree([closer.close], search.can_prune),
        "splitting",
        dimension=int(closer.splittable.sum()),
        has_slow_nodes=products > _QUICK_UP_TO and context.settings.solver == "HIGHS",
    )


class IntervalBounds:
    """Bounds a part by its RLT, and splits the coordinate whose products that relaxes most."""

    def __init__(self, search: Search, presolved: PresolvedLP) -> None:
        self.search, self.presolved = search, presolved
        lp, polytope = presolved.lp, presolved.polytope
        # With the constraints fixed, the RLT is exact in the costs. They only need splitting if that never happens.
        never_fixed = (lp.in_constraints() & ~polytope.binary).any()
        self.splittable = lp.in_constraints() | polytope.binary | (never_fixed & ~lp.only_in_constants())
        self._inner = InnerLP(lp, polytope.magnitudes()) if lp.tensor.is_bilinear.any() else None

    def close(self, node: Node) -> Bound:
        polytope = self.presolved.polytope
        bounds = node.part.bounds_in(polytope)
        if bounds is None or (bounds := polytope.narrowed_to_balls(*bounds)) is None:
            return empty(node.part)
        lower, upper = bounds
        part = replace(polytope, lower=lower, upper=upper)
        value, errors = _bound_part(self.search, self.presolved, part, self._inner, self.search.settings)
        widths = self.splittable * (upper - lower) / np.maximum(polytope.upper - polytope.lower, 1e-300)
        if widths.max(initial=0) <= _NARROWEST:
            return Bound(value, "splitting", part=node.part)
        # Errors say where to split, but only splitting the widest now and then makes every width shrink.
        scores = errors * (widths > _NARROWEST)
        k = int(np.argmax(scores if node.part.depth % 4 < 3 and scores.any() else widths))
        middle = (lower[k] + upper[k]) / 2
        split = Split("coordinate", k) if polytope.binary[k] else Split("coordinate", k, middle, middle)
        return Bound(value, "splitting", part=node.part, split=split)


def _bound_part(
    search: Search, d: PresolvedLP, part: Polytope, warm: InnerLP | None, settings: Settings
) -> tuple[float, Floats]:
    """A bound on one part, and how much of its error is due to each coordinate."""
    middle, half = (part.lower + part.upper) / 2, (part.upper - part.lower) / 2
    k = np.arange(part.size) + 1
    # Coordinates from -1 to 1 keep a narrow part well conditioned.
    change = sparse(np.r_[0, k, k], np.r_[0, 0 * k, k], np.r_[1.0, middle, half], (part.size + 1,) * 2)
    reach = part.free.astype(float)
    balls = tuple(ball.substitute(change) for ball in part.balls)
    centred = replace(
        part,
        lower=-reach,
        upper=reach,
        rows=part.rows @ change,
        binary=np.zeros(part.size, bool),
        balls=balls,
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
        expanded, wider = second_order_restriction(lp, centred, warm.solution())
        second_order = bound_of(DualProblem.plain(expanded, wider), wider).bound
        if search.can_prune(second_order):
            return second_order, coupling
    relaxed = bound_of(DualProblem.plain(lp, centred, units), centred)
    if relaxed.values is None or second_order <= relaxed.bound:
        return min(second_order, relaxed.bound), coupling
    return relaxed.bound, _product_errors(relaxed.relaxation, relaxed.values, units.column)


def _relax(dual: DualProblem, polytope: Polytope, settings: Settings) -> RltSolution:
    is_small = dual.bilinear.tensor.shape[1] * polytope.size <= _FULL_UP_TO
    reach = None if is_small else local_pattern(dual.bilinear)
    return solve_relaxation(rlt_of(dual.bilinear, polytope, reach, size_limit(settings)), dual, settings)


def _product_errors(relaxation: RltModel, values: Floats, column_units: Floats) -> Floats:
    u, z = point_of(relaxation, values)
    t = relaxation.bilinear.tensor
    t = t.where(t.is_bilinear)
    misses = products_in(relaxation, values, t) - u[t.column] * z[t.coordinate - 1]
    return sum_by(t.coordinate - 1, abs(t.value * misses) * column_units[t.row], len(z))


def _visit_near(search: Search, part: Polytope, z: Floats, settings: Settings) -> None:
    nearest = part.pulled_into_balls(np.where(part.binary, np.round(z), z))
    rounded: Floats | None = nearest
    if not part.contains(nearest):
        rounded = maximise_linear(part, z - (part.lower + part.upper) / 2, settings.builtin())
    if rounded is not None:
        search.evaluate(part, rounded)


def second_order_restriction(
    lp: ParametricLP, centred: Polytope, centre: Floats
) -> tuple[ParametricLP, Polytope]:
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

"""Interval splitting with an RLT at each node, for continuous sets whose vertices are not enough."""

import math
from dataclasses import replace
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcert.duality.presolve.dual_cuts import add_dual_cuts
from cvxcert.duality.presolve.presolved import DualProblem, PresolvedLP
from cvxcert.duality.rlt.products import RltModel, rlt_of
from cvxcert.duality.rlt.solve import RltSolution, size_limit, solve_relaxation
from cvxcert.duality.rlt.sparsity import local_pattern, point_of, products_in
from cvxcert.engine.bound import Bound, empty
from cvxcert.engine.parts import Split
from cvxcert.engine.pausing import INSTANT, in_pauses
from cvxcert.engine.scheduler import Steps, in_turns
from cvxcert.engine.settings import Settings
from cvxcert.engine.tree import Node, Tree
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Floats, sparse, sum_by
from cvxcert.model.lp import ParametricLP
from cvxcert.model.region import Polytope, Region, plain_polytope
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import ACCURACY, TINY
from cvxcert.recourse.state import BoundState
from cvxcert.search.context import SearchContext
from cvxcert.uncertainty.geometry import maximise_linear

_FULL_UP_TO = 20_000  # products


def grow_tree(context: SearchContext, tree: Tree, method: str, *, has_slow_nodes: bool) -> Steps:
    """Run a spatial branch and bound in turns, and report its bound after each."""
    search = context.search
    # No more splitting can make the whole finite once a narrowest part has no bound.
    nodes = takewhile(lambda node: node.outcome != "leaf" or node.bound.value < math.inf, tree.run())
    turns = (True for _ in in_turns(nodes, context.settings.expired))
    while (yield from in_pauses(partial(next, turns, False), has_slow_nodes)):
        value = tree.bound()
        if value < search.bound.value and (value > -math.inf or search.attained == -math.inf):
            context.update_bound(Bound(value, method), f"{method}, {tree.count:,} nodes")
        yield None


def spatial_branch_and_bound(context: SearchContext) -> Steps:
    search, presolved = context.search, add_dual_cuts(context.forms.presolved_on_vertices)
    tree = Tree([IntervalBounds(search, presolved).close], search.can_prune)
    products = len(presolved.lp.tensor.value) * presolved.polytope.size
    is_slow = products > INSTANT and context.settings.solver == "HIGHS"
    yield from grow_tree(context, tree, "splitting", has_slow_nodes=is_slow)


class IntervalBounds:
    """Bounds a part by its RLT, and splits the coordinate whose products that relaxes most."""

    def __init__(self, search: BoundState, presolved: PresolvedLP) -> None:
        self.search, self.presolved = search, presolved
        lp, polytope = presolved.lp, presolved.polytope
        # With the constraints fixed, the RLT is exact in the costs. They only need splitting if that never happens.
        never_fixed = (lp.in_constraints() & ~polytope.binary).any()
        self.splittable = lp.in_constraints() | polytope.binary | (never_fixed & ~lp.only_in_constants())

    def close(self, node: Node) -> Bound:
        polytope = self.presolved.polytope
        bounds = node.part.bounds_in(polytope)
        if bounds is None or (bounds := polytope.narrowed_to_balls(*bounds)) is None:
            return empty(node.part)
        lower, upper = bounds
        part = polytope.within(lower, upper)
        value, errors = _bound_part(self.search, self.presolved, part, node.part.depth)
        widths = self.splittable * (upper - lower) / np.maximum(polytope.upper - polytope.lower, TINY)
        if widths.max(initial=0) <= ACCURACY:
            return Bound(value, "splitting", part=node.part)
        # Errors say where to split, but only splitting the widest now and then makes every width shrink.
        scores = errors * (widths > ACCURACY)
        k = int(np.argmax(scores if node.part.depth % 4 < 3 and scores.any() else widths))
        at = (lower + upper) / 2
        if value == math.inf and not polytope.binary[k]:
            # Where a coefficient vanishes the LP may be infeasible, or else its rows may have no slack.
            zeros = _zeros(self.presolved.lp.tensor, k)
            if len(zeros := zeros[abs(zeros - at[k]) < (upper[k] - lower[k]) / 3]):
                at[k] = zeros[abs(zeros - at[k]).argmin()]
                _visit_near(self.search, part, at, self.search.settings)
        split = Split("coordinate", k) if polytope.binary[k] else Split("coordinate", k, at[k], at[k])
        return Bound(value, "splitting", part=node.part, split=split)


def _zeros(t: Tensor, k: int) -> Floats:
    """The values of coordinate ``k``, with the others at 0, at which a coefficient that it moves is 0."""
    moved = t.where(t.is_bilinear & (t.coordinate == k + 1))
    return np.asarray(-_constant_parts(t, moved) / moved.value)


def _constant_parts(t: Tensor, entries: Tensor) -> Floats:
    """For each of ``entries``, the coefficient of its row and column with all coordinates at 0."""
    constants = t.at(np.zeros(t.shape[2] - 1))
    return np.asarray(constants[entries.row, entries.column]) if len(entries.row) else np.zeros(0)


def _bound_part(search: BoundState, d: PresolvedLP, part: Polytope, depth: int) -> tuple[float, Floats]:
    """A bound on one part, and how much of its error is due to each coordinate."""
    settings, middle, half = search.settings, (part.lower + part.upper) / 2, (part.upper - part.lower) / 2
    k = np.arange(part.size) + 1
    # Coordinates from -1 to 1 keep a narrow part well conditioned.
    change = sparse(np.r_[0, k, k], np.r_[0, 0 * k, k], np.r_[1.0, middle, half], (part.size + 1,) * 2)
    reach = part.free.astype(float)
    balls = tuple(ball.substitute(change) for ball in part.balls)
    rows, no_binaries = part.rows @ change, np.zeros(part.size, bool)
    centred = replace(part.within(-reach, reach), rows=rows, binary=no_binaries, balls=balls)
    lp, units = replace(d.lp, tensor=d.lp.tensor.substitute(change)), d.dual.units
    _visit_near(search, part, middle, settings)

    def bound_of(dual: DualProblem, polytope: Polytope) -> RltSolution:
        relaxed = _relax(dual, polytope, settings)
        if relaxed.values is not None and relaxed.bound < math.inf:
            s = point_of(relaxed.relaxation, relaxed.values)[1][: part.size]
            _visit_near(search, part, middle + half * np.clip(s, -1, 1), settings)
        return relaxed

    def restricted(side: float) -> float:
        expanded, wider = second_order_restriction(lp, centred, side)
        return bound_of(DualProblem.plain(expanded, wider), wider).bound

    t = lp.tensor.where(lp.tensor.is_bilinear)
    coupling = sum_by(t.coordinate - 1, abs(t.value) * units.column[t.column] / units.row[t.row], part.size)
    second_order = restricted(0.0) if len(t.value) else math.inf
    if search.can_prune(second_order):
        return second_order, coupling
    relaxed = bound_of(DualProblem.plain(lp, centred, units), centred)
    if len(t.value) and second_order == relaxed.bound == math.inf:
        second_order = restricted(1.0 if depth % 2 else -1.0)
    if relaxed.values is None or second_order <= relaxed.bound:
        return min(second_order, relaxed.bound), coupling
    return relaxed.bound, _product_errors(relaxed.relaxation, relaxed.values, units.column)


def _relax(dual: DualProblem, polytope: Polytope, settings: Settings) -> RltSolution:
    charge(7e-3)  # to build it and bring it to units; the solve is charged where it runs
    is_small = dual.bilinear.tensor.shape[1] * polytope.size <= _FULL_UP_TO
    reach = None if is_small else local_pattern(dual.bilinear)
    return solve_relaxation(rlt_of(dual.bilinear, polytope, reach, size_limit(settings)), dual, settings)


def _product_errors(relaxation: RltModel, values: Floats, column_units: Floats) -> Floats:
    u, z = point_of(relaxation, values)
    t = relaxation.bilinear.tensor
    t = t.where(t.is_bilinear)
    misses = products_in(relaxation, values, t) - u[t.column] * z[t.coordinate - 1]
    return sum_by(t.coordinate - 1, abs(t.value * misses) * column_units[t.row], len(z))


def _visit_near(search: BoundState, part: Polytope, z: Floats, settings: Settings) -> None:
    nearest = part.pulled_into_balls(np.where(part.binary, np.round(z), z))
    rounded: Floats | None = nearest
    if not part.contains(nearest):
        rounded = maximise_linear(part, z - (part.lower + part.upper) / 2, settings.builtin())
    if rounded is not None:
        search.evaluate(part, rounded)


def second_order_restriction(
    lp: ParametricLP, centred: Polytope, side: float
) -> tuple[ParametricLP, Polytope]:
    """A restriction of ``lp`` in which ``s`` in [-1, 1] multiplies only Variables that need not follow it.

    Give each such ``y`` a centre ``c``, and ``over >= max(y - c, 0)`` and ``under >= max(c - y, 0)``. Then

        s * y = anchor * y + (s - anchor) * c + error,
        -(1 + anchor) * over - (1 - anchor) * under <= error <= (1 - anchor) * over + (1 + anchor) * under,

    and the error is of second order in the width of the part. An inequality gives up its worst error. An equality
    takes it as a new uncertain term between ``-fall`` and ``rise``, which a recourse that is continuous in that
    term meets at a fixed point.

    With ``side`` 0 each anchor is 0, which makes the errors smallest. But they then have both signs, and a row
    with no slack at an end of the part, such as ``p * y >= 0`` at ``p = 0``, is missed however narrow the part is.
    With ``side`` -1 or 1 the anchor is the end at which the coefficient of ``y`` is least or greatest in size.
    """
    t = lp.tensor
    height, width, depth = t.shape
    plain, mixed = t.where(~t.is_bilinear), t.where(t.is_bilinear)
    anchor = side * np.where(_constant_parts(t, mixed) * mixed.value < 0, -1.0, 1.0)
    columns, place = np.unique(mixed.column, return_inverse=True)
    is_equality = lp.equality[mixed.row] & (mixed.row > 0)
    equalities = np.unique(mixed.row[is_equality])
    n, m = len(columns), len(equalities)
    centre, over, under = width + np.arange(3 * n).reshape(3, n)
    rise, fall = width + 3 * n + np.arange(2 * m).reshape(2, m)
    over_rows, under_rows = height + np.arange(2 * n).reshape(2, n)
    rise_rows, fall_rows = height + 2 * n + np.arange(2 * m).reshape(2, m)

    # The rows that pay for a positive error, and for a negative one; -1 where it does no harm.
    own = np.searchsorted(equalities, mixed.row)
    rising = np.where(is_equality, height + 2 * n + own, np.where(mixed.row == 0, 0, -1))
    falling = np.where(is_equality, height + 2 * n + m + own, np.where(mixed.row > 0, mixed.row, -1))
    parts: list[tuple[Any, ...]] = [
        plain.entries,
        (mixed.row, mixed.column, 0, mixed.value * anchor),
        (mixed.row, centre[place], 0, -mixed.value * anchor),
        (mixed.row, centre[place], mixed.coordinate, mixed.value),
    ]
    for rows, sign in ((rising, 1.0), (falling, -1.0)):
        for distance, direction in ((over, sign), (under, -sign)):
            error = (abs(mixed.value) - direction * mixed.value * anchor) * (rows >= 0)
            parts.append((np.maximum(rows, 0), distance[place], 0, np.where(rows == 0, error, -error)))
    for rows, distance, sign in ((over_rows, over, 1.0), (under_rows, under, -1.0)):
        parts += [(rows, distance, 0, 1.0), (rows, columns, 0, -sign), (rows, centre, 0, sign)]
    for rows, reach, sign in ((rise_rows, rise, 1.0), (fall_rows, fall, -1.0)):
        parts += [(rows, reach, 0, 1.0), (equalities, reach, 0, sign / 2)]
        parts.append((equalities, reach, depth + np.arange(m), 0.5))
    shape = (height + 2 * (n + m), width + 3 * n + 2 * m, depth + m)
    expanded = ParametricLP(
        tensor=Tensor.joined(parts, shape),
        equality=np.append(lp.equality, np.zeros(2 * (n + m), bool)),
        nonneg=np.r_[lp.nonneg, np.zeros(n, bool), np.ones(2 * (n + m), bool)],
        first_stage=np.zeros(shape[1], bool),
        row_names=(*lp.row_names, *["error"] * (shape[0] - height)),
        column_names=(*lp.column_names, *["error"] * (shape[1] - width)),
    )
    disturbances = plain_polytope(-np.ones(m), np.ones(m), ["disturbance"] * m)
    return expanded, Region((replace(centred, image=sp.csr_array((0, depth))), disturbances)).joint

"""Remove the residuals from a proof whose values come from a solver.

What the checker asks of a solution, of a leaf or of an RLT's weights is a system of linear equations and inequalities
in those values. This module writes that system down, and ``ExactSystem`` moves the values until it holds exactly.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from flint import fmpq

from cvxcert.checker.check import ProofState
from cvxcert.checker.check_enumeration import ScenarioIndex, Vertex, bounds_by_solution, doubles_in
from cvxcert.checker.check_policy import factors_in
from cvxcert.checker.format.content import (
    Leaf,
    ListedProof,
    PolicyProof,
    Proof,
    RltProof,
    TreeProof,
    Value,
    WeightedProduct,
)
from cvxcert.checker.rational.affine import Affine, Unproved, affine_rows, matrix_of, scaled
from cvxcert.checker.rational.domain import Domain, exact_image
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number, to_rational
from cvxcert.checker.rules.elastic import elastic
from cvxcert.checker.rules.ranges import PASSES, Ranges, multiplier_ranges, sign_ranges
from cvxcert.checker.substitution import decided
from cvxcert.checker.tree.leaf import finite_ends
from cvxcert.checker.tree.part import NodeRanges
from cvxcert.checker.tree.walk import TreeWalk
from cvxcert.engine.settings import Settings
from cvxcert.model.arrays import Floats
from cvxcert.model.scaling import scaling_of
from cvxcert.model.tolerances import ACCURACY, TOLERANCE
from cvxcert.prover.budget import ProofForecast
from cvxcert.solvers.exact_system import (
    DESIGN_SLACK,
    LEAST_SLACK,
    ExactSystem,
    Form,
    NoExactSolution,
    combined,
    exact,
)

AnyProof = TypeVar("AnyProof", bound=Proof)
Function = dict[int, Form]  # affine in the scenario, by coordinate; its coefficients are unknown

_ONE: Form = {0: fmpq(1)}


def made_exact(state: ProofState, proof: Proof, limit: Number, settings: Settings) -> Proof:
    """``proof``, with values that prove at most ``limit`` and loosen no row."""
    proof = through_steps(state, proof, settings)
    if isinstance(proof, RltProof):
        return exact_rlt(state, proof, limit, settings)[0]
    rows = SymbolicRows(decided(state.lp, state.statement.design), state.domain)
    if isinstance(proof, ListedProof):
        return _exact_solutions(state, rows, proof, limit, settings)
    return _exact_leaves(state, rows, proof, limit, settings) if isinstance(proof, TreeProof) else proof


def through_steps(state: ProofState, proof: AnyProof, settings: Settings) -> AnyProof:
    """Take ``state`` through the steps of ``proof``, and make exact the proofs of feasibility that they hold."""
    steps = []
    for step in proof.steps:
        if step.proof is None:
            state.take(step)
        else:
            violation = replace(state, lp=elastic(state.lp, [(i, weight) for i, weight in step.witness]))
            step = replace(step, proof=made_exact(violation, step.proof, 0, settings))
            state.lp = replace(state.lp, feasible=True)
        steps.append(step)
    if state.loosening:  # the design breaks rows of its own, or balances add up only but for rounding
        raise NoExactSolution(state.lp.row_names[i] for i in state.loosening)
    return replace(proof, steps=steps)


@dataclass(frozen=True, eq=False)
class SymbolicRows:
    """The rows of an LP as functions of unknowns."""

    lp: ExactLP
    domain: Domain

    @cached_property
    def terms(self) -> dict[int, list[tuple[int, int, fmpq]]]:
        """By row: column, coordinate and coefficient."""
        rows = self.lp.rows.items()
        return {i: [(j, k, exact(a)) for j, f in row.items() for k, a in f.items()] for i, row in rows}

    @cached_property
    def coordinates(self) -> dict[int, list[int]]:
        return {i: self.lp.coordinates_in(i) for i in self.lp.rows}

    @cached_property
    def magnitudes(self) -> Floats:
        return np.asarray(abs(np.array([self.domain.lower, self.domain.upper], float)).max(axis=0))

    @cached_property
    def units(self) -> dict[str, dict[int, float]]:
        """The typical size of each ``"row"`` and of each ``"column"``."""
        units = scaling_of(self.lp.rounded(len(self.magnitudes) - 1).tensor, self.magnitudes)
        return {
            "row": dict(zip(self.lp.rows, units.row.tolist(), strict=True)),
            "column": dict(zip(self.lp.columns, units.column.tolist(), strict=True)),
        }

    def unknowns(
        self, system: ExactSystem, values: Mapping[int, Value], columns: Iterable[int]
    ) -> dict[int, Form]:
        """An unknown for each of these columns that stands in some row."""
        units, values, lp = self.units["column"], dict(values.items()), self.lp
        return {
            j: system.unknown(values.get(j, 0.0), units[j], nonneg=j in lp.nonneg)
            for j in columns
            if j and lp.columns[j]
        }

    def design(
        self, system: ExactSystem, values: Mapping[int, Value], movable: Iterable[int]
    ) -> dict[int, Form]:
        """Each value as a constant, or as an unknown that should stay a double if its column is ``movable``."""
        moving = self.unknowns(system, values, movable)
        system.stay_doubles.update(*moving.values())
        return {j: combined([(exact(y), _ONE)]) for j, y in values.items()} | moving

    def function(self, i: int, columns: Mapping[int, Function]) -> Function:
        """Row ``i``, where each column is a function of the scenario; a constant, if its coefficients vary."""
        terms = self.terms[i]
        return _function((k or m, a, form) for j, k, a in terms for m, form in columns.get(j, {}).items())

    def require_at(
        self, system: ExactSystem, y: Mapping[int, Form], scenarios: list[Vertex], limit: Number
    ) -> None:
        """Ask that in each of these scenarios, ``y`` meets every row and costs at most ``limit``."""
        points, y = [dict(scenario) for scenario in scenarios], {0: _ONE, **y}
        for i, terms in self.terms.items():
            used = self.coordinates[i]
            for values in {tuple(point.get(k, 0) for k in used) for point in points} if used else [()]:
                z = dict(zip(used, map(exact, values), strict=True))
                form = combined((a * z[k] if k else a, y[j]) for j, k, a in terms)
                if i:
                    system.require(form, self.lp.row_names[i], equality=i in self.lp.equalities)
                else:
                    system.require(combined([(exact(limit), _ONE), (-1, form)]))


def _function(terms: Iterable[tuple[int, fmpq, Form]]) -> Function:
    """The sum of ``a * form * z[k]`` over the terms ``(k, a, form)``."""
    parts = defaultdict(list)
    for k, a, form in terms:
        parts[k].append((a, form))
    return {k: combined(each) for k, each in parts.items()}


def _exact_solutions(
    state: ProofState, rows: SymbolicRows, proof: ListedProof, limit: Number, settings: Settings
) -> ListedProof:
    """Correct each solution that needs it for all of its scenarios together, or else for one at a time."""
    region, solutions, served_by = state.statement.region, list(proof.solutions), list(proof.served_by)

    def corrected(number: int, scenarios: list[Vertex]) -> Mapping[int, Value]:
        y = rows.unknowns(system := ExactSystem(), proof.solutions[number], rows.lp.columns)
        rows.require_at(system, y, scenarios, limit)
        try:
            system.solve(settings)
        except NoExactSolution as error:
            z = matrix_of([dict(scenarios[0])], region.joint.size + 1).toarray()[0, 1:]
            error.scenario = region.joint.scenario(z)
            raise
        return system.nonzero_values(y)

    forecast = ProofForecast(len(solutions), settings)
    listing = ScenarioIndex(region, proof, state.domain.meter)
    for number, places, proved in bounds_by_solution(state.evaluator(doubles_in(proof)), listing, proof):
        known = len(solutions)
        if proved.loosening or proved.bound > limit:
            try:
                solutions[number] = corrected(number, list(map(listing.scenario, places)))
            except Unproved:
                if len(places) == 1:
                    raise
                for place in places:
                    served_by[place] = len(solutions)
                    solutions.append(corrected(number, [listing.scenario(place)]))
                solutions[number] = {}
        forecast.note(1, solutions[number], *solutions[known:])
    return replace(proof, solutions=solutions, served_by=served_by)


def _greatest(system: ExactSystem, f: Function, box: Domain, sign: int = 1) -> Form:
    """At least the maximum of ``sign * f`` over the box."""
    ends = (
        system.maximum(*(combined([(sign * exact(end[k]), slope)]) for end in (box.lower, box.upper)))
        for k, slope in f.items()
    )
    return combined([(1, end) for end in ends])


def _require_open_sides(
    system: ExactSystem, rows: SymbolicRows, i: int, f: Function, box: Domain, ranges: Ranges
) -> None:
    """Where the multiplier of row ``i`` has no bound, ``f`` must not pass 0 on that side anywhere in the box."""
    (low, high), name = ranges[i], rows.lp.row_names[i]
    if low is None and high is None:
        moving = [slope for k, slope in f.items() if box.lower[k] < box.upper[k]]
        for form in (*moving, combined((exact(box.lower[k]), slope) for k, slope in f.items())):
            system.require(form, name, equality=True)
    elif low is None or high is None:
        system.require(combined([(-1, _greatest(system, f, box, 1 if low is None else -1))]), name)


def exact_rlt(
    state: ProofState, proof: RltProof, limit: Number, settings: Settings, movable: Iterable[int] = ()
) -> tuple[RltProof, dict[int, Value]]:
    """The weights of an RLT, or a policy, made exact; and the design, of which the columns ``movable`` may change."""
    rows, domain, system, lp = SymbolicRows(state.lp, state.domain), state.domain, ExactSystem(), state.lp
    design = rows.design(system, state.statement.design, movable)
    terms: dict[tuple[str, int], list[tuple[Form, Affine]]] = defaultdict(list)
    for j, form in {0: _ONE, **{j: design[j] for j in lp.first_stage}}.items():
        terms["column", j].append((form, {0: 1}))
    intercept, slopes = {}, {}
    if isinstance(proof, PolicyProof):
        image = exact_image(state.statement.region.joint)
        intercept = rows.unknowns(system, proof.intercept, filter(lp.is_recourse, lp.columns))
        for j, form in intercept.items():
            terms["column", j].append((form, {0: 1}))
        for (j, entry), slope in proof.slopes.items():
            slopes[j, entry] = system.unknown(slope, rows.units["column"][j] / _size(rows, image[entry]))
            terms["column", j].append((slopes[j, entry], image[entry]))
    products = list(_weights(system, rows, state, proof))
    for product, weight, factor in products:
        terms[product.target, product.number].append((weight, factor))

    def total(pairs: Iterable[tuple[Form, Affine]]) -> Function:
        return _function((k, exact(a), weight) for weight, factor in pairs for k, a in factor.items())

    columns = {j: total(pairs) for (target, j), pairs in terms.items() if target == "column"}
    ranges = sign_ranges(lp) if isinstance(proof, PolicyProof) else multiplier_ranges(lp, domain, PASSES)
    spare = [(exact(limit), _ONE)]
    for i in lp.rows:
        left = rows.function(i, columns)
        for k, form in total(terms.get(("row", i), ())).items():
            left[k] = combined([(1, left.get(k, {})), (-1 if i else 1, form)])
        if not i:
            spare.append((fmpq(-1), _greatest(system, left, domain)))
            continue
        _require_open_sides(system, rows, i, left, domain, ranges)
        charges = [
            combined([(exact(-sign * end), _greatest(system, left, domain, sign))])
            for sign, end in zip((1, -1), ranges[i], strict=True)
            if end and sign * end < 0
        ]
        spare.append((fmpq(-1), system.maximum({}, *charges)))
    system.require(combined(spare))
    system.solve(settings, DESIGN_SLACK if system.stay_doubles else LEAST_SLACK)

    weighted = [p._replace(weight=value) for p, form, _ in products if (value := system.value(form))]
    proof = replace(proof, products=weighted)
    if isinstance(proof, PolicyProof):
        policy = system.nonzero_values(intercept), system.nonzero_values(slopes)
        proof = PolicyProof(proof.steps, weighted, *policy)
    return proof, {j: system.value(form) for j, form in design.items()}


def _size(rows: SymbolicRows, f: Affine) -> float:
    return max((abs(float(a)) * rows.magnitudes[k] for k, a in f.items()), default=0.0) or 1.0


def _weights(
    system: ExactSystem, rows: SymbolicRows, state: ProofState, proof: RltProof
) -> Iterator[tuple[WeightedProduct, Form, Affine]]:
    """Each product with its unknown weight and its factor.

    A row's products with the bounds are left out, since the checker takes the row's least value over the box anyway.
    """
    lp, factor_of, cones = rows.lp, factors_in(rows.domain), defaultdict(list)
    of_box = ("one", "lower", "upper")
    products = [p for p in proof.products if p.target == "column" or p.factor not in of_box]
    if not isinstance(proof, PolicyProof):
        constant = {p.number for p in products if (p.target, p.factor) == ("column", "one")}
        lacking = (j for j in lp.columns if lp.is_recourse(j) and j not in constant)
        products += [WeightedProduct("column", j, 0.0, "one", ()) for j in lacking]
    for p in products:
        if p.factor in ("radius", "axis"):
            cones[p.target, p.number, p.source[0]].append(p)
            continue
        factor = factor_of(p.factor, p.source)
        has_sign = p.factor != "equality" and (p.target == "row" or p.number in lp.nonneg)
        unit = rows.units[p.target][p.number] / _size(rows, factor)
        yield p, system.unknown(p.weight, unit, nonneg=has_sign), factor

    axes_of = [affine_rows(ball.axes) for ball in state.balls]
    for (target, number, b), members in cones.items():
        radius, axes = state.balls[b].radius, [p for p in members if p.factor == "axis"]
        unit = rows.units[target][number] / (radius or 1.0)
        head, weights = _cone(system, max(p.weight for p in members), [p.weight for p in axes], unit)
        yield WeightedProduct(target, number, 0.0, "radius", (b,)), head, {0: to_rational(radius)}
        yield from ((p, weight, axes_of[b][p.source[1]]) for p, weight in zip(axes, weights, strict=True))


def _cone(system: ExactSystem, head: Value, axes: list[Value], unit: float) -> tuple[Form, list[Form]]:
    """Unknowns with ``head >= norm2(axes)``, by linear rows.

    The axes become ``along * axes + up - down``, whose norm is at most ``along * norm2(axes) + sum(up + down)``.
    If they are one axis but for rounding, ``along`` starts at 0, so that the others are free to vanish.
    """
    squares = sum((exact(a) ** 2 for a in axes), fmpq())
    root = math.isqrt(int(squares.p * squares.q) << 256) + 1  # rounded up
    norm = squares and fmpq(root, int(squares.q) << 128)
    is_one_axis = sum(map(abs, map(float, axes))) <= (1 + ACCURACY) * float(norm)
    along = {} if is_one_axis else system.unknown(1.0, unit / float(norm), nonneg=True)
    own = system.unknown(max(head, float(norm)), unit)
    excess, weights = [(fmpq(1), own), (-norm, along)], []
    for a in axes:
        up, down = (system.unknown(max(side * a, 0.0) * is_one_axis, unit, nonneg=True) for side in (1, -1))
        weights.append(combined([(exact(a), along), (1, up), (-1, down)]))
        excess += [(fmpq(-1), up), (fmpq(-1), down)]
    system.require(combined(excess))
    return own, weights


def _exact_leaves(
    state: ProofState, rows: SymbolicRows, proof: TreeProof, limit: Number, settings: Settings
) -> TreeProof:
    walk, nodes = TreeWalk(rows.lp, state.domain, proof), list(proof.nodes)
    limit = limit if walk.graph is None else walk.graph.limit_for_one_cut(limit)
    forecast = ProofForecast(sum(isinstance(node, Leaf) for node in nodes), settings)
    for leaf in walk.leaves():
        if leaf.proof is not None:
            inner = ProofState(state.statement, *walk.part.restricted(rows.lp), Counter(), ())
            nodes[walk.number] = replace(leaf, proof=made_exact(inner, leaf.proof, limit, settings))
            continue
        proved = walk.bounds.bound(leaf, walk.part, narrowed := walk.narrowed(leaf))
        if proved.loosening or proved.bound > limit:
            here: Ranges = {0: (-1, -1), **walk.part.ranges, **narrowed}
            nodes[walk.number] = leaf = _exact_leaf(rows, leaf, walk.part, here, limit, settings)
        forecast.note(1, leaf.solution)
    return replace(proof, nodes=nodes)


def _exact_leaf(
    rows: SymbolicRows, leaf: Leaf, part: NodeRanges, ranges: Ranges, limit: Number, settings: Settings
) -> Leaf:
    """The conditions are those of ``LeafBounds.bound``, in the same symbols."""
    box, system, units = part.box, ExactSystem(), rows.units["row"]
    y = rows.unknowns(system, leaf.solution, rows.lp.columns)
    columns = {j: {0: form} for j, form in {0: _ONE, **y}.items()}
    g = {i: rows.function(i, columns) for i, ends in ranges.items() if ends != (0, 0)}
    weights, shares = {}, {}
    for (i, r), weight in (item for item in leaf.weights.items() if item[0][0] in g):
        side = part.sides[r, sign := 1 if weight >= 0 else -1]
        if i:
            side = scaled(box.cut_down(side, rows.coordinates[i]), -1)
        size = system.unknown(sign * weight, units[i] / _size(rows, side), nonneg=True)
        weights[i, r] = combined([(sign, size)])
        for k, a in side.items():
            g[i][k] = combined([(1, g[i].get(k, {})), (exact(a), size)])

    worth: dict[int, tuple[list[Form], list[Form]]] = defaultdict(lambda: ([], []))
    for i, f in g.items():
        low, high = ranges[i]
        coordinates = (rows.coordinates[i] if i else list(f)) or [0]
        # A row counts for nothing if it holds all over the box.
        if low == 0 and high is not None and len(coordinates) > 1:
            least = sum(min(exact(z[k]) * system.at(a) for z in (box.lower, box.upper)) for k, a in f.items())
            high = None if float(least) >= -TOLERANCE * units[i] else high
        _require_open_sides(system, rows, i, f, box, {i: (low, high)})
        low, high = finite_ends(low, high)
        rest = f.get(0, {})
        for k in coordinates if low or high else ():
            share: Form = {} if k != coordinates[-1] else rest
            if i and k != coordinates[-1]:
                share = shares[i, k] = system.unknown(leaf.shares.get((i, k), 0.0), units[i])
                rest = combined([(1, rest), (-1, share)])
            ends, slope = (box.lower[k], box.upper[k]), f.get(k, {}) if k else {}
            at_ends = {end: _worth(system, share, slope, end, low, high) for end in set(ends)}
            for total, end in zip(worth[k], ends, strict=True):
                total.append(at_ends[end])
    totals = [[combined((1, form) for form in each) for each in ends] for ends in worth.values()]
    system.require(combined([(exact(limit), _ONE), *((fmpq(-1), system.maximum(*ends)) for ends in totals)]))
    system.solve(settings)
    values = system.nonzero_values
    return Leaf(leaf.kind, values(y), values(weights), values(shares))


def _worth(system: ExactSystem, share: Form, slope: Form, z: Number, low: Number, high: Number) -> Form:
    """At least ``-m * (share + slope * z)`` for every multiplier ``m`` from ``low`` to ``high``."""
    return system.maximum(*(combined([(-exact(m), share), (-exact(m * z), slope)]) for m in (low, high)))

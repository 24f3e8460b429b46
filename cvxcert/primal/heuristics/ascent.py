"""Ascent along the slopes that dual solutions give: from vertex to vertex, and inside a continuous set."""

import math
from dataclasses import replace
from functools import cached_property
from itertools import cycle

import numpy as np

from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.errors import SizeError, SolverError
from cvxcert.model.arrays import Floats, power_of_two, sparse, stack, with_one
from cvxcert.model.lp import BilinearProgram, ParametricLP, ParametricRows, dual_of
from cvxcert.model.program import Program
from cvxcert.model.region import Polytope
from cvxcert.model.tolerances import SOLVER_TOLERANCE
from cvxcert.primal.heuristics.scenario_cache import ScenarioCache, Solves, exceeds
from cvxcert.solvers import solve_in_units
from cvxcert.uncertainty.geometry import round_to_feasible
from cvxcert.uncertainty.oracle import LinearOracle

_MAX_CLIMBS = 20
_MAX_INTERIOR_STEPS = 60
_ROUNDINGS = 300  # of one relaxed point
_SIDE_WORK = 1.0  # for one side problem of a restart, so that a hard set cannot hold up other methods


class Ascent:
    """``lp`` is the inner LP in the coordinates of the set."""

    def __init__(self, cache: ScenarioCache, oracle: LinearOracle, lp: ParametricRows) -> None:
        self.cache, self.oracle, self.lp = cache, oracle, lp
        self.search, self.polytope = cache.search, cache.polytope
        # The optimum is convex in the other coordinates, so their vertices are enough.
        others = ~lp.only_in_constants() & cache.search.is_lp  # the steps for them need an LP's dual
        self.has_interior = bool((self.polytope.free & ~self.polytope.binary & others).any())
        self.has_binary_costs = bool((self.polytope.binary & others & ~lp.in_constraints()).any())

    def alternate(self, z: Floats, settings: Settings, climbs: int = _MAX_CLIMBS) -> Solves[Floats]:
        """Solve the inner LP, move to the scenario that maximises its Lagrangian, and repeat. Returns the best."""
        cache, best, highest = self.cache, z, -math.inf
        for _ in range(climbs):
            is_new, value = not cache.knows(z), cache.value(z)
            if exceeds(value, highest):
                best, highest = z, value
            slope = self._slope() if is_new and math.isfinite(value) else None
            yield
            if slope is None or (following := self.oracle(slope, settings.with_budget(_SIDE_WORK))) is None:
                break
            z = following
        cache.elite.add(highest, best)
        return best

    def restarts(self) -> Solves[None]:
        """Ascend for ever, from random vertices and from good scenarios whose slopes are perturbed."""
        cache, random, polytope = self.cache, self.cache.random, self.polytope
        widths = np.where(polytope.free, polytope.upper - polytope.lower, 1.0)
        for share in cycle([0.9, 0.1, *[None] * 6]):
            if share is not None:
                # With every coordinate near one end, outside the set, bottlenecks show that no vertex nearby has.
                shares = np.clip(share + 0.01 * random.normal(size=polytope.size), 0, 1)
                outside = polytope.lower + shares * widths * polytope.free
                if math.isfinite(cache.solve(outside, is_member=False)):
                    yield from self._towards(self._slope())
            start = cache.draw()
            if start is None or not math.isfinite(cache.solve(start)):
                start, slope = polytope.lower, np.zeros(polytope.size)
            else:
                slope = self._slope()
            yield
            for _ in range(4):
                noise, kind = random.normal(size=polytope.size), random.random()
                if kind < 0.3:
                    direction = (noise + random.choice([0, 2])) / widths
                elif kind < 0.6 and slope.any():
                    direction = slope * np.exp(random.choice([0.1, 0.3, 1]) * noise)
                else:
                    is_shaken = random.random(polytope.size) < random.choice([0.05, 0.15, 0.4])
                    place = (start - polytope.lower) / widths
                    direction = np.where(is_shaken, 0.5 + noise, place + 0.01 * noise) / widths
                yield from self._towards(direction)

    def from_relaxation(self) -> Solves[None]:
        """Round, at random, the worst point of the set with its binaries relaxed.

        Where they stand in the costs, the optimum is concave in them, and one linear program finds that point.
        """
        cache = self.cache
        while (z := cache.best()) is not None and math.isfinite(cache.solve(z)):
            relaxed = replace(self.polytope, binary=np.zeros(len(z), bool))
            point, _ = self._linearised_step(relaxed, z, self.cache.last.multipliers, 1.0)
            if point is None:
                return
            for _ in range(_ROUNDINGS):
                noise = cache.random.choice([0.05, 0.1, 0.2]) * cache.random.normal(size=len(z))
                yield from self._towards(point - relaxed.lower + noise * (point > relaxed.lower), 1)

    def _towards(self, direction: Floats, climbs: int = _MAX_CLIMBS) -> Solves[None]:
        settings = self.search.settings
        if (z := self.oracle(direction, settings.with_budget(_SIDE_WORK))) is not None:
            yield from self.alternate(z, settings, climbs)
        yield

    def interior_restarts(self) -> Solves[None]:
        """Ascend inside the set for ever: from each new incumbent, and from between good and random scenarios."""
        cache, polytope, reached = self.cache, self.polytope, -math.inf
        while True:
            z = cache.best()
            if z is not None and exceeds(cache.value(z), reached):
                reached = cache.value((yield from self.inside(z)))
            brief = self.search.settings.with_budget(_SIDE_WORK)
            vertex, z = self.oracle(cache.random.normal(size=polytope.size), brief), cache.draw()
            if vertex is not None and z is not None:
                between = np.where(polytope.binary, z, z + cache.random.uniform(0.2, 1) * (vertex - z))
                yield from self.inside(between if polytope.contains(between) else vertex)
            yield

    def inside(self, z: Floats) -> Solves[Floats]:
        """Sequential linear programming on the dual and the scenario together, in a trust region.

        A worst case in the costs or the matrix lies where several solutions tie. The slope of one solution
        zigzags there, and this follows the ridge.
        """
        cache, radius = self.cache, 0.25  # as a share of each coordinate's range
        if not math.isfinite(value := cache.solve(z)):
            return z
        duals = self.cache.last.multipliers
        for _ in range(_MAX_INTERIOR_STEPS):
            yield
            step, predicted = self._linearised_step(self.polytope, z, duals, radius)
            if radius < SOLVER_TOLERANCE or (step is not None and not exceeds(predicted, value)):
                break
            found = -math.inf if step is None else cache.solve(step)
            if found == math.inf:
                break
            share = (found - value) / (predicted - value) if step is not None else 0.0
            radius = min(1.0, radius * (2 if share > 0.7 else 1 if share > 0.2 else 0.25))
            if step is not None and exceeds(found, value):
                z, value, duals = step, found, self.cache.last.multipliers
        cache.elite.add(value, z)
        return z

    def _slope(self) -> Floats:
        return self.lp.gradient(self.cache.last.point, self.cache.last.multipliers)

    @cached_property
    def _dual(self) -> BilinearProgram:
        assert isinstance(self.lp, ParametricLP)
        return dual_of(self.lp)

    def _linearised_step(
        self, polytope: Polytope, z: Floats, duals: Floats, radius: float
    ) -> tuple[Floats | None, float]:
        """The best point within ``radius`` once each product is linearised here, and its predicted value."""
        dual, units = self._dual, self.search.inner.units
        t, size = dual.tensor, polytope.size
        moving = t.where(t.coordinate > 0)
        slopes = moving.value * with_one(duals)[moving.column]
        # The variables are the coordinates, and then the dual variables.
        linear = sparse(
            np.r_[t.row, moving.row, moving.row],
            np.r_[np.where(t.column > 0, size + t.column, 0), moving.coordinate, 0 * moving.row],
            np.r_[t.value * with_one(z)[t.coordinate], slopes, -slopes * z[moving.coordinate - 1]],
            (t.shape[0], size + t.shape[1]),
        )
        charge(1.5e-3 + 2e-7 * len(t.value))
        of_set = polytope.rows.copy()
        of_set.resize((of_set.shape[0], linear.shape[1]))
        reach = radius * (polytope.upper - polytope.lower) * ~polytope.binary
        program = Program(
            objective=-linear[[0]].toarray()[0],
            rows=stack([linear[1:], of_set]),
            equality=np.r_[dual.equality[1:], polytope.equality],
            lower=np.r_[np.maximum(polytope.lower, z - reach), np.where(dual.nonneg[1:], 0.0, -np.inf)],
            upper=np.r_[np.minimum(polytope.upper, z + reach), np.full(len(duals), np.inf)],
            integer=np.zeros(size + len(duals), bool),
        ).with_balls(polytope)
        sizes = np.r_[power_of_two(polytope.magnitudes()[1:]), units.multiplier[1:]]
        try:
            found = solve_in_units(program, sizes, units.objective, self.search.settings.on_highs())
        except (SizeError, SolverError):  # it only costs a step
            return None, -math.inf
        if found.status != "optimal" or found.values is None:
            return None, -math.inf
        return round_to_feasible(polytope, found.values[:size]), -found.objective

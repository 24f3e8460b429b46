"""An inner problem with second-order cones, at one scenario after another. Quadratic costs are cones too.

The solver's status is only a hint. Its point ``y`` and its multipliers ``m`` give the two values

    upper = cost @ (1, y) + 4 * abs(m) @ misses,        lower = reduced[0] - abs(reduced[1:]) @ abs(y),

where ``reduced = cost - m @ rows``. They count as one if they are close, and else it solves again in better units.
The factor is for a cone with no interior, where the optimum moves with a root of the miss. Both values are
estimates, so where they stay far apart, LPs with polyhedra outside and inside the cones give the two instead.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from cvxcert.engine.settings import Settings, Solution
from cvxcert.engine.work import charge
from cvxcert.model.arrays import Floats, Sparse, max_by, power_of_two, sparse, sum_by, with_one
from cvxcert.model.inner import InnerProblem
from cvxcert.model.program import Program
from cvxcert.model.scaling import Scaling, objective_unit, scaling_of
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import ACCURACY, RESOLUTION, ROUNDING, SOLVER_TOLERANCE, TOLERANCE
from cvxcert.recourse.lp.runs import Deadline
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.recourse.protocol import INFEASIBLE, Optimum, Traits, accuracy_of
from cvxcert.recourse.restriction import combined_rows, rotation_of, with_polyhedra
from cvxcert.solvers import solve_in_units

_PRECISE = dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), RESOLUTION / 10)
_STEP = 2.0**12  # the most by which one attempt changes a factor, or lowers a unit
_UNSOLVED = "No conic solver's answer passed its check. It may divide by 0; if not, rescale the data."


class InnerConic:
    """``balanced`` has the same cones, with ``u`` and ``v`` of like size, which a solver needs for ``t >= x**2``."""

    traits = Traits.POINTS | Traits.CONVEX

    def __init__(self, problem: InnerProblem, magnitudes: Floats, settings: Settings | None = None) -> None:
        self.rows, self.magnitudes, self.settings = problem, magnitudes, settings
        self.size, self._heads = len(problem.tensor.value), problem.cones[:, 0]
        self._rotation = rotation_of(problem)
        self.rotated = t = combined_rows(self._rotation, problem.tensor)
        has_variables = np.bincount(t.row[t.column > 0], minlength=t.shape[0]) > 0
        self._is_fixed = ~has_variables[self._heads], ~has_variables[self._heads + 1]
        squares = self._heads[self._is_fixed[0] != self._is_fixed[1]]
        self._may_nest = len(squares) > 1  # as in x**4, whose size no single balancing finds
        column = scaling_of(t.where(~np.isin(t.row, np.r_[squares, squares + 1])), magnitudes).column
        sizes = max_by(t.row, abs(t.value) * column[t.column] * magnitudes[t.coordinate], t.shape[0])
        self._factors = self._balancing(sizes)
        self.balanced = t = combined_rows(self._turning_back(self._factors), t)
        shared = np.where(problem.cone_of < 0, np.arange(t.shape[0]), self._heads[problem.cone_of])
        units = scaling_of(replace(t, row=shared[t.row]), magnitudes)
        self.units = Scaling(units.row[shared], units.column)
        self.unit, self.scaled = objective_unit(t, magnitudes, self.units), self.units.applied_to(t)
        charge(5e-3 + 2e-6 * self.size)

    def _balancing(self, sizes: Floats) -> Floats:
        """For each row of ``rotated``, a factor. Those of a cone's ``u`` and ``v`` have the product 1."""
        heads, factors, others = self._heads, np.ones(len(sizes)), sizes.copy()
        others[heads] = others[heads + 1] = 0.0
        u, v, w = sizes[heads], sizes[heads + 1], -self.rows.depths(others)
        with np.errstate(all="ignore"):
            ratio = np.where(self._is_fixed[1], v / w, np.where(self._is_fixed[0], w / u, np.sqrt(v / u)))
        factors[heads] = power_of_two(np.nan_to_num(ratio, posinf=0.0))
        factors[heads + 1] = 1 / factors[heads]
        return factors

    def _turning_back(self, factors: Floats) -> Sparse:
        return self._rotation @ sp.diags_array(factors / np.diff(self._rotation.indptr))

    @cached_property
    def _feasibility(self) -> InnerLP:
        lp = self.rows.relaxation()
        return InnerLP(replace(lp, tensor=lp.tensor.where(lp.tensor.row > 0)), self.magnitudes)

    def factory(self) -> Callable[[], "InnerConic"]:
        return partial(InnerConic, self.rows, self.magnitudes)

    def estimate(self, scenario: Floats) -> Optimum | None:
        return None  # checking a solve costs little beside it

    def solve(self, scenario: Floats) -> Optimum:
        settings, deadline = self.settings or Settings(), Deadline(self.settings)
        is_conic = settings.solver in ("CLARABEL", "SCS")
        first = (settings.solver, settings.options) if is_conic else ("CLARABEL", {})
        best, tensor, factors = Optimum(-math.inf, math.inf, reason=_UNSOLVED), self.balanced, self._factors
        units, scale, is_near, points = self.units.column[1:], self.units.objective, False, list[Floats]()
        for attempt, (solver, options) in enumerate([first, *[("CLARABEL", _PRECISE)] * 3]):
            rows, limits = _rows_at(tensor, scenario), replace(deadline.settings_for(solver), options=options)
            program = Program.free(rows[[0]].toarray()[0], rows[1:], self.rows.equality[1:])
            program = replace(program, cones=self.rows.cones - 1)
            status = (found := solve_in_units(program, units, scale, limits)).status
            charge(1e-3 + 1e-7 * self.size)
            if status == "unbounded":  # if it has a point at all
                found = solve_in_units(replace(program, objective=0 * program.objective), units, 1.0, limits)
            checked, y = self._checked(rows, found, factors), found.values
            if checked.upper == math.inf == best.upper:
                linear, is_last = self._feasibility.solve(scenario), attempt > 2 * self._may_nest
                if linear.lower == math.inf or (is_last and found.status == "infeasible"):
                    return INFEASIBLE
                y = linear.point if y is None and linear.has_point and not points else y
                deadline.raise_if_passed()
            elif status != "unbounded":
                best = min(best, checked, key=lambda each: each.upper - each.lower)
                value, width = (best.lower + best.upper) / 2, best.upper - best.lower
                is_near = width <= 200 * accuracy_of(self, value)
                if is_near and self._is_thin(scenario, best.point):
                    is_near = self._lp_at(scenario, tensor, [best.point], inside=True).upper < math.inf
                if is_near and width <= accuracy_of(self, value) / (1 if attempt else 5):
                    value = 0.0 if abs(value) <= width else value
                    return replace(best, lower=value, upper=value, reason="")
                scale = float(power_of_two(min(scale, max(abs(value), self.unit))))
            points += [] if y is None else [y]
            if status == "unbounded" and attempt and checked.has_point:
                break
            if not is_near and (attempt or (self._may_nest and status == "infeasible")):
                # A large square passes for infeasible, until its cone is balanced at a point that has its size.
                if (below := self._lp_at(scenario, tensor, points, inside=False)).lower == math.inf:
                    return INFEASIBLE
                points += [below.point] if below.has_point else []
            if points:
                tensor, factors, units = self._fitted(scenario, points[-1], factors, units)
        if is_near:
            return best
        below, above = (self._lp_at(scenario, tensor, points, inside=side) for side in (False, True))
        is_solved = below.lower >= above.upper - accuracy_of(self, above.upper)
        return replace(above, lower=above.upper if is_solved else below.lower, reason=_UNSOLVED)

    def _is_thin(self, scenario: Floats, y: Floats, miss: float = TOLERANCE) -> bool:
        """Whether some ``u * v >= w @ w`` rests on a side that may be a mere miss, as in ``1 / x`` with ``x <= 0``."""
        sizes = self._factors * (self.rotated.at(scenario) @ with_one(y)) / self.units.row
        side = np.minimum(sizes[self._heads], sizes[self._heads + 1])
        sizes[self._heads] = sizes[self._heads + 1] = 0.0
        return bool(((side < miss) & (self.rows.depths(sizes) ** 2 > 100 * TOLERANCE)).any())

    def _lp_at(self, scenario: Floats, t: Tensor, points: list[Floats], *, inside: bool) -> Optimum:
        """With polyhedra in place of the cones, whose optimum is a bound however poor the points are."""
        rows = with_polyhedra(replace(self.rows, tensor=t), [(scenario, y) for y in points], inside=inside)
        found = InnerLP(rows.relaxation(), self.magnitudes, self.settings).solve(scenario)
        if inside and found.has_point and self._is_thin(scenario, found.point[: t.shape[1] - 1], ROUNDING):
            return Optimum(-math.inf, math.inf)
        readers = (lambda: found.point[: t.shape[1] - 1]), (lambda: np.zeros(t.shape[0] - 1))
        return Optimum(found.lower, found.upper, *readers) if found.has_point else found

    def _fitted(
        self, scenario: Floats, y: Floats, factors: Floats, units: Floats
    ) -> tuple[Tensor, Floats, Floats]:
        """The rows balanced at the point ``y``, their factors, and the sizes that the variables have there."""
        rows, is_side = self.rotated.at(scenario), np.diff(self._rotation.indptr) > 1
        sizes = np.where(is_side, abs(rows) @ with_one(abs(y)), abs(rows @ with_one(y)))
        factors = np.clip(self._balancing(sizes), factors / _STEP, factors * _STEP)
        tensor = combined_rows(self._turning_back(factors), self.rotated)
        rows = tensor.at(scenario)
        values, heads = rows @ with_one(y), rows[self._heads][:, 1:].tocoo()
        norms = values[self._heads] - self.rows.depths(values)
        needed = max_by(heads.col, norms[heads.row] / abs(heads.data), len(y))
        return tensor, factors, power_of_two(np.maximum.reduce([abs(y), needed, units / _STEP]))

    def _checked(self, rows: Sparse, found: Solution, factors: Floats) -> Optimum:
        """The two values of a solver's answer. They are infinite unless it meets the rows."""
        if found.values is None or found.multipliers is None:
            return Optimum(-math.inf, math.inf)
        y, m, problem = with_one(found.values), np.append(0.0, found.multipliers), self.rows
        values, gross = rows @ y, abs(rows) @ abs(y)
        misses = np.where(problem.equality, abs(values), np.maximum(-values, 0.0)) * (problem.cone_of < 0)
        misses[self._heads], misses[0] = np.maximum(-problem.depths(values), 0.0), 0.0
        # A row with a constant must be met beside its own terms, however small those are.
        has_constant = (rows[:, [0]].toarray().ravel() != 0) & (problem.cone_of < 0)
        if (misses > SOLVER_TOLERANCE * gross + 10 * ACCURACY * self.units.row * ~has_constant).any():
            return Optimum(-math.inf, math.inf)
        reduced = np.append(1.0, -m[1:]) @ rows
        upper, lower = values[0] + 4 * abs(m) @ misses, reduced[0] - abs(reduced[1:]) @ abs(y[1:])
        lower, upper = min(lower, upper, values[0]), max(lower, upper) + ROUNDING * gross[0]
        return Optimum(
            float(lower),
            float(upper),
            lambda: y[1:],
            lambda: np.asarray(m @ self._turning_back(factors) @ self._rotation)[1:],
            _UNSOLVED,
        )


def _rows_at(t: Tensor, scenario: Floats) -> Sparse:
    """``t.at(scenario)``, with 0 for a coefficient that cancels but for rounding."""
    keys, place = np.unique(t.row * t.shape[1] + t.column, return_inverse=True)
    terms = t.value * with_one(scenario)[t.coordinate]
    sums, gross = sum_by(place, terms, len(keys)), sum_by(place, abs(terms), len(keys))
    return sparse(*np.divmod(keys, t.shape[1]), sums * (abs(sums) > ROUNDING / 4 * gross), t.shape[:2])

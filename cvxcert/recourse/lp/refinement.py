"""Solve an LP more accurately than HiGHS's tolerances, by iterative refinement (Gleixner, Steffy and Wolter, 2016).

Each round shifts the LP to the solution so far, magnifies what that still misses, and solves for a correction.
``polished`` is the cheap first step, with the factors of the basis that HiGHS already has.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from cvxcert.engine.settings import SolveOptions
from cvxcert.engine.work import charge
from cvxcert.errors import SolverError, UnsolvedError
from cvxcert.model.arrays import Floats, power_of_two, sparse
from cvxcert.model.lp import elastic_columns
from cvxcert.model.program import Program
from cvxcert.model.scaling import scaling_of
from cvxcert.model.tensor import Tensor
from cvxcert.model.tolerances import ACCURACY, NOISE, ROUNDING, TINY, TOLERANCE
from cvxcert.recourse.lp.check import Candidate, DataRanges, NumericLP, infeasibility, is_improving_ray
from cvxcert.recourse.lp.runs import LARGE, iteration_limit
from cvxcert.solvers import conic, highs
from cvxcert.solvers.highs import SIMPLEX, Status

_ROUNDS = 10
_MAGNIFIED = 1e-3  # the size that the largest miss is given: far above the solver's tolerances
_LARGEST_COST = 1e9  # HiGHS gives up on larger ones, and a variable that dear stays at its bound anyway
_FAR = 1e7  # a magnified bound that a correction will not reach


def polished(found: Candidate, solver: Any) -> Candidate:
    """The same basic solution with less rounding, which is often all that it lacks."""
    lp = found.lp
    charge(3e-4 + 1e-7 * len(lp.entry))
    x = found.x + highs.basic_correction(solver, lp.rhs - lp.activities(found.x)[0])
    y = _with_less_rounding(found.y, lp.cost - lp.prices(found.y)[0], solver)
    better = Candidate(lp, x * (abs(x) > ROUNDING * abs(found.x)), y)
    anchored = _anchored(lp, better.reduced_costs, better.x, solver)
    return better if anchored is lp else Candidate(anchored, better.x, y)


def has_farkas_ray(lp: NumericLP, solver: Any) -> bool:
    """Whether HiGHS's dual ray proves the LP infeasible, as it is or with less rounding."""
    if infeasibility(lp, ray := highs.dual_ray(solver))[1]:
        return True
    slopes, sizes = lp.prices(ray)
    ray = _with_less_rounding(ray, -slopes * (abs(slopes) < ACCURACY * sizes.max(initial=0.0)), solver)
    return infeasibility(_anchored(lp, lp.prices(ray)[0], 0 * slopes, solver), ray)[1]


def _with_less_rounding(y: Floats, residual: Floats, solver: Any) -> Floats:
    """Multipliers that make up ``residual`` in the basic columns: a step of iterative refinement."""
    basic = highs.basic_variables(solver)
    residual = np.append(residual, 0.0)[np.where(basic >= 0, basic, -1)]
    if not (size := abs(residual).max(initial=0.0)):
        return y
    better = y + size * solver.getBasisTransposeSolve(residual / size)[1]
    return np.asarray(better * (abs(better) > TOLERANCE * abs(y)))


def _anchored(lp: NumericLP, reduced_costs: Floats, x: Floats, solver: Any) -> NumericLP:
    """The same LP, with one variable fixed at ``x`` in each direction that changes no row and no cost.

    Angles with no reference bus are such a direction. The rounding of all their reduced costs gathers in the one
    that is not basic, where it would look like a way to lower the cost without end.
    """
    suspects, anchors = np.flatnonzero(np.isinf(lp.lower) & np.isinf(lp.upper) & (reduced_costs != 0)), []
    for column in np.setdiff1d(suspects, highs.basic_variables(solver))[:20] if len(suspects) else ():
        direction = 1.0 * (np.arange(len(lp.cost)) == column)
        for _ in range(2):
            direction += highs.basic_correction(solver, -lp.activities(direction)[0])
        if lp.is_unchanged_along(direction):
            anchors.append(column)
    if not anchors:
        return lp
    is_anchor = np.isin(np.arange(len(x)), anchors)
    return replace(lp, lower=np.where(is_anchor, x, lp.lower), upper=np.where(is_anchor, x, lp.upper))


def solve_accurately(lp: NumericLP, start: Candidate | None = None, basis: Any = None) -> Candidate | float:
    """A checked optimum, or ``inf`` for a checked infeasibility, or ``-inf`` for a checked unboundedness.

    No bounds may cross. ``start`` and HiGHS's ``basis`` for it save work.
    Raises ``UnsolvedError`` if no answer passes its check.
    """
    seen = [] if start is None else [start]
    if (answer := _first_answer(lp, seen, basis)) is not None:
        return answer
    # HiGHS's own rays can be too rough. The dual solution of the least total violation is one too.
    relaxed: list[Candidate] = []
    _first_answer(_elastic(lp), relaxed)
    if any(infeasibility(lp, candidate.y)[1] for candidate in relaxed):
        return math.inf
    # Magnified noise can defeat every correction, as where a matrix is singular but for rounding.
    if stable := _most_stable(lp, seen):
        return stable
    lower, upper = zip((-math.inf, math.inf), *(candidate.proved_range() for candidate in seen), strict=True)
    raise UnsolvedError(
        "No solver's answer to the inner LP passes a check against the problem's own numbers: "
        "its rows are nearly dependent, or its numbers span too wide a range.",
        min(max(lower), min(upper)),
        min(upper),
    )


def _most_stable(lp: NumericLP, seen: list[Candidate]) -> Candidate | None:
    """The candidate that misses least among those that are backward stable."""
    ranges = DataRanges.of(lp)
    coarse = replace(lp, unit=max(lp.unit, min(1.0, ranges.costs.least) / 1000))  # HiGHS drops tiny entries
    row_share = NOISE if ranges.entries.least > 10 * NOISE else 10 * NOISE
    ranked = sorted(seen, key=lambda each: float(sum(map(np.sum, each.misses()))))
    candidates = (Candidate(coarse, each.x, each.y) for each in ranked)
    return next((each for each in candidates if each.is_backward_stable(ranges, row_share)), None)


def _elastic(lp: NumericLP) -> NumericLP:
    """The phase-one LP of ``ParametricLP.elastic``, for numbers that are already those of one scenario."""
    rows, signs = elastic_columns(np.arange(len(lp.rhs)), lp.equality)
    zeros = np.zeros(len(rows))
    return replace(
        lp,
        row=np.append(lp.row, rows),
        column=np.append(lp.column, len(lp.cost) + np.arange(len(rows))),
        entry=np.append(lp.entry, signs),
        cost=np.append(0 * lp.cost, zeros + 1),
        offset=0.0,
        lower=np.append(lp.lower, zeros),
        upper=np.append(lp.upper, zeros + np.inf),
        bound_error=np.c_[lp.bound_error, [zeros, zeros]],
        unit=1.0,
        products=(),
    )


def _first_answer(lp: NumericLP, seen: list[Candidate], basis: Any = None) -> Candidate | float | None:
    """Refine the candidate in ``seen``, if any, and then start anew in other ways. Each candidate is added to it."""
    origin = Candidate(lp, np.zeros(len(lp.cost)), np.zeros(len(lp.rhs)))
    for attempt, (rows, columns, options) in enumerate(_attempts(lp)):
        with suppress(SolverError):  # HiGHS refuses the matrix in these units
            corrector = _Corrector(lp, rows, columns, options)
            if not attempt and basis is not None and basis.valid:
                corrector.start_from(basis)
            if (answer := _refined(corrector, seen[0] if seen and not attempt else origin, seen)) is not None:
                return answer
        if len(lp.entry) > LARGE / 4 and (stable := _most_stable(lp, seen)):
            return stable  # each further attempt would take seconds
    with suppress(SolverError):
        seen.append(_by_clarabel(lp))
        return _refined(_Corrector(lp, np.ones(len(lp.rhs)), np.ones(len(lp.cost)), {}), seen[-1], seen)
    return None


def _by_clarabel(lp: NumericLP) -> Candidate:
    """An interior point, which needs no basis to be well conditioned."""
    lp.deadline.raise_if_passed()
    matrix = sparse(lp.row, lp.column, lp.entry, (len(lp.rhs), len(lp.cost)))
    free = Program.from_sides(lp.cost, matrix, lp.rhs, lp.equality)
    program = replace(free, lower=lp.lower, upper=lp.upper)
    found = conic.solve(program, lp.deadline.settings_for("CLARABEL"), SolveOptions(checked=True))
    if found.values is None or found.multipliers is None:
        raise SolverError("Clarabel found no solution.")
    return Candidate(lp, found.values, found.multipliers)


def _attempts(lp: NumericLP) -> Iterator[tuple[Floats, Floats, dict[str, Any]]]:
    """Units for the rows and the columns, and options: the LP as it is, then with its matrix alone balanced."""
    height, width = len(lp.rhs), len(lp.cost)
    as_given = np.ones(height), np.ones(width)
    # With bounds magnified a trillion times the simplex method can stall, and a new start is then far quicker.
    yield *as_given, {"simplex_iteration_limit": 1000 + height + width}
    matrix = Tensor.of(lp.row + 1, lp.column + 1, 0, lp.entry, (height + 1, width + 1, 1))
    units = scaling_of(matrix, np.ones(1))
    balanced = units.row[1:], units.column[1:]
    yield *balanced, {}
    yield *as_given, {}
    primal_simplex, interior_point = {"simplex_strategy": 4}, {"solver": "ipm", "ipm_iteration_limit": 200}
    for options in (primal_simplex, {"simplex_scale_strategy": 0}, interior_point, {"presolve": "on"}):
        yield *as_given, options
        yield *balanced, options


class _Corrector:
    """The LP in HiGHS with a slack variable for each row, since a correction gives the slacks costs."""

    def __init__(self, lp: NumericLP, rows: Floats, columns: Floats, options: dict[str, Any]) -> None:
        self.lp, self._rows, self._units = lp, rows, np.append(columns, rows)
        height, width, self._drops_far_bounds = len(rows), len(columns), False
        self._cost_scale = 1 / float(power_of_two((abs(lp.cost) * columns / 1e6).max(initial=1.0)))
        charge(2e-3 + 1e-6 * (height + width))
        entries = lp.entry * columns[lp.column] / rows[lp.row]
        matrix = sparse(lp.row, lp.column + 1, entries, (height, width + 1))
        matrix = sp.hstack([matrix, -sp.eye_array(height)], format="csr")
        program = Program.free(np.zeros(width + height + 1), matrix, np.ones(height, bool))
        self.solver = highs.load(program, SIMPLEX | options)
        self._is_indirect = "solver" in options or "presolve" in options
        if "simplex_iteration_limit" not in options:
            self.solver.setOptionValue("simplex_iteration_limit", iteration_limit(self.solver))

    def start_from(self, basis: Any) -> None:
        ours, statuses = highspy.HighsBasis(), basis.col_status
        ours.col_status = [*statuses[:-1], *basis.row_status, statuses[-1]]
        ours.row_status = [highspy.HighsBasisStatus.kLower] * len(self._rows)
        self.solver.setBasis(ours)  # if it is refused, the solve is cold
        self.solver.setOptionValue("simplex_dual_edge_weight_strategy", 1)  # Devex: its weights are free
        self.solver.setOptionValue("simplex_strategy", 0)  # primal simplex, if only multipliers are off
        # A correction is small, and the simplex method loses all accuracy if it visits a magnified bound.
        self._drops_far_bounds = True

    def solve(self, at: Candidate, widened: Floats) -> tuple[Any, Candidate | None]:
        """HiGHS's status, and ``at`` corrected if that is optimal. Each row may miss by ``widened``."""
        lp, units, solver = self.lp, self._units, self.solver
        lower = np.append(lp.lower - at.x, -at.slacks - widened) / units
        upper = np.append(lp.upper - at.x, np.where(lp.equality, widened - at.slacks, np.inf)) / units
        costs = np.append(at.reduced_costs, at.y) * units
        # Of a reduced cost and a distance to the bound that should not both be there, the smaller is the error.
        room = np.maximum(np.where(costs > 0, -lower, upper), 0.0)
        is_dual = abs(costs) < room
        primal = _magnification(np.concatenate([lower, -upper, room[~is_dual]]))
        dual = self._cost_scale * _magnification(self._cost_scale * abs(costs[is_dual]))
        charge(3e-4 + 5e-7 * len(units))
        count, index = len(units), np.arange(len(units), dtype=np.int32)
        lower, upper = primal * lower, primal * upper
        if self._drops_far_bounds:
            lower[lower < -_FAR], upper[upper > _FAR] = -np.inf, np.inf
        statuses = (
            solver.changeColsBounds(count, index, lower, upper),
            solver.changeColsCost(count, index, np.clip(dual * costs, -_LARGEST_COST, _LARGEST_COST)),
        )
        status = Status.kSolveError if highspy.HighsStatus.kError in statuses else lp.deadline.run(solver)
        if self._is_indirect:  # only plain simplex leaves factors, without which HiGHS may crash on a ray
            self._is_indirect = False
            highs.set_options(solver, SIMPLEX)
            status = lp.deadline.run(solver)
        solution = solver.getSolution()
        is_valid = solution.value_valid and solution.dual_valid
        if status not in (Status.kOptimal, Status.kUnknown) or not is_valid:
            return status, None
        x = at.x + (np.array(solution.col_value[:-1]) * units)[: len(at.x)] / primal
        y = at.y + np.array(solution.row_dual) / self._rows / dual
        # What cancels but for rounding is zero.
        x, y = x * (abs(x) > ROUNDING * abs(at.x)), y * (abs(y) > ROUNDING * abs(at.y))
        return status, Candidate(lp, x, y)

    def dual_ray(self) -> Floats:
        return np.asarray(highs.dual_ray(self.solver) / self._rows)


def _magnification(misses: Floats) -> float:
    largest = misses.max(initial=0.0)
    return float(power_of_two(np.clip(_MAGNIFIED / largest, 1.0, 1e30))) if largest > TINY else 1.0


def _has_improving_ray(lp: NumericLP) -> bool:
    """Look for the best direction that the rows and bounds leave open, within the unit box."""
    lower, upper = np.where(np.isinf(lp.lower), -1.0, 0.0), np.where(np.isinf(lp.upper), 1.0, 0.0)
    if not (np.minimum(lp.cost * lower, lp.cost * upper) < 0).any():
        return False
    best = solve_accurately(replace(lp, rhs=0 * lp.rhs, offset=0.0, lower=lower, upper=upper))
    return isinstance(best, Candidate) and is_improving_ray(lp, best.x)


def _refined(corrector: _Corrector, candidate: Candidate, seen: list[Candidate]) -> Candidate | float | None:
    lp = corrector.lp
    ranges, widened = DataRanges.of(lp), np.zeros(len(lp.rhs))
    for _ in range(_ROUNDS):
        status, corrected = corrector.solve(candidate, widened)
        if corrected is not None:
            is_stuck = np.array_equal(corrected.x, candidate.x) and np.array_equal(corrected.y, candidate.y)
            seen.append(candidate := corrected)
            forgiven = widened + ROUNDING * candidate.row_sizes * (widened > 0)
            if accurate := candidate.if_accurate(ranges, forgiven):
                seen.append(accurate)
                return accurate
            if is_stuck:
                return None
        elif status == Status.kInfeasible:
            ray = corrector.dual_ray()
            miss, is_proof = infeasibility(lp, ray)
            if is_proof:
                return math.inf
            # Magnified, even the data's rounding errors are infeasible. Give way by just that much.
            sizes = candidate.row_sizes + lp.rhs_error
            wider = np.maximum(widened, ROUNDING / 2 * sizes)
            if miss > 0 and ray.any():
                shares = (ray != 0) * (sizes if abs(ray) @ sizes else 1.0)
                wider = np.maximum(wider, 2 * miss * shares / (abs(ray) @ shares))
            if (wider == widened).all():
                return None
            widened = wider
        elif status == Status.kUnbounded and _has_improving_ray(lp):
            is_feasible = isinstance(solve_accurately(replace(lp, cost=0 * lp.cost)), Candidate)
            return -math.inf if is_feasible else math.inf
        else:
            return None
    return None

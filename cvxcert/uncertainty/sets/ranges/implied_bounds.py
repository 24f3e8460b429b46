"""The range of each coordinate of a set. HiGHS suggests dual solutions, and exact arithmetic proves them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from cvxcert.checker.rational.affine import Affine, scaled, sum_affine
from cvxcert.checker.rational.numbers import Number, divide, rounded_down, to_rational
from cvxcert.errors import SolverError
from cvxcert.model.arrays import Bools, Floats, Ints, entry_rows, with_one
from cvxcert.model.program import Program
from cvxcert.model.tolerances import RESOLUTION
from cvxcert.solvers import highs
from cvxcert.uncertainty.sets.ranges.propagation import ProvedBounds, Side


class _Hint(NamedTuple):
    """What the solver found for one side."""

    value: float
    lagrangian: Affine
    basis: Ints  # its columns from 0 up, and its rows from -1 down


def tighten(bounds: ProvedBounds, relaxed: Program, is_helper: Bools) -> dict[Side, str]:
    """Prove the best bound for each side that ``relaxed``, the same set in floats, leaves open.

    Returns the solver's opinion of each side that stays open, "unbounded" or "unproved", or "empty" for all.
    """
    is_open = {1: np.isinf(relaxed.lower), -1: np.isinf(relaxed.upper)}
    sides = [(int(k) + 1, sign) for sign in (1, -1) for k in np.flatnonzero(is_open[sign])]
    sides.sort(key=lambda side: not is_helper[side[0] - 1])  # their bounds often give the others' by one row
    program, row_units = relaxed.in_units(np.ones(len(relaxed.lower)))
    try:
        solver = highs.load(program, {"presolve": "off"})
    except SolverError:
        return {side: "unproved" for side in sides if side not in bounds.floors}
    if _run(solver) == highs.Status.kInfeasible:
        return dict.fromkeys(sides, "empty")

    hints, unbounded = {}, set()
    for side in _unsettled(bounds, sides, solver, program):
        solver.changeColCost(side[0] - 1, side[1])
        status, value = _run(solver), float(solver.getObjectiveValue())
        if status == highs.Status.kUnbounded:
            unbounded.add(side)
        elif status == highs.Status.kOptimal and not _is_tight(bounds, side, value):
            bounds.raise_by_rows(side)
            if not _is_tight(bounds, side, value):
                hint = _hint(bounds, side, solver, row_units)
                bounds.raise_to_least(side, hint.lagrangian)
                if not _is_tight(bounds, side, value):
                    hints[side] = hint
        solver.changeColCost(side[0] - 1, 0.0)

    bounds.raise_together({side: hint.lagrangian for side, hint in hints.items()})
    for side, hint in hints.items():
        if not _is_tight(bounds, side, hint.value):
            bounds.raise_to_least(side, hint.lagrangian)
        if not _is_tight(bounds, side, hint.value):
            bounds.raise_to_least(side, bounds.lagrangian(side, _exact_multipliers(bounds, side, hint.basis)))
    # A basis need not be optimal exactly, and the bounds proved since may do better.
    for side in [side for side, hint in hints.items() if not _is_tight(bounds, side, hint.value)]:
        bounds.raise_by_rows(side)
    return {s: "unbounded" if s in unbounded else "unproved" for s in sides if s not in bounds.floors}


def _run(solver: Any) -> Any:
    solver.run()
    if solver.getModelStatus() not in (highs.Status.kOptimal, highs.Status.kUnbounded):
        solver.clearSolver()
        solver.run()
    return solver.getModelStatus()


def _is_tight(bounds: ProvedBounds, side: Side, value: float) -> bool:
    floor = rounded_down(bounds.floors[side]) if side in bounds.floors else -np.inf
    may_be_noise_around_0 = -RESOLUTION < floor < 0
    return floor >= value - RESOLUTION * abs(value) and not may_be_noise_around_0


def _hint(bounds: ProvedBounds, side: Side, solver: Any, row_units: Floats) -> _Hint:
    duals = np.nan_to_num(np.array(solver.getSolution().row_dual) / row_units)
    multipliers = {r: to_rational(float(duals[r])) for r in np.flatnonzero(duals).tolist()}
    lagrangian = bounds.lagrangian(side, multipliers)
    return _Hint(float(solver.getObjectiveValue()), lagrangian, highs.basic_variables(solver))


def _exact_multipliers(bounds: ProvedBounds, side: Side, basis: Ints) -> dict[int, Number]:
    """Multipliers of the nonbasic rows that leave each basic coordinate a reduced cost of exactly 0."""
    basic = (basis[basis >= 0] + 1).tolist()
    equations: dict[int, Affine] = {k: {0: -side[1]} if k == side[0] else {} for k in basic}
    for r in np.setdiff1d(np.arange(len(bounds.rows)), -1 - basis).tolist():
        for k in bounds.rows[r].keys() & equations.keys():
            equations[k][r + 1] = bounds.rows[r][k]
    return {r - 1: y for r, y in _solve_equations(equations.values()).items()}


def _solve_equations(equations: Iterable[Affine]) -> dict[int, Number]:
    """Values that make each function 0, by Gaussian elimination. An unknown that is left out is 0.

    An equation that contradicts the shorter ones is skipped, so the caller must check what it needs.
    """
    pivots: dict[int, Affine] = {}  # each is -1 at its own unknown, and free of the earlier pivots
    order: dict[int, int] = {}
    for f in sorted(equations, key=len):
        while known := f.keys() & pivots.keys():
            k = min(known, key=order.__getitem__)
            f = sum_affine([f, scaled(pivots[k], f[k])])
        if k := max(f, default=0):
            pivots[k], order[k] = scaled(f, divide(-1, f[k])), len(order)
    values: dict[int, Number] = {0: 1}
    for k, f in reversed(pivots.items()):
        values[k] = sum(slope * values[j] for j, slope in f.items() if values.get(j))
    return {k: value for k, value in values.items() if k and value}


def _unsettled(bounds: ProvedBounds, sides: list[Side], solver: Any, program: Program) -> list[Side]:
    """Leave out the sides whose bound by propagation is attained, as a few points of the set show."""
    size, left = len(program.lower), set(sides)
    columns, stands_alone = np.arange(size, dtype=np.int32), _in_a_lone_row(program)
    for sign in (1, -1):
        floors = np.full(size, np.nan)
        for k, _ in (side for side in sides if side[1] == sign and side in bounds.floors):
            floors[k - 1] = rounded_down(bounds.floors[k, sign])
        waiting = np.isfinite(floors) & ~stands_alone
        # Pulling all the other way makes room for each alone. After that, many are pushed at once.
        for attempt in range(int(waiting.sum())):
            solver.changeColsCost(size, columns, (sign if attempt else -sign) * waiting.astype(float))
            before = waiting.sum()
            if _run(solver) == highs.Status.kOptimal:
                reach = _reach(program, np.array(solver.getSolution().col_value)[:size], sign)
                waiting &= ~(reach <= floors + RESOLUTION * abs(floors))
            if not waiting.any() or (attempt and before - waiting.sum() < 2):
                break
        left -= {(int(k) + 1, sign) for k in np.flatnonzero(np.isfinite(floors) & ~waiting)}
    solver.changeColsCost(size, columns, np.zeros(size))
    return [side for side in sides if side in left]


def _in_a_lone_row(program: Program) -> Bools:
    """Mark the coordinates of rows that share none with another row. Propagation is exact for those."""
    matrix = program.sides()[0]
    owner, counts = entry_rows(matrix), np.bincount(matrix.indices, minlength=matrix.shape[1])
    is_shared = np.isin(owner, owner[counts[matrix.indices] > 1])
    return np.isin(np.arange(matrix.shape[1]), matrix.indices[~is_shared])


def _reach(program: Program, z: Floats, sign: int) -> Floats:
    """The least value of ``sign`` times each coordinate, when it alone moves from ``z``."""
    matrix, surplus = program.sides()[0], np.maximum(program.rows @ with_one(z), 0) * ~program.equality
    owner, room = entry_rows(matrix), np.full(len(z), np.inf)
    blocks = (sign * matrix.data > 0) | (program.equality[owner] & (matrix.data != 0))
    np.minimum.at(room, matrix.indices[blocks], surplus[owner[blocks]] / abs(matrix.data[blocks]))
    return np.asarray(sign * z - room)

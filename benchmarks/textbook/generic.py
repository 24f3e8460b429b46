"""The methods of any textbook, which know no field and do not use cvxcert to solve.

For a worst case, `loop` solves every scenario and `milp` maximises over the dual. For a design, `extensive` puts every
scenario in one program, `ccg` generates columns and constraints, and `counterpart` serves a model with no recourse.
Each takes the `Matrices` and a time limit, and bounds the minimised objective.
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from benchmarks.baselines import load_highs
from benchmarks.harness.measurement import Measurement, close
from benchmarks.textbook.generic_model import Matrices, read
from benchmarks.textbook.generic_sets import CannotStateError

_STATUS = highspy.HighsModelStatus
_NO_DESIGN = np.zeros(0)
_GAP = 1e-7
_ROUNDING = 1e-11  # off a whole number, which no row feels
_MOST_ENTRIES = 5e6  # of an extensive form
_TRIAL = 0.05  # of its time limit, after which the loop asks whether it can end


@dataclass(frozen=True, eq=False)
class Found:
    lower: float
    upper: float
    point: np.ndarray | None = None  # the worst scenario, or the best design
    is_guess: bool = False  # `upper` rests on a guessed range, and proves nothing


def loop(model: Matrices, time_limit: float, design: np.ndarray = _NO_DESIGN) -> Found:
    """Solve every scenario on a warm LP. It gives up early if it would need twice its time."""
    began, worst, at, on_trial = time.perf_counter(), -math.inf, None, True
    for count, (value, z) in enumerate(values(model, model.binaries.points(), design), 1):
        if value > worst:
            worst, at = value, z
        spent = time.perf_counter() - began
        if worst == math.inf or spent > time_limit:
            return Found(worst, math.inf, at)
        if on_trial and spent > _TRIAL * time_limit:
            on_trial = False
            if _has_more_than(model, int(2 * count / _TRIAL)):
                return Found(worst, math.inf, at)
    return Found(worst, worst if model.binaries_suffice else math.inf, at)


def milp(
    model: Matrices, time_limit: float, design: np.ndarray = _NO_DESIGN, price_limit: float = math.inf
) -> Found:
    """The dual of `min c(z) @ v` with `A @ v <= b + B @ z`, maximised over z too:

        max   -b @ y + sum(w)
        s.t.  A.T @ y + c(z) == 0,  y >= 0,  w[k] == z[k] * slope[k],  slope = -B.T @ y

    McCormick's rows stand for each product, on a range of the slope from two LPs. Where these find none, it is
    guessed. `price_limit` is knowledge of one model: no uncertain row needs a larger `abs(y)`.
    """
    if not model.has_fixed_recourse:
        raise CannotStateError("the matrix is uncertain")
    deadline, binaries, late = time.perf_counter() + time_limit, model.binaries, ~model.is_first
    matrix, side, moves, is_free = _recourse_rows(model, design)
    prices, size = matrix.shape[0], binaries.size
    most = np.where(abs(moves).sum(axis=1) > 0, price_limit, math.inf)
    bounds = np.r_[np.where(is_free, -most, 0), np.zeros(size)], np.r_[most, np.ones(size)]
    dual = sp.block_array([[matrix.T, model.cost.moves[late]], [None, binaries.rows]])
    sides = (
        np.r_[-model.cost.base[late], np.full(len(binaries.limits), -np.inf)],
        np.r_[-model.cost.base[late], binaries.limits],
    )
    slopes = sp.hstack([-moves.T, sp.csr_array((size, size))], format="csr")
    gain = np.r_[-side, design @ model.cost.moves[model.is_first] + model.offset.moves.toarray()[0]]
    ranges = _slope_ranges(load_highs(0 * gain, dual, sides, bounds), slopes, gain, deadline)
    if ranges is None:
        return Found(-math.inf, math.inf)

    least, greatest, is_guess = ranges
    pick, itself = sp.eye_array(size, prices + size, k=prices), sp.eye_array(size)
    mccormick = [[-sp.diags_array(greatest) @ pick, itself], [-slopes - sp.diags_array(least) @ pick, itself]]
    highs = _solved(
        -np.r_[gain, np.ones(size)],
        sp.block_array([[dual, None], *mccormick]),
        (np.r_[sides[0], np.full(2 * size, -np.inf)], np.r_[sides[1], np.zeros(size), -least]),
        (np.r_[bounds[0], np.full(size, -np.inf)], np.r_[bounds[1], np.full(size, np.inf)]),
        prices + np.arange(size),
        deadline,
    )
    if not highs.getSolution().value_valid:
        return Found(-math.inf, math.inf)
    z = np.round(highs.getSolution().col_value[prices : prices + size])
    attained, _ = next(values(model, [z], design))
    bound = model.offset.base[0] + model.cost.base[model.is_first] @ design - highs.getInfo().mip_dual_bound
    return Found(attained, max(attained, bound) if model.binaries_suffice else math.inf, z, is_guess)


def extensive(model: Matrices, time_limit: float, points: Sequence[np.ndarray] | None = None) -> Found:
    """Minimise a level that is above the cost of each scenario, which has its own copy of the recourse."""
    deadline, first, late = time.perf_counter() + time_limit, model.is_first, ~model.is_first
    if points is None:
        if _has_more_than(model, int(min(_MOST_ENTRIES / len(model.row), 1e3 * time_limit))):
            raise CannotStateError("too many scenarios")
        points = list(model.binaries.points())
    blocks = [
        sp.vstack([model.matrix(z), sp.csr_array(model.cost.at(z)[None])], format="csc") for z in points
    ]
    level = sp.csr_array(np.tile(np.r_[np.zeros(len(model.is_equality)), -1], len(points))[:, None])
    matrix = sp.hstack(
        [sp.vstack([b[:, first] for b in blocks]), level, sp.block_diag([b[:, late] for b in blocks])]
    )
    row_lower = np.concatenate([np.r_[model.sides(z)[0], -np.inf] for z in points])
    row_upper = np.concatenate([np.r_[model.side.at(z), -model.offset.at(z)] for z in points])

    def spread(by_column: np.ndarray, of_level: float) -> np.ndarray:
        return np.r_[by_column[first], of_level, np.tile(by_column[late], len(points))]

    bounds = spread(model.lower, -np.inf), spread(model.upper, np.inf)
    integers = np.flatnonzero(spread(model.is_integer, 0))
    highs = _solved(spread(0.0 * first, 1), matrix, (row_lower, row_upper), bounds, integers, deadline)
    found = _design_of(model, highs)
    return found if model.binaries_suffice else replace(found, upper=math.inf)


def ccg(model: Matrices, time_limit: float, short_list: int = 600) -> Found:
    """In turns, the best design against the scenarios so far, and the worst scenario for that design.

    That comes from the loop if there are at most `short_list` scenarios or the MILP does not apply.
    """
    deadline, points = time.perf_counter() + time_limit, [next(model.binaries.points())]
    by_loop = not (model.has_fixed_recourse and _has_more_than(model, short_list))
    lower, best = -math.inf, Found(-math.inf, math.inf)
    while (left := deadline - time.perf_counter()) > 0:
        master = extensive(model, left, points)
        lower = max(lower, master.lower)
        if master.point is None or close(lower, best.upper, 10 * _GAP):
            break
        left = deadline - time.perf_counter()
        worst = (
            loop(model, left, master.point)
            if by_loop
            else milp(model, min(left, time_limit / 4), master.point)
        )
        if worst.upper < best.upper:
            best = replace(worst, point=master.point)
        is_old = worst.point is None or any((worst.point == z).all() for z in points)
        if is_old or close(lower, best.upper, 10 * _GAP):
            break
        points.append(worst.point)
    return replace(best, lower=lower)


def counterpart(model: Matrices, time_limit: float) -> Found:
    """With no recourse, each row meets its own worst scenario. By duality, `a @ x + max(z @ g(x)) <= b` is

        a @ x + limits @ u + sum(t) <= b,   rows.T @ u + t >= g(x),   u, t >= 0

    over the binaries that move that row. The objective is one more row.
    """
    deadline, binaries = time.perf_counter() + time_limit, model.binaries
    moving = np.union1d(model.row[model.entries.is_moving], np.flatnonzero(model.side.is_moving))
    if not model.is_first.all() or model.is_equality[moving].any() or (binaries.rows.data < 0).any():
        raise CannotStateError("it has a recourse, an uncertain equality, or a least number of failures")
    (rows, columns), zero = (len(model.is_equality), len(model.lower)), np.zeros(binaries.size)
    entries, costs = model.entries.moves.tocoo(), model.cost.moves.tocoo()
    sides = sp.vstack([-model.side.moves, model.offset.moves]).tocoo()
    row = np.r_[model.row[entries.row], np.full(costs.nnz, rows), sides.row].astype(np.int64)
    column = np.r_[model.column[entries.row], costs.row, np.full(sides.nnz, columns)]
    pairs, pair = np.unique(
        row * binaries.size + np.r_[entries.col, costs.col, sides.col], return_inverse=True
    )
    g = sp.csc_array((np.r_[entries.data, costs.data, sides.data], (pair, column)), (len(pairs), columns + 1))
    pair_row, pair_binary = np.divmod(pairs, binaries.size)
    weights, count = binaries.rows.T.tocsr()[pair_binary].tocoo(), max(len(binaries.limits), 1)
    duals, dual = np.unique(pair_row[weights.row] * count + weights.col, return_inverse=True)
    each_row = sp.eye_array(rows + 1, format="csc")
    nominal = sp.vstack([model.matrix(zero), sp.csr_array(model.cost.base[None])])
    paid = each_row[:, duals // count].multiply(binaries.limits[duals % count])
    covered = sp.csr_array((weights.data, (weights.row, dual)), (len(pairs), len(duals)))
    matrix = sp.block_array(
        [
            [nominal, -each_row[:, [rows]], paid, each_row[:, pair_row]],
            [g[:, :columns], None, -covered, -sp.eye_array(len(pairs))],
        ]
    )
    added = len(duals) + len(pairs)
    row_lower = np.r_[model.sides(zero)[0], np.full(1 + len(pairs), -np.inf)]
    row_upper = np.r_[model.side.base, -model.offset.base, -g[:, [columns]].toarray().ravel()]
    bounds = np.r_[model.lower, -np.inf, np.zeros(added)], np.r_[model.upper, np.full(1 + added, np.inf)]
    cost, integers = np.r_[np.zeros(columns), 1, np.zeros(added)], np.flatnonzero(model.is_integer)
    found = _design_of(model, _solved(cost, matrix, (row_lower, row_upper), bounds, integers, deadline))
    return found if binaries.is_integral else replace(found, lower=-math.inf)


Method = Callable[[Matrices, float], Found]
FOR_WORST_CASES: dict[str, Method] = {"loop": loop, "milp": milp}
FOR_DESIGNS: dict[str, Method] = {"extensive": extensive, "ccg": ccg, "counterpart": counterpart}


def measured(method: Method, build: Callable[[], Sequence[Any]], time_limit: float) -> Measurement:
    """Build a question and answer it. The time includes one compilation, and a guess is reported only in the note."""
    began = time.perf_counter()
    try:
        model = read(*build())
        found = method(model, time_limit)
    except CannotStateError as reason:
        return Measurement(seconds=math.inf, note=f"cannot: {reason}")
    seconds = time.perf_counter() - began - model.probing_seconds
    proved = math.inf if found.is_guess else found.upper
    note = f"guesses {model.sign * found.upper:.6g}" if found.is_guess else ""
    ends = float(model.sign * found.lower), float(model.sign * proved)
    return Measurement(*ends, seconds, capped=not close(found.lower, proved), note=note)


def best_of(by_method: dict[str, Measurement]) -> Measurement:
    """The quickest that proves its answer, or else the narrowest. Its note names it."""
    stated = {name: found for name, found in by_method.items() if not math.isnan(found.bound)}
    if not stated:
        return Measurement(note="no method applies")
    name = min(
        stated, key=lambda n: (math.inf, stated[n].gap) if stated[n].capped else (stated[n].seconds, 0)
    )
    return replace(stated[name], note=", ".join(filter(None, [name, stated[name].note])))


def _has_more_than(model: Matrices, scenarios: int) -> bool:
    return next(islice(model.binaries.points(), scenarios, None), None) is not None


def values(
    model: Matrices, points: Iterable[np.ndarray], design: np.ndarray = _NO_DESIGN
) -> Iterator[tuple[float, np.ndarray]]:
    """The optimum of each scenario, which is infinite where it is infeasible."""
    lower, upper, zero = model.lower.copy(), model.upper.copy(), np.zeros(model.binaries.size)
    lower[model.is_first] = upper[model.is_first] = design
    highs = load_highs(model.cost.base, model.matrix(zero), model.sides(zero), (lower, upper))
    highs.setOptionValue(
        "simplex_dual_edge_weight_strategy", 1
    )  # Devex, whose weights cost nothing to rebuild
    rows, costs, entries = (
        np.flatnonzero(part.is_moving) for part in (model.side, model.cost, model.entries)
    )
    base, moves = model.entries.base[entries], model.entries.moves[entries]
    loaded = base
    for z in points:
        highs.changeRowsBounds(len(rows), rows, *(side[rows] for side in model.sides(z)))
        if len(costs):
            highs.changeColsCost(len(costs), costs, model.cost.at(z)[costs])
        before, loaded = loaded, base + moves @ z
        for e in np.flatnonzero(loaded != before):
            highs.changeCoeff(model.row[entries[e]], model.column[entries[e]], loaded[e])
        status = _run(highs)
        if status not in (_STATUS.kOptimal, _STATUS.kInfeasible):
            raise CannotStateError(f"HiGHS ends a scenario with {status.name}")
        yield highs.getObjectiveValue() + model.offset.at(z)[0] if status == _STATUS.kOptimal else math.inf, z


def _run(highs: highspy.Highs) -> highspy.HighsModelStatus:
    """A warm solve, and a cold one if that finds no optimum."""
    highs.run()
    if highs.getModelStatus() != _STATUS.kOptimal:
        highs.clearSolver()
        highs.run()
    return highs.getModelStatus()


def _recourse_rows(
    model: Matrices, design: np.ndarray
) -> tuple[sp.csr_array, np.ndarray, sp.csr_array, np.ndarray]:
    """`A`, `b` and `B` for a fixed design, with the bounds as rows; and which rows are equalities."""
    late, size = ~model.is_first, model.binaries.size
    matrix, fixed = model.matrix(np.zeros(size)), np.zeros(len(late))
    fixed[model.is_first] = design
    shape = len(model.is_equality), len(model.row)
    used = sp.csr_array((fixed[model.column], (model.row, np.arange(len(model.row)))), shape)
    kept = (
        (abs(matrix[:, late]).sum(axis=1) > 0)
        | model.side.is_moving
        | (abs(used) @ model.entries.is_moving > 0)
    )
    itself, lower, upper = sp.eye_array(late.sum(), format="csr"), model.lower[late], model.upper[late]
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    bounds = has_lower.sum() + has_upper.sum()
    return (
        sp.vstack([matrix[kept][:, late], itself[has_upper], -itself[has_lower]], format="csr"),
        np.r_[(model.side.base - matrix @ fixed)[kept], upper[has_upper], -lower[has_lower]],
        sp.vstack(
            [(model.side.moves - used @ model.entries.moves)[kept], sp.csr_array((bounds, size))],
            format="csr",
        ),
        np.r_[model.is_equality[kept], np.zeros(bounds, bool)],
    )


def _slope_ranges(
    dual: highspy.Highs, slopes: sp.csr_array, gain: np.ndarray, deadline: float
) -> tuple[np.ndarray, np.ndarray, bool] | None:
    """Each slope's least and greatest value over the dual, and whether any was guessed. None if time runs out.

    A guess is ten times the largest slope at the optima of twenty single deviations.
    """

    def highest(direction: np.ndarray) -> float:
        dual.changeColsCost(len(direction), np.arange(len(direction)), -direction)
        dual.run()
        is_settled = dual.getModelStatus() in (_STATUS.kOptimal, _STATUS.kUnbounded)
        status = dual.getModelStatus() if is_settled else _run(dual)
        return -dual.getObjectiveValue() if status == _STATUS.kOptimal else math.inf

    size = slopes.shape[0]
    ends = np.zeros((2, size))
    for end, sign in enumerate([-1, 1]):
        for k in range(size):
            ends[end, k] = sign * highest(sign * slopes[[k]].toarray()[0])
            if time.perf_counter() > deadline:
                return None
    if np.isfinite(ends).all():
        return *ends, False
    seen = 1.0
    for k in np.random.default_rng(0).permutation(size)[:20]:
        if highest(gain + slopes[[k]].toarray()[0]) < math.inf:
            seen = max(seen, abs(slopes @ np.array(dual.getSolution().col_value)).max())
    return *np.where(np.isfinite(ends), ends, np.sign(ends) * 10 * seen), True


def _solved(
    cost: np.ndarray,
    matrix: sp.sparray,
    sides: Sequence[np.ndarray],
    bounds: Sequence[np.ndarray],
    integers: np.ndarray,
    deadline: float,
) -> highspy.Highs:
    highs = load_highs(cost, matrix, sides, bounds)
    if len(integers):
        highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), np.uint8))
    elif matrix.nnz > 1e5:
        highs.setOptionValue("solver", "ipm")
    highs.setOptionValue("mip_rel_gap", _GAP)
    highs.setOptionValue("time_limit", max(deadline - time.perf_counter(), 0.1))
    highs.run()
    return highs


def _design_of(model: Matrices, highs: highspy.Highs) -> Found:
    """The answer of a program whose first columns are the first stage."""
    is_optimal, is_mixed = highs.getModelStatus() == _STATUS.kOptimal, model.is_integer.any()
    if highs.getModelStatus() == _STATUS.kInfeasible:
        return Found(math.inf, math.inf)
    if not (is_optimal or (is_mixed and highs.getSolution().value_valid)):
        return Found(-math.inf, math.inf)
    lower = highs.getInfo().mip_dual_bound if is_mixed else highs.getObjectiveValue()
    integers = np.flatnonzero(model.is_integer[model.is_first])
    nearly = np.array(highs.getSolution().col_value)[integers]
    if (abs(nearly - nearly.round()) > _ROUNDING).any():  # rounding them alone could break a row with a big M
        highs.changeColsBounds(len(integers), integers, nearly.round(), nearly.round())
        highs.setOptionValue("time_limit", math.inf)
        highs.clearSolver()
        if _run(highs) != _STATUS.kOptimal:
            return Found(lower, math.inf)
    design = np.array(highs.getSolution().col_value[: model.is_first.sum()])
    return Found(lower, highs.getObjectiveValue(), design)

"""The vertices of a box with budgets, written with binaries."""

from contextlib import suppress

import numpy as np

from cvxcert.checker.rational.affine import Affine, Unproved, affine_rows, matrix_of, require
from cvxcert.checker.rational.clock import tick
from cvxcert.checker.rational.numbers import Number, divide, magnitude, times, to_rational, total
from cvxcert.checker.substitution import BudgetRow, corner_rows
from cvxcert.model.arrays import Floats, Ints, Sparse, assembled, constants_of
from cvxcert.model.region import Polytope
from cvxcert.model.tolerances import ACCURACY, ROUNDING
from cvxcert.uncertainty.vertices.budget_rows import MAX_GROWTH, MAX_MISS, ReducedSet, without_helpers
from cvxcert.uncertainty.vertices.unimodular import are_unimodular


def binary_form(block: Polytope) -> Polytope | None:
    """A discrete set whose hull is that of ``block``, if that is a box with budgets in any spelling.

    A vertex is a corner, but for one entry of each budget that goes part way. Budgets may overlap if they
    are whole and their matrix is totally unimodular.
    Where the data's rounding makes a budget's weights unequal, or the budget not quite whole,
    the set grows by that much, though no entry changes its sign.
    """
    if not block.binary.any():
        with suppress(Unproved):
            return _with_binaries(block, without_helpers(block))
    return None


def corner_witness(block: Polytope) -> list[tuple[Number, ...]] | None:
    """The witness with which a certificate's step ``corners`` gives ``binary_form(block)``, up to rounding.

    There is none if that form has a coordinate for an absolute value, or needs a chain of definitions.
    """
    starts, moves, budgets = _as_budgets(without_helpers(block))
    witness: list[tuple[Number, ...]] = [(0, k, starts[k], move) for k, move in moves.items()]
    witness += [(1, b.limit, int(b.is_equality), *b.members) for b in budgets]
    defined = set((np.flatnonzero(block.visible & block.free) + 1).tolist()) - moves.keys()
    for r, row in enumerate(affine_rows(block.rows) if defined else ()):
        rest = row.keys() - {0} - moves.keys()
        if block.equality[r] and len(rest) == 1 and rest <= defined:
            witness.append((2, *rest, r))
            defined -= rest
    return None if defined or max(moves, default=0) > block.size else witness


def _moves(s: ReducedSet) -> tuple[dict[int, Number], dict[int, Number]]:
    """The end at which each coordinate spends no budget, and how far it can move from there."""
    starts, moves = {}, {}
    for k, rows in s.rows_with.items():
        tick()
        rising = {s.rows[r][k].numerator < 0 for r in rows}
        require(len(rising) < 2, "a coordinate spends one budget and saves another")
        start, end = (s.upper[k], s.lower[k]) if False in rising else (s.lower[k], s.upper[k])
        starts[k], moves[k] = start, end - start
    # A bound that a budget implies may have been padded, so take it from the budget itself.
    for row in s.rows.values():
        room = _room(row, starts)
        require(room >= 0, "the set is empty")
        for k in row.keys() - {0}:
            if times(row[k], -moves[k]) > room:
                moves[k] = divide(-room, row[k])
    return starts, moves


def _room(row: Affine, starts: dict[int, Number]) -> Number:
    tick(len(row))
    return total([times(value, starts[k]) if k else value for k, value in row.items()])


def _budget(
    s: ReducedSet, r: int, starts: dict[int, Number], moves: dict[int, Number]
) -> tuple[BudgetRow, Number]:
    """A row as a budget, and the factor by which its members' moves must grow for the budget to cover it."""
    row, is_equality = s.rows[r], r in s.equalities
    members, room = sorted(k for k in row if k and moves[k]), _room(row, starts)
    costs = {magnitude(times(row[k], moves[k])) for k in members}
    if not members:
        require(room == 0 or not is_equality, "the set is empty")
        return BudgetRow(0, False, []), 1
    least = min(costs)
    budget, is_exact = divide(room, least), all(size % 1 == 0 for size in (room, *costs))

    def is_rounding(share: Number, tolerance: Number) -> bool:
        """Whether this share of the room is small, even beside the row's least terms. Whole numbers have none."""
        if not share or is_equality or is_exact or share > MAX_GROWTH:
            return not share
        ends = [times(row[k], min(magnitude(starts[k]), magnitude(starts[k] + moves[k]))) for k in members]
        return share * room <= tolerance * total([s.sizes[r], *map(magnitude, ends)])

    spread = divide(max(costs) - least, least)
    require(is_rounding(spread, MAX_MISS), "a row is a knapsack, and no budget")
    # Beyond what unequal costs explain, only the last bits count: a fractional budget has an exact form too.
    nearest = round(budget)
    beyond = max(divide(magnitude(budget - nearest), nearest) - spread, 0) if nearest else 0
    if nearest and is_rounding(beyond, to_rational(ROUNDING)):
        return BudgetRow(nearest, is_equality, members), max(1, divide(budget, nearest))
    return BudgetRow(budget, is_equality, members), 1


def _as_budgets(s: ReducedSet) -> tuple[dict[int, Number], dict[int, Number], list[BudgetRow]]:
    """Each coordinate's start, its move if it has one, and the budgets on those moves."""
    starts, moves = _moves(s)
    found = [_budget(s, r, starts, moves) for r in s.rows]
    factors: dict[int, Number] = {}
    for budget, factor in found:
        for k in budget.members if factor > 1 else ():
            factors[k] = max(factors.get(k, 1), factor)
    budgets = [budget for budget, _ in found if budget.members]
    exact_sums = (k for budget in budgets if budget.is_equality for k in budget.members)
    require(factors.keys().isdisjoint(exact_sums), "an equality would move")
    return starts, {k: times(move, factors.get(k, 1)) for k, move in moves.items() if move}, budgets


def _with_binaries(block: Polytope, s: ReducedSet) -> Polytope:
    starts, moves, budgets = _as_budgets(s)
    require(not budgets or are_unimodular(budgets), "budgets overlap")
    full = {k: place for place, k in enumerate(moves, 1)}
    partial, rows, equality = corner_rows(budgets, full, len(full) + 1)
    left = {k: {0: start} if start else {} for k, start in starts.items()}
    for k, move in moves.items():
        left[k][full[k]] = move
        if k in partial:
            place, part = partial[k]
            left[k][place] = times(move, part)
        _require_exact_ends(left[k])
    size = len(full) + len(partial)
    coordinates = matrix_of(s.original_coordinates(block.size, left), size + 1)
    return Polytope(
        lower=np.zeros(size),
        upper=np.ones(size),
        binary=np.ones(size, bool),
        rows=matrix_of(rows, size + 1),
        equality=np.array(equality, bool),
        image=_within_ranges(block, block.image @ coordinates),
        names=(*(s.names[k] for k in full), *(f"{s.names[k]}.part" for k in partial)),
        row_names=tuple(f"corner{r}" for r in range(len(rows))),
        cause=np.zeros(size, bool),
    )


def _require_exact_ends(coordinate: Affine) -> None:
    """In doubles, a move from -1e12 to 0.2 ends at 0.19995."""
    start = coordinate.get(0, 0)
    for move in (move for place, move in coordinate.items() if place and start):
        end = float(start + move)
        error = abs(float(start) + float(move) - end)
        require(error <= ACCURACY * max(1.0, abs(end)), "a move loses its end")


def _within_ranges(block: Polytope, image: Sparse) -> Sparse:
    """Where rounding takes an entry past a limit near 0, stop it there: a capacity of -1e-16 is infeasible."""
    least, greatest = block.range_of(block.image)
    written, moves = constants_of(image), image[:, 1:].tocoo()
    noise = 4 * float(MAX_GROWTH) * abs(image[:, 1:]).sum(axis=1)

    def stopped(values: Floats, entries: Ints) -> Floats:
        limits = np.clip(values, least[entries], greatest[entries])
        excess = abs(values - limits)
        is_rounding = (float(MAX_GROWTH) * abs(limits) < excess) & (excess <= noise[entries])
        return np.where(is_rounding, limits, values)

    every = np.arange(len(written))
    starts, ends = stopped(written, every), written[moves.row] + moves.data
    limits = stopped(ends, moves.row)
    slopes = np.where(limits == ends, moves.data, limits - starts[moves.row])
    return assembled([(every, 0, starts), (moves.row, moves.col + 1, slopes)], image.shape).sorted_indices()

"""Ranges for the multipliers that meet the scenario, from LPs. This needs no structure.

Over the dual polyhedron, the greatest ``sign * m[i]`` is by duality

    min c @ d   subject to   A @ d >= sign * e[i],   with ``==`` in the equalities,

the price of the cheapest change of recourse ``d`` that makes up for one unit of row ``i``. Each ``d`` is made exact,
and becomes a witness of the absorb rule. Where ``A`` or ``c`` moves with the scenario, each entry counts at its worst.

A capacity that can fall to 0 has no such ``d``. Its multiplier gets a ceiling instead, and the LPs give the ranges
that the ceiling rule needs of the other rows.
"""

from collections import defaultdict
from collections.abc import Generator, Iterable
from contextlib import suppress

import numpy as np

from cvxcert.checker.rational.affine import Unproved, is_constant
from cvxcert.checker.rational.numbers import Number, round_up, to_rational
from cvxcert.checker.rules.ceiling import consumers
from cvxcert.checker.rules.ranges import multiplier_ranges
from cvxcert.checker.rules.slopes import price_of
from cvxcert.duality.mccormick import unranged_sides
from cvxcert.duality.presolve.dual_cuts import add_dual_upper_bounds, add_network_dual_bounds
from cvxcert.duality.presolve.presolved import PresolvedLP
from cvxcert.engine.scheduler import metered
from cvxcert.engine.settings import Settings
from cvxcert.engine.work import charge
from cvxcert.model.arrays import sparse
from cvxcert.model.program import Program
from cvxcert.model.tolerances import ACCURACY, NOISE
from cvxcert.solvers.exact_system import ExactSystem, combined, exact
from cvxcert.solvers.node_lp import NodeLP

Side = tuple[int, int]  # a row, and 1 for the upper end of its multiplier or -1 for the lower


def with_slope_ranges(d: PresolvedLP, settings: Settings) -> Generator[float, None, PresolvedLP | None]:
    """The LP with a range for every multiplier that the single-level MILP needs, if all have one and some is new.

    A slope that only the rules for networks bound gets an LP too, since their ranges can be far too wide.
    After each LP it yields the work that is left.
    """
    loose, d = unranged_sides(d), add_network_dual_bounds(d)
    capped = unranged_sides(add_dual_upper_bounds(d, capacities=True))
    users = {i: found for i, _ in loose if (found := consumers(d.rational, d.domain, i)) is not None}
    sides = [side for side in loose if side[0] not in users]
    if shared := _shared_coordinates(d, {i for i, _ in sides}):
        height, d = max(d.rational.rows), d.then_find("lift", lambda _: shared)
        sides = [side for side in sides if not all(map(is_constant, d.rational.rows[side[0]].values()))]
        sides += [(i, sign) for i in d.rational.rows if i > height for sign in (1, -1)]
    sides += _needed_by_ceilings(d, {j for i, _ in capped for j in users.get(i, ())})
    if not sides:
        return None
    directions, witness = _Directions(d, list(dict.fromkeys(sides)), settings), []
    for item, work in metered(map(directions.witness_for, directions.sides)):
        if item is None or settings.expired():
            return None
        witness.append(item)
        yield work * (len(directions.sides) - len(witness))
    ranged = d.after("absorb", witness)
    return ranged if len(ranged.rational.columns) > len(d.rational.columns) else None


def _shared_coordinates(d: PresolvedLP, rows: set[int]) -> list[tuple[int, ...]]:
    """Each coordinate that moves the constants of several of these rows, with those rows, the steepest first."""
    moved = defaultdict(list)
    for i in sorted(rows):
        for k, slope in d.rational.entry(i, 0).items():
            moved[k].append((-abs(float(slope)), i))
    return [(k, *(i for _, i in sorted(own))) for k, own in moved.items() if k and len(own) > 1]


def _needed_by_ceilings(d: PresolvedLP, users: Iterable[int]) -> list[Side]:
    """The open sides that leave the gain of these columns without a limit, but for those of other capacities."""
    lp, ranges = d.rational, multiplier_ranges(d.rational, d.domain)
    sides = {
        (i, sign)
        for j in users
        for i in lp.constraints_of(j)
        for sign, end in zip((-1, 1), ranges[i], strict=True)
        if end is None and not (d.domain.is_nonpos if sign > 0 else d.domain.is_nonneg)(lp.entry(i, j))
    }
    return [(i, sign) for i, sign in sorted(sides) if consumers(lp, d.domain, i) is None]


class _Directions:
    """One warm LP for all ``sides``. Each has a variable of its own, which is fixed at 1 when it is asked for."""

    def __init__(self, d: PresolvedLP, sides: list[Side], settings: Settings) -> None:
        self.sides, self._d, self._settings = sides, d, settings
        lp, units = d.rational, d.dual.units
        self._row = {i: place for place, i in enumerate(lp.rows)}
        self._unit = {j: float(unit) for j, unit in zip(lp.columns, units.column, strict=True)}
        self._worst = {j: column for j in lp.columns if (column := self._at_worst(j))}
        self._place = {side: len(self._worst) + place for place, side in enumerate(sides)}
        entries = [
            (self._row[i], place, float(a))
            for place, column in enumerate(self._worst.values(), 1)
            for i, a in column.items()
        ]
        entries += [(self._row[i], 1 + place, -sign) for (i, sign), place in self._place.items()]
        width = len(self._worst) + len(sides)
        rows, columns, values = np.reshape(entries, (-1, 3)).T
        matrix = sparse(rows.astype(int), columns.astype(int), values, (len(lp.rows), 1 + width))
        self._lower = np.r_[[0.0 if j in lp.nonneg else -np.inf for j in self._worst], np.zeros(len(sides))]
        self._upper = np.r_[np.full(len(self._worst), np.inf), np.zeros(len(sides))]
        self._units = np.r_[[self._unit[j] for j in self._worst], [units.row[self._row[i]] for i, _ in sides]]
        costs, is_whole = matrix[[0]].toarray()[0], np.zeros(width, bool)
        program = Program(costs, matrix[1:], d.lp.equality[1:], self._lower, self._upper, is_whole)
        self._lp = NodeLP(program, self._units, units.objective)
        charge(5e-6 * len(entries))

    def _at_worst(self, j: int) -> dict[int, Number]:
        """The entries of a column at their least and its cost at its greatest; none, if a direction cannot use it."""
        lp, domain = self._d.rational, self._d.domain
        moving = [i for i, f in lp.columns[j].items() if not is_constant(f)]
        if not lp.is_recourse(j) or any(j not in lp.nonneg or i in lp.equalities for i in moving):
            return {}
        return {i: domain.least(f) if i else domain.greatest(f) for i, f in lp.columns[j].items()}

    def witness_for(self, side: Side) -> tuple[Number, ...] | None:
        place, lower, upper = self._place[side], self._lower.copy(), self._upper.copy()
        lower[place] = upper[place] = size = self._units[place]
        if (values := self._lp.solve(lower, upper, self._settings).values) is None:
            return None
        count = len(self._worst)
        is_used = abs(values[:count]) > NOISE * self._units[:count]
        amounts = zip(self._worst, (values[:count] / size).tolist(), is_used.tolist(), strict=True)
        rough = {j: to_rational(amount) for j, amount, used in amounts if used}
        with suppress(Unproved):
            return self._item(side, rough)
        with suppress(Unproved):
            return self._item(side, self._padded(rough))
        with suppress(Unproved):
            return self._item(side, self._made_exact(side, rough, size))
        return None

    def _padded(self, rough: dict[int, Number]) -> dict[int, Number]:
        """A little further, and with the last bits gone, in the columns that no equality holds. This is quick."""
        lp = self._d.rational
        free = (j for j in rough if lp.equalities.isdisjoint(lp.columns[j]))
        return rough | {j: round_up(to_rational(float(rough[j]) * (1 + ACCURACY)), 36) for j in free}

    def _item(self, side: Side, direction: dict[int, Number]) -> tuple[Number, ...]:
        price = price_of(self._d.rational, self._d.domain, *side, direction)
        pairs = (number for pair in direction.items() for number in pair)
        return (*side, round_up(price, 48) if price else 0, *pairs)

    def _made_exact(self, side: Side, rough: dict[int, Number], size: float) -> dict[int, Number]:
        lp, system = self._d.rational, ExactSystem()
        unknowns = {
            j: system.unknown(exact(rough.get(j, 0)), self._unit[j] / size, nonneg=j in lp.nonneg)
            for j in self._within_reach(rough)
        }
        terms = defaultdict(list, {side[0]: [(exact(-side[1]), {0: exact(1)})]})
        for j, unknown in unknowns.items():
            for i, a in self._worst[j].items():
                terms[i].append((exact(a), unknown))
        for i in terms.keys() - {0}:
            system.require(combined(terms[i]), equality=i in lp.equalities)
        system.solve(self._settings)
        values = system.nonzero_values(unknowns)
        return {j: to_rational(value) if isinstance(value, float) else value for j, value in values.items()}

    def _within_reach(self, used: Iterable[int]) -> list[int]:
        """These columns, and the others of their rows, which may have to make up for a rounding error."""
        lp = self._d.rational
        rows = {i for j in used for i in self._worst[j] if i}
        return sorted({j for i in rows for j in lp.rows[i] if j in self._worst})

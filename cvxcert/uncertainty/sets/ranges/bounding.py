"""Give a set that was written as rows a finite range for every coordinate.

The bounds become part of a certificate's statement, so each is proved in exact arithmetic and rounded
outwards. docs/certificate-format.md lists the rounding that remains.
"""

import math
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from cvxcert.checker.rational.affine import Affine, affine_rows, matrix_of, scaled, sum_affine
from cvxcert.checker.rational.numbers import Number, divide, rounded_down, rounded_up, to_rational
from cvxcert.errors import SetError
from cvxcert.model.arrays import Bools, Floats
from cvxcert.model.program import Program
from cvxcert.model.region import Polytope
from cvxcert.model.tolerances import ACCURACY, NOISE
from cvxcert.uncertainty.sets.ranges.implied_bounds import tighten
from cvxcert.uncertainty.sets.ranges.propagation import ProvedBounds, Side

_WHY_OPEN = {
    "unbounded": "is unbounded in {name}, as far as HiGHS can tell. Add a limit as a constraint: "
    "a Parameter's declared sign and bounds are not part of the set.",
    "unproved": "has no bound on {name} that could be proved, since its constraints are badly scaled or "
    "nearly parallel. Add a limit as a constraint.",
}
_MAX_ROWS = 20_000  # that the elimination of one helper may add


def with_finite_bounds(written: Polytope, title: str) -> Polytope:
    """The same set, with its rows on one coordinate as bounds, and without fixed or unbounded coordinates."""
    polytope, quotients = _rows_into_bounds(written, title)
    free, place = polytope.free, np.cumsum(polytope.free).tolist()
    polytope = polytope.without(~free, np.where(free, 0.0, polytope.lower))
    floors = {(place[k - 1], sign): floor for (k, sign), floor in quotients.items() if free[k - 1]}
    polytope = _with_floors(polytope, floors)
    opinions: dict[Side, str] = {}
    if np.isinf([polytope.lower, polytope.upper]).any():
        rows, equality = affine_rows(polytope.rows), polytope.equality.tolist()
        bounds = ProvedBounds(rows, equality, _floors(polytope) | floors)
        relaxed = Program.over(replace(polytope, binary=polytope.binary & False), np.zeros(polytope.size + 1))
        opinions = tighten(bounds, relaxed, ~polytope.visible)
        floors = {side: floor for side, floor in bounds.floors.items() if side[0]}
        polytope = _narrowed(polytope, floors, title, seems_empty="empty" in opinions.values())

    helpers = (np.flatnonzero(np.isinf([polytope.lower, polytope.upper]).any(axis=0))[::-1] + 1).tolist()
    for k in helpers:
        opinion = opinions.get((k, 1)) or opinions.get((k, -1), "unproved")
        if polytope.visible[k - 1]:
            raise SetError(f"{title} {_WHY_OPEN[opinion].format(name=polytope.names[k - 1])}")
    for k in np.flatnonzero(polytope.binary & ((polytope.lower < 0) | (polytope.upper > 1))):
        raise SetError(f"{title} uses the integer helper {polytope.names[k]}. Write it with booleans.")

    return _projected(polytope, helpers, floors, title) if helpers else polytope


def _with_rows(polytope: Polytope, keep: Bools) -> Polytope:
    names = tuple(name for name, kept in zip(polytope.row_names, keep, strict=True) if kept)
    return replace(polytope, rows=polytope.rows[keep], equality=polytope.equality[keep], row_names=names)


def _rows_into_bounds(polytope: Polytope, title: str) -> tuple[Polytope, dict[Side, Number]]:
    """Turn each row on one coordinate into a bound at the nearest double. Also return the exact quotients."""
    matrix, rhs = Program.over(polytope, np.zeros(0)).sides()
    lone = np.diff(matrix.indptr) == 1
    column, slope, rhs, equality = matrix[lone].indices, matrix[lone].data, rhs[lone], polytope.equality[lone]
    with np.errstate(over="ignore"):
        limit = rhs / slope + 0.0
    lower, upper = polytope.lower.copy(), polytope.upper.copy()
    quotients: dict[Side, Number] = {}
    for sign, bounds, tightest in ((1, lower, np.maximum), (-1, upper, np.minimum)):
        applies = (equality | (sign * slope > 0)) & np.isfinite(limit)
        tightest.at(bounds, column[applies], limit[applies])
        divided = applies & (limit == bounds[column]) & (abs(slope) != 1) & ~polytope.binary[column]
        for k, a, b in zip(*(each[divided].tolist() for each in (column, rhs, slope)), strict=True):
            quotients[k + 1, sign] = sign * divide(to_rational(a), to_rational(b))
    lower, upper = _whole(polytope, lower, upper)
    if (lower - upper > 10 * NOISE * abs(lower)).any():
        raise _empty(title)
    return _with_rows(polytope.within(np.minimum(lower, upper), upper), ~lone), quotients


def _whole(polytope: Polytope, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Round the bounds of integer coordinates. A value that misses one by a rounding error stays in."""
    return (
        np.where(polytope.binary, np.ceil(lower - ACCURACY), lower) + 0.0,
        np.where(polytope.binary, np.floor(upper + ACCURACY), upper) + 0.0,
    )


def _floors(polytope: Polytope) -> dict[Side, Number]:
    return {
        (k, sign): to_rational(sign * bound)
        for sign, bounds in ((1, polytope.lower), (-1, polytope.upper))
        for k, bound in enumerate(bounds.tolist(), 1)
        if math.isfinite(bound)
    }


def _with_floors(polytope: Polytope, floors: dict[Side, Number]) -> Polytope:
    bounds = {1: polytope.lower.copy(), -1: polytope.upper.copy()}
    for (k, sign), floor in floors.items():
        bounds[sign][k - 1] = sign * rounded_down(floor)
    return polytope.within(*_whole(polytope, bounds[1], bounds[-1]))


def _narrowed(polytope: Polytope, floors: dict[Side, Number], title: str, *, seems_empty: bool) -> Polytope:
    """Proved bounds that cross show an empty set. If the solver finds a point, they cross by rounding alone."""
    proved = _with_floors(polytope, floors)
    if ((proved.lower > proved.upper) & (polytope.binary | seems_empty)).any():
        raise _empty(title)
    if seems_empty:
        raise SetError(
            f"{title} is empty, as far as HiGHS can tell. If its constraints do not contradict each other, "
            "rescale them."
        )
    lower, upper = np.sort(np.clip([proved.lower, proved.upper], polytope.lower, polytope.upper), axis=0)
    return polytope.within(lower, upper)


def _empty(title: str) -> SetError:
    return SetError(f"{title} is empty: its constraints contradict each other.")


class _Row(NamedTuple):
    terms: Affine
    equality: bool
    name: str
    is_derived: bool = False


def _projected(polytope: Polytope, helpers: list[int], floors: dict[Side, Number], title: str) -> Polytope:
    """The set without the coordinates ``helpers``, counted from 1, by Fourier-Motzkin elimination."""
    rows = list(map(_Row, affine_rows(polytope.rows), polytope.equality.tolist(), polytope.row_names))
    for k in helpers:
        name = polytope.names[k - 1]
        for sign in (1, -1):
            if (k, sign) in floors:
                rows.append(_Row(sum_affine([{0: -floors[k, sign], k: sign}]), False, f"{name}.bound"))
        rows = _eliminated(rows, k, f"{title} has the unbounded helper {name}. Give it bounds.")

    sizes = polytope.magnitudes().tolist()
    try:
        matrix = matrix_of([_in_doubles(row, sizes) for row in rows], polytope.size + 1)
    except OverflowError:
        raise SetError(f"{title} has numbers too large to remove its helpers. Give them bounds.") from None
    equality, names = np.array([row.equality for row in rows], bool), tuple(row.name for row in rows)
    extended = replace(polytope, rows=matrix, equality=equality, row_names=names)
    dropped = np.isin(np.arange(1, polytope.size + 1), helpers)
    return extended.without(dropped, np.zeros(polytope.size))


def _eliminated(rows: list[_Row], k: int, refusal: str) -> list[_Row]:
    having = [row for row in rows if k in row.terms]
    if pivot := next((row for row in having if row.equality), None):
        firsts, seconds = [row for row in having if row is not pivot], [pivot]
    else:
        firsts, seconds = ([row for row in having if sign * row.terms[k] > 0] for sign in (1, -1))
    if len(firsts) * len(seconds) > _MAX_ROWS:
        raise SetError(refusal)
    combined = []
    for b, a in product(seconds, firsts):
        terms = sum_affine([a.terms, scaled(b.terms, divide(-a.terms[k], b.terms[k]))])
        combined.append(a._replace(terms=terms, is_derived=True))
    return [row for row in rows if k not in row.terms] + combined


def _in_doubles(row: _Row, sizes: list[float]) -> dict[int, float]:
    """Round to the nearest doubles. An inequality's constant then makes up for the most that this can cost."""
    rounded = {k: float(value) for k, value in row.terms.items()}
    if row.is_derived and not row.equality:
        errors = {k: value - to_rational(rounded[k]) for k, value in row.terms.items() if k}
        loss = sum(max(error, -error) * to_rational(sizes[k]) for k, error in errors.items())
        rounded[0] = rounded_up(row.terms.get(0, 0) + loss)
    return {k: value for k, value in rounded.items() if value}

"""Remove helpers that have no finite range, by Fourier-Motzkin elimination in exact arithmetic."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxcert.checker.rational.affine import (
    Affine,
    Number,
    affine_rows,
    divide,
    matrix_of,
    rounded_up,
    scaled,
    sum_affine,
    to_rational,
)
from cvxcert.errors import SetError
from cvxcert.model.region import Polytope
from cvxcert.uncertainty.sets.ranges.propagation import Side

_MAX_ROWS = 20_000


class _Row(NamedTuple):
    terms: Affine
    equality: bool
    name: str
    is_derived: bool = False


def projected(
    polytope: Polytope, helpers: Sequence[int], floors: Mapping[Side, Number], title: str
) -> Polytope:
    """The set without the coordinates ``helpers``, counted from 1."""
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
    combined = [
        a._replace(
            terms=sum_affine([a.terms, scaled(b.terms, divide(-a.terms[k], b.terms[k]))]), is_derived=True
        )
        for b in seconds
        for a in firsts
    ]
    return [row for row in rows if k not in row.terms] + combined


def _in_doubles(row: _Row, sizes: list[float]) -> dict[int, float]:
    """Round to the nearest doubles. An inequality's constant then makes up for the most that this can cost."""
    rounded = {k: float(value) for k, value in row.terms.items()}
    if row.is_derived and not row.equality:
        errors = {k: value - to_rational(rounded[k]) for k, value in row.terms.items() if k}
        loss = sum(max(error, -error) * to_rational(sizes[k]) for k, error in errors.items())
        rounded[0] = rounded_up(row.terms.get(0, 0) + loss)
    return {k: value for k, value in rounded.items() if value}

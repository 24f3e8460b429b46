"""Sparse linear equations, solved in exact arithmetic."""

from collections.abc import Iterable

from cvxcert.checker.rational.affine import Affine, Number, divide, scaled, sum_affine


def solve_equations(equations: Iterable[Affine]) -> dict[int, Number]:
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

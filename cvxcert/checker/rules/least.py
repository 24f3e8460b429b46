"""The least-multiplier rule: a capacity's price need be no more than the gain from using it.

A listed row reads ``sum(a * y) <= terms that are >= 0``. Lowering its multiplier never lowers the dual
objective, and only the dual rows of those ``y`` resist.

Proof. Among the dual solutions that are as good, take one with the least sum of these multipliers. Each
is then ``max(0, r / a)`` over its ``y``, where ``r`` is all the other terms of that column's dual row,
less its cost. So it lies under the sum of any linear functions that lie over each ``max(0, r / a)``
within the ranges of the other multipliers. The faces of the concave envelope are such functions: raise
the terms from their least to their greatest values in some order, and give each the slope of its own
step. Rays of the dual obey the same cuts without their constants, so infeasible scenarios stay so.
"""

from itertools import permutations

from cvxcert.checker.rational.affine import Affine, Unproved, Witness, is_constant, scaled, sum_affine
from cvxcert.checker.rational.clock import tick
from cvxcert.checker.rational.domain import Domain
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number, divide
from cvxcert.checker.rules.ceiling import consumers
from cvxcert.checker.rules.ranges import Ranges, multiplier_ranges, term_range


def apply(lp: ExactLP, domain: Domain, witness: Witness) -> ExactLP:
    """``(row,)`` for each row. One whose other terms have no useful range gets no cut."""
    ranges, result = multiplier_ranges(lp, domain), lp.copy()
    for (i,) in witness:
        users = consumers(lp, domain, i)
        if users is None:
            raise Unproved(f"{lp.row_names[i]} is not a capacity")
        faces = [_faces(lp, domain, ranges, i, j) for j in users]
        cuts = faces[0] if len(faces) == 1 else []
        if len(faces) > 1 and all(faces):
            cuts = _distinct([sum_affine(options[end] for options in faces) for end in (0, -1)])
        for number, cut in enumerate(cuts):
            # multiplier[i] <= cut[0] + sum(cut[k] * multiplier[k]), written as a column
            entries = {k: {0: -value if k else value} for k, value in cut.items()}
            result.new_column(f"least{number}({lp.row_names[i]})", {**entries, i: {0: 1}})
    return result


def _faces(lp: ExactLP, domain: Domain, ranges: Ranges, i: int, j: int) -> list[Affine]:
    """Linear functions of the other multipliers, keyed by row, that lie over ``max(0, r / a)``."""
    base = -domain.least(lp.entry(0, j))  # r with every term at its start
    rising: list[Affine] = []  # the terms without an upper limit, less their least values
    steps: list[tuple[Affine, Number]] = []  # the same for the others, with their widths
    for k, f in lp.columns[j].items():
        tick()
        if k in (0, i):
            continue
        if not is_constant(f):
            return []
        low, high = term_range(f[0], ranges[k])
        if low is None or (high is not None and high <= low):
            if high is None:
                return []
            base += high
            continue
        base += low
        term = {k: f[0], 0: -low} if low else {k: f[0]}
        if high is None:
            rising.append(term)
        else:
            steps.append((term, high - low))

    faces = []
    for order in permutations(steps) if len(steps) <= 3 else (steps, steps[::-1]):
        level, parts = base, [{0: max(0, base)}, *rising]
        for term, width in order:
            parts.append(scaled(term, divide(max(0, level + width) - max(0, level), width)))
            level += width
        faces.append(scaled(sum_affine(parts), divide(-1, lp.entry(i, j)[0])))
    return _distinct(faces)


def _distinct(functions: list[Affine]) -> list[Affine]:
    return [f for position, f in enumerate(functions) if f not in functions[:position]]

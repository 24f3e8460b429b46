"""The ranges that the dual's own rows give its multipliers."""

from cvxcert.checker.rational.affine import Affine, is_constant
from cvxcert.checker.rational.domain import Domain
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number, divide, times, total

# Over the longer columns, when a residual is to be charged. This is part of the certificate format:
# with fewer, a stored proof could lose a range that it needs.
PASSES = 2

Limit = Number | None  # None: no limit
Ranges = dict[int, tuple[Limit, Limit]]


def multiplier_ranges(lp: ExactLP, domain: Domain, passes: int = 0) -> Ranges:
    """Bounds from signs and from columns with one entry, and from ``passes`` rounds over longer ones.

    A column says ``sum(entry * multiplier) <= cost``, or ``==`` if it is free. Each bound is a nonnegative
    combination of those, so it holds in every scenario, and a ray of the dual is 0 on that side.
    """
    ranges = sign_ranges(lp)
    narrow_ranges(ranges, lp, domain, passes)
    return ranges


def sign_ranges(lp: ExactLP) -> Ranges:
    return {i: (None if i in lp.equalities else 0, None) for i in lp.rows if i}


def narrow_ranges(ranges: Ranges, lp: ExactLP, domain: Domain, passes: int) -> None:
    """Narrow ``ranges`` in place. They hold at every moment, so this can be interrupted."""
    longer = []
    for j, column in lp.columns.items():
        is_single = len(column) - (0 in column) == 1
        is_wanted = (is_single or passes) and lp.is_recourse(j)
        if is_wanted and all(is_constant(f) for i, f in column.items() if i):
            if is_single:
                _narrow(ranges, lp, domain, j)
            else:
                longer.append(j)
    for _ in range(passes):
        for j in longer:
            _narrow(ranges, lp, domain, j)


def _narrow(ranges: Ranges, lp: ExactLP, domain: Domain, j: int) -> None:
    rows, column = lp.constraints_of(j), lp.columns[j]
    if len(rows) > 1 and all(ranges[i][0] is not None and ranges[i][1] is not None for i in rows):
        return
    for sign in (1,) if j in lp.nonneg else (1, -1):
        # The end of each range at which its term is least.
        ends = {i: ranges[i][sign * column[i][0].numerator < 0] for i in rows}
        open_rows = [i for i, end in ends.items() if end is None]
        if len(open_rows) > 1:
            continue
        cost = domain.greatest(lp.entry(0, j)) if sign > 0 else domain.least(lp.entry(0, j))
        floors = [times(column[i][0], end) for i, end in ends.items() if end]
        spare = cost - total(floors) if floors else cost
        for i in open_rows or rows:
            slope, end, (low, high) = column[i][0], ends[i], ranges[i]
            limit = divide(spare + times(slope, end) if end else spare, slope)
            if sign * slope.numerator > 0:
                ranges[i] = low, limit if high is None else min(high, limit)
            else:
                ranges[i] = limit if low is None else max(low, limit), high


def term_range(slope: Number, limits: tuple[Limit, Limit]) -> tuple[Limit, Limit]:
    low, high = limits if slope.numerator > 0 else limits[::-1]
    return low and times(slope, low), high and times(slope, high)


def greatest_term(domain: Domain, slope: Affine, limits: tuple[Limit, Limit]) -> Limit:
    """The most that ``slope * multiplier`` can be."""
    if is_constant(slope):
        end = limits[slope[0].numerator > 0]
        return end and times(slope[0], end)
    ends = [term_range(end, limits)[1] if end else 0 for end in (domain.least(slope), domain.greatest(slope))]
    return None if ends[0] is None or ends[1] is None else max(ends[0], ends[1])


def add_bound(lp: ExactLP, ranges: Ranges, i: int, sign: int, limit: Number, rule: str) -> None:
    """Add the dual row ``sign * multiplier <= limit``, unless it is known."""
    known = term_range(sign, ranges[i])[1]
    if known is None or known > limit:
        name = f"{rule}{'+' if sign > 0 else '-'}({lp.row_names[i]})"
        lp.new_column(name, {i: {0: sign}, 0: {0: limit} if limit else {}})

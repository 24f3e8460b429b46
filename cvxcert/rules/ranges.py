"""The ranges that the dual's own rows give its multipliers."""

from cvxcert.rational.affine import Affine, Number, divide, is_constant, times
from cvxcert.rational.domain import Domain
from cvxcert.rational.lp import ExactLP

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
    ranges: Ranges = {i: (None if i in lp.equalities else 0, None) for i in lp.rows if i}
    longer = []
    for j, column in lp.columns.items():
        if lp.is_recourse(j) and all(is_constant(f) for i, f in column.items() if i):
            if len(column) - (0 in column) == 1:
                _narrow(ranges, lp, domain, j)
            else:
                longer.append(j)
    for _ in range(passes):
        for j in longer:
            _narrow(ranges, lp, domain, j)
    return ranges


def _narrow(ranges: Ranges, lp: ExactLP, domain: Domain, j: int) -> None:
    rows = lp.constraints_of(j)
    if len(rows) > 1 and all(None not in ranges[i] for i in rows):
        return
    for sign in (1,) if j in lp.nonneg else (1, -1):
        cost = domain.greatest(lp.entry(0, j)) if sign > 0 else -domain.least(lp.entry(0, j))
        slopes = {i: sign * lp.entry(i, j)[0] for i in rows}
        floors = {i: term_range(slope, ranges[i])[0] for i, slope in slopes.items()}
        open_rows = [i for i, floor in floors.items() if floor is None]
        spare = cost - sum(floor for floor in floors.values() if floor)
        for i in rows if not open_rows else open_rows if len(open_rows) == 1 else ():
            limit, (low, high) = divide(spare + (floors[i] or 0), slopes[i]), ranges[i]
            if slopes[i] > 0:
                ranges[i] = low, limit if high is None else min(high, limit)
            else:
                ranges[i] = limit if low is None else max(low, limit), high


def term_range(slope: Number, limits: tuple[Limit, Limit]) -> tuple[Limit, Limit]:
    low, high = (None if limit is None else times(slope, limit) for limit in limits)
    return (low, high) if slope > 0 else (high, low)


def greatest_term(domain: Domain, slope: Affine, limits: tuple[Limit, Limit]) -> Limit:
    """The most that ``slope * multiplier`` can be."""
    if is_constant(slope):
        return term_range(slope[0], limits)[1]
    ends = [term_range(end, limits)[1] if end else 0 for end in (domain.least(slope), domain.greatest(slope))]
    return None if ends[0] is None or ends[1] is None else max(ends[0], ends[1])


def add_bound(lp: ExactLP, ranges: Ranges, i: int, sign: int, limit: Number, rule: str) -> None:
    """Add the dual row ``sign * multiplier <= limit``, unless it is known."""
    known = term_range(sign, ranges[i])[1]
    if known is None or known > limit:
        name = f"{rule}{'+' if sign > 0 else '-'}({lp.row_names[i]})"
        lp.new_column(name, {i: {0: sign}, 0: {0: limit} if limit else {}})

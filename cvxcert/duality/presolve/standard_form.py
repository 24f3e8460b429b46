"""Find the changes of spelling that bring an LP to the form in which the rules recognise it."""

from collections import Counter
from collections.abc import Iterable
from functools import cache

from cvxcert.checker.rational.affine import Affine, Unproved, Witness, is_constant, scaled, sum_affine
from cvxcert.checker.rational.domain import Domain
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number, divide, magnitude
from cvxcert.checker.rules import box
from cvxcert.checker.rules.reshape import are_separable, implies_nonneg
from cvxcert.duality.presolve.presolved import PresolvedLP
from cvxcert.model.tolerances import EPSILON, NOISE


def as_written(start: PresolvedLP) -> PresolvedLP:
    """Only turn the rows ``y >= 0`` into signs, which changes no relaxation."""
    return start.then_find("nonneg", lambda d: _sign_rows(d.rational))


def to_standard_form(start: PresolvedLP, *, slacks: bool = True) -> PresolvedLP:
    """Make variables ``>= 0`` where that keeps the structure, and drop what says nothing.

    If time runs out, the result is the LP after the last step that was finished.
    """
    d = as_written(start)
    with d.in_time():
        for _ in range(2):  # a helper may stand in another's definition
            d = d.then("substitute", _helpers(d.rational))
        pairs, pivots = _absolute_values(d.rational)
        d = d.then("pivot", pivots)
        d = d.then("pivot", _shifts(d.rational))
        # An objective's name goes before it gets a sign, which would keep it.
        d = d.then("pivot", [item for item in _definitions(d.rational) if item[1] in d.rational.rows[0]])
        d = d.then("nonneg", _implied_signs(d))
        d = d.then("separate", _separable(d, pairs))
        d = _without_redundant_balances(d)
        d = d.then("pivot", _definitions(d.rational))
        d = d.then("slack", _slacks(d.rational) if slacks else ())
        two_way = _two_way(d.rational)
        pairs = [(j, len(d.rational.column_names) + place) for place, j in enumerate(two_way)]
        d = d.then("split", [(j,) for j in two_way])
        d = d.then("separate", _separable(d, pairs))
        lp = d.rational
        idle = [i for i, row in lp.rows.items() if lp.is_inequality(i) and d.domain.terms_are_nonneg(lp, row)]
        d = d.then("drop", [(i,) for i in idle])
    return d


def _sign_rows(lp: ExactLP) -> Witness:
    signs = {
        j: i
        for i, row in lp.rows.items()
        if len(row) == 1 and lp.is_inequality(i)
        for j, f in row.items()
        if j and is_constant(f) and f[0] > 0
    }
    return list(signs.items())


def _unsigned_counts(lp: ExactLP) -> Counter[int]:
    """How many variables without a sign each row holds."""
    return Counter(i for j, column in lp.columns.items() if j and j not in lp.nonneg for i in column)


def _free(lp: ExactLP) -> list[int]:
    return [j for j in lp.columns if lp.is_recourse(j) and j not in lp.nonneg]


def _is_fixed_row(lp: ExactLP, i: int) -> bool:
    return all(map(is_constant, lp.rows[i].values()))


def _helpers(lp: ExactLP) -> Witness:
    """The free variables that are only a name: for data, for another variable, or for a side of one inequality."""
    found, defining, changed = [], set[int](), set[int]()
    for j in _free(lp):
        rows = lp.constraints_of(j)
        if not all(map(is_constant, lp.columns[j].values())):
            continue
        is_side = len(rows) == 2 and any(lp.is_inequality(i) and len(lp.recourse_in(i)) > 1 for i in rows)
        for i in rows:
            is_name = i in lp.equalities and (is_side or len(lp.rows[i]) <= 2)
            if is_name and i not in changed and defining.isdisjoint(rows):
                found.append((i, j))
                defining.add(i)
                changed.update(rows)
                break
    return found


def _absolute_values(lp: ExactLP) -> tuple[list[tuple[int, int]], Witness]:
    """Find ``t >= f`` and ``t >= -f`` with free ``t`` and ``f``: the pairs, and the pivots that split them."""
    free = set(_free(lp))
    rows_of: dict[tuple[int, int, Number], int] = {}
    pairs, pivots = [], []
    for i, row in lp.rows.items():
        if len(row) != 2 or not lp.is_inequality(i) or not row.keys() <= free or not _is_fixed_row(lp, i):
            continue
        for t, f in (tuple(row), tuple(row)[::-1]):
            slope = divide(row[f][0], row[t][0])
            if row[t][0] > 0 and (other := rows_of.get((t, f, -slope))) and t in free:
                pairs.append((t, f))
                free -= {t, f}
                pivots += [(other, t, 2 * lp.rows[other][t][0]), (i, f, 2 * row[t][0])]
            elif row[t][0] > 0:
                rows_of[t, f, slope] = i
    return pairs, pivots


def _shifts(lp: ExactLP) -> Witness:
    """Measure each variable from its tightest fixed bound, unless it runs both ways from 0.

    A bound that is a quotient of two rounded numbers would leave their noise in the constants of other rows.
    """
    pivots, unsigned = [], _unsigned_counts(lp)
    for j in _free(lp):
        limits: dict[bool, list[tuple[Number, int]]] = {True: [], False: []}
        for i in lp.constraints_of(j):
            if lp.is_inequality(i) and lp.rows[i].keys() <= {0, j} and _is_fixed_row(lp, i):
                slope = lp.rows[i][j][0]
                limits[slope > 0].append((divide(lp.entry(i, 0).get(0, 0), magnitude(slope)), i))
        lower, upper = min(limits[True], default=None), min(limits[False], default=None)
        # The first entry is how far the bound lies beyond 0.
        chosen = upper if lower is None or (upper is not None and upper[0] <= 0 < lower[0]) else lower
        if chosen is None or (chosen[0].denominator > 2**20 and chosen[0].denominator.bit_count() > 1):
            continue
        if chosen[0] <= 0 or not _is_limited_both_ways(lp, j, unsigned):
            pivots.append((chosen[1], j, magnitude(lp.rows[chosen[1]][j][0])))
    return pivots


def _is_limited_both_ways(lp: ExactLP, j: int, unsigned: Counter[int]) -> bool:
    """Whether a variable that is in a balance has rows that look like capacities in both directions."""
    limits = (f for i, f in lp.columns[j].items() if lp.is_inequality(i) and unsigned[i] == 1)
    return len({f[0] > 0 for f in limits if is_constant(f)}) == 2 and len(lp.constraints_of(j)) > 2


def _implied_signs(d: PresolvedLP) -> Witness:
    lp, found, unsigned = d.rational, [], _unsigned_counts(d.rational)

    @cache
    def positive_terms(i: int) -> set[int]:
        return {k for k, f in lp.rows[i].items() if not d.domain.is_nonpos(f)}

    for j in lp.columns.keys() - lp.nonneg - {0}:
        raising = [i for i, f in lp.columns[j].items() if lp.is_inequality(i) and d.domain.is_nonneg(f)]
        # Rows with a constant in the variable's favour would spoil the sum.
        raising = [i for i in raising if 0 not in positive_terms(i)]
        plain = [i for i in raising if unsigned[i] == 1 and positive_terms(i) <= {j}]
        # What spoils one row must cancel in the others, which a far longer row's terms cannot.
        terms = sum(len(lp.rows[i]) for i in raising)
        spoiling = {i: max(unsigned[i], len(positive_terms(i))) for i in raising}
        may_cancel = all(count <= 1 + terms - len(lp.rows[i]) for i, count in spoiling.items())
        for rows in (plain, raising if may_cancel else []):
            if rows and implies_nonneg(lp, d.domain, j, rows):
                found.append((j, *rows))
                break
    return found


def _without_redundant_balances(d: PresolvedLP) -> PresolvedLP:
    """In a closed network one node's balance follows from the rest. Without it, prices have a zero.

    Where a supply was written as the sum of the demands, the largest balance first gives up the sum's rounding error.
    """
    lp = d.rational
    try:
        closed = _closed_parts(d, box.components(lp))
        roots = [_with_most_costs(lp, part) for part in closed]
    except Unproved:
        closed, roots = _commodities(d)
    shifts, drops = [], []
    for scales, root in zip(closed, roots, strict=True):
        weights = {i: divide(scale, scales[root]) for i, scale in scales.items()}
        constants = {i: scaled(lp.entry(i, 0), weight) for i, weight in weights.items()}
        for k, amount in sum_affine(constants.values()).items():
            _, largest = max((magnitude(f.get(k, 0)), i) for i, f in constants.items())
            shifts.append((k, largest, divide(-amount, weights[largest])))
        drops.append((root, *(number for pair in weights.items() if pair[0] != root for number in pair)))
    return d.after_shift(shifts).then("drop", drops)


def _cancel(domain: Domain, functions: list[Affine]) -> bool:
    """Whether these add up to 0, but for the rounding of a sum of their coefficients that are not whole.

    A function whose own terms can cancel, as in ``M * (1 - z)``, leaves no room: it is exactly 0 in that scenario.
    """
    if not (total := sum_affine(functions)):
        return True

    def keeps_its_size(f: Affine) -> bool:
        ends = [(a * domain.lower[k], a * domain.upper[k]) for k, a in f.items()]
        lows, highs = [min(pair) for pair in ends], [max(pair) for pair in ends]
        is_one_sided = len(f) == 1 or min(lows, default=0) >= 0 or max(highs, default=0) <= 0
        return is_one_sided or 100 * max(sum(lows), -sum(highs)) >= sum(map(magnitude, lows + highs))

    steady, share = list(filter(keeps_its_size, functions)), min(len(functions) * EPSILON / 2, NOISE)
    return all(
        magnitude(left) <= share * sum(abs(float(f[k])) for f in steady if f.get(k, 0).denominator > 1)
        for k, left in total.items()
    )


def _closed_parts(d: PresolvedLP, network: list[box.Component]) -> list[dict[int, Number]]:
    """The scales of each part whose balances are equalities that add up to nothing."""
    lp, closed = d.rational, []
    for component in network:
        scales = component.scales
        if len(scales) < 2 or not scales.keys() <= lp.equalities or component.end_costs:
            continue
        columns = {j for i in scales for j in lp.rows[i] if j}
        terms = ((scaled(f, scales[i]) for i, f in lp.columns[j].items() if i in scales) for j in columns)
        constants = [scaled(lp.entry(i, 0), scale) for i, scale in scales.items()]
        if not any(map(sum_affine, terms)) and _cancel(d.domain, constants):
            closed.append(scales)
    return closed


def _commodities(d: PresolvedLP) -> tuple[list[dict[int, Number]], list[int]]:
    """The closed networks that other rows tie together, and a root for each.

    That is its one source, or its one sink, or in a circulation the end of the arc that is rewarded.
    """
    lp = d.rational
    try:
        closed = _closed_parts(d, box.components(lp, lp.equalities))
    except Unproved:
        return [], []
    for side in (1, -1):
        ends = [
            [i for i, scale in scales.items() if not d.domain.is_nonpos(scaled(lp.entry(i, 0), side * scale))]
            for scales in closed
        ]
        if all(len(rows) == 1 for rows in ends):
            return closed, [rows[0] for rows in ends]
    circulations = [scales for scales in closed if not any(lp.entry(i, 0) for i in scales)]
    return circulations, [_with_most_costs(lp, scales) for scales in circulations]


def _with_most_costs(lp: ExactLP, rows: Iterable[int]) -> int:
    return max(rows, key=lambda i: sum(0 in lp.columns[j] for j in lp.recourse_in(i)))


def _definitions(lp: ExactLP) -> Witness:
    """Put in each free variable that only its cost and one row speak of, such as an objective's name."""
    pivots = {}
    can_define = cache(lambda i: len(lp.recourse_in(i)) > 1 and _is_fixed_row(lp, i))
    for j in _free(lp):
        rows = lp.constraints_of(j)
        if len(rows) == 1 and can_define(rows[0]):
            pivots[rows[0]] = (rows[0], j, magnitude(lp.rows[rows[0]][j][0]))
    return list(pivots.values())


def _slacks(lp: ExactLP) -> Witness:
    found = {}
    for j in sorted(lp.nonneg):
        if lp.is_recourse(j) and len(lp.columns[j]) == 1:
            ((i, f),) = lp.columns[j].items()
            if i in lp.equalities and is_constant(f):
                found[i] = j
    return list(found.items())


def _two_way(lp: ExactLP) -> list[int]:
    """The free variables that look like arcs: limited both ways, or else in one or two balances alone."""

    def is_unlimited_arc(j: int) -> bool:
        rows = lp.constraints_of(j)
        return 0 < len(rows) <= 2 and all(i in lp.equalities and is_constant(lp.entry(i, j)) for i in rows)

    unsigned = _unsigned_counts(lp)
    return [j for j in _free(lp) if _is_limited_both_ways(lp, j, unsigned) or is_unlimited_arc(j)]


def _separable(d: PresolvedLP, pairs: list[tuple[int, int]]) -> Witness:
    lp, found = d.rational, []

    @cache
    def negative_terms(i: int) -> set[int]:
        return {j for j, f in lp.rows[i].items() if not d.domain.terms_are_nonneg(lp, {j: f})}

    for a, b in pairs:
        if a in lp.columns and b in lp.columns:
            shared = [i for i in lp.constraints_of(a) if b in lp.rows[i] and lp.is_inequality(i)]
            rows = [i for i in shared if negative_terms(i) <= {a, b}]
            if rows and are_separable(lp, d.domain, a, b, rows):
                found.append((a, b, *rows))
    # A pair that stands in another pair's row would change that pair's conditions.
    uses = Counter(j for entry in found for j in {k for i in entry[2:] for k in lp.rows[i]})
    return [entry for entry in found if uses[entry[0]] == uses[entry[1]] == 1]

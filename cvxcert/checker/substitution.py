"""Put values in for the first stage or for coordinates, and corners for a box with budgets."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from cvxcert.checker.format.content import Value
from cvxcert.checker.limits import MeteredDomain
from cvxcert.checker.rational.affine import Affine, Witness, is_constant, require, scaled, sum_affine
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number, divide, magnitude


def decided(lp: ExactLP, design: Mapping[int, Value]) -> ExactLP:
    """The LP with the design's values in its constants. Their columns stay, empty."""
    if not lp.first_stage:
        return lp
    lp = lp.copy()
    for j in sorted(lp.first_stage):
        require(design[j] >= 0 or j not in lp.nonneg, f"the design's {lp.column_names[j]} is negative")
        for i, f in list(lp.columns[j].items()):
            lp.add(i, 0, scaled(f, divide(*design[j].as_integer_ratio())))
            lp.put(i, j, {})
    lp.first_stage = set()
    return lp


def without_violated_numbers(lp: ExactLP) -> tuple[ExactLP, dict[int, Number]]:
    """Clear each row that is a number and does not hold, as after a design's rounding, and say by how much."""
    numbers = {i: row[0][0] for i, row in lp.rows.items() if i and row.keys() == {0} and is_constant(row[0])}
    residuals = {i: magnitude(number) for i, number in numbers.items() if number < 0 or i in lp.equalities}
    lp = lp.copy()
    for i in residuals:
        lp.put(i, 0, {})
    return lp, residuals


def substituted(lp: ExactLP, functions: dict[int, Affine]) -> ExactLP:
    """The LP with a function in the place of each of these coordinates."""
    result = lp.copy()
    for i, row in lp.rows.items():
        for j, f in row.items():
            if not functions.keys().isdisjoint(f):
                result.put(i, j, sum_affine(scaled(functions.get(k, {k: 1}), a) for k, a in f.items()))
    return result


def with_corners(lp: ExactLP, domain: MeteredDomain, witness: Witness) -> tuple[ExactLP, MeteredDomain]:
    """The optimum is convex in coordinates that multiply no recourse, so vertices may stand for those."""
    functions, wider = corners(domain, witness)
    recourse = (column for j, column in lp.columns.items() if lp.is_recourse(j))
    is_convex = all(functions.keys().isdisjoint(f) for column in recourse for f in column.values())
    require(is_convex, "a coordinate multiplies a variable, so its corners are not enough")
    lp = substituted(lp, functions)
    lp.feasible = False
    return lp, wider


class BudgetRow(NamedTuple):
    """The moves of ``members``, each as a share of its whole move, add up to at most ``limit``, or to just that."""

    limit: Number
    is_equality: bool
    members: list[int]


def corners(domain: MeteredDomain, witness: Witness) -> tuple[dict[int, Affine], MeteredDomain]:
    """Write coordinates with new binaries, so that the hull of their values holds all that the set allows.

    ``(0, k, start, move)`` says that ``z[k] = start + move * u[k]`` with ``u[k]`` in [0, 1], and
    ``(1, limit, is_equality, k, ...)`` that these ``u`` add up to at most ``limit``, or to just that. A vertex is
    then a corner, but for one member of each budget, which may go the fractional part of the way.
    ``(2, k, r)`` defines ``z[k]`` by the set's equality ``r`` from coordinates that were written before.
    """
    require(all(item[0] in (0, 1, 2) for item in witness), "an item is of no known kind")
    shares: dict[int, Affine] = {}
    functions: dict[int, Affine] = {}
    full: dict[int, int] = {}
    size = len(domain.lower)
    for _, k, start, move in (item for item in witness if item[0] == 0):
        require(k not in full and k in range(1, size), "a coordinate is missing, or listed twice")
        shares[k], full[k] = scaled(sum_affine([{k: 1, 0: -start}]), divide(1, move)), size + len(full)
        is_share = domain.least(shares[k]) >= 0 and domain.greatest(shares[k]) <= 1
        require(is_share, f"coordinate {k} can leave the range that is given for it")
        functions[k] = sum_affine([{0: start, full[k]: move}])

    budgets = [BudgetRow(item[1], bool(item[2]), list(item[3:])) for item in witness if item[0] == 1]
    _require_whole_vertices(budgets)
    partial, rows, equality = corner_rows(budgets, full, size + len(full))
    for limit, is_equality, members in budgets:
        slack = sum_affine([{0: limit}, *(scaled(shares[k], -1) for k in members)])
        holds = domain.least(slack) >= 0 and (not is_equality or domain.greatest(slack) <= 0)
        require(holds, "the set does not keep to a budget")
    for k, (place, part) in partial.items():
        functions[k][place] = functions[k][full[k]] * part

    for _, k, r in (item for item in witness if item[0] == 2):
        require(k and k not in functions and domain.equality[r], "a definition needs an equality of the set")
        row = domain.rows[r]
        terms = [scaled(functions[other], a) if other else {0: a} for other, a in row.items() if other != k]
        domain.meter.spend(sum(map(len, terms)))
        functions[k] = scaled(sum_affine(terms), divide(-1, row[k]))

    added = len(full) + len(partial)
    domain.meter.spend(size + len(domain.rows))
    return functions, replace(
        domain,
        lower=[*domain.lower, *[0] * added],
        upper=[*domain.upper, *[1] * added],
        rows=[*domain.rows, *rows],
        equality=[*domain.equality, *equality],
        binary=domain.binary | set(range(size, size + added)),
    )


def corner_rows(
    budgets: list[BudgetRow], full: dict[int, int], first: int
) -> tuple[dict[int, tuple[int, Number]], list[Affine], list[bool]]:
    """The rows on the binaries that pick a vertex, where binary ``full[k]`` moves coordinate ``k`` the whole way.

    Each member of a fractional budget gets another, numbered from ``first``, that moves it by the fraction.
    Returns that binary and fraction by member, the rows, and which of them are equalities.
    """
    parts = {k: limit % 1 for limit, _, members in budgets if limit % 1 for k in members}
    partial = {k: place for place, k in enumerate(sorted(parts), first)}
    rows, equality = [], []
    for limit, is_equality, members in budgets:
        for count, places in [(math.floor(limit), full), (1, partial)][: 1 + bool(limit % 1)]:
            rows.append(sum_affine([{0: count}, {places[k]: -1 for k in members}]))
            equality.append(is_equality)
    rows += [{0: 1, full[k]: -1, place: -1} for k, place in partial.items()]
    return {k: (place, parts[k]) for k, place in partial.items()}, rows, equality + [False] * len(partial)


def _require_whole_vertices(budgets: list[BudgetRow]) -> None:
    """Budgets may overlap if they are whole and fall into two families of disjoint ones."""
    owners: dict[int, list[int]] = {}
    for place, (_, _, members) in enumerate(budgets):
        require(max(Counter(members).values()) == 1, "a budget lists a member twice")
        for k in members:
            owners.setdefault(k, []).append(place)
    family: dict[int, bool] = {}
    for first in range(len(budgets)):
        queue = [] if first in family else [first]
        family.setdefault(first, True)
        for place in queue:
            for other in (other for k in budgets[place].members for other in owners[k] if other != place):
                queue += [] if other in family else [other]
                is_apart = family.setdefault(other, not family[place]) != family[place]
                require(is_apart and not budgets[place].limit % 1, "budgets overlap")

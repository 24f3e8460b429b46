"""Two facts about the dual of a network: some optimal multipliers are integral, and connected cuts are enough."""

import math

from cvxcert.checker.limits import MAX_BITS, MeteredDomain, OperationMeter
from cvxcert.checker.rational.affine import Affine, constant, require
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number, divide, magnitude, times
from cvxcert.checker.rules.ranges import Ranges


def require_whole(lp: ExactLP, units: dict[int, Number], meter: OperationMeter) -> None:
    """In each scenario, some optimal dual solution is a whole multiple of ``units`` in these rows.

    Times their units, the rows must be the nodes of a network. Any other row of an arc may only limit that arc,
    with columns that stand nowhere else. Such a matrix scales to a totally unimodular one, and each cost must
    then be a whole number, which makes the dual's polyhedron integral (Hoffman and Kruskal).
    """
    reason = "the dual variables are not proved to be whole"
    is_complete = all(i and i in lp.rows and unit for i, unit in units.items())
    require(is_complete, f"{reason}: a row or unit is missing")
    common = 1
    for unit in units.values():
        common = math.lcm(common, unit.denominator)
        require(common.bit_length() <= MAX_BITS, f"{reason}: their units have no short common denominator")

    def has_whole_cost(j: int, size: Number) -> bool:
        return divide(constant(lp.entry(0, j)), size).denominator == 1

    for j in {j for i in units for j in lp.recourse_in(i)}:
        rows = lp.constraints_of(j)
        flows = [times(units[i], constant(lp.entry(i, j))) for i in rows if i in units]
        require(flows[1:] in ([], [-flows[0]]), f"{reason}: {lp.column_names[j]} is no arc")
        require(has_whole_cost(j, flows[0]), f"{reason}: the cost of {lp.column_names[j]} is not")
        for k in (k for k in rows if k not in units):
            meter.spend(len(lp.rows[k]))
            unit = divide(magnitude(flows[0]), constant(lp.entry(k, j)))
            is_limit = all(
                lp.constraints_of(other) == [k] and has_whole_cost(other, unit * constant(lp.entry(k, other)))
                for other in lp.recourse_in(k)
                if other != j
            )
            require(is_limit, f"{reason}: {lp.row_names[k]} is no limit on one arc at a whole cost")


class CutGraph:
    """The rows ``nodes``, of which two are neighbours if a chain of columns and other rows joins them.

    All rows are inequalities, costs are at least 0, and the other rows hold with all variables at 0. Split the
    nodes with a positive multiplier into connected pieces. Each piece, with the dual variables of the other rows that
    it touches, is a dual solution by itself, and their gains over the objective's constant add up to at least
    that of the whole. So it is enough to bound the solutions whose positive multipliers are connected.
    """

    def __init__(self, lp: ExactLP, domain: MeteredDomain, ranges: Ranges, nodes: list[int]) -> None:
        self._ranges, self._meter, is_node = ranges, domain.meter, set(nodes)
        costs: dict[int, Affine] = {j: cost for j, cost in lp.rows[0].items() if j}
        require(
            not lp.equalities
            and domain.terms_are_nonneg(lp, costs)
            and all(i in ranges and None not in ranges[i] for i in nodes)
            and all(domain.is_nonneg(lp.entry(i, 0)) for i in lp.rows if i and i not in is_node),
            "the LP is no network in which connected cuts are enough",
        )
        self._constant = constant(lp.entry(0, 0))
        self._pieces = sum(not domain.is_nonneg(lp.entry(i, 0)) for i in is_node)  # each gain needs a demand
        self._links: dict[int, list[set[int]]] = {i: [] for i in nodes}
        seen = {0}
        for first in lp.columns:
            group, limits, ends = [] if first in seen else [first], {0}, set[int]()
            seen.add(first)
            for j in group:
                ends |= is_node.intersection(lp.columns[j])
                for k in lp.columns[j].keys() - is_node - limits:
                    limits.add(k)
                    group += lp.rows[k].keys() - seen
                    seen.update(lp.rows[k])
            for i in ends:
                self._links[i].append(ends)

    def ranges_of_closed_cut(self, narrowed: Ranges) -> Ranges:
        """Where no neighbour of the positive multipliers can be positive, a connected cut has no other node."""
        inside = {i for i in narrowed if i in self._links and (narrowed[i][0] or 0) > 0}
        require(inside, "no price is known to be positive")
        for ends in (ends for i in inside for ends in self._links[i]):
            self._meter.spend(len(ends))
            is_closed = all(((narrowed.get(k) or self._ranges[k])[1] or 0) <= 0 for k in ends - inside)
            require(is_closed, "the cut is not closed: a neighbour's price can still be positive")
        return narrowed | {i: (0, 0) for i in self._links if i not in inside}

    def bound_of_all_cuts(self, connected: Number) -> Number:
        return self._constant + self._pieces * max(connected - self._constant, 0)

    def limit_for_one_cut(self, limit: Number) -> Number:
        """The most that a connected cut may give, if all cuts are to give at most ``limit``."""
        return self._constant + divide(limit - self._constant, max(self._pieces, 1))

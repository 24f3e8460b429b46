"""The supply rule: where supply covers demand, a node's price is at most the cost of a route from spare supply.

A network is a list of inequalities that scale to ``inflow - outflow + b >= 0``, where ``b`` is the node's
supply, or minus its demand. Its columns are ``>= 0``, cost at least 0, join at most two nodes without
gain, and have coefficients ``<= 0`` in other rows, which are inequalities. An arc is *open* if it stands in
no other row, save limits of its own that the whole demand could not fill. For a node ``v`` and a price
``h``, let ``S`` be the nodes from which open arcs lead to ``v`` at a cost of at most ``h``. If

    sum(b over S) + sum(min(b, 0) over the other nodes) >= 0

in every scenario, a new column that delivers to ``v`` at the cost ``h`` changes no optimum. The same
holds with no such condition if an open route from outside the network, which has no end of supply, is in ``S``.

Proof. Take a solution in which the new column delivers ``a``. Lowering a column costs nothing and breaks no
row but that of its head, so let the total flow be least. Then no flow leaves the network or runs in a
cycle, and a node with a surplus has no inflow, so its surplus is at most ``max(b, 0)``. All surpluses add
up to at least ``sum(b) + a``, so by the condition those in ``S`` add up to at least ``a``. Send ``a`` from
there to ``v`` in place of the new column, which costs at most ``h * a``. Make the total flow least again:
no arc then carries more than the whole demand, so the limits of open arcs hold. Thus every solution gives
one of the old LP that is no dearer. The new column obeys the conditions itself, so the next can follow.

If every scenario is known to be feasible and no column enters the network, then ``sum(b) >= 0``. The condition
then holds as soon as ``S`` has every node whose ``b`` can be positive.
"""

import heapq
import math
from dataclasses import dataclass, field

from cvxcert.checker.rational.affine import (
    Affine,
    Witness,
    constant,
    is_constant,
    require,
    scaled,
    sum_affine,
)
from cvxcert.checker.rational.clock import tick
from cvxcert.checker.rational.domain import Domain
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number, bits, divide, magnitude, times, total
from cvxcert.checker.rules.ranges import add_bound, multiplier_ranges

OUTSIDE = 0  # the missing end of a column that stands in one node

# Both are part of the certificate format: with less, a stored step could be refused.
_WORK_PER_ENTRY = 200  # each price needs a search of the network, and the total must stay linear
_MAX_BITS = 4_000  # of the costs' common denominator


def apply(lp: ExactLP, domain: Domain, witness: Witness) -> ExactLP:
    """``(network, row, scale)`` for each node, followed by ``h`` if its price is to be bounded."""
    require(len({item[1] for item in witness}) == len(witness), "a node is listed twice")
    scales: dict[int, dict[int, Number]] = {}
    for label, i, scale, *_ in witness:
        scales.setdefault(label, {})[i] = scale
    networks = {label: SupplyNetwork.of(lp, domain, nodes) for label, nodes in scales.items()}
    ranges, result = multiplier_ranges(lp, domain), lp.copy()
    for label, i, scale, price in (item for item in witness if len(item) > 3):
        network = networks[label]
        near = {node for node, cost in network.costs_to(i).items() if cost <= price}
        require(price >= 0 and network.is_covered_by(near), f"supply may run out for {lp.row_names[i]}")
        add_bound(result, ranges, i, 1, times(scale, price), "supply")
    return result


@dataclass(eq=False)
class SupplyNetwork:
    """Rows that meet the rule's conditions."""

    domain: Domain
    supplies: dict[int, Affine]  # b, by row
    spare: dict[int, Affine]  # at least max(b, 0), for each row whose b can be positive
    open_arcs: dict[int, list[tuple[int, int]]]  # by head: the tail, and greatest cost times `denominator`
    denominator: int
    has_sources: bool  # some column enters the network
    is_feasible: bool
    work_left: int
    net_supply: Affine = field(init=False)

    def __post_init__(self) -> None:
        self.net_supply = sum_affine(self.supplies.values())

    @staticmethod
    def of(lp: ExactLP, domain: Domain, scales: dict[int, Number]) -> "SupplyNetwork":
        """Read these rows, times their scales, as nodes, or raise ``Unproved``."""
        for i, scale in scales.items():
            require(lp.is_inequality(i) and scale > 0, "a node must be an inequality, with a positive scale")
        supplies = {i: scaled(lp.entry(i, 0), scale) for i, scale in scales.items()}
        spare = {
            i: b if domain.is_nonneg(b) else {0: domain.greatest(b)}
            for i, b in supplies.items()
            if not domain.is_nonpos(b)
        }
        demand = -total([min(0, domain.least(b)) for b in supplies.values()])
        arcs, has_sources = [], False
        columns = dict.fromkeys(j for i in scales for j in lp.rows[i] if j)
        for j in columns:
            tail, head, flow, limits = _read_column(lp, domain, scales, j)
            has_sources |= tail == OUTSIDE
            if head != OUTSIDE and all(_has_room(lp, domain, k, j, divide(demand, flow)) for k in limits):
                arcs.append((tail, head, divide(domain.greatest(lp.entry(0, j)), flow)))
        denominator = 1
        for factor in {cost.denominator for _, _, cost in arcs}:
            denominator = math.lcm(denominator, factor)
            require(bits(denominator) <= _MAX_BITS, "the costs have no short common denominator")
        open_arcs: dict[int, list[tuple[int, int]]] = {}
        for tail, head, cost in arcs:
            open_arcs.setdefault(head, []).append((tail, cost.numerator * (denominator // cost.denominator)))
        work = _WORK_PER_ENTRY * (len(columns) + len(scales) + sum(map(len, supplies.values())))
        return SupplyNetwork(domain, supplies, spare, open_arcs, denominator, has_sources, lp.feasible, work)

    def costs_to(self, target: int) -> dict[int, Number]:
        """The cost of the cheapest open route to ``target`` from each node with spare supply, cheapest first."""
        settled, best, heap = {}, {target: 0}, [(0, target)]
        while heap:
            cost, node = heapq.heappop(heap)
            if node in settled:
                continue
            settled[node], arcs = cost, self.open_arcs.get(node, ())
            self._spend(1 + len(arcs))
            for tail, length in arcs:
                if tail not in best or cost + length < best[tail]:
                    best[tail] = cost + length
                    heapq.heappush(heap, (cost + length, tail))
        suppliers = (node for node in settled if node in self.spare or node == OUTSIDE)
        return {node: divide(settled[node], self.denominator) for node in suppliers}

    def is_covered_by(self, near: set[int]) -> bool:
        """Whether demand is covered in every scenario, even without the spare supply of all other nodes."""
        if OUTSIDE in near:
            return True
        far = [spare for node, spare in self.spare.items() if node not in near]
        if not far and self.is_feasible and not self.has_sources:
            return True
        self._spend(len(self.spare) + len(self.net_supply) + sum(map(len, far)))
        return self.domain.is_nonneg(sum_affine([self.net_supply, scaled(sum_affine(far), -1)]))

    def _spend(self, work: int) -> None:
        tick(work)
        self.work_left -= work
        require(self.work_left >= 0, "too many prices are bounded for a network of this size")


def _read_column(
    lp: ExactLP, domain: Domain, scales: dict[int, Number], j: int
) -> tuple[int, int, Number, list[int]]:
    """A column's tail and head, the flow that a unit of it carries, and its other rows."""
    name, rows = lp.column_names[j], lp.constraints_of(j)
    require(lp.is_recourse(j) and j in lp.nonneg, f"{name} is not recourse that is >= 0")
    require(domain.is_nonneg(lp.entry(0, j)), f"{name} can have a negative cost")
    limits = [k for k in rows if k not in scales]
    is_loosened = all(lp.is_inequality(k) and domain.is_nonpos(lp.entry(k, j)) for k in limits)
    require(is_loosened, f"lowering {name} can break a row")
    flows = {i: times(scales[i], constant(lp.entry(i, j))) for i in rows if i in scales}
    require(len(flows) == 1 or (len(flows) == 2 and not total([*flows.values()])), f"{name} is not an arc")
    ends = {flow.numerator > 0: i for i, flow in flows.items()}
    return ends.get(False, OUTSIDE), ends.get(True, OUTSIDE), magnitude(next(iter(flows.values()))), limits


def _has_room(lp: ExactLP, domain: Domain, k: int, j: int, value: Number) -> bool:
    """Whether row ``k`` only limits column ``j``, and lets it reach ``value`` in every scenario."""
    slope = lp.entry(k, j)
    is_limit = lp.rows[k].keys() <= {0, j} and is_constant(slope)
    return is_limit and domain.is_nonneg(sum_affine([lp.entry(k, 0), scaled(slope, value)]))

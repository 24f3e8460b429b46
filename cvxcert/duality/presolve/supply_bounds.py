"""The witness of the supply rule: the least price of each node at which spare supply is sure to reach it."""

from bisect import bisect_left
from contextlib import suppress

from cvxcert.checker.rational.affine import Unproved, is_constant
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number, divide, times
from cvxcert.checker.rules import box
from cvxcert.checker.rules.ranges import multiplier_ranges
from cvxcert.checker.rules.supply import SupplyNetwork
from cvxcert.duality.presolve.presolved import PresolvedLP


def add_supply_bounds(d: PresolvedLP) -> PresolvedLP:
    """Bound the price of each node with a demand, in the parts of a network whose supply covers their demand."""
    with d.in_time(), suppress(Unproved):
        if _has_open_delivery(d) and (witness := _prices(d)):
            return d.after("supply", witness)
    return d


def close_balanced_networks(d: PresolvedLP) -> PresolvedLP:
    """Write each part of a network that has only equalities as inequalities, if the supply rule then applies.

    That widens the slopes of the balances. So it is not done where only those move, and LPs can give their ranges.
    """
    with d.in_time(), suppress(Unproved):
        if not _has_open_balanced_arc(d.rational) or (
            d.polytope.is_discrete and _only_balances_move(d.rational)
        ):
            return d
        witness = [
            [number for item in component.scales.items() for number in item]
            for component in box.components(d.rational)
            if len(component.scales) > 1 and component.scales.keys() <= d.rational.equalities
        ]
        if witness and _has_open_delivery(closed := d.after("close", witness)) and _prices(closed):
            return closed
    return d


def _only_balances_move(lp: ExactLP) -> bool:
    others = (row for i, row in lp.rows.items() if i not in lp.equalities)
    return not lp.first_stage and all(is_constant(f) for row in others for f in row.values())


def _with_lone_rows(lp: ExactLP, component: box.Component) -> dict[int, Number]:
    """The scales of a part's nodes. A row on one variable is a node too, if the variable has only one other."""
    scales = dict(component.scales)
    for i, scale in component.scales.items():
        for j in lp.recourse_in(i):
            others = [k for k in lp.constraints_of(j) if k != i]
            if len(others) == 1 and (k := others[0]) not in scales and is_constant(f := lp.entry(k, j)):
                lone = divide(-times(scale, lp.entry(i, j)[0]), f[0])
                if lone > 0:
                    scales[k] = lone
    return scales


def _prices(d: PresolvedLP) -> list[tuple[Number, ...]]:
    lp, witness, known = d.rational, list[tuple[Number, ...]](), None
    for label, component in enumerate(box.components(lp)):
        prices: dict[int, Number] = {}
        # A network that breaks a condition gets no prices, and one that takes too long keeps those so far.
        with suppress(Unproved):
            scales = _with_lone_rows(lp, component)
            supply, known = SupplyNetwork.of(lp, d.domain, scales), known or multiplier_ranges(lp, d.domain)
            for i in (i for i, b in supply.supplies.items() if not d.domain.is_nonneg(b)):
                price, high = _least_price(supply, i), known[i][1]
                if price is not None and (high is None or times(scales[i], price) < high):
                    prices[i] = price
        if prices:
            witness += [(label, i, s, prices[i]) if i in prices else (label, i, s) for i, s in scales.items()]
    return witness


def _has_open_delivery(d: PresolvedLP) -> bool:
    """Whether an arc that cannot fail may lead to a demand. This spares most other LPs the search."""
    lp = d.rational
    for i, b in lp.columns[0].items():
        if lp.is_inequality(i) and not d.domain.is_nonneg(b):
            for j in lp.recourse_in(i):
                if is_constant(slope := lp.entry(i, j)) and slope[0] > 0:
                    others = [k for k in lp.constraints_of(j) if k != i]
                    if others and sum(not _is_fixed_limit(lp, k, j) for k in others) <= 1:
                        return True
    return False


def _has_open_balanced_arc(lp: ExactLP) -> bool:
    return any(
        all(k in lp.equalities or _is_fixed_limit(lp, k, j) for k in lp.constraints_of(j))
        for j in {j for i in lp.equalities for j in lp.recourse_in(i)}
    )


def _is_fixed_limit(lp: ExactLP, k: int, j: int) -> bool:
    return lp.rows[k].keys() <= {0, j} and all(map(is_constant, lp.rows[k].values()))


def _least_price(supply: SupplyNetwork, target: int) -> Number | None:
    """The cost from the farthest of the fewest nearest suppliers that cover all demand."""
    costs = supply.costs_to(target)
    nearest = list(costs)
    if not nearest or not supply.is_covered_by(set(nearest)):
        return None
    last = len(nearest) - 1
    if last and supply.is_covered_by(set(nearest[:last])):
        last = bisect_left(range(last - 1), True, key=lambda k: supply.is_covered_by(set(nearest[: k + 1])))
    # A bound over the set need not improve with more supply, so ask about the very set that the rule will see.
    price = costs[nearest[last]]
    is_sure = supply.is_covered_by({node for node in nearest if costs[node] <= price})
    return price if is_sure else costs[nearest[-1]]

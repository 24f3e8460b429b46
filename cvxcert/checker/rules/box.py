"""The box rule: in a network, some optimal node prices are no larger than the dearest path.

The balance rows are those with two or more variables; every other row only bounds one. The balance rows
must be free of the scenario but for their constants, and scale to a node-arc incidence matrix.

Proof. A scenario with a finite optimum has an optimal basis, which is a forest. Each tree hangs from a
column with one entry, or from a node of price 0, and along each of its arcs the prices differ by the
arc's cost. So a price is a signed sum of the cost of one single-entry column and of at most ``n - 1``
other costs. The box keeps that optimum, but would make an infeasible scenario finite, so the rule also
needs a proof that there is none. An unbounded scenario stays unbounded.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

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
from cvxcert.checker.rational.numbers import Number, divide, magnitude, sort_key, times, total
from cvxcert.checker.rules.ranges import add_bound, multiplier_ranges


@dataclass(frozen=True, eq=False)
class Component:
    """Connected balance rows, with the scale that makes each a node, and the costs per unit of flow."""

    scales: dict[int, Number]
    end_costs: list[Affine]
    arc_costs: list[Affine]

    def radius(self, domain: Domain) -> Number:
        def largest(cost: Affine) -> Number:
            if is_constant(cost):
                return magnitude(cost[0])
            return max(magnitude(domain.least(cost)), magnitude(domain.greatest(cost)))

        dearest = sorted(map(largest, self.arc_costs), key=sort_key, reverse=True)[: len(self.scales) - 1]
        return max(map(largest, self.end_costs), key=sort_key, default=0) + total(dearest)

    def lattice(self) -> Number | None:
        """A step of which all those prices are whole multiples, if the costs are fixed."""
        costs = self.end_costs + self.arc_costs
        if not costs or not all(map(is_constant, costs)):
            return None
        values = {Fraction(cost[0]) for cost in costs}
        return divide(math.gcd(*(v.numerator for v in values)), math.lcm(*(v.denominator for v in values)))


def apply(lp: ExactLP, domain: Domain, witness: Witness) -> ExactLP:
    """The witness is empty: the scales follow from the matrix."""
    network = components(lp)
    is_feasible = lp.feasible or has_trivially_complete_recourse(lp, domain)
    require(is_feasible, "the box rule needs every scenario to be feasible")
    ranges, lp = multiplier_ranges(lp, domain), lp.copy()
    for component in network:
        radius = component.radius(domain)
        for i, scale in component.scales.items():
            for sign in (1, -1):
                add_bound(lp, ranges, i, sign, times(magnitude(scale), radius), "box")
    return lp


def components(lp: ExactLP, among: Iterable[int] | None = None) -> list[Component]:
    """Read the LP, or only the rows ``among``, as a network, or raise ``Unproved``."""
    balance = {i for i in (lp.rows if among is None else among) if i and len(lp.recourse_in(i)) > 1}
    found: list[Component] = []
    seen_rows: set[int] = set()
    seen_columns: set[int] = set()
    for root in sorted(balance):
        if root in seen_rows:
            continue
        component, queue = Component({root: 1}, [], []), [root]
        for i in queue:
            for j in lp.recourse_in(i):
                if j in seen_columns:
                    continue
                seen_columns.add(j)
                tick()
                flow = times(component.scales[i], constant(lp.entry(i, j)))
                others = [k for k in lp.columns[j] if k in balance and k != i]
                require(len(others) <= 1, f"{lp.column_names[j]} is in three balance rows")
                for k in others:
                    scale = divide(-flow, constant(lp.entry(k, j)))
                    queue += [] if k in component.scales else [k]
                    require(component.scales.setdefault(k, scale) == scale, "the network has gains")
                if cost := lp.entry(0, j):
                    costs = component.arc_costs if others else component.end_costs
                    costs.append(scaled(cost, divide(1, flow)))
        seen_rows.update(queue)
        found.append(component)
    return found


def has_trivially_complete_recourse(lp: ExactLP, domain: Domain) -> bool:
    """Whether shipping nothing always works, with a variable of its own making up for each row's need.

    Rows without recourse do not count: the rule keeps them.
    """
    for i in lp.rows:
        if i == 0 or not lp.recourse_in(i):
            continue
        rest = {j: f for j, f in lp.rows[i].items() if not lp.is_recourse(j)}
        is_designed = not lp.first_stage.isdisjoint(rest)
        for sign in (1, -1) if i in lp.equalities else (1,):
            if domain.terms_are_nonneg(lp, {j: scaled(f, sign) for j, f in rest.items()}):
                continue
            if not any(_makes_up(lp, domain, i, j, sign, is_designed) for j in lp.recourse_in(i)):
                return False
    return True


def _makes_up(lp: ExactLP, domain: Domain, i: int, j: int, sign: int, is_designed: bool) -> bool:
    """Whether variable ``j`` can raise ``sign * row i`` to 0 and break no other row.

    ``is_designed`` says that the row holds a first-stage variable.
    """
    slope, limits = lp.entry(i, j), [k for k in lp.constraints_of(j) if k != i]
    if not is_constant(slope) or (sign * slope[0] < 0 and j in lp.nonneg):
        return False
    if not limits:
        return True
    if is_designed or not all(lp.is_inequality(k) and lp.rows[k].keys() <= {0, j} for k in limits):
        return False
    # The variable takes the value 0 or the whole need, so its limits must allow both.
    need = scaled(lp.entry(i, 0), divide(-1, slope[0]))
    return all(
        is_constant(lp.entry(k, j))
        and domain.is_nonneg(lp.entry(k, 0))
        and domain.is_nonneg(sum_affine([lp.entry(k, 0), scaled(need, lp.entry(k, j)[0])]))
        for k in limits
    )

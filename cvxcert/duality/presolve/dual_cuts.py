"""Find the witnesses with which the tightening rules apply. A rule that runs out of time is skipped."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from cvxcert.checker.rational.affine import Unproved, Witness, is_constant
from cvxcert.checker.rules import box, ceiling
from cvxcert.duality.presolve.ceilings import least_ceilings
from cvxcert.duality.presolve.detours import add_detours
from cvxcert.duality.presolve.orientation import orientations
from cvxcert.duality.presolve.presolved import PresolvedLP
from cvxcert.duality.presolve.standard_form import to_standard_form
from cvxcert.duality.presolve.supply_bounds import add_supply_bounds, close_balanced_networks
from cvxcert.model.lp import ParametricLP
from cvxcert.model.region import Polytope


def relax_equalities(d: PresolvedLP) -> PresolvedLP:
    """Turn into inequalities the equalities whose surplus can be thrown away, or cannot arise."""
    signed = d.then_find("sign", lambda d: orientations(d.rational, d.domain))
    closed = close_balanced_networks(d) if signed.rational.equalities else d
    if closed is d:
        return signed
    return closed.then_find("sign", lambda d: orientations(d.rational, d.domain))


def is_network(d: PresolvedLP) -> bool:
    """Whether the LP is seen, in the time left, to be a network."""
    with d.in_time(), suppress(Unproved):
        box.components(d.rational)
        return True
    return False


def lacks_only_feasibility(d: PresolvedLP) -> bool:
    """Whether the box rule would apply, if every scenario were known to be feasible."""
    if d.rational.feasible or not is_network(d):
        return False
    return not _has_complete_recourse(d) and not _has_complete_recourse(d.shared(add_supply_bounds))


def _has_complete_recourse(d: PresolvedLP) -> bool:
    with d.in_time():
        return box.has_trivially_complete_recourse(d.rational, d.domain)
    return False


def add_network_dual_bounds(d: PresolvedLP) -> PresolvedLP:
    """Bound the node prices of a network by the supply rule, and what is left by the box rule.

    The supply rule's bounds are sums of costs, so prices that the box rule proves whole stay so.
    """
    return d.shared(add_supply_bounds).shared(_with_box)


def _with_box(d: PresolvedLP) -> PresolvedLP:
    with d.in_time(), suppress(Unproved):
        return d.after("box")
    return d


def add_dual_upper_bounds(d: PresolvedLP, *, capacities: bool) -> PresolvedLP:
    """Cap the multipliers that can be capped. The least rule caps plain ``capacities`` more tightly."""
    return d.shared(_with_ceilings, capacities)


def _with_ceilings(d: PresolvedLP, capacities: bool) -> PresolvedLP:
    def find(d: PresolvedLP) -> Witness:
        lp = d.rational
        rows = [i for i in lp.rows if capacities or len(lp.recourse_in(i)) > 1]
        users = {i: found for i in rows if (found := ceiling.consumers(lp, d.domain, i)) is not None}
        return least_ceilings(lp, d.domain, users) if users else ()

    return d.then_find("ceiling", find)


def with_ranges(d: PresolvedLP) -> PresolvedLP:
    """Bound every multiplier that a rule can bound. This only adds columns."""
    return add_dual_upper_bounds(add_network_dual_bounds(d), capacities=True)


def add_envelope_cuts(d: PresolvedLP) -> PresolvedLP:
    """Cut the multipliers of the capacities that the scenario moves; the cuts on others bind nothing."""

    def find(d: PresolvedLP) -> Witness:
        lp = d.rational
        moving = [i for i, row in lp.rows.items() if not all(map(is_constant, row.values()))]
        return [(i,) for i in moving if ceiling.consumers(lp, d.domain, i) is not None]

    cut = d.then_find("least", find)
    return replace(cut, cuts=range(len(d.rational.column_names), len(cut.rational.column_names)))


def add_dual_cuts(signed: PresolvedLP) -> PresolvedLP:
    bounded = add_dual_upper_bounds(add_detours(add_network_dual_bounds(signed)), capacities=False)
    return add_envelope_cuts(bounded)


def prepared(lp: ParametricLP, polytope: Polytope, expired: Callable[[], bool]) -> PresolvedLP:
    """``lp`` in the coordinates of ``polytope``, in standard form and with its equalities relaxed where they can be."""
    start = PresolvedLP.of(lp, polytope, expired)
    d = relax_equalities(to_standard_form(start))
    if d.rational.equalities and any(step.rule == "slack" for step in d.steps):
        # An unlimited arc from outside looks like a slack, and taking it for one turns its node against the rest.
        other = relax_equalities(to_standard_form(start, slacks=False))
        return d if other.rational.equalities or (is_network(d) and not is_network(other)) else other
    return d

"""Find the witnesses with which the tightening rules apply."""

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import replace

from cvxcert.core.lp import ParametricLP
from cvxcert.core.region import Polytope
from cvxcert.presolve.presolved import PresolvedLP
from cvxcert.presolve.standard_form import to_standard_form
from cvxcert.rational.affine import Number, Unproved, Witness, is_constant
from cvxcert.rules import box, ceiling, sign
from cvxcert.rules.ranges import multiplier_ranges

_MAX_RAISES = 40  # a ceiling that keeps rising is on a cycle that gains, and has no limit


def relax_equalities(d: PresolvedLP) -> PresolvedLP:
    """Orient as many equalities as can be, each with all those that it needs."""
    lp = d.rational
    chosen: dict[int, int] = {}
    hopeless: set[tuple[int, int]] = set()
    demands = {(i, side): sign.demands(lp, d.domain, i, side) for i in lp.equalities for side in (1, -1)}
    # A row with a need of its own has one possible orientation, so those rows go first.
    for start in sorted(demands, key=lambda choice: (0 not in lp.rows[choice[0]], choice[0], -choice[1])):
        if start[0] in chosen:
            continue
        trial, queue = {start[0]: start[1]}, [start]
        for choice in queue:
            needed = None if choice in hopeless else demands[choice]
            queue += [(i, side) for i, side in needed or () if i not in chosen and i not in trial]
            if needed is None or any(chosen.get(i, trial.setdefault(i, side)) != side for i, side in needed):
                hopeless.add(start)
                break
        else:
            chosen = trial | chosen
    return d.then("sign", sorted(chosen.items()))


def is_network(d: PresolvedLP) -> bool:
    try:
        box.components(d.rational)
    except Unproved:
        return False
    return True


def lacks_only_feasibility(d: PresolvedLP) -> bool:
    """Whether the box rule would apply, if every scenario were known to be feasible."""
    return (
        is_network(d)
        and not d.rational.feasible
        and not box.has_trivially_complete_recourse(d.rational, d.domain)
    )


def add_network_dual_bounds(d: PresolvedLP) -> PresolvedLP:
    try:
        return d.after("box")
    except Unproved:
        return d


def add_dual_upper_bounds(d: PresolvedLP, *, capacities: bool) -> PresolvedLP:
    """Cap the multipliers that can be capped. The least rule caps plain ``capacities`` more tightly."""
    lp = d.rational
    users = {i: found for i in lp.rows if (found := ceiling.consumers(lp, d.domain, i)) is not None}
    if not capacities:
        users = {i: found for i, found in users.items() if len(lp.recourse_in(i)) > 1}
    return d.then("ceiling", _least_ceilings(d, users))


def _least_ceilings(d: PresolvedLP, users: dict[int, list[int]]) -> Witness:
    """Raise the ceilings from 0 until each covers its need."""
    lp, known = d.rational, multiplier_ranges(d.rational, d.domain)
    ceilings: dict[int, Number] = dict.fromkeys(users, 0)
    ranges = known | dict.fromkeys(users, (0, 0))
    depending: dict[int, set[int]] = {i: set() for i in users}
    for i, columns in users.items():
        for k in {k for j in columns for k, f in lp.columns[j].items() if not is_constant(f) or f[0] > 0}:
            depending.get(k, set()).add(i)

    raises: Counter[int] = Counter()
    queue = deque(sorted(users, key=lambda i: not depending[i]))
    waiting = set(queue)
    while queue:
        waiting.remove(i := queue.popleft())
        need, high = ceiling.highest_need(lp, d.domain, ranges, i, users[i]), known[i][1]
        if need is not None and need <= ceilings[i]:
            continue
        raises[i] += 1
        if need is None or raises[i] > _MAX_RAISES or (high is not None and need >= high):
            del ceilings[i]
            ranges[i] = known[i]
        else:
            ceilings[i], ranges[i] = need, (0, need)
        woken = sorted(k for k in depending[i] if k in ceilings and k not in waiting)
        queue.extend(woken)
        waiting.update(woken)
    return sorted(ceilings.items())


def add_envelope_cuts(d: PresolvedLP) -> PresolvedLP:
    """Cut the multipliers of the capacities that the scenario moves; the cuts on others bind nothing."""
    lp = d.rational
    moving = [i for i, row in lp.rows.items() if not all(map(is_constant, row.values()))]
    cut = d.then("least", [(i,) for i in moving if ceiling.consumers(lp, d.domain, i) is not None])
    return replace(cut, cuts=range(len(lp.column_names), len(cut.rational.column_names)))


def add_dual_cuts(signed: PresolvedLP) -> PresolvedLP:
    return add_envelope_cuts(add_dual_upper_bounds(add_network_dual_bounds(signed), capacities=False))


def prepared(lp: ParametricLP, polytope: Polytope, expired: Callable[[], bool]) -> PresolvedLP:
    """``lp`` in the coordinates of ``polytope``, in standard form and with its equalities relaxed where they can be."""
    return relax_equalities(to_standard_form(PresolvedLP.of(lp, polytope, expired)))

"""Find the witnesses with which the tightening rules apply."""

from collections import Counter, deque
from dataclasses import replace

from cvxcert.rules import box, ceiling, sign
from cvxcert.rules.exact import Number, Unproved, Witness, is_constant
from cvxcert.rules.ranges import multiplier_ranges
from cvxcert.search.derivation import Derivation

_MOST_RAISES = 40  # a ceiling that keeps rising is on a cycle that gains, and has no limit


def with_signs(d: Derivation) -> Derivation:
    """Orient as many equalities as can be, each with all those that it needs."""
    lp = d.exact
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


def is_network(d: Derivation) -> bool:
    try:
        box.components(d.exact)
    except Unproved:
        return False
    return True


def lacks_only_feasibility(d: Derivation) -> bool:
    """Whether the box rule would apply, if every scenario were known to be feasible."""
    return is_network(d) and not d.exact.feasible and not box.has_recourse(d.exact, d.domain)


def with_box(d: Derivation) -> Derivation:
    try:
        return d.after("box")
    except Unproved:
        return d


def with_ceilings(d: Derivation, *, capacities: bool) -> Derivation:
    """Cap the multipliers that can be capped. The least rule caps plain ``capacities`` more tightly."""
    lp = d.exact
    users = {i: found for i in lp.rows if (found := ceiling.consumers(lp, d.domain, i)) is not None}
    if not capacities:
        users = {i: found for i, found in users.items() if len(lp.recourse_in(i)) > 1}
    return d.then("ceiling", _least_ceilings(d, users))


def _least_ceilings(d: Derivation, users: dict[int, list[int]]) -> Witness:
    """Raise the ceilings from 0 until each covers its need."""
    lp, known = d.exact, multiplier_ranges(d.exact, d.domain)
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
        if need is None or raises[i] > _MOST_RAISES or (high is not None and need >= high):
            del ceilings[i]
            ranges[i] = known[i]
        else:
            ceilings[i], ranges[i] = need, (0, need)
        woken = sorted(k for k in depending[i] if k in ceilings and k not in waiting)
        queue.extend(woken)
        waiting.update(woken)
    return sorted(ceilings.items())


def with_least(d: Derivation) -> Derivation:
    """Cut the multipliers of the capacities that the scenario moves; the cuts on others bind nothing."""
    lp = d.exact
    moving = [i for i, row in lp.rows.items() if not all(map(is_constant, row.values()))]
    cut = d.then("least", [(i,) for i in moving if ceiling.consumers(lp, d.domain, i) is not None])
    return replace(cut, cuts=range(len(lp.column_names), len(cut.exact.column_names)))


def for_relaxation(signed: Derivation) -> Derivation:
    return with_least(with_ceilings(with_box(signed), capacities=False))

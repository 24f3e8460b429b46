"""The witness of the ceiling rule: the least upper bounds on dual variables that support one another."""

from collections import Counter, deque
from graphlib import TopologicalSorter

import numpy as np
from scipy.sparse.csgraph import connected_components

from cvxcert.checker.rational.affine import Witness
from cvxcert.checker.rational.clock import tick
from cvxcert.checker.rational.domain import Domain
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number, bits, round_up
from cvxcert.checker.rules.ceiling import greatest_gain, highest_need
from cvxcert.checker.rules.ranges import greatest_term, multiplier_ranges
from cvxcert.model.arrays import sparse

_MAX_RAISES = 40  # of a ceiling on a cycle; one that still rises then has no limit that is worth having
_MAX_GROWING_RAISES = 6  # in a row, each larger than the last: the cycle gains
_MAX_BITS, _ROUNDED_BITS = 192, 48  # exact ceilings would double in length with each turn of a cycle


def least_ceilings(lp: ExactLP, domain: Domain, users: dict[int, list[int]]) -> Witness:
    """Raise the ceilings from 0 until each covers the gains of the columns that use its row.

    ``users`` lists those columns for each row that can be capped. A row with no finite ceiling is left out.
    """
    known = multiplier_ranges(lp, domain)
    ceilings: dict[int, Number] = dict.fromkeys(users, 0)
    ranges = known | dict.fromkeys(users, (0, 0))
    used: dict[int, list[int]] = {}
    for i, columns in users.items():
        for j in columns:
            used.setdefault(j, []).append(i)
    gains = {j: greatest_gain(lp, domain, ranges, j) for j in used}
    # The columns whose gains a row's ceiling can raise.
    helped = {i: [j for j, f in lp.rows[i].items() if j in used and not domain.is_nonpos(f)] for i in users}

    for group in _in_order(lp, helped, used):
        queue, waiting = deque(group), set(group)
        members, raises, growing = set(group), Counter[int](), Counter[int]()
        last_rise: dict[int, Number] = {}
        while queue:
            waiting.remove(i := queue.popleft())
            need, high = highest_need(lp, i, {j: gains[j] for j in users[i]}), known[i][1]
            if need is not None:
                if need <= ceilings[i]:
                    continue
                need = need if bits(need) <= _MAX_BITS else round_up(need, _ROUNDED_BITS)
                raises[i], rise = raises[i] + 1, need - ceilings[i]
                growing[i], last_rise[i] = growing[i] + 1 if rise > last_rise.get(i, rise) else 0, rise
            before = ranges[i]
            is_endless = raises[i] > _MAX_RAISES or growing[i] > _MAX_GROWING_RAISES
            if need is None or is_endless or (high is not None and need >= high):
                del ceilings[i]
                ranges[i] = known[i]
            else:
                ceilings[i], ranges[i] = need, (0, need)
            for j in helped[i]:
                tick()
                if (gain := gains[j]) is None:
                    continue
                old, new = (greatest_term(domain, lp.rows[i][j], limits) for limits in (before, ranges[i]))
                gains[j] = None if old is None or new is None else gain + new - old
                if len(group) > 1:
                    tick(len(used[j]) // 8)
                    woken = [k for k in used[j] if k in members and k in ceilings and k not in waiting]
                    queue.extend(woken)
                    waiting.update(woken)
    return sorted(ceilings.items())


def _in_order(lp: ExactLP, helped: dict[int, list[int]], used: dict[int, list[int]]) -> list[list[int]]:
    """The rows in groups that lie on common cycles, each group after those whose ceilings it depends on."""
    height, size = len(lp.row_names), len(lp.row_names) + len(lp.column_names)
    arcs = [(i, height + j) for i, columns in helped.items() for j in columns]
    if not arcs:
        return [[i] for i in helped]
    arcs += [(height + j, i) for j, rows in used.items() for i in rows]
    tails, heads = np.array(arcs).T
    labels = connected_components(sparse(tails, heads, 1.0, (size, size)), connection="strong")[1].tolist()
    groups: dict[int, list[int]] = {}
    for i in helped:
        groups.setdefault(labels[i], []).append(i)
    order = TopologicalSorter[int](dict.fromkeys(groups, ()))
    for tail, head in arcs:
        if labels[tail] != labels[head]:
            order.add(labels[head], labels[tail])
    return [groups[label] for label in order.static_order() if label in groups]

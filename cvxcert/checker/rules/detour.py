"""The detour rule: with several commodities, an arc's price is at most the shortest path between its ends.

Each listed balance is an inequality that scales to ``inflow - outflow + terms that are <= 0``. It is labelled
with its node, and with the root from which its commodity is drawn without limit. Each listed capacity
scales to ``terms that are >= 0 - sum(flows)``. The flows are its users: each costs nothing, stands in no
other capacity, and joins two balances of one root, or the root and a balance, with the same weight in all
its rows. The flows into balances from one capacity all use one arc ``(u, v)``; or else every capacity has
just an arc and its reverse. Every balance of a node has an inflow over every arc into that node.

For an arc ``(u, v)``, a new column adds one unit to its capacity, and one unit to the demand at ``v`` of a
commodity with the root ``u``: that unit is carried round.

Proof, in the dual. Take the scaled multipliers of the capacities as the arcs' lengths. A balance's multiplier
is at most the distance from its root to its node, since every arc of a shortest path has its flow. Raise
each to that distance, or to a number above all multipliers and finite distances if there is no path.
Then lower each length to the distance between the arc's ends, which changes no distance. The flows' dual rows
hold by the triangle inequality. No other dual row tightens and the objective does not fall, by the signs of
the other terms. Each length now equals the multiplier of the balance with the root ``u`` and the node ``v``,
which is the new column's dual row. Rays are treated alike, so infeasible scenarios stay so.
"""

from cvxcert.checker.rational.affine import Unproved, Witness, constant, require
from cvxcert.checker.rational.domain import Domain
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number, divide, times
from cvxcert.checker.rules.ceiling import consumers

Label = tuple[Number, Number]  # of a balance, its root and its node; of an arc, its tail and its head


def apply(lp: ExactLP, domain: Domain, witness: Witness) -> ExactLP:
    """``(row, scale)`` for each capacity, and ``(row, scale, root, node)`` for each balance."""
    scales = {item[0]: item[1] for item in witness}
    labels: dict[int, Label] = {i: (root, node) for i, _, root, node in (w for w in witness if len(w) > 2)}
    require(len(scales) == len(witness), "a row is listed twice")
    require(all(lp.is_inequality(i) and s > 0 for i, s in scales.items()), "a row is no inequality")
    require(all(root != node for root, node in labels.values()), "a root has a balance")

    arcs: dict[int, set[Label]] = {e: set() for e in scales if e not in labels}
    inflows: dict[int, set[tuple[int, Number]]] = {i: set() for i in labels}  # by capacity, and tail
    flows = set()
    for e, own in arcs.items():
        if (users := consumers(lp, domain, e)) is None:
            raise Unproved(f"{lp.row_names[e]} is not a capacity")
        flows.update(users)
        for j in users:
            tail, head = _ends(lp, scales, labels, e, j)
            if head is not None:
                root, node = labels[head]
                has_one_root = tail is None or labels[tail][0] == root
                require(has_one_root, f"{lp.column_names[j]} joins two commodities")
                start = root if tail is None else labels[tail][1]
                own.add((start, node))
                inflows[head].add((e, start))

    is_directed = all(len(own) <= 1 for own in arcs.values())
    is_undirected = all(len(own) == 2 and min(own) == max(own)[::-1] for own in arcs.values())
    require(is_directed or is_undirected, "a capacity is shared by different arcs")
    entering: dict[Number, set[tuple[int, Number]]] = {}
    for e, own in arcs.items():
        for start, node in own:
            entering.setdefault(node, set()).add((e, start))
    for i, (_, node) in labels.items():
        require(inflows[i] == entering.get(node, set()), f"{lp.row_names[i]} lacks an arc that others use")
        others = ((j, f) for j, f in lp.rows[i].items() if j not in flows)
        are_demands = all((j == 0 or j in lp.nonneg) and domain.is_nonpos(f) for j, f in others)
        require(are_demands, f"{lp.row_names[i]} has a supply or a shortage")

    result, balance_of = lp.copy(), {label: i for i, label in reversed(labels.items())}
    for e, own in arcs.items():
        for i in (balance_of[arc] for arc in sorted(own) if arc in balance_of):
            entries = {e: {0: divide(1, scales[e])}, i: {0: divide(-1, scales[i])}}
            result.new_column(f"detour({lp.row_names[e]}, {lp.row_names[i]})", entries)
    return result


def _ends(
    lp: ExactLP, scales: dict[int, Number], labels: dict[int, Label], e: int, j: int
) -> tuple[int | None, int | None]:
    """The balances that a user of capacity ``e`` leaves and enters."""
    name, unit = lp.column_names[j], times(scales[e], -constant(lp.entry(e, j)))
    rows = [i for i in lp.constraints_of(j) if i != e]
    require(not lp.entry(0, j) and all(i in labels for i in rows), f"{name} has a cost, or another row")
    ends = {times(scales[i], constant(lp.entry(i, j))): i for i in rows}
    require(len(ends) == len(rows) and ends.keys() <= {unit, -unit}, f"{name} is no arc of the same weight")
    return ends.get(-unit), ends.get(unit)

"""Small random LPs: networks with the oddities that break a careless rule, and LPs of no structure."""

import numpy as np

from tests.support.oracle import DenseLP


class _Builder:
    """An entry is a number, or an array over (1, x)."""

    def __init__(self, rng, size):
        self.rng, self.size = rng, size
        self.rows, self.equality, self.nonneg = [{}], [False], [False]

    def chance(self, probability):
        return self.rng.random() < probability

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def affine(self, constant, slope=0.0):
        """``constant + slope * x[k]`` for a random ``k``."""
        f = np.zeros(self.size + 1)
        f[0], f[1 + self.rng.integers(self.size)] = constant, slope
        return f

    def column(self, cost=0.0, nonneg=True):
        self.nonneg.append(nonneg)
        self.rows[0][len(self.nonneg) - 1] = cost
        return len(self.nonneg) - 1

    def row(self, entries, equality=False):
        self.rows.append(entries)
        self.equality.append(equality)
        return entries

    def finished(self, scaled):
        tensor = np.zeros((len(self.rows), len(self.nonneg), self.size + 1))
        for i, row in enumerate(self.rows):
            scale = self.pick(0.25, 1, 2, 3, 10) if i and scaled else 1
            scale *= self.pick(1, -1) if self.equality[i] else 1
            for j, f in row.items():
                tensor[i, j, : np.size(f)] = scale * f
        order = np.append(0, 1 + self.rng.permutation(len(tensor) - 1))
        return DenseLP(tensor[order], np.array(self.equality)[order], np.array(self.nonneg))


_ODDITIES = (
    "negative costs", "floors", "gains", "negative demand", "two-way", "abs", "utilization", "commodities",
    "inequalities", "no shortage", "moving costs", "moving gains", "moving demand", "closed", "limited shortage",
    "overdrawn", "side row", "slacks", "named objective", "bought capacity", "unlimited",
)  # fmt: skip


def network(rng, size, only_rhs=False):
    """A flow problem in which ``x`` lowers capacities, with a few oddities."""
    b = _Builder(rng, size)
    odd = {str(name) for name in rng.choice(_ODDITIES, b.pick(0, 1, 1, 2, 2, 3, 5), replace=False)}
    odd -= {"utilization", "moving costs", "moving gains"} if only_rhs else set()

    def sometimes(name):
        return name in odd and b.chance(0.5)

    def cost():
        value = b.pick(-2, -1, -0.5) if sometimes("negative costs") else b.pick(0, 0, 0, 1, 2, 0.5)
        return b.affine(value, b.pick(-1, 0.5, 2)) if sometimes("moving costs") else value

    count, goods = b.pick(1, 2, 3, 3, 4), range(1 + ("commodities" in odd))
    nodes = [[b.row({}, not sometimes("inequalities")) for _ in range(count)] for _ in goods]
    load = b.column(1, b.chance(0.5)) if "utilization" in odd else None
    plain_costs = b.chance(0.4) or (load is not None and b.chance(0.8))
    arcs = [(b.pick(-1, *range(head)), head) for head in range(count) for _ in range(b.pick(1, 2, 2))]
    arcs += [tuple(rng.choice(count + 1, 2, replace=False) - 1) for _ in range(b.pick(0, 1, 2))]
    flows = []
    for tail, head in arcs:
        two_way, absolute = sometimes("two-way"), sometimes("abs")
        room = float(rng.integers(2, 12))
        room = b.affine(room, -room * (1.5 if sometimes("overdrawn") else b.pick(1, 1, 1, 0.5, 0)))
        limit = {0 if load is None or b.chance(0.1) else load: room}
        limit |= {b.column(b.pick(1, 3)): b.pick(1, 2)} if sometimes("bought capacity") else {}
        users = []
        for balances in nodes:
            free = two_way or absolute
            has_floor = sometimes("floors")
            j = b.column(0 if plain_costs else cost(), not free and (not has_floor or b.chance(0.5)))
            gain = b.pick(0.5, 2, 3) if sometimes("gains") else 1
            gain = b.affine(gain, b.pick(-0.5, -1, 1)) if sometimes("moving gains") else gain
            for node, entry in ((tail, -1), (head, gain)):
                if node >= 0 or "closed" in odd:
                    balances[node][j] = entry
            if has_floor:
                b.row({j: 1, 0: b.pick(-1, -2, 1, b.affine(-1, 1))})
            flows.append(j)
            if absolute:
                t = b.column(b.pick(0, 0, 1, -1), False)
                b.row({t: 1, j: -1}), b.row({t: 1, j: 1})
            users.append(t if absolute else j)
        for direction in (-1, 1)[: 1 + two_way] if not sometimes("unlimited") else ():
            slack = {b.column(): -1} if sometimes("slacks") else {}
            b.row(limit | dict.fromkeys(users, direction) | slack, bool(slack))

    for balance in (balance for balances in nodes for balance in balances):
        if "closed" in odd or (balance is not nodes[0][-1] and b.chance(0.5)):
            continue
        need = b.pick(-1, -3) if sometimes("negative demand") else rng.integers(1, 8)
        balance[0] = -b.affine(need, b.pick(-4, -1, 2, 3) if sometimes("moving demand") else 0)
        if "no shortage" not in odd and (load is None or b.chance(0.1)):
            short = b.column(b.pick(1, 1, 3, 5))
            balance[short] = 1
            if sometimes("limited shortage"):
                b.row({short: -1, 0: b.pick(2, 4, -balance[0])})
    if "closed" in odd:
        b.rows[0][flows[0]] = -1
    if "side row" in odd:
        b.row({b.pick(*flows): b.pick(-2, -1, 1) for _ in range(2)} | {0: b.pick(0, 3, b.affine(5, -2))})
    if "named objective" in odd:
        costs, b.rows[0] = b.rows[0], {}
        b.row({j: -f for j, f in costs.items()} | {b.column(1, False): 1}, b.chance(0.5))
    return b.finished(scaled=b.chance(0.4))


def general(rng, size, only_rhs=False):
    """Sparse rows around a point that is feasible at ``x = 0``, with ``x`` anywhere."""
    b = _Builder(rng, size)
    in_cost, in_matrix = (not only_rhs and b.chance(0.4) for _ in range(2))
    in_rhs = not (in_cost or in_matrix) or b.chance(0.6)

    def entry(moves):
        return b.affine(b.pick(-2, -1, -1, 1, 1, 2, 3), b.pick(-2, -1, 1) * (moves and b.chance(0.4)))

    columns = [b.column(entry(in_cost) * b.chance(0.8), b.chance(0.7)) for _ in range(b.pick(1, 2, 3, 4))]
    point = {j: b.pick(0, 0, 1, 2) for j in columns}
    is_elastic, is_boxed = b.chance(0.5), b.chance(0.7)
    for _ in range(b.pick(1, 2, 3, 4)):
        equality = b.chance(0.3)
        row = b.row({j: entry(in_matrix) for j in columns if b.chance(0.6)}, equality)
        constant = -sum(f[0] * point[j] for j, f in row.items()) + (not equality) * b.pick(0, 1, 3)
        row[0] = b.affine(constant, in_rhs * b.pick(-3, -1, 0, 1, 2))
        for sign in (1, -1)[: is_elastic * (1 + equality)]:
            row[b.column(b.pick(2, 5, 9))] = sign
    for j in columns if is_boxed else ():
        b.row({j: -1, 0: b.pick(2, 5)})
        if not b.nonneg[j]:
            b.row({j: 1, 0: b.pick(0, 1, 4)})
    b.rows[0][0] = b.affine(b.pick(0, 7), b.pick(0, 0, -1, 2))
    return b.finished(scaled=b.chance(0.3))


def random_lp(rng, size, only_rhs=False):
    return (network if rng.random() < 0.6 else general)(rng, size, only_rhs)

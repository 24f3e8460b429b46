"""Random small networks with products, origins, two-way and closed links, and costs; and an LP of their own."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import linprog

from cvxcert import supplychain as sc


@dataclass(frozen=True)
class Trade:
    links: list  # (source, target, capacity, two-way, open, product or "", cost)
    orders: list  # (node, product, origin or "", amount, shortage cost)
    supply: dict  # by (node, product or ""), every supplier
    throughput: dict

    def network(self):
        header = ["From", "To", "Capacity", "bidirectional", "active", "SKU", "unit cost"]
        names = ["node", "SKU", "origin", "demand", "shortage cost"]
        rows = [dict(zip(names, order, strict=True)) for order in self.orders]
        for role, limits in (("supply", self.supply), ("throughput", self.throughput)):
            rows += [
                {"node": node, "SKU": sku, role: size, "demand": 0} for (node, sku), size in limits.items()
            ]
        return sc.Network.from_frames(
            pd.DataFrame(self.links, columns=header), pd.DataFrame(rows), repeats="sum"
        )

    def value(self, metric, failed=(), scale=1.0):
        """Each order is a commodity of its own, so nothing is shared with the way the models group them."""
        cost, balance, uses = {"level": float(metric == "utilization")}, defaultdict(dict), defaultdict(dict)
        sizes, wanted = {}, {}

        def add(column, price, start, end, limits):
            cost[column] = price
            for node, sign in ((start, -1), (end, 1)):
                if node is not None:
                    balance[column[0], node][column] = sign
            for limit, size in limits:
                if size < math.inf:
                    uses[limit][column], sizes[limit] = 1, size

        for k, (customer, product, origin, amount, penalty) in enumerate(self.orders):

            def limits_at(node, kind, product=product):
                given = getattr(self, kind)
                return [((kind, *key), given[key]) for key in {(node, ""), (node, product)} if key in given]

            for i, (s, t, size, two_way, is_open, only, price) in enumerate(self.links):
                if is_open and i not in failed and only in ("", product):
                    for a, b in [(s, t), (t, s)][: 1 + two_way]:
                        add((k, i, a), price * (metric == "cost"), (a, "out"), (b, "in"), [((i, a), size)])
            for node in {end for link in self.links for end in link[:2]}:
                add((k, "pass", node), 0, (node, "in"), (node, "out"), limits_at(node, "throughput"))
                offers, says_nothing = limits_at(node, "supply"), all(node != n for n, _ in self.supply)
                if (node == origin and (offers or says_nothing)) or (not origin and offers):
                    add((k, "make", node), 0, None, (node, "in"), offers)
            if metric != "utilization":
                add((k, "short"), penalty if metric == "cost" else 1, None, (customer, "out"), [])
            wanted[k, (customer, "out")] = amount * scale

        def matrix(rows):
            return np.array([[row.get(column, 0) for column in cost] for row in rows]).reshape(-1, len(cost))

        limits, room = matrix(uses.values()), np.array([sizes[limit] for limit in uses], dtype=float)
        limits = limits - np.outer(room, np.arange(len(cost)) == 0)
        bounds = [(0, None) if metric == "utilization" else (1, 1)] + [(0, None)] * (len(cost) - 1)
        demands = [wanted.get(row, 0) for row in balance]
        best = linprog(list(cost.values()), limits, 0 * room, matrix(balance.values()), demands, bounds)
        return best.fun if best.status == 0 else math.inf

    def single_failures(self):
        return [(), *((i,) for i, link in enumerate(self.links) if link[4])]


def random_trade(seed, products=("rice", "oil"), origins=True):
    rng = np.random.default_rng(seed)

    def pick(options):
        return options[rng.integers(len(options))]

    ends = ["AM", "BM", "AN", "BN", "MX", "MY", "NX", "NY", "MN", "XY", pick(["AX", "BY", "YM"])]
    sizes, only = [4, 6, 9, 12, 15, math.inf], ["", "", "", "", *products]
    links = [
        (*pair, pick(sizes), rng.random() < 0.4, rng.random() < 0.92, pick(only), pick([0, 1, 2, 5]))
        for pair in ends
    ]
    keys = {
        (pick("XYM"), product, pick(["", "", "A", "N"]) * origins) for product in products for _ in range(2)
    }
    orders = [(*key, pick([2, 3, 5, 7]), pick([4, 20, 50])) for key in sorted(keys)]
    supply = {("A", ""): pick([9, 14, math.inf]), ("B", products[0]): pick([5, math.inf])}
    supply |= {("A", products[-1]): 6} if len(products) > 1 and rng.random() < 0.5 else {}
    return Trade(links, orders, supply, {(pick("MN"), pick(["", products[0]])): pick([5, 8])})

"""Made-up networks, and their values by maximum flows and cuts, without an LP."""

import itertools
import math
from dataclasses import dataclass, field

import networkx as nx
import pandas as pd

from cvxcert import supplychain as sc

INF = math.inf


@dataclass(frozen=True)
class Case:
    links: list  # (source, target, capacity)
    demand: dict
    supply: dict  # every supplier
    throughput: dict = field(default_factory=dict)

    def network(self):
        names = list(dict.fromkeys([*self.demand, *self.supply, *self.throughput]))
        limits = {"supply": self.supply, "throughput": self.throughput}
        nodes = pd.DataFrame({"node": names, "demand": [self.demand.get(name, 0) for name in names]})
        nodes = nodes.assign(**{role: [given.get(name) for name in names] for role, given in limits.items()})
        return sc.Network.from_frames(
            pd.DataFrame(self.links, columns=["source", "target", "capacity"]), nodes
        )

    def arcs(self, failed, demand):
        """(start, end, size, whether it is a demand), with each node split in two."""
        nodes = {end for link in self.links for end in link[:2]}
        return [
            *(((s, 1), (t, 0), size, False) for i, (s, t, size) in enumerate(self.links) if i not in failed),
            *(((node, 0), (node, 1), self.throughput.get(node, INF), False) for node in nodes),
            *(("from", (node, 0), size, False) for node, size in self.supply.items()),
            *(((node, 1), "to", size, True) for node, size in demand.items()),
        ]

    def smallest_cut(self, failed, demand, level):
        """The demand behind the smallest cut and its capacity, with every limit times `level`."""
        arcs, graph = self.arcs(failed, demand), nx.DiGraph()
        graph.add_nodes_from(["from", "to"])
        for start, end, size, is_demand in arcs:
            scaled = 10**30 if size == INF else round(size * (1 if is_demand else level) * 10**12)
            before = graph.get_edge_data(start, end, {"capacity": 0})["capacity"]
            graph.add_edge(start, end, capacity=before + scaled)
        near = nx.minimum_cut(graph, "from", "to")[1][0]
        behind = sum(size for start, _, size, is_demand in arcs if is_demand and start not in near)
        return behind, sum(a[2] for a in arcs if not a[3] and a[0] in near and a[1] not in near)

    def value(self, metric, failed=(), demand=None):
        demand = demand or self.demand
        if metric == "lost_demand":
            behind, capacity = self.smallest_cut(failed, demand, 1)
            return behind - capacity
        level = 0.0
        while True:  # Newton's method on the largest ratio of demand to capacity over all cuts
            behind, capacity = self.smallest_cut(failed, demand, level)
            if behind <= level * capacity + 1e-9:
                return level
            if not capacity:
                return INF
            level = behind / capacity

    def link_scenarios(self, most):
        return subsets(range(len(self.links)), most)

    def node_scenarios(self, most):
        return [self.touching(nodes) for nodes in subsets(sorted({link[0] for link in self.links}), most)]

    def touching(self, nodes):
        return tuple(i for i, link in enumerate(self.links) if set(link[:2]) & set(nodes))


def subsets(items, most):
    return [chosen for size in range(most + 1) for chosen in itertools.combinations(items, size)]


def links_of(text):
    return [(s, t, float(size)) for s, t, size in map(str.split, text.split(","))]


CASES = {
    "layered": Case(
        links_of("A P 9, A Q 7, B P 6, B Q 8, P R 7, P T 5, Q R 6, Q T 9"),
        {"R": 8, "T": 6},
        {"A": INF, "B": INF},
    ),
    "parallel": Case(
        links_of("A W 9, A W 4, B W 8, W R 6, W R 7, B R 2, W T 5, A T 3"),
        {"R": 9, "T": 4},
        {"A": INF, "B": INF},
    ),
    "node limits": Case(
        links_of("A D inf, A E inf, B E inf, B F inf, A R inf, D R inf, D T inf, E T inf, E R inf, F T inf"),
        {"R": 11, "T": 9},
        {"A": 14, "B": 12},
        {"D": 6, "E": 8, "F": 5},
    ),
    "cycle": Case(
        links_of("A X 9, B Y 7, X Y 4, Y X 3, X R 6, Y R 5, R X 2, Y Y 1"),
        {"X": 3, "Y": 2, "R": 6},
        {"A": INF, "B": 8, "Y": 1},
        {"X": 8},
    ),
    "unlimited path": Case(
        links_of("A W inf, W R inf, A R 4, B W 5, W T 3, B T 4"),
        {"R": 7, "T": 5},
        {"A": INF, "B": INF},
    ),
}

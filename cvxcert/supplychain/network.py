"""A supply-chain network."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cvxcert.supplychain.graph import Graph


@dataclass(frozen=True, eq=False)
class Network:
    _graph: Graph

    @classmethod
    def read(cls, links, demand):
        links, demand = pd.read_csv(links), pd.read_csv(demand)
        names = pd.Index(pd.unique(links[["source", "target"]].to_numpy().ravel()))
        tail, head = names.get_indexer(links.source), names.get_indexer(links.target)
        supply = np.where(np.bincount(head, minlength=len(names)) == 0, np.inf, 0)
        return cls(Graph(tuple(names), supply, np.full(len(names), np.inf), tail, head, links.capacity.to_numpy(float),
                         np.ones(len(tail), bool), names.get_indexer(demand.node), demand.demand.to_numpy(float), None))

"""Random graphs whose edges join nearby points of the unit square, as pipes, lines and fibres do."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy.sparse as sp

from examples.graphs import incidence_matrix


@dataclass(frozen=True, eq=False)
class NearGraph:
    inflow: sp.csr_array  # nodes by edges: -1 where an edge starts, and 1 where it ends
    length: np.ndarray


def distances(places: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.linalg.norm(places[:, None] - others, axis=2)


def near_graph(rng: np.random.Generator, nodes: int, edges: int, ring: bool = False) -> NearGraph:
    """A tree that joins each node to the nearest earlier one, or else a ring; and then the shortest other pairs."""
    places = rng.random((nodes, 2))
    distance = distances(places, places)
    if ring:
        around = np.argsort(np.arctan2(*(places - 0.5).T))
        chosen = {(min(pair), max(pair)) for pair in zip(around, np.roll(around, 1), strict=True)}
    else:
        chosen = {(int(distance[node, :node].argmin()), node) for node in range(1, nodes)}
    others = sorted(set(combinations(range(nodes), 2)) - chosen, key=lambda pair: (distance[pair], pair))
    pairs = np.array(sorted([*chosen, *others[: max(0, edges - len(chosen))]]))
    return NearGraph(-incidence_matrix(pairs, nodes), distance[pairs[:, 0], pairs[:, 1]])

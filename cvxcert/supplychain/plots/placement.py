"""Where to draw the nodes, and the curves of the links between them."""

from collections import Counter

import numpy as np
from scipy.sparse.csgraph import dijkstra

from cvxcert.supplychain.graph import Floats, Graph, Indices, adjacency, cycles
from cvxcert.supplychain.tolerances import ACCURACY

_STEPS = np.linspace(0, 1, 21)[:, None]
_MOST_MAPPED = 600  # nodes; a map takes memory and time by their square


def columns(graph: Graph) -> Indices | None:
    """Each node's column: its depth, so that links point right; with cycles, its distance from a supplier.

    None for a network that has no direction to speak of, which is better drawn as a map.
    """
    size, (_, tail, head) = len(graph.names), graph.lanes
    part = cycles(size, tail, head)
    if 2 < size <= _MOST_MAPPED and (part[graph.tail] == part[graph.head]).mean() > 0.5:
        return None
    if len(set(part.tolist())) < size and graph.suppliers.size:
        hops = dijkstra(adjacency(size, tail, head), indices=graph.suppliers, unweighted=True, min_only=True)
        return np.where(np.isfinite(hops), hops, 0).astype(np.intp)
    ships = np.bincount(graph.tail, minlength=size) > 0
    return np.where(ships, graph.depth, graph.depth.max())


def in_columns(graph: Graph, column: Indices) -> Floats:
    """Evenly spaced in each column, each node near the mean of its neighbours, so that few links cross."""
    size, height = len(column), np.zeros(len(column))
    ends, others = np.r_[graph.tail, graph.head], np.r_[graph.head, graph.tail]
    wanted = -np.arange(size, dtype=float)
    for _ in range(4):
        order = np.lexsort((-np.arange(size), wanted.round(9), column))
        rank = np.arange(size) - np.searchsorted(column[order], column[order])
        height[order] = (rank + 0.5) / np.bincount(column)[column[order]]
        wanted = np.bincount(ends, height[others], size) / np.maximum(1, np.bincount(ends, minlength=size))
    return np.column_stack([column, height])


def as_map(graph: Graph) -> Floats:
    """Nodes about as far apart as the links between them, by stress majorization; suppliers on the left."""
    size = len(graph.names)
    hops = dijkstra(adjacency(size, graph.tail, graph.head), directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centring = np.eye(size) - 1 / size
    values, vectors = np.linalg.eigh(-0.5 * centring @ hops**2 @ centring)
    places = vectors[:, :-3:-1] * np.sqrt(np.maximum(values[:-3:-1], 0))
    places += np.random.default_rng(0).normal(0, 0.05, places.shape)  # parts nodes with the same neighbours
    weight = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.pinv(np.diag(weight.sum(axis=1)) - weight, hermitian=True)
    for _ in range(150):
        apart = np.hypot(*(axis[:, None] - axis for axis in places.T))
        pull = weight * hops / np.maximum(apart, ACCURACY)
        places = inverse @ (pull.sum(axis=1)[:, None] * places - pull @ places)
    mirrored: Floats = places * [-1 if places[graph.suppliers, 0].sum() > 0 else 1, 1]
    return mirrored


def bends(graph: Graph, column: Indices | None) -> Floats:
    """A link bends if it would hide a parallel one, or run through a column."""
    seen, amounts = Counter[tuple[int, int]](), np.zeros(len(graph.tail))
    if column is not None:
        amounts[abs(column[graph.head] - column[graph.tail]) != 1] = 0.1
    for link, (tail, head) in enumerate(zip(graph.tail.tolist(), graph.head.tolist(), strict=True)):
        earlier = seen[pair := (min(tail, head), max(tail, head))]
        side = (-1) ** earlier * (1 if tail < head else -1)
        amounts[link] += (0.2 if column is None else 0.07) * ((earlier + 1) // 2) * side
        seen[pair] += 1
    return amounts


def curves(graph: Graph, places: Floats, amounts: Floats, is_map: bool) -> Floats:
    """Points along each link, from its source to its target."""
    start, end = places[graph.tail][:, None], places[graph.head][:, None]
    across, up = (end - start)[:, 0].T
    if is_map:
        sideways = np.column_stack([-up, across]) / np.maximum(ACCURACY, np.hypot(across, up))[:, None]
    else:
        sideways = np.column_stack([np.where(across == 0, 3 * np.sign(up), 0), np.sign(across)])
    points: Floats = (
        start + _STEPS * (end - start) + 2 * _STEPS * (1 - _STEPS) * (sideways * amounts[:, None])[:, None]
    )
    return points

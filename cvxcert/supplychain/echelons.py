"""Which echelon each link belongs to."""

import re

import numpy as np
import pandas as pd

from cvxcert import UsageError
from cvxcert.supplychain.graph import Graph, Indices, cycles

_REMEDY = "Give one count for all links, or add an 'echelon' column to the links."


def echelons(graph: Graph) -> dict[str, Indices]:
    """The links of each echelon, upstream first. Refuses where the graph leaves them unclear."""
    if graph.stated_echelons is not None:
        return _stated(graph, graph.stated_echelons)
    part = cycles(len(graph.names), graph.tail, graph.head)
    on_cycle = np.flatnonzero(part[graph.tail] == part[graph.head])
    if on_cycle.size:
        raise UsageError(f"The echelons are unclear: {graph.labels[on_cycle[0]]} lies on a cycle. {_REMEDY}")
    start = graph.depth[graph.tail]
    skipping = np.flatnonzero(graph.depth[graph.head] > start + 1)
    if skipping.size:
        raise UsageError(f"The echelons are unclear: {graph.labels[skipping[0]]} skips an echelon. {_REMEDY}")
    return {str(depth + 1): links for depth, links in _members(start).items()}


def _members(keys: Indices | tuple[str, ...]) -> dict[int, Indices]:
    return dict(pd.Series(keys).groupby(pd.Series(keys)).indices)


def _stated(graph: Graph, labels: tuple[str, ...]) -> dict[str, Indices]:
    """Numbered echelons go by their numbers, named ones by how far downstream their links lie."""
    members = {str(label): links for label, links in _members(labels).items()}
    numbered = {label: re.fullmatch(r"(\D*?)(-?\d+)", label) for label in members}
    if all(numbered.values()) and len({match[1] for match in numbered.values() if match}) == 1:
        rank = {label: (abs(int(match[2])), 0, 0) for label, match in numbered.items() if match}
    else:
        start, end = graph.depth[graph.tail], graph.depth[graph.head]
        rank = {label: (start[links].max(), end[links].max(), links[0]) for label, links in members.items()}
    return {label: members[label] for label in sorted(members, key=rank.__getitem__)}

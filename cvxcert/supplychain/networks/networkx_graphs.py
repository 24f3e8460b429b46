"""NetworkX graphs, in and out."""

import math
from typing import Any

import pandas as pd

from cvxcert import UsageError
from cvxcert.supplychain.errors import InputError
from cvxcert.supplychain.files import headers
from cvxcert.supplychain.files.cells import text
from cvxcert.supplychain.files.headers import CAPACITY, DEMAND, TWO_WAY, Columns, candidates


def to_frames(graph: Any, columns: Columns) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each edge, and one for each node that has a demand, a limit or an echelon."""
    if not hasattr(graph, "is_directed"):
        raise InputError(f"Expected a NetworkX graph, not a {type(graph).__name__}.")
    seen: dict[str, object] = {}
    for node in graph:
        if seen.setdefault(text(node), node) is not node:
            raise InputError(f"The nodes {seen[text(node)]!r} and {node!r} have the same name as text.")

    edges = [data | {"source": start, "target": end} for start, end, data in graph.edges(data=True)]
    links = pd.DataFrame(edges, dtype=object)
    if not graph.is_directed() and not candidates(list(map(text, links.columns)), TWO_WAY, columns):
        links[TWO_WAY.name] = True
    for at in candidates(list(map(text, links.columns)), CAPACITY, columns):
        key = links.columns[at]  # NetworkX's own flow algorithms read a missing capacity as none
        links[key] = [edge.get(key, math.inf) for edge in edges]

    keys = list(dict.fromkeys(key for _, data in graph.nodes(data=True) for key in data))
    header = list(map(text, keys))
    if not (demands := [keys[at] for at in candidates(header, DEMAND, columns)]):
        raise InputError(f"No node of the graph has a {columns.get('demand', 'demand')!r} attribute.")
    roles = (*headers.BY_HEADER_IN_NODES[1:], *headers.OF_SITES, headers.PRODUCT)
    read = {keys[at] for role in roles for at in candidates(header, role, columns)}
    read |= {key for key in keys if any(role.is_mentioned(text(key)) for role in roles)}
    rows = [
        dict.fromkeys(demands, 0) | data | {"node": node}
        for node, data in graph.nodes(data=True)
        if not read.isdisjoint(data)
    ]
    nodes = pd.DataFrame(rows, dtype=object)
    alone = [not graph.degree(row["node"]) for row in rows]
    nodes = nodes.assign(isolated=alone) if any(alone) else nodes
    links = links.reindex(columns=[*dict.fromkeys(["source", "target", *links])])
    return links, nodes.reindex(columns=[*dict.fromkeys(["node", *nodes])])


def to_graph(links: pd.DataFrame, nodes: pd.DataFrame) -> Any:
    try:
        import networkx as nx
    except ImportError:
        raise UsageError("to_networkx needs NetworkX: pip install networkx") from None

    if nodes["node"].duplicated().any():
        raise UsageError(
            "A NetworkX node has one set of attributes, but some nodes here have several rows of demand."
        )

    def attributes(row: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in row.items() if pd.isna(value) is not True}

    graph = nx.MultiDiGraph() if links.duplicated(["source", "target"]).any() else nx.DiGraph()
    graph.add_nodes_from((row.pop("node"), attributes(row)) for row in nodes.to_dict("records"))
    graph.add_edges_from((r.pop("source"), r.pop("target"), attributes(r)) for r in links.to_dict("records"))
    return graph

"""What was assumed in reading a network, and what was left out, for every report to repeat."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from cvxcert.supplychain.files.table import Table
from cvxcert.supplychain.graph import ANY, Graph
from cvxcert.supplychain.networks.doubts import twins
from cvxcert.supplychain.wording import counted, listing


def notes_on(graph: Graph, tables: Sequence[Table]) -> list[str]:
    """The notes on a network that was read from these tables, of which the first has the links."""
    alike = listing(" beside ".join(repr(graph.names[node]) for node in nodes) for nodes in twins(graph))
    shared = (name for name, rows in graph.failure_groups.items() if len(rows) > 1)
    return [
        *_listed("Passed over, as asked", map(repr, tables[0].options.ignore)),
        *(note for table in tables for note in table.origin.sentences()),
        *_on_repeated_links(graph, tables[0]),
        *([f"Check {alike}: nearly the same name, yet taken as different nodes."] if alike else []),
        *_on_suppliers(graph),
        *_on_products(graph),
        *_listed("Closed sites, whose demand is not met", graph.named(np.flatnonzero(~graph.open_nodes))),
        *_listed("Closed, and left out", (graph.labels[link] for link in np.flatnonzero(~graph.is_open))),
        *_listed("Rows that share an ID fail together", shared if graph.shares_failures else ()),
    ]


def unused_columns(table: Table, used: Collection[int]) -> list[str]:
    names = [repr(table.header[at]) if table.header[at] else f"column {at + 1}" for at in table.unused(used)]
    return [f"Columns of the {table.kind} that were not used: {', '.join(names)}."] if names else []


def _listed(title: str, names: Iterable[str]) -> list[str]:
    return [f"{title}: {some}."] if (some := listing(names)) else []


def _on_suppliers(graph: Graph) -> list[str]:
    """List the suppliers without limit, and the doubtful ones: a misspelt name in the links makes one."""
    if not graph.suppliers.size:
        return ["The network has no supplier. Give the nodes that supply a 'supply' in the demand table."]
    size, unlimited, notes = len(graph.names), graph.unlimited.any(axis=0), []
    if unlimited.any():
        notes.append(f"Suppliers without limit: {listing(graph.named(np.flatnonzero(unlimited)), 12)}.")
    assumed, is_origin = unlimited & ~graph.states_supply, np.isin(np.arange(size), graph.demand_origin)
    feeds_first_echelon = np.bincount(graph.tail, graph.depth[graph.head] <= 1, size) > 0
    if (late := np.flatnonzero(assumed & ~is_origin & ~feeds_first_echelon & (graph.depth == 0))).size:
        notes.append(
            f"Check {listing(graph.named(late))}: taken to supply, with no incoming link, yet far "
            "downstream. If that is wrong, mend the name or give a supply of 0."
        )
    if (fed := np.flatnonzero(assumed & is_origin & (np.bincount(graph.lanes[2], minlength=size) > 0))).size:
        notes.append(f"Goods start at their origin, and need not be brought to {listing(graph.named(fed))}.")
    return notes


def _on_products(graph: Graph) -> list[str]:
    notes = []
    if len(graph.products) > 1:
        link, tail, _ = graph.lanes
        sends_any = np.bincount(tail, graph.link_product[link] == ANY, len(graph.names)) > 0
        is_general = graph.supplies.all(axis=0) & graph.sources.any(axis=0) & sends_any
        is_general[graph.demand_node[graph.demand_product != ANY]] = False
        if is_general.any():
            notes.append(
                f"Taken to supply every product: {listing(graph.named(np.flatnonzero(is_general)))}. "
                "To narrow that, give a supplier a row for each product that it has."
            )
        for kind, limits in graph.limits.items():
            own = limits.product != ANY
            pairs, counts = np.unique(np.c_[limits.node, limits.size][own], axis=0, return_counts=True)
            if (nodes := np.unique(pairs[counts > 1, 0]).astype(np.intp)).size:
                notes.append(
                    f"The {kind} of {listing(graph.named(nodes))} holds for each product on its own. "
                    "For one that they share, give a row with no product."
                )
    elif len(graph.commodities) == 1 and (graph.link_product == ANY).all():
        ways_in = np.unique(np.column_stack(graph.lanes[1:]), axis=0)[:, 1]
        if np.bincount(ways_in).max() > 1:
            notes.append(
                "All inflows count as one product: what one link brings can replace what another does."
            )
    return notes


def _on_repeated_links(graph: Graph, links: Table) -> list[str]:
    """Point out parallel links that may be duplicates, which would overstate capacity and redundancy."""
    by_ends: dict[tuple[int, int], list[int]] = defaultdict(list)
    for link, ends in enumerate(zip(graph.tail.tolist(), graph.head.tolist(), strict=True)):
        if graph.is_open[link]:
            by_ends[(min(ends), max(ends)) if graph.two_way[link] else ends].append(link)
    mirrored = "are each two-way, and count as parallel links. A two-way link needs only one row."
    alike = "have the same ends and capacity, and count as parallel links. Remove any that is a duplicate."
    by_product = "fail one at a time, each with its product. Give them one lane ID if they fail together."
    found: dict[str, list[str]] = {alike: [], mirrored: [], by_product: []}
    for group in (group for group in by_ends.values() if len(group) > 1):
        rows = f"{', '.join(str(links.row_numbers[link]) for link in group)} ({' to '.join(graph.ends[group[0]])})"
        if len(set(graph.tail[group].tolist())) > 1:
            found[mirrored].append(rows)
        elif len({(graph.capacity[link], *graph.carries[link]) for link in group}) < len(group):
            found[alike].append(rows)
        elif len(set(graph.link_product[group].tolist())) > 1 and not any(graph.link_ids[at] for at in group):
            found[by_product].append(rows)
    notes = []
    for words in filter(found.get, found):
        rest = f" and {counted(len(found[words]) - 3, 'more group')}" if len(found[words]) > 3 else ""
        notes.append(f"In {links.origin}, rows {'; '.join(found[words][:3])}{rest} {words}")
    return notes

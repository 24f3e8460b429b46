"""From a table of links and a table of nodes to a checked graph."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cvxcert.supplychain.files import decimals
from cvxcert.supplychain.files.cells import UNLIMITED, is_total
from cvxcert.supplychain.files.headers import LINK_ROLES, NODE_ROLES, Columns
from cvxcert.supplychain.files.table import Table
from cvxcert.supplychain.graph import Floats, Graph, Indices, Mask
from cvxcert.supplychain.wording import suggestion


def prepared(links: Table, nodes: Table, columns: Columns, decimal: str | None) -> tuple[Table, Table]:
    """Both tables with their columns' roles and their decimal marks."""
    links, nodes = links.with_roles(LINK_ROLES, columns), nodes.with_roles(NODE_ROLES, columns)
    if "capacity" not in links.roles:
        links = links.with_column("capacity", [UNLIMITED] * len(links.row_numbers))
    links = decimals.settled(links, links.amount_columns(), decimal, [nodes])
    return links, decimals.settled(nodes, nodes.amount_columns(), decimal, [links])


class NameIndex:
    """Finds a name as it is written, or else in another letter case if only one name fits."""

    def __init__(self, names: list[str]) -> None:
        self._exact = {name: position for position, name in enumerate(names)}
        self.by_folded: dict[str, list[int]] = defaultdict(list)
        for position, name in enumerate(names):
            self.by_folded[name.casefold()].append(position)

    def find(self, name: str) -> int | None:
        alike = self.by_folded.get(name.casefold(), [])
        return self._exact.get(name, alike[0] if len(alike) == 1 else None)


@dataclass(frozen=True, eq=False)
class _NodeRows:
    """The numbers of the node table, NaN where a cell is blank."""

    demand: Floats
    supply: Floats
    throughput: Floats


def build_graph(links: Table, nodes: Table) -> Graph:
    sources, targets = (links.names(links.roles[role]) for role in ("source", "target"))
    capacity = links.amounts(links.roles["capacity"], limit=True)
    codes, found = pd.factorize(np.array([sources, targets], dtype=object).T.ravel())
    tail, head, names = codes[0::2], codes[1::2], list(found)
    rows = _node_rows(nodes)
    listed = _locate(nodes, rows, names)

    def spread(values: Floats) -> Floats:
        at_nodes = np.full(len(names), np.nan)
        at_nodes[listed] = values
        return at_nodes

    ships, fed = (np.bincount(end[tail != head], minlength=len(names)) > 0 for end in (tail, head))
    _refuse_twins(links, names, (tail, head), listed, ships & fed)
    _check_demand(nodes, rows, ships[listed])
    levels = _node_echelons(nodes, listed, ships)
    demand, throughput = spread(rows.demand), spread(rows.throughput)
    if (rows.demand < 0).any():  # then the demand column says who supplies, and nobody else does
        implied = np.where(demand < 0, -demand, 0.0)
    else:
        first = ships & ~fed & ~(demand > 0) & ~_downstream(levels, tail, head, len(names))
        implied = np.where(first, np.inf, 0.0)
    supply = spread(rows.supply)
    stated = None if levels is None else tuple(levels[node] for node in tail.tolist())
    return Graph(
        names=tuple(names),
        supply=np.where(np.isnan(supply), implied, supply),
        throughput=np.where(np.isnan(throughput), np.inf, throughput),
        tail=tail,
        head=head,
        capacity=capacity,
        can_fail=_can_fail(links),
        demand_node=listed,
        demand=np.fmax(rows.demand, 0.0),
        stated_echelons=_echelons(links) if "echelon" in links.roles else stated,
    )


def _node_rows(nodes: Table) -> _NodeRows:
    def limits(role: str) -> Floats:
        if role not in nodes.roles:
            return np.full(len(nodes.row_numbers), np.nan)
        return nodes.amounts(nodes.roles[role], limit=True, blank=True)

    lists_other_nodes = len(nodes.roles) > 2  # such as a supplier, for the sake of its limit
    demand = nodes.amounts(nodes.roles["demand"], blank=lists_other_nodes, signed=True)
    return _NodeRows(demand, limits("supply"), limits("throughput"))


def _locate(nodes: Table, rows: _NodeRows, names: list[str]) -> Indices:
    """The node of each row. A node on no link is added to `names`, unless it looks like a misspelling."""
    column, index = nodes.roles["node"], NameIndex(names)
    written = nodes.names(column)
    matters = (np.abs(rows.demand) > 0) | (rows.supply > 0) | np.isfinite(rows.throughput)
    if "isolated" in nodes.roles:
        matters &= ~nodes.flags(nodes.roles["isolated"], blank=False)
    first_row: dict[int, int] = {}
    unlinked: dict[str, int] = {}
    for row, name in enumerate(written):
        node = unlinked.get(name, index.find(name))
        if node is None:
            if matters[row]:
                advice = " Remove the row of totals." if is_total(name) else suggestion(name, names)
                advice = advice or " If it really has none, say so in an 'isolated' column."
                raise nodes.error(
                    row, column, f"unknown node {name!r}: no link starts or ends there.{advice}"
                )
            node = unlinked[name] = len(names)
            names.append(name)
        if first_row.setdefault(node, row) != row:
            earlier = nodes.row_numbers[first_row[node]]
            raise nodes.error(row, column, f"the demand of {name!r} is given twice: also in row {earlier}.")
    return np.array(list(first_row), dtype=np.intp)


def _refuse_twins(
    links: Table, names: list[str], ends: tuple[Indices, Indices], listed: Indices, passed_through: Mask
) -> None:
    """A 'w1' beside 'W1' that nothing feeds would become a supplier without limit."""
    declared = set(listed.tolist())
    for twins in NameIndex(names).by_folded.values():
        loose = [node for node in twins if node not in declared and not passed_through[node]]
        if len(twins) > 1 and loose:
            other = next(names[node] for node in twins if node != loose[-1])
            row, side = np.argwhere(np.column_stack(ends) == loose[-1])[0]
            raise links.error(
                row,
                links.roles["target" if side else "source"],
                f"{names[loose[-1]]!r} and {other!r} differ only in letter case. Spell them alike, "
                "or list both in the demand table if they are two nodes.",
            )


def _check_demand(nodes: Table, rows: _NodeRows, ships: Mask) -> None:
    negative = rows.demand < 0
    for wrong, cause in (
        (np.isnan(rows.demand) & ~ships, "the cell is empty, and needs a number."),
        (negative & ~ships, "the demand is negative, which means supply, but no link leaves this node."),
        (negative & ~np.isnan(rows.supply), "the demand is negative, which means supply, given twice here."),
    ):
        if wrong.any():
            raise nodes.error(int(np.argmax(wrong)), nodes.roles["demand"], cause)


def _node_echelons(nodes: Table, listed: Indices, ships: Mask) -> dict[int, str] | None:
    """The echelon of each node, if all that ship have one: else the column ranks something else."""
    if "node_echelon" not in nodes.roles:
        return None
    labels = _one_spelling(nodes.texts(nodes.roles["node_echelon"]))
    levels = {node: label for node, label in zip(listed.tolist(), labels, strict=True) if label}
    return levels if all(node in levels for node in np.flatnonzero(ships).tolist()) else None


def _downstream(levels: dict[int, str] | None, tail: Indices, head: Indices, size: int) -> Mask:
    """The nodes of echelons that another echelon feeds: a warehouse with no delivery is no supplier."""
    if levels is None:
        return np.zeros(size, dtype=bool)
    label = np.array([levels.get(node, "") for node in range(size)])
    return np.isin(label, label[head[label[tail] != label[head]]])


def _echelons(links: Table) -> tuple[str, ...]:
    return _one_spelling(links.names(links.roles["echelon"]))


def _one_spelling(labels: list[str]) -> tuple[str, ...]:
    first: dict[str, str] = {}
    return tuple(first.setdefault(label.casefold(), label) for label in labels)


def _can_fail(links: Table) -> Mask:
    can_fail = np.ones(len(links.row_numbers), dtype=bool)
    if "can_fail" in links.roles:
        can_fail &= links.flags(links.roles["can_fail"], blank=True)
    if "protected" in links.roles:
        can_fail &= ~links.flags(links.roles["protected"], blank=False)
    return can_fail

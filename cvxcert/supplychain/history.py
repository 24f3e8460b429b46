"""A history of demand, wide or long, as an array with a row for each period."""

import os
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cvxcert.supplychain.errors import InputError
from cvxcert.supplychain.files import cells, decimals
from cvxcert.supplychain.files.cells import is_total
from cvxcert.supplychain.files.headers import DEMAND, NODE, PERIOD, Columns, candidates, checked, is_unnamed
from cvxcert.supplychain.files.sheets import open_sheets
from cvxcert.supplychain.files.table import Table, find_table, from_frame
from cvxcert.supplychain.graph import Floats, Graph
from cvxcert.supplychain.reading import NameIndex
from cvxcert.supplychain.wording import listing, suggestion


def read_history(
    history: Any, graph: Graph, siblings: tuple[Table, Table], columns: Columns | None, decimal: str | None
) -> Floats:
    """Columns follow the rows of the demand table. A node without demand there may be left out."""
    reader = _Reader(graph, siblings, checked(columns, (NODE, DEMAND, PERIOD)), decimal)
    if isinstance(history, str | os.PathLike) or hasattr(history, "read"):
        sheets, taken = open_sheets(history), {(t.origin.path, t.origin.sheet) for t in siblings}
        spare = [sheet for sheet in sheets if (sheet.origin.path, sheet.origin.sheet) not in taken]
        table = find_table(spare or sheets, reader.score, "history")
    elif isinstance(history, pd.DataFrame | Mapping):
        table = from_frame(history, "the history")
        if not reader.score(table.header):  # perhaps a row for each node, named by the index
            table = from_frame(history, "the history", keep_index=True)
    else:
        table = from_frame(_frame_of(history, reader.names), "the history")
    if not table.row_numbers:
        raise InputError(f"{table.origin}: there are no rows under the header.")
    points = reader.points(table)
    missing = np.isnan(points).all(axis=0) & (graph.demand > 0)
    if missing.any():
        absent = listing(map(repr, graph.named(graph.demand_node[missing])))
        raise InputError(f"{table.origin}: there is no demand for {absent}. Give it, as 0 if there was none.")
    points = np.nan_to_num(points)
    _refuse_demand_at_assumed_suppliers(table, points, graph, siblings[1])
    return points


def _refuse_demand_at_assumed_suppliers(table: Table, points: Floats, graph: Graph, nodes: Table) -> None:
    """Such a node was taken to supply only because it had no demand, and would now serve itself."""
    assumed = np.isinf(graph.supply[graph.demand_node])
    if "supply" in nodes.roles:
        assumed &= np.isnan(nodes.amounts(nodes.roles["supply"], limit=True, blank=True))
    if names := graph.named(graph.demand_node[assumed & points.any(axis=0)]):
        raise InputError(
            f"{table.origin}: there is demand at {listing(map(repr, names))}, which has no incoming link and "
            "was taken for a supplier. Give its supply in the demand table: 0, a number, or unlimited."
        )


def _frame_of(array: Any, names: list[str]) -> pd.DataFrame:
    values = np.array(array, dtype=object)
    if values.ndim != 2 or values.shape[1] != len(names):
        raise InputError(
            f"A history needs a row for each period and {len(names)} columns, one for each row of the "
            f"demand table; this one has shape {values.shape}."
        )
    return pd.DataFrame(values, columns=names)


class _Reader:
    def __init__(self, graph: Graph, siblings: tuple[Table, Table], named: Columns, decimal: str | None):
        self.graph, self.siblings, self.named, self.decimal = graph, siblings, named, decimal
        self.names = graph.named(graph.demand_node)
        self.index = NameIndex(self.names)
        self.needed = max(1, int(np.count_nonzero(graph.demand)))

    def score(self, row: list[str]) -> float:
        """How much a row looks like the header of a history: 1 or more if it could be one."""
        wide = len({self.index.find(name) for name in row} - {None})
        long = sum(bool(self._columns(row, role)) for role in ("node", "demand", "period"))
        by_node = bool(self._columns(row, "node")) and sum(map(bool, row)) > 1
        return max(min(wide / self.needed, 1.0), 1.0 + long / 10 if by_node else 0.0)

    def points(self, table: Table) -> Floats:
        nodes = [
            at for at in self._columns(table.header, "node") if self.index.find(table.header[at]) is None
        ]
        in_header = sum(self.index.find(name) is not None for name in table.header)
        if not nodes and not in_header and any(self.index.find(name) is not None for name in table.texts(0)):
            nodes = [0]
        if not nodes or in_header >= self.needed:
            return self._by_period(table)
        amounts = self._columns(table.header, "demand")
        if len(nodes) > 1 or len(amounts) > 1:
            rivals = listing(repr(table.header[at]) for at in (nodes if len(nodes) > 1 else amounts))
            raise InputError(
                f"{table.origin}: columns {rivals} could play the same role. "
                "Rename one, or pick with columns= or --history-column."
            )
        return self._long(table, nodes[0], amounts[0]) if amounts else self._by_node(table, nodes[0])

    def _columns(self, header: list[str], name: str) -> list[int]:
        """The columns for a role: by the usual headers, or by the header that the demand table has."""
        role = {"node": NODE, "demand": DEMAND, "period": PERIOD}[name]
        found, nodes = candidates(header, role, self.named)[1], self.siblings[1]
        if found or name in self.named or name not in nodes.roles or not nodes.header[nodes.roles[name]]:
            return found
        return candidates(header, role, {name: nodes.header[nodes.roles[name]]})[1]

    def _amounts(self, table: Table, columns: list[int]) -> Floats:
        table = decimals.settled(table, columns, self.decimal, self.siblings)
        return np.column_stack([table.amounts(column) for column in columns])

    def _unknown(self, name: str) -> str:
        if is_total(name):
            return f"{name!r} is no node. Remove the totals."
        if name in self.graph.position:
            return f"{name!r} is not in the demand table. Add it there, with a demand of 0 if need be."
        return f"unknown node {name!r}.{suggestion(name, self.names)}"

    def _nodes(self, table: Table, column: int) -> list[int]:
        found = []
        for row, name in enumerate(table.names(column)):
            if (node := self.index.find(name)) is None:
                raise table.error(row, column, self._unknown(name))
            found.append(node)
        return found

    def _by_period(self, table: Table) -> Floats:
        """A row for each period, and a column for each node."""
        periods, column_of = self._columns(table.header, "period"), dict[int, int]()
        for at, name in enumerate(table.header):
            if (node := self.index.find(name)) is not None:
                if column_of.setdefault(node, at) != at:
                    raise InputError(f"{table.origin}, column {name!r}: this node's demand is given twice.")
            elif at not in periods and not is_unnamed(name) and self._holds_demand(table, at):
                raise InputError(f"{table.origin}, column {name!r}: {self._unknown(name)}")
            else:
                for row, label in enumerate(table.texts(at)):
                    if is_total(label):
                        raise table.error(row, at, f"{label!r} is no period. Remove the row.")
        points = np.full((len(table.row_numbers), len(self.names)), np.nan)
        if column_of:
            points[:, list(column_of)] = self._amounts(table, list(column_of.values()))
        return points

    def _holds_demand(self, table: Table, column: int) -> bool:
        """Whether a column that names no node holds amounts, and not notes, dates or a period's number."""
        written = [cells.digits(cell) for cell in table.columns[column]]
        if table.header[column] in self.graph.position:
            return True
        if column == 0 and len(written) > 1 and all(map(str.isdecimal, written)):
            return any(int(later) != int(earlier) + 1 for earlier, later in pairwise(written))
        return any(written) and all(cells.decimal_marks(entry) for entry in written if entry)

    def _by_node(self, table: Table, column: int) -> Floats:
        """A row for each node, and a column for each period."""
        nodes, seen = self._nodes(table, column), dict[int, int]()
        for row, node in enumerate(nodes):
            if seen.setdefault(node, row) != row:
                cause = f"{self.names[node]!r} is given twice. In a long history, head the amounts 'demand'."
                raise table.error(row, column, cause)
        periods = list(range(column + 1, len(table.header)))
        if total := next((table.header[at] for at in periods if is_total(table.header[at])), None):
            raise InputError(f"{table.origin}, column {total!r}: this is no period. Remove the column.")
        points = np.full((len(periods), len(self.names)), np.nan)
        if periods:
            points[:, nodes] = self._amounts(table, periods).T
        return points

    def _long(self, table: Table, node_column: int, amount_column: int) -> Floats:
        """A row for each period and node."""
        rest = [at for at in range(len(table.header)) if at not in (node_column, amount_column)]
        stated = [at for at in self._columns(table.header, "period") if at in rest]
        keys = stated or [at for at in rest if not is_unnamed(table.header[at])] or rest
        if not stated and (len(keys) > 1 or self.named.get("period")):
            raise InputError(
                f"{table.origin}: no column is headed {self.named.get('period') or 'date'!r} or the like. "
                'Name the period\'s column with columns={"period": "HEADER"} '
                "or --history-column period=HEADER."
            )
        nodes, amounts = self._nodes(table, node_column), self._amounts(table, [amount_column])[:, 0]
        labels = [" ".join(parts) for parts in zip(*map(table.names, keys), strict=True)] or [""] * len(nodes)
        period = {label: number for number, label in enumerate(dict.fromkeys(labels))}
        points = np.full((len(period), len(self.names)), np.nan)
        for row, (label, node) in enumerate(zip(labels, nodes, strict=True)):
            if is_total(label):
                raise table.error(row, keys[0], f"{label!r} is no period. Remove the row.")
            if not np.isnan(points[period[label], node]):
                when = f"for {label}" if label else "and no column gives the date"
                raise table.error(row, node_column, f"{self.names[node]!r} has a demand twice {when}.")
            points[period[label], node] = amounts[row]
        gaps = np.argwhere(np.isnan(points) & ~np.isnan(points).all(axis=0))
        if gaps.size:
            label, name = list(period)[gaps[0][0]], self.names[gaps[0][1]]
            cause = f"{label} has no row for {name!r}. Add one, with 0 if there was no demand."
            raise table.error(labels.index(label), keys[0], cause)
        return points

"""A history of demand, wide or long, as an array with a row for each period."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cvxcert.supplychain.errors import InputError
from cvxcert.supplychain.files import cells, decimals, headers
from cvxcert.supplychain.files.cells import is_total
from cvxcert.supplychain.files.headers import DEMAND, NODE, ORIGIN, PERIOD, PRODUCT, Columns, candidates
from cvxcert.supplychain.files.options import checked
from cvxcert.supplychain.files.sheets import open_sheets
from cvxcert.supplychain.files.table import Table, find_table, from_frame
from cvxcert.supplychain.graph import ANY, Floats, Graph, Mask
from cvxcert.supplychain.networks import doubts
from cvxcert.supplychain.networks.network import Network, graph_of
from cvxcert.supplychain.networks.notes import unused_columns
from cvxcert.supplychain.networks.periods import check_periods
from cvxcert.supplychain.wording import NameIndex, listing, suggestion

_ROLES = {role.name: role for role in (NODE, DEMAND, PERIOD, PRODUCT, ORIGIN)}
_JOINT = " / "  # between a node, its product and its origin in one header


@dataclass(frozen=True, eq=False)
class Periods:
    points: Floats  # a row for each period, and a column for each row of demand
    labels: list[str]
    notes: list[str]
    path: Path | None = None


def read_history(history: Any, network: Network, columns: Columns | None, decimal: str | None) -> Periods:
    """The periods of a file, DataFrame, mapping or array. Only a node with no demand may be left out."""
    graph, named = graph_of(network), checked(columns, _ROLES)
    reader = _HistoryReader(network, named, decimal)
    if isinstance(history, str | os.PathLike) or hasattr(history, "read"):
        sheets = open_sheets(history, reader.options.encoding)[1]
        taken = {(table.origin.path, table.origin.sheet) for table in reader.siblings}
        spare = [sheet for sheet in sheets if (sheet.origin.path, sheet.origin.sheet) not in taken]
        table = find_table(spare or sheets, reader.score, "history", reader.options)
    elif isinstance(history, pd.DataFrame | Mapping):
        table = _table_of(history, reader)
    else:
        table = from_frame(_frame_of(history, reader.names), "history", reader.options)
        reader.is_array = True
    if not table.row_numbers:
        raise InputError(f"{table.origin}: there are no rows under the header.")
    read = reader.periods(table)
    missing = np.isnan(read.points).all(axis=0) & (graph.demand > 0)
    if missing.any():
        absent = listing(map(repr, graph.row_labels(missing)))
        raise InputError(f"{table.origin}: there is no demand for {absent}. Give it, as 0 if there was none.")
    points = np.nan_to_num(read.points)
    _refuse_misplaced_demand(table, points.max(axis=0) > 0, graph)
    labels = [label or f"number {at}" for at, label in enumerate(read.labels, 1)]
    return Periods(points, labels, [*table.origin.sentences(), *read.notes], table.origin.path)


def _refuse_misplaced_demand(table: Table, has_demand: Mask, graph: Graph) -> None:
    """Refuse demand with no product, or at a node that was taken for a supplier and would serve itself."""
    if names := graph.row_labels(has_demand & (graph.sinks == ANY)):
        raise InputError(f"{table.origin}: the demand at {listing(map(repr, names))} needs a product.")
    assumed = (graph.supplies.any(axis=0) & ~graph.states_supply)[graph.demand_node]
    if names := graph.named(graph.demand_node[assumed & has_demand & (graph.demand_origin == ANY)]):
        raise InputError(
            f"{table.origin}: there is demand at {listing(map(repr, names))}, which has no incoming link and "
            "was taken for a supplier. Give its supply in the demand table: 0, a number, or unlimited."
        )


def _table_of(history: Any, reader: "_HistoryReader") -> Table:
    """A DataFrame or mapping as a table. Tuples in headers are joined, and an index of labels is a column."""
    if any(isinstance(key, tuple) for key in history):
        keys = [_joined(key) if isinstance(key, tuple) else key for key in history]
        history = pd.DataFrame(history).set_axis(keys, axis=1)
    table = from_frame(history, "history", reader.options)
    if not reader.score(table.header):
        return from_frame(history, "history", reader.options, keep_index=True)
    is_wide = isinstance(history, pd.DataFrame) and not reader._columns(table.header, "node")
    return from_frame(history, "history", reader.options, keep_index=None) if is_wide else table


def _joined(parts: Any) -> str:
    return _JOINT.join(filter(None, map(cells.text, parts)))


def _frame_of(array: Any, names: list[str]) -> pd.DataFrame:
    values = np.array(array, dtype=object)
    if values.ndim != 2 or values.shape[1] != len(names):
        raise InputError(
            f"A history needs a row for each period and {len(names)} columns, one for each row of the "
            f"demand table; this one has shape {values.shape}."
        )
    return pd.DataFrame(values, columns=names)


class _HistoryReader:
    def __init__(self, network: Network, named: Columns, decimal: str | None):
        self.graph, self.named, self.siblings = graph_of(network), named, network._tables
        self.options = replace(self.siblings[0].options, decimal=decimal)
        self.adds_repeats = self.options.repeats == "sum"
        self.is_array = False
        keys = self.graph.row_keys
        self.names = [_joined(parts) for parts in zip(*keys.values(), strict=True)]
        self.whole, self.nodes = NameIndex(self.names), NameIndex(keys["node"])
        self.is_only = np.bincount(self.graph.demand_node)[self.graph.demand_node] == 1
        self.needed = max(1, int(np.count_nonzero(self.graph.demand)))

    def find(self, name: str) -> int | None:
        """A row of demand, by its whole name, or by its node's if the node has no other."""
        if (row := self.whole.find(name)) is None and (row := self.nodes.find(name)) is not None:
            return row if self.is_only[row] else None
        return row

    def score(self, row: list[str]) -> float:
        """How much a row looks like the header of a history: 1 or more if it could be one."""
        wide = len({self.find(name) for name in row} - {None})
        long = sum(bool(self._columns(row, role)) for role in ("node", "demand", "period"))
        by_node = bool(self._columns(row, "node")) and sum(map(bool, row)) > 1
        return max(min(wide / self.needed, 1.0), 1.0 + long / 10 if by_node else 0.0)

    def periods(self, table: Table) -> Periods:
        headed = self._columns(table.header, "node")
        nodes = [at for at in headed if self.nodes.find(table.header[at]) is None]
        in_header = sum(self.find(name) is not None for name in table.header)
        if not nodes and not in_header and any(self.find(name) is not None for name in table.texts(0)):
            nodes = [0]
        if not nodes or in_header >= self.needed:
            return self._by_period(table)
        amounts = self._columns(table.header, "demand")
        if len(nodes) > 1 or len(amounts) > 1:
            tied = listing(repr(table.header[at]) for at in (nodes if len(nodes) > 1 else amounts))
            raise InputError(
                f"{table.origin}: columns {tied} could play the same role. "
                "Rename one, or pick with columns= or --history-column."
            )
        return self._long(table, nodes[0], amounts[0]) if amounts else self._by_node(table, nodes[0])

    def _columns(self, header: list[str], name: str) -> list[int]:
        """The columns for a role: by the usual headers, or by the header that the demand table has."""
        role, nodes = _ROLES[name], self.siblings[1]
        found = candidates(header, role, self.named)
        wanted = next((nodes.header[at] for at in nodes.columns_as(role)), "")
        if name in self.named or not wanted or (found and name in headers.REQUIRED):
            return found
        return candidates(header, role, {name: wanted}) or found

    def _goods(self, table: Table) -> list[int]:
        """The columns of the product and the origin, where the network has those."""
        found = ((name, self._columns(table.header, name)) for name in list(self.graph.row_keys)[1:])
        return [table.only(_ROLES[name], columns) for name, columns in found if columns]

    def _checked(
        self, points: Floats, labels: list[str], refusal: Callable[[int, str], InputError], unused: list[str]
    ) -> Periods:
        is_checked = len(points) and not self.is_array
        notes = check_periods(np.nan_to_num(points), labels, refusal) if is_checked else []
        return Periods(points, labels, [*notes, *unused])

    def _amounts(self, table: Table, columns: list[int]) -> Floats:
        table = decimals.settled(table, columns, self.siblings)
        return np.column_stack([table.amounts(column) for column in columns])

    def _unknown(self, name: str) -> str:
        if is_total(name):
            return f"{name!r} is no node. Remove the totals."
        if name in self.graph.row_keys["node"]:
            own = next(key for key in self.names if key.startswith(f"{name}{_JOINT}"))
            return f"{name!r} has several rows of demand. Say which, in a column of its own or as in {own!r}."
        if name.split(_JOINT)[0] in self.graph.position:
            return f"{name!r} is not in the demand table. Add it there, with a demand of 0 if need be."
        return f"unknown node {name!r}.{suggestion(name, self.names)}"

    def _nodes(self, table: Table, column: int) -> list[int]:
        found, parts = [], [table.names(column), *map(table.labels, self._goods(table))]
        for row, name in enumerate(map(_joined, zip(*parts, strict=True))):
            if (node := self.find(name)) is None:
                raise table.error(row, column, self._unknown(name))
            found.append(node)
        return found

    def _by_period(self, table: Table) -> Periods:
        """A row for each period, and a column for each node."""
        periods, column_of = self._columns(table.header, "period"), dict[int, int]()
        for at, name in enumerate(table.header):
            if (node := self.find(name)) is not None:
                if column_of.setdefault(node, at) != at:
                    raise InputError(f"{table.origin}, column {name!r}: this node's demand is given twice.")
            elif at not in periods and not headers.is_unnamed(name) and self._holds_demand(table, at):
                raise InputError(f"{table.origin}, column {name!r}: {self._unknown(name)}")
            else:
                for row, label in enumerate(table.texts(at)):
                    if is_total(label):
                        raise table.error(row, at, f"{label!r} is no period. Remove the row.")
        points = np.full((len(table.row_numbers), len(self.names)), np.nan)
        if column_of:
            points[:, list(column_of)] = self._amounts(table, list(column_of.values()))
            is_void = [not any(row) for row in zip(*map(table.labels, range(len(table.header))), strict=True)]
            table.refuse(is_void, min(column_of.values()), "the row has only dashes. Remove it, or write 0.")
        spare = [at for at in range(len(table.header)) if at not in column_of.values()]
        # With no header that says so, a column in front of the nodes labels the periods.
        keys = [at for at in periods if at in spare] or [at for at in spare if at == 0]
        labels = [" ".join(filter(None, parts)) for parts in zip(*map(table.texts, keys), strict=True)]
        unused = unused_columns(table, [*column_of.values(), *keys])
        labels = labels or [""] * len(points)
        key = keys[0] if keys else 0
        return self._checked(points, labels, lambda row, cause: table.error(row, key, cause), unused)

    def _holds_demand(self, table: Table, column: int) -> bool:
        """Whether a column that names no node holds amounts, and not notes, dates or a period's number."""
        written = [cells.digits(cell) for cell in table.columns[column]]
        if table.header[column] in self.graph.position:
            return True
        if column == 0 and len(written) > 1 and all(map(str.isdecimal, written)):
            return any(int(later) != int(earlier) + 1 for earlier, later in pairwise(written))
        return any(written) and all(cells.decimal_marks(entry) for entry in written if entry)

    def _by_node(self, table: Table, column: int) -> Periods:
        """A row for each node, and a column for each period."""
        nodes, seen = self._nodes(table, column), dict[int, int]()
        for row, node in enumerate(nodes):
            if seen.setdefault(node, row) != row:
                cause = f"{self.names[node]!r} is given twice. In a long history, head the amounts 'demand'."
                raise table.error(row, column, cause)
        goods = self._goods(table)
        periods = [at for at in range(column + 1, len(table.header)) if at not in goods]
        if total := next((table.header[at] for at in periods if is_total(table.header[at])), None):
            raise InputError(f"{table.origin}, column {total!r}: this is no period. Remove the column.")
        points = np.full((len(periods), len(self.names)), np.nan)
        if periods:
            points[:, nodes] = self._amounts(table, periods).T

        def refusal(at: int, cause: str) -> InputError:
            return InputError(f"{table.origin}, column {labels[at] or periods[at] + 1!r}: {cause}")

        labels = ["" if headers.is_unnamed(table.header[at]) else table.header[at] for at in periods]
        return self._checked(points, labels, refusal, unused_columns(table, [column, *goods, *periods]))

    def _long(self, table: Table, node_column: int, amount_column: int) -> Periods:
        """A row for each period and node."""
        taken = [node_column, amount_column, *self._goods(table)]
        rest = [at for at in range(len(table.header)) if at not in taken]
        stated = [at for at in self._columns(table.header, "period") if at in rest]
        keys = stated or [at for at in rest if not headers.is_unnamed(table.header[at])] or rest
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
            if not np.isnan(points[period[label], node]) and not self.adds_repeats:
                when = f"for {label}" if label else "and no column gives the date"
                remedy = 'To add up orders, read the network with repeats="sum" or --sum-repeats.'
                cause = f"{self.names[node]!r} has a demand twice {when}. {remedy}"
                raise table.error(row, node_column, cause)
            points[period[label], node] = np.fmax(points[period[label], node], 0.0) + amounts[row]
        gaps = np.argwhere(np.isnan(points) & ~np.isnan(points).all(axis=0))
        if gaps.size and not self.adds_repeats:  # a list of orders has no row where there was none
            label, name = list(period)[gaps[0][0]], self.names[gaps[0][1]]
            cause = f"{label} has no row for {name!r}. Add one, with 0 if there was no demand."
            raise table.error(labels.index(label), keys[0], cause)

        def refusal(at: int, cause: str) -> InputError:
            return table.error(labels.index(list(period)[at]), keys[0], cause)

        self.options.refuse(doubts.on_units([*self.siblings, table.taking(DEMAND, [amount_column])]))
        return self._checked(points, list(period), refusal, unused_columns(table, [*taken, *keys]))

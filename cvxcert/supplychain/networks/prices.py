"""Costs and probabilities, which are read only when a question needs them."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cvxcert import UsageError
from cvxcert.supplychain.files import cells, decimals
from cvxcert.supplychain.files.headers import (
    FAILURE_PROBABILITY,
    SHIPPING_COST,
    SHORTAGE_COST,
    Role,
    words_of,
)
from cvxcert.supplychain.files.table import Table, how_to_name
from cvxcert.supplychain.graph import Floats, Mask
from cvxcert.supplychain.networks.network import Network, graph_of
from cvxcert.supplychain.networks.roles import priced_column

_CURRENCY = re.compile(r"^(?:[$€£¥]|EUR|USD|GBP|CHF)(?= ?\d)|(?<=[\d ])(?:[$€£¥]|EUR|USD|GBP|CHF)$")


@dataclass(frozen=True, eq=False)
class Costs:
    shipping: Floats  # for a unit on each link
    shortage: Floats  # for a unit of each row of demand; `inf` where it must be met
    unit: str  # in words
    link_columns: tuple[int, ...]
    node_columns: tuple[int, ...]
    notes: tuple[str, ...]


def read_costs(network: Network, shortage_cost: Any, spoken_for: object = None) -> Costs:
    """The costs of shipping and shortage. The column headed `spoken_for`, that of growth, is passed over."""
    graph, links, nodes = graph_of(network), network._link_table, network._node_table
    carried = priced_column(links, SHIPPING_COST, network._columns, spoken_for)
    missed = None if shortage_cost is not None else priced_column(nodes, SHORTAGE_COST, network._columns)
    if carried is None and missed is None and shortage_cost is None:
        raise UsageError(
            f"Nothing has a cost. Give {links.origin} a 'shipping_cost' column, or name one with "
            f"{how_to_name(SHIPPING_COST)}; or give a shortage cost."
        )
    shipping, shortage = np.zeros(len(graph.tail)), np.full(len(graph.demand), math.inf)
    if carried is not None:
        shipping = np.nan_to_num(_settled(network, links, carried).amounts(carried, blank=~graph.is_open))
    if missed is not None:
        shortage = _shortage_costs(network, _settled(network, nodes, missed), missed)
    elif shortage_cost is not None:
        if isinstance(shortage_cost, pd.Series) and not pd.api.types.is_integer_dtype(shortage_cost.index):
            shortage_cost = shortage_cost.reindex(network.demand.index)
        shortage = _given(shortage_cost, "shortage_cost", len(graph.demand), "row of demand", math.inf)
    headers = [repr(t.header[at]) for t, at in ((links, carried), (nodes, missed)) if at is not None]
    unit = f"in the units of {' and '.join(headers) or 'the shortage cost'}"
    notes = ["The links have no shipping cost, so shipping is free."] * (carried is None)
    if missed is None and shortage_cost is None:
        notes.append("No shortage cost is given, so all demand must be met.")
    return Costs(shipping, shortage, unit, _listed(carried), _listed(missed), tuple(notes))


def _shortage_costs(network: Network, nodes: Table, column: int) -> Floats:
    demand, group = graph_of(network).demand, network._demand_row
    given, costs = nodes.amounts(column, limit=True, blank=True), np.full(len(demand), np.nan)
    for row in np.flatnonzero(~np.isnan(given)).tolist():
        if not np.isnan(costs[group[row]]) and costs[group[row]] != given[row]:
            raise nodes.error(
                row, column, "an earlier row that is added to this one has another shortage cost."
            )
        costs[group[row]] = given[row]
    if (empty := (np.isnan(costs) & (demand > 0))[group]).any():
        cause = f"the cell is empty, and needs a number. Write {cells.UNLIMITED!r} if the demand must be met."
        raise nodes.error(int(np.argmax(empty)), column, cause)
    return np.where(np.isnan(costs), math.inf, costs)


def read_probabilities(network: Network, probability: Any) -> tuple[Floats, tuple[int, ...]]:
    """Each link's probability of being down, and the column that gave it."""
    graph, links = graph_of(network), network._link_table
    if probability is not None:
        given = _given(probability, "probability", len(graph.tail), "link", 1.0)
        return np.r_[given * graph.can_fail, np.zeros(len(graph.names))], ()
    column = priced_column(links, FAILURE_PROBABILITY, network._columns)
    if column is None:
        raise UsageError(
            f"No link has a probability of failing. Give {links.origin} a 'failure_probability' column, "
            "or give one for all links, with probability= or --failure-probability."
        )
    written, header = links.columns[column], links.header[column]
    signed = np.array([cells.text(cell).endswith("%") for cell in written])
    bare = [cells.text(cell)[:-1] if sign else cell for cell, sign in zip(written, signed, strict=True)]
    links = links.with_cells(column, bare)
    values = np.nan_to_num(_settled(network, links, column).amounts(column, blank=~graph.can_fail))
    if "%" in header or {"percent", "pct"} & set(words_of(header)):
        # A spreadsheet stores a cell that shows 5% as 0.05.
        if (doubtful := ~signed & (values > 0)).any() and values[doubtful].max() < 1:
            row = int(np.argmax(doubtful))
            cause = f"{values[row]:g} could be {values[row]:g}% or {100 * values[row]:g}%."
            raise links.error(
                row, column, f"{cause} Give fractions, under a header that does not say percent."
            )
        signed[:] = True
    values = np.where(signed, values / 100, values)
    if (values > 1).any():
        cause = "a probability is at most 1. Write a percentage with its sign, as in 5%."
        raise links.error(int(np.argmax(values > 1)), column, cause)
    return np.r_[values * graph.can_fail, np.zeros(len(graph.names))], (column,)


def has_probabilities(network: Network) -> bool:
    return bool(network._link_table.free_columns(FAILURE_PROBABILITY, network._columns))


def has_costs(network: Network) -> bool:
    tables = ((network._link_table, SHIPPING_COST), (network._node_table, SHORTAGE_COST))
    return any(table.free_columns(role, network._columns) for table, role in tables)


def reopenable(network: Network, cost: Any) -> Mask:
    """The closed links between open nodes to which a column or a mapping gives a `cost` of their own."""
    graph, links = graph_of(network), network._link_table
    has_cost = np.zeros(len(graph.tail), dtype=bool)
    if isinstance(cost, str):
        has_cost[:] = list(map(bool, links.labels(_named(links, "cost", cost))))
    elif isinstance(cost, Mapping):
        has_cost[[link for key in cost for link in graph.find_links(key)]] = True
    return has_cost & ~graph.is_open & graph.open_nodes[graph.tail] & graph.open_nodes[graph.head]


def per_link(network: Network, given: Any, name: str, default: float) -> tuple[Floats, tuple[int, ...]]:
    """The `cost` of growth or its `limit` for each link, and the column that gave it."""
    graph = graph_of(network)
    values = np.full(len(graph.tail), default)
    if isinstance(given, str):
        column = _named(network._link_table, name, given)
        table = _settled(network, network._link_table, column)
        amounts = table.amounts(column, limit=name == "limit", blank=~graph.is_open | (name == "limit"))
        return np.where(np.isnan(amounts), default, amounts), (column,)
    labelled = isinstance(given, pd.Series) and not pd.api.types.is_integer_dtype(given.index)
    try:
        if isinstance(given, Mapping) or (labelled and list(given.index) != graph.ends):
            for key, value in given.items():
                values[graph.find_links(key)] = value
        elif given is not None:
            if np.ndim(given) and np.shape(given) != values.shape:
                raise UsageError(f"{name} has shape {np.shape(given)}, but there are {values.size} links.")
            values[:] = given
    except UsageError:
        raise
    except (TypeError, ValueError) as error:
        raise UsageError(f"{name} must be a number, or numbers by link: {error}") from None
    if (wrong := np.flatnonzero(~(values >= 0) | (np.isinf(values) & (name == "cost")))).size:
        rule = "a finite number" if name == "cost" else "a number"
        raise UsageError(
            f"The {name} of {graph.labels[wrong[0]]} must be {rule}, 0 or more: {values[wrong[0]]}"
        )
    return values, ()


def per_node_limit(network: Network, given: Any) -> tuple[dict[str, Floats], tuple[int, ...]]:
    """The cost of growth for each node limit, `inf` where it does not grow, and the column that gave it."""
    graph = graph_of(network)
    if isinstance(given, str):
        column = _named(network._node_table, "node_cost", given)
        by_row = _settled(network, network._node_table, column).amounts(column, limit=True, blank=True)
        by_row[np.isnan(by_row)] = math.inf
        return {kind: by_row[limits.row] for kind, limits in graph.limits.items()}, (column,)
    by_node = np.full(len(graph.names), math.inf)
    if isinstance(given, Mapping | pd.Series):
        named = [(graph.find_node(name), value) for name, value in given.items()]
    else:
        named = [] if given is None else [(node, given) for node in range(len(by_node))]
    for node, value in named:
        if not (cells.is_number(value) and value >= 0):
            raise UsageError(
                f"node_cost must be a number, 0 or more, such numbers by node, or a header: {value!r}"
            )
        by_node[node] = value
    return {kind: by_node[limits.node] for kind, limits in graph.limits.items()}, ()


def _named(table: Table, role: str, header: str) -> int:
    column = table.column_of(Role(role, role), {role: header})
    assert column is not None  # a header that is named is found, or refused
    return column


def _settled(network: Network, table: Table, column: int) -> Table:
    """Prepare a column for reading: remove its currency sign if it has just one, and set its decimal mark."""
    texts = table.texts(column)
    if len({sign for text in texts for sign in _CURRENCY.findall(text)}) == 1:
        bare = [
            _CURRENCY.sub("", text) if _CURRENCY.search(text) and type(cell) is str else cell
            for text, cell in zip(texts, table.columns[column], strict=True)
        ]
        table = table.with_cells(column, bare)
    return decimals.settled(table, [column], network._decimal, [network._link_table, network._node_table])


def _given(value: Any, name: str, count: int, each: str, most: float) -> Floats:
    try:
        values = np.broadcast_to(np.asarray(value, dtype=float), (count,)).copy()
    except (TypeError, ValueError):
        raise UsageError(f"{name} must be a number, or {count} numbers: one for each {each}.") from None
    if isinstance(value, bool) or not ((values >= 0) & (values <= most)).all():
        allowed = "0 or more" if math.isinf(most) else f"from 0 to {most:g}"
        raise UsageError(f"{name} must be {allowed}, not {value!r}.")
    return values


def _listed(column: int | None) -> tuple[int, ...]:
    return () if column is None else (column,)

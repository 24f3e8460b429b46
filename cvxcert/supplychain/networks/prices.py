"""Costs and probabilities, which are read only when a question needs them."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cvxcert import UsageError
from cvxcert.supplychain.files import cells, decimals, headers, units
from cvxcert.supplychain.files.headers import SHIPPING_COST, SHORTAGE_COST, Role, headed
from cvxcert.supplychain.files.options import how_to_name
from cvxcert.supplychain.files.table import Table
from cvxcert.supplychain.graph import Floats, Mask
from cvxcert.supplychain.networks import doubts
from cvxcert.supplychain.networks.network import Network, graph_of
from cvxcert.supplychain.wording import listing


@dataclass(frozen=True, eq=False)
class Costs:
    shipping: Floats  # for a unit on each link
    shortage: Floats  # for a unit of each row of demand; `inf` where it must be met
    unit: str  # in words
    link_columns: tuple[int, ...]
    node_columns: tuple[int, ...]
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Chances:
    down: Floats  # the probability of being down, of each link and then of each node
    link_columns: tuple[int, ...]
    node_columns: tuple[int, ...]
    notes: tuple[str, ...]


def read_costs(network: Network, shortage_cost: Any, spoken_for: object = None) -> Costs:
    """The costs of shipping and shortage. The column headed `spoken_for`, that of growth, is passed over."""
    graph, links, nodes = graph_of(network), network._link_table, network._node_table
    carried = _priced(links, SHIPPING_COST, spoken_for if isinstance(spoken_for, str) else None)
    missed = None if shortage_cost is not None else _priced(nodes, SHORTAGE_COST)
    if carried is None and missed is None and shortage_cost is None:
        raise UsageError(
            f"Nothing has a cost. Give {links.origin} a 'shipping_cost' column, or name one with "
            f"{how_to_name(SHIPPING_COST.name)}; or give a shortage cost."
        )
    shipping, shortage = np.zeros(len(graph.tail)), np.full(len(graph.demand), math.inf)
    if carried is not None:
        shipping = np.nan_to_num(_settled(network, links, carried).amounts(carried, blank=~graph.is_open))
    if missed is not None:
        given = _settled(network, nodes, missed).amounts(missed, limit=True, blank=True)
        group = network._rows.group
        by_row = _agreed(nodes, missed, given, group, "is added to this one")
        cause = f"the cell is empty, and needs a number. Write {cells.UNLIMITED!r} if the demand must be met."
        nodes.refuse(np.isnan(by_row) & np.isin(group, np.flatnonzero(graph.demand)), missed, cause)
        first = np.unique(group, return_index=True)[1][: len(shortage)]
        shortage = np.where(np.isnan(by_row), math.inf, by_row)[first]
    elif shortage_cost is not None:
        if isinstance(shortage_cost, pd.Series) and not pd.api.types.is_integer_dtype(shortage_cost.index):
            shortage_cost = shortage_cost.reindex(network.demand.index)
        shortage = _given(shortage_cost, "shortage_cost", len(graph.demand), "row of demand", math.inf)
    costs = [(table, at) for table, at in ((links, carried), (nodes, missed)) if at is not None]
    links.options.refuse(doubts.on_units(network._tables, costs))
    unit = f"in the units of {' and '.join(repr(table.header[at]) for table, at in costs) or 'the shortage cost'}"
    notes = ["The links have no shipping cost, so shipping is free."] * (carried is None)
    if missed is None and shortage_cost is None:
        notes.append("No shortage cost is given, so all demand must be met.")
    return Costs(shipping, shortage, unit, _listed(carried), _listed(missed), tuple(notes))


def _priced(table: Table, role: Role, spoken_for: str | None = None) -> int | None:
    """The column of a cost or a probability. Another that may hold one is refused."""
    table = replace(table, taken=table.taken | dict.fromkeys(headed(table.header, spoken_for), "cost"))
    column = table.only(role, fits) if (fits := table.fitting(role)) else None
    table.options.refuse(doubts.on_prices(table, role, fits))
    return column


def _agreed(table: Table, column: int, values: Floats, groups: Any, relation: str) -> Floats:
    """For each row, the value that its group's rows give, or NaN. They must not differ."""
    first: Floats = pd.Series(values).groupby(groups).transform("first").to_numpy(dtype=float)
    table.refuse((values != first) & ~np.isnan(values), column, f"a row that {relation} has another value.")
    return first


def read_probabilities(network: Network, probability: Any) -> Chances:
    graph, links, nodes = graph_of(network), network._link_table, network._node_table
    on_links, on_nodes, node = np.zeros(len(graph.tail)), np.zeros(len(graph.names)), network._rows.node
    column = None if probability is not None else _priced(links, headers.FAILURE_PROBABILITY)
    sites = listing(graph.named(np.flatnonzero(graph.at_risk)))
    notes = [f"Sites fail too, independently: {sites}."] if sites else []
    if (at := _priced(nodes, headers.NODE_PROBABILITY)) is not None:
        on_nodes[node] = _agreed(nodes, at, _fractions(network, nodes, at), node, "names this node")
    if probability is not None:
        on_links = _given(probability, "probability", len(graph.tail), "link", 1.0)
    elif column is not None:
        lanes = np.array([name or f" {link}" for link, name in enumerate(graph.link_ids)])
        given = np.where(graph.can_fail, _fractions(network, links, column), np.nan)
        on_links = _agreed(links, column, given, lanes, "has this ID")
        links.refuse(np.isnan(on_links) & graph.can_fail, column, "the cell is empty, and needs a number.")
    elif sites:
        notes.append("The links have no probability of failing, so only sites fail.")
    else:
        raise UsageError(
            f"No link has a probability of failing. Give {links.origin} a 'failure_probability' column, "
            "or give one for all links, with probability= or --failure-probability."
        )
    down = np.nan_to_num(np.r_[on_links * graph.can_fail, on_nodes])
    return Chances(down, _listed(column), _listed(at), tuple(notes))


def _fractions(network: Network, table: Table, column: int) -> Floats:
    """A column of fractions, or of percentages by their sign or by the header. An empty cell is NaN."""
    is_percent = np.char.endswith(table.texts(column), "%") | headers.says_percent(table.header[column])
    values = _settled(network, table, column, re.compile("%$")).amounts(column, blank=True)
    values[is_percent] /= 100
    table.refuse(values > 1, column, "a probability is at most 1. Write a percentage with its sign: 5%.")
    return values


def has_probabilities(network: Network) -> bool:
    return bool(network._link_table.fitting(headers.FAILURE_PROBABILITY) or graph_of(network).at_risk.any())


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
    if not (found := headed(table.header, header)):
        raise table.lacks(role, header)
    return replace(table, taken={}).only(Role(role, role), found)


def _settled(network: Network, table: Table, column: int, sign: re.Pattern[str] = units.CURRENCY) -> Table:
    """Prepare a column for reading: remove its sign if it has just one, and set its decimal mark."""
    texts = table.texts(column)
    if len({mark for text in texts for mark in sign.findall(text)}) == 1:
        pairs = zip(texts, table.columns[column], strict=True)
        table = table.with_cells(column, [sign.sub("", t) if type(c) is str else c for t, c in pairs])
    return decimals.settled(table, [column], [table, *network._tables])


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

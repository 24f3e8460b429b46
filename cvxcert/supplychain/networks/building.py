"""From a table of links and a table of nodes to a checked graph."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cvxcert.supplychain.errors import InputError
from cvxcert.supplychain.files.cells import is_total
from cvxcert.supplychain.files.headers import LINK_ID, ORIGIN, PRODUCT, TWO_WAY
from cvxcert.supplychain.files.table import Table, how_to_turn_off
from cvxcert.supplychain.graph import ANY, Floats, Graph, Indices, Mask, NodeLimits
from cvxcert.supplychain.networks.roles import may_fail, open_links, two_way_links
from cvxcert.supplychain.wording import NameIndex, loose_spelling, suggestion

_EVERY_PRODUCT = ("", "all", "any", "*")


@dataclass(frozen=True, eq=False)
class _NodeRows:
    """The numbers of the node table, NaN where a cell is blank."""

    demand: Floats
    supply: Floats
    throughput: Floats


def build_graph(links: Table, nodes: Table, add_repeats: bool) -> tuple[Graph, Indices]:
    """The graph, and for each row of `nodes` the row of demand that it counts towards."""
    sources, targets = (links.names(links.roles[role]) for role in ("source", "target"))
    is_open, two_way = open_links(links), two_way_links(links)
    capacity = links.amounts(links.roles["capacity"], limit=True, blank=~is_open)
    codes, found = pd.factorize(np.array([sources, targets], dtype=object).T.ravel())
    tail, head, names = codes[0::2], codes[1::2], list(found)
    rows = _node_rows(nodes)
    listed = _locate(nodes, rows, names)
    products, link_product, product = _products(links, nodes, rows)
    origin = _origins(nodes, rows, names)
    group = _groups(nodes, listed, product, origin, add_repeats)
    first = np.unique(group, return_index=True)[1]

    # Closed links count here, or a depot whose only way in is closed would supply without limit.
    ships, fed = (
        np.bincount(np.r_[end[tail != head], other[two_way & (tail != head)]], minlength=len(names)) > 0
        for end, other in ((tail, head), (head, tail))
    )
    # The dead end of a two-way link both ships and is fed, yet nothing passes through it.
    has_two_links = np.bincount(np.r_[tail, head], minlength=len(names)) > 1
    _refuse_twins(links, names, (tail, head), listed, ships & fed & has_two_links)
    net = np.bincount(group, np.nan_to_num(rows.demand))
    offered = np.full(len(group), np.nan)
    offered[first[net < 0]] = -net[net < 0]
    _check_demand(nodes, rows, ships[listed], listed, (net < 0)[group])
    levels = _node_echelons(nodes, listed, ships)
    inferred = ships & ~fed & (np.bincount(listed[first], net > 0, len(names)) == 0)
    inferred &= ~_downstream(levels, tail, head, len(names))
    if (net < 0).any():  # then the demand column says who supplies, and nobody else does
        inferred[:] = False

    scope = product if len(products) > 1 else np.full_like(product, ANY)
    supply = _limits(nodes, "supply", listed, scope, np.fmax(rows.supply, offered))
    throughput = _limits(nodes, "throughput", listed, scope, rows.throughput)
    supplies = _supplies(supply, inferred, listed, scope, len(products))
    is_limited = (supply.size > 0) & (supply.size < np.inf)
    stated = None if levels is None else tuple(levels[node] for node in tail.tolist())
    if "echelon" in links.roles:
        stated = _one_spelling(links.names(links.roles["echelon"]))
    graph = Graph(
        names=tuple(names),
        products=products,
        supplies=supplies,
        states_supply=np.bincount(supply.node, minlength=len(names)) > 0,
        limits={"supply": supply.where(is_limited), "throughput": throughput.where(throughput.size < np.inf)},
        tail=tail,
        head=head,
        capacity=np.nan_to_num(capacity, posinf=np.inf),
        can_fail=may_fail(links) & is_open,
        is_open=is_open,
        two_way=two_way,
        carries=(link_product[:, None] == ANY) | (link_product[:, None] == np.arange(len(products))),
        link_ids=next(
            (_one_spelling(links.labels(at)) for at in links.columns_as(LINK_ID)), ("",) * len(tail)
        ),
        open_nodes=np.ones(len(names), dtype=bool),
        node_can_fail=np.ones(len(names), dtype=bool),
        at_risk=np.zeros(len(names), dtype=bool),
        stated_echelons=stated,
        demand_node=listed[first],
        demand_product=product[first],
        demand_origin=origin[first],
        demand=np.maximum(net, 0.0),
    )
    if two_way.any() and not graph.suppliers.size and not graph.states_supply.any():
        raise InputError(
            f"{nodes.origin}: no node supplies, since a two-way (undirected) link is a way in at both its ends. "
            "Give each supplier a row, with a number or 'unlimited' in a 'supply' column. "
            f"To read every link one way, say {how_to_turn_off(TWO_WAY)}."
        )
    return graph, group


def _node_rows(nodes: Table) -> _NodeRows:
    # Such as a supplier, for the sake of its limit or its product.
    lists_other_nodes = len(nodes.roles) > 2 or bool(nodes.columns_as(PRODUCT))
    demand = nodes.amounts(nodes.roles["demand"], blank=lists_other_nodes, signed=True)
    return _NodeRows(demand, nodes.limits("supply"), nodes.limits("throughput"))


def _products(links: Table, nodes: Table, rows: _NodeRows) -> tuple[tuple[str, ...], Indices, Indices]:
    """The products that the demand table names, and the product of each link and of each row."""
    on_links = np.full(len(links.row_numbers), ANY)
    if not nodes.columns_as(PRODUCT):
        return ("",), on_links, np.zeros(len(nodes.row_numbers), dtype=np.intp)
    (column,) = nodes.columns_as(PRODUCT)
    written = _one_spelling(nodes.labels(column), loose_spelling)
    wanted = {name for name, demand in zip(written, rows.demand, strict=True) if demand > 0}
    every = {name for name in written if name.casefold() in _EVERY_PRODUCT and name not in wanted}
    products = tuple(dict.fromkeys(name for name in written if name and name not in every)) or ("",)
    number = {loose_spelling(name): at for at, name in enumerate(products) if name}
    for at in links.columns_as(PRODUCT):
        folded = list(map(loose_spelling, links.labels(at)))
        on_links[:] = [number.get(name, ANY if name in _EVERY_PRODUCT else len(products)) for name in folded]
    product = np.array([number.get(loose_spelling(name), ANY) for name in written], dtype=np.intp)
    if len(products) == 1 and (on_links < 1).all():
        return products, on_links, np.zeros_like(product)
    if (unsaid := (product == ANY) & (rows.demand > 0)).any():
        cause = f"the cell is empty: say which product is wanted. To count all as one, say {how_to_turn_off(PRODUCT)}."
        raise nodes.error(int(np.argmax(unsaid)), column, cause)
    return products, on_links, product if len(products) > 1 else np.zeros_like(product)


def _origins(nodes: Table, rows: _NodeRows, names: list[str]) -> Indices:
    origin, index = np.full(len(nodes.row_numbers), ANY), NameIndex(names)
    for column in nodes.columns_as(ORIGIN):
        for row, name in enumerate(nodes.labels(column)):
            if not name:
                continue
            if (node := index.find(name)) is None:
                advice = f" If this column does not say where the goods must come from, say {how_to_turn_off(ORIGIN)}."
                raise nodes.error(row, column, f"unknown node {name!r}.{suggestion(name, names)}{advice}")
            if not rows.demand[row] >= 0 or rows.supply[row] > 0:
                cause = "a row with an origin needs a demand, 0 or more, and no supply. Give a supply its own row."
                raise nodes.error(row, column, cause)
            origin[row] = node
    return origin


def _groups(nodes: Table, listed: Indices, product: Indices, origin: Indices, add_repeats: bool) -> Indices:
    """Number the rows by (node, product, origin), in order of appearance. Refuse repeats unless they add up."""
    numbers: dict[tuple[int, int, int], int] = {}
    keys = zip(listed.tolist(), product.tolist(), origin.tolist(), strict=True)
    group = np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=np.intp)
    if len(numbers) < len(group) and not add_repeats:
        row, column = int(np.argmax(group != np.arange(len(group)))), nodes.roles["node"]
        name, earlier = nodes.texts(column)[row], nodes.row_numbers[group[row]]
        cause = f"the demand of {name!r} is given twice: also in row {earlier}."
        remedy = 'To add up a node\'s rows, as in a list of orders, say repeats="sum" or --sum-repeats.'
        raise nodes.error(row, column, f"{cause} {remedy}")
    return group


def _limits(nodes: Table, role: str, listed: Indices, scope: Indices, sizes: Floats) -> NodeLimits:
    """The limits that the table gives, by node. One that is repeated counts once: limits are never added up."""
    first: dict[tuple[int, int], int] = {}
    for row in np.flatnonzero(~np.isnan(sizes)).tolist():
        earlier = first.setdefault((int(listed[row]), int(scope[row])), row)
        if sizes[earlier] != sizes[row]:
            cause = f"row {nodes.row_numbers[earlier]} gives this node another {role}. Give it once."
            raise nodes.error(row, nodes.roles[role], cause)
    rows = np.array([first[key] for key in sorted(first)], dtype=np.intp)
    return NodeLimits(listed[rows], scope[rows], sizes[rows], rows)


def _supplies(given: NodeLimits, inferred: Mask, listed: Indices, scope: Indices, products: int) -> Mask:
    """Who supplies which product. A supplier with rows for some products supplies no others unless it says so."""
    named = np.zeros((products, len(inferred)), dtype=bool)
    named[scope[scope != ANY], listed[scope != ANY]] = True
    supplies: Mask = inferred & (named | ~named.any(axis=0))
    shared = given.product == ANY
    supplies[:, given.node[shared]] = True
    supplies[given.product[~shared], given.node[~shared]] = given.size[~shared] > 0
    supplies[:, given.node[shared & (given.size == 0)]] = False
    return supplies


def _locate(nodes: Table, rows: _NodeRows, names: list[str]) -> Indices:
    """The node of each row. A node on no link is added to `names`, unless it looks like a misspelling."""
    column, index = nodes.roles["node"], NameIndex(names)
    written = nodes.names(column)
    matters = (np.abs(rows.demand) > 0) | (rows.supply > 0) | np.isfinite(rows.throughput)
    if "isolated" in nodes.roles:
        matters &= ~nodes.flags(nodes.roles["isolated"], blank=False)
    listed = []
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
        listed.append(node)
    return np.array(listed, dtype=np.intp)


def _refuse_twins(
    links: Table, names: list[str], ends: tuple[Indices, Indices], listed: Indices, passed_through: Mask
) -> None:
    """Refuse names that differ only in case: a mistyped 'w1' beside 'W1' would supply without limit."""
    declared = set(listed.tolist())
    for twins in NameIndex(names).by_folded.values():
        loose = [node for node in twins if node not in declared and not passed_through[node]]
        if len(twins) > 1 and loose:
            other = next(names[node] for node in twins if node != loose[-1])
            row, side = np.argwhere(np.column_stack(ends) == loose[-1])[0]
            cause = f"{names[loose[-1]]!r} and {other!r} differ only in letter case."
            remedy = "Spell them alike, or list both in the demand table if they are two nodes."
            raise links.error(row, links.roles["target" if side else "source"], f"{cause} {remedy}")


def _check_demand(nodes: Table, rows: _NodeRows, ships: Mask, listed: Indices, supplying: Mask) -> None:
    negative, empty = (rows.demand < 0) & supplying, np.isnan(rows.demand)
    only_limits = np.isin(listed, listed[~empty]) & ~(np.isnan(rows.supply) & np.isnan(rows.throughput))
    # An empty cell beside a node's other demands is a gap.
    repeated = np.isin(listed, listed[rows.demand > 0])
    for wrong, cause in (
        (empty & (~ships | repeated) & ~only_limits, "the cell is empty, and needs a number."),
        (negative & ~ships, "the demand is negative, which means supply, but no link leaves this node."),
        (supplying & ~np.isnan(rows.supply), "the demand is negative, which means supply, given twice here."),
    ):
        if wrong.any():
            raise nodes.error(int(np.argmax(wrong)), nodes.roles["demand"], cause)


def _node_echelons(nodes: Table, listed: Indices, ships: Mask) -> dict[int, str] | None:
    """The echelon of each node. None unless every node that ships has one, as the column may mean a rank."""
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


def _one_spelling(labels: list[str], key: Callable[[str], str] = str.casefold) -> tuple[str, ...]:
    first: dict[str, str] = {}
    return tuple(first.setdefault(key(label), label) for label in labels)

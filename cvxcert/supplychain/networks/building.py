"""From a table of links and a table of nodes to a checked graph."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from cvxcert.supplychain.errors import InputError
from cvxcert.supplychain.files import cells, headers
from cvxcert.supplychain.files.headers import NODE_STATUS, ORIGIN, PRODUCT, TWO_WAY
from cvxcert.supplychain.files.options import Doubt, how_to_ignore, how_to_name
from cvxcert.supplychain.files.table import Table
from cvxcert.supplychain.graph import ANY, Floats, Graph, Indices, Mask, NodeLimits
from cvxcert.supplychain.networks import doubts
from cvxcert.supplychain.networks.roles import may_fail, switches
from cvxcert.supplychain.wording import NameIndex, loose_spelling, suggestion

_EVERY = ("", "all", "any", "*")
# A cell's products are divided at the first of these that leaves only known names.
_BETWEEN = ("$^", "[,;|]", "[,;|/+&]| and ", r"\W+")


@dataclass(frozen=True, eq=False)
class NodeRows:
    """For each row of the node table, its node, its product, and the row of demand that it counts towards."""

    node: Indices
    product: Indices
    group: Indices


def build_graph(links: Table, nodes: Table) -> tuple[Graph, NodeRows]:
    sources, targets = (links.names(links.roles[role]) for role in ("source", "target"))
    is_open, two_way = switches(links, headers.STATUS), switches(links, TWO_WAY)
    codes, found = pd.factorize(np.array([sources, targets], dtype=object).T.ravel())
    tail, head, names = codes[0::2], codes[1::2], list(found)
    demand = nodes.amounts(nodes.roles["demand"], blank=len(nodes.header) > 2, signed=True)
    given, passed = nodes.limits("supply"), nodes.limits("throughput")
    row_is_open, has_risk = switches(nodes, NODE_STATUS), np.zeros(len(demand), dtype=bool)
    for at in nodes.fitting(headers.NODE_PROBABILITY):
        has_risk |= ~np.isin(nodes.texts(at), ("", "0", *cells.DASHES))
    # A closed site may well have no links. It can only be a misspelling if another has no row.
    lacks_rows = not set(map(str.casefold, sources)) <= set(map(str.casefold, nodes.labels_as(headers.NODE)))
    matters = (np.abs(demand) > 0) | (row_is_open & ((given > 0) | np.isfinite(passed)))
    listed = _locate(nodes, matters | ((~row_is_open | has_risk | (given == 0)) & lacks_rows), names)

    def nodes_of(rows: Mask) -> Mask:
        return np.bincount(listed, rows, len(names)) > 0

    open_nodes = ~nodes_of(~row_is_open)
    for at in nodes.columns_as(NODE_STATUS):
        cause = "another row closes this node, and a status holds for all of it."
        is_denied = row_is_open & ~open_nodes[listed] & np.not_equal(nodes.labels(at), "")
        nodes.refuse(is_denied, at, f"{cause} {how_to_ignore(nodes.key(at))}")
    is_open &= open_nodes[tail] & open_nodes[head]
    capacity = links.amounts(links.roles["capacity"], limit=True, blank=~is_open)

    # Closed links count here, or a depot whose only way in is closed would supply without limit.
    ships, fed = (
        np.bincount(np.r_[end[tail != head], other[two_way & (tail != head)]], minlength=len(names)) > 0
        for end, other in ((tail, head), (head, tail))
    )
    products, product = _products(nodes, demand)
    is_order = (demand > 0) | ((demand == 0) & ~ships[listed])
    carries, unwanted = _carried(links, nodes, is_open, products, is_order)
    for at in nodes.columns_as(PRODUCT) if len(products) > 1 or not carries.all() else ():
        remedy = f"To count all as one, say {how_to_name('product', None)}."
        nodes.refuse((product == ANY) & (demand > 0), at, f"the cell is empty: say which product. {remedy}")
    nodes.options.refuse(unwanted)
    scope, product = (product, product) if len(products) > 1 else (np.full_like(product, ANY), 0 * product)
    origin = _origins(nodes, (demand >= 0) & ~(given > 0), names)
    group = _groups(nodes, np.c_[listed, product, origin], np.abs(demand) > 0)
    first = np.unique(group, return_index=True)[1]
    net = np.bincount(group, np.nan_to_num(demand))
    offered = np.full(len(group), np.nan)
    offered[first[net < 0]] = -net[net < 0]
    at, is_empty, supplying = nodes.roles["demand"], np.isnan(demand), (net < 0)[group]
    only_limits = nodes_of(~is_empty)[listed] & ~(np.isnan(given) & np.isnan(passed))
    is_gap = is_empty & (~ships | nodes_of(demand > 0))[listed] & ~only_limits & row_is_open
    nodes.refuse(is_gap, at, "the cell is empty, and needs a number.")
    negative = "the demand is negative, which means supply,"
    nodes.refuse((demand < 0) & supplying & ~ships[listed], at, f"{negative} but no link leaves this node.")
    nodes.refuse(supplying & ~np.isnan(given), at, f"{negative} given twice here.")
    levels = _node_echelons(nodes, listed, ships)
    inferred = ships & ~fed & (np.bincount(listed[first], net > 0, len(names)) == 0)
    inferred &= ~_downstream(levels, tail, head, len(names))
    if (net < 0).any():  # then the demand column says who supplies, and nobody else does
        inferred[:] = False

    supply = _limits(nodes, "supply", listed, scope, np.fmax(given, offered))
    throughput = _limits(nodes, "throughput", listed, scope, passed)
    supplies = _supplies(supply, inferred, listed, scope, len(products))
    for at in nodes.columns_as(headers.SUPPLY):
        is_assumed = inferred[listed] & (~np.isin(listed, supply.node) | (scope != ANY))
        cause = f"{{}} could be no supply, or no limit. Write 0 or {cells.UNLIMITED!r}."
        nodes.refuse(np.isin(nodes.texts(at), cells.DASHES) & is_assumed, at, cause)
    # The rows of a table of sites come last, and are no rows of demand.
    first = first[[not nodes.places or nodes.places[row] == nodes.origin for row in first]]
    is_limited = (supply.size > 0) & (supply.size < np.inf)
    stated = None if levels is None else tuple(levels[node] for node in tail.tolist())
    if "echelon" in links.roles:
        stated = _one_spelling(links.names(links.roles["echelon"]))
    graph = Graph(
        names=tuple(names),
        products=products,
        supplies=supplies & open_nodes,
        states_supply=np.bincount(supply.node, minlength=len(names)) > 0,
        limits={"supply": supply.where(is_limited), "throughput": throughput.where(throughput.size < np.inf)},
        tail=tail,
        head=head,
        capacity=np.nan_to_num(capacity, posinf=np.inf),
        can_fail=may_fail(links) & is_open,
        is_open=is_open,
        two_way=two_way,
        carries=carries,
        link_ids=_one_spelling(links.labels_as(headers.LINK_ID)),
        open_nodes=open_nodes,
        node_can_fail=~nodes_of(~may_fail(nodes)),
        at_risk=nodes_of(has_risk) & ~nodes_of(~may_fail(nodes)) & open_nodes,
        stated_echelons=stated,
        demand_node=listed[first],
        demand_product=product[first],
        demand_origin=origin[first],
        demand=np.maximum(net[: len(first)], 0.0),
    )
    if two_way.any() and not graph.suppliers.size and not graph.states_supply.any() and open_nodes.all():
        raise InputError(
            f"{nodes.origin}: no node supplies, since a two-way (undirected) link is a way in at both its ends. "
            "Give each supplier a row, with a number or 'unlimited' in a 'supply' column. "
            f"To read every link one way, say {how_to_name(TWO_WAY.name, None)}."
        )
    nodes.options.refuse(doubts.on_nodes(graph, links, nodes, listed))
    return graph, NodeRows(listed, product, group)


def _products(nodes: Table, demand: Floats) -> tuple[tuple[str, ...], Indices]:
    """The products that the node table names, and that of each row. 'All' is one only if it is demanded."""
    written = _one_spelling(nodes.labels_as(PRODUCT), loose_spelling)
    demanded = set(compress(written, demand > 0)) - {""}
    names = [name for name in dict.fromkeys(written) if name in demanded or name.casefold() not in _EVERY]
    return tuple(names) or ("",), pd.Index(names, dtype=object).get_indexer(list(written))


def _carried(
    links: Table, nodes: Table, is_open: Mask, products: tuple[str, ...], is_order: Mask
) -> tuple[Mask, list[Doubt]]:
    """By link and product, whether it is carried. A product that nobody demands may be a misspelling."""
    known, written = list(map(loose_spelling, products)), nodes.labels_as(PRODUCT)
    named = {name: nodes.place(written.index(name)) for name in products if name}
    texts = np.array(links.labels_as(PRODUCT), dtype=object)
    carries = np.ones((len(texts), len(products)), dtype=bool)
    for text in filter(None, dict.fromkeys(texts)):
        if loose_spelling(text) in known or loose_spelling(text) not in _EVERY:
            splits = [[part.strip() for part in re.split(mark, text) if part.strip()] for mark in _BETWEEN]
            fitting = (parts for parts in splits if parts and set(map(loose_spelling, parts)) <= set(known))
            parts = next(fitting, splits[1] or [text])
            carries[texts == text] = np.isin(known, list(map(loose_spelling, parts)))
            for row in np.flatnonzero((texts == text) & is_open)[:1]:
                named |= dict.fromkeys(parts, links.place(row))
    wanted = {loose_spelling(name): name for name in (compress(written, is_order) if known[1:] else products)}
    return carries, [
        (f"product:{name}", f"{place}: nobody demands {name!r}.{suggestion(name, wanted.values())}")
        for name, place in named.items()
        if loose_spelling(name) not in wanted
    ]


def _origins(nodes: Table, is_order: Mask, names: list[str]) -> Indices:
    index = NameIndex(names)
    found = np.array([index.find(name) if name else ANY for name in nodes.labels_as(ORIGIN)], dtype=float)
    for at in nodes.columns_as(ORIGIN):
        for row in np.flatnonzero(np.isnan(found)).tolist():
            name = nodes.texts(at)[row]
            remedy = f"If this is not where the goods must come from, say {how_to_name('origin', None)}."
            raise nodes.error(row, at, f"unknown node {name!r}.{suggestion(name, names)} {remedy}")
        cause = "a row with an origin needs a demand, 0 or more, and no supply. Give a supply its own row."
        nodes.refuse((found != ANY) & ~is_order, at, cause)
    return found.astype(np.intp)


def _groups(nodes: Table, keys: Indices, counts: Mask) -> Indices:
    """Number the rows by their keys, in order of appearance. Refuse repeats that count, unless they add up."""
    group: Indices = pd.MultiIndex.from_arrays(keys.T).factorize()[0]
    first: dict[int, int] = {}
    for row in np.flatnonzero(counts).tolist() if nodes.options.repeats != "sum" else ():
        if (earlier := first.setdefault(group[row], row)) != row:
            name = nodes.texts(nodes.roles["node"])[row]
            cause = f"the demand of {name!r} is given twice: also in row {nodes.row_numbers[earlier]}."
            remedy = 'To add up a node\'s rows, as in a list of orders, say repeats="sum" or --sum-repeats.'
            raise nodes.error(row, nodes.roles["node"], f"{cause} {remedy}")
    return group


def _limits(nodes: Table, role: str, listed: Indices, scope: Indices, sizes: Floats) -> NodeLimits:
    """The limits that the table gives, by node. One that is repeated counts once: limits are never added up."""
    first: dict[tuple[int, int], int] = {}
    for row in np.flatnonzero(~np.isnan(sizes)).tolist():
        earlier = first.setdefault((int(listed[row]), int(scope[row])), row)
        if sizes[earlier] != sizes[row]:
            cause = f"{nodes.place(earlier)} gives this node another {role}. Give it once."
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


def _locate(nodes: Table, matters: Mask, names: list[str]) -> Indices:
    """The node of each row. A node on no link is added to `names`, unless it looks like a misspelling."""
    column, index = nodes.roles["node"], NameIndex(names)
    written = nodes.names(column)
    matters = matters & ~switches(nodes, headers.ISOLATED)
    listed = []
    unlinked: dict[str, int] = {}
    for row, name in enumerate(written):
        node = unlinked.get(name, index.find(name))
        if node is None:
            if matters[row] and not nodes.options.ignores(f"node:{name}"):
                advice = " Remove the row of totals." if cells.is_total(name) else suggestion(name, names)
                cause = f"unknown node {name!r}: no link starts or ends there.{advice}"
                remedy = f"If it has none, say so in an 'isolated' column. {how_to_ignore(f'node:{name}')}"
                raise nodes.error(row, column, f"{cause} {remedy}")
            node = unlinked[name] = len(names)
            names.append(name)
        listed.append(node)
    return np.array(listed, dtype=np.intp)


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

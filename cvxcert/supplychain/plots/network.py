"""The network, with what fails in a scenario, who goes short and the bottlenecks."""

import textwrap
from dataclasses import replace

import numpy as np
import pandas as pd

from cvxcert.supplychain.graph import ANY, Graph, Indices, Mask, cycles, hops
from cvxcert.supplychain.networks.network import Network, graph_of
from cvxcert.supplychain.plots.canvas import BLUE, GREEN, GREY, ORANGE, PLAIN, RED, Axes, shortened
from cvxcert.supplychain.plots.diagram import Arrow, Label, Style, draw
from cvxcert.supplychain.reports.report import Report
from cvxcert.supplychain.wording import figure, listing

_MOST_WHOLE = 70  # links of a scenario that is drawn whole
_MOST_MARKED = 10  # nodes of each kind in a larger one: at a failure, short, and at a bottleneck
_MOST_MAPPED = 20  # nodes of such a scenario on a map
_MOST_PLAIN = 45  # nodes of a tier, without a scenario; a map has three times as many
_PRODUCT_COLOURS = (BLUE, GREEN, "#CC79A7", "#332288", "#56B4E9", "#7F5F00")
_SUPPLIER = "#DDF0E8"  # on a map, where no tier tells one
_LINES: dict[str, Style] = {
    "failed": {"color": RED, "linestyle": (0, (3, 1.5)), "zorder": 4},
    "down with its site": {"color": RED, "linestyle": (0, (3, 2)), "lw": 1, "zorder": 3},
    "bottleneck": {"color": ORANGE, "zorder": 3},
    "flow, by width": {"color": "#AFC3D2", "zorder": 2},
    "capacity, by width": {"color": GREY, "zorder": 2},
    "idle": {"color": "#DDDDDD", "zorder": 1},
    "closed": {"color": GREY, "linestyle": ":", "zorder": 1},
}


def plot_network(subject: Report | Network, ax: Axes | None = None) -> Axes:
    """Draw a network tier by tier from left to right, or as a map if most of its links are two-way or on cycles.

    Parameters
    ----------
    subject : Network or Report
        A report adds its verdict, what fails, who goes short and the bottlenecks. In a large network the other
        nodes of a tier share one box. A link with just one of up to six products has that product's colour.
    ax : matplotlib Axes, optional
        Where to draw: by default, in a new figure of the size that the names need.

    Returns
    -------
    matplotlib Axes

    Raises
    ------
    UsageError
        If the extra ``plot`` is not installed, or what is to be drawn is of another type.

    Examples
    --------
    >>> from cvxcert import supplychain as sc
    >>> "Paris" in [text.get_text() for text in sc.plot_network(sc.Network.example()).texts]
    True
    """
    graph = subject._diagnosis.graph if isinstance(subject, Report) else graph_of(subject)
    report = subject if isinstance(subject, Report) and subject._shows_scenario else None
    tier, links = _tiers(graph), _links(graph, report)
    is_named = _named(graph, report, links, tier)
    # A node that is named has a box of its own, and the others share one for each tier.
    keys = np.where(is_named, np.arange(len(is_named)), len(is_named) + (0 if tier is None else tier))
    _, first, box = np.unique(keys, return_index=True, return_inverse=True)
    boxes = [_box(graph, report, np.flatnonzero(box == at), tier is None) for at in range(len(first))]
    if not is_named.all():
        is_used = ~links["kind"].isin(["idle", "closed"]) & (tier is not None)
        links = links[is_used | (is_named[graph.tail] & is_named[graph.head])]
        links = links.assign(tail=box[links["tail"]], head=box[links["head"]], product=ANY)
        links = links.groupby(["tail", "head", "kind", "product", "two_way"], as_index=False).sum()
    arrows, legend = _arrows(graph, links[links["tail"] != links["head"]])
    if any(each.face == _SUPPLIER for each in boxes):
        legend["supplier"] = {"color": _SUPPLIER, "lw": 8}
    ax = draw(ax, boxes, arrows, None if tier is None else tier[first], legend)
    if isinstance(subject, Report):
        letters = int(11 * ax.get_position(original=True).width * ax.figure.bbox.width / ax.figure.dpi)
        title = ax.set_title(textwrap.fill(subject.verdict, letters), fontsize=11, pad=12, **PLAIN)
        if subject._failing:
            failure = textwrap.fill(f"Fails: {listing(subject._failing, 4)}", letters * 2 // 3)
            above: Style = {"xycoords": title, "ha": "center", "va": "bottom", "weight": "bold"}
            ax.annotate(failure, (0.5, 1.3), color=RED, size=14, **above, **PLAIN)
    return ax


def _tiers(graph: Graph) -> Indices | None:
    """The most links on a path into each node, without transfers and returns; customers come last.

    None for a network that has no direction to speak of, which is better drawn as a map.
    """
    size, (_, tail, head) = len(graph.names), graph.lanes
    part = cycles(size, tail, head)
    if size > 2 and (part[graph.tail] == part[graph.head]).mean() > 0.5:
        return None
    distance, on_cycle = hops(size, graph.suppliers, tail, head), part[tail] == part[head]
    is_transfer = np.isin(head, head[~on_cycle])
    onwards = ~on_cycle | ((distance[head] > distance[tail]) & ~is_transfer)
    depth = replace(graph, tail=tail[onwards], head=head[onwards]).depth
    ships = np.isin(np.arange(size), [*tail[onwards], *graph.suppliers])
    return np.where((graph.at_nodes(graph.demand) > 0) & ~ships, depth.max(), depth)


def _links(graph: Graph, report: Report | None) -> pd.DataFrame:
    """Each link's ends, the way its goods go; its kind, a key of `_LINES`; its amount; and its only product."""
    arcs, count = graph.arcs, len(graph.tail)
    flow = np.ones(len(arcs.link)) if report is None else report._diagnosis.flow
    carried = np.zeros((count, len(graph.products)))
    np.add.at(carried, (arcs.link, graph.commodity_product[arcs.tail // len(graph.names)]), flow)
    is_single = ((carried > 0).sum(axis=1) == 1) & (1 < len(graph.products) <= len(_PRODUCT_COLOURS))
    forth = np.bincount(arcs.link, flow * (arcs.lane < count), count) > 0
    back = np.bincount(arcs.link, flow * (arcs.lane >= count), count) > 0
    if report is None:
        amount = graph.capacity.clip(max=max(graph.capacity[np.isfinite(graph.capacity)], default=1))
        kinds = {"closed": ~graph.is_open, "capacity, by width": graph.is_open}
    else:
        amount = carried.sum(axis=1)
        kinds = {
            "closed": ~graph.is_open,
            "down with its site": np.isin(graph.tail, report._sites) | np.isin(graph.head, report._sites),
            "failed": report.flows["failed"].to_numpy(),
            "bottleneck": report.flows["bottleneck"].to_numpy(),
            "flow, by width": amount > 0,
        }
    tail, head = np.where(back & ~forth, [graph.head, graph.tail], [graph.tail, graph.head])
    table = {"tail": tail, "head": head, "amount": amount, "two_way": graph.two_way & (forth == back)}
    table["product"] = np.where(is_single, carried.argmax(axis=1), ANY)
    return pd.DataFrame(table | {"kind": np.select(list(kinds.values()), list(kinds), "idle")})


def _named(graph: Graph, report: Report | None, links: pd.DataFrame, tier: Indices | None) -> Mask:
    """The nodes that are drawn by name: those that matter in the scenario, or without one the largest."""
    nodes = np.arange(len(graph.names))
    if report is None:
        size = pd.Series(np.bincount(np.r_[graph.tail, graph.head], np.tile(links["amount"], 2), len(nodes)))
        place = size.groupby(0 * nodes if tier is None else tier).rank(method="first", ascending=False)
        return np.asarray(place <= _MOST_PLAIN * (3 if tier is None else 1))
    if len(links) <= _MOST_WHOLE:
        return np.ones(len(nodes), dtype=bool)
    ends = links.sort_values("amount", ascending=False, kind="stable").set_index("kind")[["tail", "head"]]
    short = pd.Series(graph.at_nodes(report._diagnosis.short)).nlargest(_MOST_MARKED)
    marked = [
        [*report._sites, *ends[ends.index == "failed"].to_numpy().flat],
        list(short.index[short > 0]),
        [*_full_limits(report), *ends[ends.index == "bottleneck"].to_numpy().flat],
    ]
    chosen = np.array([node for kind in marked for node in list(dict.fromkeys(kind))[:_MOST_MARKED]], np.intp)
    if tier is None or not chosen.size:
        starts = chosen if chosen.size else graph.suppliers
        distance = hops(len(nodes), starts, graph.tail, graph.head, directed=False)
        chosen = np.union1d(chosen, np.argsort(distance, kind="stable")[:_MOST_MAPPED])
    return np.isin(nodes, chosen)


def _full_limits(report: Report) -> dict[int, list[str]]:
    """By node, the supplies and throughputs that are bottlenecks, in words."""
    graph, limits, found = report._diagnosis.graph, report._diagnosis.limits, dict[int, list[str]]()
    for row in limits[limits["bottleneck"] & (limits["kind"] != "link")].itertuples():
        node, product = graph.limits[row.kind].node[row.member], graph.limits[row.kind].product[row.member]
        found.setdefault(int(node), []).append(f"{_goods(graph, product)}{row.kind} at {row.load:.0%}")
    return found


def _goods(graph: Graph, product: int) -> str:
    return "" if product == ANY or len(graph.products) == 1 else f"{shortened(graph.products[product])} "


def _box(graph: Graph, report: Report | None, nodes: Indices, is_map: bool) -> Label:
    name, node = listing((shortened(name, 32) for name in graph.named(nodes)), 1), nodes[0]
    short, full = list[str](), list[str]()
    if report is not None:
        found, rows = report._diagnosis, np.isin(graph.demand_node, nodes)
        products = np.unique(graph.demand_product[rows & (found.short > 0)]).tolist()
        # Products are added up where a line for each would cover the picture.
        for product in [ANY] if products[1:] and len(report.shortages) > _MOST_MARKED else products:
            own = rows & (found.demand > 0) & ((graph.demand_product == product) | (product == ANY))
            amounts = f"short {figure(found.short[own].sum(), 4)} of {figure(found.demand[own].sum(), 4)}"
            short.append(_goods(graph, product) + ("cut off, " if found.cut_off[own].all() else "") + amounts)
        if len(nodes) == 1 and node in report._sites:
            return Label("\n".join([name, "failed", *short]), RED, RED, "white", is_bold=True)
        full = _full_limits(report).get(node, [])[:3] if len(nodes) == 1 else []
    if short:
        joint = "\n" if is_map or full or short[1:] else ": "
        return Label(joint.join([name, *full, *short]), "#FCE4E1", "#E5A39C", "#7A0F1D")
    if full:
        return Label("\n".join([name, *full]), "#FFF3D6", ORANGE, "#222222")
    return Label(name, _SUPPLIER) if is_map and np.isin(nodes, graph.suppliers).all() else Label(name)


def _arrows(graph: Graph, links: pd.DataFrame) -> tuple[list[Arrow], dict[str, Style]]:
    """The arrows, and their legend."""
    arrows, legend = [], {kind: style for kind, style in _LINES.items() if kind in set(links["kind"])}
    products = [{"color": colour, "alpha": 0.5} for colour in _PRODUCT_COLOURS[: len(graph.products)]]
    if (links["product"] != ANY).any():
        legend |= {_goods(graph, product): style for product, style in enumerate(products)}
    largest = (links["amount"].max() or 1) * (1 if len(links) <= _MOST_WHOLE else 3)
    for link in links.itertuples():
        style = _LINES[link.kind]
        if link.product != ANY and link.kind.endswith("width"):
            style = style | products[link.product]
        width = {"failed": 3, "bottleneck": 1.8}.get(link.kind, 0.8) + 3 * link.amount / largest
        tips = "-" if style["color"] == RED else "<|-|>" if link.two_way else "-|>"
        arrows.append(Arrow(link.tail, link.head, style, width, tips, is_crossed=link.kind == "failed"))
    return arrows, legend

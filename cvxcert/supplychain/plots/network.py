"""The network, with a scenario's failures, loads and shortages."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cvxcert.supplychain.graph import ANY, Floats, Graph, Mask
from cvxcert.supplychain.networks.network import Network, graph_of
from cvxcert.supplychain.plots import canvas, placement
from cvxcert.supplychain.plots.canvas import BLUE, GREEN, GREY, ORANGE, PLAIN, RED, line_key, shortened
from cvxcert.supplychain.reports.diagnosis import Diagnosis
from cvxcert.supplychain.reports.report import Report
from cvxcert.supplychain.tolerances import ACCURACY
from cvxcert.supplychain.wording import figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 45  # nodes in one column; past that, only those that matter are named
_MOST_ARROWS = 200
_MOST_REMARKS = 3  # at one node
_MOST_LABELS = 4 * _MOST_REMARKS  # in a picture: of shortages by product, and of loads on bottlenecks
_PRODUCT_COLOURS = (BLUE, GREEN, "#CC79A7", "#332288", "#56B4E9", "#7F5F00")
_DARK = "#555555"


def plot_network(subject: Report | Network, ax: Axes | None = None) -> Axes:
    """Draw a network from left to right, or as a map if most of its links are two-way or on cycles.

    Parameters
    ----------
    subject : Network or Report
        A report adds its verdict, and its scenario's failures, flows and shortages. Up to six products
        each have a colour.
    ax : matplotlib Axes, optional
        Where to draw: by default, in a new figure.

    Returns
    -------
    matplotlib Axes

    Raises
    ------
    UsageError
        If matplotlib is not installed, or what is to be drawn is of another type.

    Examples
    --------
    >>> from cvxcert import supplychain as sc
    >>> "Paris" in [text.get_text() for text in sc.plot_network(sc.Network.example()).texts]
    True
    """
    graph = subject._diagnosis.graph if isinstance(subject, Report) else graph_of(subject)
    column = placement.columns(graph)
    if column is None:
        places, crowded = placement.as_map(graph), len(graph.names) > 3 * _MOST_NAMED
        width = np.clip(2.2 * np.sqrt(len(places)), 10, 20)
        height = 1.5 + width * np.ptp(places[:, 1]) / np.ptp(places[:, 0])
        ax = canvas.axes(ax, width, np.clip(height, 4.5, 0.8 * width))
    else:
        places, tallest = placement.in_columns(graph, column), int(np.bincount(column).max())
        ax = canvas.axes(ax, np.clip(2.7 * (column.max() + 1), 8, 20), np.clip(2.4 + 0.36 * tallest, 5, 16))
        crowded = tallest > _MOST_NAMED
    curves = placement.curves(graph, places, placement.bends(graph, column), column is None)
    reach = np.concatenate([places, curves.reshape(-1, 2)])
    (left, bottom), (right, top) = reach.min(axis=0), reach.max(axis=0)
    ax.set_xlim(left - 0.35, right + 0.5)
    if column is None:
        ax.set_ylim(bottom - 0.25, top + 0.25)
    else:
        ax.set_ylim(min(0, bottom) - 0.02, max(1, top) + 0.02)

    forwards, remarks = graph.is_open & ~graph.two_way, {}
    backwards, keys = np.zeros_like(forwards), _draw_closed(ax, curves[~graph.is_open])
    if isinstance(subject, Report) and subject._shows_scenario:
        keys, remarks = [*_draw_scenario(ax, subject, curves), *keys], _remarks(subject)
        if graph.two_way.any():
            forwards |= subject.flows["flow"].to_numpy() > 0
            backwards = subject.flows["flow_back"].to_numpy() > 0
    else:
        keys = [*_draw_capacities(ax, graph, curves), *keys]
    if isinstance(subject, Report):
        ax.set_title(textwrap.fill(subject.verdict, 80), fontsize=11, **PLAIN)
    if column is not None and not graph.two_way.any():  # then pointing right goes without saying
        forwards &= column[graph.head] <= column[graph.tail]
    _draw_arrows(ax, np.concatenate([curves[backwards, ::-1], curves[forwards]]))
    _draw_nodes(ax, graph, places, remarks, crowded, column is None)
    if keys:
        canvas.legend_below(ax, keys)
    ax.set_axis_off()
    return ax


def _widths(amounts: Floats, most: float = 3.4) -> Floats:
    widths: Floats = 0.6 + most * amounts / (amounts.max(initial=0) or 1)
    return widths


def _strokes(ax: Axes, curves: Floats, **style: Any) -> Any:
    from matplotlib.collections import LineCollection

    return ax.add_collection(LineCollection(list(curves), **style), autolim=False)


def _colours(graph: Graph) -> tuple[str, ...]:
    """One for each product, or none if they are too many to tell apart."""
    return _PRODUCT_COLOURS[: len(graph.products)] if 1 < len(graph.products) <= len(_PRODUCT_COLOURS) else ()


def _product_key(graph: Graph, product: int) -> Any:
    label = f" {shortened(graph.products[product])}"  # the space keeps a leading _ from hiding it
    return line_key(label, _PRODUCT_COLOURS[product])


def _draw_closed(ax: Axes, curves: Floats) -> list[Any]:
    if not len(curves):
        return []
    _strokes(ax, curves, colors=_DARK, linewidths=0.8, linestyles=":")
    return [line_key("closed", _DARK, 0.8, linestyle=":")]


def _draw_capacities(ax: Axes, graph: Graph, curves: Floats) -> list[Any]:
    finite, shown = np.isfinite(graph.capacity), graph.is_open
    widths = 0.6 * _widths(np.where(finite, graph.capacity, max(graph.capacity[finite], default=1)))
    by_product = dict(enumerate(_colours(graph)))
    colours = [by_product.get(product, GREY) for product in graph.link_product[shown].tolist()]
    _strokes(ax, curves[shown], colors=colours, linewidths=widths[shown])
    keys = [_product_key(graph, product) for product in by_product if product in graph.link_product]
    keys += [line_key("any product", GREY)] if keys and ANY in graph.link_product else []
    return keys + [line_key("no arrow: two-way", GREY)] * bool(graph.two_way.any())


def _draw_scenario(ax: Axes, report: Report, curves: Floats) -> list[Any]:
    graph = report._diagnosis.graph
    load, failed, tight = (report.flows[name].to_numpy() for name in ("load", "failed", "bottleneck"))
    flow = np.bincount(graph.arcs.link, report._diagnosis.flow, len(graph.tail)).astype(float)
    used, widths = flow > 0, _widths(flow) * (1 if len(flow) < 400 else 0.5)
    _strokes(ax, curves[~used & ~failed & graph.is_open], colors=GREY, linewidths=0.7, alpha=0.7)
    if _colours(graph):
        keys = _draw_products(ax, report._diagnosis, curves, tight)
    else:
        _draw_loads(ax, curves[used], load[used], widths[used])
        _strokes(ax, curves[tight], colors=ORANGE, linewidths=widths[tight] + 0.8, zorder=3)
        keys = [line_key("flow, by width", BLUE)]
    _strokes(ax, curves[failed], colors=RED, linewidths=1.6, linestyles="--", zorder=4)
    x, y = curves[failed, 7].T
    ax.scatter(x, y, marker="X", s=90, color=RED, edgecolors="white", zorder=5)
    if tight.sum() <= _MOST_LABELS:
        box = canvas.box("round,pad=0.15", ORANGE)
        for turn, link in enumerate(np.flatnonzero(tight)):
            x, y = curves[link, 10 if graph.two_way.any() else (11, 8, 15)[turn % 3]]
            ax.text(x, y, f"{load[link]:.0%}", fontsize=7, ha="center", va="center", bbox=box, zorder=5)
    return [
        line_key("failed", RED, 1.5, linestyle="--", marker="X"),
        line_key("bottleneck", ORANGE),
        *keys,
        line_key("idle", GREY, 0.8),
    ]


def _draw_loads(ax: Axes, curves: Floats, load: Floats, widths: Floats) -> None:
    from matplotlib.colors import LinearSegmentedColormap, Normalize
    from matplotlib.ticker import PercentFormatter

    shades = LinearSegmentedColormap.from_list("load", ["#A6CEE9", BLUE, "#00304D"])
    loads = _strokes(
        ax, curves, array=load, cmap=shades, norm=Normalize(0, load.max(initial=1)), linewidths=widths
    )
    ax.figure.colorbar(loads, ax=ax, label="load", shrink=0.5, pad=0.01, format=PercentFormatter(1))


def _draw_products(ax: Axes, found: Diagnosis, curves: Floats, tight: Mask) -> list[Any]:
    """Each product is a band of its link, side by side with the others; a bottleneck has an orange rim."""
    graph = found.graph
    flow = np.zeros((len(graph.products), len(graph.tail)))
    carried = graph.commodity_product[graph.arcs.tail // len(graph.names)]
    np.add.at(flow, (carried, graph.arcs.link), found.flow)
    widths = np.where(flow > 0, _widths(flow, 4.0) + 0.4, 0.0)
    _strokes(ax, curves[tight], colors=ORANGE, linewidths=widths.sum(axis=0)[tight] + 5)
    # Widths are in points, so the bands are moved apart on the page.
    page = ax.transData.transform(curves.reshape(-1, 2)).reshape(curves.shape)
    along = np.gradient(page, axis=1)
    across = along[..., ::-1] * [-1, 1] / np.maximum(ACCURACY, np.linalg.norm(along, axis=2, keepdims=True))
    offsets = (widths.cumsum(axis=0) - widths / 2 - widths.sum(axis=0) / 2) * ax.figure.dpi / 72
    for colour, width, offset in zip(_colours(graph), widths, offsets, strict=True):
        moved = (page + across * offset[:, None, None]).reshape(-1, 2)
        bands = ax.transData.inverted().transform(moved).reshape(curves.shape)
        _strokes(ax, bands[width > 0], colors=colour, linewidths=width[width > 0], zorder=3)
    return [_product_key(graph, product) for product in range(len(graph.products))]


def _draw_arrows(ax: Axes, curves: Floats) -> None:
    for curve in curves[:_MOST_ARROWS]:
        arrow = {"arrowstyle": "-|>", "facecolor": "white", "edgecolor": "#222222", "linewidth": 0.8}
        arrow |= {"mutation_scale": 15, "shrinkA": 0, "shrinkB": 0}
        just_before = curve[13] * 0.1 + curve[14] * 0.9
        ax.annotate("", tuple(curve[14]), tuple(just_before), arrowprops=arrow, zorder=4)


def _remarks(report: Report) -> dict[int, tuple[str, list[str]]]:
    """A colour and a few words for each node that matters."""
    found, remarks = report._diagnosis, dict[int, tuple[str, list[str]]]()
    graph, limits = found.graph, found.limits[found.limits["bottleneck"] & (found.limits["kind"] != "link")]

    def add(node: int, colour: str, words: str) -> None:
        remarks[int(node)] = (colour, [*remarks.get(int(node), ("", []))[1], words])

    for row in limits.itertuples():
        product = graph.limits[row.kind].product[row.member]
        what = "" if product == ANY else f"{shortened(graph.products[product])} "
        add(graph.limits[row.kind].node[row.member], ORANGE, f"{what}{row.kind} {row.load:.0%}")
    for name in report.causes:
        if name in graph.position and found.failed[graph.touching[graph.position[name]]].all():
            add(graph.position[name], RED, "failed")
    # Origins are added up, and products too where their lines would cover the picture.
    rows = pd.DataFrame({"node": graph.demand_node, "product": graph.demand_product, "demand": found.demand})
    rows = rows.assign(short=found.short, reached=np.where(found.cut_off, 0.0, found.demand))
    lines = rows[found.short > 0].groupby("node")["product"].nunique()
    if len(graph.products) == 1 or lines.max() > _MOST_REMARKS or lines.sum() > _MOST_LABELS:
        rows["product"] = ANY
    totals = rows.groupby(["node", "product"], as_index=False).sum().query("short > 0")
    for total in totals.sort_values("short", ascending=False, kind="stable").itertuples():
        what = "" if total.product == ANY else f"{shortened(graph.products[total.product])} "
        amounts = f"short {figure(total.short, 4)} of {figure(total.demand, 4)}"
        add(total.node, RED, f"{what}{'' if total.reached else 'cut off: '}{amounts}")
    return remarks


def _draw_nodes(
    ax: Axes,
    graph: Graph,
    places: Floats,
    remarks: dict[int, tuple[str, list[str]]],
    crowded: bool,
    is_map: bool,
) -> None:
    colours = [remarks[node][0] if node in remarks else _DARK for node in range(len(places))]
    ax.scatter(places[:, 0], places[:, 1], s=8 if crowded else 20, c=colours, zorder=6)
    written: list[Floats] = []
    for node in remarks if crowded else range(len(places)):
        if crowded and any((np.abs(places[node] - other) < (0.5, 0.012)).all() for other in written):
            continue
        written.append(places[node])
        (x, y), (colour, words) = places[node], remarks.get(node, (_DARK, []))
        side = "center" if is_map else "left" if x == places[:, 0].max() else "right" if x == 0 else "center"
        if len(words) > _MOST_REMARKS:
            words = [*words[: _MOST_REMARKS - 1], f"and {len(words) - _MOST_REMARKS + 1} more"]
        if is_map and not words and node in graph.suppliers and len(graph.suppliers) < len(places) / 2:
            words = ["supplier"]
        joint = ": " if side == "left" and len(words) == 1 else "\n"
        label = joint.join([shortened(graph.names[node]), *words])
        box = canvas.box("round,pad=0.25", colour) | {"linewidth": 1 + (node in remarks)}
        ax.text(x, y, label, ha=side, va="center", fontsize=7 if crowded else 9, bbox=box, zorder=7, **PLAIN)

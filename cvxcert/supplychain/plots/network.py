"""The network by echelon, with a scenario's failures, loads and shortages."""

from __future__ import annotations

import textwrap
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse.csgraph import dijkstra

from cvxcert.supplychain.graph import Floats, Graph, Indices, adjacency, cycles
from cvxcert.supplychain.network import Network, graph_of
from cvxcert.supplychain.plots.canvas import BLUE, GREY, ORANGE, PLAIN, RED, axes, legend_below, shortened
from cvxcert.supplychain.report import Report
from cvxcert.supplychain.wording import figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 45  # nodes in one column; past that, only those that matter are named
_MOST_ANNOTATED = 12  # bottleneck links whose load is written on them
_STEPS = np.linspace(0, 1, 21)[:, None]


def plot_network(subject: Report | Network, ax: Axes | None = None) -> Axes:
    """Draw a network from left to right; for a report, with its failed links, loads and shortages.

    >>> from cvxcert import supplychain as sc
    >>> "Paris" in [text.get_text() for text in sc.plot_network(sc.Network.example()).texts]
    True
    """
    report = subject if isinstance(subject, Report) else None
    graph = subject._diagnosis.graph if isinstance(subject, Report) else graph_of(subject)
    column = _columns(graph)
    places, tallest = _places(graph, column), int(np.bincount(column).max())
    ax = axes(ax, np.clip(2.7 * (column.max() + 1), 8, 20), np.clip(2.4 + 0.36 * tallest, 5, 16))
    curves = _curves(graph, places, column)
    if report is None:
        finite = np.isfinite(graph.capacity)
        widths = _widths(np.where(finite, graph.capacity, graph.capacity[finite].max(initial=1)))
        _strokes(ax, curves, colors=GREY, linewidths=widths * 0.6)
        remarks: dict[int, tuple[str, str]] = {}
    else:
        remarks = _remarks(report)
        legend_below(ax, _draw_scenario(ax, report, curves))
        ax.set_title(textwrap.fill(report.verdict, 80), fontsize=11, **PLAIN)
    _draw_arrows(ax, curves[column[graph.head] <= column[graph.tail]])
    _draw_nodes(ax, graph, places, remarks, tallest)
    reach = np.concatenate([places, curves.reshape(-1, 2)])
    ax.set_xlim(reach[:, 0].min() - 0.35, reach[:, 0].max() + 0.5)
    ax.set_ylim(min(0, reach[:, 1].min()) - 0.02, max(1, reach[:, 1].max()) + 0.02)
    ax.set_axis_off()
    return ax


def _columns(graph: Graph) -> Indices:
    """By the longest path, so that links point right; with cycles, by the distance from a supplier."""
    size, suppliers = len(graph.names), np.flatnonzero(graph.supply > 0)
    if len(set(cycles(size, graph.tail, graph.head).tolist())) < size and suppliers.size:
        hops = dijkstra(
            adjacency(size, graph.tail, graph.head), indices=suppliers, unweighted=True, min_only=True
        )
        return np.where(np.isfinite(hops), hops, 0).astype(np.intp)
    ships = np.bincount(graph.tail, minlength=size) > 0
    return np.where(ships, graph.depth, graph.depth.max())


def _places(graph: Graph, column: Indices) -> Floats:
    """Evenly spaced in each column, each node near the mean of its neighbours, so that few links cross."""
    size, height = len(column), np.zeros(len(column))
    ends, others = np.r_[graph.tail, graph.head], np.r_[graph.head, graph.tail]
    wanted = -np.arange(size, dtype=float)
    for _ in range(4):
        order = np.lexsort((-np.arange(size), wanted.round(9), column))
        rank = np.arange(size) - np.searchsorted(column[order], column[order])
        height[order] = (rank + 0.5) / np.bincount(column)[column[order]]
        wanted = np.bincount(ends, height[others], size) / np.maximum(1, np.bincount(ends, minlength=size))
    return np.column_stack([column, height])


def _curves(graph: Graph, places: Floats, column: Indices) -> Floats:
    """Points along each link. It bends if it would hide a parallel link or run through a column."""
    seen = Counter[tuple[int, int]]()
    bends = np.where(column[graph.head] == column[graph.tail] + 1, 0.0, 0.1)
    for link, pair in enumerate(zip(graph.tail.tolist(), graph.head.tolist(), strict=True)):
        bends[link] += 0.07 * ((seen[pair] + 1) // 2) * (-1) ** seen[pair]
        seen[pair] += 1
    start, end = places[graph.tail][:, None], places[graph.head][:, None]
    across, up = np.sign(end - start)[:, 0].T
    sideways = np.column_stack([np.where(across == 0, 3 * up, 0), across]) * bends[:, None]
    curves: Floats = start + _STEPS * (end - start) + 2 * _STEPS * (1 - _STEPS) * sideways[:, None]
    return curves


def _widths(amounts: Floats) -> Floats:
    widths: Floats = 0.6 + 3.4 * amounts / (amounts.max(initial=0) or 1)
    return widths


def _strokes(ax: Axes, curves: Floats, **style: Any) -> Any:
    from matplotlib.collections import LineCollection

    return ax.add_collection(LineCollection(list(curves), **style))


def _draw_scenario(ax: Axes, report: Report, curves: Floats) -> list[Any]:
    from matplotlib.colors import LinearSegmentedColormap, Normalize
    from matplotlib.lines import Line2D
    from matplotlib.ticker import PercentFormatter

    flow, load, failed, tight = (report.flows[c].to_numpy() for c in ("flow", "load", "failed", "bottleneck"))
    used, widths = flow > 1e-9 * flow.max(), _widths(flow) * (1 if len(flow) < 400 else 0.5)
    _strokes(ax, curves[~used & ~failed], colors=GREY, linewidths=0.5, alpha=0.6)
    shades = LinearSegmentedColormap.from_list("load", ["#A6CEE9", BLUE, "#00304D"])
    scale = Normalize(0, max(1.0, load.max()))
    loads = _strokes(ax, curves[used], array=load[used], cmap=shades, norm=scale, linewidths=widths[used])
    ax.figure.colorbar(loads, ax=ax, label="load", shrink=0.5, pad=0.01, format=PercentFormatter(1))
    _strokes(ax, curves[tight], colors=ORANGE, linewidths=widths[tight] + 0.8, zorder=3)
    _strokes(ax, curves[failed], colors=RED, linewidths=1.6, linestyles="--", zorder=4)
    ax.scatter(
        curves[failed, 6, 0], curves[failed, 6, 1], marker="X", s=90, color=RED, edgecolors="white", zorder=5
    )
    if tight.sum() <= _MOST_ANNOTATED:
        box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": ORANGE}
        for turn, link in enumerate(np.flatnonzero(tight)):
            x, y = curves[link, (11, 8, 15)[turn % 3]]
            ax.text(x, y, f"{load[link]:.0%}", fontsize=7, ha="center", va="center", bbox=box, zorder=5)
    return [
        Line2D([], [], color=RED, linestyle="--", marker="X", label="failed"),
        Line2D([], [], color=ORANGE, linewidth=3, label="bottleneck"),
        Line2D([], [], color=BLUE, linewidth=3, label="flow, by width"),
        Line2D([], [], color=GREY, linewidth=0.8, label="idle"),
    ]


def _draw_arrows(ax: Axes, curves: Floats) -> None:
    """Only on the links that do not point right, and only while they are few."""
    for curve in curves[:200]:
        arrow = {"arrowstyle": "-|>", "color": "#666666", "linewidth": 0}
        ax.annotate("", tuple(curve[12]), tuple(curve[10]), arrowprops=arrow)


def _remarks(report: Report) -> dict[int, tuple[str, str]]:
    """A colour and a few words for each node that matters."""
    found = report._diagnosis
    graph, limits = found.graph, found.limits[found.limits["bottleneck"] & (found.limits["kind"] != "link")]
    remarks = {row.member: (ORANGE, f"{row.kind} {row.load:.0%}") for row in limits.itertuples()}
    for name in report.causes:
        if name in graph.position and found.failed[graph.touching[graph.position[name]]].all():
            remarks[graph.position[name]] = (RED, "failed")
    for row in np.flatnonzero(found.short):
        amounts = f"short {figure(found.short[row], 4)} of {figure(found.demand[row], 4)}"
        remarks[int(graph.demand_node[row])] = (RED, f"cut off: {amounts}" if found.cut_off[row] else amounts)
    return remarks


def _draw_nodes(
    ax: Axes, graph: Graph, places: Floats, remarks: dict[int, tuple[str, str]], tallest: int
) -> None:
    crowded, last = tallest > _MOST_NAMED, places[:, 0].max()
    colours = [remarks[node][0] if node in remarks else "#555555" for node in range(len(places))]
    ax.scatter(places[:, 0], places[:, 1], s=8 if crowded else 20, c=colours, zorder=6)
    written: list[Floats] = []
    for node in remarks if crowded else range(len(places)):
        if crowded and any((np.abs(places[node] - other) < (0.5, 0.012)).all() for other in written):
            continue
        written.append(places[node])
        colour, words = remarks.get(node, ("#555555", ""))
        outermost = places[node, 0] == last
        label = shortened(graph.names[node]) + (f"{': ' if outermost else chr(10)}{words}" if words else "")
        box = {
            "boxstyle": "round,pad=0.25",
            "facecolor": "white",
            "edgecolor": colour,
            "linewidth": 1 + bool(words),
        }
        side = "left" if outermost else "right" if places[node, 0] == 0 else "center"
        size = 7 if crowded else 9
        x, y = places[node]
        ax.text(x, y, label, ha=side, va="center", fontsize=size, bbox=box, zorder=7, **PLAIN)

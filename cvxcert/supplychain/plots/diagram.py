"""Boxes and arrows. Graphviz places them by their measured sizes, so that no labels overlap, and matplotlib draws.

Lengths are in points.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from cvxcert.supplychain.graph import Floats, Indices
from cvxcert.supplychain.plots.canvas import GREY, PLAIN, RED, Axes, axes, library

Style = dict[str, Any]  # matplotlib's properties of a line
_MOST_CURVED = 400  # arrows; more are drawn straight, since finding their ways round the boxes takes long
_LARGEST = 4000  # side of a new figure


class Label(NamedTuple):
    """The text of a box, and its colours."""

    text: str
    face: str = "white"
    edge: str = GREY
    ink: str = "#444444"
    is_bold: bool = False


class Arrow(NamedTuple):
    tail: int
    head: int
    style: Style
    width: float = 1.5
    tips: str = "-"
    is_crossed: bool = False


def draw(
    ax: Axes | None,
    boxes: list[Label],
    arrows: list[Arrow],
    tier: Indices | None,
    legend: dict[str, Style],
    downwards: bool = False,
) -> Axes:
    """Draw the boxes tier by tier, to the right or downwards; or without tiers, as a map."""
    is_new, ax = ax is None, axes(ax)
    from matplotlib.lines import Line2D
    from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
    from matplotlib.path import Path

    texts = []
    for box in boxes:
        font: Style = {"size": 12, "weight": "bold"} if box.is_bold else {"size": 9}
        texts.append(ax.text(0, 0, box.text, ha="center", va="center", c=box.ink, zorder=7, **font, **PLAIN))
    sizes = np.array([text.get_window_extent().size for text in texts]) * 72 / ax.figure.dpi + (12, 7)
    if tier is not None and not downwards:
        sizes[:, 0] = [sizes[tier == own, 0].max() for own in tier]
    centres, curves = _arranged(sizes, [arrow[:2] for arrow in arrows], tier, downwards)
    scale = _framed(ax, np.vstack([centres - sizes / 2, centres + sizes / 2, *curves]), is_new)

    for text, box, centre, size in zip(texts, boxes, centres, sizes, strict=True):
        text.set(position=centre, fontsize=scale * float(text.get_fontsize()))
        corner, (width, height) = centre - size / 2 + 3, size - 6
        ax.add_artist(
            FancyBboxPatch(corner, width, height, "round,pad=3", fc=box.face, ec=box.edge, zorder=6)
        )
    for arrow, curve in zip(arrows, curves, strict=True):
        path = Path(curve, [Path.MOVETO, *[Path.CURVE4] * (len(curve) - 1)])
        style: Style = arrow.style | {"lw": scale * arrow.width, "mutation_scale": 8 * scale}
        ax.add_artist(FancyArrowPatch(path=path, arrowstyle=arrow.tips, **style))
        if arrow.is_crossed:
            middle = (len(curve) - 1) // 6 * 3
            x, y = np.array([1, 3, 3, 1]) / 8 @ curve[middle : middle + 4]
            ax.plot(x, y, "X", color=RED, markersize=16 * scale, markeredgecolor="white", zorder=5)

    # The space keeps a leading _ from hiding a key.
    keys = [Line2D([], [], label=f" {label}", **Style(lw=3) | style) for label, style in legend.items()]
    below: Style = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": 7 if len(keys) < 8 else 5}
    for label in ax.legend(handles=keys, frameon=False, fontsize=9, **below).get_texts():
        label.update(PLAIN)
    return ax


def _arranged(
    sizes: Floats, ends: list[tuple[int, int]], tier: Indices | None, downwards: bool
) -> tuple[Floats, list[Floats]]:
    """The centre of each box, and the Bézier points of each arrow. No name is passed to Graphviz."""
    drawing = library("pygraphviz").AGraph(strict=False, directed=True, splines=len(ends) <= _MOST_CURVED)
    for box, (width, height) in enumerate(sizes / 72):
        drawing.add_node(box, shape="box", fixedsize=True, label="", width=width, height=height)
    is_back = [tier is not None and tier[tail] > tier[head] for tail, head in ends]
    ends = [(head, tail) if back else (tail, head) for (tail, head), back in zip(ends, is_back, strict=True)]
    for key, (tail, head) in enumerate(ends):
        is_onward = tier is not None and tier[tail] < tier[head] and not downwards
        ports = {"tailport": "e", "headport": "w"} if is_onward else {}
        drawing.add_edge(tail, head, str(key), dir="none", len=1.3, **ports)
    if tier is None:
        drawing.graph_attr.update(overlap="vpsc", sep="+10", pack=20)
    elif not downwards:
        tallest = np.bincount(tier).max()  # a tall picture needs wide gaps between its columns
        gaps = {"ranksep": 0.8 + tallest / 25, "nodesep": 0.1 + 0.4 / tallest}
        drawing.graph_attr.update(rankdir="LR", nslimit=20, **gaps)
        columns = [np.flatnonzero(tier == level).tolist() for level in np.unique(tier)]
        for column in columns:
            drawing.add_subgraph(column, rank="same")
        for before, after in pairwise(columns):
            drawing.add_edge(before[0], after[0], "order", style="invis", weight=0)
    drawing.layout("neato" if tier is None else "dot")
    centres = np.vstack([_points(drawing.get_node(box)) for box in range(len(sizes))])
    curves = [_points(drawing.get_edge(*pair, str(key))) for key, pair in enumerate(ends)]
    return centres, [curve[::-1] if back else curve for curve, back in zip(curves, is_back, strict=True)]


def _points(placed: Any) -> Floats:
    return np.array([point.split(",") for point in placed.attr["pos"].split()], dtype=float)


def _framed(ax: Axes, points: Floats, is_new: bool) -> float:
    """Fit a new figure to the points, or else the points to the Axes. Returns the factor on every length."""
    low, high = points.min(axis=0) - 8, points.max(axis=0) + 8
    if is_new:
        page: Any = ax.figure
        width, height = np.clip(high - low, (520, 0), _LARGEST)
        page.set(layout_engine="none", size_inches=(width / 72, (height + 160) / 72))
        ax.set_position((0, 50 / (height + 160), 1, height / (height + 160)))
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    return float(ax.get_position().width * ax.figure.bbox.width * 72 / ax.figure.dpi / (high - low)[0])

"""The branch-and-bound tree of the search for violations, as in Chandra and Kim's Figure 3."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

import cvxcert as cc
from cvxcert import UsageError
from cvxcert.supplychain.model import Model
from cvxcert.supplychain.networks.network import graph_of
from cvxcert.supplychain.plots.canvas import GREY, PLAIN, RED, axes, box, legend_below, line_key, shortened
from cvxcert.supplychain.tolerances import ACCURACY
from cvxcert.supplychain.wording import figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OUTCOMES = {
    "branched": ("#FFFFFF", "branched"),
    "violation": ("#F6B48F", "violation"),
    "pruned": ("#A8E0CF", "within the threshold"),
    "open": ("#FBE7A1", "not yet explored"),
    "empty": ("#E4E4E4", "no scenario"),
}


def plot_search_tree(
    tree: cc.SearchTree, model: Model | None = None, ax: Axes | None = None, *, max_nodes: int = 31
) -> Axes:
    """Draw the nodes of `cvxcert.search_tree`, each with its number and its bound.

    Parameters
    ----------
    tree : SearchTree
        As `cvxcert.search_tree` returns it.
    model : Model, optional
        With it, the branches carry the names of its links.
    ax : matplotlib Axes, optional
        Where to draw. It, the result and the errors are as for `plot_network`.
    max_nodes : int
        The most to draw. Past it, the paths to the nearest violations come first.

    Examples
    --------
    >>> import cvxcert as cc
    >>> from cvxcert import supplychain as sc
    >>> model = sc.lost_demand(sc.Network.example())
    >>> tree = cc.search_tree(model.problem, model.link_failures(exactly=2), 20, limit=1)
    >>> any("Paris" in text.get_text() for text in sc.plot_search_tree(tree, model).texts)
    True
    """
    if not isinstance(tree, cc.SearchTree):
        raise UsageError(f"plot_search_tree draws what search_tree returns, not a {type(tree).__name__}.")
    nodes = _chosen(tree, max_nodes)
    children: dict[int | None, list[cc.TreeNode]] = defaultdict(list)
    for node in sorted(nodes, key=lambda node: node.value or 0):
        children[node.parent].append(node)
    across = _spread(nodes, children)
    width, depth = max(across.values()) + 1, max(node.depth for node in nodes) + 1
    ax = axes(ax, np.clip(1.0 * width + 1, 7, 24), np.clip(0.95 * depth + 1, 3, 24))
    zero = ACCURACY * max((abs(node.bound) for node in nodes if np.isfinite(node.bound)), default=0.0)

    for node in nodes:
        x, y = across[node.index], -node.depth
        frame = box("round,pad=0.3", "#555555", _OUTCOMES[node.outcome][0])
        bound = figure(node.bound if abs(node.bound) > zero else 0.0, 5)
        hidden = " \u2026" if node.outcome == "branched" and not children[node.index] else ""
        label = f"#{node.index}{hidden}\n{'none' if node.outcome == 'empty' else bound}"
        ax.text(x, y, label, ha="center", va="center", fontsize=8, bbox=frame, zorder=3)
        for child in children[node.index]:
            colour, dashes = (RED, "--") if child.value else (GREY, "-")
            ax.plot([x, across[child.index]], [y, y - 1], color=colour, linestyle=dashes)
        if children[node.index]:
            frame = box("square,pad=0.1", "none")
            name = _branched_on(children[node.index][0], model)
            ax.text(x, y - 0.36, name, ha="center", va="center", fontsize=8, bbox=frame, **PLAIN)
    _explain(ax, {node.outcome for node in nodes})
    part = f": {len(nodes)} of {len(tree.nodes):,} nodes" if len(nodes) < len(tree.nodes) else ""
    ax.set_title(f"Search tree, with the bound at each node{part}", fontsize=11)
    ax.set(xlim=(-0.7, width - 0.3), ylim=(0.6 - depth, 0.4))
    ax.set_axis_off()
    return ax


def _chosen(tree: cc.SearchTree, most: int) -> list[cc.TreeNode]:
    """A subtree of up to `most` nodes from the root, by whole pairs of children, towards violations first."""
    by_index = {node.index: node for node in tree.nodes}
    opened: set[int | None] = {None}
    for node in sorted(tree.nodes, key=lambda node: (node.outcome != "violation", node.depth, node.index)):
        path, above = set[int | None](), node.parent
        while above is not None and above not in opened:
            path.add(above)
            above = by_index[above].parent
        if 2 * len(opened | path) - 1 <= most:
            opened |= path
    return [node for node in tree.nodes if node.parent in opened]


def _spread(nodes: list[cc.TreeNode], children: dict[int | None, list[cc.TreeNode]]) -> dict[int, float]:
    """Leaves side by side from left to right, and each parent above the middle of its children."""
    across: dict[int, float] = {}
    waiting = list(children[None])
    while waiting:
        node = waiting.pop()
        waiting += children[node.index][::-1]
        if not children[node.index]:
            across[node.index] = len(across)
    for node in sorted(nodes, key=lambda node: -node.depth):
        if children[node.index]:
            across[node.index] = float(np.mean([across[child.index] for child in children[node.index]]))
    return across


def _branched_on(child: cc.TreeNode, model: Model | None) -> str:
    if model is not None and child.position is not None and child.entry == f"failed[{child.position}]":
        return shortened(graph_of(model.network).labels[child.position], 30)
    return shortened(str(child.entry), 30)


def _explain(ax: Axes, outcomes: set[str]) -> None:
    from matplotlib.patches import Patch

    boxes = [
        Patch(facecolor=colour, edgecolor="#555555", label=words)
        for outcome, (colour, words) in _OUTCOMES.items()
        if outcome in outcomes
    ]
    legend_below(ax, [line_key("works", GREY, 1.5), line_key("fails", RED, 1.5, linestyle="--"), *boxes])

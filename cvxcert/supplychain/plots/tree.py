"""The branch-and-bound tree of the search for violations, as in Chandra and Kim's Figure 3."""

import numpy as np

import cvxcert as cc
from cvxcert import UsageError
from cvxcert.supplychain.model import Model
from cvxcert.supplychain.networks.network import graph_of
from cvxcert.supplychain.plots.canvas import GREY, RED, Axes, shortened
from cvxcert.supplychain.plots.diagram import Arrow, Label, Style, draw
from cvxcert.supplychain.tolerances import ACCURACY
from cvxcert.supplychain.wording import figure

_BRANCHES: dict[str, Style] = {"works": {"color": GREY}, "fails": {"color": RED, "linestyle": "--"}}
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
    nodes = sorted(_chosen(tree, max_nodes), key=lambda node: node.value or 0)
    place, children = {node.index: at for at, node in enumerate(nodes)}, {node.parent: node for node in nodes}
    zero = ACCURACY * max((abs(node.bound) for node in nodes if np.isfinite(node.bound)), default=0.0)
    boxes, legend = [], dict(_BRANCHES)
    for node in nodes:
        bound = figure(node.bound if abs(node.bound) > zero else 0.0, 5)
        text = f"#{node.index}: {'none' if node.outcome == 'empty' else bound}"
        colour, words = _OUTCOMES[node.outcome]
        if node.outcome == "branched":
            text += "\n" + (_branched_on(children[node.index], model) if node.index in children else "\u2026")
        else:
            legend[words] = {"color": colour, "lw": 8}
        boxes.append(Label(text, colour))
    arrows = [
        Arrow(place[node.parent], at, _BRANCHES["fails" if node.value else "works"])
        for at, node in enumerate(nodes)
        if node.parent is not None
    ]
    ax = draw(ax, boxes, arrows, np.array([node.depth for node in nodes]), legend, downwards=True)
    part = f": {len(nodes)} of {len(tree.nodes):,} nodes" if len(nodes) < len(tree.nodes) else ""
    ax.set_title(f"Search tree, with the bound at each node{part}", fontsize=11)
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


def _branched_on(child: cc.TreeNode, model: Model | None) -> str:
    if model is not None and child.position is not None and child.entry == f"failed[{child.position}]":
        return shortened(graph_of(model.network).labels[child.position], 30)
    return shortened(str(child.entry), 30)

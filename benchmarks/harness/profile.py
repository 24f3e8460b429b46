"""Summaries of many contenders' times over many cases."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path

import numpy as np


def shifted_geometric_mean(seconds: Sequence[float], shift: float = 1.0) -> float:
    """The shift keeps the quickest cases from ruling the mean."""
    return float(np.exp(np.log(np.add(seconds, shift)).mean()) - shift)


def performance_ratios(seconds: Mapping[str, Sequence[float]]) -> dict[str, np.ndarray]:
    """Each contender's times over the best time of each case, sorted. An open case takes forever, and has none."""
    best = np.min(list(seconds.values()), axis=0)
    closed = {name: np.isfinite(times) for name, times in seconds.items()}
    return {name: np.sort(np.array(seconds[name])[at] / best[at]) for name, at in closed.items()}


def draw_profile(seconds: Mapping[str, Sequence[float]], path: Path, title: str) -> None:
    """The share of cases that each contender closes within a factor of the quickest. The first is drawn bold."""
    from matplotlib.figure import Figure

    ratios, figure = performance_ratios(seconds), Figure(figsize=(7.5, 4), layout="constrained")
    axes, end = figure.subplots(), 2 * np.concatenate([[2], *ratios.values()]).max()
    for order, (name, style) in enumerate(zip(ratios, cycle(["-", "--", "-.", ":"]))):
        shares = 100 * np.arange(len(ratios[name]) + 1) / len(seconds[name])
        steps = np.r_[1, ratios[name], end], np.r_[shares, shares[-1]]
        axes.step(*steps, style, where="post", label=name, linewidth=1.6 if order else 3)
    axes.set(xscale="log", xlim=(1, end), ylim=(-2, 102), title=title)
    axes.set(xlabel="time over that of the quickest contender", ylabel="cases closed, %")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)

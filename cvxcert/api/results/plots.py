"""The charts of results. matplotlib is loaded late, and users' labels are drawn as plain text."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from cvxcert.engine.display import MOST_ROWS, figure
from cvxcert.errors import UsageError

# Far enough apart in lightness for colour-blind readers.
_BLUE, _ORANGE, _RED, _GREY = "#0072B2", "#E69F00", "#B2182B", "#999999"
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def _axes(ax: Any, height: float = 3.6) -> Any:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise UsageError("Plots need matplotlib: pip install matplotlib") from None
        ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _legend(ax: Any) -> Any:
    ax.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1), ncols=3, fontsize=9, columnspacing=1)
    return ax


def _finite(values: Any) -> Any:
    return np.where(np.isfinite(values), values, np.nan)


def _short(label: object) -> str:
    """Cut from the middle, since long names tend to differ at an end."""
    return text if len(text := figure(label)) <= 32 else f"{text[:16]}\u2026{text[-15:]}"


def plot_history(ax: Any, steps: Sequence[tuple[float, float, float]], threshold: float | None) -> Any:
    ax, (seconds, bound, attained) = _axes(ax), _finite(np.array(steps)).T
    ax.fill_between(seconds, attained, bound, step="post", color=_BLUE, alpha=0.12, linewidth=0)
    ax.step(seconds, bound, "v-", where="post", color=_BLUE, markevery=[-1], label="proved bound")
    ax.step(seconds, attained, "^-", where="post", color=_RED, markevery=[-1], label="worst scenario found")
    if threshold is not None:
        ax.axhline(threshold, color=_GREY, linestyle="--", label="threshold")
    ax.set(xlabel="seconds", ylabel="worst case", xlim=(0, None))
    if ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", useOffset=False)
    return _legend(ax)


def plot_ranking(ax: Any, frame: Any, nominal: float, sign: float) -> Any:
    """A row for each of the first components. An infinite value stands in a column of its own, at the edge."""
    top = frame.head(MOST_ROWS)
    ax, rows = _axes(ax, 1.3 + 0.25 * len(top)), np.arange(len(top))
    values = top[["alone", "worst_with", "worst_without"]].to_numpy(float)
    finite = [value for value in (*values.ravel(), nominal) if np.isfinite(value)] or [0.0]
    low, high = min(finite), max(finite)
    room = 0.2 * ((high - low) or abs(high) or 1.0)
    styles = [
        ("fails alone", "o", _ORANGE, 5),
        ("worst case with it", "D", _RED, 6),
        ("worst case without it", "|", _BLUE, 12),
    ]
    for column, (label, marker, colour, size) in zip(values.T, styles, strict=True):
        style = {"color": colour, "markersize": size, "markeredgewidth": 2 if marker == "|" else 0}
        ax.plot(
            np.clip(column, low - room, high + room), rows, marker, zorder=20 - size, label=label, **style
        )
    ticks = {tick: f"{tick:g}" for tick in ax.get_xticks() if low - room / 4 <= tick <= high + room / 4}
    for side, edge in ((1, high + room), (-1, low - room)):
        if (values == side * np.inf).any():
            ticks[edge] = "infeasible" if side == sign else "unbounded"
            ax.axvspan(edge - room / 3, edge + room / 3, color=_GREY, alpha=0.15, linewidth=0)
            ax.set_xticks(list(ticks), list(ticks.values()))
    if np.isfinite(nominal):
        ax.axvline(nominal, color=_GREY, linestyle="--", linewidth=1)
    labels = [_short(name) + " *" * (not exact) for name, exact in top["exact"].items()]
    ax.set_yticks(rows, labels, **_PLAIN)
    ax.grid(axis="y", color="0.92")
    notes = ["dashed: no failure"] * bool(np.isfinite(nominal))
    notes += [f"the first {len(top)} of {len(frame):,}"] * (len(top) < len(frame))
    notes += ["* not proved, and may be worse"] * (not top["exact"].all())
    ax.set(ylim=(len(top) - 0.5, -0.5), xlabel="optimum" + f" ({'; '.join(notes)})" * bool(notes))
    return _legend(ax)


def plot_sweep(ax: Any, labels: Sequence[Any], rows: Sequence[Any], words: Sequence[str]) -> Any:
    """A row has a label's two ends and its status. ``words`` name the vertical axis, and then those ends."""
    ax, is_numeric = _axes(ax), all(isinstance(x, Real) and np.isfinite(float(x)) for x in labels)
    ends, statuses = np.array([row[:2] for row in rows]), [row[2] for row in rows]
    x = np.array(labels, float) if is_numeric else np.arange(len(labels))
    order, (found, bound), size = np.argsort(x), _finite(ends).T, 6 if len(x) <= 2 * MOST_ROWS else 2
    line = "-" if is_numeric else ""
    ax.plot(x[order], found[order], f"o{line}", color=_RED, markersize=size, label=words[1])
    ax.plot(x, bound, "_", color=_BLUE, markersize=2.5 * size, markeredgewidth=size / 3, label=words[2])
    ax.vlines(x, found, bound, color=_BLUE, alpha=0.3, linewidth=size)
    endless = np.flatnonzero(np.isinf(ends).any(axis=1)).tolist()
    for k in endless:
        text = statuses[k].replace("_", " ") if len(x) <= MOST_ROWS or k == endless[0] else ""
        ax.text(x[k], 0.5, text, ha="center", va="center", rotation=90, transform=ax.get_xaxis_transform())
        ax.axvline(x[k], color=_GREY, alpha=0.2, linewidth=2.5 * size)
    if not is_numeric or (len(x) <= 12 and (x % 1 == 0).all()):
        step = -(-len(x) // MOST_ROWS)
        texts = [_short(label) for label in labels[::step]]
        slant = {"rotation": 45, "ha": "right"} if len(texts) * max(map(len, texts)) > 55 else {}
        ax.set_xticks(x[::step], texts, **slant, **_PLAIN)
    ax.set(ylabel=words[0], xmargin=0.05 + 0.3 / len(x))
    return _legend(ax)

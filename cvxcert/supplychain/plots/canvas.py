"""What the plots share: matplotlib, loaded late; the colours; and names drawn as plain text."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from cvxcert import UsageError
from cvxcert.supplychain.files.writing import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Far enough apart in lightness for colour-blind readers.
BLUE, ORANGE, RED, GREEN, GREY = "#0072B2", "#E69F00", "#B2182B", "#009E73", "#B8B8B8"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps")


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise UsageError("Plots need matplotlib: pip install matplotlib") from None
    return pyplot


def axes(ax: Axes | None, width: float = 6.4, height: float = 4.0) -> Axes:
    drawn_on: Axes = pyplot().subplots(figsize=(width, height), layout="constrained")[1] if ax is None else ax
    drawn_on.spines[["top", "right"]].set_visible(False)
    return drawn_on


def shortened(name: str, most: int = 24) -> str:
    """Cut from the middle, since long names tend to differ at an end."""
    return name if len(name) <= most else f"{name[: most // 2]}\u2026{name[1 - most // 2 :]}"


def box(style: str, edge: str, face: str = "white") -> dict[str, Any]:
    return {"boxstyle": style, "edgecolor": edge, "facecolor": face}


def line_key(label: str, colour: str, width: float = 3, **style: Any) -> Any:
    from matplotlib.lines import Line2D

    return Line2D([], [], color=colour, linewidth=width, label=label, **style)


def legend_below(ax: Axes, handles: list[Any]) -> None:
    columns = len(handles) if len(handles) < 8 else 5
    legend = ax.legend(
        handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=columns, frameon=False, fontsize=9
    )
    for label in legend.get_texts():
        label.update(PLAIN)


def check_picture_format(path: Path) -> None:
    pyplot()
    if path.suffix.lower() not in _FORMATS:
        raise UsageError(f"Cannot draw to {path}: end the name in one of {', '.join(_FORMATS)}.")


def save(ax: Axes, path: Path) -> None:
    """Write the picture whole or not at all, and release it."""
    figure: Any = ax.figure
    try:
        with replacing(path) as draft:
            figure.savefig(draft, dpi=150, bbox_inches="tight")
    finally:
        pyplot().close(figure)

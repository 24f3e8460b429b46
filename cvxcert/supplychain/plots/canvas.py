"""What the plots share: matplotlib, loaded late; the colours; and names drawn as plain text."""

from importlib import import_module
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cvxcert import UsageError
from cvxcert.supplychain.files.writing import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = Any

# Far enough apart in lightness for colour-blind readers.
BLUE, ORANGE, RED, GREEN, GREY = "#0072B2", "#E69F00", "#B2182B", "#009E73", "#B8B8B8"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps")


def library(name: str = "matplotlib.pyplot") -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise UsageError("Plots need the extra 'plot': pip install matplotlib pygraphviz") from None


def axes(ax: Axes | None, width: float = 6.4, height: float = 4.0) -> Axes:
    drawn_on: Axes = ax or library().subplots(figsize=(width, height), layout="constrained")[1]
    drawn_on.spines[["top", "right"]].set_visible(False)
    return drawn_on


def shortened(name: str, most: int = 24) -> str:
    """Cut from the middle, since long names tend to differ at an end."""
    return name if len(name) <= most else f"{name[: most // 2]}\u2026{name[1 - most // 2 :]}"


def check_picture_format(path: Path) -> None:
    library("pygraphviz")
    library()
    if path.suffix.lower() not in _FORMATS:
        raise UsageError(f"Cannot draw to {path}: end the name in one of {', '.join(_FORMATS)}.")


def save(ax: Axes, path: Path) -> None:
    """Write the picture whole or not at all."""
    with replacing(path) as draft:
        draft.write_bytes(rendered(ax, path.suffix[1:].lower()))


def rendered(ax: Axes, kind: str = "png") -> bytes:
    """The picture as the content of a file. Its figure is released."""
    figure: Any = ax.figure
    library().close(figure)
    figure.savefig(content := BytesIO(), format=kind, dpi=150, bbox_inches="tight")
    return content.getvalue()

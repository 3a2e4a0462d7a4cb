"""What every figure shares."""

from typing import TYPE_CHECKING, Any, Optional

import numpy as np

from netreg._extras import import_extra
from netreg.report._format import Latex, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MaybeAxes = Optional["Axes"]
MAX_NAMED, MAX_VECTOR_POINTS = 40, 2_000
GUIDE: dict[str, Any] = {"color": "0.35", "linewidth": 0.8, "linestyle": "--"}
_MARKERS, _LINES = "os^Dv<>P", ("-", "--", "-.", ":")


def series_style(number: int) -> dict[str, Any]:
    """Series differ in marker and line too, so that they survive greyscale."""
    marker, line = _MARKERS[number % len(_MARKERS)], _LINES[number % len(_LINES)]
    return {"color": f"C{number}", "marker": marker, "markersize": 4, "linestyle": line}


def as_text(value: Any) -> str:
    """A user's label, which matplotlib must not read as mathematics."""
    return str(value) if isinstance(value, Latex) else label(value).replace("$", r"\$")


def axes(ax: MaybeAxes, x: str, y: str) -> "Axes":
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=as_text(x), ylabel=as_text(y))
    return ax


def points(ax: "Axes", x: Any, y: Any, total: int, **style: Any) -> None:
    """Smaller and fainter as the `total` on the Axes grows."""
    size, alpha = np.clip(2500 / total**0.75, 2, 28), np.clip(40 / np.sqrt(total), 0.2, 1)
    many = total > MAX_VECTOR_POINTS
    ax.scatter(x, y, size, alpha=float(alpha), linewidths=0, rasterized=many, zorder=3, **style)


def legend(ax: "Axes", columns: int = 3) -> None:
    """Above the Axes, where it hides nothing."""
    drawn = ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize="small"
    )
    for handle in drawn.legend_handles:
        if handle is not None and hasattr(handle, "get_sizes") and len(handle.get_sizes()):
            handle.set(sizes=[28], alpha=1)

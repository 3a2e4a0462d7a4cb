"""What every figure shares."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Optional

import numpy as np

from netreg._extras import import_extra
from netreg.report._format import Latex, label, printable
from netreg.report._words import Words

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
    return str(value) if isinstance(value, Latex) else printable(label(value)).replace("$", r"\$")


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


def worded(ax: "Axes", labels: Mapping[str, str] | None) -> "Axes":
    """Put the user's labels in place of the names on the axes, the ticks and the legend."""
    if not labels:
        return ax
    words = Words(labels)

    def reword(text: str) -> str:
        plain = text.replace(r"\$", "$")
        found = words.note(words.row(plain) if words.has_label(plain) else plain)
        return text if found == plain else as_text(found)

    bars = [own.colorbar.ax for own in (*ax.collections, *ax.images) if own.colorbar]
    for axis in (axis for own in (ax, *bars) for axis in (own.xaxis, own.yaxis)):
        axis.set_label_text(reword(axis.get_label_text()))
        names = [tick.get_text() for tick in axis.get_ticklabels()]
        is_named = type(axis.get_major_locator()).__name__ == "FixedLocator"
        if is_named and (new := list(map(reword, names))) != names:
            axis.set_ticklabels(new)
    for text in [*ax.texts, *(drawn.get_texts() if (drawn := ax.get_legend()) else ())]:
        text.set_text(reword(text.get_text()))
    return ax


def panels(ax: "Axes", heights: Sequence[float], shares_x: bool) -> list["Axes"]:
    """Cut an Axes into several, one above the other. It becomes the top one."""
    if len(heights) == 1 or (place := ax.get_subplotspec()) is None:
        return [ax] * len(heights)
    gap = 0.05 if ax.figure.get_layout_engine() else 0.15 if shares_x else 0.5
    grid = place.subgridspec(len(heights), 1, height_ratios=heights, hspace=gap)
    ax.set_subplotspec(grid[0])
    found = [
        ax,
        *(
            ax.figure.add_subplot(grid[at], sharex=ax if shares_x else None)
            for at in range(1, len(heights))
        ),
    ]
    for own in found:
        for name, spine in ax.spines.items():
            own.spines[name].set_visible(spine.get_visible())
        own.tick_params(labelbottom=own is found[-1] or not shares_x)
    return found


def taller(ax: "Axes", rows: int, is_ours: bool) -> None:
    """Give a figure that we made the height that so many labelled rows need."""
    if is_ours:
        figure: Any = ax.figure
        figure.set_figheight(1.2 + min(0.35 * rows, max(4.0, 0.17 * rows)))

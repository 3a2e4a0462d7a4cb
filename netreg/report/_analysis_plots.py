"""The figures of an empirical section: by group, league tables, and checks of the model."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from netreg._extras import import_extra
from netreg.report._canvas import (
    GUIDE,
    MAX_NAMED,
    MaybeAxes,
    as_text,
    axes,
    legend,
    panels,
    series_style,
    taller,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# A line is flat if it spans under this share of the axis, and a residual gets a mark above this
# share of the largest.
_FLAT, _MARKED = 0.25, 0.2


def profiles(
    ax: MaybeAxes,
    values: pd.DataFrame,
    half: pd.DataFrame,
    x: str,
    y: str,
    apart: bool = False,
    is_ordered: bool = False,
) -> "Axes":
    """A line for each column, with bars of ± `half`. Rows are placed by their labels if these are
    numbers, and too many others are ranked by the first column.

    Columns that may be set `apart` get a panel each, if one would flatten another.
    """
    ax, is_numeric = axes(ax, x, y), pd.api.types.is_numeric_dtype(values.index)
    reach = (values.max() - values.min()) + 2 * half.reindex(columns=values.columns).max().fillna(0)
    is_split = apart and (reach < _FLAT * (values.max(axis=None) - values.min(axis=None))).any()
    own = panels(ax, [1.0] * values.shape[1], True) if is_split else [ax] * values.shape[1]
    is_split = own[0] is not own[-1]
    if is_crowded := len(values) > MAX_NAMED:
        values, is_numeric = values.sort_values(values.columns[0]), False
        x += ", ranked"
    ax.set_xlabel("")
    own[-1].set_xlabel(as_text(x))
    at = values.index.to_numpy(float) if is_numeric else np.arange(1.0, len(values) + 1)
    step = 0.0 if is_crowded or is_split or len(at) < 2 else 0.08 * np.diff(np.sort(at)).min()
    for k, name in enumerate(values):
        style = series_style(k)
        style.update({"linestyle": "", "markersize": 2} if is_crowded else {})
        bars = None if is_crowded else half[name].reindex(values.index).fillna(0)
        shift = step * (k - (values.shape[1] - 1) / 2)
        if not is_numeric and not is_ordered:
            style["linestyle"] = ""  # Nothing lies between two groups.
        own[k].errorbar(
            at + shift, values[name], bars, label=as_text(name), elinewidth=0.8, **style
        )
        if is_split:
            own[k].set_title(as_text(name), loc="left", fontsize="small")
            own[k].set_ylabel(as_text(y) * (k == (len(own) - 1) // 2))
    if not is_crowded:
        names = [f"{v:g}" for v in at] if is_numeric else list(map(as_text, values.index))
        own[-1].set_xticks(at, names, rotation=90 * (sum(map(len, names)) > 60))
    if not (is_numeric or is_crowded):
        own[-1].set_xlim(0.5, len(at) + 0.5)
    if values.shape[1] > 1 and not is_split:
        legend(ax, 2 if values.shape[1] < 5 else 6)
    return ax


def forest(ax: MaybeAxes, table: pd.DataFrame, x: str, gap_after: int | None = None) -> "Axes":
    """Rows of an estimate and its two bounds, from the top down."""
    is_ours, at = ax is None, np.arange(len(table))
    taller(ax := axes(ax, x, ""), len(table), is_ours)
    estimate, lower, upper = table.to_numpy(float).T
    ax.hlines(at, lower, upper, "0.3", linewidth=1)
    ax.plot(estimate, at, "o", markersize=4)
    if np.nanmin(np.append(lower, 1)) <= 0 or gap_after is None:
        ax.axvline(0, **GUIDE)
    if gap_after is not None and gap_after < len(table):
        ax.axhline(gap_after - 0.5, color="0.6", linewidth=0.8, linestyle=":")
    ax.set_yticks(at, list(map(as_text, table.index)), fontsize="small" if len(at) > 15 else None)
    ax.set_ylim(len(table) - 0.5, -0.5)
    return ax


def heat_map(ax: MaybeAxes, means: pd.DataFrame) -> "Axes":
    """Each cell also shows its sign, which colour alone would lose in greyscale."""
    ax, values = axes(ax, str(means.columns.name), str(means.index.name)), means.to_numpy()
    limit, bins = np.nanmax(np.abs(values)) or 1.0, np.arange(1, len(means) + 1)
    mesh = ax.pcolormesh(bins, bins, values, cmap="RdBu_r", vmin=-limit, vmax=limit)
    for marker, sign, name in (("+", 1, "Above"), ("_", -1, "Below")):
        row, column = np.nonzero(sign * values > _MARKED * limit)
        colours = np.where(np.abs(values[row, column]) > 0.55 * limit, "white", "black")
        ax.scatter(column + 1, row + 1, 30, colours, marker=marker, linewidths=1.1)
        ax.plot([], [], marker, color="black", label=f"{name} {sign * _MARKED * limit:.2g}")
    legend(ax)
    ax.set(xticks=bins, yticks=bins)
    ax.figure.colorbar(mesh, ax=ax, label="Mean residual")
    return ax


def symmetry(ax: MaybeAxes, change: pd.Series, half: pd.Series, outcome: str) -> "Axes":
    """The change for each move up between quartiles, against that for the same move down."""
    ax = axes(ax, f"Change in {outcome}, moving up", f"Change in {outcome}, moving down")
    pairs = [(a, b) for a, b in change.index if a < b and (b, a) in change.index]
    for number, up in enumerate(pairs):
        down, style = up[::-1], series_style(number)
        style.update(linestyle="", markersize=6)
        name = f"Quartiles {up[0]} and {up[1]}"
        ax.errorbar(
            change[up], change[down], half[down], half[up], label=name, elinewidth=0.8, **style
        )
    stays = change[[a == b for a, b in change.index]]
    centre = float(stays.mean()) if len(stays) else 0.0
    ax.axline((centre, centre), slope=-1, label="Symmetry", **GUIDE)
    legend(ax, 3)
    return ax


def stacked(ax: MaybeAxes, shares: pd.DataFrame, x: str) -> "Axes":
    """A bar for each row, from light to dark."""
    ax, at, bottom = axes(ax, x, "Share"), np.arange(len(shares)), np.zeros(len(shares))
    colours = import_extra("matplotlib", "plot").colormaps["Blues"]
    for shade, (name, values) in zip(np.linspace(0.2, 1, shares.shape[1]), shares.items()):
        ax.bar(
            at, values, bottom=bottom, color=colours(shade), edgecolor="white", label=as_text(name)
        )
        bottom = bottom + values.to_numpy()
    ax.set_xticks(at, list(map(as_text, shares.index)))
    legend(ax, 6)
    return ax


def event_coefficients(ax: MaybeAxes, table: pd.DataFrame, x: str, y: str) -> "Axes":
    """By period: an `estimate` with its bounds, its `place`, and whether it `is_reference`."""
    ax, at = axes(ax, x, y), table["place"].to_numpy(float)
    estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy(float).T
    ax.axhline(0, **GUIDE)
    ax.vlines(at, lower, upper, "0.3", linewidth=1)
    ax.plot(at, estimate, "o", markersize=4)
    if (is_reference := table["is_reference"].to_numpy()).any():
        ax.plot(
            at[is_reference], 0 * at[is_reference], "o", color="C0", mfc="white", label="Reference"
        )
        legend(ax)
    step = -(-len(at) // 11)
    shown = np.argsort(at)[::step]
    ax.set_xticks(at[shown], [as_text(name) for name in table.index[shown]])
    return ax

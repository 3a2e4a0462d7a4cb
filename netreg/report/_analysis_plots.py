"""The figures of an empirical section: by group, league tables, and checks of the model."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from netreg._extras import import_extra
from netreg.report._canvas import GUIDE, MAX_NAMED, MaybeAxes, as_text, axes, legend, series_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def profiles(ax: MaybeAxes, values: pd.DataFrame, half: pd.DataFrame, x: str, y: str) -> "Axes":
    """A line for each column, with bars of ± `half`. Rows are placed by their labels if these are
    numbers, and too many others are ranked by the first column."""
    ax, is_numeric = axes(ax, x, y), pd.api.types.is_numeric_dtype(values.index)
    if is_crowded := len(values) > MAX_NAMED:
        values, is_numeric = values.sort_values(values.columns[0]), False
        ax.set_xlabel(f"{as_text(x)}, ranked")
    at = values.index.to_numpy(float) if is_numeric else np.arange(1.0, len(values) + 1)
    step = 0.0 if is_crowded or len(at) < 2 else 0.06 * np.diff(at).min()
    for k, name in enumerate(values):
        style = series_style(k)
        style.update({"linestyle": "", "markersize": 2} if is_crowded else {})
        bars = None if is_crowded else half[name].reindex(values.index).fillna(0)
        shift = step * (k - (values.shape[1] - 1) / 2)
        ax.errorbar(at + shift, values[name], bars, label=as_text(name), elinewidth=0.8, **style)
    if not is_crowded:
        names = [f"{v:g}" for v in at] if is_numeric else list(map(as_text, values.index))
        ax.set_xticks(at, names, rotation=90 * (sum(map(len, names)) > 60))
    if values.shape[1] > 1:
        legend(ax, 2 if values.shape[1] < 5 else 6)
    return ax


def forest(ax: MaybeAxes, table: pd.DataFrame, x: str, gap_after: int | None = None) -> "Axes":
    """Rows of an estimate and its two bounds, from the top down."""
    ax, at = axes(ax, x, ""), np.arange(len(table))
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
    for marker, chosen in (("+", values > 0.2 * limit), ("_", values < -0.2 * limit)):
        row, column = np.nonzero(chosen)
        ax.scatter(column + 1, row + 1, 20, "black", marker=marker, linewidths=0.8)
    ax.set(xticks=bins, yticks=bins)
    ax.figure.colorbar(mesh, ax=ax, label="Mean residual")
    return ax


def symmetry(ax: MaybeAxes, change: pd.Series, half: pd.Series, outcome: str) -> "Axes":
    """The change for each move up between quartiles, against that for the same move down."""
    ax = axes(ax, f"Change in {outcome}, moving up", f"Change in {outcome}, moving down")
    pairs = [(a, b) for a, b in change.index if a < b and (b, a) in change.index]
    for up in pairs:
        down = up[::-1]
        ax.errorbar(change[up], change[down], half[down], half[up], "o", color="C0", elinewidth=0.8)
        ax.annotate(
            f"{up[0]} and {up[1]}",
            (change[up], change[down]),
            (5, 5),
            textcoords="offset points",
            fontsize="small",
        )
    stays = change[[a == b for a, b in change.index]]
    centre = float(stays.mean()) if len(stays) else 0.0
    ax.axline((centre, centre), slope=-1, label="Symmetry", **GUIDE)
    legend(ax)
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

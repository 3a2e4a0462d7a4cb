"""Figures, from labelled numbers. Each draws on the given Axes, or on a new one, and returns it."""

from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from netreg._extras import import_extra
from netreg._streams import published_generator
from netreg._types import Bools, Floats
from netreg.report._canvas import (
    GUIDE,
    MAX_NAMED,
    MAX_VECTOR_POINTS,
    MaybeAxes,
    as_text,
    axes,
    legend,
    panels,
    points,
    series_style,
    taller,
)
from netreg.report._words import Words

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_BARS, _MAX_EDGES = 200, 3_000
# A bar below this share of the longest is too short to read.
_SMALL = 0.12


def _plain_log_axis(axis: Any) -> None:
    ticker = import_extra("matplotlib.ticker", "plot")
    low, high = axis.get_view_interval()
    steps = (1.0,) if high / low > 100 else (1, 2, 5) if high / low > 8 else range(1, 10)
    axis.set_major_locator(ticker.LogLocator(subs=tuple(steps)))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_formatter(ticker.NullFormatter())


def decomposition(
    ax: MaybeAxes, table: pd.DataFrame, unit: str, half: Floats, apart: bool
) -> "Axes":
    """Bars from light to dark, and the last with intervals of ± `half`.

    If they may be set `apart`, rows that the largest would flatten get a panel of their own.
    """
    is_ours, size = ax is None, table.abs().max(axis=1).to_numpy()
    taller(ax := axes(ax, unit, ""), int(1.6 * len(table)) + 1, is_ours)
    is_small = apart & (size < _SMALL * size.max())
    parts = [rows for rows in (~is_small, is_small) if rows.any()]
    own = panels(ax, [rows.sum() for rows in parts], False)
    parts = parts if own[0] is not own[-1] else [np.ones(len(table), bool)]
    for number, (panel, rows) in enumerate(zip(own, parts)):
        _bars(panel, table[rows], half[rows])
        panel.set_xlabel(as_text(unit) + ", on a larger scale" * number)
    legend(ax)
    return ax


def _bars(ax: "Axes", table: pd.DataFrame, half: Floats) -> None:
    rows, height = np.arange(len(table)), 0.8 / table.shape[1]
    for k, (name, values) in enumerate(table.items()):
        at, shade = rows - 0.4 + (k + 0.5) * height, 0.65 * (k + 1) / table.shape[1]
        colour = import_extra("matplotlib", "plot").colormaps["Blues"](shade)
        ax.barh(
            at, values, height, label=as_text(name), color=colour, edgecolor="0.2", linewidth=0.5
        )
    ax.hlines(at, values - half, values + half, "black", linewidth=1.2)
    ax.set_yticks(rows, [fill(as_text(name), 30) for name in table.index], fontsize="small")
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.locator_params("x", nbins=6)


def ranked_effects(
    ax: MaybeAxes, effects: pd.Series, bounds: pd.DataFrame | None, interval: str
) -> "Axes":
    """Every effect is drawn, and the intervals of at most 200, evenly spaced by rank."""
    order = np.argsort(effects.to_numpy(), kind="stable")[: effects.count()]
    n, term, values = len(order), str(effects.name), effects.to_numpy()[order]
    ax, rank = axes(ax, f"{term}, ranked by effect", "Effect"), np.arange(1, n + 1)
    if bounds is not None:
        shown = ((np.arange(min(n, _MAX_BARS)) + 0.5) * n / min(n, _MAX_BARS)).astype(int)
        interval += f", for {len(shown)} of {n:,}" * (len(shown) < n)
        lower, upper = bounds.to_numpy()[order[shown]].T
        ax.vlines(rank[shown], lower, upper, "0.6", linewidth=1, label=interval)
    points(ax, rank, values, n, label="estimate")
    if n <= MAX_NAMED:
        ax.set_xticks(
            rank,
            map(as_text, effects.index[order]),
            rotation=90,
            fontsize="small" if n < 25 else "x-small",
        )
    legend(ax)
    return ax


def distribution(
    ax: MaybeAxes,
    values: Floats,
    name: str,
    counted: str,
    mark: tuple[float, str] | None = None,
    trim: float = 0.0,
) -> "Axes":
    """A histogram, without the share `trim` of each tail, and with a line at `mark`."""
    ax, finite = axes(ax, name, counted), values[np.isfinite(values)]
    low, high = np.quantile(finite, [trim, 1 - trim]) if len(finite) else (0.0, 1.0)
    if mark is not None and np.isfinite(mark[0]):
        low, high = min(low, mark[0]), max(high, mark[0])
        ax.axvline(mark[0], color="C3", label=mark[1])
        legend(ax)
    bins = int(np.clip(2 * np.sqrt(len(finite)), 5, 60))
    ax.hist(finite, bins, range=(low, high), edgecolor="white", linewidth=0.4)
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if hidden := len(values) - np.count_nonzero((finite >= low) & (finite <= high)):
        ax.set_xlabel(f"{as_text(name)} ({hidden / len(values):.1%} lie beyond this range)")
    return ax


def cumulative(ax: MaybeAxes, samples: dict[str, Floats], name: str, counted: str) -> "Axes":
    ax = axes(ax, name, f"Share of {counted}")
    for (text, values), style in zip(samples.items(), ("-", "--")):
        shares = np.linspace(0, 1, min(len(values), MAX_VECTOR_POINTS) + 1)
        ax.step(
            np.quantile(values, shares, method="inverted_cdf"),
            shares,
            style,
            label=text,
            where="post",
        )
    legend(ax)
    return ax


def intervals(ax: MaybeAxes, table: pd.DataFrame, name: str) -> "Axes":
    """Rows of an estimate and its two bounds. Labels may repeat, and bounds may be infinite."""
    ax, (position, labels) = axes(ax, name, ""), pd.factorize(table.index)
    values = table.to_numpy()
    finite = np.append(values[np.isfinite(values)], 0.0)
    margin = 0.1 * np.ptp(finite) or 1.0
    low, high = finite.min() - margin, finite.max() + margin
    ax.hlines(position, *np.clip(values[:, 1:], low, high).T)
    points(ax, values[:, 0], position, len(labels))
    ax.axvline(0, **GUIDE)
    ax.set(xlim=(low, high), ylim=(len(labels) - 0.5, -0.5))
    ax.set_yticks(range(len(labels)), list(map(as_text, labels)))
    return ax


def exact_against_first_order(ax: MaybeAxes, degree: Floats, variance: Floats) -> "Axes":
    ax = axes(ax, "Variance from own links alone (1/degree)", "Exact variance")
    known = (degree > 0) & (variance > 0)
    points(ax, 1 / degree[known], variance[known], int(known.sum()), label="node")
    ends = [1 / degree[known].max(), 1 / degree[known].min()]
    ax.plot(ends, ends, label="equality", **GUIDE)
    ax.set(xscale="log", yscale="log")
    _plain_log_axis(ax.xaxis)
    _plain_log_axis(ax.yaxis)
    legend(ax)
    return ax


def mobility_graph(
    ax: MaybeAxes, adjacency: sparse.csr_array, position: Floats, side: Bools, names: pd.Index
) -> "Axes":
    """Nodes in the order of `position` and at the height of their degree. `side` is the cut."""
    collections = import_extra("matplotlib.collections", "plot")
    ax, n = (
        axes(ax, "Nodes, with closely linked ones together", "Degree (weight of links)"),
        len(position),
    )
    sign = 1 if position[side].mean() < position[~side].mean() else -1
    places = np.column_stack([np.argsort(np.argsort(sign * position)) + 1, adjacency.sum(axis=1)])
    upper, rng = sparse.triu(adjacency, 1, format="coo"), published_generator(0)
    ends = np.column_stack([upper.row, upper.col])
    crossing = side[ends[:, 0]] != side[ends[:, 1]]
    for chosen, colour, name in ((~crossing, "0.6", "other links"), (crossing, "C3", "links cut")):
        total, most = int(chosen.sum()), _MAX_EDGES // (10 if colour == "C3" else 1)
        shown = rng.permutation(ends[chosen])[:most]
        name += f" ({most:,} of {total:,})" if total > most else f" ({total:,})"
        alpha = float(np.clip(8 / np.sqrt(len(shown) + 1), 0.15, 0.9))
        lines = collections.LineCollection(
            places[shown], colors=colour, linewidths=0.6, alpha=alpha, label=name
        )
        ax.add_collection(lines)
    for chosen, colour, name in ((side, "C1", "behind the bottleneck"), (~side, "C0", "the rest")):
        size = int(chosen.sum())
        points(
            ax,
            places[chosen, 0],
            places[chosen, 1],
            size,
            color=colour,
            marker="^" if colour == "C1" else "o",
            label=f"{name} ({size:,})",
        )
    for name, (x, y) in zip(names, places) if n <= MAX_NAMED else ():
        ax.annotate(as_text(name), (x, y), (3, 3), textcoords="offset points", fontsize="x-small")
    ax.set_yscale("log")
    _plain_log_axis(ax.yaxis)
    legend(ax, 2)
    return ax


def link_matrix(
    ax: MaybeAxes, adjacency: sparse.csr_array, position: Floats, side: Bools, names: pd.Index
) -> "Axes":
    """The weight of the links between each two nodes, with lines at the cut."""
    ax = axes(ax, "Nodes, with closely linked ones together", "")
    sign = 1 if position[side].mean() < position[~side].mean() else -1
    order = np.lexsort((sign * position, ~side))
    image = ax.imshow(adjacency.toarray()[order][:, order], cmap="Blues")
    ticks, shown = range(len(order)), list(map(as_text, names[order]))
    ax.set_xticks(ticks, shown, rotation=90, fontsize="xx-small")
    ax.set_yticks(ticks, shown, fontsize="xx-small")
    ax.axhline(side.sum() - 0.5, label="Weakest cut", **GUIDE)
    ax.axvline(side.sum() - 0.5, **GUIDE)
    ax.figure.colorbar(image, ax=ax, label="Weight of the links")
    legend(ax)
    return ax


def event_study(
    ax: MaybeAxes, means: pd.DataFrame, outcome: str, half: pd.DataFrame | None = None
) -> "Axes":
    """`means` has a row for each origin and destination quartile, and a column for each period."""
    ax = axes(ax, "Periods since the move", f"Mean of {outcome}")
    for (origin, destination), path in means.iterrows():
        if origin in (1, 4):
            style: dict[str, Any] = series_style(destination - 1) | {
                "linestyle": "-" if origin == 4 else "--"
            }
            at, name = path.index.to_numpy(int), f"Quartile {origin} to {destination}"
            at = at if half is None else at + 0.03 * (destination - 2.5)  # so that bars stand apart
            ax.plot(at, path.to_numpy(), label=name, **style)
            if half is not None:
                width = half.loc[(origin, destination)]
                ax.vlines(at, path - width, path + width, style["color"], linewidth=0.8)
    ax.axvline(-0.5, **GUIDE)
    ax.set_xticks(list(means.columns))
    legend(ax, 4)
    return ax


def binned_comparison(
    ax: MaybeAxes, effects: pd.DataFrame, slopes: pd.Series, bins: int, term: str
) -> "Axes":
    """The two groups' weighted means in bins of about equal weight, and lines through the
    origin."""
    ax = axes(ax, *(f"Effect of {term} in group {name}" for name in effects.columns[:2]))
    a, b, weight = effects.sort_values(effects.columns[0]).to_numpy().T
    middle = (np.cumsum(weight) - weight / 2) / weight.sum()
    group = np.unique((middle * bins).astype(int), return_inverse=True)[1]
    x, y = (np.bincount(group, v * weight) / np.bincount(group, weight) for v in (a, b))
    points(ax, x, y, len(x), label="bin means")
    ends = np.array([x.min(), x.max()])
    for style, (name, slope) in zip(("C0:", "C3-"), slopes.dropna().items()):
        ax.plot(ends, slope * ends, style, label=f"{Words(None).heading(name)} slope {slope:.2f}")
    ax.plot(ends, ends, label="equality", **GUIDE)
    legend(ax, 2)
    return ax

"""Outcomes around a move, by quartile of origin and destination (Card, Heining and Kline, 2013)."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import partial

import numpy as np
import pandas as pd

from netreg._errors import InputError, check_integer
from netreg._types import Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._moves import career_order
from netreg.design.rows._support import PackedSample, RowSets
from netreg.design.selection._selection import matches_of, two_way
from netreg.design.table._time import check_spacing
from netreg.linalg.matrices._grouping import as_codes, group_mean, group_sum
from netreg.report._counts import ALL_FIGURES
from netreg.results._analyses import EventStudy, move_name
from netreg.results._backing import RowBacking


def _coworker_quartiles(panel: CodedRows) -> Ints:
    """Each row's quartile, from 1, by the mean outcome of the firm's other workers; 0 if none."""
    matches, n_firms = matches_of(panel), panel.focal.size
    weights = np.ones(panel.nobs) if panel.weights is None else panel.weights

    def of_others(values: Floats) -> Floats:
        own = group_sum(matches.of_row, values, len(matches.firm))
        return (group_sum(matches.firm, own, n_firms)[matches.firm] - own)[matches.of_row]

    known = (np.bincount(matches.firm) > 1)[panel.focal.codes]
    quartile = np.zeros(panel.nobs, int)
    if known.any():
        means = of_others(weights * panel.endog)[known] / of_others(weights)[known]
        quartile[known] = 1 + np.searchsorted(np.quantile(means, [0.25, 0.5, 0.75]), means)
    return quartile


def _paths(panel: CodedRows, window: int | None) -> tuple[pd.DataFrame, Floats, Ints, Ints]:
    """Each move's outcomes, under its two quartiles; and its weight, its worker, and its
    last row before and its first row after."""
    if window is not None:
        check_integer("window", window, 1)
    workers, firms = two_way(panel).sides
    order = career_order(panel)
    worker = workers.codes[order]
    period = np.arange(float(panel.nobs))
    if panel.time is not None:
        period = panel.periods()[order]
        check_spacing(worker, period, 1, (workers.group, str(panel.source.time)), "an event study")

    # One point for each worker and period, which has one firm.
    first = np.append(True, (np.diff(worker) != 0) | (np.diff(period) != 0))
    point, rows = np.cumsum(first) - 1, order[first]
    weights = None if panel.weights is None else panel.weights[order]
    outcome = group_mean(point, panel.endog[order], weights, len(rows))
    weight = np.ones(len(rows)) if weights is None else group_mean(point, weights, None, len(rows))
    quartile = _coworker_quartiles(panel)[rows]
    follows = np.append(False, (np.diff(worker[first]) == 0) & (np.diff(period[first]) == 1))
    stays = follows & np.append(False, np.diff(firms.codes[rows]) == 0)
    run = np.cumsum(~stays) - 1
    length = np.bincount(run)[run]
    moves = np.flatnonzero(follows & ~stays & (quartile > 0) & (np.roll(quartile, 1) > 0))
    shorter = np.minimum(length[moves - 1], length[moves])
    window = window or (2 if (shorter >= 2).any() else 1)
    moves = moves[shorter >= window]
    if len(moves) == 0:
        raise InputError(
            f"No {workers.group} has {window} consecutive periods on each side of a move between "
            f"levels of {firms.group} that have coworkers. A period that nobody has is a gap. "
            "Lower the window, or check time=."
        )
    offsets = np.arange(-window, window)
    keys = pd.MultiIndex.from_arrays(
        [quartile[moves - 1], quartile[moves]], names=["origin", "destination"]
    )
    paths = pd.DataFrame(outcome[moves[:, None] + offsets], keys, offsets)
    return paths, weight[moves], worker[first][moves], rows[np.array([moves - 1, moves])]


def _shares(paths: pd.DataFrame, mass: Floats) -> Floats:
    return mass / pd.Series(mass, paths.index).groupby(level=[0, 1]).transform("sum").to_numpy()


def _means(paths: pd.DataFrame, mass: Floats) -> pd.DataFrame:
    groups = paths.mul(_shares(paths, mass), axis=0).groupby(level=[0, 1])
    return groups.sum().assign(moves=groups.size())


def event_study(panel: CodedRows, window: int | None) -> pd.DataFrame:
    return _means(*_paths(panel, window)[:2])


def with_errors(panel: CodedRows, window: int | None) -> dict[str, pd.DataFrame]:
    """The means, with the `change` from the first period to the last; and their errors, which are
    clustered by worker."""
    paths, mass, worker, _ = _paths(panel, window)
    paths["change"] = paths.iloc[:, -1] - paths.iloc[:, 0]
    means = _means(paths, mass)
    scores = paths - means[paths.columns].reindex(paths.index).to_numpy()
    scores = scores.mul(_shares(paths, mass), axis=0).set_index(pd.Index(worker), append=True)
    squares = (scores.groupby(level=[0, 1, 2]).sum() ** 2).groupby(level=[0, 1])
    n = squares.size().where(lambda size: size > 1)
    return {"table": means, "errors": squares.sum().mul(n / (n - 1), axis=0) ** 0.5}


def _move_sets(
    net: Callable[[CodedRows], CodedRows], window: int | None, panel: CodedRows
) -> Iterator[RowSets]:
    """The moves between each pair of quartiles, at their origins and at their destinations."""
    paths, mass, _, ends = _paths(net(panel), window)
    group, pairs = pd.factorize(paths.index)
    names, at = [move_name(*pair) for pair in pairs], np.flatnonzero(panel.sample.mask)
    return (RowSets(names, at[rows], as_codes(group), mass) for rows in ends)


def as_analysis(
    panel: CodedRows,
    window: int | None,
    net: Callable[[CodedRows], CodedRows] = copy,
    note: str = "",
) -> EventStudy:
    """The event study of the outcome that `net` gives, with a `note` on that."""
    frames = with_errors(net(panel), window)
    note += (
        "Quartiles are those of the mean outcome of the coworkers, and errors are clustered by "
        f"{panel.sides[0].name}."
    )
    whole = [(ALL_FIGURES, PackedSample.of(panel.sample))]
    return EventStudy(
        f"{panel.endog_name} around moves",
        frames,
        {"Moves": int(frames["table"]["moves"].sum())},
        [note],
        {"outcome": panel.endog_name, "cite": ["card2013"]},
        backing=RowBacking(panel, whole, [partial(_move_sets, net, window)]),
    )

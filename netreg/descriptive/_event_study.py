"""Outcomes around a move, by quartile of origin and destination (Card, Heining and Kline, 2013)."""

import numpy as np
import pandas as pd

from netreg._errors import InputError, check_integer
from netreg._types import Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._moves import career_order
from netreg.design.selection._selection import matches_of, two_way
from netreg.design.table._time import check_spacing
from netreg.linalg.matrices._grouping import group_mean, group_sum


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
    """Each move's outcomes, under its two quartiles; and its weight, its worker and its two
    firms."""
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
    return paths, weight[moves], worker[first][moves], firms.codes[rows][[moves - 1, moves]]


def _shares(paths: pd.DataFrame, mass: Floats) -> Floats:
    return mass / pd.Series(mass, paths.index).groupby(level=[0, 1]).transform("sum").to_numpy()


def _means(paths: pd.DataFrame, mass: Floats) -> pd.DataFrame:
    groups = paths.mul(_shares(paths, mass), axis=0).groupby(level=[0, 1])
    return groups.sum().assign(moves=groups.size())


def event_study(panel: CodedRows, window: int | None) -> pd.DataFrame:
    return _means(*_paths(panel, window)[:2])


def with_errors(panel: CodedRows, window: int | None) -> dict[str, pd.DataFrame]:
    """The means, with the `change` from the first period to the last; their errors, which are
    clustered by worker; and the workers behind them, with the firms at the end that has fewer."""
    paths, mass, worker, firms = _paths(panel, window)
    paths["change"] = paths.iloc[:, -1] - paths.iloc[:, 0]
    means = _means(paths, mass)
    scores = paths - means[paths.columns].reindex(paths.index).to_numpy()
    scores = scores.mul(_shares(paths, mass), axis=0).set_index(pd.Index(worker), append=True)
    squares = (scores.groupby(level=[0, 1, 2]).sum() ** 2).groupby(level=[0, 1])
    n = squares.size().where(lambda size: size > 1)
    ends = pd.DataFrame(firms.T, paths.index).groupby(level=[0, 1]).nunique().min(axis=1)
    counts = pd.DataFrame({panel.sides[0].name: squares.size(), panel.focal.name: ends})
    return {
        "table": means,
        "errors": squares.sum().mul(n / (n - 1), axis=0) ** 0.5,
        "counts": counts,
    }

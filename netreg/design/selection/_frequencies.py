"""Frequency weights: each row is repeated, so that every figure is that of the longer table."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import BadRows, InputError, count
from netreg._memory import require_memory
from netreg._types import Bools, Floats
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.table._ids import cross
from netreg.design.table._table import UserTable
from netreg.design.table._values import first_label, to_floats


def _is_whole(frequencies: Floats) -> Bools:
    return np.isfinite(frequencies) & (frequencies >= 0) & (frequencies == np.round(frequencies))


def repeated(table: UserTable, given: Any) -> UserTable:
    """A row whose frequency is zero, missing or wrong gets one copy, to be counted or refused."""
    frequencies = to_floats(table.resolve(given, "freq_weights"), "freq_weights")
    times = np.where(_is_whole(frequencies), np.maximum(frequencies, 1), 1)
    require_memory(
        8.0 * 20 * times.sum(),
        f"Repeating the rows to {times.sum():,.0f}",
        "Use weights=, which gives the same coefficients and effects.",
    )
    row = np.repeat(np.arange(len(table)), times.astype(np.int64))
    return replace(table.taken(row), frequencies=frequencies[row])


def check_frequencies(table: UserTable, kept: Bools) -> None:
    if table.frequencies is not None and (bad := kept & ~_is_whole(table.frequencies)).any():
        raise BadRows(
            f"freq_weights must be whole numbers, none negative, and are not in "
            f"{count(int(bad.sum()), 'row')}, such as row {first_label(bad, table.index)}. For "
            "other weights, use weights=."
        )


def with_repeated_workers(data: CodedRows) -> CodedRows:
    """For models of moves, in which each copy of a career is a worker of its own.

    The workers' levels become pairs of an id and the number of the copy.
    """
    table, workers = data.source.table, data.sides[0]
    if table.frequencies is None or table.parent is None or len(data.sides) < 2:
        return data
    frequency = table.frequencies[data.sample.mask]
    usual = np.empty(workers.size)
    usual[workers.codes] = frequency
    if (varies := frequency != usual[workers.codes]).any():
        raise InputError(
            f"In a model of moves, freq_weights counts identical careers, so it must be the same "
            f"in all the rows of a {workers.group}. It is not in row "
            f"{first_label(varies, data.index)}. To weight the rows, use weights=."
        )
    row = table.parent.row
    copy = (np.arange(len(row)) - np.searchsorted(row, row))[data.sample.mask].astype(np.int32)
    copies = pd.RangeIndex(copy.max() + 1, name="copy")
    own = workers.levels.to_flat_index().rename(workers.group)
    codes, levels = cross([(workers.codes, own), (copy, copies)])
    terms = [replace(t, codes=codes, levels=levels) if t is workers else t for t in data.terms]
    return replace(data, terms=tuple(terms))

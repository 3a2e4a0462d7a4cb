"""Each row's neighbours in time, for ``lag``, ``lead`` and ``diff``."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from netreg._errors import BadRows, InputError, count
from netreg._types import Floats, Ints
from netreg.design.table._values import first_label, is_numeric, time_levels, to_floats

# Times such as 2001.0833, for months, are evenly spaced only to their rounding.
_OFF_STEP = 0.02


def _distinct(times: pd.Series) -> tuple[Ints, pd.Index]:
    if isinstance(times.dtype, pd.CategoricalDtype):
        levels, ordered = times.cat.categories, times.cat.ordered
        if is_numeric(levels.to_series()) and (not ordered or levels.is_monotonic_increasing):
            times = times.astype(float)
        elif ordered:
            return times.cat.codes.to_numpy(), pd.CategoricalIndex(levels, dtype=times.dtype)
    if is_numeric(times):
        codes, levels = pd.factorize(to_floats(times, "The time"))
        return codes, pd.Index(levels)
    codes, levels = time_levels(times)
    if levels.inferred_type in ("date", "datetime", "datetime64"):
        levels = pd.DatetimeIndex(levels).tz_localize(None)
    return codes, levels.infer_objects()


@dataclass(frozen=True)
class Clock:
    """Counts periods of one `step` from `start`. The step is the longest that all times share.

    Dates go `by_month` if no two fall in one month. Ordered `categories` are one period each.
    """

    start: float = 0.0
    step: float = 1.0
    by_month: bool = False
    categories: pd.Index | None = None

    @classmethod
    def of(cls, times: pd.Series) -> "Clock":
        levels = _distinct(times)[1]
        if isinstance(levels, pd.CategoricalIndex):
            return cls(categories=levels.categories)
        by_month = False
        if isinstance(levels, pd.DatetimeIndex):
            dates = levels.unique()
            by_month = (12 * dates.year + dates.month).is_unique
            by_month &= dates.day.nunique() == 1 or dates.is_month_end.all() or len(dates) > 5
        ticks = np.unique(cls(by_month=by_month)._ticks(levels))
        if len(ticks) < 2:
            return cls(by_month=by_month)
        gaps = np.diff(ticks)
        if (gaps == np.round(gaps)).all():
            return cls(ticks[0], float(np.gcd.reduce(gaps.astype(np.int64))), by_month)
        return cls(ticks[0], gaps.sum() / np.round(gaps / gaps.min()).sum(), by_month)

    def _ticks(self, levels: pd.Index) -> Floats:
        if self.categories is not None:
            at = self.categories.get_indexer(np.asarray(levels, object))
            return np.where(at < 0, np.nan, at)
        if isinstance(levels, pd.DatetimeIndex):
            if self.by_month:
                return np.asarray(12 * levels.year + levels.month, float)
            levels = levels - pd.Timestamp(0)
        if isinstance(levels, pd.TimedeltaIndex):
            return np.asarray(levels.total_seconds(), float)
        return np.asarray(levels.asi8 if isinstance(levels, pd.PeriodIndex) else levels, float)

    def periods(self, times: pd.Series) -> Floats:
        """Whole numbers, and NaN where the time is missing."""
        codes, levels = _distinct(times)
        steps = (self._ticks(levels) - self.start) / self.step
        if (off := np.abs(steps - np.round(steps)) > _OFF_STEP).any():
            raise InputError(
                f"The time {times.name!r} is not evenly spaced, so it has no lags: "
                f"{first_label(off, levels)} falls between periods. Number the periods 1, 2, 3."
            )
        return np.append(np.round(steps), np.nan)[codes]


class Neighbours:
    """Finds the row of the same `group` some periods away. A gap has none."""

    def __init__(self, group: Ints, period: Floats, name: str, index: pd.Index) -> None:
        self._known = np.flatnonzero((group >= 0) & ~np.isnan(period))
        self._size, self._group = len(group), group[self._known].astype(np.int64)
        self._periods, self._period = np.unique(period[self._known], return_inverse=True)
        self._keys = pd.Index(self._group * len(self._periods) + self._period)
        if not self._keys.is_unique:
            again = self._keys.duplicated()
            raise BadRows(
                f"A {name} has more than one row at one time in {count(int(again.sum()), 'case')}, "
                f"such as row {first_label(again, index[self._known])}, so its lag is not defined. "
                "Keep one row for each period."
            )

    def back(self, periods: int) -> Ints:
        """Each row's row so many periods before, or −1."""
        wanted = pd.Index(self._periods).get_indexer(self._periods - periods)[self._period]
        found = self._keys.get_indexer(self._group * len(self._periods) + wanted)
        rows = np.full(self._size, -1)
        rows[self._known] = np.where((wanted < 0) | (found < 0), -1, self._known[found])
        return rows

"""What a column of times means: the order of its values, and the periods between them.

Lags, event studies, windows and the breaks between spells all count the periods of one `Clock`.
"""

import datetime
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from netreg._errors import BadRows, InputError, count, warn
from netreg._types import Floats, Ints
from netreg.design.table._values import (
    first_label,
    is_numeric,
    spelling,
    to_floats,
    without_missing_labels,
)

_ISO_DATE = re.compile(r"\d{4}-\d{2}(-\d{2}([T ].*)?)?")
# Times such as 2001.0833, for months, are evenly spaced only to their rounding.
_OFF_STEP = 0.02
_FIRST_YEAR, _LAST_YEAR = 1800, 2200
RENUMBER = "If the times follow each other without a break, number them 1, 2, 3."


def _read_text(levels: pd.Index, rows: np.ndarray, name: object) -> pd.Index:
    text = [spelling(level).strip() for level in levels]
    if all(re.fullmatch(r"-?\d+", value) for value in text):
        return pd.Index([int(value) for value in text])
    if all(re.fullmatch(r"\d{4}-?[Qq][1-4]", value) for value in text):
        return pd.PeriodIndex(text, freq="Q")
    dates = pd.to_datetime(
        pd.Index([value if _ISO_DATE.fullmatch(value) else None for value in text]),
        format="ISO8601",
        errors="coerce",
        utc=True,
    )
    unread = np.asarray(dates.isna())
    if unread.any():
        raise BadRows(
            f"The time {name!r} is text whose order is ambiguous in "
            f"{count(int(rows[unread].sum()), 'row')}, such as {text[int(np.argmax(unread))]!r}. "
            "Convert it with pd.to_datetime(..., format=...), or write dates as 2024-01-31."
        )
    return dates


def _levels(series: pd.Series) -> tuple[Ints, pd.Index]:
    """Codes, and the distinct dates, periods or whole numbers that they stand for."""
    codes, uniques = pd.factorize(series)
    levels = pd.Index(np.asarray(uniques, object))
    codes, levels = without_missing_labels(codes, levels, series.name)
    if not all(
        isinstance(level, datetime.date | datetime.timedelta | pd.Period) for level in levels
    ):
        rows = np.bincount(codes[codes >= 0], minlength=len(levels))
        levels = _read_text(levels, rows, series.name)
    return codes, levels


def to_times(series: pd.Series) -> Floats:
    """Numbers in the order of the times, with NaN where one is missing."""
    if is_numeric(series):
        return to_floats(series, "The time")
    if isinstance(series.dtype, pd.CategoricalDtype) and series.cat.ordered:
        return np.where(series.isna(), np.nan, series.cat.codes)
    codes, levels = _levels(series)
    return np.append(pd.factorize(levels, sort=True)[0].astype(float), np.nan)[codes]


def _distinct(times: pd.Series) -> tuple[Ints, pd.Index]:
    """Codes, and the distinct times as numbers, dates, periods or ordered categories."""
    if isinstance(times.dtype, pd.CategoricalDtype):
        levels, ordered = times.cat.categories, times.cat.ordered
        if is_numeric(levels.to_series()) and (not ordered or levels.is_monotonic_increasing):
            times = times.astype(float)
        elif ordered:
            return times.cat.codes.to_numpy(), pd.CategoricalIndex(levels, dtype=times.dtype)
    if is_numeric(times):
        values = to_floats(times, "The time")
        codes, levels = pd.factorize(np.where(np.isinf(values), np.nan, values))
        return codes, pd.Index(levels)
    codes, levels = _levels(times)
    if levels.inferred_type in ("date", "datetime", "datetime64"):
        levels = pd.DatetimeIndex(levels).tz_localize(None)
    return codes, levels.infer_objects()


def _packed_dates(values: Floats) -> pd.DatetimeIndex:
    """From numbers such as 20201231, with NaT for any other."""
    text = pd.Index([f"{value:.0f}" if value >= 1e7 else "" for value in values])
    return pd.DatetimeIndex(pd.to_datetime(text, format="%Y%m%d", errors="coerce"))


@dataclass(frozen=True)
class _YearCode:
    """Numbers that are a year followed by the `digits` of a part of it, which has so many `parts`.

    They may have a `point` between the two, as 2019.4 has.
    """

    digits: int
    parts: int
    point: bool

    def split(self, values: Floats) -> tuple[Floats, Floats]:
        return np.divmod(np.round(values * 10 ** (self.digits * self.point), 2), 10**self.digits)

    @classmethod
    def of(cls, values: Floats, name: object) -> "_YearCode | None":
        """That of quarters or of months, if these are such codes and run over the turn of a
        year."""
        point = bool((values != np.round(values)).any())
        for code in [cls(1, 4, point), cls(2, 12, point), *[cls(2, 53, False)] * (not point)]:
            year, part = code.split(values)
            is_code = (year >= _FIRST_YEAR) & (year <= _LAST_YEAR)
            is_code &= np.isin(part, np.arange(1, code.parts + 1))
            is_span = (part == (year + 1) % 100).all()  # as 201920 is, whose step is a year anyway
            if not is_code.all() or np.ptp(year) == 0 or np.ptp(part) == 0 or is_span:
                continue
            if code.parts == 53 or len(np.unique(part)) == part.max() < code.parts:
                raise InputError(
                    f"The time {name!r} looks like a year followed by a week, a term or another "
                    f"part of it, as in {values[0]:.10g}, and it is not clear how many of those a "
                    f"year has. Convert it to dates. {RENUMBER}"
                )
            return code
        return None


@dataclass(frozen=True)
class Clock:
    """Counts periods of one `step` from `start`. The step is the longest that all times share.

    Attributes
    ----------
    by_month
        Whether dates count months. They do if no two fall in one month.
    workdays
        For daily dates that skip the same days of every week, the days from Monday on that count.
    categories
        Ordered categories, which are one period each.
    code, is_packed
        How numbers stand for quarters or months, as 20194 and 202012 do; or whether they stand
        for days, as 20201231 does.
    """

    start: float = 0.0
    step: float = 1.0
    by_month: bool = False
    workdays: tuple[bool, ...] | None = None
    categories: pd.Index | None = None
    code: _YearCode | None = None
    is_packed: bool = False

    @classmethod
    def of(cls, times: pd.Series) -> "Clock":
        """It warns if nobody has most of its periods, since the step is then hardly the user's."""
        levels = _distinct(times)[1]
        if isinstance(levels, pd.CategoricalIndex):
            return cls(categories=levels.categories)
        clock = cls._unit_of(levels, times.name)
        ticks = np.unique(clock._ticks(levels))
        if len(ticks) < 2:
            return clock
        gaps = np.diff(ticks)
        if (gaps == np.round(gaps)).all():
            step = float(np.gcd.reduce(gaps.astype(np.int64)))
        else:
            step = gaps.sum() / np.round(gaps / gaps.min()).sum()
        if (span := round(gaps.sum() / step) + 1) > 2 * len(ticks):
            warn(
                f"The time {times.name!r} has {len(ticks):,} distinct values, which are spread "
                f"over {span:,} of its shortest steps. A period that nobody has counts as a gap. "
                + RENUMBER
            )
        return replace(clock, start=ticks[0], step=step)

    @classmethod
    def _unit_of(cls, levels: pd.Index, name: object) -> "Clock":
        """One that reads these times, and whose start and step are yet to be found."""
        clock = cls()
        if levels.dtype.kind in "if" and len(levels):
            values = levels.to_numpy(float)
            in_range = values.min() / 1e4 >= _FIRST_YEAR and values.max() / 1e4 <= _LAST_YEAR
            if not in_range or _packed_dates(values).hasnans:
                return cls(code=_YearCode.of(values, name))
            clock, levels = cls(is_packed=True), _packed_dates(values)
        if not isinstance(levels, pd.DatetimeIndex):
            return clock
        dates = levels.unique()
        is_regular = dates.day.nunique() == 1 or dates.is_month_end.all() or len(dates) > 5
        if is_regular and (12 * dates.year + dates.month).is_unique:
            return replace(clock, by_month=True)
        used = np.isin(np.arange(7), dates.day_of_week)
        is_daily = (dates - dates.normalize()).nunique() == 1 and 1 < used.sum() < 7
        if is_daily and (used.sum() >= 5 or not used[5:].any()):
            days = used if used.sum() >= 5 else np.arange(7) < 5
            return replace(clock, workdays=tuple(map(bool, days)))
        return clock

    def _ticks(self, levels: pd.Index) -> Floats:
        if self.categories is not None:
            at = self.categories.get_indexer(np.asarray(levels, object))
            return np.where(at < 0, np.nan, at)
        if self.code is not None:
            year, part = self.code.split(levels.to_numpy(float))
            return year * self.code.parts + part
        if self.is_packed:
            levels = _packed_dates(levels.to_numpy(float))
        if isinstance(levels, pd.DatetimeIndex):
            if self.by_month:
                return np.asarray(12 * levels.year + levels.month, float)
            if self.workdays is not None:
                days = levels.to_numpy().astype("datetime64[D]")
                is_off = ~np.is_busday(days, self.workdays)
                return np.busday_count(np.datetime64(0, "D"), days, self.workdays) - is_off / 2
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
                f"The time {times.name!r} is not evenly spaced: {first_label(off, levels)} falls "
                f"between periods. {RENUMBER}"
            )
        return np.append(np.round(steps), np.nan)[codes]


def period_numbers(periods: pd.Index) -> Ints:
    """Numbers whose differences are the lags between these sorted periods.

    Plain whole numbers, such as years, count themselves. Labels that are no times count in order.
    """
    times = periods.to_series()
    try:
        to_times(times)
    except BadRows:
        return np.arange(len(periods))
    clock = Clock.of(times)
    is_plain = periods.dtype.kind in "iu" and clock.code is None and not clock.is_packed
    return periods.to_numpy() if is_plain else clock.periods(times).astype(np.int64)


class Neighbours:
    """Finds the row of the same `group` some periods away. A gap has none.

    Parameters
    ----------
    group, period
        By row, with −1 and NaN where they are missing.
    names
        Those of the group and of the time, for messages.
    index
        The rows' labels.
    original
        Under frequency weights, the row of which each is a copy.
    is_checked
        Whether to `check_spacing`. Rows to predict may be as far apart as they like.
    """

    def __init__(
        self,
        group: Ints,
        period: Floats,
        names: tuple[str, str],
        index: pd.Index,
        original: Ints | None = None,
        is_checked: bool = True,
    ) -> None:
        self._is_checked = is_checked
        is_first = np.ones(len(group), bool)
        if original is not None:
            is_first[1:] = np.diff(original) != 0
        self._first = np.flatnonzero(is_first)[np.cumsum(is_first) - 1]
        self._known = np.flatnonzero((group >= 0) & ~np.isnan(period) & is_first)
        self._group, self._names = group[self._known].astype(np.int64), names
        self._periods, self._period = np.unique(period[self._known], return_inverse=True)
        self._keys = pd.Index(self._group * len(self._periods) + self._period)
        if not self._keys.is_unique:
            again = self._keys.duplicated()
            raise BadRows(
                f"A {names[0]} has more than one row at one time in "
                f"{count(int(again.sum()), 'case')}, such as row "
                f"{first_label(again, index[self._known])}, so its lag is not defined. Lags go "
                f"within the first fe() term, which is {names[0]!r}. Put first the term whose past "
                "you mean, and keep one row of it for each period, as main_job=True does."
            )

    def back(self, periods: int, what: str) -> Ints:
        """Each row's row so many periods before, or −1. `what` names the lag."""
        wanted = pd.Index(self._periods).get_indexer(self._periods - periods)[self._period]
        found = self._keys.get_indexer(self._group * len(self._periods) + wanted)
        lacks = (wanted < 0) | (found < 0)
        if self._is_checked and 2 * lacks.sum() > len(lacks):
            group, period = np.divmod(np.sort(self._keys), len(self._periods))
            check_spacing(group, self._periods[period], periods, self._names, what)
        rows = np.full(len(self._first), -1)
        rows[self._known] = np.where(lacks, -1, self._known[found])
        return rows[self._first]


def check_spacing(
    group: Ints, period: Floats, periods: int, names: tuple[str, str], what: str
) -> None:
    """Say so if each group keeps a slower calendar of its own, as firms do in their fiscal years.

    The rows are sorted by `group` and `period`. `what` needs those that are `periods` apart. It is
    refused if there are none, and otherwise gets a warning.
    """
    gaps = np.diff(period)[np.diff(group) == 0]
    gaps = gaps[gaps > 0]
    if not len(gaps) or np.mean(gaps > abs(periods)) <= 0.5 or periods == 0:
        return
    text = (
        f"In {np.mean(gaps > abs(periods)):.0%} of cases, the next row of a {names[0]} is over "
        f"{count(abs(periods), 'period')} of {names[1]!r} away, typically {np.median(gaps):,.0f}, "
        f"so {what} finds a gap there. This happens when they keep different calendars, as with "
        "fiscal years that end in different months. Make a column of the fiscal year, or of the "
        "wave, and pass that as time=."
    )
    if (gaps > abs(periods)).all():
        raise BadRows(text)
    warn(text)

"""Checked numbers: outcomes, covariates, weights and times."""

import datetime
import re
import string

import numpy as np
import pandas as pd
from pandas.api import types

from netreg._errors import BadRows, ColumnNotice, Flaw, InputError, count, warn
from netreg._types import Bools, Floats, Ints

_NUMBER_AS_TEXT = re.compile(
    r"\s*[-+(−]?\s*[$€£¥]?\s*-?[\d.,'  ]*\d[\d.,]*(?:[eE][-+]?\d+)?\s*[$€£¥%)]?\s*"
)
_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_STATA_MISSING = [
    f"{' ' * pad}.{letter}" for letter in ("", *string.ascii_lowercase) for pad in range(13)
]
_ISO_DATE = re.compile(r"\d{4}-\d{2}(-\d{2}([T ].*)?)?")


def is_numeric(series: pd.Series) -> bool:
    if series.dtype == object:
        return types.infer_dtype(series, skipna=True) in _NUMERIC_OBJECTS
    return types.is_numeric_dtype(series.dtype) and not types.is_complex_dtype(series.dtype)


def looks_numeric(levels: pd.Index) -> bool:
    """Whether nearly all of these text values are numbers in some spelling."""
    sample = levels[:: max(1, len(levels) // 500)]
    hits = sum(_NUMBER_AS_TEXT.fullmatch(str(value)) is not None for value in sample)
    return len(sample) > 0 and hits >= 0.8 * len(sample)


def is_dates(series: pd.Series) -> bool:
    """Dates, times of day or durations, in any dtype."""
    if series.dtype == object:
        return types.infer_dtype(series, skipna=True) in ("date", "datetime", "time", "timedelta")
    return series.dtype.kind in "mM"


def stata_markers(levels: pd.Index) -> Bools:
    """Which of these labels are ``.`` or ``.a`` to ``.z``, Stata's missing values."""
    if levels.dtype != object and not types.is_string_dtype(levels.dtype):
        return np.zeros(len(levels), bool)
    if levels.inferred_type != "string":  # such as pandas' own objects for them
        levels = levels.map(str)
    return np.asarray(levels.isin(_STATA_MISSING))


def drop_levels(codes: Ints, levels: pd.Index, gone: Bools) -> tuple[Ints, pd.Index]:
    """The rows of the levels that are `gone` become missing, which is −1."""
    if not gone.any():
        return codes, levels
    return np.append(np.where(gone, -1, np.cumsum(~gone) - 1), -1)[codes], levels[~gone]


def without_markers(codes: Ints, levels: pd.Index, name: object) -> tuple[Ints, pd.Index]:
    markers = stata_markers(levels)
    if markers.any() and (rows := int(np.append(markers, False)[codes].sum())):
        text = (
            f"{name!r} has Stata's missing values in {count(rows, 'row')}, such as "
            f"{str(levels[markers][0]).strip()!r}. They count as missing. To say so yourself, read "
            "the file with na_values=."
        )
        warn(ColumnNotice(Flaw.STATA_MARKERS, name, text))
    return drop_levels(codes, levels, markers)


def text_error(series: pd.Series, role: str, alternative: str = "") -> InputError:
    present = series.dropna()
    if is_dates(series):
        return BadRows(
            f"{role} {series.name!r} holds dates or durations ({count(len(present), 'row')}, such "
            f"as {present.iloc[0]}). Convert it to a number, in the unit that you "
            f"mean{alternative}."
        )
    unreadable = present[pd.to_numeric(present.astype(str), errors="coerce").isna()]
    detail = (
        f"{count(len(unreadable), 'row')} cannot be read as a number, such as "
        f"{unreadable.iloc[0]!r}"
        if len(unreadable)
        else f"{count(len(present), 'row')}, such as {present.iloc[0]!r}"
    )
    return BadRows(
        f"{role} {series.name!r} is stored as text or categories: {detail}. Convert it with "
        "pd.to_numeric, or read the file with the right decimal=, thousands= and na_values="
        f"{alternative}."
    )


def to_floats(series: pd.Series, role: str) -> Floats:
    """A fresh array, with NaN where a value is missing."""
    if isinstance(series.dtype, pd.CategoricalDtype) and is_numeric(
        series.cat.categories.to_series()
    ):
        series = series.astype(float)
    if not is_numeric(series):
        if series.isna().all():
            return np.full(len(series), np.nan)
        raise text_error(series, role)
    if isinstance(series.dtype, np.dtype) and series.dtype != object:
        return np.array(series, dtype=float)
    if series.dtype == object:
        return np.array(series.where(series.notna(), np.nan), dtype=float)
    return series.to_numpy(dtype=float, na_value=np.nan, copy=True)


def first_label(flagged: Bools, index: pd.Index) -> str:
    return repr(index[[int(np.argmax(flagged))]].tolist()[0])


def check_finite(values: Floats, name: str, keep: Bools, index: pd.Index) -> None:
    infinite = np.isinf(values) & keep
    if infinite.any():
        raise BadRows(
            f"{name!r} is infinite in {count(int(infinite.sum()), 'row')}, such as row "
            f"{first_label(infinite, index)}, where it is {values[infinite][0]}. The usual causes "
            "are log(0) and division by zero. Drop those rows, or set them to NaN."
        )


def check_positive(weights: Floats, name: str, keep: Bools, index: pd.Index) -> None:
    bad = (weights <= 0) & keep
    if bad.any():
        raise BadRows(
            f"The weights {name!r} are zero or negative in {count(int(bad.sum()), 'row')}, such as "
            f"row {first_label(bad, index)}, with {weights[bad][0]:g}. Weights must be positive: "
            "drop those rows."
        )


def _read_text_times(levels: pd.Index, rows: np.ndarray, name: object) -> pd.Index:
    text = [str(level).strip() for level in levels]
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


def to_times(series: pd.Series) -> Floats:
    """Numbers in the order of the times, with NaN where one is missing."""
    if is_numeric(series):
        return to_floats(series, "The time")
    if isinstance(series.dtype, pd.CategoricalDtype) and series.cat.ordered:
        return np.where(series.isna(), np.nan, series.cat.codes)
    codes, levels = time_levels(series)
    return np.append(pd.factorize(levels, sort=True)[0].astype(float), np.nan)[codes]


def time_levels(series: pd.Series) -> tuple[Ints, pd.Index]:
    """Codes, and the distinct dates, periods or whole numbers that they stand for."""
    codes, uniques = pd.factorize(series)
    codes, levels = without_markers(codes, pd.Index(np.asarray(uniques, object)), series.name)
    if not all(
        isinstance(level, datetime.date | datetime.timedelta | pd.Period) for level in levels
    ):
        rows = np.bincount(codes[codes >= 0], minlength=len(levels))
        levels = _read_text_times(levels, rows, series.name)
    return codes, levels

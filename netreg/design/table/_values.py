"""Checked numbers: outcomes, covariates and weights."""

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


def spelling(value: object) -> str:
    """As text. Bytes, as SAS files give them, are read one character each, without padding."""
    return value.decode("latin-1").rstrip("\0") if isinstance(value, bytes) else str(value)


def spellings(levels: pd.Index) -> pd.Index:
    if levels.inferred_type == "string":
        return levels
    return pd.Index(list(map(spelling, levels)), dtype=object)


def _is_text(levels: pd.Index) -> bool:
    return levels.dtype == object or types.is_string_dtype(levels.dtype)


def is_numeric(series: pd.Series) -> bool:
    if series.dtype == object:
        return types.infer_dtype(series, skipna=True) in _NUMERIC_OBJECTS
    return types.is_numeric_dtype(series.dtype) and not types.is_complex_dtype(series.dtype)


def looks_numeric(levels: pd.Index) -> bool:
    """Whether nearly all of these text values are numbers in some spelling."""
    sample = levels[:: max(1, len(levels) // 500)]
    hits = sum(_NUMBER_AS_TEXT.fullmatch(spelling(value)) is not None for value in sample)
    return len(sample) > 0 and hits >= 0.8 * len(sample)


def is_dates(series: pd.Series) -> bool:
    """Dates, times of day or durations, in any dtype."""
    if series.dtype == object:
        return types.infer_dtype(series, skipna=True) in ("date", "datetime", "time", "timedelta")
    return series.dtype.kind in "mM"


def stata_markers(levels: pd.Index) -> Bools:
    """Which of these labels are ``.`` or ``.a`` to ``.z``, Stata's missing values."""
    if not _is_text(levels):
        return np.zeros(len(levels), bool)
    return np.asarray(spellings(levels).isin(_STATA_MISSING))  # or pandas' own objects for them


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
            f"{spelling(levels[markers][0]).strip()!r}. They count as missing. To say so yourself, "
            "read the file with na_values=."
        )
        warn(ColumnNotice(Flaw.STATA_MARKERS, name, text))
    return drop_levels(codes, levels, markers)


def without_missing_labels(codes: Ints, levels: pd.Index, name: object) -> tuple[Ints, pd.Index]:
    """Blank text, blank bytes and Stata's dots become missing."""
    if _is_text(levels) and len(levels):
        codes, levels = drop_levels(codes, levels, np.asarray(spellings(levels).str.strip() == ""))
    return without_markers(codes, levels, name)


def text_error(series: pd.Series, role: str, alternative: str = "") -> InputError:
    present = series.dropna()
    if is_dates(series):
        return BadRows(
            f"{role} {series.name!r} holds dates or durations ({count(len(present), 'row')}, such "
            f"as {present.iloc[0]}). Convert it to a number, in the unit that you "
            f"mean{alternative}."
        )
    unreadable = present[
        pd.to_numeric(present.astype(object).map(spelling), errors="coerce").isna()
    ]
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
    if isinstance(series.dtype, pd.ArrowDtype) and types.is_bool_dtype(series.dtype):
        series = series.astype("boolean")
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

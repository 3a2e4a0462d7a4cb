"""A column of the user's table as a formula's code sees it. A missing value changes no type."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from pandas.api import types

from netreg._errors import ColumnNotice, Flaw, warn
from netreg._types import Bools, Floats
from netreg.design.table._values import (
    is_dates,
    is_numeric,
    looks_numeric,
    spellings,
    stata_markers,
    text_error,
    to_floats,
    without_missing_labels,
)

# Text with more distinct numbers than the first may be a misread number, and with more than the
# second it is one.
_FEW_NUMBERS, _MANY_NUMBERS = 12, 50
_NOT_AVAILABLE = ("na", "n/a", "#n/a", "nan", "null", "none", "<na>", "-")


def _kind(series: pd.Series) -> Literal["integer", "boolean", "float", "other"]:
    if isinstance(series.dtype, pd.CategoricalDtype) or not is_numeric(series):
        return "other"
    inferred = types.infer_dtype(series, skipna=True) if series.dtype == object else ""
    if inferred == "boolean" or types.is_bool_dtype(series.dtype):
        return "boolean"
    return "integer" if inferred == "integer" or types.is_integer_dtype(series.dtype) else "float"


def _labels(series: pd.Series) -> pd.Series:
    """Text as objects, or categories, without blanks and without Stata's missing values."""
    is_category = isinstance(series.dtype, pd.CategoricalDtype)
    if is_category:
        codes, levels = series.cat.codes.to_numpy(), series.cat.categories
    else:
        codes, uniques = pd.factorize(series)
        levels = pd.Index(np.asarray(uniques, object), dtype=object, tupleize_cols=False)
    codes, levels = without_missing_labels(codes, levels, series.name)
    if is_category:
        return pd.Series(pd.Categorical.from_codes(codes, levels, series.cat.ordered))
    return pd.Series(np.append(levels.to_numpy(), np.array([None]))[codes], dtype=object)


@dataclass(frozen=True)
class FormulaColumn:
    """`values` are floats for any `kind` of number. `source` is the column as it came."""

    source: pd.Series
    kind: str
    values: pd.Series
    missing: Bools

    @classmethod
    def of(cls, series: pd.Series) -> "FormulaColumn":
        kind = _kind(series)
        if kind != "other":
            values = pd.Series(to_floats(series, "The column"), copy=False)
        else:
            is_time = series.dtype.kind in "mM" or isinstance(series.dtype, pd.PeriodDtype)
            values = series if is_time else _labels(series)
        return cls(series, kind, values.rename(series.name), values.isna().to_numpy())

    @property
    def is_huge(self) -> bool:
        """Whether floats would round these whole numbers."""
        return self.kind == "integer" and bool(self.values.abs().max() > 2.0**53)

    def native(self, fill: bool) -> pd.Series:
        """Integers and truth values as such. If some are missing, only where it may `fill` them."""
        if self.kind not in ("integer", "boolean") or (self.missing.any() and not fill):
            return self.values
        if self.kind == "boolean":
            return self.values == 1
        if not self.is_huge:
            return self.values.fillna(0).astype(np.int64)
        return pd.Series(self.source.astype(object).where(~self.missing, 0).tolist())

    def rounded(self, rounding: Floats) -> "FormulaColumn":
        return FormulaColumn(self.source, self.kind, self.values + rounding, self.missing)


def check_bare_covariate(series: pd.Series) -> None:
    """Catch dates and misread numbers, which would become dummies."""
    name = series.name
    if isinstance(series.dtype, pd.CategoricalDtype) or is_numeric(series):
        return
    if is_dates(series):
        raise text_error(series, "The covariate", f", or write C({name}) for dummies")
    if isinstance(series.dtype, pd.PeriodDtype):
        warn(
            f"The covariate {name!r} holds periods, which become dummies. Write C({name}) if meant."
        )
        return
    levels = pd.Index(np.asarray(series.dropna().unique(), object), dtype=object)
    if levels.empty:
        return
    spelling = spellings(levels).astype(object).str.strip().str.lower()
    markers = stata_markers(levels) | spelling.isin(_NOT_AVAILABLE)
    if not looks_numeric(numbers := levels[~markers & (spelling != "")]):
        return
    dummies = f"{len(levels) - 1:,} dummies. If you mean that, write fe({name}) or C({name})"
    if markers.any() or len(numbers) > _MANY_NUMBERS:
        raise text_error(series, "The covariate", f"; as it stands it would become {dummies}")
    if len(numbers) > _FEW_NUMBERS:
        text = f"The covariate {name!r} is numbers stored as text, and becomes {dummies}."
        warn(ColumnNotice(Flaw.NUMBERS_AS_TEXT, name, text))

"""One side of a formula on a table: first which rows it lacks, then its columns for a sample."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from netreg._caching import cached_property
from netreg._errors import InputError, NetregError, collecting, count
from netreg._memory import require_memory
from netreg._types import Bools, Floats
from netreg.design.formula._engines import TermList, code_columns, read_terms
from netreg.design.formula._factor_code import column_named
from netreg.design.formula._factor_values import Categories, FactorValue
from netreg.design.formula._factors import FactorReader
from netreg.design.formula._formula import blank_quotes, is_name, names_in, split, unquote
from netreg.design.formula._traits import ColumnTraits
from netreg.design.table._table import UserTable
from netreg.design.table._values import (
    check_finite,
    is_numeric,
    looks_numeric,
    text_error,
    to_floats,
)
from netreg.linalg._columns import Columns

_UNKNOWN_NAME = re.compile(r"name '([^']+)' is not defined")
_FORMULA = "the formula"
_ROWS_FOR_ROUNDING = 200_000

# A factor's code, and which of its categories: ``i()`` may have two.
CategoryKey = tuple[str, int]


@dataclass(frozen=True)
class Coding:
    """What a fit has learned of one side, so that other rows get the same columns.

    `levels` is None until they are known. A `plain` side is numeric columns as they stand.
    """

    states: dict[str, Any] = field(default_factory=dict)
    levels: Mapping[CategoryKey, pd.Index] | None = None
    plain: bool = False


@dataclass(frozen=True)
class Evaluated:
    """The columns for some rows."""

    columns: Columns
    traits: ColumnTraits
    coding: Coding

    @cached_property
    def values(self) -> Floats:
        """As a dense array, in column-major order."""
        return self.columns.dense()

    @property
    def names(self) -> tuple[str, ...]:
        return self.traits.names


def _explain(error: Exception, table: UserTable, text: str, place: str) -> InputError:
    for name in re.findall(r"[^\W\d][\w.]*\.\w+", blank_quotes(text)):
        if name in table.columns and isinstance(error, NameError | AttributeError):
            return InputError(
                f"The column {name!r} has a dot in its name, which Python reads as an attribute. "
                f"Write it in backticks, as `{name}`, or as Q({name!r})."
            )
    # An engine may raise its own NameError, which gives the name only in its text.
    if isinstance(error, NameError) and (unknown := _UNKNOWN_NAME.search(str(error))):
        found = table.unknown(column_named(unknown[1]))
        return found if place == _FORMULA else InputError(f"In {place}={text!r}: {found}")
    for name in (
        names_in(text) if isinstance(error, TypeError | AttributeError | ValueError) else ()
    ):
        if table.has(name) and not is_numeric(series := table.column(name)):
            is_wrapped = re.search(rf"\b[Ci]\(\s*`?{re.escape(name)}`?\s*[,)]", text)
            if not is_wrapped and looks_numeric(pd.Index(series.dropna().unique())):
                return text_error(series, "The column")
    # The engine's text is shown to the user, without its colours. Nothing is decided by it.
    reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).strip()
    reason = reason.replace("the provided levels", "the levels in the rows that are fitted")
    return InputError(f"Cannot evaluate {re.sub(r'^[01] [+] ', '', text)!r} in {place}: {reason}")


@contextmanager
def explaining(table: UserTable, text: str, place: str = _FORMULA) -> Iterator[None]:
    try:
        yield
    except (NetregError, MemoryError):
        raise
    except Exception as error:  # a formula runs the user's code, which can raise anything
        raise _explain(error, table, text, place) from error


def _check_size(terms: TermList, factors: Mapping[str, FactorValue], n: int) -> None:
    """Refuse dummies whose cross products would exhaust memory, before any is coded."""
    categories = [found for value in factors.values() for found in value.categories]
    if categories:
        total = int(
            sum(np.prod([float(factors[code].width) for code in own]) for own in terms.codes)
        )
        widest = max(categories, key=lambda found: len(found.levels))
        absorbed = widest.name if is_name(widest.name) else "a column made from it"
        require_memory(
            8.0 * 6 * total * (min(n, total) + total),
            f"A matrix of {count(n, 'row')} by {total:,} dummies",
            f"{widest.name!r} has {count(len(widest.levels), 'level')}: absorb it with "
            f"fe({absorbed}).",
        )


class PlainSide:
    """Numeric columns as they stand, which need no engine."""

    def __init__(self, table: UserTable, names: list[str], role: str) -> None:
        self._names, self._index = names, table.index
        self._values = np.empty((len(table), len(names)), order="F")
        for j, name in enumerate(names):
            self._values[:, j] = to_floats(table.column(name), role)
        with np.errstate(all="ignore"):
            sums = self._values.sum(axis=0)
        self._suspects = {names[j]: self._values[:, j] for j in np.flatnonzero(~np.isfinite(sums))}
        self.present = {name: ~np.isnan(values) for name, values in self._suspects.items()}
        self.categories: dict[CategoryKey, Categories] = {}

    def check_finite(self, rows: Bools) -> None:
        for name, values in self._suspects.items():
            check_finite(values, name, rows, self._index)

    def encode(self, rows: Bools) -> Evaluated:
        values = self._values if rows.all() else np.asfortranarray(self._values[rows])
        traits = ColumnTraits.of_numbers(self._names, values)
        return Evaluated(Columns.of(values), traits, Coding(plain=True))


class Side:
    """`present` marks the rows that have every factor, under the reason for dropping the others."""

    def __init__(
        self, reader: FactorReader, text: str, coding: Coding, reason: str, drop_intercept: bool
    ) -> None:
        self._reader, self._text, self._coding = reader, text, coding
        self._drop_intercept = drop_intercept
        with explaining(reader.table, text):
            self._terms = read_terms(text, reader.engine)
            self._factors = self._read(reader)
        missing = np.zeros(len(reader.table), bool)
        for value in self._factors.values():
            missing |= value.missing
        self.present = {reason: ~missing}
        self.categories = {
            (code, k): found
            for code, value in self._factors.items()
            for k, found in enumerate(value.categories)
        }

    def _read(self, reader: FactorReader) -> dict[str, FactorValue]:
        known = self._coding.levels or {}
        return {
            code: reader.read(tree, (code, 0) in known) for code, tree in self._terms.trees.items()
        }

    def check_finite(self, rows: Bools) -> None:
        for code, value in self._factors.items():
            for column in value.numbers.values():
                check_finite(column, code, rows, self._reader.table.index)

    def _coded(
        self,
        factors: Mapping[str, FactorValue],
        levels: Mapping[CategoryKey, pd.Index],
        rows: Bools,
    ) -> tuple[Columns, ColumnTraits]:
        chosen, n = {}, int(np.count_nonzero(rows))
        for code, value in factors.items():
            value = value.take(rows)
            if any((code, k) not in levels for k in range(len(value.categories))):
                raise InputError(f"{code} was numeric in the fit, and is text or categories here.")
            categories = tuple(c.among(levels[code, k]) for k, c in enumerate(value.categories))
            chosen[code] = replace(value, categories=categories)
        _check_size(self._terms, chosen, n)
        with explaining(self._reader.table, self._text), np.errstate(all="ignore"):
            return code_columns(self._terms, chosen, n, self._reader.engine, self._drop_intercept)

    def _rounding(
        self, columns: Columns, levels: Mapping[CategoryKey, pd.Index], rows: Bools
    ) -> Floats | None:
        """How inputs of 32 bits move the columns, found by moving them."""
        if (reader := self._reader.with_rounding_errors()) is None:
            return None
        try:
            with collecting():
                moved = self._read(reader)
        except ValueError:  # as when a spline's bound is passed, so go by the columns' own sizes
            return np.diag(columns.gram(None)[1] / columns.shape[0] * 2.0**-48)
        factors = {k: replace(v, numbers=moved[k].numbers) for k, v in self._factors.items()}
        step, some = 1 + columns.shape[0] // _ROWS_FOR_ROUNDING, np.zeros(len(rows), bool)
        some[np.flatnonzero(rows)[::step]] = True
        values = columns.take(some[rows]).dense()
        errors = self._coded(factors, levels, some)[0].dense() - values
        # A comparison that flips is no rounding error of its column.
        errors[~(np.abs(errors) <= 0.01 * np.abs(values).max(axis=0))] = 0
        return errors.T @ errors / len(errors)

    def encode(self, rows: Bools) -> Evaluated:
        """Levels that the coding does not fix are those in these rows."""
        levels = self._coding.levels
        if levels is None:
            levels = {key: found.used(rows) for key, found in self.categories.items()}
        columns, traits = self._coded(self._factors, levels, rows)
        traits = replace(traits, rounding=self._rounding(columns, levels, rows))
        return Evaluated(columns, traits, Coding(self._reader.states, levels))


def _plain_names(text: str) -> list[str]:
    return list(dict.fromkeys(unquote(term) for _, term in list(split(text, "+-"))[1:]))


def is_plain(table: UserTable, text: str, drop_intercept: bool) -> bool:
    """Whether the covariates are numeric columns as they stand."""
    start, *terms = split(text, "+-")
    if not (drop_intercept or start[1] == "0"):
        return False
    if not all(sign == "+" and is_name(term) for sign, term in terms):
        return False
    columns = [table.column(name) for name in _plain_names(text)]
    known = all(len(column) or column.dtype != object for column in columns)
    numeric = all(is_numeric(c) and types.infer_dtype(c) != "boolean" for c in columns)
    return known and numeric


Readers = Callable[[dict[str, Any]], FactorReader]


def read_covariates(
    table: UserTable, readers: Readers, text: str, drop_intercept: bool, coding: Coding | None
) -> PlainSide | Side:
    """`text` starts with its intercept, 0 or 1. `readers` makes a reader with given states."""
    if is_plain(table, text, drop_intercept) if coding is None else coding.plain:
        return PlainSide(table, _plain_names(text), "The covariate")
    coding = coding or Coding()
    return Side(readers(dict(coding.states)), text, coding, "covariate", drop_intercept)


def evaluate_one(
    table: UserTable, readers: Readers, text: str, role: str, coding: Coding | None
) -> Evaluated:
    """A single numeric column for all rows, such as the outcome, with NaN where it is missing."""
    if is_name(text):
        values = to_floats(table.column(unquote(text)), role)[:, None]
        traits = ColumnTraits.of_numbers([unquote(text)], values[:0])
        return Evaluated(Columns.of(values), traits, Coding())
    coding = coding or Coding()
    side = Side(readers(dict(coding.states)), f"0 + {text}", coding, text, False)
    present = side.present[text]
    found = side.encode(present)
    if len(found.names) != 1 or side.categories:
        raise InputError(
            f"{role} {text!r} must be one numeric column, but it gives {len(found.names)}. Wrap "
            "arithmetic in I(...), and write a name with spaces in backticks."
        )
    values = np.full((len(table), 1), np.nan)
    values[present] = found.values
    return replace(found, columns=Columns.of(values))

"""Evaluate the outcome, slopes and covariates of a formula, through formulaic or patsy."""

import re
import threading
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from netreg._errors import InputError, NetregError, count
from netreg._memory import require_memory
from netreg._types import Floats
from netreg.design._formula import is_name, names_in, split, unquote
from netreg.design._table import UserTable
from netreg.design._values import is_numeric, looks_numeric, text_error, to_floats

# Text with more distinct numbers than this is a misread number, not a category.
_MAX_NUMERIC_CATEGORIES = 50
_FILTERS = threading.RLock()  # the warning filters are shared by all threads
_UNKNOWN_NAME = re.compile(r"NameError: (?:name '([^']+)'|`([^`]+)`|no data named '([^']+)')")


@dataclass(frozen=True)
class Evaluated:
    """Columns for all rows of a table, NaN where a row is missing, and the engine's own record
    of categories and transforms, which new rows need."""

    values: Floats
    names: tuple[str, ...]
    spec: Any = None


def _plain_column(series: pd.Series) -> pd.Series:
    """The dtypes that both engines read alike."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.cat.remove_unused_categories()
    if is_numeric(series):
        if series.hasnans or not (types.is_integer_dtype(series) or types.is_bool_dtype(series)):
            return pd.Series(to_floats(series, "The column"), name=series.name)
        return series.astype(bool if types.is_bool_dtype(series) else np.int64)
    if types.is_datetime64_any_dtype(series) or types.is_timedelta64_dtype(series):
        return series
    values = series.astype(object)
    return values.where(values.notna() & (values != ""), None)


def _is_wrapped(name: str, text: str) -> bool:
    return (
        re.search(rf"\bC\(\s*(?:Q\(['\"]|`)?{re.escape(name)}(?:['\"]\)|`)?\s*[,)]", text)
        is not None
    )


def check_dummies(frame: pd.DataFrame, text: str) -> None:
    """Catch misread numbers, and dummies that would exhaust memory, before any is built."""
    total, widest, most = 0, "", 0
    for sign, term in split(text, "+-"):
        width = 1
        bare = {unquote(factor) for _, factor in split(term, ":*/")}
        for name in (name for name in names_in(term) if name in frame and sign != "-"):
            series, wrapped = frame[name], _is_wrapped(name, term)
            if not wrapped and (name not in bare or is_numeric(series)):
                continue
            if not wrapped and series.dtype.kind in "mM":
                raise text_error(series, "The covariate")
            levels = pd.Index(series.dropna().unique())
            misread = series.dtype == object and len(levels) > _MAX_NUMERIC_CATEGORIES
            if not wrapped and misread and looks_numeric(levels):
                raise text_error(
                    series,
                    "The covariate",
                    f"; as it stands it would become {len(levels) - 1:,} dummies. If you mean "
                    f"that, write fe({name}) or C({name})",
                )
            width *= len(levels)
            if len(levels) > most:
                widest, most = name, len(levels)
        total += width
    if widest:
        require_memory(
            8.0 * 3 * total * (len(frame) + total),
            f"A matrix of {count(len(frame), 'row')} by {total:,} dummies",
            f"{widest!r} has {count(most, 'level')}: absorb it with fe({widest}).",
        )


def _materialize(
    frame: pd.DataFrame, text: str, scope: dict[str, Any], engine: str, spec: Any
) -> Any:
    if engine == "patsy":
        import patsy

        if spec is None:
            environment = patsy.EvalEnvironment([scope, {"np": np}])
            matrix = patsy.dmatrix(text, frame, environment, return_type="dataframe")
        else:
            matrix = patsy.build_design_matrices([spec], frame, return_type="dataframe")[0]
        return matrix, matrix.design_info
    import formulaic

    with _FILTERS, warnings.catch_warnings():
        warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
        matrix = formulaic.model_matrix(text if spec is None else spec, frame, context=scope)
    if not hasattr(matrix, "columns"):
        raise InputError(f"Cannot read {text!r} as one set of columns.")
    return matrix, matrix.model_spec


def explain(error: Exception, table: UserTable, frame: pd.DataFrame, text: str) -> InputError:
    if unknown := _UNKNOWN_NAME.search(str(error)):
        return table.unknown(next(filter(None, unknown.groups())))
    for name, series in frame.items():
        if series.dtype == object and not _is_wrapped(str(name), text):
            levels = pd.Index(series.dropna().unique())
            if looks_numeric(levels) and re.search(r"TypeError|AttributeError", repr(error)):
                return text_error(series, "The column")
    reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).strip()
    return InputError(f"Cannot evaluate {text.removeprefix('0 + ')!r} in the formula: {reason}")


def engine_frame(table: UserTable, text: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The columns that `text` names, on a positional index, and the other variables."""
    names = [name for name in names_in(text) if table.has(name)]
    columns = {name: _plain_column(table.column(name)) for name in names}
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(table)), copy=False)
    scope = {name: value for name, value in table.scope.items() if name not in columns}
    for name, value in scope.items():  # the frame's index is positional, so theirs must be too
        if isinstance(value, pd.DataFrame) and len(value) == len(table):
            scope[name] = table.reorder(value, name).reset_index(drop=True)
    return frame, scope


def _with_engine(table: UserTable, text: str, engine: str, spec: Any) -> Evaluated:
    frame, scope = engine_frame(table, text)
    if spec is None:
        check_dummies(frame, text)
    try:
        with np.errstate(all="ignore"):
            matrix, spec = _materialize(frame, text, scope, engine, spec)
            values = np.full((len(table), matrix.shape[1]), np.nan, order="F")
            if len(matrix) == len(table):
                values[:] = np.asarray(matrix, float)
            else:
                values[matrix.index.to_numpy()] = np.asarray(matrix, float)
    except (NetregError, MemoryError):
        raise
    except Exception as error:  # a formula runs the user's code, which can raise anything
        raise explain(error, table, frame, text) from error
    return Evaluated(values, tuple(map(str, matrix.columns)), spec)


def evaluate_one(
    table: UserTable, text: str, engine: str, role: str, spec: Any = None
) -> Evaluated:
    """A single numeric column, such as the outcome."""
    if is_name(text):
        values = to_floats(table.column(unquote(text)), role)
        return Evaluated(values[:, None], (unquote(text),))
    result = _with_engine(table, f"0 + {text}", engine, spec)
    if len(result.names) != 1:
        raise InputError(
            f"{role} {text!r} must be one numeric column, but it gives {len(result.names)}. Wrap "
            "arithmetic in I(...), and write a name with spaces in backticks."
        )
    return result


def _names(text: str) -> list[str]:
    return list(dict.fromkeys(unquote(term) for _, term in list(split(text, "+-"))[1:]))


def is_plain(table: UserTable, text: str, drop_intercept: bool) -> bool:
    """Whether the covariates are numeric columns as they stand, which need no engine."""
    start, *terms = split(text, "+-")
    if not (drop_intercept or start[1] == "0"):
        return False
    if not all(sign == "+" and is_name(term) for sign, term in terms):
        return False
    columns = [table.column(name) for name in _names(text)]
    known = all(len(column) or column.dtype != object for column in columns)
    return known and all(is_numeric(c) and not types.is_bool_dtype(c) for c in columns)


def evaluate_covariates(
    table: UserTable, text: str, engine: str, drop_intercept: bool, spec: Any = None
) -> Evaluated:
    """The covariates. `text` starts with its intercept, 0 or 1."""
    if spec is None and is_plain(table, text, drop_intercept):
        names = _names(text)
        values = np.empty((len(table), len(names)), order="F")  # an engine would copy thrice
        for j, name in enumerate(names):
            values[:, j] = to_floats(table.column(name), "The covariate")
        return Evaluated(values, tuple(names))
    result = _with_engine(table, text, engine, spec)
    if drop_intercept and result.names[:1] == ("Intercept",):
        return Evaluated(result.values[:, 1:], result.names[1:], result.spec)
    return result

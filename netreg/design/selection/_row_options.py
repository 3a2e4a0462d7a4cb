"""The options that choose or repeat rows: a subset, frequency weights, and singletons."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import BadRows, InputError, count
from netreg._memory import require_memory
from netreg._types import Bools
from netreg.design.formula._engines import ENGINE_LOCK
from netreg.design.formula._formula import names_in
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.table._table import Copies, Scope, UserTable
from netreg.design.table._values import first_label, to_floats
from netreg.linalg.matrices._grouping import group_count


def _condition(table: UserTable, text: str) -> Any:
    """False where a column that it names is missing."""
    columns = pd.DataFrame({name: table.column(name) for name in names_in(text) if table.has(name)})
    try:
        with ENGINE_LOCK:
            chosen = columns.eval(text, engine="python", local_dict={})
        return chosen & columns.notna().all(axis=1)
    except Exception as error:
        raise InputError(f"subset={text!r} is not a condition on the columns: {error}.") from None


def subset_mask(table: UserTable, subset: Any) -> Bools:
    """From a condition, truth values by row, or as in statsmodels labels of the index."""
    if isinstance(subset, str):
        subset = (table.column(subset) if table.has(subset) else _condition(table, subset)).array
    kind = pd.api.types.infer_dtype(np.asarray(subset, object) if len(subset) < 1000 else subset)
    if kind == "boolean":
        return table.align(subset, "subset").astype("boolean").fillna(False).to_numpy(bool)
    labels = pd.Index(subset)
    if not labels.is_unique or not labels.isin(table.index).all():
        raise InputError(
            "subset must be a condition such as 'year > 2000', True or False for each row, or "
            "distinct labels of the index. For a column of ones and zeros, write 'column == 1'."
        )
    return table.index.isin(labels)


def repeated(table: UserTable, frequencies: Any) -> UserTable:
    """Each row as often as it counts, so that every figure is that of the longer table."""
    times = to_floats(table.resolve(frequencies, "freq_weights"), "freq_weights")
    if (bad := ~(np.isfinite(times) & (times >= 0) & (times == np.round(times)))).any():
        raise BadRows(
            f"freq_weights must be whole numbers, none negative or missing, and are not in "
            f"{count(int(bad.sum()), 'row')}, such as row {first_label(bad, table.index)}. For "
            "other weights, use weights=."
        )
    require_memory(
        8.0 * times.sum() * (len(table.columns) + 12),
        f"Repeating the rows to {times.sum():,.0f}",
        "Use weights=, which gives the same coefficients and effects.",
    )
    row = np.repeat(np.arange(len(table)), np.maximum(times, 1).astype(np.int64))
    if isinstance(table.frame, pd.DataFrame):
        frame = table.frame.iloc[row]
    else:
        import narwhals as nw

        frame = nw.from_native(table.frame, eager_only=True)[row].to_native()
    vectors = {k: table.column(k).array[row] for k in table.scope if table.has(k)}
    longer = UserTable.of(frame, Scope({**table.scope, **vectors}))
    return replace(longer, index=table.index[row], copies=Copies(table, row, times[row] > 0))


def without_singletons(data: CodedRows) -> CodedRows:
    """Drop the rows that are alone at a level, until none is left, as reghdfe does."""
    terms, rows = [term for term in data.terms if term.is_intercept], np.arange(data.nobs)
    while True:
        alone = np.zeros(len(rows), bool)
        for term in terms:
            alone |= group_count(term.codes[rows], term.size)[term.codes[rows]] == 1
        if not alone.any():
            break
        rows = rows[~alone]
    if len(rows) == 0:
        raise InputError("Every row is a singleton, or becomes one, so none is left.")
    return data.narrowed({"singleton": np.bincount(rows, minlength=data.nobs) > 0})

"""The rows that `subset=` asks for."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import InputError
from netreg._types import Bools
from netreg.design.formula._conditions import MATHEMATICS, parse_condition
from netreg.design.formula._expressions import explaining
from netreg.design.formula._formula import names_in
from netreg.design.rows._input import FormulaReader, ModelInput
from netreg.design.table._table import UserTable, is_vector

_KINDS = (
    "subset must be a condition such as 'year > 2000', True or False for each row, a function or "
    "a polars expression that gives those, or distinct labels of the index"
)


def _is_expression(subset: Any) -> bool:
    return type(subset).__module__.startswith("polars") and hasattr(subset, "meta")


def names_in_subset(subset: Any, columns: Iterable[Any]) -> list[Any]:
    """The names that it may read. A function may read any column."""
    if _is_expression(subset):
        return list(subset.meta.root_names())
    if isinstance(subset, str):
        return [subset, *names_in(subset)]
    return list(columns) if callable(subset) else []


def _computed(table: UserTable, subset: Any) -> Any:
    """What a function or a polars expression gives on the user's own table."""
    try:
        if not _is_expression(subset):
            return subset(table.as_given())
        import polars

        frame = table.as_given(names_in_subset(subset, ()))
        frame = frame if isinstance(frame, polars.DataFrame) else polars.DataFrame(frame)
        return frame.select(subset).to_series()
    except InputError:
        raise
    except Exception as error:  # the user's code can raise anything
        raise InputError(f"subset failed on the table: {type(error).__name__}: {error}") from error


def subset_mask(source: ModelInput, subset: Any) -> Bools:
    """For each row of the table. A condition that is missing does not admit its row."""
    table = source.table
    if isinstance(subset, str):
        tree = parse_condition(f"`{subset}`" if table.has(subset) else subset)
        reader = FormulaReader(replace(source, engine="formulaic"), MATHEMATICS).factors({})
        with explaining(table, subset, "subset"):
            return reader.truths(tree) == 1
    if callable(subset) or _is_expression(subset):
        subset = _computed(table.original, subset)
        if _is_expression(subset):
            return subset_mask(source, subset)
    if not is_vector(subset) and not isinstance(subset, tuple | range | set | frozenset):
        raise InputError(f"{_KINDS}; got a {type(subset).__name__}.")
    values = UserTable.series_of(list(subset) if isinstance(subset, set | frozenset) else subset)
    if pd.api.types.infer_dtype(values.dropna()) == "boolean":
        return table.align(subset, "subset").astype("boolean").fillna(False).to_numpy(bool)
    labels = pd.Index(values.tolist() if values.dtype == object else values)
    if not labels.is_unique or not labels.isin(table.index).all():
        raise InputError(f"{_KINDS}. For a column of ones and zeros, pass its name.")
    return np.asarray(table.index.isin(labels))

"""Collect the columns of a lazy table when they are first needed.

A lazy table is a polars LazyFrame, a DuckDB relation, an Arrow dataset, or anything else that
narwhals knows as lazy.
"""

import pickle
import threading
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import InputError

# A later collection must see the columns of any that runs beside it.
_COLLECTING = threading.Lock()


def _is_arrow_dataset(data: Any) -> bool:
    return hasattr(data, "scanner") and hasattr(data, "to_table")


def lazy_columns(data: Any) -> tuple[str, ...] | None:
    """The names of its columns, or None if `data` is not a lazy table."""
    import narwhals as nw

    if _is_arrow_dataset(data):
        return tuple(data.schema.names)
    frame = nw.from_native(data, pass_through=True)
    return tuple(frame.collect_schema().names()) if isinstance(frame, nw.LazyFrame) else None


class LazyTable:
    """The columns that have been collected from a `source`, in the rows' first order.

    A query need not give its rows in the same order twice. So a later column is collected together
    with the earlier ones, and its rows are matched to theirs.

    Parameters
    ----------
    source
    columns_of
        Gives the named columns of an eager table, as pandas Series.
    """

    def __init__(self, source: Any, columns_of: Callable[[Any, str], pd.Series]) -> None:
        self._source, self._columns_of = source, columns_of
        self._held: dict[str, pd.Series] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A connection to a database cannot be pickled, and the copy then has only what is held."""
        try:
            pickle.dumps(self._source)
        except Exception:  # each library has an error of its own for this
            return vars(self) | {"_source": None}
        return vars(self)

    def eager(self, names: list[str]) -> Any:
        """These columns, as a table of the source's own library, in any order of the rows."""
        import narwhals as nw

        try:
            if _is_arrow_dataset(self._source):
                return self._source.to_table(columns=names)
            return nw.from_native(self._source).select(nw.col(*names)).collect().to_native()
        except Exception as error:  # the user's query can raise anything
            why = "it was not pickled" if self._source is None else error
            raise InputError(f"Cannot collect {names} from the lazy table: {why}.") from error

    def collect(self, names: Iterable[str]) -> None:
        with _COLLECTING:
            if not (new := [name for name in dict.fromkeys(names) if name not in self._held]):
                return
            frame = self.eager([*self._held, *new])
            fresh = {name: self._columns_of(frame, name) for name in (*self._held, *new)}
            if self._held and (rows := self._matching(fresh, new)) is not None:
                fresh = {name: fresh[name].iloc[rows].reset_index(drop=True) for name in new}
            self._held = fresh | self._held

    def _matching(self, fresh: dict[str, pd.Series], new: list[str]) -> np.ndarray | None:
        """The fresh row for each of ours, or None if they are in the same order."""
        ours, theirs = (
            pd.util.hash_pandas_object(pd.DataFrame({k: own[k] for k in self._held}), index=False)
            for own in (self._held, fresh)
        )
        if np.array_equal(ours, theirs):
            return None
        first, second = (np.argsort(own.to_numpy(), kind="stable") for own in (ours, theirs))
        if not np.array_equal(ours.iloc[first], theirs.iloc[second]):
            raise InputError(
                f"The lazy table gives other rows than when the model was built, so {new} cannot "
                "be read from it. Its files were rewritten, or it is drawn at random. Collect it, "
                "and build the model again."
            )
        return second[np.argsort(first)]

    def column(self, name: str) -> pd.Series:
        self.collect([name])
        return self._held[name]

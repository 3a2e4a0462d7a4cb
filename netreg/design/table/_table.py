"""Read columns from the user's table or scope, as pandas Series with a positional index."""

import importlib
import pickle
import zlib
from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import InputError, calling_frame, check_integer, count, suggestion
from netreg._types import Floats, Ints
from netreg.design.table._lazy import LazyTable, lazy_columns

_COPY_UP_TO = 100e6  # bytes
_MAX_FRAMES = 10_000
# From the names of a table's columns to the names that will be read.
Needed = Callable[[tuple[Any, ...]], Iterable[Any]]


class Scope(dict[str, Any]):
    """The caller's variables that a formula names. Pickling keeps those that can be pickled."""

    @classmethod
    def capture(cls, names: Iterable[str], eval_env: int | Mapping[str, Any]) -> "Scope":
        if isinstance(eval_env, Mapping):
            spaces: list[Mapping[str, Any]] = [eval_env]
        else:
            check_integer("eval_env, unless it is a mapping,", eval_env, 0, _MAX_FRAMES)
            frame = calling_frame()[0]
            # A subclass's own from_formula is not where the formula was written.
            while frame.f_back is not None and frame.f_code.co_name == "from_formula":
                frame = frame.f_back
            for _ in range(eval_env):
                frame = frame.f_back or frame
            spaces = [frame.f_globals, frame.f_locals]
        wanted = list(names)
        found = {name: space[name] for space in spaces for name in wanted if name in space}
        mutable = (list, dict, set, np.ndarray, pd.Series)
        return cls({k: copy(v) if isinstance(v, mutable) else v for k, v in found.items()})

    def __reduce__(self) -> tuple[Any, ...]:
        modules, values = {}, {}
        for name, value in self.items():
            if isinstance(value, ModuleType):
                modules[name] = value.__name__
                continue
            try:
                values[name] = pickle.dumps(value)
            except (pickle.PicklingError, AttributeError, TypeError):
                continue  # a lambda: predict will say that its name is unknown
        return _restore_scope, (modules, values)


def _restore_scope(modules: dict[str, str], values: dict[str, bytes]) -> Scope:
    imported = {name: importlib.import_module(module) for name, module in modules.items()}
    return Scope(imported | {name: pickle.loads(value) for name, value in values.items()})


def _from_dictionary(column: Any, keeps_order: bool) -> pd.Series:
    """An Arrow dictionary. Its order is that of the rows, unless someone declared it."""
    values = column.to_pandas()
    if keeps_order or column.type.ordered:
        return values
    return values.cat.reorder_categories(values.cat.categories.sort_values())


def _is_dictionary(column: Any) -> bool:
    return hasattr(getattr(column, "type", None), "index_type")


def _from_narwhals(series: Any, keeps_order: bool = False) -> pd.Series:
    """Convert polars without pyarrow, and integers without passing through floats."""
    import narwhals as nw

    if _is_dictionary(series.to_native()):
        return _from_dictionary(series.to_native(), keeps_order)
    dtype, has_nulls = series.dtype, series.null_count() > 0
    if dtype.is_nested():
        raise InputError(
            f"The column {series.name!r} holds lists or structs. Make a column of each field; for "
            "ids, fe(a:b) combines two."
        )
    if dtype in (nw.Int128, nw.UInt128):  # which numpy lacks
        return pd.Series(series.to_list(), dtype=object)
    if has_nulls and (dtype.is_integer() or dtype == nw.Boolean):
        filled = series.fill_null(0 if dtype.is_integer() else False).to_numpy()
        return pd.Series(pd.array(filled)).mask(series.is_null().to_numpy())
    if dtype == nw.Enum:
        return pd.Series(pd.Categorical(series.cast(nw.String).to_numpy(), dtype.categories, True))
    if dtype == nw.Categorical:
        series = series.cast(nw.String)
    return pd.Series(series.to_numpy(), copy=False)


def _column_of(frame: Any, name: str) -> pd.Series:
    """Of an eager table that is not pandas'."""
    import narwhals as nw

    from_pandas = getattr(getattr(frame, "schema", None), "pandas_metadata", None)
    return _from_narwhals(nw.from_native(frame).get_column(name), bool(from_pandas)).rename(name)


def _from_pandas(values: pd.Series | pd.Index, name: Any) -> pd.Series:
    if isinstance(values.dtype, pd.ArrowDtype) and hasattr(
        values.dtype.pyarrow_dtype, "index_type"
    ):
        return _from_dictionary(values.array.__arrow_array__(), True).rename(name)
    return pd.Series(values.array, name=name, copy=False)


def _copies_on_write() -> bool:
    return int(pd.__version__.split(".")[0]) >= 3 or pd.options.mode.copy_on_write is True


def _checksum(series: pd.Series) -> int:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biufmM":
        return zlib.crc32(np.ascontiguousarray(series.to_numpy()).view(np.uint8).data)
    if series.dtype == object:  # their addresses, which any edit changes
        return zlib.crc32(series.to_numpy().tobytes())
    return zlib.crc32(pd.util.hash_pandas_object(series, index=False).to_numpy())


def is_vector(value: Any) -> bool:
    kinds = (pd.Series, pd.Index, pd.api.extensions.ExtensionArray, list)
    arrow_or_polars = hasattr(value, "null_count") and not hasattr(value, "columns")
    return isinstance(value, kinds) or arrow_or_polars or getattr(value, "ndim", None) == 1


@dataclass(frozen=True)
class UserTable:
    """A read-only view of the user's table. Index levels count as columns.

    It may be some rows of a `parent`, or repeats of them. Under frequency weights, `frequencies`
    has that of each of our rows.
    """

    frame: Any
    index: pd.Index
    columns: tuple[Any, ...]
    scope: Scope = field(default_factory=Scope)
    added: Mapping[str, pd.Series] = field(default_factory=dict)
    # The user's own columns, if this table holds only some of them.
    original_columns: tuple[Any, ...] = ()
    checksums: Mapping[Any, int] = field(default_factory=dict)
    parent: "Parent | None" = None
    frequencies: Floats | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A pickle has its own copy of the values, but only of those that are still right."""
        edited = [name for name in self.checksums if self._is_edited(name)]
        return vars(self) | {"checksums": dict.fromkeys(edited, -1)}

    def _is_edited(self, name: Any) -> bool:
        return name in self.checksums and self.checksums[name] != _checksum(self.frame[name])

    def frozen(self, shared: bool = False) -> "UserTable":
        """The same table, safe from later edits. `shared` says that it sits on the user's arrays.

        Most tables can be held at no cost. Any other is copied if it is small, and otherwise its
        columns get checksums, so that an edited one is refused.
        """
        frame, index = self.frame, self.index.copy()
        if not isinstance(frame, pd.DataFrame):
            return replace(self, frame=frame.clone() if hasattr(frame, "clone") else frame)
        if _copies_on_write() and not shared:
            return replace(self, index=index)
        if frame.memory_usage(index=False).sum() <= _COPY_UP_TO:
            return replace(self, frame=frame.copy(), index=index)
        once = frame.columns.drop_duplicates(keep=False)
        return replace(self, index=index, checksums={name: _checksum(frame[name]) for name in once})

    @classmethod
    def of(cls, data: Any, scope: Scope | None = None, needed: Needed | None = None) -> "UserTable":
        """Of a lazy table, the `needed` columns are collected now, and any others on demand."""
        scope = Scope() if scope is None else scope
        if isinstance(data, Mapping):
            try:
                data = pd.DataFrame(data)
            except ValueError as error:
                raise InputError(f"The columns of the data do not form a table: {error}.") from None
        if isinstance(data, pd.DataFrame):
            levels = [name for name in data.index.names if name is not None and name not in data]
            return cls(data.copy(deep=False), data.index, (*data.columns, *levels), scope)
        if columns := lazy_columns(data):
            lazy, wanted = LazyTable(data, _column_of), set(needed(columns) if needed else columns)
            lazy.collect(names := [name for name in columns if name in wanted] or [columns[0]])
            return cls(lazy, pd.RangeIndex(len(lazy.column(names[0]))), columns, scope)
        import narwhals as nw

        try:
            frame = nw.from_native(data, eager_only=True)
        except TypeError:
            raise InputError(
                "The data must be a table of pandas, polars, pyarrow or DuckDB; got a "
                f"{type(data).__name__}. Read a file first, as with pd.read_stata."
            ) from None
        return cls(data, pd.RangeIndex(len(frame)), tuple(frame.columns), scope)

    def __len__(self) -> int:
        return len(self.index)

    def taken(self, row: Ints) -> "UserTable":
        """These rows, which may repeat. No column is copied until it is read."""
        added = {name: own.iloc[row].reset_index(drop=True) for name, own in self.added.items()}
        changes: dict[str, Any] = {"added": added, "checksums": {}, "frequencies": None}
        return replace(self, index=self.index[row], parent=Parent(self, row), **changes)

    @property
    def original(self) -> "UserTable":
        """With the rows that the user gave."""
        return self if self.parent is None else self.parent.table.original

    def as_given(self, names: Iterable[str] | None = None) -> Any:
        """The table for the user's own code, which cannot change ours, with at least these columns.
        A lazy table comes as pandas'."""
        if isinstance(self.frame, pd.DataFrame) and names is None:
            return self.frame.copy(deep=not _copies_on_write())
        if isinstance(self.frame, pd.DataFrame | LazyTable):
            wanted = self.columns if names is None else names
            return pd.DataFrame({name: self.column(name) for name in wanted})
        return self.frame.clone() if hasattr(self.frame, "clone") else self.frame

    def fits(self, length: int) -> bool:
        """Whether so many values are one for each of our rows, or of those that we came from."""
        return length == len(self) or (self.parent is not None and self.parent.table.fits(length))

    def has(self, name: Any) -> bool:
        value: Any = self.scope.get(name)
        return name in self.columns or (is_vector(value) and self.fits(len(value)))

    def unknown(self, name: Any) -> InputError:
        columns = self.original_columns or self.columns
        listed = ", ".join(map(repr, columns[:12])) + (", ..." if len(columns) > 12 else "")
        hint = suggestion(name, columns) or f" Its columns are {listed}."
        return InputError(f"The data has no column {name!r}.{hint}")

    def column(self, name: Any) -> pd.Series:
        if name in self.added:
            return self.added[name].rename(name)
        if not self.has(name):
            raise self.unknown(name)
        if name not in self.columns:
            return self.align(self.scope[name], name)
        if (copies := self.columns.count(name)) > 1:
            raise InputError(f"The data has {copies} columns named {name!r}. Rename all but one.")
        if self.parent is not None:
            return self.parent.table.column(name).iloc[self.parent.row].reset_index(drop=True)
        if isinstance(self.frame, LazyTable):
            return self.frame.column(name)
        if not isinstance(self.frame, pd.DataFrame):
            return _column_of(self.frame, name)
        if self._is_edited(name):
            raise InputError(
                f"The column {name!r} has been edited since the model was built, and the table was "
                "too large to copy. Build the model again."
            )
        values = self.frame[name] if name in self.frame else self.index.get_level_values(name)
        return _from_pandas(values, name)

    def align(self, values: Any, name: str) -> pd.Series:
        """One value a row. A pandas Series is matched by its index, anything else by position."""
        if not is_vector(values) and not isinstance(values, tuple | range):
            raise InputError(
                f"{name} must be a column name or one value a row; got a {type(values).__name__}."
            )
        if (parent := self.parent) is not None and parent.table.fits(len(values)):
            return parent.table.align(values, name).iloc[parent.row].reset_index(drop=True)
        if isinstance(values, pd.Series) and isinstance(self.frame, pd.DataFrame):
            values = self.reorder(values, name)
        if len(values) != len(self):
            raise InputError(
                f"{name} has {count(len(values), 'value')} for {count(len(self), 'row')}."
            )
        return self.series_of(values).rename(name)

    @staticmethod
    def series_of(values: Any) -> pd.Series:
        """A vector of any library, on a positional index."""
        if isinstance(values, pd.MultiIndex):
            values = values.to_flat_index()
        if isinstance(values, pd.Series | pd.Index):
            return _from_pandas(values, None)
        if hasattr(values, "null_count"):
            import narwhals as nw

            if hasattr(values, "buffers"):  # an Arrow array, which narwhals takes only in chunks
                values = importlib.import_module("pyarrow").chunked_array([values])
            return _from_narwhals(nw.from_native(values, series_only=True))
        return pd.Series(values, copy=False)

    def by_row(self, value: Any, name: str) -> Any:
        """Our rows of a frame or a matrix that has one for each of the user's. Anything else stays
        as it is."""
        is_matrix = isinstance(value, pd.DataFrame | np.ndarray) and value.ndim == 2
        if not is_matrix or not self.fits(len(value)):
            return value
        if (parent := self.parent) is not None and parent.table.fits(len(value)):
            value = parent.table.by_row(value, name).take(parent.row, axis=0)
        elif isinstance(value, pd.DataFrame):
            value = self.reorder(value, name)
        return value.reset_index(drop=True) if isinstance(value, pd.DataFrame) else value

    def reorder(self, values: Any, name: str) -> Any:
        """Put a Series or DataFrame in the order of the table's rows."""
        if values.index.equals(self.index):
            return values
        at = values.index.get_indexer(self.index) if values.index.is_unique else np.array([-1])
        if (at < 0).any() or not self.index.is_unique:
            raise InputError(
                f"The index of {name} does not match that of the data. Align the two, or pass an "
                "array to match by position."
            )
        return values.iloc[at]

    def resolve(self, value: Any, role: str) -> pd.Series:
        """An argument that is either a column's name or its values."""
        return self.column(value) if isinstance(value, str) else self.align(value, role)


@dataclass(frozen=True)
class Parent:
    """The `table` that another was taken from, and its `row` behind each row of that other."""

    table: UserTable
    row: Ints

"""A Dask DataFrame as *shards*: `CodedRows`, each with all the rows of some of the workers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from netreg._errors import ColumnNotice, Flaw, InputError, collecting, unsupported, warn
from netreg._types import Ints
from netreg.design._build import NO_ROWS, NoRowsLeft, Reading, build, read_formula
from netreg.design._dummies import dummy_columns, with_dummies
from netreg.design.formula._formula import Formula, is_name, names_in, unquote
from netreg.design.formula._traits import ColumnTraits
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._input import ModelInput
from netreg.design.selection._main_job import REASONS
from netreg.design.table._ids import sort_order, union_of_levels
from netreg.design.table._table import UserTable
from netreg.linalg._columns import Columns
from netreg.partitioned import _graphs
from netreg.partitioned._graphs import Delayed
from netreg.partitioned._recipe import IN_ONE_SHARD, INDEX, Recipe, in_one_shard, learn

_ORIGIN, _KEY, _VALUE = "__origin", "__key", "__value"
_ROW_BITS = 32


@dataclass(frozen=True)
class Shard:
    """`data` is None if no row is left. `origin` has each input row's partition and place there."""

    data: CodedRows | None
    index: pd.Index
    origin: Ints
    dropped: dict[str, int]
    warnings: tuple[str, ...] = ()
    checksum: int = 0

    def __sizeof__(self) -> int:
        """For Dask, which moves large objects to disk when memory is short."""
        size = self.origin.nbytes + self.index.nbytes
        if (data := self.data) is not None:
            numbers = [data.endog, data.exog, data.weights, data.time, data.sample.mask]
            size += sum(array.nbytes for array in numbers if array is not None)
            size += sum(term.codes.nbytes + term.levels.nbytes for term in data.terms)
        return size


def _shuffle_key(ids: pd.Series) -> np.ndarray:
    """Equal for equal ids, and for those that differ by case or spaces, which get a warning."""
    if types.is_numeric_dtype(ids.dtype):
        return pd.util.hash_array(ids.to_numpy(float, na_value=np.nan) + 0.0)
    codes, levels = pd.factorize(ids)
    text = pd.Index(levels).astype(object).astype(str).str.lower().str.replace(" ", "")
    keys = pd.util.hash_array(text.str.removesuffix(".0").to_numpy(object), categorize=False)
    return np.append(keys, np.uint64(0))[codes]


def _prepare(
    rows: pd.DataFrame, plain: dict[str, Any], worker: str, partition_info: Any = None
) -> pd.DataFrame:
    """The named columns, in the dtypes of `plain` where it has one, with each row's whereabouts."""
    table, number = UserTable.of(rows), (partition_info or {"number": 0})["number"]
    columns = {name: table.column(name) for name in plain}
    for name, dtype in plain.items():
        if isinstance(dtype, pd.CategoricalDtype):  # astype would ignore a new order
            columns[name] = columns[name].cat.set_categories(dtype.categories)
        elif dtype is not None:
            columns[name] = columns[name].astype(dtype)
    origin = (number << _ROW_BITS) + np.arange(len(rows))
    more = {INDEX: rows.index.array, _ORIGIN: origin, _KEY: _shuffle_key(columns[worker])}
    return pd.DataFrame(columns | more)


def _checksum(rows: pd.DataFrame, names: Sequence[str]) -> int:
    """The same for any order of the rows."""
    return int(pd.util.hash_pandas_object(rows[list(names)], index=False).to_numpy().sum())


def _unchanged(item: tuple[pd.DataFrame, int], names: Sequence[str]) -> pd.DataFrame:
    rows, expected = item
    if _checksum(rows, names) != expected:
        raise InputError(
            "The rows of the Dask DataFrame have changed since the model was built: its files were "
            "rewritten, or it is drawn at random. Build the model again, from files that stay as "
            "they are or after .persist()."
        )
    return rows


def _kind(message: str) -> object:
    """What two partitions' warnings share if they have one cause, whatever their counts."""
    return (message.flaw, message.column) if isinstance(message, ColumnNotice) else message


def _shard(
    rows: pd.DataFrame, recipe: Recipe, extra: tuple[str, ...], summed: tuple[str, ...]
) -> Shard:
    """The checksum is that of the columns in `summed`, if there are any."""
    rows, checksum = rows.sort_values(_ORIGIN), _checksum(rows, summed) if summed else 0
    index, origin = pd.Index(rows[INDEX].array), rows[_ORIGIN].to_numpy(np.int64, copy=True)
    if len(rows) == 0:
        return Shard(None, index, origin, {})
    try:
        with collecting() as warnings:
            data = build(recipe.source(rows), recipe.reading)
    except NoRowsLeft as error:
        return Shard(None, index, origin, error.dropped, (), checksum)
    except InputError as error:
        raise in_one_shard(error) from None
    kept = UserTable.of(data.source.table.frame[list(extra)].copy())
    # The reduced panel has its dummies as numbers, and so must the shards.
    source = ModelInput(kept, recipe.formula, traits=data.source.traits)
    data = replace(data, source=source, covariates=Columns.of(data.exog))
    # Firms' ids that nearly repeat are found once, for all partitions.
    firms = [(Flaw.NEAR_TWINS, name) for name in recipe.formula.effects[1].columns]
    own = tuple(message for message in warnings if _kind(message) not in firms)
    return Shard(data, index, origin, data.sample.dropped, own, checksum)


@dataclass(frozen=True)
class Outline:
    """What the shards have in common. `firms` are the levels of the second term, sorted, and
    `warnings` has one of each kind."""

    checksums: tuple[int, ...]
    dropped: dict[str, int]
    nobs: int = 0
    firms: pd.Index | None = None
    warnings: tuple[str, ...] = ()
    outcome: str = ""
    traits: ColumnTraits | None = None


def _outline(shard: Shard) -> Outline:
    checksums, data = (shard.checksum,), shard.data
    if data is None:
        return Outline(checksums, shard.dropped)
    described = data.nobs, data.focal.levels, shard.warnings, data.endog_name, data.source.traits
    return Outline(checksums, shard.dropped, *described)


def _merge_outlines(outlines: list[Outline]) -> Outline:
    dropped: dict[str, int] = {}
    for outline in outlines:
        dropped |= {why: dropped.get(why, 0) + n for why, n in outline.dropped.items()}
    checksums, nobs = sum((o.checksums for o in outlines), ()), sum(o.nobs for o in outlines)
    present = [(outline, outline.traits) for outline in outlines if outline.traits is not None]
    if not present:
        return Outline(checksums, dropped)
    if len({(outline.outcome, traits.names) for outline, traits in present}) > 1:
        raise InputError(
            "The formula gives different columns in different partitions. Check dtypes."
        )
    with collecting():
        firms = union_of_levels([outline.firms for outline, _ in present])[1]
    shares = [t.rounding * o.nobs / nobs for o, t in present if t.rounding is not None]
    traits = replace(present[0][1], rounding=np.sum(shares, axis=0) if shares else None)
    kinds = {_kind(message): message for outline, _ in present for message in outline.warnings}
    return Outline(
        checksums, dropped, nobs, firms, tuple(kinds.values()), present[0][0].outcome, traits
    )


def _check_supported(formula: Formula, reading: Reading) -> None:
    if reading.engine != "formulaic":
        raise unsupported("engine='patsy'", "Use the default engine.")
    if any(spec.is_edge for spec in formula.effects):
        raise unsupported("edge()", "An edge list is its own graph, so pass it with .compute().")
    if len(formula.effects) != 2 or any(spec.slope is not None for spec in formula.effects):
        raise unsupported(
            "A formula with one fe() term, with slopes, or with a third that joins columns,",
            "Write any such further effects as covariates, such as C(region):C(year).",
        )
    if arrays := [role for role, value in reading.roles.items() if not isinstance(value, str)]:
        raise unsupported(f"An array as {arrays[0]}", "Make it a column, and pass its name.")


def _categories(column: pd.Series) -> pd.Index:
    return column.cat.categories


def _common_dtype(column: Any) -> pd.CategoricalDtype:
    """For categories that Dask does not know. Their order holds if the partitions agree on it."""
    (found,) = _graphs.compute(_graphs.each(_categories, column.to_delayed()))
    longest = max(found, key=len)
    if not all(longest[longest.isin(own)].equals(own) for own in found if len(own)):
        union = longest.append(list(found)).unique()
        longest = union[sort_order(union)]
    return pd.CategoricalDtype(longest, column.dtype.ordered)


class Partitions:
    """The user's frame, shuffled by worker. `shards` stay on the cluster, if there is one.

    Whenever the rows are read again, they are checked against the first reading.
    """

    def __init__(self, text: str, frame: Any, reading: Reading, eval_env: Any) -> None:
        self.frame, self.empty = frame, frame.head(0, compute=False)._meta
        table = UserTable.of(self.empty)
        formula, scope = read_formula(text, table, reading, eval_env)
        formula, absorbed = with_dummies(formula)
        _check_supported(formula, reading)
        self.formula, outcome = formula, formula.outcome or ""
        self.is_weighted, self.is_timed = reading.weights is not None, reading.time is not None
        scope.update({k: tuple(v) for k, v in scope.items() if isinstance(v, list)})
        ids = [name for spec in formula.effects for name in spec.columns]
        values = [n for n in names_in(f"{outcome} {formula.covariates}") if table.has(n)]
        values += [*reading.names, *([unquote(outcome)] if is_name(outcome) else [])]
        self._names = tuple(dict.fromkeys([*ids, *values]))
        self._dtypes = {name: self._dtype(name, name in values) for name in self._names}
        self._recipe = Recipe.of(formula, reading, replace(table, scope=scope))
        outline = self._read()
        if outline.traits is None:
            raise NoRowsLeft(outline.dropped) if outline.dropped else InputError(NO_ROWS)
        for message in outline.warnings:
            has_count = isinstance(message, ColumnNotice) and message.has_count
            warn(message + IN_ONE_SHARD * has_count)
        self.firms: pd.Index = union_of_levels([outline.firms])[1]  # which warns of near twins
        self.endog_name, self.exog_names = outline.outcome, outline.traits.names
        self.source = ModelInput(table, formula, time=reading.time, traits=outline.traits)
        self.dummies = dummy_columns(absorbed, self._recipe.codings, self.exog_names)
        checked = [*ids, self.endog_name, *reading.names, *self.exog_names, "covariate"]
        reasons = [*(f"missing {name}" for name in checked), *REASONS]  # in the order of their use
        self.dropped = {why: outline.dropped[why] for why in reasons if why in outline.dropped}

    def _read(self) -> Outline:
        """Learn the formula, and build the shards."""
        shuffled, self._checksums = self._shuffled(()), None
        rows = shuffled.to_delayed()
        if self._recipe.sides:
            held = _graphs.persist(rows)  # the cluster keeps them only while this name does
            (self._checksums,) = _graphs.compute(_graphs.each(_checksum, held, self._names))
            rows = self._verified(held)
            self._recipe = learn(self._recipe, shuffled._meta, rows)
        summed = () if self._recipe.sides else self._names
        self.shards = _graphs.persist(_graphs.each(_shard, rows, self._recipe, (), summed))
        (outline,) = _graphs.compute(
            _graphs.merged(_graphs.each(_outline, self.shards), _merge_outlines)
        )
        self._checksums = self._checksums or outline.checksums
        if _graphs.current_client() is None:
            self.shards = self._read_again(())
        return outline

    def _dtype(self, name: str, is_value: bool) -> Any:
        """That to which a column must be brought before the shuffle, if any."""
        dtype = UserTable.of(self.empty).column(name).dtype
        if not isinstance(dtype, pd.CategoricalDtype):
            return None
        if not is_value and not dtype.ordered:
            return object  # or each partition would carry every id
        if name in self.frame.columns and not self.frame[name].cat.known:
            return _common_dtype(self.frame[name])
        return None

    def _shuffled(self, extra: Sequence[str]) -> Any:
        dtypes = self._dtypes | {n: self._dtype(n, False) for n in extra if n not in self._dtypes}
        frame = self.frame[[name for name in dtypes if name in self.frame.columns]]
        arguments = dtypes, self.formula.effects[0].columns[0]
        meta = _prepare(frame._meta, *arguments)
        prepared = frame.map_partitions(_prepare, *arguments, meta=meta, enforce_metadata=False)
        return prepared.shuffle(on=_KEY, ignore_index=True)

    def _verified(self, rows: list[Delayed]) -> list[Delayed]:
        return _graphs.each(_unchanged, _graphs.paired(rows, self._checksums or ()), self._names)

    def _read_again(self, extra: tuple[str, ...]) -> list[Delayed]:
        rows = self._verified(self._shuffled(extra).to_delayed())
        return _graphs.each(_shard, rows, self._recipe, extra, ())

    def with_columns(self, names: Sequence[str]) -> list[Delayed]:
        """The same shards, with these columns in their tables."""
        extra = tuple(dict.fromkeys(names))
        return self._read_again(extra) if extra else self.shards

    def by_row(self, pieces: list[Delayed], name: str, dtype: type) -> Any:
        """A lazy Series in the partitions and the order of the user's frame, from `piece`s."""
        like = pd.Series([], self.empty.index, dtype, name)
        n = self.frame.npartitions
        meta = piece(
            Shard(None, like.index, np.empty(0, np.int64), {}), slice(None), like.to_numpy()
        )
        filled = _graphs.each(_or_empty, pieces, meta)
        home = _graphs.collection(filled, meta).set_index(_KEY, divisions=[*range(n), n - 1])
        divisions = self.frame.divisions if self.frame.known_divisions else None
        return _graphs.collection(_graphs.each(_in_order, home.to_delayed(), like), like, divisions)


def piece(shard: Shard, rows: Any, values: np.ndarray) -> pd.DataFrame:
    """Values for some of a shard's input rows, with the way back to their partitions."""
    origin = shard.origin[rows]
    columns = {INDEX: shard.index[rows].array, _ORIGIN: origin, _KEY: origin >> _ROW_BITS}
    return pd.DataFrame(columns | {_VALUE: values})


def _or_empty(rows: pd.DataFrame | None, empty: pd.DataFrame) -> pd.DataFrame:
    return empty if rows is None or len(rows) == 0 else rows


def _in_order(rows: pd.DataFrame, like: pd.Series) -> pd.Series:
    rows = rows.sort_values(_ORIGIN)
    index = pd.Index(rows[INDEX].array, name=like.index.name)
    return pd.Series(rows[_VALUE].to_numpy(like.dtype), index, name=like.name)

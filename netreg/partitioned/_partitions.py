"""A Dask DataFrame as *shards*: `CodedRows`, each with all the rows of some of the workers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from netreg._errors import InputError, check_choice, collecting, unsupported, warn
from netreg._types import Ints
from netreg.design._build import NO_ROWS, NoRowsLeft, build
from netreg.design._coded_rows import CodedRows
from netreg.design._formula import Formula, is_name, names_in, parse, unquote
from netreg.design._ids import union_of_levels
from netreg.design._table import Scope, UserTable
from netreg.partitioned import _graphs
from netreg.partitioned._graphs import Delayed
from netreg.partitioned._recipe import Expression, learn

_INDEX, _ORIGIN, _KEY, _VALUE = "__index", "__origin", "__key", "__value"
_ROW_BITS = 32
_IN_ONE_SHARD = " (The count is that of one partition.)"


def in_one_shard(error: InputError) -> InputError:
    """The same error. If it counts rows and gives an example, it says of which rows."""
    return type(error)(str(error) + (_IN_ONE_SHARD if "such as" in str(error) else ""))


@dataclass(frozen=True)
class Shard:
    """`data` is None if no row is left. `origin` has each input row's partition and place there."""

    data: CodedRows | None
    index: pd.Index
    origin: Ints
    dropped: dict[str, int]
    warnings: tuple[str, ...] = ()

    def __sizeof__(self) -> int:
        """For Dask, which moves large objects to disk when memory is short."""
        size = self.origin.nbytes + self.index.nbytes
        if (data := self.data) is not None:
            numbers = [data.endog, data.exog, data.weights, data.time, data.sample.mask]
            size += sum(array.nbytes for array in numbers if array is not None)
            size += sum(term.codes.nbytes + term.levels.nbytes for term in data.terms)
        return size


@dataclass(frozen=True)
class _Recipe:
    formula: Formula
    scope: dict[str, Any]
    expressions: dict[str, Expression]
    weights: str | None
    time: str | None
    missing: str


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
    columns |= {name: columns[name].astype(to) for name, to in plain.items() if to is not None}
    origin = (number << _ROW_BITS) + np.arange(len(rows))
    more = {_INDEX: rows.index.array, _ORIGIN: origin, _KEY: _shuffle_key(columns[worker])}
    return pd.DataFrame(columns | more)


def _shard(rows: pd.DataFrame, recipe: _Recipe, extra: tuple[str, ...]) -> Shard:
    rows = rows.sort_values(_ORIGIN)
    index, origin = pd.Index(rows[_INDEX].array), rows[_ORIGIN].to_numpy(np.int64, copy=True)
    if len(rows) == 0:
        return Shard(None, index, origin, {})
    table = UserTable.of(rows.set_axis(index), Scope(recipe.scope))
    for expression in recipe.expressions.values():
        expression.check(rows)  # again, now that each worker's rows are together
    specs = {side: expression.spec() for side, expression in recipe.expressions.items()}
    arguments = recipe.weights, recipe.time, recipe.missing, "formulaic", specs
    try:
        with collecting() as warnings:
            data = build(recipe.formula, table, *arguments)
    except NoRowsLeft as error:
        return Shard(None, index, origin, error.dropped)
    except InputError as error:
        raise in_one_shard(error) from None
    kept = UserTable.of(table.frame[list(extra)].copy())
    data = replace(data, source=replace(data.source, table=kept, specs={}))
    # Those about the firms' ids are given once, for all partitions.
    own = [w for w in warnings if any(repr(c) in w for c in recipe.formula.effects[0].columns)]
    return Shard(data, index, origin, data.sample.dropped, tuple(own))


@dataclass(frozen=True)
class Outline:
    """What the shards have in common. `firms` are the levels of the second term, sorted."""

    firms: pd.Index | None
    dropped: dict[str, int]
    warnings: tuple[str, ...]
    names: tuple[str, tuple[str, ...]] | None


def _outline(shard: Shard) -> Outline:
    if shard.data is None:
        return Outline(None, shard.dropped, (), None)
    names = shard.data.endog_name, shard.data.exog_names
    return Outline(shard.data.focal.levels, shard.dropped, shard.warnings, names)


def _merge_outlines(outlines: list[Outline]) -> Outline:
    dropped: dict[str, int] = {}
    for outline in outlines:
        dropped |= {why: dropped.get(why, 0) + n for why, n in outline.dropped.items()}
    present = [outline for outline in outlines if outline.firms is not None]
    if not present:
        return Outline(None, dropped, (), None)
    if len({outline.names for outline in present}) > 1:
        raise InputError(
            "The formula gives different columns in different partitions. Check dtypes."
        )
    with collecting():
        firms = union_of_levels([outline.firms for outline in present])[1]
    return Outline(firms, dropped, max(o.warnings for o in present), present[0].names)


def _check_request(formula: Formula, engine: str, named: Mapping[str, Any]) -> None:
    check_choice("engine", engine, ("formulaic", "patsy"))
    if engine != "formulaic":
        raise unsupported("engine='patsy'", "Use the default engine.")
    if any(spec.is_edge for spec in formula.effects):
        raise unsupported("edge()", "An edge list is its own graph, so pass it with .compute().")
    if len(formula.effects) != 2 or any(spec.slope is not None for spec in formula.effects):
        raise unsupported(
            "A formula without exactly two fe() terms, or with slopes,",
            "Write any further effects as covariates, such as C(year).",
        )
    for role, value in named.items():
        if value is not None and not isinstance(value, str):
            raise unsupported(f"An array as {role}", "Make it a column, and pass its name.")


class Partitions:
    """The user's frame, shuffled by worker. `shards` stay on the cluster, if there is one."""

    def __init__(
        self,
        text: str,
        frame: Any,
        *,
        weights: Any,
        time: Any,
        missing: str,
        engine: str,
        eval_env: int | Mapping[str, Any],
    ) -> None:
        self.formula = formula = parse(text)
        check_choice("missing", missing, ("drop", "raise"))
        _check_request(formula, engine, {"weights": weights, "time": time})
        self.frame, self.empty = frame, frame.head(0, compute=False)._meta
        self.is_weighted, self.is_timed = weights is not None, time is not None
        table, outcome = UserTable.of(self.empty), formula.outcome or ""
        scope = Scope.capture(
            [name for name in names_in(text) if name not in table.columns], eval_env
        )
        scope.update({k: tuple(v) for k, v in scope.items() if isinstance(v, list)})
        ids = [name for spec in formula.effects for name in spec.columns]
        self._values = [n for n in names_in(f"{outcome} {formula.covariates}") if table.has(n)]
        self._values += [name for name in (weights, time) if name is not None]
        if is_name(outcome):
            self._values.append(unquote(outcome))
        self._names = [*ids, *self._values]
        prepared = self._prepared(())
        expressions = learn(formula, self.empty, scope, prepared.to_delayed())
        self._recipe = _Recipe(formula, dict(scope), expressions, weights, time, missing)
        self.shards = _graphs.persist(self._shards(prepared, ()))
        (outline,) = _graphs.compute(
            _graphs.merged(_graphs.each(_outline, self.shards), _merge_outlines)
        )
        if outline.firms is None:
            raise NoRowsLeft(outline.dropped) if outline.dropped else InputError(NO_ROWS)
        for message in outline.warnings:
            warn(message + _IN_ONE_SHARD)
        self.firms: pd.Index = union_of_levels([outline.firms])[1]  # which warns of near twins
        self.endog_name, self.exog_names = outline.names
        checked = [*ids, self.endog_name, weights, time, *self.exog_names, "covariate"]
        reasons = [f"missing {name}" for name in checked]  # in the order in which they apply
        self.dropped: dict[str, int] = {
            r: outline.dropped[r] for r in reasons if r in outline.dropped
        }

    def _prepared(self, extra: Sequence[str]) -> Any:
        frame, table = self.frame, UserTable.of(self.empty)
        plain: dict[str, Any] = {}
        for name in (*self._names, *extra):
            dtype, plain[name] = table.column(name).dtype, None
            if not isinstance(dtype, pd.CategoricalDtype):
                continue
            if name not in self._values and not dtype.ordered:
                plain[name] = object  # or each partition would carry every id
            elif name in frame.columns and not frame[name].cat.known:
                frame = frame.assign(**{name: frame[name].cat.as_known()})
        frame = frame[[name for name in plain if name in frame.columns]]
        arguments = plain, self.formula.effects[0].columns[0]
        meta = _prepare(frame._meta, *arguments)
        return frame.map_partitions(_prepare, *arguments, meta=meta, enforce_metadata=False)

    def _shards(self, prepared: Any, extra: tuple[str, ...]) -> list[Delayed]:
        shuffled = prepared.shuffle(on=_KEY, ignore_index=True)
        return _graphs.each(_shard, shuffled.to_delayed(), self._recipe, extra)

    def with_columns(self, names: Sequence[str]) -> list[Delayed]:
        """The same shards, read again, with these columns in their tables."""
        extra = tuple(dict.fromkeys(names))
        return self._shards(self._prepared(extra), extra) if extra else self.shards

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
    columns = {_INDEX: shard.index[rows].array, _ORIGIN: origin, _KEY: origin >> _ROW_BITS}
    return pd.DataFrame(columns | {_VALUE: values})


def _or_empty(rows: pd.DataFrame | None, empty: pd.DataFrame) -> pd.DataFrame:
    return empty if rows is None or len(rows) == 0 else rows


def _in_order(rows: pd.DataFrame, like: pd.Series) -> pd.Series:
    rows = rows.sort_values(_ORIGIN)
    index = pd.Index(rows[_INDEX].array, name=like.index.name)
    return pd.Series(rows[_VALUE].to_numpy(like.dtype), index, name=like.name)

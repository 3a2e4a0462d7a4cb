"""The movers' graph of partitioned data, and samples chosen on it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import InputError, check_choice, collecting, unsupported
from netreg._memory import require_codes
from netreg._options import SampleRule
from netreg._types import Bools, Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._sample import SampleCounts
from netreg.design.selection._selection import no_movers, prune
from netreg.design.table._ids import union_of_levels
from netreg.graph._pruning import Mobility, largest_component
from netreg.linalg.matrices._grouping import combine, group_count, group_mean, group_sum
from netreg.partitioned import _graphs
from netreg.partitioned._graphs import Delayed
from netreg.partitioned._partitions import Partitions, Shard, piece
from netreg.partitioned._recipe import in_one_shard


@dataclass(frozen=True)
class Filter:
    """A sample as the shards see it: the `firms` in it, the movers that are not, and whether
    workers with one row are."""

    firms: pd.Index
    without: pd.Index | None = None
    singles: bool = True


@dataclass(frozen=True)
class ShardRows:
    """The rows of one shard that lie in a sample.

    `firm` numbers each row's among all the sample's, and `moving` marks those of movers. `keep`
    marks the rows among those of the shard's own data. `given` is what the client sent this shard.
    """

    shard: Shard
    data: CodedRows
    firm: Ints
    moving: Bools
    keep: Bools
    n_firms: int
    given: Any = None

    @classmethod
    def of(cls, shard: Shard, chosen: Filter, given: Any = None) -> "ShardRows | None":
        if shard.data is None:
            return None
        workers, firms = shard.data.sides
        # A copy, because an index builds its hash table on first use, and not safely for threads.
        firm = chosen.firms.copy(deep=True).get_indexer(firms.levels).astype(np.int32)[firms.codes]
        some_firm, moves = np.empty(workers.size, np.int32), np.zeros(workers.size, bool)
        some_firm[workers.codes] = firms.codes
        moves[workers.codes[firms.codes != some_firm[workers.codes]]] = True
        wanted = group_count(workers.codes, workers.size) > (0 if chosen.singles else 1)
        if chosen.without is not None and len(chosen.without):
            wanted &= ~workers.levels.isin(chosen.without)
        keep = (firm >= 0) & wanted[workers.codes]
        if not keep.any():
            return None
        data = replace(shard.data).narrowed({"": keep})  # a copy, so that the shard caches nothing
        return cls(
            shard, data, firm[keep], moves[workers.codes][keep], keep, len(chosen.firms), given
        )

    @cached_property
    def matches(self) -> tuple[Ints, Ints]:
        """Each row's match, and a row of each match."""
        return combine(self.data.sides[0].codes, self.firm)

    @property
    def columns(self) -> list[Floats]:
        return [self.data.endog, *self.data.exog.T]

    def match_means(self) -> tuple[Floats, Floats]:
        """Each match's weight, and its means of the outcome and the covariates."""
        match, heads = self.matches
        weight = group_sum(match, self.data.weights, len(heads))
        means = [
            group_mean(match, column, self.data.weights, len(heads)) for column in self.columns
        ]
        return weight, np.column_stack(means)

    def worker_means(self, values: Floats) -> Floats:
        workers = self.data.sides[0]
        return group_mean(workers.codes, values, self.data.weights, workers.size)

    def within(self, values: Floats) -> Floats:
        return values - self.worker_means(values)[self.data.sides[0].codes]


def _visit(item: Any, function: Callable[..., Any], chosen: Filter, *shared: Any) -> Any:
    shard, given = item if isinstance(item, tuple) else (item, None)
    rows = ShardRows.of(shard, chosen, given)
    try:
        with collecting():  # the client gives these warnings itself
            return None if rows is None else function(rows, *shared)
    except InputError as error:
        raise in_one_shard(error) from None


def _by_row(rows: ShardRows, function: Callable[..., Floats], *shared: Any) -> pd.DataFrame:
    return piece(rows.shard, rows.data.sample.mask, function(rows, *shared))


def _by_worker(rows: ShardRows, function: Callable[..., Floats], *shared: Any) -> pd.Series:
    workers = rows.data.sides[0]
    index = workers.levels.to_flat_index().rename(workers.name)
    return pd.Series(function(rows, *shared), index, name=workers.name)


def _mask(item: Any, chosen: Filter, narrow: Callable[[ShardRows], Bools] | None) -> pd.DataFrame:
    shard, given = item if isinstance(item, tuple) else (item, None)
    mask = np.zeros(len(shard.origin), bool)
    if (rows := ShardRows.of(shard, chosen, given)) is not None:
        with collecting():
            mask[rows.data.sample.mask] = True if narrow is None else narrow(rows)
    return piece(shard, slice(None), mask)


def _or(value: Any, default: Any) -> Any:
    return default if value is None else value


@dataclass(frozen=True)
class Movers:
    """The movers' matches, sorted. `heaviest` is the largest weight of a row in each, and
    `squares` is the sum of their squared weights."""

    worker: Ints
    firm: Ints
    rows: Floats
    weight: Floats
    heaviest: Floats
    squares: Floats
    means: Floats

    @property
    def arrays(self) -> list[np.ndarray]:
        return [getattr(self, field.name) for field in fields(self)]

    def take(self, which: Any) -> "Movers":
        return Movers(*(values[which] for values in self.arrays))


def _movers(rows: ShardRows) -> tuple[pd.Index, Movers]:
    (match, heads), workers = rows.matches, rows.data.sides[0]
    weight, means = rows.match_means()
    heaviest = np.zeros(len(heads))
    np.maximum.at(heaviest, match, 1.0 if rows.data.weights is None else rows.data.weights)
    count = group_sum(match, None, len(heads))
    squares = (
        count if rows.data.weights is None else group_sum(match, rows.data.weights**2, len(heads))
    )
    matches = Movers(
        workers.codes[heads], rows.firm[heads], count, weight, heaviest, squares, means
    )
    movers = matches.take(rows.moving[heads])
    used, worker = np.unique(movers.worker, return_inverse=True)
    return workers.levels[used], replace(movers, worker=worker.astype(np.int32))


def _stayer_counts(rows: ShardRows) -> Ints:
    workers = rows.data.sides[0]
    single = (group_count(workers.codes, workers.size) == 1)[workers.codes]
    return np.array(
        [group_count(rows.firm[these], rows.n_firms) for these in (~rows.moving, single)]
    )


def join_workers(levels: Sequence[pd.Index], codes: Sequence[Ints]) -> tuple[Ints, pd.Index]:
    """The shards' codes of workers as codes among all of them, in the order of their ids."""
    with collecting():
        rank, joined = union_of_levels(list(levels))
    starts = np.cumsum([0, *map(len, levels)])
    return rank[np.concatenate([own + start for own, start in zip(codes, starts)])], joined


class Census:
    """All that reaches the client of every row: the movers' matches, and stayers' rows by firm."""

    def __init__(self, partitions: Partitions) -> None:
        self.partitions, self.firms = partitions, partitions.firms
        shards, everyone = partitions.shards, Filter(self.firms)
        counts = _graphs.total(_graphs.each(_visit, shards, _stayer_counts, everyone))
        found, counted = _graphs.compute(_graphs.each(_visit, shards, _movers, everyone), counts)
        self.stayer_rows, self.singles = counted
        self._lengths = [0 if item is None else len(item[1].firm) for item in found]
        require_codes(sum(self._lengths), "matches of movers")
        levels, pieces = zip(*(item for item in found if item is not None))
        worker, self.workers = join_workers(levels, [movers.worker for movers in pieces])
        joined = Movers(*map(np.concatenate, zip(*(movers.arrays for movers in pieces))))
        del found, pieces
        self._order = combine(worker, joined.firm)[1]
        self.movers = replace(joined, worker=worker).take(self._order)

    def whole(self) -> "CensusSample":
        firms, workers = np.ones(len(self.firms), bool), np.ones(len(self.workers), bool)
        return CensusSample(self, firms, workers, True, self.partitions.dropped)

    def by_shard(self, by_match: Floats) -> list[Floats]:
        """Values for the movers' matches, in the order in which each shard has them."""
        values = np.empty(len(by_match))
        values[self._order] = by_match
        return np.split(values, np.cumsum(self._lengths)[:-1])


@dataclass(frozen=True)
class CensusSample:
    """A sample of a census: the rows at these firms, of these movers and of stayers."""

    census: Census
    firms: Bools
    workers: Bools
    singles: bool
    dropped: dict[str, int]

    @property
    def matches(self) -> Bools:
        return self.firms[self.census.movers.firm] & self.workers[self.census.movers.worker]

    @property
    def stayer_rows(self) -> Ints:
        return self.firms * (self.census.stayer_rows - (not self.singles) * self.census.singles)

    @cached_property
    def nobs(self) -> int:
        return int(self.stayer_rows.sum()) + int(self.census.movers.rows[self.matches].sum())

    @property
    def sample(self) -> SampleCounts:
        return SampleCounts(self.nobs, self.dropped, self.mask)

    @cached_property
    def filter(self) -> Filter:
        return Filter(
            self.census.firms[self.firms], self.census.workers[~self.workers], self.singles
        )

    def narrowed(self, reason: str, **changes: Any) -> "CensusSample":
        smaller = replace(self, **changes)
        if lost := self.nobs - smaller.nobs:
            return replace(
                smaller, dropped=self.dropped | {reason: self.dropped.get(reason, 0) + lost}
            )
        return self

    def select(self, sample: str) -> "CensusSample":
        """As `_selection.select` does for rows in memory."""
        check_choice("sample", sample, SampleRule)
        if sample == "all":
            return self
        if sample == "leave_match_out":
            raise unsupported("sample='leave_match_out'")
        worker, firm = (spec.group for spec in self.census.partitions.formula.effects)
        movers, kept = self.census.movers, self.matches
        if not kept.any():
            raise no_movers(worker, firm)
        matches = movers.worker[kept], movers.firm[kept], movers.rows[kept]
        graph = Mobility(*matches, len(self.workers), self.stayer_rows.astype(float))
        if sample == "connected":
            return self.narrowed("not connected", firms=largest_component(graph))
        pruned = prune(graph, sample, worker, firm)
        linked = self.narrowed("not connected", firms=pruned.connected).narrowed(
            pruned.reason, firms=pruned.graph.firms(), workers=pruned.graph.movers()
        )
        return linked.narrowed("seen once", singles=False)

    def _items(self, columns: Sequence[str], given: Sequence[Any] | None) -> list[Delayed]:
        shards = self.census.partitions.with_columns(columns)
        return shards if given is None else _graphs.paired(shards, given)

    def each(
        self,
        function: Callable[..., Any],
        *shared: Any,
        columns: Sequence[str] = (),
        given: Sequence[Any] | None = None,
    ) -> list[Delayed]:
        """``function(rows, *shared)`` for each shard, or None where the sample has no rows."""
        return _graphs.each(_visit, self._items(columns, given), function, self.filter, *shared)

    def total(self, function: Callable[..., Any], *shared: Any, **options: Any) -> Any:
        return _graphs.compute(_graphs.total(self.each(function, *shared, **options)))[0]

    def by_row(self, name: str, function: Callable[..., Floats], *shared: Any) -> Any:
        """A lazy Series of a function's values, on the user's index."""
        return self.census.partitions.by_row(self.each(_by_row, function, *shared), name, float)

    def by_worker(self, function: Callable[..., Floats], *shared: Any) -> Any:
        """A lazy Series of a function's values, indexed by worker in no order."""
        name = self.census.partitions.formula.effects[0].name
        like = pd.Series([], self.census.workers[:0].to_flat_index().rename(name), float, name)
        return _graphs.collection(
            _graphs.each(_or, self.each(_by_worker, function, *shared), like), like
        )

    def mask(
        self, narrow: Callable[[ShardRows], Bools] | None = None, given: Sequence[Any] | None = None
    ) -> Any:
        pieces = _graphs.each(_mask, self._items((), given), self.filter, narrow)
        return self.census.partitions.by_row(pieces, "mask", bool)

"""The sums over rows that robust and clustered covariances need, taken on the partitions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import collecting, unsupported
from netreg._types import Floats
from netreg.design.table._ids import cross, union_of_levels
from netreg.inference.regression import _covariance
from netreg.inference.regression._cov_types import (
    Clustered,
    CovarianceSums,
    RowSums,
    cluster_codes,
    group_columns,
)
from netreg.inference.regression._least_squares import LeastSquares, mean
from netreg.inference.regression._rank import is_nested
from netreg.linalg._algorithm import Algorithm
from netreg.linalg.matrices._grouping import combine, group_sum
from netreg.linalg.randomized._leverage import unit_leverages
from netreg.partitioned import _graphs
from netreg.partitioned._census import ShardRows
from netreg.partitioned._reduction import ReducedPanel
from netreg.partitioned._shard_fit import firm_side, on_rows


def _white(rows: ShardRows, fit: LeastSquares) -> Floats:
    return RowSums(rows.data, on_rows(rows, fit)).white()


def _adjusted(rows: ShardRows, fit: LeastSquares, kind: str, centre: float) -> Floats:
    """`rows.given` is x'Zx for each mover's match in the shard. A stayer's is one over its
    weight."""
    data, workers = rows.data, rows.data.sides[0]
    assert rows.shard.data is not None
    match, heads = combine(*(term.codes for term in rows.shard.data.sides))
    owner = rows.shard.data.sides[0].codes[heads]
    number = np.cumsum(np.bincount(owner)[owner] > 1) - 1
    unit = 1 / workers.totals(data.weights)[workers.codes]
    unit[rows.moving] = rows.given[number[match[rows.keep][rows.moving]]]
    local = on_rows(rows, fit)
    leverage = _covariance.row_leverages(unit, local, data.weights)
    return _covariance.adjusted(kind, data.endog - centre, local, data.weights, leverage)


@dataclass(frozen=True)
class _Scores:
    """Scores by cluster. Clusters that no other shard can share are closed: only their number and
    their cross product are kept."""

    levels: pd.Index | None
    scores: Floats
    n_closed: int
    meat: Floats

    def closed(self) -> "_Scores":
        meat = self.meat + self.scores.T @ self.scores
        return _Scores(None, self.scores[:0], self.n_closed + len(self.scores), meat)


def _merge_scores(found: list[_Scores]) -> _Scores:
    closed = sum(shard.n_closed for shard in found), np.sum([shard.meat for shard in found], axis=0)
    if any(shard.levels is None for shard in found):
        return _Scores(None, found[0].scores[:0], *closed)
    with collecting():
        codes, levels = union_of_levels([shard.levels for shard in found])
    stacked, scores = np.vstack([shard.scores for shard in found]), np.empty((len(levels), 0))
    if stacked.shape[1]:
        scores = np.column_stack([group_sum(codes, column, len(levels)) for column in stacked.T])
    return _Scores(levels, scores, *closed)


@dataclass(frozen=True)
class _Clusters:
    """`sums` has each way, and then their intersection. For each way, `workers_nested` says
    whether no worker is in two clusters, and `firms` lists the pairs of a firm and a cluster, or is
    None once some firm is seen in two."""

    sums: list[_Scores]
    workers_nested: list[bool]
    firms: list[pd.Index | None]


def _flat(levels: pd.Index) -> pd.Index:
    return levels.to_flat_index().rename(None)


def _clusters(rows: ShardRows, fit: LeastSquares, ways: tuple[str, ...]) -> _Clusters:
    data, local, k = rows.data, on_rows(rows, fit), len(fit.kept)
    workers, firms = data.sides
    coded = [cluster_codes(data, way)[1:] for way in ways]
    coded = [(codes, _flat(levels)) for codes, levels in coded]
    resid, sums = local.resid if data.weights is None else local.resid * data.weights, []
    for chosen in [[0], [1], [0, 1]][: 2 * len(ways) - 1]:
        codes, levels = cross([coded[way] for way in chosen])
        scores = np.empty((len(levels), 0))
        if k:
            scores = _covariance.cluster_scores(local, resid, codes, len(levels))
        found = _Scores(levels, scores, 0, np.zeros((k, k)))
        sums.append(found.closed() if any(ways[way] == workers.group for way in chosen) else found)
    pairs = [
        cross([(firms.codes, _flat(firms.levels)), way])[1] if is_nested(firms, way[0]) else None
        for way in coded
    ]
    return _Clusters(sums, [is_nested(workers, codes) for codes, _ in coded], pairs)


def _merge_pairs(found: tuple[pd.Index | None, ...]) -> pd.Index | None:
    if any(pairs is None for pairs in found):
        return None
    with collecting():
        pairs = union_of_levels(list(found))[1]
    return pairs if len(pairs) == len(pairs.levels[0]) else None


def _merge_clusters(found: list[_Clusters | None]) -> _Clusters | None:
    shards = [shard for shard in found if shard is not None]
    if not shards:
        return None
    return _Clusters(
        [_merge_scores(list(sums)) for sums in zip(*(shard.sums for shard in shards))],
        [all(flags) for flags in zip(*(shard.workers_nested for shard in shards))],
        [_merge_pairs(pairs) for pairs in zip(*(shard.firms for shard in shards))],
    )


def _finish(found: _Clusters) -> tuple[list[_Scores], list[bool]]:
    nested = [any(found.workers_nested), any(pairs is not None for pairs in found.firms)]
    return [sums.closed() for sums in found.sums], nested


class PartitionSums(CovarianceSums):
    def __init__(self, reduced: ReducedPanel, fit: LeastSquares) -> None:
        super().__init__(reduced.data, fit, reduced.choice.nobs)
        self._reduced, self._choice = reduced, reduced.choice
        self._firm_side = firm_side(reduced, fit)

    def white(self) -> Floats:
        return self._choice.total(_white, self._firm_side)

    def by_leverage(self, kind: str, algorithm: Algorithm) -> Floats:
        census, kept, solver = (
            self._choice.census,
            self._choice.matches,
            self.data.layout.absorber.solver,
        )
        heaviest, n = np.zeros(len(solver.weights)), int(kept.sum())
        heaviest[:n] = census.movers.heaviest[kept]
        unit = np.full(len(kept), np.nan)
        unit[kept] = unit_leverages(solver, algorithm, heaviest)[:n]
        centre = mean(self.data.endog, self.data.weights)
        return self._choice.total(
            _adjusted, self._firm_side, kind, centre, given=census.by_shard(unit)
        )

    def clustered(self, ways: Sequence[Any]) -> Clustered:
        if not all(isinstance(way, str) for way in ways):
            raise unsupported("An array as groups", "Make it a column, and pass its name.")
        others = [way for way in ways if way not in [term.group for term in self.data.terms]]
        columns = [name for way in others for name in group_columns(way, self.data.source.table)]
        shards = self._choice.each(_clusters, self._firm_side, tuple(ways), columns=columns)
        ((sums, nested),) = _graphs.compute(
            *_graphs.each(_finish, [_graphs.merged(shards, _merge_clusters)])
        )
        meat = sum(sign * shard.meat for sign, shard in zip((1, 1, -1), sums))
        sizes, choice = list(self._reduced.levels.values()), self._choice
        # A term is redundant if the other has a level for each match.
        n_matches = int(choice.matches.sum() + self._reduced.stayers.count.sum())
        redundant = [sizes[1] == n_matches > sizes[0], sizes[0] == n_matches]
        counted = 1 + sum(n - 1 for n, *free in zip(sizes, nested, redundant) if not any(free))
        clusters = [shard.n_closed for shard in sums[: len(ways)]]
        return Clustered(self.fit.root @ meat @ self.fit.root.T, tuple(ways), clusters, counted)

"""The sums over rows that robust and clustered covariances need, taken on the partitions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import collecting
from netreg._types import Floats
from netreg.design import _graphs
from netreg.design._census import Rows
from netreg.design._graphs import unsupported
from netreg.design._ids import cross, merge_levels
from netreg.design._reduction import Reduced
from netreg.inference import _covariance
from netreg.inference._least_squares import LeastSquares, mean
from netreg.inference._partitioned import firm_side, on_rows
from netreg.linalg._grouping import combine, group_sum
from netreg.linalg._leverage import unit_leverages
from netreg.linalg._projection import Algorithm
from netreg.models._cov_types import Clustered, RowSums, cluster_codes


def _white(rows: Rows, fit: LeastSquares) -> Floats:
    return RowSums(rows.data, on_rows(rows, fit)).white()


def _by_leverage(rows: Rows, fit: LeastSquares, kind: str, centre: float) -> Floats:
    """`rows.given` is x'Zx for each mover's match in the part. A stayer's is one over its
    weight."""
    data, workers = rows.data, rows.data.sides[0]
    assert rows.part.data is not None
    match, heads = combine(*(term.codes for term in rows.part.data.sides))
    owner = rows.part.data.sides[0].codes[heads]
    number = np.cumsum(np.bincount(owner)[owner] > 1) - 1
    unit = 1 / workers.totals(data.weights)[workers.codes]
    unit[rows.moving] = rows.given[number[match[rows.keep][rows.moving]]]
    local = on_rows(rows, fit)
    leverage = _covariance.row_leverages(unit, local, data.weights)
    return _covariance.adjusted(kind, data.endog - centre, local, data.weights, leverage)


@dataclass(frozen=True)
class _Scores:
    """Scores by cluster. Clusters that no other part can share are closed: only their number and
    their cross product are kept."""

    levels: pd.Index | None
    scores: Floats
    n_closed: int
    meat: Floats

    def closed(self) -> "_Scores":
        meat = self.meat + self.scores.T @ self.scores
        return _Scores(None, self.scores[:0], self.n_closed + len(self.scores), meat)


def _merge_scores(found: list[_Scores]) -> _Scores:
    closed = sum(part.n_closed for part in found), np.sum([part.meat for part in found], axis=0)
    if any(part.levels is None for part in found):
        return _Scores(None, found[0].scores[:0], *closed)
    with collecting():
        codes, levels = merge_levels([part.levels for part in found])
    stacked, scores = np.vstack([part.scores for part in found]), np.empty((len(levels), 0))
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


def _clusters(rows: Rows, fit: LeastSquares, ways: tuple[str, ...]) -> _Clusters:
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
        cross([(firms.codes, _flat(firms.levels)), way])[1]
        if _covariance.is_nested(firms, way[0])
        else None
        for way in coded
    ]
    return _Clusters(sums, [_covariance.is_nested(workers, codes) for codes, _ in coded], pairs)


def _merge_pairs(found: tuple[pd.Index | None, ...]) -> pd.Index | None:
    if any(pairs is None for pairs in found):
        return None
    with collecting():
        pairs = merge_levels(list(found))[1]
    return pairs if len(pairs) == len(pairs.levels[0]) else None


def _merge_clusters(found: list[_Clusters | None]) -> _Clusters | None:
    parts = [part for part in found if part is not None]
    if not parts:
        return None
    return _Clusters(
        [_merge_scores(list(sums)) for sums in zip(*(part.sums for part in parts))],
        [all(flags) for flags in zip(*(part.workers_nested for part in parts))],
        [_merge_pairs(pairs) for pairs in zip(*(part.firms for part in parts))],
    )


def _finish(found: _Clusters) -> tuple[list[_Scores], list[bool]]:
    nested = [any(found.workers_nested), any(pairs is not None for pairs in found.firms)]
    return [sums.closed() for sums in found.sums], nested


class PartitionSums(RowSums):
    def __init__(self, reduced: Reduced, fit: LeastSquares) -> None:
        super().__init__(reduced.data, fit)
        self.nobs, self._reduced, self._choice = reduced.choice.nobs, reduced, reduced.choice
        self._firm_side = firm_side(reduced, fit)

    def white(self) -> Floats:
        return self._choice.total(_white, self._firm_side)

    def by_leverage(self, kind: str, algorithm: Algorithm) -> Floats:
        census, kept, solver = (
            self._choice.census,
            self._choice.matches,
            self.data.layout.projector.solver,
        )
        heaviest, n = np.zeros(len(solver.weights)), int(kept.sum())
        heaviest[:n] = census.movers.heaviest[kept]
        unit = np.full(len(kept), np.nan)
        unit[kept] = unit_leverages(solver, algorithm, heaviest)[:n]
        centre = mean(self.data.endog, self.data.weights)
        return self._choice.total(
            _by_leverage, self._firm_side, kind, centre, given=census.by_part(unit)
        )

    def clustered(self, ways: list[Any]) -> Clustered:
        if not all(isinstance(way, str) for way in ways):
            raise unsupported("An array as groups", "Make it a column, and pass its name.")
        columns = [way for way in ways if way not in [term.group for term in self.data.terms]]
        parts = self._choice.each(_clusters, self._firm_side, tuple(ways), columns=columns)
        ((sums, nested),) = _graphs.compute(
            *_graphs.each(_finish, [_graphs.merged(parts, _merge_clusters)])
        )
        meat = sum(sign * part.meat for sign, part in zip((1, 1, -1), sums))
        sizes = self._reduced.levels.values()
        counted = 1 + sum(size - 1 for size, inside in zip(sizes, nested) if not inside)
        clusters = [part.n_closed for part in sums[: len(ways)]]
        return Clustered(self.fit.root @ meat @ self.fit.root.T, tuple(ways), clusters, counted)

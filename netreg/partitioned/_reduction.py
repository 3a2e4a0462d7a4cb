"""Reduce partitioned rows to a small weighted panel on which least squares gives the same answer.

The panel has one row for each match of a mover, and one for all the stayers of each firm. That
loses two things: the spread of the rows within matches, and that of the stayers within firms. Each
is a small matrix of cross products, and is put back by splitting one row into a few that lie
around it. Every weighted mean and cross product of the outcome, the covariates and the fitted
effects is then that of the whole data. Counts are not, and nor is anything else by row.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from netreg._types import Floats, Ints
from netreg.design._coded_rows import CodedRows
from netreg.design._terms import Term
from netreg.linalg._dense import qr_triangle
from netreg.linalg._grouping import as_codes, compact, group_mean, group_sum
from netreg.partitioned import _graphs
from netreg.partitioned._census import CensusSample, ShardRows


def _triangle(*blocks: Floats) -> Floats:
    """A square R whose R'R is the blocks' summed cross product."""
    width = blocks[0].shape[1]
    return qr_triangle(np.vstack([np.zeros((width, width)), *blocks]))


@dataclass(frozen=True)
class Stayers:
    """By firm: the stayers' `count`, `weight` and weighted `means`, and the `sums` of their own
    means. `between` and `within` are the triangles of the two spreads."""

    count: Floats
    weight: Floats
    means: Floats
    sums: Floats
    between: Floats
    within: Floats


def _stayers(rows: ShardRows) -> Stayers:
    (match, heads), (weight, means), n = rows.matches, rows.match_means(), rows.n_firms
    spread = np.column_stack(rows.columns) - means[match]
    if rows.data.weights is not None:
        spread *= np.sqrt(rows.data.weights)[:, None]
    stays = ~rows.moving[heads]
    firm, weight, means = rows.firm[heads][stays], weight[stays], means[stays]
    centres = np.column_stack([group_mean(firm, column, weight, n) for column in means.T])
    return Stayers(
        group_sum(firm, None, n),
        group_sum(firm, weight, n),
        centres,
        np.column_stack([group_sum(firm, column, n) for column in means.T]),
        _triangle((means - centres[firm]) * np.sqrt(weight)[:, None]),
        _triangle(spread),
    )


def _merge(found: list[Stayers | None]) -> Stayers | None:
    shards = [shard for shard in found if shard is not None]
    if not shards:
        return None
    count, weight, sums = (
        np.sum([getattr(shard, name) for shard in shards], axis=0)
        for name in ("count", "weight", "sums")
    )
    means = np.sum([shard.means * shard.weight[:, None] for shard in shards], axis=0)
    means /= np.where(weight > 0, weight, 1)[:, None]
    gaps = [_triangle((shard.means - means) * np.sqrt(shard.weight)[:, None]) for shard in shards]
    between = _triangle(*gaps, *(shard.between for shard in shards))
    return Stayers(
        count, weight, means, sums, between, _triangle(*(shard.within for shard in shards))
    )


def _split(weight: Floats, means: Floats, triangle: Floats) -> tuple[Ints, Floats, Floats]:
    """Split the heaviest row into rows with its mean and weight, and this spread around it.

    Returns the old row behind each new one, with the new weights and values.
    """
    at, copies = int(np.argmax(weight)), np.ones(len(weight), int)
    copies[at] = 2 * len(triangle)
    source = np.repeat(np.arange(len(weight), dtype=np.int32), copies)
    values = means[source]
    step = triangle * np.sqrt(len(triangle) / weight[at])
    values[at : at + copies[at]] += np.vstack([step, -step])
    return source, (weight / copies)[source], values


@dataclass(frozen=True)
class ReducedPanel:
    """The small panel of a sample. Its first `n_movers` workers are the movers, in order, and
    their matches are its first cells. `copies` is how many workers each of its own stands for."""

    choice: CensusSample
    data: CodedRows
    n_movers: int
    copies: Floats
    stayers: Stayers

    @classmethod
    def of(cls, choice: CensusSample) -> "ReducedPanel":
        (stayers,) = _graphs.compute(_graphs.merged(choice.each(_stayers), _merge))
        census, kept, partitions = choice.census, choice.matches, choice.census.partitions
        movers = census.movers if kept.all() else census.movers.take(kept)
        mover, used = compact(movers.worker, len(census.workers))
        firm = np.flatnonzero(stayers.count)
        weight, means, count = stayers.weight[firm], stayers.means[firm], stayers.count[firm]
        if len(firm):
            source, shares, means = _split(weight, means, stayers.between)
            firm, count, weight = firm[source], (count / weight)[source] * shares, shares
        source, weights, values = _split(
            np.concatenate([movers.weight, weight]),
            np.vstack([movers.means, means]),
            stayers.within,
        )
        worker = np.concatenate([mover, len(used) + np.arange(len(firm), dtype=np.int32)])
        firm = np.concatenate([(np.cumsum(choice.firms) - 1)[movers.firm], firm])
        levels = pd.RangeIndex(len(used) + len(count)), choice.filter.firms
        terms = tuple(
            Term(spec.name, spec.group, as_codes(codes)[source], labels)
            for spec, codes, labels in zip(partitions.formula.effects, (worker, firm), levels)
        )
        data = CodedRows(
            endog=np.ascontiguousarray(values[:, 0]),
            endog_name=partitions.endog_name,
            exog=np.asfortranarray(values[:, 1:]),
            exog_names=partitions.exog_names,
            terms=terms,
            weights=weights,
            time=None,
            sample=choice.sample,
            source=partitions.source,
        )
        return cls(choice, data, len(used), np.concatenate([np.ones(len(used)), count]), stayers)

    @property
    def levels(self) -> dict[str, int]:
        """The true numbers of workers and firms."""
        workers, firms = self.data.sides
        return {workers.name: self.n_movers + int(self.stayers.count.sum()), firms.name: firms.size}

    @property
    def n_merged(self) -> int:
        """How many more workers, and so how much more rank, the whole data has."""
        return self.levels[self.data.sides[0].name] - self.data.sides[0].size

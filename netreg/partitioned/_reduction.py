"""The reduced panel of partitioned rows: the census has its movers, and the shards its stayers."""

from dataclasses import dataclass

import numpy as np

from netreg.inference.leave_out._reduction import MeanMatches, Reduction, Stayers, spread_around
from netreg.partitioned import _graphs
from netreg.partitioned._census import CensusSample, ShardRows


def _stayers(rows: ShardRows) -> Stayers:
    (match, heads), (weight, means) = rows.matches, rows.match_means()
    within, stays = (
        spread_around(means, match, rows.columns, rows.data.weights),
        ~rows.moving[heads],
    )
    return Stayers.of(rows.firm[heads][stays], weight[stays], means[stays], rows.n_firms, within)


def _merge(found: list[Stayers | None]) -> Stayers | None:
    shards = [shard for shard in found if shard is not None]
    return Stayers.pooled(shards) if shards else None


@dataclass(frozen=True)
class ReducedPanel(Reduction):
    choice: CensusSample

    @classmethod
    def of(cls, choice: CensusSample) -> "ReducedPanel":
        (stayers,) = _graphs.compute(_graphs.merged(choice.each(_stayers), _merge))
        census, kept, partitions = choice.census, choice.matches, choice.census.partitions
        movers = census.movers if kept.all() else census.movers.take(kept)
        firm = (np.cumsum(choice.firms) - 1)[movers.firm]
        reduction = Reduction.build(
            MeanMatches(movers.worker, firm, movers.weight, movers.means),
            stayers,
            partitions.formula.effects,
            choice.filter.firms,
            endog_name=partitions.endog_name,
            exog_names=partitions.exog_names,
            sample=choice.sample,
            source=partitions.source,
        )
        return cls(**vars(reduction), choice=choice)

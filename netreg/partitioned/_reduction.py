"""Reduce partitioned rows to a small weighted panel on which least squares gives the same answer.

The panel has one row for each match of a mover, and one for all the stayers of each firm. That
loses two things: the spread of the rows within matches, and that of the stayers within firms. Each
is a small matrix of cross products, and is put back by splitting one row into a few that lie
around it. Every weighted mean and cross product of the outcome, the covariates and the fitted
effects is then that of the whole data. Counts are not, and nor is anything else by row.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from netreg._types import Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._terms import Term
from netreg.inference.regression._least_squares import root_of_products
from netreg.linalg._columns import Columns
from netreg.linalg.direct._dense import qr_triangle
from netreg.linalg.matrices._grouping import (
    as_codes,
    compact,
    group_mean,
    group_sum,
    take,
)
from netreg.linalg.runtime._threads import spans
from netreg.partitioned import _graphs
from netreg.partitioned._census import CensusSample, ShardRows

_ROWS_AT_ONCE = 1 << 16


def _stacked(*triangles: Floats) -> Floats:
    """A square R whose R'R is the summed cross product."""
    return qr_triangle(np.vstack(triangles))


def spread_around(
    means: Floats, group: Ints, columns: Sequence[Floats], weights: Floats | None
) -> Floats:
    """The root of the columns' weighted cross products, net of the `means` of their groups."""
    triangles = [np.zeros((len(columns),) * 2)]
    for rows in spans(len(group), _ROWS_AT_ONCE):
        gaps = means.take(group[rows], axis=0)
        for gap, column in zip(gaps.T, columns):
            gap -= column[rows]
        triangles.append(root_of_products(gaps, None if weights is None else weights[rows]))
    return _stacked(*triangles)


@dataclass(frozen=True)
class FirmStayers:
    """By firm: the stayers' `count`, `weight` and weighted `means`, and the `sums` of their own
    means. `between` and `within` are the triangles of the two spreads."""

    count: Floats
    weight: Floats
    means: Floats
    sums: Floats
    between: Floats
    within: Floats

    @classmethod
    def of(cls, firm: Ints, weight: Floats, means: Floats, n: int, within: Floats) -> "FirmStayers":
        """From each stayer's match, at `n` firms."""
        firm, columns = as_codes(firm), list(means.T)
        centres = np.column_stack([group_mean(firm, column, weight, n) for column in columns])
        return cls(
            group_sum(firm, None, n),
            group_sum(firm, weight, n),
            centres,
            np.column_stack([group_sum(firm, column, n) for column in columns]),
            spread_around(centres, firm, columns, weight),
            within,
        )

    @classmethod
    def pooled(cls, parts: Sequence["FirmStayers"]) -> "FirmStayers":
        count, weight, sums = (
            np.sum([getattr(part, name) for part in parts], axis=0)
            for name in ("count", "weight", "sums")
        )
        means = np.sum([part.means * part.weight[:, None] for part in parts], axis=0)
        means /= np.where(weight > 0, weight, 1)[:, None]
        gaps = [root_of_products(part.means - means, part.weight) for part in parts]
        between = _stacked(*gaps, *(part.between for part in parts))
        return cls(count, weight, means, sums, between, _stacked(*(part.within for part in parts)))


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


def _stayers(rows: ShardRows) -> FirmStayers:
    (match, heads), (weight, means) = rows.matches, rows.match_means()
    within, stays = (
        spread_around(means, match, rows.columns, rows.data.weights),
        ~rows.moving[heads],
    )
    return FirmStayers.of(
        rows.firm[heads][stays], weight[stays], means[stays], rows.n_firms, within
    )


def _merge(found: list[FirmStayers | None]) -> FirmStayers | None:
    shards = [shard for shard in found if shard is not None]
    return FirmStayers.pooled(shards) if shards else None


@dataclass(frozen=True)
class ReducedPanel:
    """The small panel of a sample. Its first `n_movers` workers are the movers, in order, and
    their matches are its first cells. `copies` is how many workers each of its own stands for."""

    data: CodedRows
    n_movers: int
    copies: Floats
    stayers: FirmStayers
    choice: CensusSample

    @classmethod
    def of(cls, choice: CensusSample) -> "ReducedPanel":
        (stayers,) = _graphs.compute(_graphs.merged(choice.each(_stayers), _merge))
        census, kept, partitions = choice.census, choice.matches, choice.census.partitions
        movers = census.movers if kept.all() else census.movers.take(kept)
        sides, firms = partitions.formula.effects, choice.filter.firms
        mover, used = compact(movers.worker, int(movers.worker.max(initial=-1)) + 1)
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
        codes = worker, np.concatenate([(np.cumsum(choice.firms) - 1)[movers.firm], firm])
        terms = tuple(
            Term(side.name, side.group, take(as_codes(own), source), labels)
            for side, own, labels in zip(
                sides, codes, (pd.RangeIndex(len(used) + len(count)), firms)
            )
        )
        data = CodedRows(
            endog=np.ascontiguousarray(values[:, 0]),
            covariates=Columns.of(np.asfortranarray(values[:, 1:])),
            terms=terms,
            weights=weights,
            time=None,
            endog_name=partitions.endog_name,
            exog_names=partitions.exog_names,
            sample=choice.sample,
            source=partitions.source,
        )
        return cls(data, len(used), np.concatenate([np.ones(len(used)), count]), stayers, choice)

    @property
    def levels(self) -> dict[str, int]:
        """The true numbers of workers and firms."""
        workers, firms = self.data.sides
        return {workers.name: self.n_movers + int(self.stayers.count.sum()), firms.name: firms.size}

    @property
    def n_merged(self) -> int:
        """How many more workers, and so how much more rank, the whole data has."""
        return self.levels[self.data.sides[0].name] - self.data.sides[0].size

"""The movers of partitioned data as a small panel, with one row for each spell."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from netreg._errors import InputError, unsupported
from netreg._types import Bools, Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._moves import find_spells
from netreg.design.rows._sample import Sample, SampleCounts
from netreg.design.rows._terms import Term
from netreg.design.selection._selection import no_movers
from netreg.design.table._table import UserTable
from netreg.linalg._columns import Columns
from netreg.linalg.matrices._grouping import group_mean, group_sum
from netreg.partitioned import _graphs
from netreg.partitioned._census import CensusSample, ShardRows, join_workers


class _IdsOnly(UserTable):
    def unknown(self, name: object) -> InputError:
        return unsupported(f"The column {name!r} of the edges", f"They have only {self.columns}.")


@dataclass(frozen=True)
class _Found:
    """One shard's spells, by worker and time. `index` and `origin` are those of first rows."""

    levels: pd.Index
    worker: Ints
    firm: Ints
    rows: Floats
    weight: Floats
    means: Floats
    index: pd.Index
    origin: Ints


def _spells(rows: ShardRows) -> _Found | None:
    if not rows.moving.any():
        return None
    data = rows.data.narrowed({"": rows.moving})
    spell, first = find_spells(data)
    workers, n = data.sides[0], len(first)
    means = [group_mean(spell, column, data.weights, n) for column in (data.endog, *data.exog.T)]
    count = group_sum(spell, None, n)
    return _Found(
        workers.levels,
        workers.codes[first],
        rows.firm[rows.moving][first],
        count,
        group_sum(spell, data.weights, n) / count,
        np.column_stack(means),
        data.index[first],
        rows.shard.origin[data.sample.mask][first],
    )


def _in_used_spells(rows: ShardRows) -> Bools:
    used = np.zeros(rows.data.nobs, bool)
    if rows.moving.any():
        used[rows.moving] = rows.given[find_spells(rows.data.narrowed({"": rows.moving}))[0]]
    return used


class Spells:
    """`panel` has the moves of the whole data, in the same order and with the same labels."""

    def __init__(self, whole: CensusSample) -> None:
        self._whole, partitions = whole, whole.census.partitions
        (found,) = _graphs.compute(whole.each(_spells))
        self._lengths = [0 if item is None else len(item.firm) for item in found]
        found = [item for item in found if item is not None]
        first, second = partitions.formula.effects
        if not found:
            raise no_movers(first.group, second.group)
        self._order = order = np.argsort(np.concatenate([item.origin for item in found]))

        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(item, name) for item in found])[order]

        worker, workers = join_workers([f.levels for f in found], [f.worker for f in found])
        terms = (
            Term(first.name, first.group, worker[order], workers),
            Term(second.name, second.group, joined("firm"), partitions.firms),
        )
        index = found[0].index.append([item.index for item in found[1:]])[order]
        frame = pd.DataFrame({term.group: term.codes for term in terms}, copy=False)
        table = _IdsOnly(frame, index.rename(partitions.empty.index.name), tuple(frame.columns))
        means, self.rows = joined("means"), joined("rows")
        self.panel = CodedRows(
            endog=means[:, 0].copy(),
            endog_name=partitions.endog_name,
            covariates=Columns.of(np.asfortranarray(means[:, 1:])),
            exog_names=partitions.exog_names,
            terms=terms,
            weights=joined("weight") if partitions.is_weighted else None,
            time=order.astype(float) if partitions.is_timed else None,
            sample=Sample(np.ones(len(order), bool), {}),
            source=replace(partitions.source, table=table),
        )

    def rows_of(self, spells: Sample) -> SampleCounts:
        """The input rows behind a sample of the spells, which drops them for one reason at most."""
        whole, kept, of_movers = (
            self._whole,
            int(self.rows[spells.mask].sum()),
            int(self.rows.sum()),
        )
        lost = {"stayer": whole.nobs - of_movers} | dict.fromkeys(spells.dropped, of_movers - kept)
        used = np.empty(len(self._order), bool)
        used[self._order] = spells.mask
        given = np.split(used, np.cumsum(self._lengths)[:-1])
        dropped = whole.dropped | {reason: n for reason, n in lost.items() if n}
        return SampleCounts(kept, dropped, partial(whole.mask, _in_used_spells, given))

"""Count the workers and firms behind the figures of a result, when a rule of disclosure asks."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from netreg._errors import unsupported
from netreg._types import Floats
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._identities import IdCodes, id_columns, periods_among
from netreg.design.rows._support import PackedSample, RowSets, names_of_ids
from netreg.report._counts import Backing, IdColumn, Recorded, Tally

# From the rows of a sample to further sets among them. It must pickle, and hold nothing by row.
FindSets = Callable[[CodedRows], Iterable[RowSets]]


def count_sets(sets: Iterable[RowSets], ids: Mapping[str, IdCodes]) -> pd.DataFrame:
    """By set: the number of each kind of id, the largest `share` of one, and whether it `is_id`."""
    parts: dict[str, list[pd.DataFrame]] = {kind: [] for kind in ids}
    families: list[object] = []
    for own in sets:
        families += [own.family] * len(own.names)
        for kind, codes in ids.items():
            parts[kind].append(own.counted(codes))
    found = {kind: pd.concat(own) for kind, own in parts.items()}
    table = pd.DataFrame({kind: own["number"].to_numpy() for kind, own in found.items()})
    table["share"] = np.max([own["share"] for own in found.values()], axis=0)
    table["is_id"] = np.any([names_of_ids(found[k], families, ids[k]) for k in ids], axis=0)
    return table.set_axis(next(iter(found.values())).index)


@dataclass(frozen=True, eq=False)
class RowBacking(Backing):
    """Samples of the rows in memory.

    Attributes
    ----------
    data
        The rows of the fit, which every result of that fit shares.
    samples
        By name. There may be several of one name, and the smallest then counts.
    more
        What finds the other sets, among the rows of the first sample.
    movers
        By name, for the sets whose figures rest on movers.
    whole
        If `data` is only a part of a fit's rows, all of them. They tell the workers from the firms.
    """

    data: CodedRows
    samples: Sequence[tuple[str, PackedSample]]
    more: Sequence[FindSets] = ()
    movers: Mapping[str, float] = field(default_factory=dict)
    whole: CodedRows | None = None

    def sets(self) -> Iterator[RowSets]:
        for at, (name, sample) in enumerate(self.samples):
            rows = sample.rows_of(self.data)
            yield RowSets.of(name, rows)
            for find in () if at else self.more:
                yield from find(rows)

    def tally(self, worker: IdColumn, firm: IdColumn) -> Tally:
        whole = self.data if self.whole is None else self.whole
        periods = periods_among(whole)
        worker, firm = id_columns(whole, worker, firm, periods)
        ids = {"workers": IdCodes.of(self.data, worker)}
        ids |= {"firms": IdCodes.of(self.data, firm)} if firm else {}
        table = count_sets(self.sets(), ids)
        table["movers"] = [self.movers.get(name, np.nan) for name in table.index]
        return Tally.of(worker, firm, table, periods)

    def without_coefficients(self) -> Backing:
        return replace(self, more=self.more[:1])

    def singles(self, terms: Collection[str]) -> dict[str, bool]:
        specs, periods = self.data.source.formula.effects, periods_among(self.data)
        columns = {own for spec in specs if spec.name in terms for own in spec.columns}
        if not (ids := {own: IdCodes.of(self.data, own) for own in columns - set(periods)}):
            return {}
        table = (
            count_sets(self.sets(), ids)
            .groupby(level=0)
            .agg({"is_id": "max"} | dict.fromkeys(ids, "min"))
        )
        return table["is_id"][(table[list(ids)] == 1).any(axis=1)].to_dict()


@dataclass(frozen=True, eq=False)
class SumBacking(Backing):
    """Rows that are on a cluster, of which only sums by firm are at hand.

    `like` has the movers' rows, and `table` is that of a `Tally` for the two sides.
    """

    like: CodedRows
    table: pd.DataFrame

    def tally(self, worker: IdColumn, firm: IdColumn) -> Tally:
        periods, sides = periods_among(self.like), tuple(term.group for term in self.like.sides)
        if id_columns(self.like, worker, firm, periods) != sides:
            raise unsupported("A rule of disclosure with ids that are not the model's two sides")
        return Tally.of(sides[0], sides[1], self.table, periods)

    def singles(self, terms: Collection[str]) -> dict[str, bool]:
        return Recorded(Tally.of(None, None, self.table)).singles(terms)


@dataclass(frozen=True, eq=False)
class JointBacking(Backing):
    """The figures of several tables of data together."""

    parts: Sequence[Backing]

    def tally(self, worker: IdColumn, firm: IdColumn) -> Tally | None:
        found = [own for part in self.parts if (own := part.tally(worker, firm)) is not None]
        if len(found) < len(self.parts):
            return None
        table = pd.concat([own.table for own in found])
        return Tally.of(found[0].worker, found[0].firm, table, found[0].periods)


def summed(workers: int, firm_mass: Floats, movers: int | None = None) -> dict[str, float]:
    """A row of the table of a `SumBacking`."""
    mass = firm_mass[firm_mass > 0]
    counts = {
        "workers": workers,
        "firms": len(mass),
        "movers": np.nan if movers is None else movers,
    }
    return counts | {"share": mass.max() / mass.sum()}

"""Reduce a two-way panel to a small weighted one on which least squares gives the same answer.

The panel has one row for each match of a mover, and one for all the stayers of each firm. That
loses two things: the spread of the rows within matches, and that of the stayers within firms. Each
is a small matrix of cross products, and is put back by splitting one row into a few that lie
around it. Every weighted mean and cross product of the outcome, the covariates and the fitted
effects is then that of the whole data. Counts are not, and nor is anything else by row.

Stayers are leaves of the graph, which go first in the elimination. The core, and so each random
draw, is the same as for the whole data.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from netreg._types import Bools, Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._sample import Sample
from netreg.design.rows._terms import Term
from netreg.inference.regression._least_squares import root_of_products
from netreg.linalg.direct._dense import qr_triangle
from netreg.linalg.matrices._grouping import (
    as_codes,
    compact,
    group_count,
    group_mean,
    group_sum,
    take,
)
from netreg.linalg.runtime._threads import both, spans

_ROWS_AT_ONCE = 1 << 16


class _Named(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def group(self) -> str: ...


@dataclass(frozen=True)
class MeanMatches:
    """Matches in order of their workers. `means` are of the outcome and then of the covariates."""

    worker: Ints
    firm: Ints
    weight: Floats
    means: Floats

    def at(self, chosen: Bools) -> "MeanMatches":
        at = np.flatnonzero(chosen)
        return MeanMatches(self.worker[at], self.firm[at], self.weight[at], self.means.take(at, 0))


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
class Stayers:
    """By firm: the stayers' `count`, `weight` and weighted `means`, and the `sums` of their own
    means. `between` and `within` are the triangles of the two spreads."""

    count: Floats
    weight: Floats
    means: Floats
    sums: Floats
    between: Floats
    within: Floats

    @classmethod
    def of(cls, firm: Ints, weight: Floats, means: Floats, n: int, within: Floats) -> "Stayers":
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
    def pooled(cls, parts: Sequence["Stayers"]) -> "Stayers":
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


@dataclass(frozen=True)
class Reduction:
    """The small panel of a sample. Its first `n_movers` workers are the movers, in order, and
    their matches are its first cells. `copies` is how many workers each of its own stands for."""

    data: CodedRows
    n_movers: int
    copies: Floats
    stayers: Stayers

    @classmethod
    def build(
        cls,
        movers: MeanMatches,
        stayers: Stayers,
        sides: Sequence[_Named],
        firms: pd.Index,
        **described: Any,
    ) -> "Reduction":
        """`described` are the fields of `CodedRows` that are not by row."""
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
        codes = worker, np.concatenate([movers.firm, firm])
        terms = tuple(
            Term(side.name, side.group, take(as_codes(own), source), labels)
            for side, own, labels in zip(
                sides, codes, (pd.RangeIndex(len(used) + len(count)), firms)
            )
        )
        data = CodedRows(
            endog=np.ascontiguousarray(values[:, 0]),
            exog=np.asfortranarray(values[:, 1:]),
            terms=terms,
            weights=weights,
            time=None,
            **described,
        )
        return cls(data, len(used), np.concatenate([np.ones(len(used)), count]), stayers)

    @property
    def levels(self) -> dict[str, int]:
        """The true numbers of workers and firms."""
        workers, firms = self.data.sides
        return {workers.name: self.n_movers + int(self.stayers.count.sum()), firms.name: firms.size}

    @property
    def n_merged(self) -> int:
        """How many more workers, and so how much more rank, the whole data has."""
        return self.levels[self.data.sides[0].name] - self.data.sides[0].size


def columns_of(data: CodedRows) -> tuple[list[str], list[Floats]]:
    """The outcome; dummies for all but the first level of each further term; and the covariates.

    The names are those of the dummies.
    """
    dummies: dict[str, Any] = {
        f"fe({term.name}) {level}": term.codes == level
        for term in data.terms
        if term not in data.main_terms
        for level in range(1, term.size)
    }
    return list(dummies), [data.endog, *dummies.values(), *data.exog.T]


def reduce_rows(data: CodedRows, sample: Sample) -> tuple[Reduction, Bools]:
    """For a `sample` of whole matches. Also, which of the matches are those of its stayers."""
    absorber, (workers, firms) = data.main_layout.absorber, data.sides
    n, (dummies, columns), traits = len(absorber.cells), columns_of(data), data.traits

    def inside() -> tuple[Bools, Bools, Bools, Ints]:
        rows, kept = sample.mask[data.sample.mask], np.empty(n, bool)
        kept[absorber.cell] = rows
        worker = as_codes(absorber.cells.columns[:, 0])
        moving = kept & take(group_count(worker[kept], workers.size) > 1, worker)
        return rows, moving, kept & ~moving, worker

    def by_match() -> tuple[Floats, Floats]:
        weight = group_sum(absorber.cell, data.weights, n)
        return weight, np.column_stack([absorber.cell_sums(c) / weight for c in columns])

    (rows, moving, stays, worker), (weight, means) = both(inside, by_match)
    matches = MeanMatches(worker, absorber.cells.columns[:, 1] - workers.size, weight, means)
    within, parted = both(
        lambda: spread_around(means, absorber.cell, columns, absorber.weighted(rows.astype(float))),
        lambda: (matches.at(moving), matches.at(stays)),
    )
    movers, staying = parted
    used = group_count(movers.firm, firms.size) > 0
    number = np.cumsum(used, dtype=np.int32) - np.int32(1)
    firm = take(number, staying.firm)
    return Reduction.build(
        replace(movers, firm=take(number, movers.firm)),
        Stayers.of(firm, staying.weight, staying.means, int(number[-1]) + 1, within),
        data.sides,
        firms.levels[used],
        endog_name=data.endog_name,
        exog_names=(*dummies, *data.exog_names),
        sample=sample,
        source=replace(data.source, traits=traits and traits.after(dummies)),
    ), stays

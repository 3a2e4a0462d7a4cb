"""The matches of partitioned rows. Only movers lie on cycles; a firm's stayers are one match."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import unsupported
from netreg._options import ColumnOrValues
from netreg._types import Floats
from netreg.base._rows import AnySeries, InstrumentMeans, MatchRows, TukeyFit
from netreg.design.arguments._instruments import (
    instrument_values,
    is_monotone,
    is_node_mean,
    outcome_refused,
)
from netreg.inference.complementarity._interaction import node_means
from netreg.inference.complementarity._match_means import MatchMeans
from netreg.inference.complementarity._productivities import TukeyLoss, tukey_value
from netreg.inference.regression._least_squares import LeastSquares
from netreg.linalg.matrices._grouping import as_codes, compact, group_sum
from netreg.partitioned import _graphs
from netreg.partitioned._census import ShardRows
from netreg.partitioned._reduction import ReducedPanel


@dataclass(frozen=True)
class _Controls:
    """The coefficient of each covariate, zero if it was dropped, and the mean of their fit."""

    params: Floats
    centre: float

    def net(self, columns: Floats) -> Floats:
        return columns[:, 0] - columns[:, 1:] @ self.params + self.centre


def _productivities(rows: ShardRows, controls: _Controls, psi: Floats, beta: float) -> Floats:
    """Each worker's α given the firms' ψ: the last step of alternating least squares."""
    (match, heads), (weight, means), workers = rows.matches, rows.match_means(), rows.data.sides[0]
    firm = as_codes(np.arange(len(heads)))
    count = group_sum(match, None, len(heads))
    matches = MatchMeans(workers.codes[heads], firm, controls.net(means), count, weight)
    return TukeyLoss(matches, beta).best(0, [np.zeros(workers.size), psi[rows.firm[heads]]])


def _residuals(rows: ShardRows, controls: _Controls, psi: Floats, beta: float) -> Floats:
    alpha, firm = (
        _productivities(rows, controls, psi, beta)[rows.data.sides[0].codes],
        psi[rows.firm],
    )
    return controls.net(np.column_stack(rows.columns)) - tukey_value(alpha, firm, beta)


def _fitted_values(rows: ShardRows, *fit: Any) -> Floats:
    return rows.data.endog - _residuals(rows, *fit)


def _of_movers(rows: ShardRows, values: Floats) -> pd.Series:
    workers = rows.data.sides[0]
    means = node_means(workers.codes, values, rows.data.weights, workers.size)
    return pd.Series(means, workers.levels).iloc[np.unique(workers.codes[rows.moving])]


def _instrument(rows: ShardRows, side: int, name: str) -> tuple[Any, Floats]:
    """The movers' means or the firms' sums. Then the numbers of rows and of levels that lack it,
    and of rows in which it looks like the outcome in disguise."""
    data = rows.data
    values, term = instrument_values(data, data.sides[side], name), data.sides[side]
    known = ~np.isnan(values)
    is_mean = side == 0 and is_node_mean(values, data, term)
    suspect = is_mean or is_monotone(values, data, term)
    wholly = term.size - len(np.unique(term.codes[known]))
    counts = np.array([(~known).sum(), wholly, data.nobs * suspect])
    if side == 0:
        return _of_movers(rows, values), counts
    mass = known * (1.0 if data.weights is None else data.weights)
    columns = np.where(known, values, 0) * mass, mass, data.endog, None
    return np.array([group_sum(rows.firm, column, rows.n_firms) for column in columns]), counts


def _item(found: Any, position: int) -> Any:
    return None if found is None else found[position]


class PartitionedMatches(MatchRows):
    def __init__(self, reduced: ReducedPanel) -> None:
        self._reduced, self._choice = reduced, reduced.choice

    def _controls(self, additive: LeastSquares | None) -> _Controls:
        data = self._reduced.data
        params = np.zeros(len(data.exog_names))
        if additive is not None:
            params[additive.kept] = additive.params
        return _Controls(params, float(np.average(data.exog @ params, weights=data.weights)))

    def means(self, additive: LeastSquares | None) -> MatchMeans:
        choice, stayers = self._choice, self._reduced.stayers
        movers, firms = choice.census.movers.take(choice.matches), np.flatnonzero(stayers.count)
        worker = compact(movers.worker, len(choice.workers))[0]
        means = np.vstack([movers.means, stayers.sums[firms] / stayers.count[firms, None]])
        return MatchMeans(
            as_codes(np.append(worker, self._reduced.n_movers + np.arange(len(firms)))),
            as_codes(np.append((np.cumsum(choice.firms) - 1)[movers.firm], firms)),
            self._controls(additive).net(means),
            np.append(movers.rows, choice.stayer_rows[choice.firms][firms] / stayers.count[firms]),
            np.append(movers.weight, stayers.weight[firms]),
            copies=np.append(np.ones(len(worker)), stayers.count[firms]),
            weighted=self._controls(additive).net(np.vstack([movers.means, stayers.means[firms]])),
        )

    @cached_property
    def labels(self) -> list[pd.Index]:
        census = self._choice.census
        moving = np.unique(census.movers.worker[self._choice.matches])
        return [census.workers[moving], self._reduced.data.focal.levels]

    def _firm_side(self, fit: TukeyFit) -> tuple[_Controls, Floats, float]:
        return self._controls(fit.additive), fit.effects[1], fit.beta

    def worker_productivities(self, fit: TukeyFit) -> AnySeries:
        return self._choice.by_worker(_productivities, *self._firm_side(fit))

    def residuals(self, fit: TukeyFit) -> AnySeries:
        return self._choice.by_row("resid", _residuals, *self._firm_side(fit))

    def fitted_values(self, fit: TukeyFit) -> AnySeries:
        return self._choice.by_row("fitted", _fitted_values, *self._firm_side(fit))

    def instrument(self, side: int, given: ColumnOrValues) -> InstrumentMeans:
        if not isinstance(given, str):
            raise unsupported("An array as an instrument", "Make it a column, and pass its name.")
        choice = self._choice
        shards = choice.each(_instrument, side, given, columns=[given])
        values, counts = (_graphs.each(_item, shards, position) for position in (0, 1))
        found, (absent, wholly, suspect) = _graphs.compute(
            _graphs.total(values) if side else values, _graphs.total(counts)
        )
        if side == 0:
            score = pd.concat([shard for shard in found if shard is not None]).reindex(
                self.labels[0]
            )
            score, is_mean = score.to_numpy(), False
        else:
            sums, mass, outcomes, rows = found
            score = np.divide(sums, mass, out=np.full(len(mass), np.nan), where=mass > 0)
            is_mean = np.allclose(score, outcomes / rows, 1e-12, 0)
        if is_mean or suspect > choice.nobs / 2:
            raise outcome_refused(repr(given))
        return InstrumentMeans(score, int(absent), int(np.isnan(score).sum() if side else wholly))

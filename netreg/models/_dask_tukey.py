"""`Tukey` on a Dask DataFrame. Only movers lie on cycles, and each firm's stayers are one match."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from netreg._types import Floats
from netreg.design import _graphs
from netreg.design._census import Choice, Rows
from netreg.design._graphs import unsupported
from netreg.design._instruments import instrument_values, is_monotone, is_node_mean, outcome_refused
from netreg.design._reduction import Reduced
from netreg.inference._interaction import node_means
from netreg.inference._match_means import MatchMeans
from netreg.inference._productivities import TukeyProblem
from netreg.linalg._grouping import as_codes, compact, group_sum
from netreg.models._dask_base import ReducedModel, needs_rows
from netreg.models._tukey import Tukey, TukeyResults
from netreg.models._views import ByTerm


@dataclass(frozen=True)
class _Controls:
    """The coefficient of each covariate, zero if it was dropped, and the mean of their fit."""

    params: Floats
    centre: float

    def net(self, columns: Floats) -> Floats:
        return columns[:, 0] - columns[:, 1:] @ self.params + self.centre


def _productivities(rows: Rows, controls: _Controls, psi: Floats, beta: float) -> Floats:
    """Each worker's α given the firms' ψ: the last step of alternating least squares."""
    (match, heads), (weight, means), workers = rows.matches, rows.match_means(), rows.data.sides[0]
    firm = as_codes(np.arange(len(heads)))
    count = group_sum(match, None, len(heads))
    matches = MatchMeans(workers.codes[heads], firm, controls.net(means), count, weight)
    return TukeyProblem(matches, beta).best(0, [np.zeros(workers.size), psi[rows.firm[heads]]])


def _residuals(rows: Rows, controls: _Controls, psi: Floats, beta: float) -> Floats:
    alpha, firm = (
        _productivities(rows, controls, psi, beta)[rows.data.sides[0].codes],
        psi[rows.firm],
    )
    return controls.net(np.column_stack(rows.columns)) - (alpha + firm + beta * alpha * firm)


def _fitted_values(rows: Rows, *fit: Any) -> Floats:
    return rows.data.endog - _residuals(rows, *fit)


def _of_movers(rows: Rows, values: Floats) -> pd.Series:
    workers = rows.data.sides[0]
    means = node_means(workers.codes, values, rows.data.weights, workers.size)
    return pd.Series(means, workers.levels).iloc[np.unique(workers.codes[rows.moving])]


def _instrument(rows: Rows, side: int, name: str) -> tuple[Any, Floats]:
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


class DaskTukeyResults(TukeyResults):
    """As `TukeyResults`. `resid`, `fittedvalues` and the workers' effects are lazy Dask Series."""

    model: "DaskTukey"

    additive_bias = needs_rows("additive_bias()")
    variance_components = needs_rows("variance_components() of Tukey")
    ssr = needs_rows("ssr")
    rsquared = needs_rows("rsquared")

    def _fit(self) -> tuple[_Controls, Floats, float]:
        return self.model._controls, self._productivities[0][1], float(self.params.iloc[0])

    @property
    def effects(self) -> Mapping[str, Any]:
        (workers, firms), choice = self.model._data.sides, self.model._reduced.choice

        def make(name: str) -> Any:
            if name == firms.name:
                return pd.Series(self._fit()[1], firms.levels, name=name, copy=True)
            return choice.by_worker(_productivities, *self._fit())

        return ByTerm([workers.name, firms.name], make)

    @property
    def resid(self) -> Any:
        return self.model._reduced.choice.by_row("resid", _residuals, *self._fit())

    @property
    def fittedvalues(self) -> Any:
        return self.model._reduced.choice.by_row("fitted", _fitted_values, *self._fit())

    def predict(self, newdata: Any = None) -> Any:
        if newdata is not None:
            raise unsupported("Predicting new rows", "Merge them with the effects instead.")
        return self.fittedvalues


class DaskTukey(ReducedModel, Tukey):
    _title = "Tukey"
    _results = DaskTukeyResults

    net_endog = needs_rows("net_endog")
    matches = needs_rows("matches()")
    match_rows = needs_rows("match_rows()")

    def __init__(
        self,
        whole: Choice,
        sample: str | None = None,
        instruments: Mapping[str, Any] | None = None,
        seed: int = 0,
    ) -> None:
        self._reduced = Reduced.of(whole.select(self.default_sample if sample is None else sample))
        self._data = self._reduced.data
        self._take(instruments, seed)

    @cached_property
    def _controls(self) -> _Controls:
        data, params = self._data, np.zeros(len(self._data.exog_names))
        if (fit := self._additive) is not None:
            params[fit.kept] = fit.params
        return _Controls(params, float(np.average(data.exog @ params, weights=data.weights)))

    @cached_property
    def _match_means(self) -> MatchMeans:
        choice, stayers = self._reduced.choice, self._reduced.stayers
        movers, firms = choice.census.movers.take(choice.matches), np.flatnonzero(stayers.count)
        worker = compact(movers.worker, len(choice.workers))[0]
        means = np.vstack([movers.means, stayers.sums[firms] / stayers.count[firms, None]])
        return MatchMeans(
            as_codes(np.append(worker, self._reduced.n_movers + np.arange(len(firms)))),
            as_codes(np.append((np.cumsum(choice.firms) - 1)[movers.firm], firms)),
            self._controls.net(means),
            np.append(movers.rows, choice.stayer_rows[choice.firms][firms] / stayers.count[firms]),
            np.append(movers.weight, stayers.weight[firms]),
            copies=np.append(np.ones(len(worker)), stayers.count[firms]),
        )

    @cached_property
    def _labels(self) -> list[pd.Index]:
        choice = self._reduced.choice
        moving = np.unique(choice.census.movers.worker[choice.matches])
        return [choice.census.workers[moving], self._data.focal.levels]

    def _score(self, side: int, instrument: Any) -> tuple[Floats, int, int]:
        if not isinstance(instrument, str):
            raise unsupported("An array as an instrument", "Make it a column, and pass its name.")
        choice = self._reduced.choice
        parts = choice.each(_instrument, side, instrument, columns=[instrument])
        values, counts = (_graphs.each(_item, parts, position) for position in (0, 1))
        found, (absent, wholly, suspect) = _graphs.compute(
            _graphs.total(values) if side else values, _graphs.total(counts)
        )
        if side == 0:
            score = pd.concat([part for part in found if part is not None]).reindex(self._labels[0])
            score, is_mean = score.to_numpy(), False
        else:
            sums, mass, outcomes, rows = found
            score = np.divide(sums, mass, out=np.full(len(mass), np.nan), where=mass > 0)
            is_mean = np.allclose(score, outcomes / rows, 1e-12, 0)
        if is_mean or suspect > choice.nobs / 2:
            raise outcome_refused(repr(instrument))
        return score, int(absent), int(np.isnan(score).sum() if side else wholly)

"""Predictions of a fit in which effects and covariates add up."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from netreg._errors import count, warn
from netreg._streams import Stream, generator
from netreg._types import Bools, Floats, Ints
from netreg.design.arguments._new_rows import NewRows
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._terms import Term
from netreg.design.table._values import first_label
from netreg.inference.regression._least_squares import least_squares
from netreg.inference.regression._normalization import Normalization, null_direction


def _rests_on_dropped(data: CodedRows, rows: NewRows, kept: Ints, dropped: Ints) -> Bools:
    """The new rows in which the dropped columns are not the combination of everything else that
    they are in the sample. One generic sum of them stands for all."""
    sizes = np.array([np.abs(data.covariates.column(j)).max() for j in dropped])
    mix = generator(Stream.DROPPED_COLUMNS).uniform(1, 2, len(dropped)) / np.where(
        sizes > 0, sizes, 1
    )
    old = data.covariates.select(dropped).dot(mix)
    fit = least_squares(data.border, old, data.covariates.select(kept), data.absorbs_intercept)
    effects = Normalization(data).raw(fit)
    gap = rows.exog[:, dropped] @ mix - rows.exog[:, kept[fit.kept]] @ fit.params
    for term in rows.terms:
        gap -= term.incidence() @ effects[data.layout.columns[term.name]]
    return np.abs(gap) > 1e-6 * len(dropped) + min(10 * np.abs(fit.resid).max(), 1e-3 * old.std())


def _checked_against_dropped(data: CodedRows, rows: NewRows, kept: Ints, usable: Bools) -> Bools:
    """The usable rows, less those that need a column which is zero throughout the sample."""
    dropped = np.setdiff1d(np.arange(len(data.exog_names)), kept)
    if len(dropped) == 0:
        return usable
    empty = dropped[[not data.covariates.column(j).any() for j in dropped]]
    if (unseen := usable & (rows.exog[:, empty] != 0).any(axis=1)).any():
        name = data.exog_names[empty[np.argmax(rows.exog[unseen][0, empty] != 0)]]
        warn(
            f"The prediction is NaN in {count(int(unseen.sum()), 'row')}, such as row "
            f"{first_label(unseen, rows.index)}, which needs {name}. That was never fitted."
        )
    if (rests := usable & ~unseen & _rests_on_dropped(data, rows, kept, dropped)).any():
        names = ", ".join(data.exog_names[j] for j in dropped[:8])
        warn(
            f"In {count(int(rests.sum()), 'row')}, such as row {first_label(rests, rows.index)}, "
            f"the prediction rests on a column that was dropped as collinear ({names}). It takes "
            "that coefficient as zero, which the data do not show."
        )
    return usable & ~unseen


def predict_rows(
    data: CodedRows, rows: NewRows, kept: Ints, params: Floats, effects: Floats
) -> pd.Series:
    direction, tolerance = null_direction(data)
    prediction = rows.exog[:, kept] @ params
    drift, allowed = np.zeros(len(prediction)), np.zeros(len(prediction))
    for term in rows.terms:
        own, incidence = data.layout.columns[term.name], term.incidence()
        prediction += incidence @ effects[own]
        drift += incidence @ direction[own]
        allowed += abs(incidence) @ tolerance[own]
    if (loose := rows.known & (np.abs(drift) > allowed)).any():
        warn(
            f"The prediction is NaN in {count(int(loose.sum()), 'row')}, such as row "
            f"{first_label(loose, rows.index)}, whose ids lie in different components, or have "
            "effects that the data do not identify."
        )
    usable = _checked_against_dropped(data, rows, kept, rows.known & ~loose)
    return pd.Series(np.where(usable, prediction, np.nan), rows.index, name="predicted")


@dataclass(frozen=True)
class AdditiveFit:
    """The covariates in `kept` times `params`, all `effects` side by side, and a constant."""

    data: CodedRows
    kept: Ints
    params: Floats
    effects: Floats
    constant: float = 0.0

    @classmethod
    def matching(
        cls, data: CodedRows, params: pd.Series, effects: Mapping[str, pd.Series], fitted: Floats
    ) -> "AdditiveFit | None":
        """From labelled estimates, if their sum is `fitted` up to a constant."""
        if any(term.name not in effects for term in data.terms):
            return None
        kept = np.flatnonzero([name in params.index for name in data.exog_names])
        slopes = params[[data.exog_names[j] for j in kept]].to_numpy()
        values = [effects[term.name].reindex(term.levels).to_numpy(float) for term in data.terms]
        gap = fitted - data.covariates.select(kept).dot(slopes)
        for term, own in zip(data.terms, values):
            gap -= term.rows().dot(own)
        gap = gap[~np.isnan(gap)]
        if len(gap) == 0 or np.ptp(gap) > 1e-7 * fitted.std() + 1e-12 * np.abs(fitted).max():
            return None
        return cls(data, kept, slopes, np.concatenate(values), float(gap.mean()))

    def predict(self, rows: NewRows) -> pd.Series:
        return predict_rows(self.data, rows, self.kept, self.params, self.effects) + self.constant

    def renormalized(self, normalization: Normalization, term: Term, normalize: str) -> pd.Series:
        moved = normalization.apply(np.nan_to_num(self.effects), normalize)
        return normalization.series(np.where(np.isnan(self.effects), np.nan, moved), term)

"""Predictions of a fit in which effects and covariates add up."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from netreg._errors import count, warn
from netreg._types import Floats, Ints
from netreg.design._coded_rows import CodedRows
from netreg.design._new_rows import NewRows
from netreg.design._terms import Term
from netreg.design._values import first_label
from netreg.inference.regression._normalization import Normalization, null_direction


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
    return pd.Series(
        np.where(rows.known & ~loose, prediction, np.nan), rows.index, name="predicted"
    )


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
        gap = fitted - data.exog[:, kept] @ slopes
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

"""The base class of models in which the outcome of a match depends on both sides in any way."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from netreg._types import Floats
from netreg.design._data import Data
from netreg.design._new_rows import code_new_rows
from netreg.inference._least_squares import LeastSquares, mean
from netreg.inference._leave_out import net_of_controls
from netreg.inference._match_means import MatchMeans, check_two_way
from netreg.inference._normalization import Normalization
from netreg.models._linear import fit_linear, predict_rows
from netreg.models._model import Model
from netreg.models._views import read_only


class MatchModel(Model):
    """A `Model` of two sets of intercepts that works on the mean outcome of each match.

    Covariates and further effects are taken off first, by the additive fit, in a way that keeps
    the outcome's mean.
    """

    def _select(self, data: Data, sample: str) -> Data:
        check_two_way(data, type(self).__name__)
        return super()._select(data, sample)

    @cached_property
    def _additive(self) -> LeastSquares | None:
        data = self._data
        return fit_linear(data) if data.exog_names or len(data.terms) > 2 else None

    @cached_property
    def net_endog(self) -> Floats:
        """The outcome, net of the controls."""
        fit = self._additive
        return read_only((self._data if fit is None else net_of_controls(self._data, fit)).endog)

    @property
    def control_params(self) -> pd.Series:
        """The coefficients by which the covariates were taken off."""
        fit = self._additive
        return pd.Series(
            {}
            if fit is None
            else dict(zip(np.array(self.exog_names)[fit.kept].tolist(), fit.params)),
            dtype=float,
        )

    @cached_property
    def _match_means(self) -> MatchMeans:
        return MatchMeans.of(self._data, self.net_endog)

    def matches(self) -> pd.DataFrame:
        """One row for each match, sorted: the codes of its `worker` and `firm` (whatever the terms
        are called), its mean net `outcome`, and its `nobs` and total `weight`."""
        means = self._match_means
        columns = {"worker": means.worker, "firm": means.firm, "outcome": means.outcome}
        return pd.DataFrame(columns | {"nobs": means.rows.astype(np.int64), "weight": means.weight})

    def match_rows(self, newdata: Any) -> pd.DataFrame:
        """Code new rows for a prediction: `worker`, `firm`, and the fitted `controls`.

        `known` is False, with a warning, for an unseen id or a pair from different components.
        """
        data, fit = self._data, self._additive
        rows = code_new_rows(data, newdata)
        effects, kept, params = (
            np.zeros(data.layout.projector.cells.size),
            np.empty(0, int),
            np.empty(0),
        )
        if fit is not None:
            effects, kept, params = Normalization(data).raw(fit), fit.kept, fit.params
            for term in data.sides:
                effects[data.layout.columns[term.name]] = 0
        centre = mean(
            data.layout.projector.fitted(effects) + data.exog[:, kept] @ params, data.weights
        )
        controls = predict_rows(data, rows, kept, params, effects).to_numpy() - centre
        worker, firm = (term.codes for term in rows.terms[:2])
        return pd.DataFrame(
            {"worker": worker, "firm": firm, "controls": controls, "known": ~np.isnan(controls)},
            rows.index,
        )

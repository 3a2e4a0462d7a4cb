"""What users of statsmodels expect of a least-squares fit."""

from typing import TYPE_CHECKING

import numpy as np

from netreg._boundary import public
from netreg._errors import collecting
from netreg._options import ColumnOrValues, TableLike
from netreg._progress import showing
from netreg.base._linear_results import LinearResults
from netreg.design.arguments._new_rows import code_new_rows, new_table, prediction_weights
from netreg.inference.effects._predictions import mean_variances

if TYPE_CHECKING:
    from statsmodels.regression.linear_model import PredictionResults


@public
class FamiliarResults(LinearResults):
    """Its figures are those of statsmodels' WLS with a dummy for each level."""

    _saved_attributes = ("collinear", "df_model", "rsquared_within", "llf", "aic", "bic")

    @property
    def rsquared_within(self) -> float:
        """The share that the covariates explain of what the effects leave, as in reghdfe."""
        explained = float(np.sum(np.linalg.solve(self._fit.root, self._fit.params) ** 2))
        return explained / (explained + self._fit.rss) if explained else 0.0

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood."""
        weights, n = self.model.weights if self._rows.is_weighted else 1.0, self.nobs
        with np.errstate(divide="ignore"):
            return float(np.sum(np.log(weights)) - n * (np.log(2 * np.pi * self.ssr / n) + 1)) / 2

    @property
    def aic(self) -> float:
        """Akaike's criterion, in which every effect counts as a parameter."""
        return 2 * (self.nobs - self.df_resid) - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion, in which every effect counts as a parameter."""
        return float(np.log(self.nobs)) * (self.nobs - self.df_resid) - 2 * self.llf

    def get_prediction(
        self, exog: TableLike | None = None, *, weights: ColumnOrValues | None = None
    ) -> "PredictionResults":
        """Predictions with errors, which include those of the effects and follow `cov_type`.

        Parameters
        ----------
        exog : DataFrame, optional
            New rows, as in `predict`. By default, the sample itself.
        weights : str or array_like, optional
            Of the new rows, for the interval of an observation.

        Returns
        -------
        statsmodels.regression.linear_model.PredictionResults
            With `predicted_mean`, `se_mean`, `conf_int` and `summary_frame`.
        """
        from statsmodels.regression.linear_model import PredictionResults

        data = self._rows.held("get_prediction")
        table = None if exog is None else new_table(data, exog)
        predicted, weights = self.predict(table), prediction_weights(data, table, weights)
        known, rows = predicted.notna().to_numpy(), None
        if exog is not None:
            with collecting():  # predict has given these warnings
                rows = code_new_rows(data, table).take(known)
        variances = np.full(len(known), np.nan)
        with showing():
            variances[known] = mean_variances(
                data, self._fit, rows, self._cov_options, self.df_resid
            )
        return PredictionResults(
            predicted.to_numpy(),
            np.where(variances >= 0, variances, np.nan),
            self.scale / weights,
            self.df_resid_inference,
            "t" if self.use_t else "norm",
            predicted.index,
        )

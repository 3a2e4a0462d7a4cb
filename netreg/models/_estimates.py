"""Coefficients with their covariance, and the tests that need nothing else."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from netreg._errors import InputError, check_fraction
from netreg._types import Floats


def critical_value(alpha: float, df: float | None = None) -> float:
    """Two-sided, from Student's t, or from the normal if `df` is None."""
    check_fraction("alpha", alpha)
    return float(-special.ndtri(alpha / 2) if df is None else -special.stdtrit(df, alpha / 2))


def two_sided(statistic: Any, df: float | None = None) -> Any:
    return 2 * (special.ndtr(-abs(statistic)) if df is None else special.stdtr(df, -abs(statistic)))


def interval(estimate: pd.Series, error: Any, critical: float) -> pd.DataFrame:
    return pd.DataFrame(
        {"lower": estimate - critical * error, "upper": estimate + critical * error}
    )


def wald_statistic(gap: Floats, covariance: Floats) -> tuple[float, int]:
    """gap' V⁺ gap, and the rank of V."""
    variances = covariance.diagonal()
    if not (np.isfinite(covariance).all() and (variances > 0).all()):
        raise InputError("The hypothesis involves an estimate that has no standard error.")
    unit = 1 / np.sqrt(variances)
    values, vectors = np.linalg.eigh(covariance * unit * unit[:, None])
    if values[0] < -1e-9:
        raise InputError(
            "The estimated covariance of these restrictions is not positive definite, so they "
            "have no joint test. Use another cov_type or method."
        )
    kept = values > 1e-10
    return float(((vectors.T @ (gap * unit))[kept] ** 2 / values[kept]).sum()), int(kept.sum())


def contrast_results(**fields: Any) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    return ContrastResults(**fields)


class Estimates:
    """Named coefficients and their covariance matrix, with the methods of statsmodels."""

    def __init__(
        self, params: pd.Series, covariance: Floats, cov_type: str, use_t: bool, df_inference: float
    ) -> None:
        self.params, self.cov_type, self.use_t = params, cov_type, use_t
        self._covariance, self.df_resid_inference = covariance, df_inference

    @property
    def _df(self) -> float | None:
        return self.df_resid_inference if self.use_t else None

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`."""
        return pd.DataFrame(self._covariance.copy(), self.params.index, self.params.index)

    @cached_property
    def bse(self) -> pd.Series:
        """Standard errors."""
        variances = self._covariance.diagonal()
        return pd.Series(np.sqrt(np.where(variances >= 0, variances, np.nan)), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided: from Student's t if `use_t`, and otherwise from the normal."""
        return two_sided(self.tvalues, self._df)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for `params`, in columns `lower` and `upper`."""
        bounds = interval(self.params, self.bse, critical_value(alpha, self._df))
        # statsmodels' summary_col adds text to its columns, which fails on an empty one of floats.
        return bounds if len(bounds) else bounds.astype(object)

    def _restriction(self, hypothesis: Any) -> tuple[Floats, Floats, Floats]:
        """Rβ̂, the value that the hypothesis gives it, and its covariance."""
        import patsy

        names = [str(name) for name in self.params.index]
        if not names:
            raise InputError("The model has no coefficients to test. Add a covariate.")
        try:
            constraint = patsy.DesignInfo(names).linear_constraint(hypothesis)
        except (patsy.PatsyError, ValueError) as error:
            raise InputError(
                f"Cannot read the hypothesis; the coefficients are {names}: {error}"
            ) from None
        used = constraint.coefs.any(axis=0)  # so that an unrelated NaN does not spread
        matrix = constraint.coefs[:, used]
        covariance = matrix @ self._covariance[np.ix_(used, used)] @ matrix.T
        return matrix @ self.params.to_numpy()[used], constraint.constants[:, 0], covariance

    def t_test(self, r_matrix: Any, use_t: bool | None = None) -> Any:
        """Test linear restrictions one by one.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            A string such as ``"x1 = x2, x3 = 1"``, a matrix R for Rβ = 0, or a pair (R, q).

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        effect, null, covariance = self._restriction(r_matrix)
        error = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.nan))
        fields = {"effect": effect, "sd": error, "df_denom": self.df_resid_inference}
        if self.use_t if use_t is None else use_t:
            return contrast_results(t=(effect - null) / error, **fields)
        return contrast_results(statistic=(effect - null) / error, distribution="norm", **fields)

    def wald_test(self, r_matrix: Any, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test linear restrictions jointly: by F if `use_f` (default: `use_t`), or else by χ²."""
        effect, null, covariance = self._restriction(r_matrix)
        value, rank = wald_statistic(effect - null, covariance)
        wald: Any = value if scalar else np.array([[value]])
        if self.use_t if use_f is None else use_f:
            return contrast_results(F=wald / rank, df_denom=self.df_resid_inference, df_num=rank)
        return contrast_results(
            chi2=wald, statistic=wald, df_denom=rank, distribution="chi2", dist_args=(rank,)
        )

    def f_test(self, r_matrix: Any) -> Any:
        """Test linear restrictions jointly, against the F distribution."""
        return self.wald_test(r_matrix, use_f=True)

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        bounds, letter = Estimates.conf_int(self, alpha), "t" if self.use_t else "z"
        return pd.DataFrame(
            {
                "coef": self.params,
                "std err": self.bse,
                letter: self.tvalues,
                f"P>|{letter}|": self.pvalues,
                f"[{alpha / 2:g}": bounds["lower"],
                f"{1 - alpha / 2:g}]": bounds["upper"],
            }
        )

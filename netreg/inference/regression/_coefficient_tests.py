"""Tests of linear restrictions on named coefficients, answered as statsmodels answers them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from netreg._errors import InputError, warn
from netreg._types import Floats
from netreg.inference.regression._hypothesis import wald_statistic

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


def _contrast_results(**fields: Any) -> "ContrastResults":
    from statsmodels.stats.contrast import ContrastResults

    return ContrastResults(**fields)


@dataclass(frozen=True)
class Restriction:
    """Rβ̂, the value that the hypothesis gives it, its covariance, the degrees of freedom, and
    the rank of R."""

    effect: Floats
    null: Floats
    covariance: Floats
    df: float
    rank: int

    @classmethod
    def of(cls, hypothesis: Any, params: pd.Series, covariance: Floats, df: float) -> "Restriction":
        import patsy

        names = [str(name) for name in params.index]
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
        own = covariance[np.ix_(used, used)]
        covariance, scaled = matrix @ own @ matrix.T, matrix * np.sqrt(np.abs(own.diagonal()))
        if (zero := np.abs(covariance.diagonal()) <= 1e-13 * (scaled**2).sum(axis=1)).any():
            warn(
                "The standard error of a restriction is numerically zero, and is NaN. With "
                "clustered errors, there are too few clusters for it."
            )
            covariance = np.where(zero | zero[:, None], np.nan, covariance)
        effect, rank = matrix @ params.to_numpy()[used], int(np.linalg.matrix_rank(matrix))
        return cls(effect, constraint.constants[:, 0], covariance, df, rank)

    def one_by_one(self, use_t: bool) -> "ContrastResults":
        variances = self.covariance.diagonal()
        error = np.sqrt(np.where(variances > 0, variances, np.nan))
        fields = {"effect": self.effect, "sd": error, "df_denom": self.df}
        statistic = (self.effect - self.null) / error
        if use_t:
            return _contrast_results(t=statistic, **fields)
        return _contrast_results(statistic=statistic, distribution="norm", **fields)

    def jointly(self, use_f: bool, scalar: bool) -> "ContrastResults":
        value, rank = wald_statistic(self.effect - self.null, self.covariance)
        if rank < self.rank or self.rank > self.df:
            bearable = rank if rank < self.rank else int(self.df)
            warn(
                f"The test has {self.rank} restrictions, and the covariance can bear only "
                f"{bearable}, as happens with too few clusters. Its p-value depends on how the "
                "hypothesis is written, and cannot be trusted. Test fewer, or use more clusters."
            )
        wald: Any = value if scalar else np.array([[value]])
        if use_f:
            return _contrast_results(F=wald / rank, df_denom=self.df, df_num=rank)
        return _contrast_results(
            chi2=wald, statistic=wald, df_denom=rank, distribution="chi2", dist_args=(rank,)
        )

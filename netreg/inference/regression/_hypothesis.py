"""Critical values, Wald's statistic, and the outcome of a test."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from netreg._errors import InputError, check_fraction
from netreg._types import Floats


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """A test's statistic and p-value.

    Attributes
    ----------
    null : str
        The hypothesis, in words.
    distribution : {"F", "chi2", "normal", "simulated"}
        What the statistic is compared with.
    df_num, df_denom : float or None
        The number of restrictions, and the second degrees of freedom of an F test.
    method : str
        The name of the test that ran, where a hypothesis has several, such as ``"Wald"``.
    """

    null: str
    statistic: float
    pvalue: float
    distribution: str
    df_num: int | None = None
    df_denom: float | None = None
    method: str = ""

    def __repr__(self) -> str:
        degrees = "".join(
            f", {name}={df:,}" for name in ("df_num", "df_denom") if (df := getattr(self, name))
        )
        method = f", method={self.method!r}" if self.method else ""
        return (
            f"<Test that {self.null}: statistic={self.statistic:.4g} "
            f"({self.distribution}{degrees}), p={self.pvalue:.4g}{method}>"
        )


def critical_value(alpha: float, df: float | None = None) -> float:
    """Two-sided, from Student's t, or from the normal if `df` is None."""
    check_fraction("alpha", alpha)
    return float(-special.ndtri(alpha / 2) if df is None else -special.stdtrit(df, alpha / 2))


def two_sided(statistic: Any, df: float | None = None) -> Any:
    return 2 * (special.ndtr(-abs(statistic)) if df is None else special.stdtr(df, -abs(statistic)))


def symmetric_bounds(estimate: pd.Series, error: Any, critical: float) -> pd.DataFrame:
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

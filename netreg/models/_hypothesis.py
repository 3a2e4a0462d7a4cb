"""The outcome of a test that is not about the covariates' coefficients."""

from dataclasses import dataclass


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
    """

    null: str
    statistic: float
    pvalue: float
    distribution: str
    df_num: int | None = None
    df_denom: float | None = None

    def __repr__(self) -> str:
        degrees = "".join(
            f", {name}={df:,}" for name in ("df_num", "df_denom") if (df := getattr(self, name))
        )
        return (
            f"<Test that {self.null}: statistic={self.statistic:.4g} "
            f"({self.distribution}{degrees}), p={self.pvalue:.4g}>"
        )

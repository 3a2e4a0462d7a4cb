"""Least squares on coded rows: the covariates that it drops, and its degrees of freedom."""

import numpy as np

from netreg._errors import warn
from netreg._progress import step
from netreg._types import Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.inference.regression._least_squares import LeastSquares, least_squares
from netreg.inference.regression._rank import effects_rank


def collinear_note(names: list[str]) -> str:
    return f"Dropped as collinear with the effects or with earlier covariates: {', '.join(names)}."


def collinear_names(names: tuple[str, ...], kept: Ints) -> list[str]:
    return [names[j] for j in np.setdiff1d(np.arange(len(names)), kept)]


@step("Least squares")
def fit_rows(data: CodedRows, allowed: Ints | None = None) -> LeastSquares:
    """A refit passes the covariates that the first fit kept, as the only ones `allowed`."""
    centred = data.absorbs_intercept
    return least_squares(data.border, data.endog, data.covariates, centred, data.traits, allowed)


def warn_of_collinear(data: CodedRows, fit: LeastSquares) -> None:
    if dropped := collinear_names(data.exog_names, fit.kept):
        warn(collinear_note(dropped))


def residual_df(
    data: CodedRows, fit: LeastSquares, nobs: int | None = None
) -> tuple[int, list[str]]:
    """The residual degrees of freedom of `nobs` rows, and a note if they are only a bound."""
    rank, exact = effects_rank(data)
    note = "The residual degrees of freedom are a lower bound: the effects may overlap further."
    return max((nobs or data.nobs) - rank - len(fit.kept), 0), [] if exact else [note]

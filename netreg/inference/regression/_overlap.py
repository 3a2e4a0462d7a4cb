"""Dropped covariates that leave it open how variance is split between effects and controls."""

import numpy as np

from netreg._progress import track
from netreg.design.rows._coded_rows import CodedRows
from netreg.inference.regression._least_squares import LeastSquares, variance
from netreg.inference.regression._normalization import Normalization

# A part with less than this share of a dropped column's spread is rounding error.
_ROUNDING = 1e-3


def split_between_effects_and_controls(data: CodedRows, fit: LeastSquares) -> dict[str, list[str]]:
    """For each dropped covariate that is the sum of other controls and of main effects, as age is
    of the year and the cohort, those main terms.

    One that the effects alone absorb, such as a worker's sex, is part of them in any order.
    """
    found: dict[str, list[str]] = {}
    dropped = np.setdiff1d(np.arange(len(data.exog_names)), fit.kept)
    if len(dropped) == 0 or (len(fit.kept) == 0 and len(data.terms) == len(data.main_terms)):
        return found
    layout, border, normalization = data.layout, data.border, Normalization(data)
    kept = data.covariates.select(fit.kept).less(fit.centre)
    for j in track(dropped, "Tracing the dropped covariates"):
        column = data.covariates.column(j)
        column -= np.mean(column) if data.absorbs_intercept else 0.0
        least = _ROUNDING**2 * variance(column, data.weights)
        if least == 0:
            continue
        slopes = fit.root @ (
            fit.covariates.transposed_dot(border.absorber.weighted(column)) @ fit.root
        )
        coefs = border.absorb(column - kept.dot(slopes))
        effects, rest, terms = normalization.apply(layout.to_effects(coefs)), column.copy(), []
        for term in data.main_terms:
            part = term.rows().dot(effects[layout.columns[term.name]])
            rest -= part
            if variance(part, data.weights) > least:
                terms.append(term.name)
        if terms and variance(rest, data.weights) > least:
            found[data.exog_names[j]] = terms
    return found

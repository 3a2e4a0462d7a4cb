"""The variance of fitted means, effects and all, under the covariance type of the fit."""

import numpy as np
from scipy import sparse

from netreg._errors import TooLargeError, warn
from netreg._progress import track
from netreg._types import Floats
from netreg.design.arguments._new_rows import NewRows
from netreg.design.rows._coded_rows import CodedRows
from netreg.inference.regression._cov_types import CovarianceOptions, cluster_codes, cluster_factor
from netreg.inference.regression._covariance import (
    leverage_adjusted,
    leverages,
    unnested_parameters,
)
from netreg.inference.regression._least_squares import LeastSquares, mean
from netreg.inference.regression._rank import is_nested
from netreg.linalg.matrices._grouping import combine
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import spans

# Each prediction takes a pass over the rows, and their product may be at most this.
_MAX_WORK = 2e10


def _scores(
    data: CodedRows, fit: LeastSquares, options: CovarianceOptions, df_resid: float
) -> list[tuple[Floats, sparse.csr_array | None]]:
    """Pairs (v, S), such that H'Wε has the variance Σ v'(SH)². S is the identity if it is None."""
    absorber, n, kind = data.layout.absorber, data.nobs, options.cov_type
    weighted = absorber.weighted(fit.resid)
    if kind == "nonrobust":
        return [(absorber.weighted(np.full(n, fit.rss / df_resid)), None)]
    if kind in ("HC0", "HC1"):
        return [(weighted**2 * (n / df_resid if kind == "HC1" else 1.0), None)]
    if kind != "cluster":
        centred, leverage = (
            data.endog - mean(data.endog, data.weights),
            leverages(absorber, fit, options.algorithm),
        )
        return [(leverage_adjusted(kind, centred, fit.resid, data.weights, leverage)[0], None)]
    ways = [cluster_codes(data, way)[1] for way in options.ways]
    if any(is_nested(term, codes) for term in data.terms for codes in ways):
        warn(
            "Some effects are nested in the clusters and absorb the errors that these share, so "
            "the errors of predictions leave those out, and are too small."
        )
    counted = len(fit.kept) + unnested_parameters(data.terms, ways)
    factor = cluster_factor(
        n, n - int(df_resid), counted, min(int(c.max()) + 1 for c in ways), options
    )
    signed = [(1, codes) for codes in ways] + [(-1, combine(*ways)[0]) for _ in ways[1:]]
    return [
        (
            np.full(codes.max() + 1, sign * factor),
            sparse.csr_array((weighted, (codes, np.arange(n)))),
        )
        for sign, codes in signed
    ]


def mean_variances(
    data: CodedRows,
    fit: LeastSquares,
    rows: NewRows | None,
    options: CovarianceOptions,
    df_resid: float,
) -> Floats:
    """For new `rows`, or for those of the sample."""
    layout, absorber = data.layout, data.layout.absorber
    if rows is None and options.cov_type == "nonrobust":
        unit = leverages(absorber, fit, options.algorithm) / absorber.weighted(np.ones(data.nobs))
        return unit * fit.rss / df_resid
    terms, exog = (data.terms, data.exog) if rows is None else (rows.terms, rows.exog)
    if len(exog) * data.nobs > _MAX_WORK:
        raise TooLargeError(
            f"Errors for {len(exog):,} predictions would each take a pass over {data.nobs:,} rows. "
            "Pass fewer rows."
        )
    design = sparse.csr_array(sparse.hstack([term.incidence() for term in terms], "csr"))
    design = design if layout.basis is None else sparse.csr_array(design @ layout.basis)
    scores, cells, out = (
        _scores(data, fit, options, df_resid),
        absorber.cells.tocsr(),
        np.empty(len(exog)),
    )
    moved = (exog[:, fit.kept] - fit.centre - design @ fit.loadings.T) @ fit.root @ fit.root.T
    for span in track(spans(len(exog), WIDTH), "Predictions"):
        solved = absorber.solver.solve(np.ascontiguousarray(design[span].toarray().T))
        influence = (cells @ solved)[absorber.cell] + fit.within @ moved[span].T
        out[span] = sum(v @ (influence if s is None else s @ influence) ** 2 for v, s in scores)
    return out

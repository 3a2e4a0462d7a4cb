"""Finish on the partitions what a fit of their reduced panel begins.

Each shard holds whole workers, so it finds their effects and residuals from the firms' effects.
"""

from dataclasses import replace

import numpy as np

from netreg._types import Floats
from netreg.inference.regression._least_squares import DenseCovariates, LeastSquares
from netreg.partitioned._census import ShardRows
from netreg.partitioned._reduction import ReducedPanel


def firm_side(reduced: ReducedPanel, fit: LeastSquares) -> LeastSquares:
    """The fit without its rows and workers, which is what a shard needs of it."""
    own = reduced.data.layout.columns[reduced.data.focal.name]
    covariates = DenseCovariates(np.empty((0, len(fit.kept))), fit.loadings[:, own].copy())
    return replace(fit, coefs=fit.coefs[own].copy(), resid=np.empty(0), covariates=covariates)


def controls(rows: ShardRows, fit: LeastSquares) -> Floats:
    return rows.data.exog[:, fit.kept] @ fit.params


def _net(rows: ShardRows, fit: LeastSquares) -> Floats:
    return rows.data.endog - controls(rows, fit) - fit.coefs[rows.firm]


def shard_worker_effects(rows: ShardRows, fit: LeastSquares) -> Floats:
    return rows.worker_means(_net(rows, fit))


def residuals(rows: ShardRows, fit: LeastSquares) -> Floats:
    return rows.within(_net(rows, fit))


def fitted_values(rows: ShardRows, fit: LeastSquares) -> Floats:
    return rows.data.endog - residuals(rows, fit)


def on_rows(rows: ShardRows, fit: LeastSquares) -> LeastSquares:
    """The fit, with this shard's residuals and covariates net of the effects."""
    within = np.empty((rows.data.nobs, len(fit.kept)), order="F")
    for j, (column, loadings) in enumerate(zip(fit.kept, fit.loadings)):
        within[:, j] = rows.within(rows.data.exog[:, column] - loadings[rows.firm])
    return replace(
        fit, resid=residuals(rows, fit), covariates=DenseCovariates(within, fit.loadings)
    )

"""The covariance of any estimator that errs by ``bread @ X'Wε``, such as IV or ridge."""

from dataclasses import replace

import numpy as np

from netreg._errors import InputError
from netreg._types import Floats
from netreg.design.formula._traits import ColumnTraits
from netreg.design.rows._coded_rows import CodedRows
from netreg.inference.regression._cov_types import (
    Covariance,
    CovarianceOptions,
    RowSums,
    covariance,
)
from netreg.inference.regression._least_squares import cross_product, least_squares, sum_of_squares
from netreg.linalg._columns import Columns


def moment_covariance(
    data: CodedRows,
    regressors: Floats,
    resid: Floats,
    bread: Floats | None,
    options: CovarianceOptions,
    use_t: bool | None,
) -> Covariance:
    k = regressors.shape[1]
    fit = least_squares(
        data.border,
        data.endog,
        regressors,
        data.absorbs_intercept,
        ColumnTraits.of_numbers(["x"] * k, regressors),
    )
    if len(fit.kept) < k:
        raise InputError(
            f"The columns {np.setdiff1d(np.arange(k), fit.kept).tolist()} of the regressors are "
            "collinear with the effects or with earlier columns."
        )
    rss = sum_of_squares(resid, data.weights)
    is_least_squares = sum_of_squares(resid - fit.resid, data.weights) <= 1e-12 * rss
    if options.cov_type == "leave_out" and not is_least_squares:
        raise InputError(
            "cov_type='leave_out' holds for least squares only, and these are not its residuals. "
            "Use 'HC3' or 'cluster'."
        )
    names = data.exog_names if len(data.exog_names) == k else [f"param{j + 1}" for j in range(k)]
    sums = RowSums(
        data.with_values(covariates=Columns.of(regressors), exog_names=tuple(names)),
        replace(fit, resid=resid, rss=rss),
    )
    found = covariance(sums, options, use_t)
    if bread is None:
        return found
    change = bread @ cross_product(fit.within, data.weights)
    return replace(found, matrix=change @ found.matrix @ change.T)

"""The base class of models that are fitted by least squares."""

from functools import cached_property

from netreg._options import CovKwds
from netreg.base._arguments import read_covariance
from netreg.base._model import Model
from netreg.inference.regression._cov_types import Covariance, CovarianceOptions, covariance
from netreg.inference.regression._least_squares import LeastSquares
from netreg.inference.regression._linear_fit import fit_rows, warn_of_collinear
from netreg.linalg._algorithm import Algorithm


class LinearModel(Model):
    """It solves once, however many covariances are asked of it."""

    @cached_property
    def _least_squares(self) -> LeastSquares:
        return fit_rows(self._rows.data)

    def _param_names(self) -> list[str]:
        return [self._rows.data.exog_names[j] for j in self._least_squares.kept]

    def _estimate(
        self, cov_type: str, cov_kwds: CovKwds | None, use_t: bool | None, dyadic: bool = False
    ) -> tuple[LeastSquares, Covariance, CovarianceOptions]:
        rows = self._rows
        options = read_covariance(cov_type, cov_kwds, Algorithm(executor=rows.executor), dyadic)
        fit = self._least_squares
        warn_of_collinear(rows.data, fit)
        return fit, covariance(rows.sums(fit), options, use_t, rows.n_merged), options

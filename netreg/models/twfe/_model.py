"""Least squares with any number of fixed effects."""

from typing_extensions import Never

from netreg._boundary import public
from netreg._options import CovKwds, CovType
from netreg._pointers import refuse_arguments
from netreg._progress import showing
from netreg.base._linear_model import LinearModel
from netreg.models.twfe._results import TWFEResults


@public
class TWFE(LinearModel):
    """Weighted least squares on covariates and any `fe()` or `edge()` terms.

    Parameters
    ----------
    endog, exog, effects, weights, time, sample, missing, main_job, columns
        As in `Model`.

    References
    ----------
    Abowd, Kramarz and Margolis (1999); Kline, Saggio and Sølvsten (2020).

    Examples
    --------
    >>> import netreg as nr
    >>> df = nr.datasets.simulate_panel(seed=0)
    >>> res = nr.TWFE.from_formula("wage ~ fe(worker) + fe(firm)", df).fit()
    >>> list(res.variance_components().table.columns)
    ['plugin', 'homoskedastic', 'leave_out']
    """

    _takes_partitions = True

    def fit(
        self,
        cov_type: CovType = "nonrobust",
        cov_kwds: CovKwds | None = None,
        use_t: bool | None = None,
        *,
        progress: bool | None = None,
        **others: Never,
    ) -> TWFEResults:
        """Estimate the coefficients and the effects.

        Parameters
        ----------
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "leave_out"}
            The covariance of the coefficients. ``"leave_out"`` is that of Kline, Saggio and
            Sølvsten (2020, Remark 1).
        cov_kwds : mapping, optional
            For ``"cluster"``: `groups`, one or two columns or arrays; `k_fixef`, ``"nonnested"``
            (as in fixest) or ``"full"`` (as in statsmodels); and `use_correction`. For types that
            need leverages: `algorithm`, `draws` and `seed`.
        use_t : bool, optional
            Student's t or the normal. The default is t for ``"nonrobust"`` and ``"cluster"``.
        progress : bool, optional
            Show bars after two seconds. The default is to do so on a terminal or in a notebook.
        **others
            There are none. Those of other packages, such as `vcov`, get an error that names ours.

        Returns
        -------
        TWFEResults

        Examples
        --------
        >>> import netreg as nr
        >>> df = {"y": [1, 3, 5, 8], "x": [0, 1, 0, 1], "firm": ["a", "a", "b", "b"]}
        >>> nr.twfe("y ~ x | firm", df).fit().params.round(6).to_dict()
        {'x': 2.5}
        """
        refuse_arguments(others, "fit()")
        with showing(progress):
            return TWFEResults(self, *self._estimate(cov_type, cov_kwds, use_t))

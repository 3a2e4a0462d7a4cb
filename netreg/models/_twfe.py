"""Least squares with any number of fixed effects."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

from netreg._errors import InputError
from netreg._progress import showing
from netreg.design._matrix import read_matrix
from netreg.design._moves import find_moves
from netreg.inference._bias import Saturated
from netreg.inference._component_inference import ComponentInference
from netreg.inference._decomposition import Request, decompose
from netreg.inference._least_squares import least_squares
from netreg.inference._leave_out import net_of_controls
from netreg.inference._shock_response import EdgeSystem, Source
from netreg.inference._user_form import UserForm
from netreg.linalg._projection import Algorithm
from netreg.models._cov_types import RowSums, check_options, covariance
from netreg.models._decomposable import Decomposable, leave_out_level
from netreg.models._effect_inference import EffectInference
from netreg.models._linear import (
    fit_linear,
    residual_df,
)
from netreg.models._model import Model
from netreg.models._projection import ProjectionResults, project
from netreg.models._shock_methods import SHOCK_DRAWS, ShockModel
from netreg.models._variance_components import VarianceComponents


class TWFE(Model):
    """Weighted least squares on covariates and any `fe()` or `edge()` terms.

    See `Model` for the parameters.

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

    def fit(
        self,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        progress: bool | None = None,
    ) -> "TWFEResults":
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
        """
        options, data = check_options(cov_type, cov_kwds), self._data
        with showing(progress):
            fit = fit_linear(data)
            df_resid, notes = residual_df(data, fit)
            cov = covariance(RowSums(data, fit), df_resid, cov_type, options)
        return TWFEResults(
            self, fit, cov, df_resid=df_resid, cov_type=cov_type, use_t=use_t, notes=notes
        )


class TWFEResults(Decomposable, EffectInference):
    """The results of `TWFE.fit`."""

    @property
    def _shock_algorithm(self) -> Algorithm | None:
        data = self._data
        has_network = len(data.sides) == 2 or data.edge is not None
        plain = all(term.slope is None for term in data.main_terms)
        return Algorithm(draws=SHOCK_DRAWS) if has_network and plain else None

    @cached_property
    def _mover_network(self) -> tuple[EdgeSystem, Source]:
        """The edges of the outcome net of the controls, with the effects normalized as ours are."""
        data = self._data
        if len(data.terms) == 1:
            return EdgeSystem(data, self._fit), None
        edges, noise, centring = net_of_controls(data, self._fit), None, None
        if data.edge is None:
            moves = find_moves(edges)
            edges, noise = moves.edges, moves.shared_noise(moves.edges)
            centring = data.focal.totals(data.weights)[data.focal.positions(edges.focal.levels)]
        return EdgeSystem(
            edges, least_squares(edges.layout.projector, edges.endog, edges.exog, False), centring
        ), noise

    def _new_shock_model(self, algorithm: Algorithm) -> ShockModel:
        return ShockModel(*self._mover_network, algorithm)

    def _decompose(self, request: Request, sample: str) -> VarianceComponents:
        found = decompose(self._refits, request, sample)
        components = self._described(found, request)
        last = components.table["leave_out"].to_dict(), components.mc_error.to_dict()
        components._inference = ComponentInference(
            partial(self._refits.pruned, found.sample, "leave_out"), request, *last
        )
        return components

    def quadratic_form(
        self,
        matrix: Any,
        term: str | None = None,
        *,
        name: str = "theta",
        leave_out: str = "match",
        algorithm: str = "auto",
        draws: int = 200,
        seed: int = 0,
        progress: bool | None = None,
    ) -> VarianceComponents:
        """Estimate α'Aα for your own matrix A, with the estimators and the inference of
        `variance_components`. α is `effects`, on the leave-out sample, and controls are taken as
        known.

        Parameters
        ----------
        matrix : array, sparse array or DataFrame
            Square, over the levels of `term`; a DataFrame may name only some ids. With no `term`,
            it is over the focal term, or over the first two terms side by side, as its size says.
            Only its symmetric part matters.
        term : str, optional
        name : str
            The label of the table's one row.
        """
        level = leave_out_level(self._data, leave_out, workers=False)
        request = Request(level, False, False, Algorithm(algorithm, draws, seed))
        with showing(progress):
            data, fit = self._refits.pruned(self.sample, "leave_out")
            form = UserForm(data, fit, read_matrix(matrix, term, self._data, data), request, name)
            try:
                table = form.table()
            except Saturated:
                raise InputError(
                    "Some rows have leverage one. Fit on variance_components().sample.mask."
                ) from None
        components = VarianceComponents(table, data.sample, {"Left out": level})
        components._inference = form
        return components

    def project(
        self,
        term: str,
        formula: str,
        *,
        leave_out: str = "match",
        algorithm: str = "auto",
        draws: int = 200,
        seed: int = 0,
        eval_env: int | Mapping[str, Any] = 0,
        progress: bool | None = None,
    ) -> ProjectionResults:
        """Regress a term's estimated effects on observables, over the rows of the leave-out sample.

        The errors are those of Kline, Saggio and Sølvsten (2020, equation 7 and Table III).

        Parameters
        ----------
        term : str
        formula : str
            The right side alone, such as ``"older * np.log(size)"``. It has a constant.
        """
        chosen = self._data.term(term)
        if chosen.origin is not None or chosen not in self._data.main_terms:
            raise InputError(
                f"project is for the first two fe() terms and their slopes; {chosen.name!r} is not "
                "one."
            )
        level = leave_out_level(self._data, leave_out, workers=False)
        with showing(progress):
            data, fit = self._refits.pruned(self.sample, "leave_out")
            return project(
                self.model,
                data,
                fit,
                chosen.name,
                formula,
                level,
                Algorithm(algorithm, draws, seed),
                eval_env,
            )

"""Least squares with any number of fixed effects."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

from netreg._errors import InputError, check_choice, check_fraction, count
from netreg._progress import showing
from netreg.design._data import Data
from netreg.design._matrix import read_matrix
from netreg.design._moves import find_moves
from netreg.inference._bias import Saturated
from netreg.inference._component_inference import ComponentInference
from netreg.inference._decomposition import Decomposition, Request, decompose
from netreg.inference._least_squares import least_squares
from netreg.inference._leave_out import net_of_controls
from netreg.inference._shock_response import EdgeSystem, Source
from netreg.inference._user_form import UserForm
from netreg.linalg._projection import Algorithm
from netreg.models._cov_types import check_options, covariance
from netreg.models._effect_inference import EffectInference
from netreg.models._linear import (
    collinear_names,
    collinear_note,
    fit_linear,
    residual_df,
)
from netreg.models._model import Model
from netreg.models._projection import ProjectionResults, project
from netreg.models._reported import recorded
from netreg.models._shock_methods import SHOCK_DRAWS, ShockModel
from netreg.models._variance_components import VarianceComponents, check_term_names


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
            cov = covariance(data, fit, df_resid, cov_type, options)
        return TWFEResults(
            self, fit, cov, df_resid=df_resid, cov_type=cov_type, use_t=use_t, notes=notes
        )


def leave_out_level(data: Data, leave_out: str, workers: bool = True) -> str:
    check_choice("leave_out", leave_out, ("observation", "match", "worker")[: 2 + workers])
    first = data.sides[0]
    if len(data.sides) == 1:
        if leave_out == "worker":
            raise InputError(
                "leave_out='worker' needs two sets of effects. This model leaves out observations."
            )
        return "observation"
    if leave_out == "worker" and any(
        t.slope is not None and t.group == first.group for t in data.terms
    ):
        raise InputError(
            f"leave_out='worker' cannot be used with slopes by {first.group}. Use leave_out='match'."
        )
    return leave_out


def method_notes(
    level: str, by_level: bool, worker: str, firm: str, has_stayers: bool
) -> list[str]:
    notes = []
    if level == "match" and has_stayers:
        notes.append(
            f"A stayer's match cannot be left out, so its rows are left out one by one. If errors "
            f"are serially correlated, var({worker}) is an upper bound."
        )
    if level == "worker":
        notes.append(
            f"A {worker}'s effect leaves with it, so only var({firm}) has a leave-out estimate, and "
            "the other rows are NaN."
        )
    if by_level:
        notes.append(
            "The variance of each set of effects counts each level once. Other rows count "
            "observations, and the remainder is the difference that this makes."
        )
    return notes


def _describe(
    found: Decomposition, request: Request, data: Data, collinear: list[str]
) -> VarianceComponents:
    first, focal = data.sides[0], data.focal
    facts: dict[str, Any] = {f"Levels of {name}": size for name, size in found.levels.items()}
    if found.movers is not None:
        facts["Movers"] = found.movers
    facts |= {"Left out": request.level, "Largest leverage": found.max_leverage}
    notes = []
    if pruned := data.nobs - found.sample.nobs:
        notes.append(
            f"The fitted sample was pruned by {count(pruned, 'row')} and refitted. "
            "Every column uses the pruned sample."
        )
    if more := [
        name for name in collinear_names(data.exog_names, found.kept) if name not in collinear
    ]:
        notes.append(collinear_note(more))
    has_stayers = found.movers != found.levels[first.group]
    notes += method_notes(request.level, request.by_level, first.name, focal.name, has_stayers)
    if not all(term.is_intercept for term in data.main_terms):
        notes.append(
            "Variances are those of the slopes or node effects themselves. The remainder is the "
            "difference between these and their contribution to the outcome."
        )
    if "var(xb)" in found.table.rows:
        facts["Controls"] = "joint" if request.joint else "partialled out, and taken as known"
    return VarianceComponents(found.table, found.sample, facts, notes)


class TWFEResults(EffectInference):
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

    @recorded
    def variance_components(
        self,
        *,
        leave_out: str = "match",
        algorithm: str = "auto",
        draws: int = 200,
        rtol: float | None = None,
        seed: int = 0,
        weighting: str = "observation",
        controls: str = "partial",
        sample: str = "leave_out",
        progress: bool | None = None,
    ) -> VarianceComponents:
        """Decompose the variance of the outcome: plug-in, homoskedastic and leave-out.

        If the fitted sample is not leave-one-out connected, it is pruned and refitted, and every
        column uses the pruned sample.

        Parameters
        ----------
        leave_out : {"match", "observation", "worker"}
            What is left out, and so within what errors may be correlated. ``"worker"`` gives the
            focal variance only. With one set of effects, or an edge, observations are left out.
        algorithm : {"auto", "exact", "projection"}
            ``"auto"`` is exact if elimination leaves a core of at most 10,000 levels.
        draws : int
            The number of random draws, rounded up to a multiple of 16 and to at least 64.
        rtol : float, optional
            In place of `draws`: draw until `mc_error` is at most this share of each variance.
        seed : int
        weighting : {"observation", "level"}
            Whether the variance of a set of effects counts rows, or each level once.
        controls : {"partial", "joint"}
            Subtract the fitted covariates and further effects first, or keep them in the design.
        sample : {"leave_out", "leave_two_out"}
            What to prune to. The second makes the standard errors less conservative.
        progress : bool, optional

        References
        ----------
        Kline, Saggio and Sølvsten (2020), equations (1) and (3), Remark 3 and Appendix A.
        """
        check_choice("weighting", weighting, ("observation", "level"))
        check_choice("controls", controls, ("partial", "joint"))
        check_choice("sample", sample, ("leave_out", "leave_two_out"))
        if rtol is not None:
            check_fraction("rtol", rtol)
        data = self._data
        check_term_names([term.name for term in data.main_terms])
        request = Request(
            leave_out_level(data, leave_out),
            weighting == "level",
            controls == "joint",
            Algorithm(algorithm, draws, seed),
            rtol,
        )
        with showing(progress):
            found = decompose(self._refits, request, sample)
        components = _describe(found, request, data, self.collinear)
        components._warn_of_undefined()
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
        `variance_components`. α is `effects`, on the leave-out sample, and controls are taken as known.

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
                f"project is for the first two fe() terms and their slopes; {chosen.name!r} is not one."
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

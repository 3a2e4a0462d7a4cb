"""The results of `TWFE`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from typing_extensions import Unpack

from netreg._boundary import public
from netreg._errors import InputError, check_choice, check_fraction
from netreg._options import (
    BY_MATCH,
    AlgorithmName,
    ColumnOrValues,
    ComponentErrors,
    ConnectedSets,
    Controls,
    CovKwds,
    CovType,
    DaskClient,
    EvalEnv,
    LeaveOut,
    PrunedSample,
    Weighting,
)
from netreg._quantities import CONTROLS, Quantity, read_labels
from netreg.base._arguments import kept_options
from netreg.base._model import Model, rows_of
from netreg.base._target import check_target_weighting
from netreg.design.arguments._matrix import read_matrix
from netreg.design.arguments._observables import with_observables
from netreg.design.rows._support import weighted_levels
from netreg.design.rows._terms import Term
from netreg.design.selection._selection import larger_samples
from netreg.inference.effects._second_stage import second_stage
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._estimates import PILOT_BATCHES, estimate
from netreg.inference.leave_out._moments import (
    check_identified,
    decomposition,
    moves_with_level,
    user_form,
)
from netreg.inference.leave_out._sample import OF_COMPONENTS, Refits, warn_of_partial
from netreg.inference.leave_out_se._figures import Sampling
from netreg.inference.leave_out_se._inference import FormInference
from netreg.inference.node_shocks._shock_model import (
    SHOCK_DRAWS,
    ShockModels,
    has_mover_network,
    mover_shocks,
)
from netreg.inference.regression._cov_types import Covariance, CovarianceOptions
from netreg.inference.regression._least_squares import LeastSquares
from netreg.linalg._algorithm import Algorithm
from netreg.linalg.runtime._lanes import WIDTH
from netreg.models.twfe._by_group import with_row_variances, within_sets
from netreg.models.twfe._description import describe
from netreg.models.twfe._request import Request
from netreg.models.twfe._second_stage import ProjectionResults
from netreg.models.twfe._two_outcomes import TwoOutcomeResults
from netreg.report._counts import ALL_FIGURES, Counts
from netreg.results._figures import Call, Figures
from netreg.results._variance_components import VarianceComponents, check_term_names

_AT_LEVEL = "This form moves with the level of the effects, so it cannot keep them: centre it."


@public
class TWFEResults(TwoOutcomeResults):
    """The results of `TWFE.fit`.

    For a Dask DataFrame, `resid`, `fittedvalues` and the workers' effects are lazy Dask Series.
    """

    def __init__(
        self, model: Model, fit: LeastSquares, covariance: Covariance, options: CovarianceOptions
    ) -> None:
        data, shocks = rows_of(model).data, None
        if has_mover_network(data):
            shocks = ShockModels(partial(mover_shocks, data, fit), Algorithm(draws=SHOCK_DRAWS))
        super().__init__(model, fit, covariance, options, shocks, "leave_out")

    def get_robustcov_results(
        self, cov_type: CovType = "HC1", use_t: bool | None = None, **cov_kwds: Unpack[CovKwds]
    ) -> "TWFEResults":
        """The same fit with another covariance, at no cost of solving again.

        Parameters
        ----------
        cov_type, use_t, **cov_kwds
            As in `TWFE.fit`, such as ``"cluster", groups="firm"``.

        Returns
        -------
        TWFEResults
        """
        return cast("TWFEResults", self.model.fit(cov_type, cov_kwds, use_t))

    def variance_components(
        self,
        *,
        leave_out: LeaveOut = BY_MATCH,
        groups: ColumnOrValues | None = None,
        algorithm: AlgorithmName = "auto",
        draws: int = 200,
        rtol: float | None = None,
        seed: int = 0,
        weighting: Weighting = "observation",
        target_weights: ColumnOrValues | None = None,
        controls: Controls = "auto",
        sample: PrunedSample = "leave_out",
        errors: ComponentErrors = "model",
        connected_sets: ConnectedSets = "largest",
        terms: str | Sequence[str] = (),
        client: DaskClient | None = None,
        progress: bool | None = None,
    ) -> VarianceComponents:
        """Decompose the variance of the outcome: plug-in, homoskedastic and leave-out.

        If the fitted sample is not leave-one-out connected, it is pruned and refitted, and every
        column uses the pruned sample.

        Parameters
        ----------
        leave_out : {"match", "observation", "worker", "cluster"}
            What is left out, and so within what errors may be correlated. ``"worker"`` gives the
            variance of the second term only. A model with one set of effects, or with an edge, has
            no matches, and leaves out observations by default.
        groups : str or array_like, optional
            The clusters for ``leave_out="cluster"``, such as ``"classroom"`` or ``"firm:year"``.
            By default they are those of a clustered fit.
        algorithm : {"auto", "exact", "projection"}
            ``"auto"`` is exact if elimination leaves a core of at most 10,000 levels.
        draws : int
            The number of random draws, rounded up to a multiple of 16 and to at least 64.
        rtol : float, optional
            In place of `draws`: draw until `mc_error` is at most this share of each variance.
        seed : int
            Of the random draws.
        weighting : {"observation", "level"}
            Whether the variance of a set of effects counts rows, or each level once.
        target_weights : str or array_like, optional
            How much each row counts in the variances and covariances, in place of the weights of
            the fit. They may be zero. The fit does not change.
        controls : {"auto", "partial", "joint"}
            Subtract the fitted covariates and further effects first, or keep them in the design.
            ``"auto"`` subtracts them if their noise biases no figure by a fifth of its error.
        sample : {"leave_out", "leave_match_out", "leave_two_out"}
            What to prune to. The second keeps more rows, and is used if the fit used it or the
            first is empty. The third makes split-sample errors less conservative.
        errors : {"model", "sampled_workers", "split_sample"}
            ``"model"`` gives standard errors for the effects in this sample, from a model of the
            errors' variances. ``"sampled_workers"`` gives them for a large population from which
            the workers were drawn at random. ``"split_sample"`` takes Lemma 5 of the paper for the
            variance of the second term, and needs movers with two matches each.
        connected_sets : {"largest", "all"}
            With ``"all"``, every set that survives pruning. Variances are then taken within the
            sets, and a row `between sets` has the rest.
        terms : str or list of str
            Further `fe()` terms that get their own rows, and not a share of `xb`. The controls are
            then joint.
        client : distributed.Client, optional
            Run the random draws as Dask tasks. The answer is the same.
        progress : bool, optional
            As in `TWFE.fit`.

        Returns
        -------
        VarianceComponents

        References
        ----------
        Kline, Saggio and Sølvsten (2020), equations (1) and (3), Remark 3 and Appendix A.

        Examples
        --------
        >>> import netreg as nr
        >>> res = nr.twfe("wage ~ fe(worker) + fe(firm)", nr.datasets.simulate_panel()).fit()
        >>> list(res.variance_components().table.index[:3])
        ['var(worker)', 'var(firm)', 'cov(worker, firm)']
        """
        check_choice("weighting", weighting, Weighting)
        check_choice("errors", errors, ComponentErrors)
        if rtol is not None:
            check_fraction("rtol", rtol)
        check_choice("connected_sets", connected_sets, ConnectedSets)
        shown, by_level = self._further(terms, controls), weighting == "level"
        check_term_names(list(shown))
        if connected_sets == "all" and (shown or rtol or errors != "model"):
            raise InputError("connected_sets='all' takes none of terms, rtol and errors.")
        check_target_weighting(weighting, target_weights)
        if by_level and errors == "sampled_workers":
            raise InputError(
                "weighting='level' does not go with errors='sampled_workers'. To count each firm "
                "once, give each row one over its firm's number of rows as its target weight."
            )
        if errors == "sampled_workers" and self._data.edge is not None:
            raise InputError("errors='sampled_workers' needs workers, and an edge() term has none.")
        given: dict[str, Any] = {"leave_out": leave_out, "groups": groups, "controls": controls}
        given |= {"sample": sample, "target_weights": target_weights}
        given |= {"algorithm": algorithm, "draws": draws, "seed": seed}
        used = given | {"client": client, "progress": progress}
        used |= {"controls": "joint"} if shown else {}
        with self._request(used) as request:
            request = request.on_few_solves()
            if rtol is not None:
                pilot = replace(request.errors.algorithm, draws=PILOT_BATCHES * WIDTH)
                request = replace(request, errors=replace(request.errors, algorithm=pilot))
            if connected_sets == "all":
                figures = within_sets(request, by_level)
            else:
                figures = self._decompose(request, by_level, shown, rtol, errors)
        given |= {"rtol": rtol, "weighting": weighting, "errors": errors}
        given |= {"connected_sets": connected_sets, "terms": shown}
        call = Call.of(TWFEResults.variance_components, **kept_options(self._rows, given))
        return VarianceComponents(self._log.add(figures, call))

    def _clusters(self) -> tuple[object, ...]:
        return tuple(self._cov_options.ways)

    def _cluster_note(self, design: LeaveOutDesign) -> list[str]:
        worker = self._data.sides[0].group
        is_by_worker = any(isinstance(way, str) and way == worker for way in self._clusters())
        if design.level != "match" or not is_by_worker:
            return []
        return [
            f"The fit is clustered by {worker}, but these figures take the errors of different "
            "jobs to be unrelated. Leaving out whole careers would allow for that too."
        ]

    def _further(self, terms: str | Sequence[str], controls: str) -> tuple[str, ...]:
        names = [terms] if isinstance(terms, str) else list(terms)
        found = [self._rows.held("terms=").term(name) for name in dict.fromkeys(names)]
        found = [term for term in found if term not in self._data.main_terms]
        if found and (controls == "partial" or not all(term.is_intercept for term in found)):
            raise InputError("terms= is for fe() terms without slopes, and needs joint controls.")
        return tuple(term.name for term in found)

    def _decompose(
        self,
        request: Request,
        by_level: bool,
        shown: tuple[str, ...],
        rtol: float | None,
        errors: str,
    ) -> Figures:
        by_lemma, sampled = None, errors == "sampled_workers"
        if errors != "model":
            focal = self._rows.held(f"errors={errors!r}").focal.name
            by_lemma = None if sampled else Quantity.var(focal)
        design = request.design(merged=not (by_level or sampled))
        algorithm, check = request.errors.algorithm, request.stayer_check(by_level)
        forms = decomposition(design, by_level, shown)
        estimates = estimate(design, forms, algorithm, rtol)
        table, larger = estimates.table, []
        if (
            request.sample == "leave_out"
            and design.level in ("match", "observation")
            and self._rows.is_held
        ):
            larger = list(larger_samples(self._data, design.sample))
        clusters = request.errors.clusters if design.level == "cluster" else None
        named: dict[str, Any] = {} if clusters is None else {"Clusters": clusters.name}
        fitted = self._data, self.nobs, self.collinear
        figures = Figures.of(
            table,
            design.sample,
            named | {"Largest leverage": estimates.largest_leverage} | request.target_facts(design),
            counts=Counts(levels=design.levels, movers=design.n_movers),
            left_out=design.level,
            joint=design.joint if Quantity.var(CONTROLS) in table.rows else None,
            notes=describe(design, table.rows, by_level, *fitted, larger)
            + self._cluster_note(design),
            inference=FormInference.of(
                design, forms, estimates, algorithm, check, by_lemma, sampled
            ),
            backing=request.backing(design),
        )
        return with_row_variances(figures, estimates) if by_level else figures

    def _about(self, request: Request, term: Term) -> Request:
        """For a figure of one term's effects. A further term must stay in the design."""
        if term not in self._data.main_terms:
            request = request.with_joint_controls(repr(term.name))
        return request.on_few_solves()

    def quadratic_form(
        self,
        matrix: ArrayLike | sparse.sparray | pd.DataFrame,
        term: str | None = None,
        *,
        name: str = "theta",
        leave_out: LeaveOut = BY_MATCH,
        groups: ColumnOrValues | None = None,
        controls: Controls = "auto",
        algorithm: AlgorithmName = "auto",
        draws: int = 200,
        seed: int = 0,
        progress: bool | None = None,
    ) -> VarianceComponents:
        """Estimate α'Aα for your own matrix A, with the estimators and the inference of
        `variance_components`. α is `effects`, on the leave-out sample.

        Parameters
        ----------
        matrix : array, sparse array or DataFrame
            Square, over the levels of `term`; a DataFrame may name only some ids. With no `term`,
            it is over the focal term, or over the first two terms side by side, as its size says.
            Only its symmetric part matters.
        term : str, optional
            Whose effects α holds. It may be any term of the model.
        name : str
            The label of the table's one row.
        leave_out, groups, controls, algorithm, draws, seed, progress
            As in `variance_components`.

        Returns
        -------
        VarianceComponents

        Examples
        --------
        >>> import netreg as nr
        >>> res = nr.twfe("y ~ fe(g)", {"y": [1, 3, 5, 7], "g": ["a", "a", "b", "b"]}).fit()
        >>> found = res.quadratic_form([[1, -1], [-1, 1]])  # the squared gap
        >>> found.table.loc["theta"].round(6).tolist()
        [16.0, 14.0, 14.0]
        """
        fitted = self._rows.held("quadratic_form")
        whole, chosen = read_matrix(matrix, term, fitted, fitted), fitted.term(term)
        given: dict[str, Any] = {"leave_out": leave_out, "groups": groups, "controls": controls}
        given |= {"algorithm": algorithm, "draws": draws, "seed": seed, "progress": progress}
        with self._request(given) as request:
            further = [] if chosen in fitted.main_terms else [chosen.name]
            errors = self._about(request, chosen).errors
            if whole[: fitted.sides[0].size].nnz:
                errors.check_term(fitted, fitted.sides[0].name)
            rule, bias = "leave_out", OF_COMPONENTS
            if moves_with_level(fitted, whole):  # which the controls' normalization decides
                refit, rule = self._refits.leave_out_refit(errors)
                if errors.is_joint(refit, bias) and refit.controls is not None:
                    warn_of_partial(refit.controls.for_components, _AT_LEVEL)
                errors, bias = replace(errors, controls="partial"), lambda controls: 0.0
            design = self._refits.design(errors, rule, merged=False, bias=bias)
            check_identified(design.data, further)
            own = read_matrix(matrix, term, fitted, design.data)
            forms = user_form(design, own, read_labels([name])[0])
            estimates = estimate(design, forms, errors.algorithm)
        by_level = np.split(abs(own).sum(axis=1), np.cumsum([t.size for t in design.data.terms]))
        mass = {
            t.name: pd.Series(v, t.levels) for t, v in zip(design.data.terms, by_level) if v.any()
        }
        figures = Figures.of(
            estimates.table,
            design.sample,
            {},
            left_out=errors.level,
            joint=design.joint,
            inference=FormInference.of(
                design, forms, estimates, errors.algorithm, request.stayer_check()
            ),
            backing=self._backing(
                design.sample, partial(weighted_levels, ALL_FIGURES, mass), movers=design.n_movers
            ),
        )
        return VarianceComponents(figures)

    def project(
        self,
        term: str,
        formula: str,
        *,
        leave_out: LeaveOut = BY_MATCH,
        groups: ColumnOrValues | None = None,
        controls: Controls = "auto",
        algorithm: AlgorithmName = "auto",
        draws: int = 200,
        seed: int = 0,
        eval_env: EvalEnv = 0,
        progress: bool | None = None,
    ) -> ProjectionResults:
        """Regress a term's estimated effects on observables, over the rows of the leave-out sample.

        The errors are those of Kline, Saggio and Sølvsten (2020, equation 7 and Table III).

        Parameters
        ----------
        term : str
            Any `fe()` term of the model.
        formula : str
            The right side alone, such as ``"older * np.log(size)"``. It has a constant.
        leave_out, groups, controls, algorithm, draws, seed, progress
            As in `variance_components`.
        eval_env : int or mapping
            As in `Model.from_formula`.

        Returns
        -------
        ProjectionResults

        Examples
        --------
        >>> import netreg as nr
        >>> res = nr.twfe("wage ~ fe(worker) + fe(firm)", nr.datasets.simulate_panel()).fit()
        >>> list(res.project("firm", "np.log(size)").params.index)
        ['Intercept', 'np.log(size)']
        """
        chosen = self._rows.held("project").term(term)
        if chosen.origin is not None:
            raise InputError(f"project is for fe() terms, and {chosen.name!r} is an edge().")
        given: dict[str, Any] = {"leave_out": leave_out, "groups": groups, "controls": controls}
        given |= {"algorithm": algorithm, "draws": draws, "seed": seed, "progress": progress}
        with self._request(given) as request:
            errors = self._about(request, chosen).errors
            errors.check_term(self._data, chosen.name)
            design = self._refits.design(errors, merged=chosen is self._data.focal)
            check_identified(design.data, [] if chosen in self._data.main_terms else [chosen.name])
            rows, sampling = (
                self._data.restricted(design.sample),
                Sampling(design, errors.algorithm),
            )
            observed = with_observables(rows, formula, eval_env)
            found = second_stage(sampling, chosen.name, rows, observed, controls == "partial")
        return ProjectionResults(found, self._data, f"{chosen.name} effects ~ {formula}")


def refits_of(results: TWFEResults, what: str = "compare_effects") -> Refits:
    """How a function of several fits reaches the rows and the fit of each."""
    results._rows.held(what)
    return results._refits


def clusters_of(results: TWFEResults) -> tuple[object, ...]:
    """What the fit is clustered by, as the user gave it."""
    return results._clusters()

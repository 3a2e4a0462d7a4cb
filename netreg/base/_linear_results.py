"""What all least-squares results share: effects, and their intervals, contrasts and tests."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from typing_extensions import Unpack

from netreg._boundary import public
from netreg._errors import InputError, check_choice, count, warn
from netreg._lookups import ByTerm, fresh
from netreg._options import ContrastWeights, EffectMethod, EffectOptions, Ids
from netreg._progress import showing
from netreg._types import Floats
from netreg.base._arguments import read_algorithm, read_covariance
from netreg.base._model import Model, rows_of, rule_of
from netreg.base._results import Results
from netreg.design.arguments._observables import column_by_level
from netreg.design.rows._terms import Term
from netreg.inference.effects._cluster_method import ClusterMethod
from netreg.inference.effects._effect_variances import EffectModel
from netreg.inference.effects._inference import EffectInference
from netreg.inference.effects._leave_out_method import LeaveOutMethod
from netreg.inference.effects._methods import FirstOrderMethod, Homoskedastic, Method
from netreg.inference.effects._shock_methods import MomentsMethod, ResidualTau
from netreg.inference.effects._shock_robust_method import ShockRobustMethod
from netreg.inference.leave_out._sample import ErrorModel, Refits
from netreg.inference.node_shocks._robust_forms import shock_statistic
from netreg.inference.node_shocks._shock_model import ShockModel, ShockModels
from netreg.inference.regression._cov_types import Covariance, CovarianceOptions
from netreg.inference.regression._exact_fit import fits_exactly
from netreg.inference.regression._hypothesis import HypothesisTest
from netreg.inference.regression._least_squares import LeastSquares, mean, variance
from netreg.inference.regression._linear_fit import collinear_names, collinear_note
from netreg.inference.regression._prediction import AdditiveFit
from netreg.linalg._algorithm import Algorithm
from netreg.report._content import Block
from netreg.results._kept import Kept
from netreg.results._league import RankedEffects

_INDEPENDENT = ("first_order", "homoskedastic", "cluster", "leave_out")
_SHOCKS = {"residual_tau": ResidualTau, "moments": MomentsMethod, "shock_robust": ShockRobustMethod}
_METHOD_NAMES: dict[type, str] = {kind: name for name, kind in _SHOCKS.items()}
_METHOD_NAMES |= dict(
    zip((FirstOrderMethod, Homoskedastic, ClusterMethod, LeaveOutMethod), _INDEPENDENT)
)
_SINGLE_EFFECTS = "Inference on single effects of TWFE", "NetworkRobust has it."


@public
class LinearResults(Results):
    """Results of least squares on effects and covariates."""

    def __init__(
        self,
        model: Model,
        fit: LeastSquares,
        covariance: Covariance,
        options: CovarianceOptions,
        shocks: ShockModels | None,
        soundest: EffectMethod,
    ) -> None:
        """`shocks` is None if the model has no directed network."""
        data = rows_of(model).data
        names = pd.Index([data.exog_names[j] for j in fit.kept], dtype=object)
        dropped = collinear_names(data.exog_names, fit.kept)
        notes = [collinear_note(dropped)] if dropped else []
        hidden = [j for _, columns in rows_of(model).dummies.values() for j in columns]
        shown = ~np.isin(fit.kept, hidden)
        covariance = replace(covariance, matrix=covariance.matrix[shown][:, shown])
        super().__init__(model, pd.Series(fit.params, names)[shown], covariance, notes=notes)
        self._data, self._fit = data, fit
        self._refits = Refits(data, fit, rule_of(model) == "leave_match_out")
        self._shock_models, self._soundest, self._cov_options = shocks, soundest, options

    _has_fit = True
    _saved_attributes: tuple[str, ...] = ("collinear", "df_model")

    @fresh
    def collinear(self) -> list[str]:
        """The covariates that were dropped."""
        return collinear_names(self._data.exog_names, self._fit.kept)

    def _residuals(self) -> Floats:
        return self._fit.resid

    @property
    def resid(self) -> pd.Series:
        """Unweighted residuals, on the user's index."""
        return self._rows.residuals(self._fit)

    @property
    def fittedvalues(self) -> pd.Series:
        """Fitted values, on the user's index."""
        return self._rows.fitted_values(self._fit)

    @property
    def df_model(self) -> float:
        """The rank of the design, less one for a constant."""
        return self.nobs - self.df_resid - self._has_constant

    @cached_property
    def _effects(self) -> Floats:
        return self._normalization.effects(self._fit)

    def _additive_fit(self, what: str) -> AdditiveFit:
        return AdditiveFit(self._data, self._fit.kept, self._fit.params, self._effects)

    def _dummy_effects(self, name: str) -> tuple[pd.Series, float]:
        """Centred, and the mean that was taken off."""
        (levels, columns), data = self._rows.dummies[name], self._rows.behind.data
        values = pd.Series(self._fit.params, self._fit.kept).reindex(columns, fill_value=0.0)
        centre = mean(data.covariates.select(columns).dot(values.to_numpy()), data.weights)
        return pd.Series(np.append(0.0, values) - centre, levels, name=name), centre

    def _term_effects(self, name: str) -> pd.Series:
        data = self._data
        if name in self._rows.dummies:
            return self._dummy_effects(name)[0]
        if self._rows.lists(data.term(name)):
            return self._normalization.series(self._effects, data.term(name))
        level = sum(self._dummy_effects(other)[1] for other in self._rows.dummies)
        firms = self._effects[data.layout.columns[data.focal.name]]
        return self._rows.worker_effects(self._fit, firms - level)

    @property
    def effects(self) -> Mapping[str, pd.Series]:
        """The estimated effects of each term, indexed by the user's ids.

        Within each connected component, every term but the first has observation-weighted mean
        zero, and the first carries the level. `edge()` effects have degree-weighted mean zero.
        """
        return ByTerm(
            [*(term.name for term in self._data.terms), *self._rows.dummies], self._term_effects
        )

    def _clustered(self, algorithm: Algorithm, groups: Any = None) -> ClusterMethod:
        options = self._cov_options
        if groups is not None or not options.ways:
            if groups is None:
                raise InputError(
                    "method='cluster' needs groups=, or a fit with cov_type='cluster'."
                )
            options = read_covariance("cluster", {"groups": groups}, algorithm)
        return ClusterMethod(
            EffectModel(self._normalization, self._fit), self.df_resid, algorithm, options
        )

    def _default_method(self, term: str | None) -> EffectMethod:
        """A clustered fit of independent errors keeps its clusters, if the effects allow that."""
        if self._soundest != "leave_out" or not self._cov_options.ways:
            return self._soundest
        chosen = self._rows.held(*_SINGLE_EFFECTS).term(term)
        if name := self._clustered(Algorithm()).absorbing(chosen):
            warn(
                f"The fit is clustered by {name}, but each effect of {chosen.name!r} absorbs the "
                "error that its cluster shares, and has no clustered error. These are by "
                "method='leave_out'; pass that to say so."
            )
        return "leave_out" if name else "cluster"

    def _shock_model(self, options: dict[str, Any]) -> ShockModel:
        self._rows.held(*_SINGLE_EFFECTS)
        if (shocks := self._shock_models) is None:
            raise InputError("Node shocks need two sets of intercepts, or an edge() term.")
        model = shocks.using(read_algorithm(options, shocks.algorithm))
        if self._soundest == "leave_out":  # a model of the shocks says so when it is fitted
            model.warn_of_drift()
        return model

    def _method(self, name: str, term: Term, options: dict[str, Any]) -> Method:
        model = EffectModel(self._normalization, self._fit)
        restrictions = "auto"
        if name in ("leave_out", "shock_robust"):
            restrictions = options.pop("restrictions", "auto")
            check_choice("restrictions", restrictions, ("auto", "few", "many"))
        if (shocks := self._shock_models) is not None and name == "shock_robust":
            return ShockRobustMethod(self._shock_model(options), model, restrictions)
        if shocks is not None and name in _SHOCKS:
            return _SHOCKS[name](self._shock_model(options), model)
        if name not in _INDEPENDENT:
            names = [*_INDEPENDENT, *(_SHOCKS if shocks else ())]
            raise InputError(
                f"{type(self.model).__name__} has no method {name!r} here. Its methods are "
                f"{sorted(names, key=lambda known: known == self._soundest)}."
            )
        if name == "cluster":
            groups = options.pop("groups", None)
            return self._clustered(read_algorithm(options, Algorithm()), groups)
        if name == "leave_out":
            level, controls = options.pop("leave_out", "match"), options.pop("controls", "auto")
            groups = options.pop("groups", None)
            algorithm, ways = read_algorithm(options, Algorithm()), self._cov_options.ways
            errors = ErrorModel.of(self._data, level, controls, algorithm, groups, ways)
            by_row = level == "observation"
            return LeaveOutMethod(
                model, self.df_resid, term, errors, self._refits, restrictions, by_row
            )
        kind = Homoskedastic if name == "homoskedastic" else FirstOrderMethod
        return kind(model, self.df_resid, read_algorithm(options, Algorithm()))

    @contextmanager
    def _inference(
        self, method: EffectMethod | None, term: str | None, options: EffectOptions
    ) -> Iterator[EffectInference]:
        chosen = self._rows.held(*_SINGLE_EFFECTS).term(term)
        rest: dict[str, Any] = dict(options)
        with showing(rest.pop("progress", None)):
            own = {"leave_out", "controls", "groups"}
            own |= {"restrictions"} if self._soundest == "leave_out" else set()
            if method is None and rest.keys() & own:
                method = "cluster" if "groups" in rest and "leave_out" not in rest else "leave_out"
            if fits_exactly(self._fit.rss, self._data.endog, self._data.weights):
                warn("The model fits exactly, so these errors and tests show nothing but rounding.")
            way = self._method(method or self._default_method(term), chosen, rest)
            yield EffectInference(self._normalization, self._effects, chosen, way)

    @property
    def reliability(self) -> pd.DataFrame:
        """Where ``method="residual_tau"`` can be trusted, node by node.

        `implied_coverage` is what its 95% interval would cover if the errors were as the
        `moments` estimator finds them. A node is `trusted` if that is at least 0.90 and its
        imbalance exceeds 0.2 in size.
        """
        with showing():
            return self._shock_model({}).reliability.copy()

    def test_node_shocks(self) -> HypothesisTest:
        """Test that the nodes have no shocks of their own.

        The statistic is the squared sum of the residuals around each node, less its leave-out
        estimate under independent movers, whose noise may have any variances. The test has little
        power, so a large p-value does not show that there are no shocks. `TWFEResults.check` has a
        stronger test for shocks that coworkers share in a period.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(2000, 40, move_rate=0.3, node_shock_sd=0.1)
        >>> res = nr.twfe("wage ~ fe(worker) + fe(firm)", df, time="year").fit()
        >>> res.test_node_shocks().pvalue < 0.01
        True
        """
        with showing():
            model = self._shock_model({}).robust
            statistic = shock_statistic(model, model.outcome, model.system.resid)
        pvalue = float(special.ndtr(-statistic))
        return HypothesisTest("there are no node shocks", statistic, pvalue, "normal", 1)

    def _effect_intervals(
        self,
        alpha: float,
        method: EffectMethod | None,
        term: str | None,
        levels: Ids | None,
        options: EffectOptions,
    ) -> pd.DataFrame:
        table = self.effect_table(alpha, method=method, term=term, levels=levels, **options)
        bounds = table[["lower", "upper"]].copy()
        bounds.attrs["mc_error"] = float((table["mc_error"] / table["std err"]).fillna(0).mean())
        return bounds

    def effect_table(
        self,
        alpha: float = 0.05,
        *,
        method: EffectMethod | None = None,
        term: str | None = None,
        levels: Ids | None = None,
        **options: Unpack[EffectOptions],
    ) -> pd.DataFrame:
        """Effects with their errors and intervals.

        Parameters
        ----------
        alpha, method, term, levels, **options
            As in `conf_int`.

        Returns
        -------
        DataFrame
            Each `effect` with its `std err`, its `lower` and `upper` bounds, the `mc_error` of
            that standard error, and the `component` within which it can be compared.

        Examples
        --------
        >>> import netreg as nr
        >>> res = nr.twfe("wage ~ 1 | worker + firm", nr.datasets.simulate_panel(1000, 10)).fit()
        >>> list(res.effect_table().columns[:4])
        ['effect', 'std err', 'lower', 'upper']
        """
        with self._inference(method, term, options) as inference:
            return inference.table(levels, alpha)

    def ranked_effects(
        self,
        alpha: float = 0.05,
        *,
        method: EffectMethod | None = None,
        term: str | None = None,
        **options: Unpack[EffectOptions],
    ) -> RankedEffects:
        """`effect_table` as a league table, which can be printed, exported, plotted and saved.

        It covers the largest connected set. Under ``method="residual_tau"``, a column `trusted`
        says which intervals can be trusted.

        Parameters
        ----------
        alpha, method, term, **options
            As in `conf_int`.

        Returns
        -------
        RankedEffects

        Examples
        --------
        >>> import netreg as nr
        >>> res = nr.twfe("wage ~ 1 | worker + firm", nr.datasets.simulate_panel(1000, 10)).fit()
        >>> res.ranked_effects().league(2, 1)["rank"].tolist()
        [1, 2, 10]
        """
        data = self._rows.held(*_SINGLE_EFFECTS)
        chosen, notes = data.term(term), ["The effects include their noise. Rank 1 is the largest."]
        ids = chosen.levels[np.broadcast_to(self._comparable(chosen.name), chosen.size)]
        if (outside := chosen.size - len(ids)) > 0:
            notes.append(
                f"Outside the largest connected set, and not ranked: {count(outside, 'level')}."
            )
        with self._inference(method, term, options) as inference:
            table, used = inference.table(ids, alpha), _METHOD_NAMES[type(inference.method)]
        table["rank"] = table["effect"].rank(ascending=False, method="first").astype("Int64")
        table["nobs"] = pd.Series(self._rows.counts(chosen), chosen.levels)
        if used == "residual_tau":
            table["trusted"] = False
            with suppress(InputError):  # if there are too few cycles to judge
                table["trusted"] = self.reliability["trusted"].reindex(ids, fill_value=False)
        found = RankedEffects(
            f"Effects of {chosen.name}",
            {"table": table},
            {"Method": used, "Intervals": f"at {1 - alpha:.0%}"},
            notes,
            {"term": chosen.name, "alpha": alpha, "ids": True, "cite": [used]},
            lookup=partial(column_by_level, self._rows.behind.data, chosen.name),
        )
        given = {"alpha": alpha, "method": method, "term": chosen.name, **options}
        kept = Kept.of(found, self.ranked_effects, given, chosen.name)
        self._analyses.add(str(kept), kept)
        return found

    def contrast(
        self,
        weights: ContrastWeights,
        alpha: float = 0.05,
        *,
        method: EffectMethod | None = None,
        term: str | None = None,
        **options: Unpack[EffectOptions],
    ) -> pd.DataFrame:
        """Linear combinations of effects.

        Parameters
        ----------
        weights : mapping, list of mappings, DataFrame or array
            ``{"A": 1, "B": -1}`` is the effect of A less that of B. A DataFrame has one contrast a
            row and ids as its columns. An array has a column for every level, in order.
        alpha, method, term, **options
            As in `conf_int`.

        Returns
        -------
        DataFrame
            The `estimate`, `std err`, `lower`, `upper` and `pvalue` of each.

        Examples
        --------
        >>> import netreg as nr
        >>> df = {"y": [1, 3, 5, 7], "firm": ["a", "a", "b", "b"]}
        >>> res = nr.twfe("y ~ fe(firm)", df).fit()
        >>> found = res.contrast({"b": 1, "a": -1}, method="homoskedastic")
        >>> found.loc[0, ["estimate", "std err"]].round(3).tolist()
        [4.0, 1.414]
        """
        with self._inference(method, term, options) as inference:
            return inference.contrast(weights, alpha)

    def test_effects(
        self,
        weights: ContrastWeights,
        value: ArrayLike = 0.0,
        *,
        method: EffectMethod | None = None,
        term: str | None = None,
        **options: Unpack[EffectOptions],
    ) -> HypothesisTest:
        """Test jointly that some contrasts have given values.

        ``"homoskedastic"`` gives the exact F test. ``"residual_tau"`` compares the sum of the
        squared gaps with its simulated distribution. ``"leave_out"`` follows Remark 5 of
        Kline, Saggio and Sølvsten (2020) for up to 50 restrictions, and Remark 6 for more; the
        option ``restrictions="few"`` or ``"many"`` overrides that. The others give Wald's χ². The
        result's `method` names the test that ran.

        Parameters
        ----------
        weights : mapping, list of mappings, DataFrame or array
            As in `contrast`.
        value : float or array_like
            One for all, or one for each.
        method, term, **options
            As in `conf_int`.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> import netreg as nr
        >>> res = nr.twfe("wage ~ 1 | worker + firm", nr.datasets.simulate_panel(1000, 10)).fit()
        >>> res.test_effects([{1: 1, 2: -1}, {1: 1, 3: -1}]).df_num
        2
        """
        with self._inference(method, term, options) as inference:
            return inference.test(weights, value)

    def test_equal_effects(
        self,
        levels: Ids | None = None,
        *,
        method: EffectMethod | None = None,
        term: str | None = None,
        **options: Unpack[EffectOptions],
    ) -> HypothesisTest:
        """Test that some levels have one effect, within each component.

        ``"residual_tau"`` gives the test (3.4) of Sakamoto (2025). ``"leave_out"`` and
        ``"shock_robust"`` have one test for up to 50 restrictions and another for more. The option
        ``restrictions="few"`` or ``"many"`` chooses, and the result's `method` names the test.

        Parameters
        ----------
        levels : list, optional
            Their ids. All of them by default.
        method, term, **options
            As in `conf_int`.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> import netreg as nr
        >>> res = nr.twfe("wage ~ 1 | worker + firm", nr.datasets.simulate_panel(1000, 10)).fit()
        >>> bool(res.test_equal_effects().pvalue < 0.01)
        True
        """
        with self._inference(method, term, options) as inference:
            return inference.test_equal(levels)

    def effect_mean(
        self,
        function: Callable[[Floats], ArrayLike],
        second_derivative: Callable[[Floats], ArrayLike] | None = None,
        *,
        method: EffectMethod | None = None,
        term: str | None = None,
        **options: Unpack[EffectOptions],
    ) -> pd.Series:
        """The mean over levels of a smooth function φ of the effects, corrected for their noise.

        The bias is the mean of φ''(α̂ᵢ) var(α̂ᵢ)/2 (Jochmans and Weidner, 2019, section 3.3, who
        use ``method="first_order"``).

        Parameters
        ----------
        function : callable
            φ, which takes an array.
        second_derivative : callable, optional
            By default, φ is differentiated numerically.
        method, term, **options
            As in `conf_int`.

        Returns
        -------
        Series
            The `plugin` figure, its `bias`, and the `corrected` one.

        Examples
        --------
        >>> import netreg as nr
        >>> res = nr.twfe("wage ~ 1 | worker + firm", nr.datasets.simulate_panel(1000, 10)).fit()
        >>> bool(res.effect_mean(lambda effect: effect**2)["bias"] > 0)
        True
        """
        with self._inference(method, term, options) as inference:
            return inference.mean(function, second_derivative)

    def _effect_blocks(self, alpha: float) -> list[Block]:
        normalization, rows = self._normalization, {}
        for term in self._data.terms:
            weights = normalization.weights(term)
            values = self._effects[self._data.layout.columns[term.name]]
            spread = np.sqrt(variance(values, weights)) if weights.any() else np.nan
            components = int(normalization.components(term).max()) + 1
            rows[term.name] = (self._rows.levels[term.name], components, spread)
        frame = pd.DataFrame.from_dict(rows, "index", columns=["levels", "components", "std dev"])
        return [Block(frame, "Fixed effects", rests_on=self._few_levels())]

    def _all_notes(self) -> list[str]:
        notes = super()._all_notes()
        notes.append(
            "The std dev of the effects is weighted by rows and includes estimation noise; "
            "variance_components() removes it."
        )
        if any(shift.component.any() for shift in self._normalization.shifts):
            notes.append(
                "Effects can be compared only within a component. sample='connected' keeps the "
                "largest."
            )
        if free := int(self._normalization.free.sum()):
            notes.append(f"Not identified, and reported as NaN: {count(free, 'effect')}.")
        return notes

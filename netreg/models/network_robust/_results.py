"""The results of `NetworkRobust`."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from netreg._boundary import public
from netreg._errors import Doubt, check_choice, collecting, warn
from netreg._lookups import ByTerm, fresh
from netreg._options import (
    BY_LEVEL,
    AlgorithmName,
    ColumnOrValues,
    EffectMethod,
    EffectOptions,
    TableLike,
    Weighting,
)
from netreg._progress import showing
from netreg._quantities import OUTCOME, RESIDUAL, Quantity
from netreg._types import Floats
from netreg.base._arguments import kept_options, read_algorithm
from netreg.base._linear_results import LinearResults
from netreg.base._model import Model
from netreg.base._results import PREDICTING
from netreg.base._rows import Careers, Rows
from netreg.base._target import behind_target, check_target_weighting, read_target, target_facts
from netreg.descriptive._network import Network
from netreg.design.arguments._new_rows import code_new_rows
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._support import RowSets, covariate_sets
from netreg.inference.effects._methods import warn_about
from netreg.inference.node_shocks._sakamoto import alternative_effects
from netreg.inference.node_shocks._shock_decomposition import (
    Target,
    edge_target,
    is_mostly_noise,
    panel_target,
)
from netreg.inference.node_shocks._shock_model import ShockModels, uneven_noise
from netreg.inference.node_shocks._shock_response import EdgeSystem
from netreg.inference.regression._cov_types import Covariance, CovarianceOptions
from netreg.inference.regression._least_squares import LeastSquares
from netreg.inference.regression._prediction import AdditiveFit
from netreg.linalg.runtime._threads import both
from netreg.report import _plots
from netreg.report._canvas import worded
from netreg.report._columns import Profile
from netreg.report._counts import Backing, Counts
from netreg.report._disclosure import Disclosure, refuse_under_rule
from netreg.report._format import Aside
from netreg.results._backing import FindSets
from netreg.results._figures import Call, Figures
from netreg.results._variance_components import VarianceComponents, check_term_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _sets_of_moves(edges: CodedRows, panel: CodedRows) -> Iterator[RowSets]:
    return covariate_sets(edges)


@public
class NetworkRobustResults(LinearResults):
    """The results of `NetworkRobust.fit`. `nobs`, `resid` and `fittedvalues` are those of the
    edges. For a Dask DataFrame, the workers' effects are a lazy Dask Series."""

    def __init__(
        self,
        model: Model,
        fit: LeastSquares,
        covariance: Covariance,
        options: CovarianceOptions,
        shocks: ShockModels,
        careers: Careers | None,
    ) -> None:
        super().__init__(model, fit, covariance, options, shocks, "shock_robust")
        self._all_shocks, self._shocks, self._careers = shocks, shocks.default, careers
        self._name = self._data.focal.name

    _network: Network | None = None
    _saved_attributes = ("collinear", "df_model", "threshold", "shock_ratio", "error_variances")
    _saved_by_level = ("tau", "corrected_effects", "reliability")

    @fresh
    def network(self) -> Network:
        """The diagnostics of the directed graph, with this fit's threshold and balances."""
        if self._network is None:
            self._network = Network(self._data, self._rows.panel, shocks=self._shocks)
        return self._network

    def _built_network(self) -> Network | None:
        return self._network or super()._built_network()

    @property
    def threshold(self) -> float:
        return round(self._shocks.threshold, 8)

    @property
    def shock_ratio(self) -> float:
        """As given, or as estimated."""
        return self._shocks.shock_ratio

    def _by_node(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, self._data.focal.levels, name=name, copy=True)

    @property
    def tau(self) -> pd.Series:
        """The estimated shock (3.2) of each node whose balance exceeds the threshold."""
        with showing():
            shocks = self._shocks.shocks
        return self._by_node(shocks.tau, "tau")[shocks.informative]

    @property
    def error_variances(self) -> pd.Series:
        """The variances of `node` shocks, `edge` noise and any `pair` shocks, by ``"moments"``."""
        with showing():
            if doubt := uneven_noise(self._shocks.unevenness):
                warn(doubt)
            return pd.Series(self._shocks.scales, list(self._shocks.moments.sources), copy=True)

    def _explained(self, values: Floats, name: str, why: str) -> pd.Series:
        focal = self._data.focal
        warn_about(
            focal, np.arange(focal.size), np.isnan(values), f"the {name} effect is NaN: {why}"
        )
        return self._by_node(values, name)

    @property
    def corrected_effects(self) -> pd.Series:
        """The effects less each node's own estimated shock (Remark 7)."""
        with showing():
            shocks = self._shocks.shocks
        values = self._effects - shocks.loading * shocks.tau
        return self._explained(
            values, "corrected", "the balance is below the threshold, so τ is unknown."
        )

    @cached_property
    def _alternative(self) -> Floats:
        with showing():
            return alternative_effects(self._shocks.system)

    @property
    def alternative_effects(self) -> pd.Series:
        """The estimator of Appendix B, which partials out the shocks of nodes with flows both
        ways."""
        return self._explained(
            self._alternative, "alternative", "too few directed cycles separate it from the shock."
        )

    @cached_property
    def _panel(self) -> Rows | None:
        """Every row at the network's firms, of stayers too."""
        if self._careers is None:
            return None
        return self._careers.at_firms(self._data.focal.levels, "outside the mover network")

    def _term_effects(self, name: str) -> pd.Series:
        if name == self._name or self._panel is None or name in self._rows.dummies:
            return super()._term_effects(name)
        level = sum(self._dummy_effects(other)[1] for other in self._rows.dummies)
        return self._panel.worker_effects(self._fit, self._effects - level)

    @property
    def effects(self) -> Mapping[str, pd.Series]:
        """The node effects, with degree-weighted mean zero. For a panel, also each worker's mean
        outcome net of these and of the covariates (Appendix D)."""
        return ByTerm(
            [*(spec.name for spec in self._rows.formula.effects), *self._rows.dummies],
            self._term_effects,
        )

    def _predict(self, newdata: TableLike) -> pd.Series:
        """New edges; or, for a panel formula, the level of the outcome in new rows."""
        if self._panel is None:
            return super()._predict(newdata)
        panel = self._panel.held(*PREDICTING)
        effects = np.append(self._panel.worker_effects(self._fit, self._effects), self._effects)
        fit = AdditiveFit(panel, self._fit.kept, self._fit.params, effects)
        return fit.predict(code_new_rows(panel, newdata))

    def plot_tau(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        disclosure: bool | Disclosure = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the distribution of `tau`, from which ``"residual_tau"`` takes its quantiles.

        Parameters
        ----------
        labels, disclosure
            As in `Results.plot_coefficients`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        refuse_under_rule(disclosure, "the shocks of single firms")
        counted = f"levels of {self._name} with balance over {self.threshold:g}"
        return worded(
            _plots.distribution(ax, self.tau.to_numpy(), "estimated shock τ", counted), labels
        )

    def plot_balance(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        disclosure: bool | Disclosure = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the distribution of the balance cᵢ, with the threshold.

        Parameters
        ----------
        labels, disclosure
            As in `Results.plot_coefficients`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        refuse_under_rule(disclosure, "the balances of single firms")
        with showing():
            balance, mark = self._shocks.balance[0], (self.threshold, "threshold")
        return worded(
            _plots.distribution(ax, balance, "balance", f"levels of {self._name}", mark), labels
        )

    def _effect_bounds(
        self, alpha: float, method: EffectMethod | None, term: str, options: EffectOptions
    ) -> tuple[pd.DataFrame | None, str]:
        if term != self._name and method is None and not options:
            return None, ""
        return super()._effect_bounds(alpha, method, term, options)

    def _coefficient_sets(self) -> list[FindSets]:
        """A coefficient rests on the rows of the panel, and on the moves over which it changes."""
        if self._careers is None:
            return [covariate_sets]
        return [covariate_sets, partial(_sets_of_moves, self._data)]

    def _levels(self) -> dict[str, int]:
        return (self._panel or self._rows).levels

    def _profile(self) -> Profile:
        profile = super()._profile()
        facts = {"Edges": self.nobs, **profile.facts}
        if self._careers is None:
            return replace(profile, facts=facts)
        # A panel's R² is that of its changes, which does not belong in a row with that of levels.
        facts["R-squared of edges"] = profile.rsquared
        return replace(profile, facts=facts, rsquared=np.nan, rsquared_adj=np.nan)

    def _facts(self) -> dict[str, Any]:
        facts = {
            "Edges" if name == "Observations" else name: value
            for name, value in super()._facts().items()
        }
        return facts | {"Threshold on balance": self.threshold}

    def _target(self, system: EdgeSystem, by_level: bool, weights: Floats | None) -> Target:
        """`weights` are any target weights, for the rows of the user's table."""
        rows = self._panel or self._rows
        counted = None if weights is None else weights[rows.sample.mask]
        if self._panel is None:
            return edge_target(system, by_level, counted)
        if counted is None:
            return rows.shock_target(system, by_level)
        return panel_target(system, rows.data, by_level, counted=counted)

    def _target_backing(self, weights: Floats | None) -> Backing:
        """The figures rest on the moves, and on any rows that target weights pick out."""
        if weights is None:
            return self._backing(self.sample)
        sets = *behind_target(weights), *behind_target(self.sample.mask.astype(float))
        return self._backing((self._panel or self._rows).sample, *sets)

    def variance_components(
        self,
        *,
        algorithm: AlgorithmName | None = None,
        draws: int | None = None,
        seed: int | None = None,
        weighting: Weighting = BY_LEVEL,
        target_weights: ColumnOrValues | None = None,
        progress: bool | None = None,
    ) -> VarianceComponents:
        """The variance of the node effects under each correction; for a panel, with the workers'.

        The columns are `plugin`, `homoskedastic`, `node_shock` and `node_shock_modified` of
        Sakamoto (2025, section 4 and Appendix D), and netreg's own `moments` and `shock_robust`.
        The last allows for node shocks and any variances of the noise, and has standard errors.

        Parameters
        ----------
        algorithm, draws, seed : optional
            Those of the fit by default.
        weighting : {"level", "observation"}
            Whether the variance of a set of effects counts each level once, or its rows.
        target_weights : str or array_like, optional
            How much each row counts in all the variances and covariances, in place of `weighting`.
            The fit does not change.
        progress : bool, optional
            As in `TWFE.fit`.

        Returns
        -------
        VarianceComponents

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(4000, 40, move_rate=0.3, node_shock_sd=0.05)
        >>> res = nr.network_robust("wage ~ fe(worker) + fe(firm)", df, time="year").fit()
        >>> list(res.variance_components().table.columns[:3])
        ['plugin', 'homoskedastic', 'node_shock']
        """
        check_choice("weighting", weighting, ("level", "observation"))
        given = {"algorithm": algorithm, "draws": draws, "seed": seed}
        changed = {name: value for name, value in given.items() if value is not None}
        model = self._all_shocks.using(read_algorithm(changed, self._shocks.algorithm))
        panel, by_level = self._panel, weighting == "level" and target_weights is None
        check_target_weighting(weighting, target_weights)
        rows = panel or self._rows
        weights = read_target(rows, target_weights, rows.sample)
        check_term_names(list(self.effects))
        model.check_connected()
        with showing(progress):
            make = partial(self._target, model.system, by_level, weights)
            target, _ = both(make, lambda: model.robust.prepare())
            more = [target.over_rows()] if by_level and panel is not None else []
            tables, found, inference = model.decompose([target, *more])
        table, scales = tables[0], found.scales
        facts: dict[str, Any] = {
            "Edges": self.nobs,
            "Variance of tau (residual)": model.shocks.variance,
        }
        facts |= {f"Variance of {name} errors (moments)": value for name, value in scales.items()}
        facts |= dict(zip(("Bias per unit of shock", "Bias per unit of noise"), found.traces))
        facts |= target_facts(target_weights, weights, rows.sample)
        notes: list[str] = [Aside(own) for own in [uneven_noise(found.unevenness)] if own]
        if panel is not None:
            notes.append("The effects are fitted to the moves, so a remainder closes the sum.")
            workers = Quantity.var(next(iter(self.effects))).label
            text = (
                f"{workers} is corrected for errors in the effects of {self._name} only. It keeps "
                "each one's own average noise, and is an upper bound, so its interval has no lower "
                "end."
            )
            notes.append(Doubt(text, [workers]))
        row = table.values[table.rows.index(Quantity.var(self._name))]
        if is_mostly_noise(model.shocks.variance, scales["node"], row):
            text = (
                "The node_shock columns cannot be trusted on this graph: their variance of tau, "
                f"{model.shocks.variance:.3g}, is largely edge noise (moments finds "
                f"{scales['node']:.3g}). Use the shock-robust one."
            )
            notes.append(Aside(text))
        figures = Figures.of(
            table,
            rows.sample,
            facts,
            counts=Counts(levels=self._levels()),
            notes=notes,
            inference=inference,
            backing=self._target_backing(weights),
        )
        with collecting():  # Its correlation is the one above.
            over_rows = Figures.of(tables[-1], figures.sample, {})
        if panel is None:  # whose outcome is a difference of effects
            parts = [Quantity.var(name) for name in ("fitted", RESIDUAL, OUTCOME)]
            resid, total = (over_rows.table.loc[part.label] for part in parts[1:])
            frame = pd.DataFrame([total - resid, resid, total], [part.label for part in parts])
            figures = figures.with_over_rows(frame, parts)
        elif by_level:
            figures = figures.with_over_rows(over_rows.table, over_rows.quantities.values())
        options = given | {"weighting": str(weighting), "target_weights": target_weights}
        call = Call.of(NetworkRobustResults.variance_components, **kept_options(rows, options))
        return VarianceComponents(self._log.add(figures, call))

"""Inference on node effects that allows for dependence between edges that share a node."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from netreg._errors import InputError, check_choice, check_integer, warn
from netreg._progress import showing
from netreg._types import Floats
from netreg.design._data import Data
from netreg.design._moves import Moves, find_moves, with_enough_movers
from netreg.design._sample import Sample
from netreg.design._selection import select
from netreg.inference._covariance import dyadic
from netreg.inference._least_squares import LeastSquares
from netreg.inference._moments import Moments
from netreg.inference._sakamoto import alternative_effects, check_two_way_flows
from netreg.inference._shock_decomposition import (
    Target,
    edge_target,
    panel_target,
    shock_table,
    worker_effects,
)
from netreg.inference._shock_response import EdgeSystem
from netreg.linalg._grouping import group_sum
from netreg.linalg._projection import Algorithm
from netreg.linalg._tasks import Cluster
from netreg.models import _cov_types
from netreg.models._effect_inference import EffectInference
from netreg.models._linear import fit_linear, residual_df
from netreg.models._methods import warn_about
from netreg.models._model import Model
from netreg.models._network import Network
from netreg.models._reported import recorded
from netreg.models._shock_methods import SHOCK_DRAWS, ShockModel
from netreg.models._variance_components import VarianceComponents, check_term_names
from netreg.models._views import ByTerm
from netreg.report import _plots
from netreg.report._columns import Profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class NetworkRobust(Model):
    """Least squares on a directed network whose nodes have shocks of their own (Sakamoto, 2025).

    The formula is an edge list, ``y ~ x + edge(origin, destination)``, or a panel,
    ``y ~ x + fe(worker) + fe(firm)``, whose moves between consecutive spells become the edges.
    A panel needs `time`. Either way the model's rows are the edges, and it keeps the largest
    connected set by default.

    Parameters
    ----------
    min_movers : int
        First drop the nodes with fewer distinct movers (or edges) than this.

    See `Model` for the others.
    """

    default_sample = "connected"
    _results: "type[NetworkRobustResults] | None" = None

    def __init__(self, endog: Any, exog: Any = None, *, min_movers: int = 1, **kwargs: Any) -> None:
        check_integer("min_movers", min_movers, 0)
        self.min_movers = min_movers
        self._moves: Moves | None = None
        super().__init__(endog, exog, **kwargs)

    def _select(self, data: Data, sample: str) -> Data:
        is_panel = len(data.terms) == 2 and all(term.is_intercept for term in data.terms)
        if not is_panel and not (len(data.terms) == 1 and data.edge is not None):
            raise InputError(
                "NetworkRobust takes one edge() term, or fe(worker) + fe(firm), and covariates. "
                "Write any further effects as covariates, such as C(year)."
            )
        if is_panel:
            self._moves = find_moves(data)
            data = self._moves.edges
        if self.min_movers > 1:
            mover = np.arange(data.nobs) if self._moves is None else self._moves.workers(data)
            data = data.narrowed(
                {"too few movers": with_enough_movers(data, mover, self.min_movers)}
            )
        data = select(data, sample)
        check_two_way_flows(*(group_sum(end, None, data.focal.size) for end in data.focal.ends))
        return data

    @cached_property
    def sample(self) -> Sample:
        """The input rows behind the edges. For a panel, these outnumber `nobs`."""
        return self._data.sample if self._moves is None else self._moves.record(self._data)

    def _new_network(self) -> Network:
        return Network(self._data, None if self._moves is None else self._moves.panel)

    @property
    def edges(self) -> pd.DataFrame:
        """The `origin`, `destination` and `outcome` of each edge; for a panel, its `mover` too."""
        data, (origin, destination) = self._data, self._data.focal.ends
        columns = {
            "origin": data.focal.levels[origin],
            "destination": data.focal.levels[destination],
        }
        if self._moves is not None:
            columns["mover"] = self._moves.panel.sides[0].levels[self._moves.workers(data)]
        return pd.DataFrame(columns | {"outcome": data.endog.copy()}).set_axis(self.index)

    def fit(
        self,
        cov_type: str = "dyadic",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        threshold: float = 0.2,
        shock_ratio: float | str = 1.0,
        pair_shocks: bool = False,
        algorithm: str = "auto",
        draws: int = SHOCK_DRAWS,
        seed: int = 0,
        client: Any = None,
        progress: bool | None = None,
    ) -> "NetworkRobustResults":
        """Estimate the effects and the coefficients.

        Parameters
        ----------
        cov_type, cov_kwds, use_t
            For the coefficients. ``"dyadic"`` allows for any dependence between edges that share a
            node. The types of `TWFE.fit` work too.
        threshold : float
            τ̂ is estimated at nodes whose balance cᵢ exceeds this.
        shock_ratio : float or "estimate"
            A node's shock enters its inflows this many times as strongly as its outflows
            (Appendix C). It cannot be −1.
        pair_shocks : bool
            Whether ``"moments"`` also allows for a shock shared by the edges of each pair of nodes.
        algorithm, draws, seed
            How the balances and the responses to shocks are computed, when first needed.
        client : distributed.Client, optional
            Run the random draws as Dask tasks. The answer is the same.
        progress : bool, optional
        """
        if not isinstance(threshold, numbers.Real) or not 0 <= threshold < 1:
            raise InputError(f"threshold must be at least 0 and below 1; got {threshold!r}.")
        if shock_ratio != "estimate" and not (
            isinstance(shock_ratio, numbers.Real) and 0 < abs(float(shock_ratio) + 1) < np.inf
        ):
            raise InputError(
                f"shock_ratio must be 'estimate' or a number other than -1, at which a shock moves "
                f"the edges exactly as an effect does; got {shock_ratio!r}."
            )
        options = _cov_types.check_options(cov_type, cov_kwds, {"dyadic": ()})
        cluster = Cluster(client or self._default_client())
        data, chosen = self._data, Algorithm(algorithm, draws, seed, cluster)
        with showing(progress):
            fit = fit_linear(data)
            df_resid, notes = residual_df(data, fit)
            if cov_type == "dyadic" and df_resid > 0:
                covariance = _dyadic(data, fit, df_resid)
            else:
                sums = _cov_types.RowSums(data, fit)
                covariance = _cov_types.covariance(sums, df_resid, cov_type, options)
        noise = None if self._moves is None else self._moves.shared_noise(data)
        ratio = None if shock_ratio == "estimate" else float(shock_ratio)
        shocks = ShockModel(
            EdgeSystem(data, fit), noise, chosen, max(threshold, 1e-9), ratio, pair_shocks
        )
        return (self._results or NetworkRobustResults)(
            self,
            fit,
            covariance,
            shocks,
            df_resid=df_resid,
            cov_type=cov_type,
            use_t=use_t,
            notes=notes,
        )


def _dyadic(data: Data, fit: LeastSquares, df_resid: int) -> _cov_types.Covariance:
    n = data.focal.size
    matrix, notes = np.empty((0, 0)), []
    if len(fit.kept):
        matrix, conservative = dyadic(fit, data.layout.projector.weighted(fit.resid), data.focal)
        if np.linalg.eigvalsh(matrix)[0] <= 0:
            matrix = conservative
            notes.append(
                "The dyadic covariance was not positive definite, so each pair of nodes counts "
                "twice."
            )
    factor = n / (n - 1) * data.nobs / df_resid
    return _cov_types.Covariance(factor * matrix, n - 1, True, "dyadic", tuple(notes))


class NetworkRobustResults(EffectInference):
    """The results of `NetworkRobust.fit`. `nobs`, `resid` and `fittedvalues` are those of the
    edges."""

    model: NetworkRobust
    _soundest = "moments"

    def __init__(
        self,
        model: NetworkRobust,
        fit: LeastSquares,
        covariance: _cov_types.Covariance,
        shocks: ShockModel,
        **kwargs: Any,
    ) -> None:
        super().__init__(model, fit, covariance, **kwargs)
        self._shocks = self._shock_models[shocks.algorithm] = shocks
        self._name = self._data.focal.name

    @property
    def _shock_algorithm(self) -> Algorithm:
        return self._shocks.algorithm

    def _new_shock_model(self, algorithm: Algorithm) -> ShockModel:
        return replace(self._shocks, algorithm=algorithm)

    @cached_property
    def network(self) -> Network:
        """The diagnostics of the directed graph, with this fit's threshold and balances."""
        return self.model.network._with_shocks(self._shocks)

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
    def alternative_effects(self) -> pd.Series:
        """The estimator of Appendix B, which partials out the shocks of nodes with flows both
        ways."""
        with showing():
            values = alternative_effects(self._shocks.system)
        return self._explained(
            values, "alternative", "too few directed cycles separate it from the shock."
        )

    @cached_property
    def _panel(self) -> Data | None:
        """Every row at the network's firms, of stayers too."""
        if self.model._moves is None:
            return None
        panel = self.model._moves.panel
        return panel.narrowed(
            {
                "outside the mover network": panel.focal.levels.isin(self._data.focal.levels)[
                    panel.focal.codes
                ]
            }
        )

    def _worker_effects(self, panel: Data) -> Floats:
        return worker_effects(
            panel, panel.exog[:, self._fit.kept] @ self._fit.params, self._effects
        )

    @property
    def effects(self) -> Mapping[str, pd.Series]:
        """The node effects, with degree-weighted mean zero. For a panel, also each worker's mean
        outcome net of these and of the covariates (Appendix D)."""
        own, panel = super().effects, self._panel
        if panel is None:
            return own
        workers = panel.sides[0]

        def make(name: str) -> pd.Series:
            return (
                own[name]
                if name in own
                else pd.Series(self._worker_effects(panel), workers.levels, name=name)
            )

        return ByTerm([workers.name, self._name], make)

    def predict(self, newdata: Any = None) -> pd.Series:
        """Predict new edges; or, for a panel formula, the level of the outcome in new rows."""
        if newdata is None or self._panel is None:
            return super().predict(newdata)
        effects = np.concatenate([self._worker_effects(self._panel), self._effects])
        return self._predict(self._panel, effects, newdata)

    def plot_tau(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the distribution of `tau`, from which ``"residual_tau"`` takes its quantiles."""
        counted = f"levels of {self._name} with balance over {self.threshold:g}"
        return _plots.distribution(ax, self.tau.to_numpy(), "estimated shock τ", counted)

    def plot_balance(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the distribution of the balance cᵢ, with the threshold."""
        with showing():
            balance, mark = self._shocks.balance[0], (self.threshold, "threshold")
        return _plots.distribution(ax, balance, "balance", f"levels of {self._name}", mark)

    def _effect_bounds(
        self, alpha: float, method: str | None, term: str, options: dict[str, Any]
    ) -> tuple[pd.DataFrame | None, str]:
        if term != self._name and method is None and not options:
            return None, ""
        return super()._effect_bounds(alpha, method, term, options)

    def _levels(self) -> dict[str, int]:
        return {term.name: term.size for term in (self._panel or self._data).terms}

    def _profile(self) -> Profile:
        profile = super()._profile()
        facts = {"Edges": self.nobs, **profile.facts}
        if self.model._moves is None:
            return replace(profile, facts=facts)
        # A panel's R² is that of its changes, which does not belong in a row with that of levels.
        facts["R-squared of edges"] = profile.rsquared
        return replace(
            profile, levels=self._levels(), facts=facts, rsquared=np.nan, rsquared_adj=np.nan
        )

    def _facts(self) -> dict[str, Any]:
        facts = {
            "Edges" if name == "Observations" else name: value
            for name, value in super()._facts().items()
        }
        return facts | {"Threshold on balance": self.threshold}

    def _target(self, system: EdgeSystem, by_level: bool) -> Target:
        if self._panel is None:
            return edge_target(system, by_level)
        return panel_target(system, self._panel, by_level)

    @recorded
    def variance_components(
        self,
        *,
        algorithm: str | None = None,
        draws: int | None = None,
        seed: int | None = None,
        weighting: str = "level",
        progress: bool | None = None,
    ) -> VarianceComponents:
        """The variance of the node effects under five corrections; for a panel, with the workers'.

        The columns are `plugin`, `homoskedastic`, `node_shock` and `node_shock_modified` of
        Sakamoto (2025, section 4 and Appendix D), and netreg's own `moments`.

        Parameters
        ----------
        algorithm, draws, seed : optional
            Those of the fit by default.
        weighting : {"level", "observation"}
            Whether the variance of a set of effects counts each level once, or its rows.
        progress : bool, optional
        """
        check_choice("weighting", weighting, ("level", "observation"))
        given = {"algorithm": algorithm, "draws": draws, "seed": seed}
        model = self._shock_model(
            self._shock_algorithm.updated({k: v for k, v in given.items() if v is not None})
        )
        system, data, by_level = model.system, self._panel or self._data, weighting == "level"
        check_term_names([term.name for term in data.terms])
        if system.component.any():
            raise InputError(
                f"The network has {system.component.max() + 1:,} components, whose effects cannot "
                "be compared. Fit with sample='connected'."
            )
        with showing(progress):
            target = self._target(system, by_level)
            forms = list(target.forms.values())
            moments = Moments.of(
                system, model.shock_ratio, model.noise, model.pair_shocks, model.algorithm, forms
            )
            white = moments.responses[1]
            if model.noise is not None:
                white = system.response(
                    None, [], forms, model.algorithm, moments.n_batches == 1, len(moments.sources)
                )
            table = shock_table(
                target,
                moments,
                white.traces,
                system.resid,
                model.shocks.variance,
                model.shock_ratio,
            )
            scales = dict(zip(moments.sources, moments.solve(system.resid)))
        facts: dict[str, Any] = {f"Levels of {name}": n for name, n in self._levels().items()}
        facts |= {"Edges": self.nobs, "Variance of tau (residual)": model.shocks.variance}
        facts |= {f"Variance of {name} errors (moments)": value for name, value in scales.items()}
        notes = [
            "The remainder closes the sum: effects are estimated from the edges, and their "
            f"variances count {'each level once' if by_level else 'rows'}.",
            "Every correction here assumes that edge noise is no larger at small nodes. If it is, "
            "compare the leave-out column of TWFE.",
        ]
        if data is not self._data:
            notes.append(
                f"var({data.sides[0].name}) is corrected for errors in the effects of {self._name} "
                "only. It keeps each one's own average noise, and is an upper bound."
            )
        if doubt := _doubt(
            model.shocks.variance,
            scales["node"],
            table.values[table.rows.index(f"var({self._name})")],
        ):
            notes.append(doubt)
            warn(doubt)
        components = VarianceComponents(table, data.sample, facts, notes)
        components._warn_of_undefined()
        return components


def _doubt(residual: float, by_moments: float, row: Floats) -> str | None:
    """Whether edge noise in τ̂ moves the corrected variance by more than a tenth of the plug-in
    one."""
    plugin, _, node_shock, *_ = row
    if residual > 0 and (plugin - node_shock) * (1 - by_moments / residual) > 0.1 * plugin:
        return (
            "The node_shock columns cannot be trusted on this graph: their variance of tau, "
            f"{residual:.3g}, is largely edge noise (moments finds {by_moments:.3g}). Use the "
            "moments column."
        )
    return None

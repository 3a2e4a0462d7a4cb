"""The ways to put errors on effects when nodes have shocks of their own."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._errors import InputError, check_fraction, warn
from netreg._types import Floats, Ints
from netreg.design.rows._terms import Term
from netreg.inference.effects._effect_variances import EffectModel
from netreg.inference.effects._methods import Method, Spread, check_size, warn_about
from netreg.inference.node_shocks._shock_model import ShockModel, uneven_noise
from netreg.inference.regression._hypothesis import HypothesisTest

_SIMULATIONS = 9_999


class ShockMethod(Method):
    """`term` is the model's own focal term, which may have levels that no edge touches. `fitted`
    is the fit whose effects the user sees."""

    def __init__(self, model: ShockModel, fitted: EffectModel) -> None:
        self.model, self.fitted, self._term = model, fitted, fitted.data.focal
        self._node = model.system.term.levels.get_indexer(self._term.levels)

    def nodes(self, term: Term, levels: Ints) -> Ints:
        if term is not self._term:
            raise InputError(
                f"Node shocks are modelled for {self._term.name!r} only, not for {term.name!r}. "
                "Use method='leave_out' or 'homoskedastic'."
            )
        return self._node[levels]

    def by_level(self, values: Floats, term: Term, levels: Ints) -> Floats:
        return np.append(values, np.nan)[self.nodes(term, levels)]

    def warn_of_isolated(self, term: Term, levels: Ints) -> None:
        warn_about(
            term,
            levels,
            self.nodes(term, levels) < 0,
            "there are no movers, and the result is NaN.",
        )

    def on_nodes(self, term: Term, weights: sparse.csr_array) -> sparse.csr_array:
        if (self.nodes(term, weights.indices) < 0).any():
            raise InputError(
                f"Some of these levels of {term.name!r} have no movers. Leave them out."
            )
        parts = (weights.data, self._node[weights.indices], weights.indptr)
        return sparse.csr_array(parts, shape=(weights.shape[0], self.model.system.term.size))

    @cached_property
    def own_effects(self) -> Floats:
        fitted = self.fitted
        return fitted.normalization.effects(fitted.fit)[fitted.data.layout.columns[self._term.name]]

    @cached_property
    def _warned_effects(self) -> Floats:
        effects = self.model.system.effects
        if self.model.moves is not None:
            gap = np.nanmax(np.abs(np.append(effects, np.nan)[self._node] - self.own_effects))
            if gap > 1e-6 * np.abs(effects).max():
                warn(
                    "This method is centred on the effects of the mover network, which differ from "
                    f"`effects` by up to {gap:.2g}. method='shock_robust' is centred on `effects`."
                )
        return effects

    def estimates(self, term: Term) -> Floats:
        return self.by_level(self._warned_effects, term, np.arange(term.size))


class MomentsMethod(ShockMethod):
    def _check(self) -> None:
        if doubt := uneven_noise(self.model.unevenness):
            warn(doubt)

    def variances(self, term: Term, levels: Ints) -> tuple[Floats, Floats]:
        self.warn_of_isolated(term, levels)
        self._check()
        value, error = self.model.moments.effect_variances(self.model.scales)
        return self.by_level(value, term, levels), self.by_level(error, term, levels)

    def covariance(self, term: Term, weights: sparse.csr_array) -> Floats:
        check_size(0, weights.shape[0])
        self._check()
        model = self.model
        errors = model.moments.loadings(model.scales, len(model.system.root))
        return model.system.covariance(self.on_nodes(term, weights), errors)


class ResidualTau(ShockMethod):
    """Sakamoto (2025), equations (3.3) and (3.4)."""

    def _warn_of_untrusted(self, term: Term, levels: Ints) -> None:
        self.warn_of_isolated(term, levels)
        try:
            trusted = self.model.reliability["trusted"].to_numpy(float)
        except InputError:  # too few cycles to judge, so nothing is trusted
            trusted = np.zeros(self.model.system.term.size)
        warn_about(
            term,
            levels,
            self.by_level(trusted, term, levels) == 0,
            f"out of {len(levels):,}, method='residual_tau' cannot be trusted: inflow and outflow "
            "nearly balance, or other noise outweighs the node's own shock. The table "
            "`reliability` says which. Use method='shock_robust' for those.",
        )

    def variances(self, term: Term, levels: Ints) -> tuple[Floats, Floats]:
        self._warn_of_untrusted(term, levels)
        shocks = self.model.shocks
        return self.by_level(shocks.loading**2 * shocks.variance, term, levels), np.zeros(
            len(levels)
        )

    def spread(self, term: Term, levels: Ints, alpha: float) -> Spread:
        check_fraction("alpha", alpha)
        error = np.sqrt(self.variances(term, levels)[0])
        below, above = (
            self.by_level(end, term, levels) for end in self.model.shocks.margins(alpha)
        )
        return Spread(error, error * self._relative_mc_error(), below, above)

    def _relative_mc_error(self) -> float:
        """Of σ̂_τ, from the random error in each balance, with its second-order bias."""
        shocks, (balance, error) = self.model.shocks, self.model.balance
        tau, relative = (
            shocks.tau[shocks.informative],
            error[shocks.informative] / balance[shocks.informative],
        )
        share = tau**2 / np.sum(tau**2)
        return float(np.hypot(np.linalg.norm(share * relative), 1.5 * share @ relative**2))

    def _simulate(self, term: Term, levels: Ints, statistic: Callable[[Floats], Floats]) -> Floats:
        self._warn_of_untrusted(term, levels)
        model = self.model
        return model.shocks.simulate(
            self.nodes(term, levels), statistic, _SIMULATIONS, model.algorithm.seed
        )

    def _involved(self, term: Term, weights: sparse.csr_array) -> tuple[Ints, sparse.csr_array]:
        self.on_nodes(term, weights)
        levels = np.unique(weights.indices)
        return levels, weights[:, levels]

    def contrast(
        self, term: Term, weights: sparse.csr_array, alpha: float
    ) -> tuple[Spread, Floats]:
        check_fraction("alpha", alpha)
        levels, used = self._involved(term, weights)
        errors = self._simulate(term, levels, lambda draws: used @ draws)
        low, high = np.quantile(errors, [alpha / 2, 1 - alpha / 2], axis=1)
        estimate = (used @ self.estimates(term)[levels])[:, None]
        tail = np.minimum((errors >= estimate).sum(axis=1), (errors <= estimate).sum(axis=1))
        pvalue = np.minimum(1, 2 * (tail + 1) / (_SIMULATIONS + 1))
        return Spread(errors.std(axis=1), 0 * low, -high, -low), pvalue

    @staticmethod
    def _verdict(null: str, statistic: float, simulated: Floats, rank: int) -> HypothesisTest:
        pvalue = (1 + np.count_nonzero(simulated >= statistic)) / (1 + len(simulated))
        return HypothesisTest(
            null, float(statistic), pvalue, "simulated", rank, method="simulated sum of squares"
        )

    def test(
        self, term: Term, weights: sparse.csr_array, value: Floats, null: str
    ) -> HypothesisTest:
        levels, used = self._involved(term, weights)
        simulated = self._simulate(term, levels, lambda draws: ((used @ draws) ** 2).sum(axis=0))
        return self._verdict(
            null, np.sum((used @ self.estimates(term)[levels] - value) ** 2), simulated, len(value)
        )

    def test_equal(self, term: Term, levels: Ints, component: Ints, null: str) -> HypothesisTest:
        if len(np.unique(component[levels])) > 1:
            raise InputError(
                "These levels lie in different components. Test each component by itself."
            )
        simulated = self._simulate(term, levels, lambda draws: len(levels) * draws.var(axis=0))
        return self._verdict(
            null, len(levels) * self.estimates(term)[levels].var(), simulated, len(levels) - 1
        )

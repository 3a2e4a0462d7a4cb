"""The ways to put errors on effects when the errors of rows are independent."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from netreg._caching import cached_property
from netreg._errors import InputError, count, warn
from netreg._memory import require_memory
from netreg._types import Bools, Floats, Ints
from netreg.design.rows._terms import Term
from netreg.design.table._values import first_label
from netreg.inference.effects._effect_variances import EffectModel, FirstOrder, RowVariances
from netreg.inference.regression._hypothesis import (
    HypothesisTest,
    critical_value,
    two_sided,
    wald_statistic,
)
from netreg.inference.regression._least_squares import cross_product, least_squares
from netreg.inference.regression._restrictions import merge_levels
from netreg.linalg._algorithm import Algorithm

FEW_RESTRICTIONS = 50


@dataclass(frozen=True)
class Spread:
    """Standard errors, their own random errors, and what to add to the estimates for an
    interval."""

    error: Floats
    mc_error: Floats
    below: Floats
    above: Floats


def warn_about(term: Term, levels: Ints, flagged: Bools, what: str) -> None:
    if flagged.any():
        warn(
            f"For {count(int(flagged.sum()), 'level')} of {term.name!r}, such as "
            f"{first_label(flagged, term.levels[levels])}, {what}"
        )


def are_many(restrictions: str, n: int) -> bool:
    """Whether n restrictions get the test for many, under the user's option `restrictions`.

    No one test holds its size on both sides. Those for few need the covariance of all the
    restrictions, and those for many need a sum of squares to be nearly normal.
    """
    return restrictions == "many" or (restrictions == "auto" and n > FEW_RESTRICTIONS)


def check_size(rows: int, restrictions: int) -> None:
    require_memory(
        32.0 * restrictions * (rows + restrictions),
        f"A covariance matrix of {restrictions:,} contrasts",
        "Take fewer at a time. On a TWFE fit, test_equal_effects takes any number of levels.",
    )


def differences(term: Term, levels: Ints, component: Ints) -> sparse.csr_array:
    """Each level less the first of those in its component."""
    _, first, group = np.unique(component[levels], return_index=True, return_inverse=True)
    others = np.setdiff1d(np.arange(len(levels)), first)
    units = sparse.eye_array(term.size, format="csr")
    return units[levels[others]] - units[levels[first[group[others]]]]


class Method:
    """Normal or Student inference from a variance for each effect and a covariance for
    contrasts."""

    df: float | None = None

    def estimates(self, term: Term) -> Floats:
        raise NotImplementedError

    def variances(self, term: Term, levels: Ints) -> tuple[Floats, Floats]:
        """Each effect's variance, and the random error of that."""
        raise NotImplementedError

    def covariance(self, term: Term, weights: sparse.csr_array) -> Floats:
        raise NotImplementedError

    def spread(self, term: Term, levels: Ints, alpha: float) -> Spread:
        critical = critical_value(alpha, self.df)
        return self._spread(*self.variances(term, levels), critical)

    @staticmethod
    def _spread(variance: Floats, mc_error: Floats, critical: float) -> Spread:
        error = np.sqrt(np.maximum(variance, 0))
        mc_error = np.divide(mc_error, 2 * error, out=0 * error, where=error > 0)
        return Spread(error, mc_error, -critical * error, critical * error)

    def contrast(
        self, term: Term, weights: sparse.csr_array, alpha: float
    ) -> tuple[Spread, Floats]:
        """The spread of each contrast, and the p-value of its being zero."""
        variance = self.covariance(term, weights).diagonal()
        if (empty := ~(variance > 0)).any():
            warn(
                f"{count(int(empty.sum()), 'contrast')} cannot vary with these residuals, and get "
                "NaN errors."
            )
        spread = self._spread(
            np.where(empty, np.nan, variance), 0 * variance, critical_value(alpha, self.df)
        )
        return spread, two_sided(weights @ self.estimates(term) / spread.error, self.df)

    def test(
        self, term: Term, weights: sparse.csr_array, value: Floats, null: str
    ) -> HypothesisTest:
        """Wald's test, which under homoskedastic normal errors is exactly F."""
        gap = weights @ np.nan_to_num(self.estimates(term)) - value
        wald, rank = wald_statistic(gap, self.covariance(term, weights))
        if self.df is None:
            return HypothesisTest(
                null, wald, float(special.chdtrc(rank, wald)), "chi2", rank, method="Wald"
            )
        return _f_test(null, wald / rank, rank, self.df)

    def test_equal(self, term: Term, levels: Ints, component: Ints, null: str) -> HypothesisTest:
        weights = differences(term, levels, component)
        return self.test(term, weights, np.zeros(weights.shape[0]), null)


def _f_test(null: str, statistic: float, df_num: int, df_denom: float) -> HypothesisTest:
    pvalue = float(special.fdtrc(df_num, df_denom, max(statistic, 0.0)))
    return HypothesisTest(null, statistic, pvalue, "F", df_num, df_denom)


class Independent(Method):
    def __init__(self, model: EffectModel, df_resid: float, algorithm: Algorithm) -> None:
        if not df_resid > 0:
            raise InputError(
                "The model fits exactly, so its residuals say nothing about its errors."
            )
        self.model, self.df_resid, self.algorithm = model, df_resid, algorithm

    def estimates(self, term: Term) -> Floats:
        return self.model.normalization.effects(self.model.fit)[
            self.model.data.layout.columns[term.name]
        ]


class Homoskedastic(Independent):
    """Jochmans and Weidner (2019), equation (5); and (2.5) of their 2017 version for the F test."""

    def __init__(self, model: EffectModel, df_resid: float, algorithm: Algorithm) -> None:
        super().__init__(model, df_resid, algorithm)
        self.df, self._scale = df_resid, model.fit.rss / df_resid

    def variances(self, term: Term, levels: Ints) -> tuple[Floats, Floats]:
        value, error = self.model.unit_variances(
            self.model.functionals(term, levels), self.algorithm
        )
        return self._scale * value, self._scale * error

    def covariance(self, term: Term, weights: sparse.csr_array) -> Floats:
        check_size(self.model.data.layout.absorber.cells.size, weights.shape[0])
        return self._scale * self.model.unit_covariance(self.model.contrasts(term, weights))

    def test_equal(self, term: Term, levels: Ints, component: Ints, null: str) -> HypothesisTest:
        """By refitting with one effect for all these levels, however many they are."""
        data, fit = merge_levels(self.model.data, term, levels, levels[:1]), self.model.fit
        rss = least_squares(
            data.layout.absorber, data.endog, data.exog[:, fit.kept], data.absorbs_intercept
        ).rss
        rank = len(levels) - len(np.unique(component[levels]))
        return _f_test(null, (rss - fit.rss) / rank / self._scale, rank, self.df_resid)


class FirstOrderMethod(Independent):
    """Jochmans and Weidner (2019), Theorem 5."""

    def _scores(self, term: Term) -> FirstOrder:
        if term.slope is not None:
            raise InputError("method='first_order' is for intercepts. For slopes, use 'leave_out'.")
        return FirstOrder.of(self.model.data, self.model.fit.resid, term)

    def variances(self, term: Term, levels: Ints) -> tuple[Floats, Floats]:
        value, fit = self._scores(term).variances()[levels], self.model.fit
        empty = (
            value * term.totals(self.model.data.weights)[levels] <= 1e-16 * fit.rss / self.df_resid
        )
        warn_about(
            term, levels, empty, "the links have no residuals, and the first-order error is NaN."
        )
        return np.where(empty, np.nan, value), np.zeros(len(levels))

    def covariance(self, term: Term, weights: sparse.csr_array) -> Floats:
        check_size(0, weights.shape[0])
        return self._scores(term).covariance(weights)


class ByObservation(Independent):
    """Kline, Saggio and Sølvsten (2020), equation (7), for every level however few its links."""

    @cached_property
    def rows(self) -> RowVariances:
        return RowVariances.of(self.model.data, self.model.fit, self.algorithm)

    def _warn_of_saturated(self) -> None:
        if n := int(self.rows.saturated.sum()):
            warn(
                f"{count(n, 'row')} cannot be left out, and count with their whole squared "
                "deviation from the mean, which widens the intervals that rest on them. Fit with "
                "sample='leave_out' to drop them."
            )

    def variances(self, term: Term, levels: Ints) -> tuple[Floats, Floats]:
        self._warn_of_saturated()
        functionals = self.model.functionals(term, levels)
        return self.model.sandwich_variances(functionals, self.rows.leave_out, self.algorithm)

    def spread(self, term: Term, levels: Ints, alpha: float) -> Spread:
        critical = critical_value(alpha)
        variance, error = self.variances(term, levels)
        if (negative := variance <= 0).any():
            functionals = self.model.functionals(term, levels[negative])
            fallback = self.model.sandwich_variances(
                functionals, self.rows.conservative, self.algorithm
            )
            variance[negative], error[negative] = fallback
            what = "the leave-out variance is not positive, and the conservative HC3 variance"
            warn_about(term, levels, negative, f"{what} stands in.")
        return self._spread(variance, error, critical)

    def covariance(self, term: Term, weights: sparse.csr_array) -> Floats:
        check_size(self.model.data.nobs, weights.shape[0])
        self._warn_of_saturated()
        influence = self.model.influence(self.model.contrasts(term, weights))
        covariance = cross_product(influence, self.rows.leave_out)
        if (covariance.diagonal() <= 0).any():
            warn(
                "A leave-out variance is not positive, so the conservative HC3 covariance stands "
                "in."
            )
            return cross_product(influence, self.rows.conservative)
        return covariance

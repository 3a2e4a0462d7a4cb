"""``method="leave_out"``: intervals and tests for effects under the one model of the errors."""

import numpy as np
from scipy import sparse, special

from netreg._caching import cached_property
from netreg._errors import InputError, check_choice, count, warn
from netreg._types import Floats, Ints
from netreg.design.rows._terms import Term
from netreg.inference.effects._effect_variances import EffectModel, without_controls
from netreg.inference.effects._methods import (
    ByObservation,
    Independent,
    Spread,
    check_size,
    warn_about,
)
from netreg.inference.effects._unit_errors import UnitErrors
from netreg.inference.leave_out._control_noise import ControlNoise, has_controls
from netreg.inference.leave_out._design import cluster_labels
from netreg.inference.leave_out._error_model import ErrorModel, Refits
from netreg.inference.leave_out_se._restriction_tests import (
    few_restrictions,
    many_restrictions,
    nested_matrix,
    subspace_matrix,
    whitener,
)
from netreg.inference.leave_out_se._sampling import Sampling
from netreg.inference.leave_out_se._unit_system import FormMatrix, Outcome
from netreg.inference.regression._hypothesis import HypothesisTest, critical_value
from netreg.inference.regression._normalization import Normalization
from netreg.inference.regression._restrictions import merge_levels
from netreg.linalg.matrices._grouping import group_count

# "auto" treats more restrictions than this as many.
_FEW = 50
# Up to this many entries of the inverse, keeping the controls costs less than gauging their noise.
_CHEAP = 2e7


class LeaveOutMethod(Independent):
    """Kline, Saggio and Sølvsten (2020): equation (7) for effects with many links, and the variance
    model for the others; Remark 5 for few restrictions, and Remark 6 for many.

    All but the last work on the fitted sample. With `by_row`, equation (7) serves every effect.
    """

    def __init__(
        self,
        model: EffectModel,
        df_resid: float,
        term: Term,
        errors: ErrorModel,
        refits: Refits,
        restrictions: str,
        by_row: bool,
    ) -> None:
        super().__init__(model, df_resid, errors.algorithm)
        check_choice("restrictions", restrictions, ("auto", "few", "many"))
        errors.check_term(model.data, term.name)
        if errors.controls == "partial" and term not in model.data.main_terms:
            raise InputError(
                f"{term.name!r} is a control, so controls='partial' takes it as known."
            )
        self._term, self._errors, self._refits = term, errors, refits
        self._restrictions, self._by_row = restrictions, by_row

    @cached_property
    def _kept(self) -> EffectModel:
        """The fit with the controls that stay in the design."""
        data, fit, errors, term = self.model.data, self.model.fit, self._errors, self._term
        if errors.controls == "auto" and has_controls(data, fit):
            label = cluster_labels(data, errors.level)
            pairs = np.sum(group_count(label, int(label.max()) + 1) ** 2.0)
            if pairs * len(data.terms) ** 2 <= _CHEAP or term not in data.main_terms:
                return self.model
        joint = errors.is_joint(data, fit, lambda *fitted: ControlNoise(*fitted).for_effects(term))
        return self.model if joint else without_controls(data, fit)

    @cached_property
    def _rows(self) -> ByObservation:
        return ByObservation(self._kept, self.df_resid, self.algorithm)

    @cached_property
    def units(self) -> UnitErrors:
        data = self._kept.data
        units = self._refits.remember(
            (self._errors, self._kept is self.model),
            lambda: UnitErrors(Sampling(data, self._kept.fit, self._errors, joint=True)),
        )
        saturated = units.sampling.system.saturated[units.sampling.unit]
        if len(data.sides) == 2 and self._term.group == data.sides[0].group and saturated.any():
            warn(
                f"{count(int(saturated.sum()), 'row')} cannot be left out, and take their variance "
                "from the model of the others. Fit with sample='leave_out' to drop them."
            )
        return units

    def _variances(self, term: Term, levels: Ints, by_pair: Floats) -> tuple[Floats, Floats]:
        return self.units.variances(self._kept, term, levels, by_pair, self.algorithm)

    def variances(self, term: Term, levels: Ints) -> tuple[Floats, Floats]:
        """Unbiased, for sums over many levels."""
        if self._by_row:
            return self._rows.variances(term, levels)
        return self._variances(term, levels, self.units.left_out)

    def spread(self, term: Term, levels: Ints, alpha: float) -> Spread:
        if self._by_row:
            return self._rows.spread(term, levels, alpha)
        critical, units = critical_value(alpha), self.units
        variance, error = self._variances(term, levels, units.modelled)
        local, steady = units.local(term)
        if len(many := np.flatnonzero(steady[levels] & units.is_local(variance, local[levels]))):
            own, own_error = self._variances(term, levels[many], units.left_out)
            variance[many[own > 0]], error[many[own > 0]] = own[own > 0], own_error[own > 0]
        return self._spread(variance, error, critical)

    def covariance(self, term: Term, weights: sparse.csr_array) -> Floats:
        if self._by_row:
            return self._rows.covariance(term, weights)
        check_size(self.model.data.nobs, weights.shape[0])
        # With the influence at hand, the controls' noise costs nothing to include.
        model, units = self._kept if self._errors.controls == "partial" else self.model, self.units
        influence = model.influence(model.contrasts(term, weights))
        modelled, (local, steady) = (
            units.covariance(term, influence, units.modelled),
            units.local(term),
        )
        if (
            steady[weights.indices].all()
            and units.is_local(modelled.diagonal(), weights.power(2) @ local).all()
        ):
            own = units.covariance(term, influence, units.left_out)
            return own if (own.diagonal() > 0).all() else modelled
        levels = np.unique(weights.indices)
        what = (
            "the errors may be too small. Small levels are noisier in these data, and so few are "
            "this small that they take the variance of larger ones."
        )
        warn_about(term, levels, units.beyond_model(term)[levels], what)
        return modelled

    def _are_many(self, n: int) -> bool:
        return self._restrictions == "many" or (self._restrictions == "auto" and n > _FEW)

    def pruned(self, term: Term, levels: Ints, restrictions: int) -> tuple[Sampling, Term, Ints]:
        """The leave-out sample, and the levels' positions in it: −1 for those that it lacks."""
        if term not in self.model.data.main_terms:
            raise InputError(
                f"A test of many restrictions is for the first two terms; {term.name!r} is a "
                "control."
            )
        sampling = Sampling.settled(
            self._refits,
            self._errors,
            lambda *fitted: ControlNoise(*fitted).for_test(term, restrictions),
        )
        own = sampling.data.term(term.name)
        return sampling, own, own.levels.get_indexer(term.levels[levels])

    def _normal(
        self, sampling: Sampling, matrix: FormMatrix, outcome: Outcome, null: str, rank: int
    ) -> HypothesisTest:
        statistic = many_restrictions(sampling, matrix, outcome)
        if (
            self._term.group == sampling.data.sides[0].group
            and sampling.variances.has_stayer_effects
        ):
            warn(
                f"Movers' jobs show match effects, and a stayer's counts as part of its effect of "
                f"{self._term.name!r}, so this test rejects too often. Fit the movers alone."
            )
        return HypothesisTest(null, statistic, float(special.ndtr(-statistic)), "normal", rank)

    def test(
        self, term: Term, weights: sparse.csr_array, value: Floats, null: str
    ) -> HypothesisTest:
        if not self._are_many(len(value)):
            whiten = whitener(self.model.unit_covariance(self.model.contrasts(term, weights)))
            b = (weights @ self.estimates(term) - value) @ whiten
            statistic, pvalue = few_restrictions(
                b, whiten.T @ self.covariance(term, weights) @ whiten, self.algorithm.seed
            )
            return HypothesisTest(null, statistic, pvalue, "simulated", len(b))
        check_size(self.model.data.nobs, len(value))
        sampling, own, at = self.pruned(term, weights.indices, len(value))
        if (at < 0).any():
            raise InputError(
                f"Some of these levels of {term.name!r} are not in the leave-out sample. Fit with "
                "sample='leave_out'."
            )
        data, fit = sampling.data, sampling.fit
        model = (
            EffectModel(Normalization(data), fit) if sampling.joint else without_controls(data, fit)
        )
        weights = sparse.csr_array((weights.data, at, weights.indptr), shape=(len(value), own.size))
        by_unit = sampling.by_unit(model.influence(model.contrasts(own, weights)))
        whiten = whitener(by_unit.T @ by_unit)
        basis = by_unit @ whiten
        # The outcome that has these gaps from the null, whatever the normalization.
        gaps = (
            weights @ model.normalization.effects(model.fit)[model.data.layout.columns[own.name]]
            - value
        )
        outcome = sampling.outcome
        under_null = outcome.values + basis @ (gaps @ whiten - outcome.values @ basis)
        return self._normal(
            sampling,
            subspace_matrix(sampling.system, basis),
            Outcome(under_null, outcome.constant, outcome.resid),
            null,
            basis.shape[1],
        )

    def test_equal(self, term: Term, levels: Ints, component: Ints, null: str) -> HypothesisTest:
        if not self._are_many(len(levels) - 1):
            return super().test_equal(term, levels, component, null)
        sampling, own, at = self.pruned(term, levels, len(levels) - 1)
        kept = at[at >= 0]
        if len(kept) < 2:
            raise InputError(
                f"Fewer than two of these levels of {term.name!r} are in the leave-out sample."
            )
        if len(kept) < len(at):
            warn(
                f"The test covers the {len(kept):,} of {len(at):,} levels of {term.name!r} that "
                "are in the leave-out sample."
            )
        matrix = nested_matrix(sampling, merge_levels(sampling.data, own, kept, kept[:1]))
        null = f"{len(kept):,} effects of {term.name} are equal"
        return self._normal(sampling, matrix, sampling.outcome, null, len(kept) - 1)

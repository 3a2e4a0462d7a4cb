"""``method="leave_out"``: intervals and tests for effects under the one model of the errors."""

from dataclasses import replace
from operator import methodcaller

import numpy as np
from scipy import sparse, special

from netreg._caching import cached_property
from netreg._errors import InputError, count, warn
from netreg._types import Floats, Ints
from netreg.design.rows._terms import Term
from netreg.inference.effects._effect_variances import EffectModel, without_controls
from netreg.inference.effects._methods import (
    ByObservation,
    Independent,
    Spread,
    are_many,
    check_size,
    warn_about,
)
from netreg.inference.effects._restriction_tests import (
    few_restrictions,
    many_restrictions,
    nested_matrix,
    subspace_matrix,
    whitener,
)
from netreg.inference.effects._unit_errors import UnitErrors
from netreg.inference.leave_out._sample import ErrorModel, Refits
from netreg.inference.leave_out._units import Outcome
from netreg.inference.leave_out_se._figures import Sampling
from netreg.inference.leave_out_se._form_matrix import FormMatrix
from netreg.inference.regression._hypothesis import HypothesisTest, critical_value
from netreg.inference.regression._restrictions import merge_levels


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
        errors.check_term(model.data, term.name)
        if errors.controls == "partial" and term not in model.data.main_terms:
            raise InputError(
                f"{term.name!r} is a control, so controls='partial' takes it as known."
            )
        self._term, self._errors, self._refits = term, errors, refits
        self._restrictions, self._by_row = restrictions, by_row

    def _sampling(self, rule: str, bias: str, *given: int) -> Sampling:
        """On the sample of this `rule`. `bias` names the way to judge the controls' noise."""
        term, data = self._term, self.model.data
        errors = replace(self._errors, algorithm=self.algorithm.for_many_solves())
        if term not in data.main_terms:
            errors = replace(errors, controls="joint")
        judge = methodcaller(bias, term.name, *given)
        design = self._refits.design(errors, rule, merged=term is data.focal, bias=judge)
        return Sampling(design, errors.algorithm)

    @cached_property
    def _rows(self) -> ByObservation:
        """Single rows can be left out with the controls in the design, at no further cost."""
        model, errors = self.model, self._errors
        if errors.controls == "partial":
            errors.is_joint(self._refits.refit("all"), methodcaller("for_effects", self._term.name))
            model = without_controls(model.data, model.fit)
        return ByObservation(model, self.df_resid, self.algorithm)

    @cached_property
    def units(self) -> UnitErrors:
        sampling, sides = self._sampling("all", "for_effects"), self.model.data.sides
        design, is_first = sampling.design, len(sides) == 2 and self._term.group == sides[0].group
        if is_first and (stuck := design.observations.of_units(design.stuck(sampling.units))).any():
            warn(
                f"{count(int(stuck.sum()), 'row')} cannot be left out, and take their variance "
                "from the model of the others. Fit with sample='leave_out' to drop them."
            )
        return UnitErrors(sampling, self._term.name, self._errors.controls == "partial")

    def variances(self, term: Term, levels: Ints) -> tuple[Floats, Floats]:
        """Unbiased, for sums over many levels."""
        if self._by_row:
            return self._rows.variances(term, levels)
        return self.units.variances(levels, self.units.left_out)

    def spread(self, term: Term, levels: Ints, alpha: float) -> Spread:
        if self._by_row:
            return self._rows.spread(term, levels, alpha)
        critical, units = critical_value(alpha), self.units
        (variance, error), (local, steady) = units.variances(levels, units.modelled), units.local
        if len(many := np.flatnonzero(steady[levels] & units.is_local(variance, local[levels]))):
            own, own_error = units.variances(levels[many], units.left_out)
            variance[many[own > 0]], error[many[own > 0]] = own[own > 0], own_error[own > 0]
        return self._spread(variance, error, critical)

    def covariance(self, term: Term, weights: sparse.csr_array) -> Floats:
        if self._by_row:
            return self._rows.covariance(term, weights)
        check_size(self.model.data.nobs, weights.shape[0])
        units = self.units
        influence, (local, steady) = units.influence(weights), units.local
        modelled = units.covariance(influence, units.modelled)
        is_local = units.is_local(modelled.diagonal(), weights.power(2) @ local).all()
        if is_local and steady[weights.indices].all():
            own = units.covariance(influence, units.left_out)
            return own if (own.diagonal() > 0).all() else modelled
        levels = np.unique(weights.indices)
        what = (
            "the errors may be too small. Small levels are noisier in these data, and so few are "
            "this small that they take the variance of larger ones."
        )
        warn_about(term, levels, units.beyond_model()[levels], what)
        return modelled

    def _pruned(self, term: Term, levels: Ints, restrictions: int) -> tuple[Sampling, Term, Ints]:
        """The leave-out sample, and the levels' positions in it: −1 for those that it lacks."""
        if term not in self.model.data.main_terms:
            raise InputError(
                f"A test of many restrictions is for the first two terms; {term.name!r} is a "
                "control."
            )
        sampling = self._sampling("leave_out", "for_test", restrictions)
        own = sampling.design.data.term(term.name)
        return sampling, own, own.levels.get_indexer(term.levels[levels])

    def _normal(
        self, sampling: Sampling, matrix: FormMatrix, outcome: Outcome, null: str, rank: int
    ) -> HypothesisTest:
        statistic = many_restrictions(sampling, matrix, outcome)
        is_first = self._term.group == self.model.data.sides[0].group
        if is_first and sampling.variances.has_stayer_effects:
            warn(
                "Movers' jobs vary more than the noise of stayers explains. If match effects are "
                f"the cause, a stayer's counts as part of its effect of {self._term.name!r}, and "
                "this test rejects too often. Fit the movers alone."
            )
        pvalue = float(special.ndtr(-statistic))
        return HypothesisTest(null, statistic, pvalue, "normal", rank, method="many restrictions")

    def test(
        self, term: Term, weights: sparse.csr_array, value: Floats, null: str
    ) -> HypothesisTest:
        if not are_many(self._restrictions, len(value)):
            whiten = whitener(self.model.unit_covariance(self.model.contrasts(term, weights)))
            b = (weights @ self.estimates(term) - value) @ whiten
            covariance = whiten.T @ self.covariance(term, weights) @ whiten
            found = few_restrictions(b, covariance, self.algorithm.seed)
            return HypothesisTest(null, *found, "simulated", len(b), method="few restrictions")
        check_size(self.model.data.nobs, len(value))
        sampling, own, at = self._pruned(term, weights.indices, len(value))
        if (at < 0).any():
            raise InputError(
                f"Some of these levels of {term.name!r} are not in the leave-out sample. Fit with "
                "sample='leave_out'."
            )
        units, outcome = UnitErrors(sampling, term.name), sampling.design.outcome
        weights = sparse.csr_array((weights.data, at, weights.indptr), shape=(len(value), own.size))
        influence, model = units.influence(weights), units.model
        whiten = whitener(influence.T @ influence)
        basis, effects = influence @ whiten, model.normalization.effects(model.fit)
        # The outcome that has these gaps from the null, whatever the normalization.
        gaps = weights @ effects[model.data.layout.columns[own.name]] - value
        change = basis @ (gaps @ whiten - outcome.values @ basis)
        outcome = replace(outcome, values=outcome.values + change, centred=outcome.centred + change)
        matrix = subspace_matrix(sampling.units, basis)
        return self._normal(sampling, matrix, outcome, null, basis.shape[1])

    def test_equal(self, term: Term, levels: Ints, component: Ints, null: str) -> HypothesisTest:
        if not are_many(self._restrictions, len(levels) - 1):
            return super().test_equal(term, levels, component, null)
        sampling, own, at = self._pruned(term, levels, len(levels) - 1)
        kept, design = at[at >= 0], sampling.design
        if len(kept) < 2:
            raise InputError(
                f"Fewer than two of these levels of {term.name!r} are in the leave-out sample."
            )
        if len(kept) < len(at):
            warn(
                f"The test covers the {len(kept):,} of {len(at):,} levels of {term.name!r} that "
                "are in the leave-out sample."
            )
        restricted = merge_levels(design.data, own, kept, kept[:1])
        matrix = nested_matrix(sampling, restricted, design.fit.kept)
        null = f"{len(kept):,} effects of {term.name} are equal"
        return self._normal(sampling, matrix, design.outcome, null, len(kept) - 1)

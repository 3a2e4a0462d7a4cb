"""``method="leave_out"`` for tests of restrictions on effects."""

from scipy import sparse, special

from netreg._errors import InputError, check_choice, warn
from netreg._types import Floats, Ints
from netreg.design._terms import Term
from netreg.inference.effects._effect_variances import EffectModel
from netreg.inference.effects._methods import LeaveOut, check_size
from netreg.inference.leave_out._decomposition import Refits
from netreg.inference.leave_out._design import net_of_controls
from netreg.inference.leave_out_se._restriction_tests import (
    few_restrictions,
    many_restrictions,
    nested_matrix,
    subspace_matrix,
    whitener,
)
from netreg.inference.leave_out_se._sampling import Sampling
from netreg.inference.leave_out_se._unit_system import FormMatrix, Outcome
from netreg.inference.regression._hypothesis import HypothesisTest
from netreg.inference.regression._least_squares import least_squares
from netreg.inference.regression._normalization import Normalization
from netreg.inference.regression._restrictions import merge_levels
from netreg.linalg._projection import Algorithm

# "auto" treats more restrictions than this as many.
_FEW = 50


class LeaveOutTests(LeaveOut):
    """Remark 5 of Kline, Saggio and Sølvsten (2020) for few restrictions, and Remark 6 for many.

    The second works on the leave-out sample, net of any controls.
    """

    def __init__(
        self,
        model: EffectModel,
        df_resid: float,
        algorithm: Algorithm,
        refits: Refits,
        restrictions: str,
    ) -> None:
        super().__init__(model, df_resid, algorithm)
        check_choice("restrictions", restrictions, ("auto", "few", "many"))
        self._refits, self._restrictions = refits, restrictions

    def _are_many(self, n: int) -> bool:
        return self._restrictions == "many" or (self._restrictions == "auto" and n > _FEW)

    def _pruned(self, term: Term, levels: Ints) -> tuple[EffectModel, Sampling, Term, Ints]:
        """The leave-out sample, and the levels' positions in it: −1 for those that it lacks."""
        if term not in self.model.data.main_terms:
            raise InputError(
                f"A test of many restrictions is for the first two terms; {term.name!r} is a "
                "control."
            )
        data, fit = self._refits.pruned(self.model.data.sample, "leave_out")
        if len(fit.kept) or len(data.terms) > len(data.main_terms):
            data = net_of_controls(data, fit)
            fit = least_squares(data.layout.absorber, data.endog, data.exog, data.absorbs_intercept)
        own = data.term(term.name)
        sampling = Sampling(data, fit, "observation", False, self.algorithm)
        return (
            EffectModel(Normalization(data), fit),
            sampling,
            own,
            own.levels.get_indexer(term.levels[levels]),
        )

    @staticmethod
    def _normal(
        sampling: Sampling, matrix: FormMatrix, outcome: Outcome, null: str, rank: int
    ) -> HypothesisTest:
        statistic, conservative = many_restrictions(sampling, matrix, outcome)
        if conservative:
            warn(
                "The estimated variance of the statistic was not positive, so a conservative one "
                "stands in."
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
        model, sampling, own, at = self._pruned(term, weights.indices)
        if (at < 0).any():
            raise InputError(
                f"Some of these levels of {term.name!r} are not in the leave-out sample. Fit with "
                "sample='leave_out'."
            )
        weights = sparse.csr_array((weights.data, at, weights.indptr), shape=(len(value), own.size))
        by_unit = sampling.by_unit(model.influence(model.contrasts(own, weights)))
        whiten = whitener(by_unit.T @ by_unit)
        basis, outcome = by_unit @ whiten, sampling.uncentred(model.data.endog)
        under_null = Outcome(
            outcome.values - basis @ (value @ whiten), outcome.constant, outcome.resid
        )
        return self._normal(
            sampling, subspace_matrix(sampling.system, basis), under_null, null, basis.shape[1]
        )

    def test_equal(self, term: Term, levels: Ints, component: Ints, null: str) -> HypothesisTest:
        if not self._are_many(len(levels) - 1):
            return super().test_equal(term, levels, component, null)
        model, sampling, own, at = self._pruned(term, levels)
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
        matrix = nested_matrix(sampling, merge_levels(model.data, own, kept, kept[:1]))
        return self._normal(
            sampling,
            matrix,
            sampling.outcome,
            f"{len(kept):,} effects of {term.name} are equal",
            len(kept) - 1,
        )

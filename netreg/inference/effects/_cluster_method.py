"""``method="cluster"``: errors of effects that allow for any dependence within groups."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._errors import InputError
from netreg._progress import track
from netreg._streams import Stream
from netreg._types import Floats, Ints
from netreg.design.rows._terms import Term
from netreg.design.selection._selection import matches_of
from netreg.inference.effects._effect_variances import EffectModel
from netreg.inference.effects._methods import Independent, check_size, warn_about
from netreg.inference.regression._cov_types import CovarianceOptions, cluster_codes, cluster_factor
from netreg.inference.regression._covariance import unnested_parameters
from netreg.inference.regression._rank import is_nested
from netreg.linalg._algorithm import Algorithm
from netreg.linalg.matrices._grouping import combine
from netreg.linalg.randomized._functionals import Functionals, mean_and_error
from netreg.linalg.randomized._signs import random_signs
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import spans

# With fewer clusters at a level than this, a 95% interval covers under 93%.
_FEW_CLUSTERS = 30


class ClusterMethod(Independent):
    """The sandwich of the coefficients' clustered errors, with the same small-sample factor."""

    def __init__(
        self, model: EffectModel, df_resid: float, algorithm: Algorithm, options: CovarianceOptions
    ) -> None:
        super().__init__(model, df_resid, algorithm)
        data = model.data
        self._names, self._codes, levels = zip(*(cluster_codes(data, way) for way in options.ways))
        fewest, rank = min(map(len, levels)), data.nobs - int(df_resid)
        if fewest < 2:
            raise InputError("The clusters have one level in the sample; at least two are needed.")
        counted = len(model.fit.kept) + unnested_parameters(data.terms, self._codes)
        self.df, self._factor = (
            fewest - 1,
            cluster_factor(data.nobs, rank, counted, fewest, options),
        )

    def absorbing(self, term: Term) -> str | None:
        """The way of clustering, if any, within which the term's residuals sum to zero."""
        nested = (name for name, codes in zip(self._names, self._codes) if is_nested(term, codes))
        return next(nested, None)

    @cached_property
    def _scores(self) -> list[tuple[float, sparse.csr_array, Floats]]:
        """For each way, and their intersection: its sign, and by cluster D'We and X̃'We."""
        absorber, fit = self.model.data.layout.absorber, self.model.fit
        signed = [(1.0, codes) for codes in self._codes]
        if len(signed) == 2:
            signed.append((-1.0, combine(*self._codes)[0]))
        weighted, cells, found = absorber.weighted(fit.resid), absorber.cells.tocsr(), []
        for sign, codes in signed:
            by_row = sparse.csr_array((weighted, (codes, np.arange(len(codes)))))
            by_cell = sparse.csr_array((weighted, (codes, absorber.cell)))
            found.append((sign, by_cell @ cells, by_row @ fit.within @ fit.root))
        return found

    def _check(self, term: Term, levels: Ints) -> None:
        if name := self.absorbing(term):
            raise InputError(
                f"Each level of {term.name!r} lies within one cluster of {name!r}, whose shared "
                "error its effect absorbs, so it has no clustered error. Use method='leave_out'."
            )
        rows = abs(term.incidence())
        if len(self.model.data.sides) == 2 and term.group == self.model.data.focal.group:
            matches = matches_of(self.model.data)  # a stayer says nothing of the effect
            rows = rows * matches.is_mover[self.model.data.sides[0].codes][:, None]
        few = np.zeros(term.size, bool)
        for codes in self._codes:
            touched = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes))))) @ rows
            few |= (touched > 0).sum(axis=0) < _FEW_CLUSTERS
        what = (
            f"the links fall in fewer than {_FEW_CLUSTERS} clusters, which makes clustered errors "
            "too small. Use method='leave_out', with leave_out='worker' for whole careers."
        )
        warn_about(term, levels, few[levels], what)

    def _sums(self, term: Term, weights: sparse.csr_array) -> Sequence[tuple[float, Floats]]:
        contrasts = self.model.contrasts(term, weights)
        solved = self.model.data.layout.absorber.solver.solve(contrasts)
        moved = self.model.loadings().T @ contrasts
        return [(sign, effects @ solved - slopes @ moved) for sign, effects, slopes in self._scores]

    def covariance(self, term: Term, weights: sparse.csr_array) -> Floats:
        self._check(term, np.unique(weights.indices))
        check_size(self.model.data.nobs, weights.shape[0])
        return self._factor * np.sum(
            [sign * s.T @ s for sign, s in self._sums(term, weights)], axis=0
        )

    def _drawn(self, functionals: Functionals, batch: int) -> Floats:
        """One batch of the wild bootstrap."""
        solver, total = self.model.data.layout.absorber.solver, np.zeros(len(functionals.group))
        for sign, effects, slopes in self._scores:
            signs = random_signs(self.algorithm.rng(Stream.CLUSTERS, batch), len(slopes))
            moved = solver.solve(effects.T @ signs, 1e-6) - self.model.loadings() @ (
                slopes.T @ signs
            )
            total += sign * np.mean(functionals.dot(moved) ** 2, axis=1)
        return total

    def variances(self, term: Term, levels: Ints) -> tuple[Floats, Floats]:
        self._check(term, levels)
        work = len(levels) * sum(sum(effects.shape) for _, effects, _ in self._scores)
        if self.algorithm.affords(work):
            value, error = np.zeros((2, len(levels)))
            units = sparse.eye_array(term.size, format="csr")
            for block in track(spans(len(levels), WIDTH), "Clustered errors"):
                for sign, sums in self._sums(term, units[levels[block]]):
                    value[block] += sign * np.einsum("ij,ij->j", sums, sums)
        else:
            functionals = self.model.functionals(term, levels)
            batches = [
                self._drawn(functionals, k)
                for k in track(self.algorithm.batches, "Clustered errors")
            ]
            value, error = mean_and_error(np.array(batches))
        warn_about(term, levels, value <= 0, "the clustered variance is not positive, and is NaN.")
        return np.where(value > 0, self._factor * value, np.nan), self._factor * error

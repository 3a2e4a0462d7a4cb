"""Leave-out forms in two outcomes y and z of the same rows, and their sampling variances.

Write the matrix of a plug-in figure y'Bz as B = S + K, with S symmetric and K skew. With Q the
leave-out estimate of the form S in one outcome, the estimate in two is

    [Q(y + z) − Q(y) − Q(z)]/2 + y'Kz.

It is unbiased however the two errors of a unit are related. Within a cluster of unlike rows, the
covariance of one row's error in y with another's in z is taken to be symmetric.

The same identity gives the covariance of the two errors, from the variance models of y, z and
y + z. Every figure is a sum of forms Σₖ Σₐᵦ Fₖ[a, b] xₐ'Cₖxᵦ in x = (y, z), for 2 × 2 weights Fₖ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from netreg._caching import cached_property
from netreg._progress import step, track
from netreg._streams import Stream
from netreg._types import Floats
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._estimates import estimate, padded
from netreg.inference.leave_out._moments import FormTable, SecondMoment
from netreg.inference.leave_out._sample import ErrorModel, Refits
from netreg.inference.leave_out_se._figures import Sampling, bounded_variance
from netreg.inference.leave_out_se._form_matrix import FormMatrix
from netreg.inference.leave_out_se._variance_model import UnitFacts
from netreg.inference.regression._least_squares import variance
from netreg.linalg._algorithm import batches_for
from netreg.linalg.matrices._blocks import product
from netreg.linalg.randomized._signs import sign_words, signed_product
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import one_blas_thread, parallel_map

# A matrix of second moments of (y, z) is the sum of these, times the moments of y, z and y + z.
_POLARIZED = np.array([[[1, -0.5], [-0.5, 0]], [[0, -0.5], [-0.5, 1]], [[0, 0.5], [0.5, 0]]])
# The most batches of probes of the quadratic term.
_MAX_BATCHES = 40


@dataclass(frozen=True)
class CrossMoments:
    """Estimates of some forms, for each ordered pair of the two outcomes.

    `values` is forms × 2 × 2 × the three estimators, and `deviations` is forms × 2 × 2 × batches,
    as in `Estimates`.
    """

    values: Floats
    deviations: Floats
    draws: int


class TwoOutcomes:
    """A design whose stayers are not merged, with a second outcome.

    Parameters
    ----------
    refits, errors, design
    second : (rows of the design's sample,)
    moments
        Single forms, whose left readings are of the first outcome of a pair.
    """

    def __init__(
        self,
        refits: Refits,
        errors: ErrorModel,
        design: LeaveOutDesign,
        second: Floats,
        moments: Sequence[SecondMoment],
    ) -> None:
        self.moments, self._algorithm = list(moments), errors.algorithm
        design.units(errors.algorithm)
        first = design.observations.outcome
        # On the scale of y, so that the sum y + z loses neither to rounding or to noise.
        spreads = variance(first, None), variance(second, None)
        self.scale = np.array([1.0, np.sqrt(spreads[1] / spreads[0]) if min(spreads) > 0 else 1.0])
        z = second / self.scale[1]
        self.designs = [design, *(refits.like(design, errors, own) for own in (z, first + z))]
        self._theta = np.column_stack([own.theta for own in self.designs[:2]])

    def estimates(self) -> CrossMoments:
        table = FormTable(dict(enumerate(self.moments)))
        found = [estimate(design, table, self._algorithm) for design in self.designs]

        def polarized(by_design: list[dict[int, Floats]]) -> Floats:
            stacked = np.array([np.vstack(list(own.values())) for own in by_design])
            return np.einsum("mab,mkc->kabc", _POLARIZED, stacked)

        values = polarized([own.values for own in found])
        for k, moment in enumerate(self.moments):
            values[k] += (self._theta.T @ moment.form.skew(self._theta))[..., None]
        unit = np.outer(self.scale, self.scale)[..., None]
        deviations = polarized([own.deviations for own in found])
        return CrossMoments(values * unit, deviations * unit, found[0].draws)

    @cached_property
    def samplings(self) -> list[Sampling]:
        first, algorithm = self.designs[0], self._algorithm.for_many_solves()
        found = [Sampling(first, algorithm)]
        found[0].units  # noqa: B018 - which the others share
        facts = UnitFacts.of(first)
        for design in self.designs[1:]:
            design.share_units(first)
            found.append(Sampling(design, algorithm, facts=facts))
        return found

    @cached_property
    def matrices(self) -> list[FormMatrix]:
        sampling = self.samplings[0]
        _ = sampling.units.leave_out, sampling.probes
        with one_blas_thread:
            return parallel_map(
                lambda own: sampling.matrix(own.form), self.moments, threads=sampling.threads
            )

    def _skew(self, k: int, theta: Floats) -> Floats:
        """Kx for form k, where `theta` is the estimate from x."""
        functional = self.moments[k].form.skew(padded(theta, len(self._theta)))
        return self.samplings[0].units.influence(functional[:-1])

    @cached_property
    def _are_skew(self) -> list[int]:
        blocks = (own.form.local[0] for own in self.moments)
        return [k for k, block in enumerate(blocks) if block.left is not block.right]

    def _images(self, x: Floats, centred: Floats | None = None) -> list[Floats]:
        """Cx for each form, and then Kx for each that is not symmetric."""
        sampling = self.samplings[0]
        with one_blas_thread:
            found = parallel_map(
                lambda matrix: matrix.times(x, centred), self.matrices, threads=sampling.threads
            )
        theta = sampling.units.coefficients(x) if self._are_skew else x
        return found + [self._skew(k, theta) for k in self._are_skew]

    @cached_property
    def images_of_outcomes(self) -> Floats:
        """`_images` of (y, z) on their own scales, as an array of forms × units × 2."""
        outcomes = [design.outcome for design in self.designs[:2]]
        values = np.column_stack([own.values for own in outcomes])
        centred = np.column_stack([own.centred for own in outcomes])
        return np.array(self._images(values, centred)) * self.scale

    def noise(self, model: int, gradients: Floats) -> Floats:
        """g'Σg for one of the three outcomes, with the noise of its subtracted controls."""
        sampling = self.samplings[model]
        found, design = sampling.errors.covariance(gradients), sampling.design
        if design.subtracted is not None:
            noise = design.subtracted.noise
            slopes = noise.gradient(gradients, design.data.absorbs_intercept)
            found = found + noise.covariance(slopes, sampling.units, sampling.errors)
        return found

    def _traces(self) -> Floats:
        """tr(CₖΣₘCₗ'Σₙ) by random probes, as an array over k, m, l and n."""
        errors, share = [own.errors for own in self.samplings], WIDTH // 3
        batches = range(batches_for(self.samplings[0].units.n, _MAX_BATCHES))
        total = np.zeros(())
        for batch in track(batches, "Standard errors"):
            rng = self._algorithm.rng(Stream.TWO_OUTCOMES, batch)
            probes = np.zeros((self.samplings[0].units.n, WIDTH))
            for model, own in enumerate(errors):
                drawn = signed_product(own.root, sign_words(rng, own.root.shape[1]))
                probes[:, model * share : (model + 1) * share] = drawn[:, :share]
            images, by_model = self._images(probes), []
            for own in errors:
                sums = parallel_map(partial(product, own.transposed), images)
                by_probe = np.array([[np.einsum("ij,ij->j", a, b) for b in sums] for a in sums])
                by_model.append(by_probe[..., : 3 * share].reshape(len(sums), -1, 3, share).sum(3))
            total = total + np.stack(by_model, axis=1)
        return total / (share * len(batches))

    def _of_stayers(self, size: int) -> Floats:
        """As `_traces`, for the noise in the estimates of the stayers' own variances."""
        design, units = self.designs[0], self.samplings[0].units
        if design.panel is None or design.has_focal_only:
            return np.zeros((size, 3, size, 3))
        last, df = slice(units.n - design.n_stayers, None), design.panel.stayers.df
        blocks = np.zeros((size, design.n_stayers))
        for k, matrix in enumerate(self.matrices):
            blocks[k] = matrix.blocks[units.clusters.diagonal[last]]
        sigma = np.array([own.variances.sigma[last] for own in self.samplings])
        terms = (blocks[:, None] * sigma / np.sqrt(np.maximum(df, 1))).reshape(3 * size, -1)
        return (terms @ terms.T).reshape(size, 3, size, 3)

    @step("Standard errors")
    def variances(self, weights: Floats) -> Floats:
        """Those of the figures with these `weights`, an array of figures × forms × 2 × 2."""
        weights = weights * np.outer(self.scale, self.scale)
        turned = weights.swapaxes(2, 3)
        skew = (weights - turned)[:, self._are_skew] / 2
        weights = np.concatenate([(weights + turned) / 2, skew], axis=1)
        size, images = weights.shape[1], self.images_of_outcomes / self.scale
        columns = np.hstack(list(images))
        noise = np.array([self.noise(m, columns) for m in range(3)]).reshape(3, size, 2, size, 2)
        linear = 4 * np.einsum(
            "fkab,mac,mkbld,flcd->f", weights, _POLARIZED, noise, weights, optimize=True
        )

        def paired(traces: Floats) -> Floats:
            factors = weights, _POLARIZED, weights, _POLARIZED, traces
            return 2 * np.einsum("fkab,mac,flcd,nbd,kmln->f", *factors, optimize=True)

        quadratic, correction = paired(self._traces()), paired(self._of_stayers(size))
        return bounded_variance(linear, np.maximum(quadratic, 0)) + np.maximum(correction, 0)

"""Leave-out forms in two outcomes, and their sampling variances.

Write the matrix of a plug-in figure y'Bz as B = S + K, with S symmetric and K skew. The leave-out
estimate of y'Sz follows from those in one outcome, by `TwoOutcomes.polarized`, and y'Kz has no
bias. Their sum is unbiased however the two errors of a unit are related.

To first order, every figure is a sum of forms Σₖ Σₐᵦ Fₖ[a, b] xₐ'Cₖxᵦ in x = (y, z), for 2 × 2
weights Fₖ. Its variance is that of `_figures`, for the stacked errors of both outcomes.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from netreg._caching import cached_property
from netreg._progress import step, track
from netreg._streams import Stream
from netreg._types import Floats
from netreg.inference.leave_out._estimates import Estimates, estimate_each, padded
from netreg.inference.leave_out._moments import FormTable, SecondMoment
from netreg.inference.leave_out._table import ROUNDING, TableRow, VariancePart
from netreg.inference.leave_out_se._figures import Figure, Order, bounded_variance
from netreg.inference.leave_out_se._form_matrix import FormMatrix
from netreg.inference.leave_out_se._intervals import Limit
from netreg.inference.leave_out_se._two_outcomes import TwoOutcomes
from netreg.inference.regression._least_squares import variance
from netreg.linalg._algorithm import PROBE_ERROR, batches_for
from netreg.linalg.iterative._conjugate_gradients import column_products
from netreg.linalg.matrices._blocks import product
from netreg.linalg.randomized._signs import sign_words, signed_product
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import one_blas_thread, parallel_map

# A probe of the quadratic term has a column for each of the three designs.
_PROBES = WIDTH // 3
# The batches of probes that a small panel takes at least, and that any panel takes at most.
_FEW_BATCHES, _MAX_BATCHES = 8, 64


class CrossForms:
    """The rows of a table whose moments are single forms in two outcomes.

    Parameters
    ----------
    outcomes, moments
    rows
        Their keys are (k, a, b), for moment k with outcome a on its left and outcome b on its
        right.

    Attributes
    ----------
    estimates
    lacking
        Each term and outcome whose effects do not vary, as workers' do not on a variable of firms.
    """

    def __init__(
        self,
        outcomes: TwoOutcomes,
        moments: Mapping[VariancePart, SecondMoment],
        rows: list[TableRow],
    ) -> None:
        self._outcomes, self._units = outcomes, outcomes.units
        self._moments = list(moments.values())
        self._size = len(outcomes.designs[0].theta)
        blocks = (own.form.local[0] for own in self._moments)
        self._skew = [k for k, block in enumerate(blocks) if block.left is not block.right]
        self.estimates = self._estimate(rows)
        self.lacking = self._zero_rounding(list(moments))

    def _estimate(self, rows: list[TableRow]) -> Estimates:
        outcomes, table = self._outcomes, FormTable(dict(enumerate(self._moments)))
        found = estimate_each(outcomes.designs, table, outcomes.algorithm)
        theta = np.column_stack([design.theta for design in outcomes.designs[:2]])
        values, deviations = {}, {}
        for k, moment in enumerate(self._moments):
            own = outcomes.polarized(one.values[k] for one in found)
            own += (theta.T @ moment.form.skew(theta))[..., None, None]
            moved = outcomes.polarized(one.deviations[k] for one in found)
            for a, b in np.ndindex(2, 2):
                values[k, a, b], deviations[k, a, b] = own[a, b], moved[a, b]
        return Estimates(rows, values, deviations, found[0].draws, found[0].largest_leverage)

    def _zero_rounding(self, parts: list[VariancePart]) -> list[tuple[str, int]]:
        """Find the terms whose effects on an outcome are only rounding, and zero their moments."""
        values, lacking = self.estimates.values, []
        for b, design in enumerate(self._outcomes.designs[:2]):
            least = ROUNDING * variance(design.data.endog, design.weights)
            own = ((k, part) for k, part in enumerate(parts) if part.first == part.second)
            lacking += [(part.first, b) for k, part in own if values[k, b, b][0, 0] <= least]
        for (k, a, b), own_values in values.items():
            if (parts[k].first, a) in lacking or (parts[k].second, b) in lacking:
                own_values *= 0
                self.estimates.deviations[k, a, b] *= 0
        return lacking

    @cached_property
    def _weights(self) -> Floats:
        """F, as rows × matrices × 2 × 2. The matrices are each form's C, and then any K."""
        rows, weights = self.estimates.rows, []
        for row in rows:
            weights.append(np.zeros((len(self._moments), 2, 2)))
            for key, slope in self.estimates.slopes(row).items():
                weights[-1][key] += np.nan_to_num(slope[0])
        plain, turned = np.array(weights), np.swapaxes(weights, 2, 3)
        return np.concatenate([plain + turned, (plain - turned)[:, self._skew]], axis=1) / 2

    @cached_property
    def _matrices(self) -> list[FormMatrix]:
        sampling = self._outcomes.samplings[0]
        _ = self._units.leave_out, sampling.probes
        forms = [moment.form for moment in self._moments]
        return parallel_map(sampling.matrix, forms, threads=sampling.threads)

    def _images(self, x: Floats, centred: Floats | None = None) -> list[Floats]:
        """Each of the matrices times the columns x."""
        units, matrices, theta = self._units, self._matrices, self._units.coefficients(x)

        def image(at: int) -> Floats:
            if at < len(matrices):
                return matrices[at].times(x, centred, theta)
            form = self._moments[self._skew[at - len(matrices)]].form
            return units.influence(form.skew(padded(theta, self._size))[:-1])

        threads = self._outcomes.samplings[0].threads
        return parallel_map(image, range(self._weights.shape[1]), threads=threads)

    @cached_property
    def _kappa(self) -> Floats:
        """Matrices × stayers' units: the weight of the spread of merged stayers."""
        kappa = np.zeros((self._weights.shape[1], self._outcomes.designs[0].n_stayers))
        for own, moment in zip(kappa, self._moments):
            if (weights := moment.of_stayers[0]) is not None:
                own[:] = weights.toarray()[0]
        return kappa

    def _linear(self, images: Floats) -> Floats:
        """By row, 4x'CΣCx over the units, with the noise of subtracted controls."""
        designs, size = self._outcomes.designs[:2], len(images)
        noises = [design.subtracted.noise for design in designs if design.subtracted]
        sums = [-self._kappa @ noise.with_stayers[0] for noise in noises if noise.with_stayers]
        of_controls = np.stack(sums, axis=1).reshape(2 * size, -1).T if sums else 0.0
        noise = self._outcomes.joint_noise(np.hstack(list(images)), of_controls)
        noise, weights = noise.reshape(2, 2, size, 2, size, 2), self._weights
        return 4 * np.einsum("fkab,ackbld,flcd->f", weights, noise, weights)

    def _of_stayers(self, images: Floats) -> Floats:
        """The three `StayerTerms`, by row."""
        design, units = self._outcomes.designs[0], self._units
        if design.panel is None or design.has_focal_only:
            return np.zeros((3, len(self._weights)))
        terms, last = self._outcomes.stayer_terms, slice(units.n - design.n_stayers, None)
        blocks, slopes = np.zeros(self._kappa.shape), images[:, last] / terms.weight[:, None] ** 0.5
        for own, matrix in zip(blocks, self._matrices):
            own[:] = matrix.blocks[units.clusters.diagonal[last]] / terms.weight

        def of_row(weights: Floats) -> Floats:
            own, kappa = (
                np.tensordot(weights, by_unit, (0, 0)) for by_unit in (blocks, self._kappa)
            )
            g = np.tensordot(weights, slopes, ([0, 2], [0, 2]))
            derivative = 2 * np.concatenate([g[:, None], kappa], axis=1)
            return terms(own, kappa, derivative[:, : terms.moments.shape[2]]).sum(axis=1)

        return np.column_stack(parallel_map(of_row, list(self._weights)))

    def _probed(self, batch: int) -> Floats:
        """Rows × probes: estimates of 2 tr(CΣCΣ), from tr(CₖΣₘCₗ'Σₙ) for the designs m and n."""
        outcomes, size = self._outcomes, self._weights.shape[1]
        errors = [sampling.errors for sampling in outcomes.samplings]
        # The three designs take the same signs, so that most of their noise cancels.
        rng = outcomes.algorithm.rng(Stream.TWO_OUTCOMES, batch)
        words = sign_words(rng, max(own.root.shape[1] for own in errors))
        drawn = (signed_product(own.root, words[: own.root.shape[1]]) for own in errors)
        probes = next(drawn)
        for m, other in enumerate(drawn, 1):
            probes[:, m * _PROBES : (m + 1) * _PROBES] = other[:, :_PROBES]
        images, traces = self._images(probes), np.empty((size, size, 3, 3, _PROBES))
        pairs = list(combinations_with_replacement(range(size), 2))
        for n, own in enumerate(errors):
            sums = parallel_map(partial(product, own.transposed), images)
            for (k, j), found in zip(pairs, parallel_map(partial(_by_probe, sums), pairs)):
                traces[k, j, :, n] = traces[j, k, :, n] = found[: 3 * _PROBES].reshape(3, -1)
        factors = self._weights, outcomes.polarization
        return 2 * np.einsum(
            "fkab,mac,flcd,nbd,klmnp->fp", *factors, *factors, traces, optimize=True
        )

    def _quadratic(self) -> Iterator[tuple[Floats, Floats]]:
        """By row, ever better estimates of 2 tr(CΣCΣ), each with its simulation error."""
        found = []
        for batch in track(range(_MAX_BATCHES), "Standard errors"):
            found.append(self._probed(batch))
            if len(found) >= batches_for(self._units.n, _FEW_BATCHES):
                terms = np.hstack(found)
                yield terms.mean(axis=1), terms.std(axis=1, ddof=1) / np.sqrt(terms.shape[1])

    @cached_property
    @step("Standard errors")
    def limits(self) -> list[Limit]:
        """By row. Probes go on until every variance is good to `PROBE_ERROR`."""
        own = [design.outcome for design in self._outcomes.designs[:2]]
        values = np.column_stack([outcome.values for outcome in own])
        with one_blas_thread:
            images = np.array(self._images(values, np.column_stack([o.centred for o in own])))
            linear, of_stayers, correction = self._of_stayers(images)
            linear += self._linear(images)
            for probed, error in self._quadratic():
                variances = bounded_variance(linear, np.maximum(probed + of_stayers, 0))
                variances += np.maximum(correction, 0)
                if (error <= PROBE_ERROR * variances).all():
                    break
        return list(map(Limit.normal, variances, error))

    def figures(self) -> list[Figure]:
        return [_CrossFigure(self, at) for at in range(len(self.estimates.rows))]


def _by_probe(blocks: list[Floats], pair: tuple[int, int]) -> Floats:
    return column_products(blocks[pair[0]], blocks[pair[1]], np.ones(len(blocks[0])))


class _CrossFigure(Figure):
    def __init__(self, forms: CrossForms, at: int) -> None:
        estimates, self._forms, self._at = forms.estimates, forms, at
        row = estimates.rows[at]
        super().__init__(row.quantity, estimates.of_row(row)[0, 2], estimates.mc_error(row)[0])

    def _limit(self, q: Order) -> Limit:
        return self._forms.limits[self._at]

"""The corrected moments of a regression of an outcome q on estimated effects Ê and covariates X.

With X partialled out, the plug-in slopes solve D̂β = N̂, for D̂ = Ê'WÊ and N̂ = Ê'Wq. The noise in
the effects makes D̂ too large, and biases N̂ if the errors of q are related to those of the fit. D
is a quadratic form and N is a form in two outcomes, so leave-out corrects both. The two are held
side by side, as a matrix [D N] of k × (k + 1).
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._errors import InputError
from netreg._progress import step
from netreg._types import Floats
from netreg.inference.effects._row_effects import RowEffects
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._estimates import Traces
from netreg.inference.leave_out._forms import QuadraticForm, members_of
from netreg.inference.leave_out._sample import ErrorModel, Refits
from netreg.inference.leave_out._units import Outcome
from netreg.inference.leave_out_se._form_matrix import FormMatrix, blocks_of
from netreg.inference.leave_out_se._two_outcomes import TwoOutcomes
from netreg.inference.regression._least_squares import mean
from netreg.linalg.matrices._grouping import group_mean
from netreg.linalg.matrices._products import Products
from netreg.linalg.runtime._threads import one_blas_thread, parallel_map


def _around_careers(design: LeaveOutDesign) -> tuple[Floats, Floats]:
    """The centred and weighted outcome, split into what lies within the careers that are left out
    whole, and their means."""
    workers, weights = design.data.sides[0], design.weights
    career = 1 + (workers.codes if design.leaving is None else design.leaving)
    whole = design.data.endog - mean(design.data.endog, weights)
    means = group_mean(career, whole, weights, 1 + workers.size)[career] * (career > 0)
    return (whole - means) * np.sqrt(weights), means * np.sqrt(weights)


class EffectMoments:
    """[D N], before and after the correction.

    Parameters
    ----------
    refits, errors, design
    names
        The k terms whose effects are regressors.
    q, x : (n,) and (n, p)
        For the rows of the design's sample. The columns of x are independent.

    Attributes
    ----------
    share : (n,)
        The weights, which sum to one.
    basis, triangle
        The basis is orthonormal under the shares, and x is the basis times the triangle.
    on_basis, net : (p, k + 1) and (n, k + 1)
        The coefficients and the residuals of the effects and q, regressed on the basis.
    plugin : (k, k + 1)
    corrected : (batches, k, k + 1)
        From each batch of draws. An exact result is one batch.
    """

    def __init__(
        self,
        refits: Refits,
        errors: ErrorModel,
        design: LeaveOutDesign,
        names: Sequence[str],
        q: Floats,
        x: Floats,
    ) -> None:
        first, k = refits.behind(design), len(names)
        self.effects, weights = RowEffects(design, first, names), first.data.weights
        self.share = np.full(len(q), 1 / len(q)) if weights is None else weights / weights.sum()
        share, values = self.share[:, None], np.c_[self.effects.values, q]
        self.triangle = np.linalg.qr(x * np.sqrt(share), mode="r")
        self.basis = x @ np.linalg.inv(self.triangle)
        self.on_basis = self.basis.T @ (share * values)
        self.net = values - self.basis @ self.on_basis
        self.plugin = self.net[:, :k].T @ (share * self.net)
        sizes = np.sqrt(self.share @ self.effects.values**2)
        if np.linalg.eigvalsh(self.plugin[:, :k] / np.outer(sizes, sizes))[0] < 1e-12:
            raise InputError(
                "An effect is collinear with the other regressors, as a firm's is with dummies "
                "for the firms. Drop those regressors."
            )
        second = first.with_outcome(q)
        self.outcomes = TwoOutcomes(design, errors, first, second)
        self._entries = [*combinations_with_replacement(range(k), 2), *((a, k) for a in range(k))]
        self.corrected = self.plugin - self._placed(*self._biases())
        if (stayers := self.effects.stayers) is not None:
            sums = stayers.sums(np.c_[np.ones(len(q)), self.basis], self.share)
            own = stayers.left_out(second) @ (sums[:, 0] - np.sum(sums[:, 1:] ** 2, axis=1))
            self.corrected[:, self.effects.worker, [self.effects.worker, k]] -= own

    @cached_property
    def _forms(self) -> list[QuadraticForm]:
        """The covariances of the effects with each other, and then with the rest of the fit."""
        readings = [*self.effects.readings, self.effects.rest]
        members = members_of(self.effects.unit, self.share, readings[0].shape[0])
        onto, shares = members @ self.basis, sparse.csc_array(members.sum(axis=1)[None])
        means = [sparse.csr_array((reading.T @ onto).T) for reading in readings]
        less = sparse.csc_array(-np.ones((1, onto.shape[1])))
        return [
            QuadraticForm(
                (Products(readings[a], readings[b], shares),), (Products(means[a], means[b], less),)
            )
            for a, b in self._entries
        ]

    def _placed(self, of_d: Floats, of_n: Floats) -> Floats:
        """[D N] on the last two axes, from two arrays whose last axis runs over the `_forms`.

        Only the fitted part of q has a bias in N, so each entry of N is a sum of the forms.
        """
        k = len(self.plugin)
        at = np.empty((k + 1, k + 1), int)
        for entry, (a, b) in enumerate(self._entries):
            at[a, b] = at[b, a] = entry
        return np.concatenate([of_d[..., at[:k, :k]], of_n[..., at[:k]].sum(-1)[..., None]], -1)

    @cached_property
    def _pair(self) -> tuple[Outcome, Outcome]:
        """The two outcomes, as the correction of N takes them.

        A career that is left out whole has no residual in its mean, so each outcome is taken around
        that mean. But the error in the mean of q may be related to the effects, through the
        career's errors in y. So it is paired with the errors of predicting those. It has to make up
        for two halvings: it is in only one of the two ways to pair values with residuals, and on
        only one side of a symmetric block of B. Links are left out as single units, whose blocks
        lose nothing.
        """
        (y, q), designs = self.outcomes.pair, self.outcomes.designs[:2]
        if not designs[0].has_focal_only:
            return y, q
        (y_within, _), (q_within, q_mean) = map(_around_careers, designs)
        times = 2 if designs[0].leaving is None else 4
        return replace(y, centred=y_within), replace(q, centred=q_within + times * q_mean)

    @step("Correcting the bias")
    def _biases(self) -> Floats:
        """2 × batches × forms: in y alone, and in y and q."""
        outcomes, y = self.outcomes, self.outcomes.designs[0].outcome
        traces = Traces(self._forms, outcomes.units, outcomes.algorithm, [(y, y), self._pair])
        return traces.run(outcomes.units.leverages)[:, 1:].swapaxes(0, 1)

    @cached_property
    def corrections(self) -> tuple[Floats, Floats]:
        """The derivatives of what the correction adds: to [D N] in y, as units × k × (k + 1), and
        to N in q, as units × k."""
        sampling, pair, k = self.outcomes.samplings[0], self._pair, len(self.plugin)
        units, probes, _ = sampling.units, sampling.probes, sampling.units.leave_out
        values = np.column_stack([own.values for own in pair])
        centred, theta = np.column_stack([own.centred for own in pair]), units.coefficients(values)

        def images(form: QuadraticForm) -> Floats:
            if not form.is_quadratic_in(len(theta)):
                return np.zeros(values.shape)
            return FormMatrix(units, blocks_of(form, units, probes)).times(values, centred, theta)

        with one_blas_thread:
            found = parallel_map(images, self._forms, threads=sampling.threads)
        of_y, of_q = np.transpose(found, (2, 1, 0))
        return self._placed(2 * of_y, of_q), self._placed(of_y, of_y)[..., k]

"""The moments of a regression of an outcome q on estimated effects Ê and covariates X, and their
biases.

The noise in the effects makes Ê'WÊ too large. It also biases Ê'Wv for any variable v whose errors
are related to those of the fit's outcome y. The first is a quadratic form and the second is a form
in two outcomes, so leave-out corrects both. Throughout, X is partialled out of the effects.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._errors import InputError
from netreg._progress import step
from netreg._types import Floats, Ints
from netreg.inference.effects._row_effects import RowEffects
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._estimates import Traces
from netreg.inference.leave_out._forms import QuadraticForm, members_of
from netreg.inference.leave_out._sample import ErrorModel, Refit, Refits
from netreg.inference.leave_out._units import Outcome
from netreg.inference.leave_out_se._form_matrix import FormMatrix, blocks_of
from netreg.inference.leave_out_se._two_outcomes import TwoOutcomes
from netreg.inference.regression._least_squares import mean
from netreg.linalg.matrices._grouping import group_mean
from netreg.linalg.matrices._products import Products
from netreg.linalg.runtime._threads import one_blas_thread, parallel_map


def _career_means(design: LeaveOutDesign, weighted: Floats) -> Floats:
    """The part of weighted values by unit that is the mean of a career that is left out whole."""
    workers, root = design.data.sides[0], np.sqrt(design.weights)
    career = 1 + (workers.codes if design.leaving is None else design.leaving)
    means = group_mean(career, weighted / root, design.weights, 1 + workers.size)
    return means[career] * (career > 0) * root


def _paired(first: LeaveOutDesign, second: LeaveOutDesign) -> tuple[Outcome, Outcome]:
    """The outcomes y and v of two designs, as the correction of Ê'Wv takes them.

    A career that is left out whole has no residual in its mean, so each outcome is taken around
    that mean. But the error in the mean of v may be related to the effects, through the career's
    errors in y. So it is paired with the errors of predicting those. It has to make up for two
    halvings: it is in only one of the two ways to pair values with residuals, and on only one side
    of a symmetric block of B. Links are left out as single units, whose blocks lose nothing.
    """
    if not first.has_focal_only:
        return first.outcome, second.outcome
    y, v = (
        (own.data.endog - mean(own.data.endog, own.weights)) * np.sqrt(own.weights)
        for own in (first, second)
    )
    y -= _career_means(first, y)
    v += (1 if first.leaving is None else 3) * _career_means(second, v)
    return replace(first.outcome, centred=y), replace(second.outcome, centred=v)


class EffectMoments:
    """The plug-in moments, and their biases.

    Parameters
    ----------
    refits, errors, design
    names
        The k terms whose effects are regressors.
    q, x : (n,) and (n, p)
        For the rows of the design's sample. The columns of x are independent.
    related
        The columns of x whose errors may be related to those of y.

    Attributes
    ----------
    share : (n,)
        The weights, which sum to one.
    basis, triangle
        The basis is orthonormal under the shares, and x is the basis times the triangle.
    on_basis, net : (p, k + 1) and (n, k + 1)
        The coefficients and the residuals of the effects and q, regressed on the basis.
    plugin : (k, k + 1)
        The products of those residuals.
    biases : (batches, k, k + 1 + p)
        Of the effects' products with each other, with q and with x, from each batch of draws. An
        exact result is one batch.
    """

    def __init__(
        self,
        refits: Refits,
        errors: ErrorModel,
        design: LeaveOutDesign,
        names: Sequence[str],
        q: Floats,
        x: Floats,
        related: Ints,
    ) -> None:
        self._design, self._errors, self._first = design, errors, refits.behind(design)
        self.effects, self._k = RowEffects(design, self._first, names), len(names)
        self._q, self._x, self.related = q, x, related
        k, weights = self._k, self._first.data.weights
        self.share = np.full(len(q), 1 / len(q)) if weights is None else weights / weights.sum()
        share, values = self.share[:, None], np.c_[self.effects.values, q]
        self.triangle: Floats = np.asarray(np.linalg.qr(x * np.sqrt(share), mode="r"))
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
        self._entries = [*combinations_with_replacement(range(k), 2), *((a, k) for a in range(k))]
        self._second = self._first.with_outcome(q)
        found = self._biases([self._second, *map(self._of_covariate, related)])
        self.biases = np.zeros((len(found), k, k + 1 + x.shape[1]))
        self.biases[..., [*range(k + 1), *(k + 1 + related)]] = found

    def _of_covariate(self, column: int) -> Refit:
        return self._first.with_outcome(self._x[:, column].copy())

    def biases_of(self, columns: Ints) -> Floats:
        """k × columns: the biases that these further covariates would have as related ones."""
        return self._biases(list(map(self._of_covariate, columns)))[..., self._k :].mean(axis=0)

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

    def _by_effect(self, by_form: Floats) -> Floats:
        """With the last axis, which runs over the `_forms`, made into k × (k + 1).

        Only the fitted part of a variable has a bias in its product with an effect. So that bias is
        the sum of the effect's row.
        """
        at = np.empty((self._k + 1,) * 2, int)
        for entry, (a, b) in enumerate(self._entries):
            at[a, b] = at[b, a] = entry
        return by_form[..., at[:-1]]

    @cached_property
    def _of_stayers(self) -> Floats:
        """For the stayers' rows, the weight of their stayer's m² in the variance of the effects."""
        stayers = self.effects.stayers
        assert stayers is not None
        members = stayers.members(self.share)
        sums = members @ self.basis
        return (members.sum(axis=1) - np.einsum("ij,ij->i", sums, sums))[stayers.stayer]

    @step("Correcting the bias")
    def _biases(self, others: Sequence[Refit]) -> Floats:
        """Batches × k × the effects and then the `others`."""
        design, algorithm, k = self._design, self._errors.algorithm, self._k
        units, pairs = design.units(algorithm), [(design.outcome, design.outcome)]
        pairs += [_paired(design, own.design_like(design, self._errors)) for own in others]
        traces = Traces(self._forms, units, algorithm, pairs).run(units.leverages)
        by_pair = self._by_effect(traces[:, 1:])
        found = np.dstack([by_pair[:, 0, :, :k], by_pair[:, 1:].sum(axis=3).swapaxes(1, 2)])
        if (stayers := self.effects.stayers) is not None:
            own = [self._of_stayers @ stayers.left_out(refit) for refit in (self._first, *others)]
            found[:, stayers.term, [stayers.term, *range(k, found.shape[2])]] += own
        return found

    def with_left_side(self, coefficients: Floats) -> TwoOutcomes:
        """The outcomes y and q, the second less the related covariates times their coefficients."""
        second, related = self._second, self.related
        if len(related):
            second = second.with_outcome(self._q - self._x[:, related] @ coefficients[related])
        return TwoOutcomes(self._design, self._errors, self._first, second)

    def blocks(self, outcomes: TwoOutcomes) -> list[Floats]:
        """B by pair, for each of the `_forms`."""
        sampling, size = outcomes.samplings[0], len(self._design.theta) - 1
        units, probes = sampling.units, sampling.probes

        def of_form(form: QuadraticForm) -> Floats:
            return blocks_of(form, units, probes) if form.is_quadratic_in(size) else 0 * units.hat

        with one_blas_thread:
            return parallel_map(of_form, self._forms, threads=sampling.threads)

    def corrections(self, outcomes: TwoOutcomes, blocks: list[Floats]) -> tuple[Floats, Floats]:
        """The derivatives of minus the biases: in y, as units × k × (k + 1); and of those of the
        products with q in q, as units × k."""
        units, pair, k = outcomes.units, _paired(*outcomes.designs[:2]), self._k
        values = np.column_stack([own.values for own in pair])
        centred, theta = np.column_stack([own.centred for own in pair]), units.coefficients(values)
        images = [FormMatrix(units, own).times(values, centred, theta) for own in blocks]
        of_y, of_q = map(self._by_effect, np.transpose(images, (2, 1, 0)))
        return np.dstack([2 * of_y[..., :k], of_q.sum(axis=2)]), of_y.sum(axis=2)

    def statistics(self, blocks: list[Floats]) -> Floats:
        """k × p: the z statistic of the bias in each effect's product with each covariate.

        They pair the covariates' values with the errors of predicting y, and so need no further
        fit.
        """
        design, effects, data = self._design, self.effects, self._first.data
        units = design.units(self._errors.algorithm)
        errors = units.leave_out @ design.outcome.resid
        images = np.column_stack([units.clusters.matrix(own) @ errors for own in blocks])
        by_unit = self._by_effect(images).sum(axis=2)
        if design.leaving is not None:  # as in `_paired`
            by_unit += np.column_stack([_career_means(design, own) for own in by_unit.T])
        by_row = (by_unit / np.sqrt(design.weights)[:, None])[effects.design_unit]
        by_row *= (self.share * design.weights.sum())[:, None]
        if (stayers := effects.stayers) is not None:
            by_row[stayers.rows, stayers.term] += self._of_stayers * stayers.errors
        # The terms of a cluster are related, and so are those of a career.
        group = design.clusters.label[effects.design_unit]
        if len(data.sides) == 2 and design.left_out is None:
            group = data.sides[0].codes
        centred, size = self._x - self.share @ self._x, int(group.max()) + 1
        sums = (members_of(group, own.copy(), size) @ centred for own in by_row.T)
        return np.array([own.sum(axis=0) / (np.linalg.norm(own, axis=0) + 1e-300) for own in sums])

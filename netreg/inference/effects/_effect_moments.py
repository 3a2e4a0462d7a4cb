"""The moments of a regression of an outcome q on estimated effects Ê and covariates X, and their
biases.

With the shares S of the rows, and X partialled out of the effects, the moments are Ê'SÊ and Ê'Sq.
The noise in the effects makes the first too large, as in any quadratic form. It also biases Ê'Sv
for any variable v whose errors are related to those of the fit's outcome y. For Ê'Sv = v'By, that
bias is estimated by

    Σ vᵢ Bᵢᵢ êᵢ,    where êᵢ is the error of predicting yᵢ from the rows that are not left out.

Each value of v thus meets effects that were fitted without its errors. The reverse product, of y
with the errors of predicting v, would need v to be a sum of worker and firm effects too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._errors import InputError
from netreg._progress import step
from netreg._types import Floats, Ints
from netreg.inference.effects._assumptions import Evidence
from netreg.inference.effects._job_errors import missed_for_stayers
from netreg.inference.effects._row_effects import RowEffects
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._estimates import Traces
from netreg.inference.leave_out._forms import QuadraticForm, members_of
from netreg.inference.leave_out._sample import ErrorModel, Refit
from netreg.inference.leave_out_se._form_matrix import blocks_of
from netreg.inference.leave_out_se._two_outcomes import TwoOutcomes
from netreg.linalg.matrices._products import Products
from netreg.linalg.runtime._threads import one_blas_thread, parallel_map


def _with_careers(design: LeaveOutDesign, weighted: Floats) -> Floats:
    """Weighted columns by unit, with the mean of each career that is left out whole counted twice.

    A career's mean does not move the firms' effects. So it is on only one side of the career's
    block of B, and loses half of its weight when that block is made symmetric.
    """
    if design.leaving is None:
        return weighted
    careers = members_of(design.leaving + 1, np.sqrt(design.weights), design.data.sides[0].size + 1)
    means = careers @ weighted / np.maximum(careers @ np.sqrt(design.weights), 1e-300)[:, None]
    means[0] = 0  # of the units whose workers stay
    return weighted + careers.T @ means


@dataclass(frozen=True)
class Corrections:
    """How the corrections, which are minus the biases, move with the errors.

    Attributes
    ----------
    outcomes
        y and q, with the model of their errors.
    in_y : (units, k, k + 1 + related)
        The derivatives in y, for the effects' products with each other, with q and with each
        related covariate.
    of_stayers : (stayers' rows, related)
        Each row's term in the last of those, for the workers' effects.
    in_q, in_v : (units, k)
        The derivatives of the products with q: in q by unit, and in the variable that stands for q
        under the fit's weights.
    """

    outcomes: TwoOutcomes
    in_y: Floats
    of_stayers: Floats
    in_q: Floats
    in_v: Floats


class EffectMoments:
    """The plug-in moments, and their biases.

    Parameters
    ----------
    refit, errors, design
        The fit that lies behind the design. None of them has target weights.
    names
        The k terms whose effects are regressors.
    q, x : (n,) and (n, p)
        For the rows of the design's sample. The columns of x are independent.
    weights : (n,)
        Those of the regression, which need not be those of the fit.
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
        refit: Refit,
        errors: ErrorModel,
        design: LeaveOutDesign,
        names: Sequence[str],
        q: Floats,
        x: Floats,
        weights: Floats,
        related: Ints,
    ) -> None:
        self._design, self._errors, self._refit = design, errors, refit
        self._units, self.effects = design.units(errors.algorithm), RowEffects(design, refit, names)
        self._q, self._x, self.related = q, x, related
        self._k, self.share = len(names), weights / weights.sum()
        of_fit = np.ones(len(q)) if refit.data.weights is None else refit.data.weights
        self._fit_share = of_fit / of_fit.sum()
        k, share, values = self._k, self.share[:, None], np.c_[self.effects.values, q]
        self.triangle: Floats = np.asarray(np.linalg.qr(x * np.sqrt(share), mode="r"))
        self.basis = x @ np.linalg.inv(self.triangle)
        self.on_basis = self.basis.T @ (share * values)
        self.net = values - self.basis @ self.on_basis
        self.plugin = self.net[:, :k].T @ (share * self.net)
        sizes = np.sqrt(self.share @ self.effects.values**2) + 1e-300
        if np.linalg.eigvalsh(self.plugin[:, :k] / sizes / sizes[:, None])[0] < 1e-12:
            raise InputError(
                "An effect is collinear with the other regressors, as a firm's is with dummies "
                "for the firms. Drop those regressors."
            )
        self._pairs = list(combinations_with_replacement(range(k), 2))
        self.biases = self.biases_with(related)

    def _variables(self, related: Ints) -> Floats:
        """The columns v, which are q and the `related` covariates. They are net of the other
        covariates, which would add only noise to the corrections."""
        others = np.delete(self.triangle, related, axis=1)
        own = np.c_[self.on_basis[:, self._k], self.triangle[:, related]]
        explained = np.linalg.qr(others)[0]
        return np.c_[self._q, self._x[:, related]] - self.basis @ (explained @ explained.T @ own)

    @cached_property
    def _to_units(self) -> sparse.csc_array:
        """The map from v by row to a weighted variable by unit. That variable has the same products
        with the effects under the fit's weights as v has under the shares."""
        weights, unit = self._design.weights, self.effects.design_unit
        return members_of(unit, self.share * (weights.sum() / np.sqrt(weights))[unit], len(weights))

    @cached_property
    def _forms(self) -> list[QuadraticForm]:
        """The covariances of the `_pairs` of effects, and then those of each effect with the fitted
        part of a variable that `_to_units` gives. Only that part has a bias in such a product."""
        effects, k = self.effects, self._k
        members, of_fit = (
            members_of(effects.unit, own, effects.fitted.shape[0])
            for own in (self.share, self._fit_share)
        )
        readings, means, shares = [*effects.readings, effects.fitted], [], []
        for reading, own in zip(readings, [members] * k + [of_fit]):
            means.append(sparse.csr_array((reading.T @ (own @ self.basis)).T))
            shares.append(sparse.csc_array(own.sum(axis=1)[None]))
        less = sparse.csc_array(-np.ones((1, self.basis.shape[1])))
        return [
            QuadraticForm(
                (Products(readings[a], readings[b], shares[b]),),
                (Products(means[a], means[b], less),),
            )
            for a, b in [*self._pairs, *((a, k) for a in range(k))]
        ]

    def _square(self, by_form: Floats) -> Floats:
        """With the last axis, which starts with the `_pairs`, made into k × k."""
        at = np.empty((self._k,) * 2, int)
        for entry, (a, b) in enumerate(self._pairs):
            at[a, b] = at[b, a] = entry
        return by_form[..., at]

    @cached_property
    def _of_stayers(self) -> tuple[Floats, Floats]:
        """For the stayers' rows: the vectors whose products with y and with a variable v are the
        biases that the noise in their means gives to the effects' variance, and to Ê'Sv."""
        stayers = self.effects.stayers
        assert stayers is not None
        both = [stayers.members(own) for own in (self.share, self._fit_share)]
        sums = [members @ self.basis for members in both]
        of_y, of_v = (
            (members.sum(axis=1) - np.einsum("ij,ij->i", sums[0], own))[stayers.stayer]
            for members, own in zip(both, sums)
        )
        ratio = self.share[stayers.rows] / self._fit_share[stayers.rows]
        return of_y * stayers.errors, of_v * ratio * stayers.errors

    @step("Correcting the bias")
    def biases_with(self, related: Ints) -> Floats:
        """The `biases`, if these columns of x are the related ones."""
        design, units, k = self._design, self._units, self._k
        variables = self._variables(related)
        by_unit = _with_careers(design, self._to_units @ variables)
        outcomes = [design.outcome, *(replace(design.outcome, centred=v) for v in by_unit.T)]
        pairs = [(own, own) for own in outcomes]
        traces = Traces(self._forms, units, self._errors.algorithm, pairs).run(units.leverages)
        found = np.zeros((len(traces), k, k + 1 + len(self.triangle)))
        columns = [k, *(k + 1 + related)]  # of q and of the related covariates
        found[..., :k] = self._square(traces[:, 1])
        found[..., columns] = traces[:, 2:, -k:].swapaxes(1, 2)
        if (stayers := self.effects.stayers) is not None:
            found[:, stayers.term, stayers.term] += self._of_stayers[0] @ stayers.net
            found[:, stayers.term, columns] += self._of_stayers[1] @ variables[stayers.rows]
        return found

    @cached_property
    def _prediction_errors(self) -> Floats:
        """The vector ê, by unit and weighted."""
        return self._units.leave_out @ self._design.outcome.resid

    def with_left_side(self, coefficients: Floats) -> Corrections:
        """For q less the related covariates times their `coefficients`.

        A bias is v'Bê, where ê = LMy and L is (I − P)⁻¹ by cluster. So its derivative in the values
        v is Bê, and that in y through the errors is MLBv. For two effects, v is y itself.
        """
        design, units, k = self._design, self._units, self._k
        variables = self._variables(self.related)
        left = variables[:, 0] = variables @ np.append(1, -coefficients[self.related])
        left *= self.share > 0
        outcomes = TwoOutcomes(design, self._errors, self._refit, self._refit.with_outcome(left))
        sampling, size = outcomes.samplings[0], len(design.theta) - 1

        def of_form(form: QuadraticForm) -> sparse.csr_array:
            if not form.is_quadratic_in(size):
                return sparse.csr_array((units.n, units.n))
            return units.clusters.matrix(blocks_of(form, units, sampling.probes))

        with one_blas_thread:
            blocks = parallel_map(of_form, self._forms, threads=sampling.threads)
        by_unit = _with_careers(design, self._to_units @ variables)
        in_values = np.column_stack([own @ self._prediction_errors for own in blocks])
        images = [own @ design.outcome.centred for own in blocks[:-k]]
        images += [own @ by_unit for own in blocks[-k:]]
        in_errors, n = units.residuals(units.leave_out @ np.column_stack(images)), len(self._pairs)
        squares = self._square(in_values[:, :n] + in_errors[:, :n])
        in_y = np.dstack([squares, in_errors[:, n:].reshape(units.n, k, -1)])
        in_v, of_stayers = _with_careers(design, in_values[:, n:]), np.empty((0, 0))
        if (stayers := self.effects.stayers) is not None:
            of_stayers = -self._of_stayers[1][:, None] * variables[stayers.rows, 1:]
        in_q = in_v * (self._to_units.sum(axis=1) / np.sqrt(design.weights))[:, None]
        return Corrections(outcomes, -in_y, of_stayers, -in_q, -in_v)

    def missed_for_stayers(self) -> Evidence:
        """The bias that stays in the product of q with the workers' effects."""
        design = self._design
        if design.level != "match":
            return Evidence(0.0, 0.0)
        by_row = (self._prediction_errors / np.sqrt(design.weights))[self.effects.design_unit]
        return missed_for_stayers(self._refit, by_row, self.net[:, self._k], self.share)

    def statistic(self, corrections: Corrections, columns: Sequence[int]) -> Floats:
        """For some columns of x, the largest z statistic of a bias in a product with effects."""
        design, effects, data = self._design, self.effects, self._refit.data
        by_row = [self._to_units.T @ own for own in corrections.in_v.T]
        if (stayers := effects.stayers) is not None:
            by_row[stayers.term][stayers.rows] -= self._of_stayers[1]
        # The terms of a cluster are related, and so are those of a career.
        is_career = len(data.sides) == 2 and design.left_out is None
        group = data.sides[0].codes if is_career else design.clusters.label[effects.design_unit]
        centred, size = self._x[:, columns], int(group.max()) + 1
        centred -= self.share @ centred
        sums = (members_of(group, own, size) @ centred for own in by_row)
        found = [own.sum(axis=0) / (np.linalg.norm(own, axis=0) + 1e-300) for own in sums]
        return np.asarray(np.abs(found).max(axis=0))

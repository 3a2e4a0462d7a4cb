"""The fitted controls: their values, how much their noise matters, and what it adds to a variance.

The controls are the covariates, and any `fe()` terms past the first two. Their coefficients b are
held in one vector of length K: first those of the covariates, rotated so that they are orthonormal
net of all the effects, and then one for each level of the further terms. With X̃ the controls net
of the main effects, H = X̃'WX̃ is their information matrix, and b̂ − b = H⁻¹X̃'Wε.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._streams import Stream, generator
from netreg._types import Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._terms import Term
from netreg.inference.leave_out._forms import Groups, level_reading, reading_of
from netreg.inference.leave_out._table import VarianceParts
from netreg.inference.leave_out._units import Units
from netreg.inference.regression._least_squares import LeastSquares, mean
from netreg.inference.regression._normalization import Normalization
from netreg.inference.regression._rank import effects_rank
from netreg.linalg._algorithm import MAX_SOLVES
from netreg.linalg._solver import Solver
from netreg.linalg.matrices._grouping import group_mean, group_sum
from netreg.linalg.randomized._signs import sign_words, signed_product
from netreg.linalg.runtime._lanes import WIDTH

# These solves only have to tell a small bias from a large one.
_TOLERANCE = 1e-5


def further_terms(data: CodedRows) -> list[Term]:
    return [term for term in data.terms if term not in data.main_terms]


def has_controls(data: CodedRows, fit: LeastSquares) -> bool:
    return len(fit.kept) > 0 or len(data.terms) > len(data.main_terms)


def _columns(data: CodedRows, terms: Sequence[Term]) -> Ints:
    """Where the levels of these terms lie among those of all the terms."""
    starts = dict(zip(data.terms, np.cumsum([0, *(term.size for term in data.terms)])))
    return np.concatenate([np.empty(0, int), *(starts[t] + np.arange(t.size) for t in terms)])


def fitted_controls(data: CodedRows, fit: LeastSquares) -> Floats:
    """By row, what the controls add to the outcome. The further effects have mean zero."""
    values = np.zeros(data.nobs)
    if terms := further_terms(data):
        effects = data.layout.to_effects(fit.coefs)
        for term in terms:
            values += term.rows().dot(effects[data.layout.columns[term.name]])
        values -= mean(values, data.weights) * any(term.is_intercept for term in data.main_terms)
    for column, slope in zip(fit.kept, fit.params):
        values += slope * data.exog[:, column]
    return values


def net_of_controls(data: CodedRows, fit: LeastSquares) -> CodedRows:
    """The main terms alone, with the fitted controls taken off the outcome.

    The outcome keeps its mean if the main terms span a constant.
    """
    controls = fitted_controls(data, fit)
    if any(term.is_intercept for term in data.main_terms):
        controls -= mean(controls, data.weights)
    return data.with_main_terms(data.endog - controls)


def control_sums(
    data: CodedRows, fit: LeastSquares, group: Ints, size: int, values: Floats
) -> sparse.csr_array:
    """Groups × K: the sum over each group's rows of `values` times the row's controls."""
    covariates = np.empty((size, len(fit.kept)))
    for out, column, centre in zip(covariates.T, fit.kept, fit.centre):
        out[:] = group_sum(group, (data.exog[:, column] - centre) * values, size)
    blocks = [sparse.csr_array(covariates @ fit.root)]
    for term in further_terms(data):
        entries = values if term.slope is None else values * term.slope
        blocks.append(sparse.csr_array((entries, (group, term.codes)), (size, term.size)))
    return sparse.csr_array(sparse.hstack(blocks, "csr"))


@dataclass(frozen=True)
class InverseInformation:
    """H⁻¹, which is ``root @ root.T``, for a `root` of K rows.

    Further terms of many levels have no exact root. Its last `WIDTH` columns are then random, so
    that this holds in expectation. Products with H⁻¹ stay exact: they take the `solver` of all the
    effects, in which `reader` picks the further ones.
    """

    root: Floats
    solver: Solver | None = None
    reader: sparse.csr_array | None = None

    def solve(self, gradients: Floats) -> Floats:
        if self.solver is None or self.reader is None:
            return self.root @ (self.root.T @ gradients)
        exact = self.root[:, :-WIDTH]
        solved = self.solver.solve_iteratively(self.reader.T @ gradients, 1e-7, any_rhs=True)
        return exact @ (exact.T @ gradients) + self.reader @ solved


class ControlFit:
    """The controls of a fit, and how much it matters that they are estimated.

    Their errors move the main effects by Δξ, where the ξ are independent and vary as the errors do.
    Each ratio below sets the bias that this causes beside a figure's own standard error. The ratios
    take one variance for all the errors, since they only have to tell small from large.

    Parameters
    ----------
    data, fit
    n_merged
        How many more workers there are than `data` shows, as in the reduced panel of Dask.
    dummies
        The covariates that stand for further effects there.
    """

    def __init__(
        self, data: CodedRows, fit: LeastSquares, n_merged: int = 0, dummies: Sequence[int] = ()
    ) -> None:
        self.data, self.fit, self._n_merged = data, fit, n_merged
        self._dummies = np.isin(fit.kept, dummies)
        self._main, self._further = _columns(data, data.main_terms), further_terms(data)
        self._has_few_levels = sum(term.size for term in self._further) <= MAX_SOLVES

    @cached_property
    def df_resid(self) -> int:
        data = self.data
        rank = effects_rank(data.terms, data.layout.absorber.solver)[0] + len(self.fit.kept)
        return data.sample.nobs - self._n_merged - rank

    @cached_property
    def _reader(self) -> sparse.csr_array:
        """The map from the solver's coefficients to b, which is zero in the covariates' rows."""
        layout, k = self.data.layout, len(self.fit.kept)
        size = layout.absorber.cells.size
        effects = sparse.eye_array(size, format="csr") if layout.basis is None else layout.basis
        own = effects[_columns(self.data, self._further)]
        return sparse.csr_array(sparse.vstack([sparse.csr_array((k, size)), own], "csr"))

    @cached_property
    def _further_root(self) -> tuple[Floats, Floats]:
        """The further effects' columns of the root of H⁻¹, and how each moves the main effects."""
        data, main, k = self.data, self.data.main_layout.absorber, len(self.fit.kept)
        if not self._further:
            return np.empty((k, 0)), np.empty((len(self._main), 0))
        if not self._has_few_levels:  # fit the same noise with the further effects and without
            whole = data.layout.absorber.solver
            words = sign_words(generator(Stream.CONTROL_NOISE), len(whole.rows))
            rhs = signed_product(whole.gram_root() / np.sqrt(WIDTH), words)
            solved = whole.solve(rhs, _TOLERANCE)
            shifts = solved[self._main] - main.solver.solve(rhs[self._main], _TOLERANCE)
            return self._reader @ solved, shifts
        dummies = sparse.hstack([term.incidence() for term in self._further], "csr")
        weighted = dummies if data.weights is None else dummies * data.weights[:, None]
        ones = np.ones(data.nobs), main.cell, np.arange(data.nobs + 1)
        crossed = (main.cells.tocsr().T @ (sparse.csc_array(ones) @ weighted)).toarray()
        gram, loadings = (dummies.T @ weighted).toarray(), main.solver.solve(crossed)
        values, vectors = np.linalg.eigh(gram - crossed.T @ loadings)
        kept = values > 1e-8 * gram.diagonal().max()
        root = vectors[:, kept] / np.sqrt(values[kept])
        return np.pad(root, ((k, 0), (0, 0))), loadings @ root

    @property
    def inverse(self) -> InverseInformation:
        fit, further = self.fit, self._further_root[0]
        covariates = np.eye(len(further), len(fit.kept))
        if self._further:
            covariates -= self._reader @ fit.loadings.T @ fit.root
        root = np.hstack([covariates, further])
        if self._has_few_levels:
            return InverseInformation(root)
        return InverseInformation(root, self.data.layout.absorber.solver, self._reader)

    @property
    def _shifts(self) -> Floats:
        """Δ, as main effects × columns. Further effects count twice, since they use up as much of
        the residuals again, which the leverages of the main terms do not show."""
        fit, dummies = self.fit, self._dummies
        loadings = fit.loadings.T[self._main]
        blocks = [loadings @ fit.root, np.sqrt(2) * self._further_root[1]]
        if dummies.any():
            alone = np.linalg.qr(np.linalg.inv(fit.root)[:, dummies], mode="r")
            blocks.append(loadings[:, dummies] @ np.linalg.inv(alone))
        return np.hstack(blocks)

    @cached_property
    def for_components(self) -> float:
        """The largest bias of a variance or covariance of effects, in its standard errors."""
        data, layout = self.data, self.data.main_layout
        cells, solver, shifts = layout.absorber.cells, layout.absorber.solver, self._shifts
        everyone, own = Groups.single(len(cells), solver.weights), {}
        for term in data.main_terms:
            if term.origin is None:
                rows = type(cells)(cells.columns, layout.readout(term.name), cells.size)
                own[term.name] = reading_of(rows, cells.size)
                own[term.name].eliminate_zeros()
            else:
                own[term.name] = level_reading(layout, term.name, np.arange(term.size), cells.size)
                everyone = Groups.single(term.size, term.totals(data.weights))
        parts = VarianceParts.of(data.main_terms, False, False).of_effects
        forms = [everyone.within(own[part.first], own[part.second]) for part in parts]
        biases = np.abs([form.evaluate(shifts, shifts)[0].sum() for form in forms])
        gradients = np.hstack([form.multiply(self.fit.coefs[self._main, None]) for form in forms])
        squares = np.abs((gradients * solver.solve(gradients, _TOLERANCE)).sum(axis=0))
        sigma = np.sqrt(self.fit.rss / max(self.df_resid, 1))
        return float(sigma * np.max(biases / np.maximum(2 * np.sqrt(squares), 1e-300)))

    def for_test(self, name: str, restrictions: int) -> float:
        """A bound on the bias of a test of so many restrictions on a term, in standard errors."""
        data, layout = self.data, self.data.main_layout
        cells, weights, total = layout.absorber.cells, layout.absorber.solver.weights, 0.0
        others = [t for t in data.main_terms if t.is_intercept and t.group != data.term(name).group]
        for shift in self._shifts.T:
            fitted = cells.dot(shift)
            for other in others:
                level = cells.columns[:, layout.entries[other.name].start]
                fitted -= group_mean(level, fitted, weights, cells.size)[level]
            total += float(weights @ fitted**2)
        return total / np.sqrt(2 * restrictions)

    def for_effects(self, name: str) -> float:
        """A bound on the noise that the controls add to any one effect, in its standard errors."""
        main = self.data.with_main_terms(self.data.endog)
        layout, normalization, term = main.layout, Normalization(main), main.term(name)
        squares = np.zeros(term.size)
        for shift in self._shifts.T:
            moved = normalization.apply(layout.to_effects(shift))[layout.columns[name]]
            squares += (moved - np.average(moved, weights=term.totals(None))) ** 2
        return float(
            np.sqrt(np.max(squares * layout.absorber.solver.diagonal[layout.columns[name]]))
        )


class ErrorCovariance(Protocol):
    """An estimate of the covariance Σ of the units' errors."""

    def multiply(self, columns: Floats) -> Floats:
        """Σ @ columns."""


@dataclass(frozen=True)
class ControlNoise:
    """The sampling variance of controls that were subtracted from the outcome.

    A figure with the derivative g in b gains the variance g'Vg, where V is the sandwich

        V = H⁻¹ (within + X̄'ΣX̄) H⁻¹.

    X̄ holds the units' means of X̃, and Σ is the covariance of the units' errors. `within` is the
    part from the rows' deviations from their match: the sum, over matches, of the outer product of
    Σ w e x. So V allows for any variances, and for any dependence within a match.

    Attributes
    ----------
    inverse
        H⁻¹.
    means
        Units × K: each unit's mean controls, times the root of its weight.
    root_weight
        By unit.
    within
        K × K.
    level
        The mean of the covariates, in the coordinates of b. The first term's effects carry it.
    with_fit
        Σ w (c − c̄) x over all rows, where c is a row's fitted controls.
    with_stayers
        Two matrices of stayers' units × K: Σ w d x, where d is a stayer's deviation from its unit,
        first in the net outcome and then in c. It is empty unless stayers were merged.
    """

    inverse: InverseInformation
    means: sparse.csr_array
    root_weight: Floats
    within: sparse.csr_array
    level: Floats
    with_fit: Floats
    with_stayers: tuple[sparse.csr_array, ...] = ()

    @cached_property
    def _mean(self) -> Floats:
        return self.means.T @ self.root_weight / (self.root_weight @ self.root_weight)

    def gradient(self, influence: Floats, centred: bool, at_level: bool = False) -> Floats:
        """The derivatives in b, K × columns, of the linear figures ``influence.T @ y``.

        The controls are `centred` if the main terms span a constant. A figure that is `at_level`
        moves with the mean of the covariates, as a worker's effect does.
        """
        offset = centred * self._mean - at_level * self.level
        return np.outer(offset, self.root_weight @ influence) - self.means.T @ influence

    def outcomes(self, changes: Floats, centred: bool, at_level: bool = False) -> Floats:
        """The transpose of `gradient`: what these changes of b do to the units' net outcome."""
        offset = centred * self._mean - at_level * self.level
        return np.outer(self.root_weight, offset @ changes) - self.means @ changes

    def multiply(self, changes: Floats, units: Units, errors: ErrorCovariance) -> Floats:
        """The middle of the sandwich, times columns of length K."""
        between = units.residuals(errors.multiply(units.residuals(self.means @ changes)))
        return self.within @ changes + self.means.T @ between

    def covariance(self, gradients: Floats, units: Units, errors: ErrorCovariance) -> Floats:
        """g'Vg, for the columns g."""
        changes = self.inverse.solve(gradients)
        net = units.residuals(self.means @ changes)
        return changes.T @ (self.within @ changes) + net.T @ errors.multiply(net)

    def factors(self, columns: slice, units: Units, errors: ErrorCovariance) -> list[Floats]:
        """These columns of two matrices F and G with V = FG', for very many figures at once."""
        root = np.ascontiguousarray(self.inverse.root[:, columns])
        return [root, self.inverse.solve(self.multiply(root, units, errors))]

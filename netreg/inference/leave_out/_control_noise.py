"""How much the noise in the fitted controls matters to the main effects."""

from functools import partial

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._types import Floats
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._terms import Term
from netreg.inference.leave_out._design import set_up
from netreg.inference.leave_out._parts import FormBuilder, VarianceParts
from netreg.inference.regression._least_squares import LeastSquares
from netreg.inference.regression._normalization import Normalization
from netreg.inference.regression._rank import effects_rank
from netreg.linalg.matrices._grouping import group_mean
from netreg.linalg.randomized._signs import sign_words, signed_product
from netreg.linalg.runtime._lanes import WIDTH

# Further effects of more levels than this are gauged by random draws.
_FEW_LEVELS = 64
_TOLERANCE = 1e-5
_KEPT_VALUES = 2e7


def has_controls(data: CodedRows, fit: LeastSquares) -> bool:
    return len(fit.kept) > 0 or len(data.terms) > len(data.main_terms)


class ControlNoise:
    """Errors in the controls move the main effects by Δξ, for independent ξ that vary as errors do.

    Each ratio below sets that beside a figure's own standard error. It takes one variance for all
    errors, since it only has to tell small from large.
    """

    def __init__(self, data: CodedRows, fit: LeastSquares) -> None:
        self._data, self._fit, self._design = data, fit, set_up(data, fit, joint=False)
        self._solver = self._design.layout.absorber.solver
        columns = data.layout.columns
        self._main = np.concatenate(
            [np.arange(t.size) + columns[t.name].start for t in data.main_terms]
        )

    def _of_few_levels(self, further: list[Term]) -> Floats:
        weights, dummies = (
            self._data.weights,
            sparse.hstack([t.incidence() for t in further], "csr"),
        )
        weighted = dummies if weights is None else sparse.csr_array(dummies * weights[:, None])
        absorber, n = self._design.layout.absorber, self._data.nobs
        by_cell = sparse.csr_array((np.ones(n), (absorber.cell, np.arange(n)))) @ weighted
        crossed = (absorber.cells.tocsr().T @ by_cell).toarray()
        gram, loadings = (dummies.T @ weighted).toarray(), self._solver.solve(crossed)
        values, vectors = np.linalg.eigh(gram - crossed.T @ loadings)
        kept = values > 1e-8 * gram.diagonal().max()
        return loadings @ (vectors[:, kept] / np.sqrt(values[kept]))

    def _of_many_levels(self) -> Floats:
        """The same noise, fitted with the further effects and without."""
        whole = self._data.layout.absorber.solver
        words = sign_words(np.random.default_rng(0), len(whole.rows))
        rhs = signed_product(whole.gram_root() / np.sqrt(WIDTH), words)
        return whole.solve(rhs, _TOLERANCE)[self._main] - self._solver.solve(
            rhs[self._main], _TOLERANCE
        )

    @cached_property
    def shifts(self) -> Floats:
        """Δ. Further effects count twice, since they use up as much of the residuals again, which
        the leverages of the main terms do not show."""
        data = self._data
        further = [term for term in data.terms if term not in data.main_terms]
        width = len(self._fit.kept) + min(sum(term.size for term in further), _FEW_LEVELS)
        build = partial(self._shifts, further)
        is_small = width * len(self._main) <= _KEPT_VALUES
        return data.shared("shifts", self._fit, build) if is_small else build()

    def _shifts(self, further: list[Term]) -> Floats:
        fit = self._fit
        blocks = [fit.loadings.T[self._main] @ fit.root]
        if further:
            few = sum(term.size for term in further) <= _FEW_LEVELS
            blocks.append(
                np.sqrt(2) * (self._of_few_levels(further) if few else self._of_many_levels())
            )
        return np.hstack(blocks)

    def for_components(self, nobs: int) -> float:
        """The largest bias of a variance or covariance of effects, in its standard errors. `nobs`
        is the number of rows that the data stand for."""
        data, solver, shifts = self._data, self._solver, self.shifts
        rank = effects_rank(data.terms, data.layout.absorber.solver)[0] + len(self._fit.kept)
        sigma = np.sqrt(self._fit.rss / max(nobs - rank, 1))
        parts = VarianceParts.of(data.main_terms, False, False)
        builder, biases, gradients = (
            FormBuilder(self._design, solver.gram, parts.names, False),
            [],
            [],
        )
        for form in filter(None, map(builder.form, parts.of_effects)):
            multiply = partial(form.multiply, solver.pattern)
            biases.append(abs(sum(shift @ multiply(shift) for shift in shifts.T)))
            gradients.append(multiply(self._design.coefs))
        gradient = np.column_stack(gradients)
        errors = 2 * np.sqrt(np.abs((gradient * solver.solve(gradient, _TOLERANCE)).sum(axis=0)))
        return float(sigma * np.max(biases / np.maximum(errors, 1e-300)))

    def for_test(self, term: Term, restrictions: int) -> float:
        """A bound on the bias of a test of so many restrictions, in its standard errors."""
        layout, data = self._design.layout, self._data
        cells, weights, total = layout.absorber.cells, self._solver.weights, 0.0
        others = [t for t in data.main_terms if t.is_intercept and t.group != term.group]
        for shift in self.shifts.T:
            fitted = cells.dot(shift)
            for other in others:
                level = cells.columns[:, layout.entries[other.name].start]
                fitted -= group_mean(level, fitted, weights, cells.size)[level]
            total += float(weights @ fitted**2)
        return total / np.sqrt(2 * restrictions)

    def for_effects(self, term: Term) -> float:
        """A bound on the error that the controls add to any one effect, in its standard errors."""
        layout, normalization = self._data.layout, Normalization(self._data)
        whole, squares = np.zeros(layout.absorber.cells.size), np.zeros(term.size)
        for shift in self.shifts.T:
            whole[self._main] = shift
            moved = normalization.apply(layout.to_effects(whole))[layout.columns[term.name]]
            squares += (moved - np.average(moved, weights=term.totals(None))) ** 2
        return float(
            np.sqrt(np.max(squares * layout.absorber.solver.diagonal[layout.columns[term.name]]))
        )

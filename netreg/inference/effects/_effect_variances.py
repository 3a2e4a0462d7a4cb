"""Sampling variances of normalized effects, and their contrasts, when errors are independent."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from netreg._types import Bools, Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._terms import Term
from netreg.design.selection._selection import matches_of
from netreg.inference.leave_out._controls import has_controls, net_of_controls
from netreg.inference.regression._covariance import leverage_adjusted, leverages
from netreg.inference.regression._least_squares import LeastSquares, cross_product, mean
from netreg.inference.regression._linear_fit import fit_rows
from netreg.inference.regression._normalization import Normalization
from netreg.linalg._algorithm import Algorithm
from netreg.linalg.matrices._grouping import group_sum
from netreg.linalg.randomized._functionals import Functionals, variances


@dataclass(frozen=True)
class EffectModel:
    """The estimate of a functional c of the effects errs by c'Z D'Wε − (Γ'c)'δ, where δ is the
    error in the coefficients of the orthonormal covariates."""

    normalization: Normalization
    fit: LeastSquares

    @property
    def data(self) -> CodedRows:
        return self.normalization.data

    def _in_solver_basis(self, columns: sparse.csc_array) -> sparse.csc_array:
        basis = self.data.layout.basis
        return columns if basis is None else sparse.csc_array(basis.T @ columns)

    def _unit(self, term: Term, levels: Ints) -> sparse.csc_array:
        layout = self.data.layout
        parts = (
            np.ones(len(levels)),
            levels + layout.columns[term.name].start,
            np.arange(len(levels) + 1),
        )
        return sparse.csc_array(parts, shape=(layout.absorber.cells.size, len(levels)))

    def functionals(self, term: Term, levels: Ints) -> Functionals:
        """The normalized effects of these levels."""
        groups = self.normalization.groups(term)[levels]
        _, first, group = np.unique(groups, return_index=True, return_inverse=True)
        examples = self._unit(term, levels[first])
        shared = self.normalization.transposed(examples) - examples
        own = self._in_solver_basis(self._unit(term, levels)).T
        return Functionals(sparse.csr_array(own), self._in_solver_basis(shared), group)

    def contrasts(self, term: Term, weights: sparse.csr_array) -> Floats:
        """Columns c, one for each row of weights on the normalized effects."""
        on_effects = self._unit(term, np.arange(term.size)) @ weights.T
        return self._in_solver_basis(self.normalization.transposed(on_effects)).toarray()

    def loadings(self) -> Floats:
        """Γ, for the covariates as the user gave them, not centred."""
        loadings = self.fit.loadings.T.copy()
        for term in [term for term in self.data.terms if term.is_intercept][:1]:
            loadings[self.data.layout.columns[term.name]] += self.fit.centre
        return loadings @ self.fit.root

    def unit_covariance(self, contrasts: Floats) -> Floats:
        moved = self.loadings().T @ contrasts
        return contrasts.T @ self.data.layout.absorber.solver.solve(contrasts) + moved.T @ moved

    def influence(self, contrasts: Floats) -> Floats:
        """H (rows × contrasts), such that the estimates err by H'Wε."""
        absorber = self.data.layout.absorber
        solved = absorber.solver.solve(contrasts)
        through_effects = np.column_stack([absorber.fitted(column) for column in solved.T])
        return through_effects - self.fit.within @ (self.fit.root @ (self.loadings().T @ contrasts))

    def unit_variances(
        self, functionals: Functionals, algorithm: Algorithm
    ) -> tuple[Floats, Floats]:
        """Jochmans and Weidner (2019), equation (5), with covariates; and the random error."""
        value, error = variances(self.data.layout.absorber.solver, functionals, algorithm)
        return value + (functionals.dot(self.loadings()) ** 2).sum(axis=1), error

    def sandwich_variances(
        self, functionals: Functionals, row_variances: Floats, algorithm: Algorithm
    ) -> tuple[Floats, Floats]:
        """KSS (7), when wᵢεᵢ has the given variance; and the random error."""
        absorber = self.data.layout.absorber
        solver, cells = absorber.solver, absorber.cells
        meat = solver.gram.assemble(group_sum(absorber.cell, row_variances, len(cells)))
        value, error = variances(solver, functionals, algorithm, meat)
        if len(self.fit.kept):
            basis, moved = self.fit.within @ self.fit.root, functionals.dot(self.loadings())
            sums = (
                group_sum(absorber.cell, column * row_variances, len(cells)) for column in basis.T
            )
            crossed = functionals.dot(
                solver.solve(np.column_stack(list(map(cells.transposed_dot, sums))))
            )
            value += ((moved @ cross_product(basis, row_variances) - 2 * crossed) * moved).sum(
                axis=1
            )
        return value, error


def without_controls(data: CodedRows, fit: LeastSquares) -> EffectModel:
    if has_controls(data, fit):
        data = net_of_controls(data, fit)
        fit = fit_rows(data)
    return EffectModel(Normalization(data), fit)


@dataclass(frozen=True)
class RowVariances:
    """Variances of wᵢεᵢ: leave-out, and HC3, which is biased upward but never negative.

    A `saturated` row has leverage one. Both give it the squared deviation of its outcome from the
    mean, which is conservative.
    """

    leave_out: Floats
    conservative: Floats
    saturated: Bools

    @classmethod
    def of(cls, data: CodedRows, fit: LeastSquares, algorithm: Algorithm) -> "RowVariances":
        absorber = data.layout.absorber
        leverage = leverages(absorber, fit, algorithm)
        centred = data.endog - mean(data.endog, data.weights)
        rows = centred, fit.resid, data.weights, leverage
        unbiased, saturated = leverage_adjusted("leave_out", *rows)
        hc3, _ = leverage_adjusted("HC3", *rows)
        fallback = saturated * absorber.weighted(centred) ** 2
        return cls(unbiased + fallback, hc3 + fallback, saturated)


@dataclass(frozen=True)
class FirstOrder:
    """α̂ᵢ − αᵢ ≈ bᵢ'ε/dᵢ (Jochmans and Weidner, 2019, Theorem 5): a sum over independent
    `scores`."""

    scores: sparse.csr_array

    @classmethod
    def of(cls, data: CodedRows, resid: Floats, term: Term) -> "FirstOrder":
        """The focal term of a two-way model lives on the one-mode graph, whose edges are
        movers."""
        weights = np.ones(data.nobs) if data.weights is None else data.weights
        if term is data.focal and len(data.sides) == 2:
            matches = matches_of(data)
            n, workers = len(matches.worker), data.sides[0].size
            mass = group_sum(matches.of_row, weights, n)
            share = mass / group_sum(matches.worker, mass, workers)[matches.worker]
            degree = group_sum(matches.firm, mass * (1 - share), term.size)
            sums = group_sum(matches.of_row, weights * resid, n) * matches.is_mover[matches.worker]
            scores = sparse.csr_array(
                (sums, (matches.worker, matches.firm)), shape=(workers, term.size)
            )
        else:
            degree = term.totals(weights)
            scores = term.incidence() * (weights * resid)[:, None]
        unit = np.divide(1, degree, out=np.zeros(term.size), where=degree > 0)
        return cls(sparse.csr_array(scores * unit))

    def variances(self) -> Floats:
        return self.scores.power(2).sum(axis=0)

    def covariance(self, weights: sparse.csr_array) -> Floats:
        combined = self.scores @ weights.T
        return (combined.T @ combined).toarray()

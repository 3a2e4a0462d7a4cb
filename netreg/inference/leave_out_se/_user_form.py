"""The estimators of KSS for a matrix A of the user's own."""

from functools import cached_property

import numpy as np
from scipy import sparse

from netreg._errors import InputError
from netreg.design._coded_rows import CodedRows
from netreg.inference.leave_out._bias import Saturated, exact_bias, random_bias
from netreg.inference.leave_out._decomposition import COLUMNS, DecompositionOptions
from netreg.inference.leave_out._forms import QuadraticForm, Stretch
from netreg.inference.leave_out._table import EstimateTable, deviations
from netreg.inference.leave_out_se._component_inference import FormInference
from netreg.inference.leave_out_se._sampling import Sampling
from netreg.inference.leave_out_se._unit_system import FormMatrix, Outcome
from netreg.inference.regression._least_squares import LeastSquares
from netreg.inference.regression._normalization import Normalization
from netreg.inference.regression._rank import effects_rank
from netreg.linalg._grouping import group_sum
from netreg.linalg._lanes import WIDTH


class UserForm(FormInference):
    """α'Aα, for the normalized effects of the main terms, side by side, on a leave-out sample."""

    def __init__(
        self,
        data: CodedRows,
        fit: LeastSquares,
        matrix: sparse.csr_array,
        options: DecompositionOptions,
        name: str,
    ) -> None:
        self._data, self._fit, self._options, self._name = data, fit, options, name
        normalization, columns = Normalization(data), data.layout.columns
        main = np.concatenate(
            [np.arange(term.size) + columns[term.name].start for term in data.main_terms]
        )
        self._effects = normalization.effects(fit)[main]
        self._plugin = float(self._effects @ (matrix @ self._effects))
        # The normalization takes α to α − (g'α)u, which adds a term of rank two to A.
        shift, weights = np.zeros((2, data.layout.absorber.cells.size))
        for move in (move for move in normalization.shifts if move.term in data.main_terms):
            own = normalization.weights(move.term)
            shift[columns[move.term.name]], weights[columns[move.term.name]] = 1.0, own / own.sum()
            if move.anchor is not None:
                shift[columns[move.anchor.name]] = -1.0
        image, right = matrix @ shift[main], weights[main]
        left = 2 * image - (shift[main] @ image) * right
        if data.layout.basis is not None:
            basis = data.layout.basis[main][:, main]
            matrix, left, right = basis.T @ matrix @ basis, basis.T @ left, basis.T @ right
        self._entries, self._centring = (
            sparse.triu(matrix, format="coo"),
            (Stretch.of(left), Stretch.of(right)),
        )
        try:
            self.table = self._estimate()
        except Saturated:
            raise InputError(
                "Some rows have leverage one. Fit on variance_components().sample.mask."
            ) from None
        super().__init__(*self.table.last_column())

    @cached_property
    def sampling(self) -> Sampling:
        options = self._options
        return Sampling(
            self._data,
            self._fit,
            options.level,
            False,
            options.algorithm,
            (self._entries.row, self._entries.col),
        )

    @cached_property
    def outcome(self) -> Outcome:
        stacked = sparse.hstack([term.incidence() for term in self._data.main_terms])
        return self.sampling.uncentred(stacked @ self._effects + self._fit.resid)

    @property
    def forms(self) -> list[str]:
        return [self._name]

    @cached_property
    def _form(self) -> QuadraticForm:
        pattern, entries = self.sampling.system.solver.pattern, self._entries
        values = group_sum(pattern.find(entries.row, entries.col), entries.data, pattern.n_values)
        return QuadraticForm(Stretch.of(values), *self._centring)

    def matrix(self, row: str) -> FormMatrix:
        return self.sampling.matrix(self._form)

    def _estimate(self) -> EstimateTable:
        data, sampling, algorithm = self._data, self.sampling, self._options.algorithm
        arguments = (sampling.system.solver, [self._form], sampling.cluster_noise, None)
        exact = algorithm.is_exact(sampling.system.solver)
        bias = (
            exact_bias(*arguments)
            if exact
            else random_bias(*arguments, algorithm)(algorithm.batches)
        )
        df_resid = (
            data.nobs
            - effects_rank(data.terms, data.layout.absorber.solver)[0]
            - len(self._fit.kept)
        )
        points = zip(
            deviations(bias.homoskedastic * self._fit.rss / df_resid), deviations(bias.leave_out)
        )
        batches = [
            [{self._name: self._plugin - amount} for amount in (0.0, a[0], b[0])] for a, b in points
        ]
        return EstimateTable.of_batches(
            batches, COLUMNS, 0 if exact else len(algorithm.batches) * WIDTH
        )

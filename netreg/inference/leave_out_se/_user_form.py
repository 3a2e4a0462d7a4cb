"""The estimators of KSS for a matrix A of the user's own."""

from functools import partial

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg.design.rows._coded_rows import CodedRows
from netreg.inference.leave_out._bias import find_bias
from netreg.inference.leave_out._control_noise import has_controls
from netreg.inference.leave_out._decomposition import COLUMNS
from netreg.inference.leave_out._error_model import ErrorModel, component_gauge, warn_of_partial
from netreg.inference.leave_out._forms import QuadraticForm, Stretch, Traces
from netreg.inference.leave_out._table import EstimateTable, deviations
from netreg.inference.leave_out_se._form_inference import FormInference
from netreg.inference.leave_out_se._sampling import Sampling
from netreg.inference.leave_out_se._unit_system import FormMatrix, Outcome
from netreg.inference.regression._least_squares import LeastSquares
from netreg.inference.regression._normalization import Normalization
from netreg.inference.regression._rank import effects_rank
from netreg.linalg.matrices._grouping import group_sum
from netreg.linalg.runtime._lanes import WIDTH


def _rests_on_level(data: CodedRows, matrix: sparse.csr_array, errors: ErrorModel) -> bool:
    """Whether the form moves with the constant that the first term carries."""
    first, terms = data.sides[0], data.main_terms
    own = np.concatenate([np.full(term.size, term.group == first.group) for term in terms])
    for term in terms:
        if term.group == first.group and abs(matrix[np.flatnonzero(own)]).sum() > 0:
            errors.check_term(data, term.name)
    ones = np.concatenate(
        [np.full(term.size, term is first and term.is_intercept) for term in terms]
    )
    return bool((np.abs(matrix @ (1.0 * ones)) > 1e-10 * (abs(matrix) @ ones)).any())


class UserForm(FormInference):
    """α'Aα, for the normalized effects of the main terms, side by side, on a leave-out sample.

    The level of the effects is a matter of the controls' normalization, so a form that moves with
    it takes them as known.
    """

    def __init__(
        self,
        data: CodedRows,
        fit: LeastSquares,
        matrix: sparse.csr_array,
        errors: ErrorModel,
        joint: bool,
        name: str,
    ) -> None:
        self._data, self._fit, self._errors, self._name = data, fit, errors, name
        self._at_level = _rests_on_level(data, matrix, errors)
        if joint and self._at_level and has_controls(data, fit):
            why = (
                "This form moves with the level of the effects, so it cannot keep them: centre it."
            )
            warn_of_partial(component_gauge(data, fit), why)
        self._joint = joint and not self._at_level
        normalization, columns = Normalization(data), data.layout.columns
        main = np.concatenate([np.arange(t.size) + columns[t.name].start for t in data.main_terms])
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
        # From the solver's coefficients, of all terms if the controls stay, to the main effects.
        basis = data.layout.basis
        reader = (sparse.eye_array(len(shift), format="csr") if basis is None else basis)[main]
        reader = reader if self._joint else reader[:, main]
        self._entries = sparse.triu(reader.T @ matrix @ reader, format="coo")
        self._centring = Stretch.of(reader.T @ left), Stretch.of(reader.T @ right)
        self.table = self._estimate()
        super().__init__(*self.table.last_column())

    @cached_property
    def sampling(self) -> Sampling:
        extra = self._entries.row, self._entries.col
        return Sampling(self._data, self._fit, self._errors, self._joint, extra).checked()

    @cached_property
    def outcome(self) -> Outcome:
        if not self._at_level:
            return self.sampling.outcome
        stacked = sparse.hstack([term.incidence() for term in self._data.main_terms])
        values = stacked @ self._effects + self._fit.resid
        return self.sampling.uncentred(values, self.sampling.outcome.resid)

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
        data, sampling, algorithm = self._data, self.sampling, self._errors.algorithm
        solver = sampling.system.solver
        tracer = partial(Traces, solver.pattern, [self._form], border=sampling.design.border)
        bias = find_bias(solver, tracer, sampling.cluster_noise, algorithm)
        exact = algorithm.is_exact(solver)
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

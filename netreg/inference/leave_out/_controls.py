"""The fitted controls: their values, how much their noise matters, and what it adds to a variance.

The controls are the covariates, and any `fe()` terms past the first two. Their coefficients b are
held in one vector of length K: first those of the covariates, in the coordinates of `_Coordinates`,
and then one for each level of the further terms. With X̃ the controls net of the main effects,
H = X̃'WX̃ is their information matrix, and b̂ − b = H⁻¹X̃'Wε.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._streams import Stream, generator
from netreg._types import Floats, Ints
from netreg.design.rows._coded_rows import KEEP_ROWS, CodedRows
from netreg.design.rows._terms import Term
from netreg.inference.leave_out._forms import Groups, QuadraticForm, level_reading, reading_of
from netreg.inference.leave_out._table import VarianceParts
from netreg.inference.leave_out._units import Units
from netreg.inference.regression._least_squares import LeastSquares, NetCovariates, mean
from netreg.inference.regression._normalization import Normalization
from netreg.inference.regression._rank import effects_rank
from netreg.linalg._columns import Coded, Columns, sums_by_group
from netreg.linalg._solver import Solver
from netreg.linalg.matrices._grouping import as_codes, group_mean, group_sum
from netreg.linalg.randomized._signs import sign_words, signed_product
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import parallel_map

T = TypeVar("T")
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
    values += data.covariates.select(fit.kept).dot(fit.params)
    return values


def net_of_controls(data: CodedRows, fit: LeastSquares) -> CodedRows:
    """The main terms alone, with the fitted controls taken off the outcome.

    The outcome keeps its mean if the main terms span a constant.
    """
    controls = fitted_controls(data, fit)
    if any(term.is_intercept for term in data.main_terms):
        controls -= mean(controls, data.weights)
    return data.with_main_terms(data.endog - controls)


@dataclass(frozen=True)
class _Coordinates:
    """Coordinates for the kept covariates, in which each row has few entries that are not zero.

    The numeric covariates come first, centred and multiplied by `whitening`, so that they are
    orthonormal net of all the effects. Dummies would fill in if they were treated so. They get one
    coordinate for each of their codes, and a last one for the constant that centres them.

    Attributes
    ----------
    columns
        The kept covariates, centred.
    root
        Coordinates × k: the coefficients b of each of the fit's orthonormal covariates.
    level
        The vector whose product with b is the mean of the fitted covariates.
    """

    columns: Columns
    whitening: Floats
    root: Floats
    level: Floats

    @classmethod
    def of(cls, data: CodedRows, fit: LeastSquares) -> "_Coordinates":
        columns = data.covariates.select(fit.kept).less(fit.centre)
        if not columns.coded:
            return cls(columns, fit.root, np.eye(len(fit.kept)), fit.centre @ fit.root)
        triangle = np.linalg.qr(np.linalg.inv(fit.root)[:, columns.at], mode="r")
        tables = np.vstack([*(block.table for block in columns.coded), -columns.coded_centre])
        root = np.vstack([triangle @ fit.root[columns.at], tables @ fit.root])
        whitening = np.linalg.inv(triangle)
        level = np.r_[fit.centre[columns.at] @ whitening, np.zeros(len(tables) - 1), -1.0]
        return cls(columns, whitening, root, level)


def control_sums(
    data: CodedRows, fit: LeastSquares, group: Ints, size: int, values: Floats | None
) -> sparse.csr_array:
    """Groups × K: the sum over each group's rows of `values` (or ones) times the row's controls."""
    coordinates = _Coordinates.of(data, fit)
    columns = coordinates.columns
    numbers = np.empty((len(columns.at), size))
    for j, out in enumerate(numbers):
        out[:] = columns.number_sums(j, group, size, values)
    numbers = np.einsum("jk,ji->ki", coordinates.whitening, numbers)
    constant = [group_sum(group, values, size)] if columns.coded else []
    further = [
        Coded(as_codes(t.codes), t.slope, np.empty((t.size, 0))) for t in further_terms(data)
    ]
    return sums_by_group([*numbers, *columns.coded, *constant, *further], group, size, values)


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


def _trace(shifts: Floats, form: QuadraticForm) -> float:
    return float(form.evaluate(shifts, shifts)[0].sum())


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
        self._coordinates = _Coordinates.of(data, fit)
        self._in_cells = bool(self._further) and not data.border.width

    @cached_property
    def df_resid(self) -> int:
        data = self.data
        rank = effects_rank(data)[0] + len(self.fit.kept)
        return data.sample.nobs - self._n_merged - rank

    @property
    def level(self) -> Floats:
        """The mean of the covariates, in the coordinates of b."""
        return np.pad(self._coordinates.level, (0, sum(term.size for term in self._further)))

    @cached_property
    def _reader(self) -> sparse.csr_array:
        """The map from the solver's coefficients to b, which is zero in the covariates' rows."""
        layout, own = self.data.layout, _columns(self.data, self._further)
        if layout.basis is None:
            parts = np.ones(len(own)), own, np.arange(len(own) + 1)
            effects = sparse.csr_array(parts, (len(own), layout.size))
        else:
            effects = layout.basis[own]
        none = sparse.csr_array((len(self._coordinates.root), layout.size))
        return sparse.csr_array(sparse.vstack([none, effects], "csr"))

    @cached_property
    def _random_root(self) -> tuple[Floats, Floats]:
        """For further terms of many levels: their random columns of the root of H⁻¹, and how each
        moves the main effects. The same noise is fitted with the further effects and without."""
        whole, main = self.data.layout.absorber.solver, self.data.main_layout.absorber.solver
        words = sign_words(generator(Stream.CONTROL_NOISE), len(whole.rows))
        rhs = signed_product(whole.gram_root() / np.sqrt(WIDTH), words)
        solved = whole.solve(rhs, _TOLERANCE)
        return self._reader @ solved, solved[self._main] - main.solve(rhs[self._main], _TOLERANCE)

    @cached_property
    def _orthonormal(self) -> Floats:
        """The combinations of the border's columns and the covariates that are orthonormal net of
        the effects in the cells: one for each covariate, and then one for each further effect."""
        fit, border = self.fit, self.data.border
        if not isinstance(fit.covariates, NetCovariates):
            return np.empty((0, 0))
        further = border.eliminated.root if border.width else np.empty((0, 0))
        return np.hstack(
            [fit.covariates.mix @ fit.root, np.pad(further, ((0, len(fit.kept)), (0, 0)))]
        )

    def _over_loadings(self, task: Callable[[slice, Floats], T], mix: Floats) -> list[T]:
        """`NetColumns.over_loadings`, for the effects in the cells of these combinations."""
        if not isinstance(self.fit.covariates, NetCovariates) or not mix.size:
            return []
        return self.fit.covariates.net.over_loadings(task, mix, "Weighing the controls' noise")

    @property
    def inverse(self) -> InverseInformation:
        border, mix, own = self.data.border, self._orthonormal, self._coordinates.root
        root = np.zeros((self._reader.shape[0], mix.shape[1]))
        root[: len(own), : own.shape[1]] = own
        if not self._in_cells:
            return InverseInformation(root + self._reader[:, border.at] @ mix[: border.width])

        def subtract(span: slice, block: Floats) -> None:
            root[:, span] -= (self._reader @ block)[:, : span.stop - span.start]

        self._over_loadings(subtract, mix)
        root = np.hstack([root, self._random_root[0]])
        return InverseInformation(root, self.data.layout.absorber.solver, self._reader)

    def _over_shifts(self, task: Callable[[Floats], Floats | float]) -> Floats:
        """The sum of `task` over Δ, in blocks of main effects × columns.

        Further effects count twice, since they use up as much of the residuals again, which the
        leverages of the main terms do not show.
        """
        fit, dummies, mix = self.fit, self._dummies, self._orthonormal.copy()
        mix[:, len(fit.kept) :] *= np.sqrt(2)
        if dummies.any():
            triangle = np.linalg.inv(fit.root)[:, dummies]
            mix = np.hstack([mix, mix @ np.linalg.qr(triangle)[0]])
        own = self._main if self._in_cells else slice(None)
        found = self._over_loadings(lambda _, block: task(block[own]), mix)
        if self._in_cells:
            found.append(task(np.sqrt(2) * self._random_root[1]))
        return np.array(found).sum(axis=0)

    @cached_property
    def for_components(self) -> float:
        """The largest bias of a variance or covariance of effects, in its standard errors."""
        data, layout = self.data, self.data.main_layout
        cells, solver = layout.absorber.cells, layout.absorber.solver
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
        gradients = np.hstack([form.multiply(self.fit.coefs[self._main, None]) for form in forms])
        squares = np.abs(np.einsum("ij,ij->j", gradients, solver.solve(gradients, _TOLERANCE)))
        del gradients, solver, everyone
        if data.nobs > KEEP_ROWS and not self._in_cells:
            layout.release()
        traces = self._over_shifts(lambda own: np.array(parallel_map(partial(_trace, own), forms)))
        biases = np.abs(traces)
        sigma = np.sqrt(self.fit.rss / max(self.df_resid, 1))
        return float(sigma * np.max(biases / np.maximum(2 * np.sqrt(squares), 1e-300)))

    def for_test(self, name: str, restrictions: int) -> float:
        """A bound on the bias of a test of so many restrictions on a term, in standard errors."""
        data, layout = self.data, self.data.main_layout
        cells, weights = layout.absorber.cells, layout.absorber.solver.weights
        others = [t for t in data.main_terms if t.is_intercept and t.group != data.term(name).group]

        def squares(shift: Floats) -> float:
            fitted = cells.dot(shift)
            for other in others:
                level = cells.columns[:, layout.entries[other.name].start]
                fitted -= group_mean(level, fitted, weights, cells.size)[level]
            return float(weights @ fitted**2)

        total = self._over_shifts(lambda block: sum(squares(own) for own in block.T if own.any()))
        return float(total / np.sqrt(2 * restrictions))

    def for_effects(self, name: str) -> float:
        """A bound on the noise that the controls add to any one effect, in its standard errors."""
        main = self.data.with_main_terms(self.data.endog)
        layout, normalization, term = main.layout, Normalization(main), main.term(name)

        def of_shift(shift: Floats) -> Floats:
            moved = normalization.apply(layout.to_effects(shift))[layout.columns[name]]
            return (moved - np.average(moved, weights=term.totals(None))) ** 2

        none = np.zeros(term.size)
        squares = self._over_shifts(lambda own: sum((of_shift(s) for s in own.T if s.any()), none))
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

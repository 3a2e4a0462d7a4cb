"""The plug-in, homoskedastic and leave-out estimates of quadratic forms (KSS, sections 1 to 3).

The plug-in estimate θ̂'Aθ̂ is too large by tr(A V[θ̂]) = Σ Bᵢᵢσ²ᵢ. With Z the inverse of the Gram
matrix and Ω = Σ σ²ᵢxᵢxᵢ', that is tr(A ZΩZ). The leave-out estimate subtracts it with σ̂²ᵢ from
`Units.variances`. The homoskedastic estimate subtracts σ̂² tr(AZ).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from netreg._errors import warn
from netreg._progress import step
from netreg._quantities import Kind, Quantity
from netreg._streams import Stream
from netreg._types import Floats
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._forms import QuadraticForm
from netreg.inference.leave_out._moments import FormTable
from netreg.inference.leave_out._table import COLUMNS, EstimateTable, TableRow, without_rounding
from netreg.inference.leave_out._units import Leverages, Outcome, Units
from netreg.linalg._algorithm import Algorithm
from netreg.linalg.iterative._iterative import TIGHT
from netreg.linalg.matrices._blocks import product
from netreg.linalg.randomized._signs import sign_words, signed_product
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import one_blas_thread, parallel_map, spans

MAX_DRAWS = 20_000
# Enough batches to trust their spread, before it decides how many more are needed for `rtol`.
PILOT_BATCHES = 8
_DRAW_TOLERANCE = 1e-4


def padded(theta: Floats, size: int) -> Floats:
    """Columns of changes in the first parameters, with zeros for the rest."""
    return np.pad(theta, ((0, size - len(theta)), (0, 0)))


def means_by_pair(
    forms: Sequence[QuadraticForm], units: Units, tolerance: float
) -> Iterator[tuple[int, sparse.csc_array, Floats]]:
    """What the remote products add to B = XZAZX', a few products at a time.

    The product of the means l'θ and r'θ adds the outer product of XZl and XZr.

    Yields
    ------
    number
        That of a form in `forms`.
    totals : (forms of the family, products)
    blocks : (pairs, products)
    """
    size = units.solver.size
    blocks = [(number, block) for number, form in enumerate(forms) for block in form.means(size)]

    def solved(span: slice, means: sparse.csr_array) -> Floats:
        rhs = np.ascontiguousarray(means[span][:, :size].toarray().T)
        return product(units.design, units.solve(rhs, tolerance))

    for span in spans(max((block.left.shape[0] for _, block in blocks), default=0), WIDTH):
        current = [(number, block) for number, block in blocks if block.left.shape[0] > span.start]
        distinct = {id(m): m for _, block in current for m in (block.left, block.right)}
        threads = 1 if units.random is None else None  # an exact solve is on all cores already
        found = parallel_map(partial(solved, span), list(distinct.values()), threads=threads)
        images = dict(zip(distinct, found))
        for number, block in current:
            outer = units.clusters.outer(images[id(block.left)], images[id(block.right)])
            yield number, block.totals[:, span], outer


def covariates_by_pair(form: QuadraticForm, units: Units, n_parameters: int) -> Floats:
    """What covariates in the design add to B by pair, for a single form.

    An error δ in their coefficients moves θ by Uδ, where U stacks −Γ on the identity. So B gains
    HQ' + QH', with H = XZ(AU) + Q(U'AU)/2.
    """
    moves = padded(np.vstack([-units.loadings, np.eye(units.basis.shape[1])]), n_parameters)
    image = form.multiply(moves)
    return units.through_covariates(image[: units.solver.size], moves.T @ image)


class Traces:
    """tr(AZ) and tr(A ZΩZ) for several families of forms.

    A family with few means is *solved*: its local part is read from the entries of Z and ZΩZ on the
    pattern, and each mean takes a solve. A family with many means is *drawn*: for u of covariance Z
    and t = ZΩu, the two traces are the expectations of u'Au and u'At.

    Under random projection, each batch pairs fresh draws for the traces with one jackknife
    pseudo-value of Ω. Their mean is then free of the second-order bias of 1/(1 − P̂), and their
    spread measures the simulation error of the leverages and of the traces together.

    Each of the `pairs` of outcomes has its own Ω, and they share all other work.
    """

    def __init__(
        self,
        forms: Sequence[QuadraticForm],
        units: Units,
        algorithm: Algorithm,
        pairs: Sequence[tuple[Outcome, Outcome]],
    ) -> None:
        self._forms, self._units, self._algorithm, self._pairs = forms, units, algorithm, pairs
        solver, k = units.solver, units.basis.shape[1]
        self._n_parameters, ends = solver.size + k + 1, np.cumsum([0, *(f.size for f in forms)])
        self._places, self._size = list(map(slice, ends, ends[1:])), int(ends[-1])
        self._biased = [at for at, f in enumerate(forms) if f.is_quadratic_in(solver.size + k)]
        self._solved = [
            at for at in self._biased if algorithm.solves_each(forms[at].n_means, solver)
        ]
        self._drawn = [at for at in self._biased if at not in self._solved]
        readers = parallel_map(lambda at: forms[at].on_pattern(solver.pattern), self._solved)
        self._readers = dict(zip(self._solved, readers))

    def _local(self, *on_pattern: Floats) -> Floats:
        found = np.zeros((1 + len(self._pairs), self._size))
        for row, own in zip(found, on_pattern):
            for at, reader in self._readers.items():
                row[self._places[at]] = reader @ own
        return found

    def _variances(self, hat: Floats) -> list[Floats]:
        return [self._units.variances(*pair, hat) for pair in self._pairs]

    def _add_drawn(self, found: Floats, variances: list[Floats], batch: int) -> None:
        units, words = self._units, self._algorithm.rng(Stream.GROUP_BIAS, batch)
        root, solve = self._root, partial(units.solve, tolerance=_DRAW_TOLERANCE)
        u = solve(signed_product(root, sign_words(words, root.shape[1])))
        for row, own in enumerate(variances, 1):
            t = solve(units.sums(product(units.clusters.matrix(own), product(units.design, u))))
            both = padded(u, self._n_parameters), padded(t, self._n_parameters)
            for at in self._drawn:
                found[[0, row], self._places[at]] = self._forms[at].evaluate(*both).mean(axis=2)

    def run(self, leverages: Leverages) -> Floats:
        """Batches × traces × forms. The traces are tr(AZ), and then that with each pair's Ω. An
        exact result is one batch."""
        units, random, pooled = self._units, self._units.random, self._variances(leverages.hat)
        # Each batch's pseudo-values, less the pooled ones, in single precision and in these units.
        sizes = [np.abs(own).max() or 1.0 for own in pooled]
        gaps: dict[int, list[Floats]] = {}
        if self._drawn:
            self._root = units.solver.gram_root()
        if random is None:
            inverse = units.solver.exact()
            exact = self._local(inverse.selected, *map(inverse.sandwich, map(units.meat, pooled)))
        batches = leverages.batches if random or not self._drawn else self._algorithm.batches

        def one_batch(k: int) -> Floats:
            variances = pooled
            if random is None:
                found = exact.copy()
            else:
                variances, gaps[k] = self._variances(units.hat_without(leverages, k)), []
                for own, mean, size in zip(variances, pooled, sizes):
                    own -= mean
                    own *= 1 - len(batches)
                    gaps[k].append((own / size).astype(np.float32))
                    own += mean
                found = self._local()
                if self._solved:
                    meats = list(map(units.meat, variances))
                    found = self._local(*random.sandwiches(meats, batches[k]))
            if self._drawn:
                self._add_drawn(found, variances, batches[k])
            return found

        threads = self._algorithm.executor.threads
        found = np.array(parallel_map(one_batch, range(len(batches)), "Traces", threads))

        def add(at: int, totals: Any, blocks: Floats) -> None:
            """Σ Bᵢᵢ and Σ Bᵢᵢσ̂²ᵢ, for parts of B that are given by pair."""
            own = found[:, :, self._places[at]]
            if totals.shape[0] < totals.shape[1]:  # so that each batch passes over fewer columns
                totals, blocks = np.eye(totals.shape[0]), blocks @ totals.T.toarray()
            diagonal = blocks if units.clusters.are_single else blocks[units.clusters.diagonal]
            own[:, 0] += totals @ diagonal.sum(axis=0)
            for j, (mean, size) in enumerate(zip(pooled, sizes)):
                own[:, 1 + j] += totals @ (mean @ blocks)
                for k, gap in gaps.items():
                    own[k, 1 + j] += totals @ (size * np.einsum("i,ij->j", gap[j], blocks))

        solved = [self._forms[at] for at in self._solved]
        for number, totals, blocks in means_by_pair(solved, units, TIGHT):
            add(self._solved[number], totals, blocks)
        if units.basis.shape[1]:
            single = [at for at in self._biased if self._forms[at].size == 1]

            def add_single(at: int) -> None:
                blocks = covariates_by_pair(self._forms[at], units, self._n_parameters)
                add(at, np.ones((1, 1)), blocks[:, None])

            with one_blas_thread:
                parallel_map(add_single, single, "Covariates")
            if families := [at for at in self._biased if at not in single]:
                shifts = (sum(gap[j] for gap in gaps.values()) for j in range(len(pooled)))
                means = [
                    own + s * shift / len(batches) for own, s, shift in zip(pooled, sizes, shifts)
                ]
                self._add_covariates(found, families, means)
        return found

    def _add_covariates(self, found: Floats, families: list[int], variances: list[Floats]) -> None:
        """For families of many forms, covariates add to V[θ̂] the symmetric part of U T', where U
        is as in `covariates_by_pair` and T = 2ZX'ΣQ + U Q'ΣQ."""
        units, size = self._units, self._n_parameters
        moves = padded(np.vstack([-units.loadings, np.eye(units.basis.shape[1])]), size)
        for row, own in enumerate(variances, 1):
            image = units.clusters.matrix(own) @ units.basis
            other = padded(2 * units.solve(units.sums(image)), size) + moves @ (
                units.basis.T @ image
            )
            for at in families:
                white, left_out = self._forms[at].evaluate(moves, other).sum(axis=2)
                found[:, 0, self._places[at]] += white / len(variances)
                found[:, row, self._places[at]] += left_out


@dataclass(frozen=True)
class Estimates:
    """The estimates of a table's moments.

    Attributes
    ----------
    rows
    values
        For each moment, forms × the three estimators.
    deviations
        For each moment, forms × batches: how far each batch's leave-out estimate is from the mean.
    draws
        Zero if no figure took any.
    largest_leverage
    """

    rows: list[TableRow]
    values: dict[Any, Floats]
    deviations: dict[Any, Floats]
    draws: int
    largest_leverage: float

    def column(self, at: int) -> dict[Any, Floats]:
        return {key: values[:, at] for key, values in self.values.items()}

    def of_row(self, row: TableRow) -> Floats:
        """Figures × the three estimators."""
        columns = [row.value(self.column(at), self.column(0)) for at in range(3)]
        return np.column_stack(np.broadcast_arrays(*columns))

    def slopes(self, row: TableRow) -> dict[Any, Floats]:
        """The derivatives of the leave-out figures in each of the moments."""
        return row.slopes(self.column(2), self.column(0))

    def mc_error(self, row: TableRow) -> Floats:
        """The simulation error of each leave-out figure, by the delta method."""
        value, slopes = self.of_row(row)[:, 2], self.slopes(row)
        if not (self.draws and slopes):
            return 0 * value
        changes = np.sum([s[:, None] * self.deviations[key] for key, s in slopes.items()], axis=0)
        n = changes.shape[1]
        return without_rounding(np.sqrt(np.sum(changes**2, axis=1) / (n * (n - 1))), value)

    @property
    def table(self) -> EstimateTable:
        """For rows that have one figure each."""
        values = np.vstack(list(map(self.of_row, self.rows)))
        errors = np.concatenate(list(map(self.mc_error, self.rows)))
        return EstimateTable(
            [row.quantity for row in self.rows], COLUMNS, values, errors, self.draws
        )


def _relative_error(table: EstimateTable) -> float:
    """The largest simulation error of the effects' rows, against their variances."""
    value, ratios = dict(zip(table.rows, np.abs(table.values[:, -1]))), [0.0]
    for row, error in zip(table.rows, table.mc_error):
        if row.kind in (Kind.VARIANCE, Kind.COVARIANCE) and error > 0 and row.is_of_effects:
            size = np.sqrt(value[Quantity.var(row.names[0])] * value[Quantity.var(row.names[-1])])
            ratios.append(error / size if size > 0 else np.inf)
    return max(ratios)


def _from_traces(
    design: LeaveOutDesign, table: FormTable, units: Units, batches: Floats
) -> Estimates:
    """`batches` has the two traces of the design's outcome, as `Traces.run` gives them."""
    theta, values, deviations = design.theta if table.theta is None else table.theta, {}, {}
    ends = np.cumsum([moment.form.size for moment in table.moments.values()])[:-1]
    # A worker's effect leaves with the worker, so only the other terms then have an estimate.
    gone = {term.group for term in design.data.sides} - {design.data.focal.group}
    staying = {term.name for term in design.data.terms if term.group not in gone}
    for (key, moment), bias in zip(table.moments.items(), np.split(batches, ends, axis=2)):
        plugin, (white, left_out) = moment.form.at(theta), bias.mean(axis=0)
        white = np.where(white == 0, 0.0, white * design.error_variance)
        values[key] = np.column_stack([plugin, plugin - white, plugin - left_out])
        values[key] += moment.within_units(design)
        deviations[key] = left_out[:, None] - bias[:, 1].T
        if design.has_focal_only and not moment.terms <= staying:
            values[key][:, 2] = deviations[key][:] = np.nan
    draws = WIDTH * len(batches) if len(batches) > 1 else 0
    return Estimates(table.rows, values, deviations, draws, design.largest_leverage(units))


def _traces(
    designs: Sequence[LeaveOutDesign], table: FormTable, algorithm: Algorithm
) -> tuple[Units, Traces]:
    units = designs[0].units(algorithm, table.extra)
    forms = [moment.form for moment in table.moments.values()]
    return units, Traces(forms, units, algorithm, [(own.outcome, own.outcome) for own in designs])


@step("Correcting the bias")
def estimate_each(
    designs: Sequence[LeaveOutDesign], table: FormTable, algorithm: Algorithm
) -> list[Estimates]:
    """`estimate`, for designs that differ only in their outcomes."""
    units, traces = _traces(designs, table, algorithm)
    batches = traces.run(units.leverages)
    return [_from_traces(own, table, units, batches[:, [0, k]]) for k, own in enumerate(designs, 1)]


@step("Correcting the bias")
def estimate(
    design: LeaveOutDesign, table: FormTable, algorithm: Algorithm, rtol: float | None = None
) -> Estimates:
    """Estimate every moment of a table in the three ways.

    Parameters
    ----------
    design, table
    algorithm
    rtol
        If given, further batches are drawn until the simulation error is this share of each
        variance. The algorithm's own batches come first.
    """
    units, traces = _traces([design], table, algorithm)
    estimates = partial(_from_traces, design, table, units)
    found = estimates(batches := traces.run(units.leverages))
    while rtol is not None and (error := _relative_error(found.table)) > rtol:
        if found.draws >= MAX_DRAWS:
            warn(
                f"After {found.draws:,} draws the relative error is {error:.1e}, short of "
                f"rtol={rtol:g}. Use algorithm='exact', or a larger rtol."
            )
            break
        done = len(batches)
        more = int(
            np.clip(1.1 * done * (error / rtol) ** 2 - done, PILOT_BATCHES, 4 * PILOT_BATCHES)
        )
        batches = np.vstack([batches, traces.run(units.find_leverages(range(done, done + more)))])
        found = estimates(batches)
    return found

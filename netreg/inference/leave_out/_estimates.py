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
    """

    def __init__(
        self,
        forms: Sequence[QuadraticForm],
        units: Units,
        algorithm: Algorithm,
        outcomes: tuple[Outcome, Outcome],
    ) -> None:
        self._forms, self._units, self._algorithm, self._outcomes = (
            forms,
            units,
            algorithm,
            outcomes,
        )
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

    def _local(self, inverse: Floats, sandwich: Floats) -> Floats:
        found = np.zeros((2, self._size))
        for at, reader in self._readers.items():
            found[:, self._places[at]] = reader @ inverse, reader @ sandwich
        return found

    def _add_drawn(self, found: Floats, variances: Floats, batch: int) -> None:
        units, words = self._units, self._algorithm.rng(Stream.GROUP_BIAS, batch)
        root, solve = self._root, partial(units.solve, tolerance=_DRAW_TOLERANCE)
        u = solve(signed_product(root, sign_words(words, root.shape[1])))
        t = solve(units.sums(product(units.clusters.matrix(variances), product(units.design, u))))
        u, t = padded(u, self._n_parameters), padded(t, self._n_parameters)
        for at in self._drawn:
            found[:, self._places[at]] = self._forms[at].evaluate(u, t).mean(axis=2)

    def run(self, leverages: Leverages) -> Floats:
        """The two traces, as an array of batches × 2 × forms. An exact result is one batch."""
        units, random = self._units, self._units.random
        pooled = units.variances(*self._outcomes, leverages.hat)
        # Each batch's pseudo-values, less the pooled ones, in single precision and in this unit.
        unit, gaps = np.abs(pooled).max() or 1.0, {}
        if self._drawn:
            self._root = units.solver.gram_root()
        if random is None:
            inverse = units.solver.exact()
            exact = self._local(inverse.selected, inverse.sandwich(units.meat(pooled)))
        batches = leverages.batches if random or not self._drawn else self._algorithm.batches

        def one_batch(k: int) -> Floats:
            variances = pooled
            if random is None:
                found = exact.copy()
            else:
                variances = pooled - units.variances(
                    *self._outcomes, units.hat_without(leverages, k)
                )
                variances *= len(batches) - 1
                gaps[k] = (variances / unit).astype(np.float32)
                variances += pooled
                found = np.zeros((2, self._size))
                if self._solved:
                    found = self._local(*random.sandwich(units.meat(variances), batches[k]))
            if self._drawn:
                self._add_drawn(found, variances, batches[k])
            return found

        threads = self._algorithm.executor.threads
        found = np.array(parallel_map(one_batch, range(len(batches)), "Traces", threads))

        def add(at: int, totals: Any, blocks: Floats) -> None:
            """Σ Bᵢᵢ and Σ Bᵢᵢσ̂²ᵢ, for parts of B that are given by pair."""
            own = found[:, :, self._places[at]]
            diagonal = blocks if units.clusters.are_single else blocks[units.clusters.diagonal]
            own[:, 0] += totals @ diagonal.sum(axis=0)
            own[:, 1] += totals @ (pooled @ blocks)
            for k, gap in gaps.items():
                own[k, 1] += totals @ (unit * np.einsum("i,ij->j", gap, blocks))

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
                mean = pooled + unit * sum(gaps.values()) / len(batches)
                self._add_covariates(found, families, mean)
        return found

    def _add_covariates(self, found: Floats, families: list[int], variances: Floats) -> None:
        """For families of many forms, covariates add to V[θ̂] the symmetric part of U T', where U
        is as in `covariates_by_pair` and T = 2ZX'ΣQ + U Q'ΣQ."""
        units, size = self._units, self._n_parameters
        moves = padded(np.vstack([-units.loadings, np.eye(units.basis.shape[1])]), size)
        image = units.clusters.matrix(variances) @ units.basis
        other = padded(2 * units.solve(units.sums(image)), size) + moves @ (units.basis.T @ image)
        for at in families:
            found[:, :, self._places[at]] += self._forms[at].evaluate(moves, other).sum(axis=2)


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

    def mc_error(self, row: TableRow) -> Floats:
        """The simulation error of each leave-out figure, by the delta method."""
        value, slopes = self.of_row(row)[:, 2], row.slopes(self.column(2))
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
    units, moments = design.units(algorithm, table.extra), table.moments
    theta = design.theta if table.theta is None else table.theta
    forms = [moment.form for moment in moments.values()]
    traces = Traces(forms, units, algorithm, (design.outcome, design.outcome))
    plugin = [form.at(theta) for form in forms]
    ends = np.cumsum([form.size for form in forms])[:-1]
    # A worker's effect leaves with the worker, so only the other side then has an estimate.
    focal = {term.name for term in design.data.main_terms if term.group == design.data.focal.group}

    def estimates(batches: Floats) -> Estimates:
        values, deviations = {}, {}
        for (key, moment), own, bias in zip(
            moments.items(), plugin, np.split(batches, ends, axis=2)
        ):
            white, left_out = bias.mean(axis=0)
            white = np.where(white == 0, 0.0, white * design.error_variance)
            values[key] = np.column_stack([own, own - white, own - left_out])
            values[key] += moment.within_units(design)
            deviations[key] = left_out[:, None] - bias[:, 1].T
            if design.has_focal_only and not moment.terms <= focal:
                values[key][:, 2] = deviations[key][:] = np.nan
        draws = WIDTH * len(batches) if len(batches) > 1 else 0
        return Estimates(table.rows, values, deviations, draws, design.largest_leverage(units))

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

"""Set a fit up for inference on quadratic forms: its units, its noise, and the matrix of a form."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from netreg._types import Bools, Floats, Ints
from netreg.design._coded_rows import CodedRows
from netreg.design._selection import matches_of, mobility_of
from netreg.graph._pruning import Mobility
from netreg.inference.leave_out._cluster_noise import ClusterNoise, Clusters
from netreg.inference.leave_out._design import LeaveOutDesign, cluster_labels, moving_cells, set_up
from netreg.inference.leave_out._forms import QuadraticForm, Traces
from netreg.inference.leave_out_se._form_variance import ResidualNoise
from netreg.inference.leave_out_se._split_sample import SplitNoise, Splits
from netreg.inference.leave_out_se._unit_system import FormMatrix, Outcome, UnitSystem
from netreg.inference.regression._least_squares import LeastSquares
from netreg.linalg._grouping import compact, group_mean, group_sum
from netreg.linalg._projection import Algorithm
from netreg.linalg._solver import Solver

# Beyond this many pairs of overlapping paths, Lemma 5 would not fit in memory.
_MAX_PAIRS = 6e7


class Sampling:
    """The independent units of a leave-out sample: movers' matches first, if they stand for their
    rows, and then the other rows in an order that does not depend on the input's."""

    def __init__(
        self,
        data: CodedRows,
        fit: LeastSquares,
        level: str,
        joint: bool,
        algorithm: Algorithm,
        extra: tuple[Ints, Ints] | None = None,
    ) -> None:
        self.data, self.level = data, level
        self.design: LeaveOutDesign = set_up(data, fit, joint)
        absorber, border = self.design.layout.absorber, self.design.border
        plain = absorber.signs is not None and border is None
        merged = np.zeros(len(absorber.cells), bool)
        if plain and data.edge is None:
            merged = moving_cells(self.design.layout, data.sides[0].name)
            self._splittable = self._links_are_units(merged)
            merged &= self._splittable or level != "observation"
        else:
            self._splittable = plain
        alone = np.flatnonzero(~merged[absorber.cell])
        keys = [data.endog, *data.exog.T] + ([] if data.weights is None else [data.weights])
        alone = alone[np.lexsort([key[alone] for key in (*keys, absorber.cell)])]
        # Left in order of their outcomes, parallel edges would be paired with the closest errors.
        shuffle = np.random.default_rng(0).random(len(alone))
        alone = alone[np.lexsort([shuffle, absorber.cell[alone]])]
        self.n_merged = int(merged.sum())
        self.unit: Ints = (np.cumsum(merged, dtype=np.int32) - np.int32(1))[absorber.cell]
        self.unit[alone] = self.n_merged + np.arange(len(alone))
        self.cell = np.concatenate([np.flatnonzero(merged), absorber.cell[alone]])
        self.weight = group_sum(self.unit, data.weights, len(self.cell))

        label = np.arange(len(self.cell))
        if level != "observation" and not (self._splittable or (plain and level == "match")):
            label[self.unit] = cluster_labels(data, level)
        rows = absorber.cells.take(self.cell)
        clusters = Clusters.of(compact(label, int(label.max()) + 1)[0], rows.columns.shape[1])
        solver = absorber.solver
        if extra is not None or len(clusters.left) > len(rows):
            wanted = [clusters.entries(rows)] + ([] if extra is None else [extra])
            first, second = map(np.concatenate, zip(*wanted))
            solver = Solver(solver.rows, solver.weights, solver.signs, (first, second))
        basis = None if border is None else border.basis[alone]
        within = level == "worker" and not self._splittable
        means = self._means(self.design.outcome), self._means(fit.resid)
        noise = ClusterNoise.of(solver.pattern, clusters, rows, self.weight, *means, basis, within)
        self.cluster_noise = noise
        self.system = UnitSystem(solver, noise, algorithm)
        self.outcome = Outcome(noise.outcome, np.zeros(len(rows)), noise.resid)
        if not data.absorbs_intercept:
            self.outcome = self.uncentred(
                self.design.layout.absorber.fitted(self.design.coefs) + fit.resid
                if border is None
                else data.endog
            )

    def _links_are_units(self, moving: Bools) -> bool:
        """Whether leaving out a mover's match is what the chosen level does."""
        absorber = self.design.layout.absorber
        if self.level == "observation":
            return int(moving[absorber.cell].sum()) == int(moving.sum())
        return self.level == "match" or int(moving.sum()) == 2 * len(
            np.unique(absorber.cells.columns[moving, 0])
        )

    def _means(self, values: Floats) -> Floats:
        return group_mean(self.unit, values, self.data.weights, len(self.cell))

    def by_unit(self, columns: Floats) -> Floats:
        """Columns by row, in weighted units."""
        return np.column_stack(list(map(self._means, columns.T))) * np.sqrt(self.weight)[:, None]

    def uncentred(self, values: Floats) -> Outcome:
        """The outcome at its own level, for forms that a constant would change."""
        means, root = self._means(values), np.sqrt(self.weight)
        return replace(
            self.outcome,
            values=means * root,
            constant=np.average(means, weights=self.weight) * root,
        )

    @cached_property
    def splits(self) -> Splits | None:
        """None for a design with no paths to split by."""
        data, n = self.data, len(self.cell)
        if not self._splittable:
            return None
        if data.edge is None:
            splits = Splits.of(
                mobility_of(data, matches_of(data)), self.weight[: self.n_merged], False, n
            )
        else:
            destination, origin = self.design.layout.absorber.cells.columns[self.cell].T
            splits = Splits.of(
                Mobility.of_edges(origin, destination, data.focal.size), self.weight, True, n
            )
        return splits if splits.n_pairs_bound <= _MAX_PAIRS else None

    def noise_of(self, outcome: Outcome) -> SplitNoise | ResidualNoise:
        if self.splits is None:
            return ResidualNoise(self.system, self.system.standardize @ outcome.resid)
        return SplitNoise(self.system, self.splits, outcome)

    @cached_property
    def noise(self) -> SplitNoise | ResidualNoise:
        return self.noise_of(self.outcome)

    @property
    def no_split_share(self) -> float:
        """The share of movers (or edges) without two disjoint paths."""
        return 1.0 if self.splits is None else float(1 - self.splits.has_split.mean())

    def matrix(self, form: QuadraticForm) -> FormMatrix:
        system, border = self.system, self.design.border
        design, basis, clusters = system.design, system.basis, system.clusters
        traces = Traces(system.solver.pattern, [form], system.solve, border)
        left, right = (design @ centre for centre in traces.centres[0])
        blocks = system.sandwich(form.values.full())
        blocks -= (
            left[clusters.left] * right[clusters.right]
            + right[clusters.left] * left[clusters.right]
        ) / 2
        multiply = form.operator(system.solver.pattern)
        if border is None:
            return FormMatrix(system, lambda x, solved: (multiply(solved), 0.0), blocks)
        moved, inner = traces.borders[0]
        half = (
            design @ moved + basis @ inner / 2
        )  # the covariates add half @ basis' and its transpose
        for a, b in ((clusters.left, clusters.right), (clusters.right, clusters.left)):
            blocks += np.einsum("ij,ij->i", half[a], basis[b])
        return FormMatrix(
            system,
            lambda x, solved: (multiply(solved), half @ (basis.T @ x) + basis @ (half.T @ x)),
            blocks,
        )

"""Set a fit up for inference: its units, its noise, and the matrix of a form."""

from functools import partial

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._errors import InputError, TooLargeError
from netreg._types import Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._jobs import Jobs
from netreg.design.selection._selection import matches_of, mobility_of
from netreg.graph._paths import lack_second_path
from netreg.graph._pruning import Mobility
from netreg.inference.leave_out._bias import Saturated
from netreg.inference.leave_out._cluster_noise import ClusterNoise, Clusters
from netreg.inference.leave_out._design import LeaveOutDesign, cluster_labels, moving_cells, set_up
from netreg.inference.leave_out._error_model import (
    ErrorModel,
    Gauge,
    Refits,
    Settled,
    component_gauge,
)
from netreg.inference.leave_out._forms import QuadraticForm, Traces
from netreg.inference.leave_out._merged import MergedStayers
from netreg.inference.leave_out_se._form_variance import ResidualNoise
from netreg.inference.leave_out_se._merged_variances import with_merged_stayers
from netreg.inference.leave_out_se._split_sample import SplitNoise, Splits
from netreg.inference.leave_out_se._unit_system import (
    FormMatrix,
    Outcome,
    UnitSystem,
    bordered_matrix,
)
from netreg.inference.leave_out_se._variance_model import UnitFacts, VarianceDesign, Variances
from netreg.inference.regression._least_squares import LeastSquares
from netreg.linalg._solver import Solver
from netreg.linalg.matrices._grouping import compact, group_mean, group_order, group_sum
from netreg.linalg.runtime._tasks import Executor

# Beyond this many pairs of overlapping paths, Lemma 5 would not fit in memory.
_MAX_PAIRS = 6e7
_KEPT_ROWS = 2_000_000


def _consecutive(label: Ints) -> Ints:
    return compact(label, int(label.max()) + 1)[0]


class Sampling:
    """The units of a sample: movers' matches first, if they stand for their rows, and then the
    other rows in an order that does not depend on the input's.

    `extra` are entries of the inverse that a form needs besides those of the design. If the rows
    stand for more, `merged` has what they lack.
    """

    def __init__(
        self,
        data: CodedRows,
        fit: LeastSquares,
        errors: ErrorModel,
        joint: bool,
        extra: tuple[Ints, Ints] | None = None,
        merged: MergedStayers | None = None,
    ) -> None:
        self.merged = merged
        self.data, self.fit, self.level, self.joint = data, fit, errors.level, joint
        self._algorithm, self.design = errors.algorithm, set_up(data, fit, joint)
        absorber = self.design.layout.absorber
        self._is_plain = absorber.signs is not None and self.design.border is None
        whole = np.zeros(len(absorber.cells), bool)
        if self._is_plain and data.edge is None:
            whole = moving_cells(self.design.layout, data.sides[0].name)
            whole &= self.level != "observation" or whole[absorber.cell].sum() == whole.sum()
        alone = np.flatnonzero(~whole[absorber.cell])
        keys = [data.endog, *data.exog.T] + ([] if data.weights is None else [data.weights])
        cell, n_cells = absorber.cell[alone], len(absorber.cells)
        order = group_order(cell, n_cells, np.lexsort([key[alone] for key in keys]))[0]
        # Left in order of their outcomes, parallel edges would be paired with the closest errors.
        shuffle = np.random.default_rng(0).random(len(alone))
        alone = alone[order[group_order(cell[order], n_cells, np.argsort(shuffle))[0]]]
        self.n_merged = int(whole.sum())
        self.unit: Ints = (np.cumsum(whole, dtype=np.int32) - np.int32(1))[absorber.cell]
        self.unit[alone] = self.n_merged + np.arange(len(alone))
        self.row = np.empty(self.n_merged + len(alone), np.int64)  # one of each unit
        self.row[self.unit] = np.arange(data.nobs)
        self.weight = group_sum(self.unit, data.weights, len(self.row))
        # To leave out a mover with two matches is to leave out either.
        self._within = self.level == "worker" and not self._has_links
        label: Ints = np.arange(len(self.row))
        if self._within or self.level == "match":
            label = _consecutive(cluster_labels(data, self.level)[self.row])
        self._clusters = Clusters.of(label, absorber.cells.columns.shape[1])
        self.cluster_noise, self.system = self.system_of(self.design, extra)
        self.outcome = self.outcome_of(data, self.design)

    @classmethod
    def on(
        cls, settled: Settled, errors: ErrorModel, extra: tuple[Ints, Ints] | None = None
    ) -> "Sampling":
        """Unless it is large, all calls with the same `errors` share it."""
        build = partial(
            cls, settled.data, settled.fit, errors, settled.joint, extra, settled.merged
        )
        if settled.data.nobs > _KEPT_ROWS or extra is not None:
            return build()
        data, algorithm = settled.data, errors.algorithm
        solver = (data.layout if settled.joint else data.main_layout).absorber.solver
        where = None if type(algorithm.executor) is Executor else algorithm.executor
        return settled.shared(
            (errors.level, algorithm.is_exact(solver), algorithm.batches, algorithm.seed, where),
            build,
        )

    @classmethod
    def settled(
        cls, refits: Refits, errors: ErrorModel, gauge: Gauge = component_gauge
    ) -> "Sampling":
        """On the rows that can be left out."""
        return errors.settle(
            refits, lambda fitted, joint: cls(*fitted[0], errors, joint).checked(), gauge
        )

    def checked(self) -> "Sampling":
        if self.system.saturated.any():
            raise Saturated(self.system.saturated[self.unit])
        return self

    def system_of(
        self, design: LeaveOutDesign, extra: tuple[Ints, Ints] | None = None
    ) -> tuple[ClusterNoise, UnitSystem]:
        """Our units in this design, which must not tell apart the rows of any."""
        absorber, clusters = design.layout.absorber, self._clusters
        rows, solver = absorber.cells.take(absorber.cell[self.row]), absorber.solver
        if extra is not None or len(clusters.left) > len(rows):
            wanted = [clusters.entries(rows)] + ([] if extra is None else [extra])
            first, second = map(np.concatenate, zip(*wanted))
            solver = Solver(solver.rows, solver.weights, solver.signs, (first, second))
        basis = None if design.border is None else design.border.basis[self.row]
        means = self._means(design.outcome), self._means(design.resid)
        noise = ClusterNoise.of(
            solver.pattern, clusters, rows, self.weight, *means, basis, self._within
        )
        return noise, UnitSystem(solver, noise, self._algorithm)

    def outcome_of(self, data: CodedRows, design: LeaveOutDesign) -> Outcome:
        """For our own rows, with any outcome."""
        root, values = np.sqrt(self.weight), self._means(design.outcome)
        resid = self._means(design.resid) * root
        if self._within:
            label = self._clusters.label
            values = values - group_mean(label, values, self.weight, int(label.max()) + 1)[label]
        centred = Outcome(values * root, np.zeros(len(root)), resid)
        terms = data.terms if self.joint else data.main_terms
        if any(term.is_intercept for term in terms) or (
            self.joint and "Intercept" in data.exog_names
        ):
            return centred
        whole = (
            data.endog if self.joint else design.layout.absorber.fitted(design.coefs) + design.resid
        )
        return self.uncentred(whole, resid)

    @cached_property
    def _has_links(self) -> bool:
        """Whether the units are edges, or matches of which each mover has two."""
        if not self._is_plain or self.data.edge is not None:
            return self._is_plain
        workers = self.data.sides[0].codes[self.row[: self.n_merged]]
        return 0 < self.n_merged == 2 * len(np.unique(workers))

    def _means(self, values: Floats) -> Floats:
        return group_mean(self.unit, values, self.data.weights, len(self.row))

    def by_unit(self, columns: Floats) -> Floats:
        """Columns by row, in weighted units."""
        return np.column_stack(list(map(self._means, columns.T))) * np.sqrt(self.weight)[:, None]

    def uncentred(self, values: Floats, resid: Floats) -> Outcome:
        """The outcome at its own level, for forms that a constant would change."""
        means, root = self._means(values), np.sqrt(self.weight)
        return Outcome(means * root, np.average(means, weights=self.weight) * root, resid)

    def within_units(self, columns: Floats) -> Floats:
        """The covariance of the part of H'Wε, for H by row, that the units' means do not carry."""
        data = self.data
        if len(self.row) == data.nobs:
            return np.zeros((columns.shape[1],) * 2)
        weighted, label = (
            data.layout.absorber.weighted(self.fit.resid),
            self._clusters.label[self.unit],
        )
        parts = ((column - self._means(column)[self.unit]) * weighted for column in columns.T)
        scores = np.array([group_sum(label, part, len(self.row)) for part in parts])
        return scores @ scores.T

    @cached_property
    def facts(self) -> UnitFacts:
        data, n, focal = self.data, len(self.row), self.data.focal
        ends = [focal.codes[self.row]] + ([] if focal.origin is None else [focal.origin[self.row]])
        at = np.tile(np.arange(n), len(ends)), np.concatenate(ends)
        levels = sparse.csr_array((np.full(len(at[0]), 1 / len(ends)), at), (n, focal.size))
        rows = focal.totals(None) if self.merged is None else self.merged.rows
        log_size = levels @ np.log(np.maximum(rows, 1))
        job: Ints = np.arange(n)
        linked, absorbed, visible = np.ones(n, bool), np.zeros(n, bool), np.ones(n)
        if len(data.sides) == 2:
            jobs, worker = Jobs.of(data), data.sides[0].codes[self.row]
            match, linked = jobs.matches.of_row[self.row], jobs.matches.is_mover[worker]
            if self.level != "observation":
                job, absorbed = jobs.of_match[match], ~jobs.is_mover[worker]
            own = group_sum(match, self.weight, len(jobs.of_match))[match]
            visible = 1 - own / group_sum(worker, self.weight, len(jobs.is_mover))[worker]
        row_weight = np.ones(n) if data.weights is None else self._means(data.weights)
        return UnitFacts(self.weight, row_weight, job, linked, absorbed, log_size, levels, visible)

    @cached_property
    def variance_design(self) -> VarianceDesign:
        return VarianceDesign(self.system, self.facts)

    @cached_property
    def variances(self) -> Variances:
        found = self.variance_design.fit(self.outcome.resid)
        return found if self.merged is None else with_merged_stayers(found, self.merged)

    @property
    def noise(self) -> ResidualNoise | Variances:
        if self._within:
            return ResidualNoise(self.system, self.system.standardize @ self.outcome.resid)
        return self.variances

    def _graph(self) -> Mobility | None:
        data = self.data
        if data.edge is not None:
            first, second = (end[self.row] for end in data.edge.ends)
            return Mobility.of_edges(first, second, data.focal.size)
        return mobility_of(data, matches_of(data)) if len(data.sides) == 2 else None

    @cached_property
    def no_split_share(self) -> float:
        """The share of movers (or edges) without two disjoint paths."""
        graph = self._graph()
        return 1.0 if graph is None else float(lack_second_path(graph).mean())

    @cached_property
    def splits(self) -> Splits:
        graph, n = self._graph(), len(self.row)
        if graph is None or not self._has_links or len(self._clusters.left) > n:
            raise InputError(
                "errors='split_sample' is defined for edges, and for movers with two matches each, "
                "with no slopes and with controls='partial'. Use errors='model'."
            )
        is_edges = self.data.edge is not None
        splits = Splits.of(
            graph, self.weight if is_edges else self.weight[: self.n_merged], is_edges, n
        )
        if splits.n_pairs_bound > _MAX_PAIRS:
            raise TooLargeError(
                "The paths overlap in too many pairs for Lemma 5. Use errors='model'."
            )
        return splits

    @cached_property
    def split_noise(self) -> SplitNoise:
        return SplitNoise(self.system, self.splits, self.outcome)

    def matrix(self, form: QuadraticForm) -> FormMatrix:
        system, border = self.system, self.design.border
        traces = Traces(system.solver.pattern, [form], system.solve, border)
        blocks = system.sandwich(form.values.full())
        blocks -= system.paired(*(system.design @ centre[:, None] for centre in traces.centres[0]))
        multiply = form.operator(system.solver.pattern)
        return bordered_matrix(system, multiply, blocks, *traces.borders)

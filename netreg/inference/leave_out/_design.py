"""The regression whose errors are left out, with all that its figures need of the sample."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._errors import InputError
from netreg._progress import step
from netreg._streams import Stream, generator
from netreg._types import Bools, Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._jobs import Jobs
from netreg.design.rows._sample import Sample
from netreg.design.rows._terms import Term
from netreg.inference.leave_out._clusters import LeftOut
from netreg.inference.leave_out._controls import (
    ControlFit,
    ControlNoise,
    control_sums,
    fitted_controls,
    has_controls,
)
from netreg.inference.leave_out._match_panel import MatchedRows, MatchPanel, PanelSums, outer_sums
from netreg.inference.leave_out._units import Clusters, JointCovariates, Outcome, Units
from netreg.inference.regression._exact_fit import fits_exactly
from netreg.inference.regression._least_squares import LeastSquares, mean
from netreg.inference.regression._linear_fit import fit_rows
from netreg.inference.regression._overlap import split_between_effects_and_controls
from netreg.inference.regression._rank import effects_rank
from netreg.linalg._algorithm import Algorithm
from netreg.linalg._columns import Columns
from netreg.linalg._solver import Solver
from netreg.linalg.matrices._grouping import (
    as_codes,
    combine,
    group_count,
    group_mean,
    group_order,
    group_sum,
)
from netreg.linalg.runtime._tasks import Executor


@dataclass(frozen=True)
class Observations:
    """What variances and covariances are averaged over.

    These are the units themselves, or else the rows of the sample, each with its `unit`. The
    `outcome` includes the controls. `controls` is their centred fit, if they were subtracted.
    Units that stand for several rows have a `spread`, as in `MatchPanel.spread`.
    """

    weights: Floats | None
    outcome: Floats
    controls: Floats | None
    unit: Ints | None = None
    spread: Floats | None = None

    def of_units(self, values: np.ndarray) -> np.ndarray:
        """For each observation, its unit's value."""
        return values if self.unit is None else values[self.unit]

    def by_unit(self, firms: Term) -> "Observations":
        """For weighted rows, their units in their place. `firms` has the firm of each unit."""
        assert self.unit is not None and self.weights is not None
        n, spread, means = len(firms.codes), np.zeros((2, firms.size)), []
        for k, values in enumerate((self.outcome, self.controls)):
            if values is not None:
                means.append(group_mean(self.unit, values, self.weights, n))
                squares = self.weights * (values - means[k][self.unit]) ** 2
                spread[k] = firms.totals(group_sum(self.unit, squares, n))
        controls = None if self.controls is None else means[1]
        return Observations(group_sum(self.unit, self.weights, n), means[0], controls, None, spread)


@dataclass(frozen=True)
class Subtracted:
    """Controls that were subtracted from the outcome.

    `kept` numbers the covariates of the fit, `df_resid` is the fit's, and `unidentified` is as
    `split_between_effects_and_controls` finds it.
    """

    noise: ControlNoise
    kept: Ints
    df_resid: int
    unidentified: dict[str, list[str]]

    @classmethod
    def of(
        cls,
        controls: ControlFit,
        sums: sparse.csr_array,
        weights: Floats | None,
        within: sparse.csr_array,
        with_fit: Floats,
        with_stayers: tuple[sparse.csr_array, ...] = (),
    ) -> "Subtracted":
        """From each unit's `control_sums` and weight. The rest is as in `ControlNoise`."""
        fit, root = controls.fit, np.ones(sums.shape[0]) if weights is None else np.sqrt(weights)
        means = np.repeat(1 / root, np.diff(sums.indptr))
        means *= sums.data
        noise = ControlNoise(
            inverse=controls.inverse,
            means=sparse.csr_array((means, sums.indices, sums.indptr), sums.shape),
            root_weight=root,
            within=within,
            level=controls.level,
            with_fit=with_fit,
            with_stayers=with_stayers,
        )
        split = split_between_effects_and_controls(controls.data, fit)
        return cls(noise, fit.kept, controls.df_resid, split)


@dataclass(frozen=True, eq=False)
class LeaveOutDesign:
    """A regression whose rows are the units that leave-out estimation works with.

    Its parameters θ are the effects, then the slopes of its orthonormal covariates, and last a one,
    by which a form reads whatever is known.

    Attributes
    ----------
    data, fit
        A match panel, or else the rows of the sample; and their fit. Any controls in `data` stay
        in the design, which is then called joint.
    level
        What is left out together: an observation, a match, a worker or a cluster.
    sample
        The rows of the user's table that it stands for.
    observations
    panel
        What a match panel keeps of its rows.
    subtracted
        The controls, if they were subtracted.
    left_out, rss_within
        For the user's clusters: how the units are left out, and the weighted squares of the rows
        around their units' means.
    has_target
        Whether the observations have weights of the user's choice, in place of those of the fit.
    """

    data: CodedRows
    fit: LeastSquares
    level: str
    sample: Sample
    observations: Observations
    panel: MatchPanel | None = None
    subtracted: Subtracted | None = None
    left_out: LeftOut | None = None
    rss_within: float = 0.0
    has_target: bool = False
    _units: dict[bool, tuple[object, Units]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of_rows(
        cls, data: CodedRows, fit: LeastSquares, level: str, controls: ControlFit | None = None
    ) -> "LeaveOutDesign":
        """With the rows as the units. The controls stay, unless they are given to be subtracted."""
        if controls is None:
            return cls(data, fit, level, data.sample, Observations(data.weights, data.endog, None))
        known = fitted_controls(data, fit)
        net, weights = data.with_main_terms(data.endog - known), data.weights
        known -= mean(known, weights)
        ones = np.ones(data.nobs) if weights is None else weights
        sums = control_sums(data, fit, np.arange(data.nobs, dtype=np.int32), data.nobs, ones)
        none = sparse.csr_array((sums.shape[1],) * 2)
        subtracted = Subtracted.of(controls, sums, weights, none, sums.T @ known)
        observations = Observations(weights, data.endog, known)
        return cls(net, fit_rows(net), level, data.sample, observations, None, subtracted)

    @classmethod
    def of_clusters(
        cls, data: CodedRows, fit: LeastSquares, left_out: LeftOut, controls: ControlFit | None
    ) -> "LeaveOutDesign":
        """For the user's clusters. The rows of a cluster that have the same ids are one unit,
        unless slopes or controls in the design tell them apart."""
        stay = controls is None and has_controls(data, fit)
        if stay or any(term.slope is not None for term in data.main_terms):
            return replace(cls.of_rows(data, fit, "cluster", controls), left_out=left_out)
        unit, heads = combine(data.main_layout.absorber.cell, left_out.cluster)
        unit, n = as_codes(np.argsort(np.argsort(heads))[unit]), len(heads)
        first = np.bincount(heads, minlength=data.nobs) > 0
        known = None if controls is None else fitted_controls(data, fit)
        net = data.endog if known is None else data.endog - known
        ones = np.ones(data.nobs) if data.weights is None else data.weights
        weights, means = group_sum(unit, ones, n), group_mean(unit, net, ones, n)
        units = replace(
            data,
            endog=means,
            covariates=Columns.none(n),
            exog_names=(),
            terms=tuple(term.take(first) for term in data.main_terms),
            weights=weights,
            time=None,
            sample=Sample(np.ones(n, bool), {}),
            source=replace(data.source, traits=None),
        )
        resid, subtracted = net - means[unit], None
        if known is not None and controls is not None:
            known -= mean(known, data.weights)
            within = outer_sums(control_sums(data, fit, left_out.cluster, n, ones * resid))
            with_fit = control_sums(data, fit, 0 * unit, 1, ones * known).toarray()[0]
            sums = control_sums(data, fit, unit, n, ones)
            subtracted = Subtracted.of(controls, sums, weights, within, with_fit)
        observations = Observations(data.weights, data.endog, known, unit)
        rest = subtracted, left_out.take(first), float(ones @ resid**2)
        return cls(units, fit_rows(units), "cluster", data.sample, observations, None, *rest)

    @classmethod
    @step("Summing the rows by match")
    def of_matches(
        cls,
        data: CodedRows,
        sample: Sample,
        level: str,
        controls: ControlFit | None,
        merged: bool,
        target: Floats | None = None,
        like: "LeaveOutDesign | None" = None,
    ) -> "LeaveOutDesign":
        """With a match panel of the rows in memory.

        Parameters
        ----------
        data, sample
            Without controls, `data` may have more rows than the sample, which saves copying them.
        level, controls, merged
        target
            For a merged panel, any target weights of the rows of `data`.
        like
            The panel of another outcome of these rows, whose solver then serves this one too.
        """
        match, inside = data.main_layout.absorber.cell, sample.mask[data.sample.mask]
        kept = np.empty(len(data.main_layout.absorber.cells), bool)
        kept[match] = inside
        net, known, fit = data.endog, None, None
        if controls is not None:
            fit, known = controls.fit, fitted_controls(data, controls.fit)
            net = net - known
            known -= mean(known, data.weights)
        centre = mean(net[inside], None if data.weights is None else data.weights[inside])
        needs_rows = not merged or target is not None
        by_row = known.copy() if needs_rows and known is not None else None
        rows = MatchedRows(data, net - centre, known, fit, kept, target)
        del net, known
        present = group_count(rows.firm[kept], data.focal.size) > 0
        firm = (np.cumsum(present, dtype=np.int32) - np.int32(1))[rows.firm]
        sums = rows.sums(firm, int(present.sum()), merged, level == "worker")
        movers = replace(rows.movers(), firm=firm[rows.moves])
        each = None if merged else (rows.worker[rows.stays], firm[rows.stays])
        observations = None
        if needs_rows:
            weights = data.weights if target is None else target
            own = None if weights is None else weights[inside]
            observations = Observations(own, data.endog[inside], by_row, rows.units(merged))
        del rows  # which are several times the size of the panel
        panel = MatchPanel.of(data, movers, sums, centre, data.focal.levels[present], each)
        del movers
        if like is not None:
            panel = replace(panel, data=like.data.with_values(endog=panel.data.endog))
        design = cls.of_panel(panel, sums, sample, level, controls)
        if observations is None:
            return design
        observations = observations.by_unit(panel.data.focal) if merged else observations
        return replace(design, observations=observations, has_target=target is not None)

    @classmethod
    def of_panel(
        cls,
        panel: MatchPanel,
        sums: PanelSums,
        sample: Sample,
        level: str,
        controls: ControlFit | None,
    ) -> "LeaveOutDesign":
        data, outcome, subtracted = panel.data, panel.data.endog, None
        if controls is not None and panel.controls is not None:
            outcome = outcome + panel.controls
            own = sums.scores, sums.with_fit, panel.with_stayers
            subtracted = Subtracted.of(controls, panel.control_sums, data.weights, *own)
            panel = replace(panel, control_sums=None)  # which the noise now holds, as means
        observations = Observations(data.weights, outcome, panel.controls, None, panel.spread())
        return cls(data, fit_rows(data), level, sample, observations, panel, subtracted)

    def with_target(self, weights: Floats) -> "LeaveOutDesign":
        """With these weights on the rows of the sample. A merged panel is built with them."""
        observations = replace(self.observations, weights=weights)
        other = replace(self, observations=observations, has_target=True)
        other.share_units(self)
        return other

    def share_units(self, like: "LeaveOutDesign") -> None:
        """Take the leverages of a design that differs from ours in its outcome or its target."""
        self._units.update(like._units)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_units": {}}

    @property
    def is_joint(self) -> bool:
        return has_controls(self.data, self.fit)

    @property
    def joint(self) -> bool | None:
        """Whether the controls stay in the design, or None if there are none."""
        return self.is_joint if self.is_joint or self.subtracted else None

    @property
    def is_merged(self) -> bool:
        return self.panel is not None and self.panel.is_merged

    @property
    def n_stayers(self) -> int:
        """The number of units, at the end, that hold the stayers of a match panel."""
        return 0 if self.panel is None else len(self.panel.stayers.count)

    @cached_property
    def weights(self) -> Floats:
        return np.ones(self.data.nobs) if self.data.weights is None else self.data.weights

    @property
    def target(self) -> Floats:
        """By unit, the weight that its observations have in a variance."""
        weights, unit = self.observations.weights, self.observations.unit
        if weights is None or not self.has_target:
            return self.weights
        return weights if unit is None else group_sum(unit, weights, self.data.nobs)

    @property
    def levels(self) -> dict[str, int]:
        """The numbers of workers and firms in the sample."""
        levels = {term.group: term.size for term in self.data.sides}
        levels[self.data.sides[0].group] += 0 if self.panel is None else self.panel.n_merged
        return levels

    @property
    def firm_rows(self) -> Floats:
        """The number of rows at each level of the focal term."""
        if self.panel is not None:
            return self.panel.firm_rows
        unit = self.observations.unit
        return self.data.focal.totals(
            None if unit is None else group_sum(unit, None, self.data.nobs)
        )

    @cached_property
    def jobs(self) -> Jobs | None:
        return Jobs.of(self.data) if len(self.data.sides) == 2 else None

    @property
    def n_movers(self) -> int | None:
        """The number of workers with several jobs."""
        return None if self.jobs is None else int(self.jobs.is_mover.sum())

    @property
    def kept(self) -> Ints:
        """The covariates that were not dropped as collinear."""
        return self.fit.kept if self.subtracted is None else self.subtracted.kept

    @cached_property
    def unidentified(self) -> dict[str, list[str]]:
        if self.subtracted is not None:
            return self.subtracted.unidentified
        return split_between_effects_and_controls(self.data, self.fit)

    @property
    def rss(self) -> float:
        """The residual sum of squares of the rows of the sample."""
        within = self.rss_within if self.panel is None else float(self.panel.within[0, 0].sum())
        return self.fit.rss + within

    @cached_property
    def fits_exactly(self) -> bool:
        return fits_exactly(self.rss, self.data.endog, self.data.weights)

    @cached_property
    def error_variance(self) -> float:
        """The estimate for homoskedastic errors: `rss` over its degrees of freedom."""
        if self.subtracted is not None:
            df = self.subtracted.df_resid
        else:
            rank = effects_rank(self.data)[0]
            merged = 0 if self.panel is None else self.panel.n_merged
            df = self.sample.nobs - rank - merged - len(self.fit.kept)
        return self.rss / df if df > 0 else np.nan

    @cached_property
    def theta(self) -> Floats:
        slopes = np.linalg.solve(self.fit.root, self.fit.params)
        return np.concatenate([self.fit.coefs, slopes, [1.0]])

    @cached_property
    def covariates(self) -> JointCovariates:
        return JointCovariates.of(self.fit, self.data.weights)

    @cached_property
    def has_links(self) -> bool:
        """Whether the units are edges, or are matches of which every mover has two."""
        data = self.data
        if self.panel is None:
            return (
                data.edge is not None
                and self.left_out is None
                and data.layout.absorber.signs is not None
                and not self.is_joint
            )
        moving = data.nobs - self.n_stayers
        return 0 < moving == 2 * (data.sides[0].size - self.n_stayers)

    @property
    def leaves_out_careers(self) -> bool:
        """To leave out a mover with two matches is to leave out either match."""
        return self.level == "worker" and not self.has_links

    @cached_property
    def leaving(self) -> Ints | None:
        """By unit, the worker whose effect leaves with its cluster, or −1. None if none does."""
        workers = self.data.sides[0].codes
        if self.left_out is not None and self.left_out.leaves.any():
            return np.where(self.left_out.leaves, workers, -1)
        return workers if self.leaves_out_careers else None

    @property
    def has_focal_only(self) -> bool:
        """Whether workers' effects leave with their rows, so that only firms' have an estimate."""
        return self.level == "worker" or self.leaving is not None

    @property
    def has_free_covariance(self) -> bool:
        """Whether the errors within a cluster are related in ways that no job accounts for."""
        is_users = self.left_out is not None and not self.clusters.are_single
        return is_users or self.leaves_out_careers

    @cached_property
    def clusters(self) -> Clusters:
        if self.left_out is not None:
            return Clusters.of(self.left_out.cluster)
        if self.leaves_out_careers:
            return Clusters.of(self.data.sides[0].codes)
        if self.level == "match" and self.jobs is not None:
            return Clusters.of(self.jobs.left_out_together())
        return Clusters.of(np.arange(self.data.nobs, dtype=np.int32))

    @cached_property
    def order(self) -> Ints:
        """The units in an order that does not depend on the input's, for the sake of random probes.

        Units with the same ids are sorted by their values and then shuffled. Left in the order of
        their outcomes, parallel edges would be paired with the closest errors in Lemma 5.
        """
        data, absorber = self.data, self.data.layout.absorber
        if self.panel is not None:
            return np.arange(data.nobs)
        keys, size = [data.endog, *data.exog.T, self.weights], len(absorber.cells)
        order = group_order(absorber.cell, size, np.lexsort(keys))[0]
        shuffle = generator(Stream.ORDER_OF_UNITS).permutation(data.nobs)
        return order[group_order(absorber.cell[order], size, shuffle)[0]]

    def centred(self, values: Floats, level: float | None = None) -> Floats:
        """Weighted values by unit, less their mean: that of the career, if it is left out whole,
        and else that of the sample, which may be given as the `level`."""
        data = self.data
        centred = values - (mean(values, data.weights) if level is None else level)
        if (leaving := self.leaving) is not None:
            own, size = as_codes(leaving + 1), data.sides[0].size + 1
            centred -= group_mean(own, centred, data.weights, size)[own] * (leaving >= 0)
        centred *= np.sqrt(self.weights)
        return centred

    @cached_property
    def outcome(self) -> Outcome:
        data, root = self.data, np.sqrt(self.weights)
        centred = self.centred(data.endog, None if self.panel is None else self.panel.level)
        spans_constant = data.absorbs_intercept or "Intercept" in data.exog_names
        of_stayers = np.empty(0)
        if self.panel is not None and not self.leaves_out_careers:
            of_stayers = self.panel.stayers.left_out[0] / self.panel.stayers.weight
        values = centred if spans_constant else data.endog * root
        return Outcome(values, centred, self.fit.resid * root, of_stayers)

    @cached_property
    def _solver(self) -> Solver:
        return self.clusters.solver(self.data.layout.absorber)

    @cached_property
    def _is_crossed(self) -> bool:
        """Whether some cluster has several workers, and lies in several cells."""
        if self.left_out is None or self.clusters.are_single:
            return False
        data, left, right = self.data, self.clusters.left, self.clusters.right
        cell = data.main_layout.absorber.cell
        own = data.sides[0].codes if len(data.sides) == 2 else cell
        return bool((own[left] != own[right]).any())

    def allowed(self, algorithm: Algorithm) -> Algorithm:
        """Clusters across cells and workers take the exact inverse, since noise in the many
        entries of their blocks of P could make I − P singular."""
        if not self._is_crossed:
            return algorithm
        if not replace(algorithm, has_many_solves=False).is_exact(self._solver):
            raise InputError(
                "Clusters that hold several workers, or several levels of the effects, can be "
                "left out only with the exact inverse. They link all their members, which makes "
                "that inverse far larger than the one of the default. Pass algorithm='exact' to "
                "compute it however long it takes, or use clusters that lie within one worker."
            )
        return replace(algorithm, name="exact")

    def units(self, algorithm: Algorithm, extra: tuple[Ints, Ints] | None = None) -> Units:
        """The units with their leverages. A form may ask for `extra` entries of the inverse.

        The latest exact ones and the latest random ones are kept for other figures.
        """
        absorber, algorithm = self.data.layout.absorber, self.allowed(algorithm)
        rest = self.covariates, self.leaving
        if extra is not None:
            solver = self.clusters.solver(absorber, extra)
            return Units(absorber, self.clusters, solver, algorithm, *rest)
        is_exact, executor = algorithm.is_exact(self._solver), algorithm.executor
        where = None if type(executor) is Executor else executor
        key = () if is_exact else (algorithm.seed, algorithm.batches, where)
        if is_exact not in self._units or self._units[is_exact][0] != key:
            found = Units(absorber, self.clusters, self._solver, algorithm, *rest)
            self._units[is_exact] = key, found
        return self._units[is_exact][1]

    def stuck(self, units: Units) -> Bools:
        """The units that cannot be left out, since they have leverage one.

        A unit of stayers can be, row by row, unless no stayer in it has two rows.
        """
        stuck = units.saturated
        if self.panel is not None:
            stuck[units.n - self.n_stayers :] &= self.panel.stayers.df == 0
        return stuck

    def largest_leverage(self, units: Units) -> float:
        return float(units.leverage[: units.n - self.n_stayers].max(initial=0.0))

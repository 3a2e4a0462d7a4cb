"""A model of the errors' variances, fitted to the residuals by their exact expectations.

In weighted units, with u the roots of the weights, the errors of one job have covariance

    Σ = σ I + τ uu':

noise by row, and a match effect. σ and τ are piecewise linear in the firm's log size, and σ in the
leverage too. That makes Σ = Σₖ γₖGₖ, and with r the standardized residuals, γ ≥ 0 solves

    r'Gⱼr = Σₖ γₖ E[r'Gⱼr | Σ = Gₖ].

Each firm then gets a multiplier of its own, which is shrunk toward one as far as the differences
between firms could be chance.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._streams import Stream
from netreg._types import Bools, Floats, Ints
from netreg.inference.leave_out_se._unit_system import FormMatrix, UnitSystem
from netreg.inference.regression._variance_fit import OUTER_SHARE, hat_functions, not_negative
from netreg.linalg.matrices._blocks import compact_matrix, product, row_squares
from netreg.linalg.matrices._grouping import group_mean, group_sum
from netreg.linalg.randomized._probes import squared_norm
from netreg.linalg.randomized._signs import random_signs

_UNITS_PER_KNOT, _MAX_KNOTS = 100, 4
# The weight of the pooled variance in the fitted one, in observations for each parameter.
_PRIOR = 2.0
# Random probes go on until they add this share of error to a variance; the second on large samples.
_PROBE_ERROR, _ROUGH_ERROR, _LARGE = 0.015, 0.04, 200_000
_KEPT_VALUES = 1_000_000
# The model falls short this far below its range of log sizes, if small levels are so much noisier.
_FAR, _STEEP = 0.5, 1.3
# Stayers get match effects, and those are said to be sure, at these many standard errors.
LIKELY, SURE = 2.0, 4.0


@dataclass(frozen=True)
class UnitFacts:
    """What the model needs to know of each unit.

    Attributes
    ----------
    row_weight
        That of a typical one of its rows.
    job
        Consecutive codes. Units share a match effect if they share one.
    linked
        False for the rows of a worker with one cell, whose residuals mix with nobody else's.
    absorbed
        Whether its match effect is part of a stayer's own effect.
    levels
        Units × focal levels, with rows that sum to one.
    visible
        The share of a unit's variance, as against its partners', in its own squared residual.
    """

    weight: Floats
    row_weight: Floats
    job: Ints
    linked: Bools
    absorbed: Bools
    log_size: Floats
    levels: sparse.csr_array
    visible: Floats


@dataclass(frozen=True)
class Variances:
    """σ by unit and τ by job. `loads` (units × jobs) holds each job's u."""

    system: UnitSystem
    facts: UnitFacts
    loads: sparse.csr_array
    sigma: Floats
    tau: Floats
    # Whether the match effects that stayers are taken to have are surely not zero.
    has_stayer_effects: bool
    # By unit, how many stayers share it, each with a match effect of its own.
    stayers: Floats | float = 1.0

    def covariance(self, columns: Floats) -> Floats:
        sums = self.loads.T @ columns
        return columns.T @ (columns * self.sigma[:, None]) + sums.T @ (sums * self.tau[:, None])

    @property
    def smallest_reached(self) -> float:
        """The log size below which variances are too small, if they rise as size falls."""
        linked = self.facts.linked
        if not linked.any():
            return -np.inf
        variance, size = self.sigma[linked], self.facts.log_size[linked]
        edge, small = np.quantile(size, [OUTER_SHARE, 0.1])
        return edge - _FAR if variance[size <= small].mean() > _STEEP * variance.mean() else -np.inf

    def draw(self, rng: np.random.Generator) -> Floats:
        errors = random_signs(rng, len(self.sigma), np.sqrt(self.sigma))
        if self.tau.any():
            errors += product(self.loads, random_signs(rng, len(self.tau), np.sqrt(self.tau)))
        return errors

    def by_pair(self) -> Floats:
        """Σ within the clusters, without the match effects that stayers' effects absorb."""
        facts, left, right = self.facts, self.system.clusters.left, self.system.clusters.right
        loading = np.sqrt(facts.weight * self.tau[facts.job]) * ~facts.absorbed
        shared = loading[left] * loading[right] * (facts.job[left] == facts.job[right])
        return shared + (left == right) * self.sigma[left]

    def of_stayers(self) -> Floats:
        """By unit, the variance of the match effect that its worker's effect absorbs."""
        return self.tau[self.facts.job] * self.facts.absorbed * self.stayers

    @cached_property
    def _projected(self) -> dict[int, tuple[Floats, Floats]]:
        """By batch, the work on the probes of `quadratic` that is the same for every form."""
        return {}

    @cached_property
    def _roots(self) -> tuple[Floats, sparse.csr_array]:
        """Σ = GG', where G is a diagonal matrix, and then a column for each match effect."""
        shared = np.flatnonzero(self.tau)
        loads = sparse.csr_array(self.loads[:, shared] * np.sqrt(self.tau[shared]))
        if loads.nnz == len(shared):  # one unit a job, so that Σ is diagonal
            return np.sqrt(self.sigma + loads.power(2).sum(axis=1)), loads[:, :0]
        return np.sqrt(self.sigma), loads

    def quadratic(self, matrix: FormMatrix, plugin: float) -> float:
        """2 tr(CΣCΣ), to a small share of the variance that it leaves of `plugin`."""
        system, (root, loads) = self.system, self._roots
        n, size = system.n, system.n + loads.shape[1]

        def multiply(probe: Floats, batch: int | None) -> Floats:
            """By G'CG."""
            errors = probe[:n]
            errors *= root[:, None]
            if loads.nnz:
                errors += loads @ probe[n:]
            known = None
            if batch is not None and (batch + 1) * errors.size <= _KEPT_VALUES:
                known = self._projected.get(batch) or system.projected(errors)
                self._projected[batch] = known
            image = matrix.times(errors, known)
            np.multiply(image, root[:, None], out=errors)
            if loads.nnz:
                probe[n:] = loads.T @ image
            return probe

        if system.sums_exactly:
            images = (multiply(probe, k) for k, probe in enumerate(system.probes(size)))
            return 2 * sum(float(np.vdot(image, image)) for image in images)
        wanted, rng = (
            _ROUGH_ERROR if n > _LARGE else _PROBE_ERROR,
            partial(system.algorithm.rng, Stream.VARIANCE_TRACE),
        )
        return 2 * squared_norm(
            multiply, size, rng, lambda half: wanted * max(plugin / 2 - half, half)
        )


class VarianceDesign:
    """All of the fit that does not depend on the outcome."""

    def __init__(self, system: UnitSystem, facts: UnitFacts) -> None:
        self._system, self._facts, n = system, facts, system.n
        self._loads = sparse.csr_array((np.sqrt(facts.weight), (np.arange(n), facts.job)))
        self._job_sums = self._loads.power(2).T
        clusters, n_jobs = system.clusters, self._loads.shape[1]
        leverage = np.empty(n)
        leverage[clusters.left[clusters.left == clusters.right]] = system.hat[
            clusters.left == clusters.right
        ]
        self._seen = ~system.saturated | (system.standardize.diagonal() > 1e-6)
        self._rest = np.maximum(1 - leverage, 0)
        self._at = at = np.flatnonzero(facts.linked)
        self._job_weight = group_sum(facts.job, facts.weight, n_jobs)
        self._job_size = group_mean(facts.job, facts.log_size, None, n_jobs)
        self._moving = np.bincount(facts.job, facts.linked & ~facts.absorbed, n_jobs) > 0
        self._informative = self._moving & (group_sum(facts.job, 1.0 * self._seen, n_jobs) > 0)
        self._df = float(min(self._rest[at].sum(), self._informative.sum() or np.inf))
        self._knots = knots = int(np.clip(self._df // _UNITS_PER_KNOT, 1, _MAX_KNOTS))
        used = at[self._seen[at]]
        self._of_sigma, self._of_tau = np.empty((len(at), 0)), np.empty((n_jobs, 0))
        if len(used) == 0:
            return
        self._of_sigma = hat_functions(facts.log_size[at], facts.log_size[used], knots)
        self._of_size = self._of_sigma.shape[1]
        if knots > 1 and np.ptp(leverage[used]) > 1e-3:
            self._of_sigma = np.hstack(
                [self._of_sigma, hat_functions(leverage[at], leverage[used], min(knots, 3))]
            )
        weights = self._job_weight[self._moving]
        if self._informative.any() and (
            self._moving.sum() < len(at) or np.ptp(weights) > 1e-9 * weights[0]
        ):
            self._of_tau = (
                hat_functions(self._job_size, self._job_size[self._informative], knots)
                * self._moving[:, None]
            )

    def _squares(self, standardized: Floats) -> tuple[Floats, Floats]:
        """By linked unit and by job, for each column."""
        return standardized[self._at] ** 2, (self._loads.T @ standardized) ** 2

    def _squares_under(
        self, source: sparse.csr_array, probe: Floats, feature: Floats
    ) -> tuple[Floats, Floats]:
        """`_squares`, summed over probes of the errors that one feature gives."""
        system = self._system
        resid = system.residuals(product(sparse.csr_array(source * np.sqrt(feature)), probe))
        by_unit, by_job = (row_squares(m, resid) for m in self._readers)
        return by_unit, by_job

    @cached_property
    def _readers(self) -> list[sparse.csr_array]:
        standardize = self._system.standardize
        return [
            compact_matrix(m) for m in (standardize[self._at], self._loads.T.tocsr() @ standardize)
        ]

    def _moments(self, squares: tuple[Floats, Floats]) -> Floats:
        return np.vstack([self._of_sigma.T @ squares[0], self._of_tau.T @ squares[1]])

    def _by_level(self, by_job: Floats) -> Floats:
        return self._job_levels.T @ (by_job / self._job_weight[:, None])

    @cached_property
    def _job_levels(self) -> sparse.csr_array:
        share = self._job_sums * (self._informative / self._job_weight)[:, None]
        return sparse.csr_array(share @ self._facts.levels)

    @cached_property
    def _expected(self) -> tuple[Floats, Floats]:
        """The moments, and the jobs' squared residuals by level, under each Gₖ."""
        system, moving = self._system, np.flatnonzero(self._moving)
        if system.has_cheap_sandwiches and len(self._moving) == system.n:
            return self._expected_by_sandwiches()
        units = sparse.eye_array(system.n, format="csc")[:, self._at]
        batches = int(np.clip(100_000 // system.n, 1, 8))
        moments, by_level = [], []
        for source, features in (
            (units, self._of_sigma),
            (self._loads[:, moving], self._of_tau[moving]),
        ):
            k, source = features.shape[1], sparse.csr_array(source)
            own, jobs = np.zeros((len(self._at), k)), np.zeros((len(self._moving), k))
            for probe in system.probes(len(features), batches, stream=10) if k else ():
                if system.sums_exactly:  # each column is then one unit's error, in every Gₖ at once
                    found = self._squares(system.standardize @ system.residuals(source @ probe))
                    own += found[0] @ (probe.T @ features)
                    jobs += found[1] @ (probe.T @ features)
                    continue
                task = partial(self._squares_under, source, probe)
                columns = system.side_by_side(task, list(features.T))
                own += np.column_stack([found[0] for found in columns])
                jobs += np.column_stack([found[1] for found in columns])
            moments.append(self._moments((own, jobs)))
            by_level.append(self._by_level(jobs))
        return np.hstack(moments), np.hstack(by_level)

    def _expected_by_sandwiches(self) -> tuple[Floats, Floats]:
        """With a unit for each job, every Gₖ is diagonal, and (MGM)ᵢᵢ is gᵢ(1 − 2Pᵢᵢ) + (PGP)ᵢᵢ."""
        system, facts, unit = self._system, self._facts, self._system.clusters.left
        diagonals = np.zeros((system.n, self._of_sigma.shape[1]))
        diagonals[self._at] = self._of_sigma
        squares = np.hstack([diagonals, self._of_tau[facts.job] * facts.weight[:, None]])

        def project(g: Floats) -> None:
            g[unit] = g[unit] * (1 - 2 * system.hat) + system.sandwich(system.meat(g[unit]))

        # Each set of hats sums to one. If that is Gₖ = I wherever M is not zero, MGM = M.
        sets = []
        if system.saturated[~facts.linked].all():
            sets = np.split(np.arange(diagonals.shape[1]), [self._of_size])
        implied = {own[-1]: own[:-1] for own in sets if len(own)}
        system.side_by_side(project, [g for k, g in enumerate(squares.T) if k not in implied])
        for last, others in implied.items():
            squares[:, last] = self._rest - squares[:, others].sum(axis=1)
        squares *= system.standardize.diagonal()[:, None] ** 2
        jobs = self._job_sums @ squares
        return self._moments((squares[self._at], jobs)), self._by_level(jobs)

    @cached_property
    def _gram(self) -> Floats:
        """tr(GⱼGₖ), over the units that have a residual."""
        at, facts = self._at, self._facts
        sigma, tau = (
            self._of_sigma * self._seen[at, None],
            self._of_tau * self._informative[:, None],
        )
        crossed = sigma.T @ (tau[facts.job[at]] * facts.weight[at, None])
        return np.block(
            [
                [sigma.T @ sigma, crossed],
                [crossed.T, tau.T @ (tau * self._job_weight[:, None] ** 2)],
            ]
        )

    def _multipliers(self, by_job: Floats, expected: Floats, typical: Floats) -> Floats:
        """By unit. The variance between levels is that of DerSimonian and Laird (1986)."""
        levels, facts = self._job_levels, self._facts
        links = levels.sum(axis=0)
        df, seen = np.maximum(links - 1, 0), expected > 1e-9 * expected.max(initial=0)
        if (df * seen > 0).sum() < 2:
            return np.ones(len(facts.job))
        df = df * seen
        ratio = np.divide(
            self._by_level(by_job[:, None])[:, 0], expected, out=np.ones(len(df)), where=seen
        )
        ratio /= np.average(ratio, weights=df) or 1.0
        own = (by_job / np.maximum(typical, 1e-300))[self._informative]
        own /= own.mean() or 1.0
        within = max(np.sum((own - (levels @ ratio)[self._informative]) ** 2) / df.sum(), 2.0)
        excess = df @ (ratio - 1) ** 2 - within * (np.count_nonzero(df) - 1)
        between = max(excess, 0.0) / (df.sum() - df @ df / df.sum())
        shrunk = (ratio - 1) * df * between / (df * between + within)
        mass = facts.levels.T @ (1.0 * facts.linked)
        visible = (facts.levels.T @ (facts.visible * facts.linked) + 1e-9) / (mass + 1e-9)
        return facts.levels @ np.maximum(1 + shrunk / np.maximum(visible, 0.5), 0.1)

    def _of_stayers(self, squares: Floats) -> tuple[Floats, Floats] | None:
        """σ from their own residuals, for every unit's size: at its weight, and at its rows'."""
        facts = self._facts
        at = np.flatnonzero(~facts.linked & self._seen)
        if len(at) == 0:
            return None
        knots = int(np.clip(len(at) // (2 * _UNITS_PER_KNOT), 1, _MAX_KNOTS))
        hats = hat_functions(facts.log_size, facts.log_size[at], knots)
        features, by_row = (
            np.hstack([hats, hats * weight[:, None]]) if np.ptp(facts.weight[at]) else hats
            for weight in (facts.weight, facts.row_weight)
        )
        gram = features[at].T @ features[at]
        fitted = not_negative(gram, features[at].T @ squares[at], gram)
        return features @ fitted, by_row @ fitted

    def fit(self, resid: Floats) -> Variances:
        system, facts, at = self._system, self._facts, self._at
        standardized = system.standardize @ resid
        pooled = resid @ resid / max(self._rest.sum(), 1e-300)
        sigma, tau = np.full(system.n, pooled), np.zeros(len(self._moving))
        if self._of_sigma.shape[1]:
            squares, (expected, by_level) = self._squares(standardized[:, None]), self._expected
            gamma = not_negative(expected, self._moments(squares)[:, 0], self._gram)
            k, prior = self._of_sigma.shape[1], _PRIOR * (len(gamma) - 1)
            share, mean = prior / (prior + self._df), np.mean(squares[0][self._seen[at]])
            sigma[at] = (1 - share) * self._of_sigma @ gamma[:k] + share * mean
            tau = (1 - share) * self._of_tau @ gamma[k:]
            scale = self._multipliers(squares[1][:, 0], by_level @ gamma, self._of_jobs(sigma, tau))
            sigma[at] *= scale[at]
            tau *= group_mean(facts.job, scale, None, len(tau))
        surely = False
        if (found := self._of_stayers(standardized**2)) is not None:
            sigma = np.where(facts.linked, sigma, found[0])
        if facts.absorbed.any() and self._informative.any():
            tau, surely = self._with_stayers(sigma, tau, None if found is None else found[1])
        return Variances(system, facts, self._loads, sigma, tau, surely)

    def _of_jobs(self, sigma: Floats, tau: Floats) -> Floats:
        """u'Σu."""
        return self._job_sums @ sigma + tau * self._job_weight**2

    def _with_stayers(
        self, sigma: Floats, tau: Floats, by_row: Floats | None
    ) -> tuple[Floats, bool]:
        """A stayer's match effect leaves no residual. It is taken to vary as much as those of
        movers at firms of that size, whose jobs vary by that much more than rows do."""
        known, weight = self._informative, self._job_weight
        whole = self._of_jobs(sigma, tau) / weight**2
        excess = whole - self._of_jobs(sigma if by_row is None else by_row, 0 * tau) / weight**2
        hats = hat_functions(self._job_size, self._job_size[known], self._knots)
        typical = hats[known].T @ excess[known] / np.maximum(hats[known].sum(axis=0), 1e-300)
        rows = self._rest[~self._facts.linked].sum() or np.inf
        error = whole[known].mean() * np.sqrt(2 / max(self._df, 1e-9) + 2 / rows)
        typical *= excess[known].mean() > LIKELY * error
        surely = bool(excess[known].mean() > SURE * error)
        return np.where(self._moving, tau, hats @ np.maximum(typical, 0)), surely

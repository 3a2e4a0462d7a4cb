"""The one model of the errors' variances.

In weighted units, with u the roots of the weights, the errors of one job have the covariance

    Σ = σ I + τ uu':

noise by row, and a match effect. Both σ and τ are piecewise linear in the firm's log size.

- **Movers.** Their σ is piecewise linear in the leverage too. That makes Σ = Σₖ γₖGₖ for known
  matrices Gₖ. With r the standardized residuals, γ ≥ 0 solves r'Gⱼr = Σₖ γₖ E[r'Gⱼr | Σ = Gₖ]. Each
  firm then gets a multiplier, which is shrunk toward one as far as firms could differ by chance.
- **Stayers.** Their σ is fitted to their own squared residuals. Where the weights w vary, it has a
  second part that is proportional to w, so that it suits sampling weights as well as precisions.
  Their match effect leaves no residual, and is taken to vary as those of movers do.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._progress import step
from netreg._types import Bools, Floats, Ints
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._units import Units
from netreg.inference.regression._variance_fit import OUTER_SHARE, hat_functions, not_negative
from netreg.linalg.matrices._blocks import compact_matrix
from netreg.linalg.matrices._grouping import group_mean, group_sum
from netreg.linalg.runtime._threads import parallel_map

# A piecewise-linear function gains a knot for so many degrees of freedom, up to the second number.
UNITS_PER_KNOT, MAX_KNOTS = 100, 4
# The weight of the pooled variance in the fitted one, in observations for each parameter.
_PRIOR = 2.0
# The model falls short this far below its range of log sizes, if small levels are so much noisier.
_FAR, _STEEP = 0.5, 1.3
# Stayers get match effects, and those are said to be sure, at these many standard errors.
_LIKELY, _SURE = 2.0, 4.0


@dataclass(frozen=True)
class UnitFacts:
    """What the model needs to know of each unit.

    Attributes
    ----------
    weight, row_weight
        That of the unit, and that of a typical one of its rows.
    job
        Consecutive codes. Units share a match effect if they share one.
    linked
        False for a worker with one firm effect, whose residuals mix with nobody else's.
    absorbed
        Whether its match effect is part of a stayer's own effect.
    log_size
        That of its firm, in rows.
    levels
        Units × firms, with rows that sum to one. An edge has two firms.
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

    @classmethod
    def of(cls, design: LeaveOutDesign) -> "UnitFacts":
        data, n, weight = design.data, design.data.nobs, design.weights
        levels = abs(replace(data.focal, slope=None).incidence()) / (1 if data.edge is None else 2)
        job: Ints = np.arange(n, dtype=np.int32)
        linked, absorbed, visible = np.ones(n, bool), np.zeros(n, bool), np.ones(n)
        if (jobs := design.jobs) is not None:
            worker, match = data.sides[0].codes, jobs.matches.of_row
            linked = jobs.matches.is_mover[worker]
            if design.level in ("match", "worker"):
                job, absorbed = jobs.of_match[match], ~jobs.is_mover[worker]
            own = group_sum(match, weight, len(jobs.of_match))[match]
            visible = 1 - own / group_sum(worker, weight, len(jobs.is_mover))[worker]
        if design.left_out is not None:  # A cluster shares an error, as the rows of a job do.
            job = design.clusters.label
        row_weight = weight if design.panel is None else design.panel.row_weight
        log_size = levels @ np.log(np.maximum(design.firm_rows, 1))
        return cls(weight, row_weight, job, linked, absorbed, log_size, levels, visible)


@dataclass(frozen=True)
class Loadings:
    """A covariance of the units' errors, as Σ = GG' for a sparse `root` G."""

    root: sparse.csr_array

    @cached_property
    def transposed(self) -> sparse.csr_array:
        return compact_matrix(self.root.T)

    def multiply(self, columns: Floats) -> Floats:
        return self.root @ (self.transposed @ columns)

    def covariance(self, columns: Floats) -> Floats:
        """columns' Σ columns."""
        sums = self.transposed @ columns
        return sums.T @ sums


def residual_loadings(units: Units, resid: Floats) -> Loadings:
    """Each cluster's covariance as the outer product of its standardized residuals.

    That assumes nothing of the dependence within a cluster, as leaving out a whole career asks.
    """
    standardized = units.clusters.matrix(units.standardize) @ resid
    return Loadings(compact_matrix(units.clusters.sums(standardized).T))


@dataclass(frozen=True)
class Variances:
    """The fitted model.

    Attributes
    ----------
    facts
    sigma, tau
        σ by unit, and τ by job.
    of_stayers
        3 × units. The variance of a stayer's Σwε is this times its (Σw, Σw², (Σw)²).
    has_stayer_effects
        Whether the match effects that stayers are taken to have are surely not zero.
    """

    facts: UnitFacts
    sigma: Floats
    tau: Floats
    of_stayers: Floats
    has_stayer_effects: bool

    @property
    def absorbed(self) -> Floats:
        """By unit, the variance of the match effect that a stayer's own effect absorbs."""
        return self.of_stayers[2]

    def by_pair(self, units: Units) -> Floats:
        """Σ within the clusters, without the match effects that stayers' effects absorb."""
        facts, clusters = self.facts, units.clusters
        loading = np.sqrt(facts.weight * self.tau[facts.job]) * ~facts.absorbed
        out = clusters.outer(loading, loading) * (
            facts.job[clusters.left] == facts.job[clusters.right]
        )
        out[clusters.diagonal] += self.sigma
        return out

    def loadings(self, order: Ints) -> Loadings:
        """With a column for each unit, in this `order`, and one for each job of several units."""
        facts, n = self.facts, len(self.sigma)
        of_match = facts.weight * self.tau[facts.job]
        shared = (np.bincount(facts.job)[facts.job] > 1) & (of_match > 0)
        own = np.sqrt(self.sigma + of_match * ~shared)[order], order, np.arange(n + 1)
        at = np.flatnonzero(shared)
        jobs, column = np.unique(facts.job[at], return_inverse=True)
        by_job = sparse.csc_array((np.sqrt(of_match[at]), (at, column)), (n, len(jobs)))
        return Loadings(compact_matrix(sparse.hstack([sparse.csc_array(own, (n, n)), by_job])))

    @property
    def smallest_reached(self) -> float:
        """The log size below which variances are too small, if they rise as size falls."""
        linked = self.facts.linked
        if not linked.any():
            return -np.inf
        variance, size = self.sigma[linked], self.facts.log_size[linked]
        edge, small = np.quantile(size, [OUTER_SHARE, 0.1])
        return edge - _FAR if variance[size <= small].mean() > _STEEP * variance.mean() else -np.inf


def _knots(df: float) -> int:
    return int(np.clip(df // UNITS_PER_KNOT, 1, MAX_KNOTS))


class _Movers:
    """The model of the linked units, which are those of the movers."""

    def __init__(self, units: Units, facts: UnitFacts) -> None:
        self._units, self._facts, clusters = units, facts, units.clusters
        self.n_jobs, leverage = int(facts.job.max()) + 1, units.hat[clusters.diagonal]
        self.seen = facts.linked & (units.standardize[clusters.diagonal] > 1e-6)
        self.job_weight = group_sum(facts.job, facts.weight, self.n_jobs)
        self.job_size = group_mean(facts.job, facts.log_size, None, self.n_jobs)
        self.moving = np.bincount(facts.job, facts.linked & ~facts.absorbed) > 0
        self.informative = self.moving & (np.bincount(facts.job, self.seen) > 0)
        residual = np.maximum(1 - leverage[facts.linked], 0).sum()
        self.df = float(min(residual, self.informative.sum() or np.inf))
        self.knots = knots = _knots(self.df)
        # u u' by pair, whose sum against a covariance is the variance of a job's weighted errors.
        root = np.sqrt(facts.weight)
        self._pair_job = facts.job[clusters.left]
        self._of_job = clusters.outer(root, root) * (self._pair_job == facts.job[clusters.right])

        self._of_sigma: list[Floats] = []
        self._of_tau: list[Floats] = []
        if not self.seen.any():
            return
        sizes = hat_functions(facts.log_size, facts.log_size[self.seen], knots).T * facts.linked
        self._of_sigma += list(sizes)
        if knots > 1 and np.ptp(leverage[self.seen]) > 1e-3:
            hats = hat_functions(leverage, leverage[self.seen], min(knots, 3))
            self._of_sigma += list(hats.T * facts.linked)
        # Match effects differ from noise only if jobs have several units, or differ in weight.
        weights, has_long_jobs = (
            self.job_weight[self.moving],
            self.moving.sum() < facts.linked.sum(),
        )
        if self.informative.any() and (has_long_jobs or np.ptp(weights) > 1e-9 * weights[0]):
            hats = hat_functions(self.job_size, self.job_size[self.informative], knots)
            self._of_tau += list(hats.T * self.moving)

    def _feature(self, k: int) -> Floats:
        """Gₖ by pair."""
        if k >= len(self._of_sigma):
            return self._of_job * self._of_tau[k - len(self._of_sigma)][self._pair_job]
        out = np.zeros(len(self._of_job))
        out[self._units.clusters.diagonal] = self._of_sigma[k]
        return out

    def _by_job(self, by_pair: Floats) -> Floats:
        return group_sum(self._pair_job, self._of_job * by_pair, self.n_jobs)

    def _moments(self, by_pair: Floats) -> tuple[Floats, Floats]:
        """tr(GⱼS) for each j and a symmetric S by pair; and u'Su by job."""
        own, by_job = by_pair[self._units.clusters.diagonal], self._by_job(by_pair)
        found = [np.einsum("i,i->", own, g) for g in self._of_sigma]
        return np.array(found + [np.einsum("i,i->", by_job, g) for g in self._of_tau]), by_job

    def _expected(self, k: int) -> tuple[Floats, Floats, Floats]:
        """If Σ = Gₖ, the expected moments and their sums by firm. And tr(GⱼGₖ) for each j."""
        units, clusters, feature = self._units, self._units.clusters, self._feature(k)
        covariance = clusters.product(units.residual_covariance(feature), units.standardize)
        moments, by_job = self._moments(clusters.product(units.standardize, covariance))
        gram = self._moments(feature * (self.seen[clusters.left] & self.seen[clusters.right]))[0]
        return moments, self._job_levels.T @ (by_job / self.job_weight), gram

    @cached_property
    def _expectations(self) -> list[Floats]:
        """`_expected` for every k. They do not depend on the outcome."""
        features = range(len(self._of_sigma) + len(self._of_tau))
        found = parallel_map(self._expected, features, "Variance model")
        return list(map(np.column_stack, zip(*found)))

    @cached_property
    def _job_levels(self) -> sparse.csr_array:
        """Jobs × firms, for the jobs that have a residual."""
        facts = self._facts
        share = facts.weight * (self.informative / self.job_weight)[facts.job]
        members = sparse.csc_array((share, facts.job, np.arange(len(share) + 1)))
        return sparse.csr_array(members.tocsr() @ facts.levels)

    def job_variances(self, sigma: Floats, tau: Floats) -> Floats:
        """u'Σu by job."""
        facts = self._facts
        return group_sum(facts.job, facts.weight * sigma, self.n_jobs) + tau * self.job_weight**2

    def fit(self, standardized: Floats, pooled: float) -> tuple[Floats, Floats]:
        """σ by unit and τ by job, from the standardized residuals."""
        facts, k = self._facts, len(self._of_sigma)
        if k == 0:
            return np.full(len(standardized), pooled), np.zeros(self.n_jobs)
        observed, by_job = self._moments(self._units.clusters.outer(standardized, standardized))
        expected, by_level, gram = self._expectations
        gamma = not_negative(expected, observed, gram)
        prior = _PRIOR * (len(gamma) - 1)
        share, mean = prior / (prior + self.df), np.mean(standardized[self.seen] ** 2)
        sigma = (1 - share) * sum(map(np.multiply, gamma[:k], self._of_sigma)) + share * mean
        tau = (1 - share) * sum(map(np.multiply, gamma[k:], self._of_tau), np.zeros(self.n_jobs))
        scale = self._multipliers(by_job, by_level @ gamma, self.job_variances(sigma, tau))
        return sigma * scale, tau * group_mean(facts.job, scale, None, self.n_jobs)

    def _multipliers(self, by_job: Floats, expected: Floats, typical: Floats) -> Floats:
        """By unit, how much noisier its firm is than the model says.

        A firm's ratio of observed to `expected` squares is shrunk toward one. The variance of the
        true ratios between firms is estimated as in DerSimonian and Laird (1986).
        """
        levels, facts = self._job_levels, self._facts
        seen = expected > 1e-9 * expected.max(initial=0)
        df = np.maximum(levels.sum(axis=0) - 1, 0) * seen
        if np.count_nonzero(df) < 2:
            return np.ones(len(facts.job))
        observed = levels.T @ (by_job / self.job_weight)
        ratio = np.divide(observed, expected, out=np.ones(len(df)), where=seen)
        ratio /= np.average(ratio, weights=df) or 1.0
        own = (by_job / np.maximum(typical, 1e-300))[self.informative]
        own /= own.mean() or 1.0
        within = max(np.sum((own - (levels @ ratio)[self.informative]) ** 2) / df.sum(), 2.0)
        excess = df @ (ratio - 1) ** 2 - within * (np.count_nonzero(df) - 1)
        between = max(excess, 0.0) / (df.sum() - df @ df / df.sum())
        shrunk = (ratio - 1) * df * between / (df * between + within)
        mass = facts.levels.T @ (1.0 * facts.linked)
        visible = (facts.levels.T @ (facts.visible * facts.linked) + 1e-9) / (mass + 1e-9)
        return facts.levels @ np.maximum(1 + shrunk / np.maximum(visible, 0.5), 0.1)


def _stayer_noise(log_size: Floats, sizes: Floats, sums: Floats) -> Floats:
    """Regress the stayers' squared standardized residuals r on a(size) + b(size) w.

    Parameters
    ----------
    log_size : (n,)
        The sizes at which a and b are wanted.
    sizes : (m,)
        Those of the stayers' units.
    sums : (5, m)
        Σ1, Σw, Σw², Σr and Σwr over the rows of each of those units.

    Returns
    -------
    (2, n), with a and b.
    """
    order, n = np.argsort(sizes), sums[0].sum()
    ranks = np.searchsorted(np.cumsum(sums[0][order]), np.linspace(0.5, n - 0.5, 101))
    percentiles, knots = sizes[order][ranks], _knots(n / 2)
    hats = hat_functions(sizes, percentiles, knots)
    parts = 1 + int(sums[2].sum() * n > (1 + 1e-9) * sums[1].sum() ** 2)  # two, if weights vary
    gram = np.block([[hats.T * sums[p + q] @ hats for q in range(parts)] for p in range(parts)])
    gamma = not_negative(gram, (sums[3 : 3 + parts] @ hats).ravel(), gram).reshape(parts, -1)
    return np.pad(gamma, ((0, 2 - parts), (0, 0))) @ hat_functions(log_size, percentiles, knots).T


def _stayer_match_effects(
    movers: _Movers, whole: Floats, of_noise: Floats, stayers_df: float
) -> tuple[Floats, bool]:
    """By job, the variance of a stayer's match effect; and whether it is surely not zero.

    It is the amount by which the `whole` variance of the mean of a mover's job exceeds the part
    `of_noise`, at firms of that size. It is zero unless that excess is significant.
    """
    known = movers.informative
    excess = (whole - of_noise)[known]
    hats = hat_functions(movers.job_size, movers.job_size[known], movers.knots)
    typical = hats[known].T @ excess / np.maximum(hats[known].sum(axis=0), 1e-300)
    error = whole[known].mean() * np.sqrt(2 / max(movers.df, 1e-9) + 2 / (stayers_df or np.inf))
    typical *= excess.mean() > _LIKELY * error
    return hats @ np.maximum(typical, 0), bool(excess.mean() > _SURE * error)


class VarianceModel:
    """The model for some units. Most of the work of a fit serves every outcome on them."""

    def __init__(self, units: Units, facts: UnitFacts) -> None:
        self._units, self._facts = units, facts

    @cached_property
    def _movers(self) -> _Movers:
        return _Movers(self._units, self._facts)

    @step("Variance model")
    def fit(self, design: LeaveOutDesign) -> Variances:
        """Fit the model to the residuals of a design."""
        units, facts, movers = self._units, self._facts, self._movers
        resid, staying = design.outcome.resid, ~facts.linked
        standardized = units.clusters.matrix(units.standardize) @ resid
        rest = np.maximum(1 - units.hat[units.clusters.diagonal], 0)
        if design.panel is None:  # each of the stayers' units is one row
            w, r = facts.weight[staying], standardized[staying] ** 2
            sums = np.array([np.ones(len(w)), w, w**2, r, w * r]) * ~units.saturated[staying]
            df, by_unit = rest[staying].sum(), np.ones(len(w))
        else:
            stayers = design.panel.stayers
            sums, df = stayers.rows, stayers.df.sum()
            by_unit = stayers.features[2] / stayers.weight**2
        rss = design.rss - design.rss_within
        pooled = rss / max(rest[facts.linked].sum() + df, 1e-300)

        sigma, tau = movers.fit(standardized, pooled)
        of_stayers, by_row, surely = np.zeros((3, len(sigma))), sigma, False
        of_stayers[0] = pooled
        if sums[0].any():
            of_stayers[:2] = _stayer_noise(facts.log_size, facts.log_size[staying], sums)
            by_row = of_stayers[0] + of_stayers[1] * facts.row_weight
        if facts.absorbed.any() and movers.informative.any():
            whole = movers.job_variances(sigma, tau) / movers.job_weight**2
            of_noise = movers.job_variances(by_row, 0 * tau) / movers.job_weight**2
            absorbed, surely = _stayer_match_effects(movers, whole, of_noise, df)
            of_stayers[2] = absorbed[facts.job] * facts.absorbed
            tau = np.where(movers.moving, tau, absorbed)
            # Merged stayers each have a match effect of their own.
            tau[facts.job[staying]] *= by_unit
        sigma = np.where(staying, of_stayers[0] + of_stayers[1] * facts.row_weight, sigma)
        return Variances(facts, sigma, tau, of_stayers, surely)

"""The coefficients of a regression on estimated effects, and their covariance.

With the plug-in moments Ê'SÊ and Ê'Sq net of the covariates, let D and N be those less their
biases. Let π and π_q be the coefficients of the effects and of q on an orthonormal basis of the
covariates, and c the bias of π, which is zero unless some covariates share the errors of the fit.
The slopes β and the coefficients g of the basis solve

    N − Dβ − π'cβ + c'g = 0,    π_q − (π − c)β − g = 0.

The variance of these equations has two parts. One is clustered, and so holds whatever the outcome
owes to other causes. The other is the noise in the effects that the clusters miss, because movers
spread it from firm to firm. It is all that noise, less what the clustered part sees of draws of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from netreg._caching import cached_property
from netreg._progress import step
from netreg._streams import Stream
from netreg._types import Floats, Ints
from netreg.inference.effects._clustering import Clustering
from netreg.inference.effects._effect_moments import EffectMoments
from netreg.inference.leave_out._estimates import padded
from netreg.inference.leave_out._forms import members_of
from netreg.inference.leave_out._table import deviations
from netreg.inference.leave_out_se._figures import Sampling
from netreg.linalg._algorithm import batches_for
from netreg.linalg.matrices._grouping import combine
from netreg.linalg.randomized._signs import sign_words, signed_product
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import one_blas_thread, parallel_map

# The most batches of draws of the effects' noise.
_MAX_BATCHES = 8
# A cluster's residuals are scaled up for its leverage, which is taken to be at most this.
_MAX_LEVERAGE = 0.9
# A covariate is taken to share the errors of the fit if its z statistic is above this. With a
# hundred unrelated covariates, about one call in twenty then has a false alarm.
_SURE = 3.5


def _not_negative(matrix: Floats, sizes: Floats) -> Floats:
    """The nearest covariance matrix, for variables that are measured in these `sizes`."""
    unit = np.outer(sizes, sizes)
    values, vectors = np.linalg.eigh(matrix / unit)
    return vectors * np.maximum(values, 0) @ vectors.T * unit


@dataclass(frozen=True)
class SlopeSet:
    """The slopes b that a test does not reject (Fieller, 1954): those at which (b − estimate)² is
    at most c² times the variance, which is the polynomial `variance` in b − estimate."""

    estimate: float
    variance: Floats

    @property
    def statistic(self) -> float:
        """The largest critical value at which the set is bounded, and does not hold zero."""
        at_zero = float(np.polyval(self.variance, -self.estimate)) / self.estimate**2
        return max(at_zero, float(self.variance[0]), 1e-300) ** -0.5

    def pieces(self, critical: float) -> list[tuple[float, float]]:
        gap = np.array([1.0, 0.0, 0.0]) - critical**2 * self.variance
        roots = np.roots(gap)
        if np.iscomplexobj(roots) or len(roots) < 2:
            return [(-np.inf, np.inf)]
        low, high = map(float, self.estimate + np.sort(roots))
        return [(low, high)] if gap[0] > 0 else [(-np.inf, low), (high, np.inf)]


class EffectRegression:
    """Its coefficients are the k slopes of the effects, and then those of the p covariates.

    `ways` are sets of clusters, by row. Every derivative of the equations in a row's effects is a
    combination of the row's *columns*, which are its net effects, its net outcome and the basis. A
    `mix` holds those combinations, as effects × columns × equations.
    """

    def __init__(self, moments: EffectMoments, ways: Sequence[Ints]) -> None:
        self._moments, self._effects = moments, moments.effects
        self._ways = sorted(ways, key=np.max)  # The coarsest clusters have the largest leverages.
        self._cluster = Clustering(self._ways, moments.effects.unit)
        self._k, self._bias = len(moments.plugin), moments.biases.mean(axis=0)
        self._columns = np.c_[moments.net, moments.basis]
        self._regressors = np.delete(np.arange(self._columns.shape[1]), self._k)
        self._mass = self._cluster.by_cell(np.ones((len(moments.share), 1)), moments.share)
        self._by_cell = self._cluster.by_cell(self._columns, moments.share)
        self._means = self._by_cell.sum(axis=0)
        self.draws = WIDTH * len(moments.biases) if len(moments.biases) > 1 else 0
        self.params, self.naive_params = map(self._coefficients, (self._bias, 0 * self._bias))
        self._corrections = moments.with_left_side(self.params[self._k :])
        self._outcomes = self._corrections.outcomes

    def _of_basis(self, bias: Floats) -> Floats:
        """The matrix c, as p × k: the bias of the effects' coefficients on the basis."""
        return np.asarray(
            np.linalg.solve(self._moments.triangle.T, bias[:, self._k + 1 :].T), float
        )

    def _jacobian(self, bias: Floats) -> Floats:
        """The equations' matrix of the coefficients, under these biases of the moments."""
        k, moments, c = self._k, self._moments, self._of_basis(bias)
        pi, triangle = moments.on_basis[:, :k], moments.triangle
        d = moments.plugin[:, :k] - bias[:, :k]
        return np.block([[d + pi.T @ c, -c.T @ triangle], [pi - c, triangle]])

    def _coefficients(self, bias: Floats) -> Floats:
        k, moments = self._k, self._moments
        right = np.append(moments.plugin[:, k] - bias[:, k], moments.on_basis[:, k])
        return np.linalg.solve(self._jacobian(bias), right)

    @cached_property
    def _bread(self) -> Floats:
        return np.asarray(np.linalg.inv(self._jacobian(self._bias)), float)

    @cached_property
    def _precision(self) -> Floats:
        """The inverse of the effects' corrected covariance, net of the covariates."""
        return self._bread[: self._k, : self._k]

    @property
    def reliability(self) -> Floats:
        """The share of each estimated effect's variance, net of the covariates, that is real."""
        return np.linalg.inv(self._precision).diagonal() / self._moments.plugin.diagonal()

    @cached_property
    def _inflation(self) -> Floats:
        """By cell, 1/√(1 − h) for the leverage h of its cluster, as in Bell and McCaffrey (2002).

        Only a cluster's means count.
        """
        k, cluster = self._k, self._cluster
        sums = cluster.by_cluster(self._by_cell)
        own = sums[:, :k] @ np.linalg.inv(np.linalg.cholesky(self._moments.plugin[:, :k])).T
        squares = np.sum(np.c_[own, sums[:, k + 1 :]] ** 2, axis=1, keepdims=True)
        leverage = np.minimum(squares / (cluster.by_cluster(self._mass) + 1e-300), _MAX_LEVERAGE)
        return (1 / np.sqrt(1 - leverage))[cluster.first]

    @cached_property
    def df(self) -> float:
        """The least effective number of clusters behind any slope, in any way of clustering, less
        one (Satterthwaite, 1946)."""
        squares, share = self._columns[:, : self._k] ** 2, self._moments.share
        masses = (members_of(way, share, int(way.max()) + 1) @ squares for way in self._ways)
        least = min(np.min(own.sum(axis=0) ** 2 / np.sum(own**2, axis=0)) for own in masses)
        return max(float(least) - 1, 1.0)

    def _residual(self, slopes: Floats) -> Floats:
        """The combination of the columns that is the residual, if these are the true slopes."""
        return np.r_[-slopes, 1.0, -self._of_basis(self._bias) @ slopes]

    def _mix(self, slopes: Floats) -> Floats:
        """The derivatives of the estimating equations in a row's effects, as a `mix`."""
        identity, own = np.eye(self._columns.shape[1]), np.arange(self._k)
        mix = -slopes[:, None, None] * identity[:, self._regressors]
        mix[own, :, own] += self._residual(slopes)
        return mix

    @cached_property
    def _by_stayer(self) -> tuple[Floats, Floats]:
        """The sums of the centred columns, and the variance of each stayer's own mean."""
        stayers = self._effects.stayers
        assert stayers is not None
        members = stayers.members(self._moments.share)
        sums = members @ self._columns
        sums -= np.outer(members.sum(axis=1), self._means)
        return sums, stayers.modelled(self._outcomes.samplings[0].variances)

    def _gradients(self, mix: Floats) -> tuple[Floats, Floats | float]:
        """The derivatives of plug-in figures in the units' outcomes, and any further ones in
        subtracted controls. The effects have their level taken off."""
        effects, size = self._effects, self._effects.fitted.shape[0]
        centred = self._by_cell - self._mass * self._means
        by_unit = members_of(self._cluster.unit, np.ones(len(centred)), size) @ centred
        functionals = sum(r.T @ (by_unit @ own) for r, own in zip(effects.readings, mix))
        gradients = self._outcomes.units.influence(np.asarray(functionals)[:-1])
        if effects.stayers is None:
            return gradients, 0.0
        return gradients, effects.stayers.of_controls(
            self._by_stayer[0] @ mix[effects.stayers.term]
        )

    @cached_property
    def _draws(self) -> Floats:
        """Draws of the noise in θ̂, as rows."""
        units, root = self._outcomes.units, self._outcomes.samplings[0].errors.root
        theta = []
        for batch in range(batches_for(len(self._columns), _MAX_BATCHES)):
            rng = self._outcomes.algorithm.rng(Stream.EFFECT_REGRESSION, batch)
            theta.append(units.coefficients(signed_product(root, sign_words(rng, root.shape[1]))))
        return np.ascontiguousarray(padded(np.hstack(theta), self._effects.fitted.shape[1]).T)

    def _seen(self, mix: Floats) -> Floats:
        """For each draw of the noise that comes through the design, the clustered part of it."""
        cluster, slopes = self._cluster, self._by_cell @ mix
        readings = [reading[cluster.unit] for reading in self._effects.readings]

        def of_draw(delta: Floats) -> Floats:
            change = np.zeros(slopes.shape[1:])
            for reading, own in zip(readings, slopes):
                noise = reading @ delta
                change += own * (noise - noise @ self._mass)[:, None]
            return cluster(change)

        threads = self._outcomes.samplings[0].threads
        with one_blas_thread:
            return np.array(parallel_map(of_draw, list(self._draws), threads=threads))

    def _unseen_of_stayers(self, mix: Floats) -> Floats | float:
        """What the clusters miss of the noise in stayers' own means: nothing, if they hold them."""
        if (stayers := self._effects.stayers) is None:
            return 0.0
        rows, stayer = stayers.rows, stayers.stayer
        ways = [combine(stayer, way[rows])[0] for way in self._ways]
        if min(own.max() for own in ways) == stayer.max():
            return 0.0
        cluster, root = Clustering(ways, stayer), np.sqrt(self._by_stayer[1])[stayer]
        slopes = (self._columns[rows] - self._means) @ mix[stayers.term]
        scores = cluster.by_cell(slopes, self._moments.share[rows] * root)
        whole = members_of(cluster.unit, np.ones(len(scores)), len(stayers.weight)) @ scores
        return whole.T @ whole - cluster(scores)

    @cached_property
    def _of_related(self) -> Floats:
        """Related covariates × equations: how the terms in cβ move with minus the bias of a
        covariate's product with Êβ. The term c'g is a part of the left side."""
        moments = self._moments
        of_basis = np.linalg.inv(moments.triangle)[moments.related]
        return np.c_[of_basis @ moments.on_basis[:, : self._k], -of_basis]

    def _related_of_stayers(self, slopes: Floats) -> Floats | float:
        """By cell, what the stayers' rows add to the equations through c."""
        stayers, terms = self._effects.stayers, self._corrections.of_stayers
        if stayers is None or not terms.size:
            return 0.0
        cells = members_of(self._cluster.cell[stayers.rows], np.ones(len(terms)), len(self._mass))
        return slopes[stayers.term] * (cells @ terms) @ self._of_related

    def _equations(self, slopes: Floats) -> tuple[Floats, Floats]:
        """The covariance of the equations if these are the true slopes, and what `_seen` gives."""
        k, mix, of_resid = self._k, self._mix(slopes), self._residual(slopes)
        weighted = self._moments.share * (self._columns @ of_resid)
        scores = self._cluster.by_cell(self._columns, weighted)[:, self._regressors]
        scores += self._related_of_stayers(slopes)
        scores -= self._mass * scores.sum(axis=0)
        sizes = np.append(np.sqrt(self._moments.plugin.diagonal()), np.ones(scores.shape[1] - k))
        clustered = _not_negative(self._cluster(scores * self._inflation), sizes)

        gradients, of_controls = self._gradients(mix)
        gradients[:, :k] += self._corrections.in_y[..., : k + 1] @ of_resid[: k + 1]
        gradients += slopes @ self._corrections.in_y[..., k + 1 :] @ self._of_related
        # No clustered score shows the noise that the errors of q put into the correction of N.
        n = gradients.shape[1]
        further = np.pad(of_controls, ((0, 0), (0, k))) if np.ndim(of_controls) else 0.0
        joint = self._outcomes.joint_noise(np.c_[gradients, self._corrections.in_q], further)
        place = np.zeros((2, n + k, n))
        place[0, :n], place[1, n:, :k] = np.eye(n), np.eye(k)
        noise = np.einsum("aie,abij,bjf->ef", place, joint, place, optimize=True)
        seen = self._seen(mix)
        missed = noise - seen.mean(axis=0) + self._unseen_of_stayers(mix)
        return clustered + _not_negative(missed, sizes), seen

    @cached_property
    def _simulation(self) -> Floats:
        """The covariance that the draws of a random projection add to the coefficients."""
        moved = np.array(list(map(self._coefficients, deviations(self._moments.biases))))
        return (moved - moved[0]).T @ (moved - moved[0])

    @step("Standard errors")
    def _sandwich(self, slopes: Floats) -> tuple[Floats, Floats]:
        """The covariance of the coefficients, and the simulation error of their variances."""
        (middle, seen), bread = self._equations(slopes), self._bread
        by_draw = np.einsum("ae,nef,af->na", bread, seen, bread, optimize=True)
        error = by_draw.std(axis=0, ddof=1) / np.sqrt(len(by_draw))
        return bread @ middle @ bread.T + self._simulation, error

    @cached_property
    def _at_estimate(self) -> tuple[Floats, Floats]:
        return self._sandwich(self.params[: self._k])

    @property
    def covariance(self) -> Floats:
        return self._at_estimate[0]

    @property
    def mc_error(self) -> Floats:
        return np.sqrt(self._simulation.diagonal())

    @property
    def bse_mc_error(self) -> Floats:
        return self._at_estimate[1] / np.maximum(2 * np.sqrt(self.covariance.diagonal()), 1e-300)

    @cached_property
    def strength(self) -> Floats:
        """Each effect's corrected variance, net of the other regressors, in its standard errors."""
        k, inverse = self._k, self._precision
        paths, mix = inverse / inverse.diagonal(), np.zeros((k, self._columns.shape[1], k))
        mix[:, :k] = 2 * paths[:, None] * paths
        gradients, of_controls = self._gradients(mix)
        gradients += np.tensordot(self._corrections.in_y[..., :k], paths[:, None] * paths)
        variances = self._outcomes.noise(0, gradients, of_controls).diagonal()
        if self._effects.stayers is not None:
            sums, own = self._by_stayer
            variances = variances + own @ (sums @ mix[self._effects.stayers.term]) ** 2
        return 1 / inverse.diagonal() / np.sqrt(variances)

    def tolerance(self, at: int) -> tuple[Sampling, float]:
        """The model of the fit's errors, and the bias in an effect's variance that could move its
        slope by one standard error: by itself, or through a like bias in its product with q."""
        slope = max(abs(self.params[at]), 1 / self._outcomes.scale)
        error = np.sqrt(self.covariance[at, at]) / abs(self._precision[at, at]) / slope
        return self._outcomes.samplings[0], float(error)

    def missed_for_stayers(self, at: int) -> float:
        """The bias, in standard errors, that the slope of the workers' effects surely has from
        errors that q shares with the other rows of a job."""
        found = self._moments.missed_for_stayers()
        bias = abs(found.size * self._precision[at, at]) * (abs(found.statistic) > _SURE)
        return float(bias / np.sqrt(self.covariance[at, at]))

    def overlooked(self, among: Sequence[int]) -> tuple[list[int], float]:
        """Those `among` the covariates that share the errors of the fit, but were not named as
        `related`; and the largest bias that they give any coefficient, in standard errors."""
        moments, named = self._moments, self._moments.related
        among = [j for j in among if j not in named]
        statistics = moments.statistic(self._corrections, among) if among else np.empty(0)
        if not (columns := [j for j, z in zip(among, statistics) if z > _SURE]):
            return [], 0.0
        right = self._coefficients(moments.biases_with(np.union1d(columns, named)).mean(axis=0))
        moved = np.abs(right - self.params) / np.sqrt(self.covariance.diagonal())
        return columns, float(moved.max())

    def slope_set(self, at: int) -> SlopeSet:
        """For one effect, with the other slopes at their best values for each value of its own."""
        inverse, slopes = self._precision, self.params[: self._k]
        steps = np.sqrt(self.covariance[at, at]) * np.array([-1.0, 0.0, 1.0])
        path = inverse[:, at] / inverse[at, at]
        variances = [self._sandwich(slopes + own * path)[0][at, at] for own in steps]
        return SlopeSet(float(slopes[at]), np.polyfit(steps, variances, 2))

"""A regression of an outcome q on estimated effects Ê and on covariates X.

With X partialled out, the plug-in slopes solve D̂β = N̂, for D̂ = Ê'WÊ and N̂ = Ê'Wq. The noise in
the effects makes D̂ too large, and biases N̂ if the errors of q are related to those of the fit. D
is a quadratic form and N is a form in two outcomes, so leave-out corrects both.

The variance of the estimating equations has two parts. One is clustered, and so holds whatever q
owes to other causes. The other is the noise in the effects that the clusters miss, because movers
spread it from firm to firm.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._errors import InputError
from netreg._streams import Stream
from netreg._types import Floats, Ints
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._estimates import padded
from netreg.inference.leave_out._forms import QuadraticForm
from netreg.inference.leave_out._moments import MomentBuilder, SecondMoment
from netreg.inference.leave_out._sample import ErrorModel, Refits
from netreg.inference.leave_out._table import FITTED
from netreg.inference.leave_out_se._two_outcomes import TwoOutcomes
from netreg.inference.regression._normalization import Normalization
from netreg.linalg._algorithm import batches_for
from netreg.linalg.matrices._grouping import combine
from netreg.linalg.matrices._products import Products
from netreg.linalg.randomized._signs import normal_product

# The most batches of draws of the effects' noise.
_MAX_BATCHES = 8
# A cluster's residuals are scaled up for its leverage, which is taken to be at most this.
_MAX_LEVERAGE = 0.9


class _Clustering:
    """Sums of products within clusters. Two ways count the pairs that share either, once."""

    def __init__(self, ways: Sequence[Ints]) -> None:
        signed = [(1.0, way) for way in ways]
        signed += [(-1.0, combine(ways[0], ways[1])[0])] if len(ways) == 2 else []
        rows = np.arange(len(ways[0]) + 1)
        self._ways = [(s, sparse.csc_array((np.ones(len(way)), way, rows))) for s, way in signed]

    def totals(self, values: Floats) -> Floats:
        """By cluster of the first way."""
        return self._ways[0][1] @ values

    def spread(self, values: Floats) -> Floats:
        """Each row's total in its cluster of the first way."""
        return self._ways[0][1].T @ self.totals(values)

    def __call__(self, scores: Floats) -> Floats:
        sums = [(sign, members @ scores) for sign, members in self._ways]
        return np.sum([sign * own.T @ own for sign, own in sums], axis=0)


def _not_negative(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 0) @ vectors.T


@dataclass(frozen=True)
class SlopeSet:
    """The slopes b that a test does not reject (Fieller, 1954): those at which (b − estimate)² is
    at most c² times the variance, which is the polynomial `variance` in b − estimate."""

    estimate: float
    variance: Floats

    def pieces(self, critical: float) -> list[tuple[float, float]]:
        gap = np.array([1.0, 0.0, 0.0]) - critical**2 * self.variance
        roots = np.roots(gap)
        if np.iscomplexobj(roots) or len(roots) < 2:
            return [(-np.inf, np.inf)]
        low, high = map(float, self.estimate + np.sort(roots))
        return [(low, high)] if gap[0] > 0 else [(-np.inf, low), (high, np.inf)]


class EffectRegression:
    """Its coefficients are the k slopes of the effects, and then those of the covariates.

    Parameters
    ----------
    refits, errors, design
        The design's stayers are not merged.
    names
        The terms whose effects are regressors.
    q, x : (n,) and (n, p)
        For the rows of the design's sample. The columns of x are independent.
    ways
        One or two sets of clusters, by row.
    """

    def __init__(
        self,
        refits: Refits,
        errors: ErrorModel,
        design: LeaveOutDesign,
        names: Sequence[str],
        q: Floats,
        x: Floats,
        ways: Sequence[Ints],
    ) -> None:
        data, weights, self._k = design.data, design.observations.weights, len(names)
        self._design, self._algorithm, self._cluster = design, errors.algorithm, _Clustering(ways)
        self._share = share = (
            np.full(len(q), 1 / len(q)) if weights is None else weights / weights.sum()
        )
        builder = MomentBuilder(design, [n for n in names if data.term(n) not in data.main_terms])
        self._readings = [builder.reading(name) for name in names]
        values, of_units = Normalization(data).effects(design.fit), design.observations.of_units
        self.effects = np.column_stack(
            [values[data.layout.columns[n]][of_units(data.term(n).codes)] for n in names]
        )
        # The basis is orthonormal under the shares, and x is the basis times the triangle.
        self._triangle = np.linalg.qr(x * np.sqrt(share)[:, None], mode="r")
        self._basis = x @ np.linalg.inv(self._triangle)
        self._on_basis = self._basis.T @ (share[:, None] * np.c_[self.effects, q])
        net = np.c_[self.effects, q] - self._basis @ self._on_basis
        self._net_effects, self._net_q = net[:, :-1], net[:, -1]
        self._plugin = self._net_effects.T @ (share[:, None] * net)
        sizes = np.sqrt(share @ self.effects**2)
        if np.linalg.eigvalsh(self._plugin[:, :-1] / np.outer(sizes, sizes))[0] < 1e-12:
            raise InputError(
                "An effect is collinear with the other regressors, as a firm's is with dummies "
                "for the firms. Drop those regressors."
            )
        self._pairs = list(combinations_with_replacement(range(self._k), 2))
        self._forms = TwoOutcomes(refits, errors, design, q, self._moments(builder.reading(FITTED)))
        found = self._forms.estimates()
        bias, self.draws = found.values[..., 0] - found.values[..., 2], found.draws
        self._corrected = self._plugin.copy()
        for at, (a, b) in enumerate(self._pairs):
            self._corrected[a, b] = self._corrected[b, a] = self._plugin[a, b] - bias[at, 0, 0]
        self._corrected[:, -1] -= bias[len(self._pairs) :, 1, 0]

    def _moments(self, fitted: sparse.csr_array) -> list[SecondMoment]:
        """The entries of D, and then those of N. Only the fitted part of q has a bias in N."""
        onto = sparse.csr_array((self._basis * self._share[:, None]).T)
        readings = [*self._readings, fitted]
        means = [sparse.csr_array(onto @ reading) for reading in readings]
        shares, less = (
            sparse.csc_array(self._share[None]),
            sparse.csc_array(-np.ones((1, onto.shape[0]))),
        )
        forms = [
            QuadraticForm(
                (Products(readings[a], readings[b], shares),), (Products(means[a], means[b], less),)
            )
            for a, b in [*self._pairs, *((-1, b) for b in range(self._k))]
        ]
        return [SecondMoment(form, frozenset()) for form in forms]

    def _coefficients(self, moments: Floats) -> Floats:
        slopes = np.linalg.solve(moments[:, :-1], moments[:, -1])
        rest = self._on_basis[:, -1] - self._on_basis[:, :-1] @ slopes
        return np.append(slopes, np.linalg.solve(self._triangle, rest))

    @property
    def params(self) -> Floats:
        return self._coefficients(self._corrected)

    @property
    def naive_params(self) -> Floats:
        return self._coefficients(self._plugin)

    @property
    def reliability(self) -> Floats:
        """The share of each estimated effect's variance, net of the covariates, that is real."""
        return self._corrected.diagonal() / self._plugin.diagonal()

    @cached_property
    def _regressors(self) -> Floats:
        return np.c_[self._net_effects, self._basis]

    @cached_property
    def _inflation(self) -> Floats:
        """By row, 1/√(1 − h) for the leverage h of its cluster, as in Bell and McCaffrey (2002)."""
        own = self._net_effects @ np.linalg.inv(np.linalg.cholesky(self._plugin[:, :-1])).T
        leverage = np.zeros(len(own))
        for column in (*own.T, *self._basis.T):  # Only a cluster's means count.
            mass = self._cluster.spread(self._share)
            leverage = leverage + self._cluster.spread(self._share * column) ** 2 / mass
        return 1 / np.sqrt(1 - np.minimum(leverage, _MAX_LEVERAGE))

    @property
    def df(self) -> float:
        """The effective number of clusters behind a slope, less one (Satterthwaite, 1946)."""
        mass = self._cluster.totals(self._share[:, None] * self._net_effects**2)
        return max(float(np.min(mass.sum(axis=0) ** 2 / np.sum(mass**2, axis=0))) - 1, 1.0)

    @cached_property
    def _images(self) -> tuple[Floats, Floats]:
        """The derivatives in the fit's outcome of D, as k × k × units, and of N, as k × units."""
        forms, images = self._forms, self._forms.images_of_outcomes
        of_d = np.empty((self._k, self._k, images.shape[1]))
        for at, (a, b) in enumerate(self._pairs):
            of_d[a, b] = of_d[b, a] = 2 * images[at, :, 0]
        q = forms.designs[1].outcome.values[:, None] * forms.scale[1]
        own = range(len(self._pairs), len(forms.moments))
        correction = [images[at, :, 1] - forms.matrices[at].plugin(q)[:, 0] for at in own]
        plugin = [
            self._influence(reading, self._net_q[:, None])[:, 0] for reading in self._readings
        ]
        return of_d, np.add(plugin, correction)

    def _influence(self, reading: sparse.csr_array, columns: Floats) -> Floats:
        """That of the covariance of some columns with a reading."""
        centred = self._share[:, None] * (columns - self._share @ columns)
        return self._forms.samplings[0].units.influence((reading.T @ centred)[:-1])

    @cached_property
    def _draws(self) -> Floats:
        """Draws of the noise in θ̂, as rows."""
        sampling = self._forms.samplings[0]
        noise = [
            normal_product(sampling.errors.root, self._algorithm.rng(Stream.EFFECT_REGRESSION, k))
            for k in range(batches_for(len(self._share), _MAX_BATCHES))
        ]
        theta = np.hstack([sampling.units.coefficients(own) for own in noise])
        return np.ascontiguousarray(padded(theta, len(self._design.theta)).T)

    def _equations(self, slopes: Floats) -> Floats:
        """The covariance of the estimating equations, if these are the true slopes."""
        share, regressors, k = self._share[:, None], self._regressors, self._k
        resid = self._net_q - self._net_effects @ slopes
        scores = share * regressors * resid[:, None]
        scores -= share * scores.sum(axis=0)
        clustered = _not_negative(self._cluster(scores * self._inflation[:, None]))
        of_d, of_n = self._images
        of_basis = sum(b * self._influence(r, self._basis) for b, r in zip(slopes, self._readings))
        gradients = np.c_[(of_n - np.einsum("abi,b->ai", of_d, slopes)).T, -of_basis]
        seen = np.zeros(clustered.shape)
        for delta in self._draws:
            noise = np.column_stack([reading @ delta for reading in self._readings])
            noise -= self._share @ noise
            change = -regressors * (noise @ slopes)[:, None]
            change[:, :k] += noise * resid[:, None]
            seen += self._cluster(share * change) / len(self._draws)
        return clustered + _not_negative(self._noise(gradients) - seen)

    @cached_property
    def _of_correction(self) -> Floats:
        """The derivatives in q of the correction to N, which no clustered score shows."""
        forms, y = self._forms, self._design.outcome.values[:, None]
        images, own = forms.images_of_outcomes, range(len(self._pairs), len(forms.moments))
        found = [images[at, :, 0] - forms.matrices[at].plugin(y)[:, 0] for at in own]
        return np.pad(np.transpose(found), ((0, 0), (0, len(self._triangle))))

    def _noise(self, gradients: Floats) -> Floats:
        """The covariance of equations with these derivatives in the fit's outcome."""
        n = gradients.shape[1]
        both = np.c_[gradients, self._of_correction * self._forms.scale[1]]
        y, q, whole = (self._forms.noise(model, both) for model in range(3))
        crossed = (whole - y - q)[:n, n:] / 2
        return y[:n, :n] + q[n:, n:] + crossed + crossed.T

    def _sandwich(self, slopes: Floats) -> Floats:
        k, p = self._k, len(self._triangle)
        jacobian = np.block(
            [[self._corrected[:, :-1], np.zeros((k, p))], [self._on_basis[:, :-1], self._triangle]]
        )
        bread = np.linalg.inv(jacobian)
        return bread @ self._equations(slopes) @ bread.T

    @cached_property
    def covariance(self) -> Floats:
        return self._sandwich(self.params[: self._k])

    @cached_property
    def strength(self) -> Floats:
        """Each effect's corrected variance, net of the other regressors, in its standard errors."""
        inverse = np.linalg.inv(self._corrected[:, :-1])
        paths = inverse / inverse.diagonal()
        gradients = np.einsum("ak,bk,abi->ik", paths, paths, self._images[0])
        return 1 / inverse.diagonal() / np.sqrt(self._forms.noise(0, gradients).diagonal())

    def slope_set(self, at: int) -> SlopeSet:
        """For one effect, with the other slopes at their best values for each value of its own."""
        inverse, slopes = np.linalg.inv(self._corrected[:, :-1]), self.params[: self._k]
        step = np.sqrt(self.covariance[at, at]) * np.array([-1.0, 0.0, 1.0])
        path = inverse[:, at] / inverse[at, at]
        variances = [self._sandwich(slopes + own * path)[at, at] for own in step]
        return SlopeSet(float(slopes[at]), np.polyfit(step, variances, 2))

"""The variance that a figure gains when its workers are a random sample of a population.

A covariance is the weighted mean over rows of v = (a − ā)(b − b̄), for two effects a and b.
Sampling workers adds Σ_w t_w² to its variance, where t_w is the sum of share × (v − v̄) over the
rows of worker w.

That sum is too large at the estimates θ̂, which have noise. But t_w² is a polynomial in θ, so the
real part of its value at θ̂ + iδ is unbiased, where δ is a fresh draw of that noise and i is the
imaginary unit (Stefanski, 1989).
"""

from collections.abc import Sequence

import numpy as np

from netreg._caching import cached_property
from netreg._progress import track
from netreg._streams import Stream
from netreg._types import Floats
from netreg.inference.leave_out._estimates import padded
from netreg.inference.leave_out._moments import SecondMoment
from netreg.inference.leave_out_se._figures import Sampling
from netreg.linalg.randomized._signs import normal_product


class SampledWorkers:
    """For `moments` over all the rows of a design whose stayers are not merged."""

    def __init__(self, sampling: Sampling, moments: Sequence[SecondMoment]) -> None:
        self._sampling, self._moments = sampling, list(moments)

    def _by_worker(self, moment: SecondMoment, theta: np.ndarray) -> np.ndarray:
        """t_w, for a complex θ."""
        design, products = self._sampling.design, moment.form.local[0]
        share = products.totals.toarray()[0]
        a, b = products.left @ theta, products.right @ theta
        v = (a - share @ a) * (b - share @ b)
        v = share * (v - share @ v)
        worker = design.observations.of_units(design.data.sides[0].codes)
        return np.bincount(worker, v.real) + 1j * np.bincount(worker, v.imag)

    @cached_property
    def covariance(self) -> Floats:
        """That of the moments."""
        sampling, theta = self._sampling, self._sampling.design.theta
        rng = sampling.algorithm.rng(Stream.SAMPLED_WORKERS, 0)
        noise = sampling.units.coefficients(normal_product(sampling.errors.root, rng))
        total = np.zeros((len(self._moments),) * 2)
        for delta in track(list(padded(noise, len(theta)).T), "Sampled workers"):
            sums = np.array([self._by_worker(own, theta + 1j * delta) for own in self._moments])
            total += (sums @ sums.T).real
        return total / noise.shape[1]

    def variance(self, parts: Sequence[tuple[SecondMoment, int, float]]) -> float:
        """For a figure with these derivatives in the moments, as in `FormFigure`."""
        slopes = np.zeros(len(self._moments))
        for moment, _, slope in parts:
            slopes[self._moments.index(moment)] += slope
        return max(float(slopes @ self.covariance @ slopes), 0.0)

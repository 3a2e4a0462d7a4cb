"""Two outcomes y and z of the same rows, and the covariance of their errors.

Whatever is a square in one outcome is a product in two. That product follows from the squares for
y, for z and for y + cz, by the polarization identity

    yz = [(y + cz)² − y² − c²z²]/2c.

So three designs on the same units give the leave-out covariances, the stayers' sums and the model
of the errors. Within a cluster of unlike rows, the covariance of one row's error in y with
another's in z is taken to be symmetric.
"""

from collections.abc import Iterable

import numpy as np

from netreg._caching import cached_property
from netreg._types import Floats
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._sample import ErrorModel, Refit
from netreg.inference.leave_out_se._figures import Sampling
from netreg.inference.leave_out_se._stayer_terms import StayerTerms
from netreg.inference.leave_out_se._variance_model import UnitFacts, VarianceModel
from netreg.inference.regression._least_squares import variance


class TwoOutcomes:
    """A design, with a second outcome.

    Parameters
    ----------
    design, errors
    first, second
        The fits of y and of z on the design's sample.

    Attributes
    ----------
    designs
        Those of y, z and y + cz.
    scale
        c, the standard deviation of y over that of z.
    polarization : (3, 2, 2)
        The weights of their squares in each product of y and z.
    """

    def __init__(
        self, design: LeaveOutDesign, errors: ErrorModel, first: Refit, second: Refit
    ) -> None:
        self.algorithm, self.units = errors.algorithm, design.units(errors.algorithm)
        y, z = first.data.endog, second.data.endog
        # With cz on the scale of y, the sum loses neither to rounding or to noise.
        spreads = variance(y, None), variance(z, None)
        self.scale = c = np.sqrt(spreads[0] / spreads[1]) if min(spreads) > 0 else 1.0
        others = second, first.with_outcome(y + c * z)
        self.designs = [design, *(own.design_like(design, errors) for own in others)]
        self.polarization = np.array([-0.5 / c, -0.5 * c, 0.5 / c])[:, None, None] * (1 - np.eye(2))
        self.polarization[0, 0, 0] = self.polarization[1, 1, 1] = 1.0

    def polarized(self, squares: Iterable[Floats]) -> Floats:
        """From something for each of the `designs`, the same for each of the 2 × 2 products."""
        return np.tensordot(self.polarization, np.array(list(squares)), (0, 0))

    @cached_property
    def samplings(self) -> list[Sampling]:
        model = VarianceModel(self.units, UnitFacts.of(self.designs[0]))
        return [Sampling(design, self.algorithm, model=model) for design in self.designs]

    def noise(self, at: int, gradients: Floats, of_controls: Floats | float = 0.0) -> Floats:
        """The covariance of linear figures in the outcome of one of the `designs`.

        `gradients` is units × figures. `of_controls` is whatever their derivatives in subtracted
        controls have that the units do not show.
        """
        sampling = self.samplings[at]
        found, design = sampling.errors.covariance(gradients), sampling.design
        if design.subtracted is not None:
            noise = design.subtracted.noise
            slopes = noise.gradient(gradients, design.data.absorbs_intercept) + of_controls
            found = found + noise.covariance(slopes, self.units, sampling.errors)
        return found

    def joint_noise(self, gradients: Floats, of_controls: Floats | float = 0.0) -> Floats:
        """`noise`, with each figure taken in y and in z: an array of 2 × 2 × figures × figures."""
        return self.polarized(self.noise(at, gradients, of_controls) for at in range(3))

    @cached_property
    def stayer_terms(self) -> StayerTerms:
        """For z = (1, d), where d has an entry for each outcome if the stayers are merged."""
        design = self.designs[0]
        assert design.panel is not None
        stayers, last = design.panel.stayers, slice(self.units.n - design.n_stayers, None)
        fitted = [sampling.variances for sampling in self.samplings]
        rates = np.moveaxis(self.polarized(own.of_stayers[:, last] for own in fitted), 2, 0)
        sums = [own.panel.stayers.moments for own in self.designs if own.panel is not None]
        moments = sums[0][:, :1, :1]
        if design.is_merged:
            moments = np.empty((3, 3, 3, design.n_stayers))
            moments[:, :2, :2] = sums[0][:, :2, :2]
            moments[:, 0, 2] = moments[:, 2, 0] = sums[1][:, 0, 1]
            moments[:, 1:, 1:] = np.moveaxis(self.polarized(own[:, 1, 1] for own in sums), 2, 0)
        # A stayer's residuals are too few to show a fourth moment of two errors, so it is modelled.
        sigma = self.polarized(own.sigma[last] for own in fitted)
        noise = np.einsum("kj,abj,cdj->kabcdj", stayers.normal_noise, sigma, sigma)
        return StayerTerms.of(stayers, rates, moments, noise)

"""What the rows behind each unit of stayers add to the variance of a figure in p outcomes.

The notation is that of `leave_out._stayers`, and the last axis of every array is the unit. Let V be
the p × p covariance of a stayer's Σwε, and let z = (1, d, c) hold the deviations of its effects and
of its controls from its unit's means. A figure's derivative in that Σwε is Gz.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from netreg._types import Floats
from netreg.inference.leave_out._stayers import Stayers


def _traced(tensor: Floats, first: Floats, second: Floats) -> Floats:
    """By unit, Σ first[a, c] second[b, d] tensor[a, b, c, d]."""
    return np.einsum("bdj,bdj->j", np.einsum("acj,abcdj->bdj", first, tensor), second)


@dataclass(frozen=True)
class StayerTerms:
    """Sums over the stayers of each unit, as tensors that pair two matrices.

    Attributes
    ----------
    weight
        ΣW.
    moments
        Σ V ⊗ zz'.
    products
        Σ V ⊗ V/W and Σ V ⊗ V/W².
    noise
        Σ cov(v)/Wᵏ for k = 0, 1 and 2, where v is the leave-out estimate of V.
    """

    weight: Floats
    moments: Floats
    products: Floats
    noise: Floats

    @classmethod
    def of(cls, stayers: Stayers, rates: Floats, moments: Floats, noise: Floats) -> "StayerTerms":
        """V is the sum over the features f of f × `rates`, and `moments` has Σ f zz'."""
        mixed = np.einsum("kfgj,gcdj->kfcdj", stayers.products, rates)
        products = np.einsum("fabj,kfcdj->kabcdj", rates, mixed)
        return cls(stayers.weight, np.einsum("fabj,fcdj->abcdj", rates, moments), products, noise)

    @classmethod
    def of_one_outcome(cls, stayers: Stayers, rates: Floats) -> "StayerTerms":
        """`rates` is the model of V, as in `Variances.of_stayers`."""
        noise = stayers.left_out_noise[:, None, None, None, None]
        return cls.of(stayers, rates[:, None, None], stayers.moments, noise)

    def __call__(self, own: Floats, kappa: Floats, derivative: Floats) -> Floats:
        """The three terms of one figure, by unit.

        Parameters
        ----------
        own, kappa : (p, p, units)
            The weights that the plug-in figure gives to the products of the unit's Σwε, and to
            ΣWdd'.
        derivative : (p, len(z), units)
            G.

        Returns
        -------
        linear
            Σ z'G'VGz, less what the unit itself accounts for.
        quadratic
            Twice the sum of the squared weights of the products of two stayers' Σwε, times their
            variances; less the same for the unit itself.
        correction
            The variance of the leave-out correction for these stayers.
        """
        total, g = self.moments[:, :, 0, 0], derivative[:, 0]
        linear = _traced(self.moments, derivative, derivative)
        linear -= np.einsum("aj,abj,bj->j", g, total, g)
        # The plug-in figure weights the stayers' Σwε by κ diag(1/W), plus `rest` in every entry.
        rest, (first, second) = own - kappa / self.weight, self.products
        whole = partial(_traced, total[:, :, None, None] * total)
        quadratic = _traced(second, kappa, kappa) + 2 * _traced(first, kappa, rest)
        quadratic += whole(rest - own, rest + own)
        pairs = (rest, rest), (2 * rest, kappa), (kappa, kappa)
        correction = sum(_traced(noise, *pair) for noise, pair in zip(self.noise, pairs))
        return np.array([linear, 2 * quadratic, correction])

    def of_slopes(self, own: Floats, *slopes: Floats | float) -> Floats:
        """For a figure in one outcome with the derivative g + 2κd + λc, from g, κ and λ."""
        g, kappa, lam = (np.broadcast_to(slope, self.weight.shape) for slope in slopes)
        derivative = np.array([g, 2 * kappa, lam])[: self.moments.shape[2]]
        return self(own[None, None], kappa[None, None], derivative[None])

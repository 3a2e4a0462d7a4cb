"""What a fitted mixture implies, in closed form."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from netreg._types import Floats
from netreg.inference.grouped._careers import with_correlation
from netreg.inference.grouped._mixture import Mixture, MixtureData

QUANTILES = (0.1, 0.5, 0.9)


@dataclass(frozen=True)
class Population:
    """By kind of spell, class and type: the share of rows, and a row's mean and variance, in the
    outcome's own units."""

    mass: Floats
    mean: Floats
    variance: Floats

    @classmethod
    def of(cls, data: MixtureData, moves: Mixture, stayers: Mixture) -> "Population":
        mean = data.centre + data.unit * np.vstack([moves.mean, stayers.mean])
        variance = data.unit**2 * np.vstack([moves.variance, stayers.variance])
        return cls(data.masses(moves, stayers), mean, variance)

    def additive(self) -> tuple[Floats, Floats]:
        """The effects of types and of classes, with mean zero, that best fit the means."""
        _, classes, types = np.indices(self.mass.shape).reshape(3, -1)
        k, n, mass = self.mass.shape[1], self.mass.shape[2], self.mass.ravel()
        x, root = np.hstack([np.eye(n)[types], np.eye(k)[classes]]), np.sqrt(mass)
        centred = self.mean.ravel() - mass @ self.mean.ravel()
        coefs = np.linalg.lstsq(x * root[:, None], centred * root, rcond=1e-10)[0]
        worker, firm = coefs[:n], coefs[n:]
        return worker - mass @ worker[types], firm - mass @ firm[classes]

    def components(self, names: list[str], mass: Floats | None = None) -> dict[str, float]:
        """Of our `additive` effects, under our masses or under others."""
        (worker, firm), mass = self.additive(), (self.mass if mass is None else mass).sum(axis=0)
        worker, firm = worker - mass.sum(axis=0) @ worker, firm - mass.sum(axis=1) @ firm
        first, second = mass.sum(axis=0) @ worker**2, mass.sum(axis=1) @ firm**2
        return with_correlation(names, float(first), float(second), float(firm @ mass @ worker))

    def reallocated(self) -> "Population":
        """With types spread over the classes at random."""
        mass = self.mass.sum(axis=2, keepdims=True) * self.mass.sum(axis=(0, 1))
        return Population(mass, self.mean, self.variance)

    def distribution(self) -> dict[str, float]:
        from scipy import optimize

        mass, mean, sd = self.mass.ravel(), self.mean.ravel(), np.sqrt(self.variance.ravel())
        centre = float(mass @ mean)
        spread = float(mass @ ((mean - centre) ** 2 + sd**2))
        found, unit = {"mean": centre, "variance": spread}, np.sqrt(spread)

        def excess(score: float, share: float) -> float:
            return float(mass @ special.ndtr((centre + unit * score - mean) / sd)) - share

        for share in QUANTILES:  # within Cantelli's bounds
            found[f"quantile {share:g}"] = centre + unit * optimize.brentq(excess, -4, 4, (share,))
        return found

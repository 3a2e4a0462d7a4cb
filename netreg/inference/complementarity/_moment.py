"""Inference on the Tukey interaction from one moment that is linear in it."""

from dataclasses import dataclass, replace

import numpy as np

from netreg._types import Floats

WEAK_BELOW = 10.0


@dataclass(frozen=True)
class Moment:
    """``total @ (1, β)`` has mean zero. `covariance` is that of `total`, from `n` terms."""

    total: Floats
    covariance: Floats
    n: int

    def shifted(self, level: float) -> "Moment":
        """For the outcome plus `level`."""
        change = np.array([[1.0, 0.0], [level, 1.0]])
        return replace(
            self, total=change @ self.total, covariance=change @ self.covariance @ change.T
        )

    def _spread(self, beta: float) -> float:
        return float(np.sqrt(max(np.array([1, beta]) @ self.covariance @ np.array([1, beta]), 0.0)))

    @property
    def estimate(self) -> float:
        return float(-self.total[0] / self.total[1]) if self.strength > 1e-24 else np.nan

    @property
    def error(self) -> float:
        """Proposition 2 of Crippa (2025)."""
        if self.n < 2 or np.isnan(self.estimate):
            return np.nan
        return self._spread(self.estimate) / abs(float(self.total[1]))

    def score(self, beta: float) -> float:
        """Standard normal at the true β, whatever the labels."""
        size = self._spread(beta)
        return float(self.total[0] + beta * self.total[1]) / size if size > 0 else 0.0

    @property
    def strength(self) -> float:
        """The analogue of a first-stage F statistic, if the outcome is centred."""
        return float(self.total[1] ** 2 / size) if (size := self.covariance[1, 1]) > 0 else 0.0

    def inverted(self, critical: float) -> list[tuple[float, float]]:
        """The β with |score| ≤ `critical`: an interval, two rays, or the whole line."""
        (c, b), (_, a) = np.outer(self.total, self.total) - critical**2 * self.covariance
        discriminant = b * b - a * c
        half = np.sqrt(max(discriminant, 0.0))
        if a > 0:
            return [((-b - half) / a, (-b + half) / a)]
        if a == 0 or discriminant <= 0:
            return [(-np.inf, np.inf)]
        return [(-np.inf, (-b + half) / a), ((-b - half) / a, np.inf)]

"""Intervals that cover on average for any prior with known moments (Armstrong, Kolesár and
Plagborg-Møller, 2022, section 3)."""

import numpy as np
from scipy import special

from netreg._types import Floats


def _worst_miss(critical: Floats, bias: Floats, kurtosis: float) -> Floats:
    """Over the distributions of the squared bias, of which the worst has two points."""
    mean = bias[:, None, None]
    low = mean * np.linspace(0, 0.98, 50)[:, None]
    high = mean + (kurtosis - 1) * mean**2 / (mean - low) * np.geomspace(1e-3, 1, 40)
    share, cut = (mean - low) / (high - low), critical[:, None, None]

    def miss(square: Floats) -> Floats:
        return special.ndtr(-cut - np.sqrt(square)) + special.ndtr(-cut + np.sqrt(square))

    return np.max((1 - share) * miss(low) + share * miss(high), axis=(1, 2))


def robust_critical_values(bias: Floats, kurtosis: float, alpha: float) -> Floats:
    """In units of the whole error's standard deviation, when the mean squared `bias` is that many
    times the variance of the noise, and the bias has this kurtosis."""
    grid = np.geomspace(1e-2, 1e3, 21)
    low, high = np.zeros(len(grid)), np.full(len(grid), alpha**-0.5)  # Chebyshev's bound
    for _ in range(16):
        middle = (low + high) / 2
        is_short = _worst_miss(middle * np.sqrt(1 + grid), grid, kurtosis) > alpha
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return np.interp(np.log(np.maximum(bias, grid[0])), np.log(grid), high)

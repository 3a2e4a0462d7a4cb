"""Whether a fit has residuals, or only the rounding errors of its solver."""

from netreg._types import Floats
from netreg.inference.regression._least_squares import mean, sum_of_squares

# Iterative solves stop at a relative residual of a tenth of this.
_ROUNDING = 1e-9


def fits_exactly(rss: float, outcome: Floats, weights: Floats | None) -> bool:
    """The second term allows for an outcome that is constant but for its last digits."""
    spread = sum_of_squares(outcome - mean(outcome, weights), weights)
    return bool(rss <= _ROUNDING**2 * spread + 1e-30 * sum_of_squares(outcome, weights))

"""The pieces of a model of variances: a flexible basis, and a fit that stays positive."""

import numpy as np

from netreg._types import Floats

# The basis is flat over this share of its values at each end.
OUTER_SHARE = 0.02


def hat_functions(values: Floats, basis: Floats, n_knots: int) -> Floats:
    """Piecewise-linear functions that sum to one, with knots at quantiles of `basis`."""
    knots = np.quantile(basis, np.linspace(OUTER_SHARE, 1 - OUTER_SHARE, n_knots))
    knots = knots[np.append(True, np.diff(knots) > 1e-6)]
    place = np.interp(values, knots, steps := np.arange(len(knots), dtype=float))
    return np.maximum(1 - np.abs(place - steps[:, None]), 0).T


def not_negative(expected: Floats, observed: Floats, gram: Floats) -> Floats:
    """The γ ≥ 0 that comes closest to ``expected @ γ = observed``, in the metric of the Gₖ."""
    from scipy.optimize import nnls

    size, unit = np.sqrt(np.maximum(gram.diagonal(), 1e-300)), np.abs(observed).max()
    if unit == 0:
        return np.zeros(len(observed))
    values, vectors = np.linalg.eigh(gram / size / size[:, None])
    whiten = (vectors / np.sqrt(np.maximum(values, 0) + 1e-4)).T / size
    # The ridge only chooses among sums of the Gₖ that the data cannot tell apart.
    matrix = np.vstack([whiten @ expected / size, 1e-3 * np.eye(len(size))])
    target = np.append(whiten @ observed / unit, np.zeros(len(size)))
    return nnls(matrix, target, maxiter=1000)[0] / size * unit

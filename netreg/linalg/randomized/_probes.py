"""tr(F²) for a symmetric F that is known by its products, from random probes."""

from collections.abc import Callable
from itertools import count, islice

import numpy as np

from netreg._errors import ConvergenceError
from netreg._progress import track
from netreg._types import Floats
from netreg.linalg.iterative._conjugate_gradients import column_products
from netreg.linalg.randomized._signs import random_signs

# A probe's variance is at most twice the squared total, so these reach 1.1% on any matrix.
_MAX_BATCHES = 1024
# Taking directions out costs two batches, so it pays if the first has this multiple of the error.
_TOO_ROUGH = 1.7


def _orthonormal(block: Floats) -> Floats:
    """With zeros in place of the directions that are too faint to find."""
    sizes, turn = np.linalg.eigh(block.T @ block)
    is_clear = sizes > 1e-10 * sizes[-1]
    return block @ (turn * is_clear / np.sqrt(np.where(is_clear, sizes, 1)))


def squared_norm(
    multiply: Callable[[Floats], Floats],
    size: int,
    rng: Callable[[int], np.random.Generator],
    allowed_error: Callable[[float], float],
) -> tuple[float, float]:
    """tr(F²) = E‖Fr‖² over random signs r, which is Hutchinson's estimator; and its
    simulation error.

    If a few directions hold much of it, as at a bottleneck, the first image spans them. Their part
    is then found exactly, and later probes avoid them (Hutch++; Meyer and others, 2021).

    Parameters
    ----------
    multiply
        F times a block (size × `WIDTH`).
    rng
        The generator of each batch.
    allowed_error
        The simulation error that a total may have. Batches go on until it has no more.
    """
    ones, basis, exact = np.ones(size), None, 0.0
    terms: Floats = np.empty(0)
    for batch in track(islice(count(), _MAX_BATCHES), "Standard errors"):
        block = random_signs(rng(batch), size)
        if basis is not None:
            block -= basis @ (basis.T @ block)
        block = multiply(block)
        terms = np.append(terms, column_products(block, block, ones))
        total = exact + float(terms.mean())
        error, allowed = terms.std() / np.sqrt(len(terms)), allowed_error(total)
        if not error > allowed:
            return total, float(error)
        if batch == 0 and error > _TOO_ROUGH * allowed:
            basis = _orthonormal(block)
            block = multiply(basis)
            exact, terms = float(column_products(block, block, ones).sum()), terms[:0]
        del block
    raise ConvergenceError(
        f"After {_MAX_BATCHES:,} batches of random probes, a variance still has a simulation error "
        f"of {error:.2g}, where {allowed:.2g} is allowed. Use algorithm='exact'."
    )

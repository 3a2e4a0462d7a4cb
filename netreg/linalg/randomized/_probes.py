"""tr(F²) for a symmetric F that is known by its products, from random probes."""

from collections.abc import Callable

import numpy as np

from netreg._progress import track
from netreg._types import Floats
from netreg.linalg.iterative._conjugate_gradients import column_products
from netreg.linalg.randomized._signs import random_signs

_MAX_BATCHES = 64
# Taking directions out costs two batches, so it pays if the first has this multiple of the error.
_TOO_ROUGH = 1.7


def _orthonormal(block: Floats) -> Floats:
    """With zeros in place of the directions that are too faint to find."""
    sizes, turn = np.linalg.eigh(block.T @ block)
    is_clear = sizes > 1e-10 * sizes[-1]
    return block @ (turn * is_clear / np.sqrt(np.where(is_clear, sizes, 1)))


def squared_norm(
    multiply: Callable[[Floats, int | None], Floats],
    size: int,
    rng: Callable[[int], np.random.Generator],
    allowed_error: Callable[[float], float],
) -> float:
    """Batches go on until the total has no more than the error that it allows.

    If a few directions hold much of it, as at a bottleneck, the first image spans them. Their part
    is then found exactly, and later probes avoid them (Meyer and others, 2021).

    `multiply` may overwrite its block. It also gets the batch's number, if the block is as drawn.
    """
    ones, basis, exact = np.ones(size), None, 0.0
    terms: Floats = np.empty(0)
    for batch in track(range(_MAX_BATCHES), "Standard errors"):
        block = random_signs(rng(batch), size)
        if basis is not None:
            block -= basis @ (basis.T @ block)
        block = multiply(block, batch if basis is None else None)
        terms = np.append(terms, column_products(block, block, ones))
        total = exact + float(terms.mean())
        error, allowed = terms.std() / np.sqrt(len(terms)), allowed_error(total)
        if not error > allowed:
            break
        if batch == 0 and error > _TOO_ROUGH * allowed:
            basis = _orthonormal(block)
            block = multiply(basis.copy(), None)
            exact, terms = float(column_products(block, block, ones).sum()), terms[:0]
        del block
    return total

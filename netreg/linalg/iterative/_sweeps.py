"""Alternate between the two sides of a nearly complete table, which needs no factorization."""

import numpy as np

from netreg._types import Floats, Ints
from netreg.linalg.iterative._iterative import TIGHT
from netreg.linalg.runtime._jit import kernel

# Give up unless each sweep shrinks the residual by this factor.
_GAIN = 0.1


@kernel
def _carry(cells: Ints, weights: Floats, side: int, x: Floats, out: Floats) -> None:
    for e in range(len(weights)):
        out[np.uint32(cells[e, side])] += weights[e] * x[np.uint32(cells[e, 1 - side])]


def sweep(cells: Ints, weights: Floats, diagonal: Floats, rhs: Floats) -> Floats | None:
    """Solve for two sets of intercepts, the first numbered before the second, to the tolerance of
    conjugate gradients. None if that would be slow."""
    cut, x = int(cells[:, 0].max()) + 1, np.zeros(len(rhs))
    first, second = slice(cut), slice(cut, None)
    size = initial = float(np.sum(rhs**2 / diagonal))
    for done in range(30):
        carried = np.zeros(len(rhs))
        if done:
            _carry(cells, weights, 0, x, carried)
        step = (rhs[first] - carried[first]) / diagonal[first] - x[first]
        previous, size = size, float(np.sum(step**2 * diagonal[first]))
        if done and size <= TIGHT**2 * initial:
            return x
        if done > 1 and size > _GAIN**2 * previous:
            break
        x[first] += step
        _carry(cells, weights, 1, x, carried)
        x[second] = (rhs[second] - carried[second]) / diagonal[second]
    return None

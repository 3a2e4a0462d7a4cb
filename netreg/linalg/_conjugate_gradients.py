"""Preconditioned conjugate gradients on a block of right-hand sides."""

from collections.abc import Callable, Iterator

import numpy as np

from netreg._types import Floats
from netreg.linalg._blocks import BlockMatrix, empty_block, zero_block
from netreg.linalg._jit import kernel
from netreg.linalg._threads import checkpoint, parallel_map


@kernel
def _add_products(a: Floats, b: Floats, scale: Floats, out: Floats) -> None:
    for i in range(len(a)):
        for k in range(len(out)):
            out[k] += scale[i] * a[i, k] * b[i, k]


@kernel
def _advance(step: Floats, direction: Floats, image: Floats, x: Floats, residual: Floats) -> None:
    for i in range(len(x)):
        for k in range(len(step)):
            x[i, k] += step[k] * direction[i, k]
        for k in range(len(step)):
            residual[i, k] -= step[k] * image[i, k]


@kernel
def _turn(keep: Floats, scale: Floats, gradient: Floats, direction: Floats) -> None:
    for i in range(len(direction)):
        for k in range(len(keep)):
            direction[i, k] = scale[i] * gradient[i, k] + keep[k] * direction[i, k]


def column_products(a: Floats, b: Floats, scale: Floats) -> Floats:
    """Σᵢ scaleᵢ aᵢₖ bᵢₖ, for each column k."""
    out = np.zeros(a.shape[1])
    _add_products(a, b, scale, out)
    return out


def iterate(
    matrix: BlockMatrix,
    residual: Floats,
    x: Floats,
    scaling: Floats,
    precondition: Callable[[Floats], Floats] | None,
    target: Floats,
) -> Iterator[Floats]:
    """Improve `x` and its `residual` in place, yielding r' diag(scaling) r after each step.

    A column rests once that size is within its `target`, and the iteration ends when all do.
    Without `precondition`, the preconditioner is `scaling`.
    """
    chunks, ones = matrix.chunks(x.shape[1]), np.ones(len(x))
    direction, image = zero_block(x.shape), empty_block(x.shape)
    step, previous = np.zeros(x.shape[1]), np.ones(x.shape[1])

    def multiply(rows: slice) -> Floats:
        matrix.multiply_rows(direction, image, rows)
        return column_products(direction[rows], image[rows], ones)

    def advance(rows: slice) -> Floats:
        _advance(step, direction[rows], image[rows], x[rows], residual[rows])
        return column_products(residual[rows], residual[rows], scaling[rows])

    size = column_products(residual, residual, scaling)
    while (active := ~(size <= target)).any():
        checkpoint()
        gradient, scale, current = residual, scaling, size
        if precondition is not None:
            gradient, scale = precondition(residual), ones
            current = column_products(residual, gradient, ones)
        _turn(np.where(active, current / previous, 0.0), scale, gradient, direction)
        curvature = np.sum(parallel_map(multiply, chunks), axis=0)
        step[:] = 0
        np.divide(current, curvature, out=step, where=active & (curvature > 0))
        size = np.sum(parallel_map(advance, chunks), axis=0)
        previous = np.where(current > 0, current, 1.0)
        yield size

"""Preconditioned conjugate gradients on a block of right-hand sides."""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from netreg._types import Floats
from netreg.linalg.matrices._blocks import empty_block, zero_block
from netreg.linalg.runtime._jit import kernel
from netreg.linalg.runtime._lanes import WIDTH, load, multiply_add, spread, store, times
from netreg.linalg.runtime._threads import checkpoint, parallel_map


@kernel
def _add_products(a: Floats, b: Floats, scale: Floats, out: Floats) -> None:
    if a.shape[1] == WIDTH:
        total = load(out, 0)
        for i in range(len(a)):
            total = multiply_add(times(spread(scale[i]), load(a, i)), load(b, i), total)
        store(out, 0, total)
        return
    for k in range(a.shape[1]):
        own = out[0, k]
        for i in range(len(a)):
            own += scale[i] * a[i, k] * b[i, k]
        out[0, k] = own


@kernel
def _add_multiple(step: Floats, direction: Floats, x: Floats) -> None:
    for i in range(len(x)):
        if x.shape[1] == WIDTH:
            store(x, i, multiply_add(load(step, 0), load(direction, i), load(x, i)))
            continue
        for k in range(x.shape[1]):
            x[i, k] += step[0, k] * direction[i, k]


@kernel
def _turn(keep: Floats, scale: Floats, gradient: Floats, direction: Floats) -> None:
    for i in range(len(direction)):
        if direction.shape[1] == WIDTH:
            kept = times(load(keep, 0), load(direction, i))
            store(direction, i, multiply_add(spread(scale[i]), load(gradient, i), kept))
            continue
        for k in range(direction.shape[1]):
            direction[i, k] = scale[i] * gradient[i, k] + keep[0, k] * direction[i, k]


class Operator(Protocol):
    """A symmetric matrix, whose product is found for each of its chunks of rows in turn."""

    def chunks(self, width: int) -> list[slice]: ...

    def multiply_rows(self, x: Floats, out: Floats, rows: slice) -> None: ...


def column_products(a: Floats, b: Floats, scale: Floats) -> Floats:
    """Σᵢ scaleᵢ aᵢₖ bᵢₖ, for each column k."""
    out = np.zeros((1, a.shape[1]), a.dtype)
    _add_products(np.ascontiguousarray(a), np.ascontiguousarray(b), scale, out)
    return out[0]


def iterate(
    matrix: Operator,
    residual: Floats,
    x: Floats,
    scaling: Floats,
    precondition: Callable[[Floats], Floats] | None,
    target: Floats,
) -> Iterator[Floats]:
    """Improve `x` and its `residual` in place, yielding r' diag(scaling) r after each step.

    A column rests once that size is within its `target`, and the iteration ends when all do.
    Without `precondition`, the preconditioner is `scaling`. All work in the precision of `x`.
    """
    chunks, ones = matrix.chunks(x.shape[1]), np.ones(len(x), x.dtype)
    direction, image = zero_block(x.shape, x.dtype), empty_block(x.shape, x.dtype)
    step, previous = np.zeros((1, x.shape[1]), x.dtype), np.ones(x.shape[1], x.dtype)

    def multiply(rows: slice) -> Floats:
        matrix.multiply_rows(direction, image, rows)
        return column_products(direction[rows], image[rows], ones)

    def advance(rows: slice) -> Floats:
        _add_multiple(step, direction[rows], x[rows])
        _add_multiple(-step, image[rows], residual[rows])
        return column_products(residual[rows], residual[rows], scaling[rows])

    size = column_products(residual, residual, scaling)
    while (active := ~(size <= target)).any():
        checkpoint()
        gradient, scale, current = residual, scaling, size
        if precondition is not None:
            gradient, scale = precondition(residual), ones
            current = column_products(residual, gradient, ones)
        _turn(np.where(active, current / previous, 0)[None], scale, gradient, direction)
        curvature = np.sum(parallel_map(multiply, chunks), axis=0)
        step[:] = 0
        np.divide(current, curvature, out=step[0], where=active & (curvature > 0))
        size = np.sum(parallel_map(advance, chunks), axis=0)
        previous = np.where(current > 0, current, 1)
        yield size

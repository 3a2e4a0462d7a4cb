"""Rough solves for a block on a large core, at a third of the cost of diagonal scaling.

A row of the block is one cache line in single precision, not two. With the scaled matrix written
I + L + L', conjugate gradients run on (I + L)⁻¹(I + L + L')(I + L')⁻¹. That takes half the steps,
and each reads the entries only once (Eisenstat, 1981).
"""

from itertools import islice

import numpy as np

from netreg._types import Floats
from netreg.linalg.direct._elimination import System
from netreg.linalg.iterative._conjugate_gradients import iterate
from netreg.linalg.matrices._blocks import Compressed, empty_block, zero_block
from netreg.linalg.matrices._grouping import as_codes, group_count, offsets
from netreg.linalg.runtime._jit import kernel
from netreg.linalg.runtime._lanes import AHEAD, add, load, multiply_add, prefetch, spread, store

# Rounding allows a residual to shrink by about this factor.
_GAIN, _MAX_STEPS = 2e-6, 200


@kernel
def _backward(upper: Compressed, rhs: Floats, x: Floats) -> None:
    """Solve a unit upper triangle, whose entries are negated."""
    indptr, indices, entries = upper
    one = np.uint64(1)
    for i in range(len(x) - 1, -1, -1):
        lanes, other = load(rhs, i), spread(entries[0])  # two sums, so that neither waits
        j, first = np.uint64(indptr[i + 1]), np.uint64(indptr[i])
        while j > first + one:
            j -= one + one
            prefetch(x, indices[j - np.uint64(AHEAD)])
            prefetch(x, indices[j + one - np.uint64(AHEAD)])
            lanes = multiply_add(spread(entries[j]), load(x, indices[j]), lanes)
            other = multiply_add(spread(entries[j + one]), load(x, indices[j + one]), other)
        if j > first:
            lanes = multiply_add(spread(entries[first]), load(x, indices[first]), lanes)
        store(x, i, add(lanes, other))


@kernel
def _forward(upper: Compressed, x: Floats) -> None:
    """Solve its transpose, in place."""
    indptr, indices, entries = upper
    for i in range(len(x)):
        lanes = load(x, i)
        for j in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            prefetch(x, indices[j + np.uint64(AHEAD)])
            at = indices[j]
            store(x, at, multiply_add(spread(entries[j]), lanes, load(x, at)))


class SinglePrecision:
    def __init__(self, system: System, scaling: Floats) -> None:
        pattern, n = system.pattern, system.pattern.size
        self._root = root = np.sqrt(scaling)
        entries = -system.values[n:] * root[pattern.rows] * root[pattern.cols]
        # Padded with zeros at both ends, for the look ahead.
        indptr = offsets(group_count(pattern.rows, n)) + AHEAD
        self._upper: Compressed = (
            indptr,
            np.pad(as_codes(pattern.cols), AHEAD),
            np.pad(np.require(entries, np.float32), AHEAD),
        )

    def chunks(self, width: int) -> list[slice]:
        return [slice(len(self._root))]

    def multiply_rows(self, x: Floats, out: Floats, rows: slice) -> None:
        back = empty_block(x.shape, x.dtype)
        _backward(self._upper, x, back)
        _forward(self._upper, np.subtract(x, back, out=out))
        out += back

    def solve(self, rhs: Floats, size: Floats, target: Floats) -> Floats:
        """Aim to take each column's r'D⁻¹r from `size` to its `target`, under any normalization."""
        active, root = size > target, self._root[:, None]
        unit, ones = np.sqrt(np.where(active, size, 1.0)), np.ones(len(rhs), self._upper[2].dtype)
        residual, x = empty_block(rhs.shape, np.float32), zero_block(rhs.shape, np.float32)
        np.multiply(rhs * root, active / unit, out=residual, casting="same_kind")
        _forward(self._upper, residual)
        aim = np.maximum(target / unit**2, _GAIN**2)
        list(islice(iterate(self, residual, x, ones, None, aim), _MAX_STEPS))
        _backward(self._upper, x, x)
        out = np.multiply(x, root, out=empty_block(x.shape))
        out *= unit
        return out

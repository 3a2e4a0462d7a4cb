"""Rough solves for a block on a large core, at a third of the cost of diagonal scaling.

A row of the block is one cache line in single precision, not two. With the scaled matrix written
I + L + L', conjugate gradients run on (I + L)⁻¹(I + L + L')(I + L')⁻¹. That takes half the steps,
and each reads the entries only once (Eisenstat, 1981).
"""

from itertools import islice

import numpy as np
from scipy import sparse

from netreg._types import Floats, Ints
from netreg.linalg._blocks import empty_block, zero_block
from netreg.linalg._conjugate_gradients import iterate
from netreg.linalg._elimination import System
from netreg.linalg._grouping import as_codes
from netreg.linalg._jit import kernel
from netreg.linalg._lanes import AHEAD, load, multiply_add, prefetch, spread, store

# Rounding allows a residual to shrink by about this factor.
_GAIN, _MAX_STEPS = 2e-6, 200

_Triangle = tuple[Ints, Ints, Floats, Ints]


@kernel
def _substitute(triangle: _Triangle, rhs: Floats, x: Floats) -> None:
    """Solve a unit triangle, whose entries are negated and whose rows come in the order given."""
    indptr, indices, entries, rows = triangle
    for k in range(len(rows)):
        lanes = load(rhs, rows[k])
        for j in range(np.uint64(indptr[k]), np.uint64(indptr[k + 1])):
            prefetch(x, indices[j + np.uint64(AHEAD)])
            lanes = multiply_add(spread(entries[j]), load(x, indices[j]), lanes)
        store(x, rows[k], lanes)


def _triangle(matrix: sparse.csr_array, rows: Ints) -> _Triangle:
    ordered = matrix[rows]
    indices = as_codes(np.pad(ordered.indices, (0, AHEAD)))
    return as_codes(ordered.indptr), indices, ordered.data, as_codes(rows)


class SinglePrecision:
    def __init__(self, system: System, scaling: Floats) -> None:
        pattern, n = system.pattern, system.pattern.size
        self._root = root = np.sqrt(scaling)
        entries = -system.values[n:] * root[pattern.rows] * root[pattern.cols]
        upper = sparse.csr_array((entries.astype(np.float32), (pattern.rows, pattern.cols)), (n, n))
        self._upper = _triangle(upper, np.arange(n)[::-1])
        self._lower = _triangle(upper.T.tocsr(), np.arange(n))

    def chunks(self, width: int) -> list[slice]:
        return [slice(len(self._root))]

    def multiply_rows(self, x: Floats, out: Floats, rows: slice) -> None:
        back = empty_block(x.shape, x.dtype)
        _substitute(self._upper, x, back)
        _substitute(self._lower, np.subtract(x, back, out=out), out)
        out += back

    def solve(self, rhs: Floats, size: Floats, target: Floats) -> Floats:
        """Aim to take each column's r'D⁻¹r from `size` to its `target`, in any gauge."""
        active, root = size > target, self._root[:, None]
        unit, ones = np.sqrt(np.where(active, size, 1.0)), np.ones(len(rhs), self._upper[2].dtype)
        residual, x = empty_block(rhs.shape, np.float32), zero_block(rhs.shape, np.float32)
        np.multiply(rhs * root, active / unit, out=residual, casting="same_kind")
        _substitute(self._lower, residual, residual)
        aim = np.maximum(target / unit**2, _GAIN**2)
        list(islice(iterate(self, residual, x, ones, None, aim), _MAX_STEPS))
        _substitute(self._upper, x, x)
        out = np.multiply(x, root, out=empty_block(x.shape))
        out *= unit
        return out

"""Products of a sparse symmetric matrix with a block of vectors whose rows are contiguous."""

from dataclasses import dataclass

import numpy as np

from netreg._types import Floats, Ints
from netreg.linalg._jit import kernel
from netreg.linalg._pattern import Adjacency, Pattern
from netreg.linalg._threads import parallel_map, spans

# Vectors solved at once: enough to fill the vector units, few enough to stay in cache.
WIDTH = 16
_WORK_PER_CHUNK = 2_000_000


@kernel
def _multiply(
    indptr: Ints,
    indices: Ints,
    entries: Floats,
    diagonal: Floats,
    x: Floats,
    out: Floats,
    start: int,
    stop: int,
) -> None:
    width = x.shape[1]
    for i in range(start, stop):
        for k in range(width):
            out[i, k] = diagonal[i] * x[i, k]
        j, end = indptr[i], indptr[i + 1]
        while j + 4 <= end:  # four rows at a time, to overlap their cache misses
            a, b = np.uint32(indices[j]), np.uint32(indices[j + 1])
            c, d = np.uint32(indices[j + 2]), np.uint32(indices[j + 3])
            va, vb, vc, vd = entries[j], entries[j + 1], entries[j + 2], entries[j + 3]
            for k in range(width):
                out[i, k] += (va * x[a, k] + vb * x[b, k]) + (vc * x[c, k] + vd * x[d, k])
            j += 4
        while j < end:
            a, va = np.uint32(indices[j]), entries[j]
            for k in range(width):
                out[i, k] += va * x[a, k]
            j += 1


@kernel
def _add_outer(rows: Ints, cols: Ints, left: Floats, right: Floats, out: Floats) -> None:
    n, width = left.shape
    for e in range(len(out)):
        a = np.uint32(e if e < n else rows[e - n])
        b = np.uint32(e if e < n else cols[e - n])
        s0 = s1 = s2 = s3 = 0.0
        for k in range(width // 4):
            s0 += left[a, 4 * k] * right[b, 4 * k]
            s1 += left[a, 4 * k + 1] * right[b, 4 * k + 1]
            s2 += left[a, 4 * k + 2] * right[b, 4 * k + 2]
            s3 += left[a, 4 * k + 3] * right[b, 4 * k + 3]
        out[e] += (s0 + s1) + (s2 + s3)


def add_outer(pattern: Pattern, left: Floats, right: Floats, out: Floats) -> None:
    """Add the upper triangle of left @ right.T, on the pattern. The width is a multiple of 4."""
    _add_outer(pattern.rows, pattern.cols, left, right, out)


@dataclass(frozen=True)
class BlockMatrix:
    """A matrix on a pattern, laid out for products."""

    adjacency: Adjacency
    entries: Floats
    diagonal: Floats

    @classmethod
    def of(cls, adjacency: Adjacency, values: Floats) -> "BlockMatrix":
        n = len(adjacency.indptr) - 1
        return cls(adjacency, values[n:][adjacency.source], values[:n].copy())

    def chunks(self, width: int) -> list[slice]:
        n = len(self.diagonal)
        pieces = 1 + (len(self.entries) + n) * (width + 3) // _WORK_PER_CHUNK
        return spans(n, max(1, -(-n // min(pieces, 64))))

    def multiply_rows(self, x: Floats, out: Floats, rows: slice) -> None:
        indptr, indices = self.adjacency.indptr, self.adjacency.indices
        _multiply(indptr, indices, self.entries, self.diagonal, x, out, rows.start, rows.stop)

    def __matmul__(self, x: Floats) -> Floats:
        x, out = np.ascontiguousarray(x), np.empty(x.shape)
        parallel_map(lambda rows: self.multiply_rows(x, out, rows), self.chunks(x.shape[1]))
        return out

"""A symmetric matrix on a pattern, multiplied by a block of vectors in chunks of rows."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from netreg._types import Floats, Ints
from netreg.linalg.matrices._blocks import empty_block
from netreg.linalg.matrices._grouping import take
from netreg.linalg.matrices._pattern import Adjacency
from netreg.linalg.runtime._jit import kernel
from netreg.linalg.runtime._lanes import (
    AHEAD,
    WIDTH,
    load,
    multiply_add,
    prefetch,
    spread,
    store,
    times,
)
from netreg.linalg.runtime._threads import parallel_map

_WORK_PER_CHUNK, _MAX_CHUNKS = 4_000_000, 64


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
    last, flat = np.uint64(max(len(indices) - 1, 0)), x.reshape(-1)
    for i in range(start, stop):
        if x.shape[1] == WIDTH:
            lanes = times(spread(diagonal[i]), load(x, i))
            for j in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                prefetch(x, indices[min(j + np.uint64(AHEAD), last)])
                lanes = multiply_add(spread(entries[j]), load(x, indices[j]), lanes)
            store(out, i, lanes)
            continue
        if x.shape[1] == 1:  # two sums, so that neither waits for the other
            total, other, j, end = diagonal[i] * flat[i], 0.0, indptr[i], indptr[i + 1]
            while j + 1 < end:
                total += entries[np.uint64(j)] * flat[np.uint32(indices[np.uint64(j)])]
                other += entries[np.uint64(j + 1)] * flat[np.uint32(indices[np.uint64(j + 1)])]
                j += 2
            out[i, 0] = total + other + (entries[j] * flat[indices[j]] if j < end else 0.0)
            continue
        for k in range(x.shape[1]):
            total = diagonal[i] * x[i, k]
            for j in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                total += entries[j] * x[np.uint32(indices[j]), k]
            out[i, k] = total


@dataclass(frozen=True)
class BlockMatrix:
    """A matrix on a pattern, laid out for products."""

    adjacency: Adjacency
    entries: Floats
    diagonal: Floats

    @classmethod
    def of(cls, adjacency: Adjacency, values: Floats) -> "BlockMatrix":
        n = len(adjacency.indptr) - 1
        return cls(adjacency, take(values[n:], adjacency.source), values[:n].copy())

    def chunks(self, width: int) -> list[slice]:
        n = len(self.diagonal)
        pieces = 1 + (len(self.entries) + n) * (width + 3) // _WORK_PER_CHUNK
        if pieces > 1:  # an even number, for two cores
            pieces = min(pieces + pieces % 2, _MAX_CHUNKS)
        # By entries, not rows, since a few rows may have most of them.
        shares = np.linspace(0, len(self.entries), pieces + 1)[1:-1]
        cuts = np.unique([0, *np.searchsorted(self.adjacency.indptr, shares), n])
        return [slice(int(a), int(b)) for a, b in pairwise(cuts)]

    def multiply_rows(self, x: Floats, out: Floats, rows: slice) -> None:
        indptr, indices = self.adjacency.indptr, self.adjacency.indices
        _multiply(indptr, indices, self.entries, self.diagonal, x, out, rows.start, rows.stop)

    def __matmul__(self, x: Floats) -> Floats:
        x, out = np.ascontiguousarray(x), empty_block(x.shape)
        parallel_map(lambda rows: self.multiply_rows(x, out, rows), self.chunks(x.shape[1]))
        return out

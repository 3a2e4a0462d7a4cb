"""Selected entries of ZGZ, for a dense symmetric Z and a sparse G.

They are sums over narrow blocks of Z's columns, each of which fits the cache. Few entries are
wanted, so this takes far less than one dense product.

The kernels repeat the inner loops of `_block_matrix` and `_outer`. On a small core, a call from
Python for each block doubles the time, and numba would not renew a kernel that called theirs.
"""

import numpy as np

from netreg._types import Floats, Ints
from netreg.linalg.matrices._block_matrix import BlockMatrix
from netreg.linalg.matrices._blocks import empty_block, zero_block
from netreg.linalg.matrices._pattern import Pattern
from netreg.linalg.runtime._jit import inlined, kernel
from netreg.linalg.runtime._lanes import (
    AHEAD,
    WIDTH,
    inner,
    load,
    multiply_add,
    prefetch,
    spread,
    store,
    times,
)
from netreg.linalg.runtime._threads import parallel_map, spans

_BLOCKS_PER_TASK = 32


@inlined
def _read_block(z: Floats, k: int, block: Floats) -> None:
    start, width = np.uint64(k * WIDTH), np.uint64(min(WIDTH, len(z) - k * WIDTH))
    if width < WIDTH:
        block[:] = 0.0
    for i in range(np.uint64(len(z))):
        for lane in range(np.uint64(WIDTH) if width == WIDTH else width):
            block[i, lane] = z[i, start + lane]


@kernel
def _multiply(
    meat: tuple[Ints, Ints, Floats, Floats], z: Floats, ks: Ints, work: Floats, out: Floats
) -> None:
    """Fill the rows of ZG that these blocks give. `out` holds it by blocks of columns."""
    (indptr, indices, entries, diagonal), (block, image) = meat, (work[0], work[1])
    last = np.uint64(max(len(indices) - 1, 0))
    for k in ks:
        _read_block(z, k, block)
        for i in range(len(z)):
            lanes = times(spread(diagonal[i]), load(block, i))
            for j in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                prefetch(block, indices[min(j + np.uint64(AHEAD), last)])
                lanes = multiply_add(spread(entries[j]), load(block, indices[j]), lanes)
            store(image, i, lanes)
        for tile in range(len(out)):
            source, target = image[tile * WIDTH :], out[tile, k * WIDTH :]
            for i in range(WIDTH):
                for lane in range(WIDTH):
                    target[i, lane] = source[lane, i]


@kernel
def _accumulate(
    rows: Ints, cols: Ints, z: Floats, ks: Ints, block: Floats, product: Floats, out: Floats
) -> None:
    n = len(z)
    entries = out[n:]
    for k in ks:
        _read_block(z, k, block)
        other = product[k]
        for i in range(n):
            out[i] += inner(load(block, i), load(other, i))
        for e in range(len(rows)):
            prefetch(other, cols[min(e + AHEAD, len(cols) - 1)])
            entries[e] += inner(load(block, rows[e]), load(other, cols[e]))


def dense_sandwich(z: Floats, meat: BlockMatrix, pattern: Pattern) -> Floats:
    """On the `pattern`. The rows of `z` are contiguous."""
    n_blocks = -(-len(z) // WIDTH)
    product = empty_block((n_blocks, n_blocks * WIDTH, WIDTH))
    parts = meat.adjacency.indptr, meat.adjacency.indices, meat.entries, meat.diagonal

    def multiply(ks: Ints) -> None:
        _multiply(parts, z, ks, zero_block((2, *product.shape[1:])), product)

    def accumulate(ks: Ints) -> Floats:
        total, block = np.zeros(pattern.n_values), empty_block(product.shape[1:])
        _accumulate(pattern.rows, pattern.cols, z, ks, block, product, total)
        return total

    tasks = [np.arange(n_blocks)[task] for task in spans(n_blocks, _BLOCKS_PER_TASK)]
    parallel_map(multiply, tasks, "Exact traces, 1 of 2")
    return sum(parallel_map(accumulate, tasks, "Exact traces, 2 of 2"), np.zeros(pattern.n_values))

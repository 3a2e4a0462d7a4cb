"""Products of a sparse matrix with a block of vectors whose rows are contiguous."""

import math

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from netreg._types import Floats, Ints
from netreg.linalg.matrices._grouping import as_codes, as_floats
from netreg.linalg.runtime._jit import kernel
from netreg.linalg.runtime._lanes import (
    AHEAD,
    WIDTH,
    inner,
    load,
    multiply_add,
    prefetch,
    spread,
    store,
)
from netreg.linalg.runtime._threads import parallel_map, spans

_ROWS_PER_CHUNK, _ROWS_IN_CACHE = 50_000, 256

Compressed = tuple[Ints, Ints, Floats]


@kernel
def _multiply_rows(indptr: Ints, indices: Ints, entries: Floats, x: Floats, out: Floats) -> None:
    last = np.uint64(max(len(indices) - 1, 0))
    for i in range(len(out)):
        lanes = spread(0.0)
        for j in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            prefetch(x, indices[min(j + np.uint64(AHEAD), last)])
            lanes = multiply_add(spread(entries[j]), load(x, indices[j]), lanes)
        store(out, i, lanes)


@kernel
def _subtract_rows(
    indptr: Ints, indices: Ints, entries: Floats, small: Floats, x: Floats, out: Floats
) -> None:
    for i in range(len(out)):
        lanes = load(x, i)
        for j in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            lanes = multiply_add(spread(-entries[j]), load(small, indices[j]), lanes)
        store(x, i, lanes)
        out[i] = inner(lanes, lanes)


@kernel
def _take_rows(x: Floats, rows: Ints, out: Floats) -> None:
    for i in range(len(rows)):
        prefetch(x, rows[min(i + AHEAD // 2, len(rows) - 1)])
        store(out, i, load(x, rows[i]))


def empty_block(shape: tuple[int, ...], dtype: DTypeLike = float) -> Floats:
    """An array that starts on a cache line, so that a row of `WIDTH` spans as few as it can."""
    size = math.prod(shape)
    buffer = np.empty(size + 16, dtype)
    start = -buffer.ctypes.data % 64 // buffer.itemsize
    return buffer[start : start + size].reshape(shape)


def zero_block(shape: tuple[int, ...], dtype: DTypeLike = float) -> Floats:
    block = empty_block(shape, dtype)
    block.fill(0)
    return block


def compressed(matrix: sparse.csr_array | sparse.csc_array) -> Compressed:
    return as_codes(matrix.indptr), as_codes(matrix.indices), as_floats(matrix.data)


def compact_matrix(matrix: sparse.sparray) -> sparse.csr_array:
    """In the layout of the kernels, for a matrix that will be used many times."""
    indptr, indices, entries = compressed(sparse.csr_array(matrix))
    return sparse.csr_array((entries, indices, indptr), matrix.shape)


def take_rows(x: Floats, rows: Ints, out: Floats | None = None) -> Floats:
    """x[rows], as a block. The rows must be in range."""
    if out is None:
        out = empty_block((len(rows), *x.shape[1:]))

    def copy(span: slice) -> None:
        if x.shape[1:] == (WIDTH,):
            _take_rows(x, as_codes(rows[span]), out[span])
        else:
            np.take(x, rows[span], axis=0, out=out[span], mode="clip")  # "raise" would copy twice

    x = as_floats(x)
    parallel_map(copy, spans(len(rows), 4 * _ROWS_PER_CHUNK))
    return out


def product(matrix: sparse.csr_array, x: Floats) -> Floats:
    """matrix @ x, on all cores if x is a long block of `WIDTH` columns."""
    n = matrix.shape[0]
    if x.shape[1:] != (WIDTH,) or matrix.format != "csr":
        return np.asarray(matrix @ x)
    assert matrix.shape[1] == len(x)
    x, out, (indptr, indices, entries) = as_floats(x), empty_block((n, WIDTH)), compressed(matrix)

    def multiply(rows: slice) -> None:
        _multiply_rows(indptr[rows.start : rows.stop + 1], indices, entries, x, out[rows])

    parallel_map(multiply, spans(n, _ROWS_PER_CHUNK))
    return out


def subtract_product(x: Floats, matrix: sparse.csr_array, small: Floats) -> Floats:
    """Take ``matrix @ small`` off the block x, and return each row's sum of squares."""
    assert x.shape == (matrix.shape[0], WIDTH) and small.shape == (matrix.shape[1], WIDTH)
    assert x.flags.c_contiguous
    out = np.empty(len(x))
    _subtract_rows(*compressed(matrix), as_floats(small), x, out)
    return out


def cross(a: Floats, b: Floats) -> Floats:
    """a'b. BLAS takes twice as long over whole blocks as over their pieces."""
    whole = len(a) - len(a) % _ROWS_IN_CACHE
    left, right = (x[:whole].reshape(-1, _ROWS_IN_CACHE, x.shape[1]) for x in (a, b))
    return np.asarray((left.swapaxes(1, 2) @ right).sum(axis=0) + a[whole:].T @ b[whole:])


def in_lanes(columns: Floats) -> Floats:
    """Filled up with zeros to `WIDTH` columns."""
    spare = WIDTH - columns.shape[1]
    return np.pad(columns, ((0, 0), (0, spare))) if spare else as_floats(columns)

"""Batches of Rademacher vectors. A row of one is a word of `WIDTH` bits, until it is used."""

import numpy as np
from scipy import sparse

from netreg._types import Floats, Ints
from netreg.linalg.matrices._blocks import Compressed, compressed, empty_block, product
from netreg.linalg.matrices._grouping import as_floats
from netreg.linalg.runtime._jit import kernel
from netreg.linalg.runtime._lanes import (
    AHEAD,
    WIDTH,
    add,
    inner,
    load,
    multiply_add,
    prefetch,
    signs,
    spread,
    store,
)


@kernel
def _unpack(words: Ints, sizes: Floats, out: Floats) -> None:
    for i in range(len(words)):
        store(out, i, signs(words[i], sizes[i if len(sizes) > 1 else 0]))


@kernel
def _multiply(matrix: Compressed, words: Ints, out: Floats) -> None:
    indptr, indices, entries = matrix
    for i in range(len(out)):
        lanes = spread(0.0)
        for j in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
            lanes = add(lanes, signs(words[np.uint32(indices[j])], entries[j]))
        store(out, i, lanes)


@kernel
def _squares(first: Compressed, words: Ints, second: Compressed, x: Floats, out: Floats) -> None:
    (first_at, word, size), (second_at, row, entries) = first, second
    for i in range(out.shape[1]):
        lanes = spread(0.0)
        for j in range(np.uint32(second_at[i]), np.uint32(second_at[i + 1])):
            prefetch(x, row[np.uint32(min(j + AHEAD, len(row) - 1))])
            lanes = multiply_add(spread(-entries[j]), load(x, row[j]), lanes)
        out[1, i] = inner(lanes, lanes)
        for j in range(np.uint32(first_at[i]), np.uint32(first_at[i + 1])):
            lanes = add(lanes, signs(words[np.uint32(word[j])], size[j]))
        out[0, i] = inner(lanes, lanes)


@kernel
def _total(first: Compressed, words: Ints, second: Compressed, x: Floats) -> float:
    (first_at, word, size), (second_at, row, entries), total = first, second, spread(0.0)
    for i in range(len(first_at) - 1):
        lanes = spread(0.0)
        for j in range(np.uint32(second_at[i]), np.uint32(second_at[i + 1])):
            prefetch(x, row[np.uint32(min(j + AHEAD, len(row) - 1))])
            lanes = multiply_add(spread(-entries[j]), load(x, row[j]), lanes)
        for j in range(np.uint32(first_at[i]), np.uint32(first_at[i + 1])):
            lanes = add(lanes, signs(words[np.uint32(word[j])], size[j]))
        total = multiply_add(lanes, lanes, total)
    return inner(total, spread(1.0))


def sign_words(rng: np.random.Generator, n: int) -> Ints:
    return (
        rng.integers(0, 2**32, (n + 1) // 2, np.uint32)
        .astype("<u4", copy=False)
        .view("<u2")[:n]
        .astype(np.uint16)
    )


def random_signs(rng: np.random.Generator, n: int, sizes: Floats | float = 1.0) -> Floats:
    """One batch, with rows of these `sizes`."""
    out = empty_block((n, WIDTH))
    _unpack(sign_words(rng, n), as_floats(np.atleast_1d(sizes)), out)
    return out


def signed_product(matrix: sparse.csr_array, words: Ints) -> Floats:
    """The matrix times the batch."""
    assert matrix.shape[1] == len(words)
    out = empty_block((matrix.shape[0], WIDTH))
    _multiply(compressed(matrix), words, out)
    return out


def normal_product(matrix: sparse.csr_array, rng: np.random.Generator) -> Floats:
    """The matrix times a batch of standard normal vectors."""
    return product(matrix, rng.standard_normal((matrix.shape[1], WIDTH), np.float32).astype(float))


def squared_gaps(
    first: sparse.csr_array, words: Ints, second: sparse.csr_array, x: Floats
) -> Floats:
    """The rows' sums of squares: of `first` times the batch less ``second @ x``, and of that."""
    assert first.shape[1] == len(words) and x.shape == (second.shape[1], WIDTH)
    out = np.empty((2, first.shape[0]))
    _squares(compressed(first), words, compressed(second), as_floats(x), out)
    return out


def squared_gap(first: sparse.csr_array, words: Ints, second: sparse.csr_array, x: Floats) -> float:
    """The total of the first row of `squared_gaps`."""
    assert first.shape[1] == len(words) and x.shape == (second.shape[1], WIDTH)
    return _total(compressed(first), words, compressed(second), as_floats(x))

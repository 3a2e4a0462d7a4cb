"""Symmetric sparse matrices that share one pattern, each held as a plain vector of values."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._types import Floats, Int, Ints
from netreg.linalg.matrices._grouping import as_codes, as_floats, group_count, offsets, take
from netreg.linalg.runtime._jit import inlined, kernel
from netreg.linalg.runtime._lanes import AHEAD, prefetch


@kernel
def _mirror(rows: Ints, cols: Ints, cursor: Ints, indices: Ints, source: Ints) -> None:
    for e in range(len(rows)):
        a, b, coming = rows[e], cols[e], cursor[cols[min(e + AHEAD, len(cols) - 1)]]
        prefetch(cursor, cols[min(e + 2 * AHEAD, len(cols) - 1)])
        prefetch(indices, coming), prefetch(source, coming)
        indices[cursor[a]], source[cursor[a]] = b, e
        indices[cursor[b]], source[cursor[b]] = a, e
        cursor[a] += 1
        cursor[b] += 1


@kernel
def _add_off_diagonal(rows: Ints, cols: Ints, entries: Floats, x: Floats, out: Floats) -> None:
    for e in range(len(rows)):
        a, b = np.uint32(rows[e]), np.uint32(cols[e])
        coming = cols[min(e + AHEAD, len(cols) - 1)]
        prefetch(x, coming), prefetch(out, coming)
        out[a] += entries[e] * x[b]
        out[b] += entries[e] * x[a]


@inlined
def find_in_row(indices: Ints, start: int, stop: int, column: Int) -> int:
    """Position of `column` in the sorted ``indices[start:stop]``, which must hold it."""
    if indices[start] == column:
        return start
    length = stop - start
    while length > 1:
        half = length >> 1
        start += half if indices[np.uint64(start + half)] <= column else 0
        length -= half
    return start


@kernel
def _find(indptr: Ints, cols: Ints, first: Ints, second: Ints, out: Ints) -> None:
    for e in range(len(out)):
        a, b = np.int64(min(first[e], second[e])), np.int64(max(first[e], second[e]))
        out[e] = a if a == b else len(indptr) - 1 + find_in_row(cols, indptr[a], indptr[a + 1], b)


def dot(a: Floats, b: Floats) -> float:
    """An inner product that stays out of BLAS, so that worker threads may call it."""
    return float(np.einsum("i,i->", a, b))


@dataclass(frozen=True)
class Adjacency:
    """Both triangles in CSR form. `source` is the off-diagonal entry behind each position."""

    indptr: Ints
    indices: Ints
    source: Ints


@dataclass(frozen=True)
class Pattern:
    """The diagonal, and entries with ``rows < cols`` in sorted order.

    A matrix on the pattern is a vector: its diagonal, followed by those entries.
    """

    size: int
    rows: Ints
    cols: Ints

    @property
    def n_values(self) -> int:
        return self.size + len(self.rows)

    @cached_property
    def indptr(self) -> Ints:
        """Where each row's entries start."""
        return offsets(group_count(self.rows, self.size))

    def adjacency(self) -> Adjacency:
        indptr = offsets(group_count(self.rows, self.size) + group_count(self.cols, self.size))
        indices, source = np.empty(indptr[-1], np.int32), np.empty(indptr[-1], np.int32)
        _mirror(self.rows, self.cols, indptr[:-1].copy(), indices, source)
        return Adjacency(indptr, indices, source)

    def matrix(self, values: Floats) -> sparse.csr_array:
        """Without the entries that are zero."""
        n, used = self.size, np.flatnonzero(values[self.size :])
        links = Pattern(n, self.rows[used], self.cols[used]).adjacency()
        parts = take(values[n:][used], links.source), links.indices, as_codes(links.indptr)
        return sparse.csr_array(
            sparse.csr_array(parts, (n, n)) + sparse.diags_array(values[:n], format="csr")
        )

    def multiply(self, values: Floats, x: Floats) -> Floats:
        image = np.multiply(values[: self.size], x, out=np.empty(self.size))
        _add_off_diagonal(self.rows, self.cols, values[self.size :], as_floats(x), image)
        return image

    def find(self, i: Ints, j: Ints) -> Ints:
        """Positions of the entries (i, j), which must lie on the pattern."""
        out = np.empty(len(i), np.int64)
        _find(self.indptr, as_codes(self.cols), as_codes(i), as_codes(j), out)
        return out

"""Kernels over a filled triangle: LDL', its derivative, and the Takahashi recurrences.

A matrix is a vector of values: the diagonal, then the rows of the upper triangle. Row p of the
factor holds the multipliers l of pivot p, and its diagonal holds 1/d. `pairs` lists, for each pivot
in turn, the position of the entry between each two of its neighbours.
"""

import numpy as np

from netreg._types import Floats, Ints
from netreg.linalg.matrices._pattern import find_in_row
from netreg.linalg.runtime._jit import kernel
from netreg.linalg.runtime._lanes import AHEAD, WIDTH, load, multiply_add, prefetch, spread, store


@kernel
def factor(
    indptr: Ints,
    indices: Ints,
    n_pivots: int,
    values: Floats,
    floor: Floats,
    laplacian: bool,
    pairs: Ints,
) -> None:
    """Eliminate the pivots in place, which leaves the Schur complement on the core.

    A Laplacian's pivot is the sum of its row, which no cancellation can touch, however weak the
    link. Any other pivot at or below its `floor` is a dependent column, and is dropped.
    This also fills `pairs`.
    """
    n, k, last = len(indptr) - 1, 0, len(indices) - 1
    for p in range(n_pivots):
        start, stop = indptr[p], indptr[p + 1]
        pivot = values[p]
        if laplacian:
            pivot = 0.0
            for i in range(start, stop):
                pivot += abs(values[n + i])
        inverse = 1.0 / pivot if pivot > floor[p] else 0.0
        values[p] = inverse
        for i in range(start, stop):
            a, multiplier = indices[i], values[n + i] * inverse
            far, near = indices[min(i + AHEAD, last)], indices[min(i + AHEAD // 2, last)]
            prefetch(values, far), prefetch(indptr, far)
            prefetch(indices, indptr[near]), prefetch(values, n + indptr[near])
            values[a] -= multiplier * values[n + i]
            at = indptr[a]
            for j in range(i + 1, stop):
                at = find_in_row(indices, at, indptr[a + 1], np.int64(indices[j]))
                values[n + at] -= multiplier * values[n + j]
                pairs[k] = at
                at, k = at + 1, k + 1
            values[n + i] = multiplier


@kernel
def differentiate(
    indptr: Ints, indices: Ints, n_pivots: int, pairs: Ints, ldl: Floats, change: Floats
) -> None:
    """Turn a change G of the matrix into the changes of l, of −1/d and of the Schur complement."""
    n, k = len(indptr) - 1, 0
    for p in range(n_pivots):
        start, stop = indptr[p], indptr[p + 1]
        inverse, corner = ldl[p], change[p]
        change[p] = corner * inverse * inverse
        for i in range(start, stop):
            a, multiplier = indices[i], ldl[n + i]
            prefetch(change, indices[min(i + AHEAD, len(indices) - 1)])
            net = change[n + i] - multiplier * corner
            change[a] -= multiplier * (change[n + i] + net)
            for j in range(i + 1, stop):
                prefetch(change, n + pairs[min(k + AHEAD, len(pairs) - 1)])
                change[n + pairs[k]] -= multiplier * change[n + j] + ldl[n + j] * net
                k += 1
            change[n + i] = net * inverse


@kernel
def takahashi(
    indptr: Ints,
    indices: Ints,
    n_pivots: int,
    pairs: Ints,
    ldl: Floats,
    change: Floats,
    z: Floats,
    y: Floats,
) -> None:
    """Extend Z = S⁻¹ from the core to the pivots; and Y = ZGZ = −dZ too, unless `y` is empty.

    The pivots' rows of `z` and `y` must be zero on entry.
    """
    n, both, first = len(indptr) - 1, len(y) > 0, len(pairs)
    for p in range(n_pivots - 1, -1, -1):
        start, stop = n + indptr[p], n + indptr[p + 1]
        k = first = first - (stop - start) * (stop - start - 1) // 2
        z[p] = ldl[p]
        if both:
            y[p] = change[p]
        for i in range(start, stop):
            a, coming = indices[i - n], indices[max(i - n - AHEAD, 0)]
            prefetch(z, coming)
            if both:
                prefetch(y, coming)
            z[i] -= ldl[i] * z[a]
            if both:
                y[i] += change[i] * z[a] - ldl[i] * y[a]
            for j in range(i + 1, stop):
                at, coming = pairs[k], pairs[max(k - 2 * AHEAD, 0)]
                prefetch(z, n + coming)
                if both:
                    prefetch(y, n + coming)
                z_ab = z[n + at]
                z[i] -= ldl[j] * z_ab
                z[j] -= ldl[i] * z_ab
                if both:
                    y[i] += change[j] * z_ab - ldl[j] * y[n + at]
                    y[j] += change[i] * z_ab - ldl[i] * y[n + at]
                k += 1
            z[p] -= ldl[i] * z[i]
            if both:
                y[p] += change[i] * z[i] - ldl[i] * y[i]


@kernel
def forward(indptr: Ints, indices: Ints, n_pivots: int, ldl: Floats, x: Floats) -> None:
    n, flat = len(indptr) - 1, x.reshape(-1)
    for p in range(n_pivots):
        if x.shape[1] == WIDTH:
            lanes = load(x, p)
            for i in range(indptr[p], indptr[p + 1]):
                prefetch(x, indices[min(i + AHEAD, len(indices) - 1)])
                store(x, indices[i], multiply_add(spread(-ldl[n + i]), lanes, load(x, indices[i])))
            continue
        for i in range(indptr[p], indptr[p + 1]):
            a, multiplier = indices[i], ldl[n + i]
            prefetch(flat, indices[min(i + AHEAD, len(indices) - 1)] * x.shape[1])
            for k in range(x.shape[1]):
                x[a, k] -= multiplier * x[p, k]


@kernel
def backward(indptr: Ints, indices: Ints, n_pivots: int, ldl: Floats, x: Floats) -> None:
    n, flat = len(indptr) - 1, x.reshape(-1)
    for p in range(n_pivots - 1, -1, -1):
        if x.shape[1] == WIDTH:
            lanes = multiply_add(spread(ldl[p]), load(x, p), spread(0.0))
            for i in range(indptr[p], indptr[p + 1]):
                prefetch(x, indices[max(i - AHEAD, 0)])
                lanes = multiply_add(spread(-ldl[n + i]), load(x, indices[i]), lanes)
            store(x, p, lanes)
            continue
        for k in range(x.shape[1]):
            x[p, k] *= ldl[p]
        for i in range(indptr[p], indptr[p + 1]):
            a, multiplier = indices[i], ldl[n + i]
            prefetch(flat, indices[max(i - AHEAD, 0)] * x.shape[1])
            for k in range(x.shape[1]):
                x[p, k] -= multiplier * x[a, k]


@kernel
def forward_rows(
    indptr: Ints,
    indices: Ints,
    n_pivots: int,
    ldl: Floats,
    columns: Ints,
    values: Floats,
    first: int,
) -> tuple[Floats, Ints, Ints]:
    """`forward` for sparse vectors, as the rows of a CSR matrix from column `first` on.

    What cancels to within rounding is zero, so that a stayer's row ends at its worker.
    """
    n, filled = len(indptr) - 1, 0
    work, is_listed = np.full(n, 0.0), np.full(n, False)
    listed = np.full(n, 0)  # pivots from the front, and the core's nodes from the back
    at, found, entries = np.full(len(columns) + 1, 0), np.full(64, 0), np.full(64, 0.0)
    for row in range(len(columns)):
        front, back = 0, n
        for s in range(columns.shape[1]):
            a = columns[row, s]
            work[a] += values[row if len(values) > 1 else 0, s]
            if not is_listed[a]:
                is_listed[a], listed[front if a < n_pivots else back - 1] = True, a
                front, back = front + (a < n_pivots), back - (a >= n_pivots)
        while front or back < n:
            if front:
                best = 0
                for i in range(1, front):
                    best = i if listed[i] < listed[best] else best
                p, front = listed[best], front - 1
                listed[best] = listed[front]
            else:
                p, back = listed[back], back + 1
            value, work[p], is_listed[p] = work[p], 0.0, False
            if value == 0:
                continue
            if p >= first:
                if filled == len(found):
                    found, entries = (
                        np.concatenate((found, found)),
                        np.concatenate((entries, entries)),
                    )
                found[filled], entries[filled], filled = p - first, value, filled + 1
            for i in range(indptr[p], indptr[p + 1] if p < n_pivots else 0):
                a, floor = indices[i], 1e-15 * abs(work[indices[i]])
                work[a] -= ldl[n + i] * value
                work[a] = work[a] if abs(work[a]) > floor else 0.0
                if not is_listed[a]:
                    is_listed[a], listed[front if a < n_pivots else back - 1] = True, a
                    front, back = front + (a < n_pivots), back - (a >= n_pivots)
        at[row + 1] = filled
    return entries[:filled], found[:filled], at

"""A preconditioner for Laplacians on which diagonal scaling is slow: grids, rings of markets.

Each elimination replaces the clique that it would create by a random tree with the same
expectation (Gao, Kyng and Spielman, 2023). The factor has the layout of an exact one, so that
the same kernels apply it to a whole block of vectors; libraries of this method take one vector.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from netreg._streams import Stream, generator
from netreg._types import Floats, Ints
from netreg.linalg.direct import _recurrences
from netreg.linalg.direct._elimination import System
from netreg.linalg.matrices._blocks import empty_block, take_rows
from netreg.linalg.matrices._grouping import as_codes
from netreg.linalg.runtime._jit import kernel


@kernel
def _eliminate(
    rows: Ints, cols: Ints, weights: Floats, uniform: Floats, order: Ints, inverse: Floats
) -> tuple[Ints, Ints, Floats]:
    """Fill `order` and the `inverse` pivots, and return the multipliers in CSR form."""
    n, m = len(order), len(rows)
    # Edge e is the half-edges 2e and 2e + 1, each in the linked list of its own end.
    head, degree = np.full(n, -1), np.full(n, 0)
    target, link = np.full(2 * m, 0), np.full(2 * m, 0)
    for h in range(2 * m):
        a, b = (rows[h >> 1], cols[h >> 1]) if h & 1 == 0 else (cols[h >> 1], rows[h >> 1])
        target[h], link[h] = b, head[a]
        head[a] = h
        degree[a] += 1
    # A lazy bucket queue: a node whose degree has grown is put back in a later bucket.
    bucket, waiting = np.full(2 * m + 2, -1), np.full(n, -1)
    for a in range(n):
        waiting[a] = bucket[degree[a]]
        bucket[degree[a]] = a
    indptr, indices, multipliers = np.full(n + 1, 0), np.full(2 * m, 0), np.full(2 * m, 0.0)
    edge_to, edges, keys = np.full(n, -1), np.full(n, 0), np.full(n, 0.0)
    level = filled = done = 0
    while done < n:
        p = bucket[level]
        if p < 0:
            level += 1
            continue
        bucket[level] = waiting[p]
        if degree[p] > level:
            waiting[p] = bucket[degree[p]]
            bucket[degree[p]] = p
            continue
        count, total, h = 0, 0.0, head[p]
        while h >= 0:  # collect the live edges, merging parallel ones
            a = target[h]
            if weights[h >> 1] > 0 and target[h ^ 1] == p:
                total += weights[h >> 1]
                if edge_to[a] < 0:
                    edge_to[a], edges[count] = h, h
                    count += 1
                else:
                    weights[edge_to[a] >> 1] += weights[h >> 1]
                    weights[h >> 1] = 0.0
                    degree[a] -= 1
            h = link[h]
        for i in range(count):  # lightest first
            h, j = edges[i], i
            edge_to[target[h]] = -1
            while j > 0 and weights[edges[j - 1] >> 1] > weights[h >> 1]:
                edges[j] = edges[j - 1]
                j -= 1
            edges[j] = h
        if filled + count > len(indices):
            indices = np.concatenate((indices, indices))
            multipliers = np.concatenate((multipliers, multipliers))
        running = 0.0
        for i in range(count):
            running += weights[edges[i] >> 1]
            keys[i] = running
            indices[filled + i] = target[edges[i]]
            multipliers[filled + i] = -weights[edges[i] >> 1] / total
        for i in range(count - 1):  # move p's end of edge i to a heavier neighbour
            rest, low, high = running - keys[i], i + 1, count - 1
            draw = keys[i] + rest * uniform[(filled + i) % len(uniform)]
            while low < high:
                middle = (low + high) >> 1
                low, high = (middle + 1, high) if keys[middle] < draw else (low, middle)
            h, b = edges[i], indices[filled + low]
            weights[h >> 1] *= rest / total
            target[h ^ 1], link[h] = b, head[b]
            head[b] = h
            degree[b] += 1
        if count:
            weights[edges[count - 1] >> 1] = 0.0
            degree[indices[filled + count - 1]] -= 1
        filled += count
        order[done], inverse[done], indptr[done + 1] = p, 1 / total if count else 0.0, filled
        done += 1
    return indptr, indices[:filled], multipliers[:filled]


@kernel
def _depth_first(indptr: Ints, indices: Ints, order: Ints) -> None:
    """Order the rows of a triangle so that each precedes its columns, and neighbours stay near."""
    n = left = len(order)
    cursor, stack, seen = indptr[:n].copy(), np.full(n, 0), np.full(n, 0)
    for start in range(n):
        top, stack[0] = -seen[start], start
        seen[start] = 1
        while top >= 0:
            p = stack[top]
            if cursor[p] == indptr[p + 1]:
                left, top = left - 1, top - 1
                order[left] = p
                continue
            a = indices[cursor[p]]
            cursor[p] += 1
            if not seen[a]:
                top += 1
                stack[top], seen[a] = a, 1


class ApproximateCholesky:
    def __init__(self, system: System, signs: Floats) -> None:
        pattern, n = system.pattern, system.pattern.size
        uniform = generator(Stream.APPROXIMATE_CHOLESKY).random(100_003)
        order, inverse = np.empty(n, np.int32), np.empty(n)
        weights = np.abs(system.values[n:])
        indptr, indices, multipliers = _eliminate(
            pattern.rows, pattern.cols, weights, uniform, order, inverse
        )
        multipliers *= signs[indices] * np.repeat(signs[order], np.diff(indptr))
        # Pivots of equal degree lie all over the graph. In this order they share the cache.
        near = np.empty(n, np.int32)
        _depth_first(indptr, as_codes(np.argsort(order))[indices], near)
        rows = sparse.csr_array((multipliers, indices, indptr), shape=(n, n))[near]
        self._order = order[near]
        self._rank = as_codes(np.argsort(self._order))
        values = np.concatenate([inverse[near], rows.data])
        self._factor = (rows.indptr.astype(np.int64), self._rank[rows.indices], n, values)

    def solver(self, shape: tuple[int, ...]) -> Callable[[Floats], Floats]:
        """A function for blocks of this shape, each call of which overwrites its last result."""
        x, out = empty_block(shape), empty_block(shape)

        def solve(residual: Floats) -> Floats:
            take_rows(residual, self._order, x)
            _recurrences.forward(*self._factor, x)
            _recurrences.backward(*self._factor, x)
            return take_rows(x, self._rank, out)

        return solve

"""Weighted sums of products of two sparse linear functionals."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._types import Floats, Ints
from netreg.linalg.matrices._blocks import Compressed, compact_matrix, compressed, in_lanes
from netreg.linalg.matrices._grouping import as_codes
from netreg.linalg.matrices._pattern import Pattern, find_in_row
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
from netreg.linalg.runtime._threads import spans


@kernel
def _add_row_products(
    left: Compressed, right: Compressed, totals: Compressed, u: Floats, t: Floats, out: Floats
) -> None:
    """For `WIDTH` columns, u'Au in the even rows of `out`, and twice u'At in the odd ones."""
    (left_at, left_column, left_value), (right_at, right_column, right_value) = left, right
    total_at, form, weight = totals
    for i in range(len(left_at) - 1):
        lu = lt = ru = rt = spread(0.0)
        for e in range(np.uint32(left_at[i]), np.uint32(left_at[i + 1])):
            coming = left_column[min(int(e) + AHEAD // 2, len(left_column) - 1)]
            prefetch(u, coming), prefetch(t, coming)
            lu = multiply_add(spread(left_value[e]), load(u, left_column[e]), lu)
            lt = multiply_add(spread(left_value[e]), load(t, left_column[e]), lt)
        for e in range(np.uint32(right_at[i]), np.uint32(right_at[i + 1])):
            coming = right_column[min(int(e) + AHEAD // 2, len(right_column) - 1)]
            prefetch(u, coming), prefetch(t, coming)
            ru = multiply_add(spread(right_value[e]), load(u, right_column[e]), ru)
            rt = multiply_add(spread(right_value[e]), load(t, right_column[e]), rt)
        both = multiply_add(lu, rt, multiply_add(lt, ru, spread(0.0)))
        for e in range(np.uint32(total_at[i]), np.uint32(total_at[i + 1])):
            at, share = 2 * form[e], spread(weight[e])
            store(out, at, multiply_add(share, times(lu, ru), load(out, at)))
            store(out, at + 1, multiply_add(share, both, load(out, at + 1)))


@kernel
def _pattern_entries(
    left: Compressed,
    right: Compressed,
    indptr: Ints,
    cols: Ints,
    slots: Ints,
    factors: Floats,
    ends: Ints,
) -> None:
    """For each row, the place on a pattern of each product of two parameters, and its factor."""
    (left_at, left_column, left_value), (right_at, right_column, right_value) = left, right
    size, n = len(indptr) - 1, 0
    for i in range(len(left_at) - 1):
        for e in range(left_at[i], left_at[i + 1]):
            for f in range(right_at[i], right_at[i + 1]):
                a = np.int64(min(left_column[e], right_column[f]))
                b = np.int64(max(left_column[e], right_column[f]))
                if b < size:
                    slots[n] = (
                        a if a == b else size + find_in_row(cols, indptr[a], indptr[a + 1], b)
                    )
                    factors[n] = left_value[e] * right_value[f]
                    n += 1
        ends[i + 1] = n


@dataclass(frozen=True, eq=False)
class Products:
    """Form f is Σᵢ totals[f, i] (leftᵢ'θ)(rightᵢ'θ)."""

    left: sparse.csr_array
    right: sparse.csr_array
    totals: sparse.csc_array

    @cached_property
    def _arrays(self) -> list[Compressed]:
        return list(map(compressed, (self.left, self.right, self.totals)))

    def evaluate_both(self, u: Floats, t: Floats) -> Floats:
        """u'Au and u'At, in one pass."""
        assert len(u) == len(t) == self.left.shape[1] == self.right.shape[1]
        (left, right, totals), found = self._arrays, []
        for span in spans(u.shape[1], WIDTH):
            out = np.zeros((2 * self.totals.shape[0], WIDTH))
            _add_row_products(left, right, totals, in_lanes(u[:, span]), in_lanes(t[:, span]), out)
            found.append(np.array([out[::2], out[1::2] / 2])[..., : span.stop - span.start])
        return np.concatenate(found, axis=2)

    def times(self, forms: Floats) -> "Products":
        """The one form that is this combination of ours, without the products that it lacks."""
        weight = forms @ self.totals
        used = np.flatnonzero(weight)
        left = self.left[used]
        right = left if self.right is self.left else self.right[used]
        return Products(left, right, sparse.csc_array(weight[None, used]))

    def multiply(self, x: Floats) -> Floats:
        """Ax, for the sum of the forms."""
        weights = (self.totals.T @ np.ones(self.totals.shape[0]))[:, None]
        half = self.left.T @ (weights * (self.right @ x))
        if self.left is self.right:
            return half
        return (half + self.right.T @ (weights * (self.left @ x))) / 2

    def reader(self, pattern: Pattern) -> sparse.csr_array:
        """The map from a symmetric V on the pattern to each form's tr(AV).

        The pattern must hold our products. Those of later parameters than it has are left out.
        """
        counts = [np.diff(side.indptr) for side in (self.left, self.right)]
        inside = [
            np.diff(side[:, : pattern.size].indptr) if n.max(initial=0) > 1 else n
            for side, n in zip((self.left, self.right), counts)
        ]
        room = int(np.einsum("i,i->", *inside, dtype=np.int64))
        slots, factors, ends = (
            np.empty(room, np.int32),
            np.empty(room),
            np.zeros(len(counts[0]) + 1, np.int64),
        )
        left, right, _ = self._arrays
        _pattern_entries(left, right, pattern.indptr, as_codes(pattern.cols), slots, factors, ends)
        picks = sparse.csr_array(
            (factors[: ends[-1]], slots[: ends[-1]], ends), (len(ends) - 1, pattern.n_values)
        )
        return compact_matrix(sparse.csr_array(self.totals) @ compact_matrix(picks))

"""Weighted sums of products of two sparse linear functionals."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._types import Floats, Ints
from netreg.linalg.matrices._blocks import Compressed, compressed, in_lanes
from netreg.linalg.matrices._pattern import Pattern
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


@dataclass(frozen=True, eq=False)
class Products:
    """Form f is Σᵢ totals[f, i] (leftᵢ'θ)(rightᵢ'θ)."""

    left: sparse.csr_array
    right: sparse.csr_array
    totals: sparse.csc_array

    @cached_property
    def _arrays(self) -> list[Compressed]:
        return list(map(compressed, (self.left, self.right, self.totals)))

    def evaluate(self, u: Floats, t: Floats) -> Floats:
        """u'At for each form's symmetric A, and for each pair of columns."""
        if u.shape[1] == 1:
            crossed = (self.left @ u) * (self.right @ t) + (self.left @ t) * (self.right @ u)
            return self.totals @ crossed / 2
        return self.evaluate_both(u, t)[1]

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
        half = self.totals.sum(axis=0)[:, None] / 2
        return self.left.T @ (half * (self.right @ x)) + self.right.T @ (half * (self.left @ x))

    def entries(self, size: int) -> tuple[Ints, Ints, Ints, Floats]:
        """Every product of two of the first `size` parameters: its row, the two, and its factor."""
        left, right = self.left[:, :size], self.right[:, :size]
        width = np.diff(right.indptr)
        pairs = np.diff(left.indptr) * width
        row = np.repeat(np.arange(len(pairs)), pairs)
        first, second = np.divmod(np.arange(len(row)) - (np.cumsum(pairs) - pairs)[row], width[row])
        first, second = first + left.indptr[row], second + right.indptr[row]
        return (
            row,
            left.indices[first],
            right.indices[second],
            left.data[first] * right.data[second],
        )

    def reader(self, pattern: Pattern) -> sparse.csr_array:
        """From a symmetric V on the pattern, which must hold our entries, to each tr(AV)."""
        row, first, second, factor = self.entries(pattern.size)
        shape = self.left.shape[0], pattern.n_values
        picks = sparse.csr_array((factor, (row, pattern.find(first, second))), shape)
        return sparse.csr_array(self.totals @ picks)

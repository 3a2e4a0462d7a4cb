"""Weighted sums of products of two sparse linear functionals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from netreg._types import Floats, Ints
from netreg.linalg._grouping import as_codes, as_floats
from netreg.linalg._jit import kernel
from netreg.linalg._pattern import Pattern

_Compressed = tuple[Ints, Ints, Floats]


@kernel
def _add_row_products(
    left: _Compressed, right: _Compressed, totals: _Compressed, u: Floats, t: Floats, out: Floats
) -> None:
    lanes = u.shape[1]
    lu, lt, ru, rt = np.empty(lanes), np.empty(lanes), np.empty(lanes), np.empty(lanes)
    for i in range(len(left[0]) - 1):
        for k in range(lanes):
            lu[k] = lt[k] = ru[k] = rt[k] = 0.0
        for e in range(left[0][i], left[0][i + 1]):
            column, value = np.uint32(left[1][e]), left[2][e]
            for k in range(lanes):
                lu[k] += value * u[column, k]
                lt[k] += value * t[column, k]
        for e in range(right[0][i], right[0][i + 1]):
            column, value = np.uint32(right[1][e]), right[2][e]
            for k in range(lanes):
                ru[k] += value * u[column, k]
                rt[k] += value * t[column, k]
        for e in range(totals[0][i], totals[0][i + 1]):
            form, value = np.uint32(totals[1][e]), totals[2][e] / 2
            for k in range(lanes):
                out[form, k] += value * (lu[k] * rt[k] + lt[k] * ru[k])


def _compressed(matrix: sparse.csr_array | sparse.csc_array) -> _Compressed:
    return as_codes(matrix.indptr), as_codes(matrix.indices), as_floats(matrix.data)


@dataclass(frozen=True, eq=False)
class Products:
    """Form f is Σᵢ totals[f, i] (leftᵢ'θ)(rightᵢ'θ)."""

    left: sparse.csr_array
    right: sparse.csr_array
    totals: sparse.csc_array

    @cached_property
    def _arrays(self) -> list[_Compressed]:
        return list(map(_compressed, (self.left, self.right, self.totals)))

    def evaluate(self, u: Floats, t: Floats) -> Floats:
        """u'At for each form's symmetric A, and for each pair of columns."""
        out = np.zeros((self.totals.shape[0], u.shape[1]))
        left, right, totals = self._arrays
        _add_row_products(left, right, totals, as_floats(u), as_floats(t), out)
        return out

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

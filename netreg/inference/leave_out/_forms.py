"""Quadratic forms θ'Aθ in the parameters of a regression.

Every variance and covariance of effects is such a form. A *reading* is a sparse matrix with a row
for each observation, whose product with θ is that observation's value of, say, the firm effect.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from netreg._types import Floats, Ints
from netreg.design.rows._layout import Layout
from netreg.linalg.matrices._blocks import compact_matrix, product
from netreg.linalg.matrices._gram import SparseRows
from netreg.linalg.matrices._grouping import as_codes, group_sum
from netreg.linalg.matrices._pattern import Pattern
from netreg.linalg.matrices._products import Products


@dataclass(frozen=True, eq=False)
class QuadraticForm:
    """A family of forms, such as one variance for each group. A single form is a family of one.

    Form f is a sum of terms ``totals[f, i] (leftᵢ'θ)(rightᵢ'θ)``. A covariance, for example, is the
    mean of the observations' products, less the product of two means.

    Attributes
    ----------
    local
        Products of parameters that meet in one observation. Their bias needs only those entries of
        the inverse that lie on the pattern of the Gram matrix.
    remote
        Products of means, which involve many parameters each. Their bias takes a solve for each.
    """

    local: tuple[Products, ...]
    remote: tuple[Products, ...]

    @property
    def _blocks(self) -> tuple[Products, ...]:
        return self.local + self.remote

    @property
    def size(self) -> int:
        """The number of forms."""
        return int(self._blocks[0].totals.shape[0])

    @property
    def n_means(self) -> int:
        """The number of solves that the remote products take."""
        return max((block.left.shape[0] for block in self.remote), default=0)

    def at(self, first: Floats, second: Floats | None = None) -> Floats:
        """The value of each form, with `first` on the left and `second` on the right.

        These are the estimates of θ from two outcomes. With one outcome the value is θ'Aθ.
        """
        second = first if second is None else second
        parts = [b.totals @ ((b.left @ first) * (b.right @ second)) for b in self._blocks]
        return np.sum(parts, axis=0)

    def evaluate(self, u: Floats, t: Floats) -> Floats:
        """u'Au and u'At for the symmetric A of each form, as an array of 2 × forms × columns."""
        return np.sum([block.evaluate_both(u, t) for block in self._blocks], axis=0)

    def multiply(self, x: Floats) -> Floats:
        """Ax for the columns x, where A is the symmetric matrix of a single form."""
        return np.sum([block.multiply(x) for block in self._blocks], axis=0)

    def skew(self, x: Floats) -> Floats:
        """Kx for the columns x, where K = (A − A')/2 is the part of a single form that tells its
        first outcome from its second."""
        out = np.zeros(x.shape)
        for block in self._blocks:
            if block.left is not block.right:
                half = block.totals.toarray()[0, :, None] / 2
                out += block.left.T @ (half * (block.right @ x))
                out -= block.right.T @ (half * (block.left @ x))
        return out

    def combined(self, weights: Floats) -> "QuadraticForm":
        """The single form that is the sum of ours with these `weights`."""

        def scaled(block: Products) -> Products:
            if self.size > 1:
                return block.times(weights)
            return block if weights[0] == 1 else replace(block, totals=block.totals * weights[0])

        return QuadraticForm(tuple(map(scaled, self.local)), tuple(map(scaled, self.remote)))

    def __add__(self, other: "QuadraticForm") -> "QuadraticForm":
        return QuadraticForm(self.local + other.local, self.remote + other.remote)

    def __neg__(self) -> "QuadraticForm":
        return self.combined(-np.ones(1))

    def is_quadratic_in(self, size: int) -> bool:
        """Whether any term is a product of two of the first `size` parameters."""
        return any(_reads(b.left, size) and _reads(b.right, size) for b in self._blocks)

    def on_pattern(self, pattern: Pattern) -> sparse.csr_array:
        """The matrix that maps a symmetric V on the pattern to the local part of each tr(AV)."""
        size = pattern.size
        readers = [
            b.reader(pattern) for b in self.local if _reads(b.left, size) and _reads(b.right, size)
        ]
        if not readers:
            return sparse.csr_array((self.size, pattern.n_values))
        return sum(readers[1:], readers[0])

    def means(self, size: int) -> Iterator[Products]:
        """The remote products that are quadratic in the first `size` parameters."""
        return (b for b in self.remote if _reads(b.left, size) and _reads(b.right, size))

    def operator(self, size: int) -> "FormOperator":
        """A single form's matrix for the first `size` parameters, ready for many products."""
        local = sparse.csr_array((size, size))
        for block in self.local:
            weights = block.totals.toarray()[0, :, None] / 2
            half = block.left[:, :size].T.tocsr() @ sparse.csr_array(
                block.right[:, :size] * weights
            )
            local = local + half + half.T
        means, mixes = [sparse.csr_array((0, size))], [sparse.csr_array((0, 0))]
        for block in self.means(size):
            weights = sparse.diags_array(block.totals.toarray()[0])
            if block.left is block.right:
                means.append(block.left[:, :size])
                mixes.append(weights)
            else:
                means += [block.left[:, :size], block.right[:, :size]]
                mixes.append(sparse.kron([[0, 0.5], [0.5, 0]], weights))
        stacked = compact_matrix(sparse.vstack(means, "csr"))
        spread = compact_matrix(stacked.T @ sparse.block_diag(mixes, "csr"))
        return FormOperator(compact_matrix(local), stacked, spread)


def _reads(reading: sparse.csr_array, size: int) -> bool:
    return bool(reading.nnz and reading.indices.min() < size)


@dataclass(frozen=True)
class FormOperator:
    """The symmetric matrix ``A = local + spread @ means`` of a single form."""

    local: sparse.csr_array
    means: sparse.csr_array
    spread: sparse.csr_array

    def __matmul__(self, x: Floats) -> Floats:
        out = product(self.local, x)
        out += product(self.spread, product(self.means, x))
        return out


def reading_of(rows: SparseRows, n_parameters: int) -> sparse.csr_array:
    """These rows of a design, as a reading of so many parameters."""
    return compact_matrix(replace(rows, size=n_parameters).tocsr())


def level_reading(layout: Layout, name: str, levels: Ints, n_parameters: int) -> sparse.csr_array:
    """The reading of the effects that the term `name` has at these `levels`."""
    columns = as_codes(levels + layout.columns[name].start)
    if layout.basis is None:
        return reading_of(SparseRows(columns[:, None], np.ones((1, 1)), 0), n_parameters)
    own = layout.basis[columns]
    return sparse.csr_array((own.data, own.indices, own.indptr), (len(columns), n_parameters))


def members_of(group: Ints, values: Floats, size: int) -> sparse.csc_array:
    """The matrix of groups × members that has each member's value in the row of its group."""
    starts = np.arange(len(group) + 1, dtype=np.int32)
    return sparse.csc_array((values, as_codes(group), starts), (size, len(group)))


def _or_one(mass: Floats) -> Floats:
    """A divisor, for groups to which the target may give no weight."""
    return np.where(mass > 0, mass, 1.0)


class Groups:
    """Weighted observations in groups, which give the forms of variances and covariances.

    Parameters
    ----------
    group : (n,) integers
        Consecutive codes, so that no group is empty.
    weights : (n,) or None
    """

    def __init__(self, group: Ints, weights: Floats | None) -> None:
        self.group, self.size = group, int(group.max()) + 1
        self.mass = group_sum(group, weights, self.size)
        share = (1.0 if weights is None else weights) / _or_one(self.mass)[group]
        self.average = members_of(group, share, self.size)
        # Forms that have the very same matrix of means share its solves.
        self._means: dict[int, tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]] = {}

    @classmethod
    def single(cls, n: int, weights: Floats | None) -> "Groups":
        return cls(np.zeros(n, np.int32), weights)

    def _means_of(self, reading: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The reading's mean in each group, and its mean over all groups."""
        if id(reading) not in self._means:
            means = sparse.csr_array(self.average.tocsr() @ reading)
            overall = sparse.csr_array(self.mass[None] / self.mass.sum()) @ means
            self._means[id(reading)] = reading, means, sparse.csr_array(overall)
        return self._means[id(reading)][1:]

    def pooling(self, pool: Ints | None) -> sparse.csc_array:
        """Forms × groups: the mean over the groups that share a code, or else each group alone."""
        pool = np.arange(self.size) if pool is None else pool
        n = int(pool.max()) + 1
        return members_of(pool, self.mass / _or_one(group_sum(pool, self.mass, n))[pool], n)

    def within(
        self, first: sparse.csr_array, second: sparse.csr_array, pool: Ints | None = None
    ) -> QuadraticForm:
        """The covariance of two readings within each group, or its mean over each `pool`."""
        pooling = self.pooling(pool)
        shares = self.average if pool is None else sparse.csc_array(pooling @ self.average)
        means = Products(self._means_of(first)[0], self._means_of(second)[0], -pooling)
        return QuadraticForm((Products(first, second, shares),), (means,))

    def between(self, first: sparse.csr_array, second: sparse.csr_array) -> QuadraticForm:
        """The covariance of the groups' means of two readings."""
        (left, left_mean), (right, right_mean) = self._means_of(first), self._means_of(second)
        means = Products(left, right, self.pooling(np.zeros(self.size, np.int32)))
        centring = Products(left_mean, right_mean, sparse.csc_array([[-1.0]]))
        return QuadraticForm((), (means, centring))

    def variances(self, values: Floats) -> tuple[Floats, Floats]:
        """The variance of known values within each group, and that between the groups."""
        means = self.average @ values
        between = np.average((means - np.average(means, weights=self.mass)) ** 2, weights=self.mass)
        return self.average @ (values - means[self.group]) ** 2, np.array([between])

"""Clustered sums of products, for scores that are summed many times over the same rows."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from netreg._types import Floats, Ints
from netreg.inference.leave_out._forms import members_of
from netreg.linalg.matrices._grouping import combine, compact, group_sum


def _crosses(first: Ints, second: Ints) -> np.ndarray:
    """By row, whether its cluster of the `second` way has rows in several of the `first`."""
    one = np.empty(int(second.max()) + 1, first.dtype)
    one[second] = first
    return (group_sum(second, 1.0 * (one[second] != first), len(one)) > 0)[second]


class Clustering:
    """One or two ways to cluster some rows. Two ways count each pair that shares either, once.

    The rows are summed into *cells* first. A cell lies within one `unit`, and its rows are alike
    for the clustering: a cluster of the second way adds nothing if it lies within one of the first.

    Attributes
    ----------
    cell : (rows,)
    unit, first : (cells,)
        The unit of each cell, and its cluster of the first way.
    """

    def __init__(self, ways: Sequence[Ints], unit: Ints) -> None:
        first, key = ways[0], unit
        if len(ways) == 2:
            second = np.where(_crosses(first, ways[1]), ways[1] + 1, 0)
            key = combine(key, second)[0]
        self.cell, heads = combine(key, first)
        self.unit, self.first, self._size = unit[heads], first[heads], len(heads)
        self._signed = [(1.0, self._members(self.first, np.arange(self._size)))]
        if len(ways) == 2 and len(at := np.flatnonzero(second[heads])):
            own = second[heads[at]]
            both = combine(own, self.first[at])[0]
            self._signed += [(1.0, self._members(own, at)), (-1.0, self._members(both, at))]

    def _members(self, cluster: Ints, cells: Ints) -> sparse.csr_array:
        cluster, used = compact(cluster, int(cluster.max()) + 1)
        own = members_of(cluster, np.ones(len(cells)), len(used)).tocsr()
        return sparse.csr_array((own.data, cells[own.indices], own.indptr), (len(used), self._size))

    def by_cell(self, columns: Floats, weights: Floats) -> Floats:
        """The weighted sums of these columns by row."""
        return members_of(self.cell, weights, self._size) @ columns

    def by_cluster(self, by_cell: Floats) -> Floats:
        """The sums within the clusters of the first way, in the order of their codes."""
        return self._signed[0][1] @ by_cell

    def __call__(self, scores: Floats) -> Floats:
        """The sum of the products of the pairs of `scores`, by cell, that share a cluster."""
        sums = [(sign, members @ scores) for sign, members in self._signed]
        return np.sum([sign * (own.T @ own) for sign, own in sums], axis=0)

"""Clustered sums of products, for scores that are summed many times over the same rows."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations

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


def _joined(first: Ints, second: Ints) -> Ints:
    return combine(first, second)[0]


class Clustering:
    """Some ways to cluster some rows. Each pair of rows that shares any cluster counts once, by
    inclusion and exclusion (Cameron, Gelbach and Miller, 2011).

    The rows are summed into *cells* first. A cell lies within one `unit`, and its rows are alike
    for the clustering: a cluster of a later way adds nothing if it lies within one of the first.

    Attributes
    ----------
    cell : (rows,)
    unit, first : (cells,)
        The unit of each cell, and its cluster of the first way.
    """

    def __init__(self, ways: Sequence[Ints], unit: Ints) -> None:
        first = ways[0]
        later = [np.where(_crosses(first, way), way + 1, 0) for way in ways[1:]]
        self.cell, heads = combine(reduce(_joined, later, unit), first)
        self.unit, self.first, self._size = unit[heads], first[heads], len(heads)
        self._signed = [(1.0, self._members(self.first, np.arange(self._size)))]
        for n in range(1, len(ways)):
            for some in combinations([way[heads] for way in later], n):
                if len(at := np.flatnonzero(np.all(some, axis=0))):
                    own, sign = reduce(_joined, (way[at] for way in some)), (-1.0) ** (n + 1)
                    both = _joined(own, self.first[at])
                    self._signed += [
                        (sign, self._members(own, at)),
                        (-sign, self._members(both, at)),
                    ]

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

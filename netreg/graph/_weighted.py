"""A weighted graph, its local measures of connectivity, and the variance bounds built on them.

References are to Jochmans and Weidner (2019). Variances are in units of the error variance.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._memory import require_memory
from netreg._types import Floats, Ints
from netreg.linalg.matrices._grouping import group_count, group_sum


def reciprocal(values: Floats) -> Floats:
    """1/x, and NaN where x is not positive, as at a node with no edges."""
    return np.divide(1, values, out=np.full(np.shape(values), np.nan), where=values > 0)


def flow_matrix(
    origin: Ints, destination: Ints, weights: Floats | None, shape: tuple[int, int]
) -> sparse.csr_array:
    values = np.ones(len(origin)) if weights is None else weights
    return sparse.csr_array((values, (origin, destination)), shape=shape)


def one_mode_adjacency(matches: sparse.csr_array, name: str) -> sparse.csr_array:
    """The adjacency matrix of the one-mode graph on the columns of `matches` (section 2.3)."""
    lengths = np.diff(matches.indptr).astype(float)
    require_memory(
        40 * min(float(lengths @ lengths), float(matches.shape[1]) ** 2),
        f"The projection on {name!r}, where up to {lengths.max():,.0f} levels share a neighbour,",
        "Use network.bipartite(), which has the same information.",
    )
    linking = matches[lengths > 1]
    product = sparse.csr_array(linking.T @ (linking / linking.sum(axis=1)[:, None]))
    product = sparse.triu(product, k=1, format="csr")
    return sparse.csr_array(product + product.T)


@dataclass(frozen=True)
class Graph:
    """`component` numbers the components by falling size, so that 0 is the largest."""

    adjacency: sparse.csr_array
    component: Ints

    @classmethod
    def of(cls, adjacency: sparse.csr_array, label: Ints) -> "Graph":
        label = np.unique(label, return_inverse=True)[1]
        found = int(label.max()) + 1
        volume = group_sum(label, adjacency.sum(axis=1), found)
        order = np.lexsort((-volume, -group_count(label, found)))
        return cls(adjacency, np.argsort(order)[label])

    @cached_property
    def degree(self) -> Floats:
        return self.adjacency.sum(axis=1)

    @cached_property
    def main(self) -> Ints:
        return np.flatnonzero(self.component == 0)

    def per_component(self, values: Floats | None) -> Floats:
        """At each node, the sum of `values` over its component."""
        return group_sum(self.component, values, int(self.component.max()) + 1)[self.component]

    def _neighbour_mean(self, matrix: sparse.csr_array, values: Floats) -> Floats:
        return (matrix @ np.nan_to_num(values)) * reciprocal(self.degree)

    @cached_property
    def h_local(self) -> Floats:
        """hᵢ, the harmonic mean of the neighbours' degrees (11)."""
        return reciprocal(self._neighbour_mean(self.adjacency.power(2), reciprocal(self.degree)))

    @cached_property
    def big_h_local(self) -> Floats:
        """Hᵢ (section 3.2)."""
        inner = reciprocal(self.degree * self.h_local)
        return reciprocal(self.h_local * self._neighbour_mean(self.adjacency.sign(), inner))

    @cached_property
    def h(self) -> float:
        return float(1 / np.mean(1 / self.degree[self.main]))

    @cached_property
    def big_h(self) -> float:
        return float(1 / (self.h * np.mean(1 / (self.degree * self.h_local)[self.main])))

    def slack(self, lambda2: float) -> Floats:
        """1/(dᵢλ₂hᵢ), which bounds what the first-order variance misses. NaN outside `main`."""
        return np.where(
            self.component == 0, reciprocal(self.degree * lambda2 * self.h_local), np.nan
        )

    def bounds(self, lambda2: float) -> tuple[Floats, Floats]:
        """Theorem 2, with 2/Σdᵢ in place of the printed 2/m, which the complete graph refutes."""
        lower = reciprocal(self.degree) - 2 * reciprocal(self.per_component(self.degree))
        return lower, lower + self.slack(lambda2)

    def mean_zero_bounds(self, lambda2: float) -> tuple[Floats, Floats, Floats]:
        """For effects that sum to zero: the two bounds of Theorem S.3, and that of Theorem S.2."""
        n, inverse = self.per_component(None), reciprocal(self.degree)
        lower = inverse * (1 - 2 / n) - 2 / n * self._neighbour_mean(self.adjacency, inverse)
        upper = inverse + self.slack(lambda2) + (2 / n + 1 / (lambda2 * self.big_h)) / self.h
        rough = np.where(self.component == 0, (inverse + 1 / (n * self.h)) / lambda2, np.nan)
        return lower, upper, rough

    def difference_bounds(self, first: Ints, second: Ints, lambda2: float) -> tuple[Floats, Floats]:
        """Theorem S.1, for pairs of distinct nodes."""
        inverse, slack = reciprocal(self.degree), self.slack(lambda2)
        both = inverse[first] * inverse[second]
        lower = inverse[first] + inverse[second] - 2 * both * self.adjacency[first, second]
        shared = (self.adjacency[first] * self.adjacency[second]) @ np.nan_to_num(inverse)
        return lower, lower + slack[first] + slack[second] - 2 * both * shared / lambda2

"""A core that is long and thin, as along a coast or on a map: block tridiagonal in the order of a
breadth-first search. Its selected inverse then takes only dense blocks as wide as the graph."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from netreg._caching import cached_property
from netreg._memory import memory_limit
from netreg._progress import track
from netreg._types import Floats, Ints
from netreg.linalg.direct._elimination import System
from netreg.linalg.matrices._components import connected_components
from netreg.linalg.matrices._grouping import group_order
from netreg.linalg.matrices._pattern import Pattern

# Narrower levels are joined, so that there are few blocks.
_LEAST_WIDTH = 48
# A core of at least the first size is taken by bands, if they save the second factor of work.
_LONG_CORE, _SAVING = 3_000, 100
# With so little work for each entry, they are quicker than steps toward a solution too.
_THIN = 1_500


def _last_of_each(label: Ints, key: Floats) -> Ints:
    order = np.lexsort((key, label))
    return order[np.append(np.diff(label[order]) != 0, True)]


@dataclass(frozen=True)
class Bands:
    """Each node's `block`, of which only neighbours are linked, and its `component`."""

    block: Ints
    component: Ints

    @classmethod
    def of(cls, pattern: Pattern) -> "Bands":
        """By distance from a far end of each component, one component after another."""
        label = connected_components(pattern.rows, pattern.cols, pattern.size)[1]
        links = np.ones(len(pattern.rows)), (pattern.rows, pattern.cols)
        graph, distance = sparse.csr_array(links, (pattern.size,) * 2), np.zeros(pattern.size)
        for _ in range(2):
            ends = _last_of_each(label, distance)
            distance = csgraph.dijkstra(graph, False, ends, unweighted=True, min_only=True)
        depth = distance[_last_of_each(label, distance)] + 1
        level = (distance + (np.cumsum(depth) - depth)[label]).astype(np.int64)
        widths = np.bincount(level)
        joined = np.unique((np.cumsum(widths) - widths) // _LEAST_WIDTH, return_inverse=True)[1]
        return cls(joined[level], label)

    @property
    def work(self) -> float:
        """The sum of the cubed widths."""
        return float(np.sum(np.bincount(self.block) ** 3.0))

    @property
    def memory(self) -> float:
        """In bytes, during a sandwich."""
        return float(np.sum(np.bincount(self.block) ** 2.0)) * 8 * 5


class BandedCore:
    """The inverse of a Laplacian that is zero on one node a component.

    With diagonal blocks Aₖ and Bₖ below them, Gₖ inverts Aₖ − Lₖ₋₁Bₖ₋₁', and Lₖ = BₖGₖ.
    """

    def __init__(self, system: System, bands: Bands) -> None:
        self._pattern = pattern = system.pattern
        self._order, self._starts = group_order(bands.block, int(bands.block.max()) + 1)
        self._free = np.ones(pattern.size)
        self._free[_last_of_each(bands.component, system.diagonal)] = 0
        self.rank, place = int(self._free.sum()), np.argsort(self._order)
        nodes = np.arange(pattern.size)
        ends = place[np.append(nodes, pattern.rows)], place[np.append(nodes, pattern.cols)]
        self._low, self._high = np.minimum(*ends), np.maximum(*ends)
        by_place = bands.block[self._order]
        self._slots = group_order(by_place[self._low] + by_place[self._high], 2 * len(self._starts))
        values = self._grounded(system.values)
        values[: pattern.size] += 1 - self._free
        self._inverses: list[Floats] = []
        self._lower: list[Floats] = []
        carried: Floats | float = 0.0
        for k in track(range(len(self._starts) - 1), "Inverting the core"):
            schur, below = self._blocks(values, k)
            self._inverses.append(np.asarray(np.linalg.inv(schur - carried), float))
            self._lower.append(below @ self._inverses[k])
            carried = below @ self._lower[k].T

    def _grounded(self, values: Floats) -> Floats:
        free, pattern = self._free, self._pattern
        return values * np.append(free, free[pattern.rows] * free[pattern.cols])

    def _entries(self, k: int, is_below: bool) -> tuple[Ints, Ints, Ints]:
        """Those of the pattern in a diagonal block or the one below it, and their places there."""
        order, offsets = self._slots
        own = order[offsets[2 * k + is_below] : offsets[2 * k + is_below + 1]]
        return own, self._high[own] - self._starts[k + is_below], self._low[own] - self._starts[k]

    def _blocks(self, values: Floats, k: int) -> tuple[Floats, sparse.csr_array]:
        width, following = np.append(np.diff(self._starts[k : k + 3]), 0)[:2]
        diagonal, (own, rows, cols) = np.zeros((width, width)), self._entries(k, False)
        diagonal[rows, cols] = diagonal[cols, rows] = values[own]
        own, rows, cols = self._entries(k, True)
        return diagonal, sparse.csr_array((values[own], (rows, cols)), (following, width))

    def _read(self, out: Floats, k: int, diagonal: Floats, below: Floats) -> None:
        for is_below, block in ((False, diagonal), (True, below)):
            own, rows, cols = self._entries(k, is_below)
            out[own] = block[rows, cols]

    def solve(self, rhs: Floats) -> Floats:
        x = (rhs * self._free[:, None])[self._order]
        parts = np.split(x, self._starts[1:])
        for k, lower in enumerate(self._lower):
            parts[k + 1] -= lower @ parts[k]
        for k in reversed(range(len(self._lower))):
            parts[k][:] = self._inverses[k] @ parts[k] - self._lower[k].T @ parts[k + 1]
        out = np.empty(x.shape)
        out[self._order] = x
        return out

    def inverse(self) -> Floats:
        out, z = np.empty(self._pattern.n_values), np.empty((0, 0))
        for k in reversed(range(len(self._lower))):
            below = -z @ self._lower[k]
            z = self._inverses[k] - self._lower[k].T @ below
            self._read(out, k, z, below)
        return self._grounded(out)

    def sandwich(self, meat: Floats) -> tuple[Floats, Floats]:
        """Z and ZGZ on the pattern. The second is minus the derivative of the first along G."""
        meat, changes = self._grounded(meat), []
        carried: Floats | float = 0.0
        for k, (inverse, lower) in enumerate(zip(self._inverses, self._lower)):
            schur, below = self._blocks(meat, k)
            schur -= carried
            rest = below.toarray() - lower @ schur
            changes.append((inverse @ schur @ inverse, rest @ inverse))
            carried = rest @ lower.T + (below @ lower.T).T
        selected, sandwich = np.empty((2, self._pattern.n_values))
        z = y = np.empty((0, 0))
        for k in track(range(len(self._lower))[::-1], "Exact traces"):
            (own, moved), lower = changes.pop(), self._lower[k]
            z_below, y_below = -z @ lower, z @ moved - y @ lower
            z = self._inverses[k] - lower.T @ z_below
            y = own + moved.T @ z_below - lower.T @ y_below
            self._read(selected, k, z, z_below)
            self._read(sandwich, k, y, y_below)
        return self._grounded(selected), self._grounded(sandwich)


class Banding:
    """Whether bands suit a core, and their one factorization."""

    def __init__(self, system: System) -> None:
        self._system = system

    @cached_property
    def bands(self) -> Bands | None:
        pattern = self._system.pattern
        if self._system.signs is None or pattern.size < _LONG_CORE:
            return None
        bands = Bands.of(pattern)
        return bands if bands.work <= pattern.size**3 / _SAVING else None

    @property
    def fits(self) -> bool:
        return self.bands is not None and self.bands.memory < memory_limit() / 2

    @property
    def is_thin(self) -> bool:
        return (
            self.bands is not None
            and self.bands.work <= _THIN * len(self._system.values)
            and self.fits
        )

    @cached_property
    def inverse(self) -> BandedCore:
        assert self.bands is not None
        return BandedCore(self._system, self.bands)

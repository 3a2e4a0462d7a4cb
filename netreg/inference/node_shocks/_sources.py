"""The sources of error on an edge list, each with variances that depend on the nodes' degrees."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from netreg._caching import cached_property
from netreg._types import Floats
from netreg.design.rows._moves import SpellLinks
from netreg.inference.node_shocks._shock_response import EdgeSystem, column_blocks
from netreg.inference.regression._variance_fit import hat_functions
from netreg.linalg.matrices._blocks import compact_matrix, product
from netreg.linalg.matrices._grouping import group_count
from netreg.linalg.randomized._signs import random_signs
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._threads import spans

# The variances get a knot for so many nodes, up to the second number.
_NODES_PER_KNOT, _MAX_KNOTS = 25, 4
# The columns of a random block are shared out among so many features.
_FEATURES_PER_BLOCK = 4


@dataclass(frozen=True)
class Source:
    """Errors ``base @ ξ``, for independent ξ with variances ``features @ γ``."""

    base: sparse.csr_array
    features: Floats

    @classmethod
    def even(cls, base: sparse.csr_array) -> "Source":
        """With one variance for all."""
        return cls(base, np.ones((base.shape[1], 1)))

    @property
    def size(self) -> int:
        return self.features.shape[1]

    def at(self, gamma: Floats) -> sparse.csr_array:
        return sparse.csr_array(self.base * np.sqrt(np.maximum(self.features @ gamma, 0)))

    def as_filter(self) -> "Source":
        """With columns of unit length, so that each counts alike in `moments`."""
        lengths = np.sqrt(self.base.power(2).sum(axis=0))
        return Source(sparse.csr_array(self.base / lengths), self.features)

    @cached_property
    def transposed(self) -> sparse.csr_array:
        return compact_matrix(self.base.T)

    def sums(self, resid: Floats) -> Floats:
        return product(self.transposed, resid)

    def overlap(self, other: "Source") -> Floats:
        """tr(GⱼGₖ), for the covariances G of our features and of the other's."""
        return self.features.T @ ((self.transposed @ other.base).power(2) @ other.features)

    def moments(self, resid: Floats) -> Floats:
        """Features × columns."""
        squares = self.sums(resid)
        return product(self._by_feature, np.square(squares, out=squares))

    @cached_property
    def _by_feature(self) -> sparse.csr_array:
        return compact_matrix(sparse.csr_array(self.features.T))

    def blocks(self, rng: np.random.Generator | None) -> Iterator[tuple[Floats, Floats]]:
        """Blocks of errors E (edges × columns), each with weights `mix` (columns × features).

        Over all blocks, Σ E diag(mix[:, k]) E' is ``base @ diag(features[:, k]) @ base.T``, the
        covariance of feature k. That holds exactly without `rng`, and in expectation with it.
        """
        if rng is None:
            for columns, block in column_blocks(self.base):
                yield block, self.features[columns]
            return
        for some in spans(self.size, _FEATURES_PER_BLOCK):
            feature = some.start + np.arange(WIDTH) % (some.stop - some.start)
            signs = random_signs(rng, len(self.features))
            signs *= np.sqrt(self.features[:, some]).take(feature - some.start, axis=1)
            mix = np.eye(self.size)[feature]
            yield product(self.base, signs), mix / np.maximum(mix.sum(axis=0), 1)


def degree_hats(system: EdgeSystem, least: int) -> Floats:
    """By node. The knots lie among the nodes with flows both ways, and the `least` edges."""
    degree = group_count(np.concatenate(system.term.ends), system.term.size)
    seen = degree[(system.inflow > 0) & (system.outflow > 0) & (degree >= least)]
    n_knots = int(np.clip(len(seen) // _NODES_PER_KNOT, 1, _MAX_KNOTS))
    return hat_functions(np.log(degree), np.log(seen if len(seen) else degree), n_knots)


def _times(hats: Floats, scales: list[Floats]) -> Floats:
    """The hats, and their products with each scale that is no multiple of an earlier one."""
    kept = [np.ones(len(hats))]
    for scale in (scale / scale.mean() for scale in scales):
        if not any(np.allclose(scale, other) for other in kept):
            kept.append(scale)
    return np.hstack([hats * scale[:, None] for scale in kept])


def noise_source(system: EdgeSystem, hats: Floats, links: SpellLinks | None) -> Source:
    """By spell in a panel, where it may average out over rows or weights; and else by edge. The
    first features are the hats alone."""
    (origin, destination), weight = system.term.ends, system.root**2
    if links is None:
        features = _times((hats[origin] + hats[destination]) / 2, [weight])
    else:
        node = np.empty(len(links.rows), int)
        node[links.origin], node[links.destination] = origin, destination
        scales = [1 / links.weight, 1 / links.rows, 1 / (links.rows * links.weight)]
        by_spell, differences = _times(hats[node], scales), links.differences()
        if links.are_shared:
            return Source(sparse.csr_array(differences * system.root[:, None]), by_spell)
        features = abs(differences) @ by_spell * weight[:, None]
    order = np.argsort(system.canonical)
    return Source(sparse.eye_array(len(order), format="csc")[:, order].tocsr(), features[order])

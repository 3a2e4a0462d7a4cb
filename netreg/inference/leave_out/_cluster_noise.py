"""Leave-out covariances for clusters of unlike rows (KSS, Remark 3 and Appendix A)."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from netreg._memory import require_memory
from netreg._types import Floats, Ints
from netreg.inference.leave_out._forms import Bordered, FormBorders
from netreg.linalg.matrices._gram import SparseRows
from netreg.linalg.matrices._grouping import group_count, group_mean, group_order, group_sum
from netreg.linalg.matrices._pattern import Pattern
from netreg.linalg.randomized._leverage import SATURATED, solved_entries
from netreg.linalg.randomized._projection import RandomInverse


@dataclass(frozen=True)
class Clusters:
    """Each unit's cluster, and every ordered pair of units within one.

    `members` has one array (clusters × size) for each size, so that the blocks of one size are
    solved at once. The pairs follow in the same order.
    """

    label: Ints
    members: list[Ints]
    left: Ints
    right: Ints

    @classmethod
    def of(cls, label: Ints, width: int) -> "Clusters":
        sizes = group_count(label, int(label.max()) + 1)
        require_memory(
            60.0 * width**2 * float((sizes.astype(float) ** 2).sum()),
            f"Leaving out clusters of up to {sizes.max():,} unlike rows",
            "Use controls='partial' with leave_out='match', or leave_out='observation'.",
        )
        order, starts = group_order(label, len(sizes))
        members = [
            order[starts[:-1][sizes == size, None] + np.arange(size)]
            for size in np.unique(sizes[sizes > 0])
        ]
        left = np.concatenate([np.repeat(m, m.shape[1], axis=1).ravel() for m in members])
        right = np.concatenate([np.tile(m, m.shape[1]).ravel() for m in members])
        return cls(label, members, left, right)

    def blocks(self, by_pair: Floats) -> Iterator[tuple[Ints, Floats]]:
        start = 0
        for members in self.members:
            stop = start + members.size * members.shape[1]
            yield members, by_pair[start:stop].reshape(*members.shape, -1)
            start = stop

    def entries(self, rows: SparseRows) -> tuple[Ints, Ints]:
        """The entries of Z behind xᵢ'Zxⱼ, pair by pair."""
        width = rows.columns.shape[1]
        first = np.repeat(rows.columns[self.left], width, axis=1)
        return first.ravel(), np.tile(rows.columns[self.right], width).ravel()


@dataclass(frozen=True)
class ClusterNoise:
    """Ω = Σ over clusters of the symmetric part of X'y (X'(I − P)⁻¹e)', all in weighted units.

    `reader` maps Z on the pattern to the blocks of P, to which `offset` adds what needs no Z.
    `known` is the part of Ω, on the pattern, from rows whose leverage needs no solver.
    """

    clusters: Clusters
    rows: SparseRows
    outcome: Floats
    resid: Floats
    basis: Floats | None
    reader: sparse.csr_array
    offset: Floats
    known: Floats | float = 0.0
    pinned: Ints = field(default_factory=lambda: np.empty(0, int))
    pinned_values: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(
        cls,
        pattern: Pattern,
        clusters: Clusters,
        rows: SparseRows,
        weight: Floats,
        outcome: Floats,
        resid: Floats,
        basis: Floats | None,
        within: bool,
    ) -> "ClusterNoise":
        """`within` sweeps out each cluster's own intercept, which leaves with the cluster."""
        root, left, right = np.sqrt(weight), clusters.left, clusters.right
        rows = replace(rows, values=rows.all_values() * root[:, None])
        products = rows.values[left][:, :, None] * rows.values[right][:, None, :]
        indptr = np.arange(len(left) + 1) * products[0].size
        parts = (products.ravel(), pattern.find(*clusters.entries(rows)), indptr)
        reader = sparse.csr_array(parts, shape=(len(left), pattern.n_values))
        offset = np.zeros(len(left))
        if basis is not None:
            basis = basis * root[:, None]
            for column in basis.T:
                offset += column[left] * column[right]
        if within:
            label, n = clusters.label, int(clusters.label.max()) + 1
            outcome = outcome - group_mean(label, outcome, weight, n)[label]
            offset -= root[left] * root[right] / group_sum(label, weight, n)[label[left]]
        return cls(clusters, rows, outcome * root, resid * root, basis, reader, offset)

    def hat(self, inverse: Floats) -> Floats:
        by_pair = self.reader @ inverse
        by_pair[self.pinned] = self.pinned_values
        return by_pair + self.offset

    def leverages(self, inverse: Floats) -> Floats:
        """For each unit, the largest eigenvalue of its cluster's block of P."""
        out = np.empty(len(self.rows))
        for members, block in self.clusters.blocks(self.hat(inverse)):
            out[members] = np.linalg.eigvalsh(block)[:, -1:]
        return out

    def pin(self, inverse: Floats, pessimistic: Floats, random: RandomInverse) -> "ClusterNoise":
        left, right = self.clusters.left, self.clusters.right
        worst = self.leverages(pessimistic)
        fragile = (worst >= 1 - SATURATED) & (worst - self.leverages(inverse) > SATURATED)
        pairs = np.flatnonzero(fragile[left])
        values = solved_entries(self.rows, left[pairs], right[pairs], random)
        return replace(self, pinned=pairs, pinned_values=values)

    def varying(self, inverse: Floats, pessimistic: Floats, borders: FormBorders) -> "ClusterNoise":
        return self

    def meat(self, inverse: Floats) -> Bordered:
        left_out = np.empty(len(self.rows))
        for members, block in self.clusters.blocks(self.hat(inverse)):
            rest = np.eye(members.shape[1]) - block
            left_out[members] = np.linalg.solve(rest, self.resid[members][..., None])[..., 0]
        values = self.reader.T @ (self.outcome[self.clusters.left] * left_out[self.clusters.right])
        values[self.rows.size :] /= 2
        values += self.known
        if self.basis is None:
            return Bordered(values)
        label, n = self.clusters.label, int(self.clusters.label.max()) + 1
        first, second = (
            np.column_stack([group_sum(label, column * vector, n) for column in self.basis.T])
            for vector in (self.outcome, left_out)
        )
        cross = [
            self.rows.transposed_dot(self.outcome * b[label] + left_out * a[label]) / 2
            for a, b in zip(first.T, second.T)
        ]
        corner = np.einsum("ij,ik->jk", first, second)
        return Bordered(values, np.column_stack(cross), (corner + corner.T) / 2)

"""Sums over four-cycles, in time linear in the movers rather than in their pairs.

An entry is a worker's two matches at a pair of firms, with the difference Δ and the mean m of their
outcomes, and a label q. Any two of the n entries of one pair of firms form a cycle, which adds

    (qᵢ − qₖ) [(Δᵢ − Δₖ) + β (Δᵢmₖ − Δₖmᵢ)] / n.
"""

from dataclasses import dataclass

import numpy as np

from netreg._caching import cached_property
from netreg._memory import require_memory
from netreg._types import Floats, Ints
from netreg.inference.complementarity._match_means import MatchMeans
from netreg.inference.complementarity._moment import Moment
from netreg.linalg.matrices._grouping import combine, compact, group_count, group_sum


def _kernel(*entries: tuple[int, int, float]) -> Floats:
    out = np.zeros((6, 6))
    for i, j, value in entries:
        out[i, j] = out[j, i] = value
    return out


# A cycle's two terms are φᵢ'Kφₖ, for φ = (1, q, Δ, m, qΔ, qm).
_KERNELS = np.array([_kernel((0, 4, 1), (1, 2, -1)), _kernel((3, 4, 1), (2, 5, -1))])


def count_entries(matches: MatchMeans) -> float:
    degree = np.bincount(matches.worker).astype(float)
    return float(degree @ (degree - 1) / 2)


@dataclass(frozen=True)
class CyclePool:
    """By entry: its pair of firms, its `first` and `second` match, and the `owner` whose entries
    may share errors."""

    group: Ints
    first: Ints
    second: Ints
    owner: Ints

    @classmethod
    def packed(cls, cycles: Ints) -> "CyclePool":
        """Cycles that share no match, each as a pair of firms of its own."""
        entry = np.arange(2 * len(cycles))
        return cls(entry // 2, cycles[:, ::2].ravel(), cycles[:, 1::2].ravel(), entry)

    @classmethod
    def everything(cls, matches: MatchMeans) -> "CyclePool":
        require_memory(
            300 * count_entries(matches), "Pooling all four-cycles", "Use method='packed'."
        )
        match = np.arange(len(matches.worker))
        later = np.cumsum(np.bincount(matches.worker))[matches.worker] - match - 1
        first = np.repeat(match, later)
        second = first + 1 + np.arange(len(first)) - np.repeat(np.cumsum(later) - later, later)
        group, heads = combine(matches.firm[first], matches.firm[second])
        shared = (group_count(group, len(heads)) > 1)[group]
        first, second = first[shared], second[shared]
        return cls(compact(group[shared], len(heads))[0], first, second, matches.worker[first])

    @cached_property
    def size(self) -> Floats:
        return np.bincount(self.group).astype(float)

    @property
    def n_cycles(self) -> int:
        return int(self.size @ (self.size - 1) / 2)

    def sums(self, values: Floats) -> Floats:
        """By pair of firms."""
        return group_sum(self.group, values, len(self.size))

    def means(self, values: Floats) -> Floats:
        """By entry, over its pair of firms."""
        return (self.sums(values) / self.size)[self.group]

    def ends(self, outcome: Floats) -> tuple[Floats, Floats]:
        """Δ and m."""
        first, second = outcome[self.first], outcome[self.second]
        return first - second, (first + second) / 2

    def crossed(self, left: Floats, right: Floats) -> Floats:
        """By entry. With one outcome twice, its sum under centred labels is the term of β."""
        change, level = self.ends(left)[0], self.ends(right)[1]
        return change * self.means(level) - self.means(change) * level

    def moment(self, label: Floats, outcome: Floats) -> Moment:
        """Cycles are dependent only if they share an owner, so the variance is the dyadic one."""
        q, (change, level) = label - self.means(label), self.ends(outcome)
        phi = np.array([np.ones(len(q)), q, change, level, q * change, q * level])
        means = np.array([self.means(row) for row in phi])
        by_entry = np.array([(kernel @ phi * means).sum(axis=0) for kernel in _KERNELS])
        by_owner = np.array([np.bincount(self.owner, row) for row in by_entry])
        gram = np.empty((len(self.size), 6, 6))
        for i, j in zip(*np.triu_indices(6)):
            gram[:, i, j] = gram[:, j, i] = self.sums(phi[i] * phi[j]) / self.size
        products = [gram @ kernel for kernel in _KERNELS]
        own = np.array([[np.einsum("gij,gji->", a, b) for b in products] for a in products]) / 2
        twice = by_owner @ by_owner.T
        covariance = twice - own
        if not (covariance.diagonal() > 0.25 * twice.diagonal()).all() or (
            np.linalg.det(covariance) < -1e-9 * np.prod(covariance.diagonal())
        ):
            covariance = twice  # in few cycles the difference is noisy, and this is conservative
        return Moment(by_entry.sum(axis=1) / 2, covariance, self.n_cycles)

"""The order that comparisons at common partners reveal (Crippa, 2025, Theorem 4)."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from netreg._errors import TooLargeError

_MAX_WORK = 5e9
_ENTRIES_AT_ONCE = 4_000_000


class PartialOrder:
    """What comparisons at a common partner say of one side.

    Each partner ranks its own matches, which gives arrows from lower to higher. Nodes that the
    arrows join in a circle form one class: a tie, or under noise a conflict.
    """

    def __init__(self, matches: pd.DataFrame, own: str, partner: str, score: pd.Series) -> None:
        ranked = matches.sort_values([partner, "outcome"])
        node, outcome = ranked[own].to_numpy(), ranked["outcome"].to_numpy()
        follows = np.diff(ranked[partner].to_numpy()) == 0
        low, high = node[:-1][follows], node[1:][follows]
        tied = (np.diff(outcome) <= 1e-13 * np.abs(outcome[1:]))[follows]
        tails, heads = np.r_[low, high[tied]], np.r_[high, low[tied]]
        n, self.label = csgraph.connected_components(
            _arrows(tails, heads, len(score)), connection="strong"
        )
        across = self.label[low] != self.label[high]
        self.graph = _arrows(self.label[low[across]], self.label[high[across]], n)
        if n * float(self.graph.nnz) > _MAX_WORK:
            raise TooLargeError(
                f"Ordering {n:,} levels of {score.name!r} means comparing every pair, which would "
                "take too long. Seriation suits small, dense tables: take a subset, or use Tukey."
            )
        size, above, below = np.bincount(self.label), np.zeros(n), np.zeros(n)
        for sources in np.array_split(np.arange(n), 1 + n * n // _ENTRIES_AT_ONCE):
            distance = self.distances(sources)
            higher = np.isfinite(distance) & (distance > 0)
            above[sources] = higher @ size
            below += size[sources] @ higher
        self.conflict = np.isin(self.label, self.label[low[~across & ~tied]])
        lowest, highest = (
            (1 + below)[self.label].astype(int),
            (len(score) - above)[self.label].astype(int),
        )
        keys = pd.DataFrame(
            {"middle": lowest + highest, "score": np.where(self.conflict, score.round(12), 0.0)}
        )
        rank = keys.groupby(["middle", "score"]).ngroup().rank().to_numpy()
        columns = {"rank": rank, "lowest": lowest, "highest": highest, "conflict": self.conflict}
        self.table = pd.DataFrame(columns, score.index)
        self.is_total = bool((below + size + above == len(score)).all() and not self.conflict.any())

    def distances(self, sources: ArrayLike) -> np.ndarray:
        return csgraph.dijkstra(self.graph, indices=sources, unweighted=True)

    def compare(self, first: int, second: int) -> float:
        """1 if `first` ranks above `second`, −1 if below, 0 if tied, and NaN if nothing says."""
        a, b = self.label[[first, second]]
        if a == b:
            return np.nan if self.conflict[first] and first != second else 0.0
        reaches = np.isfinite(self.distances([a, b]))
        return -1.0 if reaches[0, b] else 1.0 if reaches[1, a] else np.nan


def _arrows(tails: np.ndarray, heads: np.ndarray, n: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), shape=(n, n))

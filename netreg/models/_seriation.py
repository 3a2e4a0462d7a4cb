"""The seriation model, f(α, ψ) with f increasing. It uses netreg's public names alone."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

import netreg as nr

_MAX_WORK = 5e9
_ENTRIES_AT_ONCE = 4_000_000


class _Order:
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
            raise nr.TooLargeError(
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

    def distances(self, sources: Any) -> np.ndarray:
        return csgraph.dijkstra(self.graph, indices=sources, unweighted=True)


def _arrows(tails: np.ndarray, heads: np.ndarray, n: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), shape=(n, n))


class Seriation(nr.MatchModel):
    """Outcomes that rise with both sides' productivities, in any way. Only rankings are identified.

    Crippa (2025, Theorem 4) shows that they are if every two workers share a firm, and every two
    firms a worker. The estimator is netreg's own: it chains the comparisons made at common
    partners, and reports a partial order where they do not reach. It has no standard errors.

    See `Model` for the parameters.
    """

    def fit(self) -> "SeriationResults":
        matches, additive = self.matches(), self.solver.effects(self.net_endog)
        worker, firm = self.design.terms[:2]
        orders = {
            worker: _Order(matches, "worker", "firm", additive[worker]),
            firm: _Order(matches, "firm", "worker", additive[firm]),
        }
        return SeriationResults(self, orders)


class SeriationResults(nr.Results):
    """The results of `Seriation.fit`.

    `effects` holds ranks, from 1 for the lowest, in an order that agrees with every comparison
    outside conflicts. Within a conflict, levels are ranked by their additive effects.
    """

    def __init__(self, model: Seriation, orders: dict[str, _Order]) -> None:
        self._orders = orders
        info: dict[str, Any] = {}
        for name, order in orders.items():
            info[f"Order of {name}"] = "total" if order.is_total else "partial"
            info[f"Levels of {name} in conflict"] = int(order.conflict.sum())
        ranks = {name: order.table["rank"].rename(name) for name, order in orders.items()}
        note = "Effects are ranks. rankings() gives the range of ranks that the comparisons allow."
        super().__init__(model, effects=ranks, info=info, notes=[note])

    def _order(self, term: str | None) -> _Order:
        name = self.model.design.focal if term is None else term
        if name not in self._orders:
            raise nr.InputError(f"The ranked terms are {list(self._orders)}; got {name!r}.")
        return self._orders[name]

    def rankings(self, term: str | None = None) -> pd.DataFrame:
        """Each level's `rank`, the `lowest` and `highest` that the comparisons allow, and whether
        it is in a `conflict`. The bounds take outcomes as free of noise: they are not an
        interval."""
        return self._order(term).table.copy()

    def is_total(self, term: str | None = None) -> bool:
        """Whether every two levels can be compared, without conflict."""
        return self._order(term).is_total

    def compare(self, first: Any, second: Any, term: str | None = None) -> float:
        """1 if `first` ranks above `second`, −1 if below, 0 if tied, and NaN if the data do not
        say."""
        order = self._order(term)
        at = order.table.index.get_indexer([first, second])
        if (at < 0).any():
            raise nr.InputError(
                f"{(first, second)[int(at[0] >= 0)]!r} is not a level in the sample."
            )
        a, b = order.label[at]
        if a == b:
            return np.nan if order.conflict[at[0]] and at[0] != at[1] else 0.0
        reaches = np.isfinite(order.distances([a, b]))
        return -1.0 if reaches[0, b] else 1.0 if reaches[1, a] else np.nan

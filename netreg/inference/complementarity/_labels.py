"""Labels that rank the two sides of a cycle without its own errors, and a check of the user's."""

import numpy as np
import pandas as pd

from netreg._types import Floats
from netreg.inference.complementarity._cycle_pool import CyclePool
from netreg.inference.complementarity._interaction import node_means
from netreg.inference.complementarity._match_means import MatchMeans
from netreg.inference.complementarity._productivities import additive_fit
from netreg.linalg.matrices._grouping import group_sum

# Below these many nodes, chance alone can make a good instrument look fitted.
_MANY_NODES = 100


def centred_ranks(matches: MatchMeans, side: int, scores: Floats) -> Floats:
    """By node, among those with movers. A missing score is the median."""
    nodes, ranks = np.unique(matches.sides[side][matches.moving]), np.zeros(matches.sizes[side])
    own = pd.Series(scores[nodes].astype(np.float32)).rank()  # averaging leaves rounding error
    ranks[nodes] = ((own - own.mean()) / len(nodes)).fillna(0)
    return ranks


def stayer_means(matches: MatchMeans) -> Floats:
    outcome = np.where(matches.moving, np.nan, matches.outcome)
    return node_means(matches.firm, outcome, matches.copies, matches.sizes[1])


def _ratio(sums: Floats, counts: Floats) -> Floats:
    return np.divide(sums, counts, out=np.full(len(sums), np.nan), where=counts > 0.5)


def _by_other_matches(pool: CyclePool, matches: MatchMeans) -> Floats:
    """How far a worker's outcomes at other firms exceed those firms' means."""
    firm_means = node_means(matches.firm, matches.outcome, matches.copies, matches.sizes[1])
    excess = matches.outcome - firm_means[matches.firm]
    rest = (
        np.bincount(matches.worker, excess)[pool.owner] - excess[pool.first] - excess[pool.second]
    )
    label = _ratio(rest, group_sum(matches.worker, None, matches.sizes[0])[pool.owner] - 2)
    typical = node_means(pool.group, label, None, len(pool.size))[pool.group]
    return np.nan_to_num(label - typical)


def _by_other_workers(pool: CyclePool, matches: MatchMeans) -> Floats:
    """The gap in the two firms' mean outcomes, without the workers whom they share."""
    copies, n = (
        np.ones(len(matches.firm)) if matches.copies is None else matches.copies,
        matches.sizes[1],
    )
    sums, counts = (group_sum(matches.firm, v, n) for v in (copies * matches.outcome, copies))
    first, second = (
        _ratio(
            sums[matches.firm[end]] - pool.sums(matches.outcome[end])[pool.group],
            counts[matches.firm[end]] - pool.size[pool.group],
        )
        for end in (pool.first, pool.second)
    )
    return np.nan_to_num(first - second)


def pooled_labels(pool: CyclePool, matches: MatchMeans, scores: dict[int, Floats]) -> Floats:
    """The worker's label times the gap in the firms'. `scores` has the instruments, by side."""
    if 0 in scores:
        worker = centred_ranks(matches, 0, scores[0])[pool.owner]
    else:
        worker = _by_other_matches(pool, matches)
    if 1 in scores:
        return worker * pool.ends(centred_ranks(matches, 1, scores[1])[matches.firm])[0]
    return worker * _by_other_workers(pool, matches)


def fitted_sides(matches: MatchMeans, scores: dict[int, Floats]) -> list[int]:
    """The sides whose instrument follows the additive effects more closely than their noise allows
    anything to, unless it shares that noise."""
    movers, nodes = matches.of_movers()
    df_resid = len(movers) - sum(movers.sizes) + 1
    if not scores or df_resid < 10:
        return []
    effects, found = additive_fit(movers, movers.outcome, movers.weight), []
    resid = movers.outcome - effects[0][movers.worker] - effects[1][movers.firm]
    if (variance := movers.weight @ resid**2 / df_resid) < 1e-16 * movers.outcome.var():
        return []
    for side, score in scores.items():
        both = pd.DataFrame({"effect": effects[side], "score": score[nodes[side]]})
        both = both.assign(noise=variance / np.bincount(movers.sides[side], movers.weight)).dropna()
        if len(both) < 5 or (both[["effect", "score"]].std() == 0).any():
            continue
        kinds = ["pearson", "spearman"] if len(both) >= _MANY_NODES else ["pearson"]
        rest = 1 - max(both["effect"].corr(both["score"], kind) ** 2 for kind in kinds)
        least = both["noise"].mean() / both["effect"].var()
        if rest < least * (0.4 if len(both) >= _MANY_NODES else 0.02):
            found.append(side)
    return found

"""Choose what to eliminate: rounds of independent, low-degree nodes, down to a core."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from netreg._types import Bools, Ints
from netreg.linalg.matrices._grouping import as_codes, group_count, group_order, offsets, take
from netreg.linalg.matrices._pattern import Pattern, find_in_row
from netreg.linalg.runtime._jit import kernel
from netreg.linalg.runtime._lanes import AHEAD, prefetch
from netreg.linalg.runtime._threads import in_pieces

_THINNING_DEGREE = 64


@kernel
def _peel(
    rows: Ints, cols: Ints, is_leaf: Bools, anchor: Ints, kept_rows: Ints, kept_cols: Ints
) -> int:
    kept = 0
    for e in range(len(rows)):
        a, b = rows[e], cols[e]
        if is_leaf[a]:
            anchor[a] = b
            if is_leaf[b]:
                is_leaf[b] = False
        elif is_leaf[b]:
            anchor[b] = a
        else:
            kept_rows[kept], kept_cols[kept] = a, b
            kept += 1
    return kept


@kernel
def _choose(indptr: Ints, indices: Ints, candidates: Ints, state: Ints) -> None:
    """Mark a greedy independent set with 1, and its neighbours with 2."""
    for p in candidates:
        if state[p] == 0:
            state[p] = 1
            for k in range(indptr[p], indptr[p + 1]):
                state[indices[k]] = 2


@kernel
def _contract(
    indptr: Ints, indices: Ints, renamed: Ints, seen: Ints, new_indptr: Ints, new_indices: Ints
) -> None:
    """The graph among the survivors (``renamed >= 0``), with each pivot's neighbours joined."""
    filled, last = 0, len(indices) - 1
    for node in range(len(renamed)):
        a = renamed[node]
        if a < 0:
            continue
        seen[a] = a
        for k in range(indptr[node], indptr[node + 1]):
            far, near = indices[min(k + AHEAD, last)], indices[min(k + AHEAD // 2, last)]
            prefetch(renamed, far), prefetch(indptr, far), prefetch(indices, indptr[near])
            start, stop = k, k + 1
            if renamed[indices[k]] < 0:
                start, stop = indptr[indices[k]], indptr[indices[k] + 1]
            for j in range(start, stop):
                b = renamed[indices[j]]
                if seen[b] != a:
                    seen[b] = a
                    new_indices[filled] = b
                    filled += 1
        new_indptr[a + 1] = filled


@kernel
def _copy_rows(indptr: Ints, indices: Ints, rows: Ints, names: Ints, out: Ints) -> None:
    filled = 0
    for p in rows:
        for k in range(indptr[p], indptr[p + 1]):
            out[filled] = names[indices[k]]
            filled += 1


@kernel
def _place(indptr: Ints, indices: Ints, rank: Ints, rows: Ints, cols: Ints, out: Ints) -> None:
    n = len(rank)
    for e in range(len(rows)):
        a, b = np.int64(rank[rows[e]]), np.int64(rank[cols[e]])
        if a > b:
            a, b = b, a
        out[e] = n + find_in_row(indices, indptr[a], indptr[a + 1], b)


@dataclass(frozen=True)
class Plan:
    """The filled upper triangle in elimination order: `n_pivots` nodes, then the core.

    `order` lists the nodes as they are eliminated, and `place` is the position in the filled
    triangle of each value of the original pattern.
    """

    order: Ints
    n_pivots: int
    indptr: Ints
    indices: Ints
    place: Ints
    core: Pattern


@dataclass(frozen=True)
class _Remaining:
    """The graph still to be eliminated. `names` are its nodes' original numbers."""

    names: Ints
    indptr: Ints
    indices: Ints

    @classmethod
    def without_leaves(cls, pattern: Pattern, is_leaf: Bools, anchor: Ints) -> "_Remaining":
        """Note each leaf's neighbour in `anchor`. Of two that are linked, the second stays."""
        if not is_leaf.any():
            whole = pattern.adjacency()
            return cls(np.arange(pattern.size, dtype=np.int32), whole.indptr, whole.indices)
        rows, cols = np.empty((2, len(pattern.rows)), np.int32)
        kept = _peel(pattern.rows, pattern.cols, is_leaf, anchor, rows, cols)
        names = as_codes(np.flatnonzero(~is_leaf))
        renamed = np.cumsum(~is_leaf, dtype=np.int32) - np.int32(1)
        rest = Pattern(
            len(names), take(renamed, rows[:kept]), take(renamed, cols[:kept])
        ).adjacency()
        return cls(names, rest.indptr, rest.indices)

    def choose(self, degree: Ints, limit: int) -> Ints:
        candidates: Ints = np.flatnonzero(degree <= limit)
        candidates = as_codes(candidates[group_order(degree[candidates], limit + 1)[0]])
        state = np.zeros(len(self.names), np.int8)
        _choose(self.indptr, self.indices, candidates, state)
        return as_codes(np.flatnonzero(state == 1))

    def without(self, pivots: Ints, width: Ints) -> "_Remaining":
        survives = np.ones(len(self.names), bool)
        survives[pivots] = False
        names = self.names[survives]
        renamed = np.where(survives, np.cumsum(survives, dtype=np.int32), np.int32(0)) - np.int32(1)
        bound = min(len(self.indices) + int((width * (width - 3)).sum()), len(names) ** 2)
        indptr, indices = np.zeros(len(names) + 1, np.int64), np.empty(bound, np.int32)
        _contract(
            self.indptr, self.indices, renamed, np.full(len(names), -1, np.int32), indptr, indices
        )
        return _Remaining(names, indptr, indices[: indptr[-1]])


def untouched(pattern: Pattern) -> Plan:
    place = np.arange(pattern.n_values, dtype=np.int32)
    return Plan(place[: pattern.size], 0, pattern.indptr, pattern.cols, place, pattern)


def plan_elimination(
    pattern: Pattern, max_degree: int, min_yield: float, small: int, max_core: int | None = None
) -> Plan | None:
    """Eliminate until a round removes less than the share `min_yield` of the nodes left.

    While more than `small` nodes are left, go beyond `max_degree` if that thins the graph, as
    it does within cliques. Returns None, early, once the core is seen to exceed `max_core`.
    """
    degree = group_count(pattern.rows, pattern.size) + group_count(pattern.cols, pattern.size)
    if pattern.size == 0 or degree.min() > max(max_degree, _THINNING_DEGREE):
        return None if max_core is not None and pattern.size > max_core else untouched(pattern)
    # Leaves go first, by themselves: the rest of the plan is then the same however many
    # stayers a firm has.
    is_leaf, anchor = degree <= min(max_degree, 1), np.empty(pattern.size, np.int32)
    graph = _Remaining.without_leaves(pattern, is_leaf, anchor)
    eliminated: list[Ints] = [as_codes(np.flatnonzero(is_leaf))]
    lengths: list[Ints] = [degree[is_leaf]]
    neighbours = [anchor[is_leaf & (degree == 1)]]
    while n := len(graph.names):
        degree = np.diff(graph.indptr)
        if max_core is not None and np.count_nonzero(degree > max_degree) > max_core:
            return None
        below = np.cumsum(np.bincount(np.minimum(degree, max(max_degree, _THINNING_DEGREE) + 1)))
        quartile = int(np.searchsorted(below, n / 4))
        limit = max(quartile + 2, quartile * 3 // 2)
        pivots, edges = graph.choose(degree, min(limit, max_degree)), np.inf
        if len(pivots) <= min_yield * n:
            if n <= small or limit <= max_degree or quartile > _THINNING_DEGREE:
                break
            pivots, edges = graph.choose(degree, quartile), (1 - min_yield) * len(graph.indices)
        if len(pivots) == 0:
            continue
        width = degree[pivots]
        smaller = graph.without(pivots, width)
        if len(smaller.indices) > edges:
            break
        eliminated.append(graph.names[pivots])
        lengths.append(width)
        neighbours.append(np.empty(width.sum(), np.int32))
        _copy_rows(graph.indptr, graph.indices, pivots, graph.names, neighbours[-1])
        graph = smaller
    if max_core is not None and len(graph.names) > max_core:
        return None
    return _fill(pattern, eliminated, lengths, neighbours, graph.names, graph.indptr, graph.indices)


def _fill(
    pattern: Pattern,
    eliminated: list[Ints],
    lengths: list[Ints],
    neighbours: list[Ints],
    core: Ints,
    core_indptr: Ints,
    core_indices: Ints,
) -> Plan:
    """Lay out the pivots' rows and the core's as one triangle with sorted rows."""
    n, n_pivots = pattern.size, pattern.size - len(core)
    order = as_codes(np.concatenate([*eliminated, core]))
    rank = np.empty(n, np.int32)
    rank[order] = np.arange(n, dtype=np.int32)
    core_rows = np.repeat(np.arange(len(core), dtype=np.int32), np.diff(core_indptr))
    upper = core_indices > core_rows
    core_rows = core_rows[upper]
    widths = np.concatenate([*lengths, np.bincount(core_rows, minlength=len(core))])
    indptr = offsets(widths)
    indices = as_codes(
        np.concatenate(
            [*(take(rank, block) for block in neighbours), core_indices[upper] + n_pivots]
        )
    )
    _sort_rows(indptr, indices)
    place = np.empty(pattern.n_values, np.int32)
    place[:n] = rank
    in_pieces(
        lambda at: _place(indptr, indices, rank, pattern.rows[at], pattern.cols[at], place[n:][at]),
        len(pattern.rows),
    )
    core_cols = as_codes(indices[indptr[n_pivots] :] - n_pivots)
    return Plan(order, n_pivots, indptr, indices, place, Pattern(len(core), core_rows, core_cols))


def _sort_rows(indptr: Ints, indices: Ints) -> None:
    n = len(indptr) - 1

    def sort(piece: slice) -> None:
        starts = indptr[piece.start : piece.stop + 1]
        own = indices[starts[0] : starts[-1]]
        parts = (np.zeros(len(own), np.int8), own, as_codes(starts - starts[0]))
        rows = sparse.csr_array(parts, shape=(len(starts) - 1, n))
        rows.sort_indices()
        own[:] = rows.indices

    in_pieces(sort, n)

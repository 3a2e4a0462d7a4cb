"""The largest connected set and the leave-one-out set of a mobility graph."""

from dataclasses import dataclass

import numpy as np

from netreg._memory import require_codes
from netreg._types import Bools, Floats, Ints
from netreg.graph._reach import bipartite
from netreg.linalg.matrices._components import connected_components
from netreg.linalg.matrices._grouping import as_codes, group_count, group_sum
from netreg.linalg.matrices._pattern import Adjacency
from netreg.linalg.runtime._jit import kernel


@dataclass(frozen=True)
class Mobility:
    """The matches of movers, sorted by mover, with the rows of data in each.

    Stayers cannot connect anything, and enter only through their rows at each firm. In an edge
    list, each edge is a mover between its two nodes.
    """

    mover: Ints
    firm: Ints
    rows: Floats
    n_movers: int
    stayer_rows: Floats

    @property
    def n_firms(self) -> int:
        return len(self.stayer_rows)

    @classmethod
    def of_edges(cls, origin: Ints, destination: Ints, n_nodes: int) -> "Mobility":
        m = len(origin)
        ends = as_codes(np.column_stack([origin, destination]).ravel())
        movers = np.repeat(np.arange(m, dtype=np.int32), 2)
        return cls(movers, ends, np.full(2 * m, 0.5), m, np.zeros(n_nodes))

    def without(self, movers: Bools) -> "Mobility":
        keep = ~movers[self.mover]
        parts = (self.mover[keep], self.firm[keep], self.rows[keep])
        return Mobility(*parts, self.n_movers, self.stayer_rows)

    def swapped(self) -> "Mobility":
        """With the firms as the movers. A firm's stayers become one node that only it reaches."""
        stayed = np.flatnonzero(self.stayer_rows)
        mover = np.concatenate([self.firm, stayed])
        node = np.concatenate([self.mover, self.n_movers + np.arange(len(stayed))])
        order = np.lexsort((node, mover))
        order = order[group_count(mover, self.n_firms)[mover[order]] > 1]
        parts = as_codes(mover[order]), as_codes(node[order]), np.ones(len(order))
        return Mobility(*parts, self.n_firms, np.zeros(self.n_movers + len(stayed)))

    def adjacency(self) -> Adjacency:
        """The bipartite graph, with the firms numbered after the movers."""
        return bipartite(self.mover, self.firm, self.n_movers, self.n_firms)

    def movers(self) -> Bools:
        return group_count(self.mover, self.n_movers) > 0

    def firms(self) -> Bools:
        return group_count(self.firm, self.n_firms) > 0


def firm_components(graph: Mobility) -> tuple[int, Ints]:
    linked = np.flatnonzero(graph.mover[1:] == graph.mover[:-1])
    return connected_components(graph.firm[linked], graph.firm[linked + 1], graph.n_firms)


def largest_component(graph: Mobility) -> Bools:
    """The firms of the component with most firms, and then most rows."""
    found, label = firm_components(graph)
    rows = graph.stayer_rows + group_sum(graph.firm, graph.rows, graph.n_firms)
    firms = group_count(label, found)
    return label == np.argmax(np.where(firms == firms.max(), group_sum(label, rows, found), -1))


def restrict_to_largest(graph: Mobility) -> Mobility:
    outside = np.zeros(graph.n_movers, bool)
    outside[graph.mover[~largest_component(graph)[graph.firm]]] = True
    return graph.without(outside)


@kernel
def _mark_cuts(indices: Ints, first_root: int, nodes: Ints, stack: Ints, cuts: Bools) -> None:
    """Tarjan's depth-first search from each node not yet seen. The marks of the roots mean nothing.

    A row of `nodes` is on one cache line. It has when the node is seen and the earliest that its
    subtree reaches but by its own link, which start at zero, and the range of its links to come.
    """
    seen_at, low, link, end = nodes[:, 0], nodes[:, 1], nodes[:, 2], nodes[:, 3]
    clock = 0
    for root in range(first_root, len(cuts)):
        if seen_at[root]:
            continue
        depth, clock = 0, clock + 1
        stack[0], seen_at[root], low[root] = root, clock, clock
        while depth >= 0:
            node = stack[depth]
            if link[node] < end[node]:
                other = indices[link[node]]
                link[node] += 1
                if seen_at[other] == 0:
                    clock += 1
                    depth += 1
                    stack[depth], seen_at[other], low[other] = other, clock, clock
                elif seen_at[other] < low[node] and other != stack[max(depth - 1, 0)]:
                    low[node] = seen_at[other]
            else:
                depth -= 1
                if depth >= 0:
                    parent = stack[depth]
                    if low[node] >= seen_at[parent]:
                        cuts[parent] = True
                    elif low[node] < low[parent]:
                        low[parent] = low[node]


def _search(graph: Mobility) -> tuple[Bools, Ints]:
    adjacency, size = graph.adjacency(), graph.n_movers + graph.n_firms
    require_codes(len(adjacency.indices), "ends of movers' matches")
    cuts, nodes = np.zeros(size, bool), np.zeros((size, 4), np.int32)
    nodes[:, 2], nodes[:, 3] = adjacency.indptr[:-1], adjacency.indptr[1:]
    _mark_cuts(adjacency.indices, graph.n_movers, nodes, np.empty(size, np.int32), cuts)
    return cuts, nodes[:, :2].T


def cutting_movers(graph: Mobility) -> Bools:
    """The movers whose removal would split their component."""
    return _search(graph)[0][: graph.n_movers]


def without_bridges(graph: Mobility) -> Mobility:
    """Drop the matches that lie on no cycle."""
    seen_at, low = _search(graph)[1]
    firm = graph.firm + graph.n_movers
    later = np.where(seen_at[firm] > seen_at[graph.mover], firm, graph.mover)
    keep = low[later] < seen_at[later]
    parts = (graph.mover[keep], graph.firm[keep], graph.rows[keep])
    return Mobility(*parts, graph.n_movers, graph.stayer_rows)


@kernel
def _peel(indptr: Ints, indices: Ints, minimum: int, left: Ints, stack: Ints, gone: Bools) -> None:
    depth = 0
    for firm in range(len(gone), len(left)):
        if 0 < left[firm] < minimum:
            stack[depth] = firm
            depth += 1
    while depth:
        depth -= 1
        firm = stack[depth]
        for k in range(indptr[firm], indptr[firm + 1]):
            mover = indices[k]
            if not gone[mover]:
                gone[mover] = True
                for j in range(indptr[mover], indptr[mover + 1]):
                    left[indices[j]] -= 1
                    if left[indices[j]] == minimum - 1:
                        stack[depth] = indices[j]
                        depth += 1


def peel(graph: Mobility, minimum: int) -> Mobility:
    """Drop the movers of firms with fewer than `minimum` of them, until no such firm is left."""
    adjacency, gone = graph.adjacency(), np.zeros(graph.n_movers, bool)
    left, stack = np.diff(adjacency.indptr), np.empty(graph.n_firms, np.int32)
    _peel(adjacency.indptr, adjacency.indices, minimum, left, stack, gone)
    return graph.without(gone)


def without_cuts(graph: Mobility) -> Mobility:
    """Drop the movers that cut their component, until none is left.

    A firm's only mover is such a cut. Peeling those off spares a search for each firm of a chain.
    """
    while len(graph.mover) and (cuts := cutting_movers(graph)).any():
        graph = peel(graph.without(cuts), 2)
    return graph

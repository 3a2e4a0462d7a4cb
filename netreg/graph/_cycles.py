"""Cycles in a bipartite graph of matches, given as sorted, distinct (worker, firm) pairs."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from netreg._streams import published_generator
from netreg._types import Bools, Ints
from netreg.linalg.matrices._components import connected_components
from netreg.linalg.matrices._grouping import as_codes, combine, group_count
from netreg.linalg.matrices._pattern import Adjacency, Pattern
from netreg.linalg.runtime._jit import kernel


@kernel
def _pack(indptr: Ints, indices: Ints, edge: Ints, used: Bools, waiting: Ints, out: Ints) -> int:
    """At each corner v, pair off the paths v-u-w that end at the same w.

    Nodes come by falling degree and only later ones are visited, so that the work is that of
    Chiba and Nishizeki (1985), and a large firm costs no more than its size.
    """
    found = 0
    for v in range(len(indptr) - 1):
        for i in range(indptr[v + 1] - 1, indptr[v] - 1, -1):  # those with fewest options first
            u, first = indices[i], edge[i]
            if u < v:
                break
            if used[first]:
                continue
            for j in range(indptr[u + 1] - 1, indptr[u] - 1, -1):
                w, second = indices[j], edge[j]
                if w <= v:
                    break
                if used[second]:
                    continue
                if waiting[w, 0] == v and not used[waiting[w, 1]] and not used[waiting[w, 2]]:
                    out[found, 0], out[found, 1] = first, second
                    out[found, 2], out[found, 3] = waiting[w, 1], waiting[w, 2]
                    for k in range(4):
                        used[out[found, k]] = True
                    found += 1
                    break
                waiting[w, 0], waiting[w, 1], waiting[w, 2] = v, first, second
    return found


@kernel
def _mark(indptr: Ints, indices: Ints, waiting: Ints, on_cycle: Bools) -> None:
    for v in range(len(indptr) - 1):
        for i in range(indptr[v + 1] - 1, indptr[v] - 1, -1):
            u = indices[i]
            if u < v:
                break
            for j in range(indptr[u + 1] - 1, indptr[u] - 1, -1):
                w = indices[j]
                if w <= v:
                    break
                if waiting[w, 0] == v:
                    on_cycle[v] = on_cycle[u] = on_cycle[w] = on_cycle[waiting[w, 1]] = True
                waiting[w, 0], waiting[w, 1] = v, u


def _by_degree(worker: Ints, firm: Ints, seed: int) -> tuple[Adjacency, Ints, Ints]:
    """The movers' graph, numbered by falling degree with ties in random order.

    Also returns the match behind each of its edges, and the node behind each of its numbers.
    """
    n_workers = int(worker.max()) + 1
    size = n_workers + int(firm.max()) + 1
    matches = np.flatnonzero((group_count(worker, n_workers) > 1)[worker])
    ends = worker[matches], firm[matches] + n_workers
    degree = group_count(ends[0], size) + group_count(ends[1], size)
    nodes = published_generator(seed).permutation(np.flatnonzero(degree))
    nodes = nodes[np.argsort(-degree[nodes], kind="stable")]
    rank = np.zeros(size, np.int32)
    rank[nodes] = np.arange(len(nodes))
    low, high = np.minimum(rank[ends[0]], rank[ends[1]]), np.maximum(rank[ends[0]], rank[ends[1]])
    order = combine(low, high)[1]
    return Pattern(len(nodes), low[order], high[order]).adjacency(), matches[order], nodes


def pack_four_cycles(worker: Ints, firm: Ints, seed: int) -> Ints:
    """Edge-disjoint four-cycles, as rows of the matches (i, j), (i, j'), (i', j), (i', j').

    No other fits in, and there are as many as possible if no mover has more than two firms.
    """
    graph, matches, nodes = _by_degree(worker, firm, seed)
    out, waiting = (
        np.empty((len(matches) // 4, 4), np.int32),
        np.full((len(nodes), 3), -1, np.int32),
    )
    found = _pack(
        graph.indptr, graph.indices, graph.source, np.zeros(len(matches), bool), waiting, out
    )
    return np.sort(matches[out[:found]], axis=1)  # matches are sorted by worker, then firm


def on_four_cycles(worker: Ints, firm: Ints) -> Ints:
    """The nodes that lie on any four-cycle, with the firms numbered after the workers."""
    graph, _, nodes = _by_degree(worker, firm, 0)
    on_cycle = np.zeros(len(nodes), bool)
    _mark(graph.indptr, graph.indices, np.full((len(nodes), 3), -1, np.int32), on_cycle)
    return nodes[on_cycle]


def find_cycle(worker: Ints, firm: Ints) -> Ints | None:
    """The matches around some short cycle, in order. None if the graph is a forest."""
    n_workers = int(worker.max()) + 1
    far, size = as_codes(firm + n_workers), n_workers + int(firm.max()) + 1
    found, label = connected_components(worker, far, size)
    cyclic = group_count(label[worker], found) >= group_count(label, found)
    if not cyclic.any():
        return None
    graph = sparse.csr_array((np.ones(len(far)), (as_codes(worker), far)), shape=(size, size))
    root = int(np.argmax(cyclic[label]))
    order, parent = csgraph.breadth_first_order(graph, root, directed=False)
    visited = np.full(size, size)
    visited[order] = np.arange(len(order))
    closing = (label[worker] == label[root]) & (parent[worker] != far) & (parent[far] != worker)
    match = np.argmin(np.where(closing, np.maximum(visited[worker], visited[far]), size))
    left, right = [worker[match]], [far[match]]
    while left[-1] != right[-1]:  # climb the tree from both ends until they meet
        later = left if visited[left[-1]] > visited[right[-1]] else right
        later.append(parent[later[-1]])
    nodes = np.array(left + right[-2::-1])
    return Pattern(size, worker, far).find(nodes, np.roll(nodes, -1)) - size

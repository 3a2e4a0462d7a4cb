"""How far information spreads in a bipartite graph: snowballs, and neighbours of neighbours."""

import numpy as np

from netreg._streams import Stream, generator
from netreg._types import Bools, Ints
from netreg.linalg.matrices._grouping import as_codes
from netreg.linalg.matrices._pattern import Adjacency, Pattern
from netreg.linalg.runtime._jit import kernel


def bipartite(worker: Ints, firm: Ints, n_workers: int, n_firms: int) -> Adjacency:
    """The graph of sorted, distinct matches, with the firms numbered after the workers."""
    return Pattern(n_workers + n_firms, as_codes(worker), as_codes(firm + n_workers)).adjacency()


@kernel
def _roll(indptr: Ints, indices: Ints, seeds: Ints, work: Ints) -> int:
    """Grow a snowball from each seed that no earlier one reached, and return the best seed.

    The rows of `work` start at −1: the last seed to touch a node, a firm's known workers, the
    seed whose snowball it last joined, the step at which it did, and a queue.
    """
    touched, known, joined, step, queue = work[0], work[1], work[2], work[3], work[4]
    best, most_firms, most_workers = -1, 0, 0
    for seed in seeds:
        if joined[seed] >= 0:  # its snowball lies within one already seen
            continue
        queue[0], joined[seed], step[seed] = seed, seed, 0
        head, tail, workers = 0, 1, 0
        while head < tail:
            firm = queue[head]
            head += 1
            for i in range(indptr[firm], indptr[firm + 1]):
                worker = indices[i]
                if touched[worker] == seed:
                    continue
                touched[worker] = seed
                workers += 1
                for j in range(indptr[worker], indptr[worker + 1]):
                    other = indices[j]
                    known[other] = known[other] + 1 if touched[other] == seed else 1
                    touched[other] = seed
                    if known[other] == 2 and joined[other] != seed:
                        queue[tail], joined[other], step[other] = other, seed, step[firm] + 1
                        tail += 1
        if tail > most_firms or (tail == most_firms and workers > most_workers):
            best, most_firms, most_workers = seed, tail, workers
    return best


def largest_snowball(graph: Adjacency, n_workers: int) -> Ints:
    """The step at which each firm joins the snowball with most firms (Crippa, 2025, Definition 3).

    It is −1 for those that never do.
    """
    size = len(graph.indptr) - 1
    seeds = as_codes(n_workers + np.argsort(-np.diff(graph.indptr)[n_workers:], kind="stable"))
    best = _roll(graph.indptr, graph.indices, seeds, np.full((5, size), -1, np.int32))
    work = np.full((5, size), -1, np.int32)
    _roll(graph.indptr, graph.indices, np.array([best], np.int32), work)
    return work[3, n_workers:]


@kernel
def _sees_all(indptr: Ints, indices: Ints, nodes: Ints, side: int, seen: Ints, out: Bools) -> None:
    for k in range(len(nodes)):
        reached = 0
        for i in range(indptr[nodes[k]], indptr[nodes[k] + 1]):
            start, stop = indptr[indices[i]], indptr[indices[i] + 1]
            if stop - start == side or reached == side:
                reached = side
                break
            for j in range(start, stop):
                reached += seen[indices[j]] != k
                seen[indices[j]] = k
        out[k] = reached == side


def within_two_steps(graph: Adjacency, side: slice) -> int:
    """How many nodes of one side share a neighbour with every other node of that side."""
    degree, n = np.diff(graph.indptr), side.stop - side.start
    starts, links = graph.indptr[side], graph.indices[: graph.indptr[side.stop]]
    possible = np.flatnonzero(np.add.reduceat(degree[links], starts) >= n)
    # Nodes with the same neighbours have the same answer.
    tokens = generator(Stream.GRAPH_HASHES).integers(2**63, size=len(degree), dtype=np.uint64)
    _, first, copies = np.unique(
        np.add.reduceat(tokens[links], starts)[possible], return_index=True, return_counts=True
    )
    out, seen = np.zeros(len(first), bool), np.full(len(degree), -1, np.int32)
    _sees_all(graph.indptr, graph.indices, as_codes(side.start + possible[first]), n, seen, out)
    return int(copies[out].sum())

"""Two paths between a mover's firms that share no mover and avoid that one; the leave-two-out
set."""

from dataclasses import dataclass

import numpy as np

from netreg._types import Bools, Int, Ints
from netreg.graph._pruning import Mobility, peel, without_cuts
from netreg.linalg.matrices._grouping import as_codes
from netreg.linalg.runtime._jit import kernel
from netreg.linalg.runtime._threads import checkpoint, parallel_map, spans

_LINKS_PER_TASK, _LINKS_PER_CALL = 16_384, 512


@kernel
def _augment(
    indptr: Ints,
    indices: Ints,
    mover: Int,
    ends: Ints,
    stamp: int,
    work: Ints,
    carried: Ints,
    n_carried: Int,
) -> Int:
    """Send one more unit between two firms, by a breadth-first search from both.

    A mover carries at most one unit, from its `tail` firm to its `head`, and a later unit may
    reroute an earlier one. Appends the movers used to `carried`, and returns its new length, which
    is the old one if there is no way through.
    """
    tail, head = work[0], work[1]
    seen, via, parent, queue = work[2:4], work[4:6], work[6:8], work[8:10]
    for side in range(2):
        seen[side, ends[side]], parent[side, ends[side]], queue[side, 0] = stamp, -1, ends[side]
        seen[side, mover] = stamp
    done0 = done1 = 0
    size0 = size1 = 1
    cost0, cost1 = indptr[ends[0] + 1] - indptr[ends[0]], indptr[ends[1] + 1] - indptr[ends[1]]
    meeting = -1
    while meeting < 0 and done0 < size0 and done1 < size1:
        side = 0 if cost0 <= cost1 else 1  # the cheaper frontier goes one level further
        done, size = (done0, size0) if side == 0 else (done1, size1)
        level_end, cost = size, 0
        while meeting < 0 and done < level_end:
            firm = queue[side, done]
            done += 1
            degree = indptr[firm + 1] - indptr[firm]
            turn = (mover * 2654435761 + firm * 40503 >> 7) % degree  # spreads paths over movers
            for k in range(degree):
                link = indices[
                    indptr[firm] + (k + turn if k + turn < degree else k + turn - degree)
                ]
                if seen[side, link] == stamp:
                    continue
                if tail[link] < 0:
                    seen[side, link] = stamp
                for j in range(indptr[link], indptr[link + 1]):
                    other = indices[j]
                    start, stop = (firm, other) if side == 0 else (other, firm)
                    if seen[side, other] == stamp or (
                        tail[link] >= 0 and stop != tail[link] and start != head[link]
                    ):
                        continue
                    seen[side, other], via[side, other], parent[side, other] = stamp, link, firm
                    queue[side, size] = other
                    size += 1
                    cost += indptr[other + 1] - indptr[other]
                    if seen[1 - side, other] == stamp:
                        meeting = other
                        break
                if meeting >= 0:
                    break
        if side == 0:
            done0, size0, cost0 = done, size, cost
        else:
            done1, size1, cost1 = done, size, cost
    for side in range(2 if meeting >= 0 else 0):
        firm = meeting
        while parent[side, firm] >= 0:
            link, other = via[side, firm], parent[side, firm]
            start, stop = (other, firm) if side == 0 else (firm, other)
            if tail[link] < 0:
                tail[link], head[link] = start, stop
            elif stop == tail[link]:
                tail[link] = start
            else:
                head[link] = stop
            carried[n_carried] = link
            n_carried += 1
            firm = other
    return n_carried


@kernel
def _split(
    indptr: Ints,
    indices: Ints,
    movers: Ints,
    ends: Ints,
    first: int,
    last: int,
    work: Ints,
    carried: Ints,
    out: Ints,
) -> tuple[int, int]:
    """Write rows (link, path, mover, from, to) until `out` may be full. Returns the link reached
    and the rows written."""
    tail, head, written = work[0], work[1], 0
    for link in range(first, last):
        if written + len(carried) > len(out):
            return link, written
        mover = np.int64(movers[link])
        one = _augment(indptr, indices, mover, ends[link], 2 * link, work, carried, np.int64(0))
        both = (
            _augment(indptr, indices, mover, ends[link], 2 * link + 1, work, carried, one)
            if one
            else one
        )
        for path in range(int(one > 0) + int(both > one)):
            firm = ends[link, 0]
            while firm != ends[link, 1]:
                k = indptr[firm]
                while tail[indices[k]] != firm or head[indices[k]] == firm:
                    k += 1
                step = indices[k]
                out[written, 0], out[written, 1], out[written, 2] = link, path, step
                out[written, 3], out[written, 4] = firm, head[step]
                written += 1
                firm, tail[step] = head[step], -1
        for k in range(both):
            tail[carried[k]] = -1
    return last, written


@dataclass(frozen=True)
class Paths:
    """Steps, in order: path `number` (0 or 1) of a `link` crosses a `mover` from `start` to
    `stop`."""

    link: Ints
    number: Ints
    mover: Ints
    start: Ints
    stop: Ints

    def has_second(self, n_links: int) -> Bools:
        found = np.zeros(n_links, bool)
        found[self.link[self.number == 1]] = True
        return found


def disjoint_paths(graph: Mobility, movers: Ints, start: Ints, stop: Ints) -> Paths:
    """For each link, up to two short paths from `start` to `stop` without its own mover."""
    adjacency, size = graph.adjacency(), graph.n_movers + graph.n_firms
    movers, ends = as_codes(movers), as_codes(np.column_stack([start, stop]) + graph.n_movers)

    def search(links: slice) -> Ints:
        work, carried = np.full((10, size), -1, np.int32), np.empty(2 * graph.n_firms, np.int32)
        out, found, first = (
            np.empty((2 * len(carried) + 32 * _LINKS_PER_CALL, 5), np.int32),
            [],
            links.start,
        )
        while first < links.stop:
            checkpoint()
            last = min(first + _LINKS_PER_CALL, links.stop)
            first, written = _split(
                adjacency.indptr, adjacency.indices, movers, ends, first, last, work, carried, out
            )
            found.append(out[:written].copy())
        return np.concatenate(found)

    link, number, mover, origin, target = np.concatenate(
        parallel_map(search, spans(len(movers), _LINKS_PER_TASK), "Paths")
    ).T
    return Paths(link, number, mover, origin - graph.n_movers, target - graph.n_movers)


def lack_second_path(graph: Mobility) -> Bools:
    """The movers for whom some pair of their firms has no two disjoint paths of other movers."""
    at = np.flatnonzero(graph.mover[1:] == graph.mover[:-1])
    paths = disjoint_paths(graph, graph.mover[at], graph.firm[at], graph.firm[at + 1])
    weak = np.zeros(graph.n_movers, bool)
    weak[graph.mover[at][~paths.has_second(len(at))]] = True
    return weak


def without_pair_cuts(graph: Mobility) -> Mobility:
    """The parts that stay connected without any two movers.

    By Menger's theorem, a mover belongs to a cut of two exactly when some pair of its firms lacks
    two further disjoint paths.
    """
    while len((graph := without_cuts(peel(without_cuts(graph), 3))).mover):
        if not (weak := lack_second_path(graph)).any():
            break
        graph = graph.without(weak)
    return graph

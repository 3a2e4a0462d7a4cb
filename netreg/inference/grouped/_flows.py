"""Values of firms from the flows between them (Sorkin, 2018).

With M the moves from j to k, x = exp(V) solves xⱼ Σₖ Mⱼₖ = Σₖ Mₖⱼ xₖ. So x times the outflow is the
stationary distribution of a walk along the moves.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from netreg._caching import cached_property
from netreg._progress import track
from netreg._streams import published_generator
from netreg._types import Bools, Floats, Ints
from netreg.linalg.runtime._threads import spans

# Up to this many firms the system is factorized, and its errors are exact.
_DIRECT = 2_500
_MAX_ITERATIONS = 1_000


def strongly_connected(origin: Ints, destination: Ints, size: int) -> Bools:
    """The firms of the largest set, by firms and then by moves."""
    graph = sparse.csr_array((np.ones(len(origin)), (origin, destination)), (size, size))
    n, label = csgraph.connected_components(graph, connection="strong")
    moves = np.bincount(label[origin], label[origin] == label[destination], n)
    return label == np.lexsort((moves, np.bincount(label)))[-1]


class FlowValues:
    """For moves on a strongly connected set. `exp_values` sum to one."""

    def __init__(self, origin: Ints, destination: Ints, weight: Floats, worker: Ints) -> None:
        self._moves, self._worker, n = (origin, destination, weight), worker, int(origin.max()) + 1
        self._outflow = np.bincount(origin, weight)
        walk = sparse.csr_array((weight / self._outflow[origin], (destination, origin)), (n, n))
        self._system = sparse.csr_array(sparse.eye_array(n) - walk)
        self.is_exact, self._ground = n <= _DIRECT, int(np.argmax(self._outflow))
        start = self._outflow / self._outflow.sum()
        stationary = start + self._solve(-self._system @ start, 1e-12)
        for _ in range(20):  # this restores the relative precision of the smallest
            stationary = np.abs(stationary + walk @ stationary) / 2
        self.exp_values = stationary / self._outflow / np.sum(stationary / self._outflow)

    @cached_property
    def _factor(self) -> sparse_linalg.SuperLU:
        """A leak at one firm makes the system regular, and changes no consistent solution."""
        leak = sparse.csr_array(([1.0], ([self._ground], [self._ground])), self._system.shape)
        return sparse_linalg.splu(sparse.csc_array(self._system + leak), "MMD_AT_PLUS_A")

    def _solve(self, rhs: Floats, tolerance: float) -> Floats:
        """One solution, for a `rhs` that sums to zero. A graph on which iterations are slow has
        narrow cuts, and so factorizes well."""
        if not (self.is_exact or "_factor" in vars(self)):
            found, failed = sparse_linalg.bicgstab(
                self._system, rhs, rtol=tolerance, maxiter=_MAX_ITERATIONS
            )
            if not failed:
                return found
        return self._factor.solve(rhs)

    def errors(self, draws: int, seed: int) -> Floats:
        """Of the values, by the delta method, if workers' careers are drawn independently."""
        (origin, destination, weight), x = self._moves, self.exp_values
        flow, shape = weight * x[origin], (len(x), int(self._worker.max()) + 1)
        at = np.append(destination, origin), np.tile(self._worker, 2)
        scores = sparse.csc_array((np.append(flow, -flow), at), shape)

        def change(rhs: Floats) -> Floats:
            moved = self._solve(rhs, 1e-7).reshape(len(x), -1) / self._outflow[:, None]
            return moved / x[:, None] - moved.sum(axis=0)

        total, rng = np.zeros(len(x)), published_generator(seed)
        if self.is_exact:
            meat = scores @ scores.T
            response = np.hstack([change(np.eye(len(x))[:, own]) for own in spans(len(x), 256)])
            return np.sqrt(np.maximum(np.einsum("ij,ji->i", response, meat @ response.T), 0))
        for _ in track(range(draws), "Errors"):
            total += change(scores @ rng.choice([-1.0, 1.0], shape[1]))[:, 0] ** 2
        return np.sqrt(total / draws)

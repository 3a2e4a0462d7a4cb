"""Values of firms from the flows between them (Sorkin, 2018).

With M the moves from j to k, x = exp(V) solves xⱼ Σₖ Mⱼₖ = Σₖ Mₖⱼ xₖ. So x times the outflow is the
stationary distribution of a walk along the moves.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from netreg._caching import cached_property, state_without
from netreg._progress import track
from netreg._streams import published_generator
from netreg._types import Bools, Floats, Ints
from netreg.linalg._algorithm import Algorithm
from netreg.linalg.runtime._threads import spans

_MAX_ITERATIONS = 1_000
# The factors of n firms may fill n² entries, and one pass over them serves about so many solves.
_SOLVES_PER_PASS = 32


def strongly_connected(origin: Ints, destination: Ints, size: int) -> Bools:
    """The firms of the largest set, by firms and then by moves."""
    graph = sparse.csr_array((np.ones(len(origin)), (origin, destination)), (size, size))
    n, label = csgraph.connected_components(graph, connection="strong")
    moves = np.bincount(label[origin], label[origin] == label[destination], n)
    return label == np.lexsort((moves, np.bincount(label)))[-1]


class FlowValues:
    """For moves on a strongly connected set.

    Attributes
    ----------
    exp_values : (firms,)
        x, which sums to one.
    is_exact : bool
        Whether the standard errors take a solve for each firm, and no random draws.
    """

    def __init__(
        self, origin: Ints, destination: Ints, weight: Floats, worker: Ints, algorithm: Algorithm
    ) -> None:
        self._moves, self._worker, n = (origin, destination, weight), worker, int(origin.max()) + 1
        self.algorithm, self.is_exact = algorithm, algorithm.affords(n**3 / _SOLVES_PER_PASS)
        self._outflow = np.bincount(origin, weight)
        walk = sparse.csr_array((weight / self._outflow[origin], (destination, origin)), (n, n))
        self._system = sparse.csr_array(sparse.eye_array(n) - walk)
        start = self._outflow / self._outflow.sum()
        rhs = -self._system @ start
        step = None if self.is_exact else self._iterate(rhs, 1e-12)
        stationary = start + (self._factor.solve(rhs) if step is None else step)
        for _ in range(20):  # this restores the relative precision of the smallest
            stationary = np.abs(stationary + walk @ stationary) / 2
        self.exp_values = stationary / self._outflow / np.sum(stationary / self._outflow)

    def __getstate__(self) -> dict[str, object]:
        return state_without(self, "_factor")

    @cached_property
    def _factor(self) -> sparse_linalg.SuperLU:
        """A leak at one firm makes the system regular, and changes no consistent solution."""
        at = [np.argmax(self._outflow)]
        leak = sparse.csr_array(([1.0], (at, at)), self._system.shape)
        return sparse_linalg.splu(sparse.csc_array(self._system + leak), "MMD_AT_PLUS_A")

    def _iterate(self, rhs: Floats, tolerance: float) -> Floats | None:
        """One solution by BiCGSTAB, for a `rhs` that sums to zero; or None if that fails.

        A graph on which iterations are slow has narrow cuts, and so factorizes well.
        """
        found, failed = sparse_linalg.bicgstab(
            self._system, rhs, rtol=tolerance, maxiter=_MAX_ITERATIONS
        )
        return None if failed else found

    def errors(self) -> Floats:
        """Standard errors of the values, by the delta method, if careers are drawn independently.

        A worker's score s is the net flow that the worker's moves bring each firm. It moves x by
        dx = A⁻¹s / outflow, where A is the identity less the walk, and moves the values by
        dx/x − Σ dx. The variance is the sum of the squares of that over workers: exactly, or as a
        mean over random signs for the workers.
        """
        (origin, destination, weight), x = self._moves, self.exp_values
        flow, shape = weight * x[origin], (len(x), int(self._worker.max()) + 1)
        at = np.append(destination, origin), np.tile(self._worker, 2)
        scores = sparse.csc_array((np.append(flow, -flow), at), shape)
        total = np.zeros(len(x))
        if self.is_exact:
            meat = scores @ scores.T
            for own in track(spans(len(x), 256), "Errors"):
                gradients = np.eye(len(x), own.stop - own.start, -own.start) / x[:, None] - 1
                influence = self._factor.solve(gradients / self._outflow[:, None], "T")
                total[own] = np.einsum("ij,ij->j", influence, meat @ influence)
            return np.sqrt(np.maximum(total, 0))
        rng, iterates = published_generator(self.algorithm.seed), True
        for _ in track(range(self.algorithm.draws), "Errors"):
            rhs = scores @ rng.choice([-1.0, 1.0], shape[1])
            step = self._iterate(rhs, 1e-7) if iterates else None
            iterates = step is not None
            moved = (self._factor.solve(rhs) if step is None else step) / self._outflow
            total += (moved / x - moved.sum()) ** 2
        return np.sqrt(total / self.algorithm.draws)
